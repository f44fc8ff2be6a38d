//! The NBD protocol, over any [`Volume`](crate::volume::Volume). `docs/protocol.md` has the limits.
//!
//! `server` accepts clients, `handshake` agrees on an export with each, and `connection` reads its
//! requests. Those that need not wait are answered there, in batches. The rest go to `deferred`.

mod connection;
mod context;
mod deferred;
mod export;
mod failure;
pub mod front;
mod handshake;
mod inbox;
mod liveness;
mod memory;
mod observer;
mod order;
mod outbox;
mod reply;
mod request;
mod server;
mod shared;
mod socket;
#[cfg(test)]
mod tests;
mod tls;
mod wire;
pub mod write_log;

pub use export::Terms;
pub use server::{MAX_WAITING_CALLS, Server};
pub use shared::Parked;
pub use socket::Listener;
pub use tls::Tls;
