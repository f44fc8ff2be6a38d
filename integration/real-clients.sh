#!/usr/bin/env bash
# Tests the real binaries with real NBD clients and filesystems.
#
#   integration/real-clients.sh [CASE]... [--set KEY=VALUE]...
#
# Runs the named cases, or all, with the settings added to every array. Needs root on Debian, Cargo and
# npm, and installs the packages that are missing. With only --install, it does no more than that.
# RAILYARD_BIN names the directory of the binaries. Without it, they are built in target/release.
set -euo pipefail

repository=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
# shellcheck source-path=SCRIPTDIR
{
    source "$repository/integration/clients/common.sh"
    source "$repository/integration/clients/tools.sh"
    source "$repository/integration/clients/tls.sh"
    source "$repository/integration/clients/filesystems.sh"
    source "$repository/integration/clients/faults.sh"
    source "$repository/integration/clients/guest.sh"
    source "$repository/integration/clients/monitoring.sh"
    source "$repository/integration/clients/system.sh"
    source "$repository/integration/clients/systemd.sh"
    source "$repository/integration/clients/archive.sh"
    source "$repository/integration/clients/shingled.sh"
    source "$repository/integration/clients/trust.sh"
    source "$repository/integration/clients/hangs.sh"
    source "$repository/integration/clients/ceph.sh"
    source "$repository/integration/clients/replay.sh"
    source "$repository/integration/clients/backup.sh"
    source "$repository/integration/clients/volumes.sh"
    source "$repository/integration/clients/changer.sh"
}

# Each is a function, case_NAME, that takes options for `railyard serve`. The long ones come first.
readonly CASES=(fsx clones page shingled_faults bench_disks shingled_ext4 shingled_snapshot package faults
    shingled_xfs upgrade shingled_btrfs ext4 nbdinfo nbdcopy qemu_img fio tls tls_verify_peer xfs btrfs
    kernel kernel_exchange kernel_same_host worm_snapshot bench promtool activation readme recipes
    shingled_tools scrub_reads_device read_only_disk hung_library hung_beyond_parity hung_controller
    hung_staging hung_reload kernel_years rbd dirty_bitmap tls_reload ceph_store ceph ceph_takeover
    dedup crashes blklogwrites traces kernel_systemd full_btrfs shared_filesystem backup_ssh
    kernel_clone kernel_additions kernel_battery volume_bitmap volume_certificates bacula)
readonly CASE_SECONDS=300
# qemu-utils comes last, because installing the emulator can remove it.
readonly PACKAGES=(btrfs-progs busybox-static ceph-common ceph-mon ceph-osd chromium cpio cryptsetup-bin
    curl dpkg-dev e2fsprogs fio fonts-dejavu-core fuse3 iproute2 jq libnbd-bin libwrap0 lintian
    nbd-client nbdkit mergerfs openssh-client openssl procps qemu-block-extra qemu-system-x86 socat
    sqlite3 systemd udev xfsprogs xz-utils qemu-utils)

install_missing_packages() {
    local package updated=
    for package in "${PACKAGES[@]}"; do
        [[ $(dpkg-query -W -f '${db:Status-Status}' "$package" 2>&1) == installed ]] && continue
        [[ $updated ]] || apt-get -qq update
        updated=yes
        DEBIAN_FRONTEND=noninteractive apt-get -qq install --no-install-recommends "$package"
    done
}

# run_in_turn CASE...: runs those that no other lane has taken.
# Each case gets a process of its own, so that one that fails or hangs leaves the rest alone.
run_in_turn() {
    local name started log failed=0
    log=$(mktemp)
    trap 'jobs -p | xargs -r kill; wait; rm -f "$log"; exit 130' TERM
    for name; do
        mkdir "$taken/$name" 2>/dev/null || continue
        started=$SECONDS
        timeout --verbose --kill-after=30 "$CASE_SECONDS" \
            bash "${BASH_SOURCE[0]}" --in-scratch "case_$name" "${settings[@]}" >"$log" 2>&1 &
        if wait $!; then
            echo "ok     $name ($((SECONDS - started)) s)"
        else
            echo "FAILED $name ($((SECONDS - started)) s)"
            tail -n 80 "$log" | sed 's/^/    /'
            failed=$((failed + 1))
        fi
    done
    rm -f "$log"
    return "$failed"
}

# The cases mostly wait, so four lanes run side by side. The guests have one and the clusters
# another, since two of a kind would get in each other's way. Each lane then helps with the rest.
run_cases() {
    local name job jobs=() guests=() clusters=() others=() failed=0
    for name in "${cases[@]}"; do
        case $name in
            kernel*) guests+=("$name") ;;
            ceph* | rbd) clusters+=("$name") ;;
            *) others+=("$name") ;;
        esac
    done
    taken=$(mktemp -d)
    trap 'rm -r "$taken"' EXIT
    trap 'jobs -p | xargs -r kill; wait; exit 130' INT TERM
    run_in_turn "${guests[@]}" "${others[@]}" &
    jobs+=($!)
    run_in_turn "${clusters[@]}" "${others[@]}" &
    jobs+=($!)
    for _ in 1 2; do
        run_in_turn "${others[@]}" &
        jobs+=($!)
    done
    for job in "${jobs[@]}"; do
        wait "$job" || failed=$((failed + $?))
    done
    echo "$((${#cases[@]} - failed)) passed, $failed failed"
    ((failed == 0))
}

if [[ ${1-} == --in-scratch ]]; then
    in_scratch "${@:2}"
    exit
fi

if [[ $* == --install ]]; then
    install_missing_packages
    exit
fi

cases=()
settings=()
while (($#)); do
    if [[ $1 == --set && $# -ge 2 ]]; then
        settings+=("$1" "$2")
        shift
    elif [[ " ${CASES[*]} " == *" $1 "* ]]; then
        cases+=("$1")
    else
        echo "usage: $0 [CASE]... [--set KEY=VALUE]...    cases: ${CASES[*]}" >&2
        exit 2
    fi
    shift
done
((${#cases[@]})) || cases=("${CASES[@]}")

((EUID == 0)) || fail "run this as root: it installs packages and mounts filesystems"
install_missing_packages
if [[ -z ${RAILYARD_BIN-} ]]; then
    (cd "$repository" && cargo build --release --locked --target-dir target)
    RAILYARD_BIN=$repository/target/release
fi
[[ -x $RAILYARD_BIN/railyard ]] || fail "there is no railyard in $RAILYARD_BIN"
PATH=$(realpath "$RAILYARD_BIN"):$PATH:/usr/sbin:/sbin
run_cases
