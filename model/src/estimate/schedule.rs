//! A statement as a scheduler sees it: its pipelines, and the memory that is held during each.
//!
//! PostgreSQL frees a sort or a hash table when the statement ends, not when its pipeline does.
//! Only the memory of parallel workers is freed sooner, when their Gather has read its last row.

use super::Estimate;
use crate::cost::NodeContext;
use crate::cost::memory::Demand;
use crate::cost::{Footprint, Pipelines};
use crate::flow::Flow;
use crate::plan::{Operator, Plan, PlanTree};
use crate::sample::{Counter, Sample, Usage};

/// An estimate's usage and memory, by pipeline.
#[derive(Clone, Debug, PartialEq)]
pub struct Schedule {
    pub pipelines: Pipelines,
    /// The CPU time and reads of each pipeline's operators.
    pub usage: Vec<Usage>,
    /// The memory that is held while each pipeline runs, including what earlier ones have left.
    pub held_bytes: Vec<f64>,
    /// The memory and temporary files of each operator, summed over its processes.
    pub operators: Vec<Footprint>,
}

impl Schedule {
    /// Splits `estimate`, which must be that of `plan`, into pipelines.
    pub fn of(plan: &Plan, estimate: &Estimate) -> Self {
        let (tree, pipelines) = (PlanTree::of(plan), Pipelines::of(plan));
        let flows: Vec<Flow> = estimate.operators.iter().map(|operator| operator.flow).collect();
        let startup = plan.position(Operator::Startup).map(|at| &plan.nodes[at]);
        let mut usage = vec![Usage::default(); pipelines.count];
        let (mut allocated, mut freed) = (vec![0.0; pipelines.count], vec![0.0; pipelines.count]);
        let mut operators = Vec::with_capacity(flows.len());
        for (ctx, estimate) in NodeContext::all(&tree, &flows).zip(&estimate.operators) {
            let (pipeline, demand) = (pipelines.of_node[ctx.at], Demand::of(ctx, startup));
            usage[pipeline] = [usage[pipeline], estimate.usage].into_iter().sum();
            allocated[pipeline] += demand.footprint.memory_bytes;
            if let Some(gather) = tree.gather(ctx.at) {
                freed[pipelines.of_node[gather]] += demand.workers_bytes;
            }
            operators.push(demand.footprint);
        }
        let held_bytes = (allocated.iter().zip(freed))
            .scan(0.0, |left: &mut f64, (allocated, freed)| {
                let held = *left + allocated;
                *left = (held - freed).max(0.0);
                Some(held)
            })
            .collect();
        Self { pipelines, usage, held_bytes, operators }
    }

    /// Returns the peak memory of any pipeline, and the temporary files of all operators.
    pub fn footprint(&self) -> Footprint {
        Footprint {
            memory_bytes: self.held_bytes.iter().copied().fold(0.0, f64::max),
            temp_bytes: self.operators.iter().map(|operator| operator.temp_bytes).sum(),
        }
    }
}

impl Sample {
    /// Returns the measured memory and temporary files. The memory is the leader's peak plus the
    /// most that the workers of any one pipeline held.
    pub fn footprint(&self) -> Footprint {
        let pipelines = Pipelines::of(&self.plan);
        let (mut total, mut workers) = (Footprint::default(), vec![0.0; pipelines.count]);
        for (at, measurement) in self.measurements.iter().enumerate() {
            let bytes = measurement.counters.get(Counter::MemoryBytes);
            if self.plan.nodes[at].operator.is_gather() {
                workers[pipelines.of_node[at]] += bytes;
            } else {
                total.memory_bytes += bytes;
            }
            total.temp_bytes += measurement.counters.get(Counter::TempBytes);
        }
        total.memory_bytes += workers.into_iter().fold(0.0, f64::max);
        total
    }
}
