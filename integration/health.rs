//! An array that looks after itself, and what it tells its owner.

use std::fs;
use std::os::unix::fs::FileExt;

use serde_json::Value;

use crate::harness::{KIB, MIB, Process, RAILYARD, Yard, wait_until};

const SHINGLED: &str = "--set array.layout=shingled";

fn set(yard: &Yard, setting: &str) {
    yard.spawn(RAILYARD, ["set", "array", setting]).exits(0);
}

fn check(yard: &Yard) -> Process {
    yard.railyard("status array --check")
}

fn record_events(yard: &Yard) {
    set(yard, &format!("events.command=cat >>{}", yard.path("events").display()));
}

#[track_caller]
fn await_event(yard: &Yard, kind: &str) -> Value {
    let find = || {
        let text = fs::read_to_string(yard.path("events")).ok()?;
        text.lines().flat_map(serde_json::from_str).find(|it: &Value| it["event"] == kind)
    };
    wait_until(&format!("the event {kind}"), || find().is_some());
    find().unwrap()
}

/// Runs, as it is printed, the last command of the advice that has these words. Returns its exit code.
#[track_caller]
fn follow(yard: &Yard, words: &str) -> Option<i32> {
    let find = || {
        let all = yard.status()["advice"].as_array().unwrap().clone();
        all.iter().flat_map(Value::as_str).find(|it| it.contains(words)).map(str::to_owned)
    };
    wait_until(&format!("status advises on {words:?}"), || find().is_some());
    let advice = find().unwrap();
    let programs = std::path::Path::new(RAILYARD).parent().unwrap().display();
    let command = advice.rsplit('`').nth(1).unwrap();
    yard.shell(&format!("cd /; PATH='{programs}':$PATH; {command}")).end().0
}

#[test]
fn an_owner_starts_from_disks_loses_one_and_is_healthy_again_without_typing() {
    let yard = Yard::empty();
    yard.railyard("init array --disks a --parity 1").fails(2, "2 paths or more");
    let said = yard
        .railyard("init array --disks a b c d --set disc.size=8MiB --set library.slots=2")
        .exits(0);
    for words in ["shingled layout, 3 data + 1 parity", "share a device", "every 30 days"] {
        assert!(said.contains(words), "{said}");
    }
    assert!(!fs::read_to_string(yard.path("array/railyard.toml")).unwrap().contains("[worm]"));
    record_events(&yard);
    yard.railyard("set array array.spares=disk/spare array.spare_after=0").exits(0);
    let _server = yard.serve("");
    wait_until("the spare is missed", || check(&yard).end().1.contains("cannot be used"));
    fs::create_dir(yard.path("disk")).unwrap();
    let mut drive = yard.connect();
    drive.put(0, 20 * MIB, 1);
    drive.flush().unwrap();
    check(&yard).exits(0);

    yard.rename("b", "b.away");
    assert_eq!(await_event(&yard, "library-lost")["library"], 1);
    assert_eq!(
        await_event(&yard, "rebuild-ended")["path"].as_str(),
        yard.path("disk/spare").to_str()
    );
    yard.await_state("healthy");
    check(&yard).exits(0);
    assert!(yard.path("b.away/disc-0000").exists());
    yard.assert_sound();
    await_event(&yard, "scrub-ended");
    yard.fault("kill library 0");
    drive.assert_holds(0, 20 * MIB, 1);

    yard.fault("clear");
    yard.await_state("healthy");
    yard.rename("disk", "disk.away");
    yard.rename("b.away", "b");
    assert_eq!(follow(&yard, "still has library 1"), Some(0));
    yard.fault("kill library 2");
    drive.assert_holds(0, 20 * MIB, 1);
}

