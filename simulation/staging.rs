//! Staging: what it saves, and what happens when it is damaged, lost or changed.

use std::collections::VecDeque;
use std::ops::Range;
use std::path::{Path, PathBuf};

use super::Rig;
use super::rig::pattern;
use crate::base::{Progress, Size, Wait, bytes_in};
use crate::store::Store;
use crate::volume::staging::Staging;

pub const SINGLE: &str = "staging.size=1M staging.paths=/a";
const MIRROR: &str = "staging.size=1M staging.paths=/a,/b";
pub const DATA: Range<u64> = 0..256 << 10;

pub fn staging(rig: &Rig) -> &Staging {
    rig.stack().staging.as_ref().unwrap()
}

/// Writes and flushes, which leaves the bytes in staging.
pub fn stage(rig: &Rig, bytes: Range<u64>, version: u64) {
    rig.volume().write(bytes.start, &pattern(bytes, version), Wait::Yes).unwrap();
    rig.volume().flush().unwrap();
}

pub fn block(number: u64) -> Range<u64> {
    bytes_in(number)..bytes_in(number + 1)
}

pub fn file_in(rig: &Rig, directory: &str) -> PathBuf {
    Path::new(directory).join(&rig.disk.list(directory.as_ref()).unwrap()[0])
}

/// Flips a bit in the last sector of a staging file that begins with `bytes`.
fn damage(rig: &Rig, directory: &str, bytes: &[u8]) {
    let file = rig.disk.open(&file_in(rig, directory)).unwrap();
    let mut all = vec![0; file.stat().bytes as usize];
    file.read_at(0, &mut all).unwrap();
    let at = all.chunks(512).rposition(|sector| sector.starts_with(bytes)).unwrap() * 512 + 41;
    file.write_at(at as u64, &[all[at] ^ 1]).unwrap();
}

fn expect_refusal(rig: &mut Rig) {
    let error = rig.try_start().unwrap_err().to_string();
    assert!(error.contains("railyard migrate /array --abandon-staging"), "{error}");
}

#[test]
fn a_flush_mounts_nothing_and_migration_mounts_each_set_once() {
    let mut rig = Rig::new(&format!("{SINGLE} library.slots=10"));
    let set = rig.array().geometry().set_blocks();
    let places = || (0..100).map(|at| block(at % 10 * set + at));
    places().for_each(|bytes| stage(&rig, bytes, 1));
    assert_eq!((rig.counters().mounts.get(), rig.counters().disc_bytes_written.get()), (0, 0));
    rig.cut(1);
    rig.start();
    places().for_each(|bytes| rig.expect(bytes, 1));
    assert_eq!(rig.number("unprotected_bytes"), bytes_in(100));

    while staging(&rig).migrator().migrate_next().unwrap() {}
    assert_eq!((rig.counters().mounts.get(), rig.number("unmigrated_bytes")), (10 * 4, 0));
    rig.restart();
    places().for_each(|bytes| rig.expect(bytes, 1));
    assert_eq!(rig.counters().mounts.get(), 0, "the copies outlast a clean stop");

    rig.migrate().unwrap();
    assert_eq!((rig.number("staged_bytes"), rig.number("index_extents")), (0, 100));
    assert_eq!(rig.read(block(1)).unwrap(), [0; 4096]);
    assert_eq!(rig.counters().mounts.get(), 0);
    rig.expect(block(0), 1);
    assert_eq!(rig.counters().mounts.get(), 4);
}

#[test]
fn an_interrupted_migration_resumes_and_whole_stripes_read_nothing() {
    let mut rig = Rig::new("staging.size=32M");
    stage(&rig, 0..24 << 20, 1);
    assert!(staging(&rig).migrator().migrate_all(Progress::new(&|done| done == 0.0)).is_err());
    assert!(rig.counters().disc_bytes_read.get() < 200 << 10, "{:?}", rig.counters());
    let left = rig.number("unmigrated_bytes");
    assert!((1..24 << 20).contains(&left));
    rig.cut(1);
    rig.start();
    rig.migrate().unwrap();
    assert_eq!(rig.number("migrated_bytes"), left);
    rig.expect(0..24 << 20, 1);
}

#[test]
fn a_scan_does_not_push_out_the_working_set() {
    let (rig, scan) = (Rig::new(SINGLE), 1 << 20..9 << 20);
    rig.put(0..scan.end, 1);
    (0..2).for_each(|_| rig.expect(DATA, 1));
    scan.clone().step_by(1 << 16).for_each(|at| rig.expect(at..at + (1 << 16), 1));
    stage(&rig, scan, 2);
    let recalled = rig.number("recalled_bytes");
    rig.expect(DATA, 1);
    assert_eq!(rig.number("recalled_bytes"), recalled);
}

