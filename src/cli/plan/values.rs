//! Parsers that refuse values which make no sense.

use std::num::NonZeroU64;

use crate::base::{BLOCK_BYTES, Size};

pub fn bytes(text: &str) -> Result<NonZeroU64, String> {
    let size = text.parse::<Size>().map_err(|error| error.to_string())?;
    NonZeroU64::new(size.0).ok_or_else(|| "the size must be more than 0".to_owned())
}

/// A size, as the whole blocks in it.
pub fn blocks(text: &str) -> Result<NonZeroU64, String> {
    NonZeroU64::new(bytes(text)?.get() / BLOCK_BYTES as u64)
        .ok_or_else(|| "the size must be at least one 4KiB block".to_owned())
}
