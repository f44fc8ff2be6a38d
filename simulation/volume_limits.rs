//! Volumes at their limits: quotas, reservations, names, the map's own room, and damage.

use std::ops::Range;

use super::Rig;
use super::rig::pattern;
use super::volume_model::name;
use crate::array::Scrub;
use crate::base::{Error, Place, Progress, Result, Shortage, VolumeBlock, Wait, bytes_in};
use crate::engine::{ByteRange, Taker, VolumeSettings, VolumeStack};
use crate::store::Format;
use crate::volume::{Snapshot, Volume};

const SHINGLED: &str = "array.layout=shingled";

fn open(rig: &Rig, volume: &str) -> VolumeStack {
    rig.stack().volume_named(Some(&name(volume))).unwrap()
}

fn bytes(blocks: Range<u64>) -> Range<u64> {
    bytes_in(blocks.start)..bytes_in(blocks.end)
}

pub fn create(rig: &Rig, volume: &str, blocks: u64) {
    rig.admin().create(name(volume), bytes_in(blocks), &VolumeSettings::default()).unwrap();
}

pub fn clone(rig: &Rig, origin: &str, volume: &str) {
    rig.admin().clone_snapshot(&name(origin), name(volume), &VolumeSettings::default()).unwrap();
}

fn try_snap(rig: &Rig, path: &str) -> anyhow::Result<()> {
    let (volume, snapshot) = rig.stack().resolve(&name(path))?;
    rig.admin().take_snapshots(vec![(volume, Snapshot::new(snapshot, 0))])
}

pub fn snap(rig: &Rig, path: &str) {
    try_snap(rig, path).unwrap();
}

fn write(rig: &Rig, volume: &str, blocks: Range<u64>, version: u64) -> Result<()> {
    open(rig, volume).controller.write(
        bytes_in(blocks.start),
        &pattern(bytes(blocks), version),
        Wait::Yes,
    )
}

pub fn put(rig: &Rig, volume: &str, blocks: Range<u64>, version: u64) -> Result<()> {
    write(rig, volume, blocks, version).and_then(|()| open(rig, volume).controller.flush())
}

#[track_caller]
pub fn expect(rig: &Rig, volume: &str, blocks: Range<u64>, version: u64) {
    let found = Rig::read_from(&*open(rig, volume).controller, bytes(blocks.clone())).unwrap();
    assert!(found == pattern(bytes(blocks), version), "{volume} is not at version {version}");
}

fn set(rig: &Rig, volume: &str, quota: u64, reservation: u64) -> anyhow::Result<()> {
    let [quota, reservation] = [quota, reservation].map(|blocks| Some(bytes_in(blocks)));
    rig.admin().set(&name(volume), &VolumeSettings { quota, reservation, ..Default::default() })
}

#[test]
fn a_quota_refuses_the_first_block_too_many_and_never_a_flush() {
    let mut rig = Rig::new(SHINGLED);
    create(&rig, "a", 1000);
    set(&rig, "a", 100, 0).unwrap();
    (0..100).for_each(|at| write(&rig, "a", at..at + 1, 1).unwrap());
    for version in 2..4 {
        assert!(matches!(write(&rig, "a", 100..101, 1), Err(Error::NoSpace(Shortage::Quota))));
        put(&rig, "a", 0..100, version).unwrap();
        rig.crash();
        rig.start();
    }
    open(&rig, "a").controller.trim(bytes(90..100)).unwrap();
    put(&rig, "a", 500..510, 1).unwrap();

    // A snapshot counts too. One that is automatic makes way, and a clone has its origin for free.
    snap(&rig, "a@kept");
    assert!(write(&rig, "a", 0..1, 4).is_err());
    clone(&rig, "a@kept", "b");
    set(&rig, "b", 10, 0).unwrap();
    put(&rig, "b", 0..10, 5).unwrap();
    let automatic = Snapshot::new(Taker::Schedule.name_at(0), 0);
    rig.admin().take_snapshots(vec![(open(&rig, "b"), automatic)]).unwrap();
    put(&rig, "b", 0..10, 6).unwrap();
    assert_eq!(rig.counters().snapshots_given_up.get(), 1);
    expect(&rig, "a", 0..90, 3);
}

