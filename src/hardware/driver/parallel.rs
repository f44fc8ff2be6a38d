//! Threads for work that waits on several disks in turn: cold reads, long transactions and opening
//! a set.
//!
//! Short changes need none, since each disk's queue works on its batch by itself.

use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::thread;

use parking_lot::Mutex;

/// For all callers together. Past it, a caller does its work in turn.
const MAX_THREADS: usize = 64;

#[derive(Default)]
pub struct Threads {
    running: AtomicUsize,
}

impl Threads {
    /// Runs `work` on each input at once, and one of them on the calling thread.
    pub fn map<T: Send, R: Send>(&self, inputs: Vec<T>, work: impl Fn(T) -> R + Sync) -> Vec<R> {
        let wanted = inputs.len().saturating_sub(1);
        let waiting = Mutex::new(inputs.into_iter().enumerate());
        let take = || waiting.lock().next();
        let serve = || Vec::from_iter(std::iter::from_fn(take).map(|(at, it)| (at, work(it))));
        let spare = MAX_THREADS.saturating_sub(self.running.fetch_add(wanted, Relaxed));
        let mut results = thread::scope(|scope| {
            let spawn =
                |_| thread::Builder::new().name("library".into()).spawn_scoped(scope, serve);
            let threads: Vec<_> = (0..wanted.min(spare)).flat_map(spawn).collect();
            let mut results = serve();
            for thread in threads {
                results.extend(thread.join().expect("a library's thread panicked"));
            }
            results
        });
        self.running.fetch_sub(wanted, Relaxed);
        results.sort_unstable_by_key(|(at, _)| *at);
        results.into_iter().map(|(_, result)| result).collect()
    }
}
