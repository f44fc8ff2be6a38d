//! Stamped data, and what each sector may legally hold.

use std::io::{self, Read, Write};
use std::ops::Range;

use fastrand::Rng;

use crate::harness::{Drive, KIB, MIB};

pub const SECTOR_BYTES: u64 = 512;
const BLOCK_SECTORS: u64 = 8;
/// The version of a sector that is unwritten or trimmed.
pub const ZEROS: u64 = 0;

/// Sectors that each begin with their address and version, and go on with noise made from both.
/// Each ends with its own CRC-32C, as ext4's superblock does, so that all have the same CRC.
pub fn stamped(offset: u64, length: u64, version: u64) -> Vec<u8> {
    let mut bytes = vec![0; length as usize];
    if version != ZEROS {
        for (index, sector) in (0..).zip(bytes.chunks_mut(SECTOR_BYTES as usize)) {
            let address: u64 = offset + index * SECTOR_BYTES;
            Rng::with_seed(address ^ version << 44).fill(sector);
            sector[..8].copy_from_slice(&address.to_le_bytes());
            sector[8..16].copy_from_slice(&version.to_le_bytes());
            let (body, sum) = sector.split_at_mut(SECTOR_BYTES as usize - 4);
            sum.copy_from_slice(&crc_fast::crc32_iscsi(body).to_le_bytes());
        }
    }
    bytes
}

/// The version of each sector that was read at `offset`. Each must be whole and in its own place.
pub fn versions_in(offset: u64, bytes: &[u8]) -> Vec<u64> {
    let version = |(sector, address): (&[u8], u64)| {
        let version = u64::from_le_bytes(sector[8..16].try_into().unwrap());
        let whole = sector == stamped(address, SECTOR_BYTES, version);
        assert!(whole, "the sector at {address} is torn or misplaced");
        version
    };
    let addresses = (offset..).step_by(SECTOR_BYTES as usize);
    bytes.chunks(SECTOR_BYTES as usize).zip(addresses).map(version).collect()
}

impl<S: Read + Write> Drive<S> {
    /// Writes stamped sectors, and flushes.
    #[track_caller]
    pub fn put(&mut self, offset: u64, length: u64, version: u64) {
        self.write(offset, &stamped(offset, length, version)).unwrap();
        self.flush().unwrap();
    }

    pub fn versions(&mut self, offset: u64, length: u64) -> io::Result<Vec<u64>> {
        Ok(versions_in(offset, &self.read(offset, length)?))
    }

    #[track_caller]
    pub fn assert_holds(&mut self, offset: u64, length: u64, version: u64) {
        let right = self.read(offset, length).unwrap() == stamped(offset, length, version);
        assert!(right, "the {length} bytes at {offset} are not version {version}");
    }
}

/// A seeded workload on its own window of the drive.
pub struct Ledger {
    offset: u64,
    /// For each sector: the version last flushed, and then those sent since.
    versions: Vec<Vec<u64>>,
    last_version: u64,
    seed: u64,
    random: Rng,
}

impl Ledger {
    /// Three windows, far enough apart to need more disc sets than there are drives.
    pub fn spread_over(drive: &Drive) -> Vec<Self> {
        let ledger = |seed: u64| Self {
            offset: drive.size / 3 / (4 * KIB) * (4 * KIB) * seed,
            versions: vec![vec![ZEROS]; (MIB / SECTOR_BYTES) as usize],
            last_version: ZEROS,
            seed,
            random: Rng::with_seed(seed),
        };
        (0..3).map(ledger).collect()
    }

    /// One write, trim, flush or checked read.
    pub fn step(&mut self, drive: &mut Drive) -> io::Result<()> {
        let all = self.versions.len() as u64;
        let longest = if self.random.u8(..4) == 0 { all / 2 } else { 24 };
        let first = self.random.u64(..all);
        let sectors = first..all.min(first + self.random.u64(1..=longest));
        match self.random.u8(..12) {
            0..=1 => self.flush(drive),
            2..=4 => self.check(drive, sectors),
            5 => {
                let blocks =
                    first - first % BLOCK_SECTORS..sectors.end.next_multiple_of(BLOCK_SECTORS);
                let (offset, length) = self.send(blocks, ZEROS);
                drive.trim(offset, length)
            }
            _ => {
                self.last_version += 1;
                let (offset, length) = self.send(sectors, self.last_version);
                drive.write(offset, &stamped(offset, length, self.last_version))
            }
        }
    }

    /// Checks that every sector holds its newest version.
    pub fn check_all(&self, drive: &mut Drive) {
        self.check(drive, 0..self.versions.len() as u64).unwrap();
    }

    /// Checks that every sector holds a legal version, and goes on from what it holds.
    pub fn check_after_crash(&mut self, drive: &mut Drive) {
        let found = self.read(drive, 0..self.versions.len() as u64).unwrap();
        for (sector, (version, legal)) in found.into_iter().zip(&mut self.versions).enumerate() {
            let seed = self.seed;
            assert!(
                legal.contains(&version),
                "seed {seed}, sector {sector}: {version} of {legal:?}"
            );
            legal.push(version);
        }
        self.flush(drive).unwrap();
    }

    fn flush(&mut self, drive: &mut Drive) -> io::Result<()> {
        drive.flush()?;
        self.versions.iter_mut().for_each(|legal| drop(legal.drain(..legal.len() - 1)));
        Ok(())
    }

    /// A version is legal from before it is sent, since a crash may take only the answer.
    fn send(&mut self, sectors: Range<u64>, version: u64) -> (u64, u64) {
        sectors.clone().for_each(|sector| self.versions[sector as usize].push(version));
        self.bytes(sectors)
    }

    fn check(&self, drive: &mut Drive, sectors: Range<u64>) -> io::Result<()> {
        for (version, sector) in self.read(drive, sectors.clone())?.iter().zip(sectors) {
            let newest = self.versions[sector as usize].last();
            assert_eq!(Some(version), newest, "seed {}, sector {sector}", self.seed);
        }
        Ok(())
    }

    fn read(&self, drive: &mut Drive, sectors: Range<u64>) -> io::Result<Vec<u64>> {
        let (offset, length) = self.bytes(sectors);
        drive.versions(offset, length)
    }

    fn bytes(&self, sectors: Range<u64>) -> (u64, u64) {
        (self.offset + sectors.start * SECTOR_BYTES, (sectors.end - sectors.start) * SECTOR_BYTES)
    }
}
