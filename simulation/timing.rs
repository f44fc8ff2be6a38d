//! Modelled time through the whole stack.

use std::thread;
use std::time::Duration;

use super::paper::{KIB, MIB, assert_near, rail, read_rate, write_rate};
use super::rig::{Rig, pattern};
use crate::base::{DriveId, Error, LibraryId, Wait, bytes_in};
use crate::hardware::library::Fault;
use crate::model::physics::spiral::{DiscSector, Spiral};
use crate::model::planning::spans::{DiscModel, ObjectFile, Packing};
use crate::volume::Volume;

const SLOW_MINUTE: Fault = Fault::Slow(LibraryId(0), DriveId(0), Duration::from_secs(60));

fn set_bytes(rig: &Rig) -> u64 {
    bytes_in(rig.array().geometry().set_blocks())
}

/// A small array with a block at the start of each set.
fn with_every_set(words: &str) -> Rig {
    let rig = Rig::new(words);
    let starts = (0..rig.volume().size()).step_by(set_bytes(&rig) as usize);
    starts.for_each(|start| rig.put(start..start + 4 * KIB, 1));
    rig
}

#[test]
fn off_counts_nothing() {
    let rig = with_every_set("");
    rig.expect(0..4 * KIB, 1);
    assert_eq!((rig.stack().clock().modelled_seconds(), rig.counters().seeks.get()), (0.0, 0));
}

#[test]
fn libraries_exchange_together_and_each_picker_takes_its_steps_in_turn() {
    for libraries in [1, 8] {
        let mut rig = with_every_set(&format!("array.data_libraries={libraries} library.slots=4"));
        rig.set(
            "timing.mode=virtual timing.picker_travel=400 timing.picker_handling=20 \
             timing.load=7 timing.unload=3",
        );
        // Unload, take set 2 to its slot, go on to set 0, bring that back and load it.
        let expected = 3.0 + (40.0 + 300.0) + 200.0 + (40.0 + 100.0) + 7.0;
        assert_near(rig.timed(|| rig.expect(0..4 * KIB, 1)), expected, 0.001);
        assert!(rig.timed(|| rig.expect(0..4 * KIB, 1)) < 0.1);
    }
}

#[test]
fn real_and_virtual_timing_account_the_same() {
    let [real, counted] = ["real", "virtual"].map(|mode| {
        // So slow that the time this test itself takes is nothing beside it.
        let rig = rail(&format!(
            "timing.mode={mode} timing.speedup=1e6 timing.drive_rate=1385 timing.command_time=1.35 \
             timing.host_bus_rate=14000 timing.library_bus_rate=20000"
        ));
        [write_rate(&rig, 64 * KIB, 8 * MIB), read_rate(&rig, 64 * KIB, 8 * MIB)]
    });
    assert_near(real[0], counted[0], 0.02);
    assert_near(real[1], counted[1], 0.02);
}

#[test]
fn a_read_goes_before_writes_that_were_answered_ahead_of_the_bus() {
    let rig = rail("timing.drive_rate=1GB timing.library_bus_rate=1GB");
    rig.volume().write(0, &pattern(0..28_000_000, 1), Wait::Yes).unwrap();
    assert!(rig.timed(|| rig.expect(0..4 * KIB, 1)) < 0.01);
    assert_near(rig.timed(|| rig.volume().flush().unwrap()), 28.0 / 14.0, 0.01);
}

#[test]
fn a_slow_drive_delays_only_what_it_serves() {
    for mode in ["virtual", "real"] {
        let rig = rail(&format!("timing.mode={mode} timing.speedup=1e5"));
        rig.put(0..320 * KIB, 1);
        rig.inject(SLOW_MINUTE);
        assert_near(rig.timed(|| rig.expect(0..4 * KIB, 1)), 60.0, 0.1);
        assert!(rig.timed(|| rig.expect(128 * KIB..132 * KIB, 1)) < 1.0);
        assert_near(rig.timed(|| rig.put(0..320 * KIB, 2)), 60.0, 0.1);
    }
}

#[test]
fn a_slow_drive_stalls_no_other_library_and_no_stop() {
    for words in ["timing.mode=off", "timing.mode=real timing.speedup=0.5"] {
        let mut rig = Rig::new("");
        rig.put(0..48 * KIB, 1);
        rig.set(words);
        rig.inject(SLOW_MINUTE);
        let at_once = rig.volume().read(0, &mut [0; 4096], Wait::No);
        assert!(matches!(at_once, Err(Error::WouldWait)), "{words}");
        thread::scope(|scope| {
            let slow = scope.spawn(|| rig.expect(0..4 * KIB, 1));
            for _ in 0..10 {
                rig.expect(32 * KIB..36 * KIB, 1);
                thread::sleep(Duration::from_millis(2));
            }
            assert!(!slow.is_finished(), "{words}");
            rig.stack().clock().stop();
        });
    }
}

