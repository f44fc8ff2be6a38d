//! The connection between the two sides of a backup.
//!
//! It carries frames, each of which is checked before any of it is used:
//!
//! | Bytes | Field, little-endian |
//! |---|---|
//! | 4 | The kind in the highest byte, and the payload's length |
//! | 4 | The complement of that, so that a damaged length is not waited for |
//! | 8 | The XXH3 of the payload |
//!
//! A thread of its own reads ahead, and sends an empty frame every so often. So a side that waits
//! for its disks is never silent, and one that is silent is gone.

use std::fs::File;
use std::io::{self, ErrorKind, IoSlice, Read, Write};
use std::os::fd::OwnedFd;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use crossbeam::channel::{Receiver, RecvTimeoutError, SendTimeoutError, Sender, bounded};
use parking_lot::Mutex;
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use serde::Serialize;
use serde::de::DeserializeOwned;
use twox_hash::XxHash3_64;

const HEADER_BYTES: usize = 16;
const MAX_PAYLOAD_BYTES: usize = (1 << 24) - 1;
const DATA_BYTES: usize = 256 << 10;
/// So many frames are read while the receiver commits. A crash loses them.
const FRAMES_AHEAD: usize = 48;
const TICK: Duration = Duration::from_millis(50);
const HEARTBEAT_INTERVAL: Duration = Duration::from_millis(250);

const HEARTBEAT: u8 = b'B';
const MESSAGE: u8 = b'M';
const DATA: u8 = b'D';
/// Of a stream.
const END: u8 = b'E';

#[derive(Debug, thiserror::Error)]
enum LinkError {
    #[error("the link has ended")]
    Ended,
    #[error("the other side has been silent for {0:?}")]
    Silent(Duration),
    #[error(
        "the other side does not answer as a Railyard does. Does its shell print something first?"
    )]
    Foreign,
    #[error("what came over the link was damaged")]
    Damaged,
    #[error("the other side has spoken out of turn")]
    OutOfTurn,
    #[error("the backup was stopped")]
    Stopped,
    #[error("a message is too long for the link")]
    TooLong,
}

impl From<LinkError> for io::Error {
    fn from(error: LinkError) -> Self {
        Self::other(error)
    }
}

type Frame = (u8, Vec<u8>);

fn header(kind: u8, payload: &[u8]) -> Vec<u8> {
    let word = u32::from(kind) << 24 | payload.len() as u32;
    [&word.to_le_bytes()[..], &(!word).to_le_bytes(), &XxHash3_64::oneshot(payload).to_le_bytes()]
        .concat()
}

fn await_readiness(file: &File, flags: PollFlags) {
    let tick = Timespec { tv_sec: 0, tv_nsec: TICK.as_nanos() as _ };
    // Whatever is wrong with the file, the next call on it says.
    let _ = poll(&mut [PollFd::new(file, flags)], Some(&tick));
}

fn must_wait(error: &io::Error) -> bool {
    matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::Interrupted)
}

struct LinkState {
    /// Locked for a whole frame.
    output: Mutex<File>,
    /// When the other side last sent anything, or had no chance to.
    heard: Mutex<Instant>,
    is_closed: AtomicBool,
}

/// The thread that reads.
struct FrameReader {
    shared: Arc<LinkState>,
    input: File,
    last_heartbeat: Instant,
}

impl FrameReader {
    fn run(mut self, frames: &Sender<io::Result<Frame>>) {
        let mut damage = LinkError::Foreign;
        loop {
            let mut frame =
                match self.read_frame(std::mem::replace(&mut damage, LinkError::Damaged)) {
                    Ok((HEARTBEAT, _)) => continue,
                    other => other,
                };
            let is_last = frame.is_err();
            while let Err(SendTimeoutError::Timeout(waiting)) = frames.send_timeout(frame, TICK) {
                *self.shared.heard.lock() = Instant::now();
                frame = waiting;
                if self.heartbeat().is_err() {
                    return;
                }
            }
            if is_last {
                return;
            }
        }
    }

