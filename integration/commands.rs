//! `serve`, `init`, `status` and `set`.

use std::fs;
use std::io::ErrorKind;
use std::net::TcpStream;
use std::os::unix::fs::{PermissionsExt, symlink};

use rustix::process::Signal;
use serde_json::json;

use crate::harness::{Drive, KIB, MIB, RAILYARD, SET_BYTES, Yard, ready};
use crate::ledger::stamped;

#[test]
fn serve_makes_the_papers_array_and_says_how_to_attach_it() {
    let yard = Yard::empty();
    let server = ready(yard.railyard("serve array --listen 127.0.0.1:0"));
    let banner = server.output();
    assert!(banner.contains("1.95 TB") && banner.contains("nbd-client 127.0.0.1 "), "{banner}");
    let address = banner.lines().find_map(|line| line.strip_prefix("Listening on nbd://"));
    let mut drive = Drive::new(TcpStream::connect(address.unwrap()).unwrap());
    assert_eq!(drive.size, 1_949_958_144_000);

    let end = drive.size;
    drive.write(end - 3, b"end").unwrap();
    assert_eq!(drive.read(end - 5, 5).unwrap(), b"\0\0end");
    server.stop();
}

#[test]
fn sigint_and_sigterm_flush() {
    let yard = Yard::new("");
    for (version, signal) in [(1, Signal::INT), (2, Signal::TERM)] {
        let server = yard.serve("");
        let mut drive = yard.connect();
        drive.write(512, &stamped(512, 9 * KIB, version)).unwrap();
        server.stop_with(signal);
        assert!(!yard.path("nbd.sock").exists());

        let _server = yard.serve("");
        yard.connect().assert_holds(512, 9 * KIB, version);
    }
}

#[test]
fn status_shows_the_machine_with_or_without_a_server() {
    let yard = Yard::new("");
    let stopped = yard.status();
    assert_eq!([&stopped["state"], &stopped["size"]], [&json!("healthy"), &json!(4 * SET_BYTES)]);

    let _server = yard.serve("");
    yard.connect().put(2 * SET_BYTES, MIB, 1);
    let status = yard.status();
    assert_eq!(status["counters"]["host_bytes_written"], MIB);
    assert_eq!(status["counters"]["mounts"], 6);
    for library in 0..6 {
        let library = &status["libraries"][library];
        assert_eq!([&library["state"], &library["picker"]], ["online", "ok"]);
        let drives = json!([{"state": "ok", "slot": 2}, {"state": "ok", "slot": null}]);
        assert_eq!(library["drives"], drives);
    }
    let text = yard.railyard("status array --check").exits(0);
    assert_eq!(text.matches("disc 2").count(), 6, "{text}");
}

#[test]
fn set_changes_modes_at_once_and_for_good() {
    let yard = Yard::new("");
    let mut server = yard.serve("");
    yard.railyard("set array controller.write_mode=Bufferless").exits(0);
    yard.railyard("set array controller.buffer=1MiB").fails(2, "cannot change while serving");
    yard.railyard("set array library.slots=5").fails(2, "library.slots is 4");
    yard.connect().write(0, &stamped(0, 4 * KIB, 1)).unwrap();
    server.kill();

    let _server = yard.serve("");
    assert_eq!(yard.status()["write_mode"], "bufferless");
    yard.connect().assert_holds(0, 4 * KIB, 1);
}

#[test]
fn run_gives_its_command_a_socket_and_exits_with_its_status() {
    let yard = Yard::new("");
    let command = r#"test -S "${uri#nbd+unix:///?socket=}" && exit 7"#;
    yard.spawn(RAILYARD, ["serve", "array", "--run", command]).exits(7);
}

#[test]
fn a_read_only_server_refuses_changes() {
    let yard = Yard::new("");
    let server = yard.serve("");
    yard.connect().put(0, 4 * KIB, 1);
    server.stop();

    let _server = yard.serve("--read-only");
    let mut drive = yard.connect();
    assert!(drive.read_only);
    for refusal in [drive.write(0, b"no"), drive.trim(0, 4 * KIB)] {
        assert_eq!(refusal.unwrap_err().kind(), ErrorKind::PermissionDenied);
    }
    drive.assert_holds(0, 4 * KIB, 1);
}

#[test]
fn a_second_server_is_refused() {
    let yard = Yard::new("");
    let _server = yard.serve("");
    yard.railyard("serve array --unix other.sock").fails(1, "already running");
    yard.railyard("serve other --unix nbd.sock").fails(1, "another server is listening");
    yard.railyard("init array").fails(1, "already holds an array");
    yard.connect().put(0, 4 * KIB, 1);
}

#[test]
fn bad_settings_create_nothing() {
    let yard = Yard::empty();
    symlink(".", yard.path("here")).unwrap();
    for (options, message) in [
        ("--set library.slost=3", "library.slots"),
        ("--set controller.write_mode=fast", "buffered, verified, bufferless"),
        ("--set array.paths=a,b", "6 libraries"),
        ("--set array.data_libraries=1 --set array.paths=a,b/../a", "of its own"),
        ("--set array.data_libraries=1 --set array.paths=a,here/a", "of its own"),
        ("--config /dev/null", "holds no settings"),
        ("--config absent.toml", "absent.toml"),
    ] {
        for command in ["init array", "serve array --unix nbd.sock"] {
            yard.railyard(&format!("{command} {options}")).fails(2, message);
            assert_eq!(fs::read_dir(yard.path("")).unwrap().count(), 1, "{command} {options}");
        }
    }
}

#[test]
fn a_setting_that_contradicts_the_geometry_is_refused() {
    let yard = Yard::new("");
    yard.railyard("serve array --run true --set disc.size=8MiB").fails(2, "disc.size is 4MiB");
    yard.railyard("status absent").fails(1, "there is no array");
}

#[test]
fn the_control_socket_is_private_and_works_under_a_long_path() {
    let yard = Yard::empty();
    let directory = format!("{0}/{0}/array", "d".repeat(200));
    let _server = ready(yard.railyard(&format!("serve {directory} --unix nbd.sock")));
    assert!(yard.railyard(&format!("status {directory}")).exits(0).contains("(serving)"));
    let socket = fs::metadata(yard.path(&directory).join("controller/control.sock")).unwrap();
    assert_eq!(socket.permissions().mode() & 0o077, 0);
}

#[test]
fn no_command_prints_the_control_characters_of_a_path() {
    let (yard, name) = (Yard::empty(), "a\u{1b}[2J\rb");
    for words in [["init", name], ["status", name], ["init", name]] {
        let (_, output) = yard.spawn(RAILYARD, words).end();
        assert!(output.contains("[2J") && !output.contains(['\u{1b}', '\r']), "{output:?}");
    }
}
