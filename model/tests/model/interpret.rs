//! The guesses that turn the server's facts into a plan.

use resource_model::Digest;
use resource_model::facts::*;
use resource_model::plan::{
    Attribute, CallKind, IndexMethod, Node, Operator, Plan, Role, Slot, SlotStep, Step,
};

use crate::synthetic::assert_within;

const ROWS: f64 = 10_000.0;

/// The facts of a plan over one table of `ROWS` rows, built up piece by piece.
struct Facts(PlanFacts);

impl Facts {
    fn of(operator: Operator) -> Self {
        let tables = vec![[(TableFact::AnalyzedRows, ROWS)].into_iter().collect()];
        let mut facts = Self(PlanFacts {
            reported: Plan { nodes: vec![] },
            nodes: vec![],
            catalog: Catalog { tables, ..Catalog::default() },
        });
        facts.node(operator, None, Role::Root, ROWS);
        facts.set(Attribute::TableRows, ROWS);
        facts
    }

    fn node(&mut self, operator: Operator, parent: Option<usize>, role: Role, rows: f64) {
        let mut node = Node::new(operator, parent, role);
        node.attributes.set(Attribute::Rows, rows);
        self.0.reported.nodes.push(node);
        self.0.nodes.push(NodeFacts::default());
    }

    fn set(&mut self, attribute: Attribute, value: f64) {
        self.0.reported.nodes[0].attributes.set(attribute, value);
    }

    /// A column without any `facts` has no statistics.
    fn column(&mut self, facts: &[(ColumnFact, f64)]) -> ColumnId {
        let analyzed = facts.first().map(|_| (ColumnFact::HasStatistics, 1.0));
        let facts = facts.iter().copied().chain(analyzed).collect();
        self.0.catalog.columns.push(Column { table: TableId(0), facts });
        ColumnId(self.0.catalog.columns.len() as u32 - 1)
    }

    fn function(&mut self, name: &str, argument: DataType, result: DataType) -> FunctionId {
        let name = FunctionName::Compiled(name.into());
        self.0.catalog.functions.push(Function {
            name,
            cost: 1.0,
            arguments: vec![argument],
            result,
            language: Language::Internal,
            source: Digest(0),
        });
        FunctionId(self.0.catalog.functions.len() as u32 - 1)
    }

    fn branch(&mut self, branch: Branch) -> BranchId {
        self.0.nodes[0].branches.push(branch);
        BranchId(self.0.nodes[0].branches.len() as u32 - 1)
    }

    fn operation(&mut self, branch: Branch, operation: Operation) {
        let branch = self.branch(branch);
        self.0.nodes[0].operations.push((branch, operation));
    }

    fn detail(&mut self, detail: Detail) {
        self.0.nodes[0].details.push(detail);
    }

    fn top(&self) -> Node {
        self.0.interpret().nodes.remove(0)
    }

    fn steps(&self, slot: Slot, step: Step) -> f64 {
        self.top().steps.get(SlotStep(slot, step))
    }

    /// The nominal time of the top node's expressions for one row.
    fn nanoseconds(&self) -> f64 {
        self.top().expression_work().map(|(_, step, count)| count * step.nominal_ns()).sum()
    }
}

#[track_caller]
fn assert_close(value: f64, expected: f64) {
    assert_within(1.00001, value, expected);
}

fn call(function: FunctionId, arguments: &[Value]) -> Operation {
    let arguments = arguments.to_vec();
    Operation::Call { function, arguments, uses_locale: false, has_anchored_pattern: false }
}

fn scalar(column: ColumnId, data_type: DataType) -> Value {
    Value::Scalar { column: Some(column), data_type }
}

/// The facts of calling the function on one column of `width` bytes.
fn calling(name: &str, argument: DataType, result: DataType, width: f64) -> Facts {
    let mut facts = Facts::of(Operator::SeqScan);
    let column = facts.column(&[(ColumnFact::WidthBytes, width)]);
    let function = facts.function(name, argument, result);
    facts.operation(Branch::EveryInputRow, call(function, &[scalar(column, argument)]));
    facts
}

