//! Turns the operations of a node's expressions into [`Step`]s for each row.

use super::UNKNOWN_ARRAY_LENGTH;
use super::branches::{Frequency, PAST_OR_SHARE};
use super::function_prices::{self, FunctionCosts, LearnedFunction, Needs, Price};
use super::value_sizes::{Size, Toasted, ValueSizes};
use crate::facts::{BranchId, Catalog, DataType, Operation, Value};
use crate::plan::{Attribute, Call, CallKind, Node, Operator, Slot, SlotStep, Step};
use crate::stats::bounded;

/// The `Fixed` steps that comparing with an array takes besides one for each element. Guessed.
const ARRAY_SETUP_STEPS: f64 = 2.0;
/// The `Builtin` steps of setting a SubPlan's parameters and rescanning its nodes. Guessed.
const SUBPLAN_CALL_STEPS: f64 = 4.0;
/// The `Builtin` steps of one XML expression. Measured, on an `xmlelement` with a short text.
const XML_STEPS: f64 = 100.0;
/// The part of a stored array that holds no elements. Derived, roughly, from the header of a
/// one-dimensional array: 24 bytes, or 21 with a one-byte length.
const ARRAY_HEADER_BYTES: f64 = 20.0;
/// Added to the length of a series before it is rounded down, because the server's months are not
/// all of the mean length. Guessed.
const SERIES_SLACK_STEPS: f64 = 0.1;
/// The time of decompressing one byte with pglz. Guessed.
const DECOMPRESSED_BYTE_NS: f64 = 1.0;

/// Where a SubPlan is called from.
#[derive(Clone, Copy)]
pub struct SubPlanUse {
    pub slot: Slot,
    pub calls_per_row: f64,
}

/// Counts the steps of the nodes of one plan.
pub struct StepCounter<'a> {
    /// One entry for each function of the catalog.
    functions: Vec<FunctionCosts>,
    sizes: ValueSizes<'a>,
    /// One entry for each node of the plan, which is set if a SubPlan starts there.
    subplans: Vec<Option<SubPlanUse>>,
    /// The calls of AFTER triggers, which belong to the Triggers pseudo-operator.
    after_triggers: Vec<Call>,
}

impl<'a> StepCounter<'a> {
    pub fn new(catalog: &'a Catalog, nodes: usize) -> Self {
        Self {
            functions: catalog.functions.iter().map(FunctionCosts::of).collect(),
            sizes: ValueSizes::new(catalog),
            subplans: vec![None; nodes],
            after_triggers: Vec::new(),
        }
    }

