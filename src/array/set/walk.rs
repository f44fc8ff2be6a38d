//! Going through the rows of a set that hold anything. Every pass does it this way: a scrub, a
//! rebuild, a salvage and an upgrade.

use std::ops::Range;

use super::writers::Work;
use super::{View, batch_rows};
use crate::array::set_error::SetError;
use crate::base::{Error, Libraries, Medium, Progress, Row, runs};

/// The next step of a pass. `rows` begin where `unused` ends, and either may be empty.
pub struct Stretch {
    /// They hold nothing.
    pub unused: Range<Row>,
    /// Few enough to solve together.
    pub rows: Range<Row>,
}

/// Calls `step` with what is left of `rows` until nothing is. It returns the row that it has come
/// to. Between two steps no lock is held, and `progress` may wait for clients or end the pass.
pub fn walk<E: From<Error>>(
    rows: Range<Row>,
    progress: Progress<'_>,
    mut step: impl FnMut(Range<Row>) -> Result<Row, E>,
) -> Result<(), E> {
    let mut next = rows.start;
    while next < rows.end {
        progress.reach((next - rows.start) as f64 / (rows.end - rows.start) as f64)?;
        next = step(next..rows.end)?;
    }
    Ok(())
}

impl View {
    /// The start of `within`. Rows in `voids` hold nothing that anyone refers to.
    pub fn next_stretch(
        &self,
        within: Range<Row>,
        voids: &[Range<Row>],
    ) -> Result<Stretch, SetError> {
        let used = self.next_used(within.start)?;
        let start = used.unwrap_or(within.end).clamp(within.start, within.end);
        let rows = start..within.end.min(start + batch_rows(&self.geometry));
        let in_the_way = voids.iter().filter(|void| runs::overlap(void, &rows).is_some());
        let rows = match in_the_way.min_by_key(|void| void.start) {
            Some(void) if void.start <= start => void.end.min(within.end)..void.end.min(within.end),
            Some(void) => start..void.start,
            None => rows,
        };
        Ok(Stretch { unused: within.start..rows.start, rows })
    }

    /// Has some stale discs hold nothing in rows that are unused.
    pub(super) fn wipe_unused(
        &self,
        libraries: Libraries,
        rows: &Range<Row>,
    ) -> Result<(), SetError> {
        if !rows.is_empty() && self.geometry.medium != Medium::WriteOnce {
            self.write(libraries, Work::Brief, |_, _, writer| Ok(writer.wipe(rows)?))?;
        }
        Ok(())
    }
}
