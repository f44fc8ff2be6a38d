//! `railyard salvage`.

use std::path::PathBuf;
use std::process::ExitCode;

use super::commands::{LOST, say_losses};
use super::terminal::{call_with_progress, library_path, say, say_json, success_if, unexpected};
use super::{ArrayArg, status};
use crate::base::LibraryId;
use crate::cli::control::advice::remedies;
use crate::cli::control::text::quoted;
use crate::cli::control::{ControlRequest, Reply};

#[derive(clap::Args)]
pub struct SalvageArgs {
    #[command(flatten)]
    array: ArrayArg,
    /// Give up for good whatever cannot be read now
    #[arg(long)]
    yes: bool,
    /// Put a blank library N in this empty directory [default: its present one]
    #[arg(long, value_name = "N=PATH", requires = "yes", value_parser = library_and_path)]
    path: Vec<(LibraryId, PathBuf)>,
    #[arg(long, help = "Print JSON")]
    json: bool,
}

fn library_and_path(text: &str) -> Result<(LibraryId, PathBuf), &'static str> {
    text.split_once('=')
        .filter(|(_, path)| !path.is_empty())
        .and_then(|(number, path)| Some((LibraryId(number.parse().ok()?), path.into())))
        .ok_or("it takes a library's number and a path, as in 2=/mnt/new")
}

impl SalvageArgs {
    pub fn run(self) -> anyhow::Result<ExitCode> {
        let directory = &self.array.directory;
        let paths = self.path.iter().map(|(library, path)| Ok((*library, library_path(path)?)));
        let (request, doing) = match self.yes {
            true => (ControlRequest::Salvage(paths.collect::<anyhow::Result<_>>()?), "Salvaging"),
            false => (ControlRequest::Assess, "Checking"),
        };
        let reply = call_with_progress(directory, request, doing)?;
        let Reply::Salvaged(found) = reply else { return Err(unexpected(reply)) };
        let is_whole = found.losses.ranges() == 0 && found.notes.is_empty();
        let exit_code = success_if(self.yes || is_whole);
        if self.json {
            say_json(&found)?;
            return Ok(exit_code);
        }
        let heading = if self.yes { LOST } else { "These ranges cannot be read or repaired:" };
        say_losses(&found.losses, heading);
        found.notes.iter().for_each(say);
        if is_whole {
            say("No data is beyond repair");
        }
        if self.yes {
            say("The array is healthy");
            return Ok(exit_code);
        }
        let remedies = remedies(directory, &status::fetch(directory)?);
        if !remedies.is_empty() {
            say(if is_whole {
                "To make the array healthy:"
            } else {
                "Try this first, since it may bring them back:"
            });
            remedies.iter().for_each(|remedy| say(format!("  {remedy}")));
        }
        if !is_whole {
            let name = quoted(directory);
            say(format!("`railyard salvage {name} --yes` gives up for good all that is listed"));
        }
        Ok(exit_code)
    }
}
