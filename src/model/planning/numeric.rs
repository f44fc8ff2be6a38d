//! Numerical tools that the formulas share.

/// The least value from `low` to `high` that is `enough`, or `high` if none is.
pub fn bisect(mut low: f64, mut high: f64, enough: impl Fn(f64) -> bool) -> f64 {
    for _ in 0..64 {
        let middle = low.midpoint(high);
        if enough(middle) { high = middle } else { low = middle }
    }
    high
}

/// Joins with straight lines a function that is defined on whole numbers.
pub fn interpolate(at: f64, function: impl Fn(f64) -> f64) -> f64 {
    let below = function(at.floor());
    below + at.fract() * (function(at.floor() + 1.0) - below)
}

pub fn greatest_common_divisor(a: u64, b: u64) -> u64 {
    if b == 0 { a } else { greatest_common_divisor(b, a % b) }
}

/// Fails, naming the `case`, unless `actual` is within a share `tolerance` of `expected`.
#[cfg(test)]
#[track_caller]
pub fn assert_near(actual: f64, expected: f64, tolerance: f64, case: impl std::fmt::Debug) {
    let near = (actual - expected).abs() <= tolerance * expected.abs();
    assert!(near, "{actual} is not within {tolerance} of {expected}: {case:?}");
}
