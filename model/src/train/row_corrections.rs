//! Fits the learned row corrections to the rows that flowed in samples.

use crate::cardinality::learned::{LEVELS, NO_ROWS, Quantity, walk};
use crate::cardinality::{Cardinality, RowCorrections};
use crate::flow::{Flow, RowCounts};
use crate::plan::{Attribute, Operator, PlanTree, Signature};
use crate::sample::{Counter, Sample};
use crate::stats::correction::{LogEstimate, Observation, Tally};
use crate::stats::ratio;
use crate::util::digest_map::Builder;

impl RowCorrections {
    /// Later samples count for more.
    pub fn learn<'a>(samples: impl IntoIterator<Item = &'a Sample>) -> Self {
        let mut drafts: [Builder<Tally>; 7] = Default::default();
        for sample in samples {
            let tree = PlanTree::of(&sample.plan);
            let flows = RowCounts::Actual.flows(&tree, sample);
            walk(&tree, &Signature::all(&tree), false, |question, quantity, at, current| {
                let (actual, per) = observe(&tree, sample, &flows, current, quantity, at)
                    .filter(|(_, per)| *per > 0.0)?;
                // No row at all is no surprise where hardly one was expected.
                let actual = actual.max((question.expected * per).min(NO_ROWS)) / per;
                let observation = Observation {
                    expected: question.log(question.expected),
                    actual: question.log(actual),
                    size: question.size,
                };
                drafts
                    .iter_mut()
                    .zip(question.keys)
                    .for_each(|(drafts, key)| drafts.touch(key).add(observation));
                Some(LogEstimate { value: observation.actual, variance: 0.0 })
            });
        }
        let mut levels = LEVELS.into_iter();
        Self(drafts.map(|drafts| {
            let (limit, log_stddev) = levels.next().unwrap_or_default();
            drafts.build(limit, |tally| tally.fit(log_stddev))
        }))
    }
}

/// What the sample shows of a quantity: a total, and what to divide it by. A node that was not
/// read to its end shows only what it makes of each input row.
fn observe(
    tree: &PlanTree,
    sample: &Sample,
    flows: &[Flow],
    current: &[Cardinality],
    quantity: Quantity,
    at: usize,
) -> Option<(f64, f64)> {
    let (flow, operator) = (flows[at], tree.node(at).operator);
    if quantity == Quantity::Selectivity {
        return Some((flow.rows, ratio(flow.examined, current[at].examined)));
    }
    let total = match operator {
        Operator::NestedLoop => flow.rows * ratio(current[at].examined, current[at].rows),
        // The server does not count the rows of a bitmap, but the scan above it does.
        Operator::BitmapAnd => {
            flows[tree
                .node(at)
                .parent
                .filter(|&above| !tree.node(above).operator.builds_bitmap())?]
            .examined
        }
        _ => flow.examined,
    };
    let finished = sample.measurements[at].counters.get(Counter::FinishedLoops) >= 0.9 * flow.loops;
    let parent = tree.node(at).parent.map(|parent| tree.node(parent));
    // A unique probe is left at its one row.
    let unique = current[at].rows <= 1.0
        && parent.is_some_and(|parent| {
            parent.has(Attribute::InnerUnique) || parent.operator == Operator::Memoize
        });
    let outer = tree.outer(at);
    if outer.is_some_and(|outer| flows[outer].rows == 0.0) {
        None
    } else if finished || unique {
        Some((total, flow.runs))
    } else {
        outer
            .filter(|_| !operator.blocks())
            .map(|outer| (total, ratio(flows[outer].rows, current[outer].rows)))
    }
}
