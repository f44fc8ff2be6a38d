//! How much more each volume may store: what the array holds, less what is reserved for the others.
//! And how much more the manifest can list.
//!
//! Checkpoints add leaves without asking. So while any volume has a reservation, writes outside
//! one leave an allowance for them.

use super::LogWriter;
use crate::base::{Block, Result, VolumeBlock, VolumeId, Wait, runs};
use crate::volume::shingled::map::{Layer, LayerId};
use crate::volume::{Holder, VolumeSpec};

/// The most that the manifest takes for a layer, and for a volume beside its layers and its clients.
const LAYER_BYTES: usize = 200;
const VOLUME_BYTES: usize = 300;
/// No new layer takes the last of its room, so that holds can be moved and clients evicted.
const SPARE_BYTES: usize = 8 << 10;
/// Each checkpoint writes it twice.
const MAX_MANIFEST_BYTES: u64 = 8 << 20;

/// Something more for the manifest.
#[derive(Clone, Copy)]
pub enum ManifestEntry<'a> {
    Volume(&'a VolumeSpec),
    Layers(usize),
    Bytes(usize),
}

fn volume_bytes(spec: &VolumeSpec) -> usize {
    VOLUME_BYTES + spec.access.bytes()
}

fn layer_bytes(layer: &Layer) -> usize {
    LAYER_BYTES + layer.annotation.holds.iter().map(Holder::bytes).sum::<usize>()
}

impl LogWriter {
    /// How many blocks more the array can take for a volume.
    pub fn room_for(&self, volume: VolumeId) -> u64 {
        let shared = self.log.shared();
        let map = shared.map.read();
        let reserved = map.reserved_against(volume);
        let own = map.outline.spec(volume).map_or(0, |it| it.reservation);
        let own = own.saturating_sub(map.used_by(volume));
        let free =
            shared.shape.capacity_blocks.saturating_sub(self.log.bands().live_blocks + reserved);
        let for_leaves = if map.has_reservations() { shared.shape.leaf_allowance() } else { 0 };
        free.saturating_sub(for_leaves).max(free.min(own))
    }

    /// Makes sure that the manifest has room for one more entry, and says whether it has.
    pub fn can_list(&mut self, entry: ManifestEntry<'_>) -> Result<bool> {
        let shared = self.log.shared().clone();
        let has_volumes = shared.map.read().outline.last_volume != VolumeId::DRIVE;
        let added = match entry {
            ManifestEntry::Volume(spec) => volume_bytes(spec) + LAYER_BYTES + SPARE_BYTES,
            ManifestEntry::Layers(count) if has_volumes => count * LAYER_BYTES + SPARE_BYTES,
            ManifestEntry::Bytes(bytes @ 1..) if has_volumes => bytes,
            // It was sized for all that the drive can have.
            _ => return Ok(true),
        };
        let most = shared.shape.most_manifest_bytes();
        let most = most.saturating_sub(shared.shape.table_bytes()).min(MAX_MANIFEST_BYTES);
        let listed = || {
            let outline = &shared.map.read().outline;
            let volumes = outline.specs().map(|it| volume_bytes(it.1));
            volumes.chain(outline.layers.values().map(layer_bytes)).sum::<usize>()
                + outline.heirs.len() * 2 * size_of::<LayerId>()
        };
        while (listed() + added) as u64 > most {
            self.make_room(0)?;
            if !self.merge()? {
                return Ok(false);
            }
        }
        Ok(true)
    }

    pub fn account_all(&mut self) -> Result<()> {
        self.log.account_all()
    }

    /// Frees and counts anew until it `is_enough`, and says whether it is.
    pub fn shed_until(&mut self, is_enough: impl Fn(&Self) -> bool) -> Result<bool> {
        while !is_enough(self) {
            self.log.account_all()?;
            self.make_room(0)?;
            if !is_enough(self) && !self.shed()? {
                return Ok(false);
            }
        }
        Ok(true)
    }

    /// How many of `blocks` to write to a layer next. It is none if there is no room for the first.
    pub fn next_batch(
        &mut self,
        layer: LayerId,
        blocks: &[(VolumeBlock, &Block)],
    ) -> Result<usize> {
        let blocks = &blocks[..blocks.len().min(self.batch_blocks() as usize)];
        // The drive fits by itself.
        let is_alone = self.log.shared().map.read().outline.layers.len() == 1;
        if is_alone || self.room_for(layer.volume()) >= blocks.len() as u64 {
            return Ok(blocks.len());
        }
        self.log.account_all()?;
        self.shed_until(|writer| writer.fitting(layer, &blocks[..1]) > 0)?;
        Ok(self.fitting(layer, blocks))
    }

    /// How many of the first `blocks` there is room for. One that replaces another takes none.
    fn fitting(&self, layer: LayerId, blocks: &[(VolumeBlock, &Block)]) -> usize {
        let (shared, mut room) = (self.log.shared(), self.room_for(layer.volume()));
        let growth = |run: std::ops::Range<VolumeBlock>| {
            let view = shared.map.read().view_of(layer, run.clone(), usize::MAX);
            let unstored = view.unstored(&shared.nodes, Wait::Yes).unwrap_or(vec![run.clone()]);
            runs::each(&run).map(move |at| u64::from(unstored.iter().any(|it| it.contains(&at))))
        };
        let each = runs::of(blocks.iter().map(|(at, _)| *at)).into_iter().flat_map(growth);
        each.take_while(|growth| room.checked_sub(*growth).map(|left| room = left).is_some())
            .count()
    }
}
