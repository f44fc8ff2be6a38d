//! `serve --record`, and `railyard replay`.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::os::unix::net::UnixStream;

use crate::harness::{Drive, MIB, Process, RAILYARD, Yard, ready, wait_until};

fn replay(yard: &Yard, options: &str, check: &str) -> Process {
    yard.spawn(
        RAILYARD,
        ["replay", "log", "--check", check].into_iter().chain(options.split_whitespace()),
    )
}

/// Entry 1 is a flush, 2 a mark, and 5 the last flush.
fn recorded() -> Yard {
    let yard = Yard::new("--set array.layout=shingled");
    let server = yard.serve("--record log");
    let mut drive = yard.connect();
    drive.write(0, &[1; 4096]).and_then(|()| drive.flush()).unwrap();
    yard.fault("mark first");
    yard.fault("fail write --times 1");
    assert!(drive.write(0, &[9; 4096]).is_err());
    drive
        .write(MIB, &[2; 4096])
        .and_then(|()| drive.trim(0, 512))
        .and_then(|()| drive.flush())
        .unwrap();
    yard.railyard("snapshot array create one").exits(0);
    yard.railyard("snapshot array rollback one").fails(1, "recording");
    yard.railyard("reload array").fails(1, "recording");
    replay(&yard, "", "true").fails(1, "unfinished");
    assert_eq!(fs::metadata(yard.path("log")).unwrap().mode() & 0o777, 0o600);
    server.stop();
    yard
}

#[test]
fn each_state_is_checked_with_its_mark_and_one_can_be_served() {
    let yard = recorded();
    let marks = |options: &str| {
        replay(&yard, options, r#"printf '%s,' "$mark" >>marks"#).exits(0);
        let marks = fs::read_to_string(yard.path("marks")).unwrap();
        fs::remove_file(yard.path("marks")).map(|()| marks).unwrap()
    };
    assert_eq!(marks("--samples 0"), ",,first,first,");
    assert_eq!(marks("--samples 0 --to first"), ",,first,");
    assert_eq!(marks("--from first"), "first,".repeat(4));
    assert_eq!(marks("--limit 1"), ",");
    replay(&yard, "--from second", "true").fails(2, "no mark second");
    replay(&yard, "--state 5+0", "true").fails(2, "no state");
    replay(&yard, "", "no-such-program").fails(1, "cannot be run");
    let said = replay(&yard, "", r#"echo bad; [ -z "$mark" ]"#).exits(1);
    assert!(said.contains("bad") && said.contains("railyard replay log --state 5\n"), "{said}");

    let server = yard.railyard("replay log --state 5+4 --unix state");
    wait_until("it listens", || server.output().contains("Serving"));
    let mut drive = Drive::new(UnixStream::connect(yard.path("state")).unwrap());
    assert_eq!(drive.read(511, 2).unwrap(), [0, 1]);
    assert_eq!(drive.read(MIB, 1).unwrap(), [0]);
    drive.put(0, MIB, 1);
    drive.assert_holds(0, MIB, 1);
    server.stop();
}

#[test]
fn checks_run_side_by_side_within_a_time_limit_and_report_as_json() {
    let yard = recorded();
    let json = |options: &str, check, code| {
        let said = replay(&yard, &format!("--json {options}"), check).exits(code);
        serde_json::from_str::<serde_json::Value>(&said).unwrap()
    };
    let fails_late = r#"echo bad; [ -z "$mark" ]"#;
    assert_eq!(json("--jobs 3", fails_late, 1), json("", fails_late, 1));
    assert_eq!(json("--jobs 3", "true", 0), json("", "true", 0));
    // Neither ends until the other has begun.
    let meet = "touch met.$$; until [ $(ls met.* | wc -l) = 2 ]; do sleep 0.01; done";
    assert_eq!(json("--jobs 2 --limit 2", meet, 0)["passed"], 2);
    assert_eq!(json("--timeout 1s", "sleep 100", 1)["failure"]["timed_out"], true);
}

#[test]
fn a_log_that_cannot_be_written_is_reported_and_does_not_pass_for_whole() {
    let yard = Yard::new("");
    fs::write(yard.path("precious"), "data").unwrap();
    yard.railyard("serve array --record precious --run true").fails(1, "something else");
    // Only the log grows beyond this limit on the size of a file.
    let script = format!(
        "trap '' XFSZ; ulimit -f 200000; exec {RAILYARD} serve array --unix nbd.sock --record log"
    );
    let mut server = ready(yard.spawn("sh", ["-c", &script]));
    let mut drive = yard.connect();
    (1..=30).for_each(|version| drive.put(0, 8 * MIB, version));
    drive.assert_holds(0, 8 * MIB, 30);
    yard.railyard("status array --check").fails(1, "the recording to log has failed");
    yard.start_fault("mark late").fails(1, "has failed");
    server.signal(rustix::process::Signal::TERM);
    server.fails(1, "has failed");
    replay(&yard, "", "true").fails(1, "unfinished");
    replay(&yard, "--partial --limit 1", "true").exits(0);
}
