//! Getting a command to an array.

use std::io::{BufRead, BufReader, ErrorKind, Write};
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::{Context, bail, ensure};

use super::address::{connect, socket_path};
use super::message::Message;
use super::{Reply, Request};
use crate::engine::{Engine, InUse, Progress};

/// How long a command waits for a server that is starting or stopping, or for another command.
const PATIENCE: Duration = Duration::from_secs(30);
const STATUS_PATIENCE: Duration = Duration::from_secs(60);

/// Has the array in `directory`, which is absolute, carry out a request.
pub fn call(directory: &Path, request: Request, progress: Progress<'_>) -> anyhow::Result<Reply> {
    let began = Instant::now();
    loop {
        match connect(directory) {
            Ok(stream) => return ask(&stream, &request, progress),
            Err(error) if error.kind() == ErrorKind::PermissionDenied => {
                bail!("only its owner can use the array in {}", directory.display())
            }
            Err(_) => {}
        }
        match Engine::open(directory, &[], request.purpose()) {
            Ok(_) if matches!(request, Request::PowerCut { .. }) => {
                bail!("no server is running on {}", directory.display())
            }
            Ok(engine) => {
                if request.needs_recovery() {
                    if let Some(doubt) = &engine.doubt {
                        ensure!(
                            !matches!(request, Request::Upgrade),
                            "{doubt}. If it does not, run `railyard scrub` first, which takes the directories over"
                        );
                        let _ = writeln!(std::io::stderr(), "warning: {doubt}");
                    }
                    engine.start()?;
                }
                let reply = request.execute(&engine, progress);
                return engine.stop().map_err(Into::into).and(reply);
            }
            Err(error) if error.is::<InUse>() && began.elapsed() < PATIENCE => {
                std::thread::sleep(Duration::from_millis(20));
            }
            Err(error) if error.is::<InUse>() => {
                bail!("{error}, and no server answers at {}", socket_path(directory).display())
            }
            Err(error) => return Err(error),
        }
    }
}

fn ask(
    mut stream: &UnixStream,
    request: &Request,
    progress: Progress<'_>,
) -> anyhow::Result<Reply> {
    const GONE: &str = "the server stopped before it answered";
    stream.write_all((serde_json::to_string(request)? + "\n").as_bytes()).context(GONE)?;
    if matches!(request, Request::Status) {
        // A health check must end even if the server is frozen.
        stream.set_read_timeout(Some(STATUS_PATIENCE))?;
    }
    for line in BufReader::new(stream).lines() {
        if line.as_ref().is_err_and(|error| error.kind() == ErrorKind::WouldBlock) {
            bail!("the server has not answered in {STATUS_PATIENCE:?}");
        }
        match serde_json::from_str(&line.context(GONE)?)
            .context("the server is of another version")?
        {
            Message::Progress(done) => _ = progress(done),
            Message::Outcome(outcome) => return Ok(outcome?),
        }
    }
    bail!(GONE)
}

/// Whether a server answers for the array in `directory`.
pub fn is_served(directory: &Path) -> bool {
    connect(directory).is_ok()
}
