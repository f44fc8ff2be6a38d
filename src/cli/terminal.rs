//! Output, progress and exit codes.

use std::fmt::Display;
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::time::{Duration, SystemTime};

use indicatif::{ProgressBar, ProgressStyle};

use crate::base::Progress;
use crate::cli::control::text::one_line;
use crate::cli::control::{self, CommandError, ControlRequest, Reply};
use crate::store::parse_url;

/// Prints a line, with its control characters spelt out. A reader that has gone away is no failure.
pub fn say(line: impl Display) {
    let _ = writeln!(io::stdout(), "{}", one_line(&line.to_string()));
}

pub fn say_warning(warning: impl Display) {
    let _ = writeln!(io::stderr(), "railyard: warning: {}", one_line(&warning.to_string()));
}

pub fn say_json(value: &impl serde::Serialize) -> serde_json::Result<()> {
    serde_json::to_string_pretty(value).map(|text| _ = writeln!(io::stdout(), "{text}"))
}

/// Prints rows under a heading, in columns.
pub fn say_table(heading: &[String], rows: impl Iterator<Item = Vec<String>>) {
    let rows = Vec::from_iter([heading.to_vec()].into_iter().chain(rows));
    let width = |column: usize| rows.iter().map(|row| row[column].len()).max().unwrap_or(0);
    let widths = Vec::from_iter((0..heading.len()).map(width));
    for row in &rows {
        let cells = row.iter().zip(&widths).map(|(cell, width)| format!("  {cell:<width$}"));
        say(cells.collect::<String>().trim_end());
    }
}

/// A time in seconds since 1970.
pub fn date(seconds: u64) -> impl Display {
    // The last second that RFC 3339 can show.
    const LAST: u64 = 253_402_300_799;
    humantime::format_rfc3339_seconds(
        SystemTime::UNIX_EPOCH + Duration::from_secs(seconds.min(LAST)),
    )
}

pub fn exit_code(program: &str, result: anyhow::Result<ExitCode>) -> ExitCode {
    result.unwrap_or_else(|error| {
        let (usage, message) = match error.downcast_ref::<clap::Error>() {
            Some(error) => {
                (true, error.to_string().trim().trim_start_matches("error: ").to_owned())
            }
            None => {
                let failure = error.downcast::<CommandError>().unwrap_or_else(CommandError::from);
                (failure.usage, failure.to_string())
            }
        };
        let lines: Vec<_> = message.split('\n').map(one_line).collect();
        let _ = writeln!(io::stderr(), "{program}: {}", lines.join("\n"));
        ExitCode::from(if usage { 2 } else { 1 })
    })
}

pub fn success_if(is_well: bool) -> ExitCode {
    if is_well { ExitCode::SUCCESS } else { ExitCode::FAILURE }
}

pub fn bad_usage(message: impl Display) -> anyhow::Error {
    clap::Error::raw(clap::error::ErrorKind::InvalidValue, message).into()
}

pub fn parse_timeout(text: &str) -> anyhow::Result<Duration> {
    let time =
        text.parse().map(Duration::from_secs).or_else(|_| humantime::parse_duration(text))?;
    anyhow::ensure!((1..=86_400).contains(&time.as_secs()), "it must be from 1s to 24h");
    Ok(time)
}

/// A library's directory or URL, as it was typed.
pub fn library_path(path: &Path) -> anyhow::Result<PathBuf> {
    let here = std::env::current_dir().unwrap_or_default();
    let url = parse_url(&path.to_string_lossy(), &here).map_err(bad_usage)?;
    Ok(url.map_or_else(|| std::path::absolute(path), Ok)?)
}

pub fn call(directory: &Path, request: ControlRequest) -> anyhow::Result<Reply> {
    control::call(directory, request, None, Progress::UNWATCHED)
}

pub fn call_with_progress(
    directory: &Path,
    request: ControlRequest,
    doing: &str,
) -> anyhow::Result<Reply> {
    with_progress(doing, |progress| control::call(directory, request, None, progress))
}

/// Shows a bar meanwhile, if standard error is a terminal.
pub fn with_progress(
    doing: &str,
    call: impl FnOnce(Progress<'_>) -> anyhow::Result<Reply>,
) -> anyhow::Result<Reply> {
    let style = ProgressStyle::with_template("{msg} {wide_bar} {percent}% {elapsed}")?;
    let bar = ProgressBar::new(1000).with_style(style).with_message(doing.to_owned());
    bar.enable_steady_tick(Duration::from_millis(200));
    let show = |done| {
        bar.set_position((done * 1000.0) as u64);
        true
    };
    let reply = call(Progress::new(&show));
    bar.finish_and_clear();
    reply
}

pub fn unexpected(reply: Reply) -> anyhow::Error {
    anyhow::anyhow!("the server is of another version, and answered {reply:?}")
}
