//! How long a drive takes: seeks, spans, rotation, ECC blocks, its buffer and the verify pass.
//!
//! Places on the disc are byte offsets from the hub. The medium passes the head at one rate
//! everywhere, so a turn takes longer toward the rim.
//!
//! The head passes over whole ECC blocks, but the span follows the bytes that were asked for. It
//! moves only by a seek, or along the spiral with the bytes that are being read or recorded.

mod queue;
#[cfg(test)]
mod tests;

use std::ops::Range;

pub use queue::{DriveQueue, Ticket};

use super::spiral::{BadSpiral, DiscSector, Spiral, Track};
use super::{Moment, Physics, Seconds, transfer};

/// A drive's figures, with the disc that it takes.
#[derive(Clone, Copy, Debug)]
pub struct Mechanism {
    pub physics: Physics,
    spiral: Spiral,
    /// The controller sends one command for each stripe unit.
    unit_bytes: u64,
}

impl Mechanism {
    pub fn new(physics: Physics, disc_bytes: u64, unit_bytes: u64) -> Result<Self, BadSpiral> {
        let sectors = disc_bytes.div_ceil(physics.sector.0);
        let spiral =
            Spiral::new(sectors, physics.inner_track_sectors, physics.outer_track_sectors)?;
        Ok(Self { physics, spiral, unit_bytes })
    }

    fn track(&self, offset: u64) -> Track {
        self.spiral.track_of(DiscSector(offset / self.physics.sector.0))
    }

    fn turn_time(&self, track: Track) -> Seconds {
        let sectors = self.spiral.capacity(track).max(self.physics.inner_track_sectors);
        transfer(sectors * self.physics.sector.0, self.physics.drive_rate)
    }

    fn seek_time(&self, from: Track, to: Track) -> Seconds {
        let Physics { seek_min, seek_max, .. } = self.physics;
        let stroke = from.0.abs_diff(to.0) as f64 / (self.track(u64::MAX).0 + 1) as f64;
        seek_min + (seek_max - seek_min).max(0.0) * stroke.sqrt()
    }

    fn ecc_blocks(&self, bytes: &Range<u64>) -> Range<u64> {
        let size = self.physics.ecc_block.0;
        bytes.start / size * size..bytes.end.next_multiple_of(size)
    }

    fn medium_time(&self, bytes: u64) -> Seconds {
        transfer(bytes, self.physics.drive_rate)
    }

    /// The time that `bytes` take on the library's bus, with their commands.
    fn bus_time(&self, bytes: &Range<u64>) -> Seconds {
        let commands = bytes.end.div_ceil(self.unit_bytes) - bytes.start / self.unit_bytes;
        commands as f64 * self.physics.command_time
            + transfer(bytes.end - bytes.start, self.physics.library_bus_rate)
    }

    /// The transfer that comes before all of the medium's work, or after it.
    fn unit_time(&self, bytes: &Range<u64>) -> Seconds {
        transfer((bytes.end - bytes.start).min(self.unit_bytes), self.physics.library_bus_rate)
    }
}

/// What a drive spends time on, or has a command wait for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Activity {
    Wait,
    Load,
    Unload,
    Seek,
    /// Moving the lens within its span, and waiting for the disc to turn.
    Rotation,
    Transfer,
}

#[derive(Clone, Debug, Default)]
pub struct DriveModel {
    /// What it has done since someone last took this, if anyone wants to know.
    pub activities: Option<Vec<(Activity, Range<Moment>)>>,
    /// When the drive can take on more work.
    pub free_at: Moment,
    /// When the last write is on the disc.
    recorded_at: Moment,
    seeks: u64,
    /// The offset that was under the head at `head_at`. The head then stays on that track.
    head: u64,
    head_at: Moment,
    /// The first track of the span.
    anchor: Track,
    /// The buffer holds the bytes from here to the head, unless the drive last wrote.
    buffered_from: Option<u64>,
    /// The head goes on reading by itself up to here.
    ahead_to: u64,
}

