//! The work that is counted for real plans. CPU time is too noisy to assert, so these test the counts that it is priced by.

use postgres::Client;
use resource_model::cost::NodeContext;
use resource_model::cost::work::{Term, Unit, Work};
use resource_model::flow::RowCounts;
use resource_model::plan::{Operator, PlanTree, Step};
use resource_model::train::corrections;
use resource_model::{Counter, Model, NoMonitor};

use crate::outcome::Outcome;
use crate::support::{Sql, last_sample, measured, start};

const ROWS: f64 = 60_000.0;

/// Creates `items`, whose `id` and `parent` follow the table's order, and whose `shuffled` does not.
fn items(client: &mut Client, disabled: &[&str]) {
    client.run(
        "CREATE TABLE items AS
             SELECT i AS id, (i * 7910::bigint + 618033) * i % 60000 + 1 AS shuffled, (i + 9) / 10 AS parent, i % 4 AS few,
                    md5(i::text) AS name, 'kind' || i % 3 AS kind, i AS last_
             FROM generate_series(1, 60000) i;
         CREATE INDEX ON items (id); CREATE INDEX ON items (name); CREATE INDEX ON items (few, last_);
         SET max_parallel_workers_per_gather = 0",
    );
    client.run("VACUUM ANALYZE items");
    disabled.iter().for_each(|method| client.run(&format!("SET enable_{method} = off")));
}

/// Runs `query`, and returns how much of `term` its nodes of one operator did.
fn counted(client: &mut Client, query: &str, operator: Operator, term: impl Into<Unit>) -> f64 {
    let sample = measured(client, query);
    let tree = PlanTree::of(&sample.plan);
    assert!(sample.plan.position(operator).is_some(), "{query} has no {operator:?}");
    let flows = RowCounts::Actual.flows(&tree, &sample);
    let nodes = NodeContext::all(&tree, &flows).filter(|ctx| ctx.operator() == operator);
    let works: Vec<Work> = nodes.flat_map(Work::of).collect();
    let wanted = term.into();
    let amounts = works.iter().flat_map(Work::amounts);
    amounts.filter(|&(unit, _)| unit == wanted).map(|(_, amount)| amount).sum()
}

#[test]
fn look_ups_come_back_to_cold_pages_only_if_their_keys_are_in_no_order() {
    let (_cluster, mut client) = start(&[]);
    items(&mut client, &["hashjoin", "mergejoin", "memoize", "bitmapscan"]);
    for term in [Term::ColdRevisit, Term::UnorderedLevel] {
        let [ordered, shuffled] = ["parent", "shuffled"].map(|key| {
            let query =
                format!("SELECT count(b.few) FROM items a LEFT JOIN items b ON b.id = a.{key}");
            counted(&mut client, &query, Operator::IndexScan, term)
        });
        assert!(
            shuffled > ROWS / 2.0 && ordered < shuffled / 20.0,
            "{term:?}: {ordered}, {shuffled}"
        );
    }
}

#[test]
fn a_bitmap_beyond_work_mem_is_expected_to_read_whole_pages() {
    let (_cluster, mut client) =
        start(&["max_parallel_workers_per_gather = 0", "random_page_cost = 40"]);
    client.run(
        "CREATE TABLE wide AS
             SELECT hashint4(i) & 1023 AS key, hashint4(-i) & 1023 AS other, i % 2 AS odd, repeat('x', 200) AS padding
             FROM generate_series(1, 120000) i;
         CREATE INDEX ON wide (key); CREATE INDEX ON wide (other); SET enable_seqscan = off; SET enable_indexscan = off",
    );
    client.run("VACUUM ANALYZE wide");
    let mut read = |filter: &str, input: Operator, work_mem: &str| {
        client.run(&format!("SET work_mem = '{work_mem}'"));
        let sample = measured(
            &mut client,
            &format!("SELECT count(padding) FROM wide WHERE {filter} AND odd = 1"),
        );
        let (tree, at) =
            (PlanTree::of(&sample.plan), sample.plan.position(Operator::BitmapHeapScan).unwrap());
        assert_eq!(tree.node(at + 1).operator, input, "{filter}");
        let actual = RowCounts::Actual.flows(&tree, &sample)[at];
        let assert_near = |expected: f64, counted: f64| {
            assert!(
                (0.67..1.5).contains(&(expected / counted)),
                "{filter}, {work_mem}: {expected}, {actual:?}"
            );
        };
        let flows = RowCounts::Planned.flows(&tree, &sample);
        assert_near(NodeContext::of(&tree, &flows, at).input_rows(), actual.examined);

        // The other rows of lossy pages say nothing of how many pass the filter.
        let mut model = Model::nominal();
        model.corrections = corrections(&model, &[&sample; 5], &mut NoMonitor).unwrap();
        assert_near(model.estimate(&sample.plan).operators[at].flow.rows, actual.rows);
        actual.examined
    };
    for (filter, input) in [
        ("key < 50", Operator::BitmapIndexScan),
        ("(key < 20 OR other < 30)", Operator::BitmapOr),
        ("key < 30 AND other < 40", Operator::BitmapAnd),
    ] {
        assert!(read(filter, input, "64kB") > 5.0 * read(filter, input, "4MB"), "{filter}");
    }
}

