//! The smallest identifying prefixes of one bucket's fingerprints, front-compressed.
//!
//! A prefix tells its fingerprint from all others in the bucket. Such prefixes alone would match
//! most new fingerprints, so none is shorter than the bucket's *usual* length. Each is written
//! against the one before it:
//!
//! | Bits | Field |
//! |---|---|
//! | 4 | How many leading bits repeat |
//! | 1 | Whether it has been lengthened, since at the usual length it collides with a neighbour |
//! | 0 or 7 | Its length, if so |
//! | The rest of it | Its bits |
//! | As many as the highest takes | The disc set that has the block |
//!
//! The bits that the whole bucket has in common are left out.

use std::collections::BTreeMap;

use bitvec::field::BitField;
use bitvec::prelude::{BitSlice, BitVec, Msb0};

use super::Fingerprint;
use crate::base::Slot;

/// A new fingerprint matches a prefix once in 2^8 times at most.
const MARGIN_BITS: u32 = 8;
const REPEAT_BITS: u32 = 4;
const LENGTH_BITS: u32 = 7;

/// It begins with the level, the usual length and the width of a disc set.
pub struct Prefixes(Box<[u8]>);

fn put(bits: &mut BitVec<u8, Msb0>, value: u64, width: u32) {
    let start = bits.len();
    bits.resize(start + width as usize, false);
    if width > 0 {
        bits[start..].store_be(value);
    }
}

fn take(bits: &mut &BitSlice<u8, Msb0>, width: u32) -> Option<u64> {
    let field = bits.get(..width as usize)?;
    *bits = &bits[width as usize..];
    Some(if width == 0 { 0 } else { field.load_be() })
}

fn first_bits(key: u64, count: u32) -> u64 {
    key.unbounded_shr(u64::BITS - count)
}

impl Prefixes {
    /// The fingerprints share their first `level` bits.
    pub fn new(level: u32, entries: impl Iterator<Item = (Fingerprint, Slot)>) -> Self {
        let sorted: BTreeMap<_, _> = entries.map(|(key, set)| (key.0 << level, set.0)).collect();
        let (keys, sets): (Vec<u64>, Vec<u16>) = sorted.into_iter().unzip();
        let usual = keys.len().next_power_of_two().ilog2() + MARGIN_BITS;
        let set_width = sets.iter().max().map_or(0, |set| u16::BITS - set.leading_zeros());
        // How many bits a key has in common with the one before it.
        let common = |at: usize| match (at.checked_sub(1), keys.get(at)) {
            (Some(before), Some(key)) => (key ^ keys[before]).leading_zeros(),
            _ => 0,
        };
        let mut bits = BitVec::new();
        for field in [level, usual, set_width] {
            put(&mut bits, field.into(), LENGTH_BITS);
        }
        for (at, (key, set)) in keys.iter().zip(sets).enumerate() {
            let length = usual.max(common(at).max(common(at + 1)) + 1);
            let repeated = common(at).min((1 << REPEAT_BITS) - 1);
            put(&mut bits, repeated.into(), REPEAT_BITS);
            bits.push(length > usual);
            put(&mut bits, length.into(), if length > usual { LENGTH_BITS } else { 0 });
            put(&mut bits, first_bits(key << repeated, length - repeated), length - repeated);
            put(&mut bits, set.into(), set_width);
        }
        // What is left of the last byte is too short to pass for a prefix.
        bits.set_uninitialized(false);
        Self(bits.as_raw_slice().into())
    }

    pub fn bytes(&self) -> u64 {
        self.0.len() as u64
    }

    /// The disc set of the one prefix that matches. If there is none, the key is certainly new.
    pub fn find(&self, key: Fingerprint) -> Option<Slot> {
        let bits = &mut BitSlice::from_slice(&self.0);
        let [level, usual, set_width] = [(); 3].map(|()| take(bits, LENGTH_BITS));
        let (key, mut prefix) = (key.0 << level?, 0);
        loop {
            let repeated = take(bits, REPEAT_BITS)? as u32;
            let length = if take(bits, 1)? == 1 { take(bits, LENGTH_BITS)? } else { usual? } as u32;
            let front = first_bits(prefix, repeated).unbounded_shl(u64::BITS - repeated);
            prefix = front | take(bits, length - repeated)? << (u64::BITS - length);
            let set = Slot(take(bits, set_width? as u32)? as u16);
            match first_bits(prefix, length).cmp(&first_bits(key, length)) {
                std::cmp::Ordering::Less => {}
                order => return order.is_eq().then_some(set),
            }
        }
    }
}