#[test]
fn a_function_is_priced_by_its_name_its_types_and_its_argument() {
    use DataType::*;
    for (name, argument, result, step, nanoseconds) in [
        ("int4pl", Integer, Integer, Step::Fixed, 6.0),
        ("dsqrt", Double, Double, Step::Builtin, 40.0),
        ("numeric_lt", Numeric, Boolean, Step::NumericCompare, 35.0),
        ("numeric_mul", Numeric, Numeric, Step::NumericArithmetic, 80.0),
        ("numeric_div", Numeric, Numeric, Step::NumericDivide, 140.0),
        ("numeric_ln", Numeric, Numeric, Step::NumericDivide, 2500.0),
        ("log", Numeric, Numeric, Step::NumericDivide, 12_000.0),
        ("float8", Numeric, Double, Step::Convert, 300.0),
        ("texteq", Text, Boolean, Step::TextCompare, 25.0),
        ("upper", Text, Text, Step::CaseFold, 150.0 + 550.0),
        ("left", Text, Text, Step::TextFunction, 55.0),
        ("btrim", Text, Text, Step::TextFunction, 45.0 + 200.0),
        ("concat", Text, Text, Step::TextFunction, 50.0 + 50.0 + 35.0),
        ("textlike", Text, Boolean, Step::Like, 35.0 + 150.0),
        ("texticlike", Text, Boolean, Step::CaseFold, 220.0 + 650.0),
        ("textregexeq", Text, Boolean, Step::Regex, 350.0 + 700.0),
        ("to_tsvector", Text, OtherVariable, Step::Regex, 200.0 + 11_000.0),
        ("md5", Text, Text, Step::Builtin, 1000.0 + 200.0),
        ("jsonb_object_field", Jsonb, Jsonb, Step::Json, 130.0),
        ("json_object_field", Json, Json, Step::Json, 200.0 + 600.0),
        ("to_jsonb", Jsonb, Jsonb, Step::Json, 5.0 * 300.0),
        ("date_trunc", Timestamp, Timestamp, Step::Convert, 100.0),
        ("date", TimestampTz, Date, Step::Convert, 60.0),
        ("date", Timestamp, Date, Step::Fixed, 6.0),
        ("array_cat", Array, Array, Step::Builtin, 30.0 + 180.0),
        ("range_overlaps", OtherVariable, Boolean, Step::Builtin, 60.0 + 30.0),
    ] {
        let facts = calling(name, argument, result, 100.0);
        assert!(facts.steps(Slot::Input, step) > 0.0, "{name}");
        assert_close(facts.nanoseconds(), nanoseconds);
    }
}

#[test]
fn the_types_of_its_arguments_tell_how_much_of_a_pattern_a_function_matches() {
    use DataType::*;
    for (name, arguments, nanoseconds) in [
        ("substring", &[Text, Integer][..], 55.0),
        ("substring", &[Text, Text], 750.0 + 1100.0),
        ("regexp_replace", &[Text; 3], 550.0 + 1500.0),
        ("regexp_replace", &[Text; 4], 1600.0 + 2200.0),
    ] {
        let mut facts = calling(name, Text, Text, 100.0);
        facts.0.catalog.functions[0].arguments = arguments.to_vec();
        assert_close(facts.nanoseconds(), nanoseconds);
    }
}

#[test]
fn a_declared_cost_is_only_a_first_guess() {
    let call = |name, language, cost| {
        let mut facts = calling(name, DataType::OtherVariable, DataType::Double, 100.0);
        (facts.0.catalog.functions[0].language, facts.0.catalog.functions[0].cost) =
            (language, cost);
        let top = facts.top();
        assert_eq!((top.calls.len(), facts.steps(Slot::Input, Step::Builtin)), (1, 0.0));
        (top.calls[0].kind, (1e6 * top.calls[0].cpu_ms).round())
    };
    assert_eq!(call("st_area", Language::C, 100.0), (CallKind::Compiled, 230.0));
    assert_eq!(call("st_area", Language::C, 10_000.0), (CallKind::Compiled, 1580.0));
    assert_eq!(call("mine", Language::Interpreted, 100.0), (CallKind::Opaque, 2000.0));
    assert_eq!(call("pg_get_viewdef", Language::Internal, 1.0), (CallKind::Querying, 150_000.0));
}

