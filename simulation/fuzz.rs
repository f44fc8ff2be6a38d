//! Labels, disc headers, journals and the other stored structures, mutated.
//!
//! Half of the cases repair the checksum afterwards, so that the damage reaches the decoders and
//! everything that trusts them. `RAILYARD_FUZZ_CASES` sets how many there are.

use std::path::PathBuf;

use fastrand::Rng;

use super::rig::pattern;
use super::{LAYOUTS, Rig, cases};
use crate::array::Scrub;
use crate::base::{DriveId, LibraryId, Progress, Wait};
use crate::hardware::library::Part;
use crate::store::{Format, Store};

const ENVELOPE_BYTES: usize = 40;
const DATA: std::ops::Range<u64> = 0..200 << 10;

/// Every stored structure under `directory`: its file, its offset and its bytes.
fn structures(rig: &Rig, directory: PathBuf) -> Vec<(PathBuf, u64, Vec<u8>)> {
    let mut found = Vec::new();
    for path in rig.disk.list(&directory).unwrap().iter().map(|name| directory.join(name)) {
        let Ok(file) = rig.disk.open(&path) else { continue };
        let (mut from, mut block) = (0, [0; 4096]);
        while let Some(at) = file.next_data(from).unwrap() {
            let room = (file.stat().bytes - at).min(4096) as usize;
            file.read_at(at, &mut block[..room]).unwrap();
            let length =
                ENVELOPE_BYTES + u32::from_le_bytes(block[12..16].try_into().unwrap()) as usize;
            if block.starts_with(b"RY") && length <= block.len() {
                found.push((path.clone(), at, block[..length].to_vec()));
            }
            from = at + 4096;
        }
    }
    found
}

fn mutate(bytes: &mut Vec<u8>, random: &mut Rng, reseal: bool) {
    for _ in 0..random.u8(1..4) {
        let at = random.usize(if reseal { ENVELOPE_BYTES } else { 0 }..bytes.len());
        match random.u8(..5) {
            0 => bytes[at] ^= 1 << random.u8(..8),
            1 => bytes[at] = [0, 1, 2, 0x7f][random.usize(..4)],
            2 => bytes[at] = bytes[at].wrapping_add(1),
            // The largest numbers that the encoding has.
            3 => drop(
                bytes.splice(at..=at, [0xff; 9][..random.usize(1..=9)].iter().copied().chain([1])),
            ),
            _ => bytes[at] = random.u8(..),
        }
    }
    if reseal {
        crate::store::reseal(bytes);
    }
}

fn case(seed: u64) {
    let mut random = Rng::with_seed(seed);
    let mut rig = Rig::in_format(
        LAYOUTS[random.usize(..LAYOUTS.len())],
        [Format::V1, Format::V2, Format::V3][random.usize(..3)],
    );
    rig.put(DATA, 1);
    rig.kill(Part::Drive(LibraryId(0), DriveId(1)));
    let degraded = random.bool();
    if degraded {
        rig.kill(Part::Picker(LibraryId(2)));
    }
    rig.put(4096..20_480, 1);
    rig.put(65_536..69_632, 1);
    // This one stays in staging, if there is any.
    rig.volume().write(8192, &pattern(8192..16_384, 1), Wait::Yes).unwrap();
    rig.volume().flush().unwrap();
    rig.array().faults().save(rig.array().stamp()).unwrap();
    if random.bool() {
        rig.stop()
    } else {
        rig.crash()
    }

    let mut directories = vec![rig.controller(), rig.library(0), rig.library(1), rig.library(3)];
    directories.extend(rig.config.staging.paths.first().cloned());
    let mut all = structures(&rig, directories.swap_remove(random.usize(..directories.len())));
    let (path, at, mut bytes) = all.swap_remove(random.usize(..all.len()));
    let reseal = random.bool();
    mutate(&mut bytes, &mut random, reseal);
    rig.disk.open(&path).unwrap().write_at(at, &bytes).unwrap();

    // A structure that is forged may be believed. One that is merely damaged must not be.
    let covered = !reseal && !degraded;
    if rig.try_start().inspect_err(|error| assert!(!covered, "{error:#}")).is_ok() {
        let read = rig.read(DATA).inspect_err(|error| assert!(!covered, "{error}"));
        assert!(reseal || read.ok().is_none_or(|read| read == pattern(DATA, 1)));
        let _ = rig.try_put(8192..100_000, 2);
        rig.repair(Part::Picker(LibraryId(2)));
        rig.run_until_idle();
        let _ = rig.stack().upgrade(Progress::UNWATCHED);
        let _ = (
            Scrub::new(rig.array()).all(Progress::UNWATCHED),
            rig.stack().drive.layout.report(),
            rig.stack().close(),
        );
    }
}

#[test]
fn no_damaged_structure_panics_or_yields_wrong_bytes() {
    for seed in 0..cases("RAILYARD_FUZZ_CASES", 1000) {
        assert!(std::panic::catch_unwind(|| case(seed)).is_ok(), "seed {seed}");
    }
}
