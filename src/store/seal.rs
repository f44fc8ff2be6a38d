//! The envelope of every stored structure.
//!
//! | Bytes | Field, little-endian |
//! |---|---|
//! | 8 | magic, which names the structure |
//! | 4 | CRC-32C of all that follows, body included |
//! | 4 | length of all that follows the envelope |
//! | 4 | format version |
//! | 4 | feature flags |
//! | 16 | the array's id |
//!
//! The envelope itself never changes, so that a newer version is told from damage. From format 2 on it
//! is followed by the body's 8-byte hash, and then the body in postcard's encoding.

use std::sync::Arc;

use serde::Serialize;
use serde::de::DeserializeOwned;
use zerocopy::little_endian::{U32, U128};
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout};

use super::hash;
use crate::base::{ArrayId, Block, Error, ZERO_BLOCK};

const ENVELOPE_BYTES: usize = size_of::<Envelope>();
const HASH_BYTES: usize = size_of::<u64>();
/// What sealing adds to a body.
pub const SEAL_BYTES: usize = ENVELOPE_BYTES + HASH_BYTES;
/// Where the checksummed bytes begin.
const COVERED: usize = 12;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Format {
    V1 = 1,
    V2 = 2,
    V3 = 3,
}

impl Format {
    pub const NEWEST: Self = Self::V3;
    const ALL: [Self; 3] = [Self::V1, Self::V2, Self::V3];

    pub fn number(self) -> u32 {
        self as u32
    }
}

/// What a structure is sealed with.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Stamp {
    pub array: ArrayId,
    pub format: Format,
}

/// A structure that can be stored.
pub trait Kind: Serialize + DeserializeOwned {
    const MAGIC: [u8; 8];
    /// [`Plain`], or [`Format1`] if the structure has changed since then.
    type InFormat1: Encoding<Self>;
    /// The first format that had it. It is sealed in that even in an older array, whose release
    /// never reads it.
    const SINCE: Format = Format::V1;
    /// How many fields format 3 has added at its end. In an older array they stay empty, which is one
    /// byte of zero each, and format 2 leaves those out.
    const FIELDS_OF_FORMAT_3: usize = 0;
}

/// One way to store a `T`.
pub trait Encoding<T> {
    /// Appends to `out`.
    fn encode(body: &T, out: Vec<u8>) -> Vec<u8>;

    /// Fails unless the bytes are exactly one `T`.
    fn decode(bytes: &[u8]) -> Option<T>;
}

/// A structure's own fields, in postcard's encoding.
pub struct Plain;

/// Stands for whatever format 1 does differently. Only `crate::engine::format1` implements anything for it.
pub struct Format1;

impl<T: Serialize + DeserializeOwned> Encoding<T> for Plain {
    fn encode(body: &T, out: Vec<u8>) -> Vec<u8> {
        postcard::to_extend(body, out).expect("stored structures are plain data, which encodes")
    }

    fn decode(bytes: &[u8]) -> Option<T> {
        let (body, rest) = postcard::take_from_bytes(bytes).ok()?;
        rest.is_empty().then_some(body)
    }
}

#[derive(FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
struct Envelope {
    magic: [u8; 8],
    checksum: U32,
    content_bytes: U32,
    version: U32,
    features: U32,
    array: U128,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Sealed<T> {
    pub array: ArrayId,
    pub format: Format,
    pub body: T,
}

/// Only `Damaged` can come from a torn write. The others are whole, and must not be passed over.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum SealError {
    #[error("it is blank or damaged")]
    Damaged,
    #[error("it passes its checksum, but does not hold what its format version should")]
    Malformed,
    #[error(
        "it has format version {0} and this Railyard reads up to version {newest}: upgrade Railyard",
        newest = Format::NEWEST.number()
    )]
    Version(u32),
    #[error("it uses feature flag {0}, which this Railyard does not know: upgrade Railyard")]
    Feature(u32),
}

impl SealError {
    /// Whether a later Railyard wrote the structure.
    pub fn is_newer_format(&self) -> bool {
        matches!(self, Self::Version(_) | Self::Feature(_))
    }

    /// Names the structure.
    pub fn of(self, structure: &'static str) -> Error {
        Error::Unusable(structure, Arc::new(self))
    }
}

pub fn seal<T: Kind>(Stamp { array, format }: Stamp, body: &T) -> Vec<u8> {
    let format = format.max(T::SINCE);
    let mut bytes = match format {
        Format::V1 => T::InFormat1::encode(body, vec![0; ENVELOPE_BYTES]),
        Format::V2 | Format::V3 => Plain::encode(body, vec![0; SEAL_BYTES]),
    };
    if format == Format::V2 {
        bytes.truncate(bytes.len() - T::FIELDS_OF_FORMAT_3);
    }
    let envelope = Envelope {
        magic: T::MAGIC,
        checksum: 0.into(),
        content_bytes: 0.into(),
        version: format.number().into(),
        features: 0.into(),
        array: array.0.into(),
    };
    bytes[..ENVELOPE_BYTES].copy_from_slice(envelope.as_bytes());
    reseal(&mut bytes);
    bytes
}