#[test]
fn a_volume_that_fills_the_array_starves_none_that_has_a_reservation() {
    let rig = Rig::without_cuts(SHINGLED);
    create(&rig, "kept", 1000);
    create(&rig, "greedy", 1 << 40);
    assert!(set(&rig, "kept", 0, 1 << 20).unwrap_err().to_string().contains("can reserve"));
    set(&rig, "kept", 0, 1000).unwrap();
    let shown = rig.stack().drive.layout.space().unwrap().free_bytes / 4096;
    let far = 1 << 39;
    let fill = |at: &u64| put(&rig, "greedy", far + at..far + at + 50, 1).is_err();
    let end = (0..).step_by(50).find(fill).unwrap();
    assert!(end + 50 >= shown, "{shown} blocks were shown as free, and {end} fitted");
    (1..4).for_each(|version| put(&rig, "kept", 0..1000, version).unwrap());
    assert!(rig.try_put(0..bytes_in(50), 1).is_err());

    rig.admin().delete(&name("greedy"), false).unwrap();
    rig.put(0..bytes_in(50), 1);
    assert_eq!(rig.stored_blocks(), 1050);
}

#[test]
fn a_volume_whose_writes_wait_for_room_can_be_shrunk() {
    const LARGE: u64 = 1 << 20;
    let rig = Rig::new(SHINGLED);
    create(&rig, "full", LARGE);
    put(&rig, "full", LARGE - 1..LARGE, 1).unwrap();
    assert!((0..LARGE / 2).any(|block| write(&rig, "full", block..block + 1, 1).is_err()));
    assert!(open(&rig, "full").controller.flush().is_err());
    let size = rig.admin().resize(&name("full"), bytes_in(LARGE / 2), true).unwrap();
    assert_eq!(open(&rig, "full").controller.size(), size);
    expect(&rig, "full", 0..100, 1);
}

#[test]
fn the_leaves_of_other_volumes_take_nothing_from_a_reservation() {
    let mut rig = Rig::without_cuts(SHINGLED);
    for volume in ["first", "second"] {
        create(&rig, volume, 500);
        set(&rig, volume, 0, 500).unwrap();
    }
    create(&rig, "greedy", 1 << 40);
    let scatter = |round: u64| {
        let mut blocks = (0..50).map(|at| (round * 50 + at) << 11);
        blocks.try_for_each(|at| write(&rig, "greedy", at..at + 1, 1))?;
        open(&rig, "greedy").controller.flush()
    };
    assert!((0..).map(scatter).any(|it| it.is_err()));
    rig.crash();
    rig.start();
    rig.admin()
        .take_snapshots(
            ["first", "second"].map(|it| (open(&rig, it), Snapshot::new(name("a"), 0))).into(),
        )
        .unwrap();
    ["first", "second"].iter().for_each(|it| put(&rig, it, 0..500, 1).unwrap());
}

#[test]
fn the_deletion_of_an_origin_takes_nothing_from_the_quota_of_its_last_clone() {
    let rig = Rig::new(SHINGLED);
    create(&rig, "image", 1000);
    put(&rig, "image", 0..500, 1).unwrap();
    snap(&rig, "image@ready");
    clone(&rig, "image@ready", "vm");
    set(&rig, "vm", 100, 0).unwrap();
    put(&rig, "vm", 0..50, 2).unwrap();
    rig.admin().delete(&name("image"), false).unwrap();
    assert_eq!(rig.stored_blocks(), 500);
    put(&rig, "vm", 900..950, 2).unwrap();
    expect(&rig, "vm", 50..500, 1);

    rig.admin().delete(&name("vm"), false).unwrap();
    assert_eq!(rig.stored_blocks(), 0);
}

