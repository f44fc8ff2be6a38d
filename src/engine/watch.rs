//! Noticing what has changed in the status, and making events of it.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::time::Duration;

use super::Engine;
use super::alerts::{Alert, battery_loss};
use super::events::{Event, EventKind};
use super::status::Status;
use crate::array::{ArrayState, LibraryReport, LibraryState};
use crate::base::LibraryId;

const INTERVAL: Duration = Duration::from_millis(500);

/// What the owner has been told. At the start that is nothing, so whatever is wrong is news.
#[derive(Default)]
struct Reported {
    /// The libraries that are not whole: whether each is out of service, where it was, and how many
    /// blocks had been rebuilt before.
    troubled: BTreeMap<LibraryId, (bool, PathBuf, u64)>,
    rebuilt_blocks: u64,
    alerts: Vec<Alert>,
    is_offline: bool,
    lost_ranges: usize,
    has_battery_loss: bool,
    snapshots_given_up: u64,
}

impl Reported {
    fn update(&mut self, status: Status) -> Vec<Event> {
        let (mut events, rebuilt) = (Vec::new(), status.counters.blocks_rebuilt.get());
        for (library, report) in (0..).map(LibraryId).zip(&status.array.libraries) {
            events.extend(self.update_library(library, report, rebuilt));
        }
        self.rebuilt_blocks = rebuilt;

        let is_offline = status.array.state == ArrayState::Offline;
        if !std::mem::replace(&mut self.is_offline, is_offline) && is_offline {
            let message = "the drive is offline, wholly or in part. `railyard status` says why";
            events.push(Event::new(EventKind::ArrayOffline, message.to_owned()));
        }
        // Damage that has not been traced yet may turn out to have hit nothing.
        let lost =
            status.lost.len() + status.lost_in_volumes.len() + status.lost_in_snapshots.len();
        if std::mem::replace(&mut self.lost_ranges, lost) < lost {
            let message = "data is lost. `railyard scrub` shows where";
            events.push(Event::new(EventKind::DataLost, message.to_owned()));
        }
        let loss = status.battery.loss.as_deref();
        if !std::mem::replace(&mut self.has_battery_loss, loss.is_some()) {
            events.extend(loss.map(|why| Event::new(EventKind::DataLost, battery_loss(why))));
        }
        let given_up = status.counters.snapshots_given_up.get();
        if std::mem::replace(&mut self.snapshots_given_up, given_up) < given_up {
            let message =
                "automatic snapshots have been deleted, since the drive needed their room";
            events.push(Event::new(EventKind::SnapshotsGivenUp, message.to_owned()));
        }
        let is_new = |it: &&Alert| {
            !self
                .alerts
                .iter()
                .any(|old| (old.event.kind, &old.subject) == (it.event.kind, &it.subject))
        };
        events.extend(status.alerts.iter().filter(is_new).map(|it| it.event.clone()));
        self.alerts = status.alerts;
        events
    }

    fn update_library(
        &mut self,
        library: LibraryId,
        report: &LibraryReport,
        rebuilt: u64,
    ) -> Vec<Event> {
        let (path, is_out) = (&report.path, report.state == LibraryState::Failed);
        let event = |kind, what: &str| Event {
            kind,
            library: Some((library, path.clone())),
            message: format!("library {library}, in {}, {what}", path.display()),
        };
        let is_whole = report.state == LibraryState::Online && report.stale_discs == 0;
        if is_whole && !self.troubled.contains_key(&library) {
            return Vec::new();
        }
        let first = (false, path.clone(), self.rebuilt_blocks);
        let (was_out, old_path, rebuilt_before) = self.troubled.entry(library).or_insert(first);
        let mut events =
            Vec::from_iter(match (std::mem::replace(was_out, is_out), &report.reason) {
                (false, why) if is_out => {
                    let why = why.as_deref().unwrap_or_default();
                    Some(event(EventKind::LibraryLost, &format!("is out of service: {why}")))
                }
                (true, _) if !is_out => Some(event(EventKind::LibraryBack, "is in service again")),
                _ => None,
            });
        if is_whole {
            let was_rebuilt = rebuilt > *rebuilt_before || old_path != path;
            events.extend(was_rebuilt.then(|| event(EventKind::RebuildEnded, "is rebuilt")));
            self.troubled.remove(&library);
        }
        events
    }
}

pub(super) fn emit_events() -> impl FnMut(&Engine) -> Duration + Send {
    let mut reported = Reported::default();
    move |engine| {
        if engine.config().events_command.is_none() {
            reported = Reported::default();
        } else if engine.serving {
            reported
                .update(engine.status())
                .into_iter()
                .for_each(|event| engine.events.emit(event));
        }
        engine.events.poll();
        INTERVAL
    }
}
