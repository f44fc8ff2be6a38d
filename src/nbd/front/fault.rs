//! What can be done to the requests of clients.

use std::fmt;
use std::ops::Range;
use std::time::Duration;

use serde::{Deserialize, Serialize};

/// Writing zeros is a write.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, clap::ValueEnum)]
pub enum Operation {
    Read,
    Write,
    Flush,
    Trim,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, clap::ValueEnum)]
#[value(rename_all = "UPPER")]
pub enum Errno {
    Eio,
    Enospc,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum Effect {
    Fail(Errno),
    /// For so long, or else until it is cleared.
    Stall(Option<Duration>),
    Garble,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct FrontFault {
    pub effect: Effect,
    pub operation: Operation,
    /// A flush is in these if a change to them awaits it.
    pub bytes: Option<Range<u64>>,
    /// So many requests are still to be let by, and then so many to be hit.
    pub after: u64,
    pub times: Option<u64>,
    /// The share that is hit, and the seed that chooses the next.
    pub rate: Option<(f64, u64)>,
}

impl FrontFault {
    pub const MAX_STALL: Duration = Duration::from_secs(86_400);

    /// Whether one from a file or a socket makes sense.
    pub fn is_sound(&self) -> bool {
        !matches!(self.effect, Effect::Stall(Some(time)) if time > Self::MAX_STALL)
            && self.bytes.as_ref().is_none_or(|bytes| !bytes.is_empty())
            && self.rate.is_none_or(|(rate, _)| (0.0..=1.0).contains(&rate))
    }
}

/// The command that injects what is left of the fault.
impl fmt::Display for FrontFault {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let operation = format!("{:?}", self.operation).to_lowercase();
        match self.effect {
            Effect::Fail(Errno::Eio) => write!(f, "fail {operation}"),
            Effect::Fail(Errno::Enospc) => write!(f, "fail {operation} --error ENOSPC"),
            Effect::Stall(None) => write!(f, "stall {operation}"),
            Effect::Stall(Some(time)) => {
                let time = humantime::format_duration(time).to_string().replace(' ', "");
                write!(f, "stall {operation} --for {time}")
            }
            Effect::Garble => write!(f, "garble {operation}"),
        }?;
        if let Some(Range { start, end }) = self.bytes {
            write!(f, " --offset {start} --length {}", end - start)?;
        }
        if self.after > 0 {
            write!(f, " --after {}", self.after)?;
        }
        if let Some(times) = self.times {
            write!(f, " --times {times}")?;
        }
        self.rate.map_or(Ok(()), |(rate, seed)| write!(f, " --rate {rate} --seed {seed}"))
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn the_stored_fields_keep_their_order() {
        crate::store::expect_schema::<Vec<super::FrontFault>>("front-faults");
    }
}