    pub fn sizes(&self) -> &ValueSizes<'a> {
        &self.sizes
    }

    /// Adds the steps of `operations` to `node`. `frequencies` are those of its branches.
    pub fn count(
        &mut self,
        operations: &[(BranchId, Operation)],
        frequencies: &[Frequency],
        node: &mut Node,
    ) {
        let mut evaluated = 0.0;
        for (branch, operation) in operations {
            let frequency = frequencies[branch.index()];
            self.count_one(operation, &mut Steps { node, frequency, evaluated: &mut evaluated });
        }
        node.attributes.add(Attribute::ExpressionSteps, evaluated);
    }

    /// Returns where each node is called from if it is a SubPlan, and the calls of AFTER triggers.
    pub fn finish(self) -> (Vec<Option<SubPlanUse>>, Vec<Call>) {
        (self.subplans, self.after_triggers)
    }

    fn count_one(&mut self, operation: &Operation, steps: &mut Steps) {
        match *operation {
            Operation::Simple => steps.add(Step::Plain, 1.0),
            Operation::Call { function, ref arguments, uses_locale, has_anchored_pattern } => {
                let FunctionCosts { call: price, learned, needs, .. } =
                    self.functions[function.index()];
                let price = match price.step {
                    Step::CollatedCompare if !uses_locale => Price::one(Step::TextCompare),
                    // An anchored pattern fails on the first byte or two.
                    Step::Like if has_anchored_pattern => Price::one(Step::TextCompare),
                    Step::Regex if has_anchored_pattern => function_prices::ANCHORED_REGEX,
                    _ => price,
                };
                let size = match needs {
                    Needs::Whole => self.fetch_arguments(price, arguments, steps),
                    Needs::Start => {
                        let toasted = arguments.first().and_then(|&own| self.sizes.toasted(own));
                        toasted.into_iter().for_each(|own| steps.add_detoasting(own.first_chunk()));
                        Size::default()
                    }
                    Needs::Size => Size::default(),
                };
                if learned.is_some()
                    && self.functions[function.index()].bytes_per_returned_row.is_some()
                {
                    note_computed_array(arguments, steps.node);
                }
                match learned {
                    Some(learned) => steps.add_call(learned, price.nanoseconds(size), 1.0),
                    None => steps.add_priced(price, size),
                }
            }
            Operation::Trigger { function, is_for_each_row, is_after } => {
                let FunctionCosts { call, learned, .. } = self.functions[function.index()];
                let slot = is_for_each_row.then_some(Slot::Input);
                let calls = if is_after { &mut self.after_triggers } else { &mut steps.node.calls };
                if let Some(learned) = learned {
                    add_call(calls, learned, slot, 1.0, call.nanoseconds(Size::default()));
                }
            }
            Operation::ArrayComparison { function, length, is_hashed } => {
                let FunctionCosts { call: price, learned, .. } = self.functions[function.index()];
                let per_element = price.steps(Size::default());
                if let Some(learned) = learned.filter(|_| !is_hashed) {
                    let calls = length.map_or(UNKNOWN_ARRAY_LENGTH, f64::from) * PAST_OR_SHARE;
                    steps.add_call(learned, price.nanoseconds(Size::default()), calls);
                } else if is_hashed {
                    steps.add(Step::HashProbe, 1.0);
                    steps.add(price.step, per_element);
                } else {
                    let length = length.map_or(UNKNOWN_ARRAY_LENGTH, f64::from);
                    steps.add(Step::Fixed, ARRAY_SETUP_STEPS + length);
                    steps.add(price.step, per_element * length * PAST_OR_SHARE);
                }
            }
            Operation::CastThroughText { value, from, to } => {
                let size = self.fetch(value, steps);
                steps.add_priced(function_prices::type_output(from), size);
                steps.add_priced(function_prices::type_input(to), size);
            }
            Operation::Transition { function, ref arguments, input, state, result } => {
                steps.node.attributes.add(aggregate_class(input, state, result), 1.0);
                if let Some(price) = self.functions[function.index()].transition {
                    let size = self.fetch_arguments(price, arguments, steps);
                    steps.add_priced(price, size);
                    // An array of rows is nearly always printed or made JSON, which takes far longer than collecting it.
                    if price.step == Step::TextFunction
                        && matches!(arguments[..], [Value::Row { .. }])
                    {
                        steps.add_priced(
                            function_prices::type_output(DataType::OtherVariable),
                            size,
                        );
                    }
                }
            }
            Operation::WindowFunction { is_aggregate, is_invertible, result } => {
                let attributes = &mut steps.node.attributes;
                if is_aggregate && result == DataType::Numeric {
                    attributes.add(Attribute::NumericAggregates, 1.0);
                } else {
                    attributes.add(Attribute::PlainAggregates, 1.0);
                }
                if is_aggregate && !is_invertible && attributes.has(Attribute::FrameRows) {
                    attributes.add(Attribute::RestartingAggregates, 1.0);
                }
            }
            Operation::SubPlan { top, is_hashed } => {
                if let Some(top) = top {
                    let Frequency { slot, per_row } = steps.frequency;
                    let unused = SubPlanUse { slot, calls_per_row: 0.0 };
                    self.subplans[top].get_or_insert(unused).calls_per_row += per_row;
                }
                if is_hashed {
                    steps.add(Step::HashProbe, 1.0);
                } else {
                    steps.add(Step::Builtin, SUBPLAN_CALL_STEPS);
                }
            }
            Operation::NextValue => {
                let ns = function_prices::NEXTVAL.nanoseconds(Size::default());
                steps.add_call(function_prices::IDENTITY, ns, 1.0);
            }
            Operation::Container => steps.add(Step::Builtin, 1.0),
            Operation::Xml => steps.add(Step::Builtin, XML_STEPS),
            Operation::Format { data_type, value } => {
                let size = value.map(|value| self.fetch(value, steps));
                steps.add_priced(function_prices::type_output(data_type), size.unwrap_or_default());
            }
            Operation::SeriesSpan { steps: span } => {
                let rows = (span + (1.0 + SERIES_SLACK_STEPS)).floor();
                steps.node.attributes.raise(Attribute::SetRows, rows.max(1.0));
            }
            Operation::SetSource { function, column, data_type } => {
                // A value of fixed length is a key that the set is looked up by, and not its
                // contents.
                if let Some(bytes_per_row) = self.functions[function.index()].bytes_per_returned_row
                    && data_type.has_variable_length()
                {
                    let header =
                        if data_type == DataType::Array { ARRAY_HEADER_BYTES } else { 0.0 };
                    let size = self.sizes.size(Value::Scalar { column: Some(column), data_type });
                    let rows = (size.bytes - header) / bytes_per_row;
                    steps.node.attributes.raise(Attribute::SetRows, rows.max(1.0));
                }
            }
        }
    }

    /// Counts the fetching of a call's arguments. Returns the bytes of the longest, and the fields
    /// in all of them.
    fn fetch_arguments(&self, price: Price, arguments: &[Value], steps: &mut Steps) -> Size {
        use Step::*;
        // An equality of texts compares their lengths first, so it seldom fetches a long value.
        let ignores_size = matches!(
            price.step,
            Fixed | NumericCompare | NumericArithmetic | NumericDivide | TextCompare
        );
        let mut all = Size::default();
        for &argument in if ignores_size { &[] } else { arguments } {
            let Size { bytes, fields } = self.fetch(argument, steps);
            all = Size { bytes: all.bytes.max(bytes), fields: all.fields + fields };
        }
        all
    }

    /// Counts the fetching of `value` from its TOAST table, and returns its size.
    fn fetch(&self, value: Value, steps: &mut Steps) -> Size {
        if let Some(toasted) = self.sizes.toasted(value) {
            steps.add_detoasting(toasted);
        } else if let Some(bytes) = self.sizes.decompressed_bytes(value) {
            // The price is learned for each table, and for each width of its columns.
            let key = steps.node.relation.number(bytes.log2() as u64);
            let learned =
                LearnedFunction { key, kind: CallKind::Decompression, reads_per_call: 0.0 };
            steps.add_call(learned, DECOMPRESSED_BYTE_NS * bytes, 1.0);
        }
        self.sizes.size(value)
    }
}

