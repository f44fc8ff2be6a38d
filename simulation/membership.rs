//! Libraries and disc files that go, come back, or are not what they seem.

use std::path::Path;

use super::{Rig, on_each_layout};
use crate::array::{ArrayState, FoundLabels, Replacement, Scrub};
use crate::base::{Error, LibraryId, Progress, Slot, Wait, bytes_in};
use crate::hardware::library::Part;
use crate::store::{Format, Stamp, Store};

const DATA: std::ops::Range<u64> = 0..1 << 20;
const ASIDE: &str = "/aside";

fn swap(rig: &Rig, a: &Path, b: &Path) {
    rig.disk.copy(a, Path::new(ASIDE));
    rig.disk.copy(b, a);
    rig.disk.copy(Path::new(ASIDE), b);
}

fn set_away(rig: &Rig, library: u8, away: bool) {
    rig.disk.set_broken(&rig.library(library), away);
}

#[test]
fn a_stale_library_alone_serves_nothing() {
    for keep_controller in [true, false] {
        on_each_layout("array.data_libraries=1", |mut rig| {
            rig.put(DATA, 1);
            set_away(&rig, 0, true);
            rig.put(DATA, 2);
            rig.stop();
            set_away(&rig, 0, false);
            set_away(&rig, 1, true);
            if !keep_controller {
                rig.disk.erase(&rig.controller());
                rig.disk.create_directory(&rig.controller()).unwrap();
            }
            rig.start();
            assert_eq!(rig.run_until_idle(), ArrayState::Offline);
            assert!(rig.read(DATA).is_err());
            // A log goes on in a set that has never been written, if the witness shows it to be
            // one.
            let goes_on = keep_controller && rig.config.shown("array.layout") != "direct";
            let beyond = DATA.end..DATA.end + 4096;
            assert_eq!(rig.try_put(beyond, 3).is_ok(), goes_on);

            set_away(&rig, 1, false);
            rig.expect_sound();
            set_away(&rig, 1, true);
            rig.expect(DATA, 2);
        });
    }
}

#[test]
fn an_older_copy_of_a_library_or_a_disc_never_wins() {
    for (whole_library, clean_stop) in [(true, true), (true, false), (false, true), (false, false)]
    {
        for library in [0, 3] {
            on_each_layout("", |mut rig| {
                rig.put(DATA, 1);
                rig.put(4096..8192, 1);
                let path = if whole_library {
                    rig.library(library)
                } else {
                    rig.disc(LibraryId(library), rig.place(0).slot)
                };
                rig.disk.copy(&path, Path::new(ASIDE));
                rig.put(0..20_480, 2);
                if clean_stop {
                    rig.stop()
                } else {
                    rig.crash()
                }
                rig.disk.copy(Path::new(ASIDE), &path);
                rig.start();
                rig.expect(0..20_480, 2);
                rig.run_until_idle();
                Scrub::new(rig.array()).all(Progress::UNWATCHED).unwrap();
                rig.kill(Part::Library(LibraryId(1)));
                rig.expect(0..20_480, 2);
                rig.expect(20_480..DATA.end, 1);
            });
        }
    }
}

#[test]
fn an_older_copy_written_over_an_open_disc_is_never_read() {
    for restart in [true, false] {
        on_each_layout("", |mut rig| {
            rig.put(DATA, 1);
            rig.put(4096..8192, 1);
            let path = rig.disc(LibraryId(1), rig.place(0).slot);
            let file = rig.disk.open(&path).unwrap();
            let mut old = vec![0; file.stat().bytes as usize];
            file.read_at(0, &mut old).unwrap();
            if restart {
                rig.restart();
            }
            rig.put(8192..40_960, 2);
            file.write_at(0, &old).unwrap();

            rig.expect(8192..40_960, 2);
            rig.run_until_idle();
            Scrub::new(rig.array()).all(Progress::UNWATCHED).unwrap();
            rig.kill(Part::Library(LibraryId(0)));
            rig.expect(8192..40_960, 2);
        });
    }
}

