# shellcheck shell=bash disable=SC2154 # common.sh sets the variables
# Write-once discs under an ordinary filesystem.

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
    kill -KILL "$server"
    wait "$server" || true
    mkdir saved
    mv array/library-{0,1,3,4,5} saved
    rm -r array "$socket"

    railyard recover array saved/*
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
