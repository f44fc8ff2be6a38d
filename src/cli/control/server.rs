//! The server's end of the control socket.

use std::io::{self, BufRead, BufReader, ErrorKind, Read, Write};
use std::os::unix::net::{UnixListener, UnixStream};
use std::sync::Arc;
use std::thread;
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex, RwLock};
use rustix::event::{PollFd, PollFlags, poll};
use tokio::sync::mpsc::UnboundedSender;
use tokio::sync::mpsc::error::SendError;

use super::message::{CommandError, Message};
use super::request::Channels;
use super::{ControlRequest, PrivateSocket, Reply, address, descriptors};
use crate::base::Progress;
use crate::engine::Engine;
use crate::store::{drop_or_abandon, spawn_detached};

const MAX_REQUEST_BYTES: u64 = 1 << 20;
const MAX_COMMANDS: usize = 64;
const SOCKET_TIMEOUT: Duration = Duration::from_secs(10);
const PROGRESS_INTERVAL: Duration = Duration::from_millis(100);

pub struct ControlServer {
    socket: Mutex<Option<PrivateSocket>>,
    dispatcher: Arc<Dispatcher>,
}

/// A request that the engine cannot carry out, and that is passed on to the server's main loop.
pub enum ServerRequest {
    Reload {
        force: bool,
    },
    /// With the export's name.
    Connect(String),
}

/// Whoever waits for the outcome of one.
pub struct Requester(pub UnixStream);

impl Requester {
    pub fn reply(&self, outcome: anyhow::Result<Reply>) {
        // They may have given up waiting.
        let _ = send(&self.0, &Message::Outcome(outcome.map_err(CommandError::from)));
    }
}

struct Dispatcher {
    engine: Arc<Engine>,
    listener: UnixListener,
    /// Each command holds this shared. It is false once the server is stopping.
    open: RwLock<bool>,
    admission: Mutex<Admission>,
    changed: Condvar,
    main_loop: UnboundedSender<(ServerRequest, Requester)>,
    /// Called once that command has been answered. It must end the process at once.
    cut_power: Box<dyn Fn() + Send + Sync>,
}

#[derive(Default)]
struct Admission {
    /// Whether new commands are left waiting at the listener.
    paused: bool,
    /// The commands that have come in, and have not ended.
    running: usize,
}

impl ControlServer {
    /// It makes its socket, unless that is `inherited`.
    pub fn start(
        engine: Arc<Engine>,
        inherited: Option<UnixListener>,
        main_loop: UnboundedSender<(ServerRequest, Requester)>,
        cut_power: impl Fn() + Send + Sync + 'static,
    ) -> io::Result<Self> {
        let (socket, listener) = match inherited {
            Some(listener) => (address::adopt(&engine.directory, &listener)?, listener),
            None => address::listen(&engine.directory)?,
        };
        listener.set_nonblocking(true)?;
        let dispatcher = Arc::new(Dispatcher {
            engine,
            listener,
            open: true.into(),
            admission: Mutex::default(),
            changed: Condvar::new(),
            main_loop,
            cut_power: Box::new(cut_power),
        });
        let is_private = socket.is_some();
        let server = Self { socket: socket.into(), dispatcher: dispatcher.clone() };
        thread::Builder::new().name("control".to_owned()).spawn(move || {
            loop {
                if dispatcher.admit_next(is_private).is_err() {
                    thread::sleep(PROGRESS_INTERVAL);
                }
            }
        })?;
        Ok(server)
    }

    pub fn listener(&self) -> &UnixListener {
        &self.dispatcher.listener
    }

    /// Leaves new commands waiting, and says whether those under way have ended in time.
    pub fn pause(&self, timeout: Duration) -> bool {
        let mut admission = self.dispatcher.admission.lock();
        admission.paused = true;
        self.dispatcher.changed.wait_while_for(&mut admission, |it| it.running > 0, timeout);
        admission.running == 0
    }

    pub fn resume(&self) {
        self.dispatcher.admission.lock().paused = false;
        self.dispatcher.changed.notify_all();
    }

    /// Carries out no more commands, and waits for those under way.
    pub fn close(&self) {
        *self.dispatcher.open.write() = false;
    }

    /// The same, after giving up the socket's name.
    pub fn stop(&self) {
        drop_or_abandon(self.socket.lock().take());
        self.close();
    }
}

fn send(mut stream: impl Write, message: &Message) -> io::Result<()> {
    stream.write_all((serde_json::to_string(message)? + "\n").as_bytes())
}

