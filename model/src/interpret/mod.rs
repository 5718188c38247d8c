//! Turns the server's [facts](crate::facts) into the [`Plan`] that the rest of the crate works on.
//!
//! Every guess about one node by itself is made here. The guesses fill in the node's expression
//! steps and its [inferred](Attribute::is_inferred) attributes.
//!
//! - `conditions` judges filters and join clauses by their columns' statistics.
//! - `comparisons` judges a scan's conditions by where their values lie in those statistics, and `scan_order`
//!   says whether a scan meets those values in order.
//! - `matches` judges them by how many of the values in those statistics pass.
//! - `dependence` bounds what equalities on several columns keep if those depend on each other.
//! - `join_key` finds a join's key, `joins` estimates its pairs, and `lookups` the searches on a nested loop's inner side.
//! - `arrival` judges the order and the number of the keys that a join looks up.
//! - `columns` counts the columns of variable length that a node deforms.
//! - `partitions` sums the sizes of the tables below an Append.
//! - `keys` counts the distinct values of keys, and sizes window frames. `computed_keys` counts those of an expression,
//!   and `narrowed_keys` those that a condition leaves. `key_columns` describes keys that are plain columns.
//! - `indexes` describes the indexes that a node scans or has to update, and `inverted` a search of a GIN index.
//! - `key_range` judges how much of a B-tree a scan reads, and `counted_range` judges a search of that or of a
//!   GiST index by the index's own entries.
//! - `table_state` judges dead rows and stale statistics, and `triggers` the work of foreign keys.
//! - `writes` judges what writing one row takes, and `merge` which action a row of a MERGE takes.
//! - `branches` guesses how often each part of an expression is evaluated.
//! - `steps` turns the operations of expressions into steps, with the help of `function_prices`
//!   and of `value_sizes`.

mod arrival;
mod branches;
mod columns;
mod comparisons;
mod computed_keys;
mod conditions;
mod counted_range;
mod dependence;
mod function_prices;
mod indexes;
mod inverted;
mod join_key;
mod joins;
mod key_columns;
mod key_range;
mod keys;
mod lookups;
mod matches;
mod merge;
mod narrowed_keys;
mod partitions;
mod scan_order;
mod steps;
mod table_state;
mod triggers;
mod value_sizes;
mod writes;

use crate::facts::{Catalog, Detail, NodeFacts, PlanFacts};
use crate::plan::{Attribute, Node, Operator, Plan, Role, Slot};
use crate::sample::{RawSample, Sample};
use steps::{StepCounter, SubPlanUse};

/// The length of an array that the plan does not show. Derived from `estimate_array_length`.
const UNKNOWN_ARRAY_LENGTH: f64 = 10.0;

/// The least that the planner charges for a row that a filter examines. Derived from the defaults
/// of `cpu_tuple_cost` and `cpu_operator_cost`.
const FILTERED_ROW_COST: f64 = 0.0125;

/// The count of a LIMIT that the plan does not show, and the rows that such an OFFSET skips. The
/// planner takes a tenth of the rows for each, but applications ask for a page. Both are guessed.
const UNKNOWN_LIMIT_ROWS: f64 = 20.0;
const UNKNOWN_OFFSET_ROWS: f64 = 40.0;
/// The share of the partitions that one bound of a range leaves, and that two do. Both are guessed.
const ONE_BOUND_PARTITION_SHARE: f64 = 0.5;
const TWO_BOUNDS_PARTITION_SHARE: f64 = 0.1;

impl PlanFacts {
    /// Returns the plan with all guesses filled in.
    pub fn interpret(&self) -> Plan {
        let copy = |node: &Node| Node {
            attributes: node.attributes.clone_with_room(),
            steps: node.steps.clone(),
            calls: node.calls.clone(),
            key_columns: node.key_columns.clone(),
            inferences: node.inferences.clone(),
            ..*node
        };
        let plan = Plan { nodes: self.reported.nodes.iter().map(copy).collect() };
        fill_in(plan, &self.nodes, &self.catalog)
    }
}

impl RawSample {
    /// Returns the sample with all guesses about its plan filled in.
    pub fn interpret(self) -> Sample {
        let Self { facts: PlanFacts { reported, nodes, catalog }, measurements, origin } = self;
        Sample { plan: fill_in(reported, &nodes, &catalog), measurements, origin }
    }
}

