use std::path::Path;

use super::*;
use crate::base::{BLOCK_BYTES, DriveId, Medium, Place, Row, VolumeBlock, ZERO_BLOCK, bytes_in};
use crate::hardware::disc::{Disc, DiscHeader, Generation};
use crate::model::physics::Physics;
use crate::store::{DiskFault, MemoryStore, SideFile, Source, VolatileStore};

const ID: LibraryId = LibraryId(0);
const SLOTS: u16 = 4;
const SLOT: Slot = Slot(1);
const DRIVE: DriveId = DriveId(0);

fn library() -> Library {
    library_on(Arc::new(MemoryStore::default()))
}

fn library_on(store: Arc<dyn Store>) -> Library {
    let geometry = Geometry {
        data_libraries: 2,
        parity_libraries: 1,
        slots: SLOTS,
        drives: 2,
        unit_rows: 16,
        rows: 1024,
        medium: Medium::Rewritable,
        additions: Default::default(),
    };
    store.create_directory(Path::new("/library")).unwrap();
    let mechanism = Mechanism::new(Physics::default(), bytes_in(1024), bytes_in(16)).unwrap();
    let env = Environment {
        faults: Faults::load(SideFile::new(store.clone(), Path::new("/")), ArrayId(1)).unwrap(),
        store,
        array: ArrayId(1),
        format: Format::V2.into(),
        nonce: 1,
        geometry: geometry.into(),
        mechanism: mechanism.into(),
        modes: Default::default(),
        replayable: true,
        clock: Arc::default(),
        counters: Arc::default(),
    };
    Library::new(ID, Arc::new(env), "/library".into())
}

fn header(library: &Library) -> DiscHeader {
    DiscHeader::blank(ID, SLOT, library.env.geometry(), Generation(1), None)
}

/// A library with the disc of `SLOT` in `DRIVE`.
fn loaded() -> (Library, Disc) {
    let library = library();
    let (disc, _) = library.create_disc(&header(&library)).unwrap();
    library.move_medium(Element::Slot(SLOT), Element::Drive(DRIVE)).unwrap();
    (library, disc)
}

fn inject(library: &Library, fault: Fault) {
    library.faults().change(|list| list.push(fault));
}

fn flaw(kind: FlawKind) -> Fault {
    Fault::Flaw(Flaw::at(kind, Place { slot: SLOT, library: ID, row: Row(0) }, VolumeBlock(0)))
}

/// The first byte of the disc.
fn read(library: &Library, drive: DriveId, disc: &Disc) -> Result<u8, Sense> {
    let mut block = ZERO_BLOCK;
    library.drive(drive, disc)?.read(Row(0), &mut [&mut block], true, Source::Any)?;
    Ok(block[0])
}

fn write(library: &Library, disc: &Disc) -> Result<(), Sense> {
    library.drive(DRIVE, disc)?.write_and_verify(&mut disc.writer(), &[(Row(0), &[7; BLOCK_BYTES])])
}

#[test]
fn a_disc_is_read_only_in_the_drive_that_holds_it() {
    let (library, disc) = loaded();
    write(&library, &disc).unwrap();
    assert!(matches!(read(&library, DriveId(1), &disc), Err(Sense::NotLoaded)));

    library.move_medium(Element::Drive(DRIVE), Element::Slot(SLOT)).unwrap();
    assert!(matches!(read(&library, DRIVE, &disc), Err(Sense::NotLoaded)));
    assert!(matches!(write(&library, &disc), Err(Sense::NotLoaded)));

    library.move_medium(Element::Slot(SLOT), Element::Drive(DriveId(1))).unwrap();
    assert_eq!(read(&library, DriveId(1), &disc).unwrap(), 7);
}