#[test]
fn no_export_can_be_mistaken_for_another() {
    let rig = Rig::new(SHINGLED);
    ["monday", "old@monday"].iter().for_each(|it| snap(&rig, it));
    create(&rig, "vm", 10);
    for taken in ["monday", "old", "vm"] {
        assert!(rig.admin().create(name(taken), 4096, &Default::default()).is_err());
        assert_eq!(rig.admin().rename(&name("vm"), &name(taken)).is_ok(), taken == "vm");
    }
    assert!(try_snap(&rig, "vm").unwrap_err().to_string().contains("mistaken"));
    assert!(rig.stack().resolve(&name("old@monday")).unwrap().0.spec.is_none());
    assert!(rig.stack().resolve(&name("vm@monday")).unwrap().0.spec.is_some());
    assert!(Rig::new("").admin().create(name("vm"), 4096, &Default::default()).is_err());
}

#[test]
fn the_cleaner_moves_a_shared_block_once() {
    let rig = Rig::without_cuts(SHINGLED);
    create(&rig, "image", 2000);
    put(&rig, "image", 0..2000, 1).unwrap();
    (0..2000)
        .step_by(4)
        .for_each(|at| open(&rig, "image").controller.trim(bytes(at + 1..at + 4)).unwrap());
    snap(&rig, "image@ready");
    (0..10).for_each(|number| clone(&rig, "image@ready", &format!("vm{number}")));
    rig.admin().delete(&name("image"), false).unwrap();
    assert_eq!(rig.stored_blocks(), 500);
    assert!(
        (400..=600).contains(&(rig.number("moved_bytes") / 4096)),
        "{}",
        rig.number("moved_bytes")
    );
    (0..10).for_each(|number| expect(&rig, &format!("vm{number}"), 1000..1001, 1));
}

#[test]
fn a_long_chain_reads_right_while_the_cleaner_moves_its_blocks() {
    let rig = Rig::without_cuts(SHINGLED);
    create(&rig, "v0", 3000);
    for number in 0..40 {
        let volume = format!("v{number}");
        for version in [99, number] {
            (0..25).for_each(|at| {
                write(&rig, &volume, at * 40 + number..at * 40 + number + 1, version).unwrap()
            });
            put(&rig, &volume, 2000..2100, version).unwrap();
            open(&rig, &volume).controller.trim(bytes(2000..2100)).unwrap();
        }
        snap(&rig, &format!("{volume}@s"));
        clone(&rig, &format!("{volume}@s"), &format!("v{}", number + 1));
    }
    let check = || (0..1000).for_each(|at| expect(&rig, "v40", at..at + 1, at % 40));
    check();
    while rig.stack().drive.layout.maintain().unwrap() || rig.number("moved_bytes") == 0 {
        check();
    }
    check();
}

#[test]
fn a_map_that_can_list_no_more_refuses_more_and_goes_on_working() {
    let mut rig = Rig::without_cuts(SHINGLED);
    let long = |number: u64| format!("{number:x<64}");
    let make = |number: &u64| {
        rig.admin().create(name(&long(*number)), 1 << 50, &Default::default()).is_ok()
            && put(&rig, &long(*number), 0..1, *number).is_ok()
            && try_snap(&rig, &format!("{0}@{0}", long(*number))).is_ok()
    };
    let count = (0..).take_while(make).count() as u64;
    assert!((100..2000).contains(&count), "{count}");
    assert!(try_snap(&rig, "one-more").unwrap_err().to_string().contains("can list no more"));
    rig.restart();
    rig.put(0..1 << 20, 1);
    (0..count).for_each(|number| expect(&rig, &long(number), 0..1, number));
    rig.admin().delete(&name(&long(0)), false).unwrap();
    create(&rig, "last", 1);
    rig.expect_sound();
}

