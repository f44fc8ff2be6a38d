//! Sorted extents as bytes. Each is written against the one before it:
//!
//! | Bytes | Field |
//! |---|---|
//! | 1 | bits 0-2: leading bytes of the key that repeat (front compression); bits 3-5: bytes of it that follow, the rest being zero (rear compression); bit 6: a length follows; bit 7: a number follows |
//! | 0-7 | those bytes of the key, which is the first block, big-endian |
//! | varint | the length, unless it is the same |
//! | varint | the change in the number, unless there is none |

use super::Mapped;
use crate::base::VolumeBlock;

pub const KEY_BYTES: usize = 7;
const NEW_LENGTH: u8 = 1 << 6;
const NEW_NUMBER: u8 = 1 << 7;

#[derive(Default)]
struct Previous {
    key: [u8; KEY_BYTES],
    length: u64,
    number: u64,
}

pub fn encode(extents: &[Mapped]) -> Box<[u8]> {
    let mut bytes = Vec::new();
    let mut previous = Previous::default();
    for (blocks, number) in extents {
        let [_, key @ ..] = blocks.start.0.to_be_bytes();
        let front = key.iter().zip(previous.key).take_while(|(new, old)| **new == *old).count();
        let rear = key[front..].iter().rev().take_while(|byte| **byte == 0).count();
        let header = bytes.len();
        let middle = &key[front..KEY_BYTES - rear];
        bytes.push((front | middle.len() << 3) as u8);
        bytes.extend(middle);
        let length = blocks.end - blocks.start;
        if length != previous.length {
            bytes[header] |= NEW_LENGTH;
            bytes = postcard::to_extend(&length, bytes).expect("a vector takes any number");
        }
        if *number != previous.number {
            bytes[header] |= NEW_NUMBER;
            let change = number.wrapping_sub(previous.number).cast_signed();
            bytes = postcard::to_extend(&change, bytes).expect("a vector takes any number");
        }
        previous = Previous { key, length, number: *number };
    }
    bytes.into()
}

/// Ends early at bytes that are no extent.
pub fn decode(mut bytes: &[u8]) -> impl Iterator<Item = Mapped> {
    let mut previous = Previous::default();
    std::iter::from_fn(move || {
        let header = *bytes.split_off_first()?;
        let front = usize::from(header & 7);
        let kept = usize::from(header >> 3 & 7);
        previous.key[front..].fill(0);
        previous.key.get_mut(front..front + kept)?.copy_from_slice(bytes.split_off(..kept)?);
        if header & NEW_LENGTH != 0 {
            (previous.length, bytes) = postcard::take_from_bytes(bytes).ok()?;
        }
        if header & NEW_NUMBER != 0 {
            let change;
            (change, bytes) = postcard::take_from_bytes(bytes).ok()?;
            previous.number = previous.number.wrapping_add_signed(change);
        }
        let start = previous.key.iter().fold(0, |key, byte| key << 8 | u64::from(*byte));
        Some((
            VolumeBlock(start)..VolumeBlock(start.checked_add(previous.length)?),
            previous.number,
        ))
    })
}
