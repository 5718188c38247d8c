//! Reports the operations in a node's expressions, and digests their form and their literals.
//!
//! `call` reads calls of functions, and `aggregate` reads aggregates and window functions.

mod aggregate;
mod call;

use std::collections::HashSet;

use pgrx::pg_sys::{self, BoolExprType, NodeTag, ParamKind};
use resource_model::Digest;
use resource_model::facts::{Branch, BranchId, NodeFacts, Operation};
use resource_model::plan::{Attribute, Node as PlanNode, Slot};

use super::constant::digest_constant;
use super::scope::Scope;
use crate::pg::ffi::node::{Node, Ref, follow, integers, list, nodes, operands};
use crate::pg::ffi::{compat, constraints};

/// The operations of this many rows stand for those of a whole VALUES list. Guessed.
const MAX_VALUES_ROWS: u32 = 32;

/// What each kind of expression adds to the digest of a form. Node tags cannot serve, because they
/// are renumbered between major versions. Stored models are keyed by these digests, so the values
/// never change.
mod form {
    use resource_model::Digest;

    pub const CASE: Digest = Digest(2);
    pub const SUBPLAN: Digest = Digest(3);
    pub const CAST_THROUGH_TEXT: Digest = Digest(4);
    pub const NEXT_VALUE: Digest = Digest(5);
    pub const CONTAINER: Digest = Digest(6);
    pub const XML: Digest = Digest(7);
    pub const OTHER: Digest = Digest(8);
    pub const IS_NULL: Digest = Digest(9);
    pub const IS_NOT_NULL: Digest = Digest(10);
}

/// The digests of some expressions: of their form without the literals, and of the literals.
#[derive(Clone, Copy, Default)]
pub struct Digests {
    pub form: Digest,
    pub literals: Digest,
}

impl Digests {
    /// Adds an expression to a set of them, whose order does not matter.
    fn include(&mut self, other: Self) {
        self.form = self.form.with(other.form);
        self.literals = self.literals.with(other.form.then(other.literals));
    }
}

/// The branch that an expression is in, and the rows that the branch is evaluated for.
#[derive(Clone, Copy)]
struct Location {
    branch: BranchId,
    slot: Slot,
}

/// Builds the description of one plan node.
pub struct Reader<'r, 's, 'a> {
    pub scope: &'r mut Scope<'s, 'a>,
    pub node: PlanNode,
    pub facts: NodeFacts,
    /// The `aggtransno` of the aggregates seen so far. Those that share a state are computed once.
    aggregate_states: HashSet<i32>,
    /// The expressions that are still to be visited. An explicit stack cannot overflow.
    pending: Vec<(Node<'a>, Location)>,
    /// The digests of the expression that is being read.
    digests: Digests,
}

impl<'r, 's, 'a> Reader<'r, 's, 'a> {
    pub fn new(scope: &'r mut Scope<'s, 'a>, node: PlanNode) -> Self {
        Self {
            scope,
            node,
            facts: NodeFacts::default(),
            aggregate_states: HashSet::new(),
            pending: Vec::new(),
            digests: Digests::default(),
        }
    }

    /// Reads whole expressions that are all in `branch`.
    pub fn read(
        &mut self,
        expressions: impl IntoIterator<Item = Node<'a>>,
        branch: Branch,
    ) -> Digests {
        let (mut all, mut location) = (Digests::default(), None);
        for expression in expressions {
            let location = *location.get_or_insert_with(|| self.enter(branch, Slot::Input));
            self.pending.push((expression, location));
            while let Some((expression, location)) = self.pending.pop() {
                self.visit(expression, location);
            }
            all.include(std::mem::take(&mut self.digests));
        }
        all
    }

    /// Reads the rows of a VALUES list. All go into the digests, but only the first into the facts.
    pub fn read_values(&mut self, rows: Option<Ref<'a, pg_sys::List>>) -> Digests {
        let total = rows.map_or(0, |rows| rows.length as u32);
        let branch = Branch::ValuesRows { reported: total.min(MAX_VALUES_ROWS), total };
        let mut all = self.read(nodes(rows).take(MAX_VALUES_ROWS as usize), branch);
        let (branches, operations) = (self.facts.branches.len(), self.facts.operations.len());
        for row in nodes(rows).skip(MAX_VALUES_ROWS as usize) {
            let own = self.read([row], branch);
            (all.form, all.literals) = (all.form.with(own.form), all.literals.with(own.literals));
            self.facts.branches.truncate(branches);
            self.facts.operations.truncate(operations);
        }
        all
    }