impl Dispatcher {
    fn admit_next(self: &Arc<Self>, is_private: bool) -> io::Result<()> {
        poll(&mut [PollFd::new(&self.listener, PollFlags::IN)], None)?;
        let mut admission = self.admission.lock();
        self.changed.wait_while(&mut admission, |admission| admission.paused);
        let (stream, _) = self.listener.accept()?;
        let is_trusted = || is_private || address::is_trusted(&stream, &self.engine.directory);
        if admission.running < MAX_COMMANDS && is_trusted() {
            let dispatcher = self.clone();
            // A client that goes away, or a thread that cannot start, fails one command.
            spawn_detached("command", move || {
                let _ = dispatcher.answer(stream);
                dispatcher.admission.lock().running -= 1;
                dispatcher.changed.notify_all();
            })?;
            admission.running += 1;
        }
        Ok(())
    }

    fn answer(&self, stream: UnixStream) -> io::Result<()> {
        set_timeouts(&stream, SOCKET_TIMEOUT)?;
        let mut line = String::new();
        let (first, link) = descriptors::receive(&stream)?;
        let mut reader = BufReader::new(first.chain(&stream));
        reader.by_ref().take(MAX_REQUEST_BYTES).read_line(&mut line)?;
        let request: ControlRequest = match serde_json::from_str(&line) {
            Ok(request) => request,
            Err(error) => {
                let error = anyhow::anyhow!(
                    "the server is of another version, and cannot read the command: {error}"
                );
                return send(&stream, &Message::Outcome(Err(error.into())));
            }
        };
        let open = self.open.read();
        if !*open {
            return send(&stream, &Message::Closing);
        }
        let request = match request {
            ControlRequest::Reload { force } => {
                return self.forward(ServerRequest::Reload { force }, stream);
            }
            ControlRequest::Connect(export) => {
                return self.forward(ServerRequest::Connect(export), stream);
            }
            other => other,
        };
        let is_streaming =
            matches!(request, ControlRequest::Send { .. } | ControlRequest::Receive(_));
        if is_streaming {
            set_timeouts(&stream, PROGRESS_INTERVAL)?;
        }
        let peer = Caller { stream: &stream, engine: &self.engine, is_streaming };
        let cuts_power = matches!(request, ControlRequest::PowerCut { .. });
        let mut last = Instant::now();
        let (mut input, mut output) = (reader.buffer().chain(peer), OutputMessages(peer));
        let report = |done| {
            last.elapsed() < PROGRESS_INTERVAL || {
                last = Instant::now();
                send(peer, &Message::Progress(done)).is_ok()
            }
        };
        let outcome = Progress::watched(report, |progress| {
            let channels = Channels { input: &mut input, output: &mut output, link };
            request.execute(&self.engine, channels, progress)
        });
        let sent = send(peer, &Message::Outcome(outcome.map_err(CommandError::from)));
        if cuts_power && self.engine.config().power_cut {
            (self.cut_power)();
        }
        sent
    }

    fn forward(&self, request: ServerRequest, stream: UnixStream) -> io::Result<()> {
        if let Err(SendError((_, requester))) = self.main_loop.send((request, Requester(stream))) {
            requester.reply(Err(anyhow::anyhow!("no server is running")));
        }
        Ok(())
    }
}

fn set_timeouts(stream: &UnixStream, timeout: Duration) -> io::Result<()> {
    stream.set_read_timeout(Some(timeout)).and(stream.set_write_timeout(Some(timeout)))
}

/// A command's process.
#[derive(Clone, Copy)]
struct Caller<'a> {
    stream: &'a UnixStream,
    engine: &'a Engine,
    /// Whether to wait for it until the server stops, as a pipe may be slow for any time.
    is_streaming: bool,
}

impl Caller<'_> {
    fn retry(self, mut call: impl FnMut(&UnixStream) -> io::Result<usize>) -> io::Result<usize> {
        loop {
            match call(self.stream) {
                Err(error) if self.is_streaming && error.kind() == ErrorKind::WouldBlock => {
                    self.check_running()?
                }
                other => return other,
            }
        }
    }

    fn check_running(self) -> io::Result<()> {
        match self.engine.is_stopping() {
            true => Err(io::Error::other(crate::base::Error::Stopping)),
            false => Ok(()),
        }
    }
}

impl Read for Caller<'_> {
    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        self.check_running()?;
        self.retry(|mut stream| stream.read(out))
    }
}

impl Write for Caller<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let written = self.retry(|mut stream| stream.write(bytes));
        // Whatever came after half a piece would pass for the rest of it.
        written.inspect_err(|_| _ = self.stream.shutdown(std::net::Shutdown::Write))
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// A command's standard output, as messages.
struct OutputMessages<'a>(Caller<'a>);

impl Write for OutputMessages<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        send(self.0, &Message::Output(bytes.len() as u64))?;
        self.0.write_all(bytes).map(|()| bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
