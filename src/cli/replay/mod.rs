//! `railyard replay`.

mod search;
mod server;

use std::fs::File;
use std::io::{self, Read, Seek, SeekFrom, Write};
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::time::Duration;

use anyhow::{Context, ensure};
use indicatif::{ProgressBar, ProgressStyle};
use serde_json::json;

use search::{Search, SearchEnd};
use server::{Check, FailedCheck, ReplayServer};

use super::serve::{Address, DEFAULT_ADDRESS, bind};
use super::terminal::{bad_usage, parse_timeout, say, say_json};
use crate::base::{MAX_DRIVE_BYTES, Size};
use crate::cli::control::text::{counted, quoted};
use crate::nbd::write_log::{
    Choice, CrashState, Flushed, Point, Position, Sampling, Walk, WriteLog,
};

pub const EXAMPLES: &str = "\
Exits with 1 if a check fails.

Examples:
  railyard replay app.writes --check 'nbdcopy \"$uri\" s.img && e2fsck -y -E journal_only s.img && e2fsck -fn s.img'
  railyard replay app.writes --base before.img --from formatted --samples 8 --check ./check.sh
  railyard replay app.writes --state 40+31,33 --unix state.sock";

/// So many of a failing state's writes are listed.
const LISTED_WRITES: usize = 20;
const MAX_JSON_OUTPUT_BYTES: u64 = 1 << 20;

#[derive(clap::Args)]
#[command(group = clap::ArgGroup::new("work").required(true).multiple(true))]
pub struct Replay {
    /// A log from `serve --record`, dm-log-writes or qemu's blklogwrites
    file: PathBuf,
    /// Run this in a shell on each state, with $uri, $mark and $point set. It fails unless it exits with 0
    #[arg(long, value_name = "COMMAND", group = "work")]
    check: Option<String>,
    /// End a check that takes longer, and count it as failed
    #[arg(long, value_name = "TIME", requires = "check", value_parser = parse_timeout)]
    timeout: Option<Duration>,
    /// Run so many checks at once, each with a drive of its own
    #[arg(long, short, value_name = "N", default_value_t = 1, value_parser = clap::value_parser!(u8).range(1..=64))]
    jobs: u8,
    #[arg(long, help = "Print JSON", requires = "check")]
    json: bool,
    /// A raw image of the drive as it was when the log began [default: zeros]
    #[arg(long, value_name = "IMAGE")]
    base: Option<PathBuf>,
    /// The drive's size [default: that in Railyard's own logs, or else that of the base]
    #[arg(long)]
    size: Option<Size>,
    /// Begin at this mark, or after so many entries
    #[arg(long, value_name = "MARK|N")]
    from: Option<String>,
    /// End there
    #[arg(long, value_name = "MARK|N")]
    to: Option<String>,
    /// The choices of unflushed writes at each point. If there are no more subsets, each is tried
    #[arg(long, value_name = "N", default_value_t = 32, value_parser = clap::value_parser!(u16))]
    samples: u16,
    /// What the drive writes whole or not at all. Longer writes may be torn
    #[arg(long, value_name = "SIZE", default_value = "4KiB", value_parser = atomic_bytes)]
    atomic: u64,
    /// Stop after so many states
    #[arg(long, value_name = "N")]
    limit: Option<std::num::NonZeroU64>,
    /// The same seed makes the same choices
    #[arg(long, value_name = "N", default_value_t = 0)]
    seed: u64,
    /// Take only this state. Without --check, serve it until interrupted
    #[arg(long, group = "work", conflicts_with_all = ["from", "to", "samples", "limit", "seed"])]
    state: Option<CrashState>,
    /// Serve that state on this TCP address [default: 127.0.0.1:10809]
    #[arg(long, value_name = "HOST:PORT", conflicts_with_all = ["unix", "check"])]
    listen: Option<String>,
    /// Serve it on a Unix socket instead
    #[arg(long, value_name = "PATH", conflicts_with = "check")]
    unix: Option<PathBuf>,
    /// Take a log that is unfinished or cut short, as far as it goes
    #[arg(long)]
    partial: bool,
}

fn atomic_bytes(text: &str) -> anyhow::Result<u64> {
    let Size(bytes) = text.parse()?;
    ensure!(
        bytes.is_power_of_two() && (512..=1 << 30).contains(&bytes),
        "expected a power of two from 512 to 1GiB"
    );
    Ok(bytes)
}

