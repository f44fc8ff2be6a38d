//! The options of `railyard-fault fail`, `stall` and `garble`.

use std::num::NonZeroU64;
use std::time::Duration;

use anyhow::ensure;
use clap::ValueEnum;
use clap::builder::{PossibleValuesParser, TypedValueParser};

use super::terminal::{bad_usage, say};
use crate::base::Size;
use crate::cli::control::ControlRequest;
use crate::cli::control::text::parse_share;
use crate::nbd::front::{Effect, FrontFault, Operation};

/// Which requests are hit.
#[derive(clap::Args)]
pub struct RequestFilter {
    /// Only requests that touch the drive here. A flush does if a change there awaits it
    #[arg(long, value_name = "N")]
    offset: Option<Size>,
    /// Or anywhere in so many bytes from there [default: 1 with --offset, and else all]
    #[arg(long, value_name = "N")]
    length: Option<Size>,
    /// Let so many of those requests by first
    #[arg(long, value_name = "N", default_value_t = 0)]
    after: u64,
    /// End once so many have been hit
    #[arg(long, value_name = "N")]
    times: Option<NonZeroU64>,
    /// Hit only this share of them, such as 0.01 or 1%
    #[arg(long, value_name = "SHARE", value_parser = share)]
    rate: Option<f64>,
    /// The same seed hits the same ones [default: a random one, which is printed]
    #[arg(long, value_name = "N", requires = "rate")]
    seed: Option<u64>,
}

pub fn one_of(names: &'static [&str]) -> impl TypedValueParser<Value = Operation> {
    PossibleValuesParser::new(names).try_map(|name| Operation::from_str(&name, false))
}

pub fn stall_time(text: &str) -> anyhow::Result<Duration> {
    let time = humantime::parse_duration(text)?;
    ensure!(
        !time.is_zero() && time <= FrontFault::MAX_STALL,
        "expected more than 0, and up to a day"
    );
    Ok(time)
}

fn share(text: &str) -> Result<f64, &'static str> {
    parse_share(text).ok_or("expected more than 0 and up to 1, or a percentage")
}

/// Short enough to be typed again.
pub fn random_seed() -> u64 {
    fastrand::u64(..1_000_000)
}

impl RequestFilter {
    pub fn request(self, effect: Effect, operation: Operation) -> anyhow::Result<ControlRequest> {
        let (start, length) = (self.offset.map_or(0, |it| it.0), self.length.map_or(1, |it| it.0));
        ensure!(length > 0, bad_usage("the length must be at least 1"));
        let bytes = self.offset.or(self.length).map(|_| start..start.saturating_add(length));
        let printed_seed = || {
            let seed = random_seed();
            say(format!("The seed is {seed}"));
            seed
        };
        Ok(ControlRequest::InjectAtFront(FrontFault {
            effect,
            operation,
            bytes,
            after: self.after,
            times: self.times.map(NonZeroU64::get),
            rate: self.rate.map(|rate| (rate, self.seed.unwrap_or_else(printed_seed))),
        }))
    }
}
