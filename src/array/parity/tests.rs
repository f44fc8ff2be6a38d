use std::sync::LazyLock;

use super::*;
use crate::base::{ArrayId, BLOCK_BYTES, Medium, Role};
use crate::hardware::disc::HashedTags;

fn format() -> &'static dyn TagFormat {
    static FORMAT: LazyLock<HashedTags> =
        LazyLock::new(|| HashedTags::new(ArrayId(1), Medium::Rewritable));
    &*FORMAT
}

#[derive(Clone, Debug, PartialEq)]
struct Whole {
    tags: Vec<Tag>,
    row: Vec<Block>,
}

fn code(data_libraries: u8, parity_libraries: u8) -> Code {
    Code::new(&Geometry::tiny(data_libraries, parity_libraries))
}

/// A row whose data blocks are filled with these bytes, or blank.
fn whole(code: &Code, fills: &[Option<u8>]) -> Whole {
    let mut row: Vec<_> = fills.iter().map(|fill| [fill.unwrap_or(0); BLOCK_BYTES]).collect();
    let tag = |(fill, block): (&Option<u8>, _)| fill.map_or(Tag::BLANK, |_| format().tag(block));
    let mut tags: Vec<_> = fills.iter().zip(&row).map(tag).collect();
    let mut parity = vec![ZERO_BLOCK; code.parity.len()];
    code.data.iter().for_each(|at| code.add(at, &row[at.index()], &mut parity));
    let digest = code.digest(format(), &tags, code.data);
    tags.extend(parity.iter().map(|block| parity_tag(format(), block, digest, true)));
    row.extend(parity);
    Whole { tags, row }
}

fn set(libraries: &[u8]) -> Libraries {
    libraries.iter().copied().map(LibraryId).collect()
}

impl Whole {
    fn with(mut self, at: usize, tag: Tag, block: Block) -> Self {
        (self.tags[at], self.row[at]) = (tag, block);
        self
    }

    fn damaged(self, at: usize) -> Self {
        self.with(at, Tag::UNKNOWN, [0xee; BLOCK_BYTES])
    }

    fn taking(self, at: usize, other: &Self) -> Self {
        self.with(at, other.tags[at], other.row[at])
    }

    fn solved(mut self, code: &Code, stale: &[u8]) -> (Self, Libraries) {
        let trusted = (code.data | code.parity) - set(stale);
        let lost = code.solve(format(), &mut self.tags, &mut self.row, trusted);
        (self, lost)
    }
}

#[test]
fn single_parity_is_xor() {
    assert_eq!(whole(&code(3, 1), &[Some(1), Some(2), Some(7)]).row[3], [4; BLOCK_BYTES]);
}

#[test]
fn more_parity_is_the_code_that_the_released_formats_have() {
    for (data, parity) in (1..=32).flat_map(|data| [(data, 2), (data, 3)]) {
        let codec = reed_solomon_erasure::galois_8::ReedSolomon::new(data, parity).unwrap();
        for (library, factors) in code(data as u8, parity as u8).factors[..data].iter().enumerate()
        {
            let mut shards = vec![[0]; data + parity];
            shards[library] = [1];
            codec.encode(&mut shards).unwrap();
            assert_eq!(shards[data..].concat(), factors[..parity], "{data}+{parity}");
        }
    }
}

#[test]
fn adding_libraries_in_any_order_changes_no_factor_and_any_losses_can_still_be_solved() {
    let mut random = fastrand::Rng::with_seed(1);
    for _ in 0..30 {
        let mut geometry = Geometry::tiny(random.u8(1..6), random.u8(1..=3));
        for _ in 0..40 {
            let (before, role) =
                (Code::new(&geometry), [Role::Data, Role::Parity][random.usize(..2)]);
            geometry = geometry.with_library(role).unwrap_or(geometry);
            let code = Code::new(&geometry);
            for at in before.data.iter().map(LibraryId::index) {
                let kept = ..before.parity.len();
                assert_eq!(code.factors[at][kept], before.factors[at][kept]);
            }
            let mut row = vec![ZERO_BLOCK; geometry.libraries().len()];
            let mut parity = vec![ZERO_BLOCK; code.parity.len()];
            for at in code.data.iter() {
                random.fill(&mut row[at.index()][..8]);
                code.add(at, &row[at.index()], &mut parity);
            }
            code.parity.iter().zip(parity).for_each(|(at, block)| row[at.index()] = block);
            let gone = random.choose_multiple(geometry.libraries().iter(), code.parity.len());
            let mut solved = row.clone();
            gone.iter().for_each(|at| solved[at.index()].fill(0xee));
            let believed = geometry.libraries() - Libraries::from_iter(gone);
            code.decode(&mut Vec::from_iter(&mut solved), believed);
            assert!(code.data.iter().all(|at| solved[at.index()] == row[at.index()]));
        }
    }
}

