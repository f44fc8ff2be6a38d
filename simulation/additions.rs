//! Adding data and parity libraries.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use super::content::Content;
use super::oracle::Oracle;
use super::{LAYOUTS, Rig, on_each_layout};
use crate::array::{ArrayState, Label};
use crate::base::{Libraries, LibraryId, Role, Slot, bytes_in};
use crate::hardware::library::Part;
use crate::store::{Format, Store};

const KIB: u64 = 1 << 10;
const MIB: u64 = 1 << 20;
const SMALL: &str = "array.data_libraries=2";

fn size(rig: &Rig) -> u64 {
    rig.volume().size() / bytes_in(1) * bytes_in(1)
}

fn set_away(rig: &Rig, libraries: Libraries, away: bool) {
    libraries.iter().for_each(|it| rig.disk.set_broken(&rig.library(it.0), away));
}

/// Checks a copy of the stopped array without each choice of so many libraries, and its controller.
fn without_any(rig: &Rig, count: u32, check: impl Fn(&Rig)) {
    let all = rig.config.geometry().libraries();
    for mask in (0..1u32 << all.len()).filter(|mask| mask.count_ones() == count) {
        let mut copy = rig.fork();
        set_away(&copy, all.filter(|it| mask >> it.0 & 1 == 1), true);
        copy.start();
        check(&copy);
    }
}

#[test]
fn two_and_one_become_four_and_two_in_any_order_and_all_the_room_is_protected() {
    use Role::*;

    let orders = [[Data, Data, Parity], [Data, Parity, Data], [Parity, Data, Data]];
    for (layout, order) in LAYOUTS[..4].iter().flat_map(|it| orders.map(|order| (it, order))) {
        println!("{layout} {order:?}");
        let mut rig = Rig::without_cuts(&format!("{layout} {SMALL} library.slots=2"));
        let mut ends = vec![0, size(&rig)];
        rig.put(0..ends[1], 0);
        for (step, role) in order.into_iter().enumerate() {
            rig.add_library(role).unwrap();
            assert_eq!(size(&rig) > ends[step + 1], role == Data);
            if step == 1 {
                rig.grow(3).unwrap();
            }
            ends.push(size(&rig));
            rig.put(ends[step + 1]..ends[step + 2], step as u64 + 1);
            assert_eq!(rig.run_until_idle(), ArrayState::Healthy);
        }
        let first = ends[1] as f64;
        assert!((2.9..3.6).contains(&(size(&rig) as f64 / first)), "{ends:?}");
        rig.expect_sound();
        rig.stop();
        without_any(&rig, 2, |rig| {
            (0..).zip(ends.windows(2)).for_each(|(version, it)| rig.expect(it[0]..it[1], version));
        });
    }
}

#[test]
fn a_data_library_costs_no_protection_and_writes_no_block() {
    for layout in &LAYOUTS[..4] {
        let mut rig = Rig::new(&format!("{layout} {SMALL}"));
        rig.put(0..10 * MIB, 1);
        rig.restart();
        rig.run_until_idle();
        let written = rig.counters().disc_bytes_written.get();
        rig.add_library(Role::Data).unwrap();
        assert!(rig.counters().disc_bytes_written.get() - written < 64 * KIB);
        assert_eq!(rig.array().report().state, ArrayState::Healthy);
        rig.crash();
        // No set has been opened since, so none has its new disc.
        assert!(rig.disk.stat(&rig.disc(LibraryId(3), Default::default())).is_err());
        without_any(&rig, 1, |rig| {
            rig.expect(0..10 * MIB, 1);
            rig.put(size(rig) - MIB..size(rig), 2);
            rig.expect(size(rig) - MIB..size(rig), 2);
        });
    }
}

