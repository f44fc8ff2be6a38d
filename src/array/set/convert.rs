//! Giving a set that was made in format 1 the tags of format 2.
//!
//! The blocks stay where they are. New tags are written to an area of their own and synced on every
//! disc, and only then does a checkpoint move the header's `converted` row past them. So at any
//! moment each row has one whole set of tags that counts.

use std::ops::Range;
use std::sync::Arc;

use super::repair::RowBatch;
use super::{OpenSet, RepairReport, SetAccess, View};
use crate::array::raid::SetError;
use crate::base::{Error, Row, Slot, runs};
use crate::hardware::disc::Tag;

/// One step holds the set's writers up for so many batches of rows.
const STEP_BATCHES: usize = 16;

#[derive(Debug, thiserror::Error)]
#[error(
    "disc set {0} lacks a disc, and an upgrade needs them all. `railyard status` shows what to do"
)]
struct Incomplete(Slot);

impl OpenSet {
    /// Converts the next rows, and repairs them first. Rows in `voids` may be torn, and stay so.
    pub fn convert(
        &mut self,
        access: &mut SetAccess<'_>,
        voids: &[Range<Row>],
    ) -> Result<Vec<RepairReport>, SetError> {
        let raid = self.raid.clone();
        let view = self.view.clone();
        let all = raid.geometry().libraries();
        let end = Row(raid.geometry().rows);
        if view.current != all {
            return Err(Error::failed(Incomplete(view.slot)).into());
        }
        let short = all.filter(|at| !view.member(at).disc.suits(Row(1)));
        if view.unconverted && !short.is_empty() {
            self.checkpoint_if_dirty()?;
            view.each(&raid, short, |_, member| member.driver.library.extend_disc(&member.disc))?;
            return Err(SetError::DiscDropped);
        }
        self.begin()?;
        let mut done = self.converted;
        let mut findings = Vec::new();
        while done < end && findings.len() < STEP_BATCHES {
            let (_, mut rows) = self.next_batch(done..end, &[])?;
            let bounds = voids.iter().flat_map(|void| [void.start, void.end]);
            rows.end = bounds.filter(|bound| *bound > rows.start).fold(rows.end, Ord::min);
            let is_void = voids.iter().any(|void| void.contains(&rows.start));
            let mut tags = vec![Vec::new(); all.len()];
            if !rows.is_empty() {
                let batch = self.solve(access, rows.clone())?;
                findings.push(self.repair_before_converting(access, &batch, is_void)?);
                tags = self.new_tags(&batch, is_void);
            }
            self.journal.unsynced = all;
            view.each(&raid, all, |library, member| {
                Ok(member.reach()?.prepare_new_tags(&(done..rows.end), &tags[library.index()])?)
            })?;
            done = rows.end;
        }
        self.converted = done;
        self.checkpoint()?;
        if done == end {
            self.finish_converting()?;
        }
        Ok(findings)
    }

    fn repair_before_converting(
        &mut self,
        access: &mut SetAccess<'_>,
        batch: &RowBatch,
        is_void: bool,
    ) -> Result<RepairReport, SetError> {
        for row in runs::each(&batch.rows) {
            let check = batch.row(row).2;
            if !is_void || check.obstacle.is_some() {
                self.may_give_up(row, check)?;
            }
        }
        if is_void { Ok(RepairReport::default()) } else { self.repair(access, batch, true) }
    }

    /// For each library, its tags in format 2.
    fn new_tags(&self, batch: &RowBatch, is_void: bool) -> Vec<Vec<Tag>> {
        let code = &self.raid.code;
        let format = self.view.member(Default::default()).disc.new_tag_format();
        let mut columns = vec![Vec::new(); self.view.members.len()];
        for row in runs::each(&batch.rows) {
            let (old, blocks, check) = batch.row(row);
            let data = old.iter().zip(blocks).take(code.data.len());
            let mut tags: Vec<_> = data
                .map(|(old, block)| if old.is_written() { format.tag(block) } else { *old })
                .collect();
            for at in code.parity.iter() {
                tags.push(code.parity_tag_of_row(format, &tags, &blocks[at.index()]));
            }
            if is_void {
                check.damaged.iter().for_each(|at| tags[at.index()] = Tag::UNKNOWN);
            }
            columns.iter_mut().zip(tags).for_each(|(column, tag)| column.push(tag));
        }
        columns
    }

    fn finish_converting(&mut self) -> Result<(), SetError> {
        // Neither copy of a header may lead to the old tags once they are gone.
        self.checkpoint_for_idle()?;
        self.view.each(&self.raid, self.view.current, |_, member| {
            Ok(member.reach()?.release_inherited_tags()?)
        })?;
        self.view = Arc::new(View { unconverted: false, ..View::clone(&self.view) });
        self.enter_catalog()
    }
}
