//! `railyard attach` and `detach`: the kernel's device, kept connected through restarts of the server.
//!
//! The kernel sends again what was unanswered when a socket died, and nothing else. So it gets new
//! sockets only from a server whose export goes on from the [`ExportIdentity`] that was last seen over live ones.

use std::io::{BufRead, BufReader, Write};
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::process::{Command, ExitCode, Stdio};
use std::time::{Duration, Instant};

use anyhow::{Context, anyhow, bail, ensure};
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use tracing::{info, warn};

use super::control::{self, ControlRequest, Reply};
use super::device::{Device, Timeouts};
use super::serve::{StopSignals, notify};
use super::terminal::{parse_timeout, say, unexpected};
use super::{ArrayArg, array_directory};
use crate::engine::{self, ExportIdentity};
use crate::store::spawn_detached;

pub const EXAMPLES: &str = "\
It prints the device, and stays in the background until that is detached. When the server is back
after a stop, or after a crash with controller.battery set, the device goes on. If answered writes may
have been lost, it fails instead.

Examples:
  sudo railyard attach ./array
  sudo railyard attach ./array /dev/nbd3 --export vm1";

/// How long the first connection waits for a server that is starting.
const START_TIME: Duration = Duration::from_secs(5);
const RETRY_INTERVAL: Duration = Duration::from_millis(100);
/// How often the export's size is asked for.
const POLL_INTERVAL: Duration = Duration::from_secs(1);
/// For a device that is left to itself. No socket is given up, since none would be replaced.
const UNATTENDED: Timeouts =
    Timeouts { request: Duration::from_secs(86_400), socket: Duration::from_secs(1) };

#[derive(clap::Args)]
pub struct AttachArgs {
    #[command(flatten)]
    array: ArrayArg,
    /// Such as /dev/nbd0 [default: the first that is free]
    device: Option<PathBuf>,
    /// A volume, a snapshot or a drive of the changer [default: the drive]
    #[arg(long, value_name = "NAME")]
    export: Option<String>,
    /// How many connections the device has. With 1, a request may take any time
    #[arg(long, value_name = "N", default_value_t = 4, value_parser = clap::value_parser!(u8).range(1..=16))]
    connections: u8,
    /// Send a request again that has had no answer for so long. A crash stalls the device that long
    #[arg(long, value_name = "TIME", default_value = "10s", value_parser = parse_timeout)]
    timeout: Duration,
    /// Fail the device once the server has been away for so long
    #[arg(long, value_name = "TIME", default_value = "15min", value_parser = parse_timeout)]
    wait: Duration,
    /// Do not go into the background. A signal then detaches the device, unless it is in use
    #[arg(long)]
    foreground: bool,
    /// Be the process in the background
    #[arg(long, hide = true)]
    background: bool,
}

#[derive(clap::Args)]
pub struct DetachArgs {
    /// An array's directory, for all of its devices, or one device
    #[arg(value_name = "DIR|DEVICE", value_parser = array_directory)]
    target: PathBuf,
    /// Only this one of the array's devices
    device: Option<PathBuf>,
    /// Do not flush, and fail whatever uses the device
    #[arg(long)]
    force: bool,
}

/// What `/sys/block/nbdX/backend` begins with. The export's name follows.
fn backend_of(directory: &Path) -> String {
    format!("railyard:{}//", directory.canonicalize().as_deref().unwrap_or(directory).display())
}

/// Waits a moment for the devices that `attach` has given an export to take on its new size.
pub fn await_size(directory: &Path, export: &str, bytes: u64) {
    let (backend, began) = (Some(backend_of(directory) + export), Instant::now());
    let is_behind = |it: &Device| it.backend() == backend && it.bytes() < bytes;
    while Device::all().iter().any(is_behind) && began.elapsed() < 5 * POLL_INTERVAL {
        std::thread::sleep(RETRY_INTERVAL);
    }
}

impl DetachArgs {
    pub fn run(self) -> anyhow::Result<ExitCode> {
        let mut devices = match (&self.device, self.target.is_dir()) {
            (None, true) => Device::all(),
            (device, _) => vec![Device::at(device.as_ref().unwrap_or(&self.target))?],
        };
        let backend = backend_of(&self.target);
        let is_meant = |it: &Device| match self.target.is_dir() {
            true => it.backend().is_some_and(|it| it.starts_with(&backend)),
            false => it.owner().is_some(),
        };
        devices.retain(is_meant);
        ensure!(!devices.is_empty(), "there is nothing to detach from {}", self.target.display());
        let detach = |device: Device| {
            let detached = if self.force { device.disconnect() } else { device.detach() };
            detached.with_context(|| format!("cannot detach {}", device.path().display()))
        };
        devices.into_iter().map(detach).fold(Ok(()), Result::and).map(|()| ExitCode::SUCCESS)
    }
}

