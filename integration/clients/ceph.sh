# shellcheck shell=bash disable=SC2154 # common.sh sets the variables
# A Ceph cluster of one monitor and one OSD on loopback, and the cases that need one.

# Sets $monitor and $osd to their processes. The pool is called railyard.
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
    monitor=$!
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
        rbd export-diff --no-progress "${from[@]}" "railyard/copy@$day" - | railyard snapshot back receive 2>said.log
        grep 'cannot be verified' said.log
        railyard serve back --run "qemu-img compare -f raw -F raw rbd-$day \"\$uri\""
        since=(--since "$day")
        from=(--from-snap "$day")
    done

    railyard snapshot array send 1 >first
    railyard snapshot array send 2 --since 1 >second
    rbd merge-diff --no-progress first second merged
    railyard init both --size 1GB --set array.layout=shingled --set disc.size=64MiB
    railyard snapshot both receive <merged
    railyard serve both --run "qemu-img compare -f raw -F raw rbd-2 \"\$uri\""
    # The merged snapshot has lost its id, and is still the base of the next.
    railyard snapshot array create 3
    railyard snapshot array send 3 --since 2 | railyard snapshot both receive
    stop_server
}

# libraries NAME: the URLs of six libraries, a line each.
libraries() {
    printf 'rados://railyard/%s\n' "$1"{0..5}
}

# in_ceph NAME: the setting that puts an array's libraries there.
in_ceph() {
    echo "array.paths=$(libraries "$1" | paste -sd ,)"
}

count_objects() {
    rados -p railyard --all ls | wc -l
}

drive_is() {
    qemu-img compare -f raw -F raw "$1" "$uri"
}

# Everything that a user does with an array, with its libraries in the cluster.
use_in_ceph() {
    local layout=$1 before urls
    shift
    start_server "${SMALL_ARRAY[@]}" --set "array.layout=$layout" --set "$(in_ceph "$layout")" "$@"
    nbdcopy --flush image "$uri"
    railyard-fault array kill library 1
    write 5
    railyard-fault array repair library 1
    await "$server" status_is '.state == "healthy"'
    railyard replace array 2 --path outside
    await "$server" status_is '.state == "healthy"'
    railyard replace array 2 --path "rados://railyard/$layout-inside"
    await "$server" status_is '.state == "healthy"'
    railyard grow array --slots 20
    [[ $layout == worm ]] || railyard grow array --add-library
    railyard grow array --add-parity
    railyard reload array
    railyard scrub array
    kill -KILL "$server"
    wait "$server" || true
    rm "$socket"
    start_server
    drive_is written
    railyard migrate array
    stop_server

    mapfile -t urls < <(railyard status array --json | jq -r '.libraries[].path')
    rm -r array outside
    railyard recover array "${urls[@]}"
    start_server
    railyard-fault array kill library 0
    drive_is written
    railyard-fault array repair library 0
    if [[ $layout == direct ]]; then
        before=$(count_objects)
        qemu-io -f raw -c 'discard 0 640M' -c flush "$uri"
        (($(count_objects) < before - 12)) || fail "a trim gave no objects back"
        nbdinfo --map --totals --json "$uri" | jq -e 'length == 1'
    fi
    stop_server
    rm -r array
}

upgrade_in_ceph() {
    local library=0 url
    tar -xf "$repository/integration/golden/format-1/shingled-killed.tar.gz"
    start_server
    nbdcopy "$uri" old
    for url in $(libraries upgraded | head -n 2); do
        railyard replace array $((library++)) --path "$url"
        await "$server" status_is '.state == "healthy"'
    done
    railyard upgrade array
    restart_server
    railyard-fault array kill library 2
    status_is '.format == 3'
    drive_is old
    stop_server
    rm -r array
}

staging_is_not_left_behind() {
    local urls
    mapfile -t urls < <(libraries staged)
    start_server "${SMALL_ARRAY[@]}" --set staging.size=8MiB --set "$(in_ceph staged)" "$@"
    write 1
    refused 'staging, which would be left behind' railyard recover new "${urls[@]}" --take-over
    stop_server
    refused 'staging is not here' railyard recover new "${urls[@]}"
    railyard recover array "${urls[@]}"
    railyard migrate array
    railyard recover new "${urls[@]}"
    rm -r array
    mv new array
    start_server
    expect 1
    stop_server
    # A controller is known by its directory's inode, which the next array must not inherit.
    mv array stopped
}

