//! Going between extents, which have only lengths, and the runs of blocks that they describe.
//!
//! Each run comes with whether it is stored.

use std::ops::{Add, Range};

use crate::base::{Extent, Result, VolumeBlock, bytes_in};

/// The runs of extents that begin at `start`.
pub fn located<T: Copy + Add<u64, Output = T>>(
    mut start: T,
    extents: Vec<Extent>,
) -> impl Iterator<Item = (Range<T>, bool)> {
    extents.into_iter().map(move |Extent { bytes, stored }| {
        let end = start + bytes / bytes_in(1);
        (std::mem::replace(&mut start, end)..end, stored)
    })
}

/// The runs of all of `blocks`. It asks for a `prefix` of the rest only when it needs one.
pub fn walk<T: Ord + Copy + Add<u64, Output = T>>(
    mut blocks: Range<T>,
    prefix: impl Fn(Range<T>) -> Result<Vec<Extent>>,
) -> impl Iterator<Item = Result<(Range<T>, bool)>> {
    let mut known = located(blocks.start, Vec::new());
    std::iter::from_fn(move || {
        loop {
            if let Some((run, stored)) = known.next() {
                blocks.start = run.end;
                return Some(Ok((run, stored)));
            }
            match (!blocks.is_empty()).then(|| prefix(blocks.clone()))? {
                Ok(extents) => known = located(blocks.start, extents),
                Err(error) => return Some(Err(error)),
            }
        }
    })
}

/// The extents of `blocks`, with holes between the ascending `runs`. It ends early, with the last
/// run, if that makes `most` of them.
pub fn describe(
    blocks: &Range<VolumeBlock>,
    runs: impl Iterator<Item = (Range<VolumeBlock>, bool)>,
    most: usize,
) -> Vec<Extent> {
    let mut extents = Vec::new();
    let mut at = blocks.start;
    for (run, stored) in runs.chain([(blocks.end..blocks.end, false)]).take(most) {
        Extent { bytes: bytes_in(run.start - at), stored: false }.push_onto(&mut extents);
        Extent { bytes: bytes_in(run.end - run.start), stored }.push_onto(&mut extents);
        at = run.end;
    }
    extents
}
