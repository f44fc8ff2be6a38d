//! What `status` tells an operator, and that their slips cost nothing.

use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};

use rustix::process::Signal;
use serde_json::{Value, json};

use crate::LAYOUTS;
use crate::harness::{KIB, MIB, RAILYARD, Yard, ready, wait_until};

const SERVE: [&str; 5] = [RAILYARD, "serve", "array", "--unix", "nbd.sock"];

#[test]
fn a_loss_that_a_read_finds_is_remembered_until_it_is_written_again() {
    for layout in &LAYOUTS[..2] {
        let yard = Yard::new(layout);
        let server = yard.serve("");
        let mut drive = yard.connect();
        drive.write(0, &[1; MIB as usize]).and_then(|()| drive.flush()).unwrap();
        yard.fault("corrupt --offset 0 --length 1MiB");
        assert!(drive.read(512 * KIB, 4 * KIB).is_err());
        let lost = json!([{ "offset": 512 * KIB, "length": 4 * KIB }]);
        assert_eq!(yard.status()["lost"], lost);
        server.stop();
        assert_eq!(yard.status()["lost"], lost, "{layout}");

        let server = yard.serve("");
        yard.railyard("status array --check").fails(1, "data is lost in 1 range");
        let mut drive = yard.connect();
        drive.write(0, &[2; MIB as usize]).and_then(|()| drive.flush()).unwrap();
        server.stop();
        assert_eq!(yard.status()["lost"], json!([]));
    }
}

#[test]
fn a_scheduled_scrub_repairs_and_its_findings_outlast_the_server() {
    let yard = Yard::new("");
    let server = yard.serve("");
    let mut drive = yard.connect();
    drive.write(0, &[1; MIB as usize]).and_then(|()| drive.flush()).unwrap();
    yard.fault("corrupt --offset 64KiB --length 8KiB");
    let status = yard.status();
    assert_eq!(status["last_scrub"], json!(null));
    assert_eq!(status["clients"].as_array().unwrap().len(), 1);
    assert!(status["addresses"][0].as_str().unwrap().contains("nbd.sock"));
    assert!(status["disks"][0]["free_bytes"].as_u64().unwrap() > 0);

    yard.railyard("set array scrub.every=1s").exits(0);
    wait_until("a scrub has run", || !yard.status()["last_scrub"].is_null());
    server.stop();
    let status = yard.status();
    assert_eq!(status["last_scrub"]["parity_checked"], true);
    assert_eq!(status["libraries"][1]["errors"]["damaged_blocks"], 2);
    assert_eq!(status["libraries"][0]["errors"]["damaged_blocks"], 0);
}

#[test]
fn a_fault_of_one_stripe_unit_is_within_parity_on_every_layout() {
    for layout in LAYOUTS {
        let yard = Yard::new(layout);
        let _server = yard.serve("");
        let mut drive = yard.connect();
        // In a log, these put neighbouring blocks of the drive in the same rows.
        for block in 0..16 {
            drive.write(block * 4 * KIB, &[1; 4096]).unwrap();
            drive.write(MIB + block * 60 * KIB, &[2; 60 << 10]).unwrap();
            drive.flush().unwrap();
        }
        if layout.contains("staging") {
            yard.railyard("migrate array").exits(0);
        }
        yard.fault("corrupt --offset 1 --length 64KiB");
        assert_eq!(drive.read(0, 64 * KIB).unwrap(), [1; 64 << 10], "{layout}");
    }
}

#[test]
fn advice_is_the_mildest_action_and_can_be_pasted() {
    let yard = Yard::new("");
    yard.fault("kill picker 3");
    yard.fault("kill library 1");
    yard.rename("array", "my array");
    let status = yard.spawn(RAILYARD, ["status", "my array"]).exits(0);
    assert!(status.contains("my array' repair library 1`"), "{status}");
    assert!(!status.contains("railyard replace"), "{status}");
}

#[test]
fn a_dead_disc_gets_one_action() {
    let yard = Yard::new("");
    let server = ready(yard.spawn("env", SERVE));
    yard.fault("kill disc 0.0");
    let mut client = yard.connect();
    client.write(0, &[1; 4096]).unwrap();
    client.flush().unwrap();
    let status = yard.railyard("status array").exits(0);
    assert_eq!(status.matches("action:").count(), 1, "{status}");
    assert!(status.contains("written in slot 0"), "{status}");
    server.stop_with(Signal::TERM);
}

