//! Giving a worn disc all its alternate sectors back.
//!
//! This stands for copying the cartridge to a blank one, so the medium's rules do not apply.

use std::io;
use std::ops::Range;

use super::Disc;
use super::alternates::{Alternates, PhysicalBlock};
use super::tags::is_zeros;
use crate::base::{Row, ZERO_BLOCK};
use crate::store::Source;

impl Disc {
    /// Copies every row that has moved back to its own place. A crash leaves each row as it was.
    pub fn renew(&self) -> io::Result<()> {
        let worn = self.alternates.read().clone();
        let next = |row: &Row| worn.next_moved(*row + 1);
        for row in std::iter::successors(worn.next_moved(Row(0)), next) {
            self.copy_home(row, &worn.first_segment(&(row..row + 1)))?;
        }
        self.writer().sync_and_wait()?;

        // No alternate may be handed out again while it still holds an old version of some row.
        self.save_alternates(worn.without_moves())?;
        let used = PhysicalBlock(self.geometry.rows)..self.areas.all_physical().end;
        for area in self.areas.tag_areas() {
            self.file.punch(area.bytes(&used))?;
        }
        self.file.punch(self.areas.blocks(&used))?;
        self.writer().sync_and_wait()?;
        self.save_alternates(Alternates::new(self.geometry.rows, self.areas.physical_blocks))
    }

    fn copy_home(&self, row: Row, alternate: &Range<PhysicalBlock>) -> io::Result<()> {
        let home = PhysicalBlock::home_of(&(row..row + 1));
        let area = self.tagging.area(row);
        let mut is_blank = false;
        let _ = self.read_tags(&(row..row + 1), Source::Any, |_, tag| is_blank = tag.is_blank());
        if is_blank {
            self.file.punch(area.bytes(&home))?;
            return self.file.punch(self.areas.blocks(&home));
        }
        let mut tag = vec![0; area.tag_bytes as usize];
        let mut block = ZERO_BLOCK;
        let read = self
            .read_counted(area.bytes(alternate).start, &mut tag)
            .and_then(|()| self.read_counted(self.areas.block(alternate.start), &mut block));
        // At home no tag would mean a blank row, so it gets one that fails its check.
        if read.is_err() || is_zeros(&tag) {
            tag.fill(u8::MAX);
        }
        self.file.write_at(area.bytes(&home).start, &tag)?;
        self.file.write_at(self.areas.block(home.start), &block)
    }
}
