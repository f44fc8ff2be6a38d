# Prometheus alert rules. RailyardDown expects the scrape job to be named `railyard`.
groups:
  - name: railyard
    rules:
      - alert: RailyardDown
        expr: up{job="railyard"} == 0
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: The server does not answer

      - alert: RailyardOffline
        expr: railyard_array_state{state="offline"} == 1
        labels: { severity: critical }
        annotations:
          summary: More is out than parity covers. Bring the libraries back.

      - alert: RailyardDataLost
        expr: railyard_lost_ranges > 0
        labels: { severity: critical }
        annotations:
          summary: Blocks are beyond repair. `railyard scrub` lists them.

      - alert: RailyardProblem
        expr: railyard_problems > 0
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: A disk, the room, a schedule or a backup needs attention. See `railyard status`.

      - alert: RailyardRoomLow
        expr: railyard_room_low == 1
        for: 2m
        labels: { severity: warning }
        annotations:
          summary: The discs or a disk are nearly full. `railyard status` says what helps.

      - alert: RailyardDegraded
        expr: railyard_array_state{state="degraded"} == 1
        for: 2m
        labels: { severity: warning }
        annotations:
          summary: Parity stands in for a library or a disc. See `railyard status`.

      - alert: RailyardLibraryFailed
        expr: railyard_library_state{state="failed"} == 1
        for: 2m
        labels: { severity: warning }
        annotations:
          summary: Library {{ $labels.library }} is out of service

      - alert: RailyardDriveFailed
        expr: railyard_drive_failed == 1
        for: 2m
        labels: { severity: warning }
        annotations:
          summary: Drive {{ $labels.library }}.{{ $labels.drive }} has failed

      - alert: RailyardRebuildPaused
        expr: railyard_rebuild_paused == 1
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: The rebuild cannot go on. `railyard status` says why.

      - alert: RailyardRequestErrors
        expr: increase(railyard_request_errors_total[5m]) > 0
        labels: { severity: warning }
        annotations:
          summary: Clients get errors for {{ $labels.command }}. The log has the cause.

      - alert: RailyardBlocksRepaired
        expr: increase(railyard_blocks_repaired_total[1h]) > 0
        labels: { severity: warning }
        annotations:
          summary: Damaged blocks were repaired. Check the host disks, and run a scrub.
