//! `railyard backup` between two arrays in memory, over a link that can be cut. Each side has a thread.

use std::collections::BTreeMap;
use std::io::{Read, copy};
use std::net::Shutdown;
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::time::Duration;

use fastrand::Rng;

use super::Rig;
use crate::base::{LibraryId, Place, Progress, bytes_in};
use crate::engine::backup::{BackupLink, BackupOptions, BackupReport, Round, TargetSide};
use crate::engine::{ByteRange, SnapshotAdmin, Streams, Taker};
use crate::hardware::library::FlawKind;
use crate::store::Format;
use crate::volume::backup::SendOptions;
use crate::volume::{Snapshot, SnapshotName, TargetId};

const BLOCK: u64 = bytes_in(1);
const MIB: u64 = 1 << 20;
const DAY: u64 = 86_400;
/// 2031-01-01T00:00:00Z.
const NEW_YEAR: u64 = 1_924_992_000;
const SHINGLED: &str = "array.layout=shingled";
const WORM: &str = "array.layout=worm library.slots=48 staging.size=192K worm.bucket=64K";
const TIMEOUT: Duration = Duration::from_secs(120);

fn admin(rig: &Rig) -> SnapshotAdmin {
    rig.admin().snapshots(rig.stack().drive.clone())
}

fn take(rig: &Rig, snapshot: Snapshot) -> anyhow::Result<()> {
    rig.admin().take_snapshots(vec![(rig.stack().drive.clone(), snapshot)])
}

fn roll_back(rig: &Rig, text: &str, force: bool) -> anyhow::Result<()> {
    rig.admin().roll_back(std::slice::from_ref(&rig.stack().drive), &name(text), (true, force))
}

fn name(text: &str) -> SnapshotName {
    text.to_owned().try_into().unwrap()
}

fn snap(rig: &Rig, text: &str) {
    take(rig, Snapshot::new(name(text), 5)).unwrap();
}

fn names(rig: &Rig) -> Vec<String> {
    rig.stack()
        .drive
        .snapshots()
        .unwrap()
        .list()
        .unwrap()
        .iter()
        .map(|it| it.name.to_string())
        .collect()
}

pub fn options() -> BackupOptions {
    BackupOptions { target: "vault".into(), no_snapshot: true, ..BackupOptions::default() }
}

/// One run of the command, at the time `now`. The link ends after `bytes`.
pub fn run(
    source: &Rig,
    target: &Rig,
    options: &BackupOptions,
    now: u64,
    bytes: u64,
) -> anyhow::Result<BackupReport> {
    let report = run_past_failures(source, target, options, now, bytes)?;
    report.failure.clone().map_or(Ok(report), |why| Err(anyhow::anyhow!(why)))
}

pub fn run_past_failures(
    source: &Rig,
    target: &Rig,
    options: &BackupOptions,
    now: u64,
    bytes: u64,
) -> anyhow::Result<BackupReport> {
    let [(sent, entering), (leaving, received), (answered, answers)] =
        [(); 3].map(|()| UnixStream::pair().unwrap());
    let link = |ends: [UnixStream; 2]| {
        BackupLink::new(ends.map(OwnedFd::from), TIMEOUT, &|| true).unwrap()
    };
    let (admin, config) = (&target.admin(), &target.config.snapshot);
    let streams = Streams::new(target.stack().clone());
    std::thread::scope(|scope| {
        scope.spawn(move || {
            let _ = copy(&mut (&entering).take(bytes), &mut &leaving);
            let _ = entering.shutdown(Shutdown::Both);
        });
        scope.spawn(|| {
            let prepare = &|_| Ok(config.clone());
            let complete = &str::to_owned;
            let target =
                TargetSide { id: TargetId(1), admin, streams: &streams, prepare, complete };
            target.serve(&mut link([received, answered]))
        });
        let (admin, volumes) = (&source.admin(), &source.stack().chosen_volumes(&options.volumes)?);
        let each = || volumes.iter().map(|it| admin.snapshots(it.clone()));
        let take = || {
            let snapshot = Snapshot::new(Taker::Backup.name_at(now), now);
            admin.take_snapshots(
                volumes.iter().map(|it| (it.clone(), snapshot.clone())).collect(),
            )?;
            each().map(|it| it.attach([&snapshot.name], "the test")).collect()
        };
        let link = &mut link([answers, sent]);
        let report = Round { admin, volumes, options, link }.run(&take, Progress::UNWATCHED);
        each().try_for_each(|it| it.prune(&source.config.snapshot)).and(report)
    })
}

