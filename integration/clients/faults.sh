# shellcheck shell=bash disable=SC2154 # common.sh sets the variables
# ext4 under a verifying workload, while parts of the array die and come back.

# verifying_pass SEED [OPTION]...: writes blocks all over four files, and reads them back. The
# pattern holds the seed and the offset, so a stale or misplaced block shows.
verifying_pass() {
    fio --name=churn --directory=mnt --thread --nrfiles=4 --size=192m --io_size=16m --rw=randwrite \
        --bs=32k --direct=1 --fsync=64 --end_fsync=1 --randrepeat=0 "--randseed=$1" --verify=pattern \
        "--verify_pattern=\"pass $1\"%o" --verify_fatal=1 --verify_state_save=0 "${@:2}"
}

workload() {
    local pass=0
    until [[ -e stop ]]; do
        pass=$((pass + 1))
        verifying_pass "$pass" >workload.log 2>&1
        echo "$pass" >>passes
    done
}

has_passes() {
    (($(wc -l <passes) >= $1))
}

# ride_out FILTER: lets a whole pass run from start to end, and the status come to match the filter.
ride_out() {
    await "$worker" has_passes $(($(wc -l <passes) + 2))
    await "$worker" status_is "$1"
}

# start_workload [OPTION]...: serves ext4 with a copy of ./tree, and sets $worker to the workload on it.
start_workload() {
    make_tree
    start_server "${SMALL_ARRAY[@]}" --set controller.buffer=8MiB "$@"
    attach
    format_and_mount ext4
    cp -r tree mnt/kept
    touch passes
    workload &
    worker=$!
    ride_out '.state == "healthy"'
}

case_faults() {
    start_workload "$@"

    railyard-fault array kill drive 1.0
    ride_out '.state == "healthy" and .libraries[1].drives[0].state == "failed"'
    railyard-fault array kill picker 2
    ride_out '.state == "degraded" and .libraries[2].picker == "failed"'
    railyard-fault array repair drive 1.0
    railyard-fault array repair picker 2
    ride_out '.state == "healthy" and all(.libraries[].drives[]; .state == "ok")'

    railyard-fault array kill library 3
    ride_out '.state == "degraded"'
    mkdir replacement
    railyard replace array 3 --path "$scratch/replacement"
    ride_out '.state == "healthy"'

    touch stop
    wait "$worker"
    umount mnt
    detach
    railyard scrub array

    # Without library 0, its data has to come from those that caught up and were rebuilt.
    restart_server
    railyard-fault array kill library 0
    attach
    check_filesystem ext4
    mount_drive rw
    diff -r tree mnt/kept
    verifying_pass "$(tail -n 1 passes)" --verify_only
    umount mnt
    detach
    stop_server
}
