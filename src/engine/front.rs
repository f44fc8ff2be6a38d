//! The tester's side of a server: faults at the front, the log of writes, and the trace.

use std::path::{Path, PathBuf};

use anyhow::{Context, ensure};
use tracing::warn;

use super::{Engine, OutOfRange, controller_directory};
use crate::model::clock::Trace;
use crate::nbd::front::FrontFault;
use crate::nbd::write_log::Recorder;

/// So many steps are taken to find whether a drive holds anything.
const SURVEY_STEPS: usize = 256;

pub(super) fn faults_path(directory: &Path) -> PathBuf {
    controller_directory(directory).join("front-faults")
}

impl Engine {
    pub fn inject_at_front(&self, fault: FrontFault) -> anyhow::Result<()> {
        let size = self.drive().size();
        ensure!(fault.is_sound(), OutOfRange("that fault's values make no sense".into()));
        ensure!(
            fault.bytes.as_ref().is_none_or(|bytes| bytes.end <= size),
            OutOfRange(format!(
                "that range runs past the end of the drive, which has {size} bytes"
            ))
        );
        self.front.faults.add(fault)?;
        self.save_front_faults()
    }

    pub(super) fn save_front_faults(&self) -> anyhow::Result<()> {
        let saved = self.front.faults.save(
            self.store(),
            &faults_path(&self.directory),
            self.stack.array.id(),
        );
        saved.context("the change holds only until the server stops, because it could not be saved")
    }

    /// Call it before any client is served.
    pub fn record_to(&self, path: &Path) -> anyhow::Result<()> {
        let (drive, mut at) = (self.drive(), 0);
        for _ in 0..SURVEY_STEPS {
            let extents = (at < drive.size()).then(|| drive.extents(at..drive.size()).ok());
            let holes = extents.flatten().into_iter().flatten().take_while(|extent| !extent.stored);
            at += holes.map(|hole| hole.bytes).sum::<u64>();
        }
        let had_data = at < drive.size();
        if had_data {
            warn!(
                "the drive is not blank, so replaying the log will need an image of it as --base"
            );
        }
        let _ = self.front.recorder.set(Recorder::create(path, drive.size(), had_data)?);
        Ok(())
    }

    pub fn trace_to(&self, path: &Path) -> anyhow::Result<()> {
        let trace =
            Trace::create(path).with_context(|| format!("cannot trace to {}", path.display()))?;
        self.stack.clock().trace_to(trace);
        Ok(())
    }

    pub fn mark(&self, name: &str) -> anyhow::Result<()> {
        let recorder = self.front.recorder.get();
        recorder
            .context("no server is recording this drive. Start one with --record FILE")?
            .mark(name)
    }

    /// Fails if the drive's content is being logged, which `what` would change behind the log's back.
    pub(super) fn check_unrecorded(&self, what: &str) -> anyhow::Result<()> {
        ensure!(
            self.front.recorder.get().is_none(),
            "the server is recording, and allows no {what}"
        );
        Ok(())
    }
}
