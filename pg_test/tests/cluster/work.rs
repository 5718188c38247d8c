//! The work that is counted for real plans. CPU time is too noisy to assert, so these test the counts that it is priced by.

use postgres::Client;
use resource_model::Sample;
use resource_model::cost::NodeContext;
use resource_model::cost::work::{Term, Unit, Work};
use resource_model::flow::RowCounts;
use resource_model::plan::{Operator, PlanTree};

use crate::outcome::Outcome;
use crate::support::{Sql, start};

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
fn counted(client: &mut Client, query: &str, operator: Operator, term: Term) -> f64 {
    client.execute("SELECT resource_estimator.measure($1)", &[&query]).unwrap();
    let stored: Vec<u8> = client.value(
        "SELECT sample FROM resource_estimator.query_samples ORDER BY sample_id DESC LIMIT 1",
    );
    let sample = Sample::from_bytes(&stored).unwrap();
    let tree = PlanTree::of(&sample.plan);
    assert!(sample.plan.position(operator).is_some(), "{query} has no {operator:?}");
    let flows = RowCounts::Actual.flows(&tree, &sample);
    let nodes = NodeContext::all(&tree, &flows).filter(|ctx| ctx.operator() == operator);
    let works: Vec<Work> = nodes.flat_map(Work::of).collect();
    let amounts = works.iter().flat_map(Work::amounts);
    amounts.filter(|&(unit, _)| unit == Unit::from(term)).map(|(_, amount)| amount).sum()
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
    // Only one of the aggregates can have presorted input, so the first takes that.
    let [few, many] = ["few", "shuffled"].map(|column| {
        let query = format!("SELECT count(DISTINCT parent), sum(DISTINCT parent), count(DISTINCT {column}) FROM items");
        counted(&mut client, &query, Operator::Aggregate, Term::TieBreak)
    });
    assert!(few < 0.9 * many, "{few}, {many}");
}
