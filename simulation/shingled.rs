//! What only the shingled layout does: cleaning, snapshots, and its bounds on writing.

use std::ops::Range;

use fastrand::Rng;

use super::Rig;
use super::rig::pattern;
use crate::array::Scrub;
use crate::base::{
    ArrayBlock, Error, LibraryId, Place, Progress, Slot, VolumeBlock, Wait, bytes_in,
};
use crate::engine::ByteRange;
use crate::hardware::library::{FlawKind, Part};
use crate::volume::{Figure, Snapshot, SnapshotError, SnapshotName};

const SMALL: &str = "array.layout=shingled";
/// The paper's width, and enough bands to behave like a large array.
const LARGE: &str = "array.layout=shingled array.data_libraries=5 array.stripe_unit=64K \
                     library.slots=2 disc.size=48M controller.buffer=4M";

fn number(rig: &Rig, name: &str) -> u64 {
    match rig.figure(name) {
        Some(Figure::Bytes(number) | Figure::Count(number)) => number,
        other => panic!("{name} is {other:?}"),
    }
}

fn name(text: &str) -> SnapshotName {
    text.to_owned().try_into().unwrap()
}

fn snapshot(rig: &Rig, text: &str) -> Result<(), SnapshotError> {
    rig.stack().drive.layout.snapshots().unwrap().create(Snapshot::new(name(text), 0))
}

fn delete(rig: &Rig, text: &str) -> Result<(), SnapshotError> {
    rig.stack().drive.layout.snapshots().unwrap().delete(&name(text))
}

/// Does what an idle server would.
fn idle(rig: &Rig) {
    (0..12).for_each(|_| _ = rig.run_until_idle());
    (0..2).for_each(|_| rig.array().poll());
}

/// Overwrites chosen blocks with `version`.
fn scatter(rig: &Rig, count: u64, version: u64, mut choose: impl FnMut() -> u64) {
    for start in (0..count).map(|_| choose() * 4096) {
        rig.volume().write(start, &pattern(start..start + 4096, version), Wait::Yes).unwrap();
    }
    rig.volume().flush().unwrap();
}

/// The bytes that have been written to the discs: outside their journals, and within.
fn written(rig: &Rig) -> [u64; 2] {
    let journal = rig.counters().journal_bytes_written.get();
    [rig.counters().disc_bytes_written.get() - journal, journal]
}

/// Disc bytes over host bytes, without the parity's share.
fn amplification(rig: &Rig, work: impl FnOnce()) -> f64 {
    let bytes = || {
        [&rig.counters().disc_bytes_written, &rig.counters().host_bytes_written]
            .map(|counter| counter.get() as f64)
    };
    let before = bytes();
    work();
    (bytes()[0] - before[0]) / (bytes()[1] - before[1]) * 5.0 / 6.0
}

/// The steady amplification of a full volume, with `hot` of the writes on a tenth of it.
fn steady_amplification(hot: f64) -> f64 {
    let rig = Rig::without_cuts(LARGE);
    let (size, mut random) = (rig.volume().size(), Rng::with_seed(1));
    let blocks = size / 4096;
    let sequential = amplification(&rig, || rig.put(0..size, 1));
    assert!(sequential <= 1.05, "{sequential}");
    let mut choose = || {
        if random.f64() < hot { random.u64(..blocks / 10) } else { random.u64(blocks / 10..blocks) }
    };
    scatter(&rig, 2 * blocks, 1, &mut choose);
    let steady = amplification(&rig, || scatter(&rig, blocks, 1, &mut choose));
    rig.expect(0..size, 1);
    assert_eq!(rig.counters().blocks_overlapped.get(), 0);
    println!("amplification {sequential:.3} in sequence, then {steady:.3}");

    steady
}

#[test]
fn uniform_overwrites_stay_near_the_ideal_log() {
    assert!(steady_amplification(0.1) <= 3.2);
}

#[test]
fn hot_and_cold_data_are_kept_apart() {
    assert!(steady_amplification(0.9) <= 2.4);
}

