//! The kinds of value that a setting takes, each with its limits.

use std::fmt::Display;
use std::ops::RangeInclusive;
use std::path::PathBuf;
use std::str::FromStr;

use toml_edit::Value;

use super::Setting;
use crate::base::Size;
use crate::model::physics::Seconds;

pub trait Kind {
    type Value;

    /// Completes "It takes ...".
    fn allowed(&self) -> String;

    fn parse(&self, setting: &Setting) -> Option<Self::Value>;

    fn show(&self, value: &Self::Value) -> Value;
}

pub struct Number<T>(pub RangeInclusive<T>);

impl<T: FromStr + Display + PartialOrd> Kind for Number<T> {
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

impl Kind for Bytes {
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

impl Kind for Time {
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
            nanoseconds => format!("{}s", nanoseconds / 1e9).into(),
        }
    }
}

pub struct Choice<T: 'static>(pub &'static [(&'static str, T)]);

impl<T: Copy + PartialEq> Kind for Choice<T> {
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

impl Kind for Switch {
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

/// Another kind of value, or "off".
pub struct OrOff<K>(pub K);

impl<K: Kind> Kind for OrOff<K> {
    type Value = Option<K::Value>;

    fn allowed(&self) -> String {
        format!("{}, or off", self.0.allowed())
    }

    fn parse(&self, setting: &Setting) -> Option<Self::Value> {
        let off = setting.word().is_some_and(|word| ["off", "false", "0", ""].contains(&&*word));
        if off { Some(None) } else { self.0.parse(setting).map(Some) }
    }

    fn show(&self, value: &Self::Value) -> Value {
        value.as_ref().map_or("off".into(), |value| self.0.show(value))
    }
}

/// Another kind of value, or "auto" to have one worked out.
pub struct OrAuto<K>(pub K);

impl<K: Kind> Kind for OrAuto<K> {
    type Value = Option<K::Value>;

    fn allowed(&self) -> String {
        format!("{}, or auto", self.0.allowed())
    }

    fn parse(&self, setting: &Setting) -> Option<Self::Value> {
        if setting.word()? == "auto" { Some(None) } else { self.0.parse(setting).map(Some) }
    }

    fn show(&self, value: &Self::Value) -> Value {
        value.as_ref().map_or("auto".into(), |value| self.0.show(value))
    }
}

pub struct Directory;

impl Kind for Directory {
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

pub struct Directories;

impl Kind for Directories {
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
        paths.iter().map(|path| Directory.show(path)).collect()
    }
}