#[test]
fn comparisons_in_the_c_collation_and_anchored_patterns_compare_bytes() {
    let step_of = |name, locale, anchored| {
        let mut facts = calling(name, DataType::Text, DataType::Boolean, 100.0);
        if let Operation::Call { uses_locale, has_anchored_pattern, .. } =
            &mut facts.0.nodes[0].operations[0].1
        {
            (*uses_locale, *has_anchored_pattern) = (locale, anchored);
        }
        facts.top().expression_work().map(|(_, step, _)| step).collect::<Vec<_>>()
    };
    assert_eq!(step_of("text_lt", true, false), [Step::CollatedCompare]);
    assert_eq!(step_of("text_lt", false, false), [Step::TextCompare]);
    assert_eq!(step_of("textlike", true, false), [Step::Like]);
    assert_eq!(step_of("textlike", true, true), [Step::TextCompare]);
}

#[test]
fn an_anchored_regular_expression_and_the_padding_of_a_name_take_less() {
    let mut facts = calling("textregexeq", DataType::Text, DataType::Boolean, 100.0);
    if let Operation::Call { has_anchored_pattern, .. } = &mut facts.0.nodes[0].operations[0].1 {
        *has_anchored_pattern = true;
    }
    assert_close(facts.nanoseconds(), 200.0 + 1.5 * 100.0);
    let of_name = calling("nameregexeq", DataType::Name, DataType::Boolean, 64.0);
    assert_close(of_name.nanoseconds(), 350.0 + 7.0 * 16.0);
}

#[test]
fn a_branch_runs_for_a_share_of_its_parents_rows() {
    let parent = BranchId(0);
    for (branch, slot, share) in [
        (Branch::AndOperand { parent, position: 2 }, Slot::Output, 0.16),
        (Branch::OrOperand { parent, position: 1 }, Slot::Output, 0.85),
        (Branch::CaseCondition { parent, position: 2 }, Slot::Output, 0.49),
        (Branch::CaseResult { parent }, Slot::Output, 0.3),
        (Branch::SetReturningCall { parent }, Slot::Input, 1.0),
        (Branch::JoinKeys, Slot::Input, 0.5),
        (Branch::FilteredAggregate, Slot::Input, 0.4),
        (Branch::ScanArguments, Slot::Input, 1.0 / ROWS),
        (Branch::OneTimeFilter, Slot::Output, 1.0 / ROWS),
    ] {
        let mut facts = Facts::of(Operator::Result);
        facts.branch(Branch::EveryOutputRow);
        facts.operation(branch, Operation::Simple);
        assert_close(facts.steps(slot, Step::Plain), share);
        assert_eq!(facts.top().get(Attribute::ExpressionSteps), 1.0);
    }
    let mut facts = Facts::of(Operator::Limit);
    facts.operation(Branch::Seldom, Operation::Simple);
    assert_eq!((facts.nanoseconds(), facts.top().get(Attribute::ExpressionSteps)), (0.0, 0.0));
}

#[test]
fn a_filters_second_condition_sees_the_rows_that_pass_its_first() {
    // Each keeps a hundredth of the rows that it examines, so a tenth pass one of two conditions.
    for (operator, rows, examined, share) in [
        (Operator::SeqScan, 100.0, 0.0, 0.1),
        (Operator::IndexScan, 5.0, 500.0, 0.1),
        (Operator::BitmapHeapScan, 2.0, 0.0, 0.1),
        (Operator::NestedLoop, 60.0, 0.0, 0.1),
        (Operator::SubqueryScan, 60.0, 0.0, 0.5),
    ] {
        let mut facts = Facts::of(operator);
        facts.set(Attribute::Rows, rows);
        facts.set(Attribute::ExaminedRows, examined);
        facts.node(Operator::Result, Some(0), Role::Outer, 200.0);
        facts.node(Operator::Result, Some(0), Role::Inner, 30.0);
        for _ in 0..2 {
            facts.detail(Detail::FilterCondition {
                columns: vec![],
                has_statistics: true,
                constant_comparison: None,
            });
        }
        facts.operation(Branch::Filter { position: 1 }, Operation::Simple);
        assert_close(facts.steps(Slot::Filter, Step::Plain), share);
    }
}

