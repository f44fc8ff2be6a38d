//! One array's life, and what the threads that work on it share.
//!
//! Locks are taken in this order: `redundancy`, `life`, `commands`, `drive`. One that is wanted out
//! of turn is only tried.

use std::collections::BTreeMap;
use std::fmt::{Display, Write as _};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::{Duration, Instant, SystemTime};

use fastrand::Rng;
use parking_lot::{Mutex, RwLock};
use rustix::process::Signal;
use serde_json::Value;

use super::disks::{self, Disk};
use super::model::Model;
use super::{client, operator, server, volumes};
use crate::harness::{Process, Yard, wait_until};

pub const ARRAY: &str = "main/array";
pub const BACKUP: &str = "main/backup";
const CLIENTS: usize = 3;
/// How long the server may take to notice that a disk works again: its polls back off.
const RETURN_TIME: Duration = Duration::from_secs(3);

/// What may make a request or a command fail.
#[derive(Clone, Copy, PartialEq)]
pub enum Trouble {
    /// The server is being ended, or has not been started again.
    End,
    PowerCut,
    Full,
    Hang,
    /// A library has been taken away, and `status` has not shown it yet.
    Loss,
}

pub type Tally = BTreeMap<&'static str, u64>;
type Turn = fn(&Episode, &mut Rng);

pub struct Episode {
    // The server goes before its disks, and they before their directory.
    pub server: Mutex<Option<Process>>,
    pub main: Disk,
    pub side: Disk,
    _tmpfs: Disk,
    pub yard: Yard,
    pub has_battery: bool,
    pub has_snapshots: bool,
    pub is_write_once: bool,
    pub can_cut_power: bool,

    pub model: Mutex<Model>,
    /// Those that must exist, each with the version of every sector.
    pub snapshots: Mutex<Vec<(String, Vec<u64>)>>,
    /// The same for volumes.
    pub volumes: Mutex<Vec<(String, Vec<u64>)>>,
    /// What the drive holds if a rollback that the server's end has interrupted took effect.
    pub doubtful_rollback: Mutex<Option<Vec<u64>>>,
    pub least_size: Mutex<u64>,

    /// Held while a disk misbehaves or a library is lost, since parity may cover only one.
    pub redundancy: Mutex<()>,
    /// Held from the server's end until its successor has been checked.
    pub life: Mutex<()>,
    /// Each command and each client holds one of these shared.
    pub commands: RwLock<()>,
    pub drive: RwLock<()>,

    /// Each with when it ended, once it has.
    troubles: Mutex<Vec<(Trouble, Option<Instant>)>>,
    ends_at: Instant,
    failed: AtomicBool,
    tally: Mutex<Tally>,
    /// What was done, and what the servers said.
    log: Mutex<String>,
}

impl Episode {
    pub fn run(settings: &str, random: &mut Rng, length: Duration) -> Tally {
        let episode = Self::new(settings, length);
        let mut turns: Vec<Turn> = vec![client::work; CLIENTS];
        turns.extend([server::live, disks::misbehave] as [Turn; _]);
        turns.extend([operator::maintain, operator::reload, operator::replace] as [Turn; _]);
        turns.extend(episode.has_snapshots.then_some(operator::keep_snapshots as Turn));
        let has_volumes = episode.has_snapshots && !episode.is_write_once;
        turns.extend(has_volumes.then_some(volumes::keep_volumes as Turn));
        episode.guard(|| server::start(&episode));
        std::thread::scope(|scope| {
            for turn in turns {
                let (episode, mut random) = (&episode, random.fork());
                scope.spawn(move || {
                    while !episode.is_over() {
                        episode.guard(|| turn(episode, &mut random));
                    }
                });
            }
        });
        episode.guard(|| episode.conclude());
        assert!(!episode.has_failed(), "the soak has failed");
        episode.tally.lock().clone()
    }