#[test]
fn the_log_takes_the_inner_nodes_that_their_zone_cannot() {
    let mut rig = Rig::without_cuts(SHINGLED);
    create(&rig, "image", 1 << 40);
    let scattered = || (0..600).map(|at| at << 30..(at << 30) + 1);
    scattered().for_each(|blocks| write(&rig, "image", blocks, 1).unwrap());
    snap(&rig, "image@ready");
    let (image, base) = (open(&rig, "image"), name("ready"));
    // Holes take no room, and a layer with so many has an inner node.
    for number in 0..100 {
        rig.admin()
            .clone_snapshot(&image.path(&base), name(&format!("v{number}")), &Default::default())
            .unwrap();
        let volume = open(&rig, &format!("v{number}"));
        let holes = Vec::from_iter(
            scattered().skip(1).map(|it| VolumeBlock(it.start)..VolumeBlock(it.end)),
        );
        let snapshot = Snapshot::new(name("s"), 0);
        volume
            .snapshots()
            .unwrap()
            .receive(snapshot, 1 << 40, None, &mut |it| it.discard(&holes))
            .unwrap();
    }
    drop(image);
    let (size, mut random) = (rig.volume().size() / 2, fastrand::Rng::with_seed(1));
    for version in 0..300 {
        let start = random.u64(..size) / 4096 * 4096;
        rig.put(start..start + bytes_in(100), version);
    }
    rig.restart();
    assert!(rig.number("raz_used_bytes") < bytes_in(100));
    for number in 0..100 {
        expect(&rig, &format!("v{number}"), 0..1, 1);
        let last = Rig::read_from(
            &*open(&rig, &format!("v{number}")).controller,
            bytes(scattered().next_back().unwrap()),
        );
        assert!(last.unwrap() == [0; 4096]);
    }
}

#[test]
fn all_volumes_together_keep_to_the_one_buffer() {
    let rig = Rig::without_cuts(&format!("{SHINGLED} library.slots=8 controller.buffer=8M"));
    let volumes = Vec::from_iter((0..8).map(|number| format!("v{number}")));
    volumes.iter().for_each(|it| create(&rig, it, 1500));
    for start in (0..1500).step_by(50) {
        volumes.iter().for_each(|it| write(&rig, it, start..start + 50, 1).unwrap());
        let buffered: u64 = rig.stack().controllers().iter().map(|it| it.1.buffered_blocks()).sum();
        assert!(buffered <= 2048 + 8 * 64, "{buffered}");
    }
    volumes.iter().for_each(|it| expect(&rig, it, 0..1500, 1));
}

#[test]
fn damage_that_parity_cannot_cover_is_listed_by_volume() {
    let rig = Rig::new(SHINGLED);
    create(&rig, "image", 50);
    put(&rig, "image", 0..50, 1).unwrap();
    snap(&rig, "image@ready");
    ["spared", "hit"].iter().for_each(|it| clone(&rig, "image@ready", it));
    put(&rig, "spared", 20..21, 2).unwrap();
    let geometry = rig.array().geometry();
    let place = geometry.place(open(&rig, "hit").layout.locate(VolumeBlock(20)).unwrap().unwrap());
    for library in [place.library, geometry.parity().iter().next().unwrap()] {
        assert!(rig.array().scramble(Place { library, ..place }, false).unwrap());
    }
    let losses = rig
        .stack()
        .losses(&Scrub::new(rig.array()).all(Progress::UNWATCHED).unwrap().lost)
        .unwrap();
    let block = vec![ByteRange { offset: bytes_in(20), length: 4096 }];
    let volumes =
        Vec::from_iter(losses.lost_in_volumes.iter().map(|it| (it.volume.as_str(), &it.lost)));
    assert_eq!(volumes, [("image", &block), ("hit", &block)]);
    assert_eq!(
        (losses.lost_in_snapshots[0].snapshot.to_string(), losses.ranges()),
        ("image@ready".into(), 3)
    );
    expect(&rig, "spared", 21..50, 1);
}

#[test]
fn an_array_of_an_older_format_takes_volumes_once_it_is_upgraded() {
    for format in [Format::V1, Format::V2] {
        let mut rig = Rig::in_format(SHINGLED, format);
        rig.put(bytes(0..50), 1);
        snap(&rig, "old");
        let refusal = rig.admin().create(name("a"), 4096, &Default::default()).unwrap_err();
        assert!(refusal.to_string().contains("railyard upgrade"));
        rig.stack().upgrade(Progress::UNWATCHED).unwrap();
        clone(&rig, "old", "a");
        put(&rig, "a", 0..10, 2).unwrap();
        rig.admin().delete_snapshots(&[name("old")], false).unwrap();
        rig.put(bytes(0..50), 3);
        rig.restart();
        expect(&rig, "a", 10..50, 1);
        assert_eq!(rig.stored_blocks(), 100);
    }
}
