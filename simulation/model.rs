//! Random requests, against a plain vector of bytes.

use std::ops::Range;

use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed};

use super::rig::pattern;
use super::{LAYOUTS, Rig};
use crate::base::{LibraryId, Medium, Slot, Wait, bytes_in};
use crate::hardware::disc::Areas;
use crate::hardware::library::Part;
use crate::store::{Store, if_present};

const WINDOW_BYTES: u64 = 1 << 20;

const SHAPES: [&str; 6] = [
    "array.data_libraries=5 array.stripe_unit=64K",
    "array.data_libraries=5 array.stripe_unit=32K library.drives=1",
    "array.data_libraries=1 array.stripe_unit=4K",
    "array.data_libraries=2 array.stripe_unit=256K controller.buffer=64K",
    "array.data_libraries=4 array.parity_libraries=2 array.stripe_unit=20K",
    "array.data_libraries=32 array.parity_libraries=3 array.stripe_unit=4K",
];
const MODES: [&str; 4] = [
    "controller.write_mode=buffered",
    "controller.write_mode=verified",
    "controller.write_mode=bufferless",
    "controller.read_mode=bufferless timing.mode=virtual",
];

#[derive(Clone, Debug)]
enum Step {
    Write(Range<u64>),
    /// Writes what lies so many blocks further on.
    Copy(Range<u64>, u8),
    Zero(Range<u64>),
    Trim(Range<u64>),
    Read(Range<u64>),
    Extents(Range<u64>),
    Flush,
    Restart,
    Maintain,
    /// Kills a library, or repairs the one that is dead.
    Toggle(u8),
}

fn step() -> impl Strategy<Value = Step> {
    let bytes = || {
        let (grain, longest) =
            (prop_oneof![Just(1), Just(512), Just(4096)], prop_oneof![1..9000u64, 1..700_000u64]);
        (0..WINDOW_BYTES, grain, longest).prop_map(|(start, grain, length): (u64, u64, u64)| {
            start / grain * grain..(start + length).next_multiple_of(grain).min(WINDOW_BYTES)
        })
    };
    prop_oneof![
        8 => bytes().prop_map(Step::Write),
        3 => (bytes(), any::<u8>()).prop_map(|(bytes, blocks)| Step::Copy(bytes, blocks)),
        1 => bytes().prop_map(Step::Zero),
        3 => bytes().prop_map(Step::Trim),
        4 => bytes().prop_map(Step::Read),
        2 => bytes().prop_map(Step::Extents),
        3 => Just(Step::Flush),
        1 => Just(Step::Restart),
        1 => Just(Step::Maintain),
        1 => any::<u8>().prop_map(Step::Toggle),
    ]
}

/// XORs the disc files of each set, past all of Railyard's own reading.
fn expect_xor_parity(rig: &Rig) {
    let geometry = rig.config.geometry();
    let start = Areas::of(&geometry).blocks_start;
    for slot in (0..geometry.slots).map(Slot) {
        let mut sum = vec![0; bytes_in(geometry.rows) as usize];
        for library in geometry.libraries().iter() {
            let Some(file) = if_present(rig.disk.open(&rig.disc(library, slot))).unwrap() else {
                continue;
            };
            let (mut block, mut from) = ([0; 4096], start);
            while let Some(at) =
                file.next_data(from).unwrap().filter(|at| at - start < sum.len() as u64)
            {
                file.read_at(at, &mut block).unwrap();
                sum[(at - start) as usize..]
                    .iter_mut()
                    .zip(block)
                    .for_each(|(sum, byte)| *sum ^= byte);
                from = at + 4096;
            }
        }
        assert!(sum == vec![0; sum.len()], "set {slot} does not add up");
    }
}

