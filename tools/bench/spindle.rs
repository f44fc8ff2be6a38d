//! An emulated hard disk, served over NBD: 200 MB/s, 7,200 turns a minute and an 8 ms seek, with
//! no write cache.
//!
//! It is slowed five times, so that the processor is never the limit. It serves one request at a
//! time, in the order that they come.

use std::fs::File;
use std::io::{self, Read, Write};
use std::os::unix::fs::FileExt;
use std::os::unix::net::UnixStream;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use zerocopy::big_endian::{U16, U32, U64};
use zerocopy::{FromBytes, FromZeros, IntoBytes};

pub const SLOWDOWN: f64 = 5.0;
const BYTES_PER_SECOND: f64 = 40e6;
const SEEK: Duration = Duration::from_millis(40);
const TURN: Duration = Duration::from_micros(41_667);
/// A gap ahead of up to this length passes under the head. Any other costs a seek.
const NEAR_BYTES: u64 = 1 << 20;
/// FUSE shuffles the pieces of a long transfer, and a disk's queue would sort them. So a piece of
/// this length costs no seek within that distance.
const LARGE_BYTES: u64 = 128 << 10;
const QUEUE_BYTES: u64 = 32 << 20;
/// So much idle time counts as work, so that FUSE's own delay between requests does not.
const GRACE: Duration = Duration::from_millis(5);

const GREETING: &[u8] = b"NBDMAGIC\x00\x00\x42\x02\x81\x86\x12\x53";
const HAS_FLAGS_AND_FLUSH: u32 = 0b101;
const REPLY_MAGIC: u32 = 0x6744_6698;
const READ: u16 = 0;
const WRITE: u16 = 1;
const FLUSH: u16 = 3;

#[derive(FromBytes, IntoBytes)]
#[repr(C)]
struct Request {
    magic_and_flags: [u8; 6],
    command: U16,
    cookie: [u8; 8],
    offset: U64,
    length: U32,
}

fn transfer_time(bytes: u64) -> Duration {
    Duration::from_secs_f64(bytes as f64 / BYTES_PER_SECOND)
}

fn travel_time(head: u64, offset: u64, length: u64) -> Duration {
    match offset.checked_sub(head) {
        _ if length >= LARGE_BYTES && offset.abs_diff(head) <= QUEUE_BYTES => Duration::ZERO,
        Some(gap) if gap <= NEAR_BYTES => transfer_time(gap),
        _ => SEEK,
    }
}

/// The sectors just ahead pass by before the write after a flush arrives, and must come round again.
fn rotational_delay(head: u64, offset: u64, idle: Duration) -> Duration {
    match offset.checked_sub(head) {
        Some(..=NEAR_BYTES) => {
            Duration::from_nanos_u128(TURN.as_nanos() - idle.as_nanos() % TURN.as_nanos())
        }
        _ => Duration::ZERO,
    }
}

/// Serves `image` to one client, with the old style of handshake, until that leaves.
pub fn serve(image: &File, mut client: UnixStream, seeks: &AtomicU64) -> io::Result<()> {
    let size = image.metadata()?.len().to_be_bytes();
    client.write_all(&[GREETING, &size, &HAS_FLAGS_AND_FLUSH.to_be_bytes(), &[0; 124]].concat())?;
    let (mut head, mut free_at, mut flushed) = (0, Instant::now(), false);
    let mut data = Vec::new();
    loop {
        let mut request = Request::new_zeroed();
        client.read_exact(request.as_mut_bytes())?;
        let (command, offset) = (request.command.get(), request.offset.get());
        data.resize(request.length.get() as usize, 0);
        match command {
            READ => image.read_exact_at(&mut data, offset)?,
            WRITE => {
                client.read_exact(&mut data)?;
                if std::mem::take(&mut flushed) {
                    std::thread::sleep(rotational_delay(head, offset, free_at.elapsed()));
                }
                image.write_all_at(&data, offset)?;
            }
            FLUSH => flushed = true,
            _ => return Ok(()),
        }
        if command != FLUSH {
            let length = data.len() as u64;
            let travel = travel_time(head, offset, length);
            seeks.fetch_add((travel == SEEK).into(), Relaxed);
            free_at = free_at.max(Instant::now() - GRACE) + travel + transfer_time(length);
            head = offset + length;
            std::thread::sleep(free_at.saturating_duration_since(Instant::now()));
        }
        client.write_all(&[&REPLY_MAGIC.to_be_bytes()[..], &[0; 4], &request.cookie].concat())?;
        client.write_all(if command == READ { &data } else { &[] })?;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_short_gap_ahead_or_a_long_transfer_saves_the_seek() {
        let millis = |offset, length| {
            (travel_time(100_000_000, offset, length) + transfer_time(length)).as_millis()
        };
        assert_eq!(millis(100_000_000, 40_000), 1);
        assert_eq!(millis(100_400_000, 40_000), 11);
        assert_eq!(millis(99_960_000, 40_000), 41);
        assert_eq!(millis(102_000_000, 40_000), 41);
        assert_eq!(millis(90_000_000, 400_000), 10);
        assert_eq!(millis(0, 400_000), 50);
    }

    #[test]
    fn a_write_that_follows_a_flushed_one_waits_for_the_rest_of_a_turn() {
        let millis = |offset, idle| {
            rotational_delay(100_000_000, offset, Duration::from_millis(idle)).as_millis()
        };
        assert_eq!(millis(100_000_000, 1), 40);
        assert_eq!(millis(100_400_000, 100), 25);
        assert_eq!(millis(0, 1), 0, "a seek includes its turn");
    }
}
