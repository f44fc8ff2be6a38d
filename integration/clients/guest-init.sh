#!/bin/busybox sh
# shellcheck shell=dash
# The guest's only process. The kernel's command line sets $step: `fill` puts three filesystems on
# /dev/nbd0, `check` finds their files again, and `exchange` copies a block on a set that is not
# mounted. `encrypt` puts LUKS on the drive, and `same_host` runs the server here too. So does
# `years`, which reloads, grows and backs up the drive under a busy filesystem, and `clone`, which
# gets a file back from a snapshot of a mounted filesystem, and `additions`, which adds libraries
# under a busy one, and `battery`, which kills the server under a database.
# `systemd` hands over to the system on the disk.
# A failure ends init, and with it the guest.
set -eu

/bin/busybox --install -s /bin
export PATH=/bin
mount -t devtmpfs dev /dev
mount -t proc proc /proc
mount -t sysfs sys /sys
while read -r module; do insmod "/modules/$module"; done </modules/order

if [ "${step:?}" = systemd ]; then
    mount -t ext4 /dev/vda /mnt
    exec switch_root /mnt /lib/systemd/systemd
fi

pass() {
    /tools/nbd-client -d /dev/nbd0
    # Powering off resets the disk, and the kernel would report what a server still writes to it.
    killall -q -KILL railyard || true
    while grep -q ' /host ' /proc/mounts && ! umount /host; do sleep 0.1; done
    echo "guest: passed"
    poweroff -f
}

# attach ARRAY DEVICE [OPTION]...: serves an array on the guest's own disk.
attach() {
    local array=$1 device=$2
    shift 2
    [ -d /host ] || { mkdir /host && mount -t ext4 /dev/vda /host; }
    /tools/railyard serve "/host/$array" --unix "/$array.sock" "$@" &
    until [ -S "/$array.sock" ]; do sleep 0.1; done
    /tools/nbd-client -unix "/$array.sock" "$device"
}

# Replaces files, and reads each back from the drive, until /finish exists.
work() {
    local round=0
    until [ -e /finish ]; do
        round=$((round + 1))
        head -c $((round % 7 * 50000 + 1)) /dev/urandom >/expected
        dd if=/expected of=/mnt/work-$((round % 5)) conv=fsync bs=1M status=none
        dd if=/mnt/work-$((round % 5)) iflag=direct bs=1M status=none | cmp /expected
        echo $round >/round
    done
}

# Lets the work go on for two rounds.
await_work() {
    for _ in 1 2; do
        rm -f /round
        until [ -e /round ]; do
            kill -0 "$worker"
            sleep 0.1
        done
    done
}

# back_up SNAPSHOT [--since OLD]
back_up() {
    /tools/fsfreeze --freeze /mnt
    /tools/railyard snapshot /host/array create "$1"
    /tools/fsfreeze --unfreeze /mnt
    /tools/railyard snapshot /host/array send "$@" | /tools/railyard snapshot /host/backup receive
}

if [ "$step" = years ]; then
    attach array /dev/nbd0 --set array.layout=shingled --set disc.size=16MiB --set library.slots=2
    /tools/railyard init /host/backup --set array.layout=worm --set disc.size=64MiB --size 600MB
    /tools/mkfs.ext4 -q -b 4096 /dev/nbd0
    mount -t ext4 /dev/nbd0 /mnt
    work &
    worker=$!
    await_work
    back_up 0

    cp /tools/railyard /tools/new && mv /tools/new /tools/railyard
    /tools/railyard reload /host/array
    [ "$(readlink "/proc/$(pidof railyard)/exe")" = /tools/railyard ]
    await_work
    back_up 1 --since 0

    small=$(stat -f -c %b /mnt)
    /tools/railyard grow /host/array --slots 6 --device /dev/nbd0
    /tools/resize2fs /dev/nbd0
    [ "$(stat -f -c %b /mnt)" -gt $((3 * small)) ]
    cp -r /tree /mnt
    # ext4 puts data where its directory is, and spreads new directories over the whole drive.
    for number in 1 2 3 4 5 6 7 8; do cp -r /tree/9 /mnt/spread-$number; done
    await_work
    back_up 2 --since 1

    rm -r /mnt/tree/1?
    await_work
    touch /finish
    wait "$worker"
    fstrim /mnt
    back_up 3 --since 2

    attach backup /dev/nbd1
    /tools/e2fsck -fn /dev/nbd1
    mkdir /copy
    mount -t ext4 -o ro /dev/nbd1 /copy
    diff -r /mnt /copy
    diff -r /tree/9 /copy/spread-8
    umount /copy /mnt
    /tools/e2fsck -fn /dev/nbd0
    pass
fi

