//! The libraries that an array has been given since it was made.

use serde::{Deserialize, Serialize};

use super::{Libraries, MAX_DATA_LIBRARIES, MAX_PARITY_LIBRARIES};

/// An array begins with a library of each role at least.
pub const MAX_ADDITIONS: usize = (MAX_DATA_LIBRARIES + MAX_PARITY_LIBRARIES - 2) as usize;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Role {
    Data,
    Parity,
}

/// One library. It has the next number, whatever its role.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Addition {
    pub role: Role,
    /// Those that the array had at the time.
    pub slots: u16,
}

/// Oldest first.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Additions {
    count: u8,
    /// A bit for each that is a parity library.
    parity: u64,
    slots: [u16; MAX_ADDITIONS],
}

impl Default for Additions {
    fn default() -> Self {
        Self { count: 0, parity: 0, slots: [0; MAX_ADDITIONS] }
    }
}

impl Additions {
    pub fn count(&self) -> u8 {
        self.count
    }

    pub fn count_of(&self, role: Role) -> u8 {
        let parity = self.parity.count_ones() as u8;
        if role == Role::Parity { parity } else { self.count - parity }
    }

    pub fn iter(self) -> impl Iterator<Item = Addition> {
        (0..usize::from(self.count)).map(move |at| Addition {
            role: if self.parity >> at & 1 == 1 { Role::Parity } else { Role::Data },
            slots: self.slots[at],
        })
    }

    /// None if there would be too many.
    pub fn and(mut self, Addition { role, slots }: Addition) -> Option<Self> {
        *self.slots.get_mut(usize::from(self.count))? = slots;
        self.parity |= u64::from(role == Role::Parity) << self.count;
        self.count += 1;
        Some(self)
    }

    /// The parity libraries among them, in an array that was made with so many libraries.
    pub(super) fn parity_after(&self, first_libraries: u8) -> Libraries {
        Libraries::from_bits(self.parity << first_libraries)
    }
}
