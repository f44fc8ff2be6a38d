//! Which snapshots are automatic, and which of those have had their time.
//!
//! An automatic snapshot is named for the very second that it records. So it is known in any format,
//! and on any array that has received it.

use std::time::{Duration, SystemTime};

use crate::engine::config::{Retention, SnapshotConfig};
use crate::volume::{Annotation, Snapshot, SnapshotName};

const HOUR: u64 = 3600;
const DAY: u64 = 24 * HOUR;

/// Who takes a snapshot without being given its name.
#[derive(Clone, Copy, PartialEq)]
pub enum Taker {
    Schedule,
    Backup,
}

/// Seconds since 1970.
pub fn now() -> u64 {
    SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_secs()
}

/// In UTC.
fn timestamp(seconds: u64) -> String {
    // The last second that RFC 3339 can show.
    let time = SystemTime::UNIX_EPOCH + Duration::from_secs(seconds.min(253_402_300_799));
    humantime::format_rfc3339_seconds(time).to_string()
}

impl Taker {
    pub fn name_at(self, seconds: u64) -> SnapshotName {
        let prefix = if self == Self::Schedule { "auto" } else { "backup" };
        format!("{prefix}-{}", timestamp(seconds)).try_into().expect("it has only plain characters")
    }

    /// A name that was taken has got a number at its end.
    pub fn of(snapshot: &Snapshot) -> Option<Self> {
        let name = snapshot.name.to_string();
        let are_numbers = |text: &str| text.split('.').all(|it| it.parse::<u32>().is_ok());
        let name = name.split_once('.').filter(|it| are_numbers(it.1)).map_or(&*name, |it| it.0);
        let all = [Self::Schedule, Self::Backup];
        all.into_iter().find(|taker| taker.name_at(snapshot.created).to_string() == name)
    }
}

/// Dates a snapshot a second later if it would pass for an automatic one, so that it is never pruned.
pub fn by_hand(name: SnapshotName, now: u64) -> Snapshot {
    let snapshot = Snapshot::new(name, now);
    Snapshot { created: now + u64::from(Taker::of(&snapshot).is_some()), ..snapshot }
}

/// Whether a snapshot was taken here automatically, and may be deleted so. A backup's that has no id
/// is from a format without holds, and may be the base of the next backup.
pub fn is_own(snapshot: &Snapshot) -> bool {
    let Annotation { guid, is_received, .. } = snapshot.annotation;
    !is_received && Taker::of(snapshot).is_some_and(|it| it == Taker::Schedule || guid.is_some())
}

/// The automatic snapshots that no tier keeps. `all` are oldest first, and holds are not looked at.
pub fn expired<'a>(config: &SnapshotConfig, all: &'a [Snapshot]) -> Vec<&'a Snapshot> {
    let automatic = all.iter().filter(|it| Taker::of(it).is_some());
    let (received, mut own): (Vec<_>, Vec<_>) = automatic.partition(|it| it.annotation.is_received);
    own.retain(|it| is_own(it));
    let mut expired = beyond(&config.own, &own);
    if config.own.most() == 0 {
        expired.retain(|it| Taker::of(it) == Some(Taker::Backup));
    }
    if config.received.most() > 0 {
        expired.extend(beyond(&config.received, &received));
    }
    expired
}

/// Each tier keeps the newest snapshot in each of its last periods that have any. So a pause in the
/// snapshots, or a clock that has leapt, deletes nothing.
fn beyond<'a>(retention: &Retention, snapshots: &[&'a Snapshot]) -> Vec<&'a Snapshot> {
    let mut is_kept = vec![false; snapshots.len()];
    let mut keep = |count: Option<u8>, period: &dyn Fn(usize, u64) -> String| {
        let mut periods = Vec::new();
        for (index, snapshot) in snapshots.iter().enumerate().rev() {
            let period = period(index, snapshot.created);
            if periods.len() < count.unwrap_or(0).into() && !periods.contains(&period) {
                periods.push(period);
                is_kept[index] = true;
            }
        }
    };
    keep(retention.last, &|index, _| index.to_string());
    keep(retention.hourly, &|_, time| (time / HOUR).to_string());
    keep(retention.daily, &|_, time| (time / DAY).to_string());
    // Weeks begin on Monday, and 1970 began on a Thursday.
    keep(retention.weekly, &|_, time| ((time / DAY + 3) / 7).to_string());
    keep(retention.monthly, &|_, time| timestamp(time)[.."1970-01".len()].to_owned());
    snapshots.iter().zip(is_kept).filter(|(_, is_kept)| !is_kept).map(|(it, _)| *it).collect()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::volume::Guid;

    /// 2031-03-02T12:00:00Z, a Sunday.
    const NOW: u64 = 1_930_219_200;

    fn taken(taker: Taker, time: u64) -> Snapshot {
        let mut snapshot = Snapshot::new(taker.name_at(time), time);
        snapshot.annotation.guid = Some(Guid(time));
        snapshot
    }

    fn kept(config: &SnapshotConfig, all: &[Snapshot]) -> Vec<String> {
        let expired = expired(config, all);
        let kept = all.iter().filter(|it| !expired.contains(it));
        kept.map(|it| timestamp(it.created)[5..16].to_owned()).collect()
    }

    #[test]
    fn only_a_snapshot_that_is_named_for_its_time_is_automatic() {
        let own = taken(Taker::Schedule, NOW);
        let numbered = Snapshot { name: own.name.or_numbered(|it| *it == own.name), ..own.clone() };
        assert!([&own, &numbered].iter().all(|it| Taker::of(it) == Some(Taker::Schedule)));
        assert!(Taker::of(&by_hand(own.name, NOW)).is_none());
        assert!(Taker::of(&by_hand("auto-mine".to_owned().try_into().unwrap(), NOW)).is_none());
    }

    #[test]
    fn each_tier_keeps_the_newest_of_its_periods() {
        let half_hours = (0..48 * 70).rev().map(|count| taken(Taker::Schedule, NOW - count * 1800));
        let [last, hourly, daily, weekly, monthly] = [2, 3, 3, 2, 3].map(Some);
        let own = Retention { last, hourly, daily, weekly, monthly };
        assert_eq!(
            kept(&SnapshotConfig { own, ..Default::default() }, &Vec::from_iter(half_hours))
                .join(" "),
            "01-31T23:30 02-23T23:30 02-28T23:30 03-01T23:30 03-02T10:30 03-02T11:30 03-02T12:00"
        );
    }

    #[test]
    fn with_no_tiers_only_the_snapshots_that_a_backup_took_here_expire() {
        let mut all = [Taker::Schedule, Taker::Backup, Taker::Backup, Taker::Backup, Taker::Backup]
            .iter()
            .zip(1..)
            .map(|(taker, minute)| taken(*taker, NOW + 60 * minute))
            .collect::<Vec<_>>();
        all[2].annotation.guid = None;
        all[3..].iter_mut().for_each(|it| it.annotation.is_received = true);
        let mut config = SnapshotConfig::default();
        assert_eq!(expired(&config, &all), [&all[1]]);
        config.received.last = Some(1);
        assert_eq!(expired(&config, &all), [&all[1], &all[3]]);
    }
}
