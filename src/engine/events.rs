//! Telling the owner: `events.command` runs for each event, and nothing waits for it.

use std::collections::VecDeque;
use std::io::Write;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Context;
use parking_lot::Mutex;
use serde::Serialize;
use serde_json::json;
use tracing::warn;

use super::advice::complete;
use super::hook::{Hook, RunningHook};
use super::retention::now;
use super::settings::Settings;
use crate::base::LibraryId;

const MAX_RUNNING: usize = 8;
/// Beyond this, the oldest events are dropped.
const MAX_WAITING: usize = 256;
/// The line must fit in a pipe, so that a command that never reads it holds up nothing.
const MAX_MESSAGE_BYTES: usize = 2048;
const LONG_TIME: Duration = Duration::from_secs(2);

/// The names here are those that the command is given, so they never change.
#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum EventKind {
    LibraryLost,
    LibraryBack,
    RebuildEnded,
    ScrubEnded,
    DataLost,
    ArrayOffline,
    DiskErring,
    RoomLow,
    SnapshotsGivenUp,
    ScheduleFailed,
    BackupFailed,
    SpareFailed,
    NeedsAttention,
    Test,
}

#[derive(Clone, Debug)]
pub struct Event {
    pub kind: EventKind,
    pub library: Option<(LibraryId, PathBuf)>,
    pub message: String,
}

impl Event {
    pub fn new(kind: EventKind, message: String) -> Self {
        Self { kind, library: None, message }
    }
}

pub struct Events {
    settings: Arc<Settings>,
    /// Each with its time.
    waiting: Mutex<VecDeque<(Event, u64)>>,
    running: Mutex<Vec<RunningHook>>,
    /// The command that failed last, and how.
    failure: Mutex<Option<(String, String)>>,
}

impl Events {
    pub fn new(settings: Arc<Settings>) -> Self {
        let (waiting, running, failure) = Default::default();
        Self { settings, waiting, running, failure }
    }

    pub fn emit(&self, event: Event) {
        let mut waiting = self.waiting.lock();
        waiting.push_back((event, now()));
        if waiting.len() > MAX_WAITING {
            waiting.pop_front();
        }
    }

    /// Sees to the commands that have ended or are overdue, and starts those that wait. Any that is
    /// running at the server's end is left to finish.
    pub fn poll(&self) {
        let mut outcomes = Vec::new();
        self.running.lock().retain_mut(|it| match it.poll() {
            Ok(false) => true,
            ended => {
                outcomes.push(ended.map(drop));
                false
            }
        });
        while self.running.lock().len() < MAX_RUNNING {
            let Some((event, time)) = self.waiting.lock().pop_front() else { break };
            match self.start(&event, time) {
                Ok(started) => self.running.lock().extend(started),
                Err(error) => outcomes.push(Err(error)),
            }
        }
        outcomes.iter().for_each(|outcome| self.note(outcome));
    }

    /// Runs the command for an event of no meaning, and waits for it.
    pub fn test(&self) -> anyhow::Result<()> {
        let event = Event::new(EventKind::Test, "this is a test, and nothing is wrong".to_owned());
        let outcome = self.start(&event, now())?.context("events.command is not set")?.wait();
        self.note(&outcome);
        outcome
    }

    fn note(&self, outcome: &anyhow::Result<()>) {
        let failure = outcome.as_ref().err().map(|error| format!("{error:#}"));
        failure.iter().for_each(|failure| warn!("{failure}"));
        let failure = self.settings.get().events_command.zip(failure);
        *self.failure.lock() = failure;
    }

    fn start(&self, event: &Event, time: u64) -> anyhow::Result<Option<RunningHook>> {
        let (config, directory) = (self.settings.get(), self.settings.directory());
        let Some(command) = &config.events_command else { return Ok(None) };
        let mut message = complete(&event.message, directory, &config).replace('\0', "");
        message.truncate(message.floor_char_boundary(MAX_MESSAGE_BYTES));
        let (kind, library) = (json!(event.kind), event.library.as_ref());
        let line = json!({
            "event": kind,
            "time": time,
            "array": directory.to_string_lossy(),
            "library": library.map(|it| it.0),
            "path": library.map(|it| it.1.to_string_lossy()),
            "message": message,
        });
        let (input, mut pipe) = std::io::pipe()?;
        rustix::io::ioctl_fionbio(&pipe, true)?;
        pipe.write_all(format!("{line}\n").as_bytes())?;
        let timeout = Duration::from_secs_f64(config.hook_timeout);
        let variables =
            [("RAILYARD_EVENT", kind.as_str().unwrap_or_default()), ("RAILYARD_MESSAGE", &message)];
        let hook = Hook { key: "events.command", command, directory, timeout };
        hook.start("", input.into(), &variables).map(Some)
    }

    /// Why the owner may not be told, until the command works or is changed.
    pub fn problem(&self) -> Option<String> {
        let (failed, why) = self.failure.lock().clone()?;
        (self.settings.get().events_command == Some(failed))
            .then(|| format!("{why}, so events may go unseen. `railyard test-event` runs it again"))
    }

    pub fn warning(&self) -> Option<String> {
        let age = self.running.lock().first()?.age();
        (age > LONG_TIME)
            .then(|| format!("events.command has been running for {} s", age.as_secs()))
    }

    pub fn clear(&self) {
        *self.failure.lock() = None;
    }
}
