//! What a small flush and a stream cost on five data libraries and one of parity. Unlike a time,
//! these counts are the same on every machine.

use std::ops::Range;
use std::sync::atomic::Ordering;

use super::Rig;
use super::meter::Costs;
use crate::base::Wait;

const STRIPE_BYTES: u64 = 5 * (64 << 10);

fn rig_of(layout: &str) -> Rig {
    Rig::new(&format!(
        "array.layout={layout} array.data_libraries=5 array.stripe_unit=64K library.slots=1 \
         disc.size=1GiB controller.buffer=128MiB"
    ))
}

/// What the last of several writes of `bytes` costs, each with its flush.
fn cost_of(layout: &str, bytes: Range<u64>, times: u64) -> Costs {
    let mut rig = rig_of(layout);
    let meter = rig.restart_metered();
    (1..times).for_each(|version| rig.put(bytes.clone(), version));
    meter.take();
    rig.put(bytes, times);
    meter.take()
}

#[test]
fn a_small_flush_on_direct_waits_once_for_one_sync_on_each_of_two_discs() {
    // Each disc gets its record, and behind the answer a mark, a block and a tag.
    let expected = Costs {
        hand_overs: 4,
        waits: 1,
        syncs: 2,
        writes: 8,
        lookups: 10,
        copied_bytes: 33_024,
        ..Costs::default()
    };
    assert_eq!(cost_of("direct", 0..4096, 10), expected);
}

#[test]
fn a_small_flush_on_shingled_waits_once_for_the_discs_and_once_for_the_replica() {
    // A third disc has the record's header, and three receipts follow the answer.
    let expected = Costs {
        hand_overs: 10,
        waits: 2,
        syncs: 4,
        writes: 18,
        lookups: 9,
        copied_bytes: 53_509,
        ..Costs::default()
    };
    assert_eq!(cost_of("shingled", 0..4096, 10), expected);
}

#[test]
fn a_stream_is_copied_once_and_handed_over_in_long_batches() {
    let stream = 0..64 * STRIPE_BYTES;
    let with_parity = stream.end / 5 * 6;
    // Whole stripes on `direct` sync their record, their blocks, their tags and the header in turn.
    for (layout, expected) in [("direct", (4 * 6, 48, 54)), ("shingled", (6 + 1, 64, 122))] {
        let costs = cost_of(layout, stream.clone(), 2);
        println!("{layout}: {costs:?}");
        assert_eq!((costs.syncs, costs.hand_overs, costs.writes), expected, "{layout}");
        assert!((with_parity..with_parity / 100 * 107).contains(&costs.copied_bytes), "{layout}");
    }
}

#[test]
fn only_what_a_stream_replaces_in_a_log_leaves_the_hosts_cache() {
    let evicted =
        |layout, stripes, times| cost_of(layout, 0..stripes * STRIPE_BYTES, times).evicted_bytes;
    // The stripes that have a record's header or its end stay.
    assert_eq!(evicted("shingled", 64, 2), 60 * STRIPE_BYTES / 5 * 6);
    assert_eq!(
        [evicted("shingled", 64, 1), evicted("shingled", 3, 2), evicted("direct", 64, 2)],
        [0; 3]
    );
}

#[test]
fn scattered_overwrites_ask_for_their_old_blocks_together_if_those_are_not_cached() {
    const WRITES: u64 = 64;
    let mut rig = rig_of("direct");
    let meter = rig.restart_metered();
    rig.put(0..WRITES * STRIPE_BYTES, 1);
    let fetches = |is_cold| {
        meter.is_cold.store(is_cold, Ordering::Relaxed);
        meter.take();
        for stripe in 0..WRITES {
            rig.volume().write(stripe * STRIPE_BYTES, &[7; 4096], Wait::Yes).unwrap();
        }
        rig.volume().flush().unwrap();
        meter.take().fetches
    };
    assert_eq!(fetches(false), 0);
    // Each has a block and its parity, and a few more are for tags.
    assert!((2 * WRITES..2 * WRITES + 10).contains(&fetches(true)));
}