fn fill_in(mut plan: Plan, facts: &[NodeFacts], catalog: &Catalog) -> Plan {
    let mut counter = StepCounter::new(catalog, facts.len());
    let input_rows = input_rows(&plan);
    let rechecks = indexes::rechecks(&plan, facts);
    // A sample of format 1 has no facts, and stays as it was stored.
    if !facts.is_empty() {
        partitions::interpret(&mut plan);
    }
    let (all_facts, references) = (facts, join_key::References::of(facts, catalog, &plan));
    for (at, facts) in facts.iter().enumerate() {
        keys::interpret(all_facts, at, catalog, &mut plan);
        plan.nodes[at].key_columns = key_columns::of(&facts.details, catalog, &plan);
        let node = &mut plan.nodes[at];
        for detail in &facts.details {
            if let Detail::Schema(schema) = *detail {
                node.schema = schema;
            }
        }
        bound_examined_rows(node);
        guess_unknown_values(node);
        conditions::interpret(facts, catalog, node);
        comparisons::interpret(&facts.details, catalog, node);
        indexes::interpret(&facts.details, catalog, node);
        key_range::interpret(&facts.details, catalog, node);
        matches::interpret(facts, catalog, node);
        dependence::interpret(&facts.details, catalog, node);
        joins::interpret(all_facts, at, &references, catalog, node);
        lookups::interpret(&facts.details, catalog, node);
        if node.operator.modifies() {
            // No estimate depends on the statistics of the table that is written to.
            node.attributes.flag(Attribute::NeverAnalyzed, false);
            merge::interpret(&facts.details, node);
        }
        writes::interpret(facts, counter.sizes(), node);
        let frequencies = branches::frequencies(facts, catalog, node, input_rows[at], rechecks[at]);
        counter.count(&facts.operations, &frequencies, node);
        if node.operator.modifies() {
            triggers::interpret(&facts.details, catalog, at, &mut plan);
        }
        inverted::interpret(&facts.details, rechecks[at], at, &mut plan);
    }
    counted_range::interpret(facts, &mut plan);
    arrival::interpret(facts, catalog, &mut plan);
    columns::interpret(facts, &mut plan);
    let (subplan_uses, after_triggers) = counter.finish();
    for (node, usage) in plan.nodes.iter_mut().zip(subplan_uses) {
        place_subplan(node, usage);
        table_state::interpret(node);
        if node.operator == Operator::Triggers {
            node.calls.extend(&after_triggers);
        }
    }
    plan
}

/// Gives a scan whose examined rows are unknown the most that its cost and its table allow, so that
/// missing knowledge does not lower the estimate.
fn bound_examined_rows(node: &mut Node) {
    if node.has(Attribute::ExaminedRowsUnknown) && !node.operator.is_join() {
        let run_cost = node.get(Attribute::TotalCost) - node.get(Attribute::StartupCost);
        let most =
            if node.operator.reads_table() { node.get(Attribute::TableRows) } else { f64::MAX };
        node.attributes.set(Attribute::ExaminedRows, (run_cost / FILTERED_ROW_COST).min(most));
    }
}

/// Fills in what a Limit or a pruning Append would do with the values that the plan lacks.
fn guess_unknown_values(node: &mut Node) {
    if node.has(Attribute::LimitUnknown) {
        node.attributes.set(Attribute::LimitRows, UNKNOWN_LIMIT_ROWS);
    }
    if node.has(Attribute::OffsetUnknown) {
        node.attributes.set(Attribute::OffsetRows, UNKNOWN_OFFSET_ROWS);
    }
    let share = match node.get(Attribute::PruningBounds) {
        0.0 => 0.0,
        1.0 => ONE_BOUND_PARTITION_SHARE,
        _ => TWO_BOUNDS_PARTITION_SHARE,
    };
    node.attributes.set(Attribute::UnprunedShare, share);
}

/// Returns the planned rows of each node's outer and inner side, with 1 for a side that it lacks.
fn input_rows(plan: &Plan) -> Vec<[f64; 2]> {
    let mut all = vec![[1.0; 2]; plan.nodes.len()];
    for node in &plan.nodes {
        match (node.parent, node.role) {
            (Some(parent), Role::Outer) => all[parent][0] = node.get(Attribute::Rows),
            (Some(parent), Role::Inner) => all[parent][1] = node.get(Attribute::Rows),
            _ => {}
        }
    }
    all
}

/// Tells the top node of a SubPlan which of its parent's rows it runs for, and how often.
fn place_subplan(top: &mut Node, usage: Option<SubPlanUse>) {
    if matches!(top.role, Role::SubPlan | Role::HashedSubPlan) {
        // A SubPlan in an expression that was not reported is taken to run for every input row.
        let SubPlanUse { slot, calls_per_row } =
            usage.unwrap_or(SubPlanUse { slot: Slot::Input, calls_per_row: 1.0 });
        top.attributes.set(Attribute::ParentSlot, slot as usize as f64);
        top.attributes.set(Attribute::CallsPerRow, calls_per_row);
    }
}
