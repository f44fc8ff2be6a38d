//! Backups of an array with volumes and clones.

use super::Rig;
use super::nightly::{options, pair, run, run_past_failures};
use super::volume_limits::{clone, create, expect, put, snap};
use super::volume_model::{Model, name};
use crate::base::{VolumeBlock, Wait};
use crate::engine::backup::BackupOptions;
use crate::volume::Volume;

const SHINGLED: &str = "array.layout=shingled library.slots=6";
const BLOCKS: u64 = 100;
const LARGE: u64 = 400;

fn nightly() -> BackupOptions {
    BackupOptions { no_snapshot: false, ..options() }
}

fn snapshot_count(rig: &Rig) -> usize {
    rig.admin().survey_snapshots(&[]).unwrap().len()
}

#[test]
fn clones_stay_shared_even_after_their_origin_is_deleted() {
    for deletes_origin in [false, true] {
        let (source, target) = pair(SHINGLED, &format!("{SHINGLED} receive.keep=1"));
        create(&source, "image", BLOCKS);
        put(&source, "image", 0..BLOCKS, 1).unwrap();
        snap(&source, "image@ready");
        for (version, volume) in (2..).zip(["a", "b", "c"]) {
            clone(&source, "image@ready", volume);
            put(&source, volume, 0..10, version).unwrap();
        }
        if deletes_origin {
            source.admin().delete(&name("image"), false).unwrap();
        }
        for night in 1..3 {
            let report = run(&source, &target, &nightly(), night, u64::MAX).unwrap();
            let sent: u64 = report.sent.iter().map(|it| it.sent_bytes / 4096).sum();
            assert_eq!(sent, if night == 1 { BLOCKS + 30 } else { 0 });
            assert_eq!(target.stored_blocks(), source.stored_blocks());
            assert_eq!(snapshot_count(&target), if deletes_origin { 4 } else { 6 });
        }
        for (version, volume) in (2..).zip(["a", "b", "c"]) {
            expect(&target, volume, 0..10, version);
            expect(&target, volume, 10..BLOCKS, 1);
        }
    }
}

#[test]
fn a_copy_follows_its_volume_and_is_never_taken_for_a_namesake() {
    let (source, target) = pair(SHINGLED, SHINGLED);
    for volume in ["a", "b"] {
        create(&source, volume, BLOCKS);
        put(&source, volume, 0..BLOCKS, 1).unwrap();
    }
    run(
        &source,
        &target,
        &BackupOptions { volumes: vec![Some(name("a"))], ..nightly() },
        1,
        u64::MAX,
    )
    .unwrap();
    assert_eq!((target.stack().known_volumes().len(), snapshot_count(&target)), (1, 1));
    run(&source, &target, &nightly(), 2, u64::MAX).unwrap();

    source.admin().rename(&name("a"), &name("c")).unwrap();
    source.admin().delete(&name("b"), false).unwrap();
    create(&source, "b", BLOCKS);
    put(&source, "b", 0..BLOCKS, 2).unwrap();
    run(&source, &target, &nightly(), 3, u64::MAX).unwrap();
    assert_eq!(target.stack().known_volumes().len(), 3);
    [("c", 1), ("b", 1), ("b.2", 2)].iter().for_each(|it| expect(&target, it.0, 0..BLOCKS, it.1));
}

#[test]
fn a_volume_that_fails_keeps_no_other_from_its_backup() {
    let (source, target) = pair(SHINGLED, SHINGLED);
    let all = ["changed", "damaged", "sound"];
    all.iter().for_each(|volume| create(&source, volume, LARGE));
    run(&source, &target, &nightly(), 1, u64::MAX).unwrap();
    all.iter().for_each(|volume| put(&source, volume, 0..LARGE, 1).unwrap());
    put(&target, "changed", 0..1, 2).unwrap();
    let damaged = source.stack().volume_named(Some(&name("damaged"))).unwrap();
    damaged.layout.mark_lost(VolumeBlock(LARGE - 1)..VolumeBlock(LARGE)).unwrap();

    let report = run_past_failures(&source, &target, &nightly(), 2, u64::MAX).unwrap();
    assert!(report.sent.iter().any(|it| it.name.to_string().starts_with("sound@")));
    let error = report.failure.unwrap();
    for part in ["volume changed: the target says", "--skip-lost", "Done: 2 of 4"] {
        assert!(error.contains(part), "{error}");
    }
    expect(&target, "sound", 0..LARGE, 1);
    expect(&target, "changed", 0..1, 2);
}