fn back_up(source: &Rig, target: &Rig, options: &BackupOptions) -> anyhow::Result<BackupReport> {
    run(source, target, options, 0, u64::MAX)
}

pub fn pair(from: &str, to: &str) -> (Rig, Rig) {
    let mut target = Rig::with_id(to, 2);
    // Its runs must have other numbers than the source's.
    target.skip_runs(1000);
    target.restart();
    (Rig::without_cuts(from), target)
}

#[track_caller]
fn expect_copy(source: &Rig, target: &Rig, text: &str, bytes: u64) {
    let [original, copy] =
        [source, target].map(|it| it.read_snapshot(&name(text), 0..bytes).unwrap());
    assert!(original == copy, "{text} differs");
}

fn differences(source: &Rig, target: &Rig) -> Vec<Vec<ByteRange>> {
    let report = back_up(source, target, &BackupOptions { verify: true, ..options() }).unwrap();
    report.verified.into_iter().map(|it| it.differences).collect()
}

#[test]
fn a_month_of_nights_that_are_missed_cut_and_pruned_restores_every_kept_snapshot() {
    const BYTES: u64 = 2 * MIB;
    let staged = "array.layout=shingled staging.size=128K";
    for (seed, (from, to)) in (1..).zip([(SHINGLED, staged), (staged, WORM), (WORM, SHINGLED)]) {
        let (mut source, mut target) = pair(
            &format!("{from} library.slots=24 snapshot.keep=1"),
            &format!(
                "{to} library.slots=100 receive.keep_daily=4 receive.keep_weekly=3 receive.keep_monthly=2"
            ),
        );
        let (mut random, mut truth) = (Rng::with_seed(seed), BTreeMap::new());
        let (mut resumed, mut failed, mut version) = (0, 0, 0);
        let mut work = |source: &Rig, random: &mut Rng| {
            for _ in 0..6 {
                let start = random.u64(..BYTES - 40 * BLOCK);
                let bytes = start..start + random.u64(1..40 * BLOCK);
                version += 1;
                if version % 5 == 0 {
                    source.volume().trim(bytes).unwrap()
                } else {
                    source.put(bytes, version)
                }
            }
            source.read(0..BYTES).unwrap()
        };
        for day in 0..=33 {
            let (noon, night) = (NEW_YEAR + day * DAY + DAY / 2, NEW_YEAR + day * DAY + 80_000);
            let scheduled = Snapshot::new(Taker::Schedule.name_at(noon), noon);
            truth.insert(scheduled.name.clone(), work(&source, &mut random));
            take(&source, scheduled)
                .and_then(|()| admin(&source).prune(&source.config.snapshot))
                .unwrap();
            truth.insert(Taker::Backup.name_at(night), work(&source, &mut random));
            let bytes = match random.u8(..5) {
                _ if day == 33 => u64::MAX,
                _ if (12..17).contains(&day) => continue,
                0..3 => random.u64(..800_000),
                _ => u64::MAX,
            };
            match run(
                &source,
                &target,
                &BackupOptions { no_snapshot: false, ..options() },
                night,
                bytes,
            ) {
                Ok(report) => {
                    assert!(
                        report.sent.iter().skip(usize::from(day < 5)).all(|it| it.base.is_some())
                    );
                    resumed += report.sent.iter().filter(|it| it.resumed).count();
                }
                Err(_) if bytes < u64::MAX => failed += 1,
                Err(error) => panic!("{from} to {to}, day {day}: {error:#}"),
            }
            if random.u8(..3) == 0 {
                source.crash();
                target.cut(random.u64(..));
                [&mut source, &mut target].into_iter().for_each(Rig::start);
            }
        }
        assert!(resumed >= 2 && failed >= 5, "{resumed} {failed}");
        assert!(differences(&source, &target).iter().all(Vec::is_empty));
        let kept = target.stack().drive.snapshots().unwrap().list().unwrap();
        assert_eq!(kept.last().unwrap().created, NEW_YEAR + 33 * DAY + 80_000);
        assert!(target.is_worm() || (4..=9).contains(&kept.len()), "{:?}", names(&target));
        assert!(source.is_worm() || names(&source).len() == 1, "{:?}", names(&source));

        // A restore is a backup in the other direction.
        let restored = Rig::without_cuts(&format!("{SHINGLED} library.slots=100"));
        back_up(&target, &restored, &options()).unwrap();
        for Snapshot { name, .. } in kept {
            assert!(restored.read_snapshot(&name, 0..BYTES).unwrap() == truth[&name], "{name}");
        }
        [source, target].iter().for_each(Rig::expect_sound);
    }
}