#[test]
fn a_read_does_not_wait_for_a_commit_that_visits_every_set() {
    for drives in [1, 2] {
        let mut rig = with_every_set(&format!("library.slots=60 library.drives={drives}"));
        for start in (1..60).map(|slot| slot * set_bytes(&rig)) {
            rig.volume().write(start, &pattern(start..start + 4 * KIB, 2), Wait::Yes).unwrap();
        }
        rig.set("timing.mode=real timing.speedup=40");
        let (mounts, controller) = (&rig.counters().mounts, &rig.stack().drive.controller);
        let before = mounts.get();
        thread::scope(|scope| {
            let commit = scope.spawn(|| controller.flush().unwrap());
            while mounts.get() == before {
                thread::sleep(Duration::from_millis(1));
            }
            rig.expect(0..4 * KIB, 1);
            let overtook = !commit.is_finished();
            rig.stack().clock().stop();
            assert!(overtook, "with {drives} drives");
        });
    }
}

#[test]
fn seeks_agree_with_the_planned_spans_at_both_edges() {
    const FILE_BYTES: u64 = 44 * MIB;
    const ROUNDS: u64 = 8;
    let mut rig = rail("array.data_libraries=1");
    let medium = DiscModel {
        spiral: Spiral::new(set_bytes(&rig) / 2048, 17, 40).unwrap(),
        sector_bytes: 2048.try_into().unwrap(),
        span_tracks: 10.try_into().unwrap(),
    };
    for start in [0, set_bytes(&rig) - FILE_BYTES] {
        rig.put(start..start + FILE_BYTES, 1);
        let (first, object_bytes) = (DiscSector(start / 2048), 4096.try_into().unwrap());
        let file =
            ObjectFile::new(medium, first, FILE_BYTES / 2048, object_bytes, Packing::EndToEnd);
        let file = file.unwrap();
        for (mode, count) in [("buffered", 50), ("bufferless", 250), ("bufferless", 1000)] {
            rig.set(&format!("controller.read_mode={mode}"));
            let before = rig.counters().seeks.get();
            for seed in 0..ROUNDS {
                let blocks = 0..(FILE_BYTES / 4096) as u32;
                let mut blocks = fastrand::Rng::with_seed(seed).choose_multiple(blocks, count);
                blocks.sort_unstable();
                let offsets = blocks.into_iter().map(|block| start + bytes_in(block.into()));
                offsets.for_each(|at| rig.expect(at..at + 4 * KIB, 1));
            }
            let seeks = (rig.counters().seeks.get() - before) as f64 / ROUNDS as f64;
            let planned = file.multiple_cav(count as f64);
            println!("{count} {mode} from {start}: {seeks} seeks, {planned:.1} spans");
            assert_near(seeks, planned, 0.05);
        }
    }
}

#[test]
fn extreme_figures_can_follow_one_another_on_a_huge_disc() {
    let times =
        "picker_travel picker_handling load unload span_time seek_min seek_max command_time";
    let all = |value| times.split(' ').map(|key| format!("timing.{key}={value} ")).collect();
    let changes: [String; 7] = [
        all(0),
        "timing.sector=512 timing.inner_track_sectors=1 timing.outer_track_sectors=1".into(),
        "timing.ecc_block=1M timing.drive_buffer=4K timing.drive_rate=1K".into(),
        all(600),
        "timing.mode=real timing.speedup=1e9 controller.write_mode=bufferless".into(),
        "timing.ecc_block=512 timing.drive_buffer=4G timing.drive_rate=1TB".into(),
        "timing.outer_track_sectors=1048576 timing.span_tracks=1".into(),
    ];
    let mut rig = Rig::new("disc.size=32TB timing.mode=virtual");
    for (version, change) in (1..).zip(changes) {
        rig.set(&change);
        let seconds = rig.timed(|| {
            for start in [0, set_bytes(&rig) - 50 * KIB, rig.volume().size() - 100 * KIB] {
                rig.put(start..start + 100 * KIB, version);
                rig.expect(start..start + 100 * KIB, version);
            }
        });
        assert!(seconds > 0.0 && seconds.is_finite(), "{change}: {seconds}");
    }
}
