//! Choosing an array's shape from the disks that it is to have.

use std::path::{Path, PathBuf};

use anyhow::{Context, ensure};
use toml_edit::Value;

use super::config::{Config, Setting};
use super::disks::{HostDisk, mount_point};
use super::room::library_bytes;
use crate::base::{MAX_SLOTS, Size};

/// A disc set is what one failure of a file costs, so larger disks get several.
const USUAL_DISC_BYTES: u64 = 100_000_000_000;
const MIB: u64 = 1 << 20;
/// The least that `disc.size` takes.
const MIN_DISC_BYTES: u64 = 4 * MIB;
const MAX_MOUNTED_SETS: u64 = 8;

/// The settings for one library in each of `paths`, with `given` laid over them. Also returns the
/// room that each library has.
pub fn fit(
    paths: &[PathBuf],
    parity: u8,
    given: &[Setting],
) -> anyhow::Result<(Vec<Setting>, Size)> {
    let points = Vec::from_iter(paths.iter().map(|path| mount_point(path)));
    let share = |point: &PathBuf| {
        let disk =
            HostDisk::of(point).with_context(|| format!("cannot measure {}", point.display()))?;
        anyhow::Ok(disk.free_bytes / points.iter().filter(|it| *it == point).count() as u64)
    };
    let room =
        points.iter().map(share).try_fold(u64::MAX, |least, it| it.map(|it| least.min(it)))?;
    Ok((fit_in(room, paths, parity, given)?, Size(room)))
}

fn fit_in(
    room: u64,
    paths: &[PathBuf],
    parity: u8,
    given: &[Setting],
) -> anyhow::Result<Vec<Setting>> {
    // The rest is for the filesystem's own bookkeeping.
    let budget = room / 100 * 97;
    let listed = Value::from_iter(paths.iter().map(|path| path.to_string_lossy().into_owned()));
    let settings = |slots: u64, disc_bytes: u64| {
        let own = [
            "array.layout=shingled".to_owned(),
            format!("array.data_libraries={}", paths.len().saturating_sub(parity.into())),
            format!("array.parity_libraries={parity}"),
            format!("array.paths={listed}"),
            format!("library.slots={slots}"),
            format!("library.drives={}", slots.clamp(2, MAX_MOUNTED_SETS)),
            format!("disc.size={disc_bytes}"),
            "scrub.every=30d".to_owned(),
        ];
        anyhow::Ok([Setting::from_arguments(&own, Path::new("/"))?, given.to_vec()].concat())
    };
    let bytes = |slots, disc_bytes| {
        anyhow::Ok(library_bytes(
            &Config::default().with(&settings(slots, disc_bytes)?)?.geometry(),
        ))
    };
    ensure!(
        bytes(1, MIN_DISC_BYTES)? <= budget,
        "the smallest disk has only {} free for its library, which is too little",
        Size(room).rounded()
    );
    let fits = |slots, disc_bytes| bytes(slots, disc_bytes).is_ok_and(|it| it <= budget);
    let slots = match given.iter().any(|it| it.key == "disc.size") {
        true => largest(MAX_SLOTS.into(), |slots| fits(slots, MIN_DISC_BYTES)),
        false => budget.div_ceil(USUAL_DISC_BYTES).min(MAX_SLOTS.into()),
    };
    let disc_mib =
        largest(budget / MIB, |mib| mib * MIB <= MIN_DISC_BYTES || fits(slots, mib * MIB));
    settings(slots, disc_mib * MIB)
}

/// From 1 to `most`.
fn largest(most: u64, fits: impl Fn(u64) -> bool) -> u64 {
    let (mut low, mut high) = (1, most);
    while low < high {
        let middle = (low + high).div_ceil(2);
        if fits(middle) { low = middle } else { high = middle - 1 }
    }
    low
}

#[test]
fn a_full_library_takes_nearly_all_of_the_smallest_disk() {
    let paths = ["/a", "/b,c", "/d", "/e"].map(PathBuf::from);
    for (room, given) in [
        (50 * MIB, None),
        (4 << 40, None),
        (20 << 40, Some("disc.size=50GB")),
        (1 << 40, Some("library.slots=3")),
    ] {
        let given =
            Setting::from_arguments(&Vec::from_iter(given.map(str::to_owned)), Path::new("/"));
        let config =
            Config::default().with(&fit_in(room, &paths, 1, &given.unwrap()).unwrap()).unwrap();
        assert_eq!((config.check().is_ok(), &config.paths[..]), (true, &paths[..]));
        assert!((room / 100 * 93..room).contains(&library_bytes(&config.geometry())), "{room}");
    }
    assert!(fit_in(5 * MIB, &paths, 1, &[]).is_err());
}
