//! A server over a volume in memory, which can be made to wait or fail.

use std::net::{SocketAddr, TcpStream};
use std::ops::Range;
use std::os::unix::net::UnixStream;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::{Condvar, Mutex, MutexGuard};
use tokio::runtime::Runtime;
use tokio::sync::oneshot;

use super::client::Client;
use crate::base::{BLOCK_BYTES, Error, Extent, FileBudget, Result, VolumeBlock, Wait, ZERO_BLOCK};
use crate::nbd::{self, Listener, Tls};
use crate::volume::{self, Denial, Difference, Exports, Peer, SnapshotId, Volume};

/// Turns a hang into a failure.
pub const PATIENCE: Duration = Duration::from_secs(60);
pub const MIB: u32 = 1 << 20;

/// Bytes that differ for every place and version, and of which no word is zero.
pub fn stamped(offset: u64, length: u32, version: u8) -> Vec<u8> {
    let byte = |at: u64| (at / 8 + (u64::from(version) << 56)).to_le_bytes()[at as usize % 8];
    (offset..offset + u64::from(length)).map(byte).collect()
}

#[derive(Default)]
pub struct State {
    pub bytes: Vec<u8>,
    /// The drive's size, if it goes on past `bytes` as one hole.
    pub size: Option<u64>,
    pub read_only: bool,
    pub writes_through: bool,
    /// Reads and writes that touch this range refuse `Wait::No`.
    pub cold: Range<u64>,
    /// Those that touch this one also wait, until it is changed.
    pub stuck: Range<u64>,
    pub waiting: usize,
    pub reads: usize,
    pub failing: Option<(u64, Error)>,
    pub calls: Vec<Call>,
}

#[derive(Debug, PartialEq)]
pub enum Call {
    Write(Range<u64>),
    Zero(Range<u64>),
    Trim(Range<u64>),
    Flush,
}

#[derive(Default)]
pub struct Memory {
    pub state: Mutex<State>,
    changed: Condvar,
}

impl Memory {
    pub fn release(&self) {
        self.state.lock().stuck = 0..0;
        self.changed.notify_all();
    }

    pub fn await_waiting(&self, calls: usize) {
        let mut state = self.state.lock();
        self.changed.wait_while_for(&mut state, |state| state.waiting < calls, PATIENCE);
        assert!(state.waiting >= calls);
    }

    fn reach(&self, offset: u64, bytes: usize, wait: Wait) -> Result<MutexGuard<'_, State>> {
        let end = offset + bytes as u64;
        let touches = |range: &Range<u64>| range.start < end && offset < range.end;
        let mut state = self.state.lock();
        if wait == Wait::No && (touches(&state.cold) || touches(&state.stuck)) {
            return Err(Error::WouldWait);
        }
        if touches(&state.stuck) {
            state.waiting += 1;
            self.changed.notify_all();
            self.changed.wait_while(&mut state, |state| touches(&state.stuck));
        }
        match &state.failing {
            Some((at, error)) if (offset..end).contains(at) => Err(error.clone()),
            _ => Ok(state),
        }
    }

    fn clear(&self, bytes: Range<u64>, call: Call) -> Result<()> {
        let mut state = self.state.lock();
        let end = state.bytes.len().min(bytes.end as usize);
        state.bytes[bytes.start as usize..end].fill(0);
        state.calls.push(call);
        Ok(())
    }
}

impl Volume for Memory {
    fn size(&self) -> u64 {
        let state = self.state.lock();
        state.size.unwrap_or(state.bytes.len() as u64)
    }

    fn read_only(&self) -> bool {
        self.state.lock().read_only
    }

    fn read(&self, offset: u64, out: &mut [u8], wait: Wait) -> Result<()> {
        let mut state = self.reach(offset, out.len(), wait)?;
        state.reads += 1;
        out.copy_from_slice(&state.bytes[offset as usize..][..out.len()]);
        Ok(())
    }

    fn write(&self, offset: u64, data: &[u8], wait: Wait) -> Result<()> {
        let mut state = self.reach(offset, data.len(), wait)?;
        state.bytes[offset as usize..][..data.len()].copy_from_slice(data);
        state.calls.push(Call::Write(offset..offset + data.len() as u64));
        Ok(())
    }

    fn zero(&self, bytes: Range<u64>) -> Result<()> {
        self.clear(bytes.clone(), Call::Zero(bytes))
    }

    fn trim(&self, bytes: Range<u64>) -> Result<()> {
        self.clear(bytes.clone(), Call::Trim(bytes))
    }

    fn flush(&self) -> Result<()> {
        self.state.lock().calls.push(Call::Flush);
        Ok(())
    }

    fn writes_through(&self) -> bool {
        self.state.lock().writes_through
    }

    fn extents(&self, bytes: Range<u64>) -> Result<Vec<Extent>> {
        let state = self.state.lock();
        let end = state.bytes.len().min(bytes.end as usize);
        let mut extents = Vec::new();
        for block in state.bytes[bytes.start as usize..end].chunks(BLOCK_BYTES) {
            let stored = !ZERO_BLOCK.starts_with(block);
            Extent { bytes: block.len() as u64, stored }.push_onto(&mut extents);
        }
        Extent { bytes: bytes.end - end as u64, stored: false }.push_onto(&mut extents);
        Ok(extents)
    }