impl DriveModel {
    /// A drive that has just been given a disc, with its head at the hub.
    pub fn load(&mut self, mechanism: &Mechanism, placed: Moment) {
        let start = placed.max(self.free_at);
        let ready = start + mechanism.physics.load;
        let Self { activities, recorded_at, seeks, .. } = std::mem::take(self);
        *self = Self { activities, recorded_at, seeks, ..Self::default() };
        (self.free_at, self.head_at) = (ready, ready);
        self.note(Activity::Load, start..ready);
    }

    /// Returns when the disc can be taken out.
    pub fn unload(&mut self, mechanism: &Mechanism, at: Moment) -> Moment {
        let start = at.max(self.free_at);
        self.free_at = start + mechanism.physics.unload;
        self.note(Activity::Unload, start..self.free_at);
        self.free_at
    }

    fn note(&mut self, activity: Activity, time: Range<Moment>) {
        let Some(all) = self.activities.as_mut().filter(|_| time.start < time.end) else { return };
        match all.last_mut() {
            Some((last, so_far)) if *last == activity && so_far.end == time.start => {
                so_far.end = time.end
            }
            _ => all.push((activity, time)),
        }
    }

    /// Returns when the controller has the bytes.
    pub fn read(
        &mut self,
        drive: &Mechanism,
        at: Moment,
        bytes: &Range<u64>,
        ahead: bool,
    ) -> Moment {
        let start = at.max(self.free_at);
        let heard = start + drive.physics.command_time;
        let end = drive.ecc_blocks(bytes).end;
        self.begin_reading(drive, heard, bytes, ahead);
        let ready = if end > self.head { self.pass(drive, end, bytes.end) } else { heard };
        self.free_at = (ready + drive.unit_time(bytes)).max(start + drive.bus_time(bytes));
        self.free_at
    }

    /// Starts reading ahead from `offset`, unless the drive is busy.
    pub fn prefetch(&mut self, drive: &Mechanism, at: Moment, offset: u64) {
        if self.free_at <= at {
            self.begin_reading(drive, at + drive.physics.command_time, &(offset..offset), true);
        }
    }

    /// Returns when the drive's buffer has taken the bytes. They are recorded later.
    pub fn write(
        &mut self,
        drive: &Mechanism,
        at: Moment,
        bytes: &Range<u64>,
        verify: bool,
    ) -> Moment {
        let Physics { command_time, drive_buffer, ecc_block, .. } = drive.physics;
        self.note(Activity::Wait, at..self.free_at);
        let mut now = (at + command_time + drive.unit_time(bytes)).max(self.free_at);
        self.read_ahead_until(drive, now);

        // The rest of an ECC block that is only partly new must be read first.
        let edges = [bytes.start, bytes.end].into_iter().filter(|edge| edge % ecc_block.0 != 0);
        let mut partial: Vec<_> = edges.filter(|edge| !self.buffered().contains(edge)).collect();
        partial.dedup_by_key(|edge| *edge / ecc_block.0);
        self.buffered_from = None;
        self.ahead_to = 0;
        for edge in partial {
            self.position(drive, now, edge);
            now = self.pass(drive, self.head + ecc_block.0, edge);
        }

        // The verify pass compares with the buffer, so it comes after each bufferful.
        let blocks = drive.ecc_blocks(bytes);
        let step = drive_buffer.0.next_multiple_of(ecc_block.0);
        for start in blocks.clone().step_by(step as usize) {
            let end = blocks.end.min(start + step);
            let sent = bytes.start.max(start)..bytes.end.min(end);
            // The head rests while the drive uses its bus, unless it is on the move anyway.
            let mut resting = drive.bus_time(&sent);
            for _ in 0..=u8::from(verify) {
                resting -= self.position(drive, now, sent.start) - now;
                now = self.pass(drive, end, sent.end);
            }
            now = now + resting.max(0.0);
            self.head_at = now;
        }
        self.free_at = now;
        self.recorded_at = now;
        (now + -drive.medium_time(drive_buffer.0)).max(at + drive.bus_time(bytes))
    }

