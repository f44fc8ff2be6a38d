//! More damage than parity covers. It must stay where it is, and a salvage must lead to a healthy,
//! writable drive that has lost only what it listed.

use std::ops::Range;

use super::history::{BACKGROUND, History};
use super::recovery::text;
use super::verify::{Allowance, blocks};
use crate::array::{ArrayState, Label, Replacement};
use crate::base::{
    ArrayBlock, Error, Libraries, LibraryId, Place, Progress, Row, Slot, Wait, ZERO_BLOCK,
    bytes_in, runs,
};
use crate::engine::{ByteRange, Salvage};
use crate::hardware::disc::Areas;
use crate::simulation::Rig;
use crate::store::{Format, Store};

/// What a ruin has put beyond parity.
enum Ruined {
    /// So many libraries are gone that the drive is offline.
    Array,
    Blocks(Vec<Range<ArrayBlock>>),
}

impl History {
    /// A `stale` library first misses some writes, and then counts as one of the lost.
    pub fn ruin_and_salvage(&mut self, stale: Option<LibraryId>) -> Result<(), String> {
        self.heal()?;
        self.flush().and_then(|()| self.flush_volumes()).map_err(text)?;
        let written = self.rig.array().catalog().written();
        if !self.is_whole_and_calm()
            || written.is_empty()
            || !self.rig.array().logbook().lost().is_empty()
        {
            return Ok(());
        }
        if self.random.bool() {
            self.rig.migrate().map_err(text)?;
        }
        let slot = written[self.random.usize(..written.len())];
        let can_move = self.rig.stack().format() > Format::V1;
        let is_log = self.rig.config.shown("array.layout") != "direct";
        let had_replica = self.rig.array().replica().is_current();
        stale.map(|it| self.write_without(it)).transpose().map_err(text)?;
        match self.random.u8(..3) {
            0 => self.rig.stop(),
            1 => self.end_process(),
            _ => self.work_until_cut()?,
        }
        stale.inspect(|it| self.rig.disk.set_broken(&self.rig.library(it.0), false));

        let unharmed = self.rig.fork();
        let keeps_replica = self.random.u8(..4) > 0;
        if !keeps_replica {
            self.rig.disk.erase(&self.rig.controller().join("replica"));
        }
        let has_map = !is_log || (had_replica && keeps_replica);
        let ruined = self.ruin(slot, stale);
        tracing::info!(has_map, "disc set {slot} is ruined");
        let (started, mut unsettled) = (self.rig.try_start(), Some(self.oracle.clone()));
        let exposed = match ruined {
            Ruined::Blocks(blocks) if has_map && stale.is_none() => {
                started.as_ref().map_err(|error| format!("at the start: {error:#}"))?;
                Some(self.exposed_by(unharmed, &blocks)?)
            }
            _ => None,
        };
        if let Some(exposed) = &exposed {
            tracing::info!(?exposed);
            self.count("dead sets that cost no others");
            self.verify(exposed).map_err(|error| format!("beside a dead set: {error}"))?;
            // A log goes on in the other sets, unless it is crowded and has no room there.
            if is_log && can_move && self.background.is_empty() && self.random.bool() {
                self.write_beside_dead_set()?;
                unsettled = None;
            }
        } else if started.is_ok() {
            self.verify(&Allowance::everything())?;
        }
        // Until something is written, the salvage may still bring out a write that was never answered.
        if let Some(oracle) = unsettled {
            self.oracle = oracle;
        }

        let foreseen = self.rig.stack().assess(Progress::UNWATCHED).map_err(text)?;
        let (salvage, was_cut) = self.salvage()?;
        self.count("salvages");
        tracing::info!("{salvage:?}");
        let (foreseen, lost) = (Allowance::of(&foreseen.losses), Allowance::of(&salvage.losses));
        let unforeseen = lost.drive.iter().flat_map(blocks).find(|it| !foreseen.covers(it));
        if let Some(block) = unforeseen.filter(|_| !was_cut && has_map) {
            return Err(format!("{block:?} is lost, and was not listed before"));
        }
        let is_spared = |block: &Range<u64>| exposed.as_ref().is_some_and(|it| !it.covers(block));
        if let Some(block) = blocks(&self.window).find(|it| is_spared(it) && lost.covers(it)) {
            return Err(format!("{block:?} is given up, and was not harmed"));
        }
        if self.rig.state() != ArrayState::Healthy {
            return Err(format!("not healthy after a salvage: {:#?}", self.rig.array().report()));
        }
        if self.random.bool() {
            tracing::info!("the libraries must be enough again");
            self.rig.stop();
            self.rig.disk.erase(&self.rig.controller().join("replica"));
            self.rig.try_start().map_err(|error| format!("after a salvage: {error:#}"))?;
        }
        if !has_map {
            // With the map, the snapshots' names and holds may be lost, and a deletion undone.
            let snapshots = self.rig.stack().drive.snapshots().unwrap();
            self.snapshots.retain(|kept| snapshots.open(&kept.name).is_some());
            self.snapshots.iter_mut().for_each(|kept| kept.is_held = false);
            self.deleted.clear();
            self.forget_what_the_map_has_lost().map_err(text)?;
        }
        self.verify(&lost).map_err(|error| format!("it was not listed: {error}"))?;
        for bytes in self.background.clone() {
            self.verify_background(bytes, &lost)?;
        }
        self.write_again(&salvage).map_err(|error| format!("writing after a salvage: {error}"))?;
        self.verify(&Allowance::default()).map(drop)
    }