/// The paper's medical practice, at a quarter of its size.
#[test]
fn zipf_recalls_are_no_more_than_a_true_lru_s() {
    const STAGED: u64 = 1792;
    for records in [2560, 5120, 7680] {
        let rig = Rig::new(&format!("staging.size={}", bytes_in(STAGED)));
        rig.put(0..bytes_in(records), 1);
        let add = |sum: &mut f64, rank: u64| {
            *sum += 1.0 / rank as f64;
            Some(*sum)
        };
        let weights: Vec<_> = (1..=records).scan(0.0, add).collect();
        let (mut random, mut lru, mut misses) = (fastrand::Rng::with_seed(8), VecDeque::new(), 0);
        for _ in 0..20_000 {
            let point = random.f64() * weights[weights.len() - 1];
            let record = weights.partition_point(|weight| *weight < point) as u64;
            rig.read(block(record)).unwrap();
            match lru.iter().position(|other| *other == record) {
                Some(at) => _ = lru.remove(at),
                None => misses += 1,
            }
            lru.push_front(record);
            lru.truncate(STAGED as usize);
        }
        let recalls = rig.number("recalled_bytes") / 4096;
        assert!((misses * 80..=misses * 105).contains(&(recalls * 100)), "{recalls} {misses}");
    }
}

#[test]
fn a_half_that_missed_writes_never_wins_and_heals() {
    for (away, other) in [("/a", "/b"), ("/b", "/a")] {
        let mut rig = Rig::new(MIRROR);
        stage(&rig, DATA, 1);
        rig.disk.set_broken(away.as_ref(), true);
        stage(&rig, DATA, 2);
        assert_eq!(rig.number("unprotected_bytes"), DATA.end);
        rig.cut(1);
        rig.disk.set_broken(away.as_ref(), false);
        rig.disk.set_broken(other.as_ref(), true);
        expect_refusal(&mut rig);

        rig.disk.set_broken(other.as_ref(), false);
        rig.start();
        assert_eq!(
            (rig.number("unprotected_bytes"), staging(&rig).lifecycle().problem()),
            (0, None)
        );
        rig.cut(2);
        rig.disk.erase(other.as_ref());
        rig.start();
        rig.expect(DATA, 2);
    }
}

#[test]
fn a_file_that_is_removed_while_serving_is_made_again() {
    let mut rig = Rig::new(MIRROR);
    stage(&rig, DATA, 1);
    rig.disk.erase(&file_in(&rig, "/a"));
    (0..20).for_each(|_| _ = rig.run_until_idle());
    rig.cut(1);
    rig.disk.erase("/b".as_ref());
    rig.start();
    rig.expect(DATA, 1);
}

#[test]
fn a_damaged_block_is_repaired_from_the_mirror_or_else_reads_as_an_error() {
    let (rig, wanted) = (Rig::new(MIRROR), pattern(block(3), 1));
    stage(&rig, DATA, 1);
    damage(&rig, "/a", &wanted[..512]);
    (0..2).for_each(|_| rig.expect(DATA, 1));
    damage(&rig, "/b", &wanted[..512]);
    assert_eq!(staging(&rig).staged().scrub(Progress::UNWATCHED).unwrap(), (1, vec![]));
    assert_eq!(rig.counters().blocks_repaired.get(), 2);

    ["/a", "/b"].iter().for_each(|half| damage(&rig, half, &wanted[..512]));
    assert!(rig.read(block(3)).is_err() && rig.migrate().is_err());
    assert_eq!(
        (
            staging(&rig).staged().scrub(Progress::UNWATCHED).unwrap().1.len(),
            rig.number("unmigrated_bytes")
        ),
        (1, 4096)
    );
    stage(&rig, 1 << 20..4 << 20, 1);
    rig.put(block(3), 1);
    rig.expect(DATA, 1);
}

#[test]
fn a_damaged_last_record_is_not_taken_for_a_torn_one() {
    for settings in [SINGLE, MIRROR] {
        let mut rig = Rig::new(settings);
        (1..=2).for_each(|version| stage(&rig, block(0), version));
        rig.crash();
        damage(&rig, "/a", b"RYSTGREC");
        if settings == SINGLE {
            expect_refusal(&mut rig);
        } else {
            rig.start();
            rig.expect(block(0), 2);
        }
    }
}