/// Takes a user's function that makes a set of an array which is no column to get one of the usual length.
fn note_computed_array(arguments: &[Value], node: &mut Node) {
    let makes_sets = matches!(node.operator, Operator::ProjectSet | Operator::FunctionScan);
    if makes_sets
        && matches!(arguments, [Value::Scalar { column: None, data_type: DataType::Array }])
    {
        node.attributes.raise(Attribute::SetRows, UNKNOWN_ARRAY_LENGTH);
    }
}

/// Returns the attribute that counts aggregates whose state costs as much to advance as this one's.
fn aggregate_class(input: Option<DataType>, state: DataType, result: DataType) -> Attribute {
    use DataType::*;
    match (input, state, result) {
        (_, Bigint, _) => Attribute::PlainAggregates,
        (Some(Numeric), ..) => Attribute::NumericAggregates,
        // The state of `avg` and `stddev` over these types is a few machine numbers.
        (Some(Integer | Bigint | Double), _, Numeric | Double) => Attribute::PlainAggregates,
        _ if state == Internal || state.has_variable_length() => Attribute::OtherAggregates,
        _ => Attribute::PlainAggregates,
    }
}

/// The steps of a node, as seen from one branch of its expressions.
struct Steps<'a> {
    node: &'a mut Node,
    frequency: Frequency,
    /// The count for [`Attribute::ExpressionSteps`].
    evaluated: &'a mut f64,
}

impl Steps<'_> {
    /// Adds `count` steps for each evaluation of the branch.
    fn add(&mut self, step: Step, count: f64) {
        let amount = count * self.frequency.per_row;
        self.node.steps.add(SlotStep(self.frequency.slot, step), amount);
        if amount > 0.0 {
            *self.evaluated += 1.0;
        }
    }

    fn add_priced(&mut self, price: Price, size: Size) {
        self.add(price.step, price.steps(size));
    }

    /// Adds `count` calls for each evaluation of the branch, each of which is guessed to take `ns`.
    fn add_call(&mut self, function: LearnedFunction, ns: f64, count: f64) {
        let Frequency { slot, per_row } = self.frequency;
        add_call(&mut self.node.calls, function, Some(slot), per_row * count, ns);
        self.add(Step::Plain, 1.0);
    }

    /// Detoasting is part of another step, so it does not count in `ExpressionSteps`.
    fn add_detoasting(&mut self, Toasted { share, pages_per_value, visits_per_value }: Toasted) {
        let Frequency { slot, per_row } = self.frequency;
        self.node.steps.add(SlotStep(slot, Step::Detoast), per_row * share);
        self.node.steps.add(SlotStep(slot, Step::ToastPage), per_row * share * pages_per_value);
        self.node.steps.add(SlotStep(slot, Step::ToastVisit), per_row * share * visits_per_value);
    }
}

fn add_call(
    calls: &mut Vec<Call>,
    learned: LearnedFunction,
    slot: Option<Slot>,
    per_row: f64,
    ns: f64,
) {
    let LearnedFunction { key: function, kind, reads_per_call } = learned;
    if per_row <= 0.0 {
        return;
    }
    let known = calls.iter().position(|call| (call.function, call.slot) == (function, slot));
    let at = known.unwrap_or_else(|| {
        calls.push(Call { function, kind, slot, cpu_ms: 0.0, logical_reads: 0.0 });
        calls.len() - 1
    });
    let call = &mut calls[at];
    call.cpu_ms = bounded(call.cpu_ms + per_row * ns / 1e6);
    call.logical_reads = bounded(call.logical_reads + per_row * reads_per_call);
}
