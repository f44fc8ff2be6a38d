//! An array in memory, and everything that a test may do to it.

use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::{Arc, LazyLock};

use super::meter::{Meter, MeteredStore};
use crate::array::{Array, ArrayOptions, ArrayState, FoundLabels, Scrub};
use crate::base::{
    ArrayId, Counters, Error, FileBudget, LibraryId, Place, Progress, Result, Role, Slot,
    VolumeBlock, Wait,
};
use crate::engine::config::{Config, Setting};
use crate::engine::{
    BackupTerms, IncomingStream, Stack, StackOptions, VolumeAdmin, controller_directory,
};
use crate::hardware::library::{Fault, Flaw, FlawKind, Part};
use crate::store::{
    ControllerId, Format, LeaseMode, MemoryCluster, MemoryStore, RoutedStore, Stamp, Store,
    VolatileStore,
};
use crate::volume::backup::{SendOptions, StreamReader};
use crate::volume::controller::battery::{Boot, Host};
use crate::volume::shingled::VolumeError;
use crate::volume::{
    Figure, Guid, MAX_VOLUME_BLOCKS, SnapshotError, SnapshotName, Volume, VolumeSpec,
};

const DIRECTORY: &str = "/array";
const SMALL: &str = "array.data_libraries=3 array.stripe_unit=16K library.slots=3 disc.size=4M \
                     controller.buffer=512K";

pub const ON_TMPFS: &str = "controller.battery=/tmpfs";
pub const ON_DISK: &str = "controller.battery=/battery";

pub struct Rig {
    pub disk: MemoryStore,
    pub power: VolatileStore,
    /// For the libraries whose paths are URLs.
    pub cluster: MemoryCluster,
    pub config: Config,
    pub open_files: usize,
    cuts: bool,
    runs: u64,
    boots: u128,
    stack: Option<Arc<Stack>>,
}

/// The default settings, changed by words of the form `KEY=VALUE`.
pub fn settings(words: &str) -> Config {
    changed(Config::default(), words)
}

fn changed(config: Config, words: &str) -> Config {
    let parse = |word| Setting::from_argument(word, Path::new("/")).unwrap();
    let config = config.with(&words.split_whitespace().map(parse).collect::<Vec<_>>()).unwrap();
    config.check().unwrap();
    config
}

/// Bytes that differ from those of any other place or version.
pub fn pattern(bytes: Range<u64>, version: u64) -> Vec<u8> {
    let word = |index: u64| {
        ((index + 1).wrapping_mul(0x9e37_79b9_7f4a_7c15) ^ version << 20).to_le_bytes()
    };
    let mut words = Vec::with_capacity((bytes.end - bytes.start) as usize / 8 + 2);
    words.extend((bytes.start / 8..bytes.end.div_ceil(8)).map(word));
    words.as_flattened()[bytes.start as usize % 8..][..(bytes.end - bytes.start) as usize].to_vec()
}

/// Keeps the kind of the drive's own error, which its excuse depends on.
pub fn failed(error: impl Into<anyhow::Error>) -> Error {
    let error = error.into();
    let own = error.chain().find_map(|cause| match cause.downcast_ref() {
        Some(SnapshotError::Volume(own)) => Some(own),
        _ => match cause.downcast_ref() {
            Some(VolumeError::Snapshot(SnapshotError::Volume(own))) => Some(own),
            _ => cause.downcast_ref::<Error>(),
        },
    });
    own.cloned().unwrap_or_else(|| Error::host(std::io::Error::other(format!("{error:#}"))))
}

impl Rig {
    /// Makes and starts a small array, with more settings.
    pub fn new(words: &str) -> Self {
        Self::with_id(words, 1)
    }

    /// The same, but faster, because it keeps nothing to undo writes with.
    pub fn without_cuts(words: &str) -> Self {
        let mut rig = Self::new(words);
        rig.cuts = false;
        rig.restart();
        rig
    }

    pub fn skip_runs(&mut self, count: u64) {
        self.runs += count;
    }

    /// From the next start on.
    pub fn allow_cuts(&mut self) {
        self.cuts = true;
    }

    pub fn with_id(words: &str, id: u128) -> Self {
        Self::stamped(words, Stamp { array: ArrayId(id), format: Format::NEWEST })
    }

