//! Railyard: an NBD server that runs RAID-4 over emulated robotic disc libraries.
//!
//! The interface is the commands and the NBD protocol. This crate only exposes their entry points.
//! `docs/internals/architecture.md` describes the layers, and no module imports one above it.

mod array;
mod base;
mod cli;
mod engine;
mod hardware;
mod model;
mod nbd;
#[cfg(test)]
#[path = "../simulation/mod.rs"]
mod simulation;
mod store;
mod volume;

pub use cli::{fault_main, main};
