# shellcheck shell=bash disable=SC2154 # common.sh sets the variables
# A Ceph cluster of one monitor and one OSD on loopback, and the cases that need one.

# Sets $osd to the OSD's process. The pool is called railyard.
start_ceph() {
    local home=$scratch/ceph base=$((20000 + RANDOM % 100 * 100)) cluster disk
    cluster=$(</proc/sys/kernel/random/uuid)
    disk=$(</proc/sys/kernel/random/uuid)
    mkdir -p "$home"/{mon,osd}
    export CEPH_CONF=$home/ceph.conf
    cat >"$CEPH_CONF" <<END
[global]
fsid = $cluster
mon host = v2:127.0.0.1:$base
public addr = 127.0.0.1
cluster addr = 127.0.0.1
ms bind msgr1 = false
ms bind port min = $((base + 1))
ms bind port max = $((base + 99))
auth cluster required = none
auth service required = none
auth client required = none
run dir = $home
crash dir = $home
admin socket =
log file = $home/\$name.log
mon cluster log file = $home/cluster.log
mon data = $home/mon
mon data avail crit = 1
paxos propose interval = 0.05
osd data = $home/osd
osd pool default size = 1
osd pool default pg autoscale mode = off
osd crush chooseleaf type = 0
osd memory target = 1G
bluestore block create = true
bluestore block size = 10G
END
    monmaptool --create --fsid "$cluster" --addv a "[v2:127.0.0.1:$base]" "$home/monmap"
    ceph-mon -i a --mkfs --monmap "$home/monmap"
    ceph-mon -i a -f </dev/null >"$home/mon.out" 2>&1 &
    ceph osd new "$disk"
    ceph-osd -i 0 --mkfs --osd-uuid "$disk" --no-mon-config
    ceph-osd -i 0 -f </dev/null >"$home/osd.out" 2>&1 &
    osd=$!
    ceph osd pool create railyard 8
    await "$osd" rados -p railyard put ready "$home/monmap"
    rados -p railyard rm ready
}

# Streams go from an array to an RBD image, and from there to another array.
case_rbd() {
    local since=() from=() day
    start_ceph
    make_image image
    start_server "${SMALL_ARRAY[@]}" --set array.layout=shingled "$@"
    nbdcopy image "$uri"
    railyard snapshot array create 1
    qemu-io -f raw -c 'write -P 7 4097 5000' -c 'discard 21M 9M' -c 'write -P 8 400M 3M' "$uri"
    railyard snapshot array create 2
    rbd create --size 1M railyard/copy
    railyard init back --size 1GB --set array.layout=worm --set disc.size=64MiB
    for day in 1 2 3; do
        if ((day < 3)); then
            railyard snapshot array send "$day" "${since[@]}" | rbd import-diff --no-progress - railyard/copy
            rbd export --no-progress "railyard/copy@$day" "rbd-$day"
            qemu-img compare -f raw -F raw "rbd-$day" "nbd+unix:///$day?socket=$socket"
        else
            # Changes of RBD's own, which keep to no block.
            rbd bench --io-type write --io-size 1001 --io-total 200K --io-pattern rand railyard/copy
            rbd snap create --no-progress railyard/copy@3
            rbd export --no-progress railyard/copy@3 rbd-3
        fi
        rbd export-diff --no-progress "${from[@]}" "railyard/copy@$day" - | railyard snapshot back receive
        railyard serve back --run "qemu-img compare -f raw -F raw rbd-$day \"\$uri\""
        since=(--since "$day")
        from=(--from-snap "$day")
    done
    stop_server
}
