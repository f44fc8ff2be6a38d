//! Doing harm to the hardware, on request.

use std::collections::BTreeMap;
use std::ops::Range;

use anyhow::{Context, bail, ensure};

use super::status::ByteRange;
use super::{Engine, controller_directory};
use crate::base::{BLOCK_BYTES, Place, Size, VolumeBlock, bytes_in, runs};
use crate::hardware::library::{Fault, Flaw, FlawKind, MAX_FAULTS, Part};
use crate::volume::Volume;

/// The most that one command spoils.
const MAX_FLAW_BYTES: u64 = 64 << 20;

/// A command names a part or a range that this array does not have.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct OutOfRange(pub(super) String);

impl Engine {
    /// The faults in force.
    pub fn faults(&self) -> Vec<Fault> {
        self.stack.array.faults().list()
    }

    /// Adds a fault of a part, in place of any other of its kind.
    pub fn inject(&self, fault: Fault) -> anyhow::Result<()> {
        let part = fault.part().context("that fault belongs to no part")?;
        self.check_part(part)?;
        self.change_faults(|list| {
            let kind = std::mem::discriminant(&fault);
            list.retain(|old| old.part() != Some(part) || std::mem::discriminant(old) != kind);
            list.push(fault);
        })
    }

    pub fn repair(&self, part: Part) -> anyhow::Result<()> {
        self.check_part(part)?;
        self.stack.array.faults().repair(part);
        self.faults_changed()
    }

    /// Gives a flaw to the stored blocks among `bytes`, and returns how many got it.
    pub fn spoil(&self, kind: FlawKind, bytes: ByteRange) -> anyhow::Result<u64> {
        let blocks = self.blocks_to_spoil(bytes)?;
        if kind == FlawKind::Miswrite {
            self.change_faults(|list| list.push(Fault::Miswrite(blocks.clone())))?;
            return Ok(blocks.end - blocks.start);
        }
        let array = &self.stack.array;
        let layout = &self.stack.layout;
        self.stack.controller.flush()?;
        let (mut flaws, mut count) = (Vec::new(), 0);
        // A log may put neighbours in one row, and so short a range is promised to be safe.
        let mut hits = (bytes.length <= bytes_in(array.geometry().unit_rows)).then(BTreeMap::new);
        for block in runs::each(&blocks) {
            let Some(place) = layout.locate(block)?.map(|at| array.geometry().place(at)) else {
                continue;
            };
            if let Some(hits) = &mut hits {
                let in_row = hits.entry((place.slot, place.row)).or_insert(0);
                *in_row += 1;
                if *in_row > array.geometry().parity_libraries {
                    continue;
                }
            }
            if kind == FlawKind::Unreadable || array.scramble(place, false)? {
                Flaw::at(kind, place, block).push_onto(&mut flaws);
                count += 1;
            }
        }
        ensure!(
            count > 0,
            "no disc in service holds anything intact at that offset. Write there first"
        );
        self.change_faults(|list| list.append(&mut flaws))?;
        Ok(count)
    }

    /// Ends every fault, and restores the corrupted blocks that are still so.
    pub fn clear_faults(&self) -> anyhow::Result<()> {
        self.front.faults.clear();
        let cleared = self.stack.array.faults().change(std::mem::take);
        self.faults_changed().and(self.save_front_faults())?;
        for Flaw { library, slot, rows, .. } in
            flaws(cleared).filter(|flaw| flaw.kind == FlawKind::Corrupt)
        {
            for row in runs::each(&rows) {
                self.stack.array.scramble(Place { slot, library, row }, true)?;
            }
        }
        Ok(())
    }

    /// Has the controller read the rows that have flaws, so that it finds and repairs them.
    pub fn visit_flaws(&self) -> anyhow::Result<()> {
        let array = &self.stack.array;
        Ok(flaws(array.faults().list())
            .try_for_each(|flaw| array.scrub_rows(flaw.slot, flaw.rows))?)
    }

    /// Keeps a seeded choice of the writes that were not synced, and loses the rest. Nothing can
    /// be read or written afterwards, and the caller ends the process.
    pub fn cut_power(&self, seed: u64) -> anyhow::Result<()> {
        let Some(store) = &self.volatile else {
            bail!(
                "this server keeps nothing to undo writes with. Start it with --set faults.power_cut=true"
            );
        };
        self.stack.clock().stop();
        self.front.close();
        let mut random = fastrand::Rng::with_seed(seed);
        // Losing every unflushed write is a possible outcome too.
        let _ = self.stack.controller.spill(&mut random);
        store.cut(random.u64(..)).map(drop).context("the cut was not completed")
    }

    fn blocks_to_spoil(
        &self,
        ByteRange { offset, length }: ByteRange,
    ) -> anyhow::Result<Range<VolumeBlock>> {
        let size = self.stack.controller.size();
        ensure!(
            (1..=MAX_FLAW_BYTES).contains(&length),
            OutOfRange(format!("the length must be from 1 to {}", Size(MAX_FLAW_BYTES)))
        );
        let end = offset.checked_add(length).filter(|end| *end <= size);
        let end = end.ok_or_else(|| {
            OutOfRange(format!("that range runs past the end of the drive, which has {size} bytes"))
        })?;
        Ok(VolumeBlock::containing(offset)..VolumeBlock(end.div_ceil(BLOCK_BYTES as u64)))
    }

    pub(super) fn check_part(&self, part: Part) -> anyhow::Result<()> {
        let geometry = self.stack.array.geometry();
        let (what, count) = match part {
            _ if !geometry.libraries().contains(part.library()) => {
                ("the libraries", geometry.libraries().len())
            }
            Part::Drive(_, drive) if drive.0 >= geometry.drives => {
                ("a library's drives", geometry.drives.into())
            }
            Part::Disc(_, slot) if slot.0 >= geometry.slots => {
                ("a library's slots", geometry.slots.into())
            }
            _ => return Ok(()),
        };
        bail!(OutOfRange(format!("there is no {part}: {what} are 0 to {}", count - 1)))
    }

    fn change_faults(&self, change: impl FnOnce(&mut Vec<Fault>)) -> anyhow::Result<()> {
        let faults = self.stack.array.faults();
        ensure!(
            faults.list().len() < MAX_FAULTS,
            "there are {MAX_FAULTS} faults already. `clear` ends them"
        );
        faults.change(change);
        self.faults_changed()
    }

    pub(super) fn faults_changed(&self) -> anyhow::Result<()> {
        let array = &self.stack.array;
        let saved = self
            .store()
            .create_directory(&controller_directory(&self.directory))
            .and_then(|()| array.faults().save(array.stamp()));
        if self.is_started() {
            array.poll_now();
            self.threads.lock().wake();
        }
        saved.context("the change holds only until the server stops, because it could not be saved")
    }
}

fn flaws(faults: Vec<Fault>) -> impl Iterator<Item = Flaw> {
    faults.into_iter().filter_map(|fault| match fault {
        Fault::Flaw(flaw) => Some(flaw),
        _ => None,
    })
}
