//! The server's end of the control socket.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::os::unix::net::UnixStream;
use std::sync::Arc;
use std::thread;
use std::time::{Duration, Instant};

use parking_lot::RwLock;

use super::message::{Failure, Message};
use super::{PrivateSocket, Request, address};
use crate::engine::Engine;
use crate::store::{drop_or_abandon, spawn_detached};

const MAX_REQUEST_BYTES: u64 = 1 << 20;
const MAX_COMMANDS: usize = 64;
const SOCKET_TIMEOUT: Duration = Duration::from_secs(10);
const PROGRESS_INTERVAL: Duration = Duration::from_millis(100);

pub struct ControlServer {
    socket: Option<PrivateSocket>,
    shared: Arc<Shared>,
}

struct Shared {
    engine: Arc<Engine>,
    /// Each command holds this shared. It is false once the server is stopping.
    open: RwLock<bool>,
    on_power_cut: Box<dyn Fn() + Send + Sync>,
}

impl ControlServer {
    /// `on_power_cut` is called after such a command has been answered, and ends the process.
    pub fn start(
        engine: Arc<Engine>,
        on_power_cut: impl Fn() + Send + Sync + 'static,
    ) -> io::Result<Self> {
        let (socket, listener) = address::listen(&engine.directory)?;
        let shared =
            Arc::new(Shared { engine, open: true.into(), on_power_cut: Box::new(on_power_cut) });
        let is_private = socket.is_some();
        let server = Self { socket, shared: shared.clone() };
        thread::Builder::new().name("control".to_owned()).spawn(move || {
            for stream in listener.incoming() {
                match stream {
                    Ok(stream)
                        if !is_private
                            && !address::is_trusted(&stream, &shared.engine.directory) => {}
                    Ok(stream) if Arc::strong_count(&shared) < MAX_COMMANDS => {
                        let shared = shared.clone();
                        // A client that goes away, or a thread that cannot start, fails one
                        // command.
                        let _ = spawn_detached("command", move || _ = shared.answer(&stream));
                    }
                    Ok(_) => {}
                    Err(_) => thread::sleep(PROGRESS_INTERVAL),
                }
            }
        })?;
        Ok(server)
    }

    /// Takes no more commands, and waits for those under way.
    pub fn stop(self) {
        drop_or_abandon(self.socket);
        *self.shared.open.write() = false;
    }
}

fn send(mut stream: &UnixStream, message: &Message) -> io::Result<()> {
    stream.write_all((serde_json::to_string(message)? + "\n").as_bytes())
}

impl Shared {
    fn answer(&self, stream: &UnixStream) -> io::Result<()> {
        stream.set_read_timeout(Some(SOCKET_TIMEOUT))?;
        stream.set_write_timeout(Some(SOCKET_TIMEOUT))?;
        let mut line = String::new();
        BufReader::new(stream.take(MAX_REQUEST_BYTES)).read_line(&mut line)?;
        let request: Request = match serde_json::from_str(&line) {
            Ok(request) => request,
            Err(error) => {
                let error = anyhow::anyhow!(
                    "the server is of another version, and cannot read the command: {error}"
                );
                return send(stream, &Message::Outcome(Err(error.into())));
            }
        };
        let open = self.open.read();
        if !*open {
            return Ok(());
        }
        let cuts_power = matches!(request, Request::PowerCut { .. });
        let mut last = Instant::now();
        let outcome = request.execute(&self.engine, &mut |done| {
            last.elapsed() < PROGRESS_INTERVAL || {
                last = Instant::now();
                send(stream, &Message::Progress(done)).is_ok()
            }
        });
        let sent = send(stream, &Message::Outcome(outcome.map_err(Failure::from)));
        if cuts_power && self.engine.config().power_cut {
            (self.on_power_cut)();
        }
        sent
    }
}