    /// Reports the calls in expressions from the catalogs, which are evaluated for every input row.
    /// Their columns are not those of the plan's range table, so nothing else is read.
    pub fn read_stored(&mut self, expressions: Vec<Node>) {
        if !expressions.is_empty() {
            let here = self.enter(Branch::EveryInputRow, Slot::Input);
            self.stored_calls(expressions, here);
        }
    }

    pub fn report_for_each_input_row(&mut self, operation: Operation) {
        let here = self.enter(Branch::EveryInputRow, Slot::Input);
        self.report(operation, here);
    }

    /// Records that the node deforms its input row as far as `column` for the rows of `slot`.
    pub fn needs_column(&mut self, slot: Slot, column: i16) {
        // The filter of a join runs on the rows that the join forms, and not on its input.
        let is_on_input =
            slot == Slot::Input || (slot == Slot::Filter && !self.node.operator.is_join());
        let attribute =
            if is_on_input { Attribute::InputLastColumn } else { Attribute::OutputLastColumn };
        self.node.attributes.raise(attribute, f64::from(column));
    }

    fn visit(&mut self, expression: Node<'a>, here: Location) {
        if let Some(var) = expression.cast::<pg_sys::Var>() {
            self.column(expression, here);
            if var.varno != pg_sys::INNER_VAR {
                self.needs_column(here.slot, var.varattno);
            }
        } else if let Some(constant) = expression.cast::<pg_sys::Const>() {
            self.digest_literal(digest_constant(constant));
        } else if let Some(entry) = expression.cast::<pg_sys::TargetEntry>() {
            self.push(follow!(entry, expr).map(Ref::node), here);
        } else if let Some(relabel) = expression.cast::<pg_sys::RelabelType>() {
            self.push(follow!(relabel, arg).map(Ref::node), here);
        } else if let Some(items) = expression.cast::<pg_sys::List>() {
            self.push(nodes(Some(items)), here);
        } else if let Some(parameter) = expression.cast::<pg_sys::Param>() {
            if parameter.paramkind == ParamKind::PARAM_EXTERN {
                self.digest_literal(self.scope.parameter(parameter.paramid));
            } else {
                self.column(self.scope.source_of(expression), here);
            }
        } else if let Some(operator) = expression.cast::<pg_sys::OpExpr>() {
            self.call(operator.opfuncid, operator.inputcollid, list!(operator, args), here);
        } else if let Some(call) = expression.cast::<pg_sys::FuncExpr>() {
            self.function_call(call, here);
        } else if let Some(test) = expression.cast::<pg_sys::ScalarArrayOpExpr>() {
            self.array_comparison(test, here);
        } else if let Some(connective) = expression.cast::<pg_sys::BoolExpr>() {
            self.connective(connective, here);
        } else if let Some(case) = expression.cast::<pg_sys::CaseExpr>() {
            self.case(case, here);
        } else if let Some(aggregate) = expression.cast::<pg_sys::Aggref>() {
            self.aggregate(aggregate, here);
        } else if let Some(window) = expression.cast::<pg_sys::WindowFunc>() {
            self.window_function(window);
        } else if let Some(cast) = expression.cast::<pg_sys::CoerceViaIO>() {
            self.cast_through_text(cast, here);
        } else if let Some(subplan) = expression.cast::<pg_sys::SubPlan>() {
            self.subplan(subplan, here);
        } else if let Some((function, arguments)) = compat::json_call(expression) {
            self.call(function, pg_sys::InvalidOid, arguments.into_iter(), here);
        } else {
            self.other(expression, here);
        }
    }

    fn column(&mut self, expression: Node<'a>, here: Location) {
        let name = self.scope.column_name(expression);
        self.digest_form(name);
        self.report(Operation::Simple, here);
    }

