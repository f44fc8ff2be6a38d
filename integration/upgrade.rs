//! The golden arrays: each was stored by the release that wrote its format. `golden/make.sh` made
//! them, and says what they hold.

use std::fs::{self, File};
use std::path::Path;

use crate::harness::{Drive, KIB, MIB, Yard};

/// Unpacks each golden array of a format in turn.
fn each_golden(format: u32, test: impl Fn(&Yard, &str)) {
    let directory = format!("{}/integration/golden/format-{format}", env!("CARGO_MANIFEST_DIR"));
    let archives: Vec<_> =
        fs::read_dir(directory).unwrap().map(|entry| entry.unwrap().path()).collect();
    assert_eq!(archives.len(), if format == 1 { 12 } else { 15 });
    for archive in archives {
        let name = archive.file_name().unwrap().to_str().unwrap();
        println!("format {format}: {name}");
        test(&unpack(&archive), name);
    }
}

fn unpack(archive: &Path) -> Yard {
    let (yard, file) = (Yard::empty(), File::open(archive).unwrap());
    tar::Archive::new(flate2::read::GzDecoder::new(file)).unpack(yard.path("")).unwrap();
    yard
}

fn expect_fills(drive: &mut Drive, fills: &[(u8, u64, u64)]) {
    let mut expected = vec![0; 50 * MIB as usize];
    for (byte, offset, length) in fills {
        expected[*offset as usize..][..*length as usize].fill(*byte);
    }
    for (offset, length) in [(0, 2 * MIB), (46 * MIB, 4 * MIB)] {
        let found = drive.read(offset, length).unwrap();
        assert!(
            found == expected[offset as usize..][..length as usize],
            "wrong bytes after {offset}"
        );
    }
}

fn expect_content(yard: &Yard, name: &str) {
    let fills = [(1, 0, MIB), (2, 47 * MIB, 2 * MIB), (3, 64 * KIB, 256 * KIB), (4, 66_048, 5120)];
    expect_fills(&mut yard.connect(), &fills);
    if !name.starts_with("direct") {
        expect_fills(&mut yard.connect_to("early"), &fills[..2]);
    }
}

#[test]
fn every_golden_array_opens_whole_and_stays_in_its_format() {
    for format in [1, 2] {
        each_golden(format, |yard, name| {
            let server = yard.serve("");
            expect_content(yard, name);
            let status = yard.status();
            assert_eq!(
                status["state"],
                if name.contains("degraded") { "degraded" } else { "healthy" }
            );
            assert_eq!(
                status["format_lacks"].is_string(),
                format == 1 || !name.starts_with("direct")
            );
            yard.connect().put(100 * MIB, MIB, 1);
            yard.fault("clear");
            yard.await_state("healthy");
            yard.assert_sound();
            server.stop();
            assert_eq!(yard.status()["format"], format);
        });
    }
}

#[test]
fn a_golden_array_of_format_2_is_backed_up_before_and_after_its_upgrade() {
    for name in ["shingled-killed", "worm-dedup-killed"] {
        let archive =
            format!("{}/integration/golden/format-2/{name}.tar.gz", env!("CARGO_MANIFEST_DIR"));
        let yard = unpack(archive.as_ref());
        yard.railyard("snapshot array hold early").fails(1, "railyard upgrade");
        assert!(yard.railyard("backup array copy").exits(0).contains("older format"));
        assert_eq!(yard.status()["format"], 2);
        assert!(yard.railyard("upgrade array").exits(0).contains("now in format 3"));
        yard.railyard("snapshot array hold early").exits(0);
        assert!(!yard.railyard("backup array copy").exits(0).contains("whole"));
        let server = yard.serve("");
        expect_content(&yard, name);
        server.stop();
        yard.rename("array", "original");
        yard.rename("copy", "array");
        let _server = yard.serve("");
        expect_content(&yard, name);
    }
}

#[test]
fn a_golden_shingled_array_takes_volumes_after_its_upgrade() {
    for format in [1, 2] {
        each_golden(format, |yard, name| {
            if !name.starts_with("shingled") || name.contains("degraded") {
                return;
            }
            let _server = yard.serve("");
            yard.railyard("volume array clone early old").fails(1, "railyard upgrade");
            yard.railyard("upgrade array").exits(0);
            yard.volume("clone early old");
            let mut clone = yard.connect_to("old");
            expect_fills(&mut clone, &[(1, 0, MIB), (2, 47 * MIB, 2 * MIB)]);
            clone.put(0, MIB, 1);
            expect_content(yard, name);
        });
    }
}

#[test]
fn a_golden_array_is_upgraded_with_or_without_a_server() {
    each_golden(1, |yard, name| {
        assert!(yard.railyard("status array").exits(0).contains("railyard upgrade"));
        if name.contains("degraded") {
            yard.railyard("upgrade array").fails(1, "needs every disc");
            yard.fault("clear");
        }
        let server = name.contains("killed").then(|| yard.serve(""));
        let before = yard.status();
        assert!(yard.railyard("upgrade array").exits(0).contains("now in format 3"));
        let after = yard.status();
        assert_eq!((&after["format"], after["format_lacks"].is_null()), (&3.into(), true));
        assert_eq!(before["staging"]["unmigrated_bytes"], after["staging"]["unmigrated_bytes"]);
        if !name.contains("degraded") {
            assert_eq!(before["worm"]["blank_bytes"], after["worm"]["blank_bytes"]);
        }
        assert!(yard.railyard("upgrade array").exits(0).contains("already"));
        drop(server);

        let _server = yard.serve("");
        expect_content(yard, name);
        yard.assert_sound();
        yard.railyard("migrate array").exits(0);
        yard.fault("kill library 0");
        expect_content(yard, name);
    });
}

#[test]
fn an_array_of_either_released_format_takes_libraries_once_it_is_upgraded() {
    for (format, layout) in
        [(1, "direct"), (1, "shingled"), (2, "direct-staged"), (2, "shingled"), (2, "worm")]
    {
        let golden = format!("integration/golden/format-{format}/{layout}-killed.tar.gz");
        let yard = unpack(&Path::new(env!("CARGO_MANIFEST_DIR")).join(golden));
        yard.railyard("grow array --add-parity").fails(1, "railyard upgrade");
        yard.railyard("upgrade array").exits(0);
        yard.railyard("grow array --add-library").exits((layout == "worm").into());
        yard.railyard("grow array --add-parity").exits(0);
        let _server = yard.serve("");
        yard.assert_sound();
        yard.fault("kill library 0");
        yard.fault("kill library 1");
        expect_content(&yard, layout);
    }
}
