//! `railyard-fault chaos`.
//!
//! The schedule is a series of episodes. Each begins on a healthy array, does no more harm than the
//! parity covers, and ends only when the array is healthy again.

use std::path::Path;
use std::thread::sleep;
use std::time::{Duration, Instant};

use anyhow::{bail, ensure};
use fastrand::Rng;

use super::status;
use super::terminal::{call, say, unexpected};
use crate::array::{ArrayReport, ArrayState};
use crate::base::{BLOCK_BYTES, DriveId, LibraryId, Slot};
use crate::cli::control::{ControlRequest, Reply};
use crate::engine::ByteRange;
use crate::hardware::library::{Fault, FlawKind, Part};

#[derive(Debug, PartialEq)]
enum Harm {
    Parts(Vec<Fault>),
    /// One stored block, found with this number.
    Block(FlawKind, u64),
}

/// The harm of one episode, and how long it lasts. It follows from the seed and the shape alone.
fn episode(random: &mut Rng, array: &ArrayReport) -> (Harm, Duration) {
    let mut libraries: Vec<_> = (0..array.libraries.len() as u8).map(LibraryId).collect();
    random.shuffle(&mut libraries);
    let drives = array.libraries[0].drives.len() as u8;
    let drive = DriveId(random.u8(..drives));
    let outage = |random: &mut Rng, library| match random.u8(..5) {
        0 => vec![Fault::Dead(Part::Library(library))],
        1 => vec![Fault::Dead(Part::Disc(library, Slot(random.u16(..array.slots.min(4)))))],
        2 => (0..drives).map(|drive| Fault::Dead(Part::Drive(library, DriveId(drive)))).collect(),
        _ => vec![Fault::Dead(Part::Picker(library))],
    };
    let harm = match random.u8(..8) {
        0 => Harm::Block(FlawKind::Corrupt, random.u64(..)),
        1 => Harm::Block(FlawKind::Unreadable, random.u64(..)),
        2 => {
            let delay = Duration::from_millis(random.u64(1..=10));
            Harm::Parts(vec![Fault::Slow(libraries[0], drive, delay)])
        }
        3 | 4 => Harm::Parts(vec![Fault::Dead(Part::Drive(libraries[0], drive))]),
        _ => {
            let count = random.usize(1..=array.parity_libraries.into());
            let faults = libraries[..count].iter().flat_map(|library| outage(random, *library));
            Harm::Parts(faults.collect())
        }
    };
    (harm, Duration::from_millis(random.u64(200..1500)))
}

pub fn run(directory: &Path, duration: Duration, seed: u64) -> anyhow::Result<()> {
    let status = status::fetch(directory)?;
    ensure!(status.serving, "chaos needs a running server");
    let faultless = matches!(call(directory, ControlRequest::ListFaults)?, Reply::Faults(faults) if faults.is_empty());
    ensure!(
        faultless,
        "there are faults in force, and more could exceed the parity. `clear` ends them"
    );
    say(format!(
        "Chaos for {} with seed {seed}. If it is interrupted, `clear` ends its faults",
        humantime::format_duration(duration)
    ));

    // The schedule's own time, so that a seed gives the same episodes on any machine.
    let mut random = Rng::with_seed(seed);
    let mut scheduled = Duration::ZERO;
    let began = Instant::now();
    while scheduled < duration {
        await_health(directory)?;
        let (harm, lasts) = episode(&mut random, &status.array);
        scheduled = (scheduled + lasts).min(duration);
        let hold = || sleep(scheduled.saturating_sub(began.elapsed()));
        match harm {
            Harm::Parts(faults) => {
                for fault in &faults {
                    say(fault);
                    call(directory, ControlRequest::Inject(fault.clone()))?;
                }
                hold();
                for part in faults.iter().filter_map(Fault::part) {
                    say(format!("repair {part}"));
                    call(directory, ControlRequest::Repair(part))?;
                }
            }
            Harm::Block(kind, number) => {
                // A client may trim the block first, and then there is nothing to spoil.
                if let Some(offset) = stored_offset(directory, number)?
                    && call(directory, ControlRequest::Spoil(kind, ByteRange { offset, length: 1 }))
                        .is_ok()
                {
                    say(format!("{} --offset {offset}", format!("{kind:?}").to_lowercase()));
                }
                hold();
                call(directory, ControlRequest::VisitFlaws)?;
                call(directory, ControlRequest::ClearFaults)?;
            }
        }
    }
    await_health(directory)?;
    say("The array is healthy");
    Ok(())
}

fn await_health(directory: &Path) -> anyhow::Result<()> {
    loop {
        let status = status::fetch(directory)?;
        ensure!(status.serving, "the server has stopped");
        match status.array.state {
            ArrayState::Healthy => return Ok(()),
            ArrayState::Rebuilding => sleep(Duration::from_millis(20)),
            _ => bail!(
                "the array is not healthy, so more faults could exceed the parity. See `railyard status`"
            ),
        }
    }
}

fn stored_offset(directory: &Path, number: u64) -> anyhow::Result<Option<u64>> {
    let reply = call(directory, ControlRequest::Stored)?;
    let Reply::Ranges(runs) = reply else { return Err(unexpected(reply)) };
    let mut random = Rng::with_seed(number);
    let block = BLOCK_BYTES as u64;
    Ok(random.choice(runs).map(|run| run.offset + random.u64(..run.length) / block * block))
}
