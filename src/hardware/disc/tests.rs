use std::time::Duration;

use super::*;
use crate::base::{ArrayId, BLOCK_BYTES, Block, Medium, Shingles};
use crate::store::{MemoryStore, Source, VolatileStore, Watchdog, WatchedStore, expect_schema};

const PATH: &str = "/disc";

fn blank_disc(medium: Medium) -> (MemoryStore, Disc) {
    let geometry = Geometry {
        data_libraries: 2,
        parity_libraries: 1,
        slots: 1,
        drives: 1,
        unit_rows: 4,
        rows: 96,
        medium,
        additions: Default::default(),
    };
    let header = DiscHeader::blank(LibraryId(0), Slot(0), geometry, Generation(1), None);
    let store = MemoryStore::default();
    store.create_directory(Path::new("/")).unwrap();
    let file = store.create(Path::new(PATH), header.file_bytes()).unwrap();
    let stamp = Stamp { array: ArrayId(1), format: Format::V2 };
    (store, Disc::create(file, stamp, &header, Arc::default()).unwrap())
}

fn open(store: &dyn Store) -> Result<Disc, DiscError> {
    Disc::open(store.open(Path::new(PATH))?, Format::V2, Arc::default()).map(|(disc, _)| disc)
}

fn write(disc: &Disc, row: u64, fill: u8) -> Result<(), DiscError> {
    let block = [fill; BLOCK_BYTES];
    let mut writer = disc.writer();
    writer.write_blocks(&[(Row(row), &block)])?;
    writer.write_tags(&[(Row(row), disc.tagging.format(Row(row)).tag(&block))])?;
    Ok(writer.wait().map(drop)?)
}

/// The block's first byte, if the block passes its checksum.
fn read(disc: &Disc, row: u64) -> Option<u8> {
    let (mut block, mut tag): (Block, _) = ([0; BLOCK_BYTES], Tag::UNKNOWN);
    disc.read_blocks(Row(row), &mut [&mut block], Source::Any).unwrap();
    disc.read_tags(&(Row(row)..Row(row + 1)), Source::Any, |_, found| tag = found).unwrap();
    disc.tagging.format(Row(row)).covers(&tag, &block).then_some(block[0])
}

#[test]
fn an_overwrite_on_a_shingled_band_loses_its_neighbours() {
    let shingles = Shingles { guarded_rows: 32, band_rows: 32, track_rows: 4, overlap_tracks: 2 };
    let (_, disc) = blank_disc(Medium::Shingled(shingles));
    (0..96).for_each(|row| write(&disc, row, 1).unwrap());
    for row in [5, 37, 57] {
        write(&disc, row, 2).unwrap();
    }
    let lost: Vec<_> = (0..96).filter(|row| read(&disc, *row).is_none()).collect();
    assert_eq!(lost, (40..48).chain(60..64).collect::<Vec<_>>());
}

#[test]
fn a_write_once_disc_refuses_a_second_write() {
    let (_, disc) = blank_disc(Medium::WriteOnce);
    write(&disc, 7, 1).unwrap();
    write(&disc, 8, 0).unwrap();
    let mut writer = disc.writer();
    writer.write_blocks(&[(Row(9), &[1; BLOCK_BYTES])]).unwrap();
    writer.wait().unwrap();
    for row in 7..10 {
        assert!(matches!(write(&disc, row, 2), Err(DiscError::Recorded(_))), "row {row}");
    }
    assert!(writer.wipe(&(Row(7)..Row(8))).is_err());
    assert_eq!(read(&disc, 7), Some(1));
}

#[test]
fn a_reassigned_row_stays_on_its_alternate() {
    let (store, disc) = blank_disc(Medium::WriteOnce);
    (6..9).for_each(|row| write(&disc, row, 1).unwrap());
    disc.reassign(&(Row(7)..Row(8))).unwrap();
    write(&disc, 7, 2).unwrap();
    let disc = open(&store).unwrap();
    assert_eq!([6, 7, 8].map(|row| read(&disc, row)), [Some(1), Some(2), Some(1)]);
}

