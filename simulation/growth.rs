//! Adding slots.

use super::rig::settings;
use super::{LAYOUTS, Rig, on_each_layout};
use crate::array::Label;
use crate::base::{LibraryId, Size};
use crate::hardware::library::Part;
use crate::volume::{Snapshot, Volume};

const MIB: u64 = 1 << 20;

#[test]
fn the_new_room_can_be_filled_and_snapshots_keep_their_size() {
    on_each_layout("", |mut rig| {
        let snap = |rig: &Rig, name: &str| {
            let snapshot = Snapshot::new(name.to_owned().try_into().unwrap(), 0);
            rig.stack()
                .drive
                .snapshots()
                .into_iter()
                .for_each(|it| it.create(snapshot.clone()).unwrap());
            (snapshot.name, rig.volume().size())
        };
        rig.put(0..MIB, 1);
        // The map has a tree before the volume grows.
        rig.restart();
        let small = snap(&rig, "small");
        rig.put(MIB..2 * MIB, 1);
        rig.restart();
        rig.grow(rig.config.slots + 4).unwrap();
        let size = rig.volume().size();
        assert!(size > small.1 + 16 * MIB && size == rig.config.drive_bytes().unwrap());
        rig.put(small.1 - MIB..size, 2);
        let large = snap(&rig, "large");
        rig.grow(rig.config.slots + 1).unwrap();
        for _ in 0..2 {
            rig.crash();
            rig.start();
            rig.expect(0..2 * MIB, 1);
            rig.expect(small.1 - MIB..size, 2);
            for (name, size) in [&small, &large] {
                let drive = rig.stack().drive.open_snapshot(name);
                assert!(drive.is_none_or(|drive| drive.size() == *size));
            }
            rig.restart();
        }
        rig.expect_sound();
        assert!(rig.grow(2).unwrap_err().to_string().contains("cannot shrink"));
    });
}

#[test]
fn a_cut_at_any_moment_leaves_one_size_or_the_other_and_every_label() {
    for (fuse, seed) in (1..90).flat_map(|fuse| (0..3).map(move |seed| (fuse, seed))) {
        let mut rig = Rig::new(LAYOUTS[fuse as usize % LAYOUTS.len()]);
        rig.put(0..4096, 1);
        (0..seed).for_each(|_| rig.restart());
        let before = rig.config.slots;
        rig.power.set_fuse(Some(fuse));
        let has_grown = rig.grow(400).is_ok() && rig.power.has_power();
        rig.cut(seed);
        rig.start();
        let slots = rig.array().geometry().slots;
        assert!(slots == 400 || slots == before && !has_grown, "fuse {fuse}");
        for library in 0..4 {
            let label = Label::read(&rig.disk, &rig.library(library)).unwrap();
            assert_eq!(label.body.geometry.slots, slots, "fuse {fuse}");
        }
        rig.expect(0..4096, 1);
    }
}

#[test]
fn a_library_that_was_away_learns_of_it() {
    let mut rig = Rig::new("");
    rig.put(0..4096, 1);
    let slots_of = |rig: &Rig| Label::read(&rig.disk, &rig.library(1)).unwrap().body.geometry.slots;
    rig.kill(Part::Picker(LibraryId(1)));
    rig.state();
    rig.grow(9).unwrap();
    assert_eq!(slots_of(&rig), 3);
    rig.repair(Part::Picker(LibraryId(1)));
    assert_eq!(slots_of(&rig), 9);
    rig.expect_sound();
}

#[test]
fn a_manifest_that_outgrows_its_place_survives_cuts() {
    let mut rig = Rig::without_cuts("array.layout=shingled library.slots=1 shingled.band=12K");
    rig.grow(56).unwrap();
    let size = rig.volume().size() / 4096 * 4096;
    rig.put(0..size, 1);
    rig.stop();
    let has_annex = |rig: &Rig| {
        let mut disc = vec![0; 8 * MIB as usize];
        let file =
            crate::store::Store::open(&rig.disk, &rig.disc(LibraryId(0), Default::default()))
                .unwrap();
        disc.truncate(file.stat().bytes as usize);
        file.read_at(0, &mut disc).unwrap();
        disc.chunks(4096).any(|block| block.starts_with(b"RYSHANX"))
    };
    assert!(has_annex(&rig));
    rig.allow_cuts();
    for fuse in (1..400).step_by(7) {
        rig.start();
        rig.put(0..4096, fuse);
        rig.power.set_fuse(Some(fuse));
        let _ = rig.stack().close();
        rig.cut(fuse);
        rig.power.set_fuse(Some(fuse / 2 + 1));
        let _ = rig.try_start();
        rig.cut(fuse);
        rig.start();
        rig.expect(0..4096, fuse);
        rig.expect(size - MIB..size, 1);
        rig.stop();
    }
    rig.start();
    rig.expect(4096..size, 1);
    rig.expect_sound();
}

#[test]
fn a_size_gets_the_fewest_slots_that_reach_it() {
    for layout in ["direct", "shingled", "worm"] {
        let config = settings(&format!("array.layout={layout}"));
        let slots = config.slots_for(Size(10_000_000_000_000)).unwrap();
        let bytes =
            |slots| settings(&format!("array.layout={layout} library.slots={slots}")).drive_bytes();
        assert!(
            (bytes(slots - 1).unwrap() + 1..=bytes(slots).unwrap()).contains(&10_000_000_000_000)
        );
        assert!(config.slots_for(Size(1 << 60)).unwrap_err().to_string().contains("at most"));
    }
}
