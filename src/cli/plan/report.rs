//! Showing an answer, as a table for people or as JSON.

use std::fmt::{self, Display};

use serde::Serialize;

#[derive(Debug, clap::Args)]
pub struct OutputFlags {
    /// Print JSON instead of a table
    #[arg(long)]
    json: bool,
}

impl OutputFlags {
    pub fn render(&self, answer: &(impl Display + Serialize)) -> anyhow::Result<String> {
        if self.json {
            return Ok(serde_json::to_string_pretty(answer)?);
        }
        Ok(answer.to_string().trim_end().to_owned())
    }
}

/// Writes right-aligned columns.
pub fn table<const COLUMNS: usize>(
    f: &mut fmt::Formatter<'_>,
    headings: [&str; COLUMNS],
    rows: impl Iterator<Item = [String; COLUMNS]>,
) -> fmt::Result {
    let lines: Vec<_> = [headings.map(String::from)].into_iter().chain(rows).collect();
    let widths: [usize; COLUMNS] = std::array::from_fn(|column| {
        lines.iter().map(|line| line[column].chars().count()).fold(0, usize::max)
    });
    for line in &lines {
        let cells = line.iter().zip(widths).map(|(cell, width)| format!("{cell:>width$}"));
        writeln!(f, "{}", cells.collect::<Vec<_>>().join("  "))?;
    }
    Ok(())
}

/// At least three digits, down to millionths.
pub fn figure(value: f64) -> String {
    let decimals = if value == 0.0 { 0.0 } else { 2.0 - value.log10().floor() };
    format!("{value:.*}", decimals.clamp(1.0, 6.0) as usize)
}