#[test]
fn a_parity_counts_only_when_all_of_it_is_there_and_the_old_one_holds_until_then() {
    on_each_layout(SMALL, |mut rig| {
        rig.put(0..3 * MIB, 1);
        rig.add_library(Role::Parity).unwrap();
        let mut steps = 0;
        while rig.array().report().adding_parity == Some(LibraryId(3)) {
            let report = rig.array().report();
            assert_eq!((report.parity_libraries, report.state), (1, ArrayState::Rebuilding));
            assert!(rig.add_library(Role::Parity).is_err());
            if steps % 3 == 0 {
                rig.put(0..64 * KIB, 2);
                rig.cut(steps);
                without_any(&rig, 1, |rig| rig.expect(64 * KIB..3 * MIB, 1));
                rig.start();
            }
            (0..steps).for_each(|_| _ = rig.array().rebuilder().step());
            steps += 1;
        }
        assert!(steps > 1 && rig.array().report().parity_libraries == 2);
        rig.stop();
        without_any(&rig, 2, |rig| rig.expect(64 * KIB..3 * MIB, 1));
    });
}

#[test]
fn a_cut_at_any_moment_of_adding_leaves_one_shape_or_the_other() {
    let cases = (1..130).flat_map(|fuse| [Role::Data, Role::Parity].map(|role| (fuse, role)));
    for (fuse, role) in cases {
        println!("fuse {fuse}, {role:?}");
        let mut rig = Rig::new(&format!("{} {SMALL}", LAYOUTS[fuse as usize % 2]));
        rig.put(0..256 * KIB, 1);
        rig.power.set_fuse(Some(fuse));
        let is_added = rig.add_library(role).is_ok() && rig.power.has_power();
        let is_written = is_added && rig.try_put(size(&rig) - 64 * KIB..size(&rig), 2).is_ok();
        rig.cut(fuse);
        let lost = Libraries::only(LibraryId((fuse % 3) as u8)).filter(|_| fuse % 4 > 1);
        set_away(&rig, lost, true);
        rig.start();
        let has_grown = rig.array().geometry().libraries().len() == 4;
        assert!(has_grown || !is_added);
        rig.expect(0..256 * KIB, 1);
        if is_written {
            rig.expect(size(&rig) - 64 * KIB..size(&rig), 2);
        }
        rig.put(0..4 * KIB, 3);
        set_away(&rig, lost, false);
        rig.expect_sound();
        if !has_grown {
            rig.add_library(role).unwrap();
            rig.expect_sound();
        }
        for library in 0..4 {
            let label = Label::read(&rig.disk, &rig.library(library)).unwrap();
            assert_eq!(label.body.geometry, rig.array().geometry());
        }
    }
}

#[test]
fn a_late_library_that_alone_knows_of_an_addition_returns_to_an_array_that_is_idle() {
    let mut reached = 0;
    for fuse in 1..60 {
        println!("fuse {fuse}");
        let mut rig = Rig::new(SMALL);
        rig.put(0..256 * KIB, 1);
        rig.restart();
        // The witness misses the addition.
        rig.disk.set_broken(&rig.controller(), true);
        rig.power.set_fuse(Some(fuse));
        let _ = rig.add_library(Role::Data);
        rig.cut(fuse);
        rig.disk.set_broken(&rig.controller(), false);
        set_away(&rig, Libraries::only(LibraryId(0)), true);
        rig.start();
        set_away(&rig, Libraries::only(LibraryId(0)), false);
        rig.array().poll_now();
        let reason = rig.array().report().libraries.swap_remove(0).reason;
        reached += usize::from(reason.is_some_and(|it| it.contains("an added library")));
        rig.expect_sound();
        rig.expect(0..256 * KIB, 1);
    }
    assert!(reached > 0);
}

#[test]
fn a_set_is_written_in_its_old_shape_at_no_cost_and_survives_a_cut_then() {
    let cases =
        [Role::Data, Role::Parity].into_iter().flat_map(|it| (1..60).map(move |fuse| (it, fuse)));
    for (role, fuse) in cases {
        println!("{role:?}, fuse {fuse}");
        let mut rig = Rig::new("");
        let mut oracle = Oracle::new(0..100 << 10);
        let all = 0..oracle.sectors();
        let mut put = |rig: &Rig, version| {
            oracle
                .write(rig, all.clone(), Content::Stamped(version))
                .and_then(|()| oracle.flush(rig))
        };
        put(&rig, 1).unwrap();
        rig.add_library(role).unwrap();
        put(&rig, 2).unwrap();
        assert!(
            rig.disk.stat(&rig.disc(LibraryId(4), Slot(0))).is_err(),
            "the set was opened again"
        );
        rig.power.set_fuse(Some(fuse));
        let _ = put(&rig, 3).and_then(|()| rig.read(0..4096));
        rig.cut(fuse);
        rig.start();
        oracle.verify(&rig).unwrap();
        rig.expect_sound();
    }
}