#[test]
fn a_backup_goes_on_after_a_power_cut_of_its_target() {
    const BYTES: u64 = 40 * MIB;
    for to in [SHINGLED, "array.layout=worm staging.size=192K"] {
        let (source, mut target) =
            pair(&format!("{SHINGLED} library.slots=6"), &format!("{to} library.slots=16"));
        source.put(0..BYTES, 1);
        snap(&source, "a");
        let mut fuse = 100;
        let report = loop {
            target.power.set_fuse(Some(fuse));
            match back_up(&source, &target, &options()) {
                Ok(report) => break report,
                Err(error) => assert!(!target.power.has_power(), "{error:#}"),
            }
            target.cut(fuse);
            target.start();
            assert!(
                names(&target).is_empty()
                    == (target.read(0..BLOCK).unwrap() == [0; BLOCK as usize])
            );
            fuse += fuse / 2;
        };
        target.power.set_fuse(None);
        assert!(
            report.sent.iter().all(|it| it.resumed && it.sent_bytes < BYTES - 15 * MIB),
            "{report:?}"
        );
        expect_copy(&source, &target, "a", BYTES);
        target.expect_sound();
    }
}

#[test]
fn what_has_arrived_is_given_up_when_the_drive_changes_or_on_request() {
    for to in [SHINGLED, WORM] {
        let (source, mut target) = pair(SHINGLED, to);
        source.put(0..2 * MIB, 1);
        snap(&source, "a");
        let point = |rig: &Rig| rig.stack().drive.snapshots().unwrap().resume_point();
        let give_up: [fn(&Rig); 2] =
            [|rig| assert!(admin(rig).abandon_receive().unwrap()), |rig| rig.put(0..BLOCK, 9)];
        for give_up in give_up {
            run(&source, &target, &options(), 0, MIB + MIB / 2).unwrap_err();
            target.restart();
            target.run_until_idle();
            assert!(point(&target).unwrap().next.offset() >= MIB);
            give_up(&target);
            target.restart();
            assert_eq!(point(&target), None);
            assert!(target.stack().drive.layout.space().unwrap().used_bytes <= BLOCK);
        }
        assert!(back_up(&source, &target, &options()).unwrap_err().to_string().contains("--force"));
        target.expect(0..BLOCK, 9);
        assert!(
            !back_up(&source, &target, &BackupOptions { force: true, ..options() }).unwrap().sent
                [0]
            .resumed
        );
        expect_copy(&source, &target, "a", 2 * MIB);
    }
}

