//! Sectors that go bad.

use super::{Rig, on_each_layout};
use crate::array::{ArrayState, Replacement, Scrub};
use crate::base::{Error, LibraryId, Place, Progress, Slot, VolumeBlock, bytes_in};
use crate::hardware::disc::Areas;
use crate::hardware::library::{Fault, FlawKind, Part};
use crate::store::Store;

const DATA: std::ops::Range<u64> = 0..1 << 20;
const HIT: u64 = 409_600;

/// The data block of another library in the same row.
fn neighbour(place: Place) -> Place {
    Place { library: LibraryId((place.library.0 + 1) % 3), ..place }
}

#[test]
fn a_bad_sector_is_reconstructed_and_rewritten_once() {
    for kind in [FlawKind::Corrupt, FlawKind::Unreadable] {
        on_each_layout("", |mut rig| {
            rig.put(DATA, 1);
            rig.spoil(kind, rig.place(HIT));
            (0..2).for_each(|_| rig.expect(DATA, 1));
            let in_place =
                kind == FlawKind::Corrupt && rig.config.shown("array.layout") == "direct";
            assert_eq!(rig.counters().blocks_repaired.get(), 1);
            assert_eq!(rig.counters().sectors_reallocated.get(), u64::from(!in_place));
            assert_eq!(rig.array().faults().list(), []);
            rig.restart();
            rig.expect_sound();
        });
    }
}

#[test]
fn a_miswrite_is_caught_at_the_write_or_at_the_next_read() {
    for (mode, at_write) in [("buffered", false), ("verified", true), ("bufferless", true)] {
        on_each_layout(&format!("controller.write_mode={mode}"), |rig| {
            let block = VolumeBlock::containing(HIT);
            rig.inject(Fault::Miswrite(block..block + 1));
            rig.put(DATA, 1);
            assert_eq!(rig.counters().sectors_reallocated.get(), u64::from(at_write), "{mode}");
            rig.expect(DATA, 1);
            assert_eq!(rig.counters().blocks_repaired.get(), u64::from(!at_write), "{mode}");
            rig.expect_sound();
        });
    }
}

#[test]
fn damage_is_not_folded_into_parity() {
    for library in [None, Some(LibraryId(3))] {
        let rig = Rig::new("");
        rig.put(DATA, 1);
        let place = rig.place(HIT);
        rig.spoil(FlawKind::Corrupt, Place { library: library.unwrap_or(place.library), ..place });
        rig.put(HIT..HIT + 4096, 2);
        rig.expect_sound();
        rig.kill(Part::Library(neighbour(place).library));
        rig.expect(0..HIT, 1);
        rig.expect(HIT + 4096..DATA.end, 1);
    }
}

#[test]
fn a_zeroed_stretch_of_a_disc_is_not_taken_for_a_hole() {
    for library in [0, 3].map(LibraryId) {
        on_each_layout("", |mut rig| {
            rig.put(DATA, 1);
            let slot = rig.place(HIT).slot;
            rig.stop();
            let file = rig.disk.open(&rig.disc(library, slot)).unwrap();
            file.punch(Areas::of(&rig.config.geometry()).tags.start..file.stat().bytes).unwrap();
            rig.start();
            assert!(rig.volume().extents(DATA).unwrap().iter().all(|extent| extent.stored));
            rig.put(HIT..HIT + 4096, 1);
            rig.expect(DATA, 1);
            Scrub::new(rig.array()).all(Progress::UNWATCHED).unwrap();
            rig.expect_sound();
        });
    }
}

#[test]
fn zeroed_tags_without_parity_read_as_an_error() {
    let mut rig = Rig::new("");
    rig.put(DATA, 1);
    rig.kill(Part::Library(LibraryId(3)));
    let (place, areas) = (rig.place(0), Areas::of(&rig.config.geometry()));
    rig.stop();
    rig.disk
        .open(&rig.disc(place.library, place.slot))
        .unwrap()
        .punch(areas.tags.start..areas.blocks_start)
        .unwrap();
    rig.start();
    assert!(matches!(rig.read(0..4096), Err(Error::Unavailable { .. })));
}

#[test]
fn a_bad_sector_on_a_survivor_costs_only_its_row_s_missing_blocks() {
    on_each_layout("", |rig| {
        rig.put(DATA, 1);
        let place = rig.place(HIT);
        let gone = neighbour(place).library;
        rig.spoil(FlawKind::Unreadable, place);
        rig.disk.erase(&rig.library(gone.0));
        Replacement::new(rig.array(), gone, &rig.library(gone.0)).check().unwrap();
        Replacement::new(rig.array(), gone, &rig.library(gone.0)).begin_rebuild(|| Ok(())).unwrap();
        assert_eq!(rig.run_until_idle(), ArrayState::Healthy);

        let lost = rig.stack().drive.layout.owners(&rig.array().logbook().lost()).unwrap();
        let is_lost = |block| lost.iter().any(|range| range.contains(&block));
        assert_eq!(lost.iter().map(|range| range.end - range.start).sum::<u64>(), 2);
        assert!(is_lost(VolumeBlock::containing(HIT)));
        // The third block of the row is protected again.
        rig.kill(Part::Library(neighbour(neighbour(place)).library));
        for block in (0..DATA.end / 4096).map(VolumeBlock) {
            let bytes = block.offset()..block.offset() + bytes_in(1);
            if is_lost(block) {
                assert!(matches!(rig.read(bytes.clone()), Err(Error::Lost { .. })));
                rig.put(bytes.clone(), 1);
            }
            rig.expect(bytes, 1);
        }
    });
}