#[test]
fn each_trouble_without_an_event_of_its_own_is_told_once() {
    let battery = tempfile::tempdir().unwrap();
    let yard = Yard::new(&format!("--set controller.battery={}", battery.path().display()));
    let _server = yard.serve("");
    record_events(&yard);
    let told = |words| {
        let events = fs::read_to_string(yard.path("events")).unwrap_or_default();
        events.lines().filter(|it| it.contains("needs-attention") && it.contains(words)).count()
    };
    yard.fault("drain");
    wait_until("the battery's event", || told("battery cannot be used") > 0);
    yard.fault("fail write --after 100");
    wait_until("the fault's event", || told("injected fault") > 0);
    yard.connect().put(0, 4 * KIB, 1);
    yard.fault("kill library 1");
    await_event(&yard, "library-lost");
    assert_eq!([told("battery cannot be used"), told("injected fault")], [1, 1]);
}

#[test]
fn a_battery_that_is_gone_after_a_crash_is_told_of_as_lost_data() {
    let battery = tempfile::tempdir().unwrap();
    let yard = Yard::new(&format!("--set controller.battery={}", battery.path().display()));
    let mut server = yard.serve("");
    record_events(&yard);
    yard.connect().write(0, &[1; 512]).unwrap();
    server.kill();
    fs::read_dir(&battery).unwrap().for_each(|it| fs::remove_file(it.unwrap().path()).unwrap());
    let _server = yard.serve("");
    assert!(await_event(&yard, "data-lost")["message"].as_str().unwrap().contains("not flushed"));
}

#[test]
fn a_hook_that_fails_or_hangs_holds_up_nothing_and_shows() {
    let yard = Yard::new("--set hook.timeout=1s");
    yard.railyard("test-event array").fails(1, "not set");
    let _server = yard.serve("");
    let gate = yard.path("gate");
    set(&yard, &format!("events.command=[ -e {} ] || sleep 100", gate.display()));
    yard.scrub(0);
    assert_eq!(follow(&yard, "has not ended within hook.timeout"), Some(1));
    fs::write(gate, "").unwrap();
    assert_eq!(follow(&yard, "events may go unseen"), Some(0));
    check(&yard).exits(0);
}

#[test]
fn a_disk_that_keeps_erring_is_named_across_restarts_until_it_is_cleared() {
    let yard = Yard::new("--set disc.size=16MiB --set array.data_libraries=1");
    let server = yard.serve("");
    let mut drive = yard.connect();
    drive.put(0, 16 * MIB, 1);
    drive.flush().unwrap();
    yard.assert_sound();
    let disc =
        fs::File::options().write(true).open(yard.path("array/library-1/disc-0000")).unwrap();
    disc.write_all_at(&vec![7; 8 << 20], 8 * MIB).and_then(|()| disc.sync_all()).unwrap();
    yard.scrub(0);
    server.stop();
    let record = yard.status()["libraries"][1].clone();
    assert!(
        record["calls"]["count"].as_u64() > Some(10) && record["calls"]["microseconds"] != 0,
        "{record}"
    );

    record_events(&yard);
    let _server = yard.serve("");
    check(&yard).fails(1, "library 1, in");
    assert_eq!(await_event(&yard, "disk-erring")["library"], 1);
    assert_eq!(follow(&yard, "keeps erring"), Some(0));
    check(&yard).exits(0);
}

#[test]
fn scheduled_snapshots_give_way_to_the_drive_and_others_are_warned_of_in_time() {
    let yard =
        Yard::new(&format!("{SHINGLED} --set array.data_libraries=2 --set snapshot.every=1s"));
    let _server = yard.serve("");
    let mut drive = yard.connect();
    let newest = || yard.snapshots().pop().map(|it| it["name"].clone());
    let part = drive.size * 2 / 5 / MIB * MIB;
    for version in 1..=5 {
        drive.put(0, part, version);
        drive.flush().unwrap();
        let before = newest();
        wait_until("another is taken", || newest() != before);
    }
    drive.assert_holds(0, part, 5);
    assert!(yard.status()["warnings"].to_string().contains("deleted to make room"));
    assert!(yard.status()["space"]["snapshot_bytes"].as_u64() >= Some(part / 2));

    set(&yard, "snapshot.every=off");
    record_events(&yard);
    let mut was_warned = false;
    for round in 0.. {
        was_warned |= yard.status()["room_is_low"] == true;
        yard.railyard(&format!("snapshot array create s{round}")).exits(0);
        if drive.write(0, &vec![round; MIB as usize]).and_then(|()| drive.flush()).is_err() {
            break;
        }
    }
    assert!(
        was_warned
            && yard.snapshots().iter().all(|it| it["name"].as_str().unwrap().starts_with('s'))
    );
    await_event(&yard, "room-low");
    assert_eq!(follow(&yard, "have room for only"), Some(0));
}

