//! Says how nearly a column's values come in order when a whole table is scanned.

use crate::facts::{Catalog, ColumnId, Comparison, Detail};
use crate::plan::{Attribute, IndexMethod, Node, Operator};
use crate::stats::ratio;

/// Two columns rank the rows alike if their correlations with the table's order differ by less than this, and are above this
/// other figure. Both are guessed, so that two unrelated columns seldom pass.
const SAME_RANKS_DIFFERENCE: f64 = 0.001;
const MIN_SAME_RANKS_CORRELATION: f64 = 0.2;

/// The order of a scan of a whole table.
#[derive(Clone, Copy)]
pub enum ScanOrder {
    Table,
    /// That of a B-tree's first key. `sign` is negative for a backward scan.
    Key {
        column: ColumnId,
        sign: f64,
    },
}

impl ScanOrder {
    pub fn of(details: &[Detail], node: &Node) -> Option<Self> {
        if node.operator == Operator::SeqScan {
            return Some(Self::Table);
        }
        let sign = if node.has(Attribute::Descending) { -1.0 } else { 1.0 };
        // The planner adds IS NOT NULL, which has no function, to the scan behind a `min` or a `max`.
        let null_tests = details
            .iter()
            .filter(|own| matches!(own, Detail::IndexCondition { function: None, .. }));
        let is_whole = null_tests.count() as f64 >= node.get(Attribute::Keys);
        details.iter().find_map(|detail| match detail {
            Detail::ScannedIndex { keys, method: IndexMethod::Btree, .. } if is_whole => {
                Some(Self::Key { column: *keys.first()?, sign })
            }
            _ => None,
        })
    }

    /// Returns the correlation of the compared column with this order.
    pub fn correlation(self, compared: &Comparison, catalog: &Catalog) -> f64 {
        let with_table = match self {
            Self::Table => 1.0,
            Self::Key { column, sign } if column == compared.column => return sign,
            Self::Key { column, sign } => sign * catalog[column].correlation(),
        };
        // ANALYZE ranks equal values by their position. So values that lie at random have the sum
        // of their squared frequencies as their correlation, and reversed ones twice the sum of
        // the cubes, less one.
        let [_, squares, cubes] = compared.rank.common_moments.map(f64::from);
        let own = catalog[compared.column].correlation();
        let excess = own - squares;
        let most = if excess > 0.0 { 1.0 - squares } else { squares + 1.0 - 2.0 * cubes };
        // Updates move rows out of place. Columns that rank the rows alike keep the same correlation.
        let ranks_alike = (own.abs() - with_table.abs()).abs() < SAME_RANKS_DIFFERENCE
            && excess.abs() > MIN_SAME_RANKS_CORRELATION;
        if ranks_alike { (with_table * own).signum() } else { with_table * ratio(excess, most) }
    }
}
