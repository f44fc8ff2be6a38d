//! `worm.dedup`: what it saves, and that damage and crashes cost no more than chances to share.

use std::ops::Range;

use fastrand::Rng;

use super::Rig;
use super::rig::pattern;
use super::worm::take;
use crate::array::{FoundLabels, Scrub};
use crate::base::{
    ArrayBlock, LibraryId, Place, Progress, Slot, VolumeBlock, Wait, ZERO_BLOCK, bytes_in,
};
use crate::engine::ByteRange;
use crate::hardware::library::{FlawKind, Part};
use crate::store::Format;
use crate::volume::SnapshotName;

const MIB: u64 = 1 << 20;
const DEDUP: &str = "array.layout=worm library.slots=24 worm.bucket=1M worm.dedup=true";
/// So little memory that buckets of the hash file are soon written.
const SMALL_INDEX: &str = "worm.dedup_memory=32K";

fn name(text: &str) -> SnapshotName {
    text.to_owned().try_into().unwrap()
}

/// Writes data to the discs, reads it back, and returns the bytes of data that it took there.
#[track_caller]
fn store(rig: &Rig, offset: u64, data: &[u8]) -> u64 {
    let before = rig.number("data_bytes");
    rig.volume().write(offset, data, Wait::Yes).and_then(|()| rig.volume().flush()).unwrap();
    rig.migrate().unwrap();
    assert!(rig.read(offset..offset + data.len() as u64).unwrap() == data);
    rig.number("data_bytes") - before
}

fn destroy(rig: &Rig, place: Place) {
    for library in [place.library, LibraryId(3)] {
        rig.array().scramble(Place { library, ..place }, false).unwrap();
    }
}

#[test]
fn zeros_and_blocks_that_have_not_changed_take_no_media() {
    let mut rig = Rig::new(DEDUP);
    let mut data = pattern(0..3 * MIB, 1);
    store(&rig, 0, &data);
    take(&rig, "before").unwrap();
    let blank = rig.number("blank_bytes");
    store(&rig, 0, &data);
    store(&rig, 8 * MIB, &vec![0; MIB as usize]);
    assert_eq!(rig.number("blank_bytes"), blank);

    data[4096..8192].fill(0);
    data[20_000] ^= 1;
    assert_eq!(store(&rig, 0, &data), 4096);
    take(&rig, "after").unwrap();
    rig.restart();
    assert!(rig.read(0..3 * MIB).unwrap() == data);
    assert_eq!(
        ["zero_bytes", "unchanged_bytes"].map(|it| rig.number(it)),
        [MIB + 4096, 6 * MIB - 8192]
    );
    let snapshots = rig.stack().drive.snapshots().unwrap();
    let changes = rig.volume().changes(&snapshots.ids().unwrap()[0], 0..3 * MIB).unwrap();
    let changed = changes.changed.into_iter().map(|(blocks, _)| blocks.start.0..blocks.end.0);
    assert_eq!(Vec::from_iter(changed), [1..2, 4..5]);
}

#[test]
fn a_copy_at_any_offset_is_shared_and_counts_as_a_change() {
    let rig = Rig::new(&format!("{DEDUP} {SMALL_INDEX}"));
    let data = pattern(0..16 * MIB, 1);
    assert_eq!(store(&rig, 0, &data), 16 * MIB);
    take(&rig, "one").unwrap();
    for (offset, copy) in [(20 * MIB + 4096 * 77, "two"), (4096 * 5, "three")] {
        assert!(store(&rig, offset, &data) < 16 * MIB / 20);
        take(&rig, copy).unwrap();
    }
    assert!(rig.number("index_buckets") > 1);
    let reports = rig.stack().drive.snapshots().unwrap().survey().unwrap();
    assert!(reports.iter().all(|report| report.changed_bytes == Some(16 * MIB)));
    assert!(rig.read_snapshot(&name("two"), 0..16 * MIB).unwrap() == data);
}

