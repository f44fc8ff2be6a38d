//! Recording what a server does: the log of writes, and the trace.

use std::path::Path;

use anyhow::Context;
use tracing::warn;

use super::Engine;
use crate::model::clock::Trace;
use crate::nbd::write_log::Recorder;

/// So many steps are taken to find whether a drive holds anything.
const SURVEY_STEPS: usize = 256;

impl Engine {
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
}
