//! The figures of `status` that take a look at the disks. The last readings are kept, so that the
//! page and the metrics wait for none.

use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::losses::Losses;
use super::room::Room;
use super::stack::Stack;
use crate::base::{Result, bytes_in};
use crate::store::Watchdog;
use crate::volume::Snapshot;

/// Unasked readings take at most one part in so many of the time.
const REST_FACTOR: u32 = 100;
/// One that was as quick as this is always taken again for a command.
const QUICK: Duration = Duration::from_millis(100);

#[derive(Clone, Copy, PartialEq)]
pub enum Reader {
    Command,
    Background,
}

/// The last reading, when it ended, and how long it took.
#[derive(Default)]
pub struct Gauge<T>(Mutex<Option<(T, Instant, Duration)>>);

impl<T: Clone> Gauge<T> {
    pub fn get(&self) -> Option<T> {
        self.0.lock().as_ref().map(|it| it.0.clone())
    }

    /// A reading that was begun before this does not replace it.
    pub fn set(&self, value: T) {
        *self.0.lock() = Some((value, Instant::now(), Duration::ZERO));
    }

    fn refresh<E>(&self, reader: Reader, read: impl FnOnce() -> Result<T, E>) -> Result<(), E> {
        let last = self.0.lock().as_ref().map(|it| (it.1.elapsed(), it.2));
        let is_due =
            |(age, cost)| age >= cost * REST_FACTOR || (reader == Reader::Command && cost < QUICK);
        if last.is_none_or(is_due) {
            let (began, value) = (Instant::now(), read()?);
            let mut last = self.0.lock();
            if last.as_ref().is_none_or(|it| it.1 <= began || reader == Reader::Command) {
                *last = Some((value, Instant::now(), began.elapsed()));
            }
        }
        Ok(())
    }
}

#[derive(Default)]
pub struct Gauges {
    pub room: Gauge<Room>,
    pub newest_snapshot: Gauge<Option<Snapshot>>,
    pub snapshot_bytes: Gauge<Option<u64>>,
    pub losses: Gauge<Losses>,
}

impl Gauges {
    /// It fails if blocks are lost, and what they held cannot be told.
    pub fn refresh(&self, stack: &Stack, watchdog: &Watchdog, reader: Reader) -> Result<()> {
        self.room.refresh(reader, || Result::<_>::Ok(Room::measure(stack, watchdog)))?;
        if let Some(snapshots) = stack.layout.snapshots()
            && let Ok(all) = snapshots.list()
        {
            self.newest_snapshot.set(all.last().cloned());
            // To weigh them it reads their maps, for which no modelled robot should have to move.
            let weigh = || match all.first().zip(all.last()) {
                None => Ok(Some(0)),
                Some(_) if stack.clock().is_on() => Ok(None),
                Some((first, last)) => {
                    snapshots.freed_by(&first.name, &last.name).map(bytes_in).map(Some)
                }
            };
            let _ = self.snapshot_bytes.refresh(reader, weigh);
        }
        let logbook = stack.array.logbook();
        if !logbook.has_any_loss() {
            *self.losses.0.lock() = None;
            return Ok(());
        }
        let outcome = self.losses.refresh(reader, || stack.losses(&logbook.lost()));
        outcome.inspect_err(|_| *self.losses.0.lock() = None)
    }
}
