//! Nothing is given up that might come back, and `healthy` is not said too soon.

use super::content::Content;
use super::rig::pattern;
use super::{Rig, on_each_layout};
use crate::array::{ArrayState, LibraryState, Replacement, Scrub};
use crate::base::{LibraryId, Place, Progress, Wait, bytes_in};
use crate::hardware::disc::Areas;
use crate::hardware::library::{FlawKind, Part};
use crate::store::{Format, Store};

const DATA: std::ops::Range<u64> = 0..1 << 20;

#[test]
fn a_rebuild_pauses_at_a_read_error_and_then_loses_nothing() {
    on_each_layout("", |rig| {
        rig.put(DATA, 1);
        let (place, areas) = (rig.place(409_600), Areas::of(&rig.config.geometry()));
        let (bad, gone) =
            (areas.blocks_start + bytes_in(place.row.0), LibraryId((place.library.0 + 1) % 3));
        rig.power.fail_reads_of(Some((rig.disc(place.library, place.slot), bad..bad + 512)));
        rig.disk.erase(&rig.library(gone.0));
        Replacement::new(rig.array(), gone, &rig.library(gone.0)).begin_rebuild(|| Ok(())).unwrap();
        assert_eq!(rig.run_until_idle(), ArrayState::Rebuilding);
        let why = rig.array().report().rebuild_paused.unwrap();
        assert!(why.contains(&format!("read its row on library {}", place.library)), "{why}");
        Scrub::new(rig.array()).all(Progress::UNWATCHED).unwrap();

        rig.power.fail_reads_of(None);
        rig.expect_sound();
        rig.expect(DATA, 1);
    });
}

#[test]
fn a_late_library_brings_back_the_blocks_of_a_torn_stripe() {
    let mut unreadable = 0;
    for (fuse, format) in (1..60).flat_map(|fuse| [(fuse, Format::V1), (fuse, Format::V2)]) {
        let (mut rig, stripes) = (Rig::in_format("", format), 0..96 << 10);
        rig.put(stripes.clone(), 1);
        rig.power.set_fuse(Some(fuse));
        let _ = rig.try_put(stripes.clone(), 2);
        rig.cut(fuse);
        rig.disk.set_broken(&rig.library(1), true);
        rig.start();
        unreadable += u32::from(rig.read(stripes.clone()).is_err());
        // What is written meanwhile is newer than what the library brings.
        rig.put(16384..20480, 3);
        rig.restart();

        rig.disk.set_broken(&rig.library(1), false);
        rig.expect_sound();
        rig.expect(16384..20480, 3);
        for at in stripes.step_by(512).filter(|at| !(16384..20480).contains(at)) {
            let found = rig.read(at..at + 512).unwrap();
            assert!((1..=2).any(|version| found == pattern(at..at + 512, version)));
        }
    }
    assert!(unreadable > 0, "no cut tore a stripe");
}

#[test]
fn damage_to_the_last_shingled_batch_is_not_taken_for_tearing() {
    // Zeros look just like a sector that was never written, and only the receipt tells them apart.
    let harms = [(0xff, true), (0xff, false), (0, false)];
    for ((fill, cut), format) in
        harms.into_iter().flat_map(|harm| [(harm, Format::V1), (harm, Format::V2)])
    {
        // The block before the first is the record's header.
        for (before, late) in [(0, 1), (0, 3), (1, 1), (1, 3)] {
            println!("{fill} {cut} {format:?} {before} {late}");
            let (mut rig, bytes) = (Rig::in_format("array.layout=shingled", format), 0..40960);
            (1..=2).for_each(|version| rig.put(bytes.clone(), version));
            let geometry = rig.config.geometry();
            let first = rig.stack().drive.layout.locate(Default::default()).unwrap().unwrap();
            let place = geometry.place(crate::base::ArrayBlock(first.0 - before));
            let late = if late == place.library.0 { 0 } else { late };
            if cut {
                rig.cut(1);
                rig.disk.erase(&rig.controller().join("log-receipt"));
            } else {
                rig.crash();
            }
            let areas = if format == Format::V1 {
                Areas::inherited(&geometry)
            } else {
                Areas::of(&geometry)
            };
            let file = rig.disk.open(&rig.disc(place.library, place.slot)).unwrap();
            file.write_at(areas.blocks_start + bytes_in(place.row.0), &[fill; 512]).unwrap();
            rig.disk.set_broken(&rig.library(late), true);

            rig.start();
            for at in bytes.clone().step_by(4096) {
                assert!(
                    rig.read(at..at + 4096)
                        .ok()
                        .is_none_or(|found| found == pattern(at..at + 4096, 2))
                );
            }
            rig.disk.set_broken(&rig.library(late), false);
            assert_eq!(rig.run_until_idle(), ArrayState::Healthy);
            rig.expect(bytes, 2);
        }
    }
}

