//! Getting at the log: reading it when it is first wanted, and recovering it after any failure.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use crossbeam::atomic::AtomicCell;
use parking_lot::{Mutex, MutexGuard, RwLockReadGuard};

use super::census::{Census, Referrer};
use super::log::Log;
use super::map::{Layer, LayerId, Map, Nodes};
use super::record::LogSequence;
use super::recover::LogReplay;
use super::salvage;
use super::shape::Shape;
use super::shared::{SharedLog, Totals};
use super::writer::{LogWriter, Usage};
use crate::array::Array;
use crate::base::{Error, Progress, Result, Row, Slot, Wait};
use crate::volume::Snapshot;

pub struct LogHandle {
    /// Its shape is that with which the array was made.
    first: SharedLog,
    /// Locked by the log's one writer.
    state: Mutex<LogState>,
    /// For readers, who take no turn at the log.
    map_state: AtomicCell<MapState>,
    /// As the writer last left it.
    usage: Mutex<Option<Usage>>,
}

#[derive(Default)]
enum LogState {
    /// It has not been read since the start, or since the last failure.
    #[default]
    Unread,
    /// Readers have been shown this replay, which is still to be made good on the discs. Reading the
    /// log again could end it elsewhere.
    Unrepaired(Box<LogReplay>),
    /// Readers have been shown the log up to here, and it has then failed to leave an offline set. That
    /// set may hold a later record, which was never answered.
    Shown(LogSequence),
    Writable(Box<LogWriter>),
}

#[derive(Clone, Copy, PartialEq)]
enum MapState {
    /// Only a recovery can tell what the drive holds.
    Unknown,
    Current,
}

impl LogHandle {
    pub fn new(first: SharedLog) -> Arc<Self> {
        let (state, usage) = Default::default();
        Arc::new(Self { first, state, map_state: MapState::Unknown.into(), usage })
    }

    pub fn array(&self) -> &Array {
        &self.first.array
    }

    pub fn nodes(&self) -> &Nodes {
        &self.first.nodes
    }

    pub fn totals(&self) -> &Totals {
        &self.first.totals
    }

    pub fn usage(&self) -> Option<Usage> {
        *self.usage.lock()
    }

    /// It has no layers until it has been loaded.
    pub fn map(&self) -> RwLockReadGuard<'_, Map> {
        self.first.map.read()
    }

    /// As [`Census::count`].
    pub fn count_by_referrer<T: Copy + Ord>(
        &self,
        layers: &[LayerId],
        referrer_of: &dyn Fn(&Layer) -> Referrer<T>,
        progress: Progress<'_>,
    ) -> Result<BTreeMap<T, u64>> {
        Census { map: &self.first.map, nodes: self.nodes(), layers, referrer_of }.count(progress)
    }

    /// That with which the array was made.
    pub fn first_shape(&self) -> &Shape {
        &self.first.shape
    }

    pub fn shape(&self) -> Shape {
        self.first.shape.grown_to(self.array().geometry())
    }

    /// What a new writer works on.
    fn share(&self) -> Arc<SharedLog> {
        Arc::new(SharedLog { shape: self.shape(), ..self.first.clone() })
    }

    /// Makes sure that there is a map to read from.
    pub fn load(&self, wait: Wait) -> Result<()> {
        let loaded = || self.map_state.load() == MapState::Current;
        match wait {
            _ if loaded() => Ok(()),
            Wait::No => Err(Error::WouldWait),
            // A full disk keeps the log from being healed, but not from being read.
            Wait::Yes => {
                self.write(|_| Ok(())).or_else(|error| if loaded() { Ok(()) } else { Err(error) })
            }
        }
    }

    /// Runs `work` as the log's writer.
    pub fn write<R>(&self, work: impl FnOnce(&mut LogWriter) -> Result<R>) -> Result<R> {
        let mut guard = self.state.lock();
        let mut writer = match std::mem::take(&mut *guard) {
            LogState::Writable(writer) if !writer.is_outdated() => writer,
            LogState::Writable(_) | LogState::Unread => self.recover(&mut guard)?,
            shown => {
                *guard = shown;
                self.recover(&mut guard)?
            }
        };
        if writer.log().shared().shape.geometry != self.array().geometry() {
            writer.follow_growth(self.share());
        }
        let result = work(&mut writer);
        self.publish(&writer);
        if result.is_ok() {
            *guard = LogState::Writable(writer);
        }
        // The cleaner asks again at once, and must not keep a writer out.
        MutexGuard::unlock_fair(guard);
        result
    }

    /// The same for work that leads to free space, and so must go on when the host's disk is full.
    pub fn write_to_free<R>(&self, work: impl Fn(&mut LogWriter) -> Result<R>) -> Result<R> {
        self.array().reserve().lend(|| self.write(&work))
    }

    fn recover(&self, state: &mut LogState) -> Result<Box<LogWriter>> {
        // With too few libraries, the labels cannot say whether the replica is current.
        self.array().health().admit(Range::default())?;
        let shared = self.share();
        let (mut replay, was_shown) = match std::mem::take(state) {
            LogState::Unrepaired(replay) => (replay, true),
            LogState::Shown(end) => {
                *state = LogState::Shown(end);
                (LogReplay::read(&shared, Some(end))?.into(), false)
            }
            _ => (LogReplay::read(&shared, None)?.into(), false),
        };
        let mut log = replay.apply(&shared);
        let mut repaired = replay.repair(&mut log);
        if matches!(repaired, Err(Error::NoSpace(_)))
            && !was_shown
            && replay.drop_torn_records(&shared).unwrap_or(false)
        {
            log = replay.apply(&shared);
            repaired = replay.repair(&mut log);
        }
        self.map_state.store(MapState::Current);
        let mut writer = LogWriter::new(log, replay.manifest());
        self.publish(&writer);
        if let Err(error) = repaired {
            *state = LogState::Unrepaired(replay);
            return Err(error);
        }
        self.array().loss_policy().end_recovery();
        *state = LogState::Shown(writer.log().now().sequence);
        writer.reclaim_if_short()?;
        writer.leave_offline_sets()?;
        *state = LogState::Unread;
        Ok(writer.into())
    }

    fn publish(&self, writer: &LogWriter) {
        *self.usage.lock() = Some(writer.usage());
    }

    /// A change of the whole drive has failed, and only a recovery can tell whether it took effect.
    pub fn doubt_map(&self) {
        self.map_state.store(MapState::Unknown);
    }

    /// The log as it can be read now, apart from the one that serves. It must not be written.
    pub fn preview(&self) -> Result<(Arc<Self>, Log)> {
        let apart = Self::new(self.first.unread());
        let shared = apart.share();
        let log = LogReplay::read(&shared, None)?.apply(&shared);
        apart.map_state.store(MapState::Current);
        Ok((apart, log))
    }

    pub fn unused_rows(&self, slot: Slot) -> Vec<Range<Row>> {
        if let LogState::Writable(writer) = &*self.state.lock() {
            return writer.log().unused_rows(slot);
        }
        self.preview().map(|(_, log)| log.unused_rows(slot)).unwrap_or_default()
    }

    /// As [`salvage::restart`].
    pub fn restart(&self) -> Result<Option<Snapshot>> {
        let mut state = self.state.lock();
        *state = LogState::Unread;
        salvage::restart(&self.share()).inspect(|_| self.nodes().forget_all())
    }
}