#[test]
fn an_array_is_compared_element_by_element_unless_it_is_hashed() {
    let comparing = |length, is_hashed| {
        let mut facts = Facts::of(Operator::SeqScan);
        let function = facts.function("numeric_eq", DataType::Numeric, DataType::Boolean);
        facts.operation(
            Branch::EveryInputRow,
            Operation::ArrayComparison { function, length, is_hashed },
        );
        facts.nanoseconds()
    };
    assert_close(comparing(Some(100), false), 102.0 * 6.0 + 85.0 * 35.0);
    assert_close(comparing(None, false), comparing(Some(10), false));
    assert_close(comparing(Some(100), true), 50.0 + 35.0);
}

#[test]
fn casts_and_output_are_priced_by_type() {
    use DataType::*;
    let time = |operation| {
        let mut facts = Facts::of(Operator::Output);
        facts.operation(Branch::EveryOutputRow, operation);
        facts.nanoseconds()
    };
    let unknown = Value::Scalar { column: None, data_type: Text };
    assert_close(time(Operation::Format { data_type: Integer, value: None }), 24.0);
    assert_close(
        time(Operation::Format { data_type: Array, value: Some(unknown) }),
        60.0 + 7.0 * 32.0,
    );
    let row = Value::Row { fields: Some(3) };
    assert_close(
        time(Operation::Format { data_type: OtherVariable, value: Some(row) }),
        60.0 + 7.0 * 60.0,
    );
    let cast = Operation::CastThroughText { value: unknown, from: Text, to: Jsonb };
    assert_close(time(cast), 25.0 + 550.0 + 12.0 * 32.0);
}

#[test]
fn toast_pages_go_to_the_columns_that_hold_only_pointers_or_else_to_the_widest() {
    let fetches = |widths: [f64; 2], toast_pages: f64, null_share: f64, name: &str| {
        let mut facts = Facts::of(Operator::SeqScan);
        facts.0.catalog.tables[0].set(TableFact::ToastPages, toast_pages);
        let [first, _] = widths.map(|width| {
            facts.column(&[
                (ColumnFact::WidthBytes, width),
                (ColumnFact::NullShare, null_share),
                (ColumnFact::Toastable, 1.0),
            ])
        });
        let function = facts.function(name, DataType::Text, DataType::Boolean);
        facts.operation(Branch::EveryInputRow, call(function, &[scalar(first, DataType::Text)]));
        [Step::Detoast, Step::ToastPage].map(|step| facts.steps(Slot::Input, step))
    };
    assert_eq!(fetches([18.0, 500.0], 2.0 * ROWS, 0.0, "textlike"), [1.0, 2.0]);
    assert_eq!(fetches([18.0, 18.0], 2.0 * ROWS, 0.0, "textlike"), [1.0, 1.0]);
    assert_eq!(fetches([500.0, 18.0], 2.0 * ROWS, 0.0, "textlike"), [0.0, 0.0]);
    assert_eq!(fetches([500.0, 40.0], 2.0 * ROWS, 0.25, "textlike"), [0.75, 2.0]);
    assert_eq!(fetches([500.0, 40.0], ROWS / 16.0, 0.0, "textlike"), [0.25, 0.0625]);
    assert_eq!(fetches([18.0, 500.0], 2.0 * ROWS, 0.0, "texteq"), [0.0, 0.0]);
}

#[test]
fn aggregates_are_classed_by_their_state() {
    use {Attribute::*, DataType::*};
    for (input, state, result, class) in [
        (Some(Numeric), Bigint, Bigint, PlainAggregates),
        (Some(Numeric), Internal, Numeric, NumericAggregates),
        (Some(Integer), Array, Numeric, PlainAggregates),
        (Some(Integer), Internal, Array, OtherAggregates),
        (Some(Text), Text, Text, OtherAggregates),
        (Some(Date), Date, Date, PlainAggregates),
    ] {
        let mut facts = Facts::of(Operator::Aggregate);
        let function = facts.function("agg", Integer, result);
        let transition =
            Operation::Transition { function, arguments: vec![], input, state, result };
        facts.operation(Branch::EveryInputRow, transition);
        assert_eq!(facts.top().get(class), 1.0, "{input:?} {state:?}");
    }
}