#[test]
fn a_source_that_was_rolled_back_or_has_lost_its_base_costs_the_target_no_snapshot() {
    for to in [SHINGLED, WORM] {
        let (source, target) = pair(SHINGLED, to);
        for (version, text) in [(1, "a"), (2, "b")] {
            source.put(version * BLOCK..(20 + 20 * version) * BLOCK, version);
            snap(&source, text);
        }
        back_up(&source, &target, &options()).unwrap();
        let old = source.read(0..MIB).unwrap();
        let refused = roll_back(&source, "a", false).unwrap_err();
        assert!(refused.to_string().contains("backup to vault"), "{refused}");
        roll_back(&source, "a", true).unwrap();
        source.put(9 * BLOCK..10 * BLOCK, 3);
        snap(&source, "b");
        let sent = back_up(&source, &target, &options()).unwrap().sent.remove(0);
        assert_eq!(
            (sent.name_on_target.whole().unwrap(), sent.sent_bytes / BLOCK),
            (name("b.2"), 1)
        );
        assert!(target.read(0..MIB).unwrap() == source.read(0..MIB).unwrap());

        admin(&source).delete(&[name("a"), name("b")], true).unwrap();
        source.volume().trim(0..5 * BLOCK).unwrap();
        snap(&source, "c");
        assert!(back_up(&source, &target, &options()).unwrap_err().to_string().contains("--full"));
        back_up(&source, &target, &BackupOptions { full: true, ..options() }).unwrap();
        expect_copy(&source, &target, "c", MIB);
        assert_eq!(names(&target), ["a", "b", "b.2", "c"]);
        assert!(target.read_snapshot(&name("b"), 0..MIB).unwrap() == old);
    }
}

/// Makes a block unreadable, and its parity too.
fn ruin(rig: &Rig, offset: u64) {
    let place = rig.place(offset);
    [place, Place { library: LibraryId(3), ..place }]
        .into_iter()
        .for_each(|it| rig.spoil(FlawKind::Unreadable, it));
}

#[test]
fn a_range_that_is_skipped_is_lost_on_the_target_too_until_the_source_can_read_it() {
    for (from, to) in [(SHINGLED, WORM), (WORM, SHINGLED)] {
        let (source, target) =
            pair(&format!("{from} library.slots=12"), &format!("{to} library.slots=48"));
        source.put(0..MIB, 1);
        snap(&source, "a");
        ruin(&source, 7 * BLOCK);
        assert!(
            back_up(&source, &target, &options()).unwrap_err().to_string().contains("--skip-lost")
        );
        let report =
            back_up(&source, &target, &BackupOptions { skip_lost: true, ..options() }).unwrap();
        let lost = [ByteRange { offset: 7 * BLOCK, length: BLOCK }];
        assert_eq!(report.sent[0].lost, lost);
        assert!(target.read(7 * BLOCK..8 * BLOCK).is_err());
        target.expect(8 * BLOCK..MIB, 1);
        assert_eq!(differences(&source, &target), [[]]);

        snap(&source, "b");
        assert_eq!(back_up(&source, &target, &options()).unwrap().sent[0].lost, lost);
        source.array().faults().change(Vec::clear);
        assert!(!differences(&source, &target)[0].is_empty());
        snap(&source, "c");
        back_up(&source, &target, &options()).unwrap();
        target.expect(0..MIB, 1);
    }
}

#[test]
fn what_a_target_has_lost_of_its_base_is_listed_and_then_sent_again() {
    let (source, target) = pair(SHINGLED, SHINGLED);
    source.put(0..MIB, 1);
    snap(&source, "a");
    back_up(&source, &target, &options()).unwrap();
    ruin(&target, 7 * BLOCK);
    target.put(7 * BLOCK..8 * BLOCK, 2);
    let forced = BackupOptions { force: true, ..options() };
    assert!(back_up(&source, &target, &forced).unwrap_err().to_string().contains("has changed"));
    for (text, lost) in [("b", &[ByteRange { offset: 7 * BLOCK, length: BLOCK }][..]), ("c", &[])] {
        snap(&source, text);
        assert_eq!(back_up(&source, &target, &forced).unwrap().sent[0].lost, lost);
    }
    target.expect(0..MIB, 1);
}

#[test]
fn a_whole_drive_that_was_cut_short_does_not_hold_up_the_next_step() {
    let (source, target) = pair(SHINGLED, SHINGLED);
    source.put(0..2 * MIB, 1);
    snap(&source, "a");
    back_up(&source, &target, &options()).unwrap();
    snap(&source, "b");
    run(&source, &target, &BackupOptions { full: true, ..options() }, 0, MIB + MIB / 2)
        .unwrap_err();
    assert!(back_up(&source, &target, &options()).unwrap().sent[0].sent_bytes < BLOCK);
    expect_copy(&source, &target, "b", 2 * MIB);
}

