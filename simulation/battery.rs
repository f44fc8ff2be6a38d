//! The battery: what it keeps through a kill, and what is never replayed.

use std::ops::Range;
use std::path::{Path, PathBuf};

use super::content::Content;
use super::oracle::Oracle;
use super::rig::{ON_DISK, ON_TMPFS, pattern};
use super::{LAYOUTS, Rig};
use crate::base::{Error, LibraryId, Progress, Wait};
use crate::engine::VolumeSettings;
use crate::hardware::library::Part;
use crate::store::{DiskFault, Format, Store};
use crate::volume::controller::battery::{BatteryReport, Lineage};
use crate::volume::{Snapshot, SnapshotName, Volume, VolumeName};

const SOME: Range<u64> = 512..40_960;

fn write(rig: &Rig, bytes: Range<u64>, version: u64) {
    rig.volume().write(bytes.start, &pattern(bytes, version), Wait::Yes).unwrap();
}

fn lineage(rig: &Rig) -> Lineage {
    rig.stack().battery().lineage()
}

fn report(rig: &Rig) -> BatteryReport {
    rig.stack().battery().report()
}

fn file(rig: &Rig) -> PathBuf {
    report(rig).file.unwrap().into()
}

fn kill(rig: &mut Rig) {
    rig.crash();
    rig.start();
}

/// Starts the array, which must say that it may have lost writes, and why.
#[track_caller]
fn start_with_loss(rig: &mut Rig, before: Lineage, why: &str) {
    rig.start();
    assert_ne!(lineage(rig), before);
    assert!(report(rig).loss.is_some_and(|it| it.contains(why)), "{:?}", report(rig));
    assert!(report(rig).file.is_some(), "it has no new battery");
}

#[test]
fn every_answered_write_survives_a_kill_at_any_point() {
    for (layout, fuse) in
        LAYOUTS.iter().flat_map(|it| (1..150).step_by(2).map(move |fuse| (it, fuse)))
    {
        println!("{layout}, fuse {fuse}");
        let mut rig = Rig::new(&format!("{layout} {ON_TMPFS} controller.buffer=64K"));
        let (mut oracle, before) = (Oracle::new(0..128 << 10), lineage(&rig));
        let mut random = fastrand::Rng::with_seed(fuse);
        rig.power.set_fuse(Some(fuse));
        for version in (1..).take_while(|_| rig.power.has_power()) {
            let start = random.usize(..oracle.sectors() - 40);
            let sectors = start..start + random.usize(1..40);
            let _ = match random.u8(..12) {
                0 => oracle.flush(&rig),
                1 => oracle.trim(&rig, sectors),
                _ => oracle.write(&rig, sectors, Content::Stamped(version)),
            };
        }
        rig.crash();
        // The replay is killed too.
        rig.power.set_fuse(Some(1 + fuse % 60));
        let _ = rig.try_start();
        kill(&mut rig);
        assert_eq!((lineage(&rig), report(&rig).loss), (before, None));
        oracle.keep_answered(&rig);
        oracle.verify(&rig).unwrap();
    }
}

#[test]
fn only_a_server_that_may_have_lost_writes_begins_a_new_lineage() {
    let mut rig = Rig::new("");
    let first = lineage(&rig);
    rig.restart();
    assert_eq!(lineage(&rig), first);
    rig.set("controller.write_mode=bufferless");
    kill(&mut rig);
    let second = lineage(&rig);
    assert_ne!(second, first);
    kill(&mut rig);
    assert_eq!(lineage(&rig), second);
    rig.set("controller.write_mode=buffered");
    kill(&mut rig);
    assert_ne!(lineage(&rig), second);
    assert_eq!(report(&rig).loss, None);
}

#[test]
fn a_copy_of_the_battery_from_before_a_flush_is_not_replayed() {
    for (place, with_controller) in [ON_TMPFS, ON_DISK].map(|it| [(it, false), (it, true)]).concat()
    {
        let mut rig = Rig::new(place);
        rig.put(SOME, 0);
        write(&rig, SOME, 1);
        let (earlier, path, before) = (rig.fork(), file(&rig), lineage(&rig));
        rig.put(SOME, 2);
        if with_controller {
            rig.disk.copy_from(&earlier.disk, &rig.controller(), &rig.controller());
        }
        rig.crash();
        rig.disk.copy_from(&earlier.disk, &path, &path);
        start_with_loss(
            &mut rig,
            before,
            if with_controller { "written since" } else { "another moment" },
        );
        rig.expect(SOME, 2);
    }
}

#[test]
fn the_battery_of_a_later_moment_or_another_array_is_not_replayed() {
    let rig = Rig::new(ON_TMPFS);
    rig.put(SOME, 1);
    let (mut earlier, path, before) = (rig.fork(), file(&rig), lineage(&rig));
    let mut same = rig.fork();
    rig.put(SOME, 2);
    write(&rig, SOME, 3);
    earlier.disk.copy_from(&rig.disk, &path, &path);
    start_with_loss(&mut earlier, before, "another moment");
    earlier.expect(SOME, 1);

    let other = Rig::with_id(ON_TMPFS, 2);
    other.put(SOME, 2);
    write(&other, SOME, 3);
    same.disk.copy_from(&other.disk, &file(&other), &path);
    start_with_loss(&mut same, before, "another array's");
    same.expect(SOME, 1);
}

