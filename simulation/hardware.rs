//! Drives, pickers and discs that die.

use super::{Rig, on_each_layout};
use crate::array::{ArrayState, LibraryState, PartState};
use crate::base::{DriveId, Error, LibraryId, Slot, Wait, bytes_in};
use crate::hardware::library::{Fault, Part};

const DATA: std::ops::Range<u64> = 0..1 << 20;
const ONE: LibraryId = LibraryId(1);

#[test]
fn a_dead_drive_fails_over_without_parity() {
    on_each_layout("", |rig| {
        rig.put(DATA, 1);
        let slot = rig.place(0).slot;
        let drives = || rig.array().report().libraries.swap_remove(1).drives;
        let used = drives().iter().position(|drive| drive.slot == Some(slot)).unwrap();
        rig.kill(Part::Drive(ONE, DriveId(used as u8)));
        rig.expect(DATA, 1);
        rig.put(DATA, 2);
        rig.expect(DATA, 2);

        assert_eq!((drives()[used].state, drives()[used].slot), (PartState::Failed, None));
        assert_eq!(rig.state(), ArrayState::Healthy);
        assert_eq!(rig.counters().blocks_reconstructed.get(), 0);
        rig.repair(Part::Drive(ONE, DriveId(used as u8)));
        assert_eq!(drives()[used].state, PartState::Ok);
    });
}

#[test]
fn a_library_that_is_out_is_covered_and_then_catches_up_on_only_what_changed() {
    let both_drives = [0, 1].map(|drive| Part::Drive(ONE, DriveId(drive)));
    for parts in [
        &both_drives[..],
        &[Part::Picker(ONE)],
        &[Part::Library(ONE)],
        &[Part::Picker(LibraryId(3))],
    ] {
        on_each_layout("", |mut rig| {
            rig.put(0..6 << 20, 1);
            rig.restart();
            parts.iter().for_each(|part| rig.kill(*part));
            rig.put(0..96 << 10, 2);
            rig.restart();
            assert_eq!(rig.state(), ArrayState::Degraded, "{parts:?}");
            rig.expect(0..96 << 10, 2);

            parts.iter().for_each(|part| rig.repair(*part));
            assert_eq!(rig.state(), ArrayState::Rebuilding);
            rig.expect(0..96 << 10, 2);
            rig.expect_sound();
            // The disc holds over 500 blocks.
            assert!(
                (8..100).contains(&rig.counters().blocks_rebuilt.get()),
                "{:?}",
                rig.counters()
            );
            rig.kill(Part::Library(LibraryId(0)));
            rig.expect(0..96 << 10, 2);
            rig.expect(96 << 10..6 << 20, 1);
        });
    }
}

#[test]
fn a_killed_disc_degrades_only_its_own_set() {
    let rig = Rig::new("");
    let second = bytes_in(rig.array().geometry().set_blocks());
    rig.put(DATA, 1);
    rig.put(second..second + DATA.end, 1);
    rig.kill(Part::Disc(ONE, Slot(0)));
    rig.kill(Part::Disc(LibraryId(2), Slot(1)));
    rig.put(DATA, 2);
    rig.expect(DATA, 2);
    rig.expect(second..second + DATA.end, 1);
    assert_eq!(rig.state(), ArrayState::Degraded);

    rig.kill(Part::Disc(LibraryId(2), Slot(0)));
    assert!(matches!(rig.read(DATA), Err(Error::SetOffline { .. })));
    assert!(matches!(rig.volume().write(0, &[1; 4096], Wait::Yes), Err(Error::SetOffline { .. })));
    rig.put(second..second + DATA.end, 3);
    rig.repair(Part::Library(ONE));
    rig.repair(Part::Library(LibraryId(2)));
    rig.expect_sound();
    rig.expect(DATA, 2);
}

#[test]
fn a_picker_that_fails_in_a_move_keeps_the_disc_until_it_is_repaired() {
    let mut rig = Rig::new("");
    rig.put(DATA, 1);
    rig.restart();
    rig.inject(Fault::Jam(ONE));
    rig.expect(DATA, 1);
    rig.put(DATA, 2);
    assert_eq!(rig.state(), ArrayState::Degraded);
    let library = rig.array().report().libraries.swap_remove(1);
    assert_eq!((library.state, library.picker), (LibraryState::Failed, PartState::Failed));
    assert_eq!(library.picker_holds, Some(Slot(0)));
    assert!(library.drives.iter().all(|drive| drive.slot.is_none()));

    rig.repair(Part::Picker(ONE));
    rig.expect_sound();
    assert_eq!(rig.array().report().libraries[1].picker_holds, None);
    rig.expect(DATA, 2);
}

#[test]
fn as_many_libraries_may_be_lost_as_there_is_parity() {
    for parity in 1..=3 {
        on_each_layout(&format!("array.parity_libraries={parity}"), |rig| {
            rig.put(DATA, 1);
            for library in 0..parity {
                rig.kill(Part::Library(LibraryId(library)));
                rig.put(5000..9000, 2);
                rig.expect(9000..DATA.end, 1);
            }
            (0..parity).for_each(|library| rig.repair(Part::Library(LibraryId(library))));
            rig.expect_sound();
            (3..3 + parity).for_each(|library| rig.kill(Part::Library(LibraryId(library))));
            rig.expect(5000..9000, 2);
        });
    }
}

/// Readers and writers on more sets than there are drives, so that discs are asked for while they
/// are being unloaded, and drives die under them.
#[test]
fn many_threads_share_the_drives() {
    let rig = Rig::new("library.slots=6");
    let set_bytes = bytes_in(rig.array().geometry().set_blocks());
    std::thread::scope(|scope| {
        for thread in 0..12 {
            let rig = &rig;
            scope.spawn(move || {
                // Two threads share each block, and each stripe.
                let start = thread / 2 * set_bytes + thread % 2 * 30_000;
                for version in 1..40 {
                    rig.put(start..start + 30_000, version);
                    rig.expect(start..start + 30_000, version);
                }
            });
        }
        for drive in (0..40).map(|round| Part::Drive(LibraryId(round % 4), DriveId(round / 4 % 2)))
        {
            rig.kill(drive);
            rig.read(0..4096).unwrap();
            rig.repair(drive);
        }
    });
    rig.expect_sound();
}
