//! Power cuts at random moments, among all the other things that go wrong with disks.
//!
//! `RAILYARD_CUTS` sets how many there are, and `RAILYARD_SEED` replays one history, with a log.
//! `RAILYARD_LAYOUT` keeps to the layouts whose settings contain that word, and `RAILYARD_HAZARDS`
//! to the hazards that it lists.

mod excuses;
mod history;
mod recovery;
mod rewind;
mod ruin;
mod steps;
mod streams;
mod stripes;
mod verify;
mod volumes;
mod years;

use history::{CUTS_PER_HISTORY, History, Tally};

use super::content::Content;
use super::oracle::Oracle;
use super::{Rig, cases};
use crate::base::{LibraryId, Slot, Wait, bytes_in};
use crate::hardware::library::FlawKind;
use crate::store::{DiskFault, Format, SyncKind};

#[test]
fn every_sector_survives_power_cuts() {
    let replayed = cases("RAILYARD_SEED", 0);
    let wanted = if replayed > 0 { 1 } else { cases("RAILYARD_CUTS", 2000) };
    let first = if replayed > 0 { replayed } else { cases("RAILYARD_FIRST_SEED", 1) };
    if replayed > 0 {
        tracing_subscriber::fmt()
            .without_time()
            .with_target(false)
            .with_ansi(false)
            .with_test_writer()
            .init();
    }
    let (mut total, mut failures) = (Tally::default(), Vec::new());
    for seed in (first..).take(wanted.div_ceil(CUTS_PER_HISTORY) as usize) {
        let mut history = History::new(seed);
        let outcome = std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| history.run()));
        if let Err(failure) = outcome.unwrap_or(Err("a panic".to_owned())) {
            failures.push(format!("RAILYARD_SEED={seed} ({}): {failure}", history.setup));
            if failures.len() as u64 == cases("RAILYARD_FAILURES", 20) {
                break;
            }
        }
        history
            .tally
            .into_iter()
            .for_each(|(what, count)| *total.entry(what).or_default() += count);
    }
    assert!(failures.is_empty(), "\n{}", failures.join("\n"));
    println!("No sector held anything but a legal version, in {total:#?}");
}

/// A trim is cut off, and the log starts without its set and has no room to leave that. The block is
/// read when the set is back, and the log is then replayed once more.
#[test]
fn a_write_that_was_never_answered_does_not_appear_after_its_block_has_been_read() {
    History::new(317_877).run().unwrap();
}

/// A salvage gives up leaves that it cannot reach, so nothing counts them out.
#[test]
fn the_maps_leaves_are_counted_anew_with_its_blocks() {
    History::new(640_311).run().unwrap();
}

/// Few random histories are cut between a stripe's blocks and its tags, so this tries every point.
#[test]
fn every_sector_survives_power_cuts_in_a_whole_stripe() {
    for (fuse, seed) in (1..50).flat_map(|fuse| (0..3).map(move |seed| (fuse, seed))) {
        println!("fuse {fuse}, seed {seed}");
        let mut rig = Rig::new("");
        let mut oracle = Oracle::new(0..bytes_in(rig.config.geometry().stripe_blocks()));
        let all = 0..oracle.sectors();
        oracle.write(&rig, all.clone(), Content::Stamped(1)).and(oracle.flush(&rig)).unwrap();
        rig.power.set_fuse(Some(fuse));
        let _ = oracle.write(&rig, all, Content::Stamped(2)).and_then(|()| oracle.flush(&rig));
        rig.cut(3 * fuse + seed);
        rig.start();
        oracle.verify(&rig).unwrap();
    }
}

/// A checkpoint that is cut off while the log leaves an offline set has records that no replay finds.
#[test]
fn a_receipt_for_records_that_the_replay_did_not_find_vouches_for_no_later_batch() {
    for fuse in 1..30 {
        println!("fuse {fuse}");
        let mut rig = Rig::new("array.layout=shingled disc.size=16M");
        let mut oracle = Oracle::new(0..bytes_in(64));
        let all = 0..oracle.sectors();
        oracle.write(&rig, all.clone(), Content::Stamped(1)).and(oracle.flush(&rig)).unwrap();
        rig.stop();
        let mut ahead = rig.fork();
        ahead.start();
        (2..9).for_each(|version| ahead.put(0..4096, version));
        let receipt = rig.controller().join("log-receipt");
        rig.disk.copy_from(&ahead.disk, &receipt, &receipt);
        rig.start();
        rig.power.set_fuse(Some(fuse));
        let _ = oracle.write(&rig, all, Content::Stamped(2)).and_then(|()| oracle.flush(&rig));
        rig.cut(fuse);
        rig.start();
        oracle.verify(&rig).unwrap();
    }
}

/// Format 1 cannot rebuild such a block from parity, so it must take it back from the disc.
#[test]
fn a_library_that_comes_late_after_a_crash_in_a_whole_stripe_costs_no_block() {
    for (fuse, late) in (1..50).flat_map(|fuse| (0..2).map(move |late| (fuse, late))) {
        println!("fuse {fuse}, library {late}");
        let mut rig = Rig::in_format("", Format::V1);
        let mut oracle = Oracle::new(0..bytes_in(rig.config.geometry().stripe_blocks()));
        let all = 0..oracle.sectors();
        oracle.write(&rig, all.clone(), Content::Stamped(1)).and(oracle.flush(&rig)).unwrap();
        rig.power.set_fuse(Some(fuse));
        let _ = oracle.write(&rig, all, Content::Stamped(2)).and_then(|()| oracle.flush(&rig));
        rig.crash();
        rig.disk.set_broken(&rig.library(late), true);
        rig.start();
        rig.disk.set_broken(&rig.library(late), false);
        rig.array().poll_now();
        rig.run_until_idle();
        oracle.verify(&rig).unwrap();
    }
}