#[test]
fn nothing_is_written_to_an_empty_mount_point_until_replace() {
    for running in [true, false] {
        on_each_layout("", |mut rig| {
            let (library, path) = (LibraryId(2), rig.library(2));
            rig.put(DATA, 1);
            rig.disk.erase(&path);
            rig.disk.create_directory(&path).unwrap();
            if !running {
                rig.crash();
                rig.start();
            }
            let last = rig.volume().size() - 4096..rig.volume().size();
            rig.put(last.clone(), 2);
            rig.put(0..4096, 1);
            assert_eq!(rig.run_until_idle(), ArrayState::Degraded);
            assert_eq!(rig.disk.list(&path).unwrap(), [""; 0]);

            Replacement::new(rig.array(), library, &path).check().unwrap();
            Replacement::new(rig.array(), library, &path).begin_rebuild(|| Ok(())).unwrap();
            rig.expect_sound();
            // Only what is allocated, of over 3000 rows.
            assert!(
                (70..150).contains(&rig.counters().blocks_rebuilt.get()),
                "{:?}",
                rig.counters()
            );
            set_away(&rig, 0, true);
            rig.expect(DATA, 1);
            rig.expect(last, 2);
        });
    }
}

#[test]
fn labels_decide_which_library_and_disc_is_which() {
    let mut rig = Rig::new("");
    let second = bytes_in(rig.array().geometry().set_blocks());
    let both = second - DATA.end..second + DATA.end;
    rig.put(both.clone(), 1);
    let disc = |library, slot| rig.disc(LibraryId(library), Slot(slot));
    let swaps =
        [(disc(0, 0), disc(1, 0)), (disc(2, 0), disc(2, 1)), (rig.library(0), rig.library(3))];
    for (a, b) in swaps {
        rig.stop();
        swap(&rig, &a, &b);
        rig.start();
        rig.expect(both.clone(), 1);
        rig.expect_sound();
        assert_eq!(rig.counters().blocks_rebuilt.get(), 0);
    }
}

#[test]
fn a_deleted_truncated_or_foreign_disc_is_rebuilt_and_never_read() {
    let harms: [fn(&Rig, &Path); 4] = [
        |rig, path| rig.disk.erase(path),
        |rig, path| rig.disk.truncate(path, 0),
        |rig, path| rig.disk.truncate(path, 1_400_000),
        |rig, path| {
            let other = Rig::with_id("", 2);
            other.put(DATA, 9);
            let (from, mut bytes) =
                (other.disk.open(&other.disc(LibraryId(0), Slot(0))).unwrap(), vec![0; 2 << 20]);
            from.read_at(0, &mut bytes).unwrap();
            rig.disk.erase(path);
            rig.disk.create(path, from.stat().bytes).unwrap().write_at(0, &bytes).unwrap();
        },
    ];
    for (harm, running) in harms.into_iter().flat_map(|harm| [(harm, true), (harm, false)]) {
        on_each_layout("", |mut rig| {
            rig.put(DATA, 1);
            let slot = rig.place(0).slot;
            if !running {
                rig.stop();
            }
            harm(&rig, &rig.disc(LibraryId(0), slot));
            if !running {
                rig.start();
            }
            rig.expect(DATA, 1);
            rig.expect_sound();
            assert!(rig.counters().blocks_rebuilt.get() > 0);

            rig.stop();
            [0, 1].into_iter().for_each(|library| harm(&rig, &rig.disc(LibraryId(library), slot)));
            rig.start();
            assert!(matches!(rig.read(DATA), Err(Error::SetOffline { .. })));
            assert_eq!(rig.run_until_idle(), ArrayState::Offline);
        });
    }
}

#[test]
fn a_library_of_another_array_is_left_alone() {
    let mut rig = Rig::new("");
    rig.put(DATA, 1);
    rig.stop();
    rig.disk.erase(&rig.library(1));
    let foreign = ["/other/0", "/other/1"]
        .map(Into::into)
        .into_iter()
        .chain([rig.library(1), "/other/3".into()]);
    let shape = (rig.config.geometry(), String::new());
    FoundLabels::create(
        &rig.disk,
        Stamp { array: crate::base::ArrayId(2), format: Format::NEWEST },
        shape,
        Path::new("/other"),
        &foreign.collect::<Vec<_>>(),
    )
    .unwrap();
    rig.start();
    rig.put(DATA, 2);
    assert_eq!(rig.run_until_idle(), ArrayState::Degraded);
    assert!(rig.array().report().libraries[1].reason.as_ref().unwrap().contains("another array"));
    assert_eq!(rig.disk.list(&rig.library(1)).unwrap(), ["label"]);
    assert!(Replacement::new(rig.array(), LibraryId(1), &rig.library(1)).check().is_err());
}

