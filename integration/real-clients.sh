#!/usr/bin/env bash
# Tests the real binaries with real NBD clients and filesystems.
#
#   integration/real-clients.sh [CASE]... [--set KEY=VALUE]...
#
# Runs the named cases, or all, with the settings added to every array. Needs root on Debian, Cargo and
# npm. It installs the packages that are missing, and fetches a kernel for the guests. With only
# --install, it does no more than that.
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
readonly CASES=(kernel_battery kernel_additions kernel kernel_years kernel_systemd kernel_same_host
    kernel_exchange kernel_clone ceph ceph_takeover rbd ceph_store fsx bench clones page shingled_faults
    bench_disks shingled_ext4 shingled_snapshot package faults shingled_xfs upgrade shingled_btrfs ext4
    dedup hung_library nbdinfo nbdcopy qemu_img fio tls tls_verify_peer xfs btrfs worm_snapshot promtool
    activation readme recipes shingled_tools scrub_reads_device read_only_disk hung_beyond_parity
    directory_on_its_own_disk staging_on_its_own_disk
    hung_controller hung_staging hung_reload dirty_bitmap tls_reload crashes blklogwrites traces
    full_btrfs shared_filesystem backup_ssh volume_bitmap volume_certificates bacula)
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

install_guest_kernel() {
    [[ -d $KERNEL ]] || PATH=$PATH:/usr/sbin:/sbin bash "${BASH_SOURCE[0]}" --in-scratch fetch_kernel
}

# run_in_turn CASE...: runs those that no other lane has taken.
# Each case gets a process of its own, so that one that fails or hangs leaves the rest alone.
run_in_turn() {
    local name started
    trap 'jobs -p | xargs -r kill; wait; exit 130' TERM
    for name; do
        mkdir "$taken/$name" 2>/dev/null || continue
        started=$SECONDS
        timeout --verbose --kill-after=30 "$CASE_SECONDS" \
            bash "${BASH_SOURCE[0]}" --in-scratch "case_$name" "${settings[@]}" >"$taken/$name/log" 2>&1 &
        if wait $!; then
            touch "$taken/$name/passed"
            echo "ok     $name ($((SECONDS - started)) s)"
        else
            echo "FAILED $name ($((SECONDS - started)) s)"
        fi
    done
}

# The cases mostly wait, so four lanes run side by side. The clusters have one, since two would get in
# each other's way. The guests, which keep a core busy, have another, and a second once the rest is done.
run_cases() {
    local name guests=() clusters=() others=() failed=0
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
    run_in_turn "${clusters[@]}" "${others[@]}" &
    run_in_turn "${others[@]}" &
    run_in_turn "${others[@]}" "${guests[@]}" &
    wait
    for name in "${cases[@]}"; do
        [[ -e $taken/$name/passed ]] && continue
        echo "FAILED $name, whose log ends:"
        tail -n 60 "$taken/$name/log" | sed 's/^/    /'
        failed=$((failed + 1))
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
    install_guest_kernel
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
[[ ${cases[*]} != *kernel* ]] || install_guest_kernel
if [[ -z ${RAILYARD_BIN-} ]]; then
    (cd "$repository" && cargo build --release --locked --target-dir target)
    RAILYARD_BIN=$repository/target/release
fi
[[ -x $RAILYARD_BIN/railyard ]] || fail "there is no railyard in $RAILYARD_BIN"
PATH=$(realpath "$RAILYARD_BIN"):$PATH:/usr/sbin:/sbin
run_cases
