//! Counts the distinct values of a node's keys, and the rows in a window's frame.

use super::computed_keys::KeySource;
use super::conditions::LIKELY_DISTINCT_VALUES;
use super::narrowed_keys;
use crate::facts::{
    Catalog, ColumnFact, ColumnId, Detail, FrameEdge, NodeFacts, Ranking, TableFact,
};
use crate::plan::{Attribute, Inference, Operator, Plan};
use crate::stats::MAX_VALUE;

/// The width of a key that has no statistics. Guessed.
const UNKNOWN_KEY_BYTES: f64 = 8.0;
/// How far an edge of a window frame lies from the current row, if the plan does not say. Guessed.
const UNKNOWN_FRAME_OFFSET_ROWS: f64 = 10.0;

pub fn interpret(facts: &[NodeFacts], at: usize, catalog: &Catalog, plan: &mut Plan) {
    let details = &facts[at].details;
    let (mut combinations, mut is_leading) = (Some(1.0), true);
    // The table that all keys so far come from, if there is one.
    let mut common_table = None;
    // The chance that two rows are equal in all keys so far.
    let mut tied_share = 1.0;
    let (mut keys, mut partitions) = (0.0, Some(1.0));
    let mut source = KeySource::default();
    for detail in details {
        source.note(detail, facts, catalog, plan);
        let narrowed = match *detail {
            Detail::Key { column: Some(column), .. } if !plan.nodes[at].operator.is_join() => {
                narrowed_keys::values(column, at, facts, catalog, plan)
            }
            _ => None,
        };
        let node = &mut plan.nodes[at];
        match *detail {
            Detail::Key { column, computation } => {
                let buckets = std::mem::take(&mut source).values(computation, catalog);
                let column = column.filter(|_| buckets.is_none());
                let table = column.map(|id| catalog[id].table);
                common_table = table.filter(|_| is_leading || table == common_table);
                let distinct = buckets.or(narrowed).or_else(|| catalog.distinct(column?));
                let skew = column.map_or(0.0, |id| catalog.skew(id));
                tied_share *= distinct.map_or(0.0, |own| ((1.0 + skew) / own).min(1.0));
                let width = column.and_then(|id| catalog[id].statistic(ColumnFact::WidthBytes));
                node.inferences.add(Inference::KeyBytes, width.unwrap_or(UNKNOWN_KEY_BYTES));
                combinations = combinations.zip(distinct).map(|(before, own)| before * own);
                node.attributes.set(Attribute::KeysDistinct, combinations.unwrap_or(0.0));
                keys += 1.0;
                if keys <= node.get(Attribute::PartitionKeys) {
                    partitions = combinations;
                }
                if buckets.or(narrowed).is_some() && !node.has(Attribute::LaterPhases) {
                    node.attributes.flag(Attribute::BucketedKeys, true);
                }
                if std::mem::take(&mut is_leading) {
                    let correlation =
                        column.map(|id| catalog[id].facts.get(ColumnFact::Correlation));
                    node.attributes.set(Attribute::LeadingKeyDistinct, distinct.unwrap_or(0.0));
                    node.attributes
                        .set(Attribute::LeadingKeyCorrelation, correlation.unwrap_or(0.0));
                    if let Some(id) = column.filter(|_| node.operator == Operator::IncrementalSort)
                    {
                        node.inferences
                            .set(Inference::LargestGroupFactor, largest_group_factor(id, catalog));
                    }
                }
            }
            Detail::WindowFrame { start, end } => {
                node.attributes.set(Attribute::FrameRows, moving_frame_rows(start, end));
            }
            Detail::RunCondition { ranking, last } => {
                // A common value has most of the ties, but it seldom has one of the first ranks.
                let peers = combinations.map_or(1.0, |all| node.get(Attribute::Rows) / all);
                let (last, peers) = ((last as f64).max(1.0), peers.max(1.0));
                let rows = match ranking {
                    Ranking::RowNumber => last,
                    Ranking::Rank => last.max(peers),
                    Ranking::DenseRank => last * peers,
                };
                if let Some(partitions) = partitions {
                    note_run_condition(rows * partitions, last, at, plan);
                }
            }
            Detail::WithTies => node.inferences.flag(Inference::KeepsTies, true),
            Detail::PeerFrame => node.inferences.set(Inference::PeerShare, tied_share),
            Detail::SortedArgument(column) => {
                let values = column.and_then(|id| catalog.distinct(id));
                node.inferences.raise(Inference::SortedValues, values.unwrap_or(MAX_VALUE));
            }
            _ => {}
        }
    }
    let node = &mut plan.nodes[at];
    if let Some(table) = common_table {
        node.attributes.set(Attribute::KeyTableRows, catalog[table].get(TableFact::AnalyzedRows));
    }
    if node.has(Attribute::PartitionKeys) {
        // A window is taken to have one partition for each value of its first key.
        node.attributes.set(Attribute::Groups, node.get(Attribute::LeadingKeyDistinct));
    }
}

/// Notes that a window returns only `rows` rows, those of the first `ranks` ranks, which the planner overlooks.
fn note_run_condition(rows: f64, ranks: f64, at: usize, plan: &mut Plan) {
    plan.nodes[at].inferences.set(Inference::RunConditionRows, rows);
    // The condition `= 1` stays in the filter above too, and most likely is its equality.
    if let Some(above) = plan.nodes[at].parent.map(|parent| &mut plan.nodes[parent])
        && above.operator == Operator::SubqueryScan
        && above.has(Attribute::GuessedEqualities)
    {
        above.multiply(Attribute::GuessFactor, LIKELY_DISTINCT_VALUES / ranks);
    }
}

/// Returns the most rows that one value of the column, or NULL, has, as a multiple of the mean. No frequency
/// lies further from their mean than the root of all their squared distances from it.
fn largest_group_factor(column: ColumnId, catalog: &Catalog) -> f64 {
    let nulls = catalog[column].facts.get(ColumnFact::NullShare);
    let distinct = catalog.distinct(column).unwrap_or(0.0);
    (nulls * distinct).max((1.0 - nulls) * (1.0 + (distinct * catalog.skew(column)).sqrt()))
}

/// Returns the rows in a frame whose start moves with the current row, and zero for any other.
fn moving_frame_rows(start: FrameEdge, end: FrameEdge) -> f64 {
    let before = match start {
        FrameEdge::Unbounded => return 0.0,
        FrameEdge::Rows(offset) => -(offset as f64),
        FrameEdge::UnknownOffset => UNKNOWN_FRAME_OFFSET_ROWS,
    };
    let after = match end {
        FrameEdge::Rows(offset) => offset as f64,
        FrameEdge::Unbounded | FrameEdge::UnknownOffset => UNKNOWN_FRAME_OFFSET_ROWS,
    };
    (before + 1.0 + after).max(1.0)
}
