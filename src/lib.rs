//! Railyard: an NBD server that runs RAID-4 over emulated robotic disc libraries.
//!
//! The interface is the commands and the NBD protocol. This crate only exposes their entry points.
//! `docs/internals/architecture.md` describes the layers, and no module imports one above it.

mod array;
mod backup;
mod cli;
mod clock;
mod config;
mod control;
mod controller;
mod counters;
mod dedup;
mod disc;
mod driver;
mod engine;
mod format1;
mod front;
mod geometry;
mod layout;
mod library;
mod nbd;
mod physics;
mod planning;
#[cfg(test)]
mod simulation;
mod staging;
mod store;
mod volume;
mod write_log;

pub use cli::{fault_main, main};