#[test]
fn readers_that_wait_for_room_in_the_cache_of_sets_do_not_hold_an_addition_up_for_ever() {
    let mut rig = Rig::without_cuts("library.slots=8");
    let set_bytes = size(&rig) / 8;
    (0..8).for_each(|set| rig.put(set * set_bytes..set * set_bytes + 4096, 1));
    rig.open_files = 1;
    rig.restart();
    let (stack, is_done) = (rig.stack().clone(), Arc::new(AtomicBool::new(false)));
    let (sender, ended) = std::sync::mpsc::channel();
    for set in 0..8 {
        let (stack, is_done) = (stack.clone(), is_done.clone());
        std::thread::spawn(move || {
            while !is_done.load(Relaxed) {
                let _ =
                    Rig::read_from(&*stack.drive.controller, set * set_bytes..set * set_bytes + 1);
            }
        });
    }
    let add = move |_: &u32| rig.add_library(Role::Data).is_ok();
    std::thread::spawn(move || sender.send((0..20).filter(add).count()));
    let outcome = ended.recv_timeout(Duration::from_secs(60));
    is_done.store(true, Relaxed);
    assert_eq!(outcome, Ok(20));
}

#[test]
fn a_flushed_batch_of_the_most_rows_is_replayed_after_libraries_are_added() {
    let settings =
        "array.layout=shingled array.data_libraries=1 disc.size=256M controller.buffer=128M";
    let mut rig = Rig::without_cuts(settings);
    rig.put(0..30 * MIB, 1);
    rig.add_library(Role::Data).unwrap();
    rig.add_library(Role::Parity).unwrap();
    rig.crash();
    rig.start();
    rig.expect(0..30 * MIB, 1);
}

#[test]
fn a_stream_on_the_shingled_layout_uses_the_added_library_as_much_as_the_others() {
    let mut rig = Rig::new(&format!("array.layout=shingled {SMALL} disc.size=32M"));
    rig.put(0..MIB, 1);
    rig.add_library(Role::Data).unwrap();
    rig.put(MIB..7 * MIB, 1);
    let blocks = (MIB..7 * MIB).step_by(4096);
    let on_added = blocks.clone().filter(|at| rig.place(*at).library == LibraryId(3)).count();
    assert!(on_added * 10 >= blocks.count() * 3, "{on_added}");
}

#[test]
fn a_trim_on_either_side_of_a_row_leaves_the_other() {
    let mut rig = Rig::new(SMALL);
    let old = size(&rig);
    rig.put(0..MIB, 1);
    rig.add_library(Role::Data).unwrap();
    rig.put(old..old + MIB, 2);
    rig.volume().trim(0..old).unwrap();
    assert!(rig.read(0..MIB).unwrap().iter().all(|byte| *byte == 0));
    rig.expect(old..old + MIB, 2);
    rig.put(0..MIB, 3);
    rig.volume().trim(old..size(&rig)).unwrap();
    assert!(rig.volume().extents(old..old + MIB).unwrap().iter().all(|it| !it.stored));
    rig.expect(0..MIB, 3);
    rig.expect_sound();
}

#[test]
fn what_cannot_be_added_is_refused_with_its_reason() {
    let refusal = |rig: &mut Rig, role| rig.add_library(role).unwrap_err().to_string();
    assert!(refusal(&mut Rig::new(LAYOUTS[4]), Role::Data).contains("write-once"));
    assert!(refusal(&mut Rig::in_format("", Format::V2), Role::Data).contains("railyard upgrade"));
    assert!(refusal(&mut Rig::new("array.parity_libraries=3"), Role::Parity).contains("at most"));
    assert!(refusal(&mut Rig::new("array.data_libraries=32"), Role::Data).contains("at most"));

    let mut rig = Rig::new("");
    rig.put(0..4096, 1);
    rig.kill(Part::Disc(LibraryId(1), Default::default()));
    assert!(refusal(&mut rig, Role::Parity).contains("healthy"));
    assert!(rig.disk.list("/array/library-4".as_ref()).is_err());
}
