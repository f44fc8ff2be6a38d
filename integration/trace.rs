//! `serve --trace`, and requests that overlap in virtual time.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Barrier;

use serde_json::Value;

use crate::harness::{KIB, MIB, SET_BYTES, Yard};

fn events(yard: &Yard) -> Vec<Value> {
    serde_json::from_slice(&std::fs::read(yard.path("trace")).unwrap()).unwrap()
}

#[test]
fn a_trace_has_a_track_for_each_part_and_its_requests_add_up_to_the_modelled_time() {
    for mode in ["virtual", "off"] {
        let yard = Yard::new("");
        let server = yard.serve(&format!("--trace trace --set timing.mode={mode}"));
        let mut drive = yard.connect();
        (0..3).for_each(|set| drive.put(set * SET_BYTES + 15 * MIB, 64 * KIB, 1));
        drive.assert_holds(15 * MIB, 64 * KIB, 1);
        let modelled = yard.status()["modelled_seconds"].as_f64().unwrap();
        server.stop();

        let (mut tracks, mut ends, mut names, mut waited) =
            (BTreeSet::new(), BTreeMap::new(), BTreeSet::new(), 0.0);
        for event in events(&yard) {
            let Some((start, length)) = event["ts"].as_f64().zip(event["dur"].as_f64()) else {
                tracks.insert(event["args"]["name"].as_str().unwrap().to_owned());
                continue;
            };
            let earlier = ends.insert(event["tid"].as_u64(), start + length);
            assert!(earlier.is_none_or(|end| end <= start + 0.01), "{event} overlaps another");
            names.insert(event["name"].as_str().unwrap().to_owned());
            waited += if event["cat"] == "request" { length / 1e6 } else { 0.0 };
        }
        assert!(
            ["client 1", "picker 5", "drive 0.1"].iter().all(|it| tracks.contains(*it)),
            "{tracks:?}"
        );
        let timed =
            ["read", "write", "flush", "wait", "exchange", "transfer", "seek", "load", "unload"];
        let expected = if mode == "off" { &timed[..6] } else { &timed[..] };
        assert!(expected.iter().all(|it| names.contains(*it)), "{names:?}");
        assert!(mode == "off" || (waited / modelled - 1.0).abs() < 0.01, "{waited} {modelled}");
    }
}

#[test]
fn a_trace_replaces_only_a_trace() {
    let yard = Yard::new("");
    (0..2).for_each(|_| yard.serve("--trace trace --record log").stop());
    let log = std::fs::read(yard.path("log")).unwrap();
    yard.railyard("serve array --unix nbd.sock --record log --trace log")
        .fails(1, "else than a trace");
    assert!(events(&yard).len() == 1 && std::fs::read(yard.path("log")).unwrap() == log);
}

#[test]
fn requests_that_are_in_flight_together_overlap_in_virtual_time() {
    let yard = Yard::new("");
    let _server = yard.serve("");
    yard.connect().put(0, 16 * MIB, 1);
    yard.railyard("set array timing.mode=virtual").exits(0);
    let seconds_at = |depth: u64| {
        let modelled = || yard.status()["modelled_seconds"].as_f64().unwrap();
        let (before, start) = (modelled(), Barrier::new(depth as usize));
        std::thread::scope(|scope| {
            for client in 0..depth {
                let (mut drive, start) = (yard.connect(), &start);
                scope.spawn(move || {
                    start.wait();
                    let mut random = fastrand::Rng::with_seed(client);
                    (0..192 / depth)
                        .for_each(|_| _ = drive.read(random.u64(..4096) * 4096, 4096).unwrap());
                });
            }
        });
        modelled() - before
    };
    // Five drives share the work. The benchmark compares this with real timing.
    let [alone, together] = [1, 16].map(seconds_at);
    assert!((2.5..7.0).contains(&(alone / together)), "{alone} {together}");
}