# A takeover or a reload that would end badly is refused, and the server goes on.
refusals_change_nothing() {
    local url=rados://railyard/guarded
    start_server "${SMALL_ARRAY[@]}" --set array.data_libraries=2 --set "array.paths=l0,${url}1,${url}2"
    write 1
    railyard-fault array kill library 1
    write 2
    refused 'missed writes' railyard recover new "${url}"{1,2} --take-over
    railyard-fault array repair library 1
    await "$server" status_is '.state == "healthy"'
    railyard replace array 1 --path "${url}3"
    railyard replace array 2 --path "${url}4"
    write 3
    refused 'label|found|no array' railyard recover new "${url}"{1,2} --take-over
    refused 'another controller holds' railyard replace array 1 --path rados://railyard/staged0
    # It takes none of a stopped array's libraries either.
    refused 'held by' railyard recover new rados://railyard/staged{0..5} "${url}3"
    rados -p railyard -N staged0 getomapval directory holder /dev/stdout | grep -F '"address":null'
    kill -STOP "$monitor"
    refused 'cannot reach' railyard reload array
    write 4
    kill -CONT "$monitor"
    expect 4
    stop_server
    rm -r array l0
}

is_pool_full() {
    ceph osd dump --format json | jq -e '.pools[0].flags_names | test("\\bfull\\b")' >/dev/null
}

# An OSD goes by the largest of the three.
set_full_ratios() {
    local level
    for level in nearfull backfillfull full; do ceph osd "set-$level-ratio" "$1"; done
}

fill_the_pool() {
    start_server "${SMALL_ARRAY[@]}" --set "$(in_ceph full)" "$@"
    qemu-io -f raw -c 'write -P 1 0 20M' -c 'discard 2M 18M' "$uri"
    set_full_ratios 0.001
    await "$server" is_pool_full
    # These are holes in objects that exist, which Ceph itself would let through.
    refused 'no space' qemu-io -f raw -c 'write -P 2 2M 38M' -c flush "$uri"
    kill -KILL "$server"
    wait "$server" || rm "$socket"
    start_server
    expect 1
    qemu-io -f raw -c 'discard 2M 38M' "$uri"
    set_full_ratios 0.95
    await "$server" qemu-io -f raw -c 'write -P 3 400M 2M' -c flush "$uri"
    restart_server
    qemu-io -f raw -c 'read -P 1 0 2M' -c 'read -P 3 400M 2M' "$uri"
    status_is '.state == "healthy"'
    stop_server
    rm -r array
}

case_ceph_store() {
    start_ceph
    cd "$repository" || exit
    RAILYARD_POOL=railyard cargo test --locked --lib -- --ignored ceph_keeps | grep -F '1 passed'
}

case_ceph() {
    local layout
    start_ceph
    make_image image
    cp image written
    qemu-io -f raw -c 'write -P 5 0 2M' written
    for layout in direct shingled worm; do use_in_ceph "$layout" "$@"; done
    upgrade_in_ceph
    staging_is_not_left_behind "$@"
    refusals_change_nothing
    railyard-bench ceph railyard --rounds 1 --seconds 0.1 --size 16MiB --json "$@" |
        jq -e '[.rows[].result.median | select(. > 0)] | length == 5'
    if rados -p railyard --all ls | grep bench; then fail "the benchmark left objects behind"; fi
    fill_the_pool "$@"
}

# ext4 rides out a frozen OSD. Then its controller freezes, is replaced, and wakes.
case_ceph_takeover() {
    local urls frozen pass
    start_ceph
    mapfile -t urls < <(libraries moved)
    start_workload --set array.timeout=2s --set "$(in_ceph moved)" "$@"
    kill -STOP "$osd"
    await "$worker" status_is '.state == "offline"'
    kill -CONT "$osd"
    ride_out '.state == "healthy"'
    touch stop
    wait "$worker"
    pass=$(tail -n 1 passes)
    sync --file-system mnt

    refused "held by the array in $scratch/array on $(uname -n), in process $server" \
        railyard recover new "${urls[@]}"
    # These writes are under way when the controller freezes, and go on when it wakes.
    fio --name=doomed --directory=mnt --thread --size=32m --time_based --runtime=60 --rw=randwrite \
        --bs=32k --direct=1 --fsync=8 >doomed.log 2>&1 &
    worker=$!
    await "$worker" test -s mnt/doomed.0.0
    frozen=$server
    kill -STOP "$frozen"
    # A takeover that is interrupted can be made again.
    railyard recover new "${urls[@]}" --take-over &
    await $! test -d new/controller
    kill -KILL $!
    wait $! || true
    refused 'railyard recover' railyard serve new --run true
    railyard recover new "${urls[@]}" rados://railyard/typo --take-over | grep 'Left out.*typo'
    # shellcheck disable=SC2016 # the server sets it
    railyard serve new --run 'nbdcopy "$uri" taken-over'
    kill -CONT "$frozen"
    if wait "$worker"; then fail "the old controller's client saw no error"; fi
    refused 'input/output' qemu-io -f raw -c 'read 0 4k' "$uri"
    status_is '.problems | any(test("another controller"))'
    umount mnt
    detach || true
    kill -TERM "$frozen"
    wait "$frozen" || true
    refused "held by the array in $scratch/new" railyard serve array --run true

    rm -r array
    mv new array
    start_server
    drive_is taken-over
    railyard scrub array
    attach
    mount_drive rw
    diff -r tree mnt/kept
    verifying_pass "$pass" --verify_only
    umount mnt
    check_filesystem ext4
    detach
    stop_server
}
