//! Clones of the drive's snapshots and of each other, which are written, checked and deleted.

use std::time::Instant;

use fastrand::Rng;
use serde_json::Value;

use super::client::Connection;
use super::episode::{ARRAY, Episode};

const MOST_VOLUMES: usize = 2;

/// One turn. An origin may go at any time, since another thread deletes and rolls back snapshots.
pub fn keep_volumes(episode: &Episode, random: &mut Rng) {
    episode.pause(random, 600);
    let _using = episode.commands.read();
    let count = episode.volumes.lock().len();
    if count > 0 && random.bool() {
        write(episode, random.usize(..count), random);
    } else if count < MOST_VOLUMES {
        clone(episode, random);
    } else {
        episode.volumes.lock().remove(random.usize(..count));
        delete_unknown(episode);
    }
}

fn clone(episode: &Episode, random: &mut Rng) {
    let name = format!("v{}", random.u32(..));
    let volume = episode.volumes.lock().last().cloned().filter(|_| random.bool());
    let origin = match volume {
        Some((volume, versions)) => {
            let path = format!("{volume}@for-{name}");
            let line = format!("snapshot {ARRAY} create {path}");
            episode.command("snapshots of volumes", &line, &[]).then_some((path, versions))
        }
        None => episode.snapshots.lock().last().cloned(),
    };
    let Some((path, versions)) = origin else { return };
    let line = format!("volume {ARRAY} clone {path} {name}");
    if episode.command("clones", &line, &["no snapshot named"]) {
        episode.volumes.lock().push((name, versions));
    }
}

/// Checks all of a volume, and then changes a part of it.
fn write(episode: &Episode, at: usize, random: &mut Rng) {
    let (began, (name, versions)) = (Instant::now(), episode.volumes.lock()[at].clone());
    let start = random.usize(..versions.len() / 256) * 256 + random.usize(..128);
    let (sectors, version) = (start..start + random.usize(1..=128), random.u64(2..1 << 20));
    let checked = Connection::open(episode, &name).and_then(|mut connection| {
        assert!(connection.read_all()? == versions, "volume {name} has changed");
        Ok(connection)
    });
    let mut connection = match checked {
        Ok(connection) => connection,
        Err(error) => return episode.expect_end(began, &format!("{name} cannot be read: {error}")),
    };
    if connection.write_durably(sectors.clone(), version).is_ok() {
        episode.volumes.lock()[at].1[sectors].fill(version);
        return episode.count("writes to volumes");
    }
    // The write may have landed in part, so the volume is checked no more.
    episode.volumes.lock().remove(at);
    if !episode.has_met_disk_trouble(began) {
        episode.expect_end(began, &format!("{name} cannot be written"));
    }
}

/// That includes those whose making was interrupted.
fn delete_unknown(episode: &Episode) {
    let (_, output) = episode.attempt("lists", &format!("volume {ARRAY} list --json"), &[]);
    let listed: Vec<Value> = serde_json::from_str(&output).unwrap_or_default();
    for name in listed.iter().map(|it| it["name"].as_str().unwrap()) {
        if !episode.volumes.lock().iter().any(|it| it.0 == name) {
            let line = format!("volume {ARRAY} delete {name} --force");
            episode.command("deleted volumes", &line, &[]);
        }
    }
}