    fn connective(&mut self, connective: Ref<'a, pg_sys::BoolExpr>, here: Location) {
        self.digest_form(Digest(u64::from(connective.boolop)));
        let parent = here.branch;
        for (operand, position) in list!(connective, args).zip(0..) {
            let there = match (position, connective.boolop) {
                (0, _) => here,
                (_, BoolExprType::OR_EXPR) => {
                    self.enter(Branch::OrOperand { parent, position }, here.slot)
                }
                _ => self.enter(Branch::AndOperand { parent, position }, here.slot),
            };
            self.report(Operation::Simple, there);
            self.push([operand], there);
        }
    }

    fn case(&mut self, case: Ref<'a, pg_sys::CaseExpr>, here: Location) {
        self.digest_form(form::CASE);
        self.push(follow!(case, arg).map(Ref::node), here);
        let mut next = here;
        for (when, position) in list!(case, args).filter_map(Ref::cast::<pg_sys::CaseWhen>).zip(1..)
        {
            self.report(Operation::Simple, next);
            self.push(follow!(when, expr).map(Ref::node), next);
            let result = self.enter(Branch::CaseResult { parent: next.branch }, here.slot);
            self.push(follow!(when, result).map(Ref::node), result);
            next = self.enter(Branch::CaseCondition { parent: here.branch, position }, here.slot);
        }
        self.push(follow!(case, defresult).map(Ref::node), next);
    }

    fn subplan(&mut self, subplan: Ref<'a, pg_sys::SubPlan>, here: Location) {
        self.digest_form(form::SUBPLAN.number(u64::from(subplan.subLinkType)));
        self.scope.sources.extend(integers(follow!(subplan, parParam)).zip(list!(subplan, args)));
        let top = self.scope.subplan_position(subplan.plan_id);
        self.report(Operation::SubPlan { top, is_hashed: subplan.useHashTable }, here);
        self.push(list!(subplan, args).chain(follow!(subplan, testexpr)), here);
    }

    fn other(&mut self, expression: Node<'a>, here: Location) {
        let (operation, form) = match expression.tag() {
            NodeTag::T_NextValueExpr => (Operation::NextValue, form::NEXT_VALUE),
            NodeTag::T_ArrayExpr
            | NodeTag::T_RowExpr
            | NodeTag::T_SubscriptingRef
            | NodeTag::T_ArrayCoerceExpr
            | NodeTag::T_FieldSelect => (Operation::Container, form::CONTAINER),
            NodeTag::T_XmlExpr => (Operation::Xml, form::XML),
            _ => match expression.cast::<pg_sys::NullTest>().map(|test| test.nulltesttype) {
                Some(pg_sys::NullTestType::IS_NULL) => (Operation::Simple, form::IS_NULL),
                Some(_) => (Operation::Simple, form::IS_NOT_NULL),
                None => (Operation::Simple, form::OTHER),
            },
        };
        if let Some(domain) = expression.cast::<pg_sys::CoerceToDomain>() {
            self.stored_calls(constraints::domain_checks(domain.resulttype), here);
        }
        self.digest_form(form);
        self.report(operation, here);
        self.push(operands(expression), here);
    }

    /// Adds a branch. It is evaluated for the rows of `outer_slot` unless it has a slot of its own.
    fn enter(&mut self, branch: Branch, outer_slot: Slot) -> Location {
        let id = BranchId(self.facts.branches.len() as u32);
        self.facts.branches.push(branch);
        Location { branch: id, slot: branch.slot().unwrap_or(outer_slot) }
    }

    fn report(&mut self, operation: Operation, here: Location) {
        self.facts.operations.push((here.branch, operation));
    }

    fn push(&mut self, expressions: impl IntoIterator<Item = Node<'a>>, location: Location) {
        self.pending.extend(expressions.into_iter().map(|expression| (expression, location)));
    }

    fn digest_form(&mut self, part: Digest) {
        self.digests.form = self.digests.form.then(part);
    }

    fn digest_literal(&mut self, value: Digest) {
        self.digests.literals = self.digests.literals.then(value);
    }
}
