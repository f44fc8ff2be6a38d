//! Rollback, send and receive, the schedule, and growth.

use std::io::Write;
use std::os::unix::net::UnixStream;

use serde_json::Value;

use crate::harness::{KIB, MIB, Process, RAILYARD, Yard, wait_until};
use crate::ledger::ZEROS;

const LAYOUTS: [&str; 2] = ["--set array.layout=shingled", "--set array.layout=worm"];

impl Yard {
    pub fn shell(&self, line: &str) -> Process {
        self.spawn("sh", ["-c", &format!("railyard() {{ '{RAILYARD}' \"$@\"; }}; {line}")])
    }

    pub fn snapshots(&self) -> Vec<Value> {
        serde_json::from_str(&self.railyard("snapshot array list --json").exits(0)).unwrap()
    }
}

#[test]
fn a_rollback_is_refused_while_a_client_has_the_drive_open() {
    for layout in LAYOUTS {
        let yard = Yard::new(layout);
        let server = yard.serve("");
        let mut drive = yard.connect();
        drive.put(0, MIB, 1);
        yard.railyard("snapshot array create monday").exits(0);
        drive.put(0, 2 * MIB, 2);
        let _reader = yard.connect_to("monday");
        let client = format!("from process {}", std::process::id());
        yard.railyard("snapshot array rollback monday").fails(1, &client);
        drive.assert_holds(0, MIB, 2);
        drop(drive);
        yard.railyard("snapshot array rollback sunday").fails(1, "no snapshot named sunday");
        yard.railyard("snapshot array rollback monday").exits(0);
        yard.connect().assert_holds(0, MIB, 1);
        yard.connect().assert_holds(MIB, MIB, ZEROS);
        server.stop();
        assert_eq!(yard.snapshots()[0]["changed_bytes"], MIB);
    }
}

#[test]
fn the_direct_layout_says_how_to_get_snapshots() {
    let yard = Yard::new("");
    for action in ["create a", "list", "delete a", "rollback a", "send a", "receive"] {
        yard.railyard(&format!("snapshot array {action}")).fails(1, "railyard init NEW");
    }
    yard.railyard("set array snapshot.every=1h").fails(2, "shingled or worm");
}

#[test]
fn a_pipe_backs_up_with_or_without_a_server_at_either_end() {
    for (index, layout) in LAYOUTS.into_iter().enumerate() {
        let (source, backup) = (
            Yard::new(layout),
            Yard::new(&format!("{} --set library.slots=10", LAYOUTS[1 - index])),
        );
        let pipe = |what: &str| {
            let to = backup.path("array");
            source.shell(&format!(
                "railyard snapshot array send {what} | railyard snapshot '{}' receive",
                to.display()
            ))
        };
        let server = source.serve("");
        for (version, bytes) in [(1, 9 * MIB), (2, 8 * KIB), (3, 4 * KIB)] {
            source.connect().put(0, bytes, version);
            source.railyard(&format!("snapshot array create {version}")).exits(0);
        }
        pipe("2 --since 1").fails(1, "does not have");
        pipe("1").exits(0);
        let _receiver = backup.serve("");
        pipe("2 --since 1").exits(0);
        pipe("1").fails(1, "already a snapshot");
        server.stop();
        source.railyard("snapshot array send 1 --since 2").fails(1, "older than 1");
        pipe("3 --since 2").exits(0);
        let mut copy = backup.connect();
        copy.assert_holds(0, 4 * KIB, 3);
        copy.assert_holds(4 * KIB, 4 * KIB, 2);
        copy.assert_holds(8 * KIB, 9 * MIB - 8 * KIB, 1);
    }
}

#[test]
fn a_receive_that_stalls_keeps_clients_out_and_does_not_hold_up_a_stop() {
    let yard = Yard::new(LAYOUTS[0]);
    let server = yard.serve("");
    yard.shell("mkfifo stream").exits(0);
    let receive = yard.shell("railyard snapshot array receive new <stream");
    let mut stream = std::fs::File::create(yard.path("stream")).unwrap();
    let write = [&b"rbd diff v1\nw"[..], &[0; 8], &MIB.to_le_bytes(), &[7; 8192]];
    stream.write_all(&write.concat()).unwrap();
    wait_until("clients are refused", || {
        nbd::client::handshake(UnixStream::connect(yard.path("nbd.sock")).unwrap(), b"").is_err()
    });
    yard.railyard("snapshot array create other").fails(1, "under way");
    assert!(yard.railyard("status array").exits(0).contains("receiving new"));
    yard.railyard("reload array").fails(1, "another command is running");
    server.stop();
    receive.fails(1, "stopping");
    let _server = yard.serve("");
    yard.connect().assert_holds(0, MIB, ZEROS);
    assert_eq!(yard.snapshots().len(), 0);
}

#[test]
fn pruning_spares_what_was_made_by_hand_what_is_being_read_and_all_of_worms() {
    let yards = LAYOUTS.map(Yard::new);
    let _servers = yards.each_ref().map(|yard| {
        yard.railyard("snapshot array create auto-2020-01-01T00:00:00Z").exits(0);
        yard.serve("--set snapshot.every=1s")
    });
    let names = |yard: &Yard| -> Vec<String> {
        yard.snapshots().iter().map(|it| it["name"].as_str().unwrap().to_owned()).collect()
    };
    let [shingled, worm] = &yards;
    wait_until("there are three more", || yards.iter().all(|yard| names(yard).len() >= 4));
    let before = yards.each_ref().map(names);
    let _reader = shingled.connect_to(&before[0][2]);
    yards.iter().for_each(|yard| _ = yard.railyard("set array snapshot.keep=1").exits(0));
    wait_until("one is left", || names(shingled).len() == 3);
    assert_eq!(names(shingled)[..2], [before[0][0].clone(), before[0][2].clone()]);
    wait_until("worm has two more", || names(worm).len() >= before[1].len() + 2);
    assert!(names(worm).starts_with(&before[1]));
}

