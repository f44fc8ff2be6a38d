//! `railyard backup`, and `railyard backup-target`, which it runs on the far side.

use std::io::Write;
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::process::{Child, Command, ExitCode};
use std::time::Duration;

use anyhow::{Context, bail, ensure};
use rustix::event::{PollFd, PollFlags, poll};

use super::terminal::{
    bad_usage, parse_timeout, say, say_json, say_warning, success_if, unexpected, with_progress,
};
use super::volume::name_or_drive;
use super::{ArrayArg, commands, status};
use crate::base::{Error, Progress, Size};
use crate::cli::control::{self, ControlRequest, Reply};
use crate::engine::backup::{BackupOptions, BackupReport};
use crate::engine::config::{Config, LayoutKind, Setting};
use crate::engine::{self, Status};

pub const EXAMPLES: &str = "\
It sends every snapshot that is newer than the newest one that both sides have. If it is
interrupted, running it again goes on from where it was.

Examples:
  railyard backup ./array /mnt/usb/backup
  railyard backup ./array vault:/srv/backup --set receive.keep_daily=7 --set receive.keep_monthly=12
  railyard backup ./array vault:/srv/backup --ssh 'ssh -p 2222' --rate 10MB
  railyard backup ./array vault:/srv/backup --verify";

/// How long the far side may take to end after a failure.
const GRACE_TIME: Duration = Duration::from_secs(5);
/// How much longer than the timeout the far side waits for the source to open its array.
const OPENING_TIME: Duration = Duration::from_secs(60);

#[derive(clap::Args)]
pub struct BackupArgs {
    #[command(flatten)]
    array: ArrayArg,
    /// The directory of the array that keeps the backup. It is made if there is none
    #[arg(value_name = "[HOST:]TARGET")]
    target: String,
    /// Only this volume, or with '' the drive. It may be given again [default: the whole array]
    #[arg(long, value_name = "NAME")]
    volume: Vec<String>,
    /// What runs a command on HOST, as `COMMAND HOST railyard ...`
    #[arg(long, value_name = "COMMAND", default_value = "ssh")]
    ssh: String,
    /// Send at most so many bytes a second
    #[arg(long, value_name = "SIZE", value_parser = parse_rate)]
    rate: Option<u64>,
    /// Send nothing, and compare by checksums the snapshots that both sides have
    #[arg(long, conflicts_with_all = ["no_snapshot", "full", "force", "skip_lost", "set"])]
    verify: bool,
    /// Take no snapshot, and send only those that there are
    #[arg(long)]
    no_snapshot: bool,
    /// Send the whole drive, whatever the target has. The target keeps its snapshots
    #[arg(long)]
    full: bool,
    /// Give up what has been written to the target's drive. The target keeps its snapshots
    #[arg(long)]
    force: bool,
    /// Go on past ranges that cannot be read. They then read as errors on the target too
    #[arg(long)]
    skip_lost: bool,
    #[arg(long, help = "Print JSON")]
    json: bool,
    #[command(flatten)]
    shared: SharedArgs,
}

/// What both sides are given.
#[derive(clap::Args)]
struct SharedArgs {
    /// Give the target a setting
    #[arg(long, value_name = "KEY=VALUE")]
    set: Vec<String>,
    /// Give up when the other side has been silent for so long
    #[arg(long, value_name = "TIME", default_value = "60s", value_parser = parse_timeout)]
    timeout: Duration,
}

/// Other releases run this, so its arguments never change.
#[derive(clap::Args)]
pub struct TargetArgs {
    #[command(flatten)]
    array: ArrayArg,
    /// Make the array if there is none, with a drive of at least this size
    #[arg(long)]
    size: Option<Size>,
    /// A setting for such an array, which --set overrides
    #[arg(long, value_name = "KEY=VALUE")]
    default: Vec<String>,
    /// Only answer a verification
    #[arg(long)]
    verify: bool,
    #[command(flatten)]
    shared: SharedArgs,
}

fn parse_rate(text: &str) -> anyhow::Result<u64> {
    let Size(bytes) = text.trim_end_matches("/s").parse()?;
    ensure!(bytes >= 1024, "it must be at least 1KiB");
    Ok(bytes)
}

/// As for scp, a colon before any slash ends a host. An IPv6 address is in brackets.
fn split_target(target: &str) -> (Option<String>, &str) {
    let start = target.find("]:").filter(|at| target[..*at].contains('[')).unwrap_or(0);
    match target[start..].find(':').map(|colon| target.split_at(start + colon)) {
        Some((host, path)) if !host.is_empty() && !host.contains('/') => {
            (Some(host.replace(['[', ']'], "")), &path[1..])
        }
        _ => (None, target),
    }
}

