//! Turns samples into training examples, a bounded number for each operator.

use std::collections::BTreeMap;

use rand::{Rng, SeedableRng};
use rand_pcg::Pcg64Mcg;

use super::split::Subset;
use crate::cost::NodeContext;
use crate::cost::work::Work;
use crate::error::Result;
use crate::flow::RowCounts;
use crate::learn::Example;
use crate::learn::features::Features;
use crate::monitor::Monitor;
use crate::plan::{Operator, PlanTree};
use crate::sample::Sample;

/// The most examples for one operator. Beyond this, reservoir sampling keeps a uniform random
/// choice. Guessed.
const MAX_EXAMPLES: usize = 10_000;

#[derive(Default)]
pub struct OperatorExamples {
    pub examples: Vec<Example>,
    /// How many examples there were before sampling.
    pub seen: usize,
}

/// Makes an example of every plan node that ran, and groups the examples by operator. `counts` says
/// whether features and work come from planned or actual rows. A node that calls a function with a price of its own
/// is left out, since its usage does not show what its operator takes.
pub fn collect_examples(
    samples: &[&Sample],
    counts: RowCounts,
    seed: u64,
    monitor: &mut dyn Monitor,
) -> Result<BTreeMap<Operator, OperatorExamples>> {
    let mut random = Pcg64Mcg::seed_from_u64(seed);
    let mut operators: BTreeMap<Operator, OperatorExamples> = BTreeMap::new();
    for sample in samples {
        monitor.checkpoint()?;
        let tree = PlanTree::of(&sample.plan);
        let flows = counts.flows(&tree, sample);
        let (statement, held_out) = (sample.usage(), Subset::of(sample, seed) != Subset::Train);
        for ctx in NodeContext::all(&tree, &flows)
            .filter(|ctx| ctx.flow().loops > 0.0 && ctx.calls().next().is_none())
        {
            let kept = operators.entry(ctx.operator()).or_default();
            kept.seen += 1;
            let slot = if kept.seen <= MAX_EXAMPLES {
                kept.examples.len()
            } else {
                random.random_range(0..kept.seen)
            };
            if slot >= MAX_EXAMPLES {
                continue;
            }
            let usage = sample.measurements[ctx.at].usage;
            let mut example = Example::new(
                ctx.operator(),
                Features::of(ctx),
                Work::of_run(ctx, sample.buffer_misses(ctx.at)),
                usage,
                statement,
                sample.origin,
            );
            example.held_out = held_out;
            match kept.examples.get_mut(slot) {
                Some(old) => *old = example,
                None => kept.examples.push(example),
            }
        }
    }
    Ok(operators)
}