#[test]
fn a_small_flushed_write_reads_nothing_and_writes_little() {
    let (rig, mut random) = (Rig::without_cuts(LARGE), Rng::with_seed(1));
    rig.put(0..4096, 1);
    let read = rig.counters().disc_bytes_read.get();
    for count in [1000, 4000] {
        let before = written(&rig);
        (0..count).for_each(|_| scatter(&rig, 1, 1, || random.u64(..20_000)));
        let [in_place, journal] = [0, 1].map(|at| (written(&rig)[at] - before[at]) / count);
        assert!(in_place < 16 << 10, "{in_place}");
        // Three records of two blocks, and at first the zeros that are written ahead of them.
        assert!(journal < if count == 1000 { 52 << 10 } else { 26 << 10 }, "{journal}");
        // Only a checkpoint reads, to update the Random Access Zone.
        assert_eq!(rig.counters().disc_bytes_read.get() == read, number(&rig, "checkpoints") == 0);
    }
}

#[test]
fn cleaning_does_not_make_small_flushes_allocate_the_journal_again() {
    let (rig, mut random) = (Rig::without_cuts(LARGE), Rng::with_seed(1));
    let blocks = rig.volume().size() / 4096;
    rig.put(0..blocks * 4096, 1);
    scatter(&rig, blocks / 2, 1, || random.u64(..blocks));
    let mut flush = |count| (0..count).for_each(|_| scatter(&rig, 1, 1, || random.u64(..blocks)));
    flush(2000);
    let (before, cleaned) = (written(&rig)[1], number(&rig, "cleaned_bands"));
    flush(2000);
    assert!(number(&rig, "cleaned_bands") > cleaned + 10);
    let journal = (written(&rig)[1] - before) / 2000;
    assert!(journal < 36 << 10, "{journal}");
}

#[test]
fn replaying_small_appends_ruins_nothing() {
    let mut rig = Rig::new(LARGE);
    (0..100).for_each(|block| scatter(&rig, 1, 1, || block));
    rig.crash();
    rig.start();
    rig.expect(0..100 * 4096, 1);
    assert_eq!(rig.counters().blocks_overlapped.get(), 0);
    rig.expect_sound();
}

#[test]
fn the_smallest_arrays_never_run_out_of_room() {
    for shape in ["array.data_libraries=1", "array.data_libraries=32", "array.stripe_unit=256K"] {
        let rig =
            Rig::without_cuts(&format!("{SMALL} library.slots=1 shingled.spare=0.01 {shape}"));
        let (size, mut random) = (rig.volume().size(), Rng::with_seed(2));
        rig.put(0..size, 1);
        scatter(&rig, 2000, 1, || random.u64(..size / 4096));
        (0..600).for_each(|_| scatter(&rig, 1, 1, || random.u64(..size / 4096)));
        rig.expect(0..size, 1);
        assert!(number(&rig, "cleaned_bands") > 0, "{shape}");
    }
}

#[test]
fn the_cleaner_puts_survivors_in_logical_order() {
    let rig = Rig::new(SMALL);
    let mut blocks: Vec<u64> = (0..600).collect();
    Rng::with_seed(3).shuffle(&mut blocks);
    blocks.iter().for_each(|block| scatter(&rig, 1, 1, || *block));
    let place = |block| rig.stack().drive.layout.locate(VolumeBlock(block)).unwrap().unwrap();
    let ascents = || (1..600).filter(|block| place(block - 1) < place(*block)).count();
    assert!(ascents() < 350);
    idle(&rig);
    assert!(ascents() > 500, "{}", ascents());
    rig.expect(0..600 * 4096, 1);
}

#[test]
fn a_trim_frees_the_log_and_the_host_s_disk() {
    let rig = Rig::new(SMALL);
    rig.put(0..20 << 20, 1);
    rig.volume().trim(0..rig.volume().size()).unwrap();
    idle(&rig);
    assert_eq!(
        (number(&rig, "log_live_bytes"), number(&rig, "free_bands")),
        (0, number(&rig, "bands") - 4)
    );
    assert!(rig.disk.allocated_bytes() < 9 << 18, "{}", rig.disk.allocated_bytes());
}

