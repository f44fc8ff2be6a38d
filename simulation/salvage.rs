//! Damage beyond parity that the random histories do not reach.

use super::rig::pattern;
use super::volume_limits;
use super::{Rig, on_each_layout};
use crate::array::{ArrayState, Replacement, Salvager, Scrub};
use crate::base::{LibraryId, Medium, Place, Progress, Row, Slot, Wait, bytes_in, cut};
use crate::engine::{ByteRange, Salvage};
use crate::hardware::disc::Areas;
use crate::hardware::library::{FlawKind, Part};
use crate::store::Store;
use crate::volume::{Snapshot, SnapshotName};

const DATA: std::ops::Range<u64> = 0..1 << 20;
const HIT: u64 = 409_600;

fn salvage(rig: &Rig) -> Salvage {
    let salvage = rig.stack().salvage(Progress::UNWATCHED).unwrap();
    rig.stack().start(&rig.config).unwrap();
    assert_eq!(rig.state(), ArrayState::Healthy);
    salvage
}

/// Checks that exactly the listed blocks of `DATA` fail, and counts them.
fn count_lost(rig: &Rig, lost: &[ByteRange], version: u64) -> usize {
    let is_lost = |offset: &u64| {
        let listed = lost.iter().any(|it| (it.offset..it.offset + it.length).contains(offset));
        if listed {
            assert!(rig.read(*offset..offset + 4096).is_err())
        } else {
            rig.expect(*offset..offset + 4096, version)
        }
        listed
    };
    DATA.step_by(4096).filter(is_lost).count()
}

#[test]
fn a_dead_set_keeps_what_its_other_discs_hold() {
    on_each_layout("", |rig| {
        rig.put(DATA, 1);
        // The rows that are still in the journal would be foreseen as lost, to be safe.
        (0..2).for_each(|_| rig.array().poll());
        let slot = rig.place(0).slot;
        [0, 1].into_iter().for_each(|library| rig.kill(Part::Disc(LibraryId(library), slot)));
        assert_eq!(rig.state(), ArrayState::Offline);
        let foreseen = rig.stack().assess(Progress::UNWATCHED).unwrap().losses.lost;
        assert_eq!(rig.state(), ArrayState::Offline);

        let lost = salvage(&rig).losses.lost;
        assert_eq!(lost, foreseen);
        // Two of the three data discs.
        assert!((160..=180).contains(&count_lost(&rig, &lost, 1)));
        rig.put(DATA, 2);
        rig.kill(Part::Library(LibraryId(2)));
        rig.expect(DATA, 2);
    });
}

#[test]
fn what_a_salvage_marks_as_lost_takes_no_space_but_for_its_tags() {
    let rig = Rig::new("");
    rig.put(0..4096, 1);
    [1, 3].into_iter().for_each(|library| rig.kill(Part::Disc(LibraryId(library), Slot(0))));
    let disc_bytes = bytes_in(rig.config.geometry().rows);
    rig.disk.limit_free_bytes(Some(disc_bytes / 4));
    let lost = salvage(&rig).losses.lost;
    assert_eq!(lost.iter().map(|it| it.length).sum::<u64>(), disc_bytes);
    rig.expect(0..4096, 1);

    rig.disk.limit_free_bytes(None);
    let beside = lost[2].offset - lost[2].length..lost[2].offset;
    rig.put(beside.start..beside.start + 4096, 2);
    rig.disk.fill_up();
    rig.volume().trim(beside).unwrap();

    rig.disk.limit_free_bytes(None);
    let rewritten = lost[1].offset..lost[1].offset + 4096;
    rig.put(rewritten.clone(), 2);
    rig.kill(Part::Library(LibraryId(1)));
    rig.expect(rewritten.clone(), 2);
    assert!(rig.read(rewritten.end..rewritten.end + 4096).is_err());
}