# add_libraries LAYOUT DEVICE: makes a 4+2 array of a 2+1, fills it, and loses every pair of libraries.
add_libraries() {
    local array=/host/$1 device=$2 small whole first second
    attach "$1" "$device" --set "array.layout=$1" --set array.data_libraries=2 \
        --set disc.size=4MiB --set library.slots=2
    /tools/mkfs.ext4 -q -b 4096 -m 0 "$device"
    mount -t ext4 "$device" /mnt
    small=$(stat -f -c %b /mnt)
    rm -f /finish
    work &
    worker=$!
    for flag in --add-library --add-parity --add-library; do
        await_work
        /tools/railyard grow "$array" $flag --device "$device"
    done
    /tools/resize2fs "$device"
    await_work
    touch /finish
    wait "$worker"
    [ "$(stat -f -c %b /mnt)" -gt $((2 * small)) ]
    if dd if=/dev/urandom of=/mnt/fill bs=64k status=none; then false; fi
    [ "$(stat -f -c %a /mnt)" -lt 64 ]
    umount /mnt
    /tools/e2fsck -fn "$device"
    whole=$(dd if="$device" bs=1M iflag=direct status=none | md5sum)
    for first in 0 1 2 3 4; do
        for second in $(seq $((first + 1)) 5); do
            for library in "$first" "$second"; do /tools/railyard-fault "$array" kill library "$library"; done
            [ "$(dd if="$device" bs=1M iflag=direct status=none | md5sum)" = "$whole" ]
            /tools/railyard-fault "$array" clear
            until /tools/railyard status "$array" | grep -q 'state: healthy'; do sleep 0.1; done
        done
    done
}

if [ "$step" = additions ]; then
    add_libraries direct /dev/nbd0
    add_libraries shingled /dev/nbd1
    pass
fi

serve() {
    /tools/railyard serve /host/array --unix /array.sock >>/server.log 2>&1 &
    server=$!
}

# signal_server SIGNAL
signal_server() {
    kill "-$1" "$server"
    wait "$server" || true
}

# await_failure DEVICE REASON
await_failure() {
    until dmesg | grep "railyard: $1 .*$2"; do sleep 0.1; done
    [ "$(dd if="$1" count=1 iflag=direct | wc -c)" = 0 ]
}

# Commits one row after another. Each is in /round once it is committed, and holds its own checksum.
transact() {
    local round=0
    until [ -e /finish ]; do
        round=$((round + 1))
        /tools/sqlite3 -bail /mnt/data.db "INSERT INTO rows SELECT $round, data, sha3(data)
            FROM (SELECT randomblob(30000) AS data LIMIT 1)"
        # Answered, and never flushed by the writer.
        printf '%4095d\n' $round | dd of=/mnt/rounds bs=4k seek=$round iflag=fullblock oflag=direct conv=notrunc status=none
        echo $round >/round
    done
}

if [ "$step" = battery ]; then
    mkdir /host /battery
    mount -t ext4 /dev/vda /host
    mount -t tmpfs tmpfs /battery
    /tools/railyard init /host/array --set disc.size=16MiB --set library.slots=2 \
        --set controller.buffer=8MiB --set controller.battery=/battery
    serve
    [ "$(/tools/railyard attach /host/array --timeout 2s)" = /dev/nbd0 ]
    /tools/mkfs.ext4 -q -b 4096 /dev/nbd0
    mount -t ext4 /dev/nbd0 /mnt
    /tools/sqlite3 /mnt/data.db 'CREATE TABLE rows (round INTEGER PRIMARY KEY, data, sum)'
    transact &
    worker=$!
    for signal in $(yes KILL | head -n 20) TERM; do
        await_work
        usleep $(($(od -An -N1 -tu1 /dev/urandom) * 600))
        signal_server "$signal"
        serve
    done
    await_work
    /tools/railyard reload /host/array
    small=$(blockdev --getsize64 /dev/nbd0)
    /tools/railyard grow /host/array --slots 4
    [ "$(blockdev --getsize64 /dev/nbd0)" = $((2 * small)) ]
    /tools/resize2fs /dev/nbd0
    await_work
    touch /finish
    wait "$worker"
    grep -q 'replaying the battery.*blocks [1-9]' /server.log

    if /tools/railyard detach /host/array; then false; fi
    umount /mnt
    /tools/railyard detach /host/array
    until [ "$(pidof railyard)" = "$server" ]; do sleep 0.1; done
    /tools/railyard attach /host/array /dev/nbd20 --timeout 2s
    /tools/e2fsck -fn /dev/nbd20
    mount -t ext4 /dev/nbd20 /mnt
    [ "$(/tools/sqlite3 /mnt/data.db 'PRAGMA integrity_check')" = ok ]
    [ "$(/tools/sqlite3 /mnt/data.db 'SELECT count(*) FROM rows WHERE sum = sha3(data)')" = "$(cat /round)" ]
    [ "$(tail -c +4097 /mnt/rounds | tr -d ' ')" = "$(seq "$(cat /round)")" ]
    umount /mnt

    /tools/railyard attach /host/array /dev/nbd0 --connections 1 --timeout 1s
    /tools/railyard-fault /host/array stall read --for 2s --rate 100%
    dd if=/dev/nbd0 of=/dev/null count=1 iflag=direct
    /tools/railyard-fault /host/array clear
    signal_server KILL
    serve
    dd if=/dev/nbd0 of=/dev/null count=1 iflag=direct

    echo "guest: errors are due"
    /tools/railyard changer /host/array load 1 0
    /tools/railyard attach /host/array /dev/nbd1 --export drive/0
    /tools/railyard changer /host/array next
    await_failure /dev/nbd1 'has been replaced'

    signal_server KILL
    /tools/railyard-fault /host/array drain
    serve
    await_failure /dev/nbd20 'may have lost writes'

    signal_server TERM
    cp -a /host/array/controller /host/earlier
    serve
    /tools/railyard attach /host/array /dev/nbd2
    signal_server TERM
    cp -a /host/earlier/buffer-label /host/array/controller
    serve
    await_failure /dev/nbd2 'earlier copy'
    /tools/railyard attach /host/array /dev/nbd0
    pass
