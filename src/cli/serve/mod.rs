//! `railyard serve`.

mod address;
mod supervisor;

use std::os::unix::process::ExitStatusExt;
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::Context;
use parking_lot::Mutex;

use tokio::net::TcpSocket;

use tracing::{info, warn};

use super::terminal::say;
use super::{Directory, Settings, status};
use crate::config::{Config, Setting};
use crate::control::{self, ControlServer, PrivateSocket, WebServer};
use crate::engine::{self, Engine, InUse, Purpose};
use crate::nbd::{self, Tls};
use crate::store::drop_or_abandon;
use address::{Address, DEFAULT_ADDRESS, Endpoint};
use supervisor::{StopSignals, notify};

pub const EXAMPLES: &str = "\
Examples:
  railyard serve ./array
  railyard serve ./array --http 127.0.0.1:10810
  railyard serve ./array --unix /run/railyard.sock --set controller.write_mode=verified
  railyard serve ./array --run 'nbdcopy disk.img \"$uri\"'

Settings given here are kept when they make the array, and otherwise last for this run.
Sockets that systemd passes take the place of the default address.";

/// How long to wait for a short command that has the array open.
const LOCK_PATIENCE: Duration = Duration::from_secs(2);

#[derive(clap::Args)]
pub struct Serve {
    #[command(flatten)]
    array: Directory,
    #[command(flatten)]
    settings: Settings,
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
}

/// All that the server is to listen on.
struct Addresses {
    nbd: Vec<Address>,
    http: Option<TcpSocket>,
    /// Whether another program started the server, and passed it sockets.
    activated: bool,
}

fn load_tls(config: &Config) -> anyhow::Result<Option<Tls>> {
    Ok(config.certificates.as_ref().map(|path| Tls::load(path, config.verify_peer)).transpose()?)
}

impl Serve {
    pub fn run(self) -> anyhow::Result<ExitCode> {
        let inherited = address::inherited()?;
        engine::set_io_flusher(true);
        let runtime = tokio::runtime::Builder::new_multi_thread()
            .max_blocking_threads(nbd::MAX_WAITING_CALLS)
            .enable_all()
            .build()?;
        let result = runtime.block_on(self.serve(inherited));
        runtime.shutdown_background();
        result
    }

    async fn serve(self, inherited: Vec<Address>) -> anyhow::Result<ExitCode> {
        let mut signals = StopSignals::catch()?;
        let directory = &self.array.directory;
        let settings = self.settings.read()?;
        let given = Config::default().with(&settings)?;
        anyhow::ensure!(
            !control::is_served(directory),
            "another server is already running on {}",
            directory.display()
        );
        let private = self
            .run
            .as_ref()
            .map(|_| tempfile::Builder::new().prefix("railyard-").tempdir())
            .transpose()?;
        let addresses =
            self.addresses(private.as_ref().map(|private| private.path()), inherited)?;
        if !self.read_only && engine::is_vacant(directory)? {
            load_tls(&given)?;
            engine::create(directory, &settings)?.iter().for_each(|caution| warn!("{caution}"));
        }
        let engine = self.open(&settings)?;
        let tls = load_tls(&engine.config())?;
        engine.doubt.iter().for_each(|doubt| warn!("{doubt}"));
        engine.start()?;

        let names = Arc::new(Mutex::new(Vec::new()));
        let control = ControlServer::start(engine.clone(), {
            let names = names.clone();
            move || {
                warn!("the power is cut");
                names.lock().clear();
                std::process::exit(1);
            }
        });
        let served = match &control {
            Ok(_) => self.answer(&engine, addresses, tls, &names, &mut signals).await,
            Err(error) => Err(anyhow::anyhow!(
                "cannot make the control socket in {}: {error}",
                directory.display()
            )),
        };
        drop_or_abandon(std::mem::take(&mut *names.lock()));
        engine.begin_stopping();
        control.into_iter().for_each(ControlServer::stop);
        engine.stop().context("answered writes could not be put on the discs, and are lost")?;
        served
    }

    fn addresses(
        &self,
        private: Option<&Path>,
        inherited: Vec<Address>,
    ) -> anyhow::Result<Addresses> {
        let activated = !inherited.is_empty();
        let mut addresses =
            Vec::from_iter(private.map(|private| Address::Unix(private.join("nbd.sock"))));
        addresses.extend(inherited);
        if let Some(path) = &self.unix {
            let path = std::path::absolute(path)?;
            // The array's own directory may be about to be made.
            if path.parent() != Some(&self.array.directory) {
                PrivateSocket::check(&path)
                    .with_context(|| format!("cannot listen on {}", path.display()))?;
            }
            addresses.push(Address::Unix(path));
        } else if self.listen.is_some() || addresses.is_empty() {
            let listen = self.listen.as_deref().unwrap_or(DEFAULT_ADDRESS);
            addresses.push(Address::Tcp(address::bind(listen)?));
        }
        let http = self.http.as_deref().map(address::bind).transpose()?;
        Ok(Addresses { nbd: addresses, http, activated })
    }

