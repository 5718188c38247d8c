//! Corrects a scan's rows by the values in its columns' statistics that pass its conditions.

use super::conditions::is_folded_equality;
use super::join_key;
use crate::facts::{CarriedMatches, Catalog, ColumnFact, ColumnId, Detail, Matches, NodeFacts};
use crate::plan::{Attribute, IndexMethod, Inference, Node, Operator};
use crate::stats::ratio;

/// Conditions that no value in the statistics passes are taken to keep this many rows. Guessed.
pub(super) const UNSEEN_ROWS: f64 = 0.1;
/// The rows that the statistics come from. A value that is rarer than one in these may be missing
/// from them. Derived from ANALYZE at the default of `default_statistics_target`.
const SAMPLED_ROWS: f64 = 30_000.0;
/// A value may be one of a histogram's bounds by chance, so it takes this many to show that a
/// condition keeps a bucket's worth of rows. Derived from that.
const MIN_PASSING_BOUNDS: u32 = 2;

impl Matches {
    /// Returns the share of the table's rows that pass. `is_one_value` says that the conditions
    /// pass about one of the column's values, although they list none.
    fn share_given(&self, is_one_value: bool, catalog: &Catalog) -> f64 {
        let (known, others) = self.known_and_other_shares(catalog);
        let other_values =
            catalog.distinct(self.column).unwrap_or(1.0) - f64::from(self.common.tested);
        let of_values = |count: u32| f64::from(count) / other_values.max(1.0);
        let of_others = match self.passing_listed {
            Some(listed) => of_values(listed.saturating_sub(self.common.passed)),
            None if self.has_every_value(catalog) => {
                of_values(self.bounds.passed.max(u32::from(known == 0.0)))
            }
            None => {
                let one_other = u32::from(self.common.passed == 0);
                let guess =
                    if is_one_value { of_values(one_other) } else { f64::from(self.planned_share) };
                // The histogram tells the share only to within a bucket.
                let (passed, tested) =
                    (f64::from(self.bounds.passed), f64::from(self.bounds.tested));
                let least =
                    if self.bounds.passed >= MIN_PASSING_BOUNDS { passed - 0.5 } else { 0.0 };
                if tested > 0.0 {
                    guess.max(least / tested).min((passed + 0.5) / tested)
                } else {
                    guess
                }
            }
        };
        let may_be_rare = self.is_guessed && self.passing_listed.is_none();
        let rows = catalog.table_rows(self.column);
        let least = ratio(UNSEEN_ROWS, if may_be_rare { rows.min(SAMPLED_ROWS) } else { rows });
        (known + others * of_others.min(1.0)).max(least).min(1.0)
    }

    pub(super) fn share(&self, catalog: &Catalog) -> f64 {
        self.share_given(false, catalog)
    }

    /// Returns whether every value that is not a common one is a bound of the histogram, as in a
    /// table of up to a hundred rows. Such a table may gain rows without ever being analyzed again, so
    /// one value is taken to pass even if none of these does.
    fn has_every_value(&self, catalog: &Catalog) -> bool {
        let tested = f64::from(self.common.tested) + f64::from(self.bounds.tested);
        self.bounds.tested > 0
            && catalog.distinct(self.column).is_some_and(|all| all.round() <= tested)
    }

    /// Returns the share of the rows that pass and are NULL or common, and that of all other rows.
    fn known_and_other_shares(&self, catalog: &Catalog) -> (f64, f64) {
        let nulls = catalog[self.column].facts.get(ColumnFact::NullShare);
        let known =
            f64::from(self.passing_common_share) + if self.null_passes { nulls } else { 0.0 };
        (known.max(0.0), (1.0 - nulls - f64::from(self.common_share)).max(0.0))
    }

    /// Returns whether the share rests on the statistics, and not mostly on a guess.
    pub(super) fn is_measured(&self, catalog: &Catalog) -> bool {
        let (known, others) = self.known_and_other_shares(catalog);
        self.passing_listed.is_some()
            || self.has_every_value(catalog)
            || self.bounds.passed >= MIN_PASSING_BOUNDS
            || known * f64::from(self.bounds.tested.max(1)) > others / 2.0
    }
}

impl CarriedMatches {
    /// Returns the share of the other side's rows whose value passes the conditions. Where its
    /// statistics cannot tell of a pattern, that is the share on its own side, up to one bucket.
    pub(super) fn target_share(&self, catalog: &Catalog) -> f64 {
        if self.target.has_pattern && !self.target.is_measured(catalog) {
            return self
                .source
                .share(catalog)
                .min(1.0 / f64::from(self.target.bounds.tested.max(1)));
        }
        let before = self.target_alone.map_or(1.0, |own| own.share(catalog));
        ratio(self.target.share(catalog), before).min(1.0)
    }
}