#[test]
fn losing_more_than_parity_covers_harms_nothing() {
    for (restart, first_back) in [(false, 0), (false, 1), (true, 0), (true, 1)] {
        on_each_layout("", |mut rig| {
            rig.put(DATA, 1);
            set_away(&rig, 0, true);
            rig.put(0..65536, 2);
            rig.volume()
                .write(DATA.end, &super::rig::pattern(DATA.end..DATA.end + 8192, 3), Wait::Yes)
                .unwrap();
            set_away(&rig, 1, true);
            assert!(rig.volume().flush().and_then(|()| rig.migrate()).is_err());
            assert!(rig.read(DATA).is_err());
            assert_eq!(rig.run_until_idle(), ArrayState::Offline);
            if restart {
                rig.cut(1);
                rig.start();
            }
            set_away(&rig, first_back, false);
            // Library 0 missed writes, so it does not make up for library 1.
            assert_eq!(
                rig.run_until_idle(),
                if first_back == 0 { ArrayState::Offline } else { ArrayState::Degraded }
            );
            set_away(&rig, 1 - first_back, false);
            rig.expect_sound();
            rig.volume().flush().unwrap();
            rig.expect(0..65536, 2);
            rig.expect(65536..DATA.end, 1);
            if !restart {
                rig.expect(DATA.end..DATA.end + 8192, 3);
            }
        });
    }
}

#[test]
fn a_failed_sync_is_never_followed_by_a_flush_that_relies_on_it() {
    for (directory, seed) in ["/array/library-1", "/array"]
        .into_iter()
        .flat_map(|at| (0..10).map(move |seed| (at, seed)))
    {
        on_each_layout("", |mut rig| {
            rig.put(DATA, 1);
            rig.put(4096..8192, 1);
            rig.power.fail_syncs_under(Some(directory.into()));
            let kept = rig.try_put(0..DATA.end / 2 + 4096, 2);
            assert_eq!(kept.is_ok(), directory != "/array");
            rig.power.fail_syncs_under(None);
            rig.run_until_idle();
            rig.volume()
                .write(0, &super::rig::pattern(0..DATA.end / 2 + 4096, 2), Wait::Yes)
                .unwrap();
            rig.volume().flush().unwrap();
            rig.cut(seed);
            rig.start();
            rig.expect(0..DATA.end / 2 + 4096, 2);
            rig.expect(DATA.end / 2 + 4096..DATA.end, 1);
            rig.expect_sound();
        });
    }
}

#[test]
fn a_catalog_change_that_fails_halfway_is_put_right_before_the_next_write() {
    for seed in 0..10 {
        let mut rig = Rig::new("");
        rig.open_files = 1;
        rig.restart();
        let second = bytes_in(rig.array().geometry().set_blocks());
        let scattered = || (0..16).map(|at| second + at * 65536..second + at * 65536 + 4096);
        rig.put(DATA, 1);
        rig.put(second..second + DATA.end, 1);
        // Closing the second set now reaches only some of the labels.
        let labels = [1, 2].map(|library| {
            (rig.library(library).join("label"), rig.controller().join(library.to_string()))
        });
        labels.iter().for_each(|(label, aside)| rig.disk.rename(label, aside).unwrap());
        let _ = rig.read(DATA);
        labels.iter().for_each(|(label, aside)| rig.disk.rename(aside, label).unwrap());
        rig.array().poll_now();

        scattered().for_each(|bytes| rig.put(bytes, 2));
        rig.cut(seed);
        rig.start();
        scattered().for_each(|bytes| rig.expect(bytes, 2));
    }
}

#[test]
fn a_dead_set_keeps_no_other_from_being_written_or_rebuilt() {
    let mut rig = Rig::new("");
    let second = bytes_in(rig.array().geometry().set_blocks());
    let both = second - 8192..second + 8192;
    rig.put(both.clone(), 1);
    rig.volume().write(both.start, &super::rig::pattern(both.clone(), 2), Wait::Yes).unwrap();
    rig.disk.erase(&rig.library(0));
    rig.disk.erase(&rig.disc(LibraryId(1), Slot(0)));
    rig.array().poll_now();
    assert!(rig.stack().close().is_err());
    rig.crash();
    rig.start();

    Replacement::new(rig.array(), LibraryId(0), &rig.library(0)).check().unwrap();
    Replacement::new(rig.array(), LibraryId(0), &rig.library(0)).begin_rebuild(|| Ok(())).unwrap();
    rig.run_until_idle();
    assert_eq!(rig.array().report().offline_sets, [Slot(0)]);
    set_away(&rig, 2, true);
    rig.expect(second..both.end, 2);
}

