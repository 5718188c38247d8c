//! Counts the steps of a node's expressions, and digests their form and their literals.

mod aggregate;
mod call;

use std::collections::{HashMap, HashSet};

use pgrx::pg_sys::{self, BoolExprType, NodeTag, ParamKind};
use resource_model::Digest;
use resource_model::plan::{Attribute, Node as PlanNode, Slot, SlotStep, Step};

use super::constant::{array_length, digest_constant};
use super::price::{SEQUENCE, Size};
use super::scope::Scope;
use super::{function, series, statistics};
use crate::pg::ffi::node::{Node, Ref, follow, integers, list, nodes, operands};

/// How often evaluation goes on to the next operand, where the planner does not tell.
const PAST_AND: f64 = 0.4;
const PAST_OR: f64 = 0.85;
const PAST_WHEN: f64 = 0.7;
/// The planner's guess at the length of an array that it cannot see.
pub const UNKNOWN_ARRAY_LENGTH: f64 = 10.0;

/// An expression's form, apart from its literals.
#[derive(Clone, Copy, Default)]
pub struct Signature {
    pub form: Digest,
    pub literals: Digest,
}

impl Signature {
    /// Adds an expression to a set of them, whose order does not matter.
    fn include(&mut self, other: Self) {
        self.form = self.form.with(other.form);
        self.literals = self.literals.with(other.form.then(other.literals));
    }
}

/// Where each SubPlan is evaluated, by its `plan_id`.
pub type Placements = HashMap<i32, (Slot, f64)>;

/// Reads the expressions of one plan node.
pub struct Reader<'r, 'a> {
    pub scope: &'r mut Scope<'a>,
    pub node: &'r mut PlanNode,
    placements: &'r mut Placements,
    /// Aggregates that share a state are computed once.
    states: HashSet<i32>,
    /// Expressions to visit, each with its slot and its evaluations per row of that slot.
    pending: Vec<(Node<'a>, Slot, f64)>,
    signature: Signature,
}

impl<'r, 'a> Reader<'r, 'a> {
    pub fn new(
        scope: &'r mut Scope<'a>,
        node: &'r mut PlanNode,
        placements: &'r mut Placements,
    ) -> Self {
        Self {
            scope,
            node,
            placements,
            states: HashSet::new(),
            pending: Vec::new(),
            signature: Signature::default(),
        }
    }

    /// Reads expressions that are each evaluated `times` times for every row of `slot`.
    pub fn each(
        &mut self,
        expressions: impl Iterator<Item = Node<'a>>,
        slot: Slot,
        times: f64,
    ) -> Signature {
        let mut all = Signature::default();
        for expression in expressions {
            all.include(self.read(expression, slot, times));
        }
        all
    }

