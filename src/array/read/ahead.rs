//! Having the host read ahead of sequential readers, on all the disks of a set at once.
//!
//! The host's own read-ahead sees only one disc's pieces, in the order that threads happen to ask
//! for them, and so keeps neither all disks busy nor any from seeking.

use std::collections::BTreeMap;
use std::ops::Range;

use super::Reader;
use crate::base::{ArrayBlock, Role, Wait, runs};
use crate::hardware::disc::Fetch;

/// A stream in a log counts as one more for each data library that has been added.
const MAX_READERS: usize = 8;
/// A reader may skip so many blocks, as over a log's headers, and goes back so many to try again.
const MAX_SKIP_BLOCKS: u64 = 512;
const MAX_RETRY_BLOCKS: u64 = 8192;
/// Nothing is fetched for a reader until it has read so many blocks.
const MIN_RUN_BLOCKS: u64 = 256;
/// 16 MiB of each disc.
const MAX_AHEAD_ROWS: u64 = 4096;

/// The latest first.
#[derive(Default)]
pub struct SequentialReaders(Vec<SequentialReader>);

struct SequentialReader {
    covered: Range<ArrayBlock>,
    blocks_read: u64,
    fetched_until: ArrayBlock,
    /// Whether it has had to wait. Until then the host has all that it reads.
    is_cold: bool,
}

impl SequentialReader {
    fn may_have_read(&self, first: ArrayBlock) -> bool {
        let Range { start, end } = self.covered;
        start <= first && first + MAX_RETRY_BLOCKS >= end && first <= end + MAX_SKIP_BLOCKS
    }
}

impl SequentialReaders {
    /// Notes a read, and returns the blocks that are now worth fetching.
    fn note(
        &mut self,
        read: Range<ArrayBlock>,
        wait: Wait,
        (most, readers): (u64, usize),
    ) -> Option<Range<ArrayBlock>> {
        let known = self.0.iter().position(|reader| reader.may_have_read(read.start));
        let mut reader = known.map(|at| self.0.remove(at)).unwrap_or(SequentialReader {
            covered: read.start..read.start,
            blocks_read: 0,
            fetched_until: read.start,
            is_cold: false,
        });
        reader.is_cold |= wait == Wait::Yes;
        if read.end > reader.covered.end {
            reader.blocks_read += read.end - read.start;
            reader.covered.end = read.end;
        }
        let ahead = (4 * reader.blocks_read).min(most);
        let wanted = reader.fetched_until.max(reader.covered.end)..reader.covered.end + ahead;
        // In long pieces, since each may cost a seek.
        let is_due = reader.is_cold
            && reader.blocks_read >= MIN_RUN_BLOCKS
            && wanted.start + ahead / 2 <= wanted.end;
        if is_due {
            reader.fetched_until = wanted.end;
        }
        self.0.truncate(readers - 1);
        self.0.insert(0, reader);
        is_due.then_some(wanted)
    }
}

impl Reader {
    /// Lets the host use the memory of blocks that nobody will read again, and of their parity. Those
    /// that share a stripe with other blocks stay.
    pub fn evict(&self, blocks: Vec<Range<ArrayBlock>>) {
        let geometry = self.geometry();
        let mut rows = BTreeMap::<_, Vec<_>>::new();
        for (section, blocks) in
            runs::merged(blocks).into_iter().flat_map(|it| geometry.by_section(it))
        {
            let stripes = section.whole_stripes(&blocks);
            if !stripes.is_empty() {
                rows.entry(section.slot).or_default().push(section.rows_of(&stripes));
            }
        }
        for (slot, rows) in rows {
            if let Ok(view) = self.sets.view(&mut self.sets.access(slot, Wait::No)) {
                view.reachable(view.attached()).for_each(|disc| disc.evict_blocks(&rows));
            }
        }
    }

    pub(super) fn read_ahead(&self, first: ArrayBlock, count: usize, wait: Wait) {
        let geometry = self.geometry();
        let width = geometry.section_of(first).libraries.len() as u64;
        let sections = 1 + usize::from(geometry.additions.count_of(Role::Data));
        let most = (MAX_AHEAD_ROWS * width, MAX_READERS * sections);
        let read = first..ArrayBlock(first.0.saturating_add(count as u64).min(geometry.blocks()));
        let wanted =
            (!read.is_empty()).then(|| self.sequential.lock().note(read, wait, most)).flatten();
        let Some(wanted) = wanted.filter(|_| self.env.modes.load().read_ahead) else { return };
        let wanted = wanted.start..wanted.end.min(ArrayBlock(geometry.blocks()));
        for (section, blocks) in geometry.by_section(wanted) {
            if let Ok(view) = self.sets.view(&mut self.sets.access(section.slot, Wait::No)) {
                let is_whole = (section.libraries - view.current).is_empty();
                let sources = if is_whole { section.libraries } else { view.current };
                view.fetch(sources, &section.rows_of(&blocks), Fetch::TagsAndBlocks);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn fetched(reads: impl Iterator<Item = (u64, u64)>, wait: Wait) -> Vec<Range<u64>> {
        let mut readers = SequentialReaders::default();
        let note = |(first, count)| {
            readers.note(ArrayBlock(first)..ArrayBlock(first + count), wait, (4096, 8))
        };
        reads.filter_map(note).map(|blocks| blocks.start.0..blocks.end.0).collect()
    }

    #[test]
    fn each_of_two_streams_has_every_block_fetched_once_and_in_time() {
        let reads = (0..100).flat_map(|n| [(n * 256, 256), (1_000_000 + n * 256, 256)]);
        let mut pieces = fetched(reads, Wait::Yes);
        pieces.retain(|piece| piece.start < 1_000_000);
        assert_eq!(pieces[0], 256..1280);
        assert!(pieces.windows(2).all(|pair| pair[0].end == pair[1].start));
        assert!(pieces.len() < 20 && pieces[pieces.len() - 1].end >= 25_600 + 2048);
    }

    #[test]
    fn nothing_is_fetched_for_scattered_reads_or_for_those_that_never_wait() {
        let mut random = fastrand::Rng::with_seed(1);
        assert_eq!(fetched((0..10_000).map(|_| (random.u64(..250_000), 1)), Wait::Yes), []);
        assert_eq!(fetched((0..100).map(|n| (n * 256, 256)), Wait::No), []);
    }
}