    pub fn in_format(words: &str, format: Format) -> Self {
        Self::stamped(words, Stamp { array: ArrayId(1), format })
    }

    fn stamped(words: &str, stamp: Stamp) -> Self {
        let (disk, config) = (MemoryStore::default(), settings(&format!("{SMALL} {words}")));
        let power = VolatileStore::new(Arc::new(disk.clone()));
        let cluster = MemoryCluster::new(stamp.array.0 as u64);
        let mut rig = Self {
            disk,
            power,
            cluster,
            config,
            open_files: 1000,
            cuts: true,
            runs: 0,
            boots: 0,
            stack: None,
        };
        Stack::create(&*rig.store(false), stamp, &rig.config, Path::new(DIRECTORY)).unwrap();
        rig.start();
        rig
    }

    /// A copy of the array as its files are now, not yet started.
    pub fn fork(&self) -> Self {
        let (disk, config) = (self.disk.fork(), self.config.clone());
        let power = VolatileStore::new(Arc::new(disk.clone()));
        Self {
            disk,
            power,
            cluster: MemoryCluster::new(0),
            config,
            runs: self.runs << 20,
            stack: None,
            ..*self
        }
    }

    /// That of a new process.
    fn store(&self, cuts: bool) -> Arc<dyn Store> {
        static CONTROLLER: LazyLock<ControllerId> =
            LazyLock::new(|| ControllerId::in_directory(Path::new("/")));
        Arc::new(RoutedStore {
            remote: self.cluster.store(&self.power, CONTROLLER.clone(), LeaseMode::Own).into(),
            local: if cuts { Arc::new(self.power.clone()) } else { Arc::new(self.disk.clone()) },
        })
    }

    pub fn try_start(&mut self) -> anyhow::Result<()> {
        self.start_on(self.store(self.cuts))
    }

    /// Until the next start, the meter counts what the files are asked to do.
    pub fn restart_metered(&mut self) -> Arc<Meter> {
        let meter = Arc::<Meter>::default();
        self.stop();
        self.start_on(Arc::new(MeteredStore(self.store(false), meter.clone()))).unwrap();
        meter
    }

    fn start_on(&mut self, store: Arc<dyn Store>) -> anyhow::Result<()> {
        let directory = Path::new(DIRECTORY);
        let libraries = self.config.library_directories(directory);
        let found = FoundLabels::read(&*store, Some(&self.controller()), &libraries)?;
        self.config = self.config.grown_to(&found.label.geometry);
        self.runs += 1;
        let own = store.clone();
        let volatile = move |path: &Path| path.starts_with("/tmpfs").then(|| own.clone());
        let host = Host { boot: Boot(self.boots), volatile: Some(Arc::new(volatile)) };
        let usage = StackOptions { has_writers: true, host, ..StackOptions::default() };
        let options = ArrayOptions {
            nonce: self.runs,
            store,
            clock: Arc::default(),
            replayable: true,
            files: FileBudget::new(self.open_files),
        };
        let stack = Stack::open(&options, found, &self.config, directory, usage)?;
        self.stack.insert(stack.into()).start(&self.config)
    }

    pub fn start(&mut self) {
        self.try_start().unwrap();
    }

    pub fn stop(&mut self) {
        self.stack.take().unwrap().close().unwrap();
    }

    pub fn restart(&mut self) {
        self.stop();
        self.start();
    }

    /// Ends the process without warning. The host's cache survives.
    pub fn crash(&mut self) {
        self.stack = None;
        self.power.set_fuse(None);
    }

    /// Ends the process and loses what was not synced.
    pub fn cut(&mut self, seed: u64) {
        self.disk.unbroken(|| self.power.cut(seed)).unwrap();
        self.boots += 1;
        self.crash();
    }

    /// Changes settings while the array runs.
    pub fn set(&mut self, words: &str) {
        self.config = changed(self.config.clone(), words);
        self.stack().configure(&self.config).unwrap();
    }

    pub fn grow(&mut self, slots: u16) -> anyhow::Result<()> {
        self.stack().grow(&self.config, slots).map(|grown| self.config = grown)
    }

