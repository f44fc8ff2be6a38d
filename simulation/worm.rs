//! The worm layout: what it consumes, its snapshots, and the end of its discs.

use std::ops::Range;

use super::Rig;
use super::rig::pattern;
use crate::array::FoundLabels;
use crate::base::{Error, LibraryId, Place, Progress, Slot, Wait, bytes_in};
use crate::hardware::library::{FlawKind, Part};
use crate::model::planning::worm::Workload;
use crate::volume::{Snapshot, SnapshotError, Snapshots};

pub const WORM: &str = "array.layout=worm worm.bucket=256K";
pub const DATA: Range<u64> = 0..1 << 20;

fn snapshots(rig: &Rig) -> &dyn Snapshots {
    rig.stack().drive.layout.snapshots().unwrap()
}

pub fn take(rig: &Rig, name: &str) -> Result<(), SnapshotError> {
    rig.volume().flush()?;
    snapshots(rig).create(Snapshot::new(name.to_owned().try_into().unwrap(), 1))
}

#[track_caller]
fn expect_snapshot(rig: &Rig, name: &str, version: u64) {
    let found = rig.read_snapshot(&name.to_owned().try_into().unwrap(), DATA).unwrap();
    assert!(found == pattern(DATA, version), "{name} is not at version {version}");
}

pub fn write(rig: &Rig, bytes: Range<u64>, version: u64) -> Result<(), Error> {
    rig.volume().write(bytes.start, &pattern(bytes, version), Wait::Yes)
}

#[test]
fn consumption_is_within_a_tenth_of_the_plan() {
    const BUCKETS: u64 = 100;
    const BUCKET_BLOCKS: u64 = 256;
    const STAGED: u64 = 500;
    const WRITES: u64 = 8000;
    for (merge, groups) in ["full", "partial"].iter().flat_map(|at| (1..=4).map(move |y| (at, y))) {
        let rig = Rig::new(&format!(
            "array.layout=worm library.slots=24 controller.buffer=64K worm.bucket={} \
             staging.size={} worm.merge={merge} worm.max_groups={groups}",
            bytes_in(BUCKET_BLOCKS),
            bytes_in(STAGED)
        ));
        let mut random = fastrand::Rng::with_seed(groups);
        for at in (0..WRITES).map(|_| random.u64(..BUCKETS * BUCKET_BLOCKS)) {
            write(&rig, bytes_in(at)..bytes_in(at + 1), 1).unwrap();
        }
        rig.volume().flush().unwrap();
        let workload = Workload {
            buckets: BUCKETS.try_into().unwrap(),
            bucket_blocks: BUCKET_BLOCKS.try_into().ok(),
            written_blocks: WRITES,
        };
        let planned = workload.consumed_blocks(STAGED, rig.config.worm_settings().policy);
        let ratio = rig.number("data_bytes") as f64 / 4096.0 / planned;
        println!("{merge} {groups}: {ratio:.3}");
        assert!((0.9..1.1).contains(&ratio), "{merge} {groups}: {ratio}");
        assert_eq!(rig.number("most_groups"), groups);
        assert_eq!(rig.counters().rewrites_refused.get(), 0);
    }
}

#[test]
fn a_snapshot_is_permanent_and_needs_only_the_data_s_worth_of_libraries() {
    let mut rig = Rig::new(WORM);
    write(&rig, DATA, 1).unwrap();
    take(&rig, "first").unwrap();
    // Enough records for checkpoints to come between.
    (0..150).for_each(|at| rig.put(bytes_in(at)..bytes_in(at + 1), 2));
    write(&rig, DATA, 3).unwrap();
    take(&rig, "second").unwrap();
    rig.volume().trim(DATA).unwrap();
    assert!(matches!(take(&rig, "first"), Err(SnapshotError::Exists(_))));
    assert!(snapshots(&rig).delete(&"first".to_owned().try_into().unwrap()).is_err());
    write(&rig, DATA, 4).and_then(|()| rig.volume().flush()).unwrap();

    rig.cut(1);
    for directory in [rig.controller(), rig.library(1), "/array/staging".into()] {
        rig.disk.erase(&directory);
    }
    let found =
        FoundLabels::read(&rig.disk, Some(&rig.controller()), &[0, 2, 3].map(|at| rig.library(at)));
    found.unwrap().adopt(&rig.disk, &rig.controller()).unwrap();
    assert!(rig.try_start().is_err());
    rig.stack().staging.as_ref().unwrap().lifecycle().abandon().unwrap();
    rig.start();
    expect_snapshot(&rig, "first", 1);
    expect_snapshot(&rig, "second", 3);
    assert!(rig.read(DATA).unwrap().iter().all(|byte| *byte == 0));
}

#[test]
fn a_cut_at_any_point_of_a_merge_and_a_snapshot_leaves_them_whole_or_absent() {
    let mut kept = 0;
    for fuse in 1..300 {
        let mut rig = Rig::new(&format!("{WORM} worm.max_groups=1"));
        rig.put(DATA, 1);
        write(&rig, 0..200 << 10, 1).unwrap();
        rig.power.set_fuse(Some(fuse));
        let made = take(&rig, "cut").is_ok();
        assert!(!made || rig.number("merges") == 1);
        rig.cut(fuse);
        rig.start();
        rig.expect(DATA, 1);
        rig.put(DATA, 2);
        if made || !snapshots(&rig).list().unwrap().is_empty() {
            expect_snapshot(&rig, "cut", 1);
            kept += 1;
        }
        rig.expect_sound();
    }
    assert!((1..299).contains(&kept), "{kept}");
}