    fn heartbeat(&mut self) -> Result<(), LinkError> {
        if self.last_heartbeat.elapsed() >= HEARTBEAT_INTERVAL
            && let Some(mut output) = self.shared.output.try_lock()
        {
            // So few bytes go whole or not at all.
            let _ = output.write(&header(HEARTBEAT, &[]));
            self.last_heartbeat = Instant::now();
        }
        if self.shared.is_closed.load(Relaxed) { Err(LinkError::Stopped) } else { Ok(()) }
    }

    fn read_frame(&mut self, damage: LinkError) -> io::Result<Frame> {
        let found = self.read(HEADER_BYTES)?;
        let word = u32::from_le_bytes([found[0], found[1], found[2], found[3]]);
        if found[4..8] != (!word).to_le_bytes() {
            return Err(damage.into());
        }
        let (kind, payload) = (found[3], self.read(word as usize & MAX_PAYLOAD_BYTES)?);
        if header(kind, &payload) == found { Ok((kind, payload)) } else { Err(damage.into()) }
    }

    fn read(&mut self, length: usize) -> io::Result<Vec<u8>> {
        let mut bytes = Vec::with_capacity(length);
        while bytes.len() < length {
            self.heartbeat()?;
            let before = bytes.len();
            let outcome = (&self.input).take((length - before) as u64).read_to_end(&mut bytes);
            if bytes.len() > before {
                *self.shared.heard.lock() = Instant::now();
            }
            match outcome {
                Err(error) if must_wait(&error) => await_readiness(&self.input, PollFlags::IN),
                _ if bytes.len() < length => return Err(LinkError::Ended.into()),
                _ => {}
            }
        }
        Ok(bytes)
    }
}

/// As a reader and a writer, it carries one stream at a time.
pub struct BackupLink<'a> {
    shared: Arc<LinkState>,
    listener: Option<JoinHandle<()>>,
    frames: Receiver<io::Result<Frame>>,
    /// What is left of the stream's last frame.
    unread: io::Cursor<Vec<u8>>,
    timeout: Duration,
    /// In bytes a second, with the time from which the next frame may go.
    limit: Option<(u64, Instant)>,
    sent_bytes: u64,
    has_ended: bool,
    go_on: &'a dyn Fn() -> bool,
}

impl<'a> BackupLink<'a> {
    /// `go_on` is asked often, also during every wait.
    pub fn new(
        [input, output]: [OwnedFd; 2],
        timeout: Duration,
        go_on: &'a dyn Fn() -> bool,
    ) -> io::Result<Self> {
        [&input, &output].into_iter().try_for_each(|it| rustix::io::ioctl_fionbio(it, true))?;
        let (output, heard) = (Mutex::new(output.into()), Instant::now().into());
        let shared = Arc::new(LinkState { output, heard, is_closed: false.into() });
        let listener = FrameReader {
            shared: shared.clone(),
            input: input.into(),
            last_heartbeat: Instant::now(),
        };
        let (sender, frames) = bounded(FRAMES_AHEAD);
        let thread = std::thread::Builder::new().name("link".to_owned());
        let listener = Some(thread.spawn(move || listener.run(&sender))?);
        let unread = io::Cursor::default();
        let (limit, sent_bytes, has_ended) = (None, 0, false);
        Ok(Self { shared, listener, frames, unread, timeout, limit, sent_bytes, has_ended, go_on })
    }

    pub fn limit_rate(&mut self, bytes_per_second: u64) {
        self.limit = Some((bytes_per_second.max(1), Instant::now()));
    }

    /// The bytes of streams.
    pub fn sent_bytes(&self) -> u64 {
        self.sent_bytes
    }

    pub fn send(&mut self, message: &impl Serialize) -> io::Result<()> {
        self.write_frame(MESSAGE, &serde_json::to_vec(message)?)
    }