#[test]
fn a_slip_of_the_path_makes_no_array() {
    let yard = Yard::new("");
    yard.railyard("serve typo --read-only --run true").fails(1, "there is no array in");
    yard.railyard("init array/inner").fails(1, "belongs to an array");
    assert!(!yard.path("typo").exists() && !yard.path("array/inner").exists());
    yard.railyard("init other --set array.data_libraries=1 --set array.paths=a,b")
        .fails(0, "2 of array.paths are on the disk at");
}

#[test]
fn a_hangup_stops_the_server_as_sigterm_does() {
    let yard = Yard::new("");
    let server = ready(yard.spawn("env", ["--default-signal=HUP"].into_iter().chain(SERVE)));
    yard.connect().write(0, &[1; 4096]).unwrap();
    server.stop_with(Signal::HUP);

    let mut server = ready(yard.spawn("nohup", SERVE));
    server.signal(Signal::HUP);
    assert_eq!(yard.connect().read(0, 4096).unwrap(), [1; 4096]);
    yard.railyard("status array --check").exits(0);
}

#[test]
fn an_abstract_notify_socket_is_told() {
    let (yard, name) = (Yard::new(""), format!("railyard-test-{}", std::process::id()));
    let socket = UnixDatagram::bind_addr(&SocketAddr::from_abstract_name(&name).unwrap()).unwrap();
    let variable = format!("NOTIFY_SOCKET=@{name}");
    ready(yard.spawn("env", [&*variable].into_iter().chain(SERVE))).stop();
    socket.set_nonblocking(true).unwrap();
    let mut message = [0; 64];
    let length = socket.recv(&mut message).unwrap();
    assert_eq!(&message[..length], b"READY=1\n");
}

#[test]
fn usage_lines_are_whole_and_offer_only_what_works() {
    let yard = Yard::empty();
    let help = yard.start_fault("kill drive --help").exits(0);
    assert!(help.contains("railyard-fault <DIR> kill drive <L.D>"), "{help}");
    assert!(!yard.start_fault("jam --help").exits(0).contains("  drive"));
    assert!(!yard.start_fault("slow --help").exits(0).contains("  picker"));
}

#[test]
fn a_salvage_lists_first_and_then_leads_back_to_healthy() {
    for layout in LAYOUTS {
        let yard = Yard::new(layout);
        let server = yard.serve("");
        let mut drive = yard.connect();
        drive.write(0, &[1; MIB as usize]).and_then(|()| drive.flush()).unwrap();
        yard.railyard("migrate array").exits(0);
        yard.railyard("salvage array").fails(0, "No data is beyond repair");
        server.stop();
        yard.rename("array/library-0", "away");
        std::fs::remove_dir_all(yard.path("array/library-1")).unwrap();
        yard.railyard("status array").fails(0, "railyard salvage");
        yard.railyard("salvage array").fails(1, "library 0 is out of service");
        let listed: Value =
            serde_json::from_str(&yard.railyard("salvage array --json").exits(1)).unwrap();

        yard.railyard("salvage array --yes --path 0=away").fails(1, "is not empty");
        yard.railyard("salvage array --yes --path 0=new").fails(0, "The array is healthy");
        let status = yard.status();
        assert_eq!(
            (&status["state"], &status["lost"]),
            (&json!("healthy"), &listed["lost"]),
            "{layout}"
        );
        let _server = yard.serve("");
        let mut drive = yard.connect();
        let lost = listed["lost"][0]["offset"].as_u64().unwrap();
        assert!(drive.read(lost, 4 * KIB).is_err());
        let mut drive = yard.connect();
        drive.write(0, &[2; MIB as usize]).and_then(|()| drive.flush()).unwrap();
        yard.railyard("migrate array").exits(0);
        yard.railyard("status array --check").exits(0);
    }
}

#[test]
fn the_status_says_how_full_the_drive_is() {
    for layout in LAYOUTS {
        let yard = Yard::new(layout);
        let server = yard.serve("");
        let mut drive = yard.connect();
        drive.write(0, &vec![1; 10 * MIB as usize]).and_then(|()| drive.flush()).unwrap();
        yard.railyard("migrate array").exits(0);
        server.stop();
        let used = yard.status()["space"]["used_bytes"].as_u64().unwrap();
        assert!(used.abs_diff(10 * MIB) < MIB / 2, "{layout}: {used}");
    }
}
