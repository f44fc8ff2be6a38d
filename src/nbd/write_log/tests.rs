use std::collections::BTreeSet;
use std::convert::Infallible;
use std::fs::{self, File};
use std::path::Path;

use fastrand::Rng;

use super::*;
use crate::base::Wait;
use crate::volume::Volume;

const SIZE: u64 = 16 << 10;

fn blank() -> Image {
    Image::new(Flushed::new(tempfile::tempfile().unwrap(), None, SIZE).into()).unwrap()
}

fn content(drive: &dyn Volume) -> Vec<u8> {
    let mut out = vec![0xaa; drive.size() as usize];
    drive.read(0, &mut out, Wait::Yes).unwrap();
    out
}

/// Each word is a flush (`f`), one that came before the last entry (`late`), a mark, or a write of so many sectors, with FUA if it ends in `!`. The
/// writes follow one another, and the first is of ones.
fn record(path: &Path, script: &str) -> WriteLog {
    let (recorder, drive) = (Recorder::create(path, SIZE, false).unwrap(), blank());
    let (mut offset, mut byte) = (0, 0);
    for word in script.split(' ') {
        match word.trim_end_matches('!').parse::<usize>() {
            Ok(sectors) => {
                byte += 1;
                let data = vec![byte; sectors * 512];
                let bytes = offset..offset + data.len() as u64;
                offset = bytes.end;
                recorder
                    .change(&drive, bytes, LoggedContent::Data(&data), word.ends_with('!'), || {
                        Ok(())
                    })
                    .unwrap();
            }
            Err(_) if word == "f" => recorder.flush(recorder.position()),
            Err(_) if word == "late" => recorder.flush(Position(recorder.position().0 - 1)),
            Err(_) => recorder.mark(word).unwrap(),
        }
    }
    recorder.close();
    WriteLog::read(File::open(path).unwrap(), false).unwrap()
}

fn walk(log: &WriteLog, size: u64) -> Walk<'_> {
    Walk::new(log, Flushed::new(log.file.try_clone().unwrap(), None, size))
}

/// Every state that is tried, as its mark and the first byte of its first sectors.
fn states(script: &str, samples: usize, sectors: usize) -> BTreeSet<String> {
    let scratch = tempfile::tempdir().unwrap();
    let log = record(&scratch.path().join("log"), script);
    let (mut walk, mut found) = (walk(&log, SIZE), BTreeSet::new());
    for at in Walk::points(&log, Position(0)..log.end()) {
        let point = walk.advance(at, at == log.end());
        for kept in point.choices(Sampling { samples, atomic_bytes: 512, seed: 1 }) {
            let state = CrashState { point: at, kept };
            assert_eq!(state.to_string().parse::<CrashState>().unwrap(), state);
            assert!(point.allows(&state.kept));
            let bytes = content(&walk.image(&point, &state.kept).unwrap());
            let firsts = bytes.iter().step_by(512).take(sectors).map(u8::to_string);
            found.insert(format!("{}{}", point.mark, firsts.collect::<String>()));
        }
    }
    found
}

#[track_caller]
fn expect_states(script: &str, samples: usize, expected: &str) {
    let expected = BTreeSet::from_iter(expected.split(' ').map(str::to_owned));
    let sectors = expected.first().unwrap().chars().filter(char::is_ascii_digit).count();
    assert_eq!(states(script, samples, sectors), expected, "{script}");
}

#[test]
fn a_crash_keeps_what_was_flushed_or_had_fua_and_any_of_the_rest() {
    expect_states("1 1 f 1", 32, "000 100 020 120 123");
    expect_states("1 1 f 1 f", 0, "000 120 123");
    expect_states("1 1! 1", 32, "000 100 020 120 023 123");
    expect_states("1! 1! 1!", 32, "000 100 120 123");
    expect_states("1 1!", 32, "00 10 02 12");
    expect_states("1 1!", 0, "00 02");
    expect_states("1 1 late 1", 32, "000 100 020 120 103 123");
    expect_states("1 a f b 1", 32, "00 10 a00 a10 b10 b12");
    expect_states("f f", 32, "0");
}

#[test]
fn among_many_writes_a_choice_is_made_and_some_are_torn() {
    let found = states(&format!("{}f", "2 ".repeat(9)), 60, 18);
    let is_torn = |state: &&String| state.as_bytes().chunks(2).any(|write| write[0] != write[1]);
    assert!((35..=62).contains(&found.len()) && found.iter().filter(is_torn).count() > 5);
    assert!(states("2 f", 32, 2).iter().any(|state| is_torn(&state)));
}

