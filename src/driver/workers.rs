//! The threads that wait for each library, so that libraries work in parallel.

use std::io;
use std::thread;

use crossbeam::channel::{self, Sender};
use crossbeam::sync::WaitGroup;

use crate::geometry::address::LibraryId;
use crate::geometry::libraries::Libraries;

/// More than one, so that a read need not wait behind another disc's sync.
const WORKERS_PER_LIBRARY: usize = 3;

type Job<'a> = Box<dyn FnOnce() + Send + 'a>;

pub struct WorkerPool {
    queues: Vec<Sender<(Job<'static>, WaitGroup)>>,
}

/// Waits for the jobs even if the caller unwinds.
struct Join(Option<WaitGroup>);

impl Drop for Join {
    fn drop(&mut self) {
        self.0.take().into_iter().for_each(WaitGroup::wait);
    }
}

impl WorkerPool {
    /// The workers end when the pool is dropped.
    pub fn spawn(libraries: Libraries) -> io::Result<Self> {
        let mut queues = Vec::new();
        for library in libraries.iter() {
            let (queue, jobs) = channel::unbounded::<(Job<'static>, WaitGroup)>();
            for jobs in vec![jobs; WORKERS_PER_LIBRARY] {
                thread::Builder::new().name(format!("library-{library}")).spawn(move || {
                    for (job, done) in jobs {
                        job();
                        drop(done);
                    }
                })?;
            }
            queues.push(queue);
        }
        Ok(Self { queues })
    }

    /// Runs `work` on each input at once, the last on the calling thread.
    pub fn each<T: Send, R: Send>(
        &self,
        mut inputs: Vec<(LibraryId, T)>,
        work: &(impl Fn(LibraryId, T) -> R + Sync),
    ) -> Vec<(LibraryId, R)> {
        let mut results: Vec<_> = inputs.iter().map(|_| None).collect();
        let own = inputs.pop();
        {
            let group = WaitGroup::new();
            let handles = vec![group.clone(); inputs.len()];
            let _join = Join(Some(group));
            let mut places = results.iter_mut();
            for (((library, input), done), result) in
                inputs.into_iter().zip(handles).zip(&mut places)
            {
                let job: Job<'_> =
                    Box::new(move || *result = Some((library, work(library, input))));
                #[expect(
                    unsafe_code,
                    reason = "a scoped thread for each sync would double its cost"
                )]
                // SAFETY: only the lifetime changes. A job is run or dropped before its `done` is,
                // and `_join` waits for every `done` before anything that the job borrows ends.
                let job = unsafe { std::mem::transmute::<Job<'_>, Job<'static>>(job) };
                self.queues[library.index()].send((job, done)).expect("workers outlive the pool");
            }
            if let (Some((library, input)), Some(result)) = (own, places.next()) {
                *result = Some((library, work(library, input)));
            }
        }
        results.into_iter().map(|result| result.expect("a library's worker panicked")).collect()
    }
}