#[test]
fn rows_that_are_collected_in_an_array_count_as_printed() {
    let time = |name: &str, argument: Value| {
        let mut facts = Facts::of(Operator::HashAggregate);
        let (state, result) = (DataType::Internal, DataType::Array);
        let function = facts.function(name, DataType::OtherVariable, result);
        let transition = Operation::Transition {
            function,
            arguments: vec![argument],
            input: None,
            state,
            result,
        };
        facts.operation(Branch::EveryInputRow, transition);
        facts.nanoseconds()
    };
    let row = Value::Row { fields: Some(4) };
    assert_close(time("array_agg", row), 80.0 + 60.0 + 7.0 * 80.0);
    assert_close(
        time("array_agg", Value::Scalar { column: None, data_type: DataType::Text }),
        32.0,
    );
    // The price of this one has the printing in it.
    assert_close(time("json_agg", row), 4.0 * 80.0 + 100.0 * 4.0);
}

#[test]
fn an_aggregate_without_an_inverse_restarts_when_its_frame_moves() {
    use FrameEdge::*;
    let window = |start, end, is_invertible| {
        let mut facts = Facts::of(Operator::WindowAgg);
        facts.detail(Detail::WindowFrame { start, end });
        let function = Operation::WindowFunction {
            is_aggregate: true,
            is_invertible,
            result: DataType::Integer,
        };
        facts.operation(Branch::EveryInputRow, function);
        [Attribute::FrameRows, Attribute::RestartingAggregates].map(|own| facts.top().get(own))
    };
    assert_eq!(window(Rows(-200), Rows(0), false), [201.0, 1.0]);
    assert_eq!(window(Rows(-200), Rows(0), true), [201.0, 0.0]);
    assert_eq!(window(Rows(2), Rows(9), false), [8.0, 1.0]);
    assert_eq!(window(UnknownOffset, Unbounded, false), [21.0, 1.0]);
    assert_eq!(window(Unbounded, Rows(0), false), [0.0, 0.0]);
}

#[test]
fn a_set_returning_function_gives_rows_by_its_argument() {
    let rows = |name, data_type| {
        let mut facts = Facts::of(Operator::FunctionScan);
        let column = facts.column(&[(ColumnFact::WidthBytes, 100.0)]);
        let function = facts.function(name, data_type, DataType::Text);
        facts
            .operation(Branch::EveryInputRow, Operation::SetSource { function, column, data_type });
        facts.top().get(Attribute::SetRows)
    };
    assert_eq!(rows("unnest", DataType::Array), 10.0);
    assert_eq!(rows("jsonb_each_text", DataType::Jsonb), 5.0);
    assert_eq!(rows("unnest", DataType::Integer), 0.0);
    assert_eq!(rows("generate_subscripts", DataType::Array), 0.0);
    for (steps, rows) in [(30.0, 31.0), (10.95, 12.0), (10.5, 11.0), (-3.0, 1.0)] {
        let mut facts = Facts::of(Operator::FunctionScan);
        facts.operation(Branch::EveryInputRow, Operation::SeriesSpan { steps });
        assert_eq!(facts.top().get(Attribute::SetRows), rows);
    }
}

#[test]
fn a_subplan_runs_as_often_as_the_expressions_that_call_it() {
    let mut facts = Facts::of(Operator::Result);
    for _ in 0..2 {
        facts.node(Operator::Result, Some(0), Role::SubPlan, 1.0);
    }
    let subplan = Operation::SubPlan { top: Some(1), is_hashed: false };
    facts.operation(Branch::EveryOutputRow, subplan.clone());
    facts.operation(Branch::OrOperand { parent: BranchId(0), position: 1 }, subplan);
    let nodes = facts.0.interpret().nodes;
    assert_eq!((nodes[1].parent_slot(), nodes[2].parent_slot()), (Slot::Output, Slot::Input));
    assert_close(nodes[1].get(Attribute::CallsPerRow), 1.85);
    assert_close(nodes[2].get(Attribute::CallsPerRow), 1.0);
}

#[test]
fn an_equality_without_statistics_keeps_a_row_for_each_value_of_its_column() {
    let factor = |name: &str, distinct: &[f64]| {
        let mut facts = Facts::of(Operator::SeqScan);
        let columns = distinct
            .iter()
            .map(|&count| facts.column(&[(ColumnFact::DistinctValues, count)]))
            .collect();
        let constant_comparison = Some(facts.function(name, DataType::Text, DataType::Boolean));
        facts.detail(Detail::FilterCondition {
            columns,
            has_statistics: false,
            constant_comparison,
        });
        assert_eq!(facts.top().get(Attribute::GuessedConditions), 1.0);
        facts.top().get(Attribute::GuessFactor)
    };
    assert_eq!(factor("texteq", &[8.0]), 25.0);
    assert_eq!(factor("texteq", &[1.0]), 100.0);
    assert_eq!(factor("texteq", &[5000.0]), 1.0);
    assert_eq!(factor("texteq", &[]), 10.0);
    assert_eq!(factor("texteq", &[8.0, 8.0]), 1.0);
    assert_eq!(factor("textregexeq", &[8.0]), 0.0);
}

