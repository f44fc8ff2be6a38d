//! `replace`, `scrub` and `recover`, and libraries that move or vanish.

use std::fs;

use serde_json::json;

use crate::faults::filled;
use crate::harness::{KIB, MIB, SET_BYTES, Yard};

/// Checks that the data is there without library 0, which takes every other library.
fn assert_redundant(yard: &Yard, version: u64) {
    yard.await_state("healthy");
    yard.fault("kill library 0");
    let mut drive = yard.connect();
    drive.assert_holds(0, MIB, version);
    drive.assert_holds(SET_BYTES, MIB, 1);
}

#[test]
fn an_empty_mount_point_is_left_alone_until_replace() {
    let (yard, _server, mut drive) = filled("");
    yard.railyard("replace array 2").fails(1, "data depends on it");
    let library = yard.path("array/library-2");
    fs::remove_dir_all(&library).unwrap();
    fs::create_dir(&library).unwrap();
    drive.put(0, MIB, 2);
    drive.put(2 * SET_BYTES, MIB, 1);
    assert_eq!(yard.status()["state"], "degraded");
    assert_eq!(fs::read_dir(&library).unwrap().count(), 0);

    yard.railyard("replace array 2").exits(0);
    assert_redundant(&yard, 2);
}

#[test]
fn a_library_is_rebuilt_elsewhere_with_no_server() {
    let (yard, server, _) = filled("");
    server.stop();
    yard.railyard("replace array 5 --path spare").exits(0);
    fs::remove_dir_all(yard.path("array/library-5")).unwrap();
    let _server = yard.serve("");
    assert_redundant(&yard, 1);
}

#[test]
fn a_bad_sector_on_a_survivor_costs_only_its_row() {
    let (yard, _server, mut drive) = filled("");
    yard.fault("corrupt --offset 0");
    yard.fault("kill library 1");
    let report = yard.railyard("replace array 1 --path spare").exits(1);
    assert!(report.contains("offset 65536 length 4096"), "{report}");
    assert!(drive.read(64 * KIB, 4 * KIB).is_err());
    drive.assert_holds(4 * KIB, 60 * KIB, 1);
    drive.assert_holds(68 * KIB, MIB - 68 * KIB, 1);
}

#[test]
fn scrub_repairs_what_it_can_and_lists_the_rest() {
    let (yard, _server, mut drive) = filled("");
    for offset in ["0", "64KiB", "512KiB"] {
        yard.fault(&format!("corrupt --offset {offset}"));
    }
    let report = yard.scrub(1);
    assert_eq!(report["blocks_repaired"], 1);
    let lost = json!([{"offset": 0, "length": 4096}, {"offset": 65536, "length": 4096}]);
    assert_eq!(report["lost"], lost);

    drive.put(0, 68 * KIB, 1);
    yard.assert_sound();
    assert_redundant(&yard, 1);
}

#[test]
fn a_stale_library_that_comes_back_never_wins() {
    let (yard, server, mut drive) = filled("");
    yard.rename("array/library-1", "away");
    yard.await_state("degraded");
    drive.put(0, MIB, 2);
    server.stop();

    yard.rename("away", "array/library-1");
    yard.rename("array/library-2", "away");
    let _server = yard.serve("");
    assert!(yard.connect().read(64 * KIB, 4 * KIB).is_err());
    yard.rename("away", "array/library-2");
    assert_redundant(&yard, 2);
}

#[test]
fn labels_decide_when_files_are_swapped_or_deleted() {
    let (yard, server, _) = filled("");
    server.stop();
    yard.rename("array/library-1", "away");
    yard.rename("array/library-5", "array/library-1");
    yard.rename("away", "array/library-5");
    fs::remove_file(yard.path("array/library-2/disc-0000")).unwrap();
    fs::write(yard.path("array/library-3/disc-0001"), "cut short").unwrap();
    let _server = yard.serve("");
    yard.connect().assert_holds(0, MIB, 1);
    assert_redundant(&yard, 1);
}

#[test]
fn set_follows_libraries_that_have_moved_and_no_others() {
    let (yard, server, _) = filled("--set array.data_libraries=2 --set array.paths=a,b,c");
    server.stop();
    yard.railyard("set array array.paths=a,y,z").fails(1, "Move their directories first");
    yard.rename("b", "y");
    yard.rename("c", "z");
    yard.railyard("set array array.paths=a,y,z").exits(0);
    let _server = yard.serve("");
    assert_redundant(&yard, 1);
}

#[test]
fn the_libraries_are_enough() {
    let (yard, server, _) = filled("--set array.paths=a,b,c,d,e,f");
    server.stop();
    fs::remove_dir_all(yard.path("array")).unwrap();
    yard.railyard("recover array a b c d").fails(1, "needs 5");
    assert!(!yard.path("array").exists());

    yard.railyard("recover array f d b a e").exits(0);
    yard.railyard("replace array 2").exits(0);
    let _server = yard.serve("");
    assert_redundant(&yard, 1);
}

