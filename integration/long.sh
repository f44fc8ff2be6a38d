#!/usr/bin/env bash
# The long runs that come before a release. They need root, and take about two hours on two cores.
#
# Each variable of docs/internals/testing.md that is set already keeps its value.
set -euo pipefail
cd "$(dirname "${BASH_SOURCE[0]}")/.."

RAILYARD_CUTS=${RAILYARD_CUTS-100000} RAILYARD_FIRST_SEED=${RAILYARD_FIRST_SEED-100000} \
    RAILYARD_CEPH_SEEDS=${RAILYARD_CEPH_SEEDS-400} RAILYARD_MODEL_CASES=${RAILYARD_MODEL_CASES-40} \
    RAILYARD_VOLUME_CASES=${RAILYARD_VOLUME_CASES-60} RAILYARD_FUZZ_CASES=${RAILYARD_FUZZ_CASES-20000} \
    cargo test --locked --lib
env -u RAILYARD_CUTS -u RAILYARD_FIRST_SEED integration/planted/run.sh
RAILYARD_SOAK_SECONDS=${RAILYARD_SOAK_SECONDS-3600} \
    cargo test --locked --test integration soak -- --ignored --nocapture
