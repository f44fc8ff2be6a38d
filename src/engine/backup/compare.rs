//! Comparing a snapshot with its copy by checksums, without carrying the data.

use std::hash::Hasher;

use anyhow::ensure;
use twox_hash::XxHash3_64;

use super::link::BackupLink;
use super::protocol::{BackupQuery, Changed, Changes, Runs, Sum, ask, await_answer, tell};
use crate::base::{Progress, VolumeBlock, ZERO_BLOCK, cut, runs};
use crate::engine::VolumeStack;
use crate::volume::SnapshotName;
use crate::volume::backup::{EVERYWHERE, read_around_losses};

/// One checksum covers so many blocks at most.
const PIECE_BLOCKS: u64 = 256;
const PIECES_PER_QUERY: usize = 64;
const RUNS_PER_ANSWER: usize = 4096;
/// A comparison ends once it has found so many differences.
const MAX_DIFFERENCES: usize = 1000;

pub fn changed(
    stack: &VolumeStack,
    Changes { snapshot, since, from }: &Changes,
) -> anyhow::Result<Changed> {
    let since = since.as_ref().map(|name| stack.snapshot_id(name)).transpose()?;
    let reader = stack.snapshot_reader(snapshot)?;
    let blocks = reader.blocks();
    if from.0 >= blocks {
        return Ok(Changed { runs: Vec::new(), end: *from, blocks });
    }
    let difference = reader.changes(since.as_ref(), *from..VolumeBlock(blocks))?;
    let mut runs = difference.runs();
    let end = runs.get(RUNS_PER_ANSWER).map_or(difference.end, |next| next.start);
    runs.truncate(RUNS_PER_ANSWER);
    Ok(Changed { runs, end, blocks })
}

/// A hole has the sum of zeros. A block that is lost has the sum of no data.
pub fn sums(
    stack: &VolumeStack,
    snapshot: &SnapshotName,
    pieces: &Runs,
) -> anyhow::Result<Vec<Sum>> {
    let reader = stack.snapshot_reader(snapshot)?;
    let mut data = vec![ZERO_BLOCK; PIECE_BLOCKS as usize];
    let sum = |piece: &std::ops::Range<VolumeBlock>| {
        let length = piece.end.0.saturating_sub(piece.start.0);
        ensure!(
            (1..=PIECE_BLOCKS).contains(&length) && piece.end.0 <= reader.blocks(),
            "no such piece"
        );
        let data = &mut data[..length as usize];
        let mut sum = XxHash3_64::new();
        let losses = read_around_losses(&*reader, piece.start, data, &[EVERYWHERE])?;
        for lost in &losses {
            sum.write([lost.start.0, lost.end.0].map(u64::to_le_bytes).as_flattened());
        }
        sum.write(data.as_flattened());
        Ok(Sum { hash: sum.finish(), is_whole: losses.is_empty() })
    };
    pieces.iter().map(sum).collect()
}

/// A snapshot's name on the source, and its copy's on the target.
pub type Pair<'a> = [&'a SnapshotName; 2];

#[derive(Default)]
pub struct Differences {
    pub runs: Runs,
    /// Whether the source cannot read some of them.
    pub lost_on_source: bool,
}

/// It reads only what either has changed since `equal`.
pub fn differences(
    stack: &VolumeStack,
    link: &mut BackupLink<'_>,
    pair: Pair<'_>,
    equal: Option<Pair<'_>>,
    progress: Progress<'_>,
) -> anyhow::Result<Differences> {
    let (mut found, mut from) = (Differences::default(), VolumeBlock(0));
    loop {
        let [own, theirs] = [0, 1].map(|side| {
            let (snapshot, since) = (pair[side].clone(), equal.map(|it| it[side].clone()));
            Changes { snapshot, since, from }
        });
        let theirs: Changed = ask(link, &BackupQuery::Changes(theirs))?;
        let own = changed(stack, &own)?;
        if own.blocks != theirs.blocks {
            let [least, most] =
                [Ord::min, Ord::max].map(|pick| VolumeBlock(pick(own.blocks, theirs.blocks)));
            found.runs.push(least..most);
            return Ok(found);
        }
        let window = from..own.end.min(theirs.end);
        if from.0 >= own.blocks {
            return Ok(found);
        }
        ensure!(!window.is_empty(), "the target has described no blocks");
        let either = runs::merged(
            own.runs.iter().chain(&theirs.runs).filter_map(|it| runs::overlap(it, &window)),
        );
        let total: u64 = either.iter().map(|it| it.end - it.start).sum();
        let mut pieces = either.iter().flat_map(|it| cut(it.start.0..it.end.0, PIECE_BLOCKS));
        let mut done = 0;
        loop {
            let some = pieces.by_ref().take(PIECES_PER_QUERY);
            let some = Vec::from_iter(some.map(|it| VolumeBlock(it.start)..VolumeBlock(it.end)));
            if some.is_empty() {
                break;
            }
            // Both sides read at once.
            tell(link, &BackupQuery::Sums { snapshot: pair[1].clone(), pieces: some.clone() });
            let ours = sums(stack, pair[0], &some);
            // An answer that was left on the link would be taken for the next volume's.
            let (others, ours) = (await_answer::<Vec<Sum>>(link)?, ours?);
            for (index, piece) in some.into_iter().enumerate() {
                done += piece.end - piece.start;
                if ours.get(index) != others.get(index) {
                    found.lost_on_source |= !ours[index].is_whole;
                    runs::push(&mut found.runs, piece);
                }
            }
            if found.runs.len() >= MAX_DIFFERENCES {
                return Ok(found);
            }
            let at = from.0 as f64 + (window.end - from) as f64 * done as f64 / total as f64;
            progress.reach(at / own.blocks as f64)?;
        }
        from = window.end;
    }
}