/// Lists the results of a scan, each with the positions of its conditions in the filter.
pub fn all(details: &[Detail]) -> impl Iterator<Item = (&[u32], &Matches)> + Clone {
    details.iter().filter_map(|detail| match detail {
        Detail::Matches { filter_positions, matches } => Some((&filter_positions[..], matches)),
        _ => None,
    })
}

pub fn carried(details: &[Detail]) -> impl Iterator<Item = &CarriedMatches> {
    details.iter().filter_map(|detail| match detail {
        Detail::CarriedMatches(carried) => Some(&**carried),
        _ => None,
    })
}

/// Returns the result for the index conditions on a column.
pub fn of_index(details: &[Detail], column: ColumnId) -> Option<&Matches> {
    all(details)
        .find(|(positions, own)| positions.is_empty() && own.column == column)
        .map(|(_, own)| own)
}

pub fn interpret(facts: &NodeFacts, catalog: &Catalog, node: &mut Node) {
    let details = &facts.details;
    if all(details).next().is_none() {
        return;
    }
    let factor = |matches: &Matches, positions: &[u32]| {
        let is_one_value = positions.iter().any(|&at| is_folded_equality(facts, at, catalog));
        ratio(matches.share_given(is_one_value, catalog), f64::from(matches.planned_share))
    };
    let (mut of_examined, mut of_filter) = (1.0, 1.0);
    for (positions, matches) in all(details).filter(|(_, own)| own.planned_share > 0.0) {
        if positions.is_empty() {
            of_examined *= factor(matches, &[]);
        } else {
            let counted = of_index(details, matches.column).filter(|own| own.planned_share > 0.0);
            of_filter *=
                ratio(factor(matches, positions), counted.map_or(1.0, |own| factor(own, &[])));
        }
    }
    if all(details).any(|(_, own)| own.is_guessed && own.common.passed + own.bounds.passed == 0) {
        node.attributes.flag(Attribute::MayMatchNewRows, true);
    }
    let passes_all = |(positions, own): (&[u32], &Matches)| {
        positions.len() as f64 >= node.get(Attribute::Conditions)
            && own.common.passed + own.bounds.passed > 0
    };
    let is_current = node.operator == Operator::SeqScan && !node.has(Attribute::ChangedRows);
    let has_match = is_current && all(details).any(passes_all);
    node.inferences.flag(Inference::HasKnownMatch, has_match);
    if node.operator.is_seek() {
        // The planner's count may have been raised to one, and is then no base for a large factor.
        let shares = all(details)
            .filter(|(positions, _)| positions.is_empty())
            .map(|(_, own)| own.share(catalog));
        let most = node.get(Attribute::TableRows) * shares.product::<f64>();
        let planned = node.get(Attribute::ExaminedRows).max(node.get(Attribute::Rows));
        of_examined = of_examined.min(ratio(most, planned).max(1.0));
        node.multiply(Attribute::ExaminedFactor, of_examined);
        count_descents(details, catalog, node);
    }
    if !node.has(Attribute::ParamSource) && node.has(Attribute::Conditions) {
        of_filter = ratio(clamped_factor(of_examined * of_filter, node), of_examined);
    }
    node.multiply(Attribute::FilterFactor, of_filter);
    let table_share = node.get(Attribute::TableShare) * of_examined * of_filter;
    node.attributes.set(Attribute::TableShare, table_share.min(1.0));
}

/// Applies a factor to the rows before `clamp_row_est` raised them to one, and returns what that
/// does to the rows after it.
pub(super) fn clamped_factor(factor: f64, node: &mut Node) -> f64 {
    let rows = node.get(Attribute::Rows).max(1.0);
    let unclamped = factor * rows / node.factor(Attribute::InverseUnclampedRows);
    let inverse = if unclamped < 1.0 { ratio(1.0, unclamped) } else { 0.0 };
    node.attributes.set(Attribute::InverseUnclampedRows, inverse);
    unclamped.max(1.0) / rows
}

/// Counts one descent for each listed value that passes. A B-tree drops repeated values, and reads
/// nothing for one that another condition on its column contradicts.
fn count_descents(details: &[Detail], catalog: &Catalog, node: &mut Node) {
    let counts =
        all(details).filter(|(positions, _)| positions.is_empty()).filter_map(|(_, own)| {
            let mut looked_up = join_key::equalities(details, catalog).flatten();
            let most = if looked_up.any(|side| side.column == own.column) { 1 } else { u32::MAX };
            Some(f64::from(own.passing_listed?.min(most)))
        });
    match counts.reduce(|all, own| all * own).filter(|_| node.index_method() == IndexMethod::Btree)
    {
        Some(0.0) => node.multiply(Attribute::SearchedShare, f64::from(f32::EPSILON)),
        Some(descents) => node.attributes.set(Attribute::IndexDescents, descents),
        None => {}
    }
}