#[test]
fn dead_bands_are_freed_without_reading_them() {
    let rig = Rig::new(LARGE);
    (1..3).for_each(|version| rig.put(0..64 << 20, version));
    let read = rig.counters().disc_bytes_read.get();
    idle(&rig);
    let bands = number(&rig, "cleaned_bands");
    let read = rig.counters().disc_bytes_read.get() - read;
    assert!(bands > 10 && read < bands * 4096, "{bands} bands, {read} bytes");
    rig.expect(0..64 << 20, 2);
}

#[test]
fn overwrites_go_on_when_the_host_has_room_only_for_what_is_live() {
    let rig = Rig::new(LARGE);
    rig.put(0..16 << 20, 1);
    rig.disk.limit_free_bytes(Some(16 << 20));
    (2..8).for_each(|version| rig.put(0..16 << 20, version));
    rig.expect(0..16 << 20, 7);
}

#[test]
fn recovery_replays_the_log_and_reads_no_more() {
    let mut rig = Rig::new(LARGE);
    rig.put(0..64 << 20, 1);
    rig.restart();
    rig.put(0..65536, 2);
    rig.cut(1);
    rig.start();
    assert!(rig.counters().disc_bytes_read.get() < 1 << 20, "{:?}", rig.counters());
    rig.expect(0..65536, 2);
    rig.expect(65536..64 << 20, 1);
}

#[test]
fn snapshots_keep_their_content_through_cleaning_merging_and_restarts() {
    const BYTES: Range<u64> = 0..3 << 20;
    let (mut rig, mut random) = (Rig::new(&format!("{SMALL} library.slots=2")), Rng::with_seed(4));
    let mut kept: Vec<(String, Vec<u8>)> = Vec::new();
    for round in 0..60 {
        scatter(&rig, 700, round, || random.u64(..BYTES.end / 4096));
        let hole = random.u64(..BYTES.end - 100_000);
        rig.volume().trim(hole..hole + 100_000).unwrap();
        rig.volume().flush().unwrap();
        let current = rig.read(BYTES).unwrap();
        if kept.len() == 4 {
            delete(&rig, &kept.remove(random.usize(..4)).0).unwrap();
        }
        let [before, _] = written(&rig);
        snapshot(&rig, &round.to_string()).unwrap();
        assert!(round > 0 || written(&rig)[0] - before < 10_000);
        kept.push((round.to_string(), current.clone()));
        match round % 5 {
            0 => rig.restart(),
            1 => {
                rig.cut(round);
                rig.start();
            }
            2 => idle(&rig),
            _ => (0..random.u8(..6)).for_each(|_| _ = rig.stack().drive.layout.maintain().unwrap()),
        }
        assert!(rig.read(BYTES).unwrap() == current);
        for (text, content) in &kept {
            assert!(
                rig.read_snapshot(&name(text), BYTES).unwrap() == *content,
                "{text} in round {round}"
            );
        }
    }
    assert!(matches!(snapshot(&rig, "59"), Err(SnapshotError::Exists(_))));
    assert!(matches!(delete(&rig, "none"), Err(SnapshotError::Unknown(_))));
    kept.iter().for_each(|(text, _)| delete(&rig, text).unwrap());
    idle(&rig);
    assert!(number(&rig, "log_live_bytes") <= BYTES.end + (64 << 10));
    rig.expect_sound();
}

#[test]
fn snapshots_that_pin_the_log_full_cause_enospc_until_one_is_deleted() {
    let rig = Rig::new(&format!("{SMALL} library.slots=1"));
    let all = 0..rig.volume().size();
    rig.put(all.clone(), 1);
    snapshot(&rig, "pin").unwrap();
    assert!(matches!(rig.try_put(all.clone(), 2), Err(Error::NoSpace(_))));
    assert!(matches!(rig.figure("full"), Some(Figure::Note(why)) if why.contains("snapshot")));
    assert!(rig.read_snapshot(&name("pin"), all.clone()).unwrap() == pattern(all.clone(), 1));

    delete(&rig, "pin").unwrap();
    rig.put(all.clone(), 2);
    rig.expect(all, 2);
    assert_eq!(rig.figure("full"), None);
}

