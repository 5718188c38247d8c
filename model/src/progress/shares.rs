//! Says what share of its work each node has done.
//!
//! A pipeline is as far as the source that drives it. A blocking operator has a part in two: it takes
//! its input in one, and drives the next.

use super::counts::{Counts, Reading};
use crate::cost::NodeContext;
use crate::flow::Flow;
use crate::learn::operator_models::OperatorEstimate;
use crate::plan::{Attribute, Operator};
use crate::stats::ratio;

/// The shares of its time that a Sort spends taking rows in, and handing them out. Guessed.
const SORT_SHARES: [f64; 2] = [0.45, 0.2];
/// The share of its time that an external sort spends merging its runs, as it hands rows out. Measured, on
/// TPC-DS, where it lies between 0.3 and 0.7.
const EXTERNAL_SORT_OUTPUT_SHARE: f64 = 0.45;
/// The share of its time that a hashed aggregate spends handing out groups. Guessed.
const GROUPS_OUTPUT_SHARE: f64 = 0.15;
/// The same for a Function Scan, which first stores all of its function's rows. Guessed.
const FUNCTION_OUTPUT_SHARE: f64 = 0.4;

/// The same for a window function, which takes rows in before it works. Guessed.
const WINDOW_OUTPUT_SHARE: f64 = 0.9;

/// How far one node is.
#[derive(Clone, Copy, Debug, Default)]
pub struct Share {
    pub work: f64,
    /// The share of its rows that it has returned.
    pub output: f64,
    /// It is in a step that shows nothing until it ends, such as sorting.
    pub is_opaque: bool,
}

impl Share {
    fn even(share: f64) -> Self {
        Self { work: share, output: share, is_opaque: false }
    }
}

/// `revised` is the estimate that the counts have corrected.
pub fn shares(reading: &Reading, counts: &[Counts], revised: &[OperatorEstimate]) -> Vec<Share> {
    let tree = reading.tree;
    let flows: Vec<Flow> = revised.iter().map(|own| own.flow).collect();
    let contexts: Vec<NodeContext> = NodeContext::all(tree, &flows).collect();
    let mut all = vec![Share::default(); counts.len()];
    for at in reading.plan_nodes().rev().filter(|&at| reading.repeater(at).is_none()) {
        all[at] = if counts[at].has_ended {
            Share::even(1.0)
        } else {
            once(reading, counts, &all, contexts[at])
        };
    }
    for at in reading.plan_nodes() {
        if let Some(source) = reading.repeater(at) {
            all[at] = Share::even(match tree.node(source).operator {
                _ if counts[at].has_ended => 1.0,
                _ if tree.node(at).parent == Some(source) => all[source].work,
                // The last row that the source has returned is taken to be half done.
                _ => all[source].output * (1.0 - 0.5 / counts[source].rows.max(1.0)),
            });
        }
    }
    let has_rows = counts.iter().any(|own| own.examined * own.counted_share > 0.0);
    // Each worker that is launched compiles its part of the plan anew.
    let compilers = |is_counted: &dyn Fn(usize) -> bool| -> f64 {
        let workers = |at: usize| {
            tree.gather(at)
                .filter(|&gather| is_counted(gather))
                .map_or(0.0, |gather| tree.node(gather).get(Attribute::Workers))
        };
        let steps = |at: usize| 1.0 + tree.node(at).get(Attribute::ExpressionSteps);
        reading.plan_nodes().map(|at| (1.0 + workers(at)) * steps(at)).sum()
    };
    let launched_share =
        compilers(&|at| counts[at].loops > 0.0 || counts[at].has_ended) / compilers(&|_| true);
    for at in tree.positions() {
        match tree.node(at).operator {
            Operator::Startup => all[at] = Share::even(1.0),
            Operator::Output => all[at] = Share::even(all[0].output),
            Operator::Jit if has_rows => all[at] = Share::even(launched_share),
            Operator::Jit => all[at].is_opaque = true,
            _ => {}
        }
    }
    all
}

