//! Libraries in a simulated cluster, whose controller dies while its writes are in flight.

use std::path::Path;
use std::sync::Arc;
use std::time::Instant;

use fastrand::Rng;

use super::content::Content;
use super::oracle::Oracle;
use super::{LAYOUTS, Rig, cases};
use crate::array::ArrayState;
use crate::base::{Error, Result};
use crate::store::{
    ControllerId, LEASE_TIME, LeaseMode, MemoryCluster, MemoryStore, Store, VolatileStore,
};

const IN_CEPH: &str = "array.paths=rados://p/0,rados://p/1,rados://p/2,rados://p/3";

/// Works until the power is cut. No other failure may reach a client.
fn work(rig: &Rig, oracle: &mut Oracle, random: &mut Rng, version: &mut u64) -> Result<()> {
    while rig.power.has_power() {
        let (start, longest) = (random.usize(..oracle.sectors()), [9, 64, 2000][random.usize(..3)]);
        let sectors = start..oracle.sectors().min(start + random.usize(1..longest));
        *version += 1;
        match random.u8(..12) {
            0..5 => oracle.write(rig, sectors, Content::choose(random, *version, true))?,
            5..8 => oracle.flush(rig)?,
            8 => oracle.trim(rig, sectors)?,
            9 => oracle.read(rig, sectors)?,
            10 => rig.migrate()?,
            _ => _ = rig.array().rebuilder().step() || rig.stack().drive.layout.maintain()?,
        }
    }
    Ok(())
}

#[test]
fn every_sector_survives_a_controller_that_dies() {
    for seed in 0..cases("RAILYARD_CEPH_SEEDS", 40) {
        let layout = LAYOUTS[seed as usize % LAYOUTS.len()];
        println!("seed {seed}: {layout}");
        let mut rig = Rig::with_id(&format!("{layout} {IN_CEPH}"), seed.into());
        let (mut random, mut oracle, mut version) =
            (Rng::with_seed(seed), Oracle::new(0..1 << 20), 0);
        for _ in 0..8 {
            let library = random.u8(..4).to_string();
            rig.cluster.schedule_outage(
                &library,
                random.u32(..40),
                [0, 1, 5, 1000][random.usize(..4)],
            );
            rig.power.set_fuse(Some(random.u64(1..300)));
            let outcome = work(&rig, &mut oracle, &mut random, &mut version);
            assert!(!rig.power.has_power(), "{outcome:?}");
            rig.cut(random.u64(..));
            rig.cluster.schedule_outage(&library, 0, 0);
            rig.start();
            assert_eq!(rig.run_until_idle(), ArrayState::Healthy);
            oracle.verify(&rig).unwrap();
        }
        rig.expect_sound();
    }
}

#[test]
fn a_damaged_name_or_attribute_costs_only_a_repair() {
    for attribute in [None, Some(vec![0; 5]), Some(vec![0; 500])] {
        let mut rig = Rig::new(IN_CEPH);
        rig.put(0..1 << 20, 1);
        rig.stop();
        rig.cluster.damage("0", |object| object.attribute = attribute.clone());
        rig.cluster.damage("1", |object| {
            object.keys.entry("file/disc-0000".into()).and_modify(|value| value.truncate(3));
            object.keys.extend(["file/junk", "trash/junk"].map(|key| (key.into(), vec![0xff])));
        });
        rig.start();
        rig.expect(0..1 << 20, 1);
        rig.expect_sound();
    }
}

#[test]
fn a_clone_of_the_machine_waits_until_the_original_has_stopped_answering() {
    let (cluster, library) = (MemoryCluster::new(0), Path::new("rados://p/0"));
    let power = VolatileStore::new(Arc::new(MemoryStore::default()));
    let controller = ControllerId::in_directory(Path::new("/"));
    let original = cluster.store(&power, controller.clone(), LeaseMode::Own);
    original.create_directory(library).unwrap();
    cluster.store(&power, controller.after_boot(), LeaseMode::Own).list(library).unwrap();
    assert!(original.list(library).unwrap_err().to_string().contains("another controller"));
}

