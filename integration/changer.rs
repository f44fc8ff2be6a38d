//! `railyard changer`, and the exports of its drives.

use std::os::unix::net::UnixStream;

use crate::harness::{MIB, Process, Yard};

impl Yard {
    fn mtx(&self, line: &str) -> Process {
        self.railyard(&format!("changer array {line}"))
    }

    /// The storage element whose cartridge each drive holds, or 0.
    fn in_drives(&self) -> [u64; 2] {
        let (status, mut drives) = (self.status(), [0; 2]);
        for it in status["loaded_cartridges"].as_array().unwrap() {
            drives[it["drive"].as_u64().unwrap() as usize] =
                it["storage_element"].as_u64().unwrap();
        }
        drives
    }
}

#[test]
fn it_takes_the_words_of_mtx_and_prints_its_lines() {
    let yard = Yard::new("--set library.slots=3");
    let loading = "Loading media from Storage Element 2 into drive 1...done\n";
    assert_eq!(yard.mtx("load 2 1").exits(0), loading);
    let tag = yard.status()["loaded_cartridges"][0]["volume_tag"].as_str().unwrap().to_owned();
    let stem = tag.strip_suffix('2').unwrap();
    assert_eq!(
        yard.railyard("changer -f array inventory status").exits(0),
        format!(
            "  Storage Changer array:2 Drives, 3 Slots ( 0 Import/Export )
Data Transfer Element 0:Empty
Data Transfer Element 1:Full (Storage Element 2 Loaded):VolumeTag = {stem}2
      Storage Element 1:Full :VolumeTag={stem}1
      Storage Element 2:Empty
      Storage Element 3:Full :VolumeTag={stem}3
"
        )
    );
    assert!(yard.mtx("inquiry").exits(0).starts_with("Product Type: Medium Changer\n"));
    for (line, refusal) in [
        ("load 1 1", "Drive 1 Full (Storage Element 2 loaded)"),
        ("load 2", "Source Element Address 2 is Empty"),
        ("load", "No source specified"),
        ("load 4", "Invalid <storage-element-number> argument '4' to 'load' command"),
        ("load 1 256", "illegal <drive-number> argument '256' to 'load' command"),
        ("unload", "Data Transfer Element 0 is Empty"),
        ("unload 1 1", "Storage Element 1 is Already Full"),
        ("unload 65538 1", "illegal <storage-element-number> argument '65538'"),
        ("load 99999999999", "Usage:"),
        ("juggle", "Usage:"),
    ] {
        yard.mtx(line).fails(1, refusal);
    }
    for (line, element) in [("next", 1), ("next", 3), ("previous", 1), ("last", 3), ("first", 1)] {
        yard.mtx(line).exits(0);
        assert_eq!(yard.in_drives(), [element, 2], "{line}");
    }
    yard.mtx("unload 2 0").fails(1, "belongs in 1");
    yard.mtx("last next").fails(1, "No More Media");
    assert_eq!(
        yard.mtx("unload 2 1").exits(0),
        "Unloading drive 1 into Storage Element 2...done\n"
    );
    assert_eq!(yard.in_drives(), [0, 0]);

    Yard::new("--set array.layout=shingled").mtx("status").fails(1, "only the direct layout");
}

#[test]
fn a_drive_serves_one_loading_through_a_reload_and_the_next_after_a_kill() {
    let yard = Yard::new("");
    let mut server = yard.serve("");
    let mut stream = UnixStream::connect(yard.path("nbd.sock")).unwrap();
    assert!(nbd::client::handshake(&mut stream, b"drive/0").is_err());

    yard.mtx("load 2").exits(0);
    let mut first = yard.connect_to("drive/0");
    assert_eq!(first.size * yard.status()["slots"].as_u64().unwrap(), yard.connect().size);
    yard.railyard("reload array").exits(0);
    first.write(0, &[7; MIB as usize]).unwrap();
    yard.mtx("unload load 3").exits(0);
    assert!(first.write(0, &[8; 512]).is_err() && first.read(0, 512).is_err());

    server.kill();
    let _server = yard.serve("");
    assert_eq!(yard.in_drives(), [3, 0]);
    assert_eq!(yard.connect_to("drive/0").read(0, 512).unwrap(), [0; 512]);
    assert!(yard.connect().read(first.size, MIB).unwrap() == [7; MIB as usize]);
}
