//! Finding the newest anchor, on the discs or in the replica.

use std::ops::Range;

use super::log::{LogRow, WormLog};
use super::record::Anchor;
use super::unusable_record;
use crate::array::AppendState;
use crate::base::{BrokenLog, Error, Result};
use crate::store::{seal, unseal_next};

/// An anchor outlasts a lost library and a bad sector.
const MIN_COPIES: u64 = 3;

impl WormLog {
    pub fn anchor_rows(&self) -> u64 {
        MIN_COPIES.div_ceil(self.width())
    }

    pub fn rows_of(&self, anchor: &Anchor) -> Range<LogRow> {
        anchor.at..anchor.at + self.anchor_rows()
    }

    /// The anchor of the last append that was answered. None unless the replica is current.
    pub fn replicated_anchor(&self) -> Option<Option<Anchor>> {
        let bytes = self.array.replica().root()?;
        if bytes.is_empty() {
            return Some(None);
        }
        unseal_next(self.array.id(), &bytes).ok()?.map(Some)
    }

    pub fn replicate_anchor(&self, anchor: &Anchor) -> Result<()> {
        self.array.replica().set_root(seal(self.array.stamp(), anchor))
    }

    /// The newest anchor in `rows`. If it `must_be_newest`, rows that may have held one and are
    /// beyond repair are an error, since an older anchor would bring old data back.
    pub fn last_anchor(&self, rows: Range<LogRow>, must_be_newest: bool) -> Result<Option<Anchor>> {
        let (mut end, mut read_errors, mut damaged_rows) = (rows.end, 0, 0);
        while let Some(row) = end.0.checked_sub(1).map(LogRow).filter(|row| *row >= rows.start) {
            let mut unreadable = Vec::new();
            let mut cause = None;
            for block in (0..self.width()).rev().map(|library| self.start_of(row) + library) {
                let data = match self.probe(block) {
                    Err(error) if error.is_beyond_parity() => {
                        read_errors += u64::from(error.is_read_error());
                        // So many may hide every copy of an anchor.
                        if read_errors >= MIN_COPIES.max(self.width()) {
                            return Err(error);
                        }
                        unreadable.push(self.on_array(block)?);
                        cause = Some(error);
                        continue;
                    }
                    other => other?,
                };
                let anchor = unseal_next::<Anchor>(self.array.id(), &data);
                let anchor = anchor.map_err(unusable_record)?;
                if anchor.is_some_and(|anchor| self.rows_of(&anchor).contains(&row)) {
                    return Ok(anchor);
                }
            }
            let is_damaged = must_be_newest
                && unreadable.len() as u64 == self.width()
                && self.array.examine_append(&unreadable)? == AppendState::Damaged;
            damaged_rows = if is_damaged { damaged_rows + 1 } else { 0 };
            if damaged_rows >= self.anchor_rows() {
                let may_return = cause.filter(|it| matches!(it, Error::Unavailable { .. }));
                return Err(may_return.unwrap_or(Error::BrokenLog(BrokenLog::WormEnd)));
            }
            end = self.end_within(rows.start..row)?;
        }
        Ok(None)
    }
}
