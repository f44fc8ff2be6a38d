//! Sorted lists of ranges.

use std::ops::{Add, Range};

/// Appends `range`, joining it to the last one if they touch. Ranges must come in order.
pub fn push<T: Ord + Copy>(runs: &mut Vec<Range<T>>, range: Range<T>) {
    match runs.last_mut() {
        Some(last) if range.start <= last.end => last.end = last.end.max(range.end),
        _ => runs.push(range),
    }
}

/// The fewest ranges that cover exactly these.
pub fn merged<T: Ord + Copy>(ranges: impl IntoIterator<Item = Range<T>>) -> Vec<Range<T>> {
    let mut ranges: Vec<_> = ranges.into_iter().filter(|range| !range.is_empty()).collect();
    ranges.sort_by_key(|range| range.start);
    let mut runs = Vec::new();
    ranges.into_iter().for_each(|range| push(&mut runs, range));
    runs
}

/// The fewest ranges that cover exactly these positions.
pub fn of<T: Ord + Copy + Add<u64, Output = T>>(all: impl IntoIterator<Item = T>) -> Vec<Range<T>> {
    // They mostly come in order, which leaves little to sort.
    let mut runs = Vec::<Range<T>>::new();
    for position in all {
        match runs.last_mut() {
            Some(last) if last.end == position => last.end = position + 1,
            _ => runs.push(position..position + 1),
        }
    }
    merged(runs)
}

/// What two ranges share, if anything.
pub fn overlap<T: Ord + Copy>(a: &Range<T>, b: &Range<T>) -> Option<Range<T>> {
    Some(a.start.max(b.start)..a.end.min(b.end)).filter(|shared| !shared.is_empty())
}

/// What is left of `range` before and after `hole`.
pub fn around<T: Ord + Copy>(
    range: &Range<T>,
    hole: &Range<T>,
) -> impl Iterator<Item = Range<T>> + use<T> {
    let sides = [range.start..range.end.min(hole.start), range.start.max(hole.end)..range.end];
    sides.into_iter().filter(|side| !side.is_empty())
}

/// Every position in `range`.
pub fn each<T: Ord + Copy + Add<u64, Output = T>>(
    range: &Range<T>,
) -> impl Iterator<Item = T> + Clone + use<T> {
    let end = range.end;
    std::iter::successors(Some(range.start), |at| Some(*at + 1)).take_while(move |at| *at < end)
}

/// What is left of `range` without `holes`, which may come in any order.
pub fn without<T: Ord + Copy>(range: &Range<T>, holes: &[Range<T>]) -> Vec<Range<T>> {
    let holes = merged(holes.iter().filter_map(|hole| overlap(hole, range)));
    let starts = [range.start].into_iter().chain(holes.iter().map(|hole| hole.end));
    let ends = holes.iter().map(|hole| hole.start).chain([range.end]);
    starts.zip(ends).map(|(start, end)| start..end).filter(|rest| !rest.is_empty()).collect()
}

/// At most `most` ranges that cover all of these, by closing the narrowest gaps between them.
pub fn coarsened<T: Ord + Copy + Add<u64, Output = T>>(
    ranges: impl IntoIterator<Item = Range<T>>,
    most: usize,
) -> Vec<Range<T>> {
    let mut runs = merged(ranges);
    let mut gap = 1;
    while runs.len() > most.max(1) {
        runs.dedup_by(|next, last| {
            let is_close = next.start <= last.end + gap;
            if is_close {
                last.end = next.end;
            }
            is_close
        });
        gap *= 2;
    }
    runs
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn holes_are_cut_out_and_narrow_gaps_closed_first() {
        assert_eq!(without(&(2..20), &[15..30, 0..3, 5..7, 6..8]), [3..5, 8..15]);
        assert_eq!(coarsened([0u64..1, 2..3, 50..51, 54..55], 3), [0..3, 50..51, 54..55]);
        assert_eq!(coarsened([0u64..1, 2..3, 50..51, 54..55], 2), [0..3, 50..55]);
    }
}
