//! Child processes that never outlive an error or an interrupt.
//!
//! A signal only sets a flag. Every wait then fails, and unwinding removes processes and files.

use std::fs::{self, File};
use std::io::{self, Seek};
use std::os::unix::process::CommandExt;
use std::process::{Child, Command, ExitStatus, Stdio};
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use rustix::process::{Pid, Signal, kill_process};
use tokio::signal::unix::{SignalKind, signal};

const POLL_TIME: Duration = Duration::from_millis(2);

static INTERRUPTED: AtomicBool = AtomicBool::new(false);

pub fn catch_interrupts() -> Result<()> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_io().build()?;
    for kind in [SignalKind::interrupt(), SignalKind::terminate(), SignalKind::hangup()] {
        let mut signals = runtime.block_on(async { signal(kind) })?;
        runtime.spawn(async move {
            signals.recv().await;
            INTERRUPTED.store(true, Ordering::Relaxed);
        });
    }
    std::thread::spawn(move || runtime.block_on(std::future::pending::<()>()));
    Ok(())
}

pub fn check_interrupt() -> Result<()> {
    ensure!(!INTERRUPTED.load(Ordering::Relaxed), "interrupted");
    Ok(())
}

/// Asks `ready` again and again until it has an answer.
pub fn poll<T>(mut ready: impl FnMut() -> Result<Option<T>>) -> Result<T> {
    loop {
        check_interrupt()?;
        if let Some(answer) = ready()? {
            return Ok(answer);
        }
        std::thread::sleep(POLL_TIME);
    }
}

/// Runs a command that must succeed, and returns its output.
pub fn output(command: &mut Command) -> Result<String> {
    Process::spawn(command)?.finish()
}

pub fn seconds_taken<T>(work: impl FnOnce() -> Result<T>) -> Result<f64> {
    let start = Instant::now();
    work().map(|_| start.elapsed().as_secs_f64())
}

/// A command for one of Railyard's own programs, from the same build as this one.
pub fn sibling(name: &str) -> Result<Command> {
    let path = std::env::current_exe()?.with_file_name(name);
    ensure!(path.exists(), "{} is missing. `cargo build --release` makes it", path.display());
    Ok(Command::new(path))
}

/// Killed when dropped.
pub struct Process {
    child: Child,
    description: String,
    stdout: File,
    stderr: File,
}

impl Process {
    pub fn spawn(command: &mut Command) -> Result<Self> {
        let description = format!("{command:?}").replace('"', "");
        let (stdout, stderr) = (tempfile::tempfile()?, tempfile::tempfile()?);
        command.stdin(Stdio::null()).stdout(stdout.try_clone()?).stderr(stderr.try_clone()?);
        // Its own group keeps Ctrl-C from it, which would pass for a failure.
        let child = command.process_group(0).spawn().with_context(|| {
            format!("cannot run {}. Is it installed?", command.get_program().display())
        })?;
        Ok(Self { child, description, stdout, stderr })
    }

    pub fn ensure_running(&mut self) -> Result<()> {
        self.child.try_wait()?.map_or(Ok(()), |status| self.fail(status))
    }

    pub fn kill(&mut self) {
        // It may have ended already.
        let _ = self.child.kill();
        let _ = self.child.wait();
    }

    /// Asks it to stop, and waits for it to succeed.
    pub fn terminate(&mut self) -> Result<()> {
        self.ensure_running()?;
        kill_process(Pid::from_child(&self.child), Signal::TERM)?;
        self.finish().map(drop)
    }

    fn finish(&mut self) -> Result<String> {
        match poll(|| Ok(self.child.try_wait()?))? {
            status if status.success() => Ok(contents(&self.stdout)?),
            status => self.fail(status),
        }
    }

    fn fail<T>(&self, status: ExitStatus) -> Result<T> {
        let said = contents(&self.stdout)? + &contents(&self.stderr)?;
        let lines: Vec<_> = said.lines().collect();
        let last_lines = lines[lines.len().saturating_sub(10)..].join("\n");
        bail!("`{}` ended with {status}:\n{last_lines}", self.description)
    }

    /// User and system time, over all of its threads.
    pub fn cpu_seconds(&self) -> Result<f64> {
        let stat = fs::read_to_string(format!("/proc/{}/stat", self.child.id()))?;
        let (_, after_name) = stat.rsplit_once(')').context("/proc/PID/stat has no name")?;
        let times = after_name.split_whitespace().skip(11).take(2);
        let ticks = times.map(str::parse::<f64>).sum::<Result<f64, _>>()?;
        Ok(ticks / rustix::param::clock_ticks_per_second() as f64)
    }

    pub fn resident_bytes(&self) -> Result<f64> {
        memory_bytes(self.child.id(), "VmRSS:")
    }

    pub fn peak_resident_bytes(&self) -> Result<f64> {
        memory_bytes(self.child.id(), "VmHWM:")
    }
}

pub fn memory_bytes(process: u32, label: &str) -> Result<f64> {
    let status = fs::read_to_string(format!("/proc/{process}/status"))?;
    let value = status.split_whitespace().skip_while(|word| *word != label).nth(1);
    Ok(value.context("the server has exited")?.parse::<f64>()? * 1024.0)
}

impl Drop for Process {
    fn drop(&mut self) {
        self.kill();
    }
}

fn contents(mut file: &File) -> io::Result<String> {
    file.rewind()?;
    io::read_to_string(file)
}
