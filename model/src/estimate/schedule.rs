//! A statement as a scheduler sees it: its pipelines, and the memory that is held during each.
//!
//! PostgreSQL frees a sort or a hash table when the statement ends, not when its pipeline does.
//! Only what parallel workers hold goes sooner, when their Gather has had its last row.

use super::Estimate;
use crate::cost::NodeContext;
use crate::cost::memory::Demand;
use crate::cost::{Footprint, Pipelines};
use crate::flow::Flow;
use crate::plan::{Operator, Plan, PlanTree};
use crate::sample::{Counter, Sample, Usage};

#[derive(Clone, Debug, PartialEq)]
pub struct Schedule {
    pub pipelines: Pipelines,
    /// What the operators of each pipeline use.
    pub usage: Vec<Usage>,
    /// What is held while each pipeline runs, including what earlier ones have left.
    pub held_bytes: Vec<f64>,
    /// Each operator's own, over all its processes.
    pub operators: Vec<Footprint>,
}

impl Schedule {
    pub fn of(plan: &Plan, estimate: &Estimate) -> Self {
        let (tree, pipelines) = (PlanTree::of(plan), Pipelines::of(plan));
        let flows: Vec<Flow> = estimate.operators.iter().map(|operator| operator.flow).collect();
        let startup = plan.position(Operator::Startup).map(|at| &plan.nodes[at]);
        let mut usage = vec![Usage::default(); pipelines.count];
        let (mut taken, mut freed) = (vec![0.0; pipelines.count], vec![0.0; pipelines.count]);
        let mut operators = Vec::with_capacity(flows.len());
        for (ctx, estimate) in NodeContext::all(&tree, &flows).zip(&estimate.operators) {
            let (own, demand) = (pipelines.of_node[ctx.at], Demand::of(ctx, startup));
            usage[own] = [usage[own], estimate.usage].into_iter().sum();
            taken[own] += demand.footprint.memory_bytes;
            if let Some(gather) = tree.gather(ctx.at) {
                freed[pipelines.of_node[gather]] += demand.workers_bytes;
            }
            operators.push(demand.footprint);
        }
        let held_bytes = (taken.iter().zip(freed))
            .scan(0.0, |left: &mut f64, (taken, freed)| {
                let held = *left + taken;
                *left = (held - freed).max(0.0);
                Some(held)
            })
            .collect();
        Self { pipelines, usage, held_bytes, operators }
    }

    pub fn footprint(&self) -> Footprint {
        Footprint {
            memory_bytes: self.held_bytes.iter().copied().fold(0.0, f64::max),
            temp_bytes: self.operators.iter().map(|operator| operator.temp_bytes).sum(),
        }
    }
}

impl Sample {
    /// The leader's peak, and the peaks of those workers that were alive at one time.
    pub fn footprint(&self) -> Footprint {
        let pipelines = Pipelines::of(&self.plan);
        let (mut own, mut workers) = (Footprint::default(), vec![0.0; pipelines.count]);
        for (at, measurement) in self.measurements.iter().enumerate() {
            let bytes = measurement.counters.get(Counter::MemoryBytes);
            if self.plan.nodes[at].operator.is_gather() {
                workers[pipelines.of_node[at]] += bytes;
            } else {
                own.memory_bytes += bytes;
            }
            own.temp_bytes += measurement.counters.get(Counter::TempBytes);
        }
        own.memory_bytes += workers.into_iter().fold(0.0, f64::max);
        own
    }
}
