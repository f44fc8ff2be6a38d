//! What a server passes to the program that it becomes in a reload.
//!
//! The process stays the same, so its descriptors simply stay open. The rest is JSON in a file in
//! memory, which an environment variable names. The two programs may be of different releases:
//! a change that an earlier one could not read needs a new one of [`VERSIONS`], and each release goes on
//! taking the earlier versions.

use std::ffi::OsString;
use std::fs::File;
use std::io::{self, Read, Seek, Write};
use std::os::fd::{AsFd, AsRawFd, FromRawFd, OwnedFd, RawFd};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::Arc;

use anyhow::{Context, ensure};
use rustix::fs::{MemfdFlags, memfd_create};
use rustix::io::{FdFlags, fcntl_setfd};
use serde::{Deserialize, Serialize};

use super::captive::Captive;
use crate::cli::control::Requester;
use crate::engine::config::Setting;
use crate::nbd::Terms;

/// Newest first. From version 2 on, the signals that stop a server arrive blocked.
pub const VERSIONS: [u32; 2] = [2, 1];
/// It holds `PID:DESCRIPTOR`. A process with another id has only inherited it.
const VARIABLE: &str = "RAILYARD_HANDOVER";

/// A descriptor that is passed by its number.
#[derive(Deserialize)]
#[serde(try_from = "RawFd", bound = "F: From<OwnedFd>")]
pub struct Passed<F = OwnedFd>(pub F);

impl Passed {
    pub fn copy_of(open: impl AsFd) -> io::Result<Self> {
        open.as_fd().try_clone_to_owned().map(Self)
    }

    fn path(&self) -> PathBuf {
        path_of(self.0.as_raw_fd())
    }
}

fn path_of(descriptor: RawFd) -> PathBuf {
    format!("/proc/self/fd/{descriptor}").into()
}

impl<F: AsRawFd> Serialize for Passed<F> {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        self.0.as_raw_fd().serialize(serializer)
    }
}

impl<F: From<OwnedFd>> TryFrom<RawFd> for Passed<F> {
    type Error = io::Error;

    fn try_from(descriptor: RawFd) -> io::Result<Self> {
        path_of(descriptor).symlink_metadata()?;
        #[expect(unsafe_code, reason = "an inherited descriptor is known only by its number")]
        // SAFETY: it is open. The program before this one left it open for no other purpose and
        // names it once, and this one reads the handover before it opens anything.
        Ok(Self(unsafe { OwnedFd::from_raw_fd(descriptor) }.into()))
    }
}

#[derive(Serialize, Deserialize)]
pub struct PassedListener {
    pub socket: Passed,
    /// The name of a Unix socket that the server made, and must remove.
    pub own_path: Option<OsString>,
}

#[derive(Serialize, Deserialize)]
pub struct PassedClient {
    pub socket: Passed<Arc<OwnedFd>>,
    pub terms: Terms,
    pub unread: Vec<u8>,
}

/// The keys and values that a server found in its arguments and its `--config` file.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct GivenSettings(Vec<(String, String)>);

impl GivenSettings {
    pub fn of(settings: &[Setting]) -> Self {
        Self(settings.iter().map(|it| (it.key.clone(), it.value.to_string())).collect())
    }

    /// A setting that is given as before yields to the one in use, or a reload would undo a `replace`.
    pub fn update(&self, settings: Vec<Setting>, in_use: &[Setting]) -> Vec<Setting> {
        let update = |setting: Setting| {
            let is_old = self.0.contains(&(setting.key.clone(), setting.value.to_string()));
            in_use.iter().find(|it| is_old && it.key == setting.key).cloned().unwrap_or(setting)
        };
        settings.into_iter().map(update).collect()
    }
}

/// The way back, for a program that cannot start.
#[derive(Serialize, Deserialize)]
pub struct Fallback {
    pub program: Passed,
    /// All that it ran with, as TOML.
    pub settings: String,
    pub libraries_in_service: usize,
    /// Why the way has been taken, once it has.
    pub reason: Option<String>,
}

#[derive(Serialize, Deserialize)]
pub struct Handover {
    pub version: u32,
    /// Where every reload looks for the program.
    pub program: OsString,
    pub fallback: Fallback,
    pub listeners: Vec<PassedListener>,
    pub http: Option<Passed>,
    pub control: Passed,
    pub clients: Vec<PassedClient>,
    pub requester: Passed,
    pub given: GivenSettings,
    pub captive: Option<Captive>,
    /// The directory of `--run`'s socket.
    pub private: Option<OsString>,
    /// Whether a signal to stop has come meanwhile.
    pub signalled: bool,
}