fn warn(text: &str) {
    let _ = writeln!(io::stderr(), "warning: {text}");
}

fn position(log: &WriteLog, text: &str) -> anyhow::Result<Position> {
    let number = text.parse().ok().map(Position).filter(|at| *at <= log.end());
    log.find_mark(text).or(number).ok_or_else(|| {
        bad_usage(format!("the log has no mark {text}, and has {} entries", log.end()))
    })
}

fn open_with_length(path: &Path) -> anyhow::Result<(File, u64)> {
    let open = || {
        let mut file = File::open(path)?;
        ensure!(!file.metadata()?.is_dir(), "it is a directory");
        Ok(file.seek(SeekFrom::End(0)).map(|length| (file, length))?)
    };
    open().with_context(|| format!("cannot read {}", path.display()))
}

impl Replay {
    pub fn run(self) -> anyhow::Result<ExitCode> {
        let (file, _) = open_with_length(&self.file)?;
        // It keeps a server from recording over the log. One that is doing so has the lock already.
        let _ = file.try_lock_shared();
        let log = WriteLog::read(file, self.partial)
            .with_context(|| format!("cannot replay {}", self.file.display()))?;
        let first = self.first_state(&log)?;
        let private = tempfile::Builder::new().prefix("railyard-").tempdir()?;
        let listen = |job: u8| {
            ReplayServer::listen(|| match (&self.check, &self.unix) {
                (Some(_), _) => Ok(Address::Unix(private.path().join(format!("nbd{job}.sock")))),
                (None, Some(path)) => Ok(Address::Unix(std::path::absolute(path)?)),
                (None, None) => bind(self.listen.as_deref().unwrap_or(DEFAULT_ADDRESS)),
            })
        };
        let Some(state) = &self.state else {
            let [from, to] =
                [&self.from, &self.to].map(|it| it.as_ref().map(|it| position(&log, it)));
            let range = from.transpose()?.unwrap_or_default()..to.transpose()?.unwrap_or(log.end());
            ensure!(range.start <= range.end, bad_usage("--from comes after --to"));
            let servers = (0..self.jobs).map(listen).collect::<Result<_, _>>()?;
            return self.explore(&log, first, range, servers);
        };

        let mut walk = Walk::new(&log, first);
        let is_there = state.point <= log.end();
        let point = is_there.then(|| walk.advance(state.point, state.point == log.end()));
        let point = point.filter(|point| point.allows(&state.kept));
        let point = point.ok_or_else(|| bad_usage(format!("this log has no state {state}")))?;
        let (image, mut server) = (walk.image(&point, &state.kept)?, listen(0)?);
        if self.check.is_none() {
            let uri = &server.uri;
            say(format!("Serving state {state} on {uri}. What is written to it is not kept"));
            server.serve_until_stopped(image);
            return Ok(ExitCode::SUCCESS);
        }
        match server.check(self.check(), (state, point.mark), image)? {
            Some(failure) => self.report(&log, (&point, state), 0, failure),
            None => self.passed(1, false),
        }
    }

