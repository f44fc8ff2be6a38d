//! Logs of a drive's writes in the format of Linux's dm-log-writes: recording them, and making the
//! states that a crash could have left. `docs/crashes.md` has the format and the model.

mod format;
mod image;
mod reader;
mod recorder;
mod states;
#[cfg(test)]
mod tests;

pub use image::{Flushed, Image};
pub use reader::{Position, WriteLog};
pub use recorder::{LoggedContent, Recorder};
pub use states::{Choice, CrashState, Point, Sampling, Walk};