    fn buffered(&self) -> Range<u64> {
        self.buffered_from.unwrap_or(self.head)..self.head
    }

    /// Whether reading from `offset` needs no move back toward the hub.
    fn is_ahead(&self, drive: &Mechanism, offset: u64) -> bool {
        drive.track(offset) >= self.anchor || self.buffered().contains(&offset)
    }

    /// Sees to it that the start of `bytes` is in the buffer, or is the next to pass the head.
    fn begin_reading(&mut self, drive: &Mechanism, now: Moment, bytes: &Range<u64>, ahead: bool) {
        self.read_ahead_until(drive, now);
        let blocks = drive.ecc_blocks(bytes);
        let reading = self.head < self.ahead_to;
        let until = blocks.end + if ahead { drive.physics.drive_buffer.0 / 2 } else { 0 };
        let hit = self.buffered().contains(&blocks.start) || (reading && blocks.start == self.head);
        if ahead && hit {
            if !reading && until > self.head {
                self.carry_span(drive, self.head);
                self.position(drive, now, self.head);
            }
            self.ahead_to = self.ahead_to.max(until);
        } else {
            self.position(drive, now, bytes.start);
            self.buffered_from = Some(blocks.start);
            self.ahead_to = until;
        }
    }

    fn read_ahead_until(&mut self, drive: &Mechanism, now: Moment) {
        let size = drive.physics.ecc_block.0;
        let wanted = self.ahead_to.saturating_sub(self.head).div_ceil(size);
        let blocks = wanted.min(((now - self.head_at) / drive.medium_time(size)) as u64);
        if blocks > 0 {
            let end = self.head + blocks * size;
            self.pass(drive, end, end);
        }
    }

    /// Brings the ECC block that holds `wanted` under the head, and returns when it is there.
    fn position(&mut self, drive: &Mechanism, now: Moment, wanted: u64) -> Moment {
        let Physics { ecc_block, span_tracks, span_time, .. } = drive.physics;
        let now = now.max(self.head_at);
        let target = wanted - wanted % ecc_block.0;
        let from = drive.track(self.head);
        let to = drive.track(wanted);
        let turn = drive.turn_time(to);
        let is_seek = !(self.anchor.0..self.anchor.0 + span_tracks).contains(&to.0);
        let wait = if is_seek {
            self.anchor = to;
            self.seeks += 1;
            drive.seek_time(from, to) + turn / 2.0
        } else if target == self.head {
            // The block has gone by since the head stopped, and must come round again.
            (self.head_at - now).rem_euclid(turn)
        } else if from == drive.track(target) {
            turn / 2.0
        } else {
            span_time + turn / 2.0
        };
        self.head = target;
        self.head_at = now + wait;
        self.note(if is_seek { Activity::Seek } else { Activity::Rotation }, now..self.head_at);
        self.head_at
    }

    /// Follows the spiral to `end`, which takes the span along to `wanted_end` without a seek.
    fn pass(&mut self, drive: &Mechanism, end: u64, wanted_end: u64) -> Moment {
        let start = self.head_at;
        self.head_at = start + drive.medium_time(end - self.head);
        self.note(Activity::Transfer, start..self.head_at);
        self.head = end;
        self.carry_span(drive, wanted_end);
        let oldest = end.saturating_sub(drive.physics.drive_buffer.0);
        self.buffered_from = self.buffered_from.map(|from| from.max(oldest));
        self.head_at
    }

    fn carry_span(&mut self, drive: &Mechanism, offset: u64) {
        let first = (drive.track(offset).0 + 1).saturating_sub(drive.physics.span_tracks);
        self.anchor = self.anchor.max(Track(first));
    }
}
