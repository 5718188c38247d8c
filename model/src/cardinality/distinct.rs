//! Counts the distinct keys among the rows of a node, for a grouping or a Memoize.
//!
//! The planner draws every row's key anew from all the values of its column, as if those were equally common. But
//! a condition on the column leaves only some values, and rare ones are seldom drawn. Nor does a join add a key when
//! it repeats a row. So the count starts from the rows that each table has a part in.

use crate::plan::{Attribute, Inference, JoinKind, KeyColumn, Operator, PlanTree, Role};
use crate::stats::{bounded, ratio, share_hit, values_drawn};

/// A gamma distribution with all the skew of several columns together has too few rare combinations, so it gets this
/// power of that skew. Measured: 0.5 to 0.75 did best on seven databases.
const COMBINED_SKEW_POWER: f64 = 0.5;
/// A smaller skew would only lose precision. Derived from that of `f64`.
const MIN_SKEW: f64 = 1e-9;

/// The rows that the keys are counted among.
pub(crate) struct KeyRows<'a, F> {
    pub tree: &'a PlanTree<'a>,
    /// The node that returns them.
    pub top: usize,
    /// Gives the rows of a node below it. Those of a parameterized one are summed over its runs.
    pub returned: F,
    /// Those sums leave out the runs that a Memoize saves.
    pub counts_misses: bool,
}

impl<F: Fn(usize) -> f64> KeyRows<'_, F> {
    /// Returns the combinations of `columns`, unless one of them passes an Append or comes from elsewhere.
    pub fn distinct(&self, columns: &[KeyColumn]) -> Option<f64> {
        let mut tables = Vec::new();
        for (at, first) in columns.iter().enumerate() {
            if columns[..at].iter().all(|own| own.scan != first.scan) {
                let rows = self.surviving_rows(first.scan)?;
                let table_rows = self.tree.node(first.scan).get(Attribute::TableRows);
                let own = columns.iter().filter(|own| own.scan == first.scan);
                tables.push(Values::combined(
                    own.map(|own| Values::of(own, rows, table_rows)),
                    rows,
                )?);
            }
        }
        Some(Values::combined(tables.into_iter(), self.joined_rows())?.count)
    }

    /// Returns the rows that the keys were put together in, before any node below `top` formed groups of them.
    pub fn joined_rows(&self) -> f64 {
        let chain = std::iter::successors(Some(self.top), |&at| {
            self.tree.outer(at).filter(|_| !self.tree.node(at).operator.is_join())
        });
        let last_grouping = chain.filter(|&at| self.tree.node(at).operator.groups()).last();
        (self.returned)(last_grouping.and_then(|at| self.tree.outer(at)).unwrap_or(self.top))
    }

    /// Returns how many different rows of the table that `scan` reads are a part of the rows of `top`.
    pub fn surviving_rows(&self, scan: usize) -> Option<f64> {
        let (mut at, mut rows) = (scan, self.different_rows(scan));
        while at != self.top {
            let parent = self.tree.node(at).parent.filter(|&own| own >= self.top)?;
            if !matches!(self.tree.node(at).role, Role::Outer | Role::Inner) {
                return None;
            }
            if !self.tree.node(parent).operator.groups() {
                let [input, output] = [at, parent].map(&self.returned);
                rows *= share_hit(
                    self.kept_share(at, parent, ratio(output, input)),
                    ratio(input, rows),
                );
            }
            at = parent;
        }
        Some(rows)
    }

    fn different_rows(&self, at: usize) -> f64 {
        let (scan, rows) = (self.tree.node(at), (self.returned)(at));
        let is_memoized =
            scan.parent.is_some_and(|own| self.tree.node(own).operator == Operator::Memoize);
        if scan.get(Attribute::KeyMatches) == 1.0 && !(is_memoized && self.counts_misses) {
            // Look-ups of a unique key may find one row again and again.
            let passing = scan.get(Attribute::TableRows) * scan.factor(Attribute::TableShare);
            values_drawn(passing, rows)
        } else {
            rows.min(scan.get(Attribute::TableRows))
        }
    }

    /// Returns the share of the rows of `input` that its `parent` keeps, if that returns `per_row` rows for each.
    fn kept_share(&self, input: usize, parent: usize, per_row: f64) -> f64 {
        let tree = self.tree;
        let (join, is_outer) = (tree.node(parent), tree.node(input).role == Role::Outer);
        let is_looked_up = !is_outer && tree.node(input).has(Attribute::ParamSource);
        let meets_unique_key = (is_outer && join.has(Attribute::InnerUnique))
            || (join.inferences.has(Inference::ReferencedKeys)
                && join.inferences.has(Inference::KeyIsInner) == is_outer);
        let is_cross_join = !join.has(Attribute::Keys) && !join.has(Attribute::Conditions);
        if !join.operator.is_join()
            || join.join_kind() != JoinKind::Inner
            || is_looked_up
            || meets_unique_key
            || is_cross_join
        {
            return per_row.min(1.0);
        }
        // The matches fall at random on the rows whose key the other side can have.
        // The scan of one partition does not tell which those are.
        let is_end = |own: Operator| !matches!(own, Operator::Memoize | Operator::Materialize);
        let lookup =
            tree.inner(parent).filter(|_| is_outer).and_then(|own| tree.below(own, is_end));
        let possible = lookup.map_or(1.0, |own| {
            own.factor(Attribute::SearchedShare).min(own.factor(Attribute::FoundShare))
        });
        values_drawn(possible, per_row)
    }
}

