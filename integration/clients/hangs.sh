# shellcheck shell=bash disable=SC2154 # common.sh sets the variables
# Disks that hang. A frozen filesystem makes every write to it wait in the kernel.

# Mounts a filesystem of its own at ./mnt, which the clean-up thaws.
mount_freezable() {
    mkdir mnt
    truncate -s 300M image
    mkfs.ext4 -q -F image
    mount -o loop image mnt
}

# write BYTE: fills the first 2 MiB, and flushes.
write() {
    qemu-io -f raw -c "write -P $1 0 2M" -c flush "$uri"
}

expect() {
    qemu-io -f raw -c "read -P $1 0 2M" "$uri"
}

has_unlocked() {
    flock --nonblock array true
}

case_hung_library() {
    local layout stopped
    mount_freezable
    for layout in direct shingled worm; do
        start_server "${SMALL_ARRAY[@]}" --set "array.layout=$layout" --set array.timeout=1s \
            --set "array.paths=l0,l1,mnt/l2,l3,l4,l5" "$@"
        write 1
        fsfreeze --freeze mnt
        write 2
        railyard migrate array
        status_is '.state == "degraded" and (.libraries[2].reason | test("hangs"))'
        expect 2
        fsfreeze --unfreeze mnt
        await "$server" status_is '.state == "healthy"'

        # The kernel keeps the stopped server until its write returns, and the next does without it.
        fsfreeze --freeze mnt
        write 3
        railyard migrate array
        stopped=$server
        kill -TERM "$stopped"
        await "$stopped" has_unlocked
        start_server
        write 4
        status_is '.state == "degraded"'
        fsfreeze --unfreeze mnt
        wait "$stopped"
        await "$server" status_is '.state == "healthy"'
        railyard migrate array
        railyard-fault array kill library 0
        expect 4
        stop_server
        rm -r array l? mnt/l2
    done
}

# The disk hangs while the server is idle, so only the reload can find that out.
case_hung_reload() {
    mount_freezable
    start_server "${SMALL_ARRAY[@]}" --set array.timeout=1s --set "array.paths=l0,l1,mnt/l2,l3,l4,l5" "$@"
    write 1
    fsfreeze --freeze mnt
    refused 'hangs' timeout 20 railyard reload array
    write 2
    fsfreeze --unfreeze mnt
    await "$server" status_is '.state == "healthy"'
    railyard reload array
    expect 2
    stop_server
}

case_hung_beyond_parity() {
    local writer
    mount_freezable
    start_server "${SMALL_ARRAY[@]}" --set array.timeout=1s --set "array.paths=l0,mnt/l1,mnt/l2,l3,l4,l5" "$@"
    write 1
    fsfreeze --freeze mnt
    write 2 &
    writer=$!
    await "$writer" status_is '.state == "offline" and (.problems | any(test("requests wait")))'
    fsfreeze --unfreeze mnt
    wait "$writer"
    await "$server" status_is '.state == "healthy"'
    expect 2
    stop_server
}

case_hung_controller() {
    mount_freezable
    ln -s mnt/array array
    railyard init mnt/array "${SMALL_ARRAY[@]}" --set array.timeout=1s --set array.layout=shingled \
        --set "array.paths=l0,l1,l2,l3,l4,l5" "$@"
    start_server
    write 1
    fsfreeze --freeze mnt
    write 2
    status_is '.problems | any(test("hangs"))'
    kill -TERM "$server"
    await "$server" has_unlocked
    fsfreeze --unfreeze mnt
    wait "$server"
    start_server
    expect 2
    stop_server
}

case_hung_staging() {
    mount_freezable
    start_server "${SMALL_ARRAY[@]}" --set array.timeout=1s --set staging.size=8MiB \
        --set "staging.paths=mnt/half,half" "$@"
    write 1
    fsfreeze --freeze mnt
    write 2
    status_is '.staging.copies == 1'
    expect 2
    fsfreeze --unfreeze mnt
    await "$server" status_is '.staging.copies == 2'
    stop_server
    rm -r half
    start_server
    expect 2
    stop_server
}
