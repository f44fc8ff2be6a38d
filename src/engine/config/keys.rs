//! Every setting's name and limits, in one table that parsing, checking and writing all use.

use toml_edit::Value;

use super::snapshot::MAX_KEPT;
use super::value::{
    Bytes, COMMAND, DirectoryPath, DirectoryPaths, Number, OneOf, Optional, Switch, Time,
    ValueKind, or_auto, or_off,
};
use super::worm::WormConfig;
use super::{Config, ConfigError, LayoutKind, ReadMode, Setting};
use crate::base::{MAX_DATA_LIBRARIES, MAX_DRIVES, MAX_PARITY_LIBRARIES, MAX_SLOTS};
use crate::model::clock::TimingMode;
use crate::model::physics::Order;
use crate::model::planning::worm::Merge;
use crate::volume::controller::WriteMode;
use crate::volume::staging::{Evict, MAX_STAGING_BYTES, MIN_STAGING_BYTES};

/// When a setting can change.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mutability {
    /// Never: it is in the labels.
    Fixed,
    Restart,
    Live,
}

pub struct Key {
    pub name: &'static str,
    pub mutability: Mutability,
    allowed: fn() -> String,
    is_free_text: fn() -> bool,
    get: fn(&Config) -> Value,
    set: fn(&mut Config, &Setting) -> Option<()>,
}

macro_rules! keys {
    ($($name:literal, $mutability:ident, $($field:ident).+, $kind:expr;)*) => {
        &[$(Key {
            name: $name,
            mutability: Mutability::$mutability,
            allowed: || $kind.allowed(),
            is_free_text: || $kind.is_free_text(),
            get: |config| $kind.show(&config.$($field).+),
            set: |config, setting| $kind.parse(setting).map(|value| config.$($field).+ = value),
        }),*]
    };
}

const KIB: u64 = 1 << 10;
const MIB: u64 = 1 << 20;
const GIB: u64 = 1 << 30;
const TB: u64 = 1_000_000_000_000;

const LAYOUTS: OneOf<LayoutKind> = OneOf(&[
    ("direct", LayoutKind::Direct),
    ("shingled", LayoutKind::Shingled),
    ("worm", LayoutKind::Worm),
]);
const WRITE_MODES: OneOf<WriteMode> = OneOf(&[
    ("buffered", WriteMode::Buffered),
    ("verified", WriteMode::Verified),
    ("bufferless", WriteMode::Bufferless),
]);
const READ_MODES: OneOf<ReadMode> =
    OneOf(&[("buffered", ReadMode::Buffered), ("bufferless", ReadMode::Bufferless)]);
const TIMING_MODES: OneOf<TimingMode> = OneOf(&[
    ("off", TimingMode::Off),
    ("virtual", TimingMode::Virtual),
    ("real", TimingMode::Real),
]);
const ORDERS: OneOf<Order> =
    OneOf(&[("nearest", Order::Nearest), ("first-come", Order::FirstCome)]);
const EVICTIONS: OneOf<Option<Evict>> =
    OneOf(&[("auto", None), ("lru", Some(Evict::Lru)), ("largest", Some(Evict::Largest))]);
const MERGES: OneOf<Merge> = OneOf(&[("full", Merge::Full), ("partial", Merge::Partial)]);
const RATE: Bytes = Bytes(KIB..=TB, 1);
const TIME: Time = Time(0.0..=600.0);
const KEPT: Optional<Number<u8>> = or_off(Number(1..=MAX_KEPT));
const YEAR: Time = Time(0.0..=365.0 * 86_400.0);