#[test]
fn a_power_cut_empties_tmpfs_and_undoes_no_flush_on_a_disk() {
    for (place, seed) in
        [ON_TMPFS, ON_DISK].into_iter().flat_map(|it| (0..20).map(move |seed| (it, seed)))
    {
        let mut rig = Rig::new(place);
        write(&rig, SOME, 1);
        rig.stack().tend_battery();
        rig.put(SOME, 2);
        let before = lineage(&rig);
        rig.cut(seed);
        start_with_loss(&mut rig, before, "");
        rig.expect(SOME, 2);
    }
}

#[test]
fn damage_to_the_battery_costs_only_unflushed_writes_and_is_reported() {
    // The header, an entry, a vacant entry, and a cell.
    for offset in [20, 4096 + 8, 8000, 12_288] {
        let mut rig = Rig::new(ON_TMPFS);
        rig.put(0..4096, 1);
        rig.restart();
        write(&rig, 0..4096, 2);
        let (path, before) = (file(&rig), lineage(&rig));
        rig.crash();
        rig.disk.open(&path).unwrap().write_at(offset, &[0x55; 8]).unwrap();
        start_with_loss(&mut rig, before, "damaged");
        rig.expect(0..4096, if offset == 8000 { 2 } else { 1 });
        rig.restart();
        assert!(report(&rig).loss.is_some());
        rig.stack().battery().clear_loss().unwrap();
        assert_eq!(report(&rig).loss, None);
    }
}

#[test]
fn damage_to_the_battery_is_reported_however_the_first_start_ends() {
    for fuse in 1..30 {
        let mut rig = Rig::new(ON_TMPFS);
        write(&rig, 0..4096, 1);
        let (path, before) = (file(&rig), lineage(&rig));
        rig.crash();
        rig.disk.open(&path).unwrap().write_at(4096 + 8, &[0x55; 8]).unwrap();
        rig.power.set_fuse(Some(fuse));
        let _ = rig.try_start();
        rig.crash();
        start_with_loss(&mut rig, before, "");
    }
}

#[test]
fn a_sync_that_drops_writes_from_the_battery_is_noticed_wherever_the_server_is_killed() {
    let is_unnoticed = |fuse: &u64| {
        let mut rig = Rig::new(ON_DISK);
        rig.put(SOME, 1);
        let before = lineage(&rig);
        write(&rig, SOME, 2);
        let fault = DiskFault::WriteBack { full: false, evict: true, seed: 0 };
        rig.power.schedule(file(&rig), 0, fault);
        rig.power.set_fuse(Some(*fuse));
        let _ = rig.volume().flush();
        rig.power.cancel_scheduled();
        kill(&mut rig);
        lineage(&rig) == before && rig.read(SOME).unwrap() != pattern(SOME, 2)
    };
    assert_eq!((1..40).find(is_unnoticed), None);
}

#[test]
fn writes_are_flushed_while_the_battery_fails_or_is_drained() {
    let faults: [fn(&Rig, bool); 3] = [
        |rig, is_on| rig.stack().battery().set_drained(is_on).unwrap(),
        |rig, is_on| rig.disk.set_broken(Path::new("/battery"), is_on),
        |rig, is_on| match is_on {
            true => rig.power.schedule("/battery".into(), 0, DiskFault::Calls(1)),
            false => rig.power.cancel_scheduled(),
        },
    ];
    for (fault, recovers) in faults.into_iter().flat_map(|it| [(it, false), (it, true)]) {
        let mut rig = Rig::new(ON_DISK);
        write(&rig, SOME, 1);
        fault(&rig, true);
        write(&rig, SOME, 2);
        assert_eq!(rig.stack().drive.controller.buffered_blocks(), 0);
        assert!(report(&rig).failure.is_some());
        fault(&rig, false);
        if recovers {
            rig.stack().tend_battery();
            write(&rig, SOME, 3);
            assert_ne!(rig.stack().drive.controller.buffered_blocks(), 0);
            assert_eq!(report(&rig).failure, None);
        }
        kill(&mut rig);
        rig.expect(SOME, if recovers { 3 } else { 2 });
    }
}

#[test]
fn writes_wait_in_the_battery_until_their_libraries_are_back() {
    for layout in ["array.layout=direct", "array.layout=shingled"] {
        let mut rig = Rig::new(&format!("{layout} {ON_TMPFS}"));
        rig.put(SOME, 1);
        write(&rig, SOME, 2);
        let before = lineage(&rig);
        rig.crash();
        let set_away = |rig: &Rig, is_away| {
            (0..2).for_each(|it| rig.disk.set_broken(&rig.library(it), is_away))
        };
        set_away(&rig, true);
        rig.start();
        assert!(rig.stack().close().is_err());
        kill(&mut rig);
        set_away(&rig, false);
        rig.repair(Part::Library(LibraryId(0)));
        rig.stack().tend_battery();
        assert_eq!((lineage(&rig), rig.stack().drive.controller.buffered_blocks()), (before, 0));
        rig.cut(1);
        rig.start();
        rig.expect(SOME, 2);
    }
}