    /// Reads a filter, which stops at its first false condition. All conditions are taken to be
    /// equally selective.
    pub fn filter(&mut self, conditions: &[Node<'a>], selectivity: f64) -> Signature {
        let past_one = selectivity.clamp(1e-6, 1.0).powf(1.0 / conditions.len() as f64);
        let mut all = Signature::default();
        for (&condition, before) in conditions.iter().zip(0..) {
            all.include(self.read(condition, Slot::Filter, past_one.powi(before)));
            statistics::describe_filter(condition, self.scope, &mut self.node.attributes);
        }
        all
    }

    fn read(&mut self, expression: Node<'a>, slot: Slot, times: f64) -> Signature {
        self.pending.push((expression, slot, times));
        while let Some((expression, slot, times)) = self.pending.pop() {
            self.visit(expression, slot, times);
        }
        std::mem::take(&mut self.signature)
    }

    fn visit(&mut self, expression: Node<'a>, slot: Slot, times: f64) {
        if let Some(var) = expression.cast::<pg_sys::Var>() {
            self.count(slot, Step::Plain, times);
            self.note_column(expression);
            if var.varno != pg_sys::INNER_VAR {
                self.needs_column(slot, var.varattno);
            }
        } else if let Some(constant) = expression.cast::<pg_sys::Const>() {
            self.note_literal(digest_constant(constant));
        } else if let Some(entry) = expression.cast::<pg_sys::TargetEntry>() {
            self.push(follow!(entry, expr).map(Ref::node), slot, times);
        } else if let Some(relabel) = expression.cast::<pg_sys::RelabelType>() {
            self.push(follow!(relabel, arg).map(Ref::node), slot, times);
        } else if let Some(items) = expression.cast::<pg_sys::List>() {
            self.push(nodes(Some(items)), slot, times);
        } else if let Some(parameter) = expression.cast::<pg_sys::Param>() {
            self.parameter(parameter, slot, times);
        } else if let Some(operator) = expression.cast::<pg_sys::OpExpr>() {
            self.call(operator.opfuncid, operator.inputcollid, list!(operator, args), slot, times);
        } else if let Some(call) = expression.cast::<pg_sys::FuncExpr>() {
            // It is called once for each input row, however many rows it returns.
            let slot = if call.funcretset { Slot::Input } else { slot };
            if let Some(rows) = series::length(expression) {
                self.node.attributes.set(Attribute::SetRows, rows);
            }
            self.call(call.funcid, call.inputcollid, list!(call, args), slot, times);
        } else if let Some(test) = expression.cast::<pg_sys::ScalarArrayOpExpr>() {
            self.array_test(test, slot, times);
        } else if let Some(connective) = expression.cast::<pg_sys::BoolExpr>() {
            self.note_form(Digest(u64::from(connective.boolop)));
            let past = if connective.boolop == BoolExprType::OR_EXPR { PAST_OR } else { PAST_AND };
            for (operand, before) in list!(connective, args).zip(0..) {
                self.count(slot, Step::Plain, times * past.powi(before));
                self.push([operand], slot, times * past.powi(before));
            }
        } else if let Some(case) = expression.cast::<pg_sys::CaseExpr>() {
            self.case(case, slot, times);
        } else if let Some(aggregate) = expression.cast::<pg_sys::Aggref>() {
            self.aggregate(aggregate, slot, times);
        } else if let Some(window) = expression.cast::<pg_sys::WindowFunc>() {
            self.window_function(window);
        } else if let Some(cast) = expression.cast::<pg_sys::CoerceViaIO>() {
            self.cast_through_text(cast, slot, times);
        } else if let Some(subplan) = expression.cast::<pg_sys::SubPlan>() {
            self.subplan(subplan, slot, times);
        } else {
            self.other(expression, slot, times);
        }
    }

    fn parameter(&mut self, parameter: Ref<'a, pg_sys::Param>, slot: Slot, times: f64) {
        if parameter.paramkind == ParamKind::PARAM_EXTERN {
            return self.note_literal(self.scope.parameter(parameter.paramid));
        }
        self.count(slot, Step::Plain, times);
        self.note_column(self.scope.source_of(parameter.node()));
    }

    fn array_test(&mut self, test: Ref<'a, pg_sys::ScalarArrayOpExpr>, slot: Slot, times: f64) {
        let call = function::call_of(test.opfuncid);
        let (step, count) = (call.price.step, call.price.count(Size::default()));
        self.note_form(call.name.number(u64::from(test.useOr)));
        if test.hashfuncid == pg_sys::InvalidOid {
            let length =
                list!(test, args).nth(1).and_then(array_length).unwrap_or(UNKNOWN_ARRAY_LENGTH);
            self.count(slot, Step::Fixed, times * (2.0 + length));
            self.count(slot, step, times * count * length * PAST_OR);
        } else {
            self.count(slot, Step::HashProbe, times);
            self.count(slot, step, times * count);
        }
        self.push(list!(test, args), slot, times);
    }

    fn case(&mut self, case: Ref<'a, pg_sys::CaseExpr>, slot: Slot, times: f64) {
        self.note_form(Digest(2));
        self.push(follow!(case, arg).map(Ref::node), slot, times);
        let mut reach = times;
        for when in list!(case, args).filter_map(Ref::cast::<pg_sys::CaseWhen>) {
            self.count(slot, Step::Plain, reach);
            self.push(follow!(when, expr).map(Ref::node), slot, reach);
            self.push(follow!(when, result).map(Ref::node), slot, reach * (1.0 - PAST_WHEN));
            reach *= PAST_WHEN;
        }
        self.push(follow!(case, defresult).map(Ref::node), slot, reach);
    }

    fn subplan(&mut self, subplan: Ref<'a, pg_sys::SubPlan>, slot: Slot, times: f64) {
        self.note_form(Digest(3).number(u64::from(subplan.subLinkType)));
        self.placements.entry(subplan.plan_id).or_insert((slot, 0.0)).1 += times;
        self.scope.sources.extend(integers(follow!(subplan, parParam)).zip(list!(subplan, args)));
        if subplan.useHashTable {
            self.count(slot, Step::HashProbe, times);
        } else {
            // Setting its parameters, and the rescan of its nodes.
            self.count(slot, Step::Builtin, 4.0 * times);
        }
        self.push(list!(subplan, args).chain(follow!(subplan, testexpr)), slot, times);
    }

    fn other(&mut self, expression: Node<'a>, slot: Slot, times: f64) {
        // Tags are renumbered between major versions, so only the kinds that matter are told apart.
        let (step, count, form) = match expression.tag() {
            NodeTag::T_NextValueExpr => (SEQUENCE.step, SEQUENCE.count(Size::default()), 5),
            NodeTag::T_ArrayExpr
            | NodeTag::T_RowExpr
            | NodeTag::T_SubscriptingRef
            | NodeTag::T_ArrayCoerceExpr
            | NodeTag::T_FieldSelect => (Step::Builtin, 1.0, 6),
            NodeTag::T_XmlExpr => (Step::Builtin, 20.0, 7),
            _ => {
                let null_test = expression.cast::<pg_sys::NullTest>();
                (Step::Plain, 1.0, null_test.map_or(8, |test| 9 + u64::from(test.nulltesttype)))
            }
        };
        self.note_form(Digest(form));
        self.count(slot, step, count * times);
        self.push(operands(expression), slot, times);
    }

    /// Records that the node takes its input row apart as far as `column`.
    pub fn needs_column(&mut self, slot: Slot, column: i16) {
        // The filter of a join or an aggregate runs on the rows that it forms, not on its input.
        let on_input =
            slot == Slot::Input || (slot == Slot::Filter && !self.node.operator.is_join());
        let attribute =
            if on_input { Attribute::InputLastColumn } else { Attribute::OutputLastColumn };
        self.node.attributes.set(attribute, self.node.get(attribute).max(f64::from(column)));
    }

    pub fn count(&mut self, slot: Slot, step: Step, amount: f64) {
        self.node.steps.add(SlotStep(slot, step), amount);
        if amount > 0.0 {
            self.node.attributes.add(Attribute::ExpressionSteps, 1.0);
        }
    }

    fn push(&mut self, expressions: impl IntoIterator<Item = Node<'a>>, slot: Slot, times: f64) {
        self.pending.extend(expressions.into_iter().map(|expression| (expression, slot, times)));
    }

    fn note_column(&mut self, expression: Node<'a>) {
        let name = self.scope.column_name(expression);
        self.note_form(name);
    }

    fn note_form(&mut self, part: Digest) {
        self.signature.form = self.signature.form.then(part);
    }

    fn note_literal(&mut self, value: Digest) {
        self.signature.literals = self.signature.literals.then(value);
    }
}
