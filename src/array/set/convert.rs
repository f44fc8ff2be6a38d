//! Giving a set that was made in format 1 the tags of format 2.
//!
//! The blocks stay where they are. New tags are written to an area of their own and synced on every
//! disc, and only then does a checkpoint move the header's `converted` row past them. So at any
//! moment each row has one whole set of tags that counts.

use std::sync::Arc;

use super::solve::RowBatch;
use super::{OpenSet, RepairReport, SetAccess, View};
use crate::array::set_error::SetError;
use crate::base::{Error, Row, runs};
use crate::hardware::disc::Tag;

/// One step holds the set's writers up for so many batches of rows.
const STEP_BATCHES: usize = 16;

impl OpenSet {
    /// Repairs and converts the next rows, and returns where it has come to. Rows that are void may be
    /// torn, and stay so.
    pub fn convert(&mut self, access: &mut SetAccess<'_>) -> Result<Row, SetError> {
        let voids = self.voids();
        let view = self.view.clone();
        let all = self.view.all();
        let end = Row(self.view.geometry.rows);
        if view.current != all {
            return Err(Error::CannotUpgrade(view.slot).into());
        }
        let short = all.filter(|at| !view.member(at).disc.suits(Row(1)));
        if view.unconverted && !short.is_empty() {
            self.checkpoint_if_dirty()?;
            view.each(short, |_, member| member.driver.library.extend_disc(&member.disc))?;
            return Err(SetError::DiscDropped);
        }
        self.begin()?;
        let mut done = self.converted;
        let mut findings = Vec::new();
        while done < end && findings.len() < STEP_BATCHES {
            let mut rows = view.next_stretch(done..end, &[])?.rows;
            let bounds = voids.iter().flat_map(|void| [void.start, void.end]);
            rows.end = bounds.filter(|bound| *bound > rows.start).fold(rows.end, Ord::min);
            let is_void = voids.iter().any(|void| void.contains(&rows.start));
            let mut tags = vec![Vec::new(); all.len()];
            if !rows.is_empty() {
                let batch = self.solve(access, rows.clone())?;
                findings.push(self.repair_before_converting(access, &batch, is_void)?);
                tags = view.new_tags(&batch, is_void);
            }
            self.journal.note_unsynced(all);
            view.each(all, |library, member| {
                Ok(member.reach()?.prepare_new_tags(&(done..rows.end), &tags[library.index()])?)
            })?;
            done = rows.end;
        }
        self.converted = done;
        self.checkpoint()?;
        if done == end {
            self.finish_converting()?;
        }
        findings.iter().for_each(|findings| findings.log_losses(&view, &self.context.logbook));
        Ok(done)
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

    fn finish_converting(&mut self) -> Result<(), SetError> {
        // Neither copy of a header may lead to the old tags once they are gone.
        self.checkpoint_for_idle()?;
        self.view
            .each(self.view.current, |_, member| Ok(member.reach()?.release_inherited_tags()?))?;
        self.view = Arc::new(View { unconverted: false, ..View::clone(&self.view) });
        self.enter_catalog()
    }
}

impl View {
    /// For each library, its tags in format 2.
    fn new_tags(&self, batch: &RowBatch, is_void: bool) -> Vec<Vec<Tag>> {
        let code = &self.code;
        let format = self.member(Default::default()).disc.tagging().newest_format();
        let mut columns = vec![Vec::new(); self.members.len()];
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
}
