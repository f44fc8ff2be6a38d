//! Rollback, send and receive, against a model that knows every block's version.

use std::collections::BTreeSet;
use std::ops::Range;

use fastrand::Rng;

use super::rig::pattern;
use super::{Rig, cases};
use crate::base::{LibraryId, Progress, VolumeBlock, Wait, bytes_in, runs};
use crate::hardware::library::Part;
use crate::store::Format;
use crate::volume::backup::{Preamble, SendOptions, StreamReader, StreamRecord, StreamWriter};
use crate::volume::{Snapshot, SnapshotId, SnapshotName, SnapshotReport, Volume};

const BLOCKS: u64 = 256;
const BLOCK: u64 = bytes_in(1);
const WORM: &str = "array.layout=worm library.slots=48 staging.size=192K worm.bucket=64K";
const LAYOUTS: [&str; 3] =
    ["array.layout=shingled", "array.layout=shingled staging.size=128K", WORM];

/// Each block's version, or none for a hole.
type Versions = Vec<Option<u64>>;

fn name(text: impl ToString) -> SnapshotName {
    text.to_string().try_into().unwrap()
}

fn snap(rig: &Rig, text: impl ToString) {
    rig.volume().flush().unwrap();
    rig.stack().drive.snapshots().unwrap().create(Snapshot::new(name(text), 0)).unwrap();
}

fn survey(rig: &Rig) -> Vec<SnapshotReport> {
    rig.stack().drive.snapshots().unwrap().survey().unwrap()
}

fn send(rig: &Rig, new: impl ToString, since: Option<&SnapshotName>) -> Vec<u8> {
    rig.send(&name(new), since, &SendOptions::default()).unwrap()
}

fn content(versions: &Versions) -> Vec<u8> {
    let block = |(at, version): (u64, &Option<u64>)| {
        version.map_or(vec![0; BLOCK as usize], |it| pattern(at * BLOCK..(at + 1) * BLOCK, it))
    };
    (0..).zip(versions).map(block).collect::<Vec<_>>().concat()
}

fn id(rig: &Rig, name: &SnapshotName) -> SnapshotId {
    rig.stack()
        .drive
        .snapshots()
        .unwrap()
        .ids()
        .unwrap()
        .into_iter()
        .find(|id| id.name == *name)
        .unwrap()
}

fn dirty(drive: &dyn Volume, since: &SnapshotId) -> BTreeSet<u64> {
    let (mut found, mut at) = (BTreeSet::new(), 0);
    while at < drive.size() {
        let difference = drive.changes(since, at..drive.size()).unwrap();
        found.extend(difference.runs().iter().flat_map(runs::each).map(|block| block.0));
        at = difference.end.offset();
    }
    found
}

/// The blocks that differ must be reported. Beyond those, only one that is a hole in both may be.
#[track_caller]
fn expect_changes(found: BTreeSet<u64>, old: &Versions, new: &Versions) {
    for (at, (old, new)) in (0..).zip(old.iter().zip(new)) {
        assert!(found.contains(&at) == (old != new) || old.or(*new).is_none(), "block {at}");
    }
    assert!(found.last().is_none_or(|last| *last < BLOCKS));
}

struct Model {
    source: Rig,
    backup: Rig,
    drive: Versions,
    snapshots: Vec<(SnapshotName, Versions)>,
    /// The snapshots that the backup has too, oldest first.
    sent: Vec<SnapshotName>,
}

