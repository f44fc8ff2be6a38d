//! A client that can break every rule, and that checks the server against the specification.
//!
//! It spells out its own numbers, so that a slip in `wire` cannot cancel itself out.

use std::io::{ErrorKind, Read, Write};
use std::ops::Range;
use std::os::unix::net::UnixStream;

pub const EXPORT_NAME: u32 = 1;
pub const ABORT: u32 = 2;
pub const LIST: u32 = 3;
pub const STARTTLS: u32 = 5;
pub const INFO: u32 = 6;
pub const GO: u32 = 7;
pub const STRUCTURED_REPLY: u32 = 8;
pub const LIST_CONTEXTS: u32 = 9;
pub const SET_CONTEXTS: u32 = 10;

pub const ACK: u32 = 1;
pub const UNSUPPORTED: u32 = 0x8000_0001;
pub const POLICY: u32 = 0x8000_0002;
pub const INVALID: u32 = 0x8000_0003;
pub const TLS_REQUIRED: u32 = 0x8000_0005;
pub const UNKNOWN: u32 = 0x8000_0006;
pub const TOO_BIG: u32 = 0x8000_0009;

// A request's flags and type, as the one word that they make on the wire.
pub const READ: u32 = 0;
pub const WRITE: u32 = 1;
pub const DISC: u32 = 2;
pub const FLUSH: u32 = 3;
pub const TRIM: u32 = 4;
pub const CACHE: u32 = 5;
pub const ZERO: u32 = 6;
pub const STATUS: u32 = 7;
pub const FUA: u32 = 1 << 16;
pub const NO_HOLE: u32 = 1 << 17;
pub const DF: u32 = 1 << 18;
pub const REQ_ONE: u32 = 1 << 19;
pub const FAST: u32 = 1 << 20;

pub const EPERM: u32 = 1;
pub const EIO: u32 = 5;
pub const EINVAL: u32 = 22;
pub const ENOSPC: u32 = 28;
pub const ENOTSUP: u32 = 95;
pub const ESHUTDOWN: u32 = 108;

pub fn string(text: &str) -> Vec<u8> {
    [&(text.len() as u32).to_be_bytes(), text.as_bytes()].concat()
}

pub fn export(name: &str) -> Vec<u8> {
    [string(name), vec![0, 0]].concat()
}

pub fn queries(name: &str, queries: &[&str]) -> Vec<u8> {
    let count = (queries.len() as u32).to_be_bytes().into();
    [string(name), count, queries.iter().flat_map(|query| string(query)).collect()].concat()
}

pub fn option(code: u32, data: &[u8]) -> Vec<u8> {
    [&b"IHAVEOPT"[..], &code.to_be_bytes(), &(data.len() as u32).to_be_bytes(), data].concat()
}

/// A request whose cookie is its offset.
pub fn request(command: u32, offset: u64, length: u32) -> Vec<u8> {
    let (start, offset) = ([0x2560_9513, command].map(u32::to_be_bytes), offset.to_be_bytes());
    [start.as_flattened(), &offset, &offset, &length.to_be_bytes()].concat()
}

#[derive(Default)]
pub struct Reply {
    pub cookie: u64,
    pub error: u32,
    pub data: Vec<u8>,
    pub chunks: usize,
    pub holes: Vec<Range<u64>>,
    pub extents: Vec<(u32, u32)>,
}

pub struct Client<S = UnixStream> {
    pub stream: S,
    pub structured: bool,
}

impl<S: Read + Write> Client<S> {
    pub fn greet(stream: S, flags: u32) -> Self {
        let mut client = Self { stream, structured: false };
        assert_eq!(client.bytes(18), b"NBDMAGICIHAVEOPT\0\x03");
        client.send(&flags.to_be_bytes());
        client
    }

    pub fn send(&mut self, bytes: &[u8]) {
        self.stream.write_all(bytes).unwrap();
    }

    pub fn bytes(&mut self, count: u64) -> Vec<u8> {
        let mut bytes = vec![0; count as usize];
        self.stream.read_exact(&mut bytes).unwrap();
        bytes
    }

