# shellcheck shell=bash disable=SC2154,SC2034 # common.sh and the cases share the variables
# Volumes and clones.

readonly CLONES=20

export_uri() {
    echo "nbd+unix:///$1?socket=$socket"
}

# fill_clone NUMBER: gives the mounted clone a file of its own, and takes one directory away.
fill_clone() {
    head -c $(($1 * 50001)) /dev/urandom >"own-$1"
    cp "own-$1" mnt/own
    rm -r "mnt/tree/$1"
}

check_clone() {
    uri=$(export_uri "vm$1")
    attach
    # Mounting replays the journal of a clone that the power cut has caught.
    mount_drive rw
    cmp "own-$1" mnt/own
    [[ ! -e mnt/tree/$1 ]] || fail "vm$1 has a directory that it has removed"
    diff -r --exclude "$1" tree mnt/tree
    umount mnt
    check_filesystem ext4
    detach
}

case_clones() {
    local number writer
    make_tree
    rm -r tree/{21..40}
    start_server "${SMALL_ARRAY[@]}" --set array.layout=shingled --set faults.power_cut=true "$@"
    railyard volume array create image --size 1GiB
    uri=$(export_uri image)
    attach
    format_and_mount ext4
    cp -r tree mnt
    umount mnt
    detach

    railyard snapshot array create image@ready
    for number in $(seq $CLONES); do railyard volume array clone image@ready "vm$number"; done
    railyard volume array delete image
    nbdinfo --json --list "$(export_uri '')" | jq -e ".exports | length == $CLONES + 1"
    refused 'export|No such file' nbdinfo "$(export_uri image)"

    for number in $(seq $CLONES); do
        uri=$(export_uri "vm$number")
        attach
        mount_drive rw,noinit_itable
        fill_clone "$number"
        # The first half are written before the library is lost, and the rest without it.
        ((number != CLONES / 2)) || railyard-fault array kill library 1
        ((number == CLONES)) && break
        umount mnt
        detach
    done

    # The last clone is mounted and being written when the power goes.
    sync --file-system mnt
    while dd if=/dev/urandom of=mnt/unfinished bs=64k count=16 conv=fsync status=none; do
        touch busy
    done 2>writer.log &
    writer=$!
    await "$writer" test -e busy
    railyard-fault array power-cut --seed 1
    wait "$server" || true
    wait "$writer" || true
    umount mnt
    detach || true

    rm -rf array/library-1 "$socket"
    start_server
    status_is '.state == "degraded"'
    for number in $(seq $CLONES); do check_clone "$number"; done
    stop_server
}

case_volume_bitmap() {
    start_server "${SMALL_ARRAY[@]}" --set array.layout=shingled "$@"
    railyard volume array create db --size 1GiB
    qemu-io -f raw -c 'write 0 8M' "$(export_uri db)"
    railyard snapshot array create db@a
    qemu-io -f raw -c 'write 5000 1' "$(export_uri db)"
    qemu-io -f raw -c 'write 1M 4K' "$uri"
    railyard snapshot array create db@b
    qemu-io -f raw -c 'write 900M 4K' "$(export_uri db)"
    [[ $(dirty db@b a) == '[[4096,4096]]' ]]
    [[ $(dirty db a) == '[[4096,4096],[943718400,4096]]' ]]
    stop_server
}

case_volume_certificates() {
    make_certificates
    start_tcp_server "${SMALL_ARRAY[@]}" --set array.layout=shingled \
        --set "tls.certificates=$scratch/ours" --set tls.verify_peer=true "$@"
    local name=nbds://127.0.0.1:$port query="?tls-certificates=$scratch/ours"
    railyard volume array create mine --size 1GiB --certificates other,client
    railyard volume array create yours --size 1GiB --certificates other
    railyard snapshot array create yours@a
    nbdinfo "$name/mine$query"
    refused 'not supported for export' nbdinfo "$name/yours$query"
    refused 'not supported for export' nbdinfo "$name/yours@a$query"
    stop_server
}

case_kernel_clone() {
    boot_with_disk clone 512
}
