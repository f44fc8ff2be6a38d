//! What is read, written and mounted, and what happens when the host's disk is full.

use std::ops::Range;

use super::rig::pattern;
use super::{Rig, on_each_layout};
use crate::array::{ArrayState, Replacement};
use crate::base::{Error, Extent, LibraryId, Progress, Wait, bytes_in, cut};

const PAPER: &str =
    "array.data_libraries=5 array.stripe_unit=64K disc.size=64M controller.buffer=8M";
const STRIPE: u64 = 320 << 10;

#[test]
fn small_writes_gather_into_full_stripes_that_read_nothing_and_are_written_once() {
    let rig = Rig::new(PAPER);
    for version in 1..3 {
        let written = rig.counters().disc_bytes_written.get();
        for offset in (0..64 * STRIPE).step_by(4096) {
            rig.volume()
                .write(offset, &pattern(offset..offset + 4096, version), Wait::Yes)
                .unwrap();
        }
        rig.volume().flush().unwrap();
        let amplification =
            (rig.counters().disc_bytes_written.get() - written) as f64 / (64 * STRIPE) as f64;
        // Parity is a fifth. Each block also has a tag of 128 bytes, and about 100 in the journal.
        assert!((1.2..1.28).contains(&amplification), "{amplification}");
        assert_eq!(rig.counters().disc_bytes_read.get(), 0);
    }
}

#[test]
fn a_buffered_write_reaches_the_discs_only_with_a_flush() {
    let rig = Rig::new("");
    rig.volume().write(0, &[1; 8192], Wait::No).unwrap();
    assert_eq!(rig.counters().disc_bytes_written.get(), 0);
    rig.volume().flush().unwrap();
    assert!(rig.counters().disc_bytes_written.get() >= 2 * 8192);
}

#[test]
fn a_write_that_would_have_to_wait_leaves_nothing_behind() {
    let rig = Rig::new("");
    let (data, mut offset) = (vec![1; 200 << 10], 0);
    while rig.volume().write(offset, &data, Wait::No).is_ok() {
        offset += data.len() as u64;
    }
    assert_eq!(bytes_in(rig.stack().drive.controller.buffered_blocks()), offset);
}

#[test]
fn verified_writes_are_read_back() {
    let rig = Rig::new(&format!("{PAPER} controller.write_mode=verified"));
    rig.put(0..STRIPE, 1);
    assert_eq!(rig.counters().disc_bytes_read.get(), STRIPE / 5 * 6);
}

#[test]
fn unwritten_and_trimmed_space_takes_no_disk_and_mounts_nothing() {
    let mut rig = Rig::new(PAPER);
    let size = rig.volume().size();
    rig.put(0..100 * STRIPE, 1);
    rig.volume().trim(4096..100 * STRIPE).unwrap();
    rig.restart();
    assert!(rig.disk.allocated_bytes() < 300 << 10, "{}", rig.disk.allocated_bytes());

    rig.volume().trim(4096..size).unwrap();
    for offset in [4096, STRIPE, 101 * STRIPE, size - STRIPE] {
        assert!(rig.read(offset..offset + STRIPE).unwrap() == vec![0; STRIPE as usize]);
    }
    let extents = rig.volume().extents(0..STRIPE).unwrap();
    assert_eq!(
        extents,
        [Extent { bytes: 4096, stored: true }, Extent { bytes: STRIPE - 4096, stored: false }]
    );
    assert_eq!(rig.counters().mounts.get(), 0);
}

#[test]
fn a_stream_that_arrives_out_of_order_is_committed_in_whole_stripes() {
    const REQUEST: u64 = 128 << 10;
    let rig = Rig::new(PAPER);
    let bytes = 0..128 * STRIPE;
    rig.put(bytes.clone(), 1);
    let mut offsets: Vec<_> = bytes.clone().step_by(REQUEST as usize).collect();
    offsets.chunks_mut(4).for_each(<[_]>::reverse);
    for offset in offsets {
        rig.volume().write(offset, &pattern(offset..offset + REQUEST, 2), Wait::Yes).unwrap();
    }
    rig.volume().flush().unwrap();
    assert_eq!(rig.counters().disc_bytes_read.get(), 0);
    rig.expect(bytes, 2);
}

#[test]
fn two_sets_stay_mounted_and_their_pickers_move_together() {
    let rig = Rig::new("");
    let set = |number: u64| number * bytes_in(rig.array().geometry().set_blocks());
    for number in [0, 1, 0, 1, 0, 2, 0] {
        rig.put(set(number)..set(number) + 4096, 1);
        rig.expect(set(number)..set(number) + 4096, 1);
    }
    assert_eq!(rig.counters().mounts.get(), 3 * 4);
    for library in rig.array().report().libraries {
        assert_eq!(
            library.drives.iter().map(|drive| drive.slot.unwrap().0).collect::<Vec<_>>(),
            [0, 2]
        );
    }
}

