use std::fs;

use super::keys::KEYS;
use super::*;

const SAMPLE: &str =
    "# Café\n[library]\nslots = 7 # a few\n[controller]\nwrite_mode = \"verified\"\n";

fn sample() -> Config {
    Config { slots: 7, write_mode: WriteMode::Verified, ..Config::default() }
}

fn repository() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR"))
}

fn from_file(bytes: &[u8]) -> Result<Config, ConfigError> {
    let file = tempfile::NamedTempFile::new().unwrap();
    fs::write(&file, bytes).unwrap();
    Config::default().with(&read_file(file.path())?)
}

fn arguments(line: &str) -> Result<Vec<Setting>, ConfigError> {
    line.split(';').map(|argument| Setting::from_argument(argument, Path::new("/base"))).collect()
}

fn from_arguments(line: &str) -> Result<Config, ConfigError> {
    let config = Config::default().with(&arguments(line)?)?;
    config.check().map(|()| config)
}

#[test]
fn a_file_means_the_same_however_an_editor_saved_it() {
    for mark in ["", "\u{feff}"] {
        for line_end in ["\n", "\r\n", "\r"] {
            let text = format!("{mark}{}", SAMPLE.replace('\n', line_end));
            let utf16 = |order: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(order).collect();
            for bytes in [text.clone().into(), utf16(u16::to_le_bytes), utf16(u16::to_be_bytes)] {
                let bytes: Vec<u8> = bytes;
                assert_eq!(from_file(&bytes).unwrap(), sample(), "{bytes:?}");
            }
        }
    }
}

#[test]
fn another_code_page_passes_in_a_comment_but_not_in_a_path() {
    assert_eq!(from_file(b"# Caf\xe9\n").unwrap(), Config::default());
    let error = from_file(b"[tls]\ncertificates = '/caf\xe9'\n").unwrap_err().to_string();
    assert!(error.contains("line 2 is not UTF-8"), "{error}");
}

#[test]
fn an_invisible_character_is_named() {
    let error = from_file(SAMPLE.replace(" = ", "\u{a0}=\u{a0}").as_bytes()).unwrap_err();
    assert!(error.to_string().contains("no-break space"), "{error}");
}

#[test]
fn letter_case_matters_only_in_paths() {
    assert_eq!(from_file(SAMPLE.to_uppercase().as_bytes()).unwrap(), sample());
    let config = from_arguments("Disc.Size = 8 mIb;tls.certificates=Keys").unwrap();
    assert_eq!(config.disc_size, Size(8 << 20));
    assert_eq!(config.certificates.unwrap(), Path::new("/base/Keys"));
}

#[test]
fn paths_may_be_listed_in_any_usual_way() {
    let home = std::env::home_dir().unwrap().join("b");
    for list in ["a,~/b", "[./a, ~/b]", r#"["a", "~/b"]"#] {
        let config = from_arguments(&format!("array.data_libraries=1;array.paths={list}"));
        assert_eq!(config.unwrap().paths, [Path::new("/base/a"), &home], "{list}");
    }
}

#[test]
fn a_mistake_is_named_with_what_is_allowed() {
    for (line, expected) in [
        ("library.slost=3", "no setting library.slost. Did you mean library.slots?"),
        ("write_mode=verified", "Did you mean controller.write_mode?"),
        ("colour=red", "there is no setting colour. Did you mean"),
        ("library.slots", "expected KEY=VALUE"),
        ("library.slots=0", "a number from 1 to 10000"),
        ("library.drives=2.5", "a number from 1 to 8"),
        ("timing.speedup=nan", "timing.speedup cannot be"),
        ("array.stripe_unit=5KiB", "in steps of 4KiB"),
        ("controller.write_mode=fast", "one of: buffered, verified, bufferless"),
        ("array.paths=a,b", "the array has 6 libraries"),
        ("array.data_libraries=1;array.paths=a,a/b", "a directory of its own"),
        ("array.paths=a,s3://b/c", "s3:// is not supported"),
        ("staging.paths=rados://a/b", "takes no URL"),
        ("tls.verify_peer=true", "needs tls.certificates"),
    ] {
        let error = from_arguments(line).unwrap_err().to_string();
        assert!(error.contains(expected), "{line}: {error}");
    }
}

#[test]
fn a_fixed_setting_may_be_repeated_but_not_changed() {
    let change = |line| sample().changed_by(&arguments(line).unwrap());
    assert_eq!(change("array.stripe_unit=65536").unwrap(), sample());
    let refusal = change("library.slots=8");
    assert!(matches!(refusal, Err(ConfigError::Fixed { key: "library.slots", .. })));
}

#[test]
fn every_setting_reads_back_as_it_was_written() {
    let text = edit(None, sample().values(|_| true)).unwrap();
    assert_eq!(from_file(text.as_bytes()).unwrap(), sample());
}

#[test]
fn an_edit_keeps_comments_and_spelling() {
    let file = tempfile::NamedTempFile::new().unwrap();
    let text = SAMPLE.to_uppercase();
    fs::write(&file, &text).unwrap();
    let edited = edit(Some(file.path()), vec![("library.slots", 9.into())]).unwrap();
    assert_eq!(edited, text.replace('7', "9"));
}

#[test]
fn every_example_loads() {
    let load = |path: &Path| Config::default().with(&read_file(path).unwrap()).unwrap();
    let examples = repository().join("configs");
    let files = fs::read_dir(&examples).unwrap().map(|entry| entry.unwrap().path());
    for path in files.filter(|path| !path.ends_with("alerts.yml")) {
        load(&path).check().unwrap();
    }
    assert_eq!(load(&examples.join("rail.toml")), Config::default());
}

#[test]
fn the_manual_names_every_setting() {
    let manual = fs::read_to_string(repository().join("docs/configuration.md")).unwrap();
    let names = KEYS.iter().map(|key| key.name);
    let missing: Vec<_> = names.filter(|name| !manual.contains(&format!("`{name}`"))).collect();
    assert!(missing.is_empty(), "docs/configuration.md lacks {missing:?}");
}
