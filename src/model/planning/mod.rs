//! The papers' formulas, which `railyard plan` evaluates. Pure arithmetic: no I/O and no clock.

pub mod numeric;
pub mod place;
pub mod recalls;
pub mod spans;
pub mod worm;
