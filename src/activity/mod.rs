//! The statements that are running: how far each has got, and what becomes of one that runs away.
//!
//! `pg::watch` publishes their counts and plans. Whoever reads them does the arithmetic, so a reader
//! costs the statement nothing.
//!
//! - This file makes a [`Running`] of what a statement has published.
//! - [`runaway`] words the error of a statement that is cancelled, and learns from it.

mod runaway;

use resource_model::estimate::Estimator;
use resource_model::facts::PlanFacts;
use resource_model::plan::{Access, Attribute, Operator, Plan};
use resource_model::progress::Progress;
use resource_model::sample::{NodeSnapshot, RunningPlan, Snapshot};
use resource_model::{Usage, correction::Corrections};

pub use runaway::{is_jit_too_costly, on_runaway};

use crate::estimation;
use crate::pg::ffi::{rights, server};
use crate::pg::ipc::activity::{
    self, Field, HAS_ALL_INPUT, JIT, MAX_NODES, NodeField, OUTPUT, PlanField, Published, WAS_ACTIVE,
};
use crate::store::models::{self, StoredModel};

/// Why a statement has no revised estimate.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Missing {
    Queued,
    /// It is a utility command or is running its triggers, or all plan slots are taken.
    NoPlan,
    /// It has not reached a point where it could read its plan.
    NotDescribed,
    TooLarge,
    /// It fetches from a cursor that has been fetched from before.
    Resumed,
}

/// One statement that is running or queued.
pub struct Running {
    pub published: Published,
    described: RunningPlan,
    pub estimated: Result<Estimated, Missing>,
}

pub struct Estimated {
    pub plan: Plan,
    pub progress: Progress,
    /// What each operator was expected to return and to use, before the statement began.
    pub expected: Vec<(f64, Usage)>,
}

/// Lists what the statements have published, or only that of one process.
pub fn published(pid: Option<i32>) -> impl Iterator<Item = Published> {
    activity::statements(pid)
}

pub fn may_see(published: &Published) -> bool {
    rights::may_see_activity_of(published.get(Field::User) as u32)
}

impl Running {
    /// Estimates a statement of this database with the active model, and any other with the built-in
    /// one. It never waits for the table of models.
    pub fn of(published: Published) -> Self {
        let mut described = RunningPlan::from_bytes(&published.description).ok();
        let is_here = published.get(Field::Database) == u64::from(server::database_id());
        if let Some(described) = described.as_mut().filter(|_| !is_here) {
            // The other database may have another encoding.
            described
                .relations
                .iter_mut()
                .flatten()
                .filter(|byte| !byte.is_ascii())
                .for_each(|byte| *byte = b'?');
        }
        let estimated = match &described {
            _ if published.get(Field::IsQueued) != 0 => Err(Missing::Queued),
            _ if !published.has_plan() => Err(Missing::NoPlan),
            _ if published.plan(PlanField::IsResumed) != 0 => Err(Missing::Resumed),
            None => Err(Missing::NotDescribed),
            Some(RunningPlan { facts: None, .. }) => Err(Missing::TooLarge),
            Some(RunningPlan { facts: Some(facts), ids, .. }) => {
                let model = models::active_or_built_in().ok().filter(|_| is_here);
                let model = model.map_or_else(models::cached_built_in, Ok).ok();
                let estimate =
                    |model: &StoredModel| Estimated::for_reader(model, facts, ids, &published);
                model.as_deref().map(estimate).ok_or(Missing::NotDescribed)
            }
        };
        Self { published, described: described.unwrap_or_default(), estimated }
    }

    pub fn used(&self) -> Usage {
        usage(self.published.get(Field::Cpu), self.published.get(Field::Reads))
    }

    /// Returns what the whole statement is expected to use.
    pub fn total(&self) -> Option<Usage> {
        match &self.estimated {
            Ok(estimated) => Some(estimated.progress.total),
            Err(Missing::Queued) => Some(usage(
                self.published.get(Field::EstimatedCpu),
                self.published.get(Field::EstimatedReads),
            )),
            Err(_) => None,
        }
    }

    pub fn progress(&self) -> Option<&Progress> {
        self.estimated.as_ref().ok().map(|own| &own.progress)
    }

    pub fn elapsed_ms(&self) -> f64 {
        elapsed_ms(&self.published)
    }

    /// Returns the `plan_node_id` of each node of the estimated plan but the pseudo-operators.
    pub fn ids(&self) -> &[u32] {
        &self.described.ids
    }

    /// Returns the operator of the node with this `plan_node_id`, if the plan has one.
    pub fn operator(&self, id: usize) -> Option<Operator> {
        operator(self.published.node(id, NodeField::Operator))
    }

