# shellcheck shell=bash disable=SC2154 # common.sh sets the variables
# Write-once discs under an ordinary filesystem.

kill_and_recover_from_five() {
    kill -KILL "$server"
    wait "$server" || true
    mkdir saved
    mv array/library-{0,1,3,4,5} saved
    rm -r array "$socket"
    railyard recover array saved/*
}

# A snapshot outlasts the drive's ruin, and the loss of all but five libraries.
case_worm_snapshot() {
    make_tree
    start_server "$@" --set array.layout=worm
    attach
    format_and_mount ext4
    cp -r tree mnt/kept
    umount mnt
    detach
    railyard snapshot array create good
    refused permanent railyard snapshot array delete good

    # Some of the garbage reaches the discs, and some is still staged when the server dies.
    head -c 16M /dev/urandom >garbage
    nbdcopy --flush garbage "$uri"
    railyard migrate array
    nbdcopy --flush garbage "$uri"
    status_is '.staging.unmigrated_bytes > 0 and .counters.rewrites_refused == 0'
    kill_and_recover_from_five
    start_server
    attach
    cmp -n 16M garbage fuse/nbd
    detach
    uri="nbd+unix:///good?socket=$socket" attach
    check_filesystem ext4
    mount_drive ro
    diff -r tree mnt/kept
    umount mnt
    detach
    status_is '.state == "degraded" and .worm.blank_bytes > 0 and .counters.rewrites_refused == 0'
    stop_server
}

# Seven nightly images of a real tree take little more than one, and come back from five libraries.
case_dedup() {
    local night blank
    cp -r /usr/include/linux tree
    start_server "$@" --set array.layout=worm --set worm.dedup=true
    blank=$(railyard status array --json | jq .worm.blank_bytes)
    for night in {1..7}; do
        find tree -name '*.h' | sort | sed -n "$night~100p" | xargs sed -i "1i /* $(printf '%2000s' "$night") */"
        mkfs.ext4 -q -b 4096 -d tree "night-$night" 32M
        nbdcopy --flush "night-$night" "$uri"
        railyard snapshot array create "$night"
    done
    railyard plan dedup --in-place --json night-? >plan.json
    status_is ".dedup.saved_bytes > 0 and $blank - .worm.blank_bytes < $(jq '(.total | .bytes - .zero_bytes) / 2' plan.json)"
    status_is ".worm.data_bytes < $(jq '.total.stored_bytes * 1.25' plan.json)"
    kill_and_recover_from_five
    start_server --set worm.dedup=true
    for night in {1..7}; do
        qemu-img compare -f raw -F raw "night-$night" "nbd+unix:///$night?socket=$socket"
    done
    status_is '.state == "degraded" and .dedup.index_entries > 0 and .counters.rewrites_refused == 0'
    stop_server
    railyard-bench dedup --rounds 1 --size 16MiB --entries 10000 --tree tree --json |
        jq -e '[.rows[] | select(.target)] | length == 14'
}