#[test]
fn a_replacement_that_fails_leaves_the_battery_with_what_cannot_be_flushed() {
    for is_killed_within in [false, true] {
        let mut rig = Rig::new(ON_TMPFS);
        write(&rig, SOME, 1);
        let before = lineage(&rig);
        let set_away = |rig: &Rig, is_away| {
            (0..2).for_each(|it| rig.disk.set_broken(&rig.library(it), is_away))
        };
        set_away(&rig, true);
        kill(&mut rig);
        let refused = rig.stack().drive.controller.replace(|| {
            rig.power.set_fuse(is_killed_within.then_some(1));
            Err(Error::ReadOnly)
        });
        assert!(refused.is_err());
        rig.crash();
        set_away(&rig, false);
        if is_killed_within {
            start_with_loss(&mut rig, before, "died in a rollback");
        } else {
            rig.start();
            assert_eq!((lineage(&rig), report(&rig).loss), (before, None));
            rig.expect(SOME, 1);
        }
    }
}

#[test]
fn a_crash_that_takes_the_battery_and_its_label_is_reported() {
    let mut rig = Rig::new(ON_TMPFS);
    write(&rig, SOME, 1);
    let (path, before) = (file(&rig), lineage(&rig));
    rig.crash();
    for path in [path, rig.controller().join("buffer-label")] {
        rig.disk.remove(&path).unwrap();
    }
    start_with_loss(&mut rig, before, "label is lost");
}

#[test]
fn a_receipt_that_was_away_when_the_label_was_lost_spoils_no_later_battery() {
    let mut rig = Rig::new(ON_TMPFS);
    (1..9).for_each(|version| rig.put(SOME, version));
    rig.crash();
    rig.disk.remove(&rig.controller().join("buffer-label")).unwrap();
    rig.disk.set_broken(&rig.library(0), true);
    rig.start();
    rig.disk.set_broken(&rig.library(0), false);
    write(&rig, SOME, 9);
    kill(&mut rig);
    rig.expect(SOME, 9);
}

#[test]
fn a_run_that_has_no_battery_replays_the_last_and_leaves_no_file() {
    let mut rig = Rig::new(ON_TMPFS);
    write(&rig, SOME, 1);
    let (path, before) = (file(&rig), lineage(&rig));
    rig.set("controller.battery=off controller.buffer=64K");
    kill(&mut rig);
    rig.expect(SOME, 1);
    assert!(lineage(&rig) == before && rig.disk.stat(&path).is_err());
}

#[test]
fn each_volume_gets_its_own_writes_back_and_none_lands_on_a_rollback() {
    let name = |text: &str| VolumeName::try_from(text.to_owned()).unwrap();
    let monday = SnapshotName::try_from("monday".to_owned()).unwrap();
    for fuse in 1..80 {
        println!("fuse {fuse}");
        let mut rig = Rig::new(&format!("array.layout=shingled {ON_TMPFS}"));
        let volume = |rig: &Rig, text| rig.stack().volume_named(Some(&name(text))).unwrap();
        for (text, version) in [("a", 1), ("b", 2)] {
            rig.admin().create(name(text), 1 << 20, &VolumeSettings::default()).unwrap();
            rig.stack()
                .freeze(vec![(volume(&rig, text), Snapshot::new(monday.clone(), 0))])
                .unwrap();
            volume(&rig, text).controller.write(0, &pattern(0..8192, version), Wait::Yes).unwrap();
        }
        let era = |rig: &Rig| volume(rig, "a").snapshots().unwrap().era().unwrap();
        let before = era(&rig);
        rig.power.set_fuse(Some(fuse));
        let _ = rig.stack().roll_back(&[volume(&rig, "a")], &monday, false);
        kill(&mut rig);
        let read = |text| Rig::read_from(&*volume(&rig, text).controller, 0..8192).unwrap();
        assert!(read("a") == if era(&rig) == before { pattern(0..8192, 1) } else { vec![0; 8192] });
        assert!(read("b") == pattern(0..8192, 2));
    }
}

#[test]
fn an_older_format_has_each_write_flushed_until_it_is_upgraded() {
    let rig = Rig::in_format(ON_TMPFS, Format::V2);
    write(&rig, SOME, 1);
    assert_eq!(rig.stack().drive.controller.buffered_blocks(), 0);
    assert!(report(&rig).failure.unwrap().contains("railyard upgrade"));
    rig.stack().upgrade(Progress::UNWATCHED).unwrap();
    rig.stack().tend_battery();
    assert!(report(&rig).file.is_some());
}
