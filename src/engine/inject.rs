//! Doing harm to the hardware and to clients' requests, on request.

use std::collections::BTreeMap;
use std::ops::Range;
use std::path::PathBuf;
use std::sync::Arc;

use anyhow::{Context, bail, ensure};

use super::jobs::Jobs;
use super::losses::ByteRange;
use super::stack::{OutOfRange, Stack};
use crate::array::Scrub;
use crate::base::{BLOCK_BYTES, Place, Progress, Size, VolumeBlock, bytes_in, runs};
use crate::hardware::library::{Fault, Flaw, FlawKind, MAX_FAULTS, Part};
use crate::nbd::front::{Front, FrontFault, FrontFaults};
use crate::store::{SideFile, VolatileStore};
use crate::volume::Volume;

/// The most that one command spoils.
const MAX_FLAW_BYTES: u64 = 64 << 20;
const UNSAVED: &str = "the change holds only until the server stops, because it could not be saved";

pub struct Injector {
    controller: PathBuf,
    stack: Arc<Stack>,
    jobs: Arc<Jobs>,
    front: Arc<Front>,
    front_faults: SideFile<Vec<FrontFault>>,
    /// Present with `faults.power_cut`.
    volatile: Option<VolatileStore>,
}

impl Injector {
    pub(super) fn new(
        controller: PathBuf,
        stack: Arc<Stack>,
        jobs: Arc<Jobs>,
        volatile: Option<VolatileStore>,
    ) -> Self {
        let env = stack.array.env();
        let front_faults = SideFile::new(env.store.clone(), &controller);
        // Faults are no part of the data, so a file that cannot be read only ends them.
        let faults =
            FrontFaults::new(front_faults.load(env.array).ok().flatten().unwrap_or_default());
        let front = Front::new(faults, env.clock.clone()).into();
        Self { controller, stack, jobs, front, front_faults, volatile }
    }

    pub(super) fn front(&self) -> &Arc<Front> {
        &self.front
    }

    pub fn inject_at_front(&self, fault: FrontFault) -> anyhow::Result<()> {
        ensure!(fault.is_sound(), OutOfRange("that fault's values make no sense".into()));
        fault.bytes.iter().try_for_each(|bytes| self.check_end(bytes.end))?;
        self.front.faults.add(fault)?;
        self.save_front_faults()
    }

    pub(super) fn save_front_faults(&self) -> anyhow::Result<()> {
        let saved =
            self.front_faults.save(self.stack.array.stamp(), || self.front.faults.unspent());
        saved.context(UNSAVED)
    }

    /// The faults in force.
    pub fn faults(&self) -> Vec<Fault> {
        self.stack.array.faults().list()
    }

    /// Adds a fault of a part, in place of any other of its kind.
    pub fn inject(&self, fault: Fault) -> anyhow::Result<()> {
        let part = fault.part().context("that fault belongs to no part")?;
        self.stack.check_part(part)?;
        self.change_faults(|list| {
            let kind = std::mem::discriminant(&fault);
            list.retain(|old| old.part() != Some(part) || std::mem::discriminant(old) != kind);
            list.push(fault);
        })
    }

    pub fn repair(&self, part: Part) -> anyhow::Result<()> {
        self.stack.check_part(part)?;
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
        let layout = &self.stack.drive.layout;
        self.stack.drive.controller.flush()?;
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

    /// Empties the battery, and keeps it so until the faults are cleared.
    pub fn drain_battery(&self, is_wanted: bool) -> anyhow::Result<()> {
        let battery = self.stack.battery();
        ensure!(
            is_wanted || battery.report().file.is_some(),
            "the array has no battery. Set controller.battery"
        );
        battery.set_drained(true).context("the battery's label cannot be written")?;
        self.jobs.wake();
        Ok(())
    }

    /// Ends every fault, and restores the corrupted blocks that are still so.
    pub fn clear_faults(&self) -> anyhow::Result<()> {
        self.front.faults.clear();
        let cleared = self.stack.array.faults().change(std::mem::take);
        self.faults_changed().and(self.save_front_faults())?;
        self.stack.battery().set_drained(false)?;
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
        Ok(flaws(array.faults().list()).try_for_each(|flaw| {
            Scrub::new(array).rows(flaw.slot, flaw.rows, Progress::UNWATCHED)
        })?)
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
        self.stack.battery().lose_power().context("the battery's label cannot be written")?;
        let mut random = fastrand::Rng::with_seed(seed);
        // Losing every unflushed write is a possible outcome too.
        self.stack.controllers().iter().for_each(|(_, it)| _ = it.spill(&mut random));
        store.cut(random.u64(..)).map(drop).context("the cut was not completed")
    }

    fn blocks_to_spoil(
        &self,
        ByteRange { offset, length }: ByteRange,
    ) -> anyhow::Result<Range<VolumeBlock>> {
        ensure!(
            (1..=MAX_FLAW_BYTES).contains(&length),
            OutOfRange(format!("the length must be from 1 to {}", Size(MAX_FLAW_BYTES)))
        );
        let end = offset.saturating_add(length);
        self.check_end(end)?;
        Ok(VolumeBlock::containing(offset)..VolumeBlock(end.div_ceil(BLOCK_BYTES as u64)))
    }

    fn check_end(&self, end: u64) -> Result<(), OutOfRange> {
        let size = self.stack.drive.controller.size();
        let why = || format!("that range runs past the end of the drive, which has {size} bytes");
        if end <= size { Ok(()) } else { Err(OutOfRange(why())) }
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
            .stack
            .store()
            .create_directory(&self.controller)
            .and_then(|()| array.faults().save(array.stamp()));
        if self.stack.is_started() {
            array.poll_now();
            self.jobs.wake();
        }
        saved.context(UNSAVED)
    }
}

fn flaws(faults: Vec<Fault>) -> impl Iterator<Item = Flaw> {
    faults.into_iter().filter_map(|fault| match fault {
        Fault::Flaw(flaw) => Some(flaw),
        _ => None,
    })
}