#[test]
fn a_write_that_would_cost_a_block_which_may_come_back_waits_for_it() {
    let rig = Rig::new("");
    rig.put(DATA, 1);
    let (place, away) = (rig.place(0), Part::Library(LibraryId(0)));
    rig.spoil(FlawKind::Corrupt, Place { library: LibraryId(1), ..place });
    rig.kill(away);
    assert!(rig.try_put(0..4096, 2).is_err());
    rig.repair(away);
    rig.volume().flush().unwrap();
    rig.expect(0..4096, 2);
    rig.expect(4096..DATA.end, 1);
}

#[test]
fn a_library_that_is_being_moved_still_protects_the_others() {
    on_each_layout("", |rig| {
        rig.put(DATA, 1);
        let (old, mut version) = (rig.library(3), 1);
        let meanwhile = |_| {
            version += 1;
            assert_eq!(rig.state() == ArrayState::Healthy, version <= 3);
            if version == 3 {
                rig.kill(Part::Library(LibraryId(0)));
            }
            rig.put(8192..100_000, version);
            true
        };
        let replacement = Replacement::new(rig.array(), LibraryId(3), "/new".as_ref());
        Progress::watched(meanwhile, |progress| replacement.relocate(progress, || Ok(()))).unwrap();
        assert!(version > 3);
        rig.disk.erase(&old);
        rig.expect(8192..100_000, version);
        rig.expect(100_000..DATA.end, 1);
    });
}

#[test]
fn a_block_that_is_staged_twice_during_its_migration_keeps_its_last_version() {
    for format in [Format::V1, Format::V2] {
        let rig = Rig::in_format("staging.size=256K", format);
        let stage = |version| {
            rig.volume().write(0, &Content::SelfSummed(version).bytes(0..4096), Wait::Yes).unwrap();
            rig.volume().flush().unwrap();
        };
        stage(1);
        std::thread::scope(|scope| {
            let stall = rig.power.stall(rig.disc(LibraryId(0), Default::default()));
            scope.spawn(|| rig.migrate().unwrap());
            stall.await_call();
            (2..=3).for_each(stage);
        });
        rig.migrate().unwrap();
        assert!(rig.read(0..4096).unwrap() == Content::SelfSummed(3).bytes(0..4096));
    }
}

#[test]
fn an_array_is_not_healthy_while_a_set_is_being_made_without_a_library() {
    let (rig, library) = (Rig::new(""), Part::Library(LibraryId(1)));

    rig.kill(library);
    rig.state();
    std::thread::scope(|scope| {
        let stall = rig.power.stall(rig.disc(LibraryId(0), Default::default()));
        let writer = scope.spawn(|| rig.put(0..48 << 10, 1));
        stall.await_call();
        rig.repair(library);
        let state = rig.array().report().state;
        drop(stall);
        writer.join().unwrap();
        assert_eq!(state, ArrayState::Rebuilding);
    });
    rig.expect_sound();
}

#[test]
fn a_move_leaves_out_only_what_parity_can_restore() {
    on_each_layout("", |rig| {
        rig.put(DATA, 1);
        let (place, areas) = (rig.place(409_600), Areas::of(&rig.config.geometry()));
        let bad = areas.blocks_start + bytes_in(place.row.0);
        let (old, other) = (rig.library(place.library.0), Part::Library(LibraryId(3)));
        let relocate = || {
            Replacement::new(rig.array(), place.library, "/new".as_ref())
                .relocate(Progress::UNWATCHED, || Ok(()))
        };
        rig.power.fail_reads_of(Some((rig.disc(place.library, place.slot), bad..bad + 512)));
        rig.kill(other);
        assert!(relocate().unwrap_err().to_string().contains("stays where it was"));

        rig.repair(other);
        rig.run_until_idle();
        relocate().unwrap();
        rig.disk.erase(&old);
        assert_eq!(Scrub::new(rig.array()).all(Progress::UNWATCHED).unwrap().lost, []);
        rig.expect(DATA, 1);
    });
}

#[test]
fn a_witness_that_has_missed_a_run_catches_up_and_disowns_no_survivor() {
    let mut rig = Rig::new("array.data_libraries=2");
    rig.put(DATA, 1);
    rig.stop();
    let (witness, old) = (rig.controller().join("label"), rig.fork());
    rig.start();
    rig.power.fail_syncs_under(Some(rig.controller()));
    rig.put(DATA, 2);
    rig.disk.copy_from(&old.disk, &witness, &witness);
    rig.power.fail_syncs_under(None);
    rig.array().poll();
    rig.crash();
    [1, 2].into_iter().for_each(|library| rig.disk.erase(&rig.library(library)));
    let _ = rig.try_start();
    assert_ne!(rig.array().report().libraries[0].state, LibraryState::Failed);
}
