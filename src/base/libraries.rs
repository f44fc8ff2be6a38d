//! A set of libraries.

use std::fmt;
use std::ops::{BitAnd, BitOr, Sub};

use serde::{Deserialize, Serialize};

use super::address::LibraryId;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Libraries(u64);

impl Libraries {
    pub const NONE: Self = Self(0);

    /// Libraries 0 to `count - 1`.
    pub fn first(count: u8) -> Self {
        Self((1 << count) - 1)
    }

    pub(super) fn from_bits(bits: u64) -> Self {
        Self(bits)
    }

    pub fn only(library: LibraryId) -> Self {
        Self(1u64.checked_shl(library.0.into()).unwrap_or(0))
    }

    pub fn contains(self, library: LibraryId) -> bool {
        !(self & Self::only(library)).is_empty()
    }

    pub fn insert(&mut self, library: LibraryId) {
        *self = *self | Self::only(library);
    }

    #[cfg(test)]
    pub fn remove(&mut self, library: LibraryId) {
        *self = *self - Self::only(library);
    }

    pub fn len(self) -> usize {
        self.0.count_ones() as usize
    }

    /// How many of them have a lower number than `library`.
    pub fn rank(self, library: LibraryId) -> usize {
        (self & Self::first(library.0)).len()
    }

    pub fn is_empty(self) -> bool {
        self.0 == 0
    }

    pub fn iter(mut self) -> impl Iterator<Item = LibraryId> + Clone {
        std::iter::from_fn(move || {
            let lowest = (!self.is_empty()).then(|| LibraryId(self.0.trailing_zeros() as u8))?;
            self.0 &= self.0 - 1;
            Some(lowest)
        })
    }

    pub fn filter(self, mut keep: impl FnMut(LibraryId) -> bool) -> Self {
        self.iter().filter(|library| keep(*library)).collect()
    }
}

impl FromIterator<LibraryId> for Libraries {
    fn from_iter<I: IntoIterator<Item = LibraryId>>(libraries: I) -> Self {
        libraries.into_iter().fold(Self::NONE, |set, library| set | Self::only(library))
    }
}

impl BitOr for Libraries {
    type Output = Self;
    fn bitor(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }
}

impl BitAnd for Libraries {
    type Output = Self;
    fn bitand(self, other: Self) -> Self {
        Self(self.0 & other.0)
    }
}

impl Sub for Libraries {
    type Output = Self;
    fn sub(self, other: Self) -> Self {
        Self(self.0 & !other.0)
    }
}

impl fmt::Display for Libraries {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.iter().map(|library| library.to_string()).collect::<Vec<_>>().join(", "))
    }
}
