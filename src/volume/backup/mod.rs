//! Sending what has changed between two snapshots as a stream of bytes, and receiving that.
//!
//! The stream is Ceph's `rbd diff v1`, so `rbd export-diff` and `rbd import-diff` can stand at
//! either end.

mod copy;
mod receive;
mod send;
mod stream;

pub use copy::{EVERYWHERE, read_around_losses};
pub use receive::Applier;
pub use send::{SendOptions, Sender};
#[cfg(test)]
pub use stream::{Identity, StreamRecord, StreamWriter};
pub use stream::{Preamble, Provenance, StreamError, StreamReader};