impl BackupArgs {
    pub fn run(self) -> anyhow::Result<ExitCode> {
        let directory = &self.array.directory;
        Config::default().with(&settings(&self.shared.set)?)?;
        let volumes = self.volume.iter().map(|it| name_or_drive(it)).collect::<Result<_, _>>()?;
        let (command, label) = self.far_side(&status::fetch(directory)?)?;
        let (mut child, link) = spawn(command)?;
        let Self { verify, no_snapshot, full, force, skip_lost, rate, .. } = self;
        let timeout = self.shared.timeout;
        let request = ControlRequest::BackUp(BackupOptions {
            target: label,
            volumes,
            verify,
            no_snapshot,
            full,
            force,
            skip_lost,
            rate,
            timeout,
        });
        let reply = with_progress(if verify { "Verifying" } else { "Backing up" }, |progress| {
            control::call(directory, request, Some(link.each_ref().map(AsFd::as_fd)), progress)
        });
        drop(link);
        // A target that has no server is closed now, and should be free when this returns.
        let ended = engine::wait_for(&mut child, if reply.is_ok() { timeout } else { GRACE_TIME })?;
        if ended.is_none() {
            let _ = child.kill();
        }
        // The shell's code for a command that it cannot find.
        let reply = match ended.and_then(|it| it.code()) {
            Some(127) => reply.context("railyard is not on the far side's path"),
            _ => reply,
        };
        match reply? {
            Reply::BackedUp(report) => self.report(&report),
            other => Err(unexpected(other)),
        }
    }

    /// The command that answers for the target, and what the target is called.
    fn far_side(&self, source: &Status) -> anyhow::Result<(Command, String)> {
        ensure!(source.layout != "direct", Error::NoSnapshots);
        let mut words = vec!["backup-target".to_owned()];
        words.push(format!("--timeout={}ms", self.shared.timeout.as_millis()));
        words.extend(self.shared.set.iter().map(|setting| format!("--set={setting}")));
        if self.verify {
            words.push("--verify".to_owned());
        } else {
            words.extend([
                format!("--size={}", source.size),
                format!("--default=array.data_libraries={}", source.array.data_libraries),
                format!("--default=array.parity_libraries={}", source.array.parity_libraries),
                format!("--default=array.stripe_unit={}", source.stripe_unit),
                format!("--default=disc.size={}", source.disc_size),
            ]);
        }
        words.push("--".to_owned());
        match split_target(&self.target) {
            (_, "") | (Some(_), "~" | "~/") => Err(bad_usage("the target names no directory")),
            (None, path) => {
                let path = super::array_directory(path)?;
                let mut command = Command::new(std::env::current_exe()?);
                command.args(words).arg(&path);
                Ok((command, path.components().as_path().display().to_string()))
            }
            (Some(host), _) if host.starts_with('-') => {
                Err(bad_usage("a host cannot begin with -"))
            }
            (Some(host), path) => {
                let ssh = shlex::split(&self.ssh).filter(|words| !words.is_empty());
                let ssh =
                    ssh.ok_or_else(|| bad_usage("--ssh takes a command, with its quotes closed"))?;
                // A login begins in the home directory, and no shell expands what is quoted.
                words.push(path.strip_prefix("~/").unwrap_or(path).to_owned());
                let mut command = Command::new(&ssh[0]);
                command.args(&ssh[1..]).args([&host, "railyard"]);
                for word in &words {
                    command.arg(&*quote(word)?);
                }
                Ok((command, self.target.clone()))
            }
        }
    }

    fn report(&self, report: &BackupReport) -> anyhow::Result<ExitCode> {
        report.warnings.iter().for_each(say_warning);
        if self.json {
            say_json(report)?;
        } else {
            say_report(report);
        }
        if let Some(why) = &report.failure {
            bail!("the backup to {} has failed: {why}", self.target);
        }
        let are_equal = report.verified.iter().all(|it| it.differences.is_empty());
        let are_whole = self.skip_lost || report.sent.iter().all(|it| it.lost.is_empty());
        Ok(success_if(are_equal && are_whole && !report.target_has_changed))
    }
}

/// For the far side's shell. A word that needs no quotes gets none, so that it also suits a
/// command that has no shell.
fn quote(word: &str) -> anyhow::Result<std::borrow::Cow<'_, str>> {
    let is_plain = |c: char| c.is_ascii_alphanumeric() || "-_=./".contains(c);
    if word.chars().all(is_plain) && !word.starts_with('=') {
        return Ok(word.into());
    }
    Ok(shlex::try_quote(word)?)
}

