//! Tests from outside: the real binaries, over real sockets, with the `nbd` crate's client.

mod additions;
mod backup;
mod battery;
mod changer;
mod commands;
mod concurrency;
mod copies;
mod crashes;
mod discs;
mod faults;
mod front;
mod harness;
mod health;
mod layers;
mod ledger;
mod monitoring;
mod operator;
mod recovery;
mod reload;
mod replay;
mod snapshots;
mod soak;
mod staging;
mod trace;
mod upgrade;
mod volumes;

/// The layouts that the SIGKILL, power-cut and chaos tests run on, each with the options that make
/// a small array of it.
const LAYOUTS: &[&str] = &[
    "--set array.layout=direct",
    "--set array.layout=shingled",
    "--set staging.size=1MiB --set staging.paths=array/a,array/b",
    "--set array.layout=worm --set disc.size=1GB --set staging.size=1MiB --set worm.bucket=128KiB",
    "--set array.layout=worm --set disc.size=1GB --set staging.size=1MiB --set worm.dedup=true",
];
