//! The changer that the host drives.

use std::ops::Range;
use std::sync::Arc;

use super::Rig;
use super::rig::pattern;
use crate::base::{Error, LibraryId, Role, Wait, bytes_in};
use crate::engine::{Changer, ChangerRequest, HostDrive, StorageElement};
use crate::hardware::library::{Fault, Part};
use crate::volume::Volume;

const SOME: Range<u64> = 4096..300 << 10;

fn changer(rig: &Rig) -> Changer {
    Changer::open(rig.stack().clone(), &rig.controller(), rig.config.layout)
}

fn load(changer: &Changer, element: u32, drive: u32) -> anyhow::Result<Arc<dyn Volume>> {
    changer.execute(ChangerRequest::Load(StorageElement(element), HostDrive(drive)))?;
    Ok(changer.offer(&format!("drive/{drive}")).unwrap()?.volume)
}

fn unload(changer: &Changer, drive: u32) -> anyhow::Result<()> {
    changer.execute(ChangerRequest::Unload(None, HostDrive(drive))).map(drop)
}

fn loaded(changer: &Changer) -> Vec<u32> {
    changer.loaded().iter().map(|it| it.storage_element.0).collect()
}

fn write(cartridge: &dyn Volume, bytes: Range<u64>, version: u64) -> Result<(), Error> {
    cartridge.write(bytes.start, &pattern(bytes, version), Wait::Yes)
}

fn holds(cartridge: &dyn Volume, bytes: Range<u64>, version: u64) -> bool {
    Rig::read_from(cartridge, bytes.clone()).unwrap() == pattern(bytes, version)
}

#[test]
fn a_cut_at_any_moment_leaves_what_was_answered_and_no_unloaded_cartridge_unflushed() {
    let mut ends = [0; 4];
    for fuse in 0..150 {
        let mut rig = Rig::new(["", "staging.size=1MiB"][fuse as usize % 2]);
        let before = changer(&rig);
        rig.power.set_fuse(Some(fuse));
        let mut answered = 0;
        let mut note = |is_done: bool| answered += usize::from(is_done && rig.power.has_power());
        if let Ok(cartridge) = load(&before, 2, 0) {
            note(true);
            note(write(&*cartridge, SOME, 1).is_ok() && unload(&before, 0).is_ok());
            note(load(&before, 3, 0).is_ok());
        }
        drop(before);
        rig.cut(fuse);
        rig.start();
        let after = changer(&rig);
        let states: [&[u32]; 4] = [&[], &[2], &[], &[3]];
        let found = (answered..4).take(2).find(|at| states[*at] == loaded(&after));
        let found = found.unwrap_or_else(|| panic!("fuse {fuse}: {:?}", loaded(&after)));
        assert!(found < 2 || holds(&*load(&after, 2, 1).unwrap(), SOME, 1), "fuse {fuse}");
        ends[found] += 1;
    }
    assert!(ends.iter().all(|count| *count > 0), "{ends:?}");
}

#[test]
fn a_client_that_stays_never_reaches_a_later_loading() {
    let rig = Rig::new("");
    let changer = changer(&rig);
    let first = load(&changer, 1, 0).unwrap();
    for element in [2, 1] {
        unload(&changer, 0).unwrap();
        let next = load(&changer, element, 0).unwrap();
        write(&*next, SOME, 2).unwrap();
        assert!(matches!(write(&*first, SOME, 1), Err(Error::Unloaded)));
        assert!(matches!(Rig::read_from(&*first, SOME), Err(Error::Unloaded)));
        assert!(first.trim(SOME).is_err() && holds(&*next, SOME, 2));
    }
}

#[test]
fn a_cartridge_that_cannot_be_flushed_stays_loaded_and_keeps_its_client() {
    let rig = Rig::new("");
    let changer = changer(&rig);
    let cartridge = load(&changer, 1, 0).unwrap();
    write(&*cartridge, SOME, 1).unwrap();
    let libraries = [0, 1].map(|it| Part::Library(LibraryId(it)));
    libraries.iter().for_each(|it| rig.kill(*it));
    assert!(unload(&changer, 0).is_err() && load(&changer, 2, 1).is_err());
    assert_eq!(loaded(&changer), [1]);
    libraries.iter().for_each(|it| rig.repair(*it));
    rig.run_until_idle();
    assert!(holds(&*cartridge, SOME, 1));
    unload(&changer, 0).unwrap();
}

#[test]
fn moves_take_their_time_and_go_on_when_a_picker_jams() {
    let rig = Rig::new("timing.mode=virtual");
    let changer = changer(&rig);
    for round in 0..3 {
        if round == 1 {
            rig.inject(Fault::Jam(LibraryId(2)));
        }
        assert!(rig.timed(|| _ = load(&changer, 2, 0).unwrap()) > 1.0);
        let cartridge = changer.offer("drive/0").unwrap().unwrap().volume;
        assert!(round == 0 || holds(&*cartridge, SOME, round - 1));
        write(&*cartridge, SOME, round).unwrap();
        cartridge.flush().unwrap();
        assert!(rig.timed(|| unload(&changer, 0).unwrap()) > 1.0);
        assert!(rig.array().membership().mounted().is_empty());
    }
}

#[test]
fn cartridges_are_the_drives_own_bytes_and_grow_with_an_added_library() {
    let mut rig = Rig::new("array.data_libraries=2 library.slots=3");
    let size = bytes_in(rig.array().geometry().set_blocks());
    rig.put(0..3 * size, 1);
    rig.add_library(Role::Data).unwrap();
    let changer = changer(&rig);
    let cartridge = load(&changer, 2, 0).unwrap();
    assert_eq!(cartridge.size(), size * 3 / 2);
    assert_eq!(Rig::read_from(&*cartridge, 0..size).unwrap(), pattern(size..2 * size, 1));

    let (across, added) = (size - 5000..size + 5000, 3 * size + size / 2);
    write(&*cartridge, across.clone(), 2).unwrap();
    assert!(holds(&*cartridge, across.clone(), 2));
    let parts = [2 * size - 5000..2 * size, added..added + 5000].map(|it| rig.read(it).unwrap());
    assert_eq!(parts.concat(), pattern(across, 2));
    rig.expect(2 * size..3 * size, 1);
}