#[test]
fn recover_keeps_the_path_of_a_library_that_is_away() {
    let (yard, server, _) = filled("--set array.paths=l0,l1,l2,l3,l4,l5");
    server.stop();
    fs::remove_dir_all(yard.path("array")).unwrap();
    yard.rename("l2", "unmounted");
    yard.railyard("recover array l5 l4 l3 l2 l1 l0").exits(0);
    yard.rename("unmounted", "l2");
    let _server = yard.serve("");
    assert_redundant(&yard, 1);
}

#[test]
fn a_replacement_that_the_settings_cannot_record_changes_nothing() {
    let (yard, _server, _) = filled("");
    fs::remove_dir_all(yard.path("array/library-2")).unwrap();
    yard.rename("array/railyard.toml", "settings");
    fs::create_dir(yard.path("array/railyard.toml")).unwrap();
    yard.railyard("replace array 2 --path new").fails(1, "railyard.toml");
    assert_eq!(yard.status()["libraries"][2]["state"], "failed");

    fs::remove_dir(yard.path("array/railyard.toml")).unwrap();
    yard.rename("settings", "array/railyard.toml");
    yard.railyard("replace array 2 --path new").exits(0);
    assert_redundant(&yard, 1);
}

#[test]
fn too_few_libraries_are_recovered_for_a_salvage() {
    let (yard, server, _) = filled("--set array.paths=a,b,c,d,e,f");
    server.stop();
    ["array", "e", "f"].iter().for_each(|it| fs::remove_dir_all(yard.path(it)).unwrap());
    yard.railyard("recover array a b c d").fails(1, "--beyond-parity");
    yard.railyard("recover array a b c d --beyond-parity").fails(0, "railyard salvage");
    yard.railyard("salvage array --yes").fails(0, "The array is healthy");
    let _server = yard.serve("");
    yard.connect().assert_holds(0, 4 * KIB, 1);
}

/// Library 0 is gone, and its spare is as a rebuild leaves it when the first disc is finished.
fn with_begun_spare() -> Yard {
    let (yard, server, _) = filled("--set array.paths=a,b,c,d,e,f --set array.spares=spare");
    server.stop();
    let names = fs::read_dir(yard.path("a")).unwrap().map(|it| it.unwrap().file_name());
    let id = names.filter_map(|it| Some(it.to_str()?.strip_prefix("claim-")?.to_owned())).last();
    fs::create_dir(yard.path("spare")).unwrap();
    fs::write(yard.path(&format!("spare/unfinished-copy-{}-for-0", id.unwrap())), "").unwrap();
    yard.rename("a/disc-0000", "spare/disc-0000");
    yard.rename("a", "away");
    yard
}

#[test]
fn a_salvage_takes_the_spare_that_has_part_of_a_library() {
    let yard = with_begun_spare();
    fs::remove_dir_all(yard.path("b")).unwrap();
    yard.railyard("salvage array").fails(1, "has part of library 0");
    yard.railyard("salvage array --yes --path 0=new").fails(1, "Leave out --path 0");
    yard.railyard("salvage array --yes").fails(0, "The array is healthy");
    let _server = yard.serve("");
    let mut drive = yard.connect();
    drive.assert_holds(0, MIB, 1);
    assert!(drive.read(SET_BYTES, MIB).is_err());
}

#[test]
fn the_listing_of_an_offline_array_names_its_volumes() {
    let yard = Yard::new("--set array.layout=shingled");
    yard.railyard("volume array create home --size 4MiB").exits(0);
    let server = yard.serve("");
    yard.connect_to("home").put(0, MIB, 1);
    server.stop();
    (0..2).for_each(|at| fs::remove_dir_all(yard.path(&format!("array/library-{at}"))).unwrap());
    yard.railyard("salvage array").fails(1, "home");
}

#[test]
fn a_spare_that_may_have_the_last_copy_of_a_disc_is_not_emptied() {
    let yard = with_begun_spare();
    fs::remove_file(yard.path("b/disc-0000")).unwrap();
    for path in ["spare", "new"] {
        yard.railyard(&format!("replace array 0 --path {path}")).fails(1, "their last copies");
    }
    fs::remove_dir_all(yard.path("b")).unwrap();
    yard.railyard("salvage array --yes --path 1=spare").fails(1, "their last copies");
    assert!(yard.path("spare/disc-0000").exists());
}

#[test]
fn a_salvage_waits_for_a_disc_that_a_spare_has_and_its_returned_library_lacks() {
    let yard = with_begun_spare();
    yard.rename("away", "a");
    fs::remove_file(yard.path("b/disc-0000")).unwrap();
    yard.railyard("salvage array --yes").fails(1, "Put it back first");
    yard.rename("spare/disc-0000", "a/disc-0000");
    yard.railyard("salvage array --yes").fails(0, "No data is beyond repair");
}
