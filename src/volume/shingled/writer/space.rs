//! When to clean, and keeping room in the log.
//!
//! Clients never take the last free bands, which the cleaner and a checkpoint need to work in. A
//! writer that finds too few above those does the cleaning itself, for just as long as it takes to
//! make room for its own blocks.

use super::LogWriter;
use crate::base::{Error, Result, Shortage, VolumeId};
use crate::volume::shingled::bands::{Band, Candidate, Stream};
use crate::volume::shingled::clean::STEP_BLOCKS;
use crate::volume::shingled::record::{Body, LogPosition};
use crate::volume::shingled::shape::BandId;
use crate::volume::shingled::shared::SharedLog;

/// Garbage that may stay on the host's disk under load. Blocks are moved to free more only when
/// there is as much again as is live.
const SLACK_BLOCKS: u64 = 256 << 10;
/// A round takes bands until it has this many blocks to move, or this many bands.
const ROUND_BLOCKS: u64 = 2 * STEP_BLOCKS;
const ROUND_BANDS: usize = 64;
/// What a robot's exchange adds to the cost of cleaning, with timing on and with it off.
const MOUNT_COSTS: [f64; 2] = [4.0, 1.02];
/// The most bands that are examined after a recovery, to find those that were free.
const RECLAIM_BANDS: usize = 4096;

/// Why the cleaner runs.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Urgency {
    /// Only to give back the bands that have nothing to move.
    DeadBands,
    /// The host's disk holds garbage that nobody is in a hurry to replace.
    Garbage,
    /// A write has found the host's disk full.
    HostFull,
    RoomSoon,
    RoomNow,
}

/// How the survivors of a band may be moved.
struct PieceLimits {
    /// So many can be written before their old place is freed.
    blocks: u64,
    most: u64,
}

impl LogWriter {
    fn bands_for(&self, blocks: u64) -> u64 {
        blocks.div_ceil(self.log.shared().shape.worth_cleaning_blocks())
    }

    /// The free bands that a checkpoint needs.
    pub(super) fn reserve(&self) -> u64 {
        self.bands_for(self.checkpointer.blocks_needed(&self.log)).max(1)
    }

    /// The free bands that clients leave.
    fn floor(&self) -> u64 {
        self.reserve() + 3
    }

    /// How many blocks to write at most, so that cleaning for them takes only a moment.
    pub(super) fn batch_blocks(&self) -> u64 {
        let shape = self.log.shared().shape;
        let plenty = self.log.bands().free.saturating_sub(self.floor()) / 2;
        (plenty.max(shape.bands / 256).max(1) * shape.worth_cleaning_blocks()).min(32 << 10)
    }

    /// Does a step toward fewer blocks that count as live, and says whether there was one.
    pub(super) fn shed(&mut self) -> Result<bool> {
        Ok(self.merge()? || self.prune()? || self.recount()?)
    }

    /// Cleans until `blocks` can be appended.
    pub fn make_room(&mut self, blocks: u64) -> Result<()> {
        self.log.note_returned_sets();
        self.free_dead_bands()?;
        self.checkpoint_if_due()?;
        // Cleaning every band twice over without making room would mean that it never will.
        let mut rounds_left = 2 * self.log.shared().shape.bands;
        while self.log.bands().free < self.floor() + self.bands_for(blocks) {
            if !self.cleaner.is_in_round() {
                rounds_left = rounds_left.checked_sub(1).ok_or(Error::NoSpace(Shortage::Log))?;
            }
            if !self.clean_for(Urgency::RoomNow)? && !self.shed()? {
                return Err(self.log.out_of_room(Stream::Hot));
            }
        }
        Ok(())
    }

    /// A salvage can leave no band to move blocks to, since it marks as lost those that were freed
    /// after the last checkpoint. They have nothing to move, and so are freed first.
    pub(super) fn free_dead_bands(&mut self) -> Result<()> {
        while self.log.bands().free <= self.reserve() && self.clean_for(Urgency::DeadBands)? {}
        Ok(())
    }