#[test]
fn any_losses_within_the_parity_come_back_with_their_tags() {
    for parity in 1..=3 {
        let code = code(4, parity);
        let good = whole(&code, &[Some(9), None, Some(0), Some(200)]);
        for mask in (0..1u32 << (4 + parity)).filter(|mask| mask.count_ones() <= parity.into()) {
            let gone = (0..7).filter(|at| mask >> at & 1 == 1);
            let broken = gone.fold(good.clone(), Whole::damaged);
            assert!(broken.solved(&code, &[]) == (good.clone(), set(&[])), "{parity}: {mask:b}");
        }
    }
}

#[test]
fn stale_parity_never_reconstructs_wrong_bytes() {
    let code = code(3, 1);
    let old = whole(&code, &[Some(1), Some(2), Some(3)]);
    let new = whole(&code, &[Some(5), Some(2), Some(3)]);
    let (solved, lost) = new.taking(3, &old).damaged(1).solved(&code, &[]);
    assert_eq!((lost, solved.tags[1]), (set(&[1]), Tag::LOST));
    // The loss is itself protected, so losing that library does not turn it into zeros.
    assert!(solved.clone().damaged(1).solved(&code, &[]).0 == solved);
}

#[test]
fn a_zeroed_block_is_not_taken_for_an_unwritten_one() {
    let code = code(3, 1);
    let good = whole(&code, &[Some(1), None, Some(3)]);
    let zeroed = |row: Whole, at| row.with(at, Tag::BLANK, ZERO_BLOCK);
    for at in [0, 3] {
        assert!(zeroed(good.clone(), at).solved(&code, &[]) == (good.clone(), set(&[])));
    }
    assert_eq!(zeroed(zeroed(good, 0), 2).solved(&code, &[]).1, set(&[0, 1, 2]));
}

#[test]
fn a_stale_disc_helps_only_where_it_is_current() {
    let code = code(3, 1);
    let good = whole(&code, &[Some(1), Some(2), Some(3)]);
    let old = whole(&code, &[Some(8), Some(2), Some(3)]);
    assert!(good.clone().damaged(1).solved(&code, &[0]) == (good.clone(), set(&[])));
    assert_eq!(good.clone().taking(0, &old).damaged(1).solved(&code, &[0]).1, set(&[0, 1]));
    assert!(good.clone().taking(0, &old).solved(&code, &[0]).0 == good);
}

#[test]
fn stale_parity_restores_only_the_version_that_is_on_record() {
    let code = code(3, 1);
    let good = whole(&code, &[Some(1), Some(2), Some(3)]);
    let old = whole(&code, &[Some(1), Some(8), Some(3)]);
    let rotten = Tag { state: crate::hardware::disc::TagState::Unknown, ..good.tags[1] };
    let damaged = good.clone().with(1, rotten, [0xee; BLOCK_BYTES]);
    assert!(damaged.clone().solved(&code, &[3]) == (good, set(&[])));
    assert_eq!(damaged.taking(3, &old).solved(&code, &[3]).1, set(&[1]));
}

#[test]
fn a_bad_sector_beside_an_unwritten_absentee_is_repaired() {
    let code = code(3, 1);
    let good = whole(&code, &[None, Some(2), Some(3)]);
    assert!(good.clone().damaged(0).damaged(1).solved(&code, &[0]) == (good, set(&[])));
}

#[test]
fn a_torn_row_keeps_its_sectors_but_not_its_damage() {
    let code = code(3, 1);
    let old = whole(&code, &[Some(1), Some(2), Some(3)]);
    let new = whole(&code, &[Some(4), Some(5), Some(6)]);
    let mut torn = old.clone();
    torn.row[0] = new.row[0];
    torn.row[1][..512].fill(5);
    torn.row[2][7] = 99;
    let mixed = torn.row[1];
    assert_eq!(
        code.repair_torn(
            format(),
            &mut torn.tags,
            &new.tags,
            &mut torn.row,
            set(&[0, 1, 2, 3]),
            true
        ),
        set(&[2])
    );
    assert!(torn.row[..2] == [new.row[0], mixed]);
    assert!(torn.clone().damaged(1).solved(&code, &[]).0 == torn);
}
