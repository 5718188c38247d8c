//! Turns samples into training rows, a bounded number for each operator.

use std::collections::BTreeMap;

use rand::{Rng, SeedableRng};
use rand_pcg::Pcg64Mcg;

use super::Part;
use crate::error::Result;
use crate::features::Features;
use crate::flow::RowCounts;
use crate::monitor::Monitor;
use crate::plan::{Operator, Shape};
use crate::sample::{Resource, Sample, Usage};
use crate::site::Site;
use crate::values::ratio;
use crate::work::Work;

/// Beyond this, an operator's rows are a uniform random choice.
const MAX_ROWS: usize = 10_000;

/// One operator of one sample.
#[derive(Clone, Debug)]
pub struct Row {
    pub operator: Operator,
    pub features: Features,
    work: [Work; Resource::COUNT],
    pub usage: Usage,
    /// The operator's share of its statement.
    share: Usage,
    pub held_out: bool,
}

impl Row {
    /// `statement` is what the whole statement used.
    pub fn new(
        operator: Operator,
        features: Features,
        work: [Work; Resource::COUNT],
        usage: Usage,
        statement: Usage,
    ) -> Self {
        let share = Usage::from_fn(|resource| ratio(usage[resource], statement[resource]));
        Self { operator, features, work, usage, share, held_out: false }
    }

    pub fn work(&self, resource: Resource) -> &Work {
        &self.work[resource as usize]
    }

    pub fn size(&self) -> f64 {
        self.features.size()
    }

    /// An operator's error matters as far as the operator matters to its statement.
    pub fn weight(&self, resource: Resource) -> f64 {
        0.1 + self.share[resource].sqrt()
    }
}

#[derive(Default)]
pub struct OperatorRows {
    pub rows: Vec<Row>,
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
        let shape = Shape::of(&sample.plan);
        let flows = counts.flows(&shape, sample);
        let (statement, held_out) = (sample.usage(), Part::of(sample, seed) != Part::Fitting);
        for site in Site::all(&shape, &flows).filter(|site| site.flow().loops > 0.0) {
            let kept = operators.entry(site.operator()).or_default();
            kept.seen += 1;
            let place = if kept.seen <= MAX_ROWS {
                kept.rows.len()
            } else {
                random.random_range(0..kept.seen)
            };
            if place >= MAX_ROWS {
                continue;
            }
            let usage = sample.measurements[site.at].usage;
            let row = Row {
                held_out,
                ..Row::new(site.operator(), Features::of(site), Work::of(site), usage, statement)
            };
            match kept.rows.get_mut(place) {
                Some(old) => *old = row,
                None => kept.rows.push(row),
            }
        }
    }
    Ok(operators)
}