#[test]
fn recovery_reads_only_what_was_in_flight() {
    let mut rig = Rig::new(PAPER);
    rig.put(0..200 * STRIPE, 1);
    rig.put(4096..8192, 2);
    rig.cut(1);
    rig.start();
    assert!(rig.counters().disc_bytes_read.get() < 256 << 10, "{:?}", rig.counters());
    rig.expect(4096..8192, 2);
}

#[test]
fn a_full_disk_fails_no_library_and_loses_nothing() {
    for free_bytes in (0..40).map(|step| step * 28_672) {
        on_each_layout("", |mut rig| {
            let (old, size) = (0..1 << 20, rig.volume().size());
            let new = size - (2 << 20) - 4096..size;
            rig.put(old.clone(), 1);
            rig.disk.limit_free_bytes(Some(free_bytes));
            assert!(matches!(rig.try_put(new.clone(), 2), Err(Error::NoSpace(_))), "{free_bytes}");
            assert!(matches!(rig.volume().flush(), Err(Error::NoSpace(_))));
            assert_eq!(rig.run_until_idle(), ArrayState::Healthy, "{free_bytes}");
            rig.expect(old.clone(), 1);
            if free_bytes % 3 == 0 {
                rig.crash();
                rig.start();
                rig.expect(old.clone(), 1);
            }
            rig.disk.limit_free_bytes(None);
            rig.put(new.clone(), 3);
            rig.expect(new, 3);
            rig.expect_sound();
        });
    }
}

#[test]
fn a_refused_write_of_zeros_leaves_the_rest_readable() {
    let rig = Rig::new(PAPER);
    rig.put(0..8 * STRIPE, 1);
    rig.disk.limit_free_bytes(Some(64 << 10));
    rig.volume().write(64 * STRIPE, &vec![0; 8 * STRIPE as usize], Wait::Yes).unwrap();
    assert!(matches!(rig.volume().flush(), Err(Error::NoSpace(_))));
    rig.expect(0..8 * STRIPE, 1);
    rig.volume().trim(0..8 * STRIPE).unwrap();
}

#[test]
fn a_replay_takes_no_space_and_relies_on_none_that_it_frees() {
    for layout in ["direct", "shingled"] {
        let mut rig = Rig::new(&format!("array.layout={layout}"));
        let block = |number: u64| bytes_in(number)..bytes_in(number + 1);
        (0..24).for_each(|number| rig.put(block(number), 1));
        rig.volume().trim(block(12).start..block(24).start).unwrap();
        rig.put(block(12), 1);
        rig.crash();
        rig.disk.fill_up();
        rig.start();
        rig.expect(0..block(12).end, 1);
        assert_eq!(rig.state(), ArrayState::Healthy, "{layout}");
    }
}

#[test]
fn a_log_that_has_no_room_for_a_large_batch_takes_it_in_small_ones() {
    let rig = Rig::without_cuts(&format!("{PAPER} array.layout=shingled controller.buffer=128M"));
    let data = 0..48 << 20;
    rig.put(data.clone(), 1);
    rig.disk.limit_free_bytes(Some(44 << 20));
    rig.put(data.clone(), 2);
    rig.expect(data, 2);
}

/// A shingled log on a full disk, in which every band is half live.
fn half_live_log() -> (Rig, Vec<Range<u64>>) {
    let rig = Rig::new(&format!("{PAPER} array.layout=shingled shingled.band=1M"));
    let pieces = cut(0..20 << 20, 64 << 10).collect::<Vec<_>>();
    rig.put(0..20 << 20, 1);
    pieces.iter().step_by(2).for_each(|piece| rig.volume().trim(piece.clone()).unwrap());
    rig.volume().flush().unwrap();
    rig.disk.limit_free_bytes(Some(0));
    (rig, pieces.into_iter().skip(1).step_by(2).collect())
}

#[test]
fn garbage_between_live_blocks_makes_room_on_a_full_disk_whenever_the_power_fails() {
    let new = 30 << 20..32 << 20;
    let (mut before, live) = half_live_log();
    before.stop();
    for changes in (0..).step_by(37) {
        let mut rig = before.fork();
        rig.start();
        rig.power.set_fuse(Some(changes));
        let is_done = rig.try_put(new.clone(), 2).is_ok();
        rig.cut(changes);
        rig.disk.limit_free_bytes(Some(0));
        rig.start();
        live.iter().for_each(|piece| rig.expect(piece.clone(), 1));
        // Whatever was free at the time has gone to another writer.
        rig.volume().trim(0..live[0].end).unwrap();
        rig.disk.limit_free_bytes(None);
        rig.expect_sound();
        if is_done {
            rig.expect(new, 2);
            break;
        }
        assert!(changes < 20_000, "the write never finds room");
    }
}

