//! Counts, sizes, slots, states and paths as an operator reads and writes them.

use crate::base::{Size, Slot};
pub use crate::engine::quoted;

/// `slot 50` or `slots 1-3, 7`.
pub fn named_slots(slots: &[Slot]) -> String {
    let runs = slots.chunk_by(|a, b| a.0 + 1 == b.0).map(|run| [run[0], run[run.len() - 1]]);
    format!("{} {}", if slots.len() == 1 { "slot" } else { "slots" }, ranges(runs))
}

pub fn ranges(ranges: impl Iterator<Item = [Slot; 2]>) -> String {
    let show = |[first, last]: [Slot; 2]| {
        if first == last { first.to_string() } else { format!("{first}-{last}") }
    };
    let mut shown: Vec<_> = ranges.map(show).take(13).collect();
    if let Some(last) = shown.get_mut(12) {
        "...".clone_into(last);
    }
    if shown.is_empty() { "none".to_owned() } else { shown.join(", ") }
}

/// A number with its noun: `1 block`, `2 blocks`, `2 mismatches`.
pub fn counted(count: u64, noun: &str) -> String {
    let ending = match count {
        1 => "",
        _ if noun.ends_with("ch") => "es",
        _ => "s",
    };
    format!("{count} {noun}{ending}")
}

pub fn size(bytes: u64) -> String {
    Size(bytes).rounded()
}

/// A state as the JSON spells it.
pub fn word(state: impl serde::Serialize) -> String {
    serde_json::json!(state).as_str().unwrap_or_default().to_owned()
}

/// Reads `0.01` or `1%`. It must be more than nothing, and at most the whole.
pub fn parse_share(text: &str) -> Option<f64> {
    let (number, whole) = text.strip_suffix('%').map_or((text, 1.0), |percent| (percent, 100.0));
    let share = number.parse::<f64>().ok()? / whole;
    (share > 0.0 && share <= 1.0).then_some(share)
}

/// Keeps a path or a name from starting a line of its own, or from steering a terminal.
pub fn one_line(text: &str) -> String {
    let mut line = String::new();
    for letter in text.chars() {
        if letter.is_control() { line.extend(letter.escape_default()) } else { line.push(letter) }
    }
    line
}

#[test]
fn control_characters_are_spelt_out() {
    assert_eq!(one_line("/mnt/é\n\u{1b}[2J"), "/mnt/é\\n\\u{1b}[2J");
    assert_eq!(quoted("/it's\n\u{1b}".as_ref()), r"$'/it\'s\n\x1b'");
}
