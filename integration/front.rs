//! The faults that clients see.

use std::io::Write;
use std::os::unix::net::UnixStream;
use std::time::{Duration, Instant};

use crate::faults::filled;
use crate::harness::{Drive, KIB, MIB, wait_until};

#[test]
fn a_failed_request_changes_nothing_and_the_fault_shows_and_outlasts_a_restart() {
    let (yard, server, mut drive) = filled("");
    yard.fault("fail write --error ENOSPC --offset 64K --length 4K --after 1 --times 2");
    drive.put(0, MIB, 2);
    drive.put(0, 64 * KIB, 2);
    let refused = drive.write(0, &vec![9; 2 * MIB as usize]).unwrap_err();
    assert_eq!(refused.to_string(), "ENOSPC");
    drive.assert_holds(0, MIB, 2);
    server.stop();

    let left = "fail write --error ENOSPC --offset 65536 --length 4096 --times 1";
    assert_eq!(yard.fault("list").trim(), left);
    yard.fault("fail flush");
    yard.fault("fail trim --times 1");
    let _server = yard.serve("");
    let (mut drive, status) = (yard.connect(), yard.status());
    assert_eq!((&status["state"], &status["front_faults"][0]), (&"healthy".into(), &left.into()));
    yard.railyard("status array --check").fails(1, "clients meet an injected fault, `fail flush`");
    assert!(drive.write(64 * KIB, &[9]).is_err() && drive.trim(0, MIB).is_err());
    assert!(drive.flush().is_err());
    drive.assert_holds(0, MIB, 2);
    assert_eq!(yard.fault("list"), "fail flush\n");
    yard.fault("clear");
    drive.put(0, MIB, 3);
    yard.railyard("status array --check").exits(0);
}

#[test]
fn a_garbled_read_has_wrong_bytes_in_its_range_only() {
    let (yard, _server, mut drive) = filled("");
    let right = drive.read(0, 3 * MIB).unwrap();
    yard.fault("garble read --offset 1048570 --length 10 --times 1");
    let found = drive.read(0, 3 * MIB).unwrap();
    let wrong = (0..right.len()).filter(|at| right[*at] != found[*at]);
    assert!(wrong.eq(1_048_570..1_048_580));
    assert!(drive.read(0, 3 * MIB).unwrap() == right);
}

#[test]
fn a_stall_holds_only_what_it_hits_and_ends_in_time_or_when_cleared_or_stopped() {
    let (yard, server, mut drive) = filled("");
    yard.fault("stall read --for 300ms");
    let began = Instant::now();
    drive.assert_holds(0, MIB, 1);
    assert!(began.elapsed() >= Duration::from_millis(300));
    assert_eq!(yard.fault("list"), "");

    std::thread::scope(|scope| {
        let mut stall = || {
            yard.fault("stall write --times 1");
            let writer = scope.spawn(|| yard.connect().write(0, &[9; 4096]));
            wait_until("the write is held", || yard.fault("list").contains("--times 0"));
            assert!(drive.read(0, 4096).unwrap() != [9; 4096] && !writer.is_finished());
            drive.put(4096, 4096, 2);
            writer
        };
        let writer = stall();
        yard.fault("clear");
        writer.join().unwrap().unwrap();
        yard.connect().put(0, 4096, 1);
        let writer = stall();
        server.stop();
        assert!(writer.join().unwrap().is_err());
    });
}

#[test]
fn a_stalled_write_ends_with_its_connection() {
    let (yard, _server, mut drive) = filled("");
    yard.fault("stall write --times 1");
    let stream = UnixStream::connect(yard.path("nbd.sock")).unwrap();
    let mut leaver = Drive::new(stream.try_clone().unwrap());
    stream.set_read_timeout(Some(Duration::from_millis(100))).unwrap();
    assert!(leaver.write(0, &[9; 4096]).is_err());
    wait_until("the write is held", || yard.fault("list").contains("--times 0"));
    drop((leaver, stream));
    wait_until("its connection has ended", || {
        yard.status()["clients"].as_array().unwrap().len() == 1
    });
    drive.put(0, 4096, 2);
    yard.fault("clear");
    drive.assert_holds(0, 4096, 2);
}

#[test]
fn stalled_writes_end_with_a_connection_that_is_at_its_limit() {
    let (yard, _server, mut drive) = filled("");
    yard.fault("stall write --length 512");
    let mut stream = UnixStream::connect(yard.path("nbd.sock")).unwrap();
    drop(Drive::new(stream.try_clone().unwrap()));
    let header = [0x2560_9513_u32, 1, 0, 0, 0, 0, 16].map(u32::to_be_bytes);
    stream.write_all(&[header.as_flattened(), &[9; 16]].concat().repeat(300)).unwrap();
    drop(stream);
    wait_until("its connection has ended", || {
        yard.status()["clients"].as_array().unwrap().len() == 1
    });
    yard.fault("clear");
    drive.assert_holds(0, 4096, 1);
}

#[test]
fn values_that_make_no_sense_are_refused() {
    let (yard, _server, _) = filled("");
    for (line, why) in [
        ("garble write", "possible values"),
        ("stall trim", "possible values"),
        ("stall read --for 2d", "up to a day"),
        ("fail read --rate 1.5", "up to 1"),
        ("fail read --seed 1", "--rate"),
        ("fail read --times 0", "--times"),
        ("fail read --length 0", "at least 1"),
        ("fail read --offset 1TB", "past the end"),
    ] {
        yard.start_fault(line).fails(2, why);
    }
    yard.start_fault("mark one").fails(1, "--record");
}
