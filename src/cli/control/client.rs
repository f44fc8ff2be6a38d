//! Getting a command to an array.

use std::io::{self, BufRead, BufReader, ErrorKind, Read, Write};
use std::net::Shutdown;
use std::os::fd::BorrowedFd;
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, bail, ensure};
use tokio::sync::mpsc::unbounded_channel;

use super::address::{connect, socket_path};
use super::message::Message;
use super::request::Channels;
use super::{ControlRequest, ControlServer, Reply, descriptors};
use crate::base::Progress;
use crate::engine::{Engine, is_in_use};
use crate::store::spawn_detached;
use crate::volume::backup::StreamError;

/// How long a command waits for a server that is starting or stopping, or for another command.
const LOCK_TIMEOUT: Duration = Duration::from_secs(30);
const STATUS_TIMEOUT: Duration = Duration::from_secs(60);

type BorrowedLink<'a> = Option<[BorrowedFd<'a>; 2]>;

/// Has the array in `directory`, which is absolute, carry out a request.
pub fn call(
    directory: &Path,
    request: ControlRequest,
    link: BorrowedLink<'_>,
    progress: Progress<'_>,
) -> anyhow::Result<Reply> {
    let began = Instant::now();
    loop {
        if let Some(stream) = find_server(directory)?
            && let Some(reply) = ask(&stream, &request, link, progress)?
        {
            return Ok(reply);
        }
        match Engine::open(directory, &[], request.purpose()) {
            Ok(_)
                if matches!(
                    request,
                    ControlRequest::PowerCut { .. } | ControlRequest::Reload { .. }
                ) =>
            {
                bail!("no server is running on {}", directory.display())
            }
            Ok(engine) => return execute_here(&engine, request, link, progress),
            Err(error) if is_in_use(&error) && began.elapsed() < LOCK_TIMEOUT => {
                std::thread::sleep(Duration::from_millis(20));
            }
            Err(error) if is_in_use(&error) => {
                bail!("{error}, and no server answers at {}", socket_path(directory).display())
            }
            Err(error) => return Err(error),
        }
    }
}

/// Asks the server, and fails if there is none. Returns the socket too.
pub fn call_server(
    directory: &Path,
    request: &ControlRequest,
    timeout: Duration,
) -> anyhow::Result<(Reply, UnixStream)> {
    let absent = || format!("no server is running on {}", directory.display());
    let stream = find_server(directory)?.with_context(absent)?;
    stream.set_read_timeout(Some(timeout.min(STATUS_TIMEOUT)))?;
    let reply = ask(&stream, request, None, Progress::UNWATCHED)?.with_context(absent)?;
    stream.set_read_timeout(None)?;
    Ok((reply, stream))
}

/// Returns none if no server listens.
fn find_server(directory: &Path) -> anyhow::Result<Option<UnixStream>> {
    match connect(directory) {
        Err(error) if error.kind() == ErrorKind::PermissionDenied => {
            bail!("only its owner can use the array in {}", directory.display())
        }
        other => Ok(other.ok()),
    }
}

/// Carries out a request on an array that no server has open.
fn execute_here(
    engine: &Arc<Engine>,
    request: ControlRequest,
    link: BorrowedLink<'_>,
    progress: Progress<'_>,
) -> anyhow::Result<Reply> {
    let own = |[input, output]: [BorrowedFd<'_>; 2]| {
        io::Result::Ok([input.try_clone_to_owned()?, output.try_clone_to_owned()?])
    };
    let link = link.map(own).transpose()?;
    if request.needs_recovery() {
        if let Some(doubt) = &engine.doubt {
            ensure!(
                !matches!(request, ControlRequest::Upgrade),
                "{doubt}. If it does not, run `railyard scrub` first, which takes the directories over"
            );
            let _ = writeln!(io::stderr(), "warning: {doubt}");
        }
        engine.start()?;
    }
    // Without the socket, other commands only have to wait.
    let start = || ControlServer::start(engine.clone(), None, unbounded_channel().0, || ()).ok();
    let control = request.has_peer().then(start).flatten();
    let channels = Channels { input: &mut io::stdin(), output: &mut RawStdout, link };
    let reply = request.execute(engine, channels, progress);
    control.iter().for_each(ControlServer::stop);
    engine.stop().map_err(Into::into).and(reply)
}

/// Returns none if the array was being closed.
fn ask(
    stream: &UnixStream,
    request: &ControlRequest,
    link: BorrowedLink<'_>,
    progress: Progress<'_>,
) -> anyhow::Result<Option<Reply>> {
    const GONE: &str = "the server stopped before it answered";
    let line = serde_json::to_string(request)? + "\n";
    descriptors::send(stream, line.as_bytes(), link).context(GONE)?;
    if matches!(request, ControlRequest::Status) {
        // A health check must end even if the server is frozen.
        stream.set_read_timeout(Some(STATUS_TIMEOUT))?;
    }
    if matches!(request, ControlRequest::Receive(_)) {
        let mut stream = stream.try_clone()?;
        // The server finds a stream cut short that ends early, whatever the reason.
        spawn_detached("input", move || {
            let _ = io::copy(&mut io::stdin(), &mut stream);
            let _ = stream.shutdown(Shutdown::Write);
        })?;
    }
    let mut replies = BufReader::new(stream);
    while let Some(line) = replies.by_ref().lines().next() {
        if line.as_ref().is_err_and(|error| error.kind() == ErrorKind::WouldBlock) {
            bail!(
                "the server has not answered in {:?}",
                stream.read_timeout()?.unwrap_or_default()
            );
        }
        match serde_json::from_str(&line.context(GONE)?)
            .context("the server is of another version")?
        {
            Message::Progress(done) => _ = progress.reach(done),
            Message::Output(bytes) => {
                let mut data = Vec::new();
                replies.by_ref().take(bytes).read_to_end(&mut data).context(GONE)?;
                RawStdout.write_all(&data).map_err(StreamError::Write)?;
            }
            Message::Outcome(Err(failure)) if failure.to_string().contains("unknown variant") => {
                bail!(
                    "the server is of an older version, which lacks this command. Restart it with this one"
                )
            }
            Message::Outcome(outcome) => return Ok(Some(outcome?)),
            // Part of the input is gone.
            Message::Closing if matches!(request, ControlRequest::Receive(_)) => break,
            Message::Closing => return Ok(None),
        }
    }
    bail!(GONE)
}

/// Standard output without its buffer, which looks for the ends of lines.
struct RawStdout;

impl Write for RawStdout {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        Ok(rustix::io::write(io::stdout(), bytes)?)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// Whether a server answers for the array in `directory`.
pub fn is_served(directory: &Path) -> bool {
    connect(directory).is_ok()
}
