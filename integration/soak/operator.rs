//! What an operator does meanwhile. Each function is one turn of a thread of its own.

use std::fs;
use std::path::Path;
use std::time::Instant;

use fastrand::Rng;
use serde_json::Value;

use super::client::Connection;
use super::episode::{ARRAY, BACKUP, Episode, Trouble};
use crate::harness::wait_until;

const MOST_SNAPSHOTS: usize = 2;
const MOST_LIBRARIES: usize = 7;
const SETTINGS: [&str; 11] = [
    "controller.write_mode=buffered",
    "controller.write_mode=buffered",
    "controller.write_mode=verified",
    "controller.write_mode=bufferless",
    "controller.read_mode=bufferless",
    "controller.read_mode=buffered",
    "timing.mode=virtual",
    "timing.mode=off",
    "scrub.every=2s",
    "scrub.every=off",
    "staging.idle=0s",
];

pub fn maintain(episode: &Episode, random: &mut Rng) {
    episode.pause(random, 1200);
    let _using = episode.commands.read();
    match random.u8(..11) {
        0..3 => {
            let setting = SETTINGS[random.usize(..SETTINGS.len())];
            episode.command("settings", &format!("set {ARRAY} {setting}"), &[]);
        }
        3 | 4 => scrub(episode),
        5 => _ = episode.command("migrations", &format!("migrate {ARRAY}"), &[]),
        6 if episode.has_snapshots => {
            let every = if random.bool() { "1s" } else { "off" };
            let line = format!("set {ARRAY} snapshot.every={every} snapshot.keep=1");
            episode.command("settings", &line, &[]);
        }
        7 | 8 => add_library(episode, random),
        9 => move_cartridge(episode),
        _ => grow(episode),
    }
}

fn scrub(episode: &Episode) {
    let line = format!("scrub {ARRAY} --json");
    let (_, output) =
        episode.attempt("scrubs", &line, &["a scrub is already running", "\"lost\": []"]);
    if let Ok(report) = serde_json::from_str::<Value>(&output) {
        let is_empty = |key: &str| report[key].as_array().unwrap().is_empty();
        let is_sound = is_empty("lost") && is_empty("lost_in_snapshots");
        assert!(is_sound && report["parity_mismatches"] == 0, "a scrub has found {report}");
    }
}

fn grow(episode: &Episode) {
    let Some(slots) = episode.status().map(|it| it["slots"].as_u64().unwrap()) else { return };
    let line = format!("grow {ARRAY} --slots {}", slots + 1);
    if episode.command("growths", &line, &["is being moved"]) {
        note_size(episode);
    }
}

/// A move that was answered holds, whatever ends the server next.
fn move_cartridge(episode: &Episode) {
    let count_loaded = |status: Value| status["loaded_cartridges"].as_array().unwrap().len();
    let Some(before) = episode.status().map(count_loaded) else { return };
    let line = format!("changer {ARRAY} {}", if before == 0 { "load 1" } else { "unload" });
    // One that was cut short may show only after the restart.
    let refusals = ["only the direct layout", "Drive 0 Full", "0 is Empty"];
    if episode.command("cartridge moves", &line, &refusals) {
        assert_ne!(episode.status().map(count_loaded), Some(before), "{line} was undone");
    }
}

fn note_size(episode: &Episode) {
    episode.status().inspect(|it| *episode.least_size.lock() = it["size"].as_u64().unwrap());
}

fn add_library(episode: &Episode, random: &mut Rng) {
    if episode.status().is_none_or(|it| it["libraries"].as_array().unwrap().len() >= MOST_LIBRARIES)
    {
        return;
    }
    let (what, flag) = match episode.is_write_once || random.bool() {
        true => ("added parity libraries", "--add-parity"),
        false => ("added data libraries", "--add-library"),
    };
    let line = format!("grow {ARRAY} {flag} main/added-{}", random.u32(..));
    let mut refusals =
        vec!["is being moved", "only to a healthy array", "at most", "all its parity yet"];
    // Such libraries are so large that the disk may not hold one more in full.
    refusals.extend(episode.is_write_once.then_some("is too small"));
    if episode.command(what, &line, &refusals) {
        note_size(episode);
    }
}

pub fn reload(episode: &Episode, random: &mut Rng) {
    episode.pause(random, 4000);
    let _using = episode.commands.read();
    let (began, lacks_library) = (Instant::now(), "libraries that were in service");
    let refusals = ["another command is running", lacks_library];
    let (_, output) = episode.attempt("reloads", &format!("reload {ARRAY}"), &refusals);
    let is_explained = episode.has_met_disk_trouble(began) || episode.has_met(Trouble::Loss, began);
    assert!(is_explained || !output.contains(lacks_library), "a reload has failed: {output}");
}

pub fn keep_snapshots(episode: &Episode, random: &mut Rng) {
    episode.pause(random, 1200);
    let _using = episode.commands.read();
    let count = episode.snapshots.lock().len();
    if count > 0 && random.u8(..3) == 0 {
        back_up(episode);
    } else if count > 0 && random.u8(..3) == 0 {
        roll_back(episode, random.usize(..count));
    } else if count < MOST_SNAPSHOTS {
        take_snapshot(episode, format!("s{}", random.u32(..)));
    } else {
        episode.snapshots.lock().remove(random.usize(..count));
        delete_unknown_snapshots(episode);
    }
}