#[test]
fn a_verification_finds_damage_in_each_snapshot() {
    let (source, target) = pair(SHINGLED, SHINGLED);
    for (version, text) in [(1, "a"), (2, "b"), (3, "c")] {
        source.put(version * MIB..version * MIB + 8 * BLOCK, version);
        snap(&source, text);
    }
    back_up(&source, &target, &options()).unwrap();
    assert_eq!(differences(&source, &target), [[], [], []]);
    ruin(&target, 2 * MIB + BLOCK);
    let damaged = vec![ByteRange { offset: 2 * MIB, length: 8 * BLOCK }];
    assert_eq!(differences(&source, &target), [vec![], damaged.clone(), damaged]);
    ruin(&source, 3 * MIB);
    let report = back_up(&source, &target, &BackupOptions { verify: true, ..options() }).unwrap();
    assert_eq!(
        Vec::from_iter(report.verified.iter().map(|it| it.lost_on_source)),
        [false, false, true]
    );
}

#[test]
fn a_stream_applies_only_to_the_snapshot_that_it_was_made_from() {
    for to in [SHINGLED, WORM] {
        let (source, mut target) = pair(SHINGLED, to);
        let send = |new, old: Option<&str>| {
            source.send(&name(new), old.map(name).as_ref(), &SendOptions::default()).unwrap()
        };
        for (version, text) in [(1, "monday"), (2, "tuesday")] {
            source.put(0..version * BLOCK, version);
            snap(&source, text);
        }
        assert_eq!(target.receive(&send("monday", None), &name("first")).unwrap(), [""; 0]);
        target.restart();
        assert_eq!(
            target.receive(&send("tuesday", Some("monday")), &name("tuesday")).unwrap(),
            [""; 0]
        );
        let [original, copy] = [(&source, "monday"), (&target, "first")]
            .map(|(rig, text)| rig.stack().drive.snapshot(&name(text)).unwrap());
        assert_eq!(
            (original.created, original.annotation.guid),
            (copy.created, copy.annotation.guid)
        );

        admin(&source).delete(&[name("tuesday")], false).unwrap();
        source.put(5 * BLOCK..6 * BLOCK, 3);
        ["tuesday", "friday"].into_iter().for_each(|text| snap(&source, text));
        let refused =
            target.receive(&send("friday", Some("tuesday")), &name("friday")).unwrap_err();
        assert!(refused.to_string().contains("is another"), "{refused}");
    }
}

#[test]
fn snapshots_from_format_2_are_told_apart_by_their_content() {
    for to in [SHINGLED, WORM] {
        let [source, mut target] = [SHINGLED, to].map(|words| Rig::in_format(words, Format::V2));
        target.restart();
        let send = |new, old: Option<&str>| {
            source.send(&name(new), old.map(name).as_ref(), &SendOptions::default()).unwrap()
        };
        for (version, text, base) in [(1, "a", None), (2, "b", Some("a"))] {
            source.put(version * BLOCK..MIB, version);
            snap(&source, text);
            let doubts = target.receive(&send(text, base), &name(text)).unwrap();
            assert_eq!(doubts.len(), usize::from(base.is_some()));
        }
        source.put(0..BLOCK, 3);
        snap(&source, "c");
        let report = back_up(&source, &target, &options()).unwrap();
        assert_eq!((report.sent[0].sent_bytes / BLOCK, report.warnings.len()), (1, 2));

        admin(&source).delete(&[name("c")], false).unwrap();
        source.put(BLOCK..2 * BLOCK, 4);
        snap(&source, "c");
        [&source, &target].iter().for_each(|it| it.stack().upgrade(Progress::UNWATCHED).unwrap());
        let report =
            back_up(&source, &target, &BackupOptions { force: true, ..options() }).unwrap();
        assert_eq!((&report.sent[0].base, report.warnings.len()), (&Some(name("b")), 0));
        target.restart();
        assert!(target.read(0..MIB).unwrap() == source.read(0..MIB).unwrap());
        assert!(back_up(&source, &target, &options()).unwrap().sent.is_empty());
    }
}
