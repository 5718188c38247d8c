//! Generates facts that the decoder accepts, whether or not a server could have reported them.

use proptest::collection::vec;
use proptest::option;
use proptest::prelude::*;
use proptest::sample::select;
use resource_model::facts::*;
use resource_model::plan::IndexMethod;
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
    let language = select(&[
        Language::Internal,
        Language::C,
        Language::Interpreted,
        Language::InterpretedImmutable,
    ]);
    let function = (name, cost, vec(data_type(), 0..3), data_type(), language).prop_map(
        |(name, cost, arguments, result, language)| Function {
            name,
            cost,
            arguments,
            result,
            language,
            source: Digest(2),
        },
    );
    (vec(table, TABLES as usize), vec(column, COLUMNS as usize), vec(function, FUNCTIONS as usize))
        .prop_map(|(tables, columns, functions)| Catalog { tables, columns, functions })
}

fn node_facts(nodes: usize) -> impl Strategy<Value = NodeFacts> {
    let operations = vec(((0..BRANCHES).prop_map(BranchId), operation(nodes)), 0..5);
    (
        vec(prop_oneof![detail(nodes), value_detail()], 0..6),
        (0..BRANCHES).map(branch).collect::<Vec<_>>(),
        operations,
    )
        .prop_map(|(details, branches, operations)| NodeFacts {
            details,
            branches,
            operations,
        })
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

fn float() -> impl Strategy<Value = f32> {
    select(&[-1.0, 0.0, 0.25, 1.0, 1e6, f32::INFINITY])
}

/// Generates the branch at position `at`, whose parent is one before it.
fn branch(at: u32) -> impl Strategy<Value = Branch> {
    use Branch::*;
    (0..at.max(1), count(), 0..if at == 0 { 11 } else { 16usize }).prop_map(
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
                Recheck,
                Action { count: position },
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
    (parts, numbers, 0..14usize).prop_map(|(parts, (length, top, steps), kind)| {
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
            Trigger { function, is_for_each_row: a, is_after: b },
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
    let method = || select(IndexMethod::ALL);
    let leaves = proptest::array::uniform5(count()).prop_map(
        |[pairs, page_changes, new_pages, equal_pairs, equal_page_changes]| LeafSample {
            pairs,
            page_changes,
            new_pages,
            equal_pairs,
            equal_page_changes,
        },
    );
    prop_oneof![
        (columns(), any::<bool>(), option::of(function())).prop_map(
            |(columns, has_statistics, constant_comparison)| {
                FilterCondition { columns, has_statistics, constant_comparison }
            }
        ),
        (columns(), option::of(function()))
            .prop_map(|(columns, function)| IndexCondition { columns, function }),
        (function(), [side(), side()]).prop_map(|(function, sides)| JoinClause { function, sides }),
        (option::of(column()), option::of(computation))
            .prop_map(|(column, computation)| Key { column, computation }),
        (any::<bool>(), columns(), vec(option::of(count()), 0..3), method(), option::of(leaves))
            .prop_map(|(is_hypothetical, keys, array_lengths, method, leaves)| {
                let (stored_type, input_type) = (Digest(1), Digest(u64::from(is_hypothetical)));
                ScannedIndex {
                    is_hypothetical,
                    keys,
                    array_lengths,
                    method,
                    stored_type,
                    input_type,
                    leaves,
                }
            }),
        (any::<bool>(), count(), float(), method(), option::of(column())).prop_map(
            |(is_partitioned, pages, rows, method, column)| ModifiedIndex {
                is_partitioned,
                pages,
                rows,
                method,
                column
            }
        ),
        (count(), count()).prop_map(|(foreign_key, user)| AfterTriggers { foreign_key, user }),
        (edge(), edge()).prop_map(|(start, end)| WindowFrame { start, end }),
    ]
}

fn command() -> impl Strategy<Value = Command> {
    select(&[Command::Insert, Command::Update, Command::Delete])
}

/// Generates the details about a condition's value, and about foreign keys.
fn value_detail() -> impl Strategy<Value = Detail> {
    use Relation::*;
    let rank = ([count(), count(), count()], [float(), float(), float(), float(), float()])
        .prop_map(
            |(
                [common_count, bounds, bounds_below],
                [common_below, common_equal, common_moments @ ..],
            )| {
                Rank {
                    common_count,
                    common_moments,
                    common_below,
                    common_equal,
                    bounds,
                    bounds_below,
                }
            },
        );
    let relation = select(&[Less, AtMost, Equal, AtLeast, Greater, Unequal]);
    let comparison = (option::of(count()), column(), relation, any::<bool>(), rank).prop_map(
        |(filter_position, column, relation, is_parameter, rank)| Comparison {
            filter_position,
            column,
            relation,
            is_parameter,
            value: Digest(3),
            rank,
        },
    );
    let value = prop_oneof![
        select(&[ParameterValue::Unbound, ParameterValue::Computed]),
        option::of(count()).prop_map(ParameterValue::Array),
        count().prop_map(ParameterValue::QueryArray),
    ];
    let action =
        select(&[ReferentialAction::Check, ReferentialAction::Delete, ReferentialAction::Update]);
    let referrer =
        (option::of(count()), action, [float(), float(), float()], column(), any::<bool>())
            .prop_map(
                |(cascades_from, action, [pages, rows, referred_rows], column, has_index)| {
                    Referrer {
                        cascades_from,
                        action,
                        pages,
                        rows,
                        referred_rows,
                        column,
                        has_index,
                    }
                },
            );
    prop_oneof![
        4 => (comparison, 0..4).prop_map(|(own, kind)| if kind == 0 { Detail::Position(own) } else { Detail::Comparison(own) }),
        1 => referrer.prop_map(Detail::Referrer),
        1 => (column(), vec(column(), 0..3)).prop_map(|(column, others)| Detail::PartOfKey { column, others }),
        1 => (any::<bool>(), function(), value).prop_map(|(is_index_condition, function, value)| {
            Detail::Parameter { is_index_condition, function, value }
        }),
        1 => select(&[Detail::UnboundSwitch, Detail::UniqueIndex, Detail::MaySkip, Detail::PeerFrame, Detail::WithTies]),
        1 => option::of(column()).prop_map(Detail::SortedArgument),
        1 => (function(), option::of(column())).prop_map(|(function, column)| Detail::ComputedJoinClause { function, column }),
        1 => any::<u64>().prop_map(Detail::VariableColumns),
        1 => [(), ()].map(|()| (column(), option::of(function()))).prop_map(Detail::TracedKeys),
        1 => any::<([u32; 3], bool, Option<u8>)>().prop_map(|([distinct, bounds, lone_bounds], is_cyclic, whole_number_bits)| {
            Detail::KeyResults(KeyResults { distinct, bounds, lone_bounds, is_cyclic, whole_number_bits })
        }),
        1 => (select(&[Ranking::RowNumber, Ranking::Rank, Ranking::DenseRank]), any::<i64>()).prop_map(|(ranking, last)| Detail::RunCondition { ranking, last }),
        1 => (column(), float()).prop_map(|(column, days)| Detail::TimeSpan { column, scan: 0, days }),
        1 => (select(&MatchKind::ALL), option::of(command()), any::<bool>()).prop_map(|(kind, command, is_conditional)| {
            Detail::MergeAction(MergeAction { kind, command, is_conditional })
        }),
        1 => command().prop_map(Detail::TriggersOf),
        1 => (any::<(u8, bool, u32, bool)>(), float(), float()).prop_map(|((fill_percent, has_after_triggers, unique_indexes, checks_conflicts), toast_pages, toast_pages_per_value)| {
            Detail::WrittenTable { fill_percent, unique_indexes, checks_conflicts, has_after_triggers, toast_pages, toast_pages_per_value }
        }),
        1 => function().prop_map(|function| Detail::OuterBound { function }),
        1 => (float(), count(), count()).prop_map(|(rows, pages, sampled_table_pages)| {
            Detail::PartialIndex { rows, pages, sampled_table_pages }
        }),
        3 => (vec(0..4u32, 0..3), matches()).prop_map(|(filter_positions, matches)| {
            Detail::Matches { filter_positions, matches }
        }),
        2 => (matches(), matches(), option::of(matches())).prop_map(|(source, target, target_alone)| {
            Detail::CarriedMatches(Box::new(CarriedMatches { source, target, target_alone }))
        }),
        1 => (column(), matches(), matches()).prop_map(|(key, source, target)| {
            Detail::CarriedNames { key, carried: Box::new(CarriedMatches { source, target, target_alone: None }) }
        }),
        3 => option::of(matches()).prop_map(|matches| Detail::KeyOrigin { scan: 0, matches: matches.map(Box::new) }),
        1 => Just(Detail::OuterFilter),
        1 => float().prop_map(Detail::IndexedKeys),
        1 => float().prop_map(|share| Detail::OuterRange { share }),
        1 => option::of(float()).prop_map(|span| Detail::SharedLeaves { span }),
        2 => inverted_search().prop_map(|search| Detail::InvertedSearch(Box::new(search))),
        1 => (0..200u32, 0..200u32).prop_map(|(tested, passed)| Detail::FirstPageChanges(Tally { tested, passed })),
        1 => (float(), float()).prop_map(|(all, hot)| Detail::PastUpdates { all, hot }),
        1 => (column(), 0..2u64).prop_map(|(column, name)| Detail::ColumnName { column, name: Digest(name) }),
        2 => range_sample().prop_map(|sample| Detail::RangeSample(Box::new(sample))),
    ]
}

fn range_sample() -> impl Strategy<Value = RangeSample> {
    (any::<[bool; 2]>(), [(); 5].map(|()| float()), [(); 8].map(|()| count())).prop_map(
        |([is_partial, is_rechecked], scaled, counts)| {
            let [index_pages, entries, matches, page_visits, leaf_pages] = scaled;
            let [
                ranges,
                sampled_leaves,
                sampled_leaf_pages,
                sampled_range_pages,
                sampled_pages,
                page_span,
                tested,
                passed,
            ] = counts;
            RangeSample {
                ranges,
                is_partial,
                is_rechecked,
                index_pages,
                entries,
                matches,
                page_visits,
                leaf_pages,
                sampled_leaves,
                sampled_leaf_pages,
                sampled_range_pages,
                sampled_pages,
                page_span,
                visible: Tally { tested, passed },
            }
        },
    )
}

fn inverted_search() -> impl Strategy<Value = InvertedSearch> {
    let key = (float(), count(), float()).prop_map(|(rows, entry_pages, posting_pages)| {
        InvertedKey { rows, entry_pages, posting_pages }
    });
    (vec(key, 0..3), [float(), float()], [count(), count(), count()]).prop_map(
        |(keys, [pending_rows, candidates], [tested_candidates, matching_rows, matching_pages])| {
            InvertedSearch {
                keys,
                pending_rows,
                candidates,
                tested_candidates,
                matching_rows,
                matching_pages,
            }
        },
    )
}

fn matches() -> impl Strategy<Value = Matches> {
    let tally = || (count(), count()).prop_map(|(tested, passed)| Tally { tested, passed });
    let shares = [float(), float(), float()];
    (column(), shares, any::<[bool; 3]>(), [tally(), tally()], option::of(count())).prop_map(
        |(
            column,
            shares,
            [is_guessed, null_passes, has_pattern],
            [common, bounds],
            passing_listed,
        )| {
            let [planned_share, common_share, passing_common_share] = shares;
            Matches {
                column,
                planned_share,
                is_guessed,
                null_passes,
                common,
                common_share,
                passing_common_share,
                bounds,
                passing_listed,
                has_pattern,
            }
        },
    )
}
