//! A served array, driven through the commands that its users have.

use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, ensure};
use serde::Deserialize;
use serde::de::IgnoredAny;

use crate::bench::Bench;
use crate::process::{output, sibling};
use crate::server::Server;

#[derive(Deserialize)]
pub struct Status {
    pub state: String,
    pub size: u64,
    pub data_libraries: f64,
    pub libraries: Vec<IgnoredAny>,
    pub modelled_seconds: f64,
    pub counters: Counters,
    pub battery: Battery,
}

#[derive(Deserialize)]
pub struct Battery {
    pub file: Option<String>,
}

#[derive(Deserialize)]
pub struct Counters {
    pub mounts: f64,
    pub seeks: f64,
    pub disc_bytes_written: f64,
}

pub struct Array {
    pub server: Server,
}

impl Array {
    /// Serves a new array, with the user's settings and then `settings`.
    pub fn create(bench: &Bench, name: &str, settings: &[&str]) -> Result<Self> {
        let server = Server::start(bench, name, |files, socket| {
            let mut command = serve(files, socket)?;
            let users = bench.options.settings.iter().map(String::as_str);
            command.args(users.chain(settings.iter().copied()).flat_map(|pair| ["--set", pair]));
            Ok(command)
        })?;
        Ok(Self { server })
    }

    pub fn restart(&mut self) -> Result<()> {
        self.server.restart(&mut serve(self.directory(), &self.server.socket)?)
    }

    /// Starts the server again after it has been killed.
    pub fn start(&mut self) -> Result<()> {
        self.server.relaunch(&mut serve(self.directory(), &self.server.socket)?)
    }

    pub fn restart_with_open_files(&mut self, limit: u32) -> Result<()> {
        let serve = serve(self.directory(), &self.server.socket)?;
        let mut shell = Command::new("sh");
        shell.arg("-c").arg(format!(r#"ulimit -n {limit} && exec "$0" "$@""#));
        self.server.restart(shell.arg(serve.get_program()).args(serve.get_args()))
    }

    pub fn directory(&self) -> &Path {
        self.server.files.path()
    }

    /// The directories that the libraries were made in.
    pub fn libraries(&self) -> Result<Vec<PathBuf>> {
        let path = |library| self.directory().join(format!("library-{library}"));
        Ok((0..self.status()?.libraries.len()).map(path).collect())
    }

    /// Runs `railyard SUBCOMMAND DIR ARGUMENTS`.
    pub fn command(&self, subcommand: &str, arguments: &[&str]) -> Result<String> {
        output(sibling("railyard")?.arg(subcommand).arg(self.directory()).args(arguments))
    }

    /// Runs `railyard-fault DIR ARGUMENTS`.
    pub fn fault(&self, arguments: &[&str]) -> Result<()> {
        output(sibling("railyard-fault")?.arg(self.directory()).args(arguments)).map(drop)
    }

    pub fn status(&self) -> Result<Status> {
        Ok(serde_json::from_str(&self.command("status", &["--json"])?)?)
    }

    /// A number from one of the status's sections.
    pub fn figure(&self, section: &str, name: &str) -> Result<u64> {
        let status: serde_json::Value =
            serde_json::from_str(&self.command("status", &["--json"])?)?;
        status[section][name]
            .as_u64()
            .with_context(|| format!("the status has no {section}.{name}"))
    }

    /// Guards against measuring something other than what the row says.
    pub fn ensure_state(&self, expected: &str) -> Result<()> {
        let state = self.status()?.state;
        ensure!(state == expected, "the array should be {expected}, but is {state}");
        Ok(())
    }
}

fn serve(directory: &Path, socket: &Path) -> Result<Command> {
    let mut command = sibling("railyard")?;
    command.arg("serve").arg(directory).arg("--unix").arg(socket);
    // With the metrics on, as a service has them.
    command.args(["--http", "127.0.0.1:0"]);
    Ok(command)
}
