//! Rebuilding on a spare, and what is left of the old library meanwhile.

use std::path::Path;

use super::{Rig, on_each_layout};
use crate::array::{ArrayState, ReplaceError, Replacement};
use crate::base::{LibraryId, Progress, bytes_in};
use crate::hardware::library::{FlawKind, Part};
use crate::store::Store;

const BLOCK: u64 = bytes_in(1);
const MIB: u64 = 1 << 20;
const SPARE: &str = "/spare";

fn set_away(rig: &Rig, library: u8, is_away: bool) {
    rig.disk.set_broken(&rig.library(library), is_away);
    rig.array().poll_now();
}

/// `meanwhile` runs before each step, and says whether to go on.
fn rebuild(rig: &Rig, library: u8, meanwhile: impl FnMut(f64) -> bool) -> Result<(), ReplaceError> {
    let (array, spare) = (rig.array(), Path::new(SPARE));
    Progress::watched(meanwhile, |progress| {
        Replacement::new(array, LibraryId(library), spare).rebuild_on_spare(progress, || Ok(()))
    })
}

#[test]
fn a_spare_gets_what_was_written_before_and_during_its_rebuild() {
    for library in [1, 3] {
        on_each_layout("", |mut rig| {
            rig.put(0..2 * MIB, 1);
            rig.restart();
            set_away(&rig, library, true);
            let mut version = 1;
            let write = |_| {
                version += 1;
                rig.put(0..40 * BLOCK, version);
                true
            };
            rebuild(&rig, library, write).unwrap();
            rig.config.paths = rig.array().membership().directories();
            rig.expect_sound();
            rig.restart();
            rig.kill(Part::Library(LibraryId(0)));
            rig.expect(0..40 * BLOCK, version);
            rig.expect(40 * BLOCK..2 * MIB, 1);
        });
    }
}

#[test]
fn the_old_library_is_used_if_it_returns_when_another_has_failed() {
    on_each_layout("", |rig| {
        rig.put(0..3 * MIB, 1);
        // Until the journals are empty, a library that goes away has missed something.
        (0..2).for_each(|_| rig.array().poll());
        set_away(&rig, 1, true);
        let mut steps = 0;
        let fail_another = |_| {
            steps += 1;
            if steps == 2 {
                set_away(&rig, 2, true);
            }
            true
        };
        rebuild(&rig, 1, fail_another).unwrap_err();
        assert_eq!(rig.state(), ArrayState::Offline);
        set_away(&rig, 1, false);
        rig.expect(0..3 * MIB, 1);
    });
}

#[test]
fn a_block_that_the_old_library_could_restore_is_not_given_up_for_a_spare() {
    // With such discs, one write makes the whole of the data dirty.
    on_each_layout("disc.size=100GB library.slots=1", |mut rig| {
        rig.put(0..MIB, 1);
        rig.restart();
        let place = rig.place(100 * BLOCK);
        let away = (place.library.0 + 1) % 3;
        set_away(&rig, away, true);
        rig.put(MIB..MIB + 24 * BLOCK, 2);
        rig.spoil(FlawKind::Unreadable, place);
        assert!(rebuild(&rig, away, |_| true).unwrap_err().to_string().contains("is away"));
        set_away(&rig, away, false);
        assert!(matches!(rebuild(&rig, away, |_| true), Err(ReplaceError::Returned(_))));
        rig.run_until_idle();
        rig.expect(0..MIB, 1);
    });
}

#[test]
fn discs_that_a_spare_has_from_an_earlier_absence_are_not_believed() {
    let mut rig = Rig::new("");
    let second_set = rig.array().geometry().set_blocks() * BLOCK;
    [0, second_set].into_iter().for_each(|start| rig.put(start..start + MIB, 1));
    set_away(&rig, 1, true);
    rebuild(&rig, 1, |done| done < 0.5).unwrap_err();
    set_away(&rig, 1, false);
    rig.put(0..MIB, 2);
    rig.expect_sound();
    rig.restart();
    set_away(&rig, 1, true);
    rebuild(&rig, 1, |_| true).unwrap();
    rig.expect_sound();
    rig.kill(Part::Library(LibraryId(0)));
    rig.expect(0..MIB, 2);
}

#[test]
fn a_salvage_keeps_the_discs_that_a_spare_has_finished() {
    for layout in ["direct", "shingled"] {
        let rig = Rig::new(&format!("array.layout={layout}"));
        let set_bytes = bytes_in(rig.config.geometry().set_blocks());
        rig.put(0..set_bytes * 3 / 2, 1);
        set_away(&rig, 1, true);
        let first_disc = Path::new(SPARE).join("disc-0000");
        rebuild(&rig, 1, |_| rig.disk.stat(&first_disc).is_err()).unwrap_err();
        rig.disk.erase(&rig.library(2));
        rig.array().poll_now();

        for (library, directory) in [(1, SPARE.into()), (2, rig.library(2))] {
            Replacement::new(rig.array(), LibraryId(library), &directory)
                .install(|| Ok(()))
                .unwrap();
        }
        rig.array().poll_now();
        assert!(rig.stack().salvage(Progress::UNWATCHED).unwrap().losses.ranges() > 0);
        rig.expect(0..set_bytes / 4, 1);
        let names = rig.disk.list(SPARE.as_ref()).unwrap();
        assert!(names.iter().all(|it| !it.ends_with("partial") && !it.starts_with("unfinished")));
    }
}
