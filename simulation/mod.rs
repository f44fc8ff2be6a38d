//! The whole stack on a simulated disk, on one thread, so that a seed replays a run.

mod additions;
mod backup;
mod battery;
mod ceph;
mod changer;
mod content;
mod costs;
mod damage;
mod dedup;
mod fuzz;
mod growth;
mod hardware;
mod membership;
mod meter;
mod model;
mod nightly;
mod oracle;
mod paper;
mod power;
mod rig;
mod salvage;
mod shingled;
mod space;
mod spares;
mod staging;
mod staging_limits;
mod timing;
mod transient;
mod volume_backup;
mod volume_limits;
mod volume_model;
mod worm;
mod worm_limits;

use rig::Rig;

/// The layouts that the shared tests run on, each with settings that suit tiny discs.
const LAYOUTS: &[&str] = &[
    "array.layout=direct",
    "array.layout=shingled",
    "array.layout=shingled staging.size=128K",
    "staging.size=256K staging.paths=/array/staging-0,/array/staging-1",
    "array.layout=worm library.slots=16 staging.size=192K worm.bucket=64K worm.max_groups=3",
    "array.layout=worm library.slots=16 staging.size=192K worm.bucket=128K worm.dedup=true \
     worm.dedup_run=12K worm.dedup_memory=4K",
];

/// How many cases a seeded test runs: `default`, unless the variable says otherwise.
fn cases(variable: &str, default: u64) -> u64 {
    std::env::var(variable).map_or(default, |count| count.parse().expect("a number of cases"))
}

/// Runs `test` on each layout, with more settings.
fn on_each_layout(settings: &str, test: impl Fn(Rig)) {
    for layout in LAYOUTS {
        println!("{layout}");
        test(Rig::new(&format!("{layout} {settings}")));
    }
}
