//! The results of the RAIL paper, in virtual time. `railyard-bench paper` measures the same.

use super::rig::{Rig, pattern};
use crate::base::{LibraryId, Wait};
use crate::hardware::library::Part;

pub const KIB: u64 = 1 << 10;
pub const MIB: u64 = 1 << 20;

/// The default array, with more settings and with its first set mounted.
pub fn rail(words: &str) -> Rig {
    let rig = Rig::new(&format!(
        "array.data_libraries=5 array.stripe_unit=64K library.slots=150 disc.size=2.6GB \
         controller.buffer=128M timing.mode=virtual {words}"
    ));
    rig.put(200 * MIB..201 * MIB, 1);
    rig
}

/// MB/s for the first `bytes` of the drive, flushed at the end.
pub fn write_rate(rig: &Rig, request_bytes: u64, bytes: u64) -> f64 {
    let (volume, data) = (rig.volume(), pattern(0..request_bytes, 1));
    let seconds = rig.timed(|| {
        for offset in (0..bytes).step_by(data.len()) {
            volume.write(offset, &data, Wait::Yes).unwrap();
            if volume.writes_through() {
                volume.flush().unwrap();
            }
        }
        volume.flush().unwrap();
    });
    bytes as f64 / seconds / 1e6
}

pub fn read_rate(rig: &Rig, request_bytes: u64, bytes: u64) -> f64 {
    let read = |offset| _ = rig.read(offset..offset + request_bytes).unwrap();
    bytes as f64 / rig.timed(|| (0..bytes).step_by(request_bytes as usize).for_each(read)) / 1e6
}

/// The rates of writing, and then of reading, in requests of 64 KiB.
fn rates(words: &str, bytes: u64) -> [f64; 2] {
    let rig = rail(words);
    [write_rate(&rig, 64 * KIB, bytes), read_rate(&rig, 64 * KIB, bytes)]
}

#[track_caller]
pub fn assert_near(found: f64, expected: f64, tolerance: f64) {
    assert!((found / expected - 1.0).abs() <= tolerance, "{found} is too far from {expected}");
}

#[test]
fn table_1() {
    let modes: [(_, _, &[u64]); 3] =
        [("buffered", 6.2, &[16, 128]), ("verified", 3.4, &[16, 128]), ("bufferless", 0.26, &[16])];
    for (mode, paper, sizes) in modes {
        for bytes in sizes.iter().map(|size| size * MIB) {
            println!("{mode}, {bytes} bytes");
            let rig = rail(&format!("controller.write_mode={mode}"));
            for _fresh_then_overwritten in 0..2 {
                assert_near(write_rate(&rig, 64 * KIB, bytes), paper, 0.1);
            }
            assert_near(read_rate(&rig, 64 * KIB, bytes), 6.6, 0.1);
        }
    }
}

#[test]
fn rates_grow_with_the_drives_and_flatten_past_eight() {
    let [one, four, eight, twelve] =
        [1, 4, 8, 12].map(|drives| rates(&format!("array.data_libraries={drives}"), 48 * MIB));
    for way in 0..2 {
        assert_near(four[way], 4.0 * one[way], 0.05);
        assert!(eight[way] > 1.8 * four[way], "{four:?} {eight:?}");
        assert_near(twelve[way], eight[way], 0.12);
    }
}

#[test]
fn without_buffers_only_writes_of_whole_stripes_grow_with_the_drives() {
    let [one, eight] = [1, 8].map(|drives| {
        let rig = rail(&format!(
            "array.data_libraries={drives} controller.write_mode=bufferless \
             controller.read_mode=bufferless"
        ));
        (write_rate(&rig, drives * 64 * KIB, 16 * MIB), read_rate(&rig, 64 * KIB, 16 * MIB))
    });
    assert!(eight.0 > 6.0 * one.0, "{one:?} {eight:?}");
    assert_near(eight.1, one.1, 0.25);
}

#[test]
fn the_gain_from_larger_units_ends_at_32_to_64_kib() {
    let [tiny, small, large, huge] = [4, 32, 64, 256]
        .map(|unit| rates(&format!("array.data_libraries=4 array.stripe_unit={unit}K"), 32 * MIB));
    assert!(small[0] > 1.25 * tiny[0], "{tiny:?} {small:?}");
    assert_near(small[0], large[0], 0.05);
    assert_near(huge[0], large[0], 0.05);
    [tiny, small, huge].iter().for_each(|rates| assert_near(rates[1], large[1], 0.05));
}

#[test]
fn small_requests_pay_for_commands_and_for_the_ecc_block() {
    let (buffered, bufferless) = (rail(""), rail("controller.read_mode=bufferless"));
    let [small, large, huge] = [4, 64, 256].map(|size| {
        write_rate(&bufferless, size * KIB, 4 * MIB);
        let write = write_rate(&buffered, size * KIB, 20 * MIB);
        let read = read_rate(&buffered, size * KIB, 20 * MIB);
        [write, read, read_rate(&bufferless, size * KIB, 4 * MIB)]
    });
    for way in 0..2 {
        assert!(small[way] < large[way] / 2.0, "{small:?} {large:?}");
        assert_near(huge[way], large[way], 0.05);
    }
    assert!(small[2] < 1.385 / 8.0 && large[2] > 1.385 / 2.0, "{small:?} {large:?}");
}

#[test]
fn a_dead_library_slows_reads_only_a_little() {
    let rig = rail("");
    write_rate(&rig, 64 * KIB, 16 * MIB);
    let healthy = read_rate(&rig, 64 * KIB, 16 * MIB);
    rig.kill(Part::Library(LibraryId(2)));
    let degraded = read_rate(&rig, 64 * KIB, 16 * MIB);
    assert!((0.85 * healthy..healthy).contains(&degraded), "{healthy} {degraded}");
}

#[test]
fn rates_follow_the_drive_until_the_host_bus_is_full() {
    let at = |rate: &str| rates(&format!("timing.drive_rate={rate}"), 32 * MIB);
    let [half, usual, faster, fastest] = ["692500", "1385000", "2077500", "100MB"].map(at);
    let bus = 65536.0 / (0.00135 + 65536.0 / 14e6) / 1e6;
    for way in 0..2 {
        assert_near(half[way], usual[way] / 2.0, 0.07);
        assert_near(faster[way], usual[way] * 1.5, 0.07);
        assert_near(fastest[way], bus, 0.07);
    }
}