impl Model {
    fn step(&mut self, random: &mut Rng, version: u64) {
        let start = random.u64(..BLOCKS);
        let longest = [2, 40][random.usize(..2)];
        let blocks = start..(start + random.u64(1..longest)).min(BLOCKS);
        let bytes = blocks.start * BLOCK..blocks.end * BLOCK;
        let blocks = blocks.start as usize..blocks.end as usize;
        let chosen = random.usize(..self.snapshots.len().max(1));
        let is_worm = self.source.is_worm();
        match random.u8(..30) {
            0..12 => {
                self.source
                    .volume()
                    .write(bytes.start, &pattern(bytes, version), Wait::Yes)
                    .unwrap();
                self.drive[blocks].fill(Some(version));
            }
            12..14 => {
                self.source.volume().trim(bytes).unwrap();
                self.drive[blocks].fill(None);
            }
            14..17 => self.source.volume().flush().and_then(|()| self.source.migrate()).unwrap(),
            17..20 if self.snapshots.len() < 8 || is_worm => {
                snap(&self.source, version);
                self.snapshots.push((name(version), self.drive.clone()));
            }
            20 => _ = self.source.run_until_idle(),
            21 => self.source.restart(),
            22 => {
                let slots = self.source.config.slots + 1;
                self.backup.grow(self.backup.config.slots + 2).unwrap();
                self.source.grow(slots).unwrap();
            }
            _ if self.snapshots.is_empty() => {}
            23 if !is_worm => {
                let (name, _) = self.snapshots.remove(chosen);
                self.source.stack().drive.snapshots().unwrap().delete(&name).unwrap();
            }
            24 => {
                self.source.stack().drive.roll_back(&self.snapshots[chosen].0, true).unwrap();
                self.drive = self.snapshots[chosen].1.clone();
                self.snapshots.truncate(if is_worm { usize::MAX } else { chosen + 1 });
            }
            25..28 => self.back_up(),
            _ => self.check(chosen),
        }
    }

    /// Sends the newest snapshot, from the newest that both have.
    fn back_up(&mut self) {
        let (newest, versions) = self.snapshots.last().unwrap();
        let is_shared = |name: &&SnapshotName| self.snapshots.iter().any(|it| it.0 == **name);
        let base = self.sent.iter().rfind(is_shared).cloned();
        match &base {
            Some(base) if base == newest => return,
            Some(base) => self.backup.stack().drive.roll_back(base, true).unwrap(),
            None => self.backup.volume().trim(0..self.backup.volume().size()).unwrap(),
        }
        self.backup.receive(&send(&self.source, newest, base.as_ref()), newest).unwrap();
        self.sent.push(newest.clone());
        assert!(self.backup.read(0..BLOCKS * BLOCK).unwrap() == content(versions));
        assert!(self.backup.read_snapshot(newest, 0..BLOCKS * BLOCK).unwrap() == content(versions));
        for (at, version) in (0..).zip(versions) {
            let extents = self.backup.volume().extents(at * BLOCK..(at + 1) * BLOCK).unwrap();
            assert_eq!(extents[0].stored, version.is_some(), "block {at}");
        }
    }

    fn check(&self, chosen: usize) {
        let Self { source, snapshots, .. } = self;
        let (old, old_versions) = &snapshots[chosen];
        assert!(source.read(0..BLOCKS * BLOCK).unwrap() == content(&self.drive));
        assert!(source.read_snapshot(old, 0..BLOCKS * BLOCK).unwrap() == content(old_versions));
        expect_changes(dirty(source.volume(), &id(source, old)), old_versions, &self.drive);
        for (new, versions) in &snapshots[chosen + 1..] {
            let new = source.stack().drive.open_snapshot(new).unwrap();
            expect_changes(dirty(&new, &id(source, old)), old_versions, versions);
        }
    }
}

#[test]
fn snapshots_differ_roll_back_and_back_up_as_their_model_does() {
    for seed in 0..cases("RAILYARD_MODEL_CASES", 4) * 9 {
        let [from, to] = [seed % 3, seed / 3 % 3].map(|at| LAYOUTS[at as usize]);
        println!("seed {seed}: {from} to {to}");
        let source = Rig::without_cuts(&format!("library.slots=1 {from}"));
        let backup = Rig::without_cuts(&format!("{to} library.slots=100"));
        let drive = vec![None; BLOCKS as usize];
        let mut model = Model { source, backup, drive, snapshots: Vec::new(), sent: Vec::new() };
        let mut random = Rng::with_seed(seed);
        (1..300).for_each(|version| model.step(&mut random, version));
        [model.source, model.backup].iter().for_each(Rig::expect_sound);
    }
}