#[test]
fn a_disc_that_returns_after_the_listing_has_lost_nothing() {
    on_each_layout("", |rig| {
        rig.put(DATA, 1);
        let discs = [0, 1].map(|library| Part::Disc(LibraryId(library), rig.place(0).slot));
        discs.into_iter().for_each(|disc| rig.kill(disc));
        rig.run_until_idle();
        assert_ne!(rig.stack().assess(Progress::UNWATCHED).unwrap().losses.lost, []);
        discs.into_iter().for_each(|disc| rig.repair(disc));
        rig.expect_sound();
        rig.expect(DATA, 1);
    });
}

#[test]
fn a_rebuild_that_a_bad_sector_of_the_host_has_paused_can_be_finished() {
    on_each_layout("", |rig| {
        rig.put(DATA, 1);
        let place = rig.place(HIT);
        let bad = Areas::of(&rig.config.geometry()).blocks_start + bytes_in(place.row.0);
        let gone = LibraryId((place.library.0 + 1) % 3);
        rig.power.fail_reads_of(Some((rig.disc(place.library, place.slot), bad..bad + 512)));
        rig.disk.erase(&rig.disc(gone, place.slot));
        assert_eq!(rig.run_until_idle(), ArrayState::Rebuilding);
        assert_eq!(count_lost(&rig, &salvage(&rig).losses.lost, 1), 2);
    });
}

#[test]
fn a_staged_block_that_is_damaged_is_given_up_and_never_reads_as_an_older_one() {
    for layout in ["direct", "shingled", "worm"] {
        let mut rig = Rig::new(&format!("array.layout={layout} staging.size=2M worm.bucket=64K"));
        rig.put(DATA, 1);
        rig.volume().write(HIT, &[7; 4096], Wait::Yes).unwrap();
        rig.volume().flush().unwrap();
        let directory = rig.config.staging_shape("/array".as_ref()).unwrap().paths.remove(0);
        let file = rig.disk.open(&directory.join(&rig.disk.list(&directory).unwrap()[0])).unwrap();
        let mut block = [0; 4096];
        let holds_it = |at: &u64| file.read_at(*at, &mut block).is_ok() && block == [7; 4096];
        let cell = (0..file.stat().bytes).step_by(4096).find(holds_it).unwrap();
        file.write_at(cell, b"rot").unwrap();
        assert!(rig.migrate().is_err());

        let lost = salvage(&rig).losses.lost;
        rig.migrate().unwrap();
        rig.restart();
        assert_eq!(count_lost(&rig, &lost, 1), 1, "{layout}");
    }
}

#[test]
fn a_log_that_has_lost_a_record_and_its_replica_keeps_the_earlier_drive_as_a_snapshot() {
    const WORM: &str = "array.layout=worm staging.size=2M worm.bucket=64K";
    for (layout, later_writes) in [("array.layout=shingled", 0..1), (WORM, 0..1), (WORM, 0..0)] {
        let mut rig = Rig::new(layout);
        rig.put(DATA, 1);
        rig.restart();
        rig.put(8192..12_288, 2);
        later_writes.for_each(|_| rig.put(HIT..HIT + 4096, 3));
        // The rows of that write, and of the record and the anchor that tell of it.
        let first = rig.place(8192);
        let rows = if layout.contains("worm") { 3 } else { 1 };
        for (row, library) in (0..rows).flat_map(|row| (0..3).map(move |at| (row, LibraryId(at)))) {
            rig.array().scramble(Place { library, row: first.row + row, ..first }, false).unwrap();
        }
        rig.crash();
        rig.disk.erase(&rig.controller().join("replica"));
        assert!(format!("{:#}", rig.try_start().unwrap_err()).contains("railyard salvage"));

        let found = salvage(&rig);
        rig.restart();
        assert!(found.notes[0].contains("salvaged-1"), "{layout}");
        assert!(rig.read(8192..12_288).is_err() && rig.read(0..4096).is_err());
        let name = SnapshotName::try_from("salvaged-1".to_owned()).unwrap();
        assert!(rig.read_snapshot(&name, DATA).unwrap() == super::rig::pattern(DATA, 1));
        rig.put(DATA, 4);
        rig.expect(DATA, 4);
    }
}