#[test]
fn each_disc_is_in_exactly_one_place_whatever_is_moved() {
    let shelf: Vec<_> = (0..SLOTS).map(|slot| Element::Slot(Slot(slot))).collect();
    let drives = [0, 1].map(|drive| Element::Drive(DriveId(drive)));
    let elements = [&shelf[..], &drives, &[Element::Picker]].concat();
    for seed in 0..20 {
        let (library, mut random) = (library(), fastrand::Rng::with_seed(seed));
        let mut places = shelf.clone();
        for _ in 0..1000 {
            let [from, to] = [(); 2].map(|()| *random.choice(&elements).unwrap());
            let jams = random.u8(..10) == 0;
            if jams {
                inject(&library, Fault::Jam(ID));
            }
            let legal = places.iter().position(|place| *place == from).filter(|disc| {
                (to == shelf[*disc] || drives.contains(&to) && !places.contains(&to))
                    && (from == Element::Picker || !places.contains(&Element::Picker))
            });
            let moved = library.move_medium(from, to);
            assert_eq!(moved.is_ok(), legal.is_some() && !jams, "seed {seed}: {from:?} to {to:?}");
            if let Some(disc) = legal {
                places[disc] = if jams { Element::Picker } else { to };
            }

            let disc_in = |at| (0..SLOTS).find(|disc| places[usize::from(*disc)] == at).map(Slot);
            let found = library.read_element_status().unwrap().positions;
            assert_eq!(found.drives, drives.map(disc_in), "seed {seed}");
            assert_eq!(found.picker, disc_in(Element::Picker), "seed {seed}");
            library.faults().repair(Part::Picker(ID));
        }
    }
}

#[test]
fn each_fault_answers_with_its_own_sense_data() {
    for (fault, sense) in [
        (Fault::Dead(Part::Library(ID)), "HARDWARE ERROR 08/00"),
        (Fault::Dead(Part::Picker(ID)), "HARDWARE ERROR 15/01"),
        (Fault::Dead(Part::Drive(ID, DRIVE)), "HARDWARE ERROR 44/00"),
        (Fault::Dead(Part::Disc(ID, SLOT)), "MEDIUM ERROR 30/00"),
        (flaw(FlawKind::Unreadable), "MEDIUM ERROR 0C/00"),
        (flaw(FlawKind::Miswrite), "MISCOMPARE 1D/00"),
    ] {
        let (library, disc) = loaded();
        inject(&library, fault.clone());
        assert_eq!(write(&library, &disc).unwrap_err().codes().to_string(), sense, "{fault}");
    }
}

#[test]
fn a_failed_drive_gives_up_its_disc_and_takes_no_other() {
    let (library, _) = loaded();
    inject(&library, Fault::Dead(Part::Drive(ID, DRIVE)));
    library.move_medium(Element::Drive(DRIVE), Element::Drive(DriveId(1))).unwrap();
    let refusal = library.move_medium(Element::Slot(Slot(0)), Element::Drive(DRIVE));
    assert!(matches!(refusal, Err(Sense::DriveFailed)));
    assert_eq!(library.read_element_status().unwrap().failed_drives, [DRIVE]);
}

#[test]
fn a_bad_sector_works_again_once_it_is_reassigned() {
    let (library, disc) = loaded();
    inject(&library, flaw(FlawKind::Unreadable));
    assert!(matches!(read(&library, DRIVE, &disc), Err(Sense::Unreadable)));
    library.drive(DRIVE, &disc).unwrap().reassign_blocks(&(Row(0)..Row(1))).unwrap();
    write(&library, &disc).unwrap();
    assert_eq!(read(&library, DRIVE, &disc).unwrap(), 7);
}

#[test]
fn the_stored_fields_keep_their_order() {
    crate::store::expect_schema::<Vec<Fault>>("faults");
}

#[test]
fn a_relocation_keeps_its_progress_when_the_disk_is_full() {
    let disk = VolatileStore::new(Arc::new(MemoryStore::default()));
    let library = library_on(Arc::new(disk.clone()));
    let (disc, _) = library.create_disc(&header(&library)).unwrap();
    disk.create_directory(Path::new("/larger")).unwrap();
    let relocation = library.relocate(Path::new("/larger")).unwrap();
    while relocation.remaining(SLOT).unwrap().is_some() {
        relocation.step(SLOT).unwrap();
    }
    disk.schedule("/library".into(), 0, DiskFault::WriteBack { full: true, evict: false, seed: 0 });
    let mut writer = disc.writer();
    writer.write_blocks(&[(Row(0), &[7; BLOCK_BYTES])]).unwrap();
    writer.sync();
    assert!(crate::store::is_full(&writer.wait().err().unwrap()));
    assert_eq!(relocation.remaining(SLOT).unwrap(), None);
}
