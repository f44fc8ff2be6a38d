//! Real threads: connections that write, trim, flush and read the same sectors at once, while
//! snapshots, scrubs, migrations and chaos go on.

use std::ops::Range;
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::thread;

use fastrand::Rng;

use crate::LAYOUTS;
use crate::harness::{Drive, Yard, wait_until};
use crate::ledger::{SECTOR_BYTES, ZEROS, stamped};

const SECTORS: u64 = 4096;
const CLIENTS: u64 = 4;
const MAX_STEPS: usize = 200_000;

/// A write or a trim of one sector, between two ticks of the clock.
#[derive(Clone, Copy, Debug)]
struct Change {
    version: u64,
    sent: u64,
    /// The end of time, until it is.
    answered: u64,
}

/// All the changes to each sector, in the order that they were sent.
struct Timeline {
    clock: AtomicU64,
    sectors: Vec<Mutex<Vec<Change>>>,
}

fn bytes(sectors: &Range<u64>) -> (u64, u64) {
    (sectors.start * SECTOR_BYTES, (sectors.end - sectors.start) * SECTOR_BYTES)
}

impl Timeline {
    fn new() -> Self {
        let blank = || Mutex::new(vec![Change { version: ZEROS, sent: 0, answered: 0 }]);
        Self { clock: 1.into(), sectors: (0..SECTORS).map(|_| blank()).collect() }
    }

    fn tick(&self) -> u64 {
        self.clock.fetch_add(1, SeqCst)
    }

    fn change(&self, drive: &mut Drive, sectors: Range<u64>, trim: bool) {
        let ((offset, length), sent) = (bytes(&sectors), self.tick());
        let version = if trim { ZEROS } else { sent };
        let changes =
            || sectors.clone().map(|sector| self.sectors[sector as usize].lock().unwrap());
        changes().for_each(|mut all| all.push(Change { version, sent, answered: u64::MAX }));
        if trim {
            drive.trim(offset, length)
        } else {
            drive.write(offset, &stamped(offset, length, version))
        }
        .unwrap();
        let answered = self.tick();
        changes().for_each(|mut all| {
            all.iter_mut().rfind(|it| it.sent == sent).unwrap().answered = answered
        });
    }

    /// Checks that each sector holds a version that it may have had at some time `during` these
    /// ticks: one that no other change had wholly followed by then.
    fn check(&self, sectors: Range<u64>, found: &[u64], during: Range<u64>) {
        for (sector, version) in sectors.zip(found) {
            let all = self.sectors[sector as usize].lock().unwrap();
            let done = all.iter().filter(|change| change.answered < during.start);
            let last_sent = done.map(|change| change.sent).max().unwrap();
            let mut legal =
                all.iter().filter(|it| it.sent < during.end && it.answered >= last_sent);
            let shown: Vec<_> = legal.clone().collect();
            assert!(
                legal.any(|it| it.version == *version),
                "sector {sector} has {version}, not {shown:?}"
            );
        }
    }

    fn read(&self, drive: &mut Drive, sectors: Range<u64>) {
        let ((offset, length), began) = (bytes(&sectors), self.tick());
        let found = drive.versions(offset, length).unwrap();
        self.check(sectors, &found, began..self.tick());
    }

    fn step(&self, drive: &mut Drive, random: &mut Rng) {
        // Most requests crowd into a few stripes.
        let (within, longest) = [(64, 16), (1024, 24), (SECTORS, 1500)][random.usize(..3)];
        let first = random.u64(..within);
        let sectors = first..SECTORS.min(first + random.u64(1..=longest));
        match random.u8(..10) {
            0 | 1 => drive.flush().unwrap(),
            2 => self.change(drive, first / 8 * 8..sectors.end.next_multiple_of(8), true),
            3..6 => self.change(drive, sectors, false),
            _ => self.read(drive, sectors),
        }
    }
}

/// One of each thing that an operator may do meanwhile.
fn operate(yard: &Yard, layout: &str, timeline: &Timeline, round: usize) {
    yard.railyard("migrate array").exits(0);
    let report = yard.scrub(0);
    assert_eq!(report["parity_mismatches"], 0, "{report}");
    if layout.contains("shingled") || layout.contains("worm") {
        let began = timeline.tick();
        yard.railyard(&format!("snapshot array create s{round}")).exits(0);
        let during = began..timeline.tick();
        let found = yard.connect_to(&format!("s{round}")).versions(0, SECTORS * SECTOR_BYTES);
        timeline.check(0..SECTORS, &found.unwrap(), during);
    }
    if layout.contains("shingled") {
        yard.railyard(&format!("snapshot array delete s{round}")).exits(0);
    }
}

#[test]
fn overlapping_requests_stay_in_order_under_snapshots_scrubs_migrations_and_chaos() {
    for (seed, layout) in (1..).zip(LAYOUTS) {
        println!("{layout}");
        let yard = Yard::new(&format!("--set controller.buffer=1MiB {layout}"));
        let (mut server, timeline, over) =
            (yard.serve(""), &Timeline::new(), &AtomicBool::new(false));
        thread::scope(|scope| {
            for client in 0..CLIENTS {
                let (mut drive, mut random) =
                    (yard.connect(), Rng::with_seed(seed * CLIENTS + client));
                let steps = (0..MAX_STEPS).take_while(|_| !over.load(SeqCst));
                scope.spawn(move || steps.for_each(|_| timeline.step(&mut drive, &mut random)));
            }
            let operator = scope.spawn(|| {
                let (mut chaos, mut rounds) =
                    (yard.start_fault(&format!("chaos --for 5s --seed {seed}")), 0);
                wait_until("the chaos ends", || {
                    operate(&yard, layout, timeline, rounds);
                    rounds += 1;
                    chaos.has_ended()
                });
                chaos.exits(0);
            });
            let outcome = operator.join();
            over.store(true, SeqCst);
            outcome.unwrap();
        });
        yard.connect().flush().unwrap();
        server.kill();
        let _server = yard.serve("");
        timeline.read(&mut yard.connect(), 0..SECTORS);
        yard.assert_sound();
    }
}
