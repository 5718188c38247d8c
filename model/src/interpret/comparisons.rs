//! Judges a scan's conditions by where their values lie among the columns' statistics.

use super::UNKNOWN_ARRAY_LENGTH;
use super::conditions::is_equality;
use super::matches::{self, UNSEEN_ROWS};
use super::scan_order::ScanOrder;
use crate::facts::{Catalog, ColumnFact, ColumnId, Comparison, Detail, ParameterValue, Relation};
use crate::plan::{Attribute, Node};
use crate::stats::ratio;

/// What the planner takes a bound without a value to keep, and two such bounds on one column.
/// Derived from `DEFAULT_INEQ_SEL` and `DEFAULT_RANGE_INEQ_SEL`.
const DEFAULT_BOUND_SHARE: f64 = 1.0 / 3.0;
const DEFAULT_RANGE_SHARE: f64 = 0.005;
/// Two bounds that leave a gap of more than this share of the rows contradict each other. Derived
/// from `clauselist_selectivity`, which then gives up and uses its default.
const CONTRADICTION_SHARE: f64 = 0.01;
/// Shares that differ by less than this are equal. Derived from their being stored in single precision.
const ROUNDING_SHARE: f64 = 1e-6;
/// A column follows the order of a scan if their correlation is above this. Guessed.
const SAME_ORDER_CORRELATION: f64 = 0.95;

/// The rows of one column that a node's comparisons leave, as an interval of the column's sorted
/// values. Its ends are shares of the table's rows.
struct Interval {
    first: Comparison,
    start: f64,
    end: f64,
    /// Whether there is a lower and an upper bound. An equality has neither.
    bounds: [bool; 2],
    has_equality: bool,
    has_parameter: bool,
}

impl Comparison {
    /// Returns the shares of the table's rows that are less than the value, and that equal it.
    fn position(&self, catalog: &Catalog) -> (f64, f64) {
        let rank = &self.rank;
        let others = (not_null(self.column, catalog) - f64::from(rank.common_moments[0])).max(0.0);
        let other_values =
            catalog.distinct(self.column).unwrap_or(1.0) - f64::from(rank.common_count);
        let equal = match f64::from(rank.common_equal) {
            common if common > 0.0 => common,
            _ if self.is_beyond_statistics() => 0.0,
            _ => others / other_values.max(1.0),
        };
        // A value inside a bucket of the histogram is taken to be in its middle.
        let buckets = f64::from(rank.bounds) - 1.0;
        let histogram_share = ratio(f64::from(rank.bounds_below) - 0.5, buckets).clamp(0.0, 1.0);
        (f64::from(rank.common_below) + others * histogram_share, equal)
    }

    /// Returns the share of the table's rows that match.
    pub(super) fn selectivity(&self, catalog: &Catalog) -> f64 {
        let ((below, equal), all) = (self.position(catalog), not_null(self.column, catalog));
        let share = match self.relation {
            Relation::Less => below,
            Relation::AtMost => below + equal,
            Relation::Equal => equal,
            Relation::AtLeast => all - below,
            Relation::Greater => all - below - equal,
            Relation::Unequal => all - equal,
        };
        if share > 0.0 { share.min(1.0) } else { 0.0 }
    }

    /// Returns whether the value is none of the common ones, and above every bound of the
    /// histogram if there is one.
    fn is_beyond_statistics(&self) -> bool {
        self.rank.common_equal == 0.0 && self.rank.bounds_below == self.rank.bounds
    }
}

pub fn not_null(column: ColumnId, catalog: &Catalog) -> f64 {
    1.0 - catalog[column].facts.get(ColumnFact::NullShare)
}

pub fn all(details: &[Detail]) -> impl Iterator<Item = &Comparison> + Clone {
    details.iter().filter_map(|detail| match detail {
        Detail::Comparison(comparison) => Some(comparison),
        _ => None,
    })
}

