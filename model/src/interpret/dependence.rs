//! Judges how many more rows a scan finds if the columns of its equalities depend on each other.
//!
//! The planner multiplies their shares. If one column determines the others, as a city does its
//! country, the most selective equality alone decides. No statistics of single columns tell which holds.

use super::conditions::is_equality;
use super::matches;
use crate::facts::{Catalog, ColumnId, Detail};
use crate::plan::{Attribute, Inference, Node};

pub fn interpret(details: &[Detail], catalog: &Catalog, node: &mut Node) {
    if node.has(Attribute::ParamSource) || !node.has(Attribute::TableRows) {
        return;
    }
    // The columns of a unique key are there to tell rows apart, so none follows from the others.
    let is_unique = details.contains(&Detail::UniqueIndex);
    let is_listed = |columns: &[ColumnId]| {
        matches::all(details)
            .any(|(_, own)| columns == [own.column] && own.passing_listed.is_some())
    };
    let (mut columns, mut all, mut of_index) = (Vec::new(), Shares::NONE, Shares::NONE);
    for detail in details {
        let (column, is_index_condition) = match detail {
            Detail::IndexCondition { columns, function: Some(function) }
                if !is_unique && is_equality(&catalog[*function]) =>
            {
                (columns, true)
            }
            Detail::FilterCondition { columns, has_statistics: true, constant_comparison }
                if is_listed(columns)
                    || constant_comparison.is_some_and(|own| is_equality(&catalog[own])) =>
            {
                (columns, false)
            }
            _ => continue,
        };
        if let [column] = column[..]
            && !columns.contains(&column)
            && let Some(share) = equal_share(column, details, catalog)
        {
            columns.push(column);
            all.add(share);
            if is_index_condition {
                of_index.add(share);
            }
        }
    }
    if columns.len() > 1 {
        node.inferences.set(Inference::DependentRows, all.least * node.get(Attribute::TableRows));
        node.inferences.set(Inference::DependenceFactor, all.factor());
        node.inferences.set(Inference::IndexDependenceFactor, of_index.factor());
    }
}

/// Returns the share of the rows that the equality on `column` keeps by itself.
fn equal_share(column: ColumnId, details: &[Detail], catalog: &Catalog) -> Option<f64> {
    let tested = matches::all(details).find(|(_, own)| own.column == column);
    let share = tested.map(|(_, own)| own.share(catalog));
    share.or_else(|| catalog.distinct(column).map(f64::recip)).filter(|&own| own > 0.0)
}

/// The shares of the rows that some equalities keep.
struct Shares {
    least: f64,
    product: f64,
}

impl Shares {
    const NONE: Self = Self { least: 1.0, product: 1.0 };

    fn add(&mut self, share: f64) {
        (self.least, self.product) = (self.least.min(share), self.product * share);
    }

    fn factor(&self) -> f64 {
        self.least / self.product
    }
}