/// Returns the process, and the link's input and output.
fn spawn(mut command: Command) -> anyhow::Result<(Child, [UnixStream; 2])> {
    let ((input, its_output), (output, its_input)) = (UnixStream::pair()?, UnixStream::pair()?);
    command.stdin(OwnedFd::from(its_input)).stdout(OwnedFd::from(its_output));
    let child = command
        .spawn()
        .with_context(|| format!("cannot run {}", command.get_program().display()))?;
    Ok((child, [input, output]))
}

fn say_report(report: &BackupReport) {
    for sent in &report.sent {
        let (name, size) = (&sent.name, Size(sent.sent_bytes).rounded());
        let renamed =
            (sent.name_on_target != *name).then(|| format!(" as {}", sent.name_on_target));
        let what = if sent.resumed { "the rest of " } else { "" };
        let base = sent.base.as_ref().map_or("whole".to_owned(), |base| format!("since {base}"));
        let what =
            if sent.is_origin { format!("{what}the origin of clones, ") } else { what.to_owned() };
        say(format!("Sent {what}{name}{}, {base}: {size}", renamed.unwrap_or_default()));
        if !sent.lost.is_empty() {
            commands::say_ranges(
                "These ranges read as errors on the target. The next backup sends them again, if they can be read here:",
                &sent.lost,
            );
        }
    }
    for snapshot in &report.verified {
        let verdict = match snapshot.lost_on_source {
            _ if snapshot.differences.is_empty() => "is the same on both sides",
            true => {
                "is damaged here, so the target may have the only good copy. Hold it there, and copy these ranges back:"
            }
            false => {
                "is damaged on the target. The next backup makes a whole one, and this can then be deleted there:"
            }
        };
        commands::say_ranges(
            &format!("Snapshot {} {verdict}", snapshot.name),
            &snapshot.differences,
        );
    }
    if report.target_has_changed {
        say("The target's drive differs from its last backup. A backup with --force gives that up");
    }
    if report.sent.is_empty() && report.verified.is_empty() && report.failure.is_none() {
        say("The target has the newest snapshot already");
    }
}

fn settings(arguments: &[String]) -> anyhow::Result<Vec<Setting>> {
    Ok(Setting::from_arguments(arguments, &std::env::current_dir().unwrap_or_default())?)
}

impl TargetArgs {
    pub fn run(self) -> anyhow::Result<ExitCode> {
        let (directory, SharedArgs { timeout, .. }) = (&self.array.directory, &self.shared);
        let (input, output) = (std::io::stdin(), std::io::stdout());
        // A source that is refused on its own side never speaks, and nothing is touched for it.
        let mut source = [PollFd::new(&input, PollFlags::IN)];
        poll(&mut source, Some(&(*timeout + OPENING_TIME).try_into()?))?;
        if rustix::io::ioctl_fionread(&input).unwrap_or(0) == 0 {
            return Ok(ExitCode::FAILURE);
        }
        let link = Some([input.as_fd(), output.as_fd()]);
        let (verify, base) = (self.verify, std::env::current_dir().unwrap_or_default());
        let answer = |arguments| {
            let request =
                ControlRequest::BeBackupTarget { verify, timeout: *timeout, arguments, base };
            control::call(directory, request, link, Progress::UNWATCHED)
        };
        self.make_if_vacant(directory).and_then(answer).context("on the target")?;
        Ok(ExitCode::SUCCESS)
    }

    /// Returns the settings that the array is still to be given.
    fn make_if_vacant(&self, directory: &Path) -> anyhow::Result<Vec<String>> {
        let given = &self.shared.set;
        if self.size.is_none() || !engine::is_vacant(directory)? {
            return Ok(given.clone());
        }
        let all =
            settings(&[&["array.layout=shingled".to_owned()], &self.default[..], given].concat())?;
        ensure!(
            Config::default().with(&all)?.layout != LayoutKind::Direct,
            "a target needs snapshots, which the direct layout lacks"
        );
        let size = self.size.filter(|_| !given.iter().any(|it| it.starts_with("library.slots")));
        commands::create(directory, all, size)?;
        let _ = writeln!(std::io::stderr(), "Made {} for the backup", directory.display());
        Ok(Vec::new())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_colon_before_any_slash_ends_a_host() {
        for (target, host, path) in [
            ("backup", None, "backup"),
            ("./a:b", None, "./a:b"),
            ("/mnt/[a]:b", None, "/mnt/[a]:b"),
            ("me@vault:/a:b", Some("me@vault"), "/a:b"),
            ("me@[::1]:a", Some("me@::1"), "a"),
        ] {
            assert_eq!(split_target(target), (host.map(str::to_owned), path));
        }
    }
}