pub fn interpret(details: &[Detail], catalog: &Catalog, node: &mut Node) {
    for interval in intervals(details, catalog) {
        let column = interval.first.column;
        if interval.has_parameter || matches::all(details).all(|(_, own)| own.column != column) {
            interval.correct_selectivity(catalog, node);
        }
        if interval.excludes_its_key()
            && node.operator.is_seek()
            && !node.has(Attribute::IndexNotBtree)
        {
            node.multiply(Attribute::SearchedShare, f64::from(f32::EPSILON));
        }
        interval.note_new_rows(catalog, node);
    }
    if let Some(order) = ScanOrder::of(details, node) {
        let placed = details.iter().filter_map(|detail| match detail {
            Detail::Comparison(own) | Detail::Position(own) => Some(own),
            _ => None,
        });
        for mut interval in intervals_of(placed, catalog) {
            interval.reach_end_of_matches(details, catalog, node);
            interval.note_lead_in(order, catalog, node);
        }
    }
    node.attributes.flag(Attribute::UnknownSwitch, details.contains(&Detail::UnboundSwitch));
    for detail in details {
        let &Detail::Parameter { is_index_condition, function, value } = detail else { continue };
        let attribute = match (value, is_index_condition) {
            (ParameterValue::Array(Some(length)) | ParameterValue::QueryArray(length), _) => {
                let factor = f64::from(length).max(UNSEEN_ROWS) / UNKNOWN_ARRAY_LENGTH;
                node.multiply(row_factor(is_index_condition), factor);
                continue;
            }
            (ParameterValue::Array(None), true) => Attribute::UnknownArray,
            (ParameterValue::Array(None), false) => Attribute::UnknownFilterRange,
            _ if is_equality(&catalog[function]) => continue,
            (_, true) => Attribute::UnknownIndexRange,
            (ParameterValue::Unbound, false) => Attribute::UnknownFilterRange,
            (ParameterValue::Computed, false) => continue,
        };
        node.attributes.flag(attribute, true);
    }
}

/// Returns the share of a column's rows that the bounds among the index conditions leave.
pub fn indexed_range_share(details: &[Detail], column: ColumnId, catalog: &Catalog) -> Option<f64> {
    let is_range = |own: &Interval| {
        own.first.column == column
            && own.first.filter_position.is_none()
            && own.bounds != [false; 2]
    };
    let range = intervals(details, catalog).into_iter().find(is_range)?;
    Some((range.end - range.start).clamp(DEFAULT_RANGE_SHARE, 1.0))
}

/// Returns the share of a column's rows that its index conditions leave, if their values are known.
pub fn indexed_share(details: &[Detail], column: ColumnId, catalog: &Catalog) -> Option<f64> {
    let is_wanted =
        |own: &Interval| own.first.column == column && own.first.filter_position.is_none();
    let found = intervals(details, catalog).into_iter().find(is_wanted)?;
    Some((found.end - found.start).clamp(0.0, 1.0))
}

/// Returns the share of a column's rows that the index conditions or the filter leave, whichever is less.
pub fn least_share(details: &[Detail], column: ColumnId, catalog: &Catalog) -> f64 {
    let own = intervals(details, catalog).into_iter().filter(|own| own.first.column == column);
    own.map(|own| (own.end - own.start).max(DEFAULT_RANGE_SHARE)).fold(1.0, f64::min)
}

/// Returns the share of a column's rows that have the one known value which an index condition asks for.
pub fn indexed_key_share(details: &[Detail], column: ColumnId, catalog: &Catalog) -> Option<f64> {
    let mut indexed =
        all(details).filter(|own| own.column == column && own.filter_position.is_none());
    Some(indexed.find(|own| own.relation == Relation::Equal)?.selectivity(catalog))
}

/// Returns the share of a column's rows that the planner expects this many unknown bounds to leave.
pub fn default_share(bounds: usize) -> f64 {
    match bounds {
        0 => 1.0,
        1 => DEFAULT_BOUND_SHARE,
        _ => DEFAULT_RANGE_SHARE,
    }
}

/// Returns one interval for each column of the index conditions, and for each of the filter.
fn intervals(details: &[Detail], catalog: &Catalog) -> Vec<Interval> {
    intervals_of(all(details), catalog)
}