#[test]
fn a_clean_restart_consumes_nothing_and_a_read_mounts_at_most_one_set() {
    let mut rig = Rig::new(&format!("{WORM} library.slots=8 library.drives=1"));
    (0..40).for_each(|at| rig.put(at << 20..(at + 1) << 20, 1));
    rig.restart();
    let blank = rig.number("blank_bytes");
    for _ in 0..3 {
        rig.restart();
        assert_eq!(rig.number("blank_bytes"), blank);
    }
    for (offset, version, mounts) in [(30 << 20, 1, 4), (45 << 20, 0, 0), (0, 1, 4)] {
        let (before, bytes) = (rig.counters().mounts.get(), offset..offset + 4096);
        let expected = if version == 0 { vec![0; 4096] } else { pattern(bytes.clone(), version) };
        assert_eq!(rig.read(bytes).unwrap(), expected);
        assert_eq!(rig.counters().mounts.get() - before, mounts);
    }
}

#[test]
fn when_the_discs_run_out_writes_get_no_space_and_all_stays_readable() {
    let mut rig = Rig::new(&format!("{WORM} library.slots=1"));
    rig.put(DATA, 0);
    take(&rig, "early").unwrap();
    let piece = |version: u64| (1 + version % 4) << 20..((1 + version % 4) << 20) + (512 << 10);
    let stage = |rig: &Rig, version| {
        write(rig, piece(version), version).and_then(|()| rig.volume().flush())
    };
    let failed = (1..100).find(|version| stage(&rig, *version).is_err()).unwrap();
    assert!(rig.number("blank_bytes") < 2 << 20);
    assert!(matches!(write(&rig, DATA, 9), Err(Error::NoSpace(_))));
    for seed in 0..8 {
        rig.cut(seed);
        rig.start();
        (failed - 3..failed).for_each(|version| rig.expect(piece(version), version));
        expect_snapshot(&rig, "early", 0);
        assert!(rig.figure("full").is_some());
        assert!(matches!(write(&rig, DATA, 9), Err(Error::NoSpace(_))));
    }
    rig.expect_sound();
}

#[test]
fn a_merge_leaves_a_lost_block_an_error_and_keeps_the_rest() {
    let rig = Rig::new(&format!("{WORM} worm.max_groups=1"));
    rig.put(DATA, 1);
    let place = rig.place(0);
    [0, 3].map(LibraryId).into_iter().for_each(|library| {
        rig.spoil(FlawKind::Corrupt, Place { library, ..place });
    });
    rig.put(4096..8192, 1);
    assert_eq!(rig.number("merges"), 1);
    assert!(matches!(rig.read(0..4096), Err(Error::Lost { .. })));
    rig.expect(4096..DATA.end, 1);
}

#[test]
fn an_old_set_that_is_offline_costs_only_its_own_blocks() {
    let mut rig = Rig::new(WORM);
    (0..14).for_each(|at| rig.put(at << 20..(at + 1) << 20, 1));
    // Enough records for a checkpoint, so that the start needs only the second set.
    (0..70).for_each(|_| rig.put(14 << 20..(14 << 20) + 4096, 1));
    rig.stop();
    [0, 1].into_iter().for_each(|at| rig.disk.erase(&rig.disc(LibraryId(at), Slot(0))));
    rig.start();
    assert!(matches!(rig.read(DATA), Err(Error::SetOffline { .. })));
    rig.expect(13 << 20..14 << 20, 1);
    rig.put(DATA, 2);
    rig.expect(DATA, 2);
}

#[test]
fn no_single_lost_row_of_records_or_anchors_costs_anything() {
    for after in 1..=4 {
        let mut rig = Rig::new(WORM);
        rig.put(0..3 * 4096, 1);
        let place = rig.place(0);
        rig.restart();
        for library in [0, 3].map(LibraryId) {
            let _ = rig.array().scramble(Place { library, row: place.row + after, ..place }, false);
        }
        rig.restart();
        rig.expect(0..3 * 4096, 1);
    }
}

#[test]
fn the_loss_of_a_set_that_the_log_had_leapt_to_brings_no_old_data_back() {
    let mut rig = Rig::new("array.layout=worm");
    let discs = |slot| (0..4).map(move |library| (LibraryId(library), Slot(slot)));
    rig.put(0..4096, 1);
    discs(0).for_each(|(library, slot)| rig.kill(Part::Disc(library, slot)));
    rig.state();
    rig.put(0..4096, 2);
    discs(0).for_each(|(library, slot)| rig.repair(Part::Disc(library, slot)));
    rig.stop();
    discs(1).for_each(|(library, slot)| rig.disk.erase(&rig.disc(library, slot)));
    rig.disk.erase(&rig.controller().join("replica"));
    let _ = rig.try_start();
    assert!(!rig.stack().salvage(Progress::UNWATCHED).unwrap().losses.lost.is_empty());
    assert!(rig.read(0..4096).is_err());
}