#[test]
fn a_snapshot_of_a_lost_log_lists_what_the_cleaner_has_wiped_since() {
    let mut rig = Rig::new("array.layout=shingled");
    rig.put(DATA, 1);
    rig.restart();
    [2, 3].into_iter().for_each(|version| rig.put(8192..12_288, version));
    let last = rig.place(8192);
    rig.put(0..4096, 4);
    for library in (0..3).map(LibraryId) {
        rig.array().scramble(Place { library, ..last }, false).unwrap();
    }
    let Medium::Shingled(shingles) = rig.config.geometry().medium else { unreachable!() };
    let Place { slot, row, .. } = rig.place(HIT);
    rig.array().wipe(slot, &[row..Row(row.0.next_multiple_of(shingles.band_rows))]).unwrap();
    rig.crash();
    rig.disk.erase(&rig.controller().join("replica"));
    rig.try_start().unwrap_err();

    let losses = salvage(&rig).losses.lost_in_snapshots.remove(0);
    for at in DATA.step_by(4096) {
        let listed = losses.lost.iter().any(|it| (it.offset..it.offset + it.length).contains(&at));
        let found = rig.read_snapshot(&losses.snapshot.whole().unwrap(), at..at + 4096).ok();
        assert!(found == (!listed).then(|| pattern(at..at + 4096, 1)), "{at}");
    }
    assert!(rig.read_snapshot(&losses.snapshot.whole().unwrap(), 0..4096).is_ok());
    assert!(rig.read_snapshot(&losses.snapshot.whole().unwrap(), HIT..HIT + 4096).is_err());
}

#[test]
fn an_index_from_a_backup_has_nothing_trimmed_that_can_be_read() {
    let mut rig = Rig::new("staging.size=2M");
    rig.put(DATA.end..DATA.end + 4096, 1);
    let backup = rig.fork();
    rig.put(DATA, 1);
    rig.migrate().unwrap();
    let place = rig.place(HIT);
    for library in (0..3).map(LibraryId) {
        rig.array().scramble(Place { library, ..place }, false).unwrap();
    }
    rig.crash();
    let directory = rig.config.staging_shape("/array".as_ref()).unwrap().paths.remove(0);
    rig.disk.copy_from(&backup.disk, &directory, &directory);
    rig.start();
    let lost = salvage(&rig).losses.lost;
    rig.restart();
    assert_eq!(count_lost(&rig, &lost, 1), 3);
}

#[test]
fn what_only_staging_knew_to_be_unwritten_stays_readable_without_it() {
    for layout in ["direct", "shingled", "worm worm.bucket=64K"] {
        let mut rig = Rig::new(&format!("array.layout={layout} staging.size=2M"));
        rig.put(DATA, 1);
        rig.migrate().unwrap();
        let slot = rig.place(HIT).slot;
        rig.stop();
        rig.disk.erase(&rig.controller().join("replica"));
        (0..4).for_each(|library| rig.disk.erase(&rig.disc(LibraryId(library), slot)));
        let _ = rig.try_start();
        let listed = salvage(&rig).losses.lost;
        assert_eq!(listed.iter().map(|it| it.length).sum::<u64>(), DATA.end, "{layout}");

        rig.stop();
        rig.config.staging.size = None;
        rig.start();
        assert!(
            rig.read(DATA.end..2 * DATA.end).unwrap() == vec![0; DATA.end as usize],
            "{layout}"
        );
    }
}

