//! The log: one line for each event, on standard error and among the status page's recent events.
//!
//! Each place in the code that logs has an allowance of its own. So a fault that repeats cannot
//! flood the log, nor crowd out a fault of another kind.

use std::collections::{HashMap, VecDeque};
use std::fmt::{self, Write as _};
use std::io::{self, Write as _};
use std::time::{Duration, Instant, SystemTime};

use parking_lot::Mutex;
use serde::Serialize;
use tracing::callsite::Identifier;
use tracing::field::Field;
use tracing::level_filters::LevelFilter;
use tracing::{Level, Subscriber};
use tracing_subscriber::layer::{Context, Layer, SubscriberExt};
use tracing_subscriber::util::SubscriberInitExt;

use super::text::one_line;

/// Enough for every library of the widest array to fail at once.
const BURST_LINES: u32 = 40;
/// How long it takes to earn one more line.
const LINE_INTERVAL: Duration = Duration::from_secs(10);
const RECENT_EVENTS: usize = 100;

static RECENT: Mutex<VecDeque<LogLine>> = Mutex::new(VecDeque::new());

#[derive(Clone, Serialize)]
pub struct LogLine {
    time: String,
    level: &'static str,
    text: String,
}

/// A server logs what happens. Any other command says that itself.
pub fn start_log(serving: bool) {
    let default = if serving { LevelFilter::INFO } else { LevelFilter::OFF };
    let level = std::env::var("RAILYARD_LOG").ok().and_then(|level| level.parse().ok());
    let level = level.unwrap_or(default);
    tracing_subscriber::registry().with(level).with(LogLayer::default()).init();
}

/// Newest first.
pub fn recent_events() -> Vec<LogLine> {
    RECENT.lock().iter().cloned().collect()
}

#[derive(Default)]
struct LogLayer {
    allowances: Mutex<HashMap<Identifier, Allowance>>,
}

impl<S: Subscriber> Layer<S> for LogLayer {
    fn on_event(&self, event: &tracing::Event<'_>, _: Context<'_, S>) {
        let level = event.metadata().level();
        let place = event.metadata().callsite();
        // Whoever asks for debugging lines wants all of them.
        let matters = *level <= Level::INFO;
        let mut remark = String::new();
        if matters {
            match self.allowances.lock().entry(place).or_default().spend(Instant::now()) {
                Some(admitted) => remark = admitted.to_string(),
                None => return,
            }
        }
        let event = LogLine {
            time: humantime::format_rfc3339_millis(SystemTime::now()).to_string(),
            level: level.as_str(),
            text: one_line(&words(event)) + &remark,
        };
        let line = format!("{} {:>5} {}\n", event.time, event.level, event.text);
        if matters {
            let mut recent = RECENT.lock();
            recent.truncate(RECENT_EVENTS - 1);
            recent.push_front(event);
        }
        let _ = io::stderr().write_all(line.as_bytes());
    }
}

/// The message, and then the other fields.
fn words(event: &tracing::Event<'_>) -> String {
    let mut message = String::new();
    let mut fields = String::new();
    event.record(&mut |field: &Field, value: &dyn fmt::Debug| {
        let _ = match field.name() {
            "message" => write!(message, "{value:?}"),
            name => write!(fields, " ({name} {value:?})"),
        };
    });
    message + &fields
}

#[derive(Default)]
struct Allowance {
    /// When the lines logged so far will have been earned.
    earned_at: Option<Instant>,
    left_out: u64,
}

#[derive(Debug, PartialEq, Eq)]
enum Admitted {
    Freely,
    /// This line used up the allowance.
    Last,
    /// This many were left out since the line before.
    After(u64),
}

impl Allowance {
    fn spend(&mut self, now: Instant) -> Option<Admitted> {
        let earned_at = self.earned_at.map_or(now, |at| at.max(now)) + LINE_INTERVAL;
        let Some(rest) = (BURST_LINES * LINE_INTERVAL).checked_sub(earned_at - now) else {
            self.left_out += 1;
            return None;
        };
        self.earned_at = Some(earned_at);
        Some(match std::mem::take(&mut self.left_out) {
            0 if rest < LINE_INTERVAL => Admitted::Last,
            0 => Admitted::Freely,
            count => Admitted::After(count),
        })
    }
}

impl fmt::Display for Admitted {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Freely => Ok(()),
            Self::Last => f.write_str(" (more lines of this kind will be left out)"),
            Self::After(count) => write!(f, " (earlier lines of this kind left out: {count})"),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_flood_becomes_a_trickle_that_counts_what_it_left_out() {
        let (mut allowance, start) = (Allowance::default(), Instant::now());
        let burst: Vec<_> = (0..1000).filter_map(|_| allowance.spend(start)).collect();
        assert_eq!(burst.len(), 40);
        assert_eq!(burst[38..], [Admitted::Freely, Admitted::Last]);
        assert_eq!(allowance.spend(start + LINE_INTERVAL), Some(Admitted::After(960)));
        assert_eq!(allowance.spend(start + LINE_INTERVAL), None);

        let much_later = start + Duration::from_secs(86_400);
        assert_eq!((0..1000).filter_map(|_| allowance.spend(much_later)).count(), 40);
    }
}
