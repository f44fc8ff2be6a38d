#!/usr/bin/env bash
# Proves the power-cut test: plants faults in the product, and requires it to catch each.
#
#   integration/planted/run.sh [FAULT]...
#
# Tries the named faults of faults.patch, or all, one at a time and in a run of the usual length.
set -euo pipefail
cd "$(dirname "${BASH_SOURCE[0]}")/../.."

readonly PATCH=$PWD/integration/planted/faults.patch
# Apart from the usual build, which Cargo would take the copy for.
export CARGO_TARGET_DIR=${CARGO_TARGET_DIR:-$PWD/target}/planted
copy=$CARGO_TARGET_DIR/source
mapfile -t known < <(grep -oP 'planted\("\K[^"]+' "$PATCH" | sort -u)
for fault; do
    [[ " ${known[*]} " == *" $fault "* ]] || { echo "usage: $0 [FAULT]...    faults: ${known[*]}" >&2 && exit 2; }
done
(($#)) || set -- "${known[@]}"

rm -rf "$copy"
mkdir -p "$copy"
cp -r Cargo.* README.md configs docs integration simulation src tools "$copy"
cd "$copy"
patch --quiet --strip=0 --input="$PATCH"
cargo test --locked --lib --no-run

# run FAULT: whether the power-cut test passes with it.
run() {
    RAILYARD_PLANTED=$1 RAILYARD_FAILURES=1 cargo test --locked --lib every_sector_survives_power_cuts >log 2>&1
}

run none || { cat log && echo "the test fails with no fault planted" >&2 && exit 1; }
missed=0
for fault; do
    if run "$fault"; then
        echo "MISSED $fault"
        missed=$((missed + 1))
    else
        echo "caught $fault: $(grep -m 1 -e ^RAILYARD_SEED -e '^called .Result' log | sed 's/ ([^)]*)//' | cut -c 1-100)"
    fi
done
echo "$(($# - missed)) passed, $missed failed"
((missed == 0))
