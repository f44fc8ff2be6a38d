//! `railyard changer`, which takes the words of `mtx` and prints its lines.

use std::ffi::OsString;
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use anyhow::{Context, bail, ensure};

use super::array_directory;
use super::control::text::one_line;
use super::control::{ControlRequest, Reply};
use super::terminal::{call, say, unexpected};
use crate::engine::{ChangerRequest, HostDrive, Inventory, LoadedCartridge, StorageElement};

pub const EXAMPLES: &str = "\
The commands are those of mtx, and several may follow each other:
  status | inquiry | inventory
  load SLOT [DRIVE] | unload [SLOT [DRIVE]]
  first [DRIVE] | next [DRIVE] | previous [DRIVE] | last [DRIVE]
Slots count from 1 and drives from 0. The export drive/N serves what drive N holds.
Through a link named mtx, the program is this command, and takes -f DIR.

Examples:
  railyard changer ./array load 3 0
  railyard changer ./array unload status
  ln -s /usr/bin/railyard /usr/local/sbin/mtx && mtx -f ./array status";

const USAGE: &str = "Usage: mtx -f DIR inquiry | inventory | status | load SLOT [DRIVE] | unload [SLOT [DRIVE]] | \
                     first | next | previous | last [DRIVE]";

#[derive(clap::Args)]
pub struct ChangerArgs {
    /// The array's directory, with or without -f before it, and then the commands
    #[arg(value_name = "DIR COMMAND", required = true, allow_hyphen_values = true)]
    words: Vec<OsString>,
}

impl ChangerArgs {
    /// This process's arguments, if it was started under the name of `mtx`.
    pub fn of_mtx() -> Option<Self> {
        let mut words = std::env::args_os();
        let is_mtx = Path::new(&words.next()?).file_name()? == "mtx";
        let mut words = Vec::from_iter(words);
        if words.first().is_none_or(|it| it != "-f") {
            let default = ["CHANGER", "TAPE"].into_iter().find_map(std::env::var_os);
            words.insert(0, default.unwrap_or_else(|| "/dev/changer".into()));
        }
        is_mtx.then_some(Self { words })
    }

    /// Every failure exits with 1, and its line has no prefix.
    pub fn run(self) -> ExitCode {
        let Err(error) = self.run_commands() else { return ExitCode::SUCCESS };
        let _ = writeln!(io::stderr(), "{}", one_line(&format!("{error:#}")));
        ExitCode::FAILURE
    }

    fn run_commands(&self) -> anyhow::Result<()> {
        let words = self.words.iter().map(|it| it.to_str().context("a word is not in UTF-8"));
        let words: Vec<_> = words.collect::<Result<_, _>>()?;
        let (["-f", device, rest @ ..] | [device, rest @ ..]) = &words[..] else { bail!(USAGE) };
        ensure!(!rest.is_empty(), USAGE);
        let changer = ChangerClient { device, directory: array_directory(device)? };
        let is_number = |word: &str| word.starts_with(|it: char| it.is_ascii_digit());
        let mut has_tags = true;
        for command in rest.chunk_by(|_, next| is_number(next)) {
            let numbers = command[1..].iter().map(|it| it.parse().ok().context(USAGE));
            let numbers: Vec<u32> = numbers.collect::<Result<_, _>>()?;
            let drive = |at: usize| HostDrive(numbers.get(at).copied().unwrap_or(0));
            let element = numbers.first().copied().map(StorageElement);
            match (command[0], numbers.len()) {
                ("status", 0) => changer.status(has_tags)?,
                ("inquiry", 0) => changer.inquiry()?,
                ("inventory", 0) => _ = changer.inventory()?,
                ("nobarcode", 0) => has_tags = false,
                // They choose how a real changer is asked.
                ("altres" | "noattach", 0) => {}
                ("load", 0..=2) => changer.load(element.unwrap_or(StorageElement(0)), drive(1))?,
                ("unload", 0..=2) => changer.unload(element, drive(1))?,
                ("first", 0..=1) => changer.change_to(drive(0), |_| 1)?,
                ("last", 0..=1) => changer.change_to(drive(0), |slots| slots)?,
                ("next", 0..=1) => changer.step(drive(0), Direction::Up)?,
                ("previous", 0..=1) => changer.step(drive(0), Direction::Down)?,
                _ => bail!(USAGE),
            }
        }
        Ok(())
    }
}

#[derive(PartialEq)]
enum Direction {
    Up,
    Down,
}

struct ChangerClient<'a> {
    /// As it was typed.
    device: &'a str,
    directory: PathBuf,
}

