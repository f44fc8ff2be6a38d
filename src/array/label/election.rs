//! Choosing the label to go by, when those of an array disagree.

use std::cmp::Reverse;

use super::Label;
use super::history::History;
use crate::hardware::disc::ServerRun;
use crate::store::Sealed;

impl Label {
    /// Whether `other` has been written since it was last in step with this label. It may be ahead
    /// by one revision, which a crash kept from the rest.
    pub fn has_diverged_from(&self, other: &Self) -> bool {
        let ours = &self.history;
        let theirs = &other.history;
        let unknown_to_them =
            |run: &&ServerRun| run.number > theirs.confirmed.number && !theirs.runs.contains(run);
        let parted_at = ours.runs.iter().find(unknown_to_them).map(|run| run.number);
        ours.excludes(theirs.confirmed)
            || other.confirmed_revision() > parted_at.unwrap_or(self.revision.0 + 1)
    }

    /// The last revision of the confirmed run. Those after it changed nothing.
    fn confirmed_revision(&self) -> u64 {
        let History { runs, confirmed } = &self.history;
        let next = runs.iter().find(|run| run.number > confirmed.number);
        next.map_or(self.revision.0, |run| run.number - 1)
    }
}

/// The label to go by, among those of one array.
///
/// The witness decides, unless most of the libraries have gone on without it. Otherwise it is the
/// newest label that no more libraries contradict than a change of the catalog can have missed.
pub fn elect(labels: &[Sealed<Label>]) -> Option<&Sealed<Label>> {
    let libraries = || labels.iter().filter(|label| label.body.library.is_some());
    let is_outvoted = |witness: &Label| {
        let against = libraries().filter(|label| witness.has_diverged_from(&label.body)).count();
        2 * against > witness.geometry.libraries().len()
    };
    let witness =
        labels.iter().find(|label| label.body.library.is_none() && !is_outvoted(&label.body));
    let mut elected = witness.or_else(|| {
        libraries().min_by_key(|Sealed { body, .. }| {
            let against = libraries().filter(|other| other.body.has_diverged_from(body)).count();
            let beyond_parity = against.saturating_sub(body.geometry.parity().len());
            (beyond_parity, Reverse((body.history.confirmed.number, body.revision)))
        })
    })?;
    let follows = |last: &Label, next: &Label| {
        next.revision > last.revision
            && !last.has_diverged_from(next)
            && !next.has_diverged_from(last)
    };
    while let Some(next) = libraries().find(|next| follows(&elected.body, &next.body)) {
        elected = next;
    }
    Some(elected)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::array::label::Revision;
    use crate::base::{ArrayId, Geometry, LibraryId};
    use crate::store::Format;

    /// A label of two data libraries and a parity one, after runs of ten revisions each.
    fn after(nonces: &[u64]) -> Label {
        let geometry = Geometry::tiny(2, 1);
        let mut label = Label::new(geometry, String::new());
        for nonce in nonces {
            label.history.begin(Revision(label.revision.0 + 1), *nonce);
            label.history.confirm();
            label.revision.0 += 10;
        }
        label
    }

    /// The nonces of the label that is elected.
    fn elected(witness: Option<&[u64]>, libraries: &[&[u64]]) -> Vec<u64> {
        let library =
            |(at, nonces): (u8, &&[u64])| Label { library: Some(LibraryId(at)), ..after(nonces) };
        let labels = (0..).zip(libraries).map(library).chain(witness.map(after));
        let labels: Vec<_> =
            labels.map(|body| Sealed { array: ArrayId(1), format: Format::V2, body }).collect();
        elect(&labels).unwrap().body.history.runs.iter().map(|run| run.nonce).collect()
    }

    #[test]
    fn one_library_of_a_copy_outvotes_nobody() {
        for copy in [&[1, 9][..], &[1, 9, 8], &[1, 2, 9]] {
            for witness in [Some(&[1, 2][..]), None] {
                assert_eq!(elected(witness, &[copy, &[1, 2], &[1, 2]]), [1, 2]);
            }
            assert!(after(&[1, 2]).has_diverged_from(&after(copy)));
        }
    }

    #[test]
    fn a_library_or_a_witness_that_was_left_behind_is_no_copy() {
        assert!(!after(&[1, 2, 3]).has_diverged_from(&after(&[1])));
        assert_eq!(elected(None, &[&[1], &[1, 2]]), [1, 2]);
        assert_eq!(elected(Some(&[1]), &[&[1], &[1, 2], &[1, 2]]), [1, 2]);
        let long: Vec<_> = (1..300).collect();
        assert!(!after(&long).has_diverged_from(&after(&[1])));
    }

    #[test]
    fn starts_that_were_cut_short_make_no_copy_and_outvote_nobody() {
        let mut cut_short = Label { library: Some(LibraryId(0)), ..after(&[1]) };
        for nonce in 100..130 {
            cut_short.revision.0 += 1;
            cut_short.history.begin(cut_short.revision, nonce);
        }
        assert!(!after(&[1]).has_diverged_from(&cut_short));
        let labels = [cut_short, after(&[1, 2])].map(|body| Sealed {
            array: ArrayId(1),
            format: Format::V2,
            body,
        });
        assert_eq!(elect(&labels).unwrap().body.history, after(&[1, 2]).history);
    }

    #[test]
    fn a_run_that_went_on_after_the_copy_was_made_is_disowned() {
        let original = Label { revision: Revision(15), ..after(&[1]) };
        assert!(after(&[1, 2]).has_diverged_from(&original));
    }
}