#[test]
fn what_the_cleaner_or_a_merge_has_moved_is_not_sent() {
    for (layout, work) in
        [("array.layout=shingled library.slots=1", "moved_bytes"), (WORM, "merges")]
    {
        let mut rig = Rig::without_cuts(layout);
        rig.put(0..4 << 20, 1);
        (0..128).for_each(|at| rig.put((8 * at + 1) * BLOCK..(8 * at + 8) * BLOCK, 2));
        snap(&rig, "old");
        let before = rig.number(work);
        for version in 3..6 {
            (0..32).for_each(|at| rig.put(32 * at * BLOCK..(32 * at + 1) * BLOCK, version));
        }
        (0..20).for_each(|_| _ = rig.run_until_idle());
        assert!(rig.number(work) > before);
        snap(&rig, "new");
        rig.restart();
        let stream = send(&rig, "new", Some(&name("old")));
        assert_eq!(stream.len() as u64 / BLOCK, 32, "{layout}");
        let changed: Vec<_> = survey(&rig).iter().map(|it| it.changed_bytes.unwrap()).collect();
        assert_eq!(changed, [4 << 20, 32 * BLOCK]);
    }
}

#[test]
fn deleting_a_snapshot_frees_what_the_list_says() {
    let rig = Rig::new("array.layout=shingled");
    for (version, blocks) in [(1, 0..100), (2, 50..120), (3, 110..115)] {
        rig.put(blocks.start * BLOCK..blocks.end * BLOCK, version);
        snap(&rig, version);
    }
    let freed: Vec<_> = survey(&rig).iter().map(|it| it.freed_bytes.unwrap() / BLOCK).collect();
    assert_eq!(freed, [50, 5, 0]);
    let used = || rig.stack().drive.layout.space().unwrap().used_bytes / BLOCK;
    let before = used();
    rig.stack().drive.snapshots().unwrap().delete(&name(1)).unwrap();
    rig.run_until_idle();
    assert_eq!(before - used(), 50);
}

#[test]
fn a_range_frees_more_than_its_snapshots_do_one_by_one() {
    let rig = Rig::new("array.layout=shingled");
    for (version, blocks) in [(1, 0..10), (2, 0..100), (3, 90..110), (4, 50..95)] {
        rig.put(blocks.start * BLOCK..blocks.end * BLOCK, version);
        snap(&rig, version);
    }
    let snapshots = rig.stack().drive.snapshots().unwrap();
    assert_eq!(
        survey(&rig)[1..3].iter().map(|it| it.freed_bytes.unwrap() / BLOCK).sum::<u64>(),
        15
    );
    assert_eq!(snapshots.freed_by(&name(2), &name(3)).unwrap(), 55);
    let used = || rig.stack().drive.layout.space().unwrap().used_bytes / BLOCK;
    let before = used();
    [2, 3].into_iter().for_each(|it| snapshots.delete(&name(it)).unwrap());
    rig.run_until_idle();
    assert_eq!(before - used(), 55);
}

