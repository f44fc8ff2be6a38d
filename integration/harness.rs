//! Arrays in scratch directories, and the processes that work on them.
//!
//! Every wait is bounded, and every process is killed when its handle is dropped.

use std::fs::{self, File};
use std::io::{self, Read, Seek, SeekFrom, Write};
use std::os::unix::net::UnixStream;
use std::path::PathBuf;
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use nbd::client::{NbdClient, NbdExt};
use rustix::process::{Pid, Signal, kill_process};
use serde_json::Value;
use tempfile::{NamedTempFile, TempDir};

pub const RAILYARD: &str = env!("CARGO_BIN_EXE_railyard");
pub const RAILYARD_FAULT: &str = env!("CARGO_BIN_EXE_railyard-fault");

/// Only a hang takes this long.
pub const PATIENCE: Duration = Duration::from_secs(120);

pub const KIB: u64 = 1 << 10;
pub const MIB: u64 = 1 << 20;
/// The data in one disc set of a small array with five data libraries.
pub const SET_BYTES: u64 = 20 * MIB;

#[track_caller]
pub fn wait_until(what: &str, mut done: impl FnMut() -> bool) {
    let began = Instant::now();
    while !done() {
        assert!(began.elapsed() < PATIENCE, "gave up waiting until {what}");
        std::thread::sleep(Duration::from_millis(5));
    }
}

pub struct Process {
    child: Child,
    /// Standard output and standard error.
    output: NamedTempFile,
}

impl Process {
    pub fn output(&self) -> String {
        fs::read_to_string(&self.output).unwrap()
    }

    pub fn has_ended(&mut self) -> bool {
        self.child.try_wait().unwrap().is_some()
    }

    pub fn id(&self) -> u32 {
        self.child.id()
    }

    /// Waits for the process, and returns its exit code and its output.
    #[track_caller]
    pub fn end(mut self) -> (Option<i32>, String) {
        wait_until("the process ends", || self.has_ended());
        (self.child.wait().unwrap().code(), self.output())
    }

    /// Waits for the process to exit with `code`, and returns its output.
    #[track_caller]
    pub fn exits(self, code: i32) -> String {
        let (found, output) = self.end();
        assert_eq!(found, Some(code), "{output}");
        output
    }

    #[track_caller]
    pub fn fails(self, code: i32, message: &str) {
        let output = self.exits(code);
        assert!(output.contains(message), "expected {message:?} in {output:?}");
    }

    /// Once it has ended, its id may be another's, so nothing is sent.
    pub fn signal(&mut self, signal: Signal) {
        if !self.has_ended() {
            kill_process(Pid::from_child(&self.child), signal).unwrap();
        }
    }

    #[track_caller]
    pub fn stop_with(mut self, signal: Signal) {
        self.signal(signal);
        self.exits(0);
    }

    #[track_caller]
    pub fn stop(self) {
        self.stop_with(Signal::TERM);
    }

    /// Sends SIGKILL, and waits.
    pub fn kill(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        self.kill();
        if std::thread::panicking() {
            eprintln!("process {} said:\n{}", self.child.id(), self.output());
        }
    }
}

/// A scratch directory that commands run in. Its array is `array`, and its socket `nbd.sock`.
pub struct Yard(TempDir);

impl Yard {
    pub fn empty() -> Self {
        Self(TempDir::new().unwrap())
    }

    /// With an array of four small disc sets, unless `options` say otherwise.
    pub fn new(options: &str) -> Self {
        let yard = Self::empty();
        yard.railyard(&format!("init array --set library.slots=4 --set disc.size=4MiB {options}"))
            .exits(0);
        yard
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    pub fn rename(&self, from: &str, to: &str) {
        fs::rename(self.path(from), self.path(to)).unwrap();
    }

    pub fn spawn<'a>(&self, program: &str, words: impl IntoIterator<Item = &'a str>) -> Process {
        let output = NamedTempFile::new().unwrap();
        let sink = || File::options().append(true).open(&output).unwrap();
        let mut command = Command::new(program);
        command.args(words).current_dir(&self.0).env_remove("RAILYARD_LOG");
        let child = command.stdin(Stdio::null()).stdout(sink()).stderr(sink()).spawn().unwrap();
        Process { child, output }
    }

