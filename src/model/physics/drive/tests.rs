use super::queue::MAX_OVERTAKING;
use super::*;
use crate::base::Size;
use crate::model::physics::Order;
use crate::model::planning::spans::{DiscModel, ObjectFile, Packing};

const KIB: u64 = 1 << 10;
const MIB: u64 = 1 << 20;
const DISC_BYTES: u64 = 2480 * MIB;

fn drive_with(physics: Physics) -> Mechanism {
    Mechanism::new(physics, DISC_BYTES, 64 * KIB).unwrap()
}

fn dvd_ram() -> Mechanism {
    drive_with(Physics::default())
}

/// How long a read without the buffer takes, when it is sent as soon as the drive is free.
fn read_time(model: &mut DriveModel, drive: &Mechanism, bytes: Range<u64>) -> Seconds {
    let start = model.free_at;
    model.read(drive, start, &bytes, false) - start
}

/// Queues 4 KiB reads all at once, and returns the seeks and the time that they take.
fn serve(drive: &Mechanism, offsets: &[u64]) -> (u64, Seconds) {
    let (mut queue, start) = (DriveQueue::default(), Moment::default());
    offsets.iter().for_each(|at| _ = queue.submit(start, *at..at + 4 * KIB, false, 0.0));
    let seconds = queue.drained(drive).free_at - start;
    (queue.take_seeks(), seconds)
}

fn random_blocks(seed: u64, bytes: Range<u64>, count: usize) -> Vec<u64> {
    let mut blocks: Vec<_> = bytes.step_by(4 * KIB as usize).collect();
    fastrand::Rng::with_seed(seed).shuffle(&mut blocks);
    blocks[..count].to_vec()
}

#[test]
fn a_span_needs_no_seek_and_a_long_seek_takes_longer() {
    let (drive, mut model) = (dvd_ram(), DriveModel::default());
    let mut visit = |at: u64| (read_time(&mut model, &drive, at..at + 4 * KIB), model.seeks);
    let [in_span, near, far] = [256 * KIB, MIB, DISC_BYTES - MIB].map(&mut visit);
    assert_eq!([in_span.1, near.1, far.1], [0, 1, 2]);
    assert!(in_span.0 < near.0 && near.0 + 0.1 < far.0, "{in_span:?} {near:?} {far:?}");
}

#[test]
fn a_missed_block_costs_a_turn_which_is_longer_at_the_rim() {
    for (at, track_sectors) in [(0, 17.0), (DISC_BYTES - MIB, 40.0)] {
        let (drive, mut model) = (dvd_ram(), DriveModel::default());
        read_time(&mut model, &drive, at..at + 64 * KIB);
        let seconds = read_time(&mut model, &drive, at + 64 * KIB..at + 128 * KIB);
        let sectors = seconds / drive.medium_time(2 * KIB);
        assert!((sectors - 32.0 - track_sectors).abs() < 1.1, "{sectors} sectors at {at}");
    }
}

#[test]
fn part_of_an_ecc_block_costs_all_of_it() {
    let drive = drive_with(Physics { library_bus_rate: Size(1 << 40), ..Physics::default() });
    let read = |bytes| read_time(&mut DriveModel::default(), &drive, MIB..MIB + bytes);
    assert!((read(4 * KIB) - read(32 * KIB)).abs() < 1e-6);
    let write = |bytes| {
        let mut model = DriveModel::default();
        model.write(&drive, Moment::default(), &(MIB..MIB + bytes), false);
        model.recorded_at
    };
    assert!(write(4 * KIB) - write(32 * KIB) > drive.medium_time(32 * KIB), "it is read first");
}

#[test]
fn an_idle_drive_reads_ahead_as_far_as_its_buffer_allows() {
    let drive = dvd_ram();
    for (offset, buffered) in [(64 * KIB, true), (960 * KIB, true), (2 * MIB, false)] {
        let mut model = DriveModel::default();
        let later = model.read(&drive, Moment::default(), &(0..64 * KIB), true) + 10.0;
        let bytes = offset..offset + 64 * KIB;
        let seconds = model.read(&drive, later, &bytes, true) - later;
        assert_eq!(seconds < drive.bus_time(&bytes) + 1e-9, buffered, "{offset}");
    }
}

#[test]
fn a_drive_seeks_rather_than_wait_for_its_read_ahead() {
    let (drive, mut model) = (dvd_ram(), DriveModel::default());
    let start = model.read(&drive, Moment::default(), &(0..4 * KIB), true);
    let seconds = model.read(&drive, start, &(900 * KIB..904 * KIB), true) - start;
    assert!(model.seeks == 1 && seconds < drive.medium_time(300 * KIB), "{seconds}");
}

#[test]
fn a_write_is_answered_once_the_buffer_has_it() {
    let (drive, start) = (dvd_ram(), Moment::default());
    let mut model = DriveModel::default();
    assert_eq!(model.write(&drive, start, &(0..MIB), false) - start, drive.bus_time(&(0..MIB)));
    let answered = model.write(&drive, start, &(MIB..8 * MIB), false);
    assert!((model.recorded_at - answered - drive.medium_time(2 * MIB)).abs() < 1e-9);
    assert_eq!(model.seeks, 0);
}

