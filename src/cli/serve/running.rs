//! A server from when it listens until it has stopped.

use std::os::unix::net::UnixListener;
use std::path::PathBuf;
use std::process::ExitCode;
use std::sync::Arc;

use anyhow::Context;
use parking_lot::Mutex;
use tokio::sync::mpsc;
use tracing::{info, warn};

use super::address::{Address, Endpoint};
use super::captive::Captive;
use super::handover::GivenSettings;
use super::supervisor::{StopSignals, notify};
use crate::cli::control::{
    ControlServer, PrivateSocket, Reply, Requester, ServerRequest, WebServer,
};
use crate::engine::Engine;
use crate::nbd::{self, Tls};
use crate::store::drop_or_abandon;
use crate::volume::Denial;

/// The directory of `--run`'s socket, which is removed when this is dropped.
pub struct PrivateDirectory(pub PathBuf);

impl Drop for PrivateDirectory {
    fn drop(&mut self) {
        let _ = std::fs::remove_dir_all(&self.0);
    }
}

/// All that the server is to listen on.
pub struct Addresses {
    pub nbd: Vec<Address>,
    pub http: Option<Address>,
    /// Unless it is still to be made.
    pub control: Option<UnixListener>,
    pub private: Option<PrivateDirectory>,
}

pub struct Running {
    pub engine: Arc<Engine>,
    pub nbd: nbd::Server,
    /// For each listener, the name that the server has made for it.
    pub names: Arc<Mutex<Vec<Option<PrivateSocket>>>>,
    pub web: Option<WebServer>,
    pub control: Arc<ControlServer>,
    pub requests: mpsc::UnboundedReceiver<(ServerRequest, Requester)>,
    pub signals: StopSignals,
    /// Where a reload looks for the program.
    pub program: PathBuf,
    pub given: GivenSettings,
    pub captive: Option<Captive>,
    pub private: Option<PrivateDirectory>,
}

/// Where a person can find the server.
pub struct ServerLocation {
    pub uri: String,
    /// The arguments for nbd-client.
    pub client: String,
    pub page: Option<String>,
}

impl Running {
    pub fn listen(
        engine: Arc<Engine>,
        addresses: Addresses,
        tls: Option<Tls>,
        signals: StopSignals,
        program: PathBuf,
    ) -> anyhow::Result<(Self, ServerLocation)> {
        let names = Arc::new(Mutex::new(Vec::new()));
        let (sender, requests) = mpsc::unbounded_channel();
        let names_to_remove = names.clone();
        let cut_power = move || {
            warn!("the power is cut");
            names_to_remove.lock().clear();
            std::process::exit(1);
        };
        let control = ControlServer::start(engine.clone(), addresses.control, sender, cut_power);
        let control = control.with_context(|| {
            format!("cannot make the control socket in {}", engine.directory.display())
        })?;

        let http = addresses.http.map(Address::listen_on_tcp).transpose()?;
        let page = http.as_ref().map(|listener| listener.local_addr()).transpose()?;
        if let Some(address) = page.filter(|address| !address.ip().is_loopback()) {
            warn!(
                "the status page on {address} has no TLS and no login: anyone who can reach it sees the array's paths and log"
            );
        }
        let web = http.map(|listener| WebServer::start(listener, engine.clone())).transpose()?;

        let endpoints = addresses.nbd.into_iter().map(|address| address.open(tls.is_some()));
        let endpoints = endpoints.collect::<anyhow::Result<Vec<_>>>()?;
        *engine.addresses.lock() = endpoints.iter().map(|endpoint| endpoint.uri.clone()).collect();
        let Endpoint { uri, client, .. } = endpoints.first().context("there is no listener")?;
        let page = page.map(|address| format!("http://{address}/"));
        let location = ServerLocation { uri: uri.clone(), client: client.clone(), page };
        let (listeners, made) = endpoints.into_iter().map(|it| (it.listener, it.name)).unzip();
        *names.lock() = made;
        let running = Self {
            nbd: nbd::Server::new(
                listeners,
                engine.clone(),
                engine.front.clone(),
                engine.files.clone(),
                tls,
            ),
            engine,
            names,
            web,
            control: control.into(),
            requests,
            signals,
            program,
            given: GivenSettings::default(),
            captive: None,
            private: addresses.private,
        };
        Ok((running, location))
    }

    /// Serves clients until a signal comes, the `--run` command ends, or there is a request.
    pub async fn next_event(&mut self) -> ServerEvent {
        let Self { nbd, signals, requests, captive, .. } = self;
        let event = async {
            loop {
                let ended = async { captive.as_ref()?.end().await.into() };
                tokio::select! {
                    Some(outcome) = ended => return ServerEvent::Stop(outcome),
                    () = signals.next() => match captive {
                        Some(captive) => captive.terminate(),
                        None => {
                            info!("stopping");
                            return ServerEvent::Stop(Ok(ExitCode::SUCCESS));
                        }
                    },
                    Some((request, requester)) = requests.recv() => {
                        return ServerEvent::Request(request, requester);
                    }
                }
            }
        };
        nbd.serve_until(event).await
    }

    /// Makes an NBD connection of a command's.
    pub fn connect(&mut self, export: String, requester: Requester) {
        let greet = |flags: Result<_, Denial>| {
            let denied = |denial: Denial| Reply::Denied(denial.to_string());
            requester.reply(Ok(flags.map_or_else(denied, |flags| Reply::Connected { flags })));
        };
        let stream = requester.0.try_clone();
        if let Err(error) = stream.and_then(|it| self.nbd.admit_attached(it, export, greet)) {
            requester.reply(Err(error.into()));
        }
    }

    /// Ends every connection and command. The engine is left to be stopped.
    pub async fn stop(self) {
        notify("STOPPING=1\n");
        self.engine.begin_stopping();
        drop(self.requests);
        self.nbd.stop().await;
        if let Some(web) = self.web {
            web.stop().await;
        }
        drop_or_abandon(std::mem::take(&mut *self.names.lock()));
        self.control.stop();
    }
}

pub enum ServerEvent {
    Stop(anyhow::Result<ExitCode>),
    Request(ServerRequest, Requester),
}
