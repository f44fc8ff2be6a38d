//! Ordering items laid end to end, where an item's cost depends on its offset alone.

/// The most items for `cheapest`, whose work doubles with each.
pub const MAX_EXHAUSTIVE: usize = 13;
// These bound the work of `improved`, where each pass weighs every pair of items.
const MAX_PAIRS: usize = 1 << 14;
const MAX_PASSES: usize = 5;

/// Each item of `order` with its offset.
pub fn offsets(order: &[usize], sizes: &[u64]) -> impl Iterator<Item = (usize, u64)> {
    order.iter().scan(0, |end, &item| {
        *end += sizes[item];
        Some((item, *end - sizes[item]))
    })
}

/// The best of all orders. A set of items ends at the same offset in any order, so it is enough to
/// know the best order of each set.
pub fn cheapest(sizes: &[u64], cost: impl Fn(usize, u64) -> f64) -> Vec<usize> {
    // For each set, as a bit mask: its least cost, and the item that then comes last.
    let mut best = vec![(0.0, 0); 1 << sizes.len()];
    for set in 1..best.len() {
        let members = (0..sizes.len()).rev().filter(|item| set >> item & 1 == 1);
        let end: u64 = members.clone().map(|item| sizes[item]).sum();
        let ending_with = |last: usize| best[set ^ (1 << last)].0 + cost(last, end - sizes[last]);
        best[set] = least(members.map(|last| (ending_with(last), last)));
    }
    let mut order = Vec::new();
    let mut set = best.len() - 1;
    while set != 0 {
        order.push(best[set].1);
        set ^= 1 << best[set].1;
    }
    order.reverse();
    order
}

/// The best that a local search finds from the order given, and from as many rotations of it as
/// time allows.
pub fn improved(sizes: &[u64], cost: impl Fn(usize, u64) -> f64) -> Vec<usize> {
    let count = sizes.len();
    let search_from = |first| {
        let order = improve_by_insertion((first..count).chain(0..first).collect(), sizes, &cost);
        (offsets(&order, sizes).map(|(item, offset)| cost(item, offset)).sum(), order)
    };
    let starts = (0..count).take(MAX_PAIRS.div_ceil((count * count).max(1)));
    least(starts.map(search_from)).1
}

/// Moves each item in turn to its best place. The paper only exchanges neighbours, which sticks
/// where one disc set's rim meets the next one's hub.
fn improve_by_insertion(
    mut order: Vec<usize>,
    sizes: &[u64],
    cost: impl Fn(usize, u64) -> f64,
) -> Vec<usize> {
    for _ in 0..MAX_PASSES {
        let before = order.clone();
        for &item in &before {
            let from = order.iter().take_while(|&&other| other != item).count();
            order.remove(from);
            let totals = totals_by_place(&order, item, sizes, &cost);
            let better =
                |kept: usize, place| if saves(totals[place], totals[kept]) { place } else { kept };
            order.insert((0..totals.len()).fold(from, better), item);
        }
        if order == before {
            break;
        }
    }
    order
}

/// The cost of the whole order with `item` put before each of the `others`, and then after all.
fn totals_by_place(
    others: &[usize],
    item: usize,
    sizes: &[u64],
    cost: impl Fn(usize, u64) -> f64,
) -> Vec<f64> {
    let others: Vec<_> = offsets(others, sizes).collect();
    let mut totals = vec![0.0; others.len() + 1];
    for (place, &(other, offset)) in others.iter().enumerate().rev() {
        totals[place] = totals[place + 1] + cost(other, offset + sizes[item]);
    }
    totals[0] += cost(item, 0);
    let mut inside = 0.0;
    for (total, &(other, offset)) in totals[1..].iter_mut().zip(&others) {
        inside += cost(other, offset);
        *total += inside + cost(item, offset + sizes[other]);
    }
    totals
}

/// The first of the cheapest choices.
fn least<T: Default>(choices: impl Iterator<Item = (f64, T)>) -> (f64, T) {
    choices
        .reduce(|kept, other| if saves(other.0, kept.0) { other } else { kept })
        .unwrap_or_default()
}

/// Rounding noise is no reason to depart from the order given.
fn saves(new: f64, old: f64) -> bool {
    new < old * (1.0 - 1e-12)
}
