//! What the operator sees of the protocol: metrics, and a log that no client can flood.

use std::time::{Duration, Instant};
use std::{fmt, io};

use metrics::{Counter, Gauge, Histogram, Unit};
use metrics::{counter, describe_counter, describe_gauge, describe_histogram, gauge, histogram};
use parking_lot::Mutex;

use super::failure::Failure;
use super::request::{Command, Request};

const REQUESTS: &str = "railyard_requests_total";
const BYTES: &str = "railyard_request_bytes_total";
const ERRORS: &str = "railyard_request_errors_total";
const DURATION: &str = "railyard_request_duration_seconds";
const CONNECTIONS: &str = "railyard_connections";

const LOG_PERIOD: Duration = Duration::from_secs(30);
const LINES_PER_PERIOD: u32 = 5;

struct CommandMetrics {
    requests: Counter,
    bytes: Counter,
    errors: Counter,
    duration: Histogram,
}

pub struct Observer {
    commands: [CommandMetrics; Command::ALL.len()],
    pub connections: Gauge,
    /// Apart from `client_log`, so that one client's nonsense cannot hide a failing array.
    volume_log: Mutex<Throttle>,
    client_log: Mutex<Throttle>,
}

impl Observer {
    pub fn register() -> Self {
        describe_counter!(REQUESTS, "NBD requests handled, failed ones included.");
        describe_counter!(BYTES, Unit::Bytes, "Bytes covered by NBD requests that succeeded.");
        describe_counter!(ERRORS, "NBD requests answered with an error.");
        describe_histogram!(DURATION, Unit::Seconds, "Time from an NBD request to its answer.");
        describe_gauge!(CONNECTIONS, "NBD clients that are past the handshake.");
        let commands = Command::ALL.map(|(_, name)| {
            let labels = [("command", name)];
            CommandMetrics {
                requests: counter!(REQUESTS, &labels),
                bytes: counter!(BYTES, &labels),
                errors: counter!(ERRORS, &labels),
                duration: histogram!(DURATION, &labels),
            }
        });
        Self {
            commands,
            connections: gauge!(CONNECTIONS),
            volume_log: Mutex::default(),
            client_log: Mutex::default(),
        }
    }

    pub fn finished(&self, peer: &str, request: &Request, outcome: &Result<(), Failure>) {
        let metrics = &self.commands[request.command as usize];
        metrics.requests.increment(1);
        metrics.duration.record(request.arrived.elapsed());
        let failure = match outcome {
            Ok(()) => return metrics.bytes.increment(request.length.into()),
            // The client asked a question, and this is its answer.
            Err(Failure::SlowZero) => return,
            Err(failure) => failure,
        };
        metrics.errors.increment(1);
        let log = match failure {
            Failure::Volume(_) => &self.volume_log,
            _ => &self.client_log,
        };
        let Request { command, offset, length, .. } = request;
        let command = command.name();
        warn(
            log,
            format_args!("{command} of {length} bytes at {offset} from {peer} failed: {failure}"),
        );
    }

    /// A connection ended other than by agreement.
    pub fn dropped(&self, peer: &str, cause: &io::Error) {
        if cause.kind() == io::ErrorKind::InvalidData {
            self.warn(format_args!("closed the connection from {peer}: {cause}"));
        } else {
            tracing::debug!("the connection from {peer} ended: {cause}");
        }
    }

    pub fn warn(&self, message: fmt::Arguments<'_>) {
        warn(&self.client_log, message);
    }
}

fn warn(log: &Mutex<Throttle>, message: fmt::Arguments<'_>) {
    let admitted = log.lock().admit(Instant::now());
    match admitted {
        Some(0) => tracing::warn!("{message}"),
        Some(skipped) => tracing::warn!("{message} ({skipped} earlier warnings were left out)"),
        None => {}
    }
}

#[derive(Default)]
struct Throttle {
    period_start: Option<Instant>,
    lines: u32,
    skipped: u64,
}

impl Throttle {
    /// If a line may be logged now, how many were skipped since the last one.
    fn admit(&mut self, now: Instant) -> Option<u64> {
        if self.period_start.is_none_or(|start| now - start >= LOG_PERIOD) {
            self.period_start = Some(now);
            self.lines = 0;
        }
        if self.lines == LINES_PER_PERIOD {
            self.skipped += 1;
            return None;
        }
        self.lines += 1;
        Some(std::mem::take(&mut self.skipped))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_flood_is_cut_short_and_then_counted() {
        let (mut throttle, start) = (Throttle::default(), Instant::now());
        assert_eq!((0..1000).filter_map(|_| throttle.admit(start)).count(), 5);
        assert_eq!(throttle.admit(start + LOG_PERIOD), Some(995));
        assert_eq!(throttle.admit(start + LOG_PERIOD), Some(0));
    }
}
