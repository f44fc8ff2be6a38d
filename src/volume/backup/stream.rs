//! The stream's format.
//!
//! After a line that names it come records, each with a one-letter tag. Numbers are little-endian.
//!
//! | Tag | Then | Meaning |
//! |---|---|---|
//! | `f`, `t` | A 32-bit length, and a name | The snapshot that it starts from, and the one it makes |
//! | `s` | A 64-bit size | That of the drive |
//! | `w` | A 64-bit offset and length, and the data | A write |
//! | `z` | A 64-bit offset and length | Zeros |
//! | `e` | Nothing | The end |
//!
//! The first three are optional, and come before the others. That is all of `rbd diff v1`. A stream
//! with a [`Provenance`] adds two things that `rbd` passes over, and one that only a backup uses:
//!
//! - An extra `t` comes first, with `railyard:` and the provenance as JSON. `rbd` keeps the last `t`.
//! - A trailer follows the end, where `rbd` stops reading: `RYSTRSUM`, and the XXH3 of all before it.
//! - `l` has a 64-bit offset and length, of whole blocks that are lost.

use std::hash::Hasher;
use std::io::{self, BufReader, BufWriter, Read, Write};
use std::ops::Range;
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use twox_hash::XxHash3_64;

use crate::base::Error;
use crate::volume::{Guid, Snapshot};

const BANNER: &[u8; 12] = b"rbd diff v1\n";
/// No name that a snapshot can have here begins so.
const PROVENANCE: &str = "railyard:{";
const TRAILER: &[u8; 8] = b"RYSTRSUM";
const MAX_NAME_BYTES: u32 = 4096;
/// Long runs of data pass these by.
const READ_BUFFER_BYTES: usize = 32 << 10;
const WRITE_BUFFER_BYTES: usize = 256 << 10;

#[derive(Debug, thiserror::Error)]
pub enum StreamError {
    #[error("cannot read the stream: {0}")]
    Read(io::Error),
    #[error("cannot write the stream: {0}")]
    Write(io::Error),
    #[error("the stream is cut short after {0} bytes")]
    CutShort(u64),
    #[error(
        "the stream is not in the format `rbd diff v1`, which `railyard snapshot send` and \
         `rbd export-diff` write"
    )]
    Foreign,
    #[error("the stream is malformed at byte {0}: {1}")]
    Malformed(u64, &'static str),
    #[error("the stream fails its checksum, so it was damaged on its way")]
    Damaged,
}

impl From<StreamError> for Error {
    fn from(error: StreamError) -> Self {
        Self::Stream(Arc::new(error))
    }
}

/// What a stream says before its first change.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Preamble {
    pub from: Option<String>,
    pub to: Option<String>,
    pub size: Option<u64>,
    /// Only a stream that has one is checked.
    pub provenance: Option<Provenance>,
}

/// Which snapshots a stream is of, whatever they are called.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Provenance {
    pub from: Option<Identity>,
    pub to: Identity,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Identity {
    pub guid: Option<Guid>,
    pub created: u64,
}

impl From<&Snapshot> for Identity {
    fn from(snapshot: &Snapshot) -> Self {
        Self { guid: snapshot.annotation.guid, created: snapshot.created }
    }
}

#[derive(Debug, PartialEq, Eq)]
pub enum StreamRecord {
    /// Its data must be read before the next record.
    Write(Range<u64>),
    Zero(Range<u64>),
    Lost(Range<u64>),
}

pub struct StreamReader<R> {
    input: BufReader<R>,
    position: u64,
    /// The tag that ended the preamble.
    next_tag: Option<u8>,
    /// Of all that has been read, if a trailer is due.
    sum: Option<XxHash3_64>,
}

impl<R: Read> StreamReader<R> {
    pub fn open(input: R) -> Result<(Self, Preamble), StreamError> {
        let input = BufReader::with_capacity(READ_BUFFER_BYTES, input);
        let mut reader = Self { input, position: 0, next_tag: None, sum: Some(XxHash3_64::new()) };
        if reader.array()? != *BANNER {
            return Err(StreamError::Foreign);
        }
        let mut preamble = Preamble::default();
        while reader.next_tag.is_none() {
            let is_repeated = match reader.array()? {
                [b'f'] => preamble.from.replace(reader.name()?).is_some(),
                [b't'] => match reader.name()? {
                    text if text.starts_with(PROVENANCE) => {
                        let provenance = serde_json::from_str(&text[PROVENANCE.len() - 1..]);
                        let damaged = |_| reader.malformed("the snapshot's identity is damaged");
                        preamble.provenance.replace(provenance.map_err(damaged)?).is_some()
                    }
                    name => preamble.to.replace(name).is_some(),
                },
                [b's'] => preamble.size.replace(u64::from_le_bytes(reader.array()?)).is_some(),
                [tag] => reader.next_tag.replace(tag).is_some(),
            };
            if is_repeated {
                return Err(reader.malformed("it gives a name or the size twice"));
            }
        }
        reader.sum.take_if(|_| preamble.provenance.is_none());
        Ok((reader, preamble))
    }