pub const KEYS: &[Key] = keys! {
    "array.data_libraries", Fixed, data_libraries, Number(1..=MAX_DATA_LIBRARIES);
    "array.parity_libraries", Fixed, parity_libraries, Number(1..=MAX_PARITY_LIBRARIES);
    "array.stripe_unit", Fixed, stripe_unit, Bytes(4 * KIB..=256 * KIB, 4 * KIB);
    "array.layout", Fixed, layout, LAYOUTS;
    "array.paths", Restart, paths, DirectoryPaths;
    "array.spares", Live, spares, DirectoryPaths;
    "array.spare_after", Live, spare_after, YEAR;
    "array.timeout", Live, timeout, Time(0.1..=86_400.0);
    "library.slots", Fixed, slots, Number(1..=MAX_SLOTS);
    "library.drives", Fixed, drives, Number(1..=MAX_DRIVES);
    "disc.size", Fixed, disc_size, Bytes(4 * MIB..=32 * TB, 1);
    "controller.write_mode", Live, write_mode, WRITE_MODES;
    "controller.read_mode", Live, read_mode, READ_MODES;
    "controller.buffer", Restart, buffer, Bytes(64 * KIB..=64 * GIB, 1);
    "controller.battery", Restart, battery, or_off(DirectoryPath);
    "timing.mode", Live, timing, TIMING_MODES;
    "timing.speedup", Live, speedup, Number(0.001..=1e9);
    "timing.picker_travel", Live, physics.picker_travel, TIME;
    "timing.picker_handling", Live, physics.picker_handling, TIME;
    "timing.load", Live, physics.load, TIME;
    "timing.unload", Live, physics.unload, TIME;
    "timing.drive_rate", Live, physics.drive_rate, RATE;
    "timing.drive_buffer", Live, physics.drive_buffer, Bytes(4 * KIB..=4 * GIB, 1);
    "timing.sector", Live, physics.sector, Bytes(512..=4 * KIB, 512);
    "timing.ecc_block", Live, physics.ecc_block, Bytes(512..=MIB, 512);
    "timing.inner_track_sectors", Live, physics.inner_track_sectors, Number(1..=1 << 20);
    "timing.outer_track_sectors", Live, physics.outer_track_sectors, Number(1..=1 << 20);
    "timing.span_tracks", Live, physics.span_tracks, Number(1..=1 << 20);
    "timing.span_time", Live, physics.span_time, TIME;
    "timing.seek_min", Live, physics.seek_min, TIME;
    "timing.seek_max", Live, physics.seek_max, TIME;
    "timing.command_time", Live, physics.command_time, TIME;
    "timing.library_bus_rate", Live, physics.library_bus_rate, RATE;
    "timing.host_bus_rate", Live, physics.host_bus_rate, RATE;
    "timing.read_order", Live, physics.read_order, ORDERS;
    "timing.mount_order", Live, physics.mount_order, ORDERS;
    "shingled.spare", Fixed, shingled.spare, Number(0.01..=0.9);
    "shingled.band", Fixed, shingled.band, or_auto(Bytes(4 * KIB..=TB, 4 * KIB));
    "shingled.track", Fixed, shingled.track, or_auto(Bytes(4 * KIB..=16 * MIB, 4 * KIB));
    "shingled.overlap", Fixed, shingled.overlap, Number(1..=16);
    "faults.power_cut", Restart, power_cut, Switch;
    "scrub.every", Live, scrub_every, or_off(YEAR);
    "snapshot.every", Live, snapshot.every, or_off(YEAR);
    "snapshot.before", Live, snapshot.before, COMMAND;
    "snapshot.after", Live, snapshot.after, COMMAND;
    "snapshot.keep", Live, snapshot.own.last, KEPT;
    "snapshot.keep_hourly", Live, snapshot.own.hourly, KEPT;
    "snapshot.keep_daily", Live, snapshot.own.daily, KEPT;
    "snapshot.keep_weekly", Live, snapshot.own.weekly, KEPT;
    "snapshot.keep_monthly", Live, snapshot.own.monthly, KEPT;
    "receive.keep", Live, snapshot.received.last, KEPT;
    "receive.keep_hourly", Live, snapshot.received.hourly, KEPT;
    "receive.keep_daily", Live, snapshot.received.daily, KEPT;
    "receive.keep_weekly", Live, snapshot.received.weekly, KEPT;
    "receive.keep_monthly", Live, snapshot.received.monthly, KEPT;
    "backup.max_age", Live, max_backup_age, or_off(YEAR);
    "events.command", Live, events_command, COMMAND;
    "hook.timeout", Live, hook_timeout, Time(0.1..=86_400.0);
    "staging.size", Restart, staging.size, or_off(Bytes(MIN_STAGING_BYTES..=MAX_STAGING_BYTES, 1));
    "staging.paths", Restart, staging.paths, DirectoryPaths;
    "staging.evict", Restart, staging.evict, EVICTIONS;
    "staging.idle", Live, staging.idle, or_off(YEAR);
    "worm.bucket", Fixed, worm.bucket, Bytes(4 * KIB..=WormConfig::MAX_BUCKET.0, 4 * KIB);
    "worm.max_groups", Fixed, worm.max_groups, Number(1..=64);
    "worm.merge", Fixed, worm.merge, MERGES;
    "worm.spare", Fixed, worm.spare, Number(0.0..=0.99);
    "worm.snapshot_every", Live, worm.snapshot_every, or_off(YEAR);
    "worm.dedup", Restart, worm.dedup, Switch;
    "worm.dedup_run", Restart, worm.dedup_run, Bytes(4 * KIB..=WormConfig::MAX_DEDUP_RUN.0, 4 * KIB);
    "worm.dedup_memory", Restart, worm.dedup_memory, Bytes(4 * KIB..=TB, 1);
    "tls.certificates", Restart, certificates, or_off(DirectoryPath);
    "tls.verify_peer", Restart, verify_peer, Switch;
};