    /// Makes sure of the counts before they refuse a write, and says whether they were in doubt.
    fn recount(&mut self) -> Result<bool> {
        if std::mem::replace(&mut self.recounted, true) {
            return Ok(false);
        }
        match self.log.recount() {
            Err(error) if error.is_out_of_reach() => Ok(false),
            other => other.map(|()| true),
        }
    }

    /// One that a crash interrupts uses up bands, so the cleaner first makes up for those.
    pub(super) fn checkpoint_if_due(&mut self) -> Result<bool> {
        let due = self.checkpointer.is_due(&self.log) && self.log.bands().free > self.reserve();
        if due { self.checkpoint().map(|()| true) } else { Ok(false) }
    }

    /// Does a step of whatever is worth doing in the background, and says whether there was any.
    pub fn maintain(&mut self, idle: bool) -> Result<bool> {
        let shape = self.log.shared().shape;
        self.log.note_returned_sets();
        if self.log.account()? || self.fill_replica()? {
            return Ok(true);
        }
        if self.merger.next_layer(self.log.shared()).is_some() {
            self.make_room(0)?;
            return self.merge();
        }
        if idle && self.prune()? {
            return Ok(true);
        }
        let used = (shape.bands - self.log.bands().free) * shape.band_blocks();
        // Started early, the cleaner keeps ahead of writers that are not at full speed.
        let urgency = if self.log.bands().free < self.floor() + (shape.bands / 200).max(2) {
            Urgency::RoomSoon
        } else if idle
            || self.log.shared().array.reserve().is_in_use()
            || used > 2 * self.log.bands().live_blocks + SLACK_BLOCKS
        {
            Urgency::Garbage
        } else if used > self.log.bands().live_blocks + SLACK_BLOCKS {
            Urgency::DeadBands
        } else {
            // Even a band that is all garbage costs seeks to free, which clients would wait for.
            return self.checkpoint_if_due();
        };
        Ok(self.clean_for(urgency)? || (idle && self.seal_and_close_bands()?))
    }

    /// Gives the host back the bands that have nothing to move, and then cleans until that makes
    /// room for `blocks`. Says whether there was anything to do.
    pub fn free_on_host(&mut self, blocks: u64) -> Result<bool> {
        self.log.account_all()?;
        let dead = self.candidates(Urgency::DeadBands);
        if dead.iter().any(|(_, band)| self.is_young(band))
            && self.log.bands().free > self.reserve()
        {
            self.checkpoint()?;
        }
        let mut worked = !dead.is_empty();
        while worked && self.clean_for(Urgency::DeadBands)? {}
        // Those do not count, since after a replay they include the ones that were free already.
        let enough = self.log.bands().free + self.bands_for(blocks);
        while blocks > 0 && self.log.bands().free <= enough && self.clean_for(Urgency::HostFull)? {
            worked = true;
        }
        Ok(worked)
    }

    /// Seals the last batch, and closes the open bands that are mostly garbage.
    fn seal_and_close_bands(&mut self) -> Result<bool> {
        let shape = self.log.shared().shape;
        let top = self.last_layer(VolumeId::DRIVE)?;
        let wasted = |stream: &Stream| {
            let head = self.log.head(*stream);
            let used = (head.row - shape.rows_of(head.band).start) * shape.width();
            // Moving what the cleaner itself has written would only write the same again.
            let most_live = if *stream == Stream::Hot { used / 8 } else { 0 };
            used >= 256 && self.log.bands().get(head.band).live_blocks <= most_live
        };
        let wasted = Stream::ALL.into_iter().find(wasted);
        if self.log.bands().free <= self.floor() || (wasted.is_none() && self.log.is_sealed()) {
            return Ok(false);
        }
        let stream = wasted.unwrap_or(Stream::Hot);
        self.log.note(stream, top, Body::Nothing, wasted.is_some()).map(|()| true)
    }