#[test]
fn copies_within_one_flush_are_shared_and_so_is_a_fill() {
    let rig = Rig::new(DEDUP);
    assert!(store(&rig, 0, &pattern(0..300 << 10, 1).repeat(8)) < 400 << 10);
    take(&rig, "first").unwrap();
    let reports = rig.stack().drive.snapshots().unwrap().survey().unwrap();
    assert_eq!(reports[0].changed_bytes, Some(2400 << 10));
    for byte in 1..=20 {
        assert_eq!(store(&rig, u64::from(byte) * 4 * MIB, &vec![byte; 2 << 20]), 64 << 10);
    }
}

/// How many times a reader of these blocks, who skips up to a run, has to seek.
fn seeks(rig: &Rig, blocks: Range<u64>) -> usize {
    let geometry = rig.array().geometry();
    let place =
        |block| Some(geometry.place(rig.stack().drive.layout.locate(VolumeBlock(block)).unwrap()?));
    let rows = blocks.filter_map(place).map(|at| u64::from(at.slot.0) * geometry.rows + at.row.0);
    let mut rows: Vec<_> = rows.collect();
    rows.sort_unstable();
    rows.chunk_by(|a, b| b - a <= 16u64.div_ceil(3)).count()
}

#[test]
fn a_merge_copies_no_run_and_remnants_do_not_pile_up() {
    let rig = Rig::new(&format!("{DEDUP} worm.max_groups=1"));
    let mut data = pattern(0..8 * MIB, 1);
    store(&rig, MIB, &data);
    store(&rig, 0, &data[..MIB as usize]);
    for round in 1..=5 {
        assert!(store(&rig, round * 40_960, &pattern(0..4096, round + 1)) <= round * 4096);
    }
    // Each run hides all but the first two blocks of the one before it.
    let (mut random, mut most) = (Rng::with_seed(1), 0);
    let source = data.clone();
    data = rig.read(0..MIB).unwrap();
    for block in (0..200).step_by(2) {
        let run = &source[random.usize(..1900) * 4096..][..56 * 4096];
        store(&rig, bytes_in(block), run);
        data[bytes_in(block) as usize..][..run.len()].copy_from_slice(run);
        most = most.max(seeks(&rig, 0..256));
    }
    assert!(rig.read(0..MIB).unwrap() == data);
    // A group may have a gap where blocks have been replaced.
    assert!((16..=16 + 2).contains(&most), "{most}");
}

#[test]
fn what_is_not_shared_is_merged_as_ever_and_is_not_read_when_it_is_overwritten() {
    let rig = Rig::new(&format!("{DEDUP} worm.max_groups=1"));
    for piece in [3, 0, 7, 5, 1, 6, 2, 4] {
        store(&rig, piece << 17, &pattern(0..1 << 17, piece));
        store(&rig, (piece + 1) * MIB, &pattern(0..MIB, piece + 8));
    }
    assert_eq!(seeks(&rig, 0..256), 1);
    let read = rig.counters().disc_bytes_read.get();
    rig.put(MIB..5 * MIB, 99);
    assert!(rig.counters().disc_bytes_read.get() - read < MIB / 4);
}

#[test]
fn a_copy_of_data_that_has_been_edited_here_and_there_is_shared_around_the_edits() {
    let rig = Rig::new(DEDUP);
    let (mut data, mut random) = (pattern(0..8 * MIB, 1), Rng::with_seed(1));
    store(&rig, 0, &data);
    (0..100).for_each(|_| data[random.usize(..2048) * 4096] ^= 1);
    assert!(store(&rig, 20 * MIB, &data) <= 110 * 4096);
}

#[test]
fn a_lost_block_is_never_shared_and_a_scrub_names_all_that_shared_it() {
    let rig = Rig::new(DEDUP);
    let data = pattern(0..MIB, 1);
    store(&rig, 0, &data);
    assert_eq!(store(&rig, 2 * MIB, &data), 0);
    take(&rig, "both").unwrap();
    assert_eq!(store(&rig, 4 * MIB, &data), 0);
    destroy(&rig, rig.place(MIB / 2));
    rig.spoil(FlawKind::Corrupt, rig.place(MIB / 4));
    assert_eq!(store(&rig, 6 * MIB, &data), 4096);
    assert_eq!(store(&rig, 0, &data), 4096);

    let scrub = Scrub::new(rig.array()).all(Progress::UNWATCHED).unwrap();
    assert_eq!(scrub.repaired_blocks, 0);
    let losses = rig.stack().losses(&scrub.lost).unwrap();
    let at = |copy: u64| ByteRange { offset: copy * MIB + MIB / 2, length: 4096 };
    assert_eq!(losses.lost, [at(2), at(4)]);
    assert_eq!(losses.lost_in_snapshots[0].lost, [at(0), at(2)]);
}

