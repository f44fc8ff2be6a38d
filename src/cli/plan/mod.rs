//! `railyard plan`: answers to sizing questions, with no array.

mod dedup;
mod medium;
mod place;
mod report;
mod spans;
mod staging;
#[cfg(test)]
mod tests;
mod values;
mod worm;

use std::io::{self, Write};

#[derive(Debug, clap::Subcommand)]
pub enum PlanCommand {
    /// Expected seeks to fetch objects from a file at a given place on a disc
    #[command(after_help = spans::EXAMPLES)]
    Spans(spans::SpansArgs),
    /// The best order of extents from hub to rim, and the offsets to partition the drive at
    #[command(after_help = place::EXAMPLES)]
    Place(place::PlaceArgs),
    /// Flush size and disc consumption on write-once discs, and the least staging for a goal
    #[command(after_help = worm::EXAMPLES)]
    Worm(worm::WormArgs),
    /// Expected recalls from the discs, given staging's size and the skew of the accesses
    #[command(after_help = staging::EXAMPLES)]
    Staging(staging::StagingArgs),
    /// What worm.dedup would save on some images
    #[command(after_help = dedup::EXAMPLES)]
    Dedup(dedup::DedupArgs),
}

/// Values that make no sense together fail with a `clap::Error`.
pub fn run(plan: PlanCommand) -> anyhow::Result<()> {
    match writeln!(io::stdout(), "{}", answer(&plan)?) {
        Err(error) if error.kind() == io::ErrorKind::BrokenPipe => Ok(()),
        written => Ok(written?),
    }
}

fn answer(plan: &PlanCommand) -> anyhow::Result<String> {
    match plan {
        PlanCommand::Spans(args) => args.output.render(&args.answer()?),
        PlanCommand::Place(args) => args.output.render(&args.answer()?),
        PlanCommand::Worm(args) => args.output.render(&args.answer()?),
        PlanCommand::Dedup(args) => args.output.render(&args.answer()?),
        PlanCommand::Staging(args) => args.output.render(&args.answer()?),
    }
}