    pub fn number(&mut self, bytes: u64) -> u64 {
        self.bytes(bytes).iter().fold(0, |number, byte| number << 8 | u64::from(*byte))
    }

    pub fn is_closed(&mut self) -> bool {
        match self.stream.read(&mut [0]) {
            Ok(count) => count == 0,
            Err(error) => error.kind() == ErrorKind::ConnectionReset,
        }
    }

    /// The type of the last reply to an option, and the data of those before it.
    pub fn haggle(&mut self, code: u32, data: &[u8]) -> (u32, Vec<Vec<u8>>) {
        self.send(&option(code, data));
        let mut details = Vec::new();
        loop {
            assert_eq!((self.number(8), self.number(4)), (0x3e889045565a9, code.into()));
            let (kind, length) = (self.number(4) as u32, self.number(4));
            let data = self.bytes(length);
            if kind == ACK || kind >= 1 << 31 {
                return (kind, details);
            }
            details.push(data);
        }
    }

    /// Enters transmission, and returns the export's flags.
    pub fn go(&mut self, structured: bool) -> u16 {
        if structured {
            self.structured = true;
            assert_eq!(self.haggle(STRUCTURED_REPLY, &[]).0, ACK);
            assert_eq!(self.haggle(SET_CONTEXTS, &queries("", &["base:allocation"])).0, ACK);
        }
        let (last, details) = self.haggle(GO, &export(""));
        assert_eq!(last, ACK);
        u16::from_be_bytes([details[0][10], details[0][11]])
    }

    /// The next reply, whose chunks must be in order. A simple success has `read_length` bytes.
    pub fn reply(&mut self, read_length: u32) -> Reply {
        let mut reply = Reply::default();
        loop {
            let (magic, word) = (self.number(4), self.number(4) as u32);
            reply.cookie = self.number(8);
            if magic == 0x6744_6698 {
                assert!(!self.structured || read_length == 0, "a simple reply to a read");
                let data = self.bytes(if word == 0 { read_length.into() } else { 0 });
                return Reply { error: word, data, ..reply };
            }
            assert!(self.structured && magic == 0x668e_33ef);
            let (length, next) = (self.number(4), reply.cookie + reply.data.len() as u64);
            reply.chunks += 1;
            match word as u16 {
                0 => {
                    assert_eq!(length, 0);
                    reply.chunks -= 1;
                }
                1 => {
                    assert_eq!(self.number(8), next);
                    reply.data.extend(self.bytes(length - 8));
                }
                2 => {
                    assert_eq!((length, self.number(8)), (12, next));
                    let hole = self.number(4);
                    reply.holes.push(next..next + hole);
                    reply.data.resize(reply.data.len() + hole as usize, 0);
                }
                5 => {
                    assert_eq!(self.number(4), 1);
                    let extent = |_| (self.number(4) as u32, self.number(4) as u32);
                    reply.extents = (0..(length - 4) / 8).map(extent).collect();
                }
                0x8001 => {
                    reply.error = self.number(4) as u32;
                    assert_eq!(self.number(2), length - 6);
                    String::from_utf8(self.bytes(length - 6)).unwrap();
                }
                kind => panic!("a chunk of type {kind}"),
            }
            if word >> 16 == 1 {
                return reply;
            }
        }
    }

    /// Any request without a payload.
    pub fn call(&mut self, command: u32, offset: u64, length: u32) -> Reply {
        self.send(&request(command, offset, length));
        let reply = self.reply(if command as u16 == 0 { length } else { 0 });
        assert_eq!(reply.cookie, offset);
        reply
    }

    pub fn send_write(&mut self, flags: u32, offset: u64, data: &[u8]) {
        self.send(&request(WRITE | flags, offset, data.len() as u32));
        self.send(data);
    }

    pub fn write(&mut self, flags: u32, offset: u64, data: &[u8]) -> u32 {
        self.send_write(flags, offset, data);
        self.reply(0).error
    }

    #[track_caller]
    pub fn assert_works(&mut self) {
        assert_eq!(self.write(0, 3, b"alive"), 0);
        assert_eq!(self.call(READ, 3, 5).data, b"alive");
    }
}