fi

if [ "$step" = clone ]; then
    attach array /dev/nbd0 --set array.layout=shingled --set disc.size=16MiB --set library.slots=2
    /tools/mkfs.ext4 -q -b 4096 /dev/nbd0
    mount -t ext4 /dev/nbd0 /mnt
    cp -r /tree/9 /mnt
    sync
    /tools/railyard snapshot /host/array create monday
    rm /mnt/9/large

    /tools/railyard volume /host/array clone monday rescue
    /tools/nbd-client -unix /array.sock -N rescue /dev/nbd1
    mkdir /rescue
    mount -t ext4 /dev/nbd1 /rescue
    cp /rescue/9/large /mnt/9
    dmesg | grep 'nbd1.*recovery complete'
    diff -r /tree/9 /mnt/9
    umount /rescue /mnt
    pass
fi

if [ "$step" = same_host ]; then
    attach array /dev/nbd0 --set library.slots=1
    /tools/mkfs.ext4 -q -J size=16 -T largefile /dev/nbd0
    mount -t ext4 /dev/nbd0 /mnt
    dd if=/dev/zero of=/mnt/large bs=1M count=700 conv=fsync
    umount /mnt
    pass
fi

# The port reads as ended until the host joins it to the server.
until ls /dev/vport*p1 >/dev/null 2>&1; do sleep 0.1; done
/tools/socat -b 131072 UNIX-LISTEN:/socket "OPEN:$(echo /dev/vport*p1),ignoreeof" &
until [ -S /socket ]; do sleep 0.1; done
echo "guest: ready"
if [ "$step" = check ]; then
    sed -i 's|/run/railyard.sock|/socket|' /etc/nbdtab
    /tools/nbd-client nbd0
else
    /tools/nbd-client -unix /socket /dev/nbd0
fi
echo "guest: attached $(blockdev --getsize64 /dev/nbd0) bytes"

if [ "$step" = exchange ]; then
    dd if=/dev/nbd0 of=/dev/nbd0 bs=64k skip=1024 seek=1025 count=1 conv=notrunc,fsync
    pass
fi

if [ "$step" = encrypt ]; then
    mkdir -p /run/cryptsetup
    echo secret >/key
    export DM_DISABLE_UDEV=1
    # The default way to derive a key is meant to be slow.
    /tools/cryptsetup luksFormat -q -d /key --pbkdf pbkdf2 --pbkdf-force-iterations 1000 /dev/nbd0p1
    /tools/cryptsetup open --allow-discards -d /key /dev/nbd0p1 railyard
    /tools/mkfs.ext4 -q -J size=16 -T largefile -N 16384 /dev/mapper/railyard 1G
    mount -t ext4 /dev/mapper/railyard /mnt
    cp -r /tree /mnt
    diff -r /tree /mnt/tree
    umount /mnt
    /tools/cryptsetup close railyard
    pass
fi

if [ "$step" = fill ]; then
    third=$(($(blockdev --getsz /dev/nbd0) / 3 / 2048 * 2048))
    for number in 1 2 3; do
        printf 'n\np\n%s\n%s\n%s\n' $number $(((number - 1) * third + 2048)) $((number * third - 1))
    done >/layout
    echo w >>/layout
    fdisk -u /dev/nbd0 </layout >/dev/null
    /tools/mkfs.ext4 -q -J size=16 -T largefile -N 16384 /dev/nbd0p1
    /tools/mkfs.xfs -q -l size=64m /dev/nbd0p2
    /tools/mkfs.btrfs -q /dev/nbd0p3
fi

number=0
for type in ext4 xfs btrfs; do
    number=$((number + 1))
    mount -t $type "/dev/nbd0p$number" /mnt
    [ "$step" = check ] || cp -r /tree /mnt
    diff -r /tree /mnt/tree
    umount /mnt
    echo "guest: $step $type"
done
pass
