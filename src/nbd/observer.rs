//! What the operator sees of the protocol: metrics, and lines in the log.

use std::io;

use metrics::{Counter, Gauge, Histogram, Unit};
use metrics::{counter, describe_counter, describe_gauge, describe_histogram, gauge, histogram};
use tracing::warn;

use super::failure::Failure;
use super::request::{Command, Request};

const REQUESTS: &str = "railyard_requests_total";
const BYTES: &str = "railyard_request_bytes_total";
const ERRORS: &str = "railyard_request_errors_total";
const DURATION: &str = "railyard_request_duration_seconds";
const CONNECTIONS: &str = "railyard_connections";

struct CommandMetrics {
    requests: Counter,
    bytes: Counter,
    errors: Counter,
    duration: Histogram,
}

pub struct Observer {
    commands: [CommandMetrics; Command::ALL.len()],
    pub connections: Gauge,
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
        Self { commands, connections: gauge!(CONNECTIONS) }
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
        let Request { command, offset, length, .. } = request;
        let what = format_args!("{} of {length} bytes at {offset} from {peer}", command.name());
        // The log limits each place apart, so one client's nonsense cannot hide a failing array.
        match failure {
            Failure::Volume(cause) => warn!("{what} failed: {cause}"),
            _ => warn!("{what} failed: {failure}"),
        }
    }

    /// A connection ended other than by agreement.
    pub fn dropped(&self, peer: &str, cause: &io::Error) {
        if cause.kind() == io::ErrorKind::InvalidData {
            warn!("closed the connection from {peer}: {cause}");
        } else {
            tracing::debug!("the connection from {peer} ended: {cause}");
        }
    }
}