#[test]
fn an_offline_set_and_a_lost_bucket_cost_only_chances_to_share() {
    let mut rig = Rig::new(&format!("{DEDUP} {SMALL_INDEX}"));
    let data = pattern(0..20 * MIB, 1);
    store(&rig, 0, &data);
    let discs = [0, 1].map(|library| Part::Disc(LibraryId(library), Slot(0)));
    discs.iter().for_each(|disc| rig.kill(*disc));
    rig.state();
    assert!((8 * MIB..20 * MIB).contains(&store(&rig, 20 * MIB, &data)));
    discs.iter().for_each(|disc| rig.repair(*disc));
    rig.expect_sound();

    let is_bucket = |block: &ArrayBlock| {
        let mut out = [ZERO_BLOCK];
        rig.array().reader().probe(*block, &mut out).is_ok() && out[0].starts_with(b"RYWRMIDX")
    };
    let buckets: Vec<_> = (0..16_000).map(ArrayBlock).filter(is_bucket).collect();
    buckets.iter().for_each(|block| destroy(&rig, rig.array().geometry().place(*block)));
    rig.restart();
    assert!(store(&rig, 40 * MIB, &data) > 0);
    assert!(store(&rig, 60 * MIB, &data) < MIB);
}

#[test]
fn the_index_outlasts_a_rollback_and_is_found_from_the_libraries_alone() {
    let mut rig = Rig::new(&format!("{DEDUP} {SMALL_INDEX}"));
    let data = pattern(0..16 * MIB, 1);
    take(&rig, "empty").unwrap();
    store(&rig, 0, &data);
    rig.stack().drive.roll_back(&name("empty"), false).unwrap();
    rig.cut(1);
    for directory in [rig.controller(), rig.library(1), "/array/staging".into()] {
        rig.disk.erase(&directory);
    }
    let found =
        FoundLabels::read(&rig.disk, Some(&rig.controller()), &[0, 2, 3].map(|at| rig.library(at)));
    found.unwrap().adopt(&rig.disk, &rig.controller()).unwrap();
    rig.start();
    assert!(store(&rig, 30 * MIB, &data) < MIB / 2);
    store(&rig, 50 * MIB, &pattern(0..32 * MIB, 2));
    assert!(rig.number("disc_lookups") < 16 * MIB / 65536 / 3);
}

#[test]
fn it_can_be_turned_on_and_off_and_waits_for_an_upgrade() {
    let mut rig = Rig::in_format(DEDUP, Format::V1);
    let data = pattern(0..MIB, 1);
    assert!(store(&rig, 0, &data) == MIB && rig.figure("waiting").is_some());
    rig.stack().upgrade(Progress::UNWATCHED).unwrap();
    assert_eq!([2, 4].map(|at| store(&rig, at * MIB, &data)), [MIB, 0]);
    rig.set("worm.dedup=false");
    rig.restart();
    assert_eq!(store(&rig, 6 * MIB, &data), MIB);
    // Enough records for a checkpoint, and merges beside the shared run.
    (0..80).for_each(|_| assert!(store(&rig, 4 * MIB, &data[..4096]) == 4096));
    rig.set("worm.dedup=true");
    rig.restart();
    assert_eq!(store(&rig, 8 * MIB, &data), 0);
    assert!(rig.read(4 * MIB..5 * MIB).unwrap() == data);
}

#[test]
fn writing_the_old_content_again_undoes_a_flush_that_failed() {
    for fuse in 1..120 {
        let mut rig = Rig::new(DEDUP);
        rig.put(0..4096, 1);
        rig.power.set_fuse(Some(fuse));
        let _ = rig.try_put(0..4096, 2);
        rig.power.set_fuse(None);
        rig.state();
        rig.put(0..4096, 1);
        rig.cut(fuse);
        rig.disk.erase(&rig.controller().join("replica"));
        rig.start();
        rig.expect(0..4096, 1);
    }
}
