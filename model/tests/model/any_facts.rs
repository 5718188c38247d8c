//! Generates facts that the decoder accepts, whether or not a server could have reported them.

use proptest::collection::vec;
use proptest::option;
use proptest::prelude::*;
use proptest::sample::select;
use resource_model::facts::*;
use resource_model::{Digest, RawSample, Sample};

use crate::properties::{amount, any_sample};

const TABLES: u32 = 2;
const COLUMNS: u32 = 4;
const FUNCTIONS: u32 = 4;
const BRANCHES: u32 = 6;

/// Wraps a plan that is already interpreted, as a sample of format 1 holds it.
pub fn without_facts(sample: &Sample) -> RawSample {
    let Sample { plan, measurements, origin } = sample.clone();
    let facts = PlanFacts { reported: plan, nodes: vec![], catalog: Catalog::default() };
    RawSample { facts, measurements, origin }
}

pub fn any_raw_sample() -> impl Strategy<Value = RawSample> {
    any_sample().prop_flat_map(|sample| {
        let count = sample.plan.nodes.len();
        (vec(node_facts(count), count), catalog()).prop_map(move |(nodes, catalog)| {
            let mut raw = without_facts(&sample);
            (raw.facts.nodes, raw.facts.catalog) = (nodes, catalog);
            raw
        })
    })
}

fn catalog() -> impl Strategy<Value = Catalog> {
    let table = vec((select(TableFact::ALL), amount()), 0..5).prop_map(FromIterator::from_iter);
    let column =
        (0..TABLES, vec((select(ColumnFact::ALL), amount()), 0..12)).prop_map(|(table, facts)| {
            Column { table: TableId(table), facts: facts.into_iter().collect() }
        });
    let names = &["int4eq", "textlike", "unnest", "jsonb_agg", "date_trunc", "concat", "text_lt"];
    let name = prop_oneof![
        4 => select(names).prop_map(|name| FunctionName::Compiled(name.into())),
        1 => Just(FunctionName::Interpreted(Digest(1))),
    ];
    let cost = select(&[1.0, 1.0, 100.0, -1.0, f32::INFINITY]);
    let function = (name, cost, vec(data_type(), 0..3), data_type())
        .prop_map(|(name, cost, arguments, result)| Function { name, cost, arguments, result });
    (vec(table, TABLES as usize), vec(column, COLUMNS as usize), vec(function, FUNCTIONS as usize))
        .prop_map(|(tables, columns, functions)| Catalog { tables, columns, functions })
}

fn node_facts(nodes: usize) -> impl Strategy<Value = NodeFacts> {
    let operations = vec(((0..BRANCHES).prop_map(BranchId), operation(nodes)), 0..5);
    (vec(detail(nodes), 0..4), (0..BRANCHES).map(branch).collect::<Vec<_>>(), operations)
        .prop_map(|(details, branches, operations)| NodeFacts { details, branches, operations })
}

fn data_type() -> impl Strategy<Value = DataType> {
    select(DataType::ALL)
}

fn column() -> impl Strategy<Value = ColumnId> {
    (0..COLUMNS).prop_map(ColumnId)
}

fn function() -> impl Strategy<Value = FunctionId> {
    (0..FUNCTIONS).prop_map(FunctionId)
}

fn count() -> impl Strategy<Value = u32> {
    select(&[0, 1, 2, 1000, u32::MAX])
}

/// Generates the branch at position `at`, whose parent is one before it.
fn branch(at: u32) -> impl Strategy<Value = Branch> {
    use Branch::*;
    (0..at.max(1), count(), 0..if at == 0 { 9 } else { 14usize }).prop_map(
        |(parent, position, kind)| {
            let parent = BranchId(parent);
            [
                EveryInputRow,
                EveryOutputRow,
                Seldom,
                JoinKeys,
                ScanArguments,
                OneTimeFilter,
                FilteredAggregate,
                ValuesRows { reported: parent.0, total: position },
                Filter { position },
                AndOperand { parent, position },
                OrOperand { parent, position },
                CaseCondition { parent, position },
                CaseResult { parent },
                SetReturningCall { parent },
            ][kind]
        },
    )
}

fn value() -> impl Strategy<Value = Value> {
    prop_oneof![
        Just(Value::Constant),
        option::of(count()).prop_map(|fields| Value::Row { fields }),
        (option::of(column()), data_type())
            .prop_map(|(column, data_type)| Value::Scalar { column, data_type }),
    ]
}

fn operation(nodes: usize) -> impl Strategy<Value = Operation> {
    use Operation::*;
    let numbers =
        (option::of(count()), option::of(0..nodes), select(&[-1e300, 0.0, 7.5, f64::INFINITY]));
    let parts =
        (function(), column(), vec(value(), 1..3), data_type(), data_type(), any::<[bool; 2]>());
    (parts, numbers, 0..13usize).prop_map(|(parts, (length, top, steps), kind)| {
        let (function, column, arguments, from, to, [a, b]) = parts;
        let value = arguments[0];
        [
            Simple,
            Call {
                function,
                arguments: arguments.clone(),
                uses_locale: a,
                has_anchored_pattern: b,
            },
            ArrayComparison { function, length, is_hashed: a },
            CastThroughText { value, from, to },
            Transition { function, arguments, input: a.then_some(from), state: to, result: from },
            WindowFunction { is_aggregate: a, is_invertible: b, result: to },
            SubPlan { top, is_hashed: a },
            NextValue,
            Container,
            Xml,
            Format { data_type: to, value: a.then_some(value) },
            SeriesSpan { steps },
            SetSource { function, column, data_type: to },
        ][kind]
            .clone()
    })
}

fn detail(nodes: usize) -> impl Strategy<Value = Detail> {
    use Detail::*;
    let side =
        || (column(), option::of(0..nodes)).prop_map(|(column, scan)| JoinSide { column, scan });
    let edge = || {
        let offset = any::<i64>().prop_map(FrameEdge::Rows);
        prop_oneof![Just(FrameEdge::Unbounded), Just(FrameEdge::UnknownOffset), offset]
    };
    let argument = prop_oneof![
        select(DateField::ALL).prop_map(KeyArgument::Field),
        any::<i64>().prop_map(KeyArgument::Count),
    ];
    let computation = prop_oneof![
        count().prop_map(|results| Computation::ConstantCase { results }),
        (function(), option::of(argument))
            .prop_map(|(function, argument)| Computation::Call { function, argument }),
    ];
    let columns = || vec(column(), 0..3);
    prop_oneof![
        (columns(), any::<bool>(), option::of(function())).prop_map(
            |(columns, has_statistics, constant_comparison)| {
                FilterCondition { columns, has_statistics, constant_comparison }
            }
        ),
        columns().prop_map(|columns| IndexCondition { columns }),
        (function(), [side(), side()]).prop_map(|(function, sides)| JoinClause { function, sides }),
        (option::of(column()), option::of(computation))
            .prop_map(|(column, computation)| Key { column, computation }),
        (any::<bool>(), columns(), vec(option::of(count()), 0..3)).prop_map(
            |(is_hypothetical, keys, array_lengths)| {
                ScannedIndex { is_hypothetical, keys, array_lengths }
            }
        ),
        (any::<bool>(), count(), select(&[-1.0, 1e6, f32::INFINITY])).prop_map(
            |(is_partitioned, pages, rows)| ModifiedIndex { is_partitioned, pages, rows }
        ),
        (count(), count()).prop_map(|(foreign_key, user)| AfterTriggers { foreign_key, user }),
        (edge(), edge()).prop_map(|(start, end)| WindowFrame { start, end }),
    ]
}