#[test]
fn a_send_by_set_mounts_each_set_once_and_one_in_order_once_for_each_window() {
    let rig = Rig::without_cuts("array.layout=shingled library.slots=6 library.drives=1");
    let mut blocks: Vec<_> = (0..12_000).collect();
    Rng::with_seed(1).shuffle(&mut blocks);
    for at in blocks {
        rig.volume()
            .write(at * BLOCK, &pattern(at * BLOCK..(at + 1) * BLOCK, 1), Wait::Yes)
            .unwrap();
    }
    snap(&rig, "a");
    let sets = rig.array().catalog().written().len() as u64;
    for (by_set, passes) in [(true, 1), (false, 3)] {
        let before = rig.counters().mounts.get();
        let stream =
            rig.send(&name("a"), None, &SendOptions { by_set, ..SendOptions::default() }).unwrap();
        assert!(stream.len() as u64 > 12_000 * BLOCK);
        assert!(sets >= 4 && rig.counters().mounts.get() - before <= passes * 4 * (sets - 1));
        assert_eq!(offsets(&stream).is_sorted(), !by_set);
    }
}

fn offsets(stream: &[u8]) -> Vec<u64> {
    let (mut reader, mut offsets) = (StreamReader::open(stream).unwrap().0, Vec::new());
    while let Some(StreamRecord::Write(bytes)) = reader.next(u64::MAX).unwrap() {
        reader.read(&mut vec![0; (bytes.end - bytes.start) as usize]).unwrap();
        offsets.push(bytes.start);
    }
    offsets
}

#[test]
fn a_full_log_rolls_back_without_copying() {
    for layout in LAYOUTS {
        let mut rig = Rig::without_cuts(&format!("{layout} library.slots=2"));
        let size = rig.volume().size() / BLOCK * 7 / 10 * BLOCK;
        rig.put(0..size, 1);
        snap(&rig, "a");
        let overwrite = |version| rig.try_put(0..size, version);
        assert!((2..10).try_for_each(overwrite).is_err(), "{layout}");
        let before = rig.counters().disc_bytes_written.get();
        rig.stack().drive.roll_back(&name("a"), false).unwrap();
        assert!(rig.counters().disc_bytes_written.get() - before < size / 10);
        rig.expect(0..size, 1);
        rig.crash();
        rig.start();
        rig.expect(0..size, 1);
        if rig.is_worm() {
            rig.grow(3).unwrap();
        }
        rig.put(0..size / 10, 2);
        rig.expect_sound();
    }
}

#[test]
fn only_worm_keeps_the_later_snapshots() {
    for layout in LAYOUTS {
        let rig = Rig::new(layout);
        for version in 1..4 {
            rig.put(0..BLOCK, version);
            snap(&rig, version);
        }
        let refused = rig.stack().drive.roll_back(&name(1), false).err().map(|it| it.to_string());
        assert_eq!(refused.is_some_and(|it| it.contains("snapshots: 2, 3.")), !rig.is_worm());
        rig.stack().drive.roll_back(&name(1), true).unwrap();
        rig.expect(0..BLOCK, 1);
        assert_eq!(survey(&rig).len(), if rig.is_worm() { 3 } else { 1 });
    }
}

#[test]
fn a_rollback_spares_a_snapshot_that_was_being_made() {
    let rig = Rig::new(LAYOUTS[0]);
    snap(&rig, "old");
    let stack = rig.stack();
    std::thread::scope(|scope| {
        let rollback = stack.drive.controller.between_commits(|| {
            let rollback = scope.spawn(|| stack.drive.roll_back(&name("old"), false));
            std::thread::sleep(std::time::Duration::from_millis(100));
            stack.drive.snapshots().unwrap().create(Snapshot::new(name("new"), 0)).unwrap();
            rollback
        });
        assert!(rollback.join().unwrap().is_err());
    });
    assert_eq!(survey(&rig).len(), 2);
}

