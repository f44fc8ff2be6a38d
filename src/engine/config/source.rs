//! Settings as they arrive, from a file or the command line, and writing them back.

use std::io::Read;
use std::path::{Component, Path, PathBuf};

use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE};
use toml_edit::{DocumentMut, Item, TableLike, Value};

use super::ConfigError;
use crate::store::parse_url;

const MAX_FILE_BYTES: u64 = 1 << 20;
const COMMAND_LINE: &str = "the command line";

/// One key with its value, neither checked yet.
#[derive(Clone, Debug)]
pub struct Setting {
    pub key: String,
    pub value: Value,
    /// Where it was given, for messages.
    pub origin: String,
    /// What a relative path in it starts from.
    base: PathBuf,
}

impl Setting {
    /// Parses `KEY=VALUE`. A value that is not TOML is taken as it stands.
    pub fn from_argument(argument: &str, base: &Path) -> Result<Self, ConfigError> {
        let Some((key, text)) = argument.split_once('=') else {
            let message = "expected KEY=VALUE, such as controller.write_mode=verified";
            return Err(ConfigError::Syntax(argument.to_owned(), message.to_owned()));
        };
        let quoted =
            text.trim().parse().ok().filter(|value: &Value| value.is_str() || value.is_array());
        let value = quoted.unwrap_or_else(|| text.trim().into());
        let origin = COMMAND_LINE.to_owned();
        let base = base.to_owned();
        Ok(Self { key: key.trim().to_lowercase(), value, origin, base })
    }

    pub fn from_arguments(arguments: &[String], base: &Path) -> Result<Vec<Self>, ConfigError> {
        arguments.iter().map(|argument| Self::from_argument(argument, base)).collect()
    }

    pub fn is_argument(&self) -> bool {
        self.origin == COMMAND_LINE
    }

    /// A single value in lower case, whichever TOML type it was written as.
    pub(super) fn word(&self) -> Option<String> {
        match &self.value {
            Value::String(text) => Some(text.value().trim().to_lowercase()),
            Value::Integer(number) => Some(number.value().to_string()),
            Value::Float(number) => Some(number.value().to_string()),
            Value::Boolean(switch) => Some(switch.value().to_string()),
            Value::Datetime(_) | Value::Array(_) | Value::InlineTable(_) => None,
        }
    }

    /// Fails if the value has a URL that is not for a library, or is malformed.
    pub(super) fn check_urls(&self) -> Result<(), ConfigError> {
        let list = self.value.as_array().into_iter().flatten().filter_map(Value::as_str);
        let listed = self.value.as_str().into_iter().flat_map(|text| text.split([',', '[', ']']));
        for text in list.chain(listed) {
            let problem = match parse_url(text.trim(), &self.base) {
                Ok(None) => continue,
                _ if self.key != "array.paths" => "it takes no URL".to_owned(),
                Ok(Some(_)) => continue,
                Err(error) => error.to_string(),
            };
            return Err(ConfigError::Syntax(format!("{}: {}", self.origin, self.key), problem));
        }
        Ok(())
    }

    pub(super) fn path(&self, text: &str) -> Option<PathBuf> {
        if let Some(url) = parse_url(text, &self.base).ok()? {
            return Some(url);
        }
        // No shell expands the ~ in a file, or in the middle of an argument.
        let path = match text.strip_prefix("~/") {
            Some(rest) => std::env::home_dir()?.join(rest),
            None => self.base.join(text),
        };
        let parts = path.components().filter(|part| *part != Component::CurDir);
        (!text.is_empty()).then(|| parts.collect())
    }
}