#[test]
fn seeks_agree_with_the_planned_spans_at_both_edges() {
    const FILE_BYTES: u64 = 88 * MIB;
    const ROUNDS: u64 = 8;
    let drive = dvd_ram();
    let medium = DiscModel {
        spiral: drive.spiral,
        sector_bytes: 2048.try_into().unwrap(),
        span_tracks: 10.try_into().unwrap(),
    };
    for start in [0, DISC_BYTES - FILE_BYTES] {
        let (first, object_bytes) = (DiscSector(start / 2048), 4096.try_into().unwrap());
        let file =
            ObjectFile::new(medium, first, FILE_BYTES / 2048, object_bytes, Packing::EndToEnd);
        let file = file.unwrap();
        for count in [100, 500, 1000, 5000] {
            let seeks =
                |seed| serve(&drive, &random_blocks(seed, start..start + FILE_BYTES, count)).0;
            let seeks = (0..ROUNDS).map(seeks).sum::<u64>() as f64 / ROUNDS as f64;
            let planned = file.multiple_cav(count as f64);
            println!("{count} from {start}: {seeks} seeks, {planned:.1} spans");
            assert!((seeks / planned - 1.0).abs() < 0.05, "seeds 0 to {ROUNDS}");
        }
    }
}

#[test]
fn a_sweep_needs_the_fewest_spans_and_far_fewer_than_first_come() {
    let offsets = random_blocks(1, MIB..17 * MIB, 128);
    let in_order = |read_order| drive_with(Physics { read_order, ..Physics::default() });
    let [swept, first_come] =
        [Order::Nearest, Order::FirstCome].map(|order| serve(&in_order(order), &offsets));

    let mut tracks: Vec<_> = offsets.iter().map(|at| dvd_ram().track(*at).0).collect();
    tracks.sort_unstable();
    tracks.dedup_by(|track, anchor| *track < *anchor + 10);
    assert!(swept.0 <= tracks.len() as u64, "{swept:?} for {} spans", tracks.len());
    assert!(first_come.0 > 3 * swept.0 && first_come.1 > 1.5 * swept.1, "{first_come:?} {swept:?}");
}

#[test]
fn a_stream_toward_the_rim_starves_no_read_behind_it() {
    let (drive, mut queue, start) = (dvd_ram(), DriveQueue::default(), Moment::default());
    let block = |number: u64| number * MIB..number * MIB + 4 * KIB;
    queue.submit(start, block(10), false, 0.0);
    let behind = queue.submit(start + 0.01, block(0), false, 0.0);
    // One every 0.1 s, which is faster than the drive serves them.
    for number in 1..1000 {
        queue.submit(start + 0.1 * number as f64, block(10 + number), false, 0.0);
    }
    let waited = queue.poll(&drive, behind, start + 1e6).unwrap() - start;
    assert!((MAX_OVERTAKING..1.5 * MAX_OVERTAKING).contains(&waited), "{waited}");
}

#[test]
fn time_never_runs_back_whatever_the_figures_and_however_they_change() {
    for seed in 0..200 {
        let random = &mut fastrand::Rng::with_seed(seed);
        let disc_bytes = [4 * MIB, 32_000_000_000_000][random.usize(..2)];
        let (mut model, mut now) = (DriveModel::default(), Moment::default());
        for _ in 0..100 {
            let mut time = || [0.0, 0.01, 600.0][random.usize(..3)];
            let [span_time, seek_min, seek_max, command_time] = [(); 4].map(|()| time());
            let mut one_of = |values: &[u64]| values[random.usize(..values.len())];
            let physics = Physics {
                span_time,
                seek_min,
                seek_max,
                command_time,
                drive_rate: Size(one_of(&[KIB, 1_000_000_000_000])),
                drive_buffer: Size(one_of(&[4 * KIB, 100_001, 4 << 30])),
                sector: Size(one_of(&[512, 1536, 4 * KIB])),
                ecc_block: Size(one_of(&[512, 1536, 32 * KIB, MIB])),
                inner_track_sectors: one_of(&[1, 17]),
                outer_track_sectors: one_of(&[17, 1 << 20]),
                span_tracks: one_of(&[1, 1 << 20]),
                ..Physics::default()
            };
            let drive = Mechanism::new(physics, disc_bytes, 64 * KIB).unwrap();
            let start = one_of(&[0, disc_bytes - 2 * MIB]) + random.u64(..256) * 4 * KIB;
            let bytes = start..start + random.u64(1..64) * 4 * KIB;
            let done = match random.u8(..5) {
                0 | 1 => model.read(&drive, now, &bytes, random.bool()),
                2 | 3 => model.write(&drive, now, &bytes, random.bool()),
                _ => {
                    model.prefetch(&drive, now, start);
                    now + 1.0
                }
            };
            assert!((0.0..1e9).contains(&(done - now)), "seed {seed}: {now:?} to {done:?}");
            now = done;
        }
    }
}