#[test]
fn a_failure_shrinks_to_the_writes_that_cause_it() {
    let mut state: CrashState = "99+0-40,41:1-2,42-60,61:0-0,62-98".parse().unwrap();
    let Ok(()) = state.shrink(|kept| {
        let has = |entry| kept.iter().find(|choice| choice.entry == Position(entry));
        Ok::<_, Infallible>(has(7).and(has(41)).and(has(61)).is_some_and(|it| it.sectors.is_some()))
    });
    assert_eq!(state.to_string(), "99+7,41,61:0-0");
    for bad in ["", "1+", "1+3,2", "1+2-1", "1+0-99999999999", "x"] {
        assert!(bad.parse::<CrashState>().is_err(), "{bad}");
    }
}

#[test]
fn a_log_of_changes_at_any_offset_ends_as_its_drive_did() {
    let scratch = tempfile::tempdir().unwrap();
    let path = scratch.path().join("log");
    for seed in 0..50 {
        let (recorder, drive) = (Recorder::create(&path, SIZE, false).unwrap(), blank());
        let (mut random, mut model) = (Rng::with_seed(seed), vec![0; SIZE as usize]);
        for _ in 0..40 {
            let grain = [1, 512][random.usize(..2)];
            let start = random.u64(..SIZE) / grain * grain;
            let bytes = start..(start + random.u64(1..3000)).next_multiple_of(grain).min(SIZE);
            let data = &mut model[bytes.start as usize..bytes.end as usize];
            let kind = random.usize(..5);
            data.fill_with(|| if kind < 2 { 0 } else { random.u8(..) });
            let change = [LoggedContent::Zeros, LoggedContent::Discard]
                .get(kind)
                .copied()
                .unwrap_or(LoggedContent::Data(data));
            let work = || {
                if kind < 2 {
                    drive.trim(bytes.clone())
                } else {
                    drive.write(start, data, Wait::Yes)
                }
            };
            recorder.change(&drive, bytes.clone(), change, random.u8(..4) == 0, work).unwrap();
            (random.u8(..8) == 0)
                .then(|| recorder.flush(Position(random.usize(..=recorder.position().0))));
        }
        let read = |partial| WriteLog::read(File::open(&path).unwrap(), partial);
        assert!(read(false).is_err() && read(true).is_ok());
        recorder.close();
        let log = read(false).unwrap();
        let mut walk = walk(&log, SIZE);
        let point = walk.advance(log.end(), true);
        let all = point.unflushed.iter().map(|entry| Choice { entry: *entry, sectors: None });
        let image = walk.image(&point, &Vec::from_iter(all)).unwrap();
        assert!(content(&drive) == model && content(&image) == model, "seed {seed}");
    }
}

#[test]
fn no_damaged_log_panics_and_none_that_is_cut_short_passes_for_whole() {
    let scratch = tempfile::tempdir().unwrap();
    let path = scratch.path().join("log");
    record(&path, "1 one 2! f 1 two 1 f");
    let whole = fs::read(&path).unwrap();
    let cases = std::env::var("RAILYARD_FUZZ_CASES").map_or(2000, |count| count.parse().unwrap());
    for seed in 0..cases {
        let (mut random, mut bytes) = (Rng::with_seed(seed), whole.clone());
        let is_cut = seed % 4 == 0;
        if is_cut {
            bytes.truncate(random.usize(..bytes.len()));
        }
        for _ in 0..if is_cut { 0 } else { random.u8(1..4) } {
            let at = random.usize(..bytes.len() / 512) * 512 + random.usize(..7) * 8;
            let number = [
                random.u64(..32),
                random.u64(..),
                u64::MAX >> random.u8(..12),
                1 << random.u8(..64),
            ];
            bytes[at..at + 8].copy_from_slice(&number[random.usize(..4)].to_le_bytes());
        }
        fs::write(&path, bytes).unwrap();
        let partial = random.bool();
        let Ok(log) = WriteLog::read(File::open(&path).unwrap(), partial) else { continue };
        assert!(partial || !is_cut, "seed {seed}");
        let mut walk = walk(&log, log.reach().max(SIZE));
        for at in Walk::points(&log, Position(0)..log.end()) {
            let point = walk.advance(at, at == log.end());
            for kept in point.choices(Sampling { samples: 3, atomic_bytes: 1024, seed }) {
                let image = walk.image(&point, &kept).unwrap();
                image.read(0, &mut [0; SIZE as usize], Wait::Yes).unwrap();
                image.extents(0..image.size()).unwrap();
            }
        }
    }
}
