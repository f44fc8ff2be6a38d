//! The states that a crash could have left.
//!
//! A crash at some *point* keeps all that was flushed or carried FUA by then, and any of the other
//! changes since the last flush, whole or in part. A point just before a flush, a FUA or a mark allows
//! all that the points since the last such allow, so only those are visited.

use std::collections::BTreeSet;
use std::fmt;
use std::ops::Range;
use std::str::FromStr;
use std::sync::Arc;

use fastrand::Rng;

use super::reader::LogEntry;
use super::{Flushed, Image, Position, WriteLog};
use crate::base::runs::overlap;

/// A change that is kept, though it was not flushed.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Choice {
    pub entry: Position,
    /// If it is torn, those of its sectors that are kept.
    pub sectors: Option<Range<u64>>,
}

/// It is written as `40`, or as `40+31,33-35,37:0-3` with entries, runs of them, and sectors of one.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct CrashState {
    pub point: Position,
    /// Ascending.
    pub kept: Vec<Choice>,
}

#[derive(Debug, thiserror::Error)]
#[error("expected a state as `replay` prints it, such as 40 or 40+31,33-35,37:0-3")]
pub struct BadState;

#[derive(Clone, Copy)]
pub struct Sampling {
    pub samples: usize,
    /// The drive writes each aligned unit of this size whole or not at all.
    pub atomic_bytes: u64,
    pub seed: u64,
}

/// Where a walk has come to.
pub struct Point<'a> {
    pub at: Position,
    pub mark: &'a str,
    /// The changes that a crash here may or may not keep.
    pub unflushed: Vec<Position>,
    /// Whether keeping them all gives a state that the next point has too.
    is_repeated: bool,
    is_last: bool,
    log: &'a WriteLog,
}

/// Goes through a log once, and keeps what has been flushed.
pub struct Walk<'a> {
    log: &'a WriteLog,
    flushed: Arc<Flushed>,
    at: Position,
    mark: &'a str,
    /// The changes that are not yet in `flushed`. Some carried FUA, but lie over an earlier one.
    pending: Vec<Position>,
}

impl<'a> Walk<'a> {
    pub fn new(log: &'a WriteLog, flushed: Flushed) -> Self {
        Self { log, flushed: flushed.into(), at: Position(0), mark: "", pending: Vec::new() }
    }

    /// The points from `range.start` to `range.end`, which is the last.
    pub fn points(log: &WriteLog, range: Range<Position>) -> impl Iterator<Item = Position> {
        let is_point = move |at: &usize| {
            let entry = &log.entries[*at];
            let was_in_flight = at.checked_sub(1).is_some_and(|last| log.entries[last].fua);
            entry.flush || entry.mark.is_some() || was_in_flight
        };
        (range.start.0..range.end.0).filter(is_point).map(Position).chain([range.end])
    }