    /// Its directory is the usual one. If it fails, the next start shows whether the array has it.
    pub fn add_library(&mut self, role: Role) -> anyhow::Result<()> {
        let (stack, directory) = (self.stack().clone(), Path::new(DIRECTORY));
        let path = directory.join(format!("library-{}", self.config.geometry().libraries().len()));
        let (library, grown) = stack.plan_library((&self.config, directory), role, &path)?;
        library.add()?;
        self.config = grown;
        Ok(())
    }

    pub fn send(
        &self,
        name: &SnapshotName,
        since: Option<&SnapshotName>,
        options: &SendOptions,
    ) -> anyhow::Result<Vec<u8>> {
        let (stack, mut stream) = (self.stack(), Vec::new());
        let preamble = stack
            .drive
            .preamble(name, since.map(|it| stack.drive.snapshot(it)).transpose()?.as_ref())?;
        stack
            .drive
            .send((name, since), (&preamble, options), &mut stream, Progress::UNWATCHED)
            .map(|_| stream)
    }

    /// Returns what could not be verified.
    pub fn receive(&self, stream: &[u8], name: &SnapshotName) -> anyhow::Result<Vec<String>> {
        self.receive_on(None, stream, name)
    }

    /// The same on a backup's terms.
    pub fn receive_on(
        &self,
        backup: Option<&BackupTerms>,
        stream: &[u8],
        name: &SnapshotName,
    ) -> anyhow::Result<Vec<String>> {
        let (mut reader, preamble) = StreamReader::open(stream)?;
        let arrival =
            IncomingStream { preamble: &preamble, name: name.clone(), clock: &|| 0, backup };
        self.stack().drive.receive(&mut reader, &arrival)
    }

    /// The modelled seconds that `work` takes.
    pub fn timed(&self, work: impl FnOnce()) -> f64 {
        let clock = self.stack().clock();
        let before = clock.modelled_seconds();
        work();
        clock.modelled_seconds() - before
    }

    /// None if the last start has failed before it had opened the array.
    pub fn opened(&self) -> Option<&Stack> {
        self.stack.as_deref()
    }

    pub fn stack(&self) -> &Arc<Stack> {
        self.stack.as_ref().expect("the array is running")
    }

    /// With no clients.
    pub fn admin(&self) -> VolumeAdmin {
        VolumeAdmin::new(self.stack().clone(), Arc::default(), Arc::default())
    }

    pub fn array(&self) -> &Array {
        &self.stack().array
    }

    pub fn volume(&self) -> &dyn Volume {
        &*self.stack().drive.controller
    }

    pub fn counters(&self) -> &Counters {
        &self.array().env().counters
    }

    pub fn is_direct(&self) -> bool {
        self.config.shown("array.layout") == "direct"
            && self.stack.as_ref().is_none_or(|stack| stack.drive.layout.report().is_empty())
    }

    pub fn is_worm(&self) -> bool {
        self.config.shown("array.layout") == "worm"
    }

    pub fn controller(&self) -> PathBuf {
        controller_directory(Path::new(DIRECTORY))
    }

    pub fn library(&self, library: u8) -> PathBuf {
        self.config.library_directories(Path::new(DIRECTORY)).swap_remove(library.into())
    }

    pub fn disc(&self, library: LibraryId, slot: Slot) -> PathBuf {
        self.library(library.0).join(format!("disc-{:04}", slot.0))
    }

    /// Writes a version of some bytes, and puts it on the discs.
    pub fn put(&self, bytes: Range<u64>, version: u64) {
        self.try_put(bytes, version).unwrap();
    }

    pub fn try_put(&self, bytes: Range<u64>, version: u64) -> Result<()> {
        self.volume().write(bytes.start, &pattern(bytes, version), Wait::Yes)?;
        self.volume().flush()?;
        self.migrate()
    }

    /// Empties staging, if there is any, so that the next read goes to the discs.
    pub fn migrate(&self) -> Result<()> {
        let staging = self.stack().staging.as_ref().filter(|staging| staging.is_on());
        staging
            .map_or(Ok(()), |staging| staging.migrator().migrate_all(Progress::UNWATCHED).map(drop))
    }

