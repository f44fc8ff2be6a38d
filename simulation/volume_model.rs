//! Many volumes, clones and snapshots against a model that knows which blocks they share.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use fastrand::Rng;

use super::rig::pattern;
use super::{Rig, cases};
use crate::base::{Wait, bytes_in, runs};
use crate::engine::{VolumeSettings, VolumeStack};
use crate::volume::{Snapshot, SnapshotName, SnapshotPath, Volume, VolumeName};

const MOST_BLOCKS: usize = 700;

/// The version of each block. A hole has 0.
type Image = Vec<u64>;

#[derive(Clone, Default)]
pub struct Modelled {
    image: Image,
    snapshots: Vec<(SnapshotName, Image)>,
}

/// The drive has no name.
pub struct Model {
    pub volumes: BTreeMap<Option<VolumeName>, Modelled>,
    pub random: Rng,
    last: u64,
}

pub fn name<T: TryFrom<String, Error: std::fmt::Debug>>(text: &str) -> T {
    text.to_owned().try_into().unwrap()
}

fn bytes(blocks: Range<usize>) -> Range<u64> {
    bytes_in(blocks.start as u64)..bytes_in(blocks.end as u64)
}

#[track_caller]
fn expect_image(drive: &dyn Volume, image: &Image, what: &str) {
    let found = Rig::read_from(drive, bytes(0..image.len())).unwrap();
    for (at, (found, version)) in found.chunks(4096).zip(image).enumerate() {
        let expected =
            if *version == 0 { vec![0; 4096] } else { pattern(bytes(at..at + 1), *version) };
        assert!(found == expected, "block {at} of {what} is not at version {version}");
    }
}

impl Model {
    pub fn new(seed: u64) -> Self {
        let drive = Modelled { image: vec![0; MOST_BLOCKS], snapshots: Vec::new() };
        Self { volumes: [(None, drive)].into(), random: Rng::with_seed(seed), last: 0 }
    }

    /// The blocks that all have together, but for the volume or the snapshot that is left out.
    fn stored_without(&self, gone: Option<(&Option<VolumeName>, Option<&SnapshotName>)>) -> u64 {
        let mut blocks = BTreeSet::new();
        for (volume, Modelled { image, snapshots }) in &self.volumes {
            let kept = snapshots.iter().filter(|it| gone != Some((volume, Some(&it.0))));
            let images =
                kept.map(|it| &it.1).chain([image]).filter(|_| gone != Some((volume, None)));
            blocks.extend(images.flat_map(|it| it.iter().enumerate()).filter(|it| *it.1 > 0));
        }
        blocks.len() as u64
    }

    pub fn stored(&self) -> u64 {
        self.stored_without(None)
    }

    fn write(&mut self, volume: &VolumeStack) {
        let image = &mut self.volumes.get_mut(&volume.name().cloned()).unwrap().image;
        // Scattered blocks give a layer many leaves.
        let (count, longest) = [(1, 8), (1, 120), (200, 1)][self.random.usize(..3)];
        for _ in 0..count {
            let start = self.random.usize(..image.len());
            let blocks = start..image.len().min(start + self.random.usize(1..=longest));
            self.last += 1;
            let is_trim = count == 1 && self.random.u8(..4) == 0;
            image[blocks.clone()].fill(if is_trim { 0 } else { self.last });
            let bytes = bytes(blocks);
            match is_trim {
                true => volume.controller.trim(bytes),
                false => {
                    volume.controller.write(bytes.start, &pattern(bytes, self.last), Wait::Yes)
                }
            }
            .unwrap();
        }
    }