    fn check(&self) -> Check<'_> {
        Check { command: self.check.as_deref().unwrap_or_default(), timeout: self.timeout }
    }

    fn first_state(&self, log: &WriteLog) -> anyhow::Result<Flushed> {
        let base = self.base.as_deref().map(open_with_length).transpose()?;
        if log.had_data && base.is_none() {
            warn("the drive held data when the log began. Without --base, that reads as zeros");
        }
        let known = log.drive_bytes.max(base.as_ref().map(|(_, length)| *length));
        let size = self.size.map(|size| size.0).or(known).unwrap_or_else(|| {
            warn("the log does not say how large its drive is. Give --base or --size");
            log.reach().max(log.sector_bytes)
        });
        ensure!(
            (log.reach().max(1)..=MAX_DRIVE_BYTES).contains(&size),
            "the drive cannot have {size} bytes, since the log writes up to byte {}",
            log.reach()
        );
        Ok(Flushed::new(log.file.try_clone()?, base, size))
    }

    fn explore(
        &self,
        log: &WriteLog,
        first: Flushed,
        range: Range<Position>,
        mut servers: Vec<ReplayServer>,
    ) -> anyhow::Result<ExitCode> {
        let style =
            ProgressStyle::with_template("{msg} {wide_bar} entry {pos} of {len} {elapsed}")?;
        let (bar, last) = (&ProgressBar::new(range.end.0 as u64).with_style(style), range.end);
        let sampling =
            Sampling { samples: self.samples.into(), atomic_bytes: self.atomic, seed: self.seed };
        let (check, limit) = (self.check(), self.limit.map_or(u64::MAX, Into::into));
        let jobs =
            servers.iter_mut().map(|server| Ok((Walk::new(log, first.try_clone()?), server)));
        let jobs = jobs.collect::<io::Result<_>>()?;
        let (count, end) = Search { log, range, sampling, check, limit, bar }.run(jobs)?;
        let SearchEnd::Failed(mut state, mut failure) = end else {
            bar.finish_and_clear();
            if let (SearchEnd::Limit(at), false) = (&end, self.json) {
                say(format!("The limit is reached, at entry {at} of {last}"));
            }
            return self.passed(count, matches!(end, SearchEnd::Limit(_)));
        };
        bar.set_message("Shrinking the state that fails");
        let (mut walk, at) = (Walk::new(log, first), state.point);
        let point = walk.advance(at, at == last);
        state.shrink(|kept| {
            bar.tick();
            let (image, state) =
                (walk.image(&point, kept)?, CrashState { point: at, kept: kept.to_vec() });
            let found = servers[0].check(check, (&state, point.mark), image)?;
            anyhow::Ok(found.map(|found| failure = found).is_some())
        })?;
        bar.finish_and_clear();
        if !self.json {
            say(format!("{} passed before one failed", counted(count, "state")));
        }
        self.report(log, (&point, &state), count, failure)
    }

    fn passed(&self, count: u64, at_limit: bool) -> anyhow::Result<ExitCode> {
        match self.json {
            true => {
                say_json(&json!({"passed": count, "limit_reached": at_limit, "failure": null}))?
            }
            false => say(format!("{} passed", counted(count, "state"))),
        }
        Ok(ExitCode::SUCCESS)
    }

    fn report(
        &self,
        log: &WriteLog,
        (point, state): (&Point<'_>, &CrashState),
        passed: u64,
        FailedCheck { mut output, timed_out }: FailedCheck,
    ) -> anyhow::Result<ExitCode> {
        if self.json {
            let mut said = Vec::new();
            output.take(MAX_JSON_OUTPUT_BYTES).read_to_end(&mut said)?;
            let failure = json!({
                "state": state.to_string(),
                "mark": point.mark,
                "timed_out": timed_out,
                "output": String::from_utf8_lossy(&said),
            });
            say_json(&json!({"passed": passed, "limit_reached": false, "failure": failure}))?;
            return Ok(ExitCode::FAILURE);
        }
        let mark = match point.mark {
            "" => "no mark".to_owned(),
            mark => format!("the mark {mark}"),
        };
        say(format!(
            "The check fails in state {state}: a crash after {mark}, which keeps {} of {}",
            state.kept.len(),
            counted(point.unflushed.len() as u64, "unflushed write")
        ));
        for Choice { entry, sectors } in state.kept.iter().take(LISTED_WRITES) {
            let Range { start, end } = log.entries[entry.0].bytes;
            let torn = sectors.as_ref().map_or_else(String::new, |it| {
                format!(", only its sectors {} to {}", it.start, it.end - 1)
            });
            say(format!("  entry {entry}: {} bytes at {start}{torn}", end - start));
        }
        if timed_out {
            say("It has not ended within --timeout");
        }
        if output.metadata()?.len() > 0 {
            ["", "The check said:"].into_iter().for_each(say);
            let _ = io::copy(&mut output, &mut io::stdout());
        }
        let mut words = vec![quoted(&self.file)];
        words.extend(self.base.as_ref().map(|base| format!("--base {}", quoted(base))));
        words.extend(self.size.map(|size| format!("--size {}", size.0)));
        words.extend(self.partial.then(|| "--partial".to_owned()));
        let command = format!("  railyard replay {} --state {state}", words.join(" "));
        ["", "This serves that state:", &command].into_iter().for_each(say);
        Ok(ExitCode::FAILURE)
    }
}
