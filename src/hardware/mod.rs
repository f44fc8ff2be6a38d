//! The emulated discs and libraries, and their drivers.

pub mod disc;
pub mod driver;
pub mod library;