    fn new(settings: &str, length: Duration) -> Self {
        let yard = Yard::empty();
        let [main, side] = ["main", "side"].map(|name| Disk::mount(&yard, name));
        let tmpfs = Disk::in_memory(&yard, "tmpfs");
        let options: Vec<_> = settings.split_whitespace().flat_map(|it| ["--set", it]).collect();
        yard.railyard(&format!("init {ARRAY} {}", options.join(" "))).exits(0);
        let shape =
            "--set array.layout=shingled --set array.data_libraries=2 --set disc.size=256MiB";
        yard.railyard(&format!("init {BACKUP} {shape} --set library.slots=8")).exits(0);
        let status = yard.railyard(&format!("status {ARRAY} --json")).exits(0);
        let size = serde_json::from_str::<Value>(&status).unwrap()["size"].as_u64().unwrap();
        Self {
            server: Mutex::default(),
            main,
            side,
            _tmpfs: tmpfs,
            yard,
            has_battery: !settings.contains("battery=off"),
            has_snapshots: !settings.contains("layout=direct"),
            is_write_once: settings.contains("layout=worm"),
            can_cut_power: settings.contains("power_cut=true"),
            model: Model::new(size).into(),
            snapshots: Mutex::default(),
            volumes: Mutex::default(),
            doubtful_rollback: Mutex::default(),
            least_size: size.into(),
            redundancy: Mutex::default(),
            life: Mutex::default(),
            commands: RwLock::default(),
            drive: RwLock::default(),
            troubles: Mutex::default(),
            ends_at: Instant::now() + length,
            failed: false.into(),
            tally: Mutex::default(),
            log: Mutex::default(),
        }
    }

    /// With all trouble over, the array must heal by itself and be sound.
    fn conclude(&self) {
        server::end_and_restart(self, 0, 0);
        wait_until("the array is healthy", || {
            self.status().is_some_and(|it| it["state"] == "healthy")
        });
        self.signal_server(Signal::TERM);
        assert_eq!(self.collect_server().0, Some(0));
        let report = self.yard.railyard(&format!("scrub {ARRAY} --json")).exits(0);
        let report: Value = serde_json::from_str(&report).unwrap();
        assert!(report["blocks_repaired"] == 0 && report["parity_mismatches"] == 0, "{report}");
        if self.has_snapshots {
            for options in ["", "--verify"] {
                let (code, output) =
                    self.yard.railyard(&format!("backup {ARRAY} {BACKUP} {options}")).end();
                if output.contains("--full sends") {
                    self.yard.railyard(&format!("backup {ARRAY} {BACKUP} --full")).exits(0);
                } else {
                    assert_eq!(code, Some(0), "{output}");
                }
            }
        }
        self.count("episodes");
    }

    /// The first failure saves the log and the server's stacks, and ends the server.
    fn guard(&self, work: impl FnOnce()) {
        if self.has_failed() || catch_unwind(AssertUnwindSafe(work)).is_ok() {
            return;
        }
        if !self.failed.swap(true, SeqCst) {
            self.note("failures", "THE FIRST FAILURE");
            let process = self.server.lock().as_ref().map(Process::id);
            let stacks = process.map(server::stacks).unwrap_or_default();
            let mut lines: Vec<_> =
                (self.server_output() + &self.log.lock()).lines().map(str::to_owned).collect();
            lines.retain(|line| line.starts_with(char::is_numeric));
            lines.sort_by(|a, b| a.split(' ').next().cmp(&b.split(' ').next()));
            println!("The server's threads:\n{stacks}\nWhat happened:\n{}", lines.join("\n"));
            self.server.lock().iter_mut().for_each(|server| server.signal(Signal::KILL));
        }
    }

    pub fn has_failed(&self) -> bool {
        self.failed.load(SeqCst)
    }

    pub fn is_over(&self) -> bool {
        self.has_failed() || Instant::now() >= self.ends_at
    }

    pub fn pause(&self, random: &mut Rng, most_milliseconds: u64) {
        let until = Instant::now() + Duration::from_millis(random.u64(..most_milliseconds));
        wait_until("a pause ends", || self.is_over() || Instant::now() >= until);
    }

    pub fn count(&self, what: &'static str) {
        *self.tally.lock().entry(what).or_default() += 1;
    }

    pub fn note(&self, what: &'static str, text: impl Display) {
        self.count(what);
        self.say(text);
    }

    /// Each line begins with the time, as the server's do.
    fn say(&self, text: impl Display) {
        let now = humantime::format_rfc3339_millis(SystemTime::now());
        writeln!(self.log.lock(), "{now} SOAK {}", text.to_string().replace('\n', " ")).unwrap();
    }

