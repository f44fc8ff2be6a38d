//! Byte counts as people write them.

use std::fmt;
use std::str::FromStr;

/// A number of bytes. K, KB and KiB mean 1024. M, G, T and MiB, GiB, TiB are binary, and MB, GB,
/// TB are decimal.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Size(pub u64);

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("expected bytes, or a number with a unit such as 64KiB, 128MiB or 2.6GB")]
pub struct BadSize;

/// Largest first, so that the first unit that fits is the one to show.
const UNITS: [(&str, u64); 8] = [
    ("TiB", 1 << 40),
    ("TB", 1_000_000_000_000),
    ("GiB", 1 << 30),
    ("GB", 1_000_000_000),
    ("MiB", 1 << 20),
    ("MB", 1_000_000),
    ("KiB", 1 << 10),
    ("B", 1),
];

impl Size {
    /// Three digits and a decimal unit, for people to read: `1.95 TB`.
    pub fn rounded(self) -> String {
        let units = [("TB", 1e12), ("GB", 1e9), ("MB", 1e6), ("KiB", 1024.0)];
        let bytes = self.0 as f64;
        let Some((unit, scale)) = units.into_iter().find(|(_, scale)| bytes >= *scale) else {
            return format!("{} B", self.0);
        };
        let number = bytes / scale;
        let decimals = usize::from(number < 100.0) + usize::from(number < 10.0);
        format!("{number:.decimals$} {unit}")
    }
}

impl FromStr for Size {
    type Err = BadSize;

    fn from_str(text: &str) -> Result<Self, BadSize> {
        let text = text.trim().replace('_', "");
        let digits = text.find(|c: char| !c.is_ascii_digit() && c != '.').unwrap_or(text.len());
        let (number, unit) = text.split_at(digits);
        let unit = match unit.trim().to_ascii_lowercase().as_str() {
            "" | "byte" | "bytes" => "b".to_owned(),
            "kb" => "kib".to_owned(),
            letter @ ("k" | "m" | "g" | "t") => format!("{letter}ib"),
            other => other.to_owned(),
        };
        let (_, scale) =
            UNITS.iter().find(|(name, _)| name.eq_ignore_ascii_case(&unit)).ok_or(BadSize)?;

        // Integers throughout, because 2.6 has no exact binary form.
        let (whole, fraction) = number.split_once('.').unwrap_or((number, ""));
        if *scale == 1 && fraction.bytes().any(|digit| digit != b'0') {
            return Err(BadSize);
        }
        let mantissa: u64 = format!("{whole}{fraction}").parse().map_err(|_| BadSize)?;
        let divisor = 10u128.checked_pow(fraction.len() as u32).ok_or(BadSize)?;
        let bytes = u128::from(mantissa) * u128::from(*scale) / divisor;
        bytes.try_into().map(Self).map_err(|_| BadSize)
    }
}

/// The shortest form that parses back to the same number.
impl fmt::Display for Size {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let exact = UNITS
            .iter()
            .filter(|(_, scale)| self.0 >= *scale)
            .map(|(unit, scale)| format!("{}{unit}", self.0 as f64 / *scale as f64))
            .filter(|text| text.parse() == Ok(*self))
            .min_by_key(String::len);
        f.pad(&exact.unwrap_or_else(|| self.0.to_string()))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn units_mean_what_the_manual_says() {
        for (text, bytes) in [
            ("4096", 4096),
            ("64K", 65536),
            ("64 kb", 65536),
            ("64KiB", 65536),
            ("1m", 1 << 20),
            ("1MB", 1_000_000),
            ("2.6GB", 2_600_000_000),
            ("1.5 gib", 3 << 29),
            ("32TB", 32_000_000_000_000),
        ] {
            assert_eq!(text.parse(), Ok(Size(bytes)), "{text}");
        }
    }

    #[test]
    fn nonsense_is_refused() {
        for text in ["", "GB", "-1", "1.2.3M", "2,6GB", "1.5", "5 parsecs", "99999999999TB"] {
            assert_eq!(text.parse::<Size>(), Err(BadSize), "{text}");
        }
    }

    #[test]
    fn what_is_shown_parses_back() {
        for bytes in [0, 1, 4097, 65536, 1_385_000, 2_600_000_000, u64::MAX] {
            assert_eq!(Size(bytes).to_string().parse(), Ok(Size(bytes)));
        }
        assert_eq!(Size(2_600_000_000).to_string(), "2.6GB");
        assert_eq!(Size(1_949_958_144_000).rounded(), "1.95 TB");
    }
}
