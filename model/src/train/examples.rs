//! Turns samples into training rows, a bounded number for each operator.

use std::collections::BTreeMap;

use rand::{Rng, SeedableRng};
use rand_pcg::Pcg64Mcg;

use super::Part;
use crate::cost::NodeContext;
use crate::cost::work::Work;
use crate::error::Result;
use crate::flow::RowCounts;
use crate::learn::Example;
use crate::learn::features::Features;
use crate::monitor::Monitor;
use crate::plan::{Operator, PlanTree};
use crate::sample::Sample;

/// Beyond this, an operator's rows are a uniform random choice.
const MAX_ROWS: usize = 10_000;

#[derive(Default)]
pub struct OperatorRows {
    pub rows: Vec<Example>,
    /// How many there were to choose from.
    pub seen: usize,
}

pub fn collect(
    samples: &[&Sample],
    counts: RowCounts,
    seed: u64,
    monitor: &mut dyn Monitor,
) -> Result<BTreeMap<Operator, OperatorRows>> {
    let mut random = Pcg64Mcg::seed_from_u64(seed);
    let mut operators: BTreeMap<Operator, OperatorRows> = BTreeMap::new();
    for sample in samples {
        monitor.checkpoint()?;
        let tree = PlanTree::of(&sample.plan);
        let flows = counts.flows(&tree, sample);
        let (statement, held_out) = (sample.usage(), Part::of(sample, seed) != Part::Fitting);
        for ctx in NodeContext::all(&tree, &flows).filter(|ctx| ctx.flow().loops > 0.0) {
            let kept = operators.entry(ctx.operator()).or_default();
            kept.seen += 1;
            let place = if kept.seen <= MAX_ROWS {
                kept.rows.len()
            } else {
                random.random_range(0..kept.seen)
            };
            if place >= MAX_ROWS {
                continue;
            }
            let usage = sample.measurements[ctx.at].usage;
            let mut row =
                Example::new(ctx.operator(), Features::of(ctx), Work::of(ctx), usage, statement);
            row.held_out = held_out;
            match kept.rows.get_mut(place) {
                Some(old) => *old = row,
                None => kept.rows.push(row),
            }
        }
    }
    Ok(operators)
}