    /// The next change to a drive of `size` bytes. There is none once the stream has ended well.
    pub fn next(&mut self, size: u64) -> Result<Option<StreamRecord>, StreamError> {
        let tag = self.next_tag.take().map_or_else(|| self.array().map(|[tag]| tag), Ok)?;
        match tag {
            b'w' => Ok(Some(StreamRecord::Write(self.range(size)?))),
            b'z' => Ok(Some(StreamRecord::Zero(self.range(size)?))),
            b'l' if self.sum.is_some() => Ok(Some(StreamRecord::Lost(self.range(size)?))),
            b'e' => self.end().map(|()| None),
            b'f' | b't' | b's' => Err(self.malformed("a name or the size follows its data")),
            _ => Err(self.malformed("a record has an unknown tag")),
        }
    }

    fn end(&mut self) -> Result<(), StreamError> {
        if let Some(sum) = self.sum.take().map(|sum| sum.finish())
            && (self.array()? != *TRAILER || self.array()? != sum.to_le_bytes())
        {
            return Err(StreamError::Damaged);
        }
        match self.array::<1>() {
            Ok(_) => Err(self.malformed("something follows its end")),
            Err(StreamError::CutShort(_)) => Ok(()),
            Err(error) => Err(error),
        }
    }

    pub fn read(&mut self, mut out: &mut [u8]) -> Result<(), StreamError> {
        while !out.is_empty() {
            match self.input.read(out) {
                Ok(0) => return Err(StreamError::CutShort(self.position)),
                Ok(count) => {
                    self.position += count as u64;
                    self.sum.iter_mut().for_each(|sum| sum.write(&out[..count]));
                    out = &mut out[count..];
                }
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                Err(error) => return Err(StreamError::Read(error)),
            }
        }
        Ok(())
    }

    fn array<const N: usize>(&mut self) -> Result<[u8; N], StreamError> {
        let mut bytes = [0; N];
        self.read(&mut bytes).map(|()| bytes)
    }

    fn name(&mut self) -> Result<String, StreamError> {
        let length = u32::from_le_bytes(self.array()?);
        if length > MAX_NAME_BYTES {
            return Err(self.malformed("a snapshot's name is too long"));
        }
        let mut name = vec![0; length as usize];
        self.read(&mut name)?;
        String::from_utf8(name).map_err(|_| self.malformed("a snapshot's name is not UTF-8"))
    }

    fn range(&mut self, size: u64) -> Result<Range<u64>, StreamError> {
        let [offset, length] = [self.array()?, self.array()?].map(u64::from_le_bytes);
        let end = offset.checked_add(length).filter(|end| *end <= size);
        Ok(offset
            ..end.ok_or_else(|| self.malformed("a record reaches past the end of the drive"))?)
    }

    fn malformed(&self, why: &'static str) -> StreamError {
        StreamError::Malformed(self.position - 1, why)
    }
}

pub struct StreamWriter<W: Write> {
    output: BufWriter<W>,
    /// Of all that has been written, if a trailer is due.
    sum: Option<XxHash3_64>,
}

impl<W: Write> StreamWriter<W> {
    pub fn begin(output: W, preamble: &Preamble) -> Result<Self, StreamError> {
        let sum = preamble.provenance.map(|_| XxHash3_64::new());
        let mut writer = Self { output: BufWriter::with_capacity(WRITE_BUFFER_BYTES, output), sum };
        writer.put(&[BANNER])?;
        let provenance =
            preamble.provenance.map(|it| format!("railyard:{}", serde_json::json!(it)));
        for (tag, name) in [(b"f", &preamble.from), (b"t", &provenance), (b"t", &preamble.to)] {
            if let Some(name) = name {
                writer.put(&[tag, &(name.len() as u32).to_le_bytes(), name.as_bytes()])?;
            }
        }
        preamble.size.map(|size| writer.put(&[b"s", &size.to_le_bytes()])).transpose()?;
        Ok(writer)
    }

    pub fn write(&mut self, offset: u64, data: &[u8]) -> Result<(), StreamError> {
        self.put(&[b"w", &offset.to_le_bytes(), &(data.len() as u64).to_le_bytes(), data])
    }

