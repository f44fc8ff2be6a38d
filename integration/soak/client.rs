//! A client that keeps several requests in flight, and sometimes dies with them.

use std::io::{self, ErrorKind, Read, Write};
use std::ops::Range;
use std::os::unix::net::UnixStream;
use std::time::{Duration, Instant};

use fastrand::Rng;

use super::episode::{Episode, Trouble};
use super::model::{SECTORS, Tick, windows};
use crate::harness::PATIENCE;
use crate::ledger::{ZEROS, stamped, versions_in};

const FUA: u16 = 1;
const NO_HOLE: u16 = 2;
const ENOSPC: u32 = 28;
const ESHUTDOWN: u32 = 108;

/// The values are those on the wire.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Command {
    Read = 0,
    Write = 1,
    Flush = 3,
    Trim = 4,
    Zero = 6,
}

#[derive(Debug)]
struct Request {
    command: Command,
    flags: u16,
    sectors: Range<usize>,
    version: u64,
    sent: Tick,
}

/// The errno that a request has failed with, or else the versions that it has read.
type Reply = Result<Vec<u64>, u32>;

pub struct Connection<'a> {
    episode: &'a Episode,
    stream: UnixStream,
    pub size: u64,
}

impl<'a> Connection<'a> {
    pub fn open(episode: &'a Episode, export: &str) -> io::Result<Self> {
        let mut stream = UnixStream::connect(episode.yard.path("nbd.sock"))?;
        stream.set_read_timeout(Some(PATIENCE))?;
        stream.set_write_timeout(Some(PATIENCE))?;
        let size =
            nbd::client::handshake(&mut stream, export.as_bytes()).inspect_err(no_stall)?.size;
        Ok(Self { episode, stream, size })
    }

    fn send(&mut self, cookie: usize, request: &Request) -> io::Result<()> {
        let (offset, length) = self.episode.model.lock().place(&request.sectors);
        let mut bytes = 0x2560_9513_u32.to_be_bytes().to_vec();
        bytes.extend([request.flags, request.command as u16].map(u16::to_be_bytes).concat());
        bytes.extend([cookie as u64, offset].map(u64::to_be_bytes).concat());
        bytes.extend((length as u32).to_be_bytes());
        if request.command == Command::Write {
            bytes.extend(stamped(offset, length, request.version));
        }
        self.stream.write_all(&bytes).inspect_err(no_stall)
    }

    fn receive<'r>(&mut self, batch: &'r [Request]) -> io::Result<(&'r Request, Reply)> {
        let mut header = [0; 16];
        self.stream.read_exact(&mut header).inspect_err(no_stall)?;
        assert_eq!(header[..4], 0x6744_6698_u32.to_be_bytes());
        let errno = u32::from_be_bytes(header[4..8].try_into().unwrap());
        let request = &batch[usize::from_be_bytes(header[8..].try_into().unwrap())];
        if errno != 0 || request.command != Command::Read {
            return Ok((request, if errno == 0 { Ok(Vec::new()) } else { Err(errno) }));
        }
        let (offset, length) = self.episode.model.lock().place(&request.sectors);
        let mut data = vec![0; length as usize];
        self.stream.read_exact(&mut data).inspect_err(no_stall)?;
        Ok((request, Ok(versions_in(offset, &data))))
    }

    /// Sends one request, and returns the versions that it has read.
    fn ask(&mut self, request: Request) -> io::Result<Vec<u64>> {
        self.send(0, &request)?;
        self.receive(&[request])?.1.map_err(|errno| io::Error::from_raw_os_error(errno as i32))
    }

    /// The version of every sector.
    pub fn read_all(&mut self) -> io::Result<Vec<u64>> {
        let mut versions = Vec::new();
        for sectors in windows() {
            let (flags, version, sent) = Default::default();
            versions.extend(self.ask(Request {
                command: Command::Read,
                flags,
                sectors,
                version,
                sent,
            })?);
        }
        Ok(versions)
    }

    pub fn write_durably(&mut self, sectors: Range<usize>, version: u64) -> io::Result<()> {
        let sent = Tick::default();
        self.ask(Request { command: Command::Write, flags: FUA, sectors, version, sent }).map(drop)
    }

    /// Returns once all is answered.
    fn finish(&mut self, batch: &[Request], began: Instant) -> io::Result<()> {
        for _ in batch {
            let (request, reply) = self.receive(batch)?;
            let (mut model, sectors) = (self.episode.model.lock(), request.sectors.clone());
            match (reply, request.command) {
                (Ok(found), Command::Read) => model.check(sectors, &found),
                (Ok(_), Command::Flush) => model.flush(0..SECTORS, request.sent),
                (Ok(_), _) => {
                    model.answer(&sectors);
                    if request.flags & FUA != 0 {
                        let now = model.tick();
                        model.flush(sectors, now);
                    }
                }
                (Err(errno), command) => {
                    drop(model);
                    let has_met = |trouble| self.episode.has_met(trouble, began);
                    let is_excused = match errno {
                        ENOSPC => command != Command::Read && has_met(Trouble::Full),
                        ESHUTDOWN => true,
                        // A stop gives up even a hung disk that is needed.
                        _ => has_met(Trouble::PowerCut) || has_met(Trouble::Hang),
                    };
                    let failure = format!("{request:?} has failed with errno {errno}");
                    assert!(is_excused, "{failure}");
                    if errno != ENOSPC {
                        self.episode.expect_end(began, &failure);
                    }
                    self.episode.count("requests that failed with good reason");
                    std::thread::sleep(Duration::from_millis(5));
                }
            }
            self.episode.count("requests");
        }
        Ok(())
    }
}

