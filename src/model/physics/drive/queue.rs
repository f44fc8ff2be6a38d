//! The reads that wait at a drive, and the order that it takes them in.
//!
//! A drive chooses its next read when it falls idle, among those that had arrived by then. The
//! choice is worked out later, by whoever asks first, so no thread has to stand for the drive.

use std::collections::BTreeMap;
use std::ops::Range;

use super::{Activity, DriveModel, Mechanism};
use crate::model::physics::{Moment, Order, Seconds};

/// No read is overtaken by one that came more than this after it.
pub(super) const MAX_OVERTAKING: Seconds = 5.0;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Ticket(u64);

#[derive(Debug)]
struct QueuedRead {
    ticket: Ticket,
    arrived: Moment,
    bytes: Range<u64>,
    ahead: bool,
    delay: Seconds,
}

#[derive(Debug, Default)]
pub struct DriveQueue {
    model: DriveModel,
    /// In order of arrival.
    waiting: Vec<QueuedRead>,
    served: BTreeMap<Ticket, Moment>,
    last_ticket: Ticket,
}

impl DriveQueue {
    /// Queues a read, which takes `delay` longer than it should.
    pub fn submit(
        &mut self,
        arrived: Moment,
        bytes: Range<u64>,
        ahead: bool,
        delay: Seconds,
    ) -> Ticket {
        let ticket = Ticket(self.last_ticket.0 + 1);
        self.waiting.push(QueuedRead { ticket, arrived, bytes, ahead, delay });
        self.last_ticket = ticket;
        ticket
    }

    /// When a read ends, if the drive has begun it by `now`. Otherwise, when to ask again.
    pub fn poll(
        &mut self,
        drive: &Mechanism,
        ticket: Ticket,
        now: Moment,
    ) -> Result<Moment, Moment> {
        while !self.waiting.is_empty() && self.model.free_at <= now {
            self.serve_next(drive);
        }
        self.served.remove(&ticket).ok_or(self.model.free_at)
    }

    /// The drive, once it has served every waiting read.
    pub fn drained(&mut self, drive: &Mechanism) -> &mut DriveModel {
        while !self.waiting.is_empty() {
            self.serve_next(drive);
        }
        &mut self.model
    }

    /// Starts reading ahead from `offset`, unless the drive has other work.
    pub fn prefetch(&mut self, drive: &Mechanism, now: Moment, offset: u64) {
        if self.waiting.is_empty() {
            self.model.prefetch(drive, now, offset);
        }
    }

    /// When all that the drive's buffer has taken is on the disc.
    pub fn recorded_at(&self) -> Moment {
        self.model.recorded_at
    }

    /// The seeks made since the last call.
    pub fn take_seeks(&mut self) -> u64 {
        std::mem::take(&mut self.model.seeks)
    }

    /// What it has done since the last call. It keeps a list only once this has been called.
    pub fn take_activities(&mut self) -> Vec<(Activity, Range<Moment>)> {
        self.model.activities.replace(Vec::new()).unwrap_or_default()
    }

    fn serve_next(&mut self, drive: &Mechanism) {
        let read = self.waiting.remove(self.choose(drive));
        let start = read.arrived.max(self.model.free_at) + read.delay;
        self.model.note(Activity::Wait, read.arrived..start);
        self.served.insert(read.ticket, self.model.read(drive, start, &read.bytes, read.ahead));
    }

    /// Sweeps from the hub to the rim, which covers the reads with the fewest spans.
    fn choose(&self, drive: &Mechanism) -> usize {
        let oldest = &self.waiting[0];
        if drive.physics.read_order == Order::FirstCome {
            return 0;
        }
        let idle = self.model.free_at.max(oldest.arrived);
        let in_time = |read: &&QueuedRead| {
            read.arrived <= idle && read.arrived - oldest.arrived <= MAX_OVERTAKING
        };
        let arrived = self.waiting.iter().take_while(in_time).enumerate();
        let place =
            |read: &QueuedRead| (!self.model.is_ahead(drive, read.bytes.start), read.bytes.start);
        arrived.min_by_key(|(_, read)| place(read)).map_or(0, |(index, _)| index)
    }
}