#[test]
fn a_buffered_block_for_a_dead_set_holds_up_no_other_write() {
    let rig = Rig::new("");
    let (volume, second) = (rig.volume(), bytes_in(rig.array().geometry().set_blocks()));
    let write = |bytes: std::ops::Range<u64>, version| {
        volume.write(bytes.start, &super::rig::pattern(bytes, version), Wait::Yes)
    };
    rig.put(DATA, 1);
    write(0..4096, 2).unwrap();
    let discs = [0, 1].map(|library| Part::Disc(LibraryId(library), Slot(0)));
    discs.iter().for_each(|disc| rig.kill(*disc));
    assert!(volume.flush().is_err());

    let elsewhere = second..second + (2 << 20);
    write(elsewhere.clone(), 3).and_then(|()| volume.flush_range(elsewhere.clone())).unwrap();
    assert!(volume.flush().is_err() && volume.flush_range(0..512).is_err());
    rig.expect(0..4096, 2);
    discs.iter().for_each(|disc| rig.repair(*disc));
    volume.flush().unwrap();
    assert_eq!(rig.stack().drive.controller.buffered_blocks(), 0);
    rig.expect(0..4096, 2);
    rig.expect(elsewhere, 3);
}

#[test]
fn a_rebuild_resumes_where_it_was() {
    let mut rig = Rig::new("");
    rig.put(0..12 << 20, 1);
    rig.disk.erase(&rig.library(1));
    Replacement::new(rig.array(), LibraryId(1), &rig.library(1)).begin_rebuild(|| Ok(())).unwrap();
    while rig.counters().blocks_rebuilt.get() < 768 {
        assert!(rig.array().rebuilder().step());
    }
    rig.cut(1);
    rig.start();
    rig.expect_sound();
    assert!((256..=384).contains(&rig.counters().blocks_rebuilt.get()), "{:?}", rig.counters());
}

#[test]
fn the_libraries_are_enough() {
    on_each_layout("", |mut rig| {
        rig.put(DATA, 1);
        rig.stop();
        rig.disk.erase(&rig.controller());
        rig.disk.erase(&rig.library(0));
        let libraries = [1, 2, 3].map(|library| rig.library(library));
        FoundLabels::read(&rig.disk, Some(&rig.controller()), &libraries)
            .unwrap()
            .adopt(&rig.disk, &rig.controller())
            .unwrap();
        rig.start();
        rig.expect(DATA, 1);
    });
}

#[test]
fn a_mirror_whose_witness_was_lost_or_put_back_survives_the_loss_of_a_library() {
    for is_lost in [false, true] {
        let mut rig = Rig::new("array.data_libraries=1");
        let earlier = rig.fork();
        rig.put(0..4096, 1);
        rig.stop();
        let label = rig.controller().join("label");
        if is_lost {
            rig.disk.erase(&label)
        } else {
            rig.disk.copy_from(&earlier.disk, &label, &label)
        }
        rig.start();
        rig.disk.set_broken(&rig.library(0), true);
        assert_eq!(rig.state(), ArrayState::Degraded);
        rig.expect(0..4096, 1);
    }
}

/// The libraries alone would take the copy's for the newer half.
#[test]
fn a_mirror_does_not_start_while_its_witness_fails_to_be_read() {
    let mut rig = Rig::new("array.data_libraries=1");
    rig.put(0..4096, 1);
    rig.stop();
    let mut copy = rig.fork();
    copy.start();
    copy.put(0..4096, 2);
    copy.stop();
    rig.disk.copy_from(&copy.disk, &rig.library(1), &rig.library(1));
    rig.disk.set_broken(&rig.controller().join("label"), true);
    let error = rig.try_start().unwrap_err().to_string();
    assert!(error.contains("cannot read /array/controller/label"), "{error}");
    rig.disk.set_broken(&rig.controller().join("label"), false);
    rig.start();
    rig.expect(0..4096, 1);
}
