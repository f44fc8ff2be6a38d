//! `railyard serve`.

mod address;
mod captive;
mod handover;
mod reload;
mod running;
mod supervisor;

use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, anyhow, ensure};
use tracing::{info, warn};

use super::terminal::say;
use super::{ArrayArg, SettingArgs, status};
use crate::cli::control::{self, PrivateSocket, Reply, Requester, ServerRequest};
use crate::engine::config::{self, Config, Setting};
use crate::engine::{self, Engine, Purpose, is_in_use};
use crate::nbd::{self, Parked, Tls};
pub(super) use address::{Address, DEFAULT_ADDRESS, Endpoint, bind};
use captive::Captive;
use handover::{GivenSettings, Handover, PassedClient, PassedListener};
use running::{Addresses, PrivateDirectory, Running, ServerEvent, ServerLocation};
pub(super) use supervisor::{StopSignals, notify};

pub const EXAMPLES: &str = "\
Examples:
  railyard serve ./array
  railyard serve ./array --http 127.0.0.1:10810
  railyard serve ./array --unix /run/railyard.sock --set controller.write_mode=verified
  railyard serve ./array --run 'nbdcopy disk.img \"$uri\"'

Settings given here are kept when they make the array, and otherwise last for this run.
Sockets that systemd passes take the place of the default address.";

/// How long to wait for a short command that has the array open.
const LOCK_TIMEOUT: Duration = Duration::from_secs(2);

#[derive(clap::Args)]
pub struct Serve {
    #[command(flatten)]
    array: ArrayArg,
    #[command(flatten)]
    settings: SettingArgs,
    /// Listen on this TCP address [default: 127.0.0.1:10809]
    #[arg(long, value_name = "HOST:PORT", conflicts_with = "unix")]
    listen: Option<String>,
    /// Listen on a Unix socket instead
    #[arg(long, value_name = "PATH")]
    unix: Option<PathBuf>,
    /// Serve the status page and /metrics on this address
    #[arg(long, value_name = "HOST:PORT")]
    http: Option<String>,
    /// Refuse writes from clients. The array must exist, and may be on a read-only filesystem
    #[arg(long)]
    read_only: bool,
    /// Serve on a private socket, run COMMAND in a shell with $uri set, and exit with its status
    #[arg(long, value_name = "COMMAND")]
    run: Option<String>,
    /// Log the clients' writes, trims and flushes there, for `railyard replay`
    #[arg(long, value_name = "FILE")]
    record: Option<PathBuf>,
    /// Write a trace of the requests and the hardware there, which Perfetto opens
    #[arg(long, value_name = "FILE")]
    trace: Option<PathBuf>,
    /// Only say whether this program could take over from a server in a reload
    #[arg(long, value_name = "VERSION", hide = true)]
    check_handover: Option<u32>,
    /// A library in Ceph that it would have to reach
    #[arg(long, value_name = "URL", hide = true, requires = "check_handover")]
    check_library: Vec<PathBuf>,
}

fn load_tls(config: &Config) -> anyhow::Result<Option<Tls>> {
    Ok(config.certificates.as_ref().map(|path| Tls::load(path, config.verify_peer)).transpose()?)
}

impl Serve {
    pub fn run(self) -> anyhow::Result<ExitCode> {
        if let Some(version) = self.check_handover {
            let ready_line = handover::ready_line(version)?;
            let settings = self.settings.read()?;
            load_tls(&engine::check(&self.array.directory, &settings, &self.check_library)?)?;
            say(ready_line);
            return Ok(ExitCode::SUCCESS);
        }
        let handover = Handover::receive()?;
        let inherited = address::inherited()?;
        engine::set_io_flusher(true);
        let runtime = tokio::runtime::Builder::new_multi_thread()
            // With none to spare, the sockets of a thread that flushes would have to wait.
            .max_blocking_threads(2 * nbd::MAX_WAITING_CALLS)
            .enable_all()
            .build()?;
        let result = runtime.block_on(async {
            let signals = StopSignals::catch()?;
            match handover {
                Some(handover) => self.take_over(handover, signals).await,
                None => self.begin(inherited, signals).await,
            }
        });
        runtime.shutdown_background();
        result
    }