    /// Does a step toward freeing bands, and says whether there was one.
    fn clean_for(&mut self, urgency: Urgency) -> Result<bool> {
        let shape = self.log.shared().shape;
        let short = matches!(urgency, Urgency::RoomSoon | Urgency::RoomNow);
        if short && !self.cleaner.is_in_round() && self.replayed {
            return self.reclaim().map(|()| true);
        }
        if self.cleaner.needs_checkpoint() {
            return self.write_checkpoint(|_| ()).map(|()| true);
        }
        if self.checkpoint_if_due()? || self.cleaner.step(&mut self.log)? {
            return Ok(true);
        }
        self.log.account_all()?;
        let mut ranked = self.candidates(urgency);

        // Young bands, and those of leaves, are free only after a checkpoint.
        let since = (self.log.now().age.0 - self.checkpointer.point().age.0) * shape.width();
        let cheap = since
            >= 32
                * self
                    .checkpointer
                    .blocks_needed(&self.log)
                    .max(shape.log_blocks().min(1 << 20) / 1024)
            && self.log.bands().free > self.reserve();
        let some_wait = !self.cleaner.emptied().is_empty()
            || ranked.iter().any(|(_, band)| self.is_young(band));
        let best_waits = ranked.first().is_some_and(|(_, band)| self.is_young(band))
            || self.cleaner.emptied().len() as u64 > shape.bands / 256;
        ranked.retain(|(_, band)| !self.is_young(band));
        if (best_waits && cheap)
            || (some_wait
                && ranked.is_empty()
                && matches!(urgency, Urgency::Garbage | Urgency::HostFull | Urgency::RoomNow))
        {
            return self.checkpoint().map(|()| true);
        }

        // When room is short, the further a round reaches down the ranking the more it has to move.
        ranked.truncate(if short {
            ROUND_BANDS.min(shape.bands as usize / 64 + 1)
        } else {
            ROUND_BANDS
        });
        let most_moved = self.pieces(urgency).blocks;
        let Some((stream, victims)) = self.choose_round(&ranked, most_moved) else {
            return Ok(false);
        };
        self.cleaner.begin_round(&self.log, stream, victims, most_moved);
        self.cleaner.step(&mut self.log)
    }

    /// For what takes bands without running the cleaner: a checkpoint, deleting a snapshot, and
    /// leaving a set that is offline.
    pub fn reclaim_if_short(&mut self) -> Result<()> {
        let is_short = self.log.bands().free < self.floor() || self.log.bands().has_offline_sets();
        match is_short.then(|| self.reclaim()) {
            Some(Err(error)) if !error.is_out_of_reach() => Err(error),
            _ => Ok(()),
        }
    }

    /// Freeing is not logged, so after a replay the bands that were freed since the checkpoint
    /// count as used. They are blank, and can be had back without writing anything to the log.
    fn reclaim(&mut self) -> Result<()> {
        self.replayed = false;
        self.log.account_all()?;
        let array = &self.log.shared().array;
        let shape = &self.log.shared().shape;
        let offline = array.health().offline_sets();
        let mut old: Vec<_> = self.closed().filter(|(_, band)| !self.is_young(band)).collect();
        old.retain(|(id, _)| !offline.contains(&shape.slot_of(*id)));
        old.sort_by_key(|(_, band)| band.live_blocks);
        let mut blank = Vec::new();
        for (id, _) in old.into_iter().take(RECLAIM_BANDS) {
            let header = LogPosition::start_of(shape, id).header_block(shape);
            if array.reader().extents(header..header + 1)?.iter().all(|extent| !extent.stored) {
                blank.push(id);
            }
        }
        self.log.free(blank)
    }

