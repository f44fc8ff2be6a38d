//! Making the commands in a sentence ready to paste. The layers below do not know the array's path.

use std::path::Path;

use super::config::Config;
use crate::base::MAX_SLOTS;

/// A path as one word of a command that can be pasted.
pub fn quoted(path: &Path) -> String {
    let text = path.to_string_lossy();
    if text.contains(char::is_control) {
        return format!("$'{}'", path.as_os_str().as_encoded_bytes().escape_ascii());
    }
    shlex::try_quote(&text).unwrap_or(text.clone()).into_owned()
}

/// A command is between backticks. The rest is left alone, since it may hold any path.
pub fn complete(sentence: &str, directory: &Path, config: &Config) -> String {
    let name = quoted(directory);
    let more_slots = config.slots.saturating_mul(2).min(MAX_SLOTS);
    let bare = ["status", "scrub", "salvage", "upgrade", "migrate", "clear", "test-event"];
    let pieces = sentence.split('`').map(|text| match Vec::from_iter(text.split(' '))[..] {
        ["railyard-fault", "DIR", ..] | ["railyard", _, "DIR", ..] => {
            text.replacen("DIR", &name, 1)
        }
        ["railyard", "snapshot"] => format!("{text} {name} list"),
        ["railyard", "grow"] => format!("{text} {name} --slots {more_slots}"),
        ["railyard", command] if bare.contains(&command) => format!("{text} {name}"),
        _ => text.to_owned(),
    });
    Vec::from_iter(pieces).join("`")
}

#[test]
fn a_command_gets_its_array_and_its_arguments() {
    let sentence = "`railyard grow`, `railyard scrub` or `railyard-fault DIR clear`";
    assert_eq!(
        complete(sentence, Path::new("/a b"), &Config::default()),
        "`railyard grow '/a b' --slots 300`, `railyard scrub '/a b'` or `railyard-fault '/a b' clear`"
    );
}

#[test]
fn no_path_is_altered() {
    let sentence = "the spare /my DIR 2 is gone: `railyard replace DIR 1 --path '/my DIR 3'`";
    assert_eq!(
        complete(sentence, Path::new("/a"), &Config::default()),
        "the spare /my DIR 2 is gone: `railyard replace /a 1 --path '/my DIR 3'`"
    );
    let directory = Path::new("/`railyard scrub`");
    assert_eq!(
        complete("`railyard clear DIR 1`", directory, &Config::default()),
        format!("`railyard clear {} 1`", quoted(directory))
    );
}