    pub fn end_stream(&mut self) -> io::Result<()> {
        self.write_frame(END, &[])
    }

    /// It skips what is left of a stream that this side has refused.
    pub fn receive<T: DeserializeOwned>(&mut self) -> io::Result<T> {
        self.unread = io::Cursor::default();
        let json = loop {
            match self.next_frame()? {
                (MESSAGE, json) => break json,
                (DATA | END, _) => {}
                _ => return Err(LinkError::OutOfTurn.into()),
            }
        };
        serde_json::from_slice(&json).map_err(|error| {
            io::Error::other(format!("the other side is a Railyard of another version: {error}"))
        })
    }

    /// Whether the conversation can go on.
    pub fn is_open(&self) -> bool {
        !self.has_ended && self.check().is_ok()
    }

    fn check(&self) -> Result<(), LinkError> {
        if !(self.go_on)() {
            Err(LinkError::Stopped)
        } else if self.shared.heard.lock().elapsed() > self.timeout {
            Err(LinkError::Silent(self.timeout))
        } else {
            Ok(())
        }
    }

    fn next_frame(&mut self) -> io::Result<Frame> {
        loop {
            match self.frames.recv_timeout(TICK) {
                Ok(_) if !(self.go_on)() => return Err(LinkError::Stopped.into()),
                Ok(frame) => return frame.inspect_err(|_| self.has_ended = true),
                Err(RecvTimeoutError::Timeout) => self.check()?,
                Err(RecvTimeoutError::Disconnected) => return Err(LinkError::Ended.into()),
            }
        }
    }

    fn write_frame(&mut self, kind: u8, payload: &[u8]) -> io::Result<()> {
        if payload.len() > MAX_PAYLOAD_BYTES {
            return Err(LinkError::TooLong.into());
        }
        let header = header(kind, payload);
        let mut rest = &mut [IoSlice::new(&header), IoSlice::new(payload)][..];
        let mut output = self.shared.output.lock();
        while !rest.is_empty() {
            match output.write_vectored(rest) {
                Ok(count) => IoSlice::advance_slices(&mut rest, count),
                Err(error) if must_wait(&error) => {
                    self.check()?;
                    await_readiness(&output, PollFlags::OUT);
                }
                Err(_) => return Err(LinkError::Ended.into()),
            }
        }
        Ok(())
    }
}

impl Read for BackupLink<'_> {
    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        while self.unread.position() == self.unread.get_ref().len() as u64 {
            match self.next_frame()? {
                (DATA, data) => self.unread = io::Cursor::new(data),
                (END, _) => return Ok(0),
                _ => return Err(LinkError::OutOfTurn.into()),
            }
        }
        self.unread.read(out)
    }
}

impl Write for BackupLink<'_> {
    /// It fails as soon as the other side has something to say, which is that it has given up.
    fn write(&mut self, data: &[u8]) -> io::Result<usize> {
        let most =
            self.limit.map_or(DATA_BYTES, |(rate, _)| DATA_BYTES.min(rate.div_ceil(10) as usize));
        let data = &data[..data.len().min(most)];
        if let Some((rate, due)) = &mut self.limit {
            std::thread::sleep(due.saturating_duration_since(Instant::now()));
            // A sleep that was too long is made up for, and a pause is not.
            let earliest = Instant::now().checked_sub(TICK).unwrap_or(*due);
            *due = earliest.max(*due) + Duration::from_secs_f64(data.len() as f64 / *rate as f64);
        }
        self.check()?;
        if !self.frames.is_empty() {
            return Err(LinkError::OutOfTurn.into());
        }
        self.write_frame(DATA, data)?;
        self.sent_bytes += data.len() as u64;
        Ok(data.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl Drop for BackupLink<'_> {
    fn drop(&mut self) {
        self.shared.is_closed.store(true, Relaxed);
        self.listener.take().map(JoinHandle::join);
    }
}
