//! What is stored of a named volume beside its blocks.

use std::fmt;

use serde::{Deserialize, Serialize};

use super::Guid;

pub const MAX_VOLUMES: usize = 4096;
/// One exbibyte.
pub const MAX_VOLUME_BLOCKS: u64 = 1 << 48;
// With these limits a volume's record fits in one block.
pub const MAX_CERTIFICATES: usize = 16;
pub const MAX_EVICTED: usize = 16;
pub const MAX_CLIENT_BYTES: usize = 100;
const MAX_NAME_BYTES: usize = 64;

/// It has no `@`, so that `VOLUME@SNAPSHOT` can be read in one way only.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(try_from = "String")]
pub struct VolumeName(String);

#[derive(Debug, thiserror::Error)]
#[error(
    "a volume's name is 1 to {MAX_NAME_BYTES} letters, digits and . _ -, and begins with a letter \
     or a digit, not {0:?}"
)]
pub struct BadVolumeName(String);

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct VolumeSpec {
    pub name: VolumeName,
    /// Its copy on a backup's target has the same.
    pub guid: Guid,
    /// Seconds since 1970.
    pub created: u64,
    pub blocks: u64,
    /// The most blocks that it and its snapshots may store.
    pub quota: Option<u64>,
    /// So many blocks of the array are kept for it and its snapshots.
    pub reservation: u64,
    pub access: Access,
    pub schedule: Schedule,
    /// How many automatic snapshots it keeps, in place of the array's tiers.
    pub keep: Option<u8>,
}

/// Who may use a volume.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Access {
    pub one_writer: bool,
    /// Unless it is empty, a client needs a certificate that has one of these names.
    pub certificates: Vec<String>,
    /// The clients that are kept out, oldest first.
    pub evicted: Vec<String>,
}

/// When a volume gets its automatic snapshots.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum Schedule {
    /// At the same instant as the drive.
    #[default]
    Array,
    Off,
    EverySeconds(u64),
}

impl VolumeSpec {
    pub fn new(name: VolumeName, guid: Guid, created: u64, blocks: u64) -> Self {
        let (quota, reservation, access, schedule, keep) = Default::default();
        Self { name, guid, created, blocks, quota, reservation, access, schedule, keep }
    }

    pub fn is_within_limits(&self) -> bool {
        let Access { certificates, evicted, .. } = &self.access;
        (1..=MAX_VOLUME_BLOCKS).contains(&self.blocks)
            && self.reservation.max(self.quota.unwrap_or(0)) <= MAX_VOLUME_BLOCKS
            && certificates.len() <= MAX_CERTIFICATES
            && evicted.len() <= MAX_EVICTED
            && certificates.iter().chain(evicted).all(|it| it.len() <= MAX_CLIENT_BYTES)
    }
}

impl Access {
    /// That of a clone, or of a backup.
    pub fn for_a_copy(&self) -> Self {
        Self { evicted: Vec::new(), ..self.clone() }
    }

    /// What its names take to store.
    pub fn bytes(&self) -> usize {
        self.certificates.iter().chain(&self.evicted).map(|it| it.len() + 1).sum()
    }
}

impl VolumeName {
    pub fn as_str(&self) -> &str {
        &self.0
    }

    /// This name, or else the first with `.NUMBER` at its end that is free.
    pub fn or_numbered(&self, is_taken: impl Fn(&Self) -> bool) -> Self {
        Self(super::snapshot_name::or_numbered(&self.0, |name| is_taken(&Self(name.to_owned()))))
    }
}

impl TryFrom<String> for VolumeName {
    type Error = BadVolumeName;

    fn try_from(name: String) -> Result<Self, BadVolumeName> {
        let is_plain = name.chars().all(|c| c.is_ascii_alphanumeric() || "._-".contains(c))
            && name.starts_with(|c: char| c.is_ascii_alphanumeric());
        if is_plain && name.len() <= MAX_NAME_BYTES {
            Ok(Self(name))
        } else {
            Err(BadVolumeName(name))
        }
    }
}

impl fmt::Display for VolumeName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.0)
    }
}