#[test]
fn a_replica_that_has_missed_writes_is_not_believed() {
    for layout in ["array.layout=shingled", "array.layout=worm staging.size=2M worm.bucket=64K"] {
        let mut rig = Rig::new(layout);
        rig.put(DATA, 1);
        rig.restart();
        assert!(rig.array().replica().is_current());
        let earlier = rig.disk.fork();
        rig.power.fail_syncs_under(Some(rig.controller().join("replica-0000")));
        rig.put(DATA, 2);
        assert!(!rig.array().replica().is_current());
        rig.power.fail_syncs_under(None);
        rig.crash();
        for name in ["replica", "replica-0000"].map(|name| rig.controller().join(name)) {
            rig.disk.copy_from(&earlier, &name, &name);
        }
        let mut dead = rig.fork();
        (0..2).for_each(|library| dead.disk.erase(&dead.disc(LibraryId(library), Slot(0))));
        dead.start();
        assert!(!dead.array().replica().is_current());

        rig.start();
        assert!(rig.array().replica().is_current(), "it is made again");
    }
}

#[test]
fn a_map_outlasts_a_lost_library_and_a_bad_sector() {
    let mut rig = Rig::new("array.layout=shingled");
    rig.put(DATA, 1);
    let early = Snapshot::new("early".to_owned().try_into().unwrap(), 0);
    rig.stack().drive.layout.snapshots().unwrap().create(early).unwrap();
    (0..8).for_each(|block| rig.put(block * 4096..(block + 1) * 4096, 2));
    // Its record's header is beside it, on library 0.
    rig.spoil(FlawKind::Corrupt, rig.place(5 * 4096));
    rig.cut(1);
    rig.disk.erase(&rig.library(0));
    rig.start();
    rig.expect(0..8 * 4096, 2);
    rig.expect(8 * 4096..DATA.end, 1);
}

#[test]
fn a_replica_that_is_from_a_backup_or_damaged_is_made_again() {
    for layout in ["array.layout=shingled", "array.layout=worm staging.size=2M worm.bucket=64K"] {
        let mut rig = Rig::new(layout);
        rig.put(DATA, 1);
        let backup = rig.disk.fork();
        rig.put(0..4096, 2);
        rig.crash();
        rig.disk.copy_from(
            &backup,
            &rig.controller().join("replica"),
            &rig.controller().join("replica"),
        );
        let first_set = rig.controller().join("replica-0000");
        rig.disk.copy_from(&backup, &first_set, &first_set);
        let mut dead = rig.fork();
        (0..2).for_each(|library| dead.disk.erase(&dead.disc(LibraryId(library), Slot(0))));
        dead.start();
        assert!(!dead.array().replica().is_current(), "{layout}");

        rig.start();
        rig.disk.erase(&first_set);
        rig.restart();
        let file = rig.disk.open(&first_set).unwrap();
        // The first block follows the sums.
        let block = file.next_data(bytes_in(7)).unwrap().unwrap();
        file.write_at(block, b"rot").unwrap();
        Scrub::new(rig.array()).all(Progress::UNWATCHED).unwrap();
        assert!(!rig.array().replica().is_current(), "{layout}");
        rig.run_until_idle();
        assert!(rig.array().replica().is_current(), "{layout}");
    }
}

#[test]
fn a_write_once_disc_is_repaired_past_alternates_that_are_damaged() {
    let rig = Rig::new("array.layout=worm staging.size=2M worm.bucket=64K");
    rig.put(DATA, 1);
    let (place, geometry) = (rig.place(HIT), rig.config.geometry());
    let file = rig.disk.open(&rig.disc(place.library, place.slot)).unwrap();
    file.write_at(Areas::of(&geometry).blocks_start + bytes_in(geometry.rows), &[9; 20_000])
        .unwrap();
    rig.spoil(FlawKind::Corrupt, place);
    assert_eq!(Scrub::new(rig.array()).all(Progress::UNWATCHED).unwrap().repaired_blocks, 1);
    rig.expect_sound();
}

