use fastrand::Rng;

use super::*;

/// The default drive and its disc sets, in blocks.
const DRIVE: u64 = 476_064_000;
const SET: u64 = DRIVE / 150;

fn blocks(start: u64, length: u64) -> Range<VolumeBlock> {
    VolumeBlock(start)..VolumeBlock(start + length)
}

#[test]
fn it_behaves_like_a_vector_and_survives_being_stored() {
    for (seed, base) in [(1, 0), (2, 0xffff_f000), (3, Index::ALL.end.0 - 8192)] {
        let mut random = Rng::with_seed(seed);
        let (mut index, mut plain) = (Index::default(), vec![None; 8192]);
        let mut waiting = Vec::new();
        for _ in 0..4000 {
            let longest = if random.u8(..50) == 0 { 900 } else { 4 };
            let (start, length) = (random.usize(..7000), random.usize(..longest));
            let number = [None, Some(0), Some(7), Some(random.u64(..))][random.usize(..4)];
            let blocks = blocks(base + start as u64, length as u64);
            if random.u8(..100) == 0 {
                index.assign_all(&std::mem::take(&mut waiting));
                index.assign(blocks, number);
            } else {
                waiting.push((blocks, number));
            }
            plain[start..start + length].fill(number);
        }
        index.assign_all(&waiting);
        let index: Index = postcard::from_bytes(&postcard::to_stdvec(&index).unwrap()).unwrap();
        for (at, number) in (base..).zip(&plain) {
            let found = index.within(blocks(at, 1)).next();
            assert_eq!(found, number.map(|number| (blocks(at, 1), number)), "seed {seed}");
        }
        let extents = plain.chunk_by(|a, b| a == b).filter(|run| run[0].is_some()).count();
        assert_eq!(index.extents(), extents as u64, "seed {seed}");
    }
}

#[test]
fn an_extent_of_the_default_drive_takes_at_most_eight_bytes() {
    for (count, longest) in [(100, 1), (1000, 256), (30_000, 1), (30_000, 256)] {
        let (mut index, mut random) = (Index::default(), Rng::with_seed(count));
        for start in (0..count).map(|_| random.u64(..DRIVE)).collect::<Vec<_>>() {
            index.assign(blocks(start, random.u64(1..=longest)), Some(start / SET));
        }
        let each = index.bytes() as f64 / index.extents() as f64;
        println!("{count} extents of up to {longest} blocks: {each:.1} bytes each");
        assert!(each <= 8.0);
    }
}

#[test]
fn descending_keys_share_pages() {
    let mut index = Index::default();
    (0..1000).rev().for_each(|at| index.assign(blocks(at * 2, 1), Some(1)));
    assert!(index.bytes() < 4000, "{}", index.bytes());
}

#[test]
fn no_bytes_panic_or_yield_disorder() {
    let mut random = Rng::with_seed(1);
    for _ in 0..20_000 {
        let page: Box<[u8]> = (0..random.u8(..24)).map(|_| random.u8(..)).collect();
        if let Ok(mut index) = Index::try_from(vec![page]) {
            index.assign(blocks(5, 5), Some(1));
            let all: Vec<_> = index.within(Index::ALL).collect();
            assert!(all.is_sorted_by(|a, b| a.0.end <= b.0.start));
        }
    }
}
