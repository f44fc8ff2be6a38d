//! Copies of an array, and libraries that move while they work.

use std::fs;

use crate::faults::filled;
use crate::harness::{MIB, SET_BYTES, Yard, ready, wait_until};

fn copy(yard: &Yard, from: &str, to: &str) {
    yard.spawn("cp", ["-a", from, to]).exits(0);
}

#[test]
fn a_copy_of_the_directory_keeps_off_the_original_s_libraries() {
    let (yard, server, _) = filled("--set array.data_libraries=2 --set array.paths=a,b,c");
    server.stop();
    copy(&yard, "array", "copy");
    yard.railyard("serve copy --unix nbd.sock").fails(1, "of which this is a copy");
    yard.railyard("scrub copy").fails(1, "of which this is a copy");

    ["a", "b", "c"].iter().for_each(|name| copy(&yard, name, &format!("{name}2")));
    let stored_settings = || fs::read(yard.path("a/settings")).ok();
    let before = stored_settings();
    yard.railyard("set copy array.paths=a2,b2,c2 scrub.every=7d").exits(0);
    assert!(stored_settings() == before, "the copy has written to the original's library");
    let server = ready(yard.railyard("serve copy --unix nbd.sock"));
    yard.connect().put(0, MIB, 2);
    server.stop();
    let server = yard.serve("");
    yard.connect().assert_holds(0, MIB, 1);
    server.stop();

    // A directory that has only moved is no copy.
    yard.rename("array", "moved");
    yard.railyard("scrub moved").exits(0);
}

#[test]
fn a_copy_of_the_directory_keeps_off_the_original_s_staging() {
    let (yard, server, _) = filled("--set staging.size=4MiB --set staging.paths=fast");
    server.stop();
    copy(&yard, "array", "copy");
    yard.railyard("serve copy --unix nbd.sock").fails(1, "of which this is a copy");
    copy(&yard, "fast", "fast2");
    yard.railyard("set copy staging.paths=fast2").exits(0);
    for array in ["copy", "array"] {
        let server = ready(yard.railyard(&format!("serve {array} --unix nbd.sock")));
        yard.connect().assert_holds(0, MIB, 1);
        server.stop();
    }
}

#[test]
fn a_library_of_a_copy_that_was_written_is_refused_by_name() {
    let (yard, server, _) = filled("");
    server.stop();
    copy(&yard, "array", "copy");
    let server = ready(yard.railyard("serve copy --unix nbd.sock"));
    yard.connect().put(0, MIB, 2);
    server.stop();
    fs::remove_dir_all(yard.path("array/library-1")).unwrap();
    copy(&yard, "copy/library-1", "array/library-1");

    let _server = yard.serve("");
    yard.connect().assert_holds(0, MIB, 1);
    yard.railyard("status array --check").fails(1, "a copy of the array that was written too");
    yard.railyard("replace array 1 --path spare").exits(0);
    yard.assert_sound();
}

#[test]
fn a_working_library_moves_even_while_another_is_out() {
    let (yard, _server, mut drive) = filled("");
    yard.fault("kill library 0");
    yard.railyard("replace array 2").fails(1, "is in service in");
    yard.railyard("replace array 2 --path spare").exits(0);
    fs::remove_dir_all(yard.path("array/library-2")).unwrap();
    drive.assert_holds(0, MIB, 1);
    drive.assert_holds(SET_BYTES, MIB, 1);
}

#[test]
fn two_libraries_never_move_into_one_directory() {
    let (yard, _server, mut drive) = filled("");
    yard.railyard("replace array 1 --path array/library-1/inner").fails(1, "lies in");
    let mut moves = [0, 1].map(|at| yard.railyard(&format!("replace array {at} --path spare")));
    wait_until("both end", || moves.iter_mut().all(|it| it.has_ended()));
    assert_eq!(moves.iter().filter(|it| it.output().contains("It has moved")).count(), 1);
    drive.assert_holds(0, MIB, 1);
    yard.assert_sound();
}

#[test]
fn a_moved_library_still_has_the_registration_of_staging() {
    let (yard, _server, _) = filled("--set staging.size=4MiB");
    yard.railyard("replace array 1 --path spare").exits(0);
    assert!(yard.path("spare/staging-witness").exists());
}

#[test]
fn a_copy_that_finds_no_claims_is_noticed_by_its_times() {
    let (yard, server, _) = filled("--set array.data_libraries=2 --set array.paths=a,b,c");
    server.stop();
    // As format 1 left them.
    yard.spawn("sh", ["-c", "rm [abc]/claim-* && sleep 0.05"]).exits(0);
    copy(&yard, "array", "copy");
    // Some filesystems keep no time of birth.
    if yard.path("copy").metadata().unwrap().created().is_ok() {
        yard.railyard("upgrade copy").fails(1, "has been copied or moved");
    }
    assert!(!yard.railyard("scrub array").exits(0).contains("copied"));
}