/// Seals a structure that is known to fit in one block.
pub fn seal_block<T: Kind>(stamp: Stamp, body: &T) -> Block {
    let bytes = seal(stamp, body);
    let mut block = ZERO_BLOCK;
    block[..bytes.len()].copy_from_slice(&bytes);
    block
}

/// Makes the length, the hash and the checksum right for whatever the bytes hold.
pub fn reseal(bytes: &mut [u8]) {
    let (envelope, content) = Envelope::mut_from_prefix(bytes).expect("it begins with an envelope");
    envelope.content_bytes.set(content.len() as u32);
    if envelope.version.get() > Format::V1.number() {
        let (sum, body) = content.split_at_mut(HASH_BYTES);
        sum.copy_from_slice(&hash(ArrayId(envelope.array.get()), body).to_le_bytes());
    }
    let checksum = crc_fast::crc32_iscsi(&bytes[COVERED..]);
    bytes[COVERED - 4..COVERED].copy_from_slice(&checksum.to_le_bytes());
}

/// The length that the structure at the start of `bytes` claims, if it is a `T`.
pub fn sealed_bytes<T: Kind>(bytes: &[u8]) -> Option<usize> {
    let (envelope, _) = Envelope::ref_from_prefix(bytes).ok()?;
    (envelope.magic == T::MAGIC).then(|| ENVELOPE_BYTES + envelope.content_bytes.get() as usize)
}

/// Decodes the structure at the start of `bytes`.
pub fn unseal<T: Kind>(bytes: &[u8]) -> Result<Sealed<T>, SealError> {
    let bytes = sealed_bytes::<T>(bytes).and_then(|length| bytes.get(..length));
    let bytes = bytes.ok_or(SealError::Damaged)?;
    let (envelope, content) = Envelope::ref_from_prefix(bytes).map_err(|_| SealError::Damaged)?;
    if envelope.checksum.get() != crc_fast::crc32_iscsi(&bytes[COVERED..]) {
        return Err(SealError::Damaged);
    }
    let array = ArrayId(envelope.array.get());
    let version = envelope.version.get();
    let format = Format::ALL.into_iter().find(|format| format.number() == version);
    let format = format.ok_or(SealError::Version(version))?;
    if envelope.features.get() != 0 {
        return Err(SealError::Feature(envelope.features.get().trailing_zeros()));
    }
    let body = match (format, content.split_first_chunk()) {
        (Format::V1, _) => T::InFormat1::decode(content),
        (_, None) => return Err(SealError::Damaged),
        (_, Some((sum, body))) if *sum != hash(array, body).to_le_bytes() => {
            return Err(SealError::Damaged);
        }
        (Format::V2, Some((_, body))) if T::FIELDS_OF_FORMAT_3 > 0 => {
            Plain::decode(&[body, &vec![0; T::FIELDS_OF_FORMAT_3]].concat())
        }
        (_, Some((_, body))) => Plain::decode(body),
    };
    Ok(Sealed { array, format, body: body.ok_or(SealError::Malformed)? })
}

/// Decodes where a log may end: what is blank, torn or another array's is none.
pub fn unseal_next<T: Kind>(array: ArrayId, bytes: &[u8]) -> Result<Option<T>, SealError> {
    if !Envelope::ref_from_prefix(bytes).is_ok_and(|(envelope, _)| envelope.array == array.0) {
        return Ok(None);
    }
    match unseal(bytes) {
        Err(SealError::Damaged) => Ok(None),
        other => other.map(|sealed| Some(sealed.body)),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const ARRAY: ArrayId = ArrayId(7);

    impl Kind for String {
        const MAGIC: [u8; 8] = *b"RYSTRING";
        type InFormat1 = Plain;
    }

    fn sealed(format: Format) -> Vec<u8> {
        seal(Stamp { array: ARRAY, format }, &"bytes".to_owned())
    }

    #[test]
    fn every_flipped_bit_and_every_truncation_is_damage() {
        for format in Format::ALL {
            let bytes = sealed(format);
            assert_eq!(
                unseal(&bytes),
                Ok(Sealed { array: ARRAY, format, body: "bytes".to_owned() })
            );
            for bit in 0..bytes.len() * 8 {
                let mut damaged = bytes.clone();
                damaged[bit / 8] ^= 1 << (bit % 8);
                assert_eq!(unseal::<String>(&damaged), Err(SealError::Damaged), "bit {bit}");
                assert_eq!(unseal_next::<String>(ARRAY, &bytes[..bit / 8]), Ok(None));
            }
        }
    }

    #[test]
    fn a_newer_version_or_feature_is_refused_by_name_and_ends_no_log() {
        for (at, value, error) in [(16, 4, SealError::Version(4)), (20, 8, SealError::Feature(3))] {
            let mut bytes = sealed(Format::V2);
            bytes[at] = value;
            reseal(&mut bytes);
            assert_eq!(unseal_next::<String>(ARRAY, &bytes), Err(error));
            assert_eq!(unseal_next::<String>(ArrayId(8), &bytes), Ok(None));
        }
    }

    #[test]
    fn trailing_bytes_are_refused() {
        for format in Format::ALL {
            let mut bytes = sealed(format);
            bytes.push(0);
            reseal(&mut bytes);
            assert_eq!(unseal_next::<String>(ARRAY, &bytes), Err(SealError::Malformed));
        }
    }
}
