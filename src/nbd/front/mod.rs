//! What lies between the clients and the drive for a tester's sake: faults that they see, the log
//! of their writes, and the trace of their requests. With none of that, a request goes straight by.

mod drive;
mod fault;
mod faults;

use std::ops::Range;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, OnceLock};

use serde_json::json;

use drive::FrontedDrive;
pub use fault::{Effect, Errno, FrontFault, Operation};
pub use faults::FrontFaults;
use faults::Injection;

use crate::base::Error;
use crate::model::clock::{ClientId, Clock, TraceTrack};
use crate::model::physics::Seconds;
use crate::nbd::write_log::{Position, Recorder};
use crate::volume::Volume;

#[derive(Default)]
pub struct Front {
    pub faults: FrontFaults,
    pub recorder: OnceLock<Recorder>,
    clock: Arc<Clock>,
    clients: AtomicU64,
}

/// What the front does to one request.
#[derive(Clone, Copy, Debug)]
pub struct Verdict {
    client: ClientId,
    /// Where the log stood when it came.
    logged: Position,
    injection: Option<Injection>,
    /// None unless it is one of those, and for the drive itself.
    operation: Option<Operation>,
    /// Whether it is durable once it is answered.
    fua: bool,
}

impl Front {
    pub fn new(faults: FrontFaults, clock: Arc<Clock>) -> Self {
        Self { faults, clock, ..Self::default() }
    }

    /// Whether requests have anything to meet here.
    pub fn is_active(&self) -> bool {
        self.faults.any() || self.recorder.get().is_some() || self.clock.is_on()
    }

    /// Counts a request against the faults. An error is its answer.
    pub fn intercept(
        &self,
        client: ClientId,
        operation: Option<Operation>,
        bytes: &Range<u64>,
        fua: bool,
    ) -> Result<Verdict, Error> {
        let injection = operation.map(|it| self.faults.intercept(it, bytes)).transpose()?.flatten();
        let logged = self.recorder.get().map(Recorder::position).unwrap_or_default();
        Ok(Verdict { client, logged, injection, operation, fua })
    }

    /// The drive as the request with this verdict finds it.
    pub fn around(self: &Arc<Self>, drive: Arc<dyn Volume>, verdict: Verdict) -> Arc<dyn Volume> {
        Arc::new(FrontedDrive { front: self.clone(), drive, verdict })
    }

    pub fn add_client(&self) -> ClientId {
        ClientId(self.clients.fetch_add(1, Ordering::Relaxed) + 1)
    }

    pub fn remove_client(&self, client: ClientId) {
        self.faults.forget(client);
        self.clock.trace().inspect(|trace| trace.end(TraceTrack::Client(client)));
    }

    /// None unless a trace is being written.
    pub fn trace_time(&self) -> Option<Seconds> {
        self.clock.trace().map(|_| self.clock.trace_now())
    }

    pub fn trace_request(
        &self,
        (client, peer): (ClientId, &str),
        (name, bytes): (&str, Range<u64>),
        began: Seconds,
        error: u32,
    ) {
        let Some(trace) = self.clock.trace() else { return };
        let (offset, length) = (bytes.start, bytes.end - bytes.start);
        let args = json!({"offset": offset, "length": length, "error": error, "peer": peer});
        trace.span(TraceTrack::Client(client), name, began..self.clock.trace_now(), args);
    }

    /// What the operator must know of the log and the trace.
    pub fn failures(&self) -> impl Iterator<Item = String> {
        let log = self.recorder.get().and_then(Recorder::problem);
        log.into_iter().chain(self.clock.trace().and_then(|trace| trace.problem()))
    }

    pub fn close(&self) {
        self.recorder.get().inspect(|recorder| recorder.close());
        self.clock.trace().inspect(|trace| trace.close());
    }

    /// Fails if the drive's content is being logged, which `what` would change behind the log's back.
    pub fn check_unrecorded(&self, what: &str) -> anyhow::Result<()> {
        anyhow::ensure!(
            self.recorder.get().is_none(),
            "the server is recording, and allows no {what}"
        );
        Ok(())
    }
}
