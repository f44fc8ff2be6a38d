//! How long drives and pickers take. Pure arithmetic: no I/O and no clock.
//!
//! This file has the physical figures. `docs/timing.md` says where each default comes from.

pub mod drive;
pub mod picker;
pub mod spiral;

use std::ops::{Add, Sub};

use crate::base::Size;

pub type Seconds = f64;

/// A point in modelled time.
#[derive(Clone, Copy, Debug, Default, PartialEq, PartialOrd)]
pub struct Moment(Seconds);

impl Moment {
    pub fn max(self, other: Self) -> Self {
        Self(self.0.max(other.0))
    }
}

impl Add<Seconds> for Moment {
    type Output = Self;
    fn add(self, seconds: Seconds) -> Self {
        Self(self.0 + seconds)
    }
}

impl Sub for Moment {
    type Output = Seconds;
    fn sub(self, earlier: Self) -> Seconds {
        self.0 - earlier.0
    }
}

/// How waiting requests are served.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Order {
    /// Whichever order moves the hardware least, within a bound on waiting.
    Nearest,
    FirstCome,
}

/// Rates are in bytes a second.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Physics {
    /// From the drives to the farthest slot.
    pub picker_travel: Seconds,
    /// To take or to place one disc.
    pub picker_handling: Seconds,
    /// To clamp a disc and spin it up.
    pub load: Seconds,
    pub unload: Seconds,

    pub drive_rate: Size,
    pub drive_buffer: Size,
    pub sector: Size,
    /// The least that a drive reads or records.
    pub ecc_block: Size,
    pub inner_track_sectors: u64,
    pub outer_track_sectors: u64,
    /// Tracks that the lens reaches without a seek.
    pub span_tracks: u64,
    /// To move the lens to another track of the span.
    pub span_time: Seconds,
    pub seek_min: Seconds,
    pub seek_max: Seconds,

    /// For the controller or a drive to take one command.
    pub command_time: Seconds,
    pub library_bus_rate: Size,
    pub host_bus_rate: Size,

    pub read_order: Order,
    pub mount_order: Order,
}

/// The DVD-RAM libraries of the RAIL paper.
impl Default for Physics {
    fn default() -> Self {
        Self {
            picker_travel: 1.0,
            picker_handling: 0.5,
            load: 2.5,
            unload: 1.0,
            drive_rate: Size(1_385_000),
            drive_buffer: Size(2 << 20),
            sector: Size(2 << 10),
            ecc_block: Size(32 << 10),
            inner_track_sectors: 17,
            outer_track_sectors: 40,
            span_tracks: 10,
            span_time: 0.023,
            seek_min: 0.080,
            seek_max: 0.210,
            command_time: 0.00135,
            library_bus_rate: Size(20_000_000),
            host_bus_rate: Size(14_000_000),
            read_order: Order::Nearest,
            mount_order: Order::Nearest,
        }
    }
}

/// How long `bytes` take at `rate`.
pub fn transfer(bytes: u64, rate: Size) -> Seconds {
    bytes as f64 / rate.0 as f64
}