    pub fn railyard(&self, line: &str) -> Process {
        self.spawn(RAILYARD, line.split_whitespace())
    }

    pub fn start_fault(&self, line: &str) -> Process {
        self.spawn(RAILYARD_FAULT, ["array"].into_iter().chain(line.split_whitespace()))
    }

    #[track_caller]
    pub fn fault(&self, line: &str) -> String {
        self.start_fault(line).exits(0)
    }

    pub fn serve(&self, options: &str) -> Process {
        ready(self.railyard(&format!("serve array --unix nbd.sock {options}")))
    }

    /// Starts a server that may have only so many files open.
    pub fn serve_with_files(&self, limit: u32) -> Process {
        let script = format!(r#"ulimit -n {limit} && exec "$0" serve array --unix nbd.sock"#);
        self.spawn("/bin/sh", ["-c", &script, RAILYARD])
    }

    pub fn connect(&self) -> Drive {
        self.connect_to("")
    }

    pub fn connect_to(&self, export: &str) -> Drive {
        let stream = UnixStream::connect(self.path("nbd.sock")).unwrap();
        stream.set_read_timeout(Some(PATIENCE)).unwrap();
        stream.set_write_timeout(Some(PATIENCE)).unwrap();
        Drive::named(stream, export)
    }

    pub fn status(&self) -> Value {
        serde_json::from_str(&self.railyard("status array --json").exits(0)).unwrap()
    }

    pub fn counter(&self, name: &str) -> u64 {
        self.status()["counters"][name].as_u64().unwrap()
    }

    #[track_caller]
    pub fn await_state(&self, state: &str) {
        wait_until(&format!("the array is {state}"), || self.status()["state"] == state);
    }

    pub fn scrub(&self, code: i32) -> Value {
        serde_json::from_str(&self.railyard("scrub array --json").exits(code)).unwrap()
    }

    /// Checks that a scrub finds all in order.
    #[track_caller]
    pub fn assert_sound(&self) {
        let report = self.scrub(0);
        assert_ne!(report["bytes_checked"], 0);
        assert!(report["blocks_repaired"] == 0 && report["parity_mismatches"] == 0, "{report}");
    }
}

/// Waits until a server listens.
pub fn ready(mut server: Process) -> Process {
    wait_until("the server listens", || {
        assert!(!server.has_ended(), "the server ended at once");
        server.output().contains("Attach it with")
    });
    server
}

pub struct Drive<S: Read + Write = UnixStream> {
    client: NbdClient<S>,
    pub size: u64,
    pub read_only: bool,
}

impl<S: Read + Write> Drive<S> {
    pub fn new(stream: S) -> Self {
        Self::named(stream, "")
    }

    fn named(mut stream: S, export: &str) -> Self {
        let export = nbd::client::handshake(&mut stream, export.as_bytes()).unwrap();
        let client = NbdClient::new(stream, &export);
        Self { client, size: export.size, read_only: export.readonly }
    }

    pub fn read(&mut self, offset: u64, length: u64) -> io::Result<Vec<u8>> {
        let mut bytes = vec![0; length as usize];
        self.client.seek(SeekFrom::Start(offset))?;
        self.client.read_exact(&mut bytes).map(|()| bytes)
    }

    pub fn write(&mut self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        self.client.seek(SeekFrom::Start(offset))?;
        self.client.write_all(bytes)
    }

    pub fn trim(&mut self, offset: u64, length: u64) -> io::Result<()> {
        self.client.seek(SeekFrom::Start(offset))?;
        self.client.trim(length as usize)
    }

    pub fn flush(&mut self) -> io::Result<()> {
        self.client.flush()
    }
}
