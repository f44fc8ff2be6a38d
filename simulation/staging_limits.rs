//! Staging under pressure: full disks, offline sets, scans and races.

use super::Rig;
use super::rig::pattern;
use super::staging::{DATA, SINGLE, block, file_in, stage, staging};
use crate::base::{LibraryId, Slot, VolumeBlock, Wait, bytes_in};
use crate::hardware::library::Part;
use crate::store::Store;
use crate::volume::Volume;

/// The discs share staging's disk, so they get their space before that fills.
fn reserve_first_set(rig: &Rig) {
    for library in (0..4).map(LibraryId) {
        let disc = rig.disk.open(&rig.disc(library, Slot(0))).unwrap();
        disc.reserve(0..disc.stat().bytes).unwrap();
    }
}

#[test]
fn a_set_that_is_offline_holds_up_no_other() {
    for evict in ["lru", "largest"] {
        let (rig, most) = (Rig::new(&format!("{SINGLE} staging.evict={evict}")), 0..768 << 10);
        rig.put(DATA, 1);
        stage(&rig, most.clone(), 2);
        (0..2).for_each(|library| rig.kill(Part::Disc(LibraryId(library), Slot(0))));
        stage(&rig, 13 << 20..17 << 20, 3);
        rig.expect(most, 2);
        rig.expect(13 << 20..17 << 20, 3);
    }
}

#[test]
fn a_scan_in_small_pieces_does_not_push_out_the_working_set() {
    let (rig, scan) = (Rig::new(SINGLE), 1 << 20..3 << 20);
    rig.put(0..scan.end, 1);
    (0..2).for_each(|_| rig.expect(DATA, 1));
    scan.clone().step_by(2048).for_each(|at| rig.expect(at..at + 2048, 1));
    scan.step_by(2048).for_each(|at| stage(&rig, at..at + 2048, 2));
    let recalled = rig.number("recalled_bytes");
    rig.expect(DATA, 1);
    assert_eq!(rig.number("recalled_bytes"), recalled);
}

#[test]
fn it_can_be_emptied_on_a_full_disk_and_migrates_each_block_once() {
    // Different numbers of records leave the journal's end at different places.
    for writes in [125, 126, 254, 1000] {
        let rig = Rig::without_cuts("staging.size=32M");
        rig.put(block(0), 1);
        reserve_first_set(&rig);
        (0..writes).for_each(|at| stage(&rig, block(2 * at), 2));
        rig.disk.limit_free_bytes(Some(0));
        while staging(&rig).migrator().migrate_next().unwrap() {}
        assert_eq!(rig.number("migrated_bytes"), bytes_in(1 + writes));
        assert_eq!(rig.number("unmigrated_bytes"), 0);
    }
}

#[test]
fn a_block_that_returns_to_its_cell_during_a_read_is_not_damaged() {
    let rig = Rig::without_cuts("staging.size=64K");
    let (layout, at) = (&*rig.stack().drive.layout, VolumeBlock(0));
    let data = pattern(block(0), 1).try_into().unwrap();
    std::thread::scope(|scope| {
        let writer = scope.spawn(|| {
            for _ in 0..5000 {
                layout.commit(&[(at, &data)]).unwrap();
                layout.discard(at..at + 1).unwrap();
            }
        });
        while !writer.is_finished() {
            layout.read(at, &mut [[0; 4096]], Wait::Yes).unwrap();
        }
    });
}

#[test]
fn recalls_that_race_with_changes_stage_nothing_stale() {
    let rig = Rig::new("staging.size=64K");
    let (volume, done) =
        (&*rig.stack().drive.controller, std::sync::atomic::AtomicBool::new(false));
    let running = || !done.load(std::sync::atomic::Ordering::Relaxed);
    std::thread::scope(|scope| {
        scope.spawn(|| {
            while running() {
                rig.read(DATA).unwrap();
            }
        });
        scope.spawn(|| {
            while running() {
                rig.migrate().unwrap();
            }
        });
        let writer = scope.spawn(|| {
            for version in 1..1500 {
                let bytes = block(version % 40);
                stage(&rig, bytes.clone(), version);
                rig.expect(bytes.clone(), version);
                if version % 3 == 0 {
                    volume.trim(bytes.clone()).unwrap();
                    assert_eq!(rig.read(bytes).unwrap(), [0; 4096]);
                }
            }
        });
        let outcome = writer.join();
        done.store(true, std::sync::atomic::Ordering::Relaxed);
        outcome.unwrap();
    });
}

#[test]
fn staged_writes_are_taken_off_the_room_before_they_migrate() {
    for layout in ["shingled", "worm"] {
        let rig = Rig::new(&format!("{SINGLE} array.layout={layout}"));
        rig.put(block(1000), 1);
        let room = || rig.stack().drive.layout.space().unwrap().free_bytes;
        let before = room();
        stage(&rig, DATA, 1);
        assert_eq!(before - room(), DATA.end, "{layout}");
    }
}

#[test]
fn clean_copies_give_up_a_disk_that_they_have_filled() {
    for layout in ["shingled", "worm"] {
        let rig = Rig::without_cuts(&format!("staging.size=8M array.layout={layout}"));
        rig.put(0..2 << 20, 1);
        rig.expect(0..2 << 20, 1);
        assert!(rig.number("staged_bytes") > 1 << 20);
        rig.disk.limit_free_bytes(Some(0));
        stage(&rig, DATA, 2);
        rig.expect(DATA, 2);
    }
}

#[test]
fn stored_blocks_are_overwritten_on_a_full_disk_though_nothing_can_migrate() {
    let rig = Rig::without_cuts(SINGLE);
    rig.put(DATA, 1);
    stage(&rig, 4 << 20..5 << 20, 1);
    // Otherwise staging itself would find no space, and pass the write on at once.
    let file = rig.disk.open(&file_in(&rig, "/a")).unwrap();
    file.reserve(0..file.stat().bytes).unwrap();
    rig.disk.fill_up();
    stage(&rig, DATA, 2);
    rig.expect(DATA, 2);
}

#[test]
fn a_long_write_passes_through_what_little_room_staging_has() {
    let rig = Rig::without_cuts("staging.size=8M array.layout=shingled controller.buffer=8M");
    rig.put(DATA, 1);
    stage(&rig, DATA, 2);
    reserve_first_set(&rig);
    rig.disk.limit_free_bytes(Some(64 << 10));
    stage(&rig, 0..1 << 20, 3);
    rig.expect(0..1 << 20, 3);
}
