use clap::Parser;
use serde_json::Value;

use super::*;
use crate::model::planning::numeric::assert_near;

#[derive(Parser)]
struct Command {
    #[command(subcommand)]
    plan: PlanCommand,
}

fn ask(line: &str) -> anyhow::Result<String> {
    answer(&Command::try_parse_from(["plan"].into_iter().chain(line.split_whitespace()))?.plan)
}

fn json(line: &str) -> Value {
    serde_json::from_str(&ask(&format!("{line} --json")).unwrap()).unwrap()
}

#[test]
fn the_manual_shows_real_output() {
    let blocks = include_str!("../../../docs/planning.md").split("$ railyard plan ").skip(1);
    assert!(blocks.clone().count() >= 4);
    for block in blocks {
        let (line, output) = block.split_once("\n```").unwrap().0.split_once('\n').unwrap();
        assert_eq!(ask(line).unwrap(), output, "{line}");
    }
}

#[test]
fn every_example_in_the_help_is_answered() {
    for examples in [spans::EXAMPLES, place::EXAMPLES, worm::EXAMPLES, staging::EXAMPLES] {
        for line in examples.lines().skip(1) {
            assert!(json(line.strip_prefix("  railyard plan ").unwrap()).is_object(), "{line}");
        }
    }
}

#[test]
fn the_flags_reach_the_papers_figures() {
    let cd_rom = "spans --file 90000K --fetch 100 --inner 23 --outer 23 --at rim";
    let worm = "worm --buckets 100 --staging 4000K --written 1G";
    let practice = "staging --data 40M --size 14M --record 2K";
    for (line, pointer, expected) in [
        (cd_rom, "/seeks/0/exact", 67.0),
        (worm, "/policies/0/flush_blocks", 20.6),
        (practice, "/recalls/0/paper", 2115.0),
        ("place index:1GB:1:1%", "/disc_set_bytes", 12_999_720_960.0),
    ] {
        let answer = json(line).pointer(pointer).and_then(Value::as_f64).unwrap();
        assert_near(answer, expected, 0.01, line);
    }
}

#[test]
fn nonsense_is_bad_usage_and_names_the_cause() {
    for (line, cause) in [
        ("spans --file 0 --fetch 1", "more than 0"),
        ("spans --file 1M --fetch 513", "a file of 512"),
        ("spans --file 3GB --fetch 1 --at rim", "runs off"),
        ("spans --file 1M --fetch 1 --at edge", "hub, rim"),
        ("spans --file 1M --fetch 1 --object 2M", "does not fit"),
        ("spans --file 1M --fetch 1 --inner 50", "no fewer at the rim"),
        ("spans --file 1M --fetch 1 --sector 1M", "at most 32KiB"),
        ("spans --file 1M --fetch 1 --disc-size 9999999TB", "a disc must hold"),
        ("place a:1G:1", "NAME:SIZE"),
        ("place a:1G:NaN:1%", "the rate"),
        ("place a:1G:1:101%", "the selectivity"),
        ("place a:1M:1:1%:2M", "larger than the extent"),
        ("place a:2TB:1:scan", "1.95 TB"),
        ("worm --buckets 9 --written 1G", "--staging"),
        ("worm --buckets 9 --written 1G --staging 1K", "4KiB block"),
        ("worm --buckets 9 --written 1G --staging 1M --merge some", "full or partial"),
        ("worm --buckets 1 --written 9999TB --staging 4K", "18 million TB"),
        ("staging --data 1G --size 1M --skew NaN", "the skew"),
        ("staging --data 1G --size 1K", "holds no record"),
    ] {
        let error = ask(line).unwrap_err().downcast::<clap::Error>().unwrap();
        assert!(error.exit_code() == 2 && error.to_string().contains(cause), "{line}: {error}");
    }
}

#[test]
fn images_save_their_zeros_and_their_copies() {
    let scratch = tempfile::tempdir().unwrap();
    let mut data = vec![0; 2 << 20];
    fastrand::Rng::with_seed(1).fill(&mut data);
    let [first, second] = ["a", "b"].map(|name| scratch.path().join(name).display().to_string());
    std::fs::write(&first, &data).unwrap();
    std::fs::write(&second, [&data[..1 << 20], &[0; 8192], &data[1 << 20..], b"end"].concat())
        .unwrap();
    let blocks = |flags: &str| {
        let row = &json(&format!("dedup {first} {second} {flags}"))["images"][1];
        ["zero", "unchanged", "shared", "stored", "distinct"]
            .map(|name| row[format!("{name}_bytes")].as_u64().unwrap() / 4096)
    };
    assert_eq!(blocks(""), [2, 0, 512, 1, 1]);
    assert_eq!(blocks("--in-place"), [2, 256, 256, 1, 1]);
    assert_eq!(blocks("--run 4M"), [2, 0, 0, 513, 1]);
    assert!(ask(&format!("dedup {first} --run 8M")).unwrap_err().is::<clap::Error>());
    assert!(ask(&format!("dedup {first} {first}-not")).unwrap_err().to_string().contains("a-not"));
}
