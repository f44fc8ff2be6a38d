# shellcheck shell=bash disable=SC2154 # common.sh sets the variables
# The host's filesystems, on a loop device over nbdfuse.

# Makes the drive appear as the file fuse/nbd.
attach() {
    mkdir -p fuse mnt
    nbdfuse fuse "$uri" >>nbdfuse.log 2>&1 &
    nbdfuse=$!
    await "$nbdfuse" test -e fuse/nbd
}

detach() {
    # The loop device lets go of the file a moment after its filesystem is unmounted.
    await "$nbdfuse" umount --quiet fuse
    wait "$nbdfuse"
}

# mount_drive OPTIONS: mounts the drive on ./mnt. Without direct I/O in the loop device, FUSE's cache
# would answer nearly every read, and the server would see none.
mount_drive() {
    local loop
    loop=$(losetup --find --show --direct-io=on fuse/nbd)
    mount -o "$1" "$loop" mnt || { losetup --detach "$loop" && false; }
    losetup --detach "$loop" # takes effect at the unmount
}

# Small journals and lazy tables, since a drive of terabytes would get gigabytes of them. A crowded
# drive is not trimmed, so that it stays crowded.
format_and_mount() {
    local options=rw
    case $1 in
        ext4)
            mkfs.ext4 -q -F -J size=32 -T largefile -N 16384 ${crowded:+-E nodiscard} fuse/nbd
            options+=,noinit_itable
            ;;
        xfs) mkfs.xfs -q -l size=64m ${crowded:+-K} fuse/nbd ;;
        btrfs) mkfs.btrfs -q ${crowded:+-K} fuse/nbd ;;
    esac
    mount_drive "$options"
}

check_filesystem() {
    case $1 in
        ext4) e2fsck -fn fuse/nbd ;;
        xfs) xfs_repair -n -f fuse/nbd ;;
        btrfs) btrfs check --check-data-csum fuse/nbd ;;
    esac
}

# Files of many sizes in ./tree, in enough directories to spread over the drive.
make_tree() {
    local index
    for index in {1..40}; do
        mkdir -p "tree/$index"
        head -c $((index ** 3 * 61)) /dev/urandom >"tree/$index/large"
        head -c $((index * 1500)) /dev/urandom | split -b 5001 - "tree/$index/small-"
    done
}

# On a crowded drive, uses up the room that mkfs made by zeroing its journal, so that the cleaner
# has work.
churn() {
    [[ -n ${crowded-} ]] || return 0
    fio --name=churn --filename=mnt/churn --size=96m --io_size=256m --rw=randwrite --bs=64k \
        --norandommap --fsync=64 >churn.log
    rm mnt/churn
}

keeps_files() {
    local type=$1
    shift
    make_tree
    start_server "$@"
    attach
    format_and_mount "$type"
    cp -r tree mnt/deleted
    cp -r tree mnt/kept
    [[ $type == btrfs ]] || churn
    sync --file-system mnt
    rm -r mnt/deleted
    sync --file-system mnt
    fstrim mnt
    umount mnt
    detach

    restart_server
    attach
    check_filesystem "$type"
    mount_drive ro
    diff -r tree mnt/kept
    umount mnt
    detach
    stop_server
}

case_ext4() { keeps_files ext4 "$@"; }
case_xfs() { keeps_files xfs "$@"; }
case_btrfs() { keeps_files btrfs "$@"; }
