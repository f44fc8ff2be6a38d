//! Running a command from the settings.

use std::os::unix::fs::MetadataExt;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{Child, Command, ExitStatus, Stdio};
use std::time::{Duration, Instant};

use anyhow::{Context, bail, ensure};
use rustix::process::{Pid, Signal, geteuid, kill_process_group};

use super::directory::settings_path;
use crate::store::spawn_detached;

const POLL_INTERVAL: Duration = Duration::from_millis(2);

pub struct Hook<'a> {
    /// The setting that names it.
    pub key: &'static str,
    pub command: &'a str,
    /// The array's.
    pub directory: &'a Path,
    pub timeout: Duration,
}

impl Hook<'_> {
    /// What it prints goes to the log. When its time is up, it is killed with all that it has started.
    pub fn run(&self, variables: &[(&str, &str)]) -> anyhow::Result<()> {
        let Self { key, directory, timeout, .. } = *self;
        let mut command = Command::new("sh");
        command.args(["-c", self.command]).envs(variables.iter().copied());
        command.env("RAILYARD_ARRAY", directory).env_remove("NOTIFY_SOCKET");
        command.stdin(Stdio::null()).stdout(std::io::stderr()).process_group(0);
        // Or whoever can write the settings would become root when root runs a command on the array.
        let owner =
            settings_path(directory).metadata().with_context(|| format!("cannot run {key}"))?;
        if geteuid().is_root() && owner.uid() != 0 {
            command.uid(owner.uid()).gid(owner.gid());
        }
        let mut child = command.spawn().with_context(|| format!("cannot run {key}"))?;
        let Some(status) = wait_for(&mut child, timeout)? else {
            let _ = kill_process_group(Pid::from_child(&child), Signal::KILL);
            // It may be stuck in the kernel, as on a frozen filesystem.
            spawn_detached("hook", move || _ = child.wait())?;
            bail!("{key} has not ended within hook.timeout, which is {timeout:?}");
        };
        ensure!(status.success(), "{key} has failed ({status})");
        Ok(())
    }
}

/// None if the process has not ended in time.
pub fn wait_for(child: &mut Child, timeout: Duration) -> std::io::Result<Option<ExitStatus>> {
    let began = Instant::now();
    while child.try_wait()?.is_none() && began.elapsed() < timeout {
        std::thread::sleep(POLL_INTERVAL);
    }
    child.try_wait()
}