#[test]
fn a_successor_that_dies_while_it_waits_leaves_the_wait_to_the_next() {
    let (cluster, library) = (MemoryCluster::new(0), Path::new("rados://p/0"));
    let power = || VolatileStore::new(Arc::new(MemoryStore::default()));
    let [old, new] = ["/", "/proc"].map(|path| ControllerId::in_directory(Path::new(path)));
    let original = cluster.store(&power(), old, LeaseMode::Own);
    original.create_directory(library).unwrap();
    let failing = power();
    // The first change swaps the key, and the second never lands.
    failing.set_fuse(Some(2));
    assert!(cluster.store(&failing, new.clone(), LeaseMode::TakeOver).list(library).is_err());
    let began = Instant::now();
    cluster.store(&power(), new, LeaseMode::Own).list(library).unwrap();
    assert!(began.elapsed() >= LEASE_TIME);
}

#[test]
fn a_damaged_holder_key_is_mended_by_its_holder() {
    let rig = Rig::new(IN_CEPH);
    rig.cluster.damage("0", |object| _ = object.keys.entry("holder".into()).and_modify(Vec::clear));
    let mut is_mended = false;
    for _ in 0..6000 {
        rig.cluster
            .damage("0", |it| is_mended |= it.keys.get("holder").is_some_and(|it| !it.is_empty()));
        if is_mended {
            break;
        }
        std::thread::sleep(LEASE_TIME / 300);
    }
    assert!(is_mended);
    rig.put(0..1 << 20, 1);
    rig.expect_sound();
}

#[test]
fn a_full_pool_refuses_new_data_and_can_still_be_read_and_trimmed() {
    const MIB: u64 = 1 << 20;
    for layout in ["direct", "shingled"] {
        let mut rig = Rig::new(&format!("array.layout={layout} disc.size=16M {IN_CEPH}"));
        rig.put(0..8 * MIB, 1);
        rig.volume().trim(4 * MIB..8 * MIB).unwrap();
        rig.cluster.set_full(true);
        let before = rig.cluster.used_bytes();
        let refusal = (8..100).find_map(|at| rig.try_put(at * MIB..(at + 1) * MIB, 2).err());
        assert!(matches!(refusal, Some(Error::NoSpace(_))), "{layout}: {refusal:?}");
        // Each of the four libraries had up to 6 MiB left.
        assert!(rig.cluster.used_bytes() <= before + 24 * MIB, "{layout}");
        for _ in 0..2 {
            rig.expect(0..4 * MIB, 1);
            rig.cut(1);
            rig.start();
        }
        rig.volume().trim(2 * MIB..rig.volume().size()).unwrap();
        // A log frees its bands once it has been idle for a while.
        (0..12).for_each(|_| _ = rig.run_until_idle());
        assert!(rig.cluster.used_bytes() < before, "{layout}");
        rig.cluster.set_full(false);
        rig.put(2 * MIB..40 * MIB, 1);
        rig.expect(0..40 * MIB, 1);
        rig.expect_sound();
    }
}

#[test]
fn a_library_that_a_takeover_has_missed_is_taken_from_that_process_alone() {
    let cluster = MemoryCluster::new(0);
    let [taken, missed, foreign] = ["rados://p/0", "rados://p/1", "rados://p/2"].map(Path::new);
    let store = |directory: &str, claim| {
        let power = VolatileStore::new(Arc::new(MemoryStore::default()));
        cluster.store(&power, ControllerId::in_directory(Path::new(directory)), claim)
    };
    let (old, stranger) = (store("/", LeaseMode::Own), store("/dev/null", LeaseMode::Own));
    [taken, missed].iter().for_each(|library| old.create_directory(library).unwrap());
    stranger.create_directory(foreign).unwrap();
    store("/proc", LeaseMode::TakeOver).list(taken).unwrap();

    let new = store("/proc", LeaseMode::Own);
    assert!(new.list(missed).is_err(), "it holds nothing yet that names its predecessor");
    new.list(taken).and_then(|_| new.list(missed)).unwrap();
    assert!(new.list(foreign).is_err());
    stranger.list(foreign).unwrap();
}