#[test]
fn lost_staging_refuses_the_start_and_never_comes_back_once_given_up() {
    for keep_controller in [true, false] {
        let mut rig = Rig::new(SINGLE);
        rig.put(DATA, 1);
        stage(&rig, DATA, 2);
        assert!(staging(&rig).lifecycle().abandon().is_err());
        rig.cut(1);
        rig.disk.copy("/a".as_ref(), "/aside".as_ref());
        rig.disk.erase("/a".as_ref());
        if !keep_controller {
            rig.disk.erase(&rig.controller());
            rig.disk.create_directory(&rig.controller()).unwrap();
        }
        expect_refusal(&mut rig);
        staging(&rig).lifecycle().abandon().unwrap();
        rig.start();
        rig.expect(DATA, 1);

        rig.put(DATA, 3);
        rig.stop();
        rig.disk.copy("/aside".as_ref(), "/a".as_ref());
        rig.start();
        rig.expect(DATA, 3);
    }
}

#[test]
fn a_file_that_a_copy_of_the_array_has_written_is_refused() {
    let mut rig = Rig::new(SINGLE);
    rig.stop();
    rig.disk.copy("/array".as_ref(), "/original".as_ref());
    rig.start();
    stage(&rig, DATA, 1);
    rig.stop();
    rig.disk.copy("/original".as_ref(), "/array".as_ref());
    assert!(rig.try_start().unwrap_err().to_string().contains("a copy of this array"));
}

#[test]
fn staging_outlasts_the_controller() {
    let mut rig = Rig::new(SINGLE);
    stage(&rig, DATA, 1);
    rig.cut(1);
    rig.disk.erase(&rig.controller());
    rig.disk.create_directory(&rig.controller()).unwrap();
    rig.start();
    rig.expect(DATA, 1);
}

#[test]
fn it_can_be_turned_on_resized_moved_and_turned_off_through_power_cuts() {
    let shapes: [(_, &[&str]); 6] = [
        (Some(1 << 20), &["/a"]),
        (Some(1 << 19), &["/a"]),
        (Some(1 << 19), &["/a", "/b"]),
        (Some(1 << 19), &["/c"]),
        (None, &[]),
        (Some(1 << 20), &["/a"]),
    ];
    for fuse in 1..120 {
        let mut rig = Rig::new("");
        rig.put(DATA, 0);
        for (version, (size, paths)) in (1..).zip(shapes) {
            rig.stop();
            rig.config.staging.size = size.map(Size);
            rig.config.staging.paths = paths.iter().map(PathBuf::from).collect();
            rig.power.set_fuse(Some(fuse));
            let _ = rig.try_start();
            rig.cut(fuse);
            rig.start();
            rig.expect(DATA, version - 1);
            stage(&rig, DATA, version);
        }
    }
}

#[test]
fn it_is_not_turned_off_while_its_blocks_cannot_reach_the_discs() {
    let mut rig = Rig::new(SINGLE);
    stage(&rig, DATA, 1);
    rig.stop();
    (0..2).for_each(|library| rig.disk.set_broken(&rig.library(library), true));
    rig.config.staging.size = None;
    assert!(rig.try_start().unwrap_err().to_string().contains("Set it back to 1MiB"));
    (0..2).for_each(|library| rig.disk.set_broken(&rig.library(library), false));
    rig.start();
    rig.expect(DATA, 1);
}

#[test]
fn a_scrub_of_staging_ends_when_it_is_told_to() {
    let rig = Rig::new("staging.size=8M");
    stage(&rig, 0..4 << 20, 1);
    let mut steps = 0;
    let goes_on = |_| {
        steps += 1;
        steps < 2
    };
    let outcome = Progress::watched(goes_on, |progress| staging(&rig).staged().scrub(progress));
    assert!(matches!(outcome, Err(crate::base::Error::Stopping)) && steps == 2);
}

#[test]
fn what_is_staged_in_a_removed_directory_reaches_the_discs() {
    for ending in ["flush", "idle", "stop"] {
        let mut rig = Rig::new(SINGLE);
        stage(&rig, DATA, 1);
        rig.disk.erase("/a".as_ref());
        match ending {
            "flush" => stage(&rig, block(1000), 2),
            "idle" => (0..2).for_each(|_| _ = rig.run_until_idle()),
            _ => rig.restart(),
        }
        rig.cut(1);
        rig.start();
        rig.expect(DATA, 1);
    }
}