    async fn begin(
        self,
        inherited: Vec<Address>,
        signals: StopSignals,
    ) -> anyhow::Result<ExitCode> {
        let directory = &self.array.directory;
        let settings = self.settings.read()?;
        let given = Config::default().with(&settings)?;
        ensure!(
            !control::is_served(directory),
            "another server is already running on {}, or a backup or a receive has it open",
            directory.display()
        );
        let is_activated = !inherited.is_empty();
        let addresses = self.addresses(inherited)?;
        if !self.read_only && engine::is_vacant(directory)? {
            load_tls(&given)?;
            engine::create(directory, &settings)?.iter().for_each(|caution| warn!("{caution}"));
        }
        let engine = self.open(&settings)?;
        let tls = start(&engine)?;
        let listen = || {
            self.trace.iter().try_for_each(|path| engine.trace_to(path))?;
            self.record.iter().try_for_each(|path| engine.record_to(path))?;
            engine.front.faults.list().iter().for_each(|it| warn!("clients will meet `{it}`"));
            let has_tls = tls.is_some();
            let program = reload::program_path();
            let (mut running, location) =
                Running::listen(engine.clone(), addresses, tls, signals, program)?;
            // Otherwise standard output belongs to the command, or to whoever started the server.
            if self.run.is_none() && !is_activated {
                greet(&engine, &location, has_tls);
            } else if let Some(page) = &location.page {
                info!("the status page is at {page}");
            }
            notify("READY=1\n");
            running.given = GivenSettings::of(&settings);
            running.captive =
                self.run.as_ref().map(|it| Captive::start(it, &location.uri)).transpose()?;
            Ok(running)
        };
        serve(&engine, listen()).await
    }

    /// The new program's part in a reload, and the old one's if that has failed.
    async fn take_over(
        self,
        mut handover: Handover,
        mut signals: StopSignals,
    ) -> anyhow::Result<ExitCode> {
        let (engine, tls, given) = match self.start_again(&handover) {
            Ok(started) => started,
            Err(error) if handover.fallback.reason.is_none() => {
                handover.signalled |= signals.hold(handover.holds_signals()).await;
                let error = handover.fall_back(&error);
                return Err(handover.give_up(error));
            }
            Err(error) => return Err(handover.give_up(error)),
        };
        signals.postponed = handover.signalled;
        let outcome = match handover.fallback.reason {
            None => Ok(()),
            Some(reason) => {
                // It has been run by the number of a descriptor, which `ps` would show.
                let name = Path::new(&handover.program).file_name().unwrap_or_default();
                let _ = std::fs::write("/proc/self/comm", name.as_encoded_bytes());
                Err(anyhow!("the new program could not start, so the old one goes on: {reason}"))
            }
        };
        drop(handover.fallback.program);
        let listen = || {
            let address = |it: PassedListener| {
                Address::handed_over(it.socket.0, it.own_path.map(PathBuf::from))
            };
            let addresses = Addresses {
                nbd: handover.listeners.into_iter().map(address).collect::<Result<_, _>>()?,
                http: handover.http.map(|it| Address::InheritedTcp(it.0.into())),
                control: Some(handover.control.0.into()),
                private: handover.private.map(|path| PrivateDirectory(path.into())),
            };
            let program = handover.program.into();
            let (mut running, _) =
                Running::listen(engine.clone(), addresses, tls, signals, program)?;
            (running.given, running.captive) = (given, handover.captive);
            for PassedClient { socket, terms, unread } in handover.clients {
                if let Err(error) = running.nbd.adopt(Parked { socket: socket.0, terms, unread }) {
                    warn!("a connection is lost in the reload: {error}");
                }
            }
            match &outcome {
                Ok(()) => info!("reloaded"),
                Err(error) => warn!("{error}"),
            }
            Requester(handover.requester.0.into()).reply(outcome.map(|()| Reply::Done));
            Ok(running)
        };
        serve(&engine, listen()).await
    }

