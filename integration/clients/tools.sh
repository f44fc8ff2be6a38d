# shellcheck shell=bash disable=SC2154 # common.sh sets the variables
# Clients that speak NBD themselves.

case_nbdinfo() {
    start_server "$@"
    nbdinfo --json "$uri" | tee info.log | jq -e '
        .protocol == "newstyle-fixed" and (.exports[0] |
            .can_flush and .can_fua and .can_trim and .can_zero and .can_fast_zero and .can_cache
            and .can_df and .can_multi_conn and (.is_read_only | not)
            and .contexts == ["base:allocation"] and .block_size_maximum == 33554432)'
    status_is ".size == $(nbdinfo --size "$uri")"
    nbdinfo --list --json "$uri" | jq -e '[.exports[]."export-name"] == [""]'
    nbdinfo --map --json "$uri" | jq -e '[.[].type] == [3]'
    refused 'no such|no export' nbdinfo "nbd+unix:///absent?socket=$socket"

    restart_server --read-only
    nbdinfo --is read-only "$uri"
    stop_server
}

case_nbdcopy() {
    start_server "${SMALL_ARRAY[@]}" "$@"
    make_image image
    nbdcopy --connections=4 --flush image "$uri"
    restart_server
    nbdcopy --request-size=33554432 --queue-size=67108864 "$uri" copy
    truncate --reference=copy image
    cmp image copy
    # The image's holes stay holes.
    nbdinfo --map --totals --json "$uri" | tee map.log |
        jq -e '.[] | select(.type == 0) | .size > 46e6 and .size < 56e6'
    stop_server
}

case_qemu_img() {
    start_server "${SMALL_ARRAY[@]}" "$@"
    make_image image
    qemu-img convert -n -W -f raw -O raw image "$uri"
    restart_server
    qemu-img compare -f raw -F raw image "$uri"

    # Unaligned writes, zeros and FUA, made alike to the drive and to the file.
    local target
    for target in image "$uri"; do
        qemu-io -f raw -d unmap "$target" -c 'write -P 7 1 3' -c 'write -f -P 8 4095 70000' \
            -c 'write -z 100001 200000' -c 'write -z -u 21000001 9000000' -c 'write -P 9 41000000 32M'
    done
    restart_server
    qemu-img compare -f raw -F raw image "$uri"
    stop_server
}

case_fio() {
    local job=(fio --name=verify --ioengine=nbd "--uri=$uri" --thread --group_reporting --rw=randwrite
        --bsrange=512-256k --iodepth=32 --numjobs=4 --size=48m --offset_increment=150m
        --verify=crc32c --verify_fatal=1)
    start_server "${SMALL_ARRAY[@]}" "$@"
    "${job[@]}"
    restart_server
    "${job[@]}" --verify_only
    stop_server
}

# Shows only that the benchmark still runs.
case_bench() {
    railyard-bench speed --rounds 1 --seconds 0.1 --size 64MiB --json "$@" |
        jq -e '[.rows[].result.median | select(. > 0)] | length == 5'
    railyard-bench extras --item backup --rounds 1 --size 80MiB --json |
        jq -e '[.rows[].result.median | select(. > 0)] | length == 2'
    railyard-bench volumes --volumes 8 --chain 5 --rounds 1 --seconds 0.1 --size 64MiB --json |
        jq -e '[.rows[].result.median | select(. > 0)] | length == 11'
    railyard-bench battery --rounds 1 --seconds 0.1 --size 16MiB --json |
        jq -e '[.rows[].result.median | select(. > 0)] | length == 6'
}

case_bench_disks() {
    railyard-bench disks --rounds 1 --seconds 0.1 --size 16MiB --layout direct --step read --json |
        jq -e '[.rows[] | select(.target and .result.median > 0)] | length == 2'
}
