# For `promtool test rules`. All is well for 10 minutes, and then all goes wrong.
rule_files: [../../configs/alerts.yml]
tests:
  - interval: 1m
    input_series:
      - { series: 'up{job="railyard"}', values: 1x10 0x20 }
      - { series: 'up{job="other"}', values: 0x31 }
      - { series: 'railyard_array_state{state="healthy"}', values: 1x10 0x20 }
      # A blip at 3 minutes, which is too short for an alert.
      - { series: 'railyard_array_state{state="degraded"}', values: 0x2 1 0x6 1x20 }
      - { series: 'railyard_array_state{state="offline"}', values: 0x10 1x20 }
      - { series: railyard_lost_ranges, values: 0x10 2x20 }
      - { series: railyard_room_low, values: 0x10 1x20 }
      - { series: railyard_problems, values: 0x10 1x20 }
      - { series: 'railyard_library_state{library="1",state="online"}', values: 1x31 }
      - { series: 'railyard_library_state{library="2",state="failed"}', values: 0x10 1x20 }
      - { series: 'railyard_drive_failed{library="1",drive="0"}', values: 0x10 1x20 }
      - { series: railyard_rebuild_paused, values: 0x10 1x20 }
      # Errors and repairs from before the first scrape are no news.
      - { series: 'railyard_request_errors_total{command="read"}', values: 5x10 6+1x20 }
      - { series: railyard_blocks_repaired_total, values: 7x10 8x20 }
    promql_expr_test:
      - { expr: 'ALERTS{alertstate="firing"}', eval_time: 3m, exp_samples: [] }
      - { expr: ALERTS, eval_time: 10m, exp_samples: [] }
      - expr: count by (alertname) (ALERTS{alertstate="firing",severity="critical"})
        eval_time: 11m
        exp_samples:
          - { labels: '{alertname="RailyardOffline"}', value: 1 }
          - { labels: '{alertname="RailyardDataLost"}', value: 1 }
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 25m
        exp_samples:
          - { labels: '{alertname="RailyardDown"}', value: 1 }
          - { labels: '{alertname="RailyardOffline"}', value: 1 }
          - { labels: '{alertname="RailyardDataLost"}', value: 1 }
          - { labels: '{alertname="RailyardProblem"}', value: 1 }
          - { labels: '{alertname="RailyardRoomLow"}', value: 1 }
          - { labels: '{alertname="RailyardDegraded"}', value: 1 }
          - { labels: '{alertname="RailyardLibraryFailed"}', value: 1 }
          - { labels: '{alertname="RailyardDriveFailed"}', value: 1 }
          - { labels: '{alertname="RailyardRebuildPaused"}', value: 1 }
          - { labels: '{alertname="RailyardRequestErrors"}', value: 1 }
          - { labels: '{alertname="RailyardBlocksRepaired"}', value: 1 }
    alert_rule_test:
      - alertname: RailyardDriveFailed
        eval_time: 15m
        exp_alerts:
          - exp_labels: { severity: warning, library: "1", drive: "0" }
            exp_annotations: { summary: Drive 1.0 has failed }
