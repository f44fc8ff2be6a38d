//! The old program's part in a reload.
//!
//! All that can refuse comes before the array is closed, so that a refusal only has to let the
//! clients go on. After that the way back is to run the old program anew.

use std::ffi::OsStr;
use std::fs::File;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::process::Stdio;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, bail, ensure};
use tokio::time::error::Elapsed;
use tracing::{info, warn};

use super::handover::{self, Fallback, Handover, Passed, PassedClient, PassedListener};
use super::running::Running;
use crate::cli::control::{PrivateSocket, Requester};
use crate::engine::{Engine, config};
use crate::nbd::Parked;
use crate::store::is_remote;

const OWN_PROGRAM: &str = "/proc/self/exe";
/// How long the new program may take to say whether it could take over.
const CHECK_TIME: Duration = Duration::from_secs(30);
/// How long the commands and the requests that are under way may take to end.
const COMMAND_TIME: Duration = Duration::from_secs(2);
const REQUEST_TIME: Duration = Duration::from_secs(5);
const DISK_CHECK_INTERVAL: Duration = Duration::from_millis(100);

/// The path by which this program was started. Links stay in it, since an upgrade may change them.
pub fn program_path() -> PathBuf {
    let given = OsStr::from_bytes(rustix::param::linux_execfn().to_bytes());
    let identity = |path: &Path| path.metadata().ok().map(|it| (it.dev(), it.ino()));
    let is_ours = |path: &PathBuf| {
        !path.starts_with("/proc") && identity(path) == identity(Path::new(OWN_PROGRAM))
    };
    let given = std::path::absolute(given).ok().filter(is_ours);
    given.or_else(|| std::env::current_exe().ok()).unwrap_or_default()
}

/// Returns the newest version of the handover that the new program takes.
async fn agree_on_version(program: &Path, libraries: &[PathBuf]) -> anyhow::Result<u32> {
    let mut refusal = anyhow::anyhow!("there is no version of the handover");
    for version in handover::VERSIONS {
        match check_program(program, version, libraries).await {
            Ok(()) => return Ok(version),
            Err(error) if error.is::<Elapsed>() => return Err(error),
            Err(error) => refusal = error,
        }
    }
    Err(refusal)
}

/// Runs the new program as far as it can go beside this one.
async fn check_program(program: &Path, version: u32, libraries: &[PathBuf]) -> anyhow::Result<()> {
    let mut command = tokio::process::Command::new(program);
    command.args(std::env::args_os().skip(1)).arg(format!("--check-handover={version}"));
    for library in libraries.iter().filter(|path| is_remote(path)) {
        command.arg("--check-library").arg(library);
    }
    let run = command.stdin(Stdio::null()).kill_on_drop(true).output();
    let output = tokio::time::timeout(CHECK_TIME, run).await.context("it has not answered")??;
    if output.status.success()
        && output.stdout.trim_ascii() == handover::ready_line(version)?.as_bytes()
    {
        return Ok(());
    }
    match String::from_utf8_lossy(&output.stderr).trim().lines().next() {
        Some(line) => bail!("{}", line.trim_start_matches("railyard: ")),
        None => bail!("it does not answer as a Railyard that can reload ({})", output.status),
    }
}

fn flush(engine: &Engine) -> anyhow::Result<()> {
    engine.flush().context("it cannot flush")
}

/// Runs `work`, but leaves it behind if a disk hangs meanwhile.
async fn unless_hung(
    engine: &Arc<Engine>,
    work: fn(&Engine) -> anyhow::Result<()>,
) -> anyhow::Result<()> {
    let own = engine.clone();
    let mut work = tokio::task::spawn_blocking(move || work(&own));
    loop {
        match tokio::time::timeout(DISK_CHECK_INTERVAL, &mut work).await {
            Ok(outcome) => return outcome?,
            Err(_) => engine.hangs.check_disks()?,
        }
    }
}