#[test]
fn more_discs_than_parity_can_wear_out_at_once() {
    let mut rig = Rig::new("array.layout=worm staging.size=2M worm.bucket=64K");
    rig.put(DATA, 1);
    let (slot, geometry) = (rig.place(HIT).slot, rig.config.geometry());
    // Repairs find every alternate sector recorded already.
    let areas = Areas::of(&geometry);
    let garbage = vec![9; bytes_in(areas.physical_blocks - geometry.rows) as usize];
    for (library, damaged_row) in [(0, 20), (1, 30)] {
        let file = rig.disk.open(&rig.disc(LibraryId(library), slot)).unwrap();
        file.write_at(areas.blocks_start + bytes_in(damaged_row), &[9; 20_000]).unwrap();
        file.write_at(areas.blocks_start + bytes_in(geometry.rows), &garbage).unwrap();
        file.sync().unwrap();
    }
    rig.restart();
    assert_eq!(Scrub::new(rig.array()).all(Progress::UNWATCHED).unwrap().lost, []);
    rig.expect_sound();
    rig.expect(DATA, 1);
    rig.put(DATA, 2);
    rig.expect(DATA, 2);
}

#[test]
fn a_write_once_log_without_its_replica_keeps_the_blank_rows_of_a_dead_set() {
    for gone in [&[0, 3][..], &[1, 2], &[0, 1, 2, 3]] {
        let mut rig = Rig::new("array.layout=worm staging.size=2M worm.bucket=64K library.slots=1");
        rig.put(DATA, 1);
        let blank_bytes = rig.number("blank_bytes");
        rig.stop();
        rig.disk.erase(&rig.controller().join("replica"));
        gone.iter().for_each(|library| rig.disk.erase(&rig.disc(LibraryId(*library), Slot(0))));
        let _ = rig.try_start();
        assert_ne!(count_lost(&rig, &salvage(&rig).losses.lost, 1), 0);
        assert!(rig.number("blank_bytes") > blank_bytes * 9 / 10, "{gone:?}");
        rig.put(DATA, 2);
        rig.restart();
        assert_eq!(rig.state(), ArrayState::Healthy);
        rig.kill(Part::Library(LibraryId(1)));
        rig.expect(DATA, 2);
    }
}

#[test]
fn a_replica_from_a_backup_is_noticed_whichever_library_is_lost() {
    let mut rig = Rig::new("array.layout=worm staging.size=2M worm.bucket=64K");
    rig.put(DATA, 1);
    let backup = rig.disk.fork();
    rig.put(0..4096, 2);
    rig.crash();
    for name in ["replica", "replica-0000"].map(|name| rig.controller().join(name)) {
        rig.disk.copy_from(&backup, &name, &name);
    }
    for library in 0..4 {
        let mut rig = rig.fork();
        rig.disk.erase(&rig.library(library).join("replica-receipt"));
        // A set that is offline keeps the replica from being made again.
        (0..2).for_each(|library| rig.disk.erase(&rig.disc(LibraryId(library), Slot(0))));
        rig.start();
        assert!(!rig.array().replica().is_current(), "{library}");
    }
}

#[test]
fn a_full_log_with_scattered_losses_can_be_written_again() {
    for has_replica in [true, false] {
        let mut rig = Rig::new(
            "array.layout=shingled array.data_libraries=5 array.stripe_unit=4K library.slots=1",
        );
        let size = rig.volume().size();
        let write_scattered = |rig: &Rig, version| {
            let mut offsets: Vec<_> = (0..size).step_by(4096).collect();
            fastrand::Rng::with_seed(version).shuffle(&mut offsets);
            for offset in offsets {
                let block = pattern(offset..offset + 4096, version);
                rig.volume().write(offset, &block, Wait::Yes).unwrap();
            }
            rig.volume().flush().unwrap();
        };
        write_scattered(&rig, 1);
        rig.stop();
        if !has_replica {
            rig.disk.erase(&rig.controller().join("replica"));
        }
        // The first two discs keep the manifest and the records' headers.
        (2..4).for_each(|library| rig.disk.erase(&rig.disc(LibraryId(library), Slot(0))));
        let _ = rig.try_start();
        assert_ne!(salvage(&rig).losses.lost, []);
        write_scattered(&rig, 2);
        rig.expect(0..size, 2);
    }
}

