//! The worm layout at its limits: damaged tags, lost snapshots, and the last of the discs.

use super::Rig;
use super::worm::{DATA, WORM, take, write};
use crate::array::Scrub;
use crate::base::{Error, LibraryId, Place, Progress, Slot};
use crate::engine::ByteRange;
use crate::hardware::disc::Areas;
use crate::hardware::library::{FlawKind, Part};
use crate::store::Store;

#[test]
fn a_zeroed_block_without_parity_reads_as_an_error() {
    let mut rig = Rig::new(WORM);
    rig.put(DATA, 1);
    let (place, areas) = (rig.place(0), Areas::of(&rig.config.geometry()));
    rig.kill(Part::Library(LibraryId(3)));
    rig.stop();
    rig.disk.erase(&rig.library(3));
    let file = rig.disk.open(&rig.disc(place.library, place.slot)).unwrap();
    let (tag, block) = (areas.tags.start + place.row.0 * areas.tags.tag_bytes, place.row.0 * 4096);
    file.punch(tag..tag + areas.tags.tag_bytes).unwrap();
    file.punch(areas.blocks_start + block..areas.blocks_start + block + 4096).unwrap();
    rig.start();
    assert!(matches!(rig.read(0..4096), Err(Error::Lost { .. })));
}

#[test]
fn a_damaged_tag_far_ahead_is_not_the_end_of_the_log() {
    let mut rig = Rig::new(WORM);
    rig.put(DATA, 1);
    rig.restart();
    let (blank, areas) = (rig.number("blank_bytes"), Areas::of(&rig.config.geometry()));
    rig.stop();
    let file = rig.disk.open(&rig.disc(LibraryId(1), Slot(0))).unwrap();
    for row in [500, 900, 901] {
        file.write_at(areas.tags.start + row * areas.tags.tag_bytes + 1, &[0x10]).unwrap();
    }
    rig.start();
    assert_eq!(rig.number("blank_bytes"), blank);

    rig.put(DATA.end..14 << 20, 1);
    rig.restart();
    rig.expect(0..14 << 20, 1);
    rig.expect_sound();
}

#[test]
fn a_loss_that_only_a_snapshot_suffers_is_reported() {
    let rig = Rig::new(WORM);
    take(&rig, "before").unwrap();
    rig.put(DATA, 1);
    take(&rig, "hit").unwrap();
    let place = rig.place(8192);
    rig.put(DATA, 2);
    take(&rig, "after").unwrap();
    for library in [place.library, LibraryId(3)] {
        rig.spoil(FlawKind::Corrupt, Place { library, ..place });
    }
    let losses = rig
        .stack()
        .losses(&Scrub::new(rig.array()).all(Progress::UNWATCHED).unwrap().lost)
        .unwrap();
    assert_eq!((losses.ranges(), &losses.lost[..]), (1, &[][..]));
    assert_eq!(losses.lost_in_snapshots[0].snapshot.to_string(), "hit");
    assert_eq!(losses.lost_in_snapshots[0].lost, [ByteRange { offset: 8192, length: 4096 }]);
}

#[test]
fn crashes_take_no_discs_while_nothing_is_written() {
    let mut rig = Rig::new(WORM);
    rig.put(DATA, 1);
    let blank = [0, 1, 2].map(|seed| {
        rig.cut(seed);
        rig.start();
        rig.number("blank_bytes")
    });
    assert_eq!(blank, [blank[0]; 3]);
    rig.put(0..4096, 2);
    rig.cut(3);
    rig.start();
    rig.expect(0..4096, 2);
    rig.expect_sound();
}

#[test]
fn snapshots_leave_room_for_a_recovery_and_a_restart_finds_the_discs_full() {
    let mut rig = Rig::new(&format!("{WORM} library.slots=1"));
    rig.put(DATA, 1);
    (0..1000).find(|number| take(&rig, &format!("s{number}")).is_err()).unwrap();
    assert!(rig.figure("full").is_some());
    rig.crash();
    rig.start();
    let written = rig.counters().disc_bytes_written.get();
    assert!(written >= 3 * 4 * 4096, "no recovery was written: {written}");
    assert!(matches!(write(&rig, DATA, 2), Err(Error::NoSpace(_))));
    rig.stack().drive.roll_back(&"s0".to_owned().try_into().unwrap(), false).unwrap();
    rig.expect(DATA, 1);
    rig.expect_sound();
}

#[test]
fn checkpoints_of_many_snapshots_take_no_more_than_the_records() {
    const SNAPSHOTS: u64 = 12_000;
    let rig = Rig::without_cuts(
        "array.layout=worm array.data_libraries=2 disc.size=512M library.slots=1",
    );
    (0..SNAPSHOTS).for_each(|number| take(&rig, &format!("{number:064}")).unwrap());
    // Each takes two rows for its record and two for its anchor, and pays for a row of checkpoints.
    let rows = rig.number("overhead_bytes") / (2 * 4096);
    assert!(rows <= 5 * SNAPSHOTS + 10, "{rows}");
}
