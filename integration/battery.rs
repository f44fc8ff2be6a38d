//! The battery under the real server, and the connections that `railyard attach` gives the kernel.

use std::fs;
use std::io::{BufRead, BufReader, Read, Write};
use std::os::unix::net::UnixStream;

use rustix::process::Signal;
use serde_json::{Value, json};
use tempfile::TempDir;

use crate::LAYOUTS;
use crate::harness::{KIB, PATIENCE, Yard, wait_until};

fn with_battery(options: &str) -> (Yard, TempDir) {
    let place = TempDir::new_in("/dev/shm").unwrap();
    (Yard::new(&format!("--set controller.battery={} {options}", place.path().display())), place)
}

fn ask(yard: &Yard, request: Value) -> (Value, UnixStream) {
    let mut stream = UnixStream::connect(yard.path("array/controller/control.sock")).unwrap();
    stream.set_read_timeout(Some(PATIENCE)).unwrap();
    writeln!(stream, "{request}").unwrap();
    let line = BufReader::new(&stream).lines().next().unwrap().unwrap();
    (serde_json::from_str::<Value>(&line).unwrap()["Outcome"]["Ok"].take(), stream)
}

/// The part of it that lasts through restarts.
fn identity(yard: &Yard) -> Value {
    let found = ask(yard, json!({"Describe": ""})).0["Export"]["identity"].take();
    assert!(found["lineage"].is_u64(), "{found}");
    json!([found["lineage"], found["serial"], found["era"]])
}

#[test]
fn unflushed_writes_survive_sigkill_on_every_layout() {
    for layout in LAYOUTS {
        let (yard, place) = with_battery(&format!("--set controller.buffer=1MiB {layout}"));
        let (mut server, mut expected) = (yard.serve(""), vec![0; 3000 * KIB as usize]);
        let (before, mut random) = (identity(&yard), fastrand::Rng::with_seed(1));
        for round in 0..4 {
            let mut drive = yard.connect();
            for _ in 0..60 {
                let (start, length) = (random.usize(..2_900_000), random.usize(1..100_000));
                random.fill(&mut expected[start..][..length]);
                drive.write(start as u64, &expected[start..][..length]).unwrap();
            }
            server.kill();
            if round == 0 {
                assert!(yard.railyard("status array").exits(0).contains("is to be replayed"));
                yard.scrub(0);
            }
            server = yard.serve("");
            assert!(yard.connect().read(0, 3000 * KIB).unwrap() == expected, "{layout}");
            assert_eq!(identity(&yard), before);
        }
        server.stop();
        assert_eq!(fs::read_dir(&place).unwrap().count(), 0);
    }
}

#[test]
fn a_drained_battery_is_reported_and_costs_only_unflushed_writes() {
    let (yard, _place) = with_battery("");
    let mut server = yard.serve("");
    let (mut drive, before) = (yard.connect(), identity(&yard));
    drive.write(0, &[1; 512]).and_then(|()| drive.flush()).unwrap();
    drive.write(4096, &[2; 512]).unwrap();
    server.kill();
    yard.fault("drain");
    assert_eq!(yard.fault("list"), "drain\n");

    let mut server = yard.serve("");
    assert_ne!(identity(&yard), before);
    let status = yard.railyard("status array --check").exits(1);
    assert!(status.contains("is drained") && status.contains("may have been lost"), "{status}");
    yard.connect().write(512, &[3; 512]).unwrap();
    server.kill();

    let _server = yard.serve("");
    assert!(yard.connect().read(0, 1024).unwrap() == [[1; 512], [3; 512]].concat());
    yard.fault("clear");
    yard.railyard("clear array").exits(0);
    wait_until("the battery works", || yard.status()["battery"]["file"].is_string());
    assert_eq!(yard.status()["warnings"], json!([]));
}

#[test]
fn a_copy_of_an_array_leaves_the_battery_to_the_original() {
    let (yard, _place) = with_battery("");
    let mut server = yard.serve("");
    yard.connect().write(0, &[1; 512]).unwrap();
    server.kill();
    yard.spawn("cp", ["-a", "array", "copy"]).exits(0);
    yard.railyard("scrub copy").exits(0);
    assert!(yard.railyard("status copy").exits(0).contains("is a copy of"));

    yard.rename("array", "moved");
    std::os::unix::fs::symlink("moved", yard.path("array")).unwrap();
    yard.railyard("scrub moved").exits(0);
    fs::remove_file(yard.path("array")).unwrap();
    yard.rename("moved", "array");
    let _server = yard.serve("");
    assert_eq!(yard.connect().read(0, 512).unwrap(), [1; 512]);
}

#[test]
fn a_rollback_changes_an_export_s_identity_and_a_reload_does_not() {
    let (yard, _place) = with_battery("--set array.layout=shingled");
    let _server = yard.serve("");
    let before = identity(&yard);
    yard.railyard("snapshot array create monday").exits(0);
    yard.railyard("reload array").exits(0);
    assert_eq!(identity(&yard), before);
    yard.railyard("snapshot array rollback monday").exits(0);
    assert_ne!(identity(&yard), before);
    assert!(ask(&yard, json!({"Connect": "tuesday"})).0["Denied"].is_string());
}

#[test]
fn a_stop_gives_an_attached_device_no_error() {
    let yard = Yard::new("");
    let mut server = yard.serve("");
    let (reply, mut stream) = ask(&yard, json!({"Connect": ""}));
    assert!(reply["Connected"]["flags"].is_u64());
    let flush = [&0x2560_9513u32.to_be_bytes()[..], &[0, 0, 0, 3], &[0; 20]].concat();
    let (mut reply, mut answered) = ([0; 16], 0);
    while stream.write_all(&flush).and_then(|()| stream.read_exact(&mut reply)).is_ok() {
        assert_eq!(reply[4..8], [0; 4]);
        answered += 1;
        if answered == 10 {
            server.signal(Signal::TERM);
        }
    }
    assert!(answered >= 10);
    server.exits(0);
}

#[test]
fn attach_and_detach_say_why_they_cannot() {
    let yard = Yard::new("");
    let _server = yard.serve("");
    yard.railyard("attach array /dev/null").fails(1, "is not a whole NBD device");
    yard.railyard("attach array --export none").fails(1, "no export has that name");
    yard.railyard("detach array").fails(1, "nothing to detach");
    yard.start_fault("drain").fails(1, "has no battery");
}
