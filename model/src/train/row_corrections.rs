//! Fits the row corrections that `cardinality/learned/` applies, from samples' actual row counts.

use crate::cardinality::learned::levels::{self, LEVEL_COUNT, LEVELS};
use crate::cardinality::learned::prior::{EMPTY_RESULT_ROWS, Quantity};
use crate::cardinality::learned::walk;
use crate::cardinality::{Cardinality, RowCorrections};
use crate::cost::NodeContext;
use crate::flow::{Flow, RowCounts};
use crate::plan::{Attribute, Operator, PlanTree, Signature};
use crate::sample::{Counter, Sample};
use crate::stats::correction::{LogEstimate, Observation, Observations};
use crate::stats::ratio;
use crate::util::digest_map::Builder;

/// A node counts as read to its end when at least this share of its loops were. Guessed.
const MIN_FINISHED_SHARE: f64 = 0.9;

impl RowCorrections {
    /// Fits a correction for each key that occurs in `samples`, which are oldest first. Where there
    /// are too many keys or observations, the latest are kept.
    pub fn learn<'a>(samples: impl IntoIterator<Item = &'a Sample>) -> Self {
        let mut builders: [Builder<Observations>; LEVEL_COUNT] = Default::default();
        for sample in samples {
            let tree = PlanTree::of(&sample.plan);
            let signatures = Signature::all(&tree);
            let flows = RowCounts::Actual.flows(&tree, sample);
            walk::bottom_up(&tree, false, None, |at, quantity, prior, current| {
                let ActualRows { total, runs } =
                    actual_rows(&tree, sample, &flows, current, quantity, at)
                        .filter(|actual| actual.runs > 0.0)?;
                // An empty result is no error where less than `EMPTY_RESULT_ROWS` was expected.
                let rows = total.max((prior.expected_rows * runs).min(EMPTY_RESULT_ROWS)) / runs;
                let observation = Observation {
                    expected: prior.log_ratio(prior.expected_rows),
                    actual: prior.log_ratio(rows),
                    log_table_rows: signatures[at].log_table_rows,
                };
                let keys = levels::keys(tree.node(at), &signatures[at], quantity);
                for (builder, key) in builders.iter_mut().zip(keys) {
                    builder.entry(key).add(observation);
                }
                // The walk goes on from the actual count, so the parent's error is its own.
                Some(LogEstimate { mean: observation.actual, variance: 0.0 })
            });
        }
        let levels = std::array::from_fn(|at| {
            let (builder, level) = (std::mem::take(&mut builders[at]), &LEVELS[at]);
            builder
                .build(level.max_corrections, |observations| observations.fit(level.prior_stddev))
        });
        Self { levels, is_restrained: true }
    }
}

/// The rows that the executor counted for one quantity of a node.
struct ActualRows {
    total: f64,
    /// The number of complete runs that the total amounts to, which may be a fraction.
    runs: f64,
}

/// Returns the actual rows for a quantity of the node, or `None` if the sample does not show them.
fn actual_rows(
    tree: &PlanTree,
    sample: &Sample,
    flows: &[Flow],
    current: &[Cardinality],
    quantity: Quantity,
    at: usize,
) -> Option<ActualRows> {
    let (flow, node) = (flows[at], tree.node(at));
    if quantity == Quantity::Selectivity {
        let examined = match node.operator {
            Operator::BitmapHeapScan => NodeContext::of(tree, flows, at).bitmap_matches()?,
            _ => flow.examined,
        };
        let runs = ratio(examined, current[at].examined);
        return Some(ActualRows { total: flow.rows, runs });
    }
    let total = match node.operator {
        // A nested loop has no `Selectivity`, so this quantity has to get its output right.
        Operator::NestedLoop => flow.rows * ratio(current[at].examined, current[at].rows),
        // The executor does not count the rows of a BitmapAnd, but the heap scan above it does.
        Operator::BitmapAnd => {
            let scan = node.parent.filter(|&parent| !tree.node(parent).operator.builds_bitmap())?;
            NodeContext::of(tree, flows, scan).bitmap_matches()?
        }
        _ => flow.examined,
    };
    let finished_loops = sample.measurements[at].counters.get(Counter::FinishedLoops);
    let is_finished = finished_loops >= MIN_FINISHED_SHARE * flow.loops;
    // A lookup of a unique key stops at its one row, but has returned all that there is.
    let is_unique_lookup = current[at].rows <= 1.0
        && node.parent.map(|parent| tree.node(parent)).is_some_and(|parent| {
            parent.has(Attribute::InnerUnique) || parent.operator == Operator::Memoize
        });
    let outer = tree.outer(at);
    if outer.is_some_and(|outer| flows[outer].rows == 0.0) {
        None
    } else if is_finished || is_unique_lookup {
        Some(ActualRows { total, runs: flow.runs })
    } else {
        // A node that was stopped early still shows how many rows it makes of each input row.
        let outer = outer.filter(|_| !node.operator.blocks())?;
        Some(ActualRows { total, runs: ratio(flows[outer].rows, current[outer].rows) })
    }
}
