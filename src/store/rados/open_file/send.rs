//! Sending pages to RADOS, and taking the outcomes.

use std::io;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use parking_lot::MutexGuard;

use super::{Common, Locked, OpenFile, State};
use crate::base::bytes_in;
use crate::base::runs::overlap;
use crate::store::rados::cache::Page;
use crate::store::rados::cluster::{Completion, Step};
use crate::store::rados::objects::{OBJECT_PAGES, PAGES_ATTRIBUTE, PageBits, locate};

/// A file's dirty pages are sent when they come to 1 MiB.
const SENT_PAGES: usize = 256;
/// With more of a library's pages unsynced, a writer waits for its own.
const UNSYNCED_PAGES: usize = 1536;

pub struct SentWrite {
    completion: Box<dyn Completion>,
    pub payload: Payload,
}

/// Pages of one object.
pub struct Payload {
    pub span: Range<u64>,
    /// Ascending. A run has none here.
    pub pages: Vec<(u64, Page)>,
}

impl Payload {
    pub fn is_run(&self) -> bool {
        self.pages.is_empty()
    }

    fn count(&self) -> usize {
        if self.is_run() { (self.span.end - self.span.start) as usize } else { self.pages.len() }
    }

    pub fn touches(&self, pages: &Range<u64>) -> bool {
        overlap(&self.span, pages).is_some()
    }
}

impl OpenFile {
    /// Sends the dirty pages if they are many, and keeps the library's within their bound.
    pub fn write_back(&self) {
        let mut state = self.state.lock();
        let is_crowded = || self.common.unsynced_pages.load(Relaxed) > UNSYNCED_PAGES;
        if state.dirty.len() >= SENT_PAGES || is_crowded() {
            self.send(&mut state, 0..u64::MAX);
        }
        while let Some(oldest) = state.sent.front().cloned().filter(|_| is_crowded()) {
            self.await_sent(&mut state, |write| std::ptr::eq(write, &*oldest));
        }
    }

    /// Begins to send the dirty ones of `pages`.
    fn send(&self, state: &mut State, pages: Range<u64>) {
        let dirty: Vec<_> = state.dirty.extract_if(pages, |_, _| true).collect();
        for pages in dirty.chunk_by(|a, b| a.0 / OBJECT_PAGES == b.0 / OBJECT_PAGES) {
            let join = |some: &[(u64, Page)]| {
                (some[0].0, some.iter().map(|(_, page)| &page[..]).collect::<Vec<_>>().concat())
            };
            let joined: Vec<_> = pages.chunk_by(|a, b| a.0 + 1 == b.0).map(join).collect();
            let writes: Vec<_> = joined.iter().map(|(first, data)| (*first, &data[..])).collect();
            let span = pages[0].0..pages[pages.len() - 1].0 + 1;
            self.launch(state, Payload { span, pages: pages.to_vec() }, &writes);
        }
    }

    /// `writes` are the payload's data, each with its first page.
    pub(super) fn launch(&self, state: &mut State, payload: Payload, writes: &[(u64, &[u8])]) {
        self.collect_finished(state);
        let (object, _) = locate(&payload.span);
        let bits = state.objects.get(&object).copied().unwrap_or(!PageBits::ZERO);
        let mut steps = vec![Step::SetAttribute(PAGES_ATTRIBUTE, bits.as_raw_slice())];
        steps
            .extend(writes.iter().map(|(at, data)| Step::Write(bytes_in(at % OBJECT_PAGES), data)));
        match self.common.lease.objects.change(&state.inode.object(object), &steps) {
            Ok(completion) => state.sent.push_back(Arc::new(SentWrite { completion, payload })),
            Err(error) => self.land(state, &payload, Err(error)),
        }
    }

    /// Takes the outcomes of the oldest sent that have ended.
    fn collect_finished(&self, state: &mut State) {
        while let Some(write) = state.sent.pop_front_if(|it| it.completion.has_ended()) {
            self.land(state, &write.payload, write.completion.wait());
        }
    }

    fn land(&self, state: &mut State, payload: &Payload, outcome: io::Result<()>) {
        let Common { lease, cache, unsynced_pages, .. } = &*self.common;
        unsynced_pages.fetch_sub(payload.count(), Relaxed);
        match lease.explain(outcome) {
            Ok(()) if payload.is_run() => cache.forget(self.opening, payload.span.clone()),
            Ok(()) => payload
                .pages
                .iter()
                .for_each(|(at, page)| cache.keep_page(self.opening, *at, page.clone())),
            Err(error) => {
                cache.forget(self.opening, 0..u64::MAX);
                state.changes += 1;
                state.failure.get_or_insert(error);
            }
        }
    }

    /// Waits for some of the sent that have begun by now, and for all before them.
    pub(super) fn await_sent(
        &self,
        state: &mut Locked<'_>,
        is_wanted: impl Fn(&SentWrite) -> bool,
    ) {
        let count = state.sent.iter().rposition(|it| is_wanted(it)).map_or(0, |last| last + 1);
        let sent: Vec<_> = state.sent.iter().take(count).cloned().collect();
        MutexGuard::unlocked(state, || sent.iter().for_each(|it| _ = it.completion.wait()));
        self.collect_finished(state);
    }

    pub fn sync(&self, pages: Range<u64>) -> io::Result<()> {
        self.common.lease.check()?;
        self.write_out(pages).failure.take().map_or(Ok(()), Err)
    }

    /// Returns the state once `pages` are neither dirty nor in flight.
    fn write_out(&self, pages: Range<u64>) -> Locked<'_> {
        let mut state = self.state.lock();
        self.send(&mut state, pages.clone());
        self.await_sent(&mut state, |write| write.payload.touches(&pages));
        state
    }

    /// Leaves nothing in memory alone, unless the library is no longer held.
    pub fn close(&self) {
        if self.common.lease.end().is_none() {
            drop(self.write_out(0..u64::MAX));
        }
    }
}