    fn start_again(
        &self,
        handover: &Handover,
    ) -> anyhow::Result<(Arc<Engine>, Option<Tls>, GivenSettings)> {
        let Handover { fallback, given, .. } = handover;
        let in_use = config::read_text(&fallback.settings, "the handover", Path::new("/"))?;
        let (given, settings) = match fallback.reason {
            None => {
                let settings = self.settings.read()?;
                (GivenSettings::of(&settings), given.update(settings, &in_use))
            }
            Some(_) => (given.clone(), in_use),
        };
        let engine = self.open(&settings)?;
        // A slip in array.paths must not cost the array its libraries.
        let (found, before) =
            (engine.stack.libraries_in_service().len(), fallback.libraries_in_service);
        let started = if found < before && fallback.reason.is_none() {
            Err(anyhow!("it finds only {found} of the {before} libraries that were in service"))
        } else {
            start(&engine)
        };
        started.inspect_err(|_| _ = engine.stop()).map(|tls| (engine, tls, given))
    }

    fn addresses(&self, inherited: Vec<Address>) -> anyhow::Result<Addresses> {
        let private =
            self.run.as_ref().map(|_| tempfile::Builder::new().prefix("railyard-").tempdir());
        let private = private.transpose()?.map(|made| PrivateDirectory(made.keep()));
        let private_socket = private.iter().map(|it| Address::Unix(it.0.join("nbd.sock")));
        let mut addresses: Vec<_> = private_socket.chain(inherited).collect();
        if let Some(path) = &self.unix {
            let path = std::path::absolute(path)?;
            // The array's own directory may be about to be made.
            if path.parent() != Some(&self.array.directory) {
                PrivateSocket::check(&path)
                    .with_context(|| format!("cannot listen on {}", path.display()))?;
            }
            addresses.push(Address::Unix(path));
        } else if self.listen.is_some() || addresses.is_empty() {
            addresses.push(address::bind(self.listen.as_deref().unwrap_or(DEFAULT_ADDRESS))?);
        }
        let http = self.http.as_deref().map(address::bind).transpose()?;
        Ok(Addresses { nbd: addresses, http, control: None, private })
    }

    fn open(&self, settings: &[Setting]) -> anyhow::Result<Arc<Engine>> {
        let (began, purpose) = (Instant::now(), Purpose::Serve { read_only: self.read_only });
        loop {
            match Engine::open(&self.array.directory, settings, purpose) {
                Err(error) if is_in_use(&error) && began.elapsed() < LOCK_TIMEOUT => {
                    std::thread::sleep(Duration::from_millis(10));
                }
                other => return other,
            }
        }
    }
}

fn start(engine: &Arc<Engine>) -> anyhow::Result<Option<Tls>> {
    let tls = load_tls(&engine.config())?;
    engine.doubt.iter().for_each(|doubt| warn!("{doubt}"));
    engine.start().map(|()| tls)
}

/// Serves until it is time to stop. It closes the array then, or at once if it could not listen.
async fn serve(engine: &Engine, running: anyhow::Result<Running>) -> anyhow::Result<ExitCode> {
    let served = async {
        let mut running = running?;
        let outcome = loop {
            match running.next_event().await {
                ServerEvent::Request(ServerRequest::Connect(export), requester) => {
                    running.connect(export, requester)
                }
                ServerEvent::Request(ServerRequest::Reload { force }, requester) => {
                    if let Err(error) = running.reload(force, requester).await {
                        break Err(error);
                    }
                }
                ServerEvent::Stop(outcome) => break outcome,
            }
        };
        running.stop().await;
        outcome
    };
    let served = served.await;
    engine.stop().with_context(|| match engine.stack.battery().report().file {
        Some(file) => {
            format!("answered writes could not be put on the discs, and are only in {file}")
        }
        None => "answered writes could not be put on the discs, and are lost".to_owned(),
    })?;
    engine.front.failures().next().map_or(served, |failure| Err(anyhow!(failure)))
}

/// Tells a person how to go on.
fn greet(engine: &Engine, ServerLocation { uri, client, page }: &ServerLocation, tls: bool) {
    say(format!("Serving {}: {}", engine.directory.display(), status::summary(&engine.status())));
    say(format!("Listening on {uri}"));
    if let Some(page) = page {
        say(format!("Watch it at {page}"));
    }
    let tls = if tls { " -enable-tls -cacertfile ca-cert.pem" } else { "" };
    say(format!("Attach it with: sudo nbd-client {client} /dev/nbd0{tls}"));
}