    /// The best band, with as many of its kind as there is room for the survivors of.
    fn choose_round(
        &self,
        ranked: &[(BandId, Band)],
        most_moved: u64,
    ) -> Option<(Stream, Vec<BandId>)> {
        let kind = |band: &Band| (band.stream.map(Stream::for_survivors), band.live_blocks == 0);
        let best = kind(&ranked.first()?.1);
        let bands = self.log.bands().free.saturating_sub(self.reserve() + 1).max(1);
        let room = ROUND_BLOCKS
            .min(bands * self.log.shared().shape.worth_cleaning_blocks())
            .min(most_moved);
        let (mut victims, mut blocks) = (Vec::new(), 0);
        for (id, band) in ranked.iter().filter(|(_, band)| kind(band) == best) {
            blocks += band.live_blocks;
            if !victims.is_empty() && blocks > room {
                break;
            }
            victims.push(*id);
        }
        Some((best.0?, victims))
    }

    /// On a full disk, one piece and the headers of all must fit well within the reserve.
    fn pieces(&self, urgency: Urgency) -> PieceLimits {
        let SharedLog { array, shape, .. } = &**self.log.shared();
        let spare = match array.reserve().spare_blocks() {
            None => return PieceLimits { blocks: u64::MAX, most: 1 },
            // A trim is waiting for it.
            Some(_) if urgency == Urgency::RoomNow => array.reserve().most_spare_blocks(),
            Some(spare) => spare,
        };
        PieceLimits { blocks: spare / 4 * shape.width(), most: spare / 4 }
    }

    fn closed(&self) -> impl Iterator<Item = (BandId, Band)> {
        let open = |id: &BandId| self.log.heads().iter().any(|head| head.band == *id);
        self.log
            .bands()
            .used()
            .filter(move |(id, _)| !open(id) && !self.cleaner.emptied().contains(id))
    }

    /// The bands that are worth cleaning for this need, the best first.
    fn candidates(&self, urgency: Urgency) -> Vec<(BandId, Band)> {
        let array = &self.log.shared().array;
        let shape = &self.log.shared().shape;
        let most_live = match urgency {
            Urgency::DeadBands => 0,
            Urgency::Garbage => shape.band_blocks() / 3,
            Urgency::HostFull => shape.worth_cleaning_blocks().min(shape.band_blocks() * 3 / 4),
            Urgency::RoomSoon => shape.worth_cleaning_blocks().min(shape.band_blocks() * 7 / 8),
            Urgency::RoomNow => shape.worth_cleaning_blocks(),
        };
        let pieces = self.pieces(urgency);
        let offline = array.health().offline_sets();
        let stuck = self.cleaner.stuck(&self.log);
        let is_stuck =
            |id: &BandId| offline.contains(&shape.slot_of(*id)) || stuck.binary_search(id).is_ok();
        let eligible = |(id, band): &(BandId, Band)| {
            // Short rows can leave the cleaner's own bands as empty as its victims were, so by
            // itself it never goes over them again.
            let own = band.stream != Some(Stream::Hot)
                && band.written > self.log.last_client_change()
                && band.live_blocks > 0;
            // A checkpoint moves leaves, all at once.
            let count = if band.stream == Some(Stream::Leaves) { 1 } else { pieces.most };
            band.live_blocks <= most_live.min(count * pieces.blocks)
                && (urgency == Urgency::RoomNow || !own)
                && !is_stuck(id)
        };
        let mounted = array.membership().mounted();
        let mount_cost = MOUNT_COSTS[usize::from(!array.env().clock.is_on())];
        let rank = |(id, band): (BandId, Band)| {
            let candidate = Candidate {
                live: band.live_blocks as f64 / shape.band_blocks() as f64,
                age: self.log.now().age.0 - band.written.0,
                mount_cost: if mounted.contains(&shape.slot_of(id)) { 1.0 } else { mount_cost },
            };
            (candidate.worth(), id, band)
        };
        let mut ranked: Vec<_> = self.closed().filter(eligible).map(rank).collect();
        ranked.sort_unstable_by(|a, b| b.0.total_cmp(&a.0).then(a.1.cmp(&b.1)));
        ranked.into_iter().map(|(_, id, band)| (id, band)).collect()
    }

    fn is_young(&self, band: &Band) -> bool {
        band.written > self.checkpointer.point().age
    }
}