/// Decodes a file as an editor may have saved it: UTF-8 or UTF-16, with or without a mark.
fn decode(path: &Path) -> Result<String, ConfigError> {
    let mut bytes = Vec::new();
    let read = std::fs::File::open(path)
        .and_then(|file| file.take(MAX_FILE_BYTES + 1).read_to_end(&mut bytes));
    read.map_err(|error| ConfigError::Read(path.to_owned(), error))?;
    let fail = |message: &str| ConfigError::Syntax(path.display().to_string(), message.to_owned());
    if bytes.len() as u64 > MAX_FILE_BYTES {
        return Err(fail("it is over 1 MiB, which no settings file is"));
    }
    let (encoding, mark_bytes) = Encoding::for_bom(&bytes).unwrap_or(match bytes[..] {
        [1..=255, 0, ..] => (UTF_16LE, 0),
        [0, 1..=255, ..] => (UTF_16BE, 0),
        _ => (UTF_8, 0),
    });
    let (text, _) = encoding.decode_without_bom_handling(&bytes[mark_bytes..]);
    let text = text.replace("\r\n", "\n").replace('\r', "\n");
    // Another code page does no harm in a comment, but in a path it would name another file.
    let garbled = |line: &str| {
        line.split('#').next().is_some_and(|code| code.contains(char::REPLACEMENT_CHARACTER))
    };
    let Some(line) = text.lines().position(garbled) else { return Ok(text) };
    Err(fail(&format!("line {} is not {}. Save the file as UTF-8", line + 1, encoding.name())))
}

fn parse(text: &str, origin: &str) -> Result<DocumentMut, ConfigError> {
    text.parse().map_err(|error: toml_edit::TomlError| {
        let mut message = error.to_string().trim_end().to_owned();
        // Text pasted from a page has these, and they look right in the quoted line.
        if message.contains('\u{a0}') {
            message += "\nThat line has a no-break space. Type a plain one in its place";
        }
        ConfigError::Syntax(origin.to_owned(), message)
    })
}

/// Paths in the file start from the file's own directory.
pub fn read_file(path: &Path) -> Result<Vec<Setting>, ConfigError> {
    let absolute =
        std::path::absolute(path).map_err(|error| ConfigError::Read(path.to_owned(), error))?;
    read_text(&decode(path)?, &path.display().to_string(), absolute.parent().unwrap_or(&absolute))
}

pub fn read_text(text: &str, origin: &str, base: &Path) -> Result<Vec<Setting>, ConfigError> {
    fn flatten(table: &dyn TableLike, prefix: &str, out: &mut Vec<(String, Value)>) {
        for (name, item) in table.iter() {
            let key = format!("{prefix}{}", name.to_lowercase());
            match item.as_table_like() {
                Some(inner) => flatten(inner, &format!("{key}."), out),
                None => out.extend(
                    item.clone().into_value().ok().map(|value| (key, value.decorated("", ""))),
                ),
            }
        }
    }
    let mut pairs = Vec::new();
    flatten(parse(text, origin)?.as_table(), "", &mut pairs);
    let setting =
        |(key, value)| Setting { key, value, origin: origin.to_owned(), base: base.to_owned() };
    Ok(pairs.into_iter().map(setting).collect())
}

/// The text of a settings file, or of a new one, with these values. Its comments stay.
pub fn edit(file: Option<&Path>, values: Vec<(&str, Value)>) -> Result<String, ConfigError> {
    let mut document = match file {
        Some(path) => parse(&decode(path)?, &path.display().to_string())?,
        None => DocumentMut::new(),
    };
    // The file may spell a name in another case.
    let spelling = |table: &dyn TableLike, name: &str| {
        let found = table.iter().map(|(key, _)| key).find(|key| key.eq_ignore_ascii_case(name));
        found.unwrap_or(name).to_owned()
    };
    for (key, mut value) in values {
        let (section, name) = key.split_once('.').unwrap_or_default();
        let section = spelling(document.as_table(), section);
        if let Some(table) =
            document.entry(&section).or_insert(toml_edit::table()).as_table_like_mut()
        {
            let item = table.entry(&spelling(table, name)).or_insert(Item::None);
            if let Some(old) = item.as_value() {
                *value.decor_mut() = old.decor().clone();
            }
            *item = value.into();
        }
    }
    Ok(document.to_string())
}