/// Puts a block beyond repair.
fn destroy(rig: &Rig, block: ArrayBlock) {
    let place = rig.array().geometry().place(block);
    rig.spoil(FlawKind::Corrupt, place);
    rig.spoil(FlawKind::Corrupt, Place { library: LibraryId(3), ..place });
}

#[test]
fn a_lost_header_or_block_costs_the_cleaner_only_that_block() {
    let mut rig = Rig::new(SMALL);
    rig.put(0..4 << 20, 1);
    rig.restart();
    let locate = |block| rig.stack().drive.layout.locate(VolumeBlock(block)).unwrap().unwrap();
    destroy(&rig, ArrayBlock(locate(0).0 - 1));
    destroy(&rig, locate(2));
    rig.put(16_384..4 << 20, 1);
    idle(&rig);
    assert_eq!(Scrub::new(rig.array()).all(Progress::UNWATCHED).unwrap().lost, []);
    assert_eq!(rig.stack().losses(&[]).unwrap().lost, [ByteRange { offset: 8192, length: 4096 }]);
    rig.expect(0..8192, 1);
    assert!(rig.read(8192..12_288).is_err());
    rig.expect(12_288..4 << 20, 1);
}

#[test]
fn a_lost_node_costs_nothing_of_the_room_that_is_added_later() {
    let mut rig = Rig::new(SMALL);
    rig.put(0..65536, 1);
    rig.stop();
    rig.disk.erase(&rig.controller().join("replica"));
    let is_node = |rig: &Rig, block| {
        let mut out = [[0; 4096]];
        rig.array().reader().read(block, &mut out, Wait::Yes).is_ok()
            && out[0].starts_with(b"RYNODE")
    };
    rig.start();
    let mut blocks = (0..rig.array().geometry().blocks()).map(ArrayBlock);
    destroy(&rig, blocks.find(|block| is_node(&rig, *block)).unwrap());
    rig.stop();
    rig.disk.erase(&rig.controller().join("replica"));
    rig.start();
    let length = rig.volume().size();
    rig.grow(rig.config.slots + 1).unwrap();
    for _ in 0..2 {
        assert_eq!(rig.stack().losses(&[]).unwrap().lost, [ByteRange { offset: 0, length }]);
        rig.put(length..length + 4096, 2);
        rig.restart();
    }
}

#[test]
fn a_loss_is_put_down_to_the_snapshot_that_suffered_it() {
    let rig = Rig::new(SMALL);
    rig.put(0..65536, 1);
    snapshot(&rig, "old").unwrap();
    destroy(&rig, rig.stack().drive.layout.locate(VolumeBlock(2)).unwrap().unwrap());
    rig.put(0..65536, 2);
    let losses = rig
        .stack()
        .losses(&Scrub::new(rig.array()).all(Progress::UNWATCHED).unwrap().lost)
        .unwrap();
    assert_eq!((losses.lost.len(), losses.lost_in_snapshots.len()), (0, 1));
    assert_eq!(losses.lost_in_snapshots[0].lost[0].offset, 8192);
}

#[test]
fn a_broken_chain_is_refused_rather_than_cut_short() {
    let mut rig = Rig::new(SMALL);
    (1..4).for_each(|version| rig.put(version * 4096..version * 4096 + 4096, version));
    destroy(&rig, rig.array().geometry().block(Place { library: LibraryId(0), ..rig.place(8192) }));
    rig.crash();
    let mut with_replica = rig.fork();
    with_replica.start();
    (1..4).for_each(|version| with_replica.expect(version * 4096..version * 4096 + 4096, version));

    rig.disk.erase(&rig.controller().join("replica"));
    assert!(rig.try_start().unwrap_err().to_string().contains("record 1 of the shingled log"));
}

