//! `railyard backup`. `simulation/nightly.rs` has what needs no processes.

use std::fs;
use std::os::unix::fs::PermissionsExt;

use rustix::process::Signal;
use serde_json::Value;

use crate::harness::{MIB, Process, RAILYARD, Yard, wait_until};

const SHINGLED: &str = "--set array.layout=shingled";

/// Backs the array of one yard up to that of another.
fn back_up(source: &Yard, target: &Yard, options: &str) -> Process {
    source.railyard(&format!("backup array {} {options}", target.path("array").display()))
}

fn sent(backup: Process) -> Vec<Value> {
    let output = backup.exits(0);
    let report: Value = serde_json::from_str(&output[output.find('{').unwrap()..]).unwrap();
    report["sent"].as_array().unwrap().clone()
}

fn await_arrival(target: &Yard, bytes: u64) {
    wait_until("the target has some", || {
        target.path("array/controller/control.sock").exists()
            && target.status()["receive"]["received_bytes"].as_u64() >= Some(bytes)
    });
}

/// Makes `./ssh`, which passes its command to a shell as the real one does. `before` leads a pipe.
fn make_ssh(yard: &Yard, before: &str) {
    let programs = std::path::Path::new(RAILYARD).parent().unwrap().display();
    // By another process, or one that a test forks meanwhile would keep the file busy.
    let script = format!("#!/bin/sh\nshift\nPATH='{programs}':$PATH\n{before} sh -c \"$*\"\n");
    fs::write(yard.path("ssh.txt"), script).unwrap();
    yard.shell("cp ssh.txt ssh").exits(0);
    fs::set_permissions(yard.path("ssh"), fs::Permissions::from_mode(0o755)).unwrap();
}

#[test]
fn one_command_makes_the_target_keeps_it_up_to_date_and_verifies_it() {
    let (source, target) = (Yard::new("--set array.layout=worm"), Yard::empty());
    back_up(&source, &target, "--verify").fails(1, "there is no array");
    let server = source.serve("");
    source.connect().put(0, 3 * MIB, 1);
    assert!(back_up(&source, &target, "--set receive.keep=2").exits(0).contains("Made"));
    source.railyard("grow array --slots 20").exits(0);
    let end = source.connect().size - MIB;
    source.connect().put(end, MIB, 2);
    server.stop();
    for expected in [1, 0] {
        assert_eq!(
            sent(back_up(&source, &target, "--json"))[0]["sent_bytes"].as_u64().unwrap() / MIB,
            expected
        );
    }
    let [originals, copies] = [&source, &target].map(Yard::snapshots);
    let identities = |all: &[Value]| {
        Vec::from_iter(
            all.iter().map(|it| ["id", "created", "size"].map(|key| it[key].to_string())),
        )
    };
    assert_eq!(identities(&originals[1..]), identities(&copies));
    assert_eq!(source.status()["backups"][0]["snapshot"], originals[2]["name"]);
    assert!(back_up(&source, &target, "--verify").exits(0).contains("the same on both sides"));
    back_up(&source, &source, "").fails(1, "its own backup");

    let _server = target.serve("");
    let mut drive = target.connect();
    drive.assert_holds(0, 3 * MIB, 1);
    drive.assert_holds(end, MIB, 2);
    back_up(&source, &target, "").fails(1, "the drive is open");
    drive.put(0, MIB, 3);
    drop(drive);
    back_up(&source, &target, "--verify").fails(1, "differs from its last backup");
    source.railyard("status array --check").fails(1, "differs from its last backup");
    back_up(&source, &target, "").fails(1, "--force");
    back_up(&source, &target, "--force").exits(0);
    target.connect().assert_holds(0, MIB, 1);
}