/// Freeing a band is not logged, so a replay takes it for used, and a salvage then marks it as lost.
#[test]
fn a_crowded_log_has_bands_to_work_in_after_a_crash_and_after_a_salvage() {
    // With volumes, the salvage's own checkpoint takes several bands.
    [0, 30].into_iter().for_each(crash_and_ruin_a_crowded_log);
}

fn crash_and_ruin_a_crowded_log(volumes: u64) {
    let mut rig = Rig::new(
        "array.layout=shingled array.data_libraries=2 array.stripe_unit=12K controller.buffer=64K \
         library.slots=1 shingled.spare=0.45",
    );
    let (size, mut random) = (rig.volume().size() - 8192 * volumes, fastrand::Rng::with_seed(1));
    let volumes = Vec::from_iter((0..volumes).map(|it| format!("v{it}")));
    volumes.iter().for_each(|it| volume_limits::create(&rig, it, 1));
    rig.put(0..size, 1);
    for round in 0..24 {
        volumes.iter().for_each(|it| volume_limits::put(&rig, it, 0..1, 1).unwrap());
        for offset in (0..100).map(|_| random.u64(..size / 4096) * 4096) {
            rig.volume().write(offset, &pattern(offset..offset + 4096, 1), Wait::Yes).unwrap();
        }
        rig.volume().flush().unwrap();
        rig.crash();
        let mut ruined = rig.fork();
        rig.start();
        assert!(rig.number("free_bands") > 1, "after crash {round}");

        [0, 2].into_iter().for_each(|at| ruined.disk.erase(&ruined.disc(LibraryId(at), Slot(0))));
        let _ = ruined.try_start();
        salvage(&ruined);
        assert!(ruined.number("free_bands") > 1, "after salvage {round}");
    }
}

fn erase_first_set(rig: &Rig) {
    let libraries = rig.config.geometry().libraries();
    libraries.iter().for_each(|library| rig.disk.erase(&rig.disc(library, Slot(0))));
}

#[test]
fn a_cut_that_tears_the_replica_and_kills_a_set_costs_only_that_set() {
    for (fuse, seed) in (1..25).flat_map(|fuse| (0..12).map(move |seed| (fuse, seed))) {
        println!("fuse {fuse}, seed {seed}");
        let mut rig = Rig::new("array.layout=shingled array.data_libraries=1");
        rig.put(0..4096, 1);
        rig.power.set_fuse(Some(fuse));
        let _ = rig.try_put(4096..8192, 1);
        rig.cut(seed);
        erase_first_set(&rig);
        rig.start();
        rig.put(8192..12_288, 2);
        rig.expect(8192..12_288, 2);
    }
}

#[test]
fn a_merge_that_was_never_answered_does_not_come_back_after_half_a_salvage() {
    for fuse in 1..120 {
        println!("fuse {fuse}");
        let mut rig = Rig::new("array.layout=worm array.data_libraries=5 worm.max_groups=1");
        rig.put(0..40 * 4096, 1);
        rig.power.set_fuse(Some(fuse));
        let _ = rig.try_put(0..4096, 1);
        rig.cut(fuse);
        [2, 5].into_iter().for_each(|at| rig.disk.erase(&rig.disc(LibraryId(at), Slot(0))));
        let _ = rig.try_start();
        let unused = |slot| rig.stack().drive.layout.unused_rows(slot);
        Salvager::new(rig.array(), &unused).revive_sets(Progress::UNWATCHED).unwrap();
        rig.cut(fuse);
        let _ = rig.try_start();
        let lost = salvage(&rig).losses.lost;
        for at in (0..40).map(|block| block * 4096) {
            let is_listed = lost.iter().any(|it| (it.offset..it.offset + it.length).contains(&at));
            assert!(is_listed || rig.read(at..at + 4096).is_ok(), "{at} is not in {lost:?}");
        }
    }
}