#[test]
fn a_broken_chain_is_found_past_the_end_of_a_band() {
    let mut rig = Rig::new(SMALL);
    (0..3).for_each(|at| rig.put(at << 20..(at + 1) << 20, 1));
    // The first record fills its band.
    destroy(
        &rig,
        ArrayBlock(rig.stack().drive.layout.locate(VolumeBlock(0)).unwrap().unwrap().0 - 1),
    );
    rig.crash();
    rig.disk.erase(&rig.controller().join("replica"));
    assert!(rig.try_start().unwrap_err().to_string().contains("record 0 of the shingled log"));
}

#[test]
fn a_full_volume_stays_writable_through_crashes() {
    let (mut rig, mut random) = (Rig::without_cuts(LARGE), Rng::with_seed(5));
    let size = rig.volume().size();
    rig.put(0..size, 1);
    scatter(&rig, size / 4096 / 4, 1, || random.u64(..size / 4096));
    for _ in 0..8 {
        scatter(&rig, 2500, 1, || random.u64(..size / 4096));
        rig.crash();
        rig.start();
    }
    assert!(number(&rig, "free_bands") < 20);
    rig.expect(0..size, 1);
}

#[test]
fn deleting_two_snapshots_never_brings_the_older_s_blocks_back() {
    const BYTES: Range<u64> = 0..256 << 10;
    for steps in 0..6 {
        let mut rig = Rig::new(&format!("{SMALL} library.slots=1"));
        let (size, mut random) = (rig.volume().size(), Rng::with_seed(steps));
        rig.put(0..size - (1 << 20), 1);
        snapshot(&rig, "a").unwrap();
        rig.put(BYTES, 2);
        snapshot(&rig, "b").unwrap();
        rig.restart();
        delete(&rig, "b").unwrap();
        rig.stack().drive.layout.maintain().unwrap();
        delete(&rig, "a").unwrap();
        (0..steps).for_each(|_| _ = rig.stack().drive.layout.maintain().unwrap());
        scatter(&rig, 600, 1, || random.u64(BYTES.end / 4096..size / 4096));
        rig.cut(steps);
        rig.start();
        rig.expect(BYTES, 2);
    }
}

#[test]
fn a_bad_sector_on_a_degraded_array_stops_no_write_and_is_not_given_up() {
    let (rig, mut random) = (Rig::new(&format!("{SMALL} library.slots=1")), Rng::with_seed(6));
    let size = rig.volume().size();
    rig.put(0..size, 1);
    rig.spoil(FlawKind::Corrupt, rig.place(0));
    rig.kill(Part::Library(LibraryId(3)));
    scatter(&rig, 4000, 1, || random.u64(1..size / 4096));
    rig.repair(Part::Library(LibraryId(3)));
    rig.run_until_idle();
    rig.expect(0..size, 1);
}

#[test]
fn an_idle_volume_with_many_small_snapshots_comes_to_rest() {
    let rig = Rig::new(&format!("{SMALL} array.data_libraries=16"));
    for number in 0..70 {
        rig.put(number * 4096..number * 4096 + 4096, 1);
        snapshot(&rig, &number.to_string()).unwrap();
    }
    idle(&rig);
    let written = rig.counters().disc_bytes_written.get();
    idle(&rig);
    assert_eq!(rig.counters().disc_bytes_written.get(), written);
}

#[test]
fn a_small_snapshot_leaves_a_full_volume_writable() {
    let rig = Rig::without_cuts(&format!("{SMALL} library.slots=1 shingled.spare=0.01"));
    rig.put(0..4096, 1);
    snapshot(&rig, "small").unwrap();
    (2..4).for_each(|version| rig.put(0..rig.volume().size(), version));
    rig.expect(0..rig.volume().size(), 3);
}

#[test]
fn the_cleaner_passes_over_a_dead_set() {
    let mut rig = Rig::new("array.layout=shingled library.slots=6");
    let set = bytes_in(rig.array().geometry().set_blocks());
    rig.put(0..set * 5 / 2, 1);
    rig.restart();
    [0, 1].into_iter().for_each(|library| rig.kill(Part::Disc(LibraryId(library), Slot(1))));
    rig.volume().trim(0..rig.volume().size()).unwrap();
    (2..12).for_each(|version| rig.put(0..set, version));
    rig.expect(0..set, 11);
}