#[test]
fn a_backup_is_resumed_after_a_kill_a_silence_and_a_power_cut() {
    let (source, target) = (Yard::new(SHINGLED), Yard::new(SHINGLED));
    let server = source.serve("");
    (0..5).for_each(|at| source.connect().put(at * 8 * MIB, 8 * MIB, 1));
    server.stop();

    let mut first = back_up(&source, &target, "--rate 4MiB");
    await_arrival(&target, 2 * MIB);
    back_up(&source, &target, "").fails(1, "already running");
    back_up(&Yard::new(SHINGLED), &target, "").fails(1, "already running");
    let is_told = || source.status().to_string().contains("ended before it was done");
    assert!(!is_told());
    first.kill();
    assert!(is_told());
    wait_until("the target notices", || target.status()["receive"]["running"] == false);

    let mut server = target.serve("--set faults.power_cut=true");
    let second = back_up(&source, &target, "--rate 4MiB --timeout 3s");
    await_arrival(&target, MIB);
    server.signal(Signal::STOP);
    second.fails(1, "silent for 3s");
    server.signal(Signal::CONT);
    wait_until("the target notices", || target.status()["receive"]["running"] == false);

    let third = back_up(&source, &target, "--rate 1MiB");
    await_arrival(&target, 1);
    target.fault("power-cut");
    third.fails(1, "has failed");
    server.exits(1);

    let last = sent(back_up(&source, &target, "--json"));
    assert!(
        last[0]["resumed"] == true && last[0]["sent_bytes"].as_u64() < Some(38 * MIB),
        "{last:?}"
    );
    assert_eq!(source.snapshots().len(), 1);
    assert!(!source.status().to_string().contains("has failed"));
    let _server = target.serve("");
    (0..5).for_each(|at| target.connect().assert_holds(at * 8 * MIB, 8 * MIB, 1));
}

#[test]
fn a_backup_of_one_volume_says_that_it_was_deleted_meanwhile() {
    let (source, target) = (Yard::new(SHINGLED), Yard::new(SHINGLED));
    let _server = source.serve("");
    source.railyard("volume array create a --size 64MiB").exits(0);
    source.connect_to("a").put(0, 32 * MIB, 1);
    let backup = back_up(&source, &target, "--volume a --rate 4MiB");
    await_arrival(&target, 1);
    source.railyard("volume array delete a --force").exits(0);
    backup.fails(1, "volume a has been deleted");
}

#[test]
fn the_far_side_gets_its_arguments_whole_and_its_failures_are_named() {
    let source = Yard::new(SHINGLED);
    let odd = "it's $HOME; `a` \"b\" *";
    let run = || {
        source.spawn(
            RAILYARD,
            ["backup", "array", &format!("vault:{odd}"), "--ssh", "./ssh", "--timeout", "1s"],
        )
    };
    make_ssh(&source, "echo Welcome to the vault, which is watched; exit;");
    run().fails(1, "print something");
    make_ssh(&source, "exec sleep 100;");
    run().fails(1, "silent");
    make_ssh(&source, "exit 255;");
    run().fails(1, "the link has ended");
    make_ssh(&source, "");
    source.spawn(RAILYARD, ["backup", "array", &format!("vault:{odd}"), "--ssh", "./ssh"]).exits(0);
    assert!(source.path(odd).join("railyard.toml").exists());
    source.railyard("backup array vault: --ssh ./ssh").fails(2, "no directory");
    source.railyard("backup array other --set receive.kep=1").fails(2, "receive.keep");
    Yard::new("").railyard("backup array other").fails(1, "railyard init NEW");
}

#[test]
fn a_read_only_array_is_restored_from() {
    let (source, target) = (Yard::new(SHINGLED), Yard::empty());
    let server = source.serve("");
    source.connect().put(0, MIB, 1);
    source.railyard("snapshot array create last").exits(0);
    server.stop();
    let _server = source.serve("--read-only");
    back_up(&source, &target, "").fails(1, "--no-snapshot");
    back_up(&source, &target, "--no-snapshot").fails(0, "no snapshot is held");
    let _target = target.serve("");
    target.connect().assert_holds(0, MIB, 1);
}