fn no_stall(error: &io::Error) {
    let is_late = matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::TimedOut);
    assert!(!is_late, "a client has had no answer for {PATIENCE:?}");
}

fn choose_batch(episode: &Episode, random: &mut Rng) -> Vec<Request> {
    let mut model = episode.model.lock();
    let mut batch = Vec::new();
    for _ in 0..random.usize(1..=8) {
        let fua = if random.u8(..8) == 0 { FUA } else { 0 };
        let (command, flags) = match random.u8(..24) {
            0..12 => (Command::Write, fua),
            12..19 => (Command::Read, 0),
            19 => (Command::Trim, fua),
            20 => (Command::Zero, fua | if random.bool() { NO_HOLE } else { 0 }),
            _ => (Command::Flush, 0),
        };
        let sectors = if command == Command::Flush { Some(0..0) } else { model.claim(random) };
        let Some(sectors) = sectors else { continue };
        let version = match command {
            // Some content comes again, for deduplication to find.
            Command::Write if random.u8(..8) == 0 => 1,
            Command::Write => random.u64(2..1 << 20),
            _ => ZEROS,
        };
        if !matches!(command, Command::Read | Command::Flush) {
            model.send(&sectors, version);
        }
        batch.push(Request { command, flags, sectors, version, sent: model.tick() });
    }
    // Otherwise the server could be sending data while this is, and neither would read.
    batch.sort_by_key(|request| request.command == Command::Read);
    batch
}

/// Connects, and works until it is time to leave.
pub fn work(episode: &Episode, random: &mut Rng) {
    let _using = episode.drive.read();
    // What a connection that has died was given. It has had its effect, or never will, once a later
    // connection has been answered.
    let mut orphans = Vec::new();
    while !episode.must_leave() || !orphans.is_empty() {
        let began = Instant::now();
        let outcome = Connection::open(episode, "").and_then(|mut connection| {
            while !episode.must_leave() || !orphans.is_empty() {
                let (batch, began) = (choose_batch(episode, random), Instant::now());
                batch.iter().enumerate().try_for_each(|(at, it)| connection.send(at, it))?;
                let is_empty = batch.is_empty();
                if random.u8(..100) == 0 {
                    episode.count("clients that died");
                    orphans.extend(batch);
                    return Ok(());
                }
                connection.finish(&batch, began)?;
                let ended = orphans.extract_if(.., |_| !is_empty).chain(batch);
                ended.for_each(|request| episode.model.lock().release(&request.sectors));
            }
            Ok(())
        });
        if let Err(error) = outcome {
            // Its claims go with the server.
            return episode
                .expect_end(began, &format!("a client has lost its connection: {error}"));
        }
    }
}
