//! Sending what has changed between two snapshots as a stream of bytes, and receiving that.
//!
//! The stream is Ceph's `rbd diff v1`, so `rbd export-diff` and `rbd import-diff` can stand at
//! either end.

mod receive;
mod send;
mod stream;

pub use receive::apply;
pub use send::send;
#[cfg(test)]
pub use stream::StreamWriter;
pub use stream::{Preamble, StreamError, StreamReader};