/// Why there are no new sockets.
enum ConnectError {
    Transient(anyhow::Error),
    Permanent(anyhow::Error),
}

impl AttachArgs {
    pub fn run(self) -> anyhow::Result<ExitCode> {
        if !self.foreground && !self.background {
            return start_in_background();
        }
        let wanted = self.device.as_deref().map(Device::at).transpose()?;
        if self.background {
            let _ = rustix::process::setsid();
        }
        // It must keep no filesystem busy, and never wait for pages that only its device can clean.
        std::env::set_current_dir("/")?;
        engine::set_io_flusher(true);
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        let mut signals = runtime.block_on(async { StopSignals::catch() })?;

        let began = Instant::now();
        let fresh = loop {
            match self.connect(self.connections.into()) {
                Err(ConnectError::Transient(_)) if began.elapsed() < START_TIME => {
                    std::thread::sleep(RETRY_INTERVAL)
                }
                Err(ConnectError::Transient(error) | ConnectError::Permanent(error)) => {
                    return Err(error);
                }
                Ok(fresh) => break fresh,
            }
        };
        let backend = backend_of(&self.array.directory) + self.export();
        let timeouts = self.timeouts();
        let device =
            Device::connect(wanted, (fresh.bytes, fresh.flags, &backend), &fresh.sockets, timeouts);
        let device = device.with_context(|| match wanted {
            Some(wanted) => format!("cannot attach {}", wanted.path().display()),
            None => "cannot attach a device".to_owned(),
        })?;
        spawn_detached("signals", move || {
            runtime.block_on(signals.next());
            if let Err(error) = device.detach() {
                warn!(
                    "{} stays attached, but will not outlast its server: {error:#}",
                    device.path().display()
                );
                let _ = device.set_timeouts(UNATTENDED);
            }
            std::process::exit(0);
        })?;
        self.allow_slow_requests(device, &fresh.sockets);
        let owner = device.owner();
        say(device.path().display());
        notify("READY=1\n");
        let Connections { sockets, identity, bytes, .. } = fresh;
        let mut attached = Attached { args: &self, device, owner, sockets, identity, bytes };
        attached.keep().map(|()| ExitCode::SUCCESS).map_err(|error| {
            let error = error.context(format!("{} has been made to fail", device.path().display()));
            // The filesystem's complaints will follow there.
            let log = std::fs::File::options().write(true).open("/dev/kmsg");
            let _ =
                log.and_then(|mut it| it.write_all(format!("<3>railyard: {error:#}\n").as_bytes()));
            device.disconnect().err().unwrap_or(error)
        })
    }

    fn timeouts(&self) -> Timeouts {
        // This process gives up first, and can say why.
        Timeouts { request: self.timeout, socket: self.wait + POLL_INTERVAL }
    }

    /// With one connection, the kernel can be kept from giving up a socket that lives.
    fn allow_slow_requests(&self, device: Device, sockets: &[UnixStream]) {
        if let (1, [socket]) = (self.connections, sockets)
            && let Err(error) = device.wait_for_ever(socket, self.timeouts())
        {
            warn!("slow requests will be sent again: {error:#}");
        }
    }

    fn export(&self) -> &str {
        self.export.as_deref().unwrap_or_default()
    }

    fn ask(
        &self,
        request: fn(String) -> ControlRequest,
    ) -> Result<(Reply, UnixStream), ConnectError> {
        match control::call_server(
            &self.array.directory,
            &request(self.export().to_owned()),
            self.wait,
        ) {
            Ok((Reply::Denied(why), _)) => Err(ConnectError::Permanent(anyhow!(why))),
            other => other.map_err(ConnectError::Transient),
        }
    }

    fn describe(&self) -> Result<(ExportIdentity, u64), ConnectError> {
        match self.ask(ControlRequest::Describe)?.0 {
            Reply::Export { identity, bytes } => Ok((identity, bytes)),
            other => Err(ConnectError::Permanent(unexpected(other))),
        }
    }

