//! Ending the server in every way, and checking what its successor finds.

use std::process::Command;
use std::time::{Duration, Instant};

use fastrand::Rng;
use rustix::process::Signal;

use super::client::Connection;
use super::episode::{ARRAY, Episode, Trouble};
use super::model::SECTORS;
use crate::harness::{PATIENCE, RAILYARD_FAULT, wait_until};

/// Starts the server. Only a disk's trouble may keep it from that, and only while it lasts.
pub fn start(episode: &Episode) {
    wait_until("the server starts", || {
        let began = Instant::now();
        let server = episode.yard.railyard(&format!("serve {ARRAY} --unix nbd.sock"));
        *episode.server.lock() = Some(server);
        let is_ready = || episode.server_output().contains("Attach it with");
        wait_until("the server listens", || is_ready() || episode.has_server_ended());
        is_ready() || {
            episode.collect_server();
            assert!(episode.has_met(Trouble::Hang, began), "the server has not started");
            false
        }
    });
}

/// Lets the server run for a while, ends it, and starts the next.
pub fn live(episode: &Episode, random: &mut Rng) {
    let (began, time) = (Instant::now(), Duration::from_millis(random.u64(500..9000)));
    wait_until("it is time", || {
        began.elapsed() > time || episode.is_over() || episode.has_server_ended()
    });
    if !episode.is_over() || episode.has_server_ended() {
        end_and_restart(episode, random.u8(..4), random.u64(..));
    }
}

pub fn end_and_restart(episode: &Episode, way: u8, seed: u64) {
    let _life = episode.life.lock();
    let began = Instant::now();
    let (is_clean, _alone) = episode.during(Trouble::End, || {
        let is_clean = end(episode, way, seed);
        (is_clean, episode.keep_all_out())
    });
    start(episode);
    if !is_clean && !has_battery_held(episode, began) {
        episode.model.lock().crash();
    }
    verify(episode, began);
}

/// It must have, unless the power was cut or a disk has had trouble. Then the server says so.
fn has_battery_held(episode: &Episode, since: Instant) -> bool {
    if !episode.has_battery || episode.has_met(Trouble::PowerCut, since) {
        return false;
    }
    let has_held = !episode.has_said("and not flushed may be lost", since);
    let lately = since - Duration::from_secs(10);
    assert!(has_held || episode.has_met_disk_trouble(lately), "the battery has not held");
    if has_held {
        episode.count("kills that the battery has covered");
    }
    has_held
}

/// Says whether every answered write must have been kept.
fn end(episode: &Episode, way: u8, seed: u64) -> bool {
    let began = Instant::now();
    if episode.has_server_ended() {
        // The manual allows that to a reload, if a disk begins to hang just as the array is closed.
        let (code, output) = episode.collect_server();
        let is_allowed = output.contains("the reload has failed") && output.contains("hangs");
        assert!(code == Some(1) && is_allowed, "the server has ended by itself, with {code:?}");
        episode.note("reloads that a hang has ended", "the server has ended");
        return false;
    }
    // A cut undoes writes, which takes a disk that works.
    let disks_work = episode.redundancy.try_lock().filter(|_| episode.can_cut_power);
    match way {
        0 | 1 if disks_work.is_some() => {
            episode.note("power cuts", format!("the power is cut, with seed {seed}"));
            let words = [ARRAY, "power-cut", "--seed", &seed.to_string()];
            let cut = || episode.yard.spawn(RAILYARD_FAULT, words).end();
            let (code, output) = episode.during(Trouble::PowerCut, cut);
            if code != Some(0) {
                // It was ending by itself, which must have had a reason.
                wait_until(&format!("the server ends, after {output}"), || {
                    episode.has_server_ended()
                });
                return end(episode, way, seed);
            }
        }
        0 | 1 => {
            episode.note("kills", "SIGKILL");
            episode.signal_server(Signal::KILL);
        }
        _ => {
            drop(disks_work);
            episode.note("stops", "SIGTERM");
            episode.signal_server(Signal::TERM);
            let (code, _) = episode.collect_server();
            let is_excused = code == Some(1) && episode.has_met_disk_trouble(began);
            assert!(code == Some(0) || is_excused, "a stop has ended with {code:?}");
            return code == Some(0);
        }
    }
    episode.collect_server();
    false
}

/// Reads all of an export. That may fail only while a disk hangs that the server has started without.
pub fn read_all(episode: &Episode, export: &str, since: Instant) -> (u64, Vec<u64>) {
    let began = Instant::now();
    loop {
        let read = |mut connection: Connection| Ok((connection.size, connection.read_all()?));
        match Connection::open(episode, export).and_then(read) {
            Ok(found) => return found,
            Err(error) => assert!(
                episode.has_met(Trouble::Hang, since) && began.elapsed() < PATIENCE,
                "{export:?} cannot be read: {error}"
            ),
        }
        std::thread::sleep(Duration::from_millis(50));
    }
}

/// Checks every sector of the drive, its snapshots and the volumes. Nothing else is using the server.
fn verify(episode: &Episode, since: Instant) {
    if episode.has_met(Trouble::Hang, since) {
        wait_until("the array is back", || {
            episode.status().is_some_and(|it| it["state"] != "offline")
        });
    }
    let (size, found) = read_all(episode, "", since);
    assert!(size >= *episode.least_size.lock(), "the drive has shrunk");
    let mut model = episode.model.lock();
    if episode.doubtful_rollback.lock().take().is_none_or(|snapshot| snapshot != found) {
        model.check(0..SECTORS, &found);
    }
    model.settle(&found);
    drop(model);
    for (name, versions) in episode.snapshots.lock().iter().chain(episode.volumes.lock().iter()) {
        assert!(read_all(episode, name, since).1 == *versions, "{name} has changed");
    }
}

/// Where each thread of a process is, in the kernel and in the program.
pub fn stacks(process: u32) -> String {
    let threads =
        std::fs::read_dir(format!("/proc/{process}/task")).into_iter().flatten().flatten();
    let read = |path: std::path::PathBuf| std::fs::read_to_string(path).unwrap_or_default();
    let in_kernel: String =
        threads.flat_map(|it| ["comm", "stack"].map(|name| read(it.path().join(name)))).collect();
    let mut gdb = Command::new("timeout");
    gdb.args(["60", "gdb", "-batch", "-ex", "thread apply all bt", "-p", &process.to_string()]);
    in_kernel + &gdb.output().map_or(String::new(), |it| String::from_utf8_lossy(&it.stdout).into())
}