    #[track_caller]
    pub fn number(&self, name: &str) -> u64 {
        match self.figure(name) {
            Some(Figure::Bytes(number) | Figure::Count(number)) => number,
            other => panic!("{name} is {other:?}"),
        }
    }

    pub fn read(&self, bytes: Range<u64>) -> Result<Vec<u8>> {
        Self::read_from(self.volume(), bytes)
    }

    pub fn read_from(drive: &dyn Volume, bytes: Range<u64>) -> Result<Vec<u8>> {
        let mut out = vec![0xaa; (bytes.end - bytes.start) as usize];
        drive.read(bytes.start, &mut out, Wait::Yes).map(|()| out)
    }

    pub fn read_snapshot(&self, name: &SnapshotName, bytes: Range<u64>) -> Result<Vec<u8>> {
        let drive = self.stack().drive.open_snapshot(name);
        Self::read_from(&drive.ok_or(Error::SnapshotDeleted)?, bytes)
    }

    /// A figure that the layout reports.
    pub fn figure(&self, name: &str) -> Option<Figure> {
        let figures =
            self.stack().drive.layout.report().into_iter().flat_map(|section| section.figures);
        figures.into_iter().find(|(key, _)| key == name).map(|(_, figure)| figure)
    }

    #[track_caller]
    pub fn expect(&self, bytes: Range<u64>, version: u64) {
        assert!(
            self.read(bytes.clone()).unwrap() == pattern(bytes.clone(), version),
            "{bytes:?} is not at version {version}"
        );
    }

    /// Where the block that holds a byte is.
    pub fn place(&self, offset: u64) -> Place {
        self.array().geometry().place(
            self.stack().drive.layout.locate(VolumeBlock::containing(offset)).unwrap().unwrap(),
        )
    }

    /// Injects a fault without telling the controller.
    pub fn inject(&self, fault: Fault) {
        self.array().faults().change(|list| list.push(fault));
    }

    pub fn kill(&self, part: Part) {
        self.inject(Fault::Dead(part));
    }

    pub fn repair(&self, part: Part) {
        self.array().faults().repair(part);
        self.array().poll_now();
    }

    pub fn spoil(&self, kind: FlawKind, place: Place) {
        assert!(kind != FlawKind::Corrupt || self.array().scramble(place, false).unwrap());
        self.inject(Fault::Flaw(Flaw::at(kind, place, VolumeBlock(0))));
    }

    /// Polls, looks at every set, and returns the state without rebuilding anything.
    pub fn state(&self) -> ArrayState {
        self.array().poll_now();
        while self.array().rebuilder().survey() {}
        self.array().report().state
    }

    /// Does all the background work, and returns the state.
    pub fn run_until_idle(&self) -> ArrayState {
        self.array().poll_now();
        let _ = self.stack().drive.layout.start();
        for _ in 0..100_000 {
            if !self.array().rebuilder().step()
                && !self.stack().drive.layout.maintain().unwrap_or(false)
            {
                return self.array().report().state;
            }
        }
        panic!("the background work does not end");
    }

    /// The data that the shingled log counts as live, once it has been idle.
    pub fn stored_blocks(&self) -> u64 {
        (0..12).for_each(|_| _ = self.run_until_idle());
        self.number("log_live_bytes") / 4096 - self.number("leaves")
    }

    /// Has the shingled log do what it does before it refuses anything for want of room.
    pub fn count_anew(&self) {
        let mut spec = VolumeSpec::new("all".to_owned().try_into().unwrap(), Guid(0), 0, 1);
        spec.reservation = MAX_VOLUME_BLOCKS;
        let refusal = self.stack().volumes().unwrap().create(spec, None);
        assert!(matches!(refusal, Err(VolumeError::CannotReserve(_))));
    }

    /// Checks that every block and all parity are right, with nothing to repair.
    #[track_caller]
    pub fn expect_sound(&self) {
        assert_eq!(self.run_until_idle(), ArrayState::Healthy, "{:#?}", self.array().report());
        let report = Scrub::new(self.array()).all(Progress::UNWATCHED).unwrap();
        assert_eq!(
            (report.repaired_blocks, report.lost, report.degraded_sets),
            (0, vec![], vec![])
        );
        assert_eq!(self.counters().rewrites_refused.get(), 0);
    }
}
