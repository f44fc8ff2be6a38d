//! Encodes replies into a leased buffer. The volume reads straight into it.

use std::ops::Range;

use super::failure::Failure;
use super::memory::{LeasedBuffer, bytes_of, first_piece};
use super::request::Request;
use super::wire::command_flag::DF;
use super::wire::{chunk, magic};
use crate::base::{self, BLOCK_BYTES, Extent, Wait, ZERO_BLOCK};
use crate::volume::Volume;

/// Room for any reply that carries no data.
pub const STATUS_BYTES: usize = 256;
const SIMPLE_HEADER_BYTES: usize = 16;
/// A data chunk's header with its offset, which is the most that precedes any data.
pub const DATA_HEADER_BYTES: usize = 28;

/// How a read's data travels.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Framing {
    /// All of it after a simple reply's header.
    Simple,
    /// All of it in one chunk.
    OneChunk,
    /// In chunks of data and holes. Other replies may come between them.
    Sparse,
}

impl Framing {
    pub fn of(request: &Request) -> Self {
        match request.structured {
            false => Self::Simple,
            true if request.has(DF) => Self::OneChunk,
            true => Self::Sparse,
        }
    }
}

/// Replies that are ready to send. Callers check `room` before they add one.
pub struct Replies {
    buffer: LeasedBuffer,
    filled: usize,
}

impl Replies {
    pub fn new(buffer: LeasedBuffer) -> Self {
        Self { buffer, filled: 0 }
    }

    pub fn bytes(&self) -> &[u8] {
        &self.buffer[..self.filled]
    }

    pub fn clear(&mut self) {
        self.filled = 0;
    }

    pub fn room(&self) -> usize {
        self.buffer.len() - self.filled
    }

    /// The start of the `rest` of a read that has room here, with its header.
    pub fn next_piece(&self, rest: &Range<u64>) -> Range<u64> {
        first_piece(rest, self.room() - DATA_HEADER_BYTES)
    }

    /// Ends a request with no more data.
    pub fn status(&mut self, request: &Request, outcome: &Result<(), Failure>) {
        match outcome {
            Ok(()) => self.simple_header(request, 0),
            Err(failure) if !request.structured => self.simple_header(request, failure.code()),
            Err(failure) => {
                let message = failure.message();
                let message = &message[..message.floor_char_boundary(STATUS_BYTES / 2)];
                self.chunk_header(request, chunk::ERROR, true, 6 + message.len());
                self.put(&failure.code().to_be_bytes());
                self.put(&(message.len() as u16).to_be_bytes());
                self.put(message.as_bytes());
            }
        }
    }

    /// Ends a structured reply whose chunks have all been sent.
    pub fn end(&mut self, request: &Request) {
        self.chunk_header(request, chunk::NONE, true, 0);
    }

    /// Stands in for data that has been promised and cannot be read. Returns how many bytes it
    /// adds.
    pub fn pad(&mut self, bytes: usize) -> usize {
        let bytes = bytes.min(self.room());
        self.buffer[self.filled..][..bytes].fill(0);
        self.filled += bytes;
        bytes
    }

    /// Answers for one context with as many of its runs as fit.
    pub fn runs(&mut self, request: &Request, context: u32, runs: &[[u32; 2]], done: bool) {
        let runs = &runs[..runs.len().min((self.room() - DATA_HEADER_BYTES) / 8)];
        self.chunk_header(request, chunk::BLOCK_STATUS, done, 4 + 8 * runs.len());
        self.put(&context.to_be_bytes());
        runs.as_flattened().iter().for_each(|word| self.put(&word.to_be_bytes()));
    }

    /// Reads a piece of a request, and adds it with the headers that it needs. A failure adds
    /// nothing.
    pub fn read(
        &mut self,
        volume: &dyn Volume,
        request: &Request,
        piece: Range<u64>,
        wait: Wait,
    ) -> base::Result<()> {
        let framing = Framing::of(request);
        let header_bytes = match framing {
            Framing::Sparse => DATA_HEADER_BYTES,
            _ if piece.start != request.offset => 0,
            Framing::OneChunk => DATA_HEADER_BYTES,
            Framing::Simple => SIMPLE_HEADER_BYTES,
        };
        let start = self.filled + header_bytes;
        let data = start..start + bytes_of(&piece);
        volume.read(piece.start, &mut self.buffer[data.clone()], wait)?;
        match framing {
            Framing::Sparse => {
                self.frame_runs(request, piece.start, data);
                return Ok(());
            }
            _ if header_bytes == 0 => {}
            // A chunk that is sent in pieces may yet have to be followed by an error.
            Framing::OneChunk => {
                self.data_header(request, request.range(), piece == request.range())
            }
            Framing::Simple => self.simple_header(request, 0),
        }
        self.filled = data.end;
        Ok(())
    }

    /// Turns the bytes at `data` into chunks, in place. The first header has its room already, and
    /// each hole frees more than its own header and the next one take.
    fn frame_runs(&mut self, request: &Request, mut offset: u64, mut data: Range<usize>) {
        while !data.is_empty() {
            let Extent { bytes, stored } = first_run(offset, &self.buffer[data.clone()]);
            let run = data.start..data.start + bytes as usize;
            let done = offset + bytes == request.range().end;
            if stored {
                self.data_header(request, offset..offset + bytes, done);
                if self.filled != run.start {
                    self.buffer.copy_within(run.clone(), self.filled);
                }
                self.filled += run.len();
            } else {
                self.chunk_header(request, chunk::OFFSET_HOLE, done, 12);
                self.put(&offset.to_be_bytes());
                self.put(&(bytes as u32).to_be_bytes());
            }
            offset += bytes;
            data.start = run.end;
        }
    }

    fn simple_header(&mut self, request: &Request, code: u32) {
        self.put(&magic::SIMPLE_REPLY.to_be_bytes());
        self.put(&code.to_be_bytes());
        self.put(&request.cookie.to_be_bytes());
    }

    fn data_header(&mut self, request: &Request, run: Range<u64>, done: bool) {
        self.chunk_header(request, chunk::OFFSET_DATA, done, 8 + bytes_of(&run));
        self.put(&run.start.to_be_bytes());
    }

    fn chunk_header(&mut self, request: &Request, kind: u16, done: bool, payload_bytes: usize) {
        self.put(&magic::STRUCTURED_REPLY.to_be_bytes());
        self.put(&if done { chunk::FLAG_DONE } else { 0 }.to_be_bytes());
        self.put(&kind.to_be_bytes());
        self.put(&request.cookie.to_be_bytes());
        self.put(&(payload_bytes as u32).to_be_bytes());
    }

    fn put(&mut self, bytes: &[u8]) {
        self.buffer[self.filled..][..bytes.len()].copy_from_slice(bytes);
        self.filled += bytes.len();
    }
}

/// The run that `data` starts with. Only whole, aligned blocks of zeros count as holes.
fn first_run(offset: u64, data: &[u8]) -> Extent {
    let head_bytes = (offset.wrapping_neg() % BLOCK_BYTES as u64) as usize;
    let (head, rest) = data.split_at(head_bytes.min(data.len()));
    let stored = !head.is_empty() || !rest.starts_with(&ZERO_BLOCK);
    let alike = rest.chunks(BLOCK_BYTES).take_while(|block| (*block != ZERO_BLOCK) == stored);
    Extent { bytes: (head.len() + alike.map(<[u8]>::len).sum::<usize>()) as u64, stored }
}
