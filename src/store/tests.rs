//! What every store must do.
//!
//! The one for Ceph needs a cluster, so it runs only when asked for. `RAILYARD_POOL` names its pool.

use std::io::{ErrorKind, IoSlice, IoSliceMut};
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use fastrand::Rng;

use super::*;

/// Over two of Ceph's objects, and no whole number of pages.
const BYTES: u64 = (9 << 20) + 1536;

fn names_behave(store: &dyn Store, directory: &Path) {
    let [a, b, c] = ["a", "b", "c"].map(|name| directory.join(name));
    let kind = |outcome: io::Result<()>| outcome.unwrap_err().kind();
    assert_eq!(kind(store.list(directory).map(drop)), ErrorKind::NotFound);
    assert!(is_vacant(store, directory).unwrap());
    (0..2).for_each(|_| store.create_directory(directory).unwrap());
    assert_eq!(kind(store.open(&a).map(drop)), ErrorKind::NotFound);
    assert_eq!(kind(store.remove(&a)), ErrorKind::NotFound);

    let file = store.create(&a, 8192).unwrap();
    file.write_at(8190, b"ab").unwrap();
    assert_eq!(kind(file.read_at(8190, &mut [0; 3])), ErrorKind::UnexpectedEof);
    assert_eq!(kind(store.create(&a, 1).map(drop)), ErrorKind::AlreadyExists);
    assert_eq!(store.stat(&a).unwrap(), file.stat());
    assert!(store.cached_stat(&a).is_none_or(|stat| stat == file.stat()));
    assert_eq!(store.create(&b, 0).unwrap().stat().bytes, 0);
    assert_eq!(kind(store.rename(&a, &b)), ErrorKind::AlreadyExists);

    store.rename(&a, &c).unwrap();
    store.sync_directory(directory).unwrap();
    assert_eq!(store.stat(&c).unwrap(), file.stat());
    store.extend(&c, BYTES).unwrap();
    let longer = store.open(&c).unwrap();
    longer.write_at(BYTES - 1, b"z").unwrap();
    let mut found = [1; 4];
    longer.read_at(8189, &mut found).unwrap();
    assert_eq!((&found, longer.stat().bytes), (b"\0ab\0", BYTES));
    let mut names = store.list(directory).unwrap();
    names.sort();
    assert_eq!(names, ["b", "c"]);

    store.remove(&c).unwrap();
    let new = store.create(&c, BYTES).unwrap();
    longer.write_at(0, b"old").unwrap();
    assert_ne!(new.stat().id, longer.stat().id);
    assert_eq!(new.next_data(0).unwrap(), None);
    [b, c].iter().for_each(|path| store.remove(path).unwrap());
}

fn a_file_behaves_like_memory(store: &dyn Store, path: &Path, seed: u64) {
    let mut random = Rng::with_seed(seed);
    let mut model = vec![0; BYTES as usize];
    let mut file = store.create(path, BYTES).unwrap();
    for step in 0..400 {
        let grain = [1, 512, 4096, 4096][random.usize(..4)];
        let longest = [100, 20_000, 300_000, 6 << 20][random.usize(..4)];
        let near = [0, 4 << 20, BYTES, random.u64(..BYTES)][random.usize(..4)];
        let start =
            (near + random.u64(..longest)).saturating_sub(longest).min(BYTES - 1) / grain * grain;
        let bytes = start..(start + random.u64(1..longest)).next_multiple_of(grain).min(BYTES);
        let part = &mut model[bytes.start as usize..bytes.end as usize];
        let middle = random.usize(..part.len());
        match random.u8(..12) {
            choice @ 0..4 => {
                random.fill(part);
                let buffers = [&part[..middle], &part[middle..]].map(IoSlice::new);
                let batch = Batch::of(|it| it.write(start, [&part[..middle], &part[middle..]]));
                match choice {
                    0 => file.write_synced(start, &buffers),
                    1 => file.submit(batch).wait(),
                    2 => file.write_behind(batch),
                    _ => file.write(start, &buffers),
                }
                .unwrap();
            }
            4 | 5 => {
                part.fill(0);
                file.punch(bytes).unwrap();
            }
            6 => file.reserve(bytes).unwrap(),
            7 if random.bool() => file.reconcile(),
            7 => {
                drop(file);
                file = store.open(path).unwrap();
            }
            8 => {
                let found = file.next_data(start).unwrap().unwrap_or(BYTES);
                assert!(
                    model[start as usize..found as usize].iter().all(|byte| *byte == 0),
                    "step {step}"
                );
            }
            _ => {
                let source = [Source::CacheOnly, Source::Any, Source::Device][random.usize(..3)];
                let mut found = vec![1; part.len()];
                let (first, second) = found.split_at_mut(middle);
                match file.read(start, &mut [first, second].map(IoSliceMut::new), source) {
                    Err(error) => assert_eq!(
                        (error.kind(), source),
                        (ErrorKind::WouldBlock, Source::CacheOnly)
                    ),
                    Ok(()) => assert!(found == part, "seed {seed}, step {step}"),
                }
            }
        }
    }
    file.sync().unwrap();
    drop(file);
    let (file, mut found) = (store.open(path).unwrap(), vec![1; BYTES as usize]);
    file.read_at(0, &mut found).unwrap();
    assert!(found == model, "seed {seed}");
    file.punch(0..BYTES).unwrap();
    assert!(file.next_data(0).unwrap().is_none_or(|at| at + 4096 > BYTES));
    store.remove(path).unwrap();
}

