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
    mkdir $UNITS/nbd@nbd0.service.d
    cp $EXAMPLES/{fstab,nbdtab} /etc
    cp $EXAMPLES/nbd0.conf $UNITS/nbd@nbd0.service.d
    systemctl enable --quiet --no-reload nbd@nbd0
else
    until findmnt /mnt/railyard; do
        ((SECONDS < 40)) || { journalctl --lines 14 --no-pager && exit 1; }
        sleep 0.5
    done
    cmp /expected /mnt/railyard/by_hand
    systemctl reload railyard
    cp /expected /mnt/railyard/at_boot
fi
echo "guest: passed"