#[test]
fn a_catch_up_uses_what_the_returning_disc_still_has_right() {
    let rig = Rig::new("");
    rig.put(DATA, 1);
    let place = rig.place(HIT);
    let away = Part::Picker(neighbour(place).library);
    rig.kill(away);
    rig.put(HIT + 4096..HIT + 65536, 1);
    rig.spoil(FlawKind::Corrupt, place);
    assert!(matches!(rig.read(DATA), Err(Error::Unavailable { .. })));
    rig.repair(away);
    rig.expect_sound();
    rig.expect(DATA, 1);
}

#[test]
fn overwriting_a_bad_block_while_degraded_spares_the_absent_library_s() {
    let rig = Rig::new("");
    rig.put(DATA, 1);
    let place = rig.place(HIT);
    let away = Part::Library(neighbour(place).library);
    rig.kill(away);
    rig.spoil(FlawKind::Corrupt, place);
    rig.put(HIT..HIT + 4096, 1);
    assert!(matches!(rig.read(DATA), Err(Error::Unavailable { .. })));
    rig.repair(away);
    rig.expect_sound();
    rig.expect(DATA, 1);
}

#[test]
fn one_bad_copy_of_a_survivor_s_header_or_alternates_costs_nothing() {
    for offset in [0, 4 << 10, 8 << 10, 24 << 10] {
        let mut rig = Rig::new("");
        rig.put(DATA, 1);
        let disc = rig.disc(LibraryId(1), rig.place(0).slot);
        rig.stop();
        rig.disk.erase(&rig.library(0));
        rig.disk.open(&disc).unwrap().write_at(offset + 20, &[0xff; 30]).unwrap();
        rig.start();
        rig.expect(DATA, 1);
    }
}

#[test]
fn a_write_goes_on_through_more_bad_sectors_than_the_discs_have_alternates() {
    let rig = Rig::new("controller.buffer=16M");
    rig.put(0..8 << 20, 1);
    for offset in (0..8 << 20).step_by(4096) {
        rig.spoil(FlawKind::Unreadable, rig.place(offset));
    }
    rig.put(0..8 << 20, 2);
    rig.expect(0..8 << 20, 2);
    rig.expect_sound();
}

#[test]
fn scrub_repairs_data_and_parity_and_reports_the_rest() {
    on_each_layout("", |rig| {
        rig.put(DATA, 1);
        rig.spoil(FlawKind::Corrupt, rig.place(0));
        rig.spoil(FlawKind::Corrupt, Place { library: LibraryId(3), ..rig.place(204_800) });
        rig.spoil(FlawKind::Corrupt, rig.place(HIT));
        rig.spoil(FlawKind::Corrupt, neighbour(rig.place(HIT)));
        for repaired in [2, 0] {
            let report = Scrub::new(rig.array()).all(Progress::UNWATCHED).unwrap();
            let lost: u64 = report.lost.iter().map(|range| range.end - range.start).sum();
            assert_eq!((report.repaired_blocks, lost), (repaired, 2));
        }
    });
}

#[test]
fn a_disc_that_runs_out_of_alternates_keeps_the_blocks_that_others_need() {
    on_each_layout("", |mut rig| {
        let data = 0..6 << 20;
        rig.put(data.clone(), 1);
        rig.restart();
        let first_disc = data.clone().step_by(4096).map(|offset| rig.place(offset));
        let mut places: Vec<_> =
            first_disc.filter(|at| (at.library, at.slot) == (LibraryId(0), Slot(0))).collect();
        places.sort_by_key(|place| place.row);
        // A disc has 256 alternates. The scrub comes to the other disc's damage after they are gone.
        places[..300].iter().for_each(|place| rig.spoil(FlawKind::Unreadable, *place));
        rig.spoil(FlawKind::Corrupt, Place { library: LibraryId(3), ..places[330] });
        rig.spoil(FlawKind::Corrupt, neighbour(places[340]));
        let report = Scrub::new(rig.array()).all(Progress::UNWATCHED).unwrap();
        assert_eq!((report.repaired_blocks, report.lost), (302, vec![]));
        rig.expect_sound();
        rig.expect(data, 1);
    });
}

#[test]
fn a_bad_sector_that_a_write_has_left_does_not_return_with_a_crash() {
    let mut rig = Rig::new("");
    rig.put(DATA, 1);
    rig.spoil(FlawKind::Unreadable, rig.place(HIT));
    rig.array().poll();
    rig.put(DATA, 2);
    rig.crash();
    rig.start();
    assert_eq!(rig.array().faults().list(), []);
}