    fn open(&self, settings: &[Setting]) -> anyhow::Result<Arc<Engine>> {
        let began = Instant::now();
        loop {
            match Engine::open(
                &self.array.directory,
                settings,
                Purpose::Serve { read_only: self.read_only },
            ) {
                Err(error) if error.is::<InUse>() && began.elapsed() < LOCK_PATIENCE => {
                    std::thread::sleep(Duration::from_millis(10));
                }
                other => return other,
            }
        }
    }

    /// Serves clients until a signal comes, or the `--run` command ends.
    async fn answer(
        &self,
        engine: &Arc<Engine>,
        addresses: Addresses,
        tls: Option<Tls>,
        names: &Mutex<Vec<PrivateSocket>>,
        signals: &mut StopSignals,
    ) -> anyhow::Result<ExitCode> {
        let http = addresses.http.map(address::listen).transpose()?;
        let page = http.as_ref().map(|listener| listener.local_addr()).transpose()?;
        if let Some(address) = page.filter(|address| !address.ip().is_loopback()) {
            warn!(
                "the status page on {address} has no TLS and no login: anyone who can reach it sees the array's paths and log"
            );
        }
        let page = page.map(|address| format!("http://{address}/"));
        let _web = http.map(|listener| WebServer::start(listener, engine.clone())).transpose()?;
        let endpoints = addresses.nbd.into_iter().map(|address| address.open(tls.is_some(), names));
        let endpoints = endpoints.collect::<anyhow::Result<Vec<_>>>()?;
        *engine.addresses.lock() = endpoints.iter().map(|endpoint| endpoint.uri.clone()).collect();
        let uri = endpoints[0].uri.clone();
        // Otherwise standard output belongs to the command, or to whoever started the server.
        if self.run.is_none() && !addresses.activated {
            greet(engine, &endpoints[0], page.as_deref(), tls.is_some());
        } else if let Some(page) = page {
            info!("the status page is at {page}");
        }
        notify("READY=1\n");

        let mut outcome = Ok(ExitCode::SUCCESS);
        let stop = async {
            match &self.run {
                Some(command) => outcome = run_captive(command, &uri, signals).await,
                None => {
                    signals.next().await;
                    info!("stopping");
                }
            }
            notify("STOPPING=1\n");
            engine.begin_stopping();
        };
        nbd::serve(
            endpoints.into_iter().map(|endpoint| endpoint.listener).collect(),
            engine.clone(),
            tls,
            stop,
        )
        .await;
        outcome
    }
}

/// Tells a person how to go on.
fn greet(engine: &Engine, endpoint: &Endpoint, page: Option<&str>, tls: bool) {
    say(format!("Serving {}: {}", engine.directory.display(), status::summary(&engine.status())));
    say(format!("Listening on {}", endpoint.uri));
    if let Some(page) = page {
        say(format!("Watch it at {page}"));
    }
    let tls = if tls { " -enable-tls -cacertfile ca-cert.pem" } else { "" };
    say(format!("Attach it with: sudo nbd-client {} /dev/nbd0{tls}", endpoint.client));
}

/// Runs the `--run` command, and passes a request to stop on to it.
async fn run_captive(
    command: &str,
    uri: &str,
    signals: &mut StopSignals,
) -> anyhow::Result<ExitCode> {
    engine::set_io_flusher(false);
    let child = tokio::process::Command::new("/bin/sh")
        .args(["-c", command])
        .env("uri", uri)
        .env_remove("NOTIFY_SOCKET")
        .spawn();
    engine::set_io_flusher(true);
    let mut child = child.context("cannot run /bin/sh")?;
    let pid = child.id().and_then(|id| rustix::process::Pid::from_raw(id as i32));
    let status = loop {
        tokio::select! {
            status = child.wait() => break status?,
            () = signals.next() => drop(pid.map(|pid| rustix::process::kill_process(pid, rustix::process::Signal::TERM))),
        }
    };
    Ok(ExitCode::from(
        status.code().or(status.signal().map(|signal| 128 + signal)).unwrap_or(1) as u8
    ))
}