#[test]
fn an_origin_that_every_clone_has_begun_to_bring_is_stored_once() {
    let (source, target) = pair(SHINGLED, "array.layout=shingled library.slots=30");
    create(&source, "image", LARGE);
    put(&source, "image", 0..LARGE, 1).unwrap();
    let image = source.stack().volume_named(Some(&name("image"))).unwrap();
    image.layout.mark_lost(VolumeBlock(LARGE - 1)..VolumeBlock(LARGE)).unwrap();
    snap(&source, "image@ready");
    ["a", "b", "c"].iter().for_each(|volume| clone(&source, "image@ready", volume));
    assert!(run(&source, &target, &nightly(), 1, u64::MAX).is_err());
    assert_eq!(target.stack().volumes().unwrap().resume_points().len(), 4);

    run(&source, &target, &BackupOptions { skip_lost: true, ..nightly() }, 2, u64::MAX).unwrap();
    assert_eq!(target.stored_blocks(), source.stored_blocks());
    ["a", "b", "c"].iter().for_each(|volume| expect(&target, volume, 0..LARGE - 1, 1));
}

#[test]
fn the_first_backup_of_a_clone_goes_on_after_either_side_deletes_its_origin() {
    for sides in [0..1, 1..2, 0..2] {
        let (source, target) = pair(SHINGLED, SHINGLED);
        create(&source, "image", LARGE);
        put(&source, "image", 0..BLOCKS, 1).unwrap();
        snap(&source, "image@ready");
        run(&source, &target, &nightly(), 1, u64::MAX).unwrap();
        clone(&source, "image@ready", "clone");
        put(&source, "clone", BLOCKS..LARGE, 2).unwrap();
        assert!(run(&source, &target, &nightly(), 2, 1 << 20).is_err());
        assert_eq!(target.stack().volumes().unwrap().resume_points().len(), 1);

        for rig in &[&source, &target][sides] {
            rig.admin().delete(&name("image"), false).unwrap();
            rig.stored_blocks();
        }
        run(&source, &target, &nightly(), 3, u64::MAX).unwrap();
        expect(&target, "clone", 0..BLOCKS, 1);
        expect(&target, "clone", BLOCKS..LARGE, 2);
    }
}

#[test]
fn what_is_written_to_a_copy_that_waits_to_be_resumed_is_given_up_only_by_force() {
    let (source, target) = pair(SHINGLED, &format!("{SHINGLED} staging.size=192K"));
    create(&source, "data", LARGE);
    put(&source, "data", 0..LARGE, 1).unwrap();
    source.put(0..LARGE * 4096, 1);
    for (night, volume) in (1..).zip([None, Some(name("data"))]) {
        let only = BackupOptions { volumes: vec![volume.clone()], ..nightly() };
        assert!(run(&source, &target, &only, night, 1 << 20).is_err());
        let copy = target.stack().volume_named(volume.as_ref()).unwrap();
        assert!(copy.snapshots().unwrap().resume_point().is_some());
        copy.controller.write(0, &[2; 4096], Wait::Yes).unwrap();
        let error = run(&source, &target, &only, night + 10, u64::MAX).unwrap_err();
        assert!(error.to_string().contains("--force"), "{error}");
    }
}

#[test]
fn a_new_clone_can_be_sent_whole() {
    let (source, target) = pair(SHINGLED, SHINGLED);
    create(&source, "image", BLOCKS);
    put(&source, "image", 0..BLOCKS, 1).unwrap();
    snap(&source, "image@ready");
    run(&source, &target, &nightly(), 1, u64::MAX).unwrap();
    clone(&source, "image@ready", "clone");
    run(&source, &target, &BackupOptions { full: true, ..nightly() }, 2, u64::MAX).unwrap();
    expect(&target, "clone", 0..BLOCKS, 1);
}

#[test]
fn every_night_of_random_changes_and_cut_links_ends_with_a_copy() {
    for seed in 0..super::cases("RAILYARD_VOLUME_CASES", 3) {
        println!("seed {seed}");
        let (source, target) =
            pair(SHINGLED, "array.layout=shingled library.slots=60 receive.keep=2");
        let mut model = Model::new(seed);
        for night in 1..=6 {
            (0..40).for_each(|_| model.step(&source, 2500));
            let options = BackupOptions { force: true, ..nightly() };
            if model.random.bool() {
                let _ = run(&source, &target, &options, 3 * night, model.random.u64(..3 << 20));
                (0..10).for_each(|_| model.step(&source, 2500));
                target.stored_blocks();
            }
            // Only the model's deletion of a base calls for an option, since nobody writes to the target.
            if let Err(error) = run(&source, &target, &nightly(), 3 * night + 1, u64::MAX) {
                let error = error.to_string();
                assert!(error.contains("--full") && !error.contains("--force"), "{error}");
                run(&source, &target, &options, 3 * night + 2, u64::MAX).unwrap();
            }
            model.expect_content(&target, false);
            let verify = BackupOptions { verify: true, ..nightly() };
            let report = run(&source, &target, &verify, 0, u64::MAX).unwrap();
            assert!(
                report.verified.iter().all(|it| it.differences.is_empty())
                    && !report.target_has_changed
            );
            target.stored_blocks();
        }
    }
}