    /// Goes on to a point. If it `is_last`, no state is left to a later one.
    pub fn advance(&mut self, to: Position, is_last: bool) -> Point<'a> {
        let log = self.log;
        for (at, entry) in log.entries.iter().enumerate().take(to.0).skip(self.at.0) {
            if entry.flush {
                let end = at.saturating_sub(entry.uncovered);
                let covered = self.pending.partition_point(|it| it.0 < end);
                self.pending.drain(..covered).for_each(|at| self.flushed.add(&log.entries[at.0]));
            }
            if let Some((last, earlier)) = self.pending.split_last()
                && let last @ LogEntry { fua: true, .. } = &log.entries[last.0]
                && earlier.iter().all(|it| overlap(&log.entries[it.0].bytes, &last.bytes).is_none())
            {
                self.flushed.add(last);
                self.pending.pop();
            }
            self.pending.extend((!entry.bytes.is_empty()).then_some(Position(at)));
            self.mark = entry.mark.as_deref().unwrap_or(self.mark);
        }
        self.at = to;
        // A change with FUA is sure only once something has come after it.
        let is_open = |at: &Position| !log.entries[at.0].fua || at.0 + 1 == to.0;
        Point {
            at: to,
            mark: self.mark,
            unflushed: self.pending.iter().copied().filter(is_open).collect(),
            is_repeated: !is_last && log.entries[to.0].flush && log.entries[to.0].uncovered == 0,
            is_last,
            log,
        }
    }

    /// The drive in a state of the present `point`. It costs only the changes since the last flush.
    pub fn image(&self, point: &Point<'_>, kept: &[Choice]) -> std::io::Result<Image> {
        let mut image = Image::new(self.flushed.clone())?;
        for at in &self.pending {
            let choice = kept.binary_search_by_key(at, |choice| choice.entry).map(|at| &kept[at]);
            let entry = &self.log.entries[at.0];
            let offset_of = |sector: u64| entry.bytes.start + sector * self.log.sector_bytes;
            match choice {
                Ok(Choice { sectors: Some(part), .. }) => {
                    image.add(entry, offset_of(part.start)..offset_of(part.end))
                }
                Err(_) if point.unflushed.binary_search(at).is_ok() => {}
                _ => image.add(entry, entry.bytes.clone()),
            }
        }
        Ok(image)
    }
}

fn whole(entry: &Position) -> Choice {
    Choice { entry: *entry, sectors: None }
}

impl Point<'_> {
    fn sectors_of(&self, entry: Position) -> u64 {
        let bytes = &self.log.entries[entry.0].bytes;
        (bytes.end - bytes.start) / self.log.sector_bytes
    }

    pub fn allows(&self, kept: &[Choice]) -> bool {
        kept.iter().all(|Choice { entry, sectors }| {
            self.unflushed.binary_search(entry).is_ok()
                && sectors.as_ref().is_none_or(|part| part.end <= self.sectors_of(*entry))
        })
    }

    /// Keeps one end of a change, up to or from a multiple of `atomic_bytes` on the drive.
    fn tear(&self, choice: &mut Choice, atomic_bytes: u64, random: &mut Rng) {
        let (bytes, sector) = (&self.log.entries[choice.entry.0].bytes, self.log.sector_bytes);
        let unit = atomic_bytes.next_multiple_of(sector);
        let edges = bytes.start / unit + 1..bytes.end.div_ceil(unit);
        if !edges.is_empty() {
            let (cut, all) =
                ((random.u64(edges) * unit - bytes.start) / sector, self.sectors_of(choice.entry));
            choice.sectors = Some(if random.bool() { 0..cut } else { cut..all });
        }
    }

    /// What to keep in each state that is to be tried. The first keeps nothing. Then come all other
    /// subsets if they are no more than `samples`, and else so many at random.
    pub fn choices(&self, Sampling { samples, atomic_bytes, seed }: Sampling) -> Vec<Vec<Choice>> {
        let random =
            &mut Rng::with_seed(seed.wrapping_mul(0x9e37_79b9_7f4a_7c15) ^ self.at.0 as u64);
        let (all, mut choices) = (&self.unflushed, vec![Vec::new()]);
        let some = |is_kept: &mut dyn FnMut(usize) -> bool| -> Vec<Choice> {
            all.iter().enumerate().filter(|(at, _)| is_kept(*at)).map(|(_, it)| whole(it)).collect()
        };
        if 1usize.checked_shl(all.len() as u32).is_some_and(|subsets| subsets - 1 <= samples) {
            choices.extend((1..1usize << all.len()).map(|set| some(&mut |at| set >> at & 1 == 1)));
            choices.sort_by_key(Vec::len);
            for torn in 0..all.len() {
                let mut kept = some(&mut |at| at <= torn);
                self.tear(&mut kept[torn], atomic_bytes, random);
                choices.push(kept);
            }
        } else {
            for sample in 0..samples {
                // Faults hide at the extremes.
                let (one, share) = (random.usize(..all.len()), [0.1, 0.5, 0.9][random.usize(..3)]);
                let mut kept = some(&mut |at| match sample % 6 {
                    0 => at != one,
                    1 => at == one,
                    2 => at <= one,
                    _ => random.f64() < share,
                });
                if !kept.is_empty() && random.u8(..3) == 0 {
                    let torn = random.usize(..kept.len());
                    self.tear(&mut kept[torn], atomic_bytes, random);
                }
                choices.push(kept);
            }
        }
        // No later point has the state in which a last change with FUA has ended.
        let last = all.last().filter(|it| self.is_last && self.log.entries[it.0].fua);
        choices.extend(last.map(|it| vec![whole(it)]));
        let is_all =
            |kept: &[Choice]| kept.len() == all.len() && kept.iter().all(|it| it.sectors.is_none());
        let mut seen = BTreeSet::new();
        choices.retain(|kept| {
            let state = CrashState { point: self.at, kept: kept.clone() };
            !(self.is_repeated && is_all(kept)) && seen.insert(state.to_string())
        });
        choices
    }
}

