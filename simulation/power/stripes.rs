//! Whole stripes on `direct`, which are written in place with only their tags in the journal.

use crate::base::{LibraryId, Result, Slot, VolumeBlock, bytes_in};
use crate::hardware::disc::Areas;
use crate::hardware::library::Part;
use crate::simulation::Rig;
use crate::simulation::content::Content;
use crate::simulation::oracle::Oracle;
use crate::store::Store;

/// Fills a stripe with one byte, as the buffer does when it is full.
fn commit_stripe(rig: &Rig, stripe: u64, byte: u8) -> Result<()> {
    let (length, block) = (rig.config.geometry().stripe_blocks(), [byte; 4096]);
    let blocks = (stripe * length..(stripe + 1) * length).map(|at| (VolumeBlock(at), &block));
    rig.stack().drive.layout.commit(&Vec::from_iter(blocks))
}

/// The buffer holds two stripes. Each row is written twice, and a library is away when the power returns.
#[test]
fn every_sector_survives_power_cuts_in_a_stream_of_whole_stripes() {
    for (fuse, seed) in (1..130).flat_map(|fuse| (0..2).map(move |seed| (fuse, seed))) {
        println!("fuse {fuse}, seed {seed}");
        let mut rig = Rig::new("controller.buffer=96K");
        let mut oracle = Oracle::new(0..3 * bytes_in(rig.config.geometry().stripe_blocks()));
        let all = 0..oracle.sectors();
        oracle.write(&rig, all.clone(), Content::Stamped(1)).and(oracle.flush(&rig)).unwrap();
        rig.power.set_fuse(Some(fuse));
        let _ = (2..4)
            .try_for_each(|version| oracle.write(&rig, all.clone(), Content::Stamped(version)))
            .and_then(|()| oracle.flush(&rig));
        rig.cut(2 * fuse + seed);
        let late = rig.library((fuse % 4) as u8);
        rig.disk.set_broken(&late, seed == 1);
        rig.start();
        rig.disk.set_broken(&late, false);
        rig.run_until_idle();
        oracle.verify(&rig).unwrap();
    }
}

#[test]
fn sectors_of_a_flushed_stripe_that_are_zeroed_after_a_power_cut_do_not_pass_for_unwritten() {
    for seed in 0..8 {
        let mut rig = Rig::new("");
        commit_stripe(&rig, 0, 1).unwrap();
        rig.volume().flush().unwrap();
        rig.cut(seed);
        let first = Areas::of(&rig.config.geometry()).blocks_start;
        for library in [0, 1].map(LibraryId) {
            rig.disk.open(&rig.disc(library, Slot(0))).unwrap().write_at(first, &[0; 512]).unwrap();
        }
        rig.start();
        assert!(rig.read(0..4096).is_err(), "seed {seed}");
    }
}

/// Losing a library has the set recovered, with no crash.
#[test]
fn a_lost_write_beside_a_lost_library_does_not_pass_for_the_commit_before() {
    let rig = Rig::new("");
    (1..=2).for_each(|byte| commit_stripe(&rig, 0, byte).unwrap());
    let first = Areas::of(&rig.config.geometry()).blocks_start;
    rig.disk.open(&rig.disc(LibraryId(0), Slot(0))).unwrap().write_at(first, &[1; 4096]).unwrap();
    rig.kill(Part::Library(LibraryId(2)));
    rig.state();
    assert!(rig.read(0..4096).is_err());
    rig.repair(Part::Library(LibraryId(2)));
    rig.run_until_idle();
    assert!(rig.read(0..4096).unwrap() == [2; 4096]);
}

#[test]
fn an_older_copy_of_a_disc_is_noticed_though_the_last_stripe_was_written_unchanged() {
    let rig = Rig::new("");
    let other = 1 << 20..2 << 20;
    commit_stripe(&rig, 0, 1).unwrap();
    rig.put(other.clone(), 1);
    let (disc, earlier) = (rig.disc(LibraryId(0), Slot(0)), rig.fork());
    rig.put(other.clone(), 2);
    commit_stripe(&rig, 0, 1).unwrap();
    let earlier = earlier.disk.open(&disc).unwrap();
    let mut bytes = vec![0; earlier.stat().bytes as usize];
    earlier.read_at(0, &mut bytes).unwrap();
    rig.disk.open(&disc).unwrap().write_at(0, &bytes).unwrap();
    rig.volume().flush().unwrap();
    rig.expect(other, 2);
}

/// The server is killed during the next whole stripe, or after a flushed write that leaves that disc out.
#[test]
fn a_disc_that_is_put_back_from_the_middle_of_a_commit_leaves_no_row_out_of_step() {
    let begun = || {
        let rig = Rig::new("");
        commit_stripe(&rig, 0, 1).and_then(|()| rig.volume().flush()).unwrap();
        rig
    };
    for copied_at in (1..30).step_by(2) {
        let earlier = begun();
        earlier.power.set_fuse(Some(copied_at));
        let _ = commit_stripe(&earlier, 0, 2);
        for killed_at in (1..30).step_by(2).map(Some).chain([None]) {
            println!("copied at {copied_at}, killed at {killed_at:?}");
            let mut rig = begun();
            let stripe = 0..bytes_in(rig.config.geometry().stripe_blocks());
            commit_stripe(&rig, 0, 2).unwrap();
            rig.power.set_fuse(killed_at);
            match killed_at {
                Some(_) => _ = commit_stripe(&rig, 1, 3),
                None => rig.put(stripe.end..stripe.end + 4096, 3),
            }
            rig.crash();
            let disc = rig.disc(LibraryId(1), Slot(0));
            rig.disk.copy_from(&earlier.disk, &disc, &disc);
            rig.start();
            // The write that was cut off may have cost that disc's blocks of its own rows.
            commit_stripe(&rig, 1, 4).unwrap();
            rig.expect_sound();
            assert!(rig.read(stripe).unwrap().iter().all(|byte| *byte == 2));
        }
    }
}

/// The cut comes at each step of the checkpoint that follows, when the discs' generations differ anyway.
#[test]
fn a_disc_that_is_put_back_is_noticed_though_a_checkpoint_was_cut_short() {
    for (fuse, seed) in (0..24).flat_map(|fuse| (0..3).map(move |seed| (fuse, seed))) {
        println!("fuse {fuse}, seed {seed}");
        let mut rig = Rig::new("");
        rig.put(0..4096, 1);
        let (disc, earlier) = (rig.disc(LibraryId(0), Slot(0)), rig.fork());
        // Without its last transaction, the disc looks as it would had the cut torn that.
        [0..4096, 4096..8192].into_iter().for_each(|bytes| rig.put(bytes, 2));
        rig.power.set_fuse(Some(fuse));
        rig.array().request_checkpoints();
        let _ = rig.try_put(1 << 20..(1 << 20) + 4096, 3);
        rig.cut(seed);
        rig.disk.copy_from(&earlier.disk, &disc, &disc);
        rig.start();
        rig.expect(0..4096, 2);
    }
}