#[test]
fn a_header_that_is_zeroed_in_the_replica_is_no_tear_if_later_ones_follow() {
    let mut rig = Rig::new("array.layout=shingled");
    rig.put(0..4096, 1);
    rig.restart();
    rig.put(0..4096, 2);
    let replica = rig.disk.open(&rig.controller().join("replica-0000")).unwrap();
    let blocks = || {
        let mut bytes = vec![0; replica.stat().bytes as usize];
        replica.read_at(0, &mut bytes).map(|()| bytes.as_chunks::<4096>().0.to_vec()).unwrap()
    };
    let before = blocks();
    rig.put(0..4096, 3);
    let is_new_header = |(old, new): (_, &[u8; 4096])| old != new && new.starts_with(b"RY");
    let header = before.iter().zip(&blocks()).position(is_new_header).unwrap();
    rig.put(0..4096, 4);
    let discs = [0, 1].map(|library| Part::Disc(LibraryId(library), Slot(0)));
    discs.into_iter().for_each(|disc| rig.kill(disc));
    rig.array().faults().save(rig.array().stamp()).unwrap();
    rig.crash();
    replica.write_at(bytes_in(header as u64), &[0; 512]).unwrap();
    rig.disk.erase(&rig.controller().join("log-receipt"));
    let _ = rig.try_start().map(|()| rig.try_put(4096..8192, 5));
    discs.into_iter().for_each(|disc| rig.repair(disc));
    rig.run_until_idle();
    rig.restart();
    rig.expect(0..4096, 4);
}

#[test]
fn lost_rows_beyond_a_long_void_still_belong_to_the_log() {
    for fuse in (20..400).step_by(20) {
        println!("fuse {fuse}");
        let mut rig = Rig::new("array.layout=worm array.data_libraries=2 staging.size=2M");
        rig.volume().write(0, &pattern(DATA, 1), Wait::Yes).unwrap();
        rig.volume().flush().unwrap();
        rig.power.set_fuse(Some(fuse));
        let _ = rig.migrate();
        rig.cut(fuse);
        rig.start();
        rig.migrate().unwrap();
        // The rebuilt disc, which alone survives, has nothing in the void.
        let (parity, directory) = (LibraryId(2), rig.library(2));
        rig.disk.erase(&directory);
        Replacement::new(rig.array(), parity, &directory).check().unwrap();
        Replacement::new(rig.array(), parity, &directory).begin_rebuild(|| Ok(())).unwrap();
        assert_eq!(rig.run_until_idle(), ArrayState::Healthy);
        rig.stop();
        (0..2).for_each(|library| rig.disk.erase(&rig.disc(LibraryId(library), Slot(0))));
        rig.disk.erase(&rig.controller().join("replica"));
        let _ = rig.try_start();
        salvage(&rig);
        // However near to those rows the log then grows.
        for version in 2..60 {
            rig.put(0..4096, version);
            rig.stop();
            rig.disk.erase(&rig.controller().join("replica"));
            rig.start();
        }
    }
}

#[test]
fn a_log_that_was_cut_as_it_leapt_goes_on_in_the_new_set() {
    let mut leaps = 0;
    for fuse in (1..120).step_by(2) {
        println!("fuse {fuse}");
        let mut rig = Rig::new("array.layout=worm array.data_libraries=1");
        rig.put(0..4096, 1);
        let discs = [0, 1].map(|library| Part::Disc(LibraryId(library), Slot(0)));
        discs.into_iter().for_each(|disc| rig.kill(disc));
        rig.array().poll_now();
        while rig.array().rebuilder().survey() {}
        rig.power.set_fuse(Some(fuse));
        let _ = rig.try_put(4096..8192, 1);
        rig.cut(fuse);
        rig.start();
        discs.into_iter().for_each(|disc| rig.repair(disc));
        rig.run_until_idle();
        rig.restart();
        if rig.array().catalog().written().contains(&Slot(1)) {
            leaps += 1;
            rig.put(8192..12_288, 1);
            assert_eq!(rig.place(8192).slot, Slot(1));
        }
        rig.expect(0..4096, 1);
    }
    assert!(leaps > 0);
}

