//! Giving a set that was made in format 1 the tags of format 2.
//!
//! The blocks stay where they are. New tags are written to an area of their own and synced on every
//! disc, and only then does a checkpoint move the header's `converted` row past them. So at any
//! moment each row has one whole set of tags that counts.

use std::ops::Range;
use std::sync::Arc;

use super::mend::Sheet;
use super::{Findings, OpenSet, View, Visit};
use crate::array::parity::parity_tag;
use crate::array::rack::Halt;
use crate::disc::Tag;
use crate::model::address::{Row, Slot};
use crate::model::runs;
use crate::volume::Error;

/// One step holds the set's writers up for so many sheets.
const STEP_SHEETS: usize = 16;

#[derive(Debug, thiserror::Error)]
#[error(
    "disc set {0} lacks a disc, and an upgrade needs them all. `railyard status` shows what to do"
)]
struct Incomplete(Slot);

impl OpenSet {
    /// Converts the next rows, and repairs them first. Rows in `voids` may be torn, and stay so.
    pub fn convert(
        &mut self,
        visit: &mut Visit<'_>,
        voids: &[Range<Row>],
    ) -> Result<Vec<Findings>, Halt> {
        let (rack, view) = (self.rack.clone(), self.view.clone());
        let (all, end) = (rack.geometry.libraries(), Row(rack.geometry.rows));
        if view.current != all {
            return Err(Error::failed(Incomplete(view.slot)).into());
        }
        let short = all.filter(|at| !view.member(at).disc.suits(Row(1)));
        if view.unconverted && !short.is_empty() {
            self.settle()?;
            view.each(&rack, short, |_, member| member.station.library.extend_disc(&member.disc))?;
            return Err(Halt::Dropped);
        }
        self.begin()?;
        let (mut done, mut findings) = (self.converted, Vec::new());
        while done < end && findings.len() < STEP_SHEETS {
            let (_, mut rows) = self.next_sheet(done..end, &[])?;
            let bounds = voids.iter().flat_map(|void| [void.start, void.end]);
            rows.end = bounds.filter(|bound| *bound > rows.start).fold(rows.end, Ord::min);
            let is_void = voids.iter().any(|void| void.contains(&rows.start));
            let mut tags = vec![Vec::new(); all.len()];
            if !rows.is_empty() {
                let sheet = self.solve(visit, rows.clone())?;
                findings.push(self.repair_before_converting(visit, &sheet, is_void)?);
                tags = self.new_tags(&sheet, is_void);
            }
            self.lap.unsynced = all;
            view.each(&rack, all, |library, member| {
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
        visit: &mut Visit<'_>,
        sheet: &Sheet,
        is_void: bool,
    ) -> Result<Findings, Halt> {
        for row in runs::each(&sheet.rows) {
            let verdict = sheet.row(row).2;
            if !is_void || verdict.obstacle.is_some() {
                self.may_give_up(row, verdict)?;
            }
        }
        if is_void { Ok(Findings::default()) } else { self.mend(visit, sheet, true) }
    }

    /// For each library, its tags in format 2.
    fn new_tags(&self, sheet: &Sheet, is_void: bool) -> Vec<Vec<Tag>> {
        let code = &self.rack.code;
        let format = self.view.member(Default::default()).disc.new_tag_format();
        let mut columns = vec![Vec::new(); self.view.members.len()];
        for row in runs::each(&sheet.rows) {
            let (old, blocks, verdict) = sheet.row(row);
            let data = old.iter().zip(blocks).take(code.data.len());
            let mut tags: Vec<_> = data
                .map(|(old, block)| if old.is_written() { format.tag(block) } else { *old })
                .collect();
            let digest = code.digest(format, &tags, code.data);
            tags.extend(
                code.parity.iter().map(|at| parity_tag(format, &blocks[at.index()], digest)),
            );
            if is_void {
                verdict.damaged.iter().for_each(|at| tags[at.index()] = Tag::UNKNOWN);
            }
            columns.iter_mut().zip(tags).for_each(|(column, tag)| column.push(tag));
        }
        columns
    }

    fn finish_converting(&mut self) -> Result<(), Halt> {
        // Neither copy of a header may lead to the old tags once they are gone.
        self.rest()?;
        self.view.each(&self.rack, self.view.current, |_, member| {
            Ok(member.reach()?.release_inherited_tags()?)
        })?;
        self.view = Arc::new(View { unconverted: false, ..View::clone(&self.view) });
        self.enter_catalog()
    }
}
