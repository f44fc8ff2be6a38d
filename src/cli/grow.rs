//! `railyard grow`.

use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::Context;

use super::commands::end_with_losses;
use super::control::text::{counted, size};
use super::control::{self, ControlRequest, Reply};
use super::device::Device;
use super::terminal::{call, call_with_progress, library_path, say, say_warning, unexpected};
use super::{ArrayArg, attach};
use crate::base::Role;
use crate::engine::{Growth, GrowthReport};

pub const EXAMPLES: &str = "\
Without a PATH, a new library is made beside the others.

Examples:
  railyard grow ./array --slots 300
  railyard grow ./array --add-library /mnt/disk7/railyard --dry-run
  railyard grow ./array --add-parity /mnt/disk8/railyard
  sudo railyard grow ./array --add-library --device /dev/nbd0 && sudo resize2fs /dev/nbd0";

#[derive(clap::Args)]
#[command(group = clap::ArgGroup::new("growth").required(true))]
pub struct GrowArgs {
    #[command(flatten)]
    array: ArrayArg,
    /// How many slots each library is to have in all
    #[arg(long, value_name = "N", group = "growth")]
    slots: Option<u16>,
    /// Add a data library, and so make the drive larger
    #[arg(long, value_name = "PATH", group = "growth")]
    add_library: Option<Option<PathBuf>>,
    /// Add a parity library, so that one more library may be lost
    #[arg(long, value_name = "PATH", group = "growth")]
    add_parity: Option<Option<PathBuf>>,
    /// Also resize this device, which nbd-client has attached. Those of `railyard attach` follow by themselves
    #[arg(long, value_name = "/dev/nbdX")]
    device: Option<PathBuf>,
    /// Say what would happen, and change nothing
    #[arg(long)]
    dry_run: bool,
}

impl GrowArgs {
    fn growth(&self) -> anyhow::Result<Growth> {
        let (role, path) = match (self.slots, &self.add_library) {
            (Some(slots), _) => return Ok(Growth::Slots(slots)),
            (None, Some(path)) => (Role::Data, path.clone()),
            (None, None) => (Role::Parity, self.add_parity.clone().flatten()),
        };
        Ok(Growth::Library(role, path.as_deref().map(library_path).transpose()?))
    }

    pub fn run(self) -> anyhow::Result<ExitCode> {
        let (directory, growth) = (&self.array.directory, self.growth()?);
        let device = self.device.as_deref().map(Device::find).transpose()?;
        let device_bytes = device.map(Device::bytes);
        anyhow::ensure!(
            device.is_none() || control::is_served(directory),
            "no server is running on {}, so the device is attached to another drive",
            directory.display()
        );
        let reply = match growth.clone() {
            _ if self.dry_run => call(directory, ControlRequest::PlanGrowth(growth.clone()))?,
            Growth::Slots(slots) => call(directory, ControlRequest::Grow { slots, device_bytes })?,
            Growth::Library(role, path) => {
                let request = ControlRequest::AddLibrary { role, path, device_bytes };
                call_with_progress(directory, request, "Building the parity")?
            }
        };
        let (bytes, code) = match (reply, &growth) {
            (Reply::Count(bytes), Growth::Slots(slots)) => {
                let slots = counted((*slots).into(), "slot");
                say(format!("Each library has {slots}, and the drive has {}", size(bytes)));
                (bytes, ExitCode::SUCCESS)
            }
            (Reply::Grown(report), _) => {
                report.cautions.iter().for_each(say_warning);
                say(if self.dry_run { plan(&growth, &report) } else { outcome(&report) });
                (report.size, end_with_losses(&report.losses))
            }
            (other, _) => return Err(unexpected(other)),
        };
        if let Some(device) = device.filter(|_| !self.dry_run) {
            device.resize(bytes).with_context(|| {
                format!(
                    "the drive has grown, but the kernel did not resize {}. That takes root, and a \
                     device that was attached through netlink. The same command can be run again",
                    device.path().display()
                )
            })?;
        }
        if !self.dry_run {
            attach::await_size(directory, "", bytes);
        }
        Ok(code)
    }
}

fn library(report: &GrowthReport) -> String {
    let named =
        report.library.iter().map(|(id, path)| format!("Library {id}, in {},", path.display()));
    named.collect()
}

fn shape(report: &GrowthReport) -> String {
    format!("{} data + {} parity libraries", report.data_libraries, report.parity_libraries)
}

fn plan(growth: &Growth, report: &GrowthReport) -> String {
    let (library, shape) = (library(report), shape(report));
    let sizes =
        format!("the drive would grow from {} to {}", size(report.size_before), size(report.size));
    match growth {
        Growth::Slots(slots) => {
            format!("Each library would have {}, and {sizes}", counted((*slots).into(), "slot"))
        }
        Growth::Library(Role::Data, _) => format!(
            "{library} would be added for data, and no data would move. The array would have {shape}, and {sizes}"
        ),
        Growth::Library(Role::Parity, _) => {
            let amount = Some(report.parity_bytes).filter(|bytes| *bytes > 0);
            let amount =
                amount.map(|bytes| format!(", about {} of it", size(bytes))).unwrap_or_default();
            format!(
                "{library} would be added for parity{amount}. The array would then have {shape}"
            )
        }
    }
}

fn outcome(report: &GrowthReport) -> String {
    let (library, shape) = (library(report), shape(report));
    format!("{library} is added. The array has {shape}, and the drive has {}", size(report.size))
}
