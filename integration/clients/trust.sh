# shellcheck shell=bash disable=SC2154 # common.sh sets the variables
# What only real filesystems and real devices can show.

readonly FSX_VERSION=0.3.2

# Sets $fsx to the File System eXerciser, which is built once.
find_fsx() {
    local root=${CARGO_TARGET_DIR:-$repository/target}/fsx-$FSX_VERSION
    fsx=$root/bin/fsx
    [[ -x $fsx ]] || cargo install --quiet --locked --debug --root "$root" "fsx@$FSX_VERSION"
}

# Runs fsx for as long as one round of chaos lasts. $seed counts its runs.
exercise() {
    local chaos forgetter
    railyard-fault array chaos --for 8s --seed $((11 + seed)) >chaos.log &
    chaos=$!
    # Otherwise fsx would read nothing but the filesystem's cache.
    touch mnt/exercised
    while kill -0 "$chaos" 2>/dev/null; do
        dd of=mnt/exercised oflag=nocache conv=notrunc,fdatasync count=0 status=none
    done &
    forgetter=$!
    while kill -0 "$chaos" 2>/dev/null; do
        "$fsx" -f fsx.toml -N 2000 -S $((seed += 1)) -P . mnt/exercised >fsx.log
    done
    wait "$chaos"
    wait "$forgetter"
}

# fsx_under_chaos [OPTION]...
fsx_under_chaos() {
    local seed=0
    start_server "${SMALL_ARRAY[@]}" --set controller.buffer=1MiB "$@"
    attach
    format_and_mount ext4
    exercise
    # A busy machine takes more rounds.
    until status_is '.counters.host_bytes_read > 1e7'; do exercise; done
    umount mnt
    check_filesystem ext4
    detach
    railyard scrub array
    stop_server
    rm -r array
}

case_fsx() {
    find_fsx
    cat >fsx.toml <<-END
		flen = 4194304
		[weights]
		fsync = 5
		punch_hole = 2
	END
    fsx_under_chaos "$@"
    fsx_under_chaos --set array.layout=shingled "$@"
    fsx_under_chaos --set staging.size=1MiB "$@"
    fsx_under_chaos --set array.layout=worm --set disc.size=2GB --set staging.size=4MiB \
        --set worm.bucket=1MiB "$@"
}

# ext4 is made on an array in format 1, which is upgraded while files are being copied to it.
case_upgrade() {
    local layout copier
    make_tree
    for layout in direct direct-staged shingled worm; do
        tar -xf "$repository/integration/golden/format-1/$layout-killed.tar.gz"
        start_server
        attach
        format_and_mount ext4
        cp -r tree mnt/before
        sync --file-system mnt
        status_is '.format == 1'
        { cp -r tree mnt/during && sync --file-system mnt; } &
        copier=$!
        railyard upgrade array
        wait "$copier"
        umount mnt
        detach

        restart_server
        status_is '.format == 3'
        railyard scrub array
        railyard-fault array kill library 0
        attach
        check_filesystem ext4
        mount_drive ro
        diff -r tree mnt/before
        diff -r tree mnt/during
        umount mnt
        detach
        stop_server
        rm -r array
    done
}

# The array lies on a filesystem of its own, whose device rots under the host's cache.
case_scrub_reads_device() {
    local layout offset
    mkdir mnt
    for layout in direct shingled worm; do
        truncate -s 200M image
        mkfs.ext4 -q -F image
        mount -o loop image mnt
        ln -s mnt/array array
        railyard init mnt/array "${SMALL_ARRAY[@]}" --set "array.layout=$layout" "$@"
        start_server
        { head -c 1M /dev/urandom && echo "the $layout needle" && head -c 1M /dev/urandom; } >data
        nbdcopy --flush data "$uri"
        railyard migrate array
        restart_server
        qemu-io -f raw -c 'read 0 2M' "$uri"
        sync --file-system mnt
        grep -abo "the $layout needle" image | cut -d: -f1 >offsets
        while read -r offset; do
            printf rot | dd of=image bs=1 seek="$offset" conv=notrunc status=none
        done <offsets
        railyard scrub array --json | jq -e '.blocks_repaired >= 1'
        railyard scrub array --json | jq -e '.blocks_repaired == 0'
        stop_server
        umount mnt
        rm array image
    done
}