/// Returns the share of a node that runs once and has not ended, given those of its inputs.
fn once(reading: &Reading, counts: &[Counts], all: &[Share], ctx: NodeContext) -> Share {
    let NodeContext { at, flows, .. } = ctx;
    let (tree, seen, own, flow) = (reading.tree, reading.seen(at), counts[at], flows[at]);
    let node = tree.node(at);
    let returned = ratio(own.rows, flow.rows).min(1.0);
    let input_rows: f64 = tree.inputs(at).map(|input| counts[input].rows).sum();
    // A LIMIT that should have stopped the node by now may never do so.
    let up_to_limit = |share: f64| if share < flow.share { share / flow.share } else { share };
    let weight = |input: usize| flows[input].rows + 1.0;
    let inputs = || tree.inputs(at).filter(|&input| tree.inner(at) != Some(input));
    let input = ratio(
        inputs().map(|input| weight(input) * all[input].output).sum(),
        inputs().map(weight).sum(),
    );
    let passed_on = input * if input_rows > 0.0 { (own.rows / input_rows).min(1.0) } else { 1.0 };
    let in_two_parts = |output_share: f64, returned: f64| Share {
        work: (1.0 - output_share) * input + output_share * returned,
        output: returned,
        is_opaque: false,
    };
    match node.operator {
        _ if reading.is_ordered(at) && seen.batches <= 1.0 && flow.share >= 1.0 => {
            let work = if node.operator == Operator::SeqScan { seen.position } else { input };
            Share { work, output: returned, is_opaque: false }
        }
        // A loop over a single row is as far as its inner side.
        Operator::NestedLoop
            if tree.inner(at).is_some_and(|inner| reading.repeater(inner).is_none()) =>
        {
            Share::even(tree.inner(at).map_or(input, |inner| all[inner].output))
        }
        Operator::SeqScan => Share::even(up_to_limit(seen.position)),
        Operator::Sort => {
            // An external sort sorts each run as it fills, so its time shows as it goes.
            let is_external = ctx.memory_load() * input > 1.0;
            let output_share =
                if is_external { EXTERNAL_SORT_OUTPUT_SHARE } else { SORT_SHARES[1] };
            if seen.has_all_input || is_external {
                in_two_parts(output_share, up_to_limit(ratio(own.rows, input_rows).min(1.0)))
            } else {
                Share { work: SORT_SHARES[0] * input, output: 0.0, is_opaque: true }
            }
        }
        Operator::Aggregate => in_two_parts(0.0, returned),
        Operator::HashAggregate | Operator::HashSetOp | Operator::MixedAggregate => {
            in_two_parts(GROUPS_OUTPUT_SHARE, returned)
        }
        Operator::WindowAgg => in_two_parts(WINDOW_OUTPUT_SHARE, passed_on),
        // The workers' rows may wait in their queues.
        Operator::Gather | Operator::GatherMerge => Share::even(passed_on),
        Operator::FunctionScan | Operator::TableFunctionScan if own.rows == 0.0 => {
            Share { is_opaque: true, ..Share::default() }
        }
        Operator::FunctionScan | Operator::TableFunctionScan => {
            let output = ratio(own.examined, flow.examined).min(1.0);
            Share { work: 1.0 - FUNCTION_OUTPUT_SHARE * (1.0 - output), output, is_opaque: false }
        }
        Operator::HashJoin if seen.batches > 1.0 => {
            let joined = reading.joined_share(at, counts, input);
            // An outer row is written and read back, and the batches' inner rows are read too.
            let rows_of = |input: Option<usize>| input.map_or(0.0, |input| flows[input].rows);
            let outer_rows = rows_of(tree.outer(at));
            let early = ratio(outer_rows, 2.0 * outer_rows + rows_of(tree.inner(at)) + flow.rows);
            Share { work: early * input + (1.0 - early) * joined, output: joined, is_opaque: false }
        }
        _ if reading.streamed_inputs(at).next().is_some() => Share::even(input),
        Operator::CteScan
            if !node.link(Attribute::CteNode).is_none_or(|cte| counts[cte].has_ended) =>
        {
            Share::even(node.link(Attribute::CteNode).map_or(0.0, |cte| {
                all[cte].output * ratio(own.examined, counts[cte].rows).min(1.0)
            }))
        }
        // A single row, or none, shows nothing of the work behind it.
        _ if flow.examined <= 1.0 => Share { is_opaque: true, ..Share::default() },
        _ => Share::even(ratio(own.examined, flow.examined).min(1.0)),
    }
}
