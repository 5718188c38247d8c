//! Reports joins, and the Hash node of a hash join.

use pgrx::pg_sys;
use resource_model::facts::{Branch, Detail};
use resource_model::plan::{Attribute, Slot};

use super::Describer;
use crate::pg::ffi::node::{Node, Ref, binary_operator, descendants, follow, list};
use crate::pg::ffi::{compat, rights};
use crate::pg::plan::{condition, lineage};

impl<'a> Describer<'_, '_, 'a> {
    pub(super) fn join(&mut self) {
        let plan = self.plan;
        if let Some(hash) = plan.cast::<pg_sys::Hash>() {
            self.key_expressions(list!(hash, hashkeys));
            if plan.parallel_aware && plan.plan_rows > 1.0 {
                self.set(Attribute::ParallelDivisor, hash.rows_total / plan.plan_rows);
            }
            self.reader.read(list!(hash, hashkeys), Branch::EveryInputRow);
        }
        let Some(join) = plan.cast::<pg_sys::Join>() else { return };
        self.set(Attribute::JoinKind, compat::join_kind(join.jointype) as usize as f64);
        self.flag(Attribute::InnerUnique, join.inner_unique);
        self.flag(Attribute::HasJoinFilter, !join.joinqual.is_null());
        self.join_clauses(list!(join, joinqual));
        if let Some(hash) = plan.cast::<pg_sys::HashJoin>() {
            self.key_clauses(list!(hash, hashclauses));
        } else if let Some(merge) = plan.cast::<pg_sys::MergeJoin>() {
            self.key_clauses(list!(merge, mergeclauses));
        } else if let Some(nested) = plan.cast::<pg_sys::NestLoop>() {
            self.nested_loop_parameters(nested);
        }
    }

    fn join_clauses(&mut self, clauses: impl Iterator<Item = Node<'a>>) {
        for clause in clauses {
            let details = condition::join_clause(clause, self.reader.scope);
            let lacks_columns =
                matches!(details[..], [Detail::ComputedJoinClause { column: None, .. }]);
            let traced =
                (lacks_columns && self.is_costly()).then(|| self.traced_keys(clause)).flatten();
            self.report(details.into_iter().chain(traced));
        }
    }

    /// The planner may keep these columns' statistics from the user, as it does behind a security barrier.
    fn traced_keys(&mut self, clause: Node<'a>) -> Option<Detail> {
        let (scope, (_, mut sides)) = (&mut *self.reader.scope, binary_operator(clause)?);
        // The operands of a join filter are in the order that they were written in.
        sides.sort_by_key(|&side| {
            descendants(side)
                .find_map(Ref::cast::<pg_sys::Var>)
                .map(|var| var.varno == pg_sys::INNER_VAR)
        });
        let [outer, inner] = sides.map(|side| {
            lineage::source_column(self.plan, side, scope)
                .filter(|(column, _)| rights::may_read(column.relation))
        });
        Some(Detail::TracedKeys([outer?, inner?].map(|(column, function)| {
            (scope.catalog.column(column), function.map(|own| scope.catalog.function(own)))
        })))
    }

    fn key_clauses(&mut self, clauses: impl Iterator<Item = Node<'a>> + Clone) {
        self.join_clauses(clauses.clone());
        let clauses = clauses.filter_map(Ref::cast::<pg_sys::OpExpr>);
        self.key_expressions(clauses.clone().filter_map(|clause| list!(clause, args).next()));
        // The two sides are read as a set, so that swapping them leaves the digests alone.
        self.condition =
            self.reader.read(clauses.flat_map(|clause| list!(clause, args)), Branch::JoinKeys);
    }

    fn nested_loop_parameters(&mut self, join: Ref<'a, pg_sys::NestLoop>) {
        for parameter in list!(join, nestParams).filter_map(Ref::cast::<pg_sys::NestLoopParam>) {
            if let Some(value) = follow!(parameter, paramval) {
                self.reader.scope.sources.insert(parameter.paramno, value.node());
                self.reader.needs_column(Slot::Input, value.varattno);
                self.reader.node.attributes.add(Attribute::Keys, 1.0);
            }
        }
    }
}
