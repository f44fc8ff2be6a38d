# shellcheck shell=bash disable=SC2034 # the cases use the variables
# What every case needs. A case runs in a scratch directory, with its array in ./array.

# 640 MiB in sets of 40 MiB, so that a little data keeps the pickers busy.
readonly SMALL_ARRAY=(--set library.slots=16 --set disc.size=8MiB)

fail() {
    echo "error: $*" >&2
    exit 1
}

# in_scratch COMMAND...: runs it in a new directory, and leaves no process, mount or file behind.
in_scratch() {
    scratch=$(mktemp -d -t railyard-XXXXXX)
    socket=$scratch/socket
    uri="nbd+unix:///?socket=$socket"
    set -o errtrace
    trap 'echo "error: ${BASH_SOURCE[0]##*/}:$LINENO: $BASH_COMMAND" >&2' ERR
    trap 'exit 143' INT TERM
    trap clean_up EXIT
    cd "$scratch" || exit
    "$@"
}

clean_up() {
    local status=$? mount
    trap - ERR
    trap '' INT TERM
    set +e
    ((status == 0)) || tail -v -n 15 "$scratch"/*.log
    jobs -p | xargs -r kill -KILL
    if mountpoint -q "$scratch/mnt"; then fsfreeze --unfreeze "$scratch/mnt"; fi
    wait
    for mount in "$scratch/mnt" "$scratch/fuse"; do
        if grep -qF " $mount " /proc/mounts; then umount --lazy "$mount"; fi
    done
    rm -rf --one-file-system "$scratch"
} 2>/dev/null

# await PID COMMAND...: waits until the command succeeds, which the process is to bring about.
await() {
    local pid=$1 deadline=$((SECONDS + 120))
    shift
    until "$@"; do
        kill -0 "$pid" || fail "process $pid ended before: $*"
        ((SECONDS < deadline)) || fail "timed out waiting for: $*"
        sleep 0.05
    done
}

# refused PATTERN COMMAND...: the command must fail, and for the reason that the pattern matches.
refused() {
    local pattern=$1 said
    shift
    if said=$("$@" 2>&1); then fail "this should have been refused: $*"; fi
    grep -qiE "$pattern" <<<"$said" || fail "expected /$pattern/ from $*, but got: $said"
}

start_server() {
    railyard serve array --unix "$socket" "$@" >>server.log 2>&1 &
    server=$!
    await "$server" test -S "$socket"
}

# Sets $port to the one that the kernel picks.
start_tcp_server() {
    railyard serve array --listen 127.0.0.1:0 "$@" >>server.log 2>&1 &
    server=$!
    await "$server" find_port
}

find_port() {
    port=$(ss -Hltnp | sed -n "/pid=$server,/s/.*127.0.0.1:\([0-9]*\) .*/\1/p")
    [[ $port ]]
}

stop_server() {
    [[ -z ${crowded-} ]] || railyard status array --json | jq .shingled.moved_bytes >>moved
    kill -TERM "$server"
    wait "$server"
    [[ ! -e $socket ]] || fail "the server left its socket behind"
}

restart_server() {
    stop_server
    start_server "$@"
}

# status_is FILTER: whether the jq filter holds for the array's status.
status_is() {
    railyard status array --json | tee status.log | jq -e "$1" >/dev/null
}

# make_image FILE: 96 MiB of data and holes, some of which meet in the middle of a block.
make_image() {
    local place
    truncate -s 96M "$1"
    for place in 0:5000000 20971520:41943040 80000001:777; do
        head -c "${place#*:}" /dev/urandom |
            dd of="$1" bs=1M seek="${place%:*}" oflag=seek_bytes conv=notrunc status=none
    done
}

# Several cases run at a time, and apt fails rather than wait for another of itself.
update_package_lists() {
    flock "${BASH_SOURCE[0]}" apt-get -qq update
}