impl Key {
    /// Whether it names a path or a command, or goes with one that does.
    pub fn is_about_host(&self) -> bool {
        const NAMES: [&str; 6] = [
            "array.paths",
            "array.spares",
            "controller.battery",
            "staging.paths",
            "staging.size",
            "tls.",
        ];
        (self.is_free_text)() || NAMES.iter().any(|name| self.name.starts_with(name))
    }
}

/// A value as a message shows it.
fn plain(value: &Value) -> String {
    value.as_str().map_or_else(|| value.to_string().trim().to_owned(), str::to_owned)
}

impl Setting {
    pub fn key(&self) -> Result<&'static Key, ConfigError> {
        KEYS.iter().find(|key| key.name == self.key).ok_or_else(|| {
            let last = |name: &str| name.rsplit('.').next().unwrap_or_default().to_owned();
            let likeness = |key: &Key| {
                strsim::normalized_damerau_levenshtein(key.name, &self.key)
                    + strsim::normalized_damerau_levenshtein(&last(key.name), &last(&self.key))
            };
            let nearest = KEYS.iter().max_by(|a, b| likeness(a).total_cmp(&likeness(b)));
            let hint =
                |key: &Key| format!("Did you mean {}? It takes {}", key.name, (key.allowed)());
            let hint = nearest.map(hint).unwrap_or_default();
            ConfigError::UnknownKey { origin: self.origin.clone(), key: self.key.clone(), hint }
        })
    }
}

impl Config {
    /// These settings with more laid over them. The result is not yet checked as a whole.
    pub fn with(mut self, settings: &[Setting]) -> Result<Self, ConfigError> {
        for setting in settings {
            let key = setting.key()?;
            if !(key.is_free_text)() {
                setting.check_urls()?;
            }
            (key.set)(&mut self, setting).ok_or_else(|| ConfigError::BadValue {
                origin: setting.origin.clone(),
                key: key.name,
                given: format!("{:?}", plain(&setting.value)),
                allowed: (key.allowed)(),
            })?;
        }
        Ok(self)
    }

    /// The same for an array that exists, whose fixed settings must stay as they are.
    pub fn changed_by(&self, settings: &[Setting]) -> Result<Self, ConfigError> {
        let mut changed = self.clone().with(settings)?;
        // Files and commands from before the array grew keep working.
        let first = self.first_geometry();
        if (first.slots..self.slots).contains(&changed.slots) {
            changed.slots = self.slots;
        }
        if (first.data_libraries..self.data_libraries).contains(&changed.data_libraries) {
            changed.data_libraries = self.data_libraries;
        }
        if (first.parity_libraries..self.parity_libraries).contains(&changed.parity_libraries) {
            changed.parity_libraries = self.parity_libraries;
        }
        if changed.paths.len() >= first.libraries().len() {
            changed.paths.extend(self.paths.iter().skip(changed.paths.len()).cloned());
        }
        for key in KEYS.iter().filter(|key| key.mutability == Mutability::Fixed) {
            let [stored, given] = [self, &changed].map(|config| plain(&(key.get)(config)));
            if stored != given {
                return Err(ConfigError::Fixed { key: key.name, stored, given });
            }
        }
        changed.check().map(|()| changed)
    }

    /// The names and values of the settings that `keep` picks.
    pub fn values(&self, keep: impl Fn(&Key) -> bool) -> Vec<(&'static str, Value)> {
        KEYS.iter().filter(|key| keep(key)).map(|key| (key.name, (key.get)(self))).collect()
    }

    /// One setting's value, as a message shows it.
    pub fn shown(&self, name: &str) -> String {
        self.values(|key| key.name == name).iter().map(|(_, value)| plain(value)).collect()
    }

    pub fn is_default(&self, key: &Key) -> bool {
        plain(&(key.get)(self)) == plain(&(key.get)(&Self::default()))
    }

    /// The settings worth writing down: the fixed ones that bear on the layout, and those that are not
    /// the default.
    pub fn notable(&self) -> Vec<(&'static str, Value)> {
        let is_other_layout = |section| {
            LAYOUTS.0.iter().any(|(name, layout)| *name == section && *layout != self.layout)
        };
        self.values(|key| {
            let section = key.name.split('.').next().unwrap_or_default();
            (key.mutability == Mutability::Fixed && !is_other_layout(section))
                || !self.is_default(key)
        })
    }
}
