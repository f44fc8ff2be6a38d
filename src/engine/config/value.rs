//! The kinds of value that a setting takes, each with its limits.

use std::fmt::Display;
use std::ops::RangeInclusive;
use std::path::PathBuf;
use std::str::FromStr;

use toml_edit::Value;

use super::Setting;
use crate::base::Size;
use crate::model::physics::Seconds;

pub trait ValueKind {
    type Value;

    /// Completes "It takes ...".
    fn allowed(&self) -> String;

    fn parse(&self, setting: &Setting) -> Option<Self::Value>;

    fn show(&self, value: &Self::Value) -> Value;

    /// Otherwise a URL in it is taken for a library's.
    fn is_free_text(&self) -> bool {
        false
    }
}

pub struct Number<T>(pub RangeInclusive<T>);

impl<T: FromStr + Display + PartialOrd> ValueKind for Number<T> {
    type Value = T;

    fn allowed(&self) -> String {
        format!("a number from {} to {}", self.0.start(), self.0.end())
    }

    fn parse(&self, setting: &Setting) -> Option<T> {
        setting.word()?.replace('_', "").parse().ok().filter(|number| self.0.contains(number))
    }

    fn show(&self, value: &T) -> Value {
        let text = value.to_string();
        text.parse().unwrap_or_else(|_| text.into())
    }
}

/// A size within limits that is a multiple of the last field.
pub struct Bytes(pub RangeInclusive<u64>, pub u64);

impl ValueKind for Bytes {
    type Value = Size;

    fn allowed(&self) -> String {
        let step =
            if self.1 > 1 { format!(", in steps of {}", Size(self.1)) } else { String::new() };
        format!("a size from {} to {}{step}", Size(*self.0.start()), Size(*self.0.end()))
    }

    fn parse(&self, setting: &Setting) -> Option<Size> {
        let size: Size = setting.word()?.trim_end_matches("/s").parse().ok()?;
        (self.0.contains(&size.0) && size.0.is_multiple_of(self.1)).then_some(size)
    }

    fn show(&self, value: &Size) -> Value {
        value.to_string().into()
    }
}

/// A duration within these limits. A bare number is seconds.
pub struct Time(pub RangeInclusive<Seconds>);

impl ValueKind for Time {
    type Value = Seconds;

    fn allowed(&self) -> String {
        format!("a time from {} to {}s, such as 120ms or 2.5s", self.0.start(), self.0.end())
    }

    fn parse(&self, setting: &Setting) -> Option<Seconds> {
        let word = setting.word()?;
        let with_unit = || Some(humantime::parse_duration(&word).ok()?.as_secs_f64());
        word.parse().ok().or_else(with_unit).filter(|seconds| self.0.contains(seconds))
    }

    fn show(&self, seconds: &Seconds) -> Value {
        match (seconds * 1e9).round() {
            nanoseconds if nanoseconds < 1e9 => format!("{}ms", nanoseconds / 1e6).into(),
            _ if seconds % 86_400.0 == 0.0 => format!("{}d", seconds / 86_400.0).into(),
            nanoseconds => format!("{}s", nanoseconds / 1e9).into(),
        }
    }
}

pub struct OneOf<T: 'static>(pub &'static [(&'static str, T)]);

impl<T: Copy + PartialEq> ValueKind for OneOf<T> {
    type Value = T;

    fn allowed(&self) -> String {
        let names: Vec<_> = self.0.iter().map(|(name, _)| *name).collect();
        format!("one of: {}", names.join(", "))
    }

    fn parse(&self, setting: &Setting) -> Option<T> {
        let word = setting.word()?;
        // TOML has no word for off, so people write false.
        let word = if word == "false" { "off" } else { &word };
        self.0.iter().find(|(name, _)| *name == word).map(|(_, value)| *value)
    }

    fn show(&self, value: &T) -> Value {
        self.0.iter().find(|(_, choice)| choice == value).map_or("", |(name, _)| name).into()
    }
}

pub struct Switch;

impl ValueKind for Switch {
    type Value = bool;

    fn allowed(&self) -> String {
        "true or false".to_owned()
    }

    fn parse(&self, setting: &Setting) -> Option<bool> {
        match setting.word()?.as_str() {
            "true" | "on" | "yes" | "1" => Some(true),
            "false" | "off" | "no" | "0" => Some(false),
            _ => None,
        }
    }

    fn show(&self, value: &bool) -> Value {
        (*value).into()
    }
}

/// Another kind of value, or none, for which there are these words. The first is the one to show.
pub struct Optional<K>(K, &'static [&'static str]);

pub const fn or_off<K>(kind: K) -> Optional<K> {
    Optional(kind, &["off", "false", "0", ""])
}

/// "auto" has a value worked out.
pub fn or_auto<K>(kind: K) -> Optional<K> {
    Optional(kind, &["auto"])
}

impl<K: ValueKind> ValueKind for Optional<K> {
    type Value = Option<K::Value>;

    fn allowed(&self) -> String {
        format!("{}, or {}", self.0.allowed(), self.1[0])
    }

    fn parse(&self, setting: &Setting) -> Option<Self::Value> {
        let is_none = setting.word().is_some_and(|word| self.1.contains(&&*word));
        if is_none { Some(None) } else { self.0.parse(setting).map(Some) }
    }

    fn show(&self, value: &Self::Value) -> Value {
        value.as_ref().map_or(self.1[0].into(), |value| self.0.show(value))
    }

    fn is_free_text(&self) -> bool {
        self.0.is_free_text()
    }
}

pub struct ShellCommand;

/// `false` is a command too.
pub const COMMAND: Optional<ShellCommand> = Optional(ShellCommand, &["off", ""]);

impl ValueKind for ShellCommand {
    type Value = String;

    fn allowed(&self) -> String {
        "a command for sh".to_owned()
    }

    fn parse(&self, setting: &Setting) -> Option<String> {
        setting.value.as_str().filter(|text| !text.contains('\0')).map(str::to_owned)
    }

    fn show(&self, command: &String) -> Value {
        command.into()
    }

    fn is_free_text(&self) -> bool {
        true
    }
}

pub struct DirectoryPath;

impl ValueKind for DirectoryPath {
    type Value = PathBuf;

    fn allowed(&self) -> String {
        "a directory".to_owned()
    }

    fn parse(&self, setting: &Setting) -> Option<PathBuf> {
        setting.path(setting.value.as_str()?)
    }

    fn show(&self, path: &PathBuf) -> Value {
        path.to_string_lossy().as_ref().into()
    }
}

pub struct DirectoryPaths;

impl ValueKind for DirectoryPaths {
    type Value = Vec<PathBuf>;

    fn allowed(&self) -> String {
        r#"a list of directories, as ["/a", "/b"] or /a,/b"#.to_owned()
    }

    fn parse(&self, setting: &Setting) -> Option<Vec<PathBuf>> {
        match &setting.value {
            Value::Array(list) => list.iter().map(|path| setting.path(path.as_str()?)).collect(),
            text => {
                let paths = text.as_str()?.trim().trim_matches(['[', ']']).split_terminator(',');
                paths.map(|path| setting.path(path.trim())).collect()
            }
        }
    }

    fn show(&self, paths: &Vec<PathBuf>) -> Value {
        paths.iter().map(|path| DirectoryPath.show(path)).collect()
    }
}