#[test]
fn a_scan_has_its_own_buffer_misses_and_those_of_its_workers() {
    let (_cluster, mut client) = start(&["shared_buffers = 2MB"]);
    items(&mut client, &["hashjoin", "mergejoin", "memoize", "bitmapscan"]);
    client.run("SET parallel_setup_cost = 0; SET min_parallel_table_scan_size = 0");
    for workers in [0, 2] {
        client.run(&format!("SET max_parallel_workers_per_gather = {workers}"));
        let query = "SELECT count(b.few) FROM items a LEFT JOIN items b ON b.id = a.shuffled";
        let sample = measured(&mut client, query);
        assert_eq!(sample.plan.position(Operator::Gather).is_some(), workers > 0);
        let at = sample.plan.position(Operator::IndexScan).unwrap();
        let counted = sample.buffer_misses(at).unwrap();
        let expected = self::counted(&mut client, query, Operator::IndexScan, Term::UncachedPage);
        assert!(
            (0.5..2.0).contains(&(expected / counted)),
            "{workers} workers: {expected}, {counted}"
        );
        let of_others = (0..sample.plan.nodes.len())
            .filter(|&at| !sample.plan.nodes[at].operator.reads_table());
        assert_eq!(of_others.filter_map(|at| sample.buffer_misses(at)).sum::<f64>(), 0.0);
    }
}

#[test]
fn partitions_that_each_fit_in_the_buffers_may_not_fit_together() {
    let (_cluster, mut client) = start(&["shared_buffers = 2MB"]);
    items(&mut client, &["hashjoin", "mergejoin", "memoize", "bitmapscan"]);
    client.run("CREATE TABLE parted (LIKE items INCLUDING INDEXES) PARTITION BY HASH (id)");
    for at in 0..8 {
        client.run(&format!(
            "CREATE TABLE part_{at} PARTITION OF parted FOR VALUES WITH (MODULUS 8, REMAINDER {at})"
        ));
    }
    client.run("INSERT INTO parted TABLE items; ANALYZE");
    let query = "SELECT count(b.few) FROM items a LEFT JOIN parted b ON b.id = a.shuffled";
    let expected = counted(&mut client, query, Operator::IndexScan, Term::UncachedPage);
    let sample = last_sample(&mut client);
    let actual: f64 = (0..sample.plan.nodes.len()).filter_map(|at| sample.buffer_misses(at)).sum();
    assert!((0.5..2.0).contains(&(expected / actual)), "{expected}, {actual}");
}

#[test]
fn a_limit_bounds_a_sort_only_where_the_executor_lets_it() {
    let (_cluster, mut client) = start(&["work_mem = 256kB"]);
    items(&mut client, &[]);
    for (query, is_bounded) in [
        ("SELECT * FROM items ORDER BY shuffled FETCH FIRST 5 ROWS ONLY", true),
        ("SELECT * FROM items ORDER BY shuffled FETCH FIRST 5 ROWS WITH TIES", false),
        (
            "SELECT * FROM (SELECT * FROM items ORDER BY shuffled OFFSET 0) i WHERE few = 1 LIMIT 5",
            false,
        ),
    ] {
        let is_expected_to_spill =
            counted(&mut client, query, Operator::Sort, Term::SpilledRow) > 0.0;
        let has_spilled = last_sample(&mut client).statement_counter(Counter::TempBytes) > 0.0;
        assert_eq!([is_expected_to_spill, has_spilled], [!is_bounded; 2], "{query}");
    }
}

#[test]
fn few_keys_use_little_of_a_hash_table() {
    let (_cluster, mut client) = start(&["work_mem = 64MB"]);
    items(&mut client, &["nestloop", "mergejoin"]);
    let [few, all] = ["few", "shuffled"].map(|key| {
        let query = format!(
            "SELECT count(a.name), count(b.few) FROM items a LEFT JOIN items b ON b.id = a.{key}"
        );
        counted(&mut client, &query, Operator::HashJoin, Term::ColdProbe)
    });
    assert!(few == 0.0 && all > ROWS / 4.0, "{few}, {all}");
}

#[test]
fn a_descent_compares_texts_only_for_a_key_that_is_one() {
    let (_cluster, mut client) = start(&[]);
    items(&mut client, &["bitmapscan"]);
    let [text, number] = ["name = md5('7')", "id = 7"].map(|condition| {
        let query = format!("SELECT * FROM items WHERE {condition}");
        counted(&mut client, &query, Operator::IndexScan, Term::TextDescentLevel)
    });
    assert!((text - ROWS.log2()).abs() < 0.1 && number == 0.0, "{text}, {number}");
}