    fn connect(&self, count: usize) -> Result<Connections, ConnectError> {
        // The server may have to read its map, which it must not do while it takes a connection.
        (count > 0).then(|| self.describe()).transpose()?;
        let (mut sockets, mut flags) = (Vec::new(), 0);
        for _ in 0..count {
            match self.ask(ControlRequest::Connect)? {
                (Reply::Connected { flags: found }, socket) => {
                    flags = found;
                    sockets.push(socket);
                }
                (other, _) => return Err(ConnectError::Permanent(unexpected(other))),
            }
        }
        // While the sockets live, it is their server that answers, and it allows no rollback.
        let (identity, bytes) = self.describe()?;
        drop_dead(&mut sockets, Duration::ZERO);
        match sockets.len() == count {
            true => Ok(Connections { sockets, flags, identity, bytes }),
            false => Err(ConnectError::Transient(anyhow!("the server has closed a connection"))),
        }
    }
}

struct Connections {
    sockets: Vec<UnixStream>,
    flags: u16,
    identity: ExportIdentity,
    bytes: u64,
}

struct Attached<'a> {
    args: &'a AttachArgs,
    device: Device,
    /// Tells this attachment of the device from a later one.
    owner: Option<String>,
    /// Copies of those that the kernel has, to see them die.
    sockets: Vec<UnixStream>,
    identity: ExportIdentity,
    bytes: u64,
}

impl Attached<'_> {
    /// Returns once the device has been detached. If it fails, the device must too.
    fn keep(&mut self) -> anyhow::Result<()> {
        let (args, mut last_seen) = (self.args, Instant::now());
        loop {
            let is_whole = self.sockets.len() == usize::from(args.connections);
            drop_dead(&mut self.sockets, if is_whole { POLL_INTERVAL } else { RETRY_INTERVAL });
            if self.device.owner() != self.owner {
                return Ok(());
            }
            let fresh = args.connect(usize::from(args.connections) - self.sockets.len());
            drop_dead(&mut self.sockets, Duration::ZERO);
            if !self.sockets.is_empty() {
                last_seen = Instant::now();
            }
            match fresh {
                _ if self.device.owner() != self.owner => return Ok(()),
                // The kernel may have failed requests by now.
                Ok(_) if last_seen.elapsed() >= args.wait => {
                    bail!("the server was away for too long")
                }
                Ok(fresh) => {
                    if !self.take(fresh)? {
                        return Ok(());
                    }
                }
                Err(ConnectError::Permanent(error)) if self.sockets.is_empty() => {
                    return Err(error);
                }
                Err(ConnectError::Transient(error)) if last_seen.elapsed() >= args.wait => {
                    return Err(error);
                }
                Err(_) => {}
            }
        }
    }

    /// Says whether the device is still attached.
    fn take(&mut self, fresh: Connections) -> anyhow::Result<bool> {
        let why = fresh.identity.break_from(&self.identity, !self.sockets.is_empty());
        why.map_or(Ok(()), |why| Err(anyhow!(why)))?;
        self.identity = fresh.identity;
        if !fresh.sockets.is_empty() {
            // A device that has been disconnected takes none, though it lasts while it is open.
            let Ok(taken) = self.device.reconnect(fresh.sockets, self.args.timeouts()) else {
                return Ok(false);
            };
            info!("{} has {} new connections", self.device.path().display(), taken.len());
            self.args.allow_slow_requests(self.device, &taken);
            self.sockets.extend(taken);
        }
        if fresh.bytes > self.bytes && self.device.resize(fresh.bytes).is_ok() {
            self.bytes = fresh.bytes;
        }
        Ok(true)
    }
}

/// Waits up to `time` for one to die.
fn drop_dead(sockets: &mut Vec<UnixStream>, time: Duration) {
    let mut polled = Vec::from_iter(sockets.iter().map(|it| PollFd::new(it, PollFlags::RDHUP)));
    let time = Timespec::try_from(time).unwrap_or_default();
    let _ = rustix::io::retry_on_intr(|| poll(&mut polled, Some(&time)));
    let mut is_alive = Vec::from_iter(polled.iter().map(|it| it.revents().is_empty())).into_iter();
    sockets.retain(|_| is_alive.next() == Some(true));
}

/// Returns once the device is ready, or with the failure of the process that was to keep it.
fn start_in_background() -> anyhow::Result<ExitCode> {
    let mut command = Command::new(std::env::current_exe()?);
    command.args(["attach", "--background"]).args(std::env::args_os().skip(2));
    let mut keeper =
        command.stdin(Stdio::null()).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn()?;
    if let Some(Ok(device)) = keeper.stdout.take().and_then(|it| BufReader::new(it).lines().next())
    {
        say(device);
        return Ok(ExitCode::SUCCESS);
    }
    let ended = keeper.wait_with_output()?;
    std::io::stderr().write_all(&ended.stderr)?;
    Ok(ended.status.code().map_or(ExitCode::FAILURE, |code| ExitCode::from(code as u8)))
}