#[test]
fn a_trim_makes_room_after_a_crash_in_a_batch_that_cannot_be_written_again() {
    let (old, new) = (0..1 << 20, 1 << 20..5 << 20);
    let mut before = Rig::new("array.layout=shingled controller.buffer=16M");
    before.put(old.clone(), 1);
    before.stop();
    for changes in (0..).step_by(3) {
        let mut rig = before.fork();
        rig.start();
        rig.volume().write(new.start, &pattern(new.clone(), 2), Wait::Yes).unwrap();
        rig.power.set_fuse(Some(changes));
        if rig.volume().flush().is_ok() {
            assert!(changes > 20);
            break;
        }
        if changes % 2 == 0 {
            rig.crash()
        } else {
            rig.cut(changes)
        };
        rig.disk.limit_free_bytes(Some(0));
        rig.start();
        let found = rig.read(new.clone()).unwrap();
        rig.volume().trim(4096..old.end).unwrap();
        rig.disk.limit_free_bytes(None);
        rig.restart();
        rig.expect_sound();
        rig.expect(0..4096, 1);
        assert!(rig.read(new.clone()).unwrap() == found, "{changes}");
    }
}

#[test]
fn space_that_was_taken_ahead_is_given_back() {
    let mut rig = Rig::without_cuts(&format!("{PAPER} controller.buffer=128M"));
    // Short records, slowly, make the journal take space ahead. A long run does so for its tags.
    for _ in 0..3 {
        rig.put(0..4096, 1);
        (0..2).for_each(|_| rig.array().poll());
    }
    assert!(rig.disk.allocated_bytes() < 500 << 10, "{}", rig.disk.allocated_bytes());
    let run = 16 * STRIPE..96 * STRIPE;
    rig.volume().trim(0..STRIPE).unwrap();
    rig.put(run.clone(), 1);
    rig.volume().trim(run).unwrap();
    rig.stop();
    assert!(rig.disk.allocated_bytes() < 500 << 10, "{}", rig.disk.allocated_bytes());
}

#[test]
fn a_trim_makes_room_on_a_full_disk() {
    for (layout, restart) in [("direct", false), ("shingled", false), ("shingled", true)] {
        let mut rig = Rig::new(&format!("array.layout={layout} controller.buffer=16M"));
        rig.put(0..3 << 20, 1);
        rig.disk.limit_free_bytes(Some(0));
        assert!(matches!(rig.try_put(4 << 20..5 << 20, 2), Err(Error::NoSpace(_))));
        if restart {
            rig.crash();
            rig.start();
        }
        rig.disk.limit_free_bytes(Some(0));
        rig.volume().trim(0..3 << 20).unwrap();
        while rig.stack().drive.layout.maintain().unwrap() {}
        rig.put(4 << 20..5 << 20, 2);
        rig.expect(4 << 20..5 << 20, 2);
    }
}

#[test]
fn zeros_that_take_up_space_can_be_overwritten_on_a_full_disk() {
    ["", "staging.size=1M"].map(Rig::new).iter().for_each(overwrite_on_a_full_disk);
}

fn overwrite_on_a_full_disk(rig: &Rig) {
    let provisioned = 0..2 << 20;
    rig.volume().zero(provisioned.clone()).unwrap();
    rig.volume().flush().unwrap();
    rig.migrate().unwrap();
    // An idle set gives its journal's space back.
    (0..2).for_each(|_| rig.array().poll());
    rig.disk.limit_free_bytes(Some(0));
    rig.put(4096..provisioned.end, 1);

    rig.disk.limit_free_bytes(Some(0));
    assert!(matches!(rig.try_put(4 << 20..(4 << 20) + 8192, 2), Err(Error::NoSpace(_))));
    rig.volume().write(0, &pattern(provisioned.clone(), 3), Wait::Yes).unwrap();
    rig.volume().flush_range(provisioned.clone()).unwrap();
    rig.expect(provisioned, 3);
    assert!(matches!(rig.volume().flush(), Err(Error::NoSpace(_))));
}

#[test]
fn the_reserve_is_taken_for_a_new_library_and_again_after_each_use() {
    let rig = Rig::new("array.layout=shingled");
    rig.put(0..3 << 20, 1);
    Replacement::new(rig.array(), LibraryId(0), "/new".as_ref())
        .relocate(Progress::UNWATCHED, || Ok(()))
        .unwrap();
    rig.run_until_idle();
    for third in 0..3 {
        // Another writer takes whatever is free.
        rig.disk.limit_free_bytes(Some(0));
        rig.volume().trim(third << 20..(third << 20) + 4096).unwrap();
    }
}

#[test]
fn a_rebuild_onto_too_small_a_disk_pauses_and_says_why() {
    on_each_layout("", |mut rig| {
        rig.put(0..6 << 20, 1);
        rig.migrate().unwrap();
        let directory = rig.array().membership().directories().remove(1);
        rig.disk.erase(&directory);
        rig.array().poll();
        Replacement::new(rig.array(), LibraryId(1), &directory).begin_rebuild(|| Ok(())).unwrap();
        rig.disk.limit_free_bytes(Some(900 << 10));
        assert!(
            (0..1000).any(|_| !rig.array().rebuilder().step()),
            "the rebuild goes round and round"
        );
        assert!(rig.array().report().rebuild_paused.unwrap().contains("space"));
        rig.disk.limit_free_bytes(None);
        assert_eq!(rig.run_until_idle(), ArrayState::Healthy);
        rig.restart();
        rig.expect_sound();
    });
}
