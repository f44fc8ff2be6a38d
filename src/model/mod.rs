//! How long the emulated hardware takes, and the formulas of the papers.

pub mod clock;
pub mod physics;
pub mod planning;
