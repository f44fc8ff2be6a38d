#!/usr/bin/env bash
# Makes the golden arrays of one format, with the binaries of a release that writes it.
#
#   integration/golden/make.sh BINARY_DIRECTORY OUTPUT_DIRECTORY
#
# Those of a released format are never made again. integration/upgrade.rs knows what they hold.
set -euo pipefail

PATH=$(realpath "$1"):$PATH
mkdir -p "$2"
output=$(realpath "$2")
scratch=$(mktemp -d)
trap 'jobs -p | xargs -r kill; rm -rf "$scratch"' EXIT
cd "$scratch"

serve() {
    rm -f socket
    railyard serve array --unix socket >/dev/null 2>&1 &
    server=$!
    for _ in {1..200}; do [[ -S socket ]] || sleep 0.05; done
}

# fill BYTE OFFSET LENGTH
fill() {
    qemu-io -f raw -c "write -P $*" -c flush "nbd+unix:///?socket=socket" >/dev/null
}

# make NAME ENDING [SETTING]...
make() {
    local name=$1 ending=$2 setting settings=()
    for setting in array.data_libraries=3 library.slots=16 disc.size=16MiB "${@:3}"; do
        settings+=(--set "$setting")
    done
    railyard init array "${settings[@]}" >/dev/null
    serve
    fill 1 0 1M
    fill 2 47M 2M
    [[ $name == direct* ]] || railyard snapshot array create early >/dev/null
    railyard migrate array >/dev/null
    kill "$server"
    wait "$server"

    serve
    [[ $ending != degraded ]] || railyard-fault array kill library 1
    fill 3 64k 256k
    railyard migrate array >/dev/null
    fill 4 66048 5120
    if [[ $ending == stopped ]]; then kill "$server"; else kill -KILL "$server"; fi
    wait "$server" 2>/dev/null || true
    tar --create --gzip --sparse --sort=name --owner=0 --group=0 --numeric-owner \
        --exclude=control.sock --file "$output/$name-$ending.tar.gz" array
    rm -r array
}

for ending in stopped killed degraded; do
    make direct "$ending"
    make direct-staged "$ending" staging.size=4MiB staging.paths=array/a,array/b
    make shingled "$ending" array.layout=shingled
    make worm "$ending" array.layout=worm worm.bucket=1MiB staging.size=8MiB
    make worm-dedup "$ending" array.layout=worm worm.bucket=1MiB staging.size=8MiB \
        worm.dedup=true worm.dedup_memory=4KiB
done
