# shellcheck shell=bash disable=SC2154,SC2034 # common.sh and the cases share the variables
# The other cases again, on a shingled array so full that every write makes the cleaner work.

# Leaves ./array stopped, full, and with its garbage spread over all bands.
crowd() {
    start_server "${SMALL_ARRAY[@]}" --set array.layout=shingled --set controller.buffer=8MiB "$@"
    local job=(fio --name=crowd --ioengine=nbd "--uri=$uri" --iodepth=8 --end_fsync=1)
    "${job[@]}" --rw=write --bs=1m >crowd.log
    "${job[@]}" --rw=randwrite --bs=16k --io_size=160m >crowd.log
    stop_server
    crowded=yes
    : >moved
}

# crowded_case NAME [OPTION]...
crowded_case() {
    crowd "${@:2}"
    "case_$1" "${@:2}"
    grep -q '^[1-9]' moved || fail "the cleaner never ran"
}

case_shingled_ext4() { crowded_case ext4 "$@"; }
case_shingled_xfs() { crowded_case xfs "$@"; }
case_shingled_btrfs() { crowded_case btrfs "$@"; }
case_shingled_faults() { crowded_case faults "$@"; }
case_shingled_snapshot() { crowded_case snapshot "$@"; }

case_shingled_tools() {
    local name
    for name in nbdinfo nbdcopy qemu_img fio; do
        "case_$name" --set array.layout=shingled "$@"
        rm -rf ./*
    done
}

case_snapshot() {
    make_tree
    start_server "$@"
    attach
    format_and_mount ext4
    churn
    cp -r tree mnt/kept
    fsfreeze --freeze mnt
    railyard snapshot array create before
    fsfreeze --unfreeze mnt
    rm -r mnt/kept
    head -c 20M /dev/urandom >mnt/later
    umount mnt
    detach

    restart_server
    nbdinfo --list "$uri" | grep 'export="before"'
    uri="nbd+unix:///before?socket=$socket"
    nbdinfo --is read-only "$uri"
    attach
    check_filesystem ext4
    mount_drive ro
    diff -r tree mnt/kept
    [[ ! -e mnt/later ]] || fail "the snapshot shows a later file"
    umount mnt
    detach
    railyard snapshot array delete before
    refused 'export|No such file' nbdinfo "$uri"
    stop_server
}

# dirty EXPORT SINCE: the ranges that nbdinfo finds changed.
dirty() {
    nbdinfo --json --map="qemu:dirty-bitmap:$2" "nbd+unix:///$1?socket=$socket" |
        jq -c '[.[] | select(.type == 1) | [.offset, .length]]'
}

case_dirty_bitmap() {
    local layout
    for layout in shingled worm; do
        start_server "${SMALL_ARRAY[@]}" --set array.layout=$layout "$@"
        qemu-io -f raw -c 'write 0 8M' "$uri"
        railyard snapshot array create a
        qemu-io -f raw -c 'write 5000 1' -c 'discard 1M 8K' "$uri"
        railyard snapshot array create b
        qemu-io -f raw -c 'write 100M 4K' "$uri"
        [[ $(dirty b a) == '[[4096,4096],[1048576,8192]]' ]]
        [[ $(dirty '' a) == '[[4096,4096],[1048576,8192],[104857600,4096]]' ]]
        [[ $(dirty '' b) == '[[104857600,4096]]' ]]
        refused 'context' dirty a b
        nbdinfo --json --list "$uri" | jq -e '[.exports[].contexts | length] == [3, 1, 2]'
        # qemu-img shows a dirty range as one without data.
        qemu-img map --output=json --image-opts \
            "driver=nbd,path=$socket,export=b,x-dirty-bitmap=qemu:dirty-bitmap:a" |
            jq -e '[.[] | select(.data | not) | .start] == [4096, 1048576]'
        stop_server
        rm -r array
    done
}
