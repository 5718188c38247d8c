//! History: what a statement used when it last ran with the same constants and the same plan.

use serde::{Deserialize, Serialize};

use crate::plan::{Attribute, Plan};
use crate::sample::{Resource, Sample, Usage};
use crate::stats::median;
use crate::util::Digest;
use crate::util::digest_map::{Builder, DigestMap};

const MAX_STATEMENTS: usize = 10_000;
const RUNS_KEPT: usize = 7;
/// The change in [`size_of`] at which a memory counts for half.
const HALF_LIFE: f64 = 0.4;
/// The variance of the logarithm of CPU time: between runs, and around a model's estimate.
/// Only their ratio matters, which weighs one run against the model.
const RUN_NOISE: f64 = 0.015;
const LEAST_DOUBT: f64 = 0.04;

/// Kept as a factor on the estimate, which therefore still follows tables that grow a little.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
struct Memory {
    log_factors: [f32; Resource::COUNT],
    size: f32,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct History(DigestMap<Memory>);

/// What history says of a plan.
pub struct Recollection {
    pub log_factors: [f64; Resource::COUNT],
    /// From 1 for unchanged tables to 0.
    pub freshness: f64,
}

impl History {
    /// `estimate` is the model's, without history.
    pub fn learn<'a>(
        samples: impl IntoIterator<Item = &'a Sample>,
        estimate: impl Fn(&Plan) -> Usage,
    ) -> Self {
        let mut drafts: Builder<Vec<&Sample>> = Builder::default();
        for sample in samples {
            let runs = drafts.touch(sample.plan.statement_id());
            if runs.last().is_some_and(|last| {
                (size_of(&last.plan) - size_of(&sample.plan)).abs() > HALF_LIFE / 4.0
            }) {
                runs.clear();
            }
            if runs.len() == RUNS_KEPT {
                runs.remove(0);
            }
            runs.push(sample);
        }
        Self(drafts.build(MAX_STATEMENTS, |runs| {
            let plan = &runs[runs.len() - 1].plan;
            let expected = estimate(plan);
            let log_factor = |resource: Resource| {
                let actual =
                    median(runs.iter().map(|run| run.usage()[resource])).unwrap_or_default();
                let error =
                    ((actual + resource.floor()) / (expected[resource] + resource.floor())).ln();
                // Reads repeat exactly; one run's CPU time may be worse than the model's guess.
                let noise =
                    if resource == Resource::Cpu { RUN_NOISE / runs.len() as f64 } else { 0.0 };
                let doubt = LEAST_DOUBT.max(error * error);
                (error * doubt / (doubt + noise)) as f32
            };
            Memory { log_factors: Resource::each(log_factor), size: size_of(plan) as f32 }
        }))
    }

    /// The same for runs of one statement on tables of the same size.
    pub fn rerun_id(plan: &Plan) -> Digest {
        plan.statement_id().number((size_of(plan) / (HALF_LIFE / 4.0)) as u64)
    }

    pub fn recall(&self, plan: &Plan) -> Option<Recollection> {
        let memory = self.0.get(plan.statement_id())?;
        let freshness =
            1.0 / (1.0 + ((size_of(plan) - f64::from(memory.size)) / HALF_LIFE).powi(4));
        Some(Recollection {
            log_factors: memory.log_factors.map(|factor| freshness * f64::from(factor)),
            freshness,
        })
    }

    pub(crate) fn is_valid(&self) -> bool {
        self.0.values().all(|memory| {
            memory.size.is_finite() && memory.log_factors.iter().all(|factor| factor.abs() <= 100.0)
        })
    }
}

/// Moves when any one table changes severalfold, but not when many change a little.
fn size_of(plan: &Plan) -> f64 {
    let tables = plan.nodes.iter().filter(|node| node.operator.reads_table());
    let (sum, count) = tables.fold((0.0, 0.0), |(sum, count), node| {
        (sum + (node.get(Attribute::TablePages) + 1.0).ln(), count + 1.0)
    });
    sum / f64::max(count, 1.0).sqrt()
}