#[test]
fn a_snapshot_that_is_held_or_in_use_is_deleted_only_by_force() {
    let yard = Yard::new(LAYOUTS[0]);
    let server = yard.serve("");
    for (version, name) in (1..).zip(["a", "b", "c", "d"]) {
        yard.connect().put(0, MIB, version);
        yard.railyard(&format!("snapshot array create {name}")).exits(0);
    }
    yard.railyard("snapshot array hold b audit").exits(0);
    let mut reader = yard.connect_to("a");
    yard.railyard("snapshot array delete a").fails(1, "in use, by process");
    reader.assert_holds(0, MIB, 1);
    assert_eq!(yard.snapshots()[0]["used_by"].as_array().unwrap().len(), 1);
    server.stop();

    yard.shell("mv array old && railyard recover array old/library-*").exits(0);
    assert!(yard.railyard("snapshot array list").exits(0).contains("held by audit"));
    yard.railyard("snapshot array delete b").fails(1, "audit");
    yard.railyard("snapshot array rollback a --delete-later").fails(1, "audit");
    yard.railyard("snapshot array release b").fails(1, "It has \"audit\"");
    yard.railyard("snapshot array delete c --through a").fails(1, "older than");
    yard.railyard("snapshot array delete a --through c").fails(1, "3 snapshots frees 3.15 MB");
    yard.railyard("snapshot array delete a --through c --yes").fails(1, "audit");
    assert_eq!(yard.snapshots().len(), 4);
    yard.railyard("snapshot array release b audit").exits(0);
    yard.railyard("snapshot array delete a --through c --yes").exits(0);
    yard.railyard("snapshot array hold d").exits(0);
    yard.railyard("snapshot array delete d --force").exits(0);
    assert_eq!(yard.snapshots().len(), 0);
}

#[test]
fn the_schedule_begins_at_once_between_its_commands_and_spares_what_was_sent() {
    let yard = Yard::new(LAYOUTS[0]);
    let set = |settings: &[&str]| {
        yard.spawn(RAILYARD, ["set", "array"].iter().chain(settings).copied()).exits(0)
    };
    let note = |word: &str| {
        format!("snapshot.{word}=echo {word} $RAILYARD_SNAPSHOT a://b >>$RAILYARD_ARRAY/../calls")
    };
    let calls = || std::fs::read_to_string(yard.path("calls")).unwrap_or_default();
    set(&[&note("before"), &note("after"), "snapshot.every=1d", "snapshot.keep=1"]);
    let server = yard.serve("");
    wait_until("the first is taken", || calls().lines().count() == 2);
    let first = yard.snapshots()[0]["name"].as_str().unwrap().to_owned();
    assert_eq!(calls(), format!("before {first} a://b\nafter {first} a://b\n"));
    server.stop();

    let _server = yard.serve("");
    yard.shell(&format!("railyard snapshot array send {first} >stream")).exits(0);
    assert_eq!(calls().lines().count(), 2);
    set(&["snapshot.every=1s"]);
    wait_until("three more are taken", || calls().lines().count() >= 8);
    assert_eq!(yard.snapshots()[0]["holds"][0], "the last send");

    set(&["snapshot.before=sleep 100", "hook.timeout=0.1s"]);
    wait_until("the command's failure shows", || {
        yard.status()["problems"].to_string().contains("hook.timeout")
    });
    assert!(calls().matches("after").count() > calls().matches("before").count());
    yard.railyard("status array --check").exits(1);
    set(&["snapshot.before=off"]);
    wait_until("it is forgotten", || yard.status()["problems"] == serde_json::json!([]));
    yard.railyard(&format!("snapshot array delete {first}")).exits(0);
}

#[test]
fn a_drive_grows_under_its_clients_and_is_recovered_at_its_new_size() {
    for layout in crate::LAYOUTS {
        let yard = Yard::new(layout);
        let server = yard.serve("");
        let mut early = yard.connect();
        early.put(0, MIB, 1);
        yard.railyard("grow array --slots 3").fails(2, "cannot shrink");
        yard.railyard("grow array --slots 9 --device /dev/null").fails(1, "not a whole NBD device");
        yard.railyard("grow array --slots 300").exits(0);
        let mut late = yard.connect();
        assert!(late.size > 70 * early.size);
        late.put(late.size - MIB, MIB, 2);
        early.assert_holds(0, MIB, 1);
        yard.railyard("migrate array").exits(0);
        server.stop();
        yard.railyard("set array library.slots=301").fails(2, "railyard grow");
        yard.shell("mv array old && railyard recover array old/library-[1-5]").exits(0);
        let _server = yard.serve("--set library.slots=4");
        assert_eq!(yard.status()["slots"], 300);
        yard.connect().assert_holds(late.size - MIB, MIB, 2);
    }
}

#[test]
fn init_picks_the_slots_for_a_size() {
    let yard = Yard::empty();
    yard.railyard("init array --size 10TB --set library.slots=3").fails(2, "only one");
    yard.railyard("init array --size 1000TB").fails(2, "Raise disc.size");
    yard.railyard("init array --size 10TB").exits(0);
    assert_eq!(yard.status()["slots"], 770);
}