#[test]
fn a_stream_that_returns_to_each_bucket_is_not_merged_with_itself() {
    const PASSES: u64 = 4;
    let mut rig = Rig::without_cuts("array.layout=worm library.slots=100 worm.bucket=1M");
    // Each pass is more than a batch.
    let size = PASSES * 8200 * BLOCK;
    let pass = |pass| (pass * BLOCK..size).step_by((PASSES * BLOCK) as usize);
    let writes = Vec::from_iter((0..PASSES).flat_map(pass).map(|at| at..at + BLOCK));
    rig.receive(&stream(None, size, &writes, &[]), &name("new")).unwrap();
    rig.restart();
    assert_eq!((rig.number("data_bytes"), rig.number("most_groups")), (size, 1));

    // A merge then takes all its pieces.
    for version in [3, 4] {
        rig.put(0..BLOCK, version);
        rig.migrate().unwrap();
    }
    assert_eq!(rig.number("data_bytes"), size + BLOCK + (1 << 20));
    rig.expect(BLOCK..size, 2);
}

fn stream(from: Option<&str>, size: u64, writes: &[Range<u64>], zeros: &[Range<u64>]) -> Vec<u8> {
    let (from, to) = (from.map(Into::into), Some("new".into()));
    let preamble = Preamble { from, to, size: Some(size), provenance: None };
    let mut stream = Vec::new();
    let mut writer = StreamWriter::begin(&mut stream, &preamble).unwrap();
    writes.iter().for_each(|it| writer.write(it.start, &pattern(it.clone(), 2)).unwrap());
    zeros.iter().for_each(|it| writer.zero(it.clone()).unwrap());
    writer.end().unwrap();
    stream
}

#[test]
fn a_stream_that_is_refused_leaves_the_drive_as_it_was() {
    for layout in LAYOUTS {
        let rig = Rig::without_cuts(&format!("{layout} library.slots=12"));
        let size = rig.volume().size();
        rig.put(0..BLOCK, 1);
        snap(&rig, "older");
        rig.put(0..8 * BLOCK, 1);
        snap(&rig, "old");
        // More than one batch, so that some of it has reached the discs.
        let long = stream(Some("old"), size, &[0..BLOCK, BLOCK..33 << 20], &[]);
        for (stream, expected) in [
            (&long[..long.len() - 1], "cut short"),
            (&stream(None, size, &[], &[]), "not empty"),
            (&stream(Some("older"), size, &[], &[]), "has changed since"),
            (&stream(Some("other"), size, &[], &[]), "does not have"),
            (&stream(Some("old"), size + 1, &[], &[]), "railyard grow"),
        ] {
            let error = rig.receive(stream, &name("new")).unwrap_err().to_string();
            assert!(error.contains(expected), "{error}");
            rig.expect(0..8 * BLOCK, 1);
            assert_eq!(
                (survey(&rig).len(), dirty(rig.volume(), &id(&rig, &name("old"))).len()),
                (2, 0)
            );
        }
        let unaligned = stream(Some("old"), 20_000, &[5..10, 4000..9000], &[7..8, 8192..12_300]);
        rig.receive(&unaligned, &name("new")).unwrap();
        let mut expected = pattern(0..8 * BLOCK, 1);
        for bytes in [5..10, 4000..9000] {
            expected[bytes.start as usize..bytes.end as usize].copy_from_slice(&pattern(bytes, 2));
        }
        [7..8, 8192..12_300, 20_000..32_768].into_iter().for_each(|it| expected[it].fill(0));
        assert!(rig.read(0..8 * BLOCK).unwrap() == expected);
        assert_eq!(survey(&rig)[2].size, Some(5 * BLOCK));
        rig.expect_sound();
    }
}