#[test]
fn a_write_once_array_that_runs_low_is_told_to_grow() {
    let yard = Yard::new("--set array.layout=worm --set library.slots=1 --set staging.size=1MiB");
    let _server = yard.serve("");
    let mut drive = yard.connect();
    for version in 1.. {
        drive.put(0, 256 * KIB, version);
        yard.railyard("migrate array").exits(0);
        if yard.status()["room_is_low"] == true {
            break;
        }
    }
    assert!(!check(&yard).exits(1).contains("trim"));
    assert_eq!(follow(&yard, "have room for only"), Some(0));
    check(&yard).exits(0);
}

#[test]
fn advice_on_faults_and_losses_works_as_it_is_printed() {
    let yard = Yard::new(SHINGLED);
    record_events(&yard);
    let _server = yard.serve("");
    let mut drive = yard.connect();
    drive.put(0, 4 * MIB, 1);
    for (fault, words) in [
        ("kill drive 1.0", "drive 1.0 has failed"),
        ("kill picker 2", "picker 2 has failed"),
        ("kill library 3", "library 3 has failed"),
        ("kill disc 4.0", "failed discs"),
        ("fail trim", "an injected fault"),
    ] {
        yard.fault(fault);
        assert_eq!(follow(&yard, words), Some(0));
        wait_until("all is well", || check(&yard).end().0 == Some(0));
    }
    yard.rename("array/library-2", "away");
    assert_eq!(follow(&yard, "library 2 is out of service"), Some(0));
    drive.assert_holds(0, 4 * MIB, 1);

    yard.railyard("snapshot array create old").exits(0);
    yard.fault("corrupt --offset 1MiB --length 256KiB");
    yard.scrub(1);
    await_event(&yard, "data-lost");
    assert_eq!(follow(&yard, " range"), Some(1));
    drive.put(0, 4 * MIB, 2);
    drive.flush().unwrap();
    check(&yard).fails(1, "data is lost in 1 snapshot");
    assert_eq!(follow(&yard, "1 snapshot"), Some(0));
    assert_eq!(yard.status()["lost_ranges"], 0);
}

#[test]
fn a_backup_that_has_failed_or_is_old_needs_attention_until_one_works() {
    let yard = Yard::new(SHINGLED);
    record_events(&yard);
    fs::write(yard.path("usb"), "").unwrap();
    yard.railyard("backup array usb/copy").fails(1, "Not a directory");
    await_event(&yard, "backup-failed");
    let _server = yard.serve("");
    check(&yard).fails(1, "usb/copy has failed");
    fs::remove_file(yard.path("usb")).unwrap();
    yard.railyard("backup array usb/copy").exits(0);
    check(&yard).exits(0);
    set(&yard, "backup.max_age=1s");
    wait_until("it is old", || check(&yard).end().1.contains("older than backup.max_age"));
}

#[test]
fn the_backup_of_one_volume_does_not_hide_the_failure_of_another() {
    let yard = Yard::new(SHINGLED);
    let _server = yard.serve("");
    for volume in ["a", "b"] {
        yard.railyard(&format!("volume array create {volume} --size 1MiB")).exits(0);
    }
    for mending in ["--volume a", ""] {
        fs::write(yard.path("usb"), "").unwrap();
        yard.railyard("backup array usb/copy --volume a").fails(1, "Not a directory");
        fs::remove_file(yard.path("usb")).unwrap();
        yard.railyard("backup array usb/copy --volume b").exits(0);
        check(&yard).fails(1, "usb/copy has failed");
        yard.railyard(&format!("backup array usb/copy {mending}")).exits(0);
        check(&yard).exits(0);
        fs::remove_dir_all(yard.path("usb")).unwrap();
    }
}