    pub fn zero(&mut self, bytes: Range<u64>) -> Result<(), StreamError> {
        self.put(&[b"z", &bytes.start.to_le_bytes(), &(bytes.end - bytes.start).to_le_bytes()])
    }

    pub fn lost(&mut self, bytes: Range<u64>) -> Result<(), StreamError> {
        self.put(&[b"l", &bytes.start.to_le_bytes(), &(bytes.end - bytes.start).to_le_bytes()])
    }

    pub fn end(mut self) -> Result<(), StreamError> {
        // `rbd` may be gone once it has the end, so the trailer goes in the same write.
        self.output.flush().map_err(StreamError::Write)?;
        self.put(&[b"e"])?;
        if let Some(sum) = self.sum.take() {
            self.put(&[TRAILER, &sum.finish().to_le_bytes()])?;
        }
        self.output.flush().map_err(StreamError::Write)
    }

    fn put(&mut self, parts: &[&[u8]]) -> Result<(), StreamError> {
        for part in parts {
            self.sum.iter_mut().for_each(|sum| sum.write(part));
            self.output.write_all(part).map_err(StreamError::Write)?;
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parse(bytes: &[u8]) -> Result<(Preamble, Vec<StreamRecord>), StreamError> {
        let (mut reader, preamble) = StreamReader::open(bytes)?;
        let mut records = Vec::new();
        while let Some(record) = reader.next(1000)? {
            if let StreamRecord::Write(bytes) = &record {
                reader.read(&mut vec![0; (bytes.end - bytes.start) as usize])?;
            }
            records.push(record);
        }
        Ok((preamble, records))
    }

    fn sample(provenance: Option<Provenance>) -> (Preamble, Vec<u8>) {
        let (from, to) = (Some("a".into()), Some("bc".into()));
        let preamble = Preamble { from, to, size: Some(1000), provenance };
        let mut bytes = Vec::new();
        let mut writer = StreamWriter::begin(&mut bytes, &preamble).unwrap();
        writer.write(5, b"xy").and_then(|()| writer.zero(256..259)).unwrap();
        writer.end().unwrap();
        (preamble, bytes)
    }

    #[test]
    fn a_stream_with_a_provenance_shows_every_flipped_bit_and_every_truncation() {
        let [from, to] = [None, Some(Guid(7))].map(|guid| Identity { guid, created: 9 });
        let (preamble, bytes) = sample(Some(Provenance { from: Some(from), to }));
        let json = r#"railyard:{"from":{"created":9,"guid":null},"to":{"created":9,"guid":7}}"#;
        assert_eq!(bytes[23..][..json.len()], *json.as_bytes());
        assert_eq!(parse(&bytes).unwrap().0, preamble);
        for bit in 0..8 * bytes.len() {
            let mut damaged = bytes.clone();
            damaged[bit / 8] ^= 1 << (bit % 8);
            assert!(parse(&damaged).is_err() && parse(&bytes[..bit / 8]).is_err(), "bit {bit}");
        }
    }

    #[test]
    fn a_stream_has_the_bytes_that_the_format_prescribes_and_needs_them_all() {
        let (preamble, bytes) = sample(None);
        let expected = b"rbd diff v1\nf\x01\0\0\0at\x02\0\0\0bcs\xe8\x03\0\0\0\0\0\0\
            w\x05\0\0\0\0\0\0\0\x02\0\0\0\0\0\0\0xyz\0\x01\0\0\0\0\0\0\x03\0\0\0\0\0\0\0e";
        assert_eq!(bytes, expected);
        let records = vec![StreamRecord::Write(5..7), StreamRecord::Zero(256..259)];
        assert_eq!(parse(&bytes).unwrap(), (preamble, records));
        for length in 0..bytes.len() {
            let error = parse(&bytes[..length]).unwrap_err();
            assert!(matches!(error, StreamError::CutShort(at) if at == length as u64), "{error}");
        }
    }

    #[test]
    fn each_flaw_is_named() {
        let huge = [&b"z"[..], &[0xff; 16], b"e"].concat();
        for (rest, expected) in [
            (&b"ee"[..], "follows its end"),
            (b"q", "unknown tag"),
            (b"t\0\0\0\0t\0\0\0\0e", "twice"),
            (b"t\xff\xff\xff\xff", "too long"),
            (b"t\x01\0\0\0\xffe", "UTF-8"),
            (b"z\0\0\0\0\0\0\0\0\0\0\0\0\0\0\0\0s", "follows its data"),
            (&huge, "past the end"),
        ] {
            let error = parse(&[BANNER, rest].concat()).unwrap_err().to_string();
            assert!(error.contains(expected), "{error}");
        }
        assert!(matches!(parse(b"rbd diff v2\ne"), Err(StreamError::Foreign)));
    }
}
