//! Commands to an array: through the control socket if a server runs, and otherwise on its files.
//!
//! The socket carries one request as a line of JSON, and answers with lines of progress and then
//! the outcome. A stream of snapshots follows the request, or comes in pieces among the answers.
//! A backup's link comes with the request, as two descriptors.
//!
//! A command may meet a server of an earlier release. So what that release could do is still asked and
//! answered in its form, which is why some requests and replies have a simple twin.
//!
//! `log`, `metrics` and `web` are for watching a server, and change nothing.

mod address;
pub mod advice;
mod client;
mod descriptors;
mod log;
mod message;
mod metrics;
mod request;
mod server;
mod socket;
pub mod text;
mod web;

pub use client::{call, call_server, is_served};
pub use log::start_log;
pub use message::CommandError;
pub use request::{ControlRequest, Reply, VolumeRequest};
pub use server::{ControlServer, Requester, ServerRequest};
pub use socket::PrivateSocket;
pub use web::WebServer;
