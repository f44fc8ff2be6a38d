# shellcheck shell=bash disable=SC2154 # common.sh sets the variables
# Recording, replaying and tracing, as the manual has them.

# manual_block PAGE N: the Nth block of shell in that page, counting from 1.
manual_block() {
    awk -v wanted="$2" '/^```/ { inside = /sh$/ && ++count == wanted; next } inside' "$repository/docs/$1"
}

case_crashes() {
    local said
    manual_block crashes.md 2 | sed 's/sudo //g' >workload.sh
    manual_block crashes.md 3 >check.sh
    manual_block crashes.md 4 | bash -e | tee passed
    (($(grep -oE '^[0-9]+ states passed' passed | cut -d ' ' -f 1) >= 30)) || fail "it tried few states"
    if said=$(manual_block crashes.md 5 | bash -e); then fail "the careless program passed"; fi
    echo "$said"
    grep -qF 'settings holds ""' <<<"$said"
    refused 'settings holds ""' sh -c "$(tail -n 1 <<<"$said") --check 'sh check.sh'"
}

# Each takes the other's log.
# shellcheck disable=SC2016 # the replay and the server set it
case_blklogwrites() {
    local drive=driver=blklogwrites,file.filename=drive.img,log.filename=qemu.writes
    local holds='qemu-io -f raw -r -c "read -P $1 $2 4k" "$uri"'
    truncate -s 8M drive.img base.img
    touch qemu.writes
    qemu-io -t writeback --image-opts "$drive,log-sector-size=4096" -c 'write -P 1 0 64k' -c flush \
        -c 'write -P 2 1M 8k' -c 'write -z 4k 4k' -c 'write -P 3 2M 4k' -c 'write -P 4 3M 4k' -c flush
    railyard replay qemu.writes --base base.img --from 7 --check 'qemu-img compare -f raw -F raw drive.img "$uri"'
    # The third pattern must not be there without the second.
    echo "holds() { $holds; }; ! holds 3 2M || holds 2 1M" >check.sh
    refused 'state 6\+4$' railyard replay qemu.writes --base base.img --check 'sh check.sh'

    railyard serve array "${SMALL_ARRAY[@]}" "$@" --record own.writes --run \
        'qemu-io -f raw -c "write -P 5 100 9000" -c "write -z 1M 1M" -c "discard 4k 4k" "$uri"'
    qemu-io --image-opts "${drive/qemu.writes/own.writes},log-append=on" -c 'write -P 6 3M 4k' -c flush
    truncate -s 8M expected.img
    qemu-io -f raw -c 'write -P 5 100 9000' -c 'write -z 4k 4k' -c 'write -P 6 3M 4k' expected.img
    railyard replay own.writes --size 8M --from "$(od -An -tu8 -j16 -N8 own.writes | tr -d ' ')" \
        --check 'qemu-img compare -f raw -F raw expected.img "$uri"'
}

case_traces() {
    manual_block traces.md 2 | bash -e
    manual_block traces.md 3 | bash -e | jq -e '.count >= 85 and 0.1 < .p50 and .p50 < .p99 and .p99 < 10'
}