fn run(mut rig: Rig, steps: &[Step]) {
    let boundary = bytes_in(rig.array().geometry().set_blocks());
    let base = (boundary - WINDOW_BYTES / 2).min(rig.volume().size() - WINDOW_BYTES);
    let on_drive = |bytes: &Range<u64>| base + bytes.start..base + bytes.end;
    let in_model = |bytes: &Range<u64>| bytes.start as usize..bytes.end as usize;
    let (mut model, mut dead) = (vec![0; WINDOW_BYTES as usize], None);
    for (version, step) in (1..).zip(steps) {
        let volume = rig.volume();
        match step {
            Step::Write(bytes) | Step::Copy(bytes, _) => {
                let data = match step {
                    Step::Copy(_, blocks) => {
                        let mut moved = model.clone();
                        moved.rotate_left(bytes_in((*blocks).into()) as usize);
                        moved[in_model(bytes)].to_vec()
                    }
                    _ => pattern(on_drive(bytes), version),
                };
                volume
                    .write(base + bytes.start, &data, Wait::No)
                    .or_else(|_| volume.write(base + bytes.start, &data, Wait::Yes))
                    .unwrap();
                model[in_model(bytes)].copy_from_slice(&data);
            }
            Step::Zero(bytes) | Step::Trim(bytes) => {
                if matches!(step, Step::Zero(_)) {
                    volume.zero(on_drive(bytes))
                } else {
                    volume.trim(on_drive(bytes))
                }
                .unwrap();
                model[in_model(bytes)].fill(0);
            }
            Step::Read(bytes) => {
                assert!(rig.read(on_drive(bytes)).unwrap() == model[in_model(bytes)])
            }
            Step::Extents(bytes) => {
                let mut at = bytes.start;
                for extent in volume.extents(on_drive(bytes)).unwrap() {
                    assert!(
                        extent.stored
                            || model[in_model(&(at..at + extent.bytes))]
                                .iter()
                                .all(|byte| *byte == 0)
                    );
                    at += extent.bytes;
                }
                assert!((bytes.start + 1..=bytes.end).contains(&at));
            }
            Step::Flush => volume.flush().unwrap(),
            Step::Restart => rig.restart(),
            Step::Maintain => _ = rig.run_until_idle(),
            Step::Toggle(number) => match dead.take() {
                Some(part) => rig.repair(part),
                None => {
                    rig.run_until_idle();
                    let library =
                        LibraryId(number % rig.array().geometry().libraries().len() as u8);
                    rig.kill(*dead.insert(Part::Picker(library)));
                }
            },
        }
        if rig.volume().writes_through() {
            rig.volume().flush().unwrap();
        }
    }
    dead.into_iter().for_each(|part| rig.repair(part));
    rig.restart();
    assert!(rig.read(base..base + WINDOW_BYTES).unwrap() == model);
    rig.expect_sound();
    // A write-once disc that catches up is not given the rows that are void.
    let gaps = rig.config.geometry().medium == Medium::WriteOnce
        && steps.iter().any(|step| matches!(step, Step::Toggle(_)));
    if rig.config.parity_libraries == 1 && !gaps {
        expect_xor_parity(&rig);
    }
}

#[test]
fn every_layout_shape_and_mode_behaves_like_plain_memory() {
    let all = LAYOUTS.iter().flat_map(|layout| {
        SHAPES.iter().flat_map(move |shape| MODES.map(|mode| [*layout, shape, mode]))
    });
    for (seed, settings) in (0..).zip(all.map(|words| words.join(" "))) {
        let cases = super::cases("RAILYARD_MODEL_CASES", 4) as u32;
        let config = Config {
            cases,
            rng_seed: RngSeed::Fixed(seed),
            failure_persistence: None,
            max_shrink_iters: 200,
            ..Config::default()
        };
        let outcome = proptest::test_runner::TestRunner::new(config).run(
            &prop::collection::vec(step(), 1..60),
            |steps| {
                run(Rig::new(&settings), &steps);
                Ok(())
            },
        );
        outcome.unwrap_or_else(|failure| panic!("{settings}, seed {seed}: {failure}"));
    }
}