#[test]
fn a_salvage_that_is_cut_short_still_puts_the_last_anchor_on_the_discs() {
    for fuse in (1..200).step_by(3) {
        println!("fuse {fuse}");
        let mut rig = Rig::new("array.layout=worm array.data_libraries=1");
        rig.put(0..4096, 1);
        rig.stop();
        // A new replica begins with the closing anchor.
        rig.disk.erase(&rig.controller().join("replica"));
        rig.start();
        rig.stop();
        erase_first_set(&rig);
        rig.start();
        rig.power.set_fuse(Some(fuse));
        let _ = rig.stack().salvage(Progress::UNWATCHED);
        rig.cut(fuse);
        let _ = rig.try_start();
        salvage(&rig);
        rig.stop();
        rig.disk.erase(&rig.controller().join("replica"));
        rig.start();
    }
}

/// Starts an array that has lost a library, and salvages it.
fn salvage_without(rig: &mut Rig, lost: u8) {
    rig.disk.erase(&rig.library(lost));
    let _ = rig.try_start();
    Replacement::new(rig.array(), LibraryId(lost), &rig.library(lost)).install(|| Ok(())).unwrap();
    rig.array().poll_now();
    salvage(rig);
}

/// One library has missed flushed writes, and may be half way through its catch-up. Then the only other
/// that knows of the last of them is lost.
#[test]
fn a_stale_disc_does_not_pass_its_older_blocks_off_as_current() {
    for (layout, seed) in ["direct", "shingled"].iter().flat_map(|it| (0..16).map(move |n| (it, n)))
    {
        println!("{layout}, seed {seed}");
        let mut rig = Rig::new(&format!("array.layout={layout}"));
        let mut random = fastrand::Rng::with_seed(seed);
        let (stale, lost) = if seed % 2 == 0 { (0, 3) } else { (3, 0) };
        let mut versions = [1; (DATA.end / 4096) as usize];
        let mut overwrite = |rig: &Rig, version| {
            for at in Vec::from_iter((0..12).map(|_| random.usize(..versions.len()))) {
                rig.put(bytes_in(at as u64)..bytes_in(at as u64 + 1), version);
                versions[at] = version;
            }
        };
        rig.put(DATA, 1);
        rig.restart();
        rig.disk.set_broken(&rig.library(stale), true);
        overwrite(&rig, 2);
        if seed % 4 >= 2 {
            rig.disk.set_broken(&rig.library(stale), false);
            rig.array().poll_now();
            rig.array().rebuilder().step();
            overwrite(&rig, 3);
        }
        rig.cut(seed);
        rig.disk.set_broken(&rig.library(stale), false);
        salvage_without(&mut rig, lost);
        for (bytes, version) in cut(DATA, 4096).zip(versions) {
            let read = rig.read(bytes.clone());
            assert!(read.ok().is_none_or(|it| it == pattern(bytes.clone(), version)), "{bytes:?}");
        }
    }
}

/// Its flushed writes are only in its own journal, and in that of the parity.
#[test]
fn a_disc_that_an_interrupted_recovery_has_left_out_loses_only_what_it_had_not_synced() {
    for fuse in 0..40 {
        println!("fuse {fuse}");
        let (mut rig, written) = (Rig::new(""), 0..bytes_in(4));
        rig.put(DATA, 1);
        rig.restart();
        rig.put(written.clone(), 2);
        rig.cut(fuse);
        rig.disk.set_broken(&rig.library(0), true);
        rig.power.set_fuse(Some(fuse));
        let _ = rig.try_start();
        rig.cut(fuse);
        rig.disk.set_broken(&rig.library(0), false);
        salvage_without(&mut rig, 3);
        for bytes in cut(written, 4096) {
            assert!(rig.read(bytes.clone()).ok().is_none_or(|it| it == pattern(bytes, 2)));
        }
        rig.expect(DATA.end / 2..DATA.end, 1);
    }
}
