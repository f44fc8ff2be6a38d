//! What the files on the host look like.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use crate::harness::{KIB, MIB, SET_BYTES, Yard, ready};
use crate::ledger::stamped;

fn bytes_used(path: &Path) -> u64 {
    let inside = fs::read_dir(path).into_iter().flatten();
    let inside: u64 = inside.map(|entry| bytes_used(&entry.unwrap().path())).sum();
    inside + fs::metadata(path).unwrap().blocks() * 512
}

#[test]
fn the_discs_hold_plain_stripes_and_their_xor() {
    const UNIT: usize = 64 << 10;
    let yard = Yard::new("");
    let server = yard.serve("");
    let mut drive = yard.connect();
    // Full stripes and a short one, and then small writes into both kinds.
    drive.put(0, MIB, 1);
    drive.put(70 * KIB, 3 * KIB, 2);
    drive.put(MIB - KIB, 100 * KIB, 3);
    let volume = drive.read(0, 20 * UNIT as u64).unwrap();
    server.stop();

    let disc = |library| fs::read(yard.path(&format!("array/library-{library}/disc-0000")));
    let discs: Vec<_> = (0..6).map(|library| disc(library).unwrap()).collect();
    // The journal comes first in the file, and may hold a copy.
    let first_block = stamped(0, 4 * KIB, 1);
    let start = discs[0].chunks(4096).rposition(|block| block == first_block).unwrap() * 4096;
    for (index, unit) in volume.chunks(UNIT).enumerate() {
        assert!(discs[index % 5][start + index / 5 * UNIT..].starts_with(unit), "unit {index}");
    }
    for at in start..discs[5].len() {
        assert_eq!(discs[..5].iter().fold(0, |xor, disc| xor ^ disc[at]), discs[5][at], "at {at}");
    }
}

#[test]
fn only_written_space_takes_disk() {
    let yard = Yard::new("--set library.slots=1500 --set disc.size=2.6GB");
    let used = || bytes_used(&yard.path("array"));
    let server = yard.serve("");
    let mut drive = yard.connect();
    drive.assert_holds(1 << 40, MIB, 0);
    assert_eq!(yard.counter("mounts"), 0);
    assert!(used() < 1_000_000, "{}", used());

    drive.put(0, 10 * MIB, 1);
    assert!(used() >= 12 * MIB, "{}", used());
    drive.trim(0, 10 * MIB).unwrap();
    drive.assert_holds(0, 10 * MIB, 0);
    server.stop();
    assert!(used() < MIB, "{}", used());
}

#[test]
fn every_disc_set_is_written_under_a_low_limit_on_open_files() {
    let yard = Yard::new("--set library.slots=40");
    yard.serve_with_files(24).fails(1, "ulimit -n");

    let server = ready(yard.serve_with_files(64));
    let mut drive = yard.connect();
    let sets = || (0..40).map(|set| set * SET_BYTES);
    sets().for_each(|offset| drive.write(offset, &stamped(offset, 4 * KIB, 1)).unwrap());
    server.stop();

    let _server = ready(yard.serve_with_files(64));
    let mut drive = yard.connect();
    sets().for_each(|offset| drive.assert_holds(offset, 4 * KIB, 1));
    assert_eq!(yard.status()["state"], "healthy");
}

#[test]
fn discs_are_closed_as_clients_come_to_need_their_files() {
    let yard = Yard::new("--set library.slots=20");
    let _server = ready(yard.serve_with_files(128));
    let sets = || (0..20).map(|set| set * SET_BYTES);
    let mut clients = vec![yard.connect()];
    sets().for_each(|offset| clients[0].put(offset, 4 * KIB, 1));

    // They need more than the margin, and no set is opened meanwhile.
    clients.extend((1..34).map(|_| yard.connect()));
    for (offset, client) in sets().chain(sets()).zip(&mut clients) {
        client.assert_holds(offset, 4 * KIB, 1);
        client.put(offset + 8192, 4 * KIB, 2);
    }
    yard.railyard("reload array").exits(0);
    sets().zip(&mut clients).for_each(|(offset, it)| it.assert_holds(offset + 8192, 4 * KIB, 2));
    assert_eq!(yard.status()["state"], "healthy");
}

#[test]
fn a_newer_format_is_refused_by_name() {
    for (field, value, message) in [(16, 99, "format version 99"), (23, 128, "feature flag 31")] {
        let yard = Yard::new("");
        let path = yard.path("array/library-2/label");
        let mut label = fs::read(&path).unwrap();
        // The envelope: magic, checksum, the body's length, version, features, the array's id.
        label[field] = value;
        let end = 40 + u32::from_le_bytes(label[12..16].try_into().unwrap()) as usize;
        let checksum = crc_fast::crc32_iscsi(&label[12..end]);
        label[8..12].copy_from_slice(&checksum.to_le_bytes());
        fs::write(&path, &label).unwrap();

        yard.railyard("serve array --run true").fails(1, message);
        assert!(fs::read(&path).unwrap() == label);
    }
}