    /// What depends on `blocks`, as a copy of the array says that has not been harmed. A write that
    /// was not flushed may be kept there and dropped here, so its block may lie anywhere.
    fn exposed_by(&self, mut copy: Rig, blocks: &[Range<ArrayBlock>]) -> Result<Allowance, String> {
        copy.start();
        let mut exposed = Allowance::of(&copy.stack().losses(blocks).map_err(text)?);
        exposed.drive.extend(self.oracle.unflushed());
        if self.rig.is_worm() {
            let moved = self.moved_only_in(&copy, blocks, &exposed).map_err(text)?;
            exposed.drive.extend(moved);
        }
        Ok(exposed)
    }

    /// Such a write may also have merged other blocks. They still lie among the `ruined` ones here, where
    /// `copy` shows that they had their present content.
    fn moved_only_in(
        &self,
        copy: &Rig,
        ruined: &[Range<ArrayBlock>],
        exposed: &Allowance,
    ) -> Result<Vec<Range<u64>>, Error> {
        let (layout, mut moved) = (&self.rig.stack().drive.layout, Vec::new());
        for block in layout.owners(ruined)?.iter().flat_map(runs::each) {
            let (bytes, mut former) = (block.offset()..(block + 1).offset(), [ZERO_BLOCK]);
            if !exposed.covers(&bytes)
                && let Some(place) = layout.locate(block)?
            {
                copy.array().reader().read(place, &mut former, Wait::Yes)?;
                moved.extend((copy.read(bytes.clone())? == former[0]).then_some(bytes));
            }
        }
        Ok(moved)
    }

    /// The library may then return, and begin to catch up.
    fn write_without(&mut self, library: LibraryId) -> Result<(), Error> {
        self.count("ruins beside a stale library");
        for is_away in [true, self.random.bool()] {
            self.rig.disk.set_broken(&self.rig.library(library.0), is_away);
            self.rig.array().poll_now();
            (0..self.random.u8(..3)).for_each(|_| _ = self.rig.array().rebuilder().step());
            for _ in 0..self.random.u8(1..4) {
                let sectors = self.sectors();
                self.write(sectors)
                    .and_then(|()| self.flush())
                    .and_then(|()| self.rig.migrate())?;
            }
        }
        Ok(())
    }

    fn work_until_cut(&mut self) -> Result<(), String> {
        self.rig.power.set_fuse(Some(self.random.u64(1..100)));
        while self.rig.power.has_power() {
            let sectors = self.sectors();
            match self.write(sectors).and_then(|()| self.flush()).and_then(|()| self.rig.migrate())
            {
                Err(error) if self.rig.power.has_power() => return Err(text(error)),
                _ => {}
            }
        }
        self.end_process();
        Ok(())
    }

