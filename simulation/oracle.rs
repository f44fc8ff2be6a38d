//! What each sector of a stretch of the drive may legally hold.

use std::ops::Range;
use std::sync::Arc;

use super::Rig;
use super::content::Content;
use super::rig::failed;
use crate::base::{BLOCK_BYTES, Result, SECTOR_BYTES, Wait};
use crate::volume::controller::Controller;
use crate::volume::controller::battery::Lineage;
use crate::volume::{Volume, VolumeName};

const SECTOR: u64 = SECTOR_BYTES as u64;
const BLOCK_SECTORS: usize = BLOCK_BYTES / SECTOR_BYTES;

#[derive(Clone)]
pub struct Oracle {
    /// None for the drive.
    volume: Option<VolumeName>,
    start: u64,
    /// For each sector, its last flushed version and all since, oldest first.
    legal: Vec<Vec<Content>>,
    /// For each sector, how many of those came before the last that was answered, and its lineage.
    answered: Vec<Option<(usize, Lineage)>>,
}

impl Oracle {
    pub fn new(bytes: Range<u64>) -> Self {
        let legal = vec![vec![Content::Zeros]; ((bytes.end - bytes.start) / SECTOR) as usize];
        Self { volume: None, start: bytes.start, answered: vec![None; legal.len()], legal }
    }

    pub fn of_volume(name: VolumeName, bytes: Range<u64>) -> Self {
        Self { volume: Some(name), ..Self::new(bytes) }
    }

    fn drive(&self, rig: &Rig) -> Result<Arc<Controller>> {
        Ok(rig.stack().volume_named(self.volume.as_ref()).map_err(failed)?.controller)
    }

    pub fn sectors(&self) -> usize {
        self.legal.len()
    }

    /// Each sector's last version.
    pub fn latest(&self) -> Vec<Content> {
        self.legal.iter().map(|legal| *legal.last().unwrap()).collect()
    }

    pub fn reset(&mut self, sectors: &[Content]) {
        self.legal = sectors.iter().map(|content| vec![*content]).collect();
        self.answered = vec![None; sectors.len()];
    }

    /// What the stretch holds if its sectors are these.
    pub fn content(&self, sectors: &[Content]) -> Vec<u8> {
        let offsets = (self.start..).step_by(SECTOR_BYTES);
        sectors.iter().zip(offsets).map(|(it, at)| it.sector(at)).collect::<Vec<_>>().concat()
    }

    pub fn bytes(&self, sectors: &Range<usize>) -> Range<u64> {
        self.start + sectors.start as u64 * SECTOR..self.start + sectors.end as u64 * SECTOR
    }

    /// A change becomes legal before it is tried, since one that fails may still have happened.
    fn allow(&mut self, sectors: &Range<usize>, content: Content) {
        self.legal[sectors.clone()].iter_mut().for_each(|legal| legal.push(content));
    }

    pub fn write(&mut self, rig: &Rig, sectors: Range<usize>, content: Content) -> Result<()> {
        self.allow(&sectors, content);
        let bytes = self.bytes(&sectors);
        self.drive(rig)?.write(bytes.start, &content.bytes(bytes), Wait::Yes)?;
        if self.drive(rig)?.writes_through() {
            return self.flush_sectors(rig, sectors);
        }
        self.answer(rig, sectors);
        Ok(())
    }

    fn answer(&mut self, rig: &Rig, sectors: Range<usize>) {
        let lineage = rig.stack().battery().lineage();
        sectors.for_each(|at| self.answered[at] = Some((self.legal[at].len() - 1, lineage)));
    }

    /// After a start: while the lineage lasts, an answered change is as good as flushed.
    pub fn keep_answered(&mut self, rig: &Rig) -> bool {
        let (lineage, mut is_any) = (rig.stack().battery().lineage(), false);
        for (legal, answered) in self.legal.iter_mut().zip(&mut self.answered) {
            if let Some((earlier, _)) = answered.take().filter(|it| it.1 == lineage) {
                is_any |= legal.drain(..earlier).count() > 0;
            }
        }
        is_any
    }

    pub fn trim(&mut self, rig: &Rig, sectors: Range<usize>) -> Result<()> {
        self.allow(&sectors, Content::Zeros);
        self.drive(rig)?.trim(self.bytes(&sectors))?;
        if !self.drive(rig)?.writes_through() {
            self.answer(rig, sectors);
        }
        Ok(())
    }

    /// Every change so far must have succeeded.
    pub fn flush(&mut self, rig: &Rig) -> Result<()> {
        self.flush_sectors(rig, 0..self.sectors())
    }

    /// The same where only these are known to hold their last change.
    pub fn flush_sectors(&mut self, rig: &Rig, sectors: Range<usize>) -> Result<()> {
        self.drive(rig)?.flush()?;
        self.answered[sectors.clone()].fill(None);
        self.legal[sectors].iter_mut().for_each(|legal| drop(legal.drain(..legal.len() - 1)));
        Ok(())
    }

    /// Reads sectors while the array runs. Every change so far must have succeeded.
    pub fn read(&self, rig: &Rig, sectors: Range<usize>) -> Result<()> {
        let found = Rig::read_from(&*self.drive(rig)?, self.bytes(&sectors))?;
        for (sector, found) in sectors.zip(found.chunks(SECTOR_BYTES)) {
            let latest = self.legal[sector].last().unwrap();
            assert!(
                found == latest.sector(self.start + sector as u64 * SECTOR),
                "sector {sector} is not {latest:?}"
            );
        }
        Ok(())
    }

    /// The bytes of the blocks that have had a change since their last flush.
    pub fn unflushed(&self) -> Vec<Range<u64>> {
        let blocks = (0..self.sectors()).step_by(BLOCK_SECTORS).map(|at| at..at + BLOCK_SECTORS);
        let is_unflushed = |it: &Range<usize>| self.legal[it.clone()].iter().any(|it| it.len() > 1);
        blocks.filter(is_unflushed).map(|block| self.bytes(&block)).collect()
    }

    pub fn sectors_of(&self, bytes: &Range<u64>) -> Range<usize> {
        ((bytes.start - self.start) / SECTOR) as usize..((bytes.end - self.start) / SECTOR) as usize
    }

    /// Reads and observes every sector.
    pub fn verify(&mut self, rig: &Rig) -> Result<(), String> {
        let all = self.bytes(&(0..self.sectors()));
        self.observe(&all, &rig.read(all.clone()).map_err(|error| error.to_string())?)
    }

    /// Checks what was read after a recovery. That is from then on its only legal content.
    pub fn observe(&mut self, bytes: &Range<u64>, found: &[u8]) -> Result<(), String> {
        let mut sectors = self.sectors_of(bytes).zip(found.chunks(SECTOR_BYTES));
        sectors.try_for_each(|(sector, found)| self.observe_sector(sector, found))
    }

    fn observe_sector(&mut self, sector: usize, found: &[u8]) -> Result<(), String> {
        self.answered[sector] = None;
        let (offset, legal) = (self.start + sector as u64 * SECTOR, &mut self.legal[sector]);
        let content = legal.iter().copied().find(|content| found == content.sector(offset));
        *legal = vec![content.ok_or_else(|| {
            let stamped = (0..1000)
                .flat_map(|version| [Content::Stamped(version), Content::SelfSummed(version)]);
            let held =
                stamped.chain([Content::Zeros]).find(|content| found == content.sector(offset));
            format!("sector {sector} holds {held:?}, and none of the versions {legal:?}")
        })?];
        Ok(())
    }
}
