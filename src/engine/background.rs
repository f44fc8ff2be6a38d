//! The threads that drive the stack when no client does.

use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;
use std::time::Duration;

use crossbeam::sync::Parker;
use tracing::warn;

use super::Engine;
use super::gauges::GaugeReader;
use super::jobs::Job;
use crate::base::Progress;
use crate::volume::controller::WriteBack;

const POLL_INTERVAL: Duration = Duration::from_secs(1);
const LAYOUT_INTERVAL: Duration = Duration::from_millis(100);

type Task = Box<dyn FnMut(&Engine) -> Duration + Send>;

/// `writer` wakes the thread that commits the buffer.
pub fn start(engine: &Arc<Engine>, writer: Parker) -> io::Result<()> {
    let changing: [(_, _, Task); _] = [
        ("write-back", writer, Box::new(write_back())),
        ("rebuild", Parker::new(), Box::new(rebuild)),
        ("layout", Parker::new(), Box::new(maintain_layout())),
        ("migration", Parker::new(), Box::new(super::migrate::migrate_when_idle())),
        ("snapshots", Parker::new(), Box::new(super::schedule::run_snapshot_schedules())),
        ("scrub", Parker::new(), Box::new(super::schedule::run_scrubs())),
        ("spares", Parker::new(), Box::new(super::spares::use_spares)),
    ];
    let watching: [(_, _, Task); _] = [
        ("monitor", Parker::new(), Box::new(monitor)),
        ("gauges", Parker::new(), Box::new(read_gauges)),
        ("events", Parker::new(), Box::new(super::watch::emit_events())),
    ];
    for (name, parker, mut task) in changing.into_iter().filter(|_| !engine.frozen).chain(watching)
    {
        let own = engine.clone();
        engine.jobs.repeat(name, parker, move || task(&own))?;
    }
    Ok(())
}

fn write_back() -> impl FnMut(&Engine) -> Duration + Send {
    let mut all = BTreeMap::new();
    move |engine| {
        let (mut before, mut more) = (std::mem::take(&mut all), false);
        for (volume, controller) in engine.stack.controllers() {
            let mut write_back = before.remove(&volume).unwrap_or_else(WriteBack::new);
            more |= write_back.step(&controller);
            all.insert(volume, write_back);
        }
        engine.stack.tend_battery();
        if more { Duration::ZERO } else { POLL_INTERVAL }
    }
}

fn monitor(engine: &Engine) -> Duration {
    engine.stack.poll();
    engine.replacer.relock_libraries();
    let mut report = engine.stack.array.report();
    engine.spares.describe(&mut report);
    engine.rebuild_timer.note(&report);
    engine.upkeep.poll(false);
    engine.locks.remote().age_cache();
    let _ = engine.injector.save_front_faults();
    engine.stack.clock().trace().inspect(|trace| trace.flush());
    super::process::release_memory();
    POLL_INTERVAL
}

fn read_gauges(engine: &Engine) -> Duration {
    engine.settings.copy_to_libraries();
    if engine.serving {
        let _ = engine.gauges.refresh(engine, GaugeReader::Background);
    }
    POLL_INTERVAL
}

fn rebuild(engine: &Engine) -> Duration {
    let _ = engine.jobs.run(Job::Rebuild, Progress::UNWATCHED, |progress| {
        while engine.stack.array.rebuilder().step() {
            progress.reach(0.0)?;
        }
        Ok(())
    });
    POLL_INTERVAL / 4
}

fn maintain_layout() -> impl FnMut(&Engine) -> Duration + Send {
    let mut failing = false;
    move |engine| {
        let result = engine.stack.drive.layout.maintain();
        if let (Err(error), false) = (&result, std::mem::replace(&mut failing, result.is_err())) {
            warn!("the layout's background work is paused: {error}");
        }
        match result {
            Ok(true) => Duration::ZERO,
            Ok(false) => LAYOUT_INTERVAL,
            Err(_) => POLL_INTERVAL,
        }
    }
}
