//! Reports the attributes, details and expressions of one plan node.
//!
//! This file has what all nodes share. `scan`, `join`, `grouping`, `control` and `modify` each add what one
//! family of nodes has, and `keys` reports the keys of any of them.

mod control;
mod grouping;
mod join;
mod keys;
mod modify;
mod scan;

use pgrx::pg_sys::{self, Oid};
use resource_model::facts::{Branch, Detail, NodeFacts};
use resource_model::plan::{Attribute, Node as PlanNode, Operator};

use super::expression::{Digests, Reader};
use super::scope::Scope;
use super::tree::{State, TreeNode};
use super::{comparison, condition, operator, path_info};
use crate::pg::ffi::node::{Node, Ref, follow, list};

pub fn describe<'a>(source: TreeNode<'a>, scope: &mut Scope<'_, 'a>) -> (PlanNode, NodeFacts) {
    let node = PlanNode::new(operator::of(source.plan), source.parent, source.role);
    let mut describer = Describer {
        plan: source.plan,
        state: source.state,
        reader: Reader::new(scope, node),
        condition: Digests::default(),
        actions: Digests::default(),
    };
    describer.common();
    describer.scan();
    describer.join();
    describer.grouping();
    describer.ordering();
    describer.control();
    describer.modification();
    describer.finish()
}

/// Each of its methods does nothing for a node of another family.
struct Describer<'r, 's, 'a> {
    plan: Ref<'a, pg_sys::Plan>,
    state: State<'a>,
    reader: Reader<'r, 's, 'a>,
    /// The digests of the node's index conditions, join clauses, keys or arguments.
    condition: Digests,
    /// The digests of what a modifying node evaluates.
    actions: Digests,
}

impl<'a> Describer<'_, '_, 'a> {
    fn is_costly(&self) -> bool {
        self.reader.scope.is_costly(self.plan)
    }

    /// Reports the values that a condition of a table's scan compares with.
    fn compared_values(&mut self, condition: Node<'a>, filter_position: Option<u32>) {
        if self.reader.node.operator.reads_table() {
            let node = &self.reader.node;
            let matters = self.is_costly()
                || node.operator == Operator::SeqScan
                || node.has(Attribute::ChangedRows);
            let details =
                comparison::describe(condition, filter_position, matters, self.reader.scope);
            self.report(details);
        }
    }

    fn set(&mut self, attribute: Attribute, value: f64) {
        self.reader.node.attributes.set(attribute, value);
    }

    fn flag(&mut self, attribute: Attribute, on: bool) {
        self.reader.node.attributes.flag(attribute, on);
    }

    fn report(&mut self, details: impl IntoIterator<Item = Detail>) {
        self.reader.facts.details.extend(details);
    }

    fn name_table(&mut self, table: Oid) {
        let name = self.reader.scope.name(table);
        (self.reader.node.relation, self.reader.node.literals) = (name.relation, name.schema);
        self.report([Detail::Schema(name.schema)]);
    }

    fn common(&mut self) {
        use Operator::*;
        let (plan, operator) = (self.plan, self.reader.node.operator);
        self.set(Attribute::Rows, plan.plan_rows);
        self.set(Attribute::Width, f64::from(plan.plan_width));
        self.set(
            Attribute::Columns,
            follow!(plan, targetlist).map_or(0.0, |list| f64::from(list.length)),
        );
        self.set(Attribute::StartupCost, plan.startup_cost);
        self.set(Attribute::TotalCost, plan.total_cost);
        self.flag(Attribute::ParallelAware, plan.parallel_aware);
        self.flag(Attribute::Projects, self.projects());

        let environment = &self.reader.scope.environment;
        let memory_limit = match operator {
            _ if operator.hashes() => environment.hash_mem_bytes,
            Sort | IncrementalSort | Materialize | FunctionScan | TableFunctionScan | CteScan
            | WindowAgg | RecursiveUnion => environment.work_mem_bytes,
            _ => 0.0,
        };
        self.set(Attribute::MemoryLimitBytes, memory_limit);
        if plan.cast::<pg_sys::Scan>().is_some() || matches!(operator, HashJoin | MergeJoin) {
            let scope = &self.reader.scope;
            let entry = plan.cast::<pg_sys::Scan>().and_then(|scan| scope.entry(scan.scanrelid));
            let info = scope.path_infos.find(plan, entry);
            let has_filter = !plan.qual.is_null()
                || plan.cast::<pg_sys::Join>().is_some_and(|join| !join.joinqual.is_null());
            let is_missing = info.is_none() && path_info::is_always_saved(plan.type_);
            self.flag(Attribute::ExaminedRowsUnknown, has_filter && is_missing);
            let info = info.unwrap_or_default();
            self.set(Attribute::ExaminedRows, plan.plan_rows * info.examined_per_row);
            self.set(Attribute::InverseUnclampedRows, info.inverse_unclamped_rows);
            self.set(Attribute::OuterUnread, info.unread_shares[0]);
            self.set(Attribute::InnerUnread, info.unread_shares[1]);
            self.set(Attribute::TableShare, info.table_share);
        }
    }

    /// Returns whether the node evaluates its target list.
    fn projects(&self) -> bool {
        match self.reader.node.operator {
            Operator::ProjectSet => true,
            // It sets its projection up only when it first runs.
            Operator::WorkTableScan => list!(self.plan, targetlist)
                .filter_map(|entry| follow!(entry.cast::<pg_sys::TargetEntry>()?, expr))
                .any(|own| own.node().tag() != pg_sys::NodeTag::T_Var),
            _ => !self.state.ps_ProjInfo.is_null(),
        }
    }

    /// Reads the filter and the target list, and completes the node's digests.
    fn finish(mut self) -> (PlanNode, NodeFacts) {
        // A join evaluates its join filter before its other conditions.
        let join_filter =
            self.plan.cast::<pg_sys::Join>().into_iter().flat_map(|join| list!(join, joinqual));
        let mut filter = Digests::default();
        for (own, position) in join_filter.chain(list!(self.plan, qual)).zip(0..) {
            let digests = self.reader.read([own], Branch::Filter { position });
            filter.form = filter.form.with(digests.form);
            filter.literals = filter.literals.with(digests.literals);
            let detail = condition::filter_condition(own, self.reader.scope);
            self.report([detail]);
            self.compared_values(own, Some(position));
            if self.reader.node.operator.reads_table()
                && condition::uses_outer_value(own, self.reader.scope)
            {
                self.report([Detail::OuterFilter]);
                if condition::has_outer_value(own, self.reader.scope) {
                    let details = condition::join_clause(own, self.reader.scope);
                    self.report(details);
                }
            }
        }
        let output = if self.reader.node.has(Attribute::Projects) {
            self.reader.read(list!(self.plan, targetlist), Branch::EveryOutputRow)
        } else {
            self.actions
        };
        let Reader { mut node, facts, .. } = self.reader;
        (node.condition, node.filter) = (self.condition.form, filter.form);
        node.literals = node.literals.with(self.condition.literals).with(filter.literals);
        node.output = output.form.then(output.literals);
        (node, facts)
    }
}