    /// Returns an operator's name, with the table of the node `id`.
    pub fn name(&self, operator: Operator, id: Option<usize>) -> String {
        let at = self.described.ids.iter().position(|&own| Some(own as usize) == id);
        match at.and_then(|at| self.described.relations.get(at)).filter(|name| !name.is_empty()) {
            Some(relation) => {
                format!("{} on {}", operator.name(), String::from_utf8_lossy(relation))
            }
            None => operator.name().to_owned(),
        }
    }

    /// Returns the `plan_node_id` of the node where the time is going.
    pub fn busiest_id(&self) -> Option<usize> {
        (self.published.get(Field::Busiest) as usize).checked_sub(1)
    }

    pub fn busiest_name(&self) -> Option<String> {
        let operator = operator(self.published.get(Field::BusiestOperator))?;
        Some(self.name(operator, self.busiest_id()))
    }

    /// Returns what has been counted of the node with this `plan_node_id`.
    pub fn counted(&self, id: usize) -> NodeSnapshot {
        node_snapshot(&self.published, id)
    }
}

impl Estimated {
    /// What was learned comes from every role's statements, and what was counted in indexes was counted with the
    /// rights of the watched one. So both serve only a reader who may read all tables.
    fn for_reader(
        model: &StoredModel,
        facts: &PlanFacts,
        ids: &[u32],
        published: &Published,
    ) -> Self {
        let (estimator, none) = (estimation::estimator(model), Corrections::default());
        if rights::may_read_all_tables() {
            return Self::of(estimator, facts.interpret(), ids, published);
        }
        let mut plan = facts.without_index_counts().interpret();
        plan.nodes.iter_mut().for_each(|node| {
            node.attributes.set(Attribute::Access, f64::from(Access::Nothing as u8))
        });
        Self::of(Estimator { corrections: &none, ..estimator }, plan, ids, published)
    }

    fn of(estimator: Estimator, plan: Plan, ids: &[u32], published: &Published) -> Self {
        let node = |(at, node): (usize, &resource_model::plan::Node)| match node.operator {
            Operator::Output => node_snapshot(published, OUTPUT),
            Operator::Jit => node_snapshot(published, JIT),
            _ => ids
                .get(at)
                .map(|&id| id as usize)
                .filter(|&id| id < MAX_NODES)
                .map_or_else(NodeSnapshot::default, |id| node_snapshot(published, id)),
        };
        let snapshot = Snapshot {
            nodes: plan.nodes.iter().enumerate().map(node).collect(),
            usage: usage(published.get(Field::Cpu), published.get(Field::Reads)),
            uncounted_cpu_ms: ms(published.plan(PlanField::UncountedCpu)),
            elapsed_ms: elapsed_ms(published),
            waited_ms: ms(published.get(Field::Waited)),
            stalled_ms: ms(published.get(Field::Stalled)),
        };
        let before = estimator.estimate(&plan);
        Self {
            progress: Progress::of(estimator, &plan, &before, &snapshot, server::machine()),
            expected: before.operators.iter().map(|own| (own.flow.rows, own.usage)).collect(),
            plan,
        }
    }
}

fn ms(nanoseconds: u64) -> f64 {
    nanoseconds as f64 / 1e6
}

fn usage(cpu_ns: u64, reads: u64) -> Usage {
    Usage { cpu_ms: ms(cpu_ns), logical_reads: reads as f64 }
}

fn elapsed_ms(published: &Published) -> f64 {
    ms(published.get(Field::UpdatedAt).saturating_sub(published.get(Field::StartedAt)))
}

fn operator(word: u64) -> Option<Operator> {
    Operator::ALL.get((word as usize).checked_sub(1)?).copied()
}

fn node_snapshot(published: &Published, id: usize) -> NodeSnapshot {
    let word = |field| published.node(id, field);
    let count = |field| word(field) as f64;
    let has = |flag: u64| word(NodeField::Flags) & flag != 0;
    NodeSnapshot {
        calls: count(NodeField::Calls),
        ends: count(NodeField::Calls) * count(NodeField::ProfiledEnds)
            / count(NodeField::ProfiledCalls).max(1.0),
        processes: count(NodeField::Processes),
        examined: count(NodeField::Examined),
        usage: usage(word(NodeField::Cpu), word(NodeField::Reads)),
        position: f64::from_bits(word(NodeField::Position)),
        first_position: f64::from_bits(word(NodeField::FirstPosition)),
        batches: count(NodeField::Batches),
        was_active: has(WAS_ACTIVE),
        has_all_input: has(HAS_ALL_INPUT),
        has_ended: word(NodeField::EndedProcesses) >= word(NodeField::Processes).max(1),
    }
}
