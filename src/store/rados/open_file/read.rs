//! Reading pages: from memory if they are there, and otherwise from RADOS, with read-ahead.

use std::io::{self, ErrorKind};
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use parking_lot::MutexGuard;

use super::send::SentWrite;
use super::{Common, Locked, OpenFile, State};
use crate::base::{BLOCK_BYTES, bytes_in};
use crate::store::Source;
use crate::store::rados::cache::{Page, page_of};
use crate::store::rados::objects::{OBJECT_PAGES, locate};

/// A sequential reader is read ahead of by up to 1 MiB. It may skip so many pages.
const AHEAD_PAGES: u64 = 256;
const SKIPPED_PAGES: u64 = 64;
const REMEMBERED_READS: usize = 4;

impl State {
    fn is_known_hole(&self, number: u64) -> bool {
        let (object, within) = locate(&(number..number + 1));
        !self.is_mapped(object) || self.objects.get(&object).is_some_and(|bits| !bits[within.start])
    }

    fn unsynced(&self, number: u64) -> Option<Page> {
        let in_flight = |write: &Arc<SentWrite>| {
            let pages = &write.payload.pages;
            Some(pages[pages.binary_search_by_key(&number, |(number, _)| *number).ok()?].1.clone())
        };
        self.dirty.get(&number).cloned().or_else(|| self.sent.iter().rev().find_map(in_flight))
    }

    /// What to read for the `wanted` pages of one object. A run of reads doubles it each time.
    fn plan_read(&mut self, wanted: Range<u64>) -> Range<u64> {
        let goes_on =
            |last: &Range<u64>| (last.end..=last.end + SKIPPED_PAGES).contains(&wanted.start);
        let earlier = self.recent_reads.iter().position(goes_on);
        let pages = match earlier.and_then(|at| self.recent_reads.remove(at)) {
            None => wanted,
            Some(last) => {
                let object = wanted.start / OBJECT_PAGES;
                let first = object * OBJECT_PAGES;
                let most = first + self.inode.object_bytes(object) / bytes_in(1);
                let ahead = wanted.start + (2 * (last.end - last.start)).min(AHEAD_PAGES);
                last.end.max(first)..ahead.min(most).max(wanted.end)
            }
        };
        self.recent_reads.truncate(REMEMBERED_READS - 1);
        self.recent_reads.push_front(pages.clone());
        pages
    }
}

impl OpenFile {
    /// The pages of one object, each with none for a hole.
    pub fn load(&self, pages: Range<u64>, source: Source) -> io::Result<Vec<Option<Page>>> {
        let mut state = match source {
            Source::CacheOnly => {
                self.state.try_lock_for(Duration::from_millis(1)).ok_or(ErrorKind::WouldBlock)?
            }
            Source::Any | Source::Device => self.state.lock(),
        };
        loop {
            let has_run = |it: &SentWrite| it.payload.is_run() && it.payload.touches(&pages);
            if state.sent.iter().any(|write| has_run(write)) {
                if source == Source::CacheOnly {
                    return Err(ErrorKind::WouldBlock.into());
                }
                self.await_sent(&mut state, has_run);
                continue;
            }
            let (mut found, mut missing) = (Vec::new(), Vec::new());
            for number in pages.clone() {
                let page = match state.unsynced(number) {
                    None if source != Source::Device => self.common.cache.get(self.opening, number),
                    unsynced => unsynced,
                };
                missing.extend((page.is_none() && !state.is_known_hole(number)).then_some(number));
                found.push(page);
            }
            let (Some(first), Some(last)) = (missing.first(), missing.last()) else {
                return Ok(found);
            };
            let wanted = *first..last + 1;
            if source == Source::CacheOnly {
                return Err(ErrorKind::WouldBlock.into());
            }
            if source == Source::Any && state.reading.iter().any(|it| it.contains(first)) {
                self.read_ended.wait(&mut state);
                continue;
            }
            let read = if source == Source::Any { state.plan_read(wanted) } else { wanted };
            let fetched = self.fetch(&mut state, read.clone(), source == Source::Any)?;
            for number in missing {
                found[(number - pages.start) as usize] =
                    Some(page_of(&fetched, number - read.start));
            }
            return Ok(found);
        }
    }

    fn fetch(&self, state: &mut Locked<'_>, pages: Range<u64>, keep: bool) -> io::Result<Bytes> {
        let Common { lease, cache, .. } = &*self.common;
        let (object, within) = locate(&pages);
        let (name, changes) = (state.inode.object(object), state.changes);
        // RADOS may answer with what unsynced pages held before.
        let keep = keep && !state.is_unsynced(&pages);
        state.reading.push(pages.clone());
        let fetched = MutexGuard::unlocked(state, || {
            let mut bytes = vec![0; within.len() * BLOCK_BYTES];
            lease.read(&name, bytes_in(within.start as u64), &mut bytes)?;
            Ok(Bytes::from(bytes))
        });
        if let Some(at) = state.reading.iter().position(|other| *other == pages) {
            state.reading.swap_remove(at);
        }
        self.read_ended.notify_all();
        fetched.inspect(|fetched| {
            if keep && state.changes == changes {
                cache.keep(self.opening, pages, fetched);
            }
        })
    }
}
