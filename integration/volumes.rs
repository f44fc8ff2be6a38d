//! Volumes and clones, through the commands.

use std::os::unix::net::UnixStream;

use serde_json::Value;

use crate::harness::{KIB, MIB, Process, Yard, wait_until};
use crate::ledger::{ZEROS, stamped};

const SHINGLED: &str = "--set array.layout=shingled";

impl Yard {
    /// Runs `railyard volume array LINE`, which must work.
    #[track_caller]
    pub fn volume(&self, line: &str) -> String {
        self.railyard(&format!("volume array {line}")).exits(0)
    }

    fn volumes(&self) -> Vec<Value> {
        serde_json::from_str(&self.volume("list --json")).unwrap()
    }
}

#[test]
fn a_clone_outlives_its_origin_with_or_without_a_server() {
    for is_served in [false, true] {
        let yard = Yard::new(SHINGLED);
        yard.volume("create image --size 8MiB");
        let server = yard.serve("");
        yard.connect_to("image").put(0, 2 * MIB, 1);
        let mut server = Some(server);
        server.take_if(|_| !is_served).into_iter().for_each(Process::stop);

        yard.railyard("snapshot array create image@ready").exits(0);
        yard.volume("clone image@ready first");
        assert_eq!(
            yard.volumes().iter().find(|it| it["name"] == "first").unwrap()["used_bytes"],
            0
        );
        yard.volume("delete image");
        yard.volume("rename first vm");
        yard.railyard("volume array resize vm --size 1MiB").fails(1, "--shrink");
        yard.volume("resize vm --size 1MiB --shrink");
        yard.volume("resize vm --size 16MiB");

        let _server = server.unwrap_or_else(|| yard.serve(""));
        let mut clone = yard.connect_to("vm");
        assert_eq!((clone.size, yard.volumes().len()), (16 * MIB, 1));
        clone.assert_holds(0, MIB, 1);
        clone.assert_holds(MIB, MIB, ZEROS);
        yard.connect().assert_holds(0, MIB, ZEROS);
        yard.railyard("volume array delete vm").fails(1, "--force");
        yard.volume("delete vm --force");
        assert!(clone.read(0, 4 * KIB).is_err());
    }
}

#[test]
fn a_stream_for_a_volume_that_is_not_there_stays_out_of_the_drive() {
    let yard = Yard::new(SHINGLED);
    let _server = yard.serve("");
    yard.volume("create db --size 1MiB");
    yard.connect_to("db").put(0, MIB, 1);
    yard.railyard("snapshot array create db@a").exits(0);
    let pipe = "railyard snapshot array send db@a | railyard snapshot array receive new@a";
    yard.shell(pipe).fails(1, "no volume named new");
    yard.volume("create new --size 1MiB");
    yard.shell(pipe).exits(0);
    yard.connect_to("new").assert_holds(0, MIB, 1);
    yard.connect().assert_holds(0, MIB, ZEROS);
}

#[test]
fn only_the_shingled_layout_has_volumes() {
    for layout in ["direct", "worm"] {
        let yard = Yard::new(&format!("--set array.layout={layout}"));
        yard.railyard("volume array create db --size 1MiB").fails(1, "shingled");
    }
}

#[test]
fn a_quota_refuses_writes_to_its_volume_alone() {
    let yard = Yard::new(SHINGLED);
    let _server = yard.serve("");
    yard.volume("create small --size 8MiB --quota 1MiB");
    let mut small = yard.connect_to("small");
    small.put(0, MIB, 1);
    assert!(small.write(MIB, &stamped(MIB, MIB, 1)).is_err());
    small.put(0, MIB, 2);
    yard.connect().put(0, 2 * MIB, 3);
    yard.volume("set small --quota none");
    small.put(MIB, MIB, 2);
    small.assert_holds(0, 2 * MIB, 2);
}

#[test]
fn an_evicted_client_stays_out_through_a_restart() {
    let yard = Yard::new(SHINGLED);
    let server = yard.serve("");
    yard.volume("create db --size 8MiB --one-writer");
    let (mut first, mut second) = (yard.connect_to("db"), yard.connect_to("db"));
    first.put(0, MIB, 1);
    second.put(MIB, MIB, 1);
    yard.volume("evict db");
    assert!(first.write(0, &stamped(0, 4 * KIB, 2)).is_err());
    assert!(second.write(MIB, &stamped(MIB, 4 * KIB, 2)).is_err());

    server.stop();
    let _server = yard.serve("");
    let mut stream = UnixStream::connect(yard.path("nbd.sock")).unwrap();
    assert!(nbd::client::handshake(&mut stream, b"db").is_err());
    yard.volume("admit db");
    yard.connect_to("db").assert_holds(0, 2 * MIB, 1);
}

#[test]
fn a_client_keeps_its_volume_through_a_reload() {
    let yard = Yard::new(SHINGLED);
    let _server = yard.serve("");
    yard.volume("create db --size 8MiB --one-writer");
    let mut db = yard.connect_to("db");
    db.put(0, MIB, 1);
    yard.railyard("reload array").exits(0);
    db.put(MIB, MIB, 1);
    db.assert_holds(0, 2 * MIB, 1);
    yard.connect().assert_holds(0, 2 * MIB, ZEROS);
    assert_eq!(yard.volumes()[0]["clients"].as_array().unwrap().len(), 1);
}

#[test]
fn a_volume_has_its_own_schedule() {
    let yard = Yard::new(SHINGLED);
    let _server = yard.serve("");
    yard.volume("create db --size 8MiB --snapshot-every 1s");
    yard.connect_to("db").put(0, MIB, 1);
    wait_until("it has a snapshot", || yard.volumes()[0]["snapshots"] != 0);
    assert!(yard.snapshots().is_empty());
}
