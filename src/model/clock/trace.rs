//! A file of what happened when, in Chrome's trace-event JSON.
//!
//! Events on one thread of that format must not overlap. So a track has as many *lanes* as it needs,
//! and each is a thread. Only the end of each lane is kept in memory.

use std::collections::HashMap;
use std::fs::File;
use std::io::{self, BufWriter, Read, Write};
use std::ops::Range;
use std::path::{Path, PathBuf};

use parking_lot::Mutex;
use serde_json::{Value, json};

use crate::base::{DriveId, LibraryId};
use crate::model::physics::Seconds;

/// With more than so many at once, the events of a track overlap after all.
const MAX_LANES: usize = 1024;

/// Beyond any process, since a viewer singles out a thread with the number of its process.
const FIRST_THREAD: u64 = 100;

/// Connections count from 1, in the order that they came.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct ClientId(pub u64);

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum TraceTrack {
    Client(ClientId),
    /// Those who wait for their turn with a disc set.
    Mounts,
    Picker(LibraryId),
    Drive(LibraryId, DriveId),
    /// The commands that wait for that drive.
    Queue(LibraryId, DriveId),
}

pub struct Trace {
    path: PathBuf,
    state: Mutex<TraceState>,
}

struct TraceState {
    out: Sink,
    /// Each lane's thread, and the nanosecond that it is free from.
    lanes: HashMap<TraceTrack, Vec<(u64, u64)>>,
    threads: u64,
}

enum Sink {
    Open(BufWriter<File>),
    Closed,
    Failed(String),
}

impl TraceTrack {
    /// Its process's number and name, its own name, and the category of its events.
    fn describe(self) -> (u32, String, String, &'static str) {
        let of = |id: LibraryId, name, category| {
            (u32::from(id.0) + 3, format!("library {id}"), name, category)
        };
        match self {
            Self::Client(id) => (1, "clients".into(), format!("client {}", id.0), "request"),
            Self::Mounts => (2, "controller".into(), "waits for a disc set".into(), "wait"),
            Self::Picker(id) => of(id, format!("picker {id}"), "picker"),
            Self::Drive(id, drive) => of(id, format!("drive {id}.{drive}"), "drive"),
            Self::Queue(id, drive) => of(id, format!("waits for drive {id}.{drive}"), "wait"),
        }
    }
}

impl Trace {
    /// It replaces an earlier trace, but no other file.
    pub fn create(path: &Path) -> io::Result<Self> {
        let first =
            json!({"ph": "M", "name": "process_name", "pid": 1, "args": {"name": "clients"}});
        let opening = format!("[\n{first}");
        let file = File::options().append(true).create(true).open(path)?;
        if file.metadata()?.is_file() {
            file.try_lock().map_err(|_| io::Error::other("another process is using it"))?;
            let mut found = Vec::new();
            File::open(path)?.take(opening.len() as u64).read_to_end(&mut found)?;
            if !opening.as_bytes().starts_with(&found) {
                return Err(io::Error::other("it holds something else than a trace"));
            }
            file.set_len(0)?;
        }
        let mut out = BufWriter::new(file);
        out.write_all(opening.as_bytes()).and_then(|()| out.flush())?;
        let state =
            TraceState { out: Sink::Open(out), lanes: HashMap::new(), threads: FIRST_THREAD };
        Ok(Self { path: path.to_owned(), state: state.into() })
    }

    fn write(&self, sink: &mut Sink, work: impl FnOnce(&mut BufWriter<File>) -> io::Result<()>) {
        if let Sink::Open(out) = sink
            && let Err(error) = work(out)
        {
            let problem = format!("the trace {} is incomplete: {error}", self.path.display());
            tracing::error!("{problem}");
            *sink = Sink::Failed(problem);
        }
    }

    pub fn span(&self, track: TraceTrack, name: &str, time: Range<Seconds>, args: Value) {
        let (pid, process, thread, category) = track.describe();
        let [start, end] = [time.start, time.end.max(time.start)].map(|at| (at * 1e9) as u64);
        let state = &mut *self.state.lock();
        let (lanes, mut events) = (state.lanes.entry(track).or_default(), Vec::new());
        let free =
            (0..lanes.len()).filter(|at| lanes[*at].1 <= start).max_by_key(|at| lanes[*at].1);
        let lane = free.unwrap_or(lanes.len().min(MAX_LANES - 1));
        if lane == lanes.len() {
            state.threads += 1;
            lanes.push((state.threads, 0));
            let thread = if lane == 0 { thread } else { format!("{thread} #{}", lane + 1) };
            events.extend([("process_name", process), ("thread_name", thread)].map(|(what, name)| {
                json!({"ph": "M", "name": what, "pid": pid, "tid": state.threads, "args": {"name": name}})
            }));
        }
        lanes[lane].1 = end;
        events.push(json!({
            "ph": "X", "name": name, "cat": category, "pid": pid, "tid": lanes[lane].0,
            "ts": start as f64 / 1e3, "dur": (end - start) as f64 / 1e3, "args": args,
        }));
        self.write(&mut state.out, |out| events.iter().try_for_each(|it| write!(out, ",\n{it}")));
    }

    /// No more events come on this track.
    pub fn end(&self, track: TraceTrack) {
        self.state.lock().lanes.remove(&track);
    }

    pub fn flush(&self) {
        self.write(&mut self.state.lock().out, Write::flush);
    }

    pub fn problem(&self) -> Option<String> {
        let Sink::Failed(problem) = &self.state.lock().out else { return None };
        Some(problem.clone())
    }

    pub fn close(&self) {
        let sink = &mut self.state.lock().out;
        self.write(sink, |out| out.write_all(b"\n]\n").and_then(|()| out.flush()));
        if let Sink::Open(_) = sink {
            *sink = Sink::Closed;
        }
    }
}