impl CrashState {
    /// Leaves out changes for as long as it still `fails`, until no single one can go. Then it makes
    /// whole those that need not be torn.
    pub fn shrink<E>(
        &mut self,
        mut fails: impl FnMut(&[Choice]) -> Result<bool, E>,
    ) -> Result<(), E> {
        let mut step = self.kept.len().div_ceil(2);
        while step > 0 {
            let (before, mut at) = (self.kept.len(), 0);
            while at < self.kept.len() {
                let mut fewer = self.kept.clone();
                fewer.drain(at..fewer.len().min(at + step));
                if fails(&fewer)? { self.kept = fewer } else { at += step }
            }
            step = if step > 1 { step.div_ceil(2) } else { usize::from(self.kept.len() < before) };
        }
        for at in 0..self.kept.len() {
            let mut mended = self.kept.clone();
            if mended[at].sectors.take().is_some() && fails(&mended)? {
                self.kept = mended;
            }
        }
        Ok(())
    }
}

impl fmt::Display for CrashState {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let follows = |a: &Choice, b: &Choice| {
            a.entry.0 + 1 == b.entry.0 && a.sectors.is_none() && b.sectors.is_none()
        };
        write!(f, "{}", self.point)?;
        for (index, run) in self.kept.chunk_by(follows).enumerate() {
            write!(f, "{}{}", if index == 0 { '+' } else { ',' }, run[0].entry)?;
            match run {
                [Choice { sectors: Some(part), .. }] => {
                    write!(f, ":{}-{}", part.start, part.end - 1)?
                }
                [_, .., last] => write!(f, "-{}", last.entry)?,
                _ => {}
            }
        }
        Ok(())
    }
}

impl FromStr for CrashState {
    type Err = BadState;

    fn from_str(text: &str) -> Result<Self, BadState> {
        /// More than a log that fits in memory has between two flushes.
        const MAX_KEPT: u64 = 1 << 24;
        let range = |text: &str| {
            let (first, last) = text.split_once('-').unwrap_or((text, text));
            Some(first.parse().ok()?..last.parse::<u64>().ok()?.checked_add(1)?)
                .filter(|it| !it.is_empty())
        };
        let parse = || {
            let (point, list) = text.split_once('+').map_or((text, None), |(a, b)| (a, Some(b)));
            let mut kept = Vec::new();
            for item in list.into_iter().flat_map(|list| list.split(',')) {
                let (entries, sectors) = match item.split_once(':') {
                    Some((entry, sectors)) => (range(entry)?, Some(range(sectors)?)),
                    None => (range(item)?, None),
                };
                (entries.end - entries.start <= MAX_KEPT - kept.len() as u64).then_some(())?;
                let choice = |at| Choice { entry: Position(at as usize), sectors: sectors.clone() };
                kept.extend(entries.map(choice));
            }
            let state = Self { point: Position(point.parse().ok()?), kept };
            state.kept.is_sorted_by(|a, b| a.entry < b.entry).then_some(state)
        };
        parse().ok_or(BadState)
    }
}
