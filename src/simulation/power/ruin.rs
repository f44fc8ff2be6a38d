//! More damage than parity covers. It must stay where it is, and a salvage must lead to a healthy,
//! writable drive that has lost only what it listed.

use std::ops::Range;

use super::history::{BACKGROUND, History, Kept};
use super::recovery::text;
use crate::array::{ArrayState, Label};
use crate::disc::Areas;
use crate::engine::{ByteRange, Salvage};
use crate::geometry::address::{ArrayBlock, Row, Slot, VolumeBlock, bytes_in};
use crate::geometry::libraries::Libraries;
use crate::geometry::runs;
use crate::simulation::oracle::MayFail;
use crate::simulation::rig::pattern;
use crate::store::{Format, Store};
use crate::volume::Error;

fn is_listed(list: &[ByteRange], offset: u64) -> bool {
    list.iter().any(|range| (range.offset..range.offset + range.length).contains(&offset))
}

fn blocks(bytes: &Range<u64>) -> impl Iterator<Item = Range<u64>> + use<> {
    bytes.clone().step_by(4096).map(|offset| offset..offset + 4096)
}

impl History {
    pub fn ruin_and_salvage(&mut self) -> Result<(), String> {
        self.heal()?;
        self.flush().map_err(text)?;
        let written = self.rig.array().written();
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
        let mut elsewhere = self.blocks_outside(slot)?;
        let can_move = self.rig.stack().format() > Format::V1;
        match self.random.u8(..3) {
            0 => self.rig.stop(),
            1 => self.end_process(),
            _ => {
                elsewhere.clear();
                self.work_until_cut();
            }
        }

        let has_replica = self.random.u8(..4) > 0;
        if !has_replica {
            self.rig.disk.erase(&self.rig.controller().join("replica"));
        }
        let set_only = self.ruin(slot);
        tracing::info!(has_replica, set_only, "disc set {slot} is ruined");
        let started = self.rig.try_start();
        let has_replica = self.rig.array().has_replica() && has_replica;
        if set_only && has_replica {
            started.map_err(|error| format!("at the start: {error:#}"))?;
            self.count("dead sets that cost no others");
            for bytes in elsewhere {
                self.rig.read(bytes).map_err(|error| format!("beside a dead set: {error}"))?;
            }
            self.verify(MayFail::Any)?;
            self.write_beside_dead_set(can_move)?;
        }

        let foreseen = self.rig.stack().assess(&mut |_| true).map_err(text)?;
        let (salvage, was_cut) = self.salvage()?;
        self.count("salvages");
        tracing::info!("{salvage:?}");
        let unforeseen = salvage.losses.lost.iter().find(|range| {
            blocks(&(range.offset..range.offset + range.length))
                .any(|block| !is_listed(&foreseen.losses.lost, block.start))
        });
        if let Some(range) = unforeseen.filter(|_| !was_cut && has_replica) {
            return Err(format!("{range:?} is lost, and was not listed before"));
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
        let mut notes = foreseen.notes.iter().chain(&salvage.notes);
        let is_map_lost = notes
            .any(|note| note.contains("map is lost") || note.contains("map cannot"))
            || self.rig.array().logbook().read(|it| it.lost_in_map);
        self.check_snapshots(&salvage, is_map_lost)?;
        self.check_and_write_again(&salvage)
    }

    /// The window's blocks that depend on no disc of `slot`.
    fn blocks_outside(&self, slot: Slot) -> Result<Vec<Range<u64>>, String> {
        let geometry = self.rig.array().geometry();
        let first = ArrayBlock(u64::from(slot.0) * geometry.set_blocks());
        let on_set = self
            .rig
            .stack()
            .layout
            .owners(&[first..first + geometry.set_blocks()])
            .map_err(text)?;
        let is_on_set = |bytes: &Range<u64>| {
            on_set.iter().any(|it| it.contains(&VolumeBlock::containing(bytes.start)))
        };
        Ok(blocks(&self.window).filter(|bytes| !is_on_set(bytes)).collect())
    }

    fn work_until_cut(&mut self) {
        self.rig.power.set_fuse(Some(self.random.u64(1..100)));
        while self.rig.power.has_power() {
            let sectors = self.sectors();
            let _ =
                self.write(sectors).and_then(|()| self.flush()).and_then(|()| self.rig.migrate());
        }
        self.end_process();
    }

    /// Says whether it harmed only that set.
    fn ruin(&mut self, slot: Slot) -> bool {
        let geometry = self.rig.config.geometry();
        let (mut victims, all) = (Libraries::NONE, geometry.libraries().len());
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
        for library in victims.iter() {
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
                            }
                        }
                    }
                }
                _ => self.rig.disk.erase(&disc),
            }
        }
        kind != 0
    }

    /// A log goes on in the other sets.
    fn write_beside_dead_set(&mut self, can_move: bool) -> Result<(), String> {
        let is_log = self.rig.config.shown("array.layout") != "direct";
        // A crowded one has no room there.
        if is_log && can_move && self.background.is_empty() && self.random.bool() {
            self.count("writes beside a dead set");
            let sectors = self.sectors();
            let whole_blocks = sectors.start / 8 * 8..sectors.end.next_multiple_of(8);
            let content = self.content();
            self.oracle
                .write(&self.rig, whole_blocks.clone(), content)
                .and_then(|()| self.oracle.flush_sectors(&self.rig, whole_blocks.clone()))
                .and_then(|()| self.oracle.read(&self.rig, whole_blocks))
                .map_err(|error| format!("writing beside a dead set: {error}"))?;
        }
        Ok(())
    }

    /// Also says whether the power was cut meanwhile.
    fn salvage(&mut self) -> Result<(Salvage, bool), String> {
        let mut was_cut = false;
        loop {
            let longest = [50, 400, 3000][self.random.usize(..3)];
            let fuse = (self.random.u8(..3) == 0).then(|| self.random.u64(1..longest));
            self.install_blank_libraries();
            self.rig.power.set_fuse(fuse);
            let outcome = self.rig.stack().salvage(&mut |_| true);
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
        for (library, directory) in array.geometry().libraries().iter().zip(array.directories()) {
            if Label::read(&self.rig.disk, &directory).is_err() {
                array.install_blank(library, &directory).unwrap();
            }
        }
        array.poll_now();
    }

    fn check_and_write_again(&mut self, salvage: &Salvage) -> Result<(), String> {
        let lost = &salvage.losses.lost;
        let failed = self.verify(MayFail::Any)?;
        self.added = None;
        for sectors in failed {
            if !is_listed(lost, self.window.start + sectors.start as u64 * 512) {
                return Err(format!("sector {} is lost, and was not listed", sectors.start));
            }
        }
        for bytes in self.background.iter().flat_map(blocks) {
            match self.rig.read(bytes.clone()) {
                Ok(found) => assert!(found == pattern(bytes, BACKGROUND)),
                Err(_) if is_listed(lost, bytes.start) => {}
                Err(error) => return Err(format!("{bytes:?} was not listed: {error}")),
            }
        }

        let rewrite = |it: &mut Self| -> Result<(), Error> {
            it.rig.stack().layout.snapshots().into_iter().try_for_each(|snapshots| {
                // They may hold all the log's spare room.
                snapshots.list()?.iter().for_each(|snapshot| _ = snapshots.delete(&snapshot.name));
                Ok::<_, Error>(())
            })?;
            for ByteRange { offset, length } in lost.iter().copied() {
                let bytes = offset..offset + length;
                for outside in runs::around(&bytes, &it.window) {
                    if it.background.is_empty() {
                        it.rig.volume().trim(outside)
                    } else {
                        it.rig.try_put(outside, BACKGROUND)
                    }?;
                }
            }
            it.write(0..it.oracle.sectors())?;
            it.flush()
        };
        rewrite(self).map_err(|error| format!("writing after a salvage: {error}"))?;
        self.verify(MayFail::None).map(drop)
    }

    /// Checks the snapshots, and forgets them.
    fn check_snapshots(&mut self, salvage: &Salvage, is_map_lost: bool) -> Result<(), String> {
        for Kept { name, sectors, .. } in std::mem::take(&mut self.snapshots) {
            let content = self.oracle.content(&sectors);
            let losses = &salvage.losses.lost_in_snapshots;
            let lost = losses.iter().find(|it| it.snapshot == name).map_or(&[][..], |it| &it.lost);
            let exists =
                self.rig.stack().layout.snapshots().is_some_and(|it| it.open(&name).is_some());
            for (bytes, content) in blocks(&self.window).zip(content.chunks(4096)) {
                match self.rig.read_snapshot(&name, bytes.clone()) {
                    Ok(found) if found == content => {}
                    Ok(_) => return Err(format!("snapshot {name} has changed")),
                    Err(_) if is_listed(lost, bytes.start) => {}
                    // With the map, the snapshots' names may be lost.
                    Err(_) if !exists && is_map_lost => {}
                    Err(error) => return Err(format!("snapshot {name} was not listed: {error}")),
                }
            }
        }
        Ok(())
    }
}