#[test]
fn entries_that_a_later_key_rejects_are_skipped() {
    let (_cluster, mut client) = start(&[]);
    items(&mut client, &["bitmapscan", "seqscan"]);
    client.run("CREATE INDEX ON items (shuffled, parent)");
    let query = "SELECT * FROM items WHERE shuffled > 0 AND parent = 7";
    let [skipped, returned] = [Term::SkippedEntry, Term::IndexTuple]
        .map(|term| counted(&mut client, query, Operator::IndexScan, term));
    assert!(skipped > 0.8 * ROWS && returned == 10.0, "{skipped}, {returned}");
}

#[test]
fn an_equality_beyond_a_bound_reads_nothing() {
    let (_cluster, mut client) = start(&[]);
    items(&mut client, &["bitmapscan", "seqscan"]);
    for bound in ["few > 2", "few < 2"] {
        Outcome::of(&mut client, &format!("SELECT * FROM items WHERE few = 1 AND {bound}"))
            .assert_near();
    }
}

#[test]
fn an_equality_beyond_the_histogram_still_reads() {
    let (_cluster, mut client) = start(&["autovacuum = off"]);
    client.run(
        "CREATE TABLE days AS SELECT i / 100 AS day, md5(i::text) AS note FROM generate_series(0, 14999) i;
         CREATE INDEX ON days (day); ALTER TABLE days ALTER day SET STATISTICS 100; ANALYZE days;
         SET enable_seqscan = off; SET enable_bitmapscan = off; SET random_page_cost = 100",
    );
    let outcome = Outcome::of(&mut client, "SELECT * FROM days WHERE day = 150 AND day > 149");
    assert!(outcome.estimated >= 1.0 && outcome.actual >= 1.0, "{outcome:?}");
}

#[test]
fn columns_of_variable_length_count_up_to_the_last_that_is_needed() {
    let (_cluster, mut client) = start(&[]);
    items(&mut client, &["indexscan", "bitmapscan"]);
    for (condition, columns) in [("few < 0", 0.0), ("name = ''", 1.0), ("last_ < 0", 2.0)] {
        let query = format!("SELECT * FROM items WHERE {condition}");
        let counted = counted(&mut client, &query, Operator::SeqScan, Term::VariableColumn);
        assert_eq!(counted, columns * ROWS, "{condition}");
    }
}

#[test]
fn a_window_rereads_its_file_if_a_rows_peers_overflow() {
    let (_cluster, mut client) = start(&["work_mem = 64kB"]);
    items(&mut client, &[]);
    for (window, rereads) in [
        ("ORDER BY few", true),
        ("ORDER BY parent", false),
        ("ORDER BY few ROWS UNBOUNDED PRECEDING", false),
    ] {
        let query = format!("SELECT name, sum(id) OVER ({window}) FROM items");
        let share = counted(&mut client, &query, Operator::WindowAgg, Term::RereadBlock) / ROWS;
        assert!(if rereads { share > 0.9 } else { share < 0.01 }, "{window}: {share}");
    }
}

#[test]
fn an_aggregates_own_sort_has_fewer_comparisons_for_fewer_values() {
    let (_cluster, mut client) = start(&[]);
    items(&mut client, &[]);
    // From PostgreSQL 16 on, the input is presorted for the two aggregates that share an order.
    let [few, many] = ["few", "shuffled"].map(|column| {
        let query = format!("SELECT count(DISTINCT parent), sum(DISTINCT parent), count(DISTINCT {column}) FROM items");
        counted(&mut client, &query, Operator::Aggregate, Term::TieBreak)
    });
    assert!(few < 0.9 * many, "{few}, {many}");
    let query = "SELECT count(DISTINCT parent), sum(DISTINCT parent), array_agg(id ORDER BY few, id) FROM items";
    assert!(counted(&mut client, query, Operator::Aggregate, Term::TieBreak) >= many);
}

#[test]
fn an_index_entry_is_compared_with_one_element_of_an_array() {
    let (_cluster, mut client) = start(&[]);
    items(&mut client, &["bitmapscan", "seqscan"]);
    let query = "SELECT id FROM items WHERE name = ANY (ARRAY(SELECT md5(i::text) FROM generate_series(1, 500) i))";
    let comparisons = counted(&mut client, query, Operator::IndexScan, Step::TextCompare);
    assert!((500.0..600.0).contains(&comparisons), "{comparisons}");
}

#[test]
fn a_pattern_is_anchored_only_if_it_fixes_the_first_character() {
    let (_cluster, mut client) = start(&[]);
    items(&mut client, &["indexscan", "bitmapscan"]);
    let [anchored, free, similar] = ["~ '^(ab|cd)'", "~ 'ab'", "SIMILAR TO '%ab%'"].map(|test| {
        let query = format!("SELECT id FROM items WHERE name {test}");
        counted(&mut client, &query, Operator::SeqScan, Step::Regex)
    });
    assert!(anchored < free / 2.0 && similar == free, "{anchored}, {free}, {similar}");
}