#[test]
fn folding_case_keeps_the_values_of_a_column() {
    let factor = |name: &str, distinct: f64| {
        let mut facts = Facts::of(Operator::SeqScan);
        facts.set(Attribute::Rows, ROWS / 200.0);
        let column = facts.column(&[(ColumnFact::DistinctValues, distinct)]);
        let function = facts.function(name, DataType::Text, DataType::Text);
        facts.operation(
            Branch::Filter { position: 0 },
            call(function, &[scalar(column, DataType::Text)]),
        );
        let constant_comparison = Some(facts.function("texteq", DataType::Text, DataType::Boolean));
        facts.detail(Detail::FilterCondition {
            columns: vec![column],
            has_statistics: false,
            constant_comparison,
        });
        facts.top().factor(Attribute::FilterFactor) * facts.top().factor(Attribute::GuessFactor)
    };
    assert_close(factor("lower", 2000.0), 0.1);
    assert_close(factor("lower", 10.0), 20.0);
    assert_close(factor("soundex", 2000.0), 1.0);
}

#[test]
fn conditions_with_statistics_report_their_highest_correlation() {
    let mut facts = Facts::of(Operator::IndexScan);
    let [low, high] = [0.25, 0.75].map(|own| facts.column(&[(ColumnFact::Correlation, own)]));
    facts.detail(Detail::FilterCondition {
        columns: vec![low],
        has_statistics: true,
        constant_comparison: None,
    });
    assert_eq!(facts.top().get(Attribute::FilterCorrelation), 0.25);
    facts.detail(Detail::IndexCondition { columns: vec![high, low], function: None });
    let top = facts.top();
    assert_eq!(top.get(Attribute::FilterCorrelation), 0.75);
    assert_eq!((top.get(Attribute::Conditions), top.get(Attribute::GuessedConditions)), (1.0, 0.0));
}

#[test]
fn a_unique_key_that_few_values_refer_to_is_noticed() {
    let coverage = |name: &str, key_share: f64, referenced: f64| {
        let mut facts = Facts::of(Operator::HashJoin);
        facts.node(Operator::SeqScan, Some(0), Role::Outer, ROWS);
        let reference = JoinSide {
            column: facts.column(&[(ColumnFact::DistinctValues, referenced)]),
            scan: None,
        };
        let key = JoinSide {
            column: facts.column(&[(ColumnFact::DistinctShare, key_share)]),
            scan: Some(1),
        };
        let function = facts.function(name, DataType::Integer, DataType::Boolean);
        facts.detail(Detail::JoinClause { function, sides: [reference, key] });
        (facts.top().get(Attribute::KeyCoverage), facts.top().link(Attribute::KeyTable))
    };
    assert_eq!(coverage("int4eq", 1.0, ROWS / 16.0), (0.0625, Some(1)));
    assert_eq!(coverage("int4eq", 1.0, ROWS / 2.0), (0.0, None));
    assert_eq!(coverage("int4eq", 0.9, ROWS / 16.0), (0.0, None));
    assert_eq!(coverage("int4lt", 1.0, ROWS / 16.0), (0.0, None));
}

