//! Sending, receiving, and backups that are cut short and resumed.

use std::ops::Range;

use super::history::{Delivery, History, Kept};
use crate::base::{Result, runs};
use crate::engine::BackupTerms;
use crate::simulation::content::Content;
use crate::simulation::rig::failed;
use crate::volume::ResumePoint;
use crate::volume::backup::{
    Identity, Preamble, Provenance, SendOptions, StreamReader, StreamRecord, StreamWriter,
};

impl History {
    /// What is sent must make the newest snapshot of the oldest.
    pub fn send(&mut self) -> Result<()> {
        let [old, new] = [0, self.snapshots.len() - 1].map(|at| self.snapshots[at].clone());
        if old.name == new.name {
            return self.toggle_snapshot();
        }
        let send = |it: &mut Self| {
            it.rig.send(&new.name, Some(&old.name), &SendOptions::default()).map_err(failed)
        };
        let stream = self.persist(send)?;
        let (mut reader, _) = StreamReader::open(&stream[..]).unwrap();
        let mut content = self.oracle.content(&old.sectors);
        while let Some(record) = reader.next(new.size).unwrap() {
            let (StreamRecord::Write(bytes)
            | StreamRecord::Zero(bytes)
            | StreamRecord::Lost(bytes)) = &record;
            let mut data = Vec::new();
            if let StreamRecord::Write(_) = record {
                data.resize((bytes.end - bytes.start) as usize, 0);
                reader.read(&mut data).unwrap();
            }
            for at in runs::overlap(bytes, &self.window).unwrap_or_default() {
                content[(at - self.window.start) as usize] =
                    *data.get((at - bytes.start) as usize).unwrap_or(&0);
            }
        }
        assert!(
            content == self.oracle.content(&new.sectors),
            "the stream of {} is wrong",
            new.name
        );
        self.count("sends");
        Ok(())
    }

    /// None if there are snapshots enough.
    fn plan_delivery(
        &mut self,
        base: Kept,
        changed: Vec<Range<usize>>,
    ) -> Result<Option<Delivery>> {
        let count = self.persist(|it| it.rig.stack().drive.snapshots().unwrap().list())?.len();
        let (name, size) = (self.new_name(), self.rig.volume().size());
        let mut made = Kept { name, size, guid: None, is_held: false, ..base };
        let mut changes = Vec::new();
        for sectors in changed {
            let content = if self.random.u8(..3) == 0 { Content::Zeros } else { self.content() };
            made.sectors[sectors.clone()].fill(content);
            changes.push((sectors, content));
        }
        let has_room = count <= 2 + 6 * usize::from(self.rig.is_worm());
        Ok(has_room.then_some(Delivery { base: base.name, made, changes }))
    }

    /// Leaves out what lies before the byte `from`.
    fn stream_of(&self, delivery: &Delivery, provenance: Option<Provenance>, from: u64) -> Vec<u8> {
        let mut stream = Vec::new();
        let base = Some(delivery.base.to_string());
        let preamble = Preamble { from: base, provenance, ..Preamble::default() };
        let mut writer = StreamWriter::begin(&mut stream, &preamble).unwrap();
        for (sectors, content) in &delivery.changes {
            match (runs::overlap(&self.oracle.bytes(sectors), &(from..u64::MAX)), content) {
                (None, _) => Ok(()),
                (Some(bytes), Content::Zeros) => writer.zero(bytes),
                (Some(bytes), _) => writer.write(bytes.start, &content.bytes(bytes)),
            }
            .unwrap();
        }
        writer.end().unwrap();
        stream
    }

    pub fn receive(&mut self, base: Kept) -> Result<()> {
        let changed = Vec::from_iter((0..self.random.u8(1..6)).map(|_| self.sectors()));
        let Some(delivery) = self.plan_delivery(base, changed)? else { return Ok(()) };
        let stream = self.stream_of(&delivery, None, 0);
        if self.random.u8(..4) == 0 {
            self.count("streams that were cut short");
            assert!(self.rig.receive(&stream[..stream.len() - 1], &delivery.made.name).is_err());
            return Ok(());
        }
        self.deliver(delivery.made, None, &stream)
    }

    /// It goes on from any snapshot, and so first undoes what the drive has changed since.
    pub fn begin_backup(&mut self) -> Result<()> {
        let base = self.snapshots[self.random.usize(..self.snapshots.len())].clone();
        let in_blocks = |it: Range<usize>| it.start / 8 * 8..it.end.next_multiple_of(8);
        let changed = runs::merged((0..self.random.u8(1..6)).map(|_| in_blocks(self.sectors())));
        self.flush()?;
        let Some(mut delivery) = self.plan_delivery(base, changed)? else { return Ok(()) };
        (delivery.made.guid, delivery.made.is_held) = (self.new_guid(), true);
        self.back_up(delivery, None)
    }

    pub fn resume_backup(&mut self) -> Result<()> {
        let Some(delivery) = self.backup.take() else { return Ok(()) };
        // The backup gives up what was written since, and the oracle must know that it was there.
        self.flush()?;
        self.persist(|it| {
            it.rig.migrate().and_then(|()| it.rig.stack().drive.snapshots().unwrap().settle())
        })?;
        let point = self.rig.stack().drive.snapshots().unwrap().resume_point();
        let has_base = self.snapshots.iter().any(|it| it.name == delivery.base);
        let Some(point) = point.filter(|it| has_base && Some(it.guid) == delivery.made.guid) else {
            return Ok(());
        };
        self.count("backups that were resumed");
        self.back_up(delivery, Some(point))
    }

    fn back_up(&mut self, delivery: Delivery, resume: Option<ResumePoint>) -> Result<()> {
        let from =
            self.persist(|it| it.rig.stack().drive.snapshot(&delivery.base).map_err(failed))?;
        let to = Identity { guid: delivery.made.guid, created: 0 };
        let provenance = Some(Provenance { from: Some((&from).into()), to });
        let stream =
            self.stream_of(&delivery, provenance, resume.as_ref().map_or(0, |it| it.next.offset()));
        let terms = BackupTerms { force: true, full: false, resume };
        self.backup = Some(delivery.clone());
        if self.random.u8(..3) == 0 {
            self.added = None;
            return self.deliver(delivery.made, Some(&terms), &stream);
        }
        self.count("backups that were cut short");
        let stream = &stream[..self.random.usize(..stream.len())];
        assert!(self.rig.receive_on(Some(&terms), stream, &delivery.made.name).is_err());
        Ok(())
    }

    fn deliver(&mut self, made: Kept, terms: Option<&BackupTerms>, stream: &[u8]) -> Result<()> {
        let (name, sectors) = (made.name.clone(), made.sectors.clone());
        self.expect_replacement(sectors, self.snapshots.iter().cloned().chain([made]).collect())?;
        let outcome = self.rig.receive_on(terms, stream, &name).map(drop).map_err(failed);
        if !self.rig.power.has_power() {
            self.count("crashes in a receive");
            return outcome;
        }
        self.count("receives");
        let is_excused = outcome.as_ref().is_err_and(|error| self.excuses(error));
        let has_worked = self.conclude_replacement()?;
        assert!(has_worked || outcome.is_err());
        if is_excused { Ok(()) } else { outcome }
    }
}