#[test]
fn a_truncated_disc_does_not_open() {
    let (store, disc) = blank_disc(Medium::Rewritable);
    for bytes in [disc.stat().bytes - 1, 9000, 100, 0] {
        store.truncate(Path::new(PATH), bytes);
        let error = open(&store).err();
        assert!(matches!(error, Some(DiscError::Length { .. } | DiscError::Header(_))), "{bytes}");
    }
}

#[test]
fn a_record_of_a_newer_version_is_not_taken_for_the_journal_s_end() {
    let (store, disc) = blank_disc(Medium::Rewritable);
    let mut record = store::seal(
        disc.stamp,
        &JournalRecord { generation: Generation(1), ..JournalRecord::default() },
    );
    record[16] = 4;
    store::reseal(&mut record);
    store.open(Path::new(PATH)).unwrap().write_at(areas::JOURNAL_START, &record).unwrap();
    let error = disc.read_journal(Generation(1)).unwrap_err();
    assert!(matches!(error, DiscError::Journal(SealError::Version(4))), "{error}");
}

#[test]
fn the_stored_fields_keep_their_order() {
    expect_schema::<DiscHeader>("disc-header");
    expect_schema::<Alternates>("disc-alternates");
    expect_schema::<JournalRecord>("disc-record");
}

#[test]
fn a_renewal_keeps_every_row_wherever_it_is_cut() {
    for (fuse, seed) in (1..20).flat_map(|fuse| (0..8).map(move |seed| (fuse, seed))) {
        let (store, disc) = blank_disc(Medium::WriteOnce);
        (6..10).for_each(|row| write(&disc, row, 1).unwrap());
        disc.reassign(&(Row(7)..Row(9))).unwrap();
        write(&disc, 7, 2).unwrap();
        let power = VolatileStore::new(Arc::new(store.clone()));
        let disc = open(&power).unwrap();
        power.set_fuse(Some(fuse));
        let renewed = disc.renew().is_ok();
        drop(disc);
        power.cut(seed).unwrap();

        let disc = open(&store).unwrap();
        assert_eq!([6, 7, 8, 9].map(|row| read(&disc, row)), [Some(1), Some(2), None, Some(1)]);
        disc.reassign(&(Row(7)..Row(8))).unwrap();
        assert_eq!(read(&disc, 7), None, "an alternate has kept its old content");
        let room = (0..300).take_while(|_| disc.reassign(&(Row(6)..Row(7))).is_ok()).count();
        assert!(room == 255 || !renewed);
    }
}

#[test]
fn a_check_that_waits_for_a_hung_disk_holds_up_no_reader_that_must_not_wait() {
    let disk = VolatileStore::new(Arc::new(blank_disc(Medium::Rewritable).0));
    let watchdog = Arc::new(Watchdog::new(Duration::from_secs(600)));
    let disc = open(&WatchedStore::new(Arc::new(disk.clone()), watchdog)).unwrap();
    std::thread::scope(|scope| {
        let stall = disk.stall(PATH.into());
        let mut writer = disc.writer();
        writer.write_blocks(&[(Row(0), &[1; BLOCK_BYTES])]).unwrap();
        writer.write_behind().unwrap();
        stall.await_call();
        scope.spawn(|| assert!(disc.is_own().unwrap()));
        std::thread::sleep(Duration::from_millis(50));
        let (reply, outcome) = std::sync::mpsc::channel();
        let disc = &disc;
        scope.spawn(move || reply.send(disc.was_own_lately(Duration::ZERO, Wait::No)));
        let answer = outcome.recv_timeout(Duration::from_secs(60)).unwrap();
        assert_eq!(answer.unwrap_err().kind(), io::ErrorKind::WouldBlock);
    });
}