/// The values of a column or of several, and how unevenly the rows are spread over them.
#[derive(Clone, Copy)]
struct Values {
    count: f64,
    skew: f64,
}

impl Values {
    /// Returns those that `rows` different rows of a column's table have.
    fn of(column: &KeyColumn, rows: f64, table_rows: f64) -> Self {
        let all_share: f64 = column.parts.iter().map(|own| own.share).sum();
        let drawn = ratio(rows, table_rows * all_share).min(1.0);
        let seen = column.parts.map(|part| {
            let (all, part_rows) =
                (Self { count: part.values, skew: part.skew }, table_rows * part.share);
            let if_even = share_hit(drawn, ratio(part_rows, part.values));
            part.values
                * if_even.min(ratio(all.share_drawn(drawn * part_rows), all.share_drawn(part_rows)))
        });
        let count = (seen[0] + seen[1]).max(1.0).min(rows);
        let squares =
            column.parts.iter().zip(seen).map(|(part, seen)| {
                ratio((1.0 + part.skew) * part.share * part.share, seen.max(1.0))
            });
        Self { count, skew: bounded(count * ratio(squares.sum(), all_share * all_share) - 1.0) }
    }

    /// Returns the combinations of independent `parts` that `rows` rows have.
    fn combined(parts: impl Iterator<Item = Self>, rows: f64) -> Option<Self> {
        parts.reduce(|left, right| {
            let all = Self {
                count: left.count * right.count,
                skew: (1.0 + left.skew) * (1.0 + right.skew) - 1.0,
            };
            let share = Self { skew: (1.0 + all.skew).powf(COMBINED_SKEW_POWER) - 1.0, ..all }
                .share_drawn(rows);
            Self {
                count: (all.count * share).max(left.count).max(right.count),
                skew: all.skew * share,
            }
        })
    }

    /// Returns the share of the values that turn up in this many draws, if their frequencies have a gamma distribution.
    fn share_drawn(self, draws: f64) -> f64 {
        let (mean, skew) = (ratio(draws, self.count), self.skew.max(MIN_SKEW));
        -(-(skew * mean).ln_1p() / skew).exp_m1()
    }
}

/// Returns the distinct `keys` of `rows` rows, with each counted once for every one of `processes` that meets it.
pub(crate) fn per_process(keys: f64, rows: f64, processes: f64) -> f64 {
    keys * processes * share_hit(1.0 / processes, ratio(rows, keys))
}
