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

pub fn complete(sentence: &str, directory: &Path, config: &Config) -> String {
    let name = quoted(directory);
    let more_slots = format!(" --slots {}", config.slots.saturating_mul(2).min(MAX_SLOTS));
    let bare = ["status", "scrub", "salvage", "upgrade", "migrate", "clear", "test-event"];
    let commands =
        bare.map(|it| (it, "")).into_iter().chain([("snapshot", " list"), ("grow", &more_slots)]);
    commands.fold(sentence.replace(" DIR ", &format!(" {name} ")), |sentence, (command, rest)| {
        sentence.replace(
            &format!("`railyard {command}`"),
            &format!("`railyard {command} {name}{rest}`"),
        )
    })
}

#[test]
fn a_command_gets_its_array_and_its_arguments() {
    let sentence = "`railyard grow`, `railyard scrub` or `railyard-fault DIR clear`";
    assert_eq!(
        complete(sentence, Path::new("/a b"), &Config::default()),
        "`railyard grow '/a b' --slots 300`, `railyard scrub '/a b'` or `railyard-fault '/a b' clear`"
    );
}