#[test]
fn a_catalog_that_a_killed_process_left_unsynced_is_not_relied_on() {
    for (fuse, seed) in (1..80).flat_map(|fuse| (0..4).map(move |seed| (fuse, seed))) {
        println!("fuse {fuse}, seed {seed}");
        let mut rig = Rig::new("");
        rig.power.set_fuse(Some(fuse));
        let _ = rig.try_put(0..4096, 1);
        rig.crash();
        rig.start();
        rig.put(0..4096, 2);
        rig.cut(seed);
        rig.start();
        rig.expect(0..4096, 2);
    }
}

#[test]
fn headers_that_a_killed_process_left_unsynced_are_not_relied_on() {
    for (killed_at, cut_at) in (1..40).flat_map(|first| (1..30).map(move |second| (first, second)))
    {
        println!("killed at {killed_at}, cut at {cut_at}");
        let mut rig = Rig::new("");
        rig.put(0..4096, 1);
        rig.crash();
        for (fuse, killed) in [(killed_at, true), (cut_at, false)] {
            rig.power.set_fuse(Some(fuse));
            if rig.try_start().is_ok() {
                let _ = rig.try_put(4096..8192, 2);
            }
            if killed {
                rig.crash()
            } else {
                rig.cut(killed_at * cut_at)
            }
            // Its loss is what makes the catalog change.
            rig.disk.set_broken(&rig.library(3), true);
        }
        rig.start();
        rig.expect(0..4096, 1);
    }
}

#[test]
fn a_write_back_that_fails_after_a_clean_stop_does_not_swallow_the_journal() {
    for (killed_at, seed) in (1..30).flat_map(|fuse| (0..4).map(move |seed| (fuse, seed))) {
        println!("killed at {killed_at}, seed {seed}");
        let mut rig = Rig::new("");
        rig.put(0..4096, 1);
        rig.disk.set_broken(&rig.library(3), true);
        rig.restart();
        rig.put(0..4096, 1);
        rig.restart();
        let fault = DiskFault::WriteBack { full: false, evict: false, seed: 0 };
        rig.power.schedule(rig.disc(LibraryId(0), Slot(0)), 0, fault);
        rig.expect(0..4096, 1);
        rig.power.cancel_scheduled();
        rig.power.set_fuse(Some(killed_at));
        let _ = rig.try_put(0..4096, 2);
        rig.crash();
        rig.start();
        rig.put(0..4096, 3);
        rig.cut(seed);
        rig.start();
        rig.expect(0..4096, 3);
    }
}

#[test]
fn a_late_disc_takes_no_tag_from_a_write_that_was_dropped() {
    // Both stripes have the same parity.
    let stripes = [[1, 2], [2, 1]].map(|bytes| bytes.map(|byte| [byte; 16 << 10]).concat());
    for (first, second) in (4..10).flat_map(|first| (35..55).map(move |second| (first, second))) {
        println!("cuts at {first} and {second}");
        let mut rig = Rig::new("array.data_libraries=2");
        let put = |rig: &Rig, stripe| {
            rig.volume().write(0, stripe, Wait::Yes).and_then(|()| rig.volume().flush())
        };
        put(&rig, &stripes[0]).unwrap();
        rig.power.set_fuse(Some(first));
        let _ = put(&rig, &stripes[1]);
        rig.cut(second);
        rig.power.set_fuse(Some(second));
        let _ = rig.try_start().map(|()| rig.state());
        rig.cut(first);
        rig.disk.set_broken(&rig.library(2), true);
        rig.start();
        rig.put(1 << 20..2 << 20, 1);
        rig.disk.set_broken(&rig.library(2), false);
        rig.expect_sound();
    }
}

#[test]
fn a_cut_while_a_block_that_read_back_wrong_is_written_again_loses_nothing() {
    let stripe = 0..48 << 10;
    for (fuse, format) in (1..90).flat_map(|fuse| [(fuse, Format::V1), (fuse, Format::V2)]) {
        println!("fuse {fuse}, {format:?}");
        let mut rig = Rig::in_format("controller.write_mode=verified", format);
        let mut oracle = Oracle::new(stripe.clone());
        let all = 0..oracle.sectors();
        oracle.write(&rig, all.clone(), Content::Stamped(1)).and(oracle.flush(&rig)).unwrap();
        rig.spoil(FlawKind::Miswrite, rig.place(32 << 10));
        rig.power.set_fuse(Some(fuse));
        let _ = oracle.write(&rig, all, Content::Stamped(2)).and_then(|()| oracle.flush(&rig));
        rig.cut(fuse);
        rig.start();
        oracle.verify(&rig).unwrap();
    }
}

#[test]
fn the_test_fails_when_a_kind_of_sync_is_left_out() {
    for kind in [SyncKind::File, SyncKind::Range, SyncKind::Directory] {
        let fails = |seed| {
            let mut history = History::new(seed);
            history.rig.power.omit_syncs(Some(kind));
            std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| history.run()))
                .map_or(true, |outcome| outcome.is_err())
        };
        assert!((1..50).any(fails), "{kind:?}");
    }
}
