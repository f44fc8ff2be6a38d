//! Writing a snapshot, or what has changed in it, as a stream.

use std::io::Write;
use std::ops::Range;

use super::stream::{Preamble, StreamWriter};
use crate::base::index::join_neighbours;
use crate::base::{Progress, Result, Slot, VolumeBlock, Wait, ZERO_BLOCK, bytes_in, cut};
use crate::volume::{BlockReader, RunContent, SnapshotId, SnapshotName};

/// So many runs are put in order together, and each set is mounted once for them.
const SORTED_RUNS: usize = 1 << 20;
/// `rbd` holds a whole record of data in memory, and takes lengths of 31 bits.
const WRITE_BLOCKS: u64 = 1024;
const ZERO_BLOCKS: u64 = 1 << 18;

/// `mounted` gives the sets that are in the drives.
pub fn send(
    (name, snapshot): (&SnapshotName, &dyn BlockReader),
    since: Option<&SnapshotId>,
    mounted: &dyn Fn() -> Vec<Slot>,
    output: &mut dyn Write,
    progress: Progress<'_>,
) -> Result<()> {
    let preamble = Preamble {
        from: since.map(|base| base.name.to_string()),
        to: Some(name.to_string()),
        size: Some(bytes_in(snapshot.blocks())),
    };
    let mut writer = StreamWriter::begin(output, &preamble)?;
    let go_on = |done: f64| progress.reach(done / snapshot.blocks() as f64);
    let mut rest = VolumeBlock(0)..VolumeBlock(snapshot.blocks());
    let mut data = vec![ZERO_BLOCK; WRITE_BLOCKS as usize];
    while !rest.is_empty() {
        let first = rest.start;
        let mut changed = Vec::new();
        while !rest.is_empty() && changed.len() < SORTED_RUNS {
            go_on(first.0 as f64)?;
            let difference = snapshot.changes(since, rest.clone())?;
            changed.extend(difference.changed);
            rest.start = difference.end;
        }
        join_neighbours(&mut changed);
        sort_for_fewest_mounts(&mut changed, &mounted());

        let stored = changed.iter().filter(|(_, content)| *content != RunContent::Hole);
        let total: u64 = stored.map(|(blocks, _)| blocks.end - blocks.start).sum();
        let mut sent = 0;
        for (Range { start, end }, content) in changed {
            if content == RunContent::Hole {
                let mut pieces = cut(start.0..end.0, ZERO_BLOCKS);
                pieces.try_for_each(|it| writer.zero(bytes_in(it.start)..bytes_in(it.end)))?;
                continue;
            }
            for piece in cut(start.0..end.0, WRITE_BLOCKS) {
                go_on(first.0 as f64 + (rest.start - first) as f64 * sent as f64 / total as f64)?;
                let data = &mut data[..(piece.end - piece.start) as usize];
                snapshot.read(VolumeBlock(piece.start), data, Wait::Yes)?;
                writer.write(bytes_in(piece.start), data.as_flattened())?;
                sent += data.len() as u64;
            }
        }
    }
    Ok(writer.end()?)
}

/// The sets that are mounted come first. Within a set the drive's order stays, which suits the
/// receiver.
fn sort_for_fewest_mounts(changed: &mut [(Range<VolumeBlock>, RunContent)], mounted: &[Slot]) {
    changed.sort_by_key(|(_, content)| match content {
        RunContent::OnSet(slot) => Some((!mounted.contains(slot), *slot)),
        RunContent::Hole | RunContent::Elsewhere => None,
    });
}
