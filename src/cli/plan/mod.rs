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
pub enum Plan {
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
pub fn run(plan: Plan) -> anyhow::Result<()> {
    match writeln!(io::stdout(), "{}", answer(&plan)?) {
        Err(error) if error.kind() == io::ErrorKind::BrokenPipe => Ok(()),
        written => Ok(written?),
    }
}

fn answer(plan: &Plan) -> anyhow::Result<String> {
    match plan {
        Plan::Spans(question) => question.format.render(&question.answer()?),
        Plan::Place(question) => question.format.render(&question.answer()?),
        Plan::Worm(question) => question.format.render(&question.answer()?),
        Plan::Dedup(question) => question.format.render(&question.answer()?),
        Plan::Staging(question) => question.format.render(&question.answer()?),
    }
}