fn in_drive(inventory: &Inventory, drive: HostDrive) -> Option<&LoadedCartridge> {
    inventory.loaded.iter().find(|it| it.drive == drive)
}

fn is_full(inventory: &Inventory, element: StorageElement) -> bool {
    inventory.loaded.iter().all(|it| it.storage_element != element)
}

impl ChangerClient<'_> {
    fn ask(&self, request: ChangerRequest) -> anyhow::Result<Inventory> {
        match call(&self.directory, ControlRequest::Changer(request))? {
            Reply::Inventory(inventory) => Ok(inventory),
            other => Err(unexpected(other)),
        }
    }

    fn inventory(&self) -> anyhow::Result<Inventory> {
        self.ask(ChangerRequest::Status)
    }

    fn inquiry(&self) -> anyhow::Result<()> {
        self.inventory()?;
        say("Product Type: Medium Changer");
        say("Vendor ID: 'RAILYARD'");
        say(format!("Product ID: '{:16}'", "RAIL-4"));
        say("Revision: '0001'");
        say("Attached Changer API: No");
        Ok(())
    }

    fn status(&self, has_tags: bool) -> anyhow::Result<()> {
        let inventory = self.inventory()?;
        let tagged = |lead, tag| if has_tags { format!("{lead}{tag}") } else { String::new() };
        let (device, drives, slots) = (self.device, inventory.drives, inventory.volume_tags.len());
        say(format!(
            "  Storage Changer {device}:{drives} Drives, {slots} Slots ( 0 Import/Export )"
        ));
        for drive in 0..drives {
            let content = in_drive(&inventory, HostDrive(drive)).map_or("Empty".into(), |it| {
                let tag = tagged(":VolumeTag = ", &it.volume_tag);
                format!("Full (Storage Element {} Loaded){tag}", it.storage_element.0)
            });
            say(format!("Data Transfer Element {drive}:{content}"));
        }
        for (element, tag) in (1..).zip(&inventory.volume_tags) {
            let content = match is_full(&inventory, StorageElement(element)) {
                true => format!("Full {}", tagged(":VolumeTag=", tag)),
                false => "Empty".into(),
            };
            say(format!("      Storage Element {element}:{content}"));
        }
        Ok(())
    }

    fn load(&self, element: StorageElement, drive: HostDrive) -> anyhow::Result<()> {
        self.ask(ChangerRequest::Load(element, drive))?;
        say(format!(
            "Loading media from Storage Element {} into drive {}...done",
            element.0, drive.0
        ));
        Ok(())
    }

    fn unload(&self, element: Option<StorageElement>, drive: HostDrive) -> anyhow::Result<()> {
        let home = in_drive(&self.inventory()?, drive).map(|it| it.storage_element);
        let element = element.filter(|it| it.0 > 0).or(home);
        self.ask(ChangerRequest::Unload(element, drive))?;
        let StorageElement(element) = element.unwrap_or(StorageElement(0));
        say(format!("Unloading drive {} into Storage Element {element}...done", drive.0));
        Ok(())
    }

    /// `choose` is given the number of slots.
    fn change_to(&self, drive: HostDrive, choose: fn(u32) -> u32) -> anyhow::Result<()> {
        let inventory = self.inventory()?;
        let wanted = StorageElement(choose(inventory.volume_tags.len() as u32));
        match in_drive(&inventory, drive).map(|it| it.storage_element) {
            Some(present) if present == wanted => {
                say("loading...done.");
                return Ok(());
            }
            Some(present) => self.unload(Some(present), drive)?,
            None => {}
        }
        self.load(wanted, drive)
    }

    /// Past the last cartridge the drive is left empty, but before the first it keeps that one.
    fn step(&self, drive: HostDrive, direction: Direction) -> anyhow::Result<()> {
        const NONE_LEFT: &str = "No More Media";
        let inventory = self.inventory()?;
        let present = in_drive(&inventory, drive).map(|it| it.storage_element);
        ensure!(direction == Direction::Up || present != Some(StorageElement(1)), NONE_LEFT);
        if present.is_some() {
            self.unload(present, drive)?;
        }
        let all = (1..=inventory.volume_tags.len() as u32).map(StorageElement);
        let mut full = all.filter(|it| is_full(&inventory, *it));
        let wanted = match direction {
            Direction::Up => full.find(|it| present.is_none_or(|present| it.0 > present.0)),
            Direction::Down => full.rfind(|it| present.is_none_or(|present| it.0 < present.0)),
        };
        self.load(wanted.context(NONE_LEFT)?, drive)
    }
}