/// What a program prints when it is asked whether it could take over.
pub fn ready_line(version: u32) -> anyhow::Result<String> {
    ensure!(VERSIONS.contains(&version), "it does not take version {version} of the handover");
    Ok(format!("Ready for version {version} of the handover"))
}

impl Handover {
    /// The one that this process was started with, if any. Call it once, before opening anything.
    pub fn receive() -> anyhow::Result<Option<Self>> {
        let named = std::env::var(VARIABLE).unwrap_or_default();
        let Some(number) = named.strip_prefix(&format!("{}:", std::process::id())) else {
            return Ok(None);
        };
        let read = || {
            let mut text = String::new();
            File::from(<Passed>::try_from(number.parse::<RawFd>()?)?.0)
                .read_to_string(&mut text)?;
            let handover: Self = serde_json::from_str(&text)?;
            ready_line(handover.version)?;
            handover.set_flags(FdFlags::CLOEXEC)?;
            anyhow::Ok(handover)
        };
        read().map(Some).context("cannot take over from the program before")
    }

    /// Whether the programs on both sides take signals that have been held back.
    pub fn holds_signals(&self) -> bool {
        self.version >= 2
    }

    fn set_flags(&self, flags: FdFlags) -> io::Result<()> {
        let listeners = self.listeners.iter().map(|it| &it.socket);
        let others = [&self.fallback.program, &self.control, &self.requester];
        let own = listeners.chain(&self.http).chain(others).map(|it| &it.0);
        let mut all = own.chain(self.clients.iter().map(|it| &*it.socket.0));
        Ok(all.try_for_each(|descriptor| fcntl_setfd(descriptor, flags))?)
    }

    /// Tells the requester that no program goes on, and returns the same.
    pub fn give_up(self, error: anyhow::Error) -> anyhow::Error {
        let error = error.context("the reload has failed, and the server has stopped");
        Requester(self.requester.0.into()).reply(Err(anyhow::anyhow!("{error:#}")));
        error
    }

    /// Becomes the program at its path, or failing that the earlier one again. It returns only if
    /// neither can be run.
    pub fn pass_on(&mut self) -> anyhow::Error {
        let error = self.become_program(Path::new(&self.program));
        self.fall_back(&anyhow::Error::new(error).context("cannot run it"))
    }

    /// Becomes the earlier program again. It returns only if that cannot be run.
    pub fn fall_back(&mut self, reason: &anyhow::Error) -> anyhow::Error {
        self.fallback.reason = Some(format!("{reason:#}"));
        let error = self.become_program(&self.fallback.program.path());
        anyhow::anyhow!("{reason:#}. Nor can the earlier program be run: {error}")
    }

    fn become_program(&self, program: &Path) -> io::Error {
        let prepare = || {
            let mut file = File::from(memfd_create("handover", MemfdFlags::empty())?);
            file.write_all(&serde_json::to_vec(self)?).and_then(|()| file.rewind())?;
            self.set_flags(FdFlags::empty()).map(|()| file)
        };
        let file = match prepare() {
            Ok(file) => file,
            Err(error) => return error,
        };
        let mut arguments = std::env::args_os();
        Command::new(program)
            .arg0(arguments.next().unwrap_or_default())
            .args(arguments)
            .env(VARIABLE, format!("{}:{}", std::process::id(), file.as_raw_fd()))
            .exec()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use std::os::fd::IntoRawFd;

    #[test]
    fn version_1_keeps_its_form() {
        let text = r#"{"version":1,"program":{"Unix":[47]},"fallback":{"program":#,"settings":"a",
            "libraries_in_service":6,"reason":"b"},"listeners":[{"socket":#,"own_path":{"Unix":[99]}}],
            "http":#,"control":#,"clients":[{"socket":#,"terms":{"name":"d","serial":3,"structured":true,
            "contexts":["Allocation",{"DirtyBitmap":{"name":"e","serial":4}}]},"unread":[1]}],"requester":#,
            "given":[["a","1"]],"captive":{"pid":2},"private":{"Unix":[102]},"signalled":false}"#;
        let fill = |c: char| match c {
            '#' => File::open("/dev/null").unwrap().into_raw_fd().to_string(),
            c => c.to_string().trim().to_owned(),
        };
        let text: String = text.chars().map(fill).collect();
        let handover: Handover = serde_json::from_str(&text).unwrap();
        assert_eq!(serde_json::to_string(&handover).unwrap(), text);
    }
}
