#!/bin/bash
# What the guest of systemd.sh does once it has booted. It then powers off in the ordinary way.
set -eu

readonly EXAMPLES=/usr/share/doc/railyard/packaging/examples UNITS=/etc/systemd/system
if grep -q avx2 /proc/cpuinfo; then exit 1; fi

if grep -q then=by_hand /proc/cmdline; then
    nbd-client -unix /run/railyard.sock /dev/nbd0
    mkfs.ext4 -q /dev/nbd0
    mount /dev/nbd0 /mnt/railyard
    cp /expected /mnt/railyard/by_hand
    # A service that keeps the filesystem busy, and writes to it well after the shutdown has begun.
    cat >$UNITS/busy.service <<END
[Service]
WorkingDirectory=/mnt/railyard
ExecStart=sleep infinity
ExecStop=sh -c 'sleep 3 && cp /expected at_stop'
END
    systemctl start busy.service

    # The recipe for mounting at boot, which takes effect at the next.
    cp $EXAMPLES/fstab /etc
else
    until findmnt /mnt/railyard; do
        ((SECONDS < 40)) || { journalctl --lines 14 --no-pager && exit 1; }
        sleep 0.5
    done
    cmp /expected /mnt/railyard/by_hand
    systemctl reload railyard
    dd if=/expected of=/mnt/railyard/at_boot bs=100k oflag=direct
    systemctl kill --signal KILL railyard
    dd if=/mnt/railyard/at_boot bs=100k iflag=direct | cmp /expected
    systemctl restart railyard
    cp /expected /mnt/railyard/at_restart
fi
echo "guest: passed"