    /// As if the snapshot were from before the first write.
    fn changes(&self, _: &SnapshotId, bytes: Range<u64>) -> Result<Difference> {
        let end_of = |bytes: &Range<u64>| VolumeBlock(bytes.end.div_ceil(BLOCK_BYTES as u64));
        let state = self.state.lock();
        let written = state.calls.iter().filter_map(|call| match call {
            Call::Write(bytes) => Some(VolumeBlock::containing(bytes.start)..end_of(bytes)),
            _ => None,
        });
        Ok(Difference { changed: Vec::new(), end: end_of(&bytes) }.with(written.collect()))
    }
}

/// Offers one volume under two names.
struct Offer(Arc<Memory>);

impl Exports for Offer {
    fn names(&self, _: &Peer) -> Vec<String> {
        vec![String::new(), "other".into()]
    }

    fn open(&self, name: &str, peer: &Peer) -> Result<volume::Offer, Denial> {
        let is_known = self.names(peer).iter().any(|known| known == name);
        is_known
            .then(|| volume::Offer { volume: self.0.clone(), serial: None })
            .ok_or(Denial::Unknown)
    }

    fn earlier(&self, _: &str) -> Vec<SnapshotId> {
        vec![SnapshotId { name: "old".to_owned().try_into().unwrap(), serial: 0 }]
    }
}

pub struct Server {
    pub volume: Arc<Memory>,
    pub path: PathBuf,
    address: SocketAddr,
    stop: Option<oneshot::Sender<()>>,
    serving: tokio::task::JoinHandle<()>,
    runtime: Runtime,
    _directory: tempfile::TempDir,
}

impl Server {
    pub fn start(size: u32) -> Self {
        Self::with_tls(size, None)
    }

    pub fn with_tls(size: u32, tls: Option<Tls>) -> Self {
        let volume = Arc::new(Memory::default());
        volume.state.lock().bytes = vec![0; size as usize];
        let directory = tempfile::tempdir().unwrap();
        let path = directory.path().join("socket");
        // A panic in a task would otherwise pass for a closed connection or an I/O error.
        let name = format!("{SERVER_THREAD}{}", path.display());
        watch_for_panics();
        let mut builder = tokio::runtime::Builder::new_multi_thread();
        let runtime = builder.worker_threads(2).thread_name(name).enable_all().build().unwrap();
        let listener = runtime.block_on(async { tokio::net::UnixListener::bind(&path) }).unwrap();
        let tcp = runtime.block_on(tokio::net::TcpListener::bind("127.0.0.1:0")).unwrap();
        let address = tcp.local_addr().unwrap();
        let (stop, stopped) = oneshot::channel();
        let stopped = async { stopped.await.unwrap_or(()) };
        let exports = Arc::new(Offer(volume.clone()));
        let serving = runtime.spawn(async {
            let mut server = nbd::Server::new(
                vec![Listener::Unix(listener), Listener::Tcp(tcp)],
                exports,
                Arc::default(),
                FileBudget::unlimited(),
                tls,
            );
            server.serve_until(stopped).await;
            server.stop().await;
        });
        Self { volume, path, address, stop: Some(stop), serving, runtime, _directory: directory }
    }

    pub fn state(&self) -> MutexGuard<'_, State> {
        self.volume.state.lock()
    }

    pub fn socket(&self) -> UnixStream {
        let socket = UnixStream::connect(&self.path).unwrap();
        socket.set_read_timeout(Some(PATIENCE)).unwrap();
        socket.set_write_timeout(Some(PATIENCE)).unwrap();
        socket
    }

    pub fn tcp_socket(&self) -> TcpStream {
        let socket = TcpStream::connect(self.address).unwrap();
        socket.set_read_timeout(Some(PATIENCE)).unwrap();
        socket
    }

    /// A client that may send options.
    pub fn greeted(&self) -> Client {
        Client::greet(self.socket(), 3)
    }

    /// A client that may send requests.
    pub fn client(&self, structured: bool) -> Client {
        let mut client = self.greeted();
        client.go(structured);
        client
    }

    pub fn begin_stop(&mut self) {
        self.stop.take();
    }

    pub fn await_stop(&mut self) {
        let stopped = async { tokio::time::timeout(PATIENCE, &mut self.serving).await };
        self.runtime.block_on(stopped).unwrap().unwrap();
    }

    pub fn has_panicked(&self) -> bool {
        PANICKED.lock().contains(&format!("{SERVER_THREAD}{}", self.path.display()))
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        self.volume.release();
        assert!(std::thread::panicking() || !self.has_panicked(), "the server panicked");
    }
}

const SERVER_THREAD: &str = "server at ";
static PANICKED: Mutex<Vec<String>> = Mutex::new(Vec::new());

fn watch_for_panics() {
    static HOOK: std::sync::Once = std::sync::Once::new();
    HOOK.call_once(|| {
        let report = std::panic::take_hook();
        std::panic::set_hook(Box::new(move |panic| {
            PANICKED.lock().extend(std::thread::current().name().map(String::from));
            report(panic);
        }));
    });
}