# A server is killed and a library lost, and then the disk turns read-only.
case_read_only_disk() {
    local layout
    mkdir mnt
    head -c 3M /dev/urandom >data
    for layout in direct shingled worm; do
        truncate -s 200M image
        mkfs.ext4 -q -F image
        mount -o loop image mnt
        ln -s mnt/array array
        railyard init mnt/array "${SMALL_ARRAY[@]}" --set "array.layout=$layout" \
            --set faults.power_cut=true "$@"
        start_server
        nbdcopy --flush data "$uri"
        railyard-fault array power-cut --seed 1
        wait "$server" || true
        rm -r array/library-1
        mount -o remount,ro mnt

        railyard scrub array --json | jq -e '.read_only and .lost == []'
        start_server --read-only
        status_is '.state == "degraded" and .serving'
        qemu-img dd -f raw -O raw bs=1M count=3 "if=$uri" of=found
        cmp data found
        stop_server
        umount mnt
        rm array image found
    done
}

# The array's directory has a disk of its own. No library belongs there, and staging needs it.
case_directory_on_its_own_disk() {
    mkdir mnt
    truncate -s 40M image
    mkfs.ext4 -q -F image
    mount -o loop image mnt
    ln -s mnt/array array
    railyard init mnt/array "${SMALL_ARRAY[@]}" --set array.data_libraries=2 \
        --set "array.paths=$scratch/a,$scratch/b,$scratch/c"
    rm -r mnt/array b
    railyard recover mnt/array a c
    refused 'where no other library is' railyard replace mnt/array 1
    railyard replace mnt/array 1 --path b

    start_server --set staging.size=1MiB --set "staging.paths=$scratch/staging"
    mount -o remount,abort mnt
    await "$server" status_is 'any(.advice[]; contains("has turned read-only"))'
    refused 'has not reloaded, and goes on' railyard reload array
    nbdinfo "$uri"
}

# Staging has a disk of its own, which fills and is then unmounted.
case_staging_on_its_own_disk() {
    mkdir mnt
    mount -t tmpfs -o size=8M staging mnt
    railyard init array "${SMALL_ARRAY[@]}" --set array.layout=shingled --set staging.size=2MiB \
        --set "staging.paths=$scratch/mnt"
    start_server
    railyard status array --check
    head -c 6M /dev/zero >mnt/other
    refused "staging's disk, under .* has only" railyard status array --check
    stop_server
    umount mnt
    start_server
    refused 'not mounted now' railyard status array --check
    railyard clear array
    railyard status array --check
}

# Btrfs copies on write unless it is told not to, and then a full disk takes no overwrite at all.
case_full_btrfs() {
    local layout size
    mkdir mnt
    head -c 8M /dev/urandom >data
    for layout in direct shingled; do
        truncate -s 150M image
        mkfs.btrfs -q image
        mount -o loop image mnt
        railyard init mnt/array "${SMALL_ARRAY[@]}" --set "array.layout=$layout" "$@"
        ln -sfT mnt/array array
        start_server
        nbdcopy --flush data "$uri"
        for size in 1M 4K; do
            dd if=/dev/zero "of=mnt/filler-$size" bs=$size 2>/dev/null || sync --file-system mnt
        done
        qemu-io -f raw -c 'discard 4M 4M' "$uri"
        restart_server
        qemu-img dd -f raw -O raw bs=1M count=4 "if=$uri" of=found
        cmp -n 4M data found
        qemu-io -f raw -c 'read -P 0 4M 4M' "$uri"
        stop_server
        umount mnt
        rm image found
    done
}

# Each server sees the array at the same path, through a FUSE mount that shares no lock with the other.
case_shared_filesystem() {
    local machines=() second
    mkdir export view
    railyard init export/array "${SMALL_ARRAY[@]}" "$@"
    for _ in 1 2; do
        unshare --mount mergerfs -f -o cache.files=off,minfreespace=1M "$scratch/export" view &
        machines+=($!)
        await $! nsenter --mount --target $! test -d "$scratch/view/array"
    done
    nsenter --mount --target "${machines[0]}" railyard serve "$scratch/view/array" --unix "$socket" >server.log 2>&1 &
    server=$!
    await "$server" test -S "$socket"
    write 1
    second=(nsenter --mount --target "${machines[1]}")
    refused 'in use' "${second[@]}" railyard serve "$scratch/view/array" --run true
    refused 'in use' railyard serve export/array --run true
    refused 'in use' railyard recover export/array export/array/library-*
    ln -s export/array/library-* .
    refused 'in use' railyard recover other library-*
    expect 1
    kill -KILL "$server"
    wait "$server" || true
    "${second[@]}" railyard serve "$scratch/view/array" --run "qemu-io -f raw -c 'read -P 1 0 2M' \"\$uri\""
}