#[test]
fn a_volume_that_is_deleted_as_a_backup_begins_costs_the_others_nothing() {
    let yard = Yard::new(SHINGLED);
    let _server = yard.serve("");
    for volume in ["gone", "kept"] {
        yard.railyard(&format!("volume array create {volume} --size 1MiB")).exits(0);
    }
    set(&yard, &format!("snapshot.before='{RAILYARD}' volume \"$RAILYARD_ARRAY\" delete gone"));
    let said = yard.railyard("backup array copy").exits(0);
    assert!(said.contains("Sent kept@") && !said.contains("gone"), "{said}");
}

#[test]
fn a_scrub_goes_on_from_where_a_restart_left_it() {
    let yard = Yard::new("");
    let server = yard.serve("");
    let mut drive = yard.connect();
    (0..3).for_each(|set| drive.put(set * 20 * MIB, 20 * MIB, 1));
    drive.flush().unwrap();
    yard.fault("slow drive 0.0 --by 100ms");
    yard.fault("slow drive 0.1 --by 100ms");
    let _scrub = yard.railyard("scrub array");
    wait_until("it is half done", || yard.status()["scrubbed"].as_f64() > Some(0.5));
    server.stop();
    assert!(yard.status()["last_scrub"].is_null());
    let _server = yard.serve("");
    wait_until("it has ended", || !yard.status()["last_scrub"].is_null());
    assert!((1..45 * MIB).contains(&yard.counter("disc_bytes_read")));
}

#[test]
fn recover_brings_back_the_settings_and_names_those_of_the_old_host() {
    let yard = Yard::new(
        "--set array.layout=worm --set worm.dedup=true --set array.data_libraries=1 --set array.paths=a,b",
    );
    yard.railyard("set array scrub.every=7d events.command=true").exits(0);
    fs::remove_dir_all(yard.path("array")).unwrap();
    let said = yard.railyard("recover array a b").exits(0);
    assert!(said.contains("railyard set") && said.contains("events.command="), "{said}");
    let settings = fs::read_to_string(yard.path("array/railyard.toml")).unwrap();
    assert!(settings.contains("dedup = true") && settings.contains("7d"), "{settings}");
    assert!(!settings.contains("[events]"));
}

#[test]
fn an_array_whose_making_was_cut_short_is_made_again() {
    let yard = Yard::new("");
    let label = fs::read(yard.path("array/controller/label")).unwrap();
    let id = u128::from_le_bytes(label[24..40].try_into().unwrap());
    yard.rename("array/railyard.toml", "kept");
    yard.railyard("init array").fails(1, "not empty");
    fs::write(yard.path(&format!("array/unfinished-{id:032x}")), "").unwrap();
    yard.railyard("init array").exits(0);
}

#[test]
fn the_command_after_a_snapshot_runs_even_if_the_process_is_killed() {
    let yard = Yard::new(SHINGLED);
    set(
        &yard,
        "snapshot.before=echo begun >>hooks; until [ -e go ]; do sleep 0.01; done; echo frozen >>hooks",
    );
    set(&yard, "snapshot.after=echo thawed >>hooks");
    let said = || fs::read_to_string(yard.path("hooks")).unwrap_or_default();
    let mut backup = yard.railyard("backup array copy");
    wait_until("the first has begun", || !said().is_empty());
    backup.kill();
    fs::write(yard.path("go"), "").unwrap();
    wait_until("both have run", || said().lines().count() == 3);
    assert_eq!(said(), "begun\nfrozen\nthawed\n");
}
