//! Figures beside their targets, as a Markdown table or as JSON.

use std::fmt;
use std::io::Write;

use anyhow::Result;
use serde::Serialize;

use crate::bench::{Bench, Effort};
use crate::fio::Sample;

#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
pub struct Spread {
    pub median: f64,
    pub least: f64,
    pub most: f64,
}

impl Spread {
    /// There must be at least one value.
    pub fn of(values: impl IntoIterator<Item = f64>) -> Self {
        let mut values: Vec<_> = values.into_iter().collect();
        values.sort_by(f64::total_cmp);
        let last = values.len() - 1;
        let median = values[last / 2].midpoint(values[last.div_ceil(2)]);
        Self { median, least: values[0], most: values[last] }
    }
}

#[derive(Clone, Copy, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Target {
    AtLeast(f64),
    AtMost(f64),
}

impl fmt::Display for Target {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::AtLeast(bound) => write!(f, "≥ {}", digits(*bound)),
            Self::AtMost(bound) => write!(f, "≤ {}", digits(*bound)),
        }
    }
}

/// One contender's figure in each round.
#[derive(Serialize)]
pub struct Series {
    name: String,
    unit: &'static str,
    rounds: Vec<f64>,
    cpu_seconds_per_gigabyte: Option<f64>,
}

impl Series {
    pub fn new(name: &str, unit: &'static str, rounds: impl IntoIterator<Item = f64>) -> Self {
        let rounds = rounds.into_iter().collect();
        Self { name: name.into(), unit, rounds, cpu_seconds_per_gigabyte: None }
    }

    pub fn rates(name: &str, samples: &[Sample]) -> Self {
        let cpu_seconds: f64 = samples.iter().map(|sample| sample.server_cpu_seconds).sum();
        let gigabytes: f64 = samples.iter().map(|sample| sample.bytes / 1e9).sum();
        let rates = Self::new(name, "MB/s", samples.iter().map(Sample::megabytes_per_second));
        Self { cpu_seconds_per_gigabyte: Some(cpu_seconds / gigabytes), ..rates }
    }

    fn spread(&self) -> Spread {
        Spread::of(self.rounds.iter().copied())
    }
}

impl fmt::Display for Series {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} {} {}", self.name, digits(self.spread().median), self.unit)?;
        self.cpu_seconds_per_gigabyte.map_or(Ok(()), |cpu| write!(f, ", {} CPU s/GB", digits(cpu)))
    }
}

#[derive(Serialize)]
pub struct Row {
    name: String,
    result: Spread,
    target: Option<Target>,
    met: bool,
    /// For a ratio: the subject, its baseline, and any slower baselines.
    contenders: Vec<Series>,
}

impl Row {
    pub fn new(name: impl Into<String>, result: Spread, target: impl Into<Option<Target>>) -> Self {
        let target = target.into();
        let met = target.is_none_or(|target| match target {
            Target::AtLeast(bound) => result.median >= bound,
            Target::AtMost(bound) => result.median <= bound,
        });
        Self { name: name.into(), result, target, met, contenders: Vec::new() }
    }

    /// One contender's figure, which has no target.
    pub fn figure(name: String, series: Series) -> Self {
        Self::new(format!("{name}, {}", series.name), series.spread(), None)
    }

    /// Divides `subject`, round by round, by the one of `baselines` that has the highest median.
    pub fn ratio(
        name: impl Into<String>,
        subject: Series,
        baselines: impl IntoIterator<Item = Series>,
        target: impl Into<Option<Target>>,
    ) -> Self {
        let mut contenders: Vec<_> = [subject].into_iter().chain(baselines).collect();
        contenders[1..].sort_by(|a, b| b.spread().median.total_cmp(&a.spread().median));
        let pairs = contenders[0].rounds.iter().zip(&contenders[1].rounds);
        let result = Spread::of(pairs.map(|(subject, baseline)| subject / baseline));
        Self { contenders, ..Self::new(name, result, target) }
    }

    fn cells(&self) -> Vec<String> {
        let Spread { median, least, most } = self.result;
        let mut cells = vec![
            self.name.clone(),
            digits(median),
            format!("{} to {}", digits(least), digits(most)),
            self.target.map_or(String::new(), |target| {
                format!("{target}{}", if self.met { "" } else { " MISSED" })
            }),
        ];
        cells.extend(self.contenders.iter().take(2).map(Series::to_string));
        cells
    }
}

pub fn print(bench: &Bench, rows: &[Row]) -> Result<()> {
    let (options, Effort { rounds, seconds, size }) = (&bench.options, bench.effort);
    let text = if options.json {
        let report = serde_json::json!({
            "rounds": rounds,
            "seconds": seconds.as_secs_f64(),
            "size": size.0,
            "settings": options.settings,
            "rows": rows,
        });
        format!("{report:#}\n")
    } else {
        let header = ["", "Median", "Spread", "Target", "Measured", "Against"];
        let table = table(&header, &rows.iter().map(Row::cells).collect::<Vec<_>>());

        format!("{table}\nRounds: {rounds}. Turns: {seconds:?}. Data: {}.\n", size.rounded())
    };
    Ok(std::io::stdout().write_all(text.as_bytes())?)
}

/// An aligned Markdown table, without the columns that no row reaches.
pub fn table(header: &[&str], rows: &[Vec<String>]) -> String {
    let width_of = |(column, title): (usize, &&str)| {
        let cells = rows.iter().filter_map(|row| row.get(column));
        cells.map(|cell| cell.chars().count().max(title.len())).max()
    };
    let widths: Vec<_> = header.iter().enumerate().map_while(width_of).collect();
    let header = header.iter().map(|title| title.to_string()).collect();
    let rule = widths.iter().map(|width| "-".repeat(*width)).collect();
    let mut text = String::new();
    for row in [&header, &rule].into_iter().chain(rows) {
        for (column, width) in widths.iter().enumerate() {
            text += &format!("| {:width$} ", row.get(column).map_or("", String::as_str));
        }
        text += "|\n";
    }
    text
}

/// About three significant digits.
pub fn digits(value: f64) -> String {
    let decimals = [100.0, 10.0, 0.1].iter().filter(|bound| value < **bound).count();
    format!("{value:.decimals$}")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_ratio_pairs_rounds_with_the_faster_baseline() {
        let series = |name, rounds: [f64; 4]| Series::new(name, "MB/s", rounds);
        let subject = series("subject", [10.0, 40.0, 30.0, 80.0]);
        let baselines =
            [series("slow", [1.0, 1.0, 1.0, 99.0]), series("fast", [20.0, 10.0, 30.0, 40.0])];
        let row = Row::ratio("row", subject, baselines, Target::AtLeast(1.6));
        assert_eq!(row.result, Spread { median: 1.5, least: 0.5, most: 4.0 });
        assert_eq!(row.cells()[3..], ["≥ 1.60 MISSED", "subject 35.0 MB/s", "fast 25.0 MB/s"]);
    }

    #[test]
    fn a_table_is_aligned_and_drops_unused_columns() {
        let rows = [vec!["≥ 1".into(), "x".into()], vec!["y".into()]];
        assert_eq!(
            table(&["a", "bb", "c"], &rows),
            "| a   | bb |\n| --- | -- |\n| ≥ 1 | x  |\n| y   |    |\n"
        );
    }
}