impl Running {
    /// It returns only if this program goes on, or if no program can.
    pub(super) async fn reload(&mut self, force: bool, requester: Requester) -> anyhow::Result<()> {
        let mut handover = match self.prepare(force, &requester).await {
            Ok(handover) => handover,
            Err(error) => {
                self.control.resume();
                let error = error.context(match self.signals.postponed {
                    true => "the server has not reloaded",
                    false => "the server has not reloaded, and goes on",
                });
                warn!("{error:#}");
                requester.reply(Err(error));
                return Ok(());
            }
        };
        info!("reloading, with {} connections", handover.clients.len());
        self.engine.begin_stopping();
        self.control.close();
        let stopped =
            self.engine.stop().map_err(Into::into).and_then(|()| self.engine.await_disks());
        handover.signalled = self.signals.hold(handover.holds_signals()).await;
        let error = stopped.err().unwrap_or_else(|| handover.pass_on());
        Err(handover.give_up(error))
    }

    /// Serves clients during a step of the reload. A signal to stop gives the reload up.
    async fn serve_during<T>(&mut self, step: impl Future<Output = T>) -> anyhow::Result<T> {
        self.nbd.serve_until(self.signals.unless_stopped(step)).await
    }

    async fn prepare(&mut self, force: bool, requester: &Requester) -> anyhow::Result<Handover> {
        let (engine, program) = (self.engine.clone(), self.program.clone());
        let libraries = engine.stack.libraries_in_service();
        let version = self.serve_during(agree_on_version(&program, &libraries)).await?;
        let version = version.with_context(|| format!("{} cannot take over", program.display()))?;

        self.serve_during(unless_hung(&engine, Engine::touch_disks)).await??;
        // Clients need wait only for what they write after this flush.
        self.serve_during(unless_hung(&engine, flush)).await??;
        let control = self.control.clone();
        let quiet = tokio::task::spawn_blocking(move || control.pause(COMMAND_TIME));
        // Never given up, or the pause could begin after the refusal has ended it.
        let is_quiet = self.nbd.serve_until(quiet).await?;
        ensure!(
            is_quiet || force,
            "another command is running. Wait for it, or end it with --force"
        );
        while let Ok((_, requester)) = self.requests.try_recv() {
            requester.reply(Err(anyhow::anyhow!("another reload is under way")));
        }

        let mut paused = self.signals.unless_stopped(self.nbd.pause(REQUEST_TIME)).await?;
        if let Some((peer, why)) = paused.obstacles.first().filter(|_| !force) {
            bail!("the connection from {peer} cannot be handed over: {why}. --force drops it");
        }
        let handover = self.describe(version, std::mem::take(&mut paused.parked), requester)?;
        paused.drop_others().await;
        self.signals.unless_stopped(unless_hung(&engine, flush)).await??;
        // The pause may have been long enough for a disk to begin to hang.
        self.signals.unless_stopped(unless_hung(&engine, Engine::touch_disks)).await??;
        self.engine.check_can_reopen().map(|()| handover)
    }

    fn describe(
        &self,
        version: u32,
        parked: Vec<Parked>,
        requester: &Requester,
    ) -> anyhow::Result<Handover> {
        let listener = |(socket, name): (_, &Option<PrivateSocket>)| {
            let own_path = name.as_ref().map(|name| name.path().into());
            anyhow::Ok(PassedListener { socket: Passed::copy_of(socket)?, own_path })
        };
        let names = self.names.lock();
        let listeners = self.nbd.listeners().iter().zip(names.iter()).map(listener);
        let client = |Parked { socket, terms, unread }| PassedClient {
            socket: Passed(socket),
            terms,
            unread,
        };
        Ok(Handover {
            version,
            program: self.program.clone().into(),
            fallback: Fallback {
                program: Passed(File::open(OWN_PROGRAM)?.into()),
                settings: config::edit(None, self.engine.config().values(|_| true))?,
                libraries_in_service: self.engine.stack.libraries_in_service().len(),
                reason: None,
            },
            listeners: listeners.collect::<anyhow::Result<_>>()?,
            http: self.web.as_ref().map(Passed::copy_of).transpose()?,
            control: Passed::copy_of(self.control.listener())?,
            clients: parked.into_iter().map(client).collect(),
            requester: Passed::copy_of(&requester.0)?,
            given: self.given.clone(),
            captive: self.captive,
            private: self.private.as_ref().map(|private| private.0.clone().into()),
            signalled: false,
        })
    }
}