    /// One random change, which keeps all together to about so many blocks.
    pub fn step(&mut self, rig: &Rig, most_stored: u64) {
        self.last += 1;
        let (admin, none) = (rig.admin(), VolumeSettings::default());
        let (new_volume, new_snapshot) =
            (name::<VolumeName>(&format!("v{}", self.last)), name(&format!("s{}", self.last)));
        // The youngest is chosen often, so that chains grow long.
        let all = rig.stack().all_volumes().unwrap();
        let volume =
            &all[if self.random.bool() { all.len() - 1 } else { self.random.usize(..all.len()) }];
        let key = volume.name().cloned();
        let is_crowded = self.stored() > most_stored || all.len() > 12;
        let modelled = self.volumes.get_mut(&key).unwrap();
        let snapshot = self.random.choice(0..modelled.snapshots.len());
        match (self.random.u8(if is_crowded { 14..20 } else { 0..20 }), snapshot, volume.name()) {
            (0..6, ..) => self.write(volume),
            (6..9, ..) if modelled.snapshots.len() < 4 => {
                modelled.snapshots.push((new_snapshot, modelled.image.clone()));
                let snapshot = Snapshot::new(modelled.snapshots.last().unwrap().0.clone(), 0);
                admin.take_snapshots(vec![(volume.clone(), snapshot)]).unwrap();
            }
            (9..12, Some(at), _) => {
                let (origin, image) = modelled.snapshots[at].clone();
                // A quota that is never reached still keeps a deleted origin from being merged.
                let quota = self.random.bool().then_some(1 << 40);
                let settings = VolumeSettings { quota, ..Default::default() };
                admin.clone_snapshot(&volume.path(&origin), new_volume.clone(), &settings).unwrap();
                // That of the drive is larger.
                admin.resize(&new_volume, bytes_in(image.len() as u64), true).unwrap();
                self.volumes.insert(Some(new_volume), Modelled { image, snapshots: Vec::new() });
            }
            (9, ..) => {
                admin.create(new_volume.clone(), bytes_in(300), &none).unwrap();
                self.volumes.insert(
                    Some(new_volume),
                    Modelled { image: vec![0; 300], ..Modelled::default() },
                );
            }
            (12, _, Some(old)) => {
                let blocks = self.random.usize(1..MOST_BLOCKS);
                admin.resize(old, bytes_in(blocks as u64), true).unwrap();
                modelled.image.resize(blocks, 0);
            }
            (13, _, Some(old)) => {
                admin.rename(old, &new_volume).unwrap();
                let modelled = self.volumes.remove(&key).unwrap();
                self.volumes.insert(Some(new_volume), modelled);
            }
            (14, Some(at), _) => {
                modelled.snapshots.truncate(at + 1);
                let ((name, image), size) = (modelled.snapshots[at].clone(), modelled.image.len());
                admin.roll_back(std::slice::from_ref(volume), &name, (true, true)).unwrap();
                modelled.image = image;
                modelled.image.resize(size.max(modelled.image.len()), 0);
            }
            (15..18, Some(at), _) => {
                admin
                    .delete_snapshots(&[volume.path(&modelled.snapshots.remove(at).0)], true)
                    .unwrap();
            }
            (18, ..) => {
                let Some(old) = self.random.choice(&all).and_then(|it| it.name()) else { return };
                admin.delete(old, false).unwrap();
                self.volumes.remove(&Some(old.clone()));
            }
            _ => (0..self.random.u8(..4))
                .for_each(|_| _ = rig.stack().drive.layout.maintain().unwrap()),
        }
    }

    #[track_caller]
    pub fn expect_content(&self, rig: &Rig, with_snapshots: bool) {
        for (name, Modelled { image, snapshots }) in &self.volumes {
            let volume = rig.stack().volume_named(name.as_ref()).unwrap();
            expect_image(&*volume.controller, image, &volume.title());
            for (snapshot, image) in snapshots.iter().filter(|_| with_snapshots) {
                let path = SnapshotPath::new(name.as_ref(), snapshot).to_string();
                expect_image(&volume.open_snapshot(snapshot).unwrap(), image, &path);
            }
        }
    }

    fn expect_figures(&self, rig: &Rig) {
        let stored = self.stored();
        for report in rig.admin().survey().unwrap() {
            let name = Some(report.name);
            let freed = bytes_in(stored - self.stored_without(Some((&name, None))));
            let size = bytes_in(self.volumes[&name].image.len() as u64);
            assert_eq!((report.freed_bytes, report.size), (Some(freed), size), "{name:?}");
        }
        for listed in rig.admin().survey_snapshots(&[]).unwrap() {
            let gone = (&listed.volume, Some(&listed.report.snapshot.name));
            let freed = bytes_in(stored - self.stored_without(Some(gone)));
            assert_eq!(listed.report.freed_bytes, Some(freed), "{gone:?}");
        }
        // A merge that a crash repeats may count a block out of a band twice.
        assert!(rig.stored_blocks() <= stored);
        let used =
            |rig: &Rig| Vec::from_iter(rig.stack().known_volumes().iter().map(|it| it.used_blocks));
        let counted = used(rig);
        rig.count_anew();
        assert_eq!((counted, rig.stored_blocks()), (used(rig), stored));
    }

    fn expect_changed_blocks(&self, rig: &Rig) {
        for (name, Modelled { image, snapshots }) in &self.volumes {
            let Some((base, old)) = snapshots.first() else { continue };
            let volume = rig.stack().volume_named(name.as_ref()).unwrap();
            let changes = volume
                .controller
                .changes(&volume.snapshot_id(base).unwrap(), bytes(0..image.len()));
            let changed = BTreeSet::from_iter(
                changes.unwrap().runs().iter().flat_map(runs::each).map(|it| it.0),
            );
            for (at, version) in image.iter().enumerate() {
                // A hole may have been written and trimmed since.
                let differs = *version != old.get(at).copied().unwrap_or(0);
                assert!(differs == changed.contains(&(at as u64)) || !differs && *version == 0);
            }
        }
    }
}

#[test]
fn volumes_share_just_what_a_model_says_and_hold_nothing_else() {
    let mut moved = 0;
    for seed in 0..cases("RAILYARD_VOLUME_CASES", 6) {
        println!("seed {seed}");
        let (mut rig, mut model) =
            (Rig::new("array.layout=shingled library.slots=2"), Model::new(seed));
        for step in 1..=600 {
            model.step(&rig, 3500);
            if step % 7 == 0 && model.random.u8(..4) == 0 {
                rig.stack().flush().unwrap();
                moved += rig.number("moved_bytes");
                rig.cut(step);
                rig.start();
                model.expect_content(&rig, false);
            }
            if step % 100 == 0 {
                model.expect_changed_blocks(&rig);
                model.expect_figures(&rig);
                model.expect_content(&rig, true);
            }
        }
        rig.expect_sound();
    }
    assert!(moved > 0, "the cleaner has never run");
}