    pub fn during<R>(&self, trouble: Trouble, work: impl FnOnce() -> R) -> R {
        let mut troubles = self.troubles.lock();
        let at = troubles.len();
        troubles.push((trouble, None));
        drop(troubles);
        let outcome = work();
        self.troubles.lock()[at].1 = Some(Instant::now());
        outcome
    }

    /// Whether there has been such trouble at any time `since`.
    pub fn has_met(&self, trouble: Trouble, since: Instant) -> bool {
        let lag = if trouble == Trouble::Hang { RETURN_TIME } else { Duration::ZERO };
        let troubles = self.troubles.lock();
        troubles.iter().any(|it| it.0 == trouble && it.1.is_none_or(|end| end + lag >= since))
    }

    pub fn has_met_disk_trouble(&self, since: Instant) -> bool {
        self.has_met(Trouble::Full, since) || self.has_met(Trouble::Hang, since)
    }

    /// Fails unless the server has been ended. One that ends by itself is judged by `server::live`.
    pub fn expect_end(&self, since: Instant, what: &str) {
        let deadline = Instant::now() + Duration::from_secs(10);
        while !self.has_met(Trouble::End, since) && !self.has_server_ended() && !self.has_failed() {
            assert!(Instant::now() < deadline, "{what}");
            std::thread::sleep(Duration::from_millis(10));
        }
        std::thread::sleep(Duration::from_millis(10));
    }

    pub fn must_leave(&self) -> bool {
        self.is_over() || self.drive.is_locked_exclusive()
    }

    pub fn keep_clients_out(&self) -> impl Sized {
        self.drive.write()
    }

    pub fn keep_all_out(&self) -> impl Sized {
        (self.commands.write(), self.drive.write())
    }

    pub fn server_output(&self) -> String {
        self.server.lock().as_ref().map(Process::output).unwrap_or_default()
    }

    /// Whether any server has logged `text`.
    pub fn has_said(&self, text: &str, since: Instant) -> bool {
        let since =
            humantime::format_rfc3339_millis(SystemTime::now() - since.elapsed()).to_string();
        let log = self.server_output() + &self.log.lock();
        log.lines().any(|line| line.contains(text) && line >= since.trim_end_matches('Z'))
    }

    pub fn has_server_ended(&self) -> bool {
        self.server.lock().as_mut().is_none_or(Process::has_ended)
    }

    pub fn signal_server(&self, signal: Signal) {
        let mut server = self.server.lock();
        server.as_mut().filter(|_| !self.has_failed()).unwrap().signal(signal);
    }

    /// Waits for the server to end, and returns its exit code and what it said.
    pub fn collect_server(&self) -> (Option<i32>, String) {
        wait_until("the server ends", || self.has_server_ended());
        let (code, output) = self.server.lock().take().unwrap().end();
        self.log.lock().push_str(&output);
        let last = output.lines().last().unwrap_or_default();
        self.say(format!("the server has ended with {code:?}, after: {last}"));
        (code, output)
    }

    /// Says whether a command has worked. It may fail only for some trouble, or with a `refusal`.
    pub fn command(&self, what: &'static str, line: &str, refusals: &[&str]) -> bool {
        self.attempt(what, line, refusals).0
    }

    /// The same, with its output.
    pub fn attempt(&self, what: &'static str, line: &str, refusals: &[&str]) -> (bool, String) {
        let began = Instant::now();
        self.say(line);
        let (code, output) = self.yard.railyard(line).end();
        if code == Some(0) {
            self.note(what, format!("done: {line}"));
        } else {
            self.note("commands that failed with good reason", format!("failed: {line}: {output}"));
            let is_excused = self.has_met(Trouble::End, began)
                || self.has_met_disk_trouble(began)
                || refusals.iter().any(|it| output.contains(it));
            assert!(code == Some(1) && is_excused, "`{line}` has ended with {code:?}: {output}");
        }
        (code == Some(0), output)
    }

    /// That of a server which is running.
    pub fn status(&self) -> Option<Value> {
        let (_, output) = self.attempt("statuses", &format!("status {ARRAY} --json"), &[]);
        serde_json::from_str::<Value>(&output).ok().filter(|status| status["serving"] == true)
    }

    pub fn status_between_restarts(&self) -> Option<Value> {
        let _using = self.commands.read();
        self.status()
    }
}