fn intervals_of<'a>(
    comparisons: impl Iterator<Item = &'a Comparison>,
    catalog: &Catalog,
) -> Vec<Interval> {
    let mut found: Vec<Interval> = Vec::new();
    for &first in comparisons.filter(|own| own.relation != Relation::Unequal) {
        let key = |own: &Comparison| (own.column, own.filter_position.is_some());
        let end = not_null(first.column, catalog);
        let at = found.iter().position(|own| key(&own.first) == key(&first)).unwrap_or_else(|| {
            found.push(Interval {
                first,
                start: 0.0,
                end,
                bounds: [false; 2],
                has_equality: false,
                has_parameter: false,
            });
            found.len() - 1
        });
        let (interval, (below, equal)) = (&mut found[at], first.position(catalog));
        let (start, end) = match first.relation {
            Relation::Less => (0.0, below),
            Relation::AtMost => (0.0, below + equal),
            Relation::AtLeast => (below, end),
            Relation::Greater => ((below + equal).min(end), end),
            Relation::Equal | Relation::Unequal => (below, below + equal),
        };
        (interval.start, interval.end) = (interval.start.max(start), interval.end.min(end));
        interval.bounds[0] |= matches!(first.relation, Relation::AtLeast | Relation::Greater);
        interval.bounds[1] |= matches!(first.relation, Relation::AtMost | Relation::Less);
        interval.has_equality |= first.relation == Relation::Equal;
        interval.has_parameter |= first.is_parameter;
    }
    found
}

impl Interval {
    /// Replaces the planner's default, which it uses for a parameter of a generic plan and for
    /// bounds that contradict each other.
    fn correct_selectivity(&self, catalog: &Catalog, node: &mut Node) {
        let (column, share) = (self.first.column, self.end - self.start);
        let is_contradiction = self.bounds == [true; 2] && share < -CONTRADICTION_SHARE;
        if !self.has_parameter && !is_contradiction {
            return;
        }
        let mut least = ratio(UNSEEN_ROWS, catalog.table_rows(column));
        let assumed = match self.bounds {
            [false, false] => {
                ratio(not_null(column, catalog), catalog.distinct(column).unwrap_or(1.0))
            }
            [true, true] => DEFAULT_RANGE_SHARE,
            _ => DEFAULT_BOUND_SHARE,
        };
        if !is_contradiction && self.bounds != [false; 2] {
            // The statistics cannot measure a range that lies inside one bucket.
            least = least.max(DEFAULT_RANGE_SHARE / 2.0);
        }
        let factor = row_factor(self.first.filter_position.is_none());
        node.multiply(factor, ratio(share.max(least), assumed));
    }

    /// Returns whether an index condition asks for a value that lies beyond a bound of another. A B-tree
    /// sees that before it reads a page.
    fn excludes_its_key(&self) -> bool {
        self.first.filter_position.is_none()
            && self.has_equality
            && self.end + ROUNDING_SHARE < self.start
    }

    /// Notes a search for a key that ANALYZE has not seen, which rows added since may have.
    fn note_new_rows(&self, catalog: &Catalog, node: &mut Node) {
        let is_unique = catalog[self.first.column].is_unique();
        let is_open_above = self.bounds == [true, false];
        if self.first.is_beyond_statistics()
            && (is_open_above || (self.bounds == [false; 2] && !is_unique))
        {
            node.attributes.flag(Attribute::MayMatchNewRows, true);
        }
    }

    /// Extends the interval of a period or a prefix, whose value is only where its matches begin.
    fn reach_end_of_matches(&mut self, details: &[Detail], catalog: &Catalog, node: &Node) {
        if details.contains(&Detail::Position(self.first)) {
            let tested = matches::all(details).find(|(_, own)| own.column == self.first.column);
            let planned = ratio(node.get(Attribute::Rows), node.get(Attribute::TableRows));
            self.end =
                self.end.max(self.start + tested.map_or(planned, |(_, own)| own.share(catalog)));
        }
    }

    /// Notes how far into the scan its matches lie, if the column follows the scan's order.
    fn note_lead_in(&self, order: ScanOrder, catalog: &Catalog, node: &mut Node) {
        let correlation = order.correlation(&self.first, catalog);
        if self.first.filter_position.is_some() && correlation.abs() > SAME_ORDER_CORRELATION {
            let all = not_null(self.first.column, catalog);
            let lead_in = ratio(if correlation > 0.0 { self.start } else { all - self.end }, all);
            node.attributes.raise(Attribute::LeadInShare, lead_in.max(f64::EPSILON));
        }
    }
}

fn row_factor(is_index_condition: bool) -> Attribute {
    if is_index_condition { Attribute::ExaminedFactor } else { Attribute::FilterFactor }
}