#[test]
fn no_mutated_stream_panics_or_half_applies() {
    let rig = Rig::without_cuts("array.layout=shingled");
    rig.put(0..8 * BLOCK, 1);
    snap(&rig, "old");
    let sound = stream(Some("old"), 1 << 20, &[4090..4100, 9000..9003], &[5..9, 16_384..24_576]);
    let mut accepted = 0;
    for seed in 0..cases("RAILYARD_FUZZ_CASES", 2000) {
        let mut random = Rng::with_seed(seed);
        let mut stream = sound.clone();
        for _ in 0..random.u8(1..4) {
            let at = random.usize(..stream.len());
            match random.u8(..4) {
                0 => stream[at] ^= 1 << random.u8(..8),
                1 => stream[at] = b"ftswze\0\xff"[random.usize(..8)],
                2 => _ = stream.remove(at),
                _ => stream.insert(at, random.u8(..)),
            }
        }
        if rig.receive(&stream, &name("new")).is_ok() {
            assert!(StreamReader::open(&stream[..]).is_ok());
            accepted += 1;
            rig.stack().drive.roll_back(&name("old"), true).unwrap();
        }
        rig.expect(0..8 * BLOCK, 1);
        let all = VolumeBlock(0)..VolumeBlock(rig.stack().drive.layout.blocks());
        assert!(
            rig.stack()
                .drive
                .layout
                .changes(Some(&id(&rig, &name("old"))), all)
                .unwrap()
                .changed
                .is_empty()
        );
    }
    assert!(accepted > 10);
}

#[test]
fn format_1_sends_and_asks_for_an_upgrade_before_the_rest() {
    for layout in LAYOUTS {
        let mut rig = Rig::in_format(layout, Format::V1);
        rig.put(0..8 * BLOCK, 1);
        snap(&rig, "old");
        rig.put(0..BLOCK, 2);
        snap(&rig, "new");
        assert_eq!(send(&rig, "new", Some(&name("old"))).len() as u64 / BLOCK, 1);
        for refused in [rig.stack().drive.roll_back(&name("old"), true), rig.grow(50)] {
            assert!(refused.unwrap_err().to_string().contains("railyard upgrade"));
        }
        rig.stack().upgrade(Progress::UNWATCHED).unwrap();
        let size = rig.volume().size();
        rig.grow(50).unwrap();
        rig.stack().drive.roll_back(&name("old"), true).unwrap();
        rig.restart();
        rig.expect(0..8 * BLOCK, 1);
        assert_eq!(survey(&rig)[0].size, Some(size));
    }
}

#[test]
fn a_rollback_that_fails_keeps_the_buffered_writes() {
    for layout in LAYOUTS {
        let rig = Rig::new(layout);
        let libraries = [0, 1].map(|library| Part::Library(LibraryId(library)));
        rig.put(0..BLOCK, 1);
        snap(&rig, "a");
        rig.volume().write(0, &pattern(0..BLOCK, 2), Wait::Yes).unwrap();
        libraries.into_iter().for_each(|part| rig.kill(part));
        rig.state();
        assert!(rig.stack().drive.roll_back(&name("a"), false).is_err());
        libraries.into_iter().for_each(|part| rig.repair(part));
        rig.volume().flush().unwrap();
        rig.expect(0..BLOCK, 2);
    }
}

#[test]
fn a_base_that_is_deleted_is_not_confused_with_a_new_one_of_its_name() {
    let rig = Rig::new(LAYOUTS[0]);
    snap(&rig, "a");
    let first = id(&rig, &name("a"));
    rig.put(0..BLOCK, 1);
    rig.stack().drive.snapshots().unwrap().delete(&first.name).unwrap();
    snap(&rig, "a");
    assert!(rig.volume().changes(&first, 0..BLOCK).is_err());
}

#[test]
fn many_holes_are_received_in_few_records() {
    let rig = Rig::without_cuts(LAYOUTS[0]);
    rig.put(0..2000 * BLOCK, 1);
    snap(&rig, "old");
    let holes: Vec<_> = (0..1000).map(|at| 2 * at * BLOCK..(2 * at + 1) * BLOCK).collect();
    let before = rig.counters().disc_bytes_written.get();
    rig.receive(&stream(Some("old"), 2000 * BLOCK, &[], &holes), &name("new")).unwrap();
    assert!(rig.counters().disc_bytes_written.get() - before < 1000 * BLOCK / 4);
    assert_eq!(dirty(rig.volume(), &id(&rig, &name("old"))), (0..1000).map(|at| 2 * at).collect());
}