    fn ruin(&mut self, slot: Slot, stale: Option<LibraryId>) -> Ruined {
        let geometry = self.rig.config.geometry();
        let (spared, all) = (Libraries::from_iter(stale), geometry.libraries().len());
        let mut victims = spared;
        let count = match self.random.bool() {
            true => geometry.parity().len() + 1,
            false => self.random.usize(geometry.parity().len() + 1..=all),
        };
        while victims.len() < count {
            victims.insert(self.any_library());
        }
        let kind = self.random.u8(..4);
        let rows: Vec<_> = (0..8)
            .map(|_| Row(self.random.u64(..geometry.rows).min(self.random.u64(..geometry.rows))))
            .collect();
        let mut rotten = Vec::new();
        for library in (victims - spared).iter() {
            let disc = self.rig.disc(library, slot);
            match kind {
                0 => self.rig.disk.erase(&self.rig.library(library.0)),
                1 => {
                    let Ok(file) = self.rig.disk.open(&disc) else { continue };
                    let inherited = file.stat().bytes != Areas::of(&geometry).file_bytes();
                    let areas =
                        if inherited { Areas::inherited(&geometry) } else { Areas::of(&geometry) };
                    for rows in runs::of(rows.iter().copied()) {
                        let start = areas.blocks_start + bytes_in(rows.start.0);
                        // Only what is there, since blank rows are taken on trust.
                        for at in (start..areas.blocks_end()).step_by(4096).take(24) {
                            if file.next_data(at).unwrap() == Some(at) {
                                file.write_at(at + 100, b"rot").unwrap();
                                let row = Row((at - areas.blocks_start) / bytes_in(1));
                                let is_data =
                                    geometry.data().contains(library) && row.0 < geometry.rows;
                                rotten.extend(
                                    is_data.then(|| geometry.block(Place { slot, library, row })),
                                );
                            }
                        }
                    }
                }
                _ => self.rig.disk.erase(&disc),
            }
        }
        match kind {
            0 => Ruined::Array,
            1 => Ruined::Blocks(runs::of(rotten)),
            _ => Ruined::Blocks(runs::merged(
                geometry.blocks_in(slot, &(Row(0)..Row(geometry.rows))),
            )),
        }
    }

    fn write_beside_dead_set(&mut self) -> Result<(), String> {
        self.count("writes beside a dead set");
        let sectors = self.sectors();
        let whole_blocks = sectors.start / 8 * 8..sectors.end.next_multiple_of(8);
        let content = self.content();
        self.oracle
            .write(&self.rig, whole_blocks.clone(), content)
            .and_then(|()| self.oracle.flush_sectors(&self.rig, whole_blocks.clone()))
            .and_then(|()| self.oracle.read(&self.rig, whole_blocks))
            .map_err(|error| format!("writing beside a dead set: {error}"))
    }

    /// Also says whether the power was cut meanwhile.
    fn salvage(&mut self) -> Result<(Salvage, bool), String> {
        let mut was_cut = false;
        loop {
            let longest = [50, 400, 3000][self.random.usize(..3)];
            let fuse = (self.random.u8(..3) == 0).then(|| self.random.u64(1..longest));
            self.install_blank_libraries();
            self.rig.power.set_fuse(fuse);
            let outcome = self.rig.stack().salvage(Progress::UNWATCHED);
            if self.rig.power.has_power() {
                self.rig.power.set_fuse(None);
                let salvage = outcome.map_err(|error| format!("the salvage: {error}"))?;
                self.rig.stack().start(&self.rig.config).map_err(|error| format!("{error:#}"))?;
                return Ok((salvage, was_cut));
            }
            was_cut = true;
            self.count("crashes in a salvage");
            self.end_process();
            let _ = self.rig.try_start();
        }
    }

    fn install_blank_libraries(&self) {
        let array = self.rig.array();
        for (library, directory) in
            array.geometry().libraries().iter().zip(array.membership().directories())
        {
            if Label::read(&self.rig.disk, &directory).is_err() {
                Replacement::new(array, library, &directory).install(|| Ok(())).unwrap();
            }
        }
        array.poll_now();
    }

    fn write_again(&mut self, salvage: &Salvage) -> Result<(), Error> {
        (self.added, self.snapshots) = Default::default();
        self.delete_all_volumes()?;
        let layout = self.rig.stack().drive.layout.clone();
        // They may hold all the log's spare room.
        if let Some(snapshots) = layout.snapshots().filter(|it| !it.are_permanent()) {
            snapshots
                .list()?
                .iter()
                .try_for_each(|it| snapshots.delete(&it.name))
                .map_err(Error::host)?;
        }
        for ByteRange { offset, length } in salvage.losses.lost.iter().copied() {
            let bytes = offset..offset + length;
            for outside in runs::around(&bytes, &self.window) {
                if self.background.is_empty() {
                    self.rig.volume().trim(outside)
                } else {
                    self.rig.try_put(outside, BACKGROUND)
                }?;
            }
        }
        self.write(0..self.oracle.sectors())?;
        self.flush()
    }
}
