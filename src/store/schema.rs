//! Pins how the stored structures are encoded.
//!
//! postcard stores no names, so swapping two fields of one type would still decode, wrongly.

use std::path::Path;

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::{Encoding, Plain};

/// Checks a structure against `integration/golden/structures/NAME`. Its lines come in pairs: a
/// sample in JSON, whose fields all differ, and then its stored bytes in hexadecimal.
#[track_caller]
pub fn expect_schema<T: Serialize + DeserializeOwned>(name: &str) {
    let samples = Path::new(env!("CARGO_MANIFEST_DIR")).join("integration/golden/structures");
    let text = std::fs::read_to_string(samples.join(name)).unwrap();
    let lines: Vec<_> = text.lines().collect();
    assert!(!lines.is_empty());
    for pair in lines.chunks(2) {
        let bytes = Plain::encode(&serde_json::from_str::<T>(pair[0]).unwrap(), Vec::new());
        let found: String = bytes.iter().map(|byte| format!("{byte:02x}")).collect();
        assert_eq!(found, pair[1], "{name} is part of the format: {}", pair[0]);
    }
}