/// Those that the soak no longer checks, or whose making was interrupted, would fill the log.
fn delete_unknown_snapshots(episode: &Episode) {
    let (_, output) = episode.attempt("lists", &format!("snapshot {ARRAY} list --json"), &[]);
    let listed: Vec<Value> = serde_json::from_str(&output).unwrap_or_default();
    for name in listed.iter().map(|it| it["name"].as_str().unwrap()) {
        let is_known = episode.snapshots.lock().iter().any(|it| it.0 == name);
        if !is_known && name.starts_with('s') && !episode.is_write_once {
            episode.command(
                "deleted snapshots",
                &format!("snapshot {ARRAY} delete {name} --force"),
                &[],
            );
        }
    }
}

/// The target lies on the main disk, so it hangs and fills up too, and the server's ends cut the link.
fn back_up(episode: &Episode) {
    let line = format!(
        "backup {ARRAY} {BACKUP} --timeout 20s --set array.timeout=1s --set receive.keep=2"
    );
    // The soak deletes held snapshots by force. A target may also still be busy with a cut link.
    let (is_done, output) = episode.attempt("backups", &line, &["--full sends", "already running"]);
    if is_done
        || output.contains("--full sends")
            && episode.command("backups", &format!("{line} --full"), &["already running"])
    {
        episode.command(
            "verified backups",
            &format!("backup {ARRAY} {BACKUP} --verify"),
            &["already running"],
        );
    }
}

fn take_snapshot(episode: &Episode, name: String) {
    let began = Instant::now();
    episode.model.lock().begin_snapshot();
    let is_made = episode.command("snapshots", &format!("snapshot {ARRAY} create {name}"), &[]);
    let legal = episode.model.lock().end_snapshot();
    // After a crash, the command works on the files, and finds only what was flushed.
    if !is_made || episode.has_met(Trouble::End, began) {
        return;
    }
    match Connection::open(episode, &name).and_then(|mut snapshot| snapshot.read_all()) {
        Ok(found) => {
            for (sector, (version, legal)) in found.iter().zip(legal).enumerate() {
                assert!(legal.contains(version), "{name}, sector {sector}: {version} of {legal:?}");
            }
            episode.snapshots.lock().push((name, found));
        }
        Err(error) => episode.expect_end(began, &format!("{name} cannot be read: {error}")),
    }
}

fn roll_back(episode: &Episode, at: usize) {
    let _alone = episode.keep_clients_out();
    let (name, versions) = episode.snapshots.lock()[at].clone();
    episode.snapshots.lock().truncate(at + 1);
    let line = format!("snapshot {ARRAY} rollback {name} --delete-later --force");
    let began = Instant::now();
    // One that has failed may have taken effect, so it is tried until it is known to.
    wait_until("the rollback works", || {
        if episode.command("rollbacks", &line, &["the drive is open"]) {
            episode.model.lock().settle(&versions);
            true
        } else if episode.has_met(Trouble::End, began) {
            *episode.doubtful_rollback.lock() = Some(versions.clone());
            true
        } else {
            false
        }
    });
}

/// Moves a library that works, or loses one and has it rebuilt, by hand or on a spare.
pub fn replace(episode: &Episode, random: &mut Rng) {
    episode.pause(random, 6000);
    let Some(status) = episode.status_between_restarts() else { return };
    let library = random.usize(..status["libraries"].as_array().unwrap().len());
    let old = Path::new(status["libraries"][library]["path"].as_str().unwrap());
    let give_directory = |what, random: &mut Rng| {
        let new = old.with_file_name(format!("library-{library}-{}", random.u32(..)));
        let _using = episode.commands.read();
        episode.command(what, &format!("replace {ARRAY} {library} --path {}", new.display()), &[]);
    };
    if random.bool() {
        return give_directory("moved libraries", random);
    }

    let _redundancy = episode.redundancy.lock();
    // The promises allow a torn block if a library is lost between a crash and the recovery.
    let Some(life) = episode.life.try_lock() else { return };
    if episode.status().is_none_or(|it| it["state"] != "healthy") {
        return;
    }
    episode.note("lost libraries", format!("{} is lost", old.display()));
    episode.during(Trouble::Loss, || {
        fs::rename(old, old.with_extension("lost")).unwrap();
        wait_until("the loss is noticed", || {
            episode.status().is_none_or(|it| it["state"] != "healthy")
        });
    });
    drop(life);
    let has_spare = random.bool();
    if has_spare {
        let spare = old.with_file_name(format!("spare-{}", random.u32(..)));
        let line = format!("set {ARRAY} array.spares={} array.spare_after=0", spare.display());
        wait_until("the array has a spare", || {
            let _using = episode.commands.read();
            episode.has_failed()
                || fs::create_dir_all(&spare).is_ok() && episode.command("spares", &line, &[])
        });
    }
    wait_until("the library is rebuilt", || {
        let Some(status) = episode.status_between_restarts() else { return episode.has_failed() };
        if status["libraries"][library]["state"] == "failed" && !has_spare {
            give_directory("replacements", random);
        }
        status["state"] == "healthy"
    });
    fs::remove_dir_all(old.with_extension("lost")).unwrap();
}