/// Each thread has every fourth sector, so all share their pages.
fn threads_do_not_undo_each_others_writes(store: &dyn Store, path: &Path) {
    let file = store.create(path, 64 << 10).unwrap();
    std::thread::scope(|scope| {
        for thread in 0..4 {
            let file = &file;
            scope.spawn(move || {
                for (round, sector) in
                    (1..=8).flat_map(|round| (thread..128).step_by(4).map(move |it| (round, it)))
                {
                    let mut found = [9; 512];
                    file.read_at(sector * 512, &mut found).unwrap();
                    assert_eq!(found, [round - 1; 512]);
                    file.write_at(sector * 512, &[round; 512]).unwrap();
                    if sector < 4 {
                        file.reconcile();
                    }
                }
            });
        }
    });
    store.remove(path).unwrap();
}

fn keeps_the_contract(store: &dyn Store, directory: &Path) {
    names_behave(store, directory);
    (0..3).for_each(|seed| a_file_behaves_like_memory(store, &directory.join("file"), seed));
    threads_do_not_undo_each_others_writes(store, &directory.join("shared"));
    store.create(&directory.join(super::LOCK_FILE), 0).unwrap();
    assert!(is_vacant(store, directory).unwrap());
}

#[test]
fn every_local_store_keeps_the_contract() {
    let scratch = tempfile::tempdir().unwrap();
    let watchdog = Arc::new(Watchdog::new(Duration::from_secs(600)));
    let stores: [(_, Box<dyn Store>); _] = [
        ("host", Box::new(HostStore)),
        ("memory", Box::new(MemoryStore::default())),
        ("overlay", Box::new(OverlayStore::new(Arc::new(HostStore)))),
        ("volatile", Box::new(VolatileStore::new(Arc::new(MemoryStore::default())))),
        ("watched", Box::new(WatchedStore::new(Arc::new(HostStore), watchdog))),
    ];
    for (name, store) in stores {
        println!("{name}");
        keeps_the_contract(&*store, &scratch.path().join(name));
    }
}

/// A file through a queue, and the disk under it.
fn queued_file() -> (VolatileStore, WatchedStore, Box<dyn File>) {
    let disk = VolatileStore::new(Arc::new(MemoryStore::default()));
    let watchdog = Arc::new(Watchdog::new(Duration::from_secs(600)));
    let store = WatchedStore::new(Arc::new(disk.clone()), watchdog);
    store.create_directory(Path::new("/d")).unwrap();
    let file = store.create(Path::new("/d/f"), 4096).unwrap();
    (disk, store, file)
}

#[test]
fn no_call_overtakes_a_write_that_is_not_waited_for() {
    let (disk, store, file) = queued_file();
    let stall = disk.stall("/d/f".into());
    file.write_behind(Batch::of(|batch| batch.write(0, [&[7; 512][..]]))).unwrap();
    stall.await_call();
    let cached = file.read(0, &mut [IoSliceMut::new(&mut [0])], Source::CacheOnly);
    assert_eq!(cached.unwrap_err().kind(), ErrorKind::WouldBlock);
    std::thread::scope(|scope| {
        let later = scope.spawn(|| store.list(Path::new("/d")));
        std::thread::sleep(Duration::from_millis(50));
        assert!(!later.is_finished());
        drop(stall);
    });
    let mut found = [0];
    file.read_at(0, &mut found).unwrap();
    assert_eq!(found, [7]);
}

#[test]
fn a_handle_that_has_lost_a_write_serves_nothing_more() {
    let (disk, store, file) = queued_file();
    disk.schedule("/d".into(), 0, DiskFault::Calls(1));
    file.write_behind(Batch::of(|batch| batch.write(0, [&[7; 512][..]]))).unwrap();
    assert!(is_spent(&file.sync().unwrap_err()));
    assert!(is_spent(&file.read_at(0, &mut [0]).unwrap_err()));
    assert!(is_spent(&file.write_behind(Batch::default()).unwrap_err()));
    store.open(Path::new("/d/f")).unwrap().write_at(0, &[7]).unwrap();
}

#[test]
fn the_simulated_cluster_keeps_the_contract() {
    let power = VolatileStore::new(Arc::new(MemoryStore::default()));
    let controller = ControllerId::in_directory(Path::new("/"));
    let store = MemoryCluster::new(0).store(&power, controller, LeaseMode::Own);
    keeps_the_contract(&store, Path::new("rados://pool/library"));
}

#[test]
#[ignore = "it needs a Ceph cluster"]
fn ceph_keeps_the_contract() {
    let pool = std::env::var("RAILYARD_POOL").unwrap();
    keeps_the_contract(
        &RadosStore::new(ControllerId::in_directory(Path::new("/")), LeaseMode::Own),
        Path::new(&format!("rados://{pool}/contract-{}", fastrand::u64(..))),
    );
}
