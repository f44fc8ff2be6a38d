//! The soak: the real server, with all that can happen to it happening at once.
//!
//! A run is a series of episodes, each on a new array. In one, several clients, an operator, the
//! disks and the server's own ends each have a thread. A seed fixes what each thread does, but not
//! how they interleave. `docs/internals/testing.md` says how to run it.

mod client;
mod disks;
mod episode;
mod model;
mod operator;
mod server;
mod volumes;

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use fastrand::Rng;

use episode::Episode;

const STAGED: &str = "staging.size=1MiB staging.paths=main/staging,side/staging";
const WORM: &str = "array.layout=worm disc.size=256MiB staging.size=1MiB worm.bucket=128KiB";
const LAYOUTS: [&[&str]; 6] = [
    &["array.layout=direct"],
    &["array.layout=shingled"],
    &[WORM],
    &["array.layout=direct", STAGED],
    &["array.layout=shingled", STAGED],
    &[WORM, STAGED, "worm.dedup=true worm.dedup_run=16KiB"],
];
/// Data and parity libraries.
const SHAPES: [(u8, u8); 4] = [(3, 1), (3, 1), (2, 2), (1, 1)];
const LONGEST_EPISODE: Duration = Duration::from_secs(30);

fn variable(name: &str, default: u64) -> u64 {
    std::env::var(name).map_or(default, |text| text.parse().expect("a number"))
}

fn settings(seed: u64, random: &mut Rng) -> String {
    let (data, parity) = SHAPES[random.usize(..SHAPES.len())];
    let side = random.u8(..data + parity);
    let path = |at| format!("{}/library-{at}", if at == side { "side" } else { "main" });
    let paths: Vec<_> = (0..data + parity).map(path).collect();
    let buffer = ["256KiB", "2MiB", "128MiB"][random.usize(..3)];
    let battery = ["off", "side/battery", "tmpfs", "tmpfs"][random.usize(..4)];
    format!(
        "controller.battery={battery} array.data_libraries={data} array.parity_libraries={parity} array.paths={} \
         array.stripe_unit=16KiB array.timeout=1s library.slots={} disc.size=4MiB \
         controller.buffer={buffer} faults.power_cut={} {}",
        paths.join(","),
        12 / data,
        random.u8(..3) == 0,
        LAYOUTS[seed as usize % LAYOUTS.len()].join(" ")
    )
}

#[test]
#[ignore = "it needs root, to freeze and fill filesystems"]
fn nothing_is_lost_and_nothing_stalls() {
    let length = Duration::from_secs(variable("RAILYARD_SOAK_SECONDS", 60));
    let each = LONGEST_EPISODE.min(length / LAYOUTS.len() as u32);
    let (began, mut total) = (Instant::now(), BTreeMap::<_, u64>::new());
    for (count, seed) in (variable("RAILYARD_SEED", 0)..).enumerate() {
        if count >= LAYOUTS.len() && began.elapsed() >= length {
            break;
        }
        let mut random = Rng::with_seed(seed);
        let settings = settings(seed, &mut random);
        println!("RAILYARD_SEED={seed}: {settings}");
        let tally = Episode::run(&settings, &mut random, each);
        tally.into_iter().for_each(|(what, count)| *total.entry(what).or_default() += count);
    }
    println!("Nothing was lost in {:.0?}, with {total:#?}", began.elapsed());
}