#[test]
fn a_bucketed_key_has_fewer_values_than_its_column() {
    use KeyArgument::*;
    for (name, argument, values) in [
        ("date_trunc", Some(Field(DateField::Month)), Some(37.0)),
        ("date_trunc", Some(Field(DateField::Hour)), Some(26_299.0)),
        ("date_trunc", Some(Field(DateField::DayOfWeek)), None),
        ("extract", Some(Field(DateField::DayOfWeek)), Some(7.0)),
        ("date", None, Some(1096.75)),
        ("int4mod", Some(Count(-50)), Some(50.0)),
        ("left", None, Some(1000.0)),
        ("lower", None, None),
    ] {
        let mut facts = Facts::of(Operator::HashAggregate);
        let function = facts.function(name, DataType::Text, DataType::Text);
        let column =
            facts.column(&[(ColumnFact::DistinctValues, 3.0), (ColumnFact::Correlation, 0.5)]);
        facts.detail(Detail::Key { column: Some(column), computation: None });
        facts.detail(Detail::Key {
            column: None,
            computation: Some(Computation::Call { function, argument }),
        });
        let top = facts.top();
        assert_close(top.get(Attribute::KeysDistinct), 3.0 * values.unwrap_or(0.0));
        assert_eq!(top.has(Attribute::BucketedKeys), values.is_some(), "{name}");
        assert_eq!(
            (top.get(Attribute::LeadingKeyDistinct), top.get(Attribute::LeadingKeyCorrelation)),
            (3.0, 0.5)
        );
        facts.set(Attribute::LaterPhases, 1.0);
        facts.set(Attribute::PartitionKeys, 1.0);
        assert_eq!(
            (facts.top().has(Attribute::BucketedKeys), facts.top().get(Attribute::Groups)),
            (false, 3.0)
        );
    }
}

#[test]
fn an_index_keeps_table_order_within_its_leading_keys() {
    let scan = |second_correlation: f64| {
        let mut facts = Facts::of(Operator::IndexScan);
        let keys = [(10.0, 0.25), (100.0, second_correlation)].map(|(distinct, correlation)| {
            facts.column(&[
                (ColumnFact::DistinctValues, distinct),
                (ColumnFact::Correlation, correlation),
            ])
        });
        facts.detail(Detail::ScannedIndex {
            is_hypothetical: true,
            keys: keys.into(),
            array_lengths: vec![Some(3), None],
            method: IndexMethod::Btree,
            stored_type: Digest(0),
            input_type: Digest(0),
            leaves: None,
        });
        facts.top()
    };
    assert_eq!(scan(0.5).get(Attribute::IndexKeyRows), 10.0);
    let top = scan(1.0);
    assert_eq!(
        (top.get(Attribute::IndexKeyRows), top.get(Attribute::IndexCorrelation)),
        (1000.0, 0.25)
    );
    assert_eq!((top.get(Attribute::IndexDescents), top.get(Attribute::IndexHeight)), (30.0, 1.0));
    assert_close(top.get(Attribute::IndexPages), 1.0 + ROWS / 350.0);
}

#[test]
fn a_write_updates_its_indexes_and_checks_the_keys_that_it_changes() {
    let write = |operator, actions: &[Detail]| {
        let mut facts = Facts::of(operator);
        facts.node(Operator::Triggers, None, Role::Root, 0.0);
        actions.iter().for_each(|own| facts.detail(own.clone()));
        facts.set(Attribute::NeverAnalyzed, 1.0);
        for (is_partitioned, pages, rows) in
            [(false, 2, 10.0), (false, 30_000, 1e7), (true, 0, -1.0)]
        {
            facts.detail(Detail::ModifiedIndex {
                is_partitioned,
                pages,
                rows,
                method: IndexMethod::Btree,
                column: None,
            });
        }
        facts.detail(Detail::AfterTriggers { foreign_key: 2, user: 1 });
        let nodes = facts.0.interpret().nodes;
        assert_eq!(
            (nodes[0].get(Attribute::Indexes), nodes[0].get(Attribute::IndexHeight)),
            (3.0, 4.0)
        );
        assert!(!nodes[0].has(Attribute::NeverAnalyzed));
        [Attribute::ForeignKeyTriggers, Attribute::UserTriggers].map(|own| nodes[1].get(own))
    };
    assert_eq!(write(Operator::Insert, &[]), [2.0, 1.0]);
    assert_eq!(write(Operator::Update, &[]), [2.0, 1.0]);
    for (kind, is_conditional, checks) in [
        (MatchKind::Matched, false, 2.0),
        (MatchKind::Matched, true, 1.0),
        (MatchKind::NotInSource, true, 0.5),
    ] {
        let action = MergeAction { kind, command: Some(Command::Delete), is_conditional };
        let details = [Detail::MergeAction(action), Detail::TriggersOf(Command::Delete)];
        assert_eq!(write(Operator::Merge, &details), [checks, 1.0], "{action:?}");
    }
}
