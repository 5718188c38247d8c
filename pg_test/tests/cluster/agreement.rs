//! A captured statement agrees with pg_stat_kcache and pg_stat_statements about the same run.

use pg_test::{Cluster, peers};
use postgres::Client;
use resource_model::Usage;

use crate::support::{CAPTURE_EVERYTHING, PARALLEL, Sql, start};

fn beside_peers() -> (Cluster, Client) {
    let (cluster, mut client) = start(&[&peers::settings()[..], &[CAPTURE_EVERYTHING]].concat());
    peers::install(&mut client).unwrap();
    client.create_tables(200_000);
    client.run("SET max_parallel_workers_per_gather = 0; SET jit = off");
    (cluster, client)
}

/// Runs `statement`, leaves its sample as the only one, and checks it against the peers.
#[track_caller]
fn agrees(client: &mut Client, statement: &str, operators: &[&str]) -> Usage {
    client.run("SELECT resource_estimator.reset_samples()");
    let truth = peers::observe(client, statement).unwrap();
    client.run("SELECT resource_estimator.flush()");
    // The statements that reset and read the peers are samples too, one before and one after.
    client.run(
        "DELETE FROM resource_estimator.query_samples WHERE sample_id IN
             (SELECT unnest(ARRAY[min(sample_id), max(sample_id)]) FROM resource_estimator.query_samples)",
    );
    let row = client
        .query_one("SELECT cpu_ms, logical_reads FROM resource_estimator.query_samples", &[])
        .unwrap();
    let ours = Usage { cpu_ms: row.get(0), logical_reads: row.get(1) };
    println!("{ours:?} beside {truth:?}: {statement}");
    assert_eq!(ours.logical_reads, truth.logical_reads, "{statement}");
    // The peers also count their own hooks and our reading of the plan.
    let agrees = (ours.cpu_ms - truth.cpu_ms).abs() <= 0.1 * truth.cpu_ms + 0.5;
    // Wall time only bounds the CPU time of a leader and its two workers.
    let plausible = ours.cpu_ms > 0.0 && ours.cpu_ms <= 3.3 * truth.cpu_ms + 0.5;
    assert!(
        if peers::has_kcache() { agrees } else { plausible },
        "{ours:?} {truth:?}: {statement}"
    );

    let row = client
        .query_one("SELECT sum(cpu_ms), sum(logical_reads), array_agg(operator) FROM resource_estimator.operator_samples", &[])
        .unwrap();
    assert!((row.get::<_, f64>(0) - ours.cpu_ms).abs() < 1e-6);
    assert_eq!(row.get::<_, f64>(1), ours.logical_reads);
    let present: Vec<String> = row.get(2);
    assert!(
        operators.iter().all(|wanted| present.iter().any(|name| name == wanted)),
        "{present:?}: {statement}"
    );
    ours
}

#[test]
fn serial_statements() {
    let (_cluster, mut client) = beside_peers();
    agrees(&mut client, "SELECT count(*) FROM items WHERE note > ''", &["Seq Scan", "Aggregate"]);
    agrees(&mut client, "SELECT * FROM items ORDER BY note", &["Sort", "Output"]);
    agrees(
        &mut client,
        "SELECT name, sum(price) FROM items JOIN kinds ON kind = kinds.id GROUP BY 1",
        &["Hash", "Hash Join"],
    );
    agrees(
        &mut client,
        "SELECT max(note) FROM items WHERE kind < 9 OR price < 5",
        &["BitmapOr", "Bitmap Heap Scan"],
    );
    assert!(client.operator_sum("Bitmap Index Scan", "logical_reads") > 10.0);
    assert!(client.operator_sum("Bitmap Index Scan", "cpu_ms") > 0.0);
    let pages: f64 = client.value("SELECT (pg_relation_size('items') / 8192)::float8");
    assert!(client.operator_sum("Bitmap Heap Scan", "logical_reads") <= pages + 20.0);
}

#[test]
fn a_cte_that_is_read_twice_is_billed_once() {
    let (_cluster, mut client) = beside_peers();
    let statement = "WITH c AS MATERIALIZED (SELECT id, md5(note) AS m FROM items)
                     SELECT (SELECT max(m) FROM c), (SELECT min(m) FROM c)";
    client.run(statement);
    let used = agrees(&mut client, statement, &["CTE Scan"]);
    assert_eq!(client.operator_sum("Seq Scan", "logical_reads"), used.logical_reads);
    assert_eq!(client.operator_sum("Seq Scan", "actual_rows"), 200_000.0);
    assert_eq!(client.operator_sum("CTE Scan", "actual_rows"), 400_000.0);
    assert_eq!(client.operator_sum("CTE Scan", "logical_reads"), 0.0);
}

#[test]
fn a_correlated_subplan_is_billed_to_its_own_nodes() {
    let (_cluster, mut client) = beside_peers();
    let statement = "SELECT (SELECT max(note) FROM items WHERE kind = kinds.id) FROM kinds";
    client.run(statement);
    let used = agrees(&mut client, statement, &["Bitmap Heap Scan"]);
    assert_eq!(client.operator_sum("Bitmap Heap Scan", "actual_loops"), 100.0);
    assert_eq!(client.operator_sum("Bitmap Heap Scan", "planned_loops"), 100.0);
    assert_eq!(client.operator_sum("Seq Scan", "logical_reads"), 1.0);
    assert!(client.operator_sum("Seq Scan", "cpu_ms") < 0.1 * used.cpu_ms);
}

#[test]
fn parallel_workers_are_included() {
    let (_cluster, mut client) = beside_peers();
    client.run(&format!("{PARALLEL}; SET max_parallel_workers_per_gather = 2"));
    let pages: f64 = client.value("SELECT (pg_relation_size('items') / 8192)::float8");
    let join = "SELECT max(md5(a.note || b.note)) FROM items a JOIN items b ON a.note = b.note";
    for setting in [
        "RESET parallel_leader_participation",
        "SET parallel_leader_participation = off",
        "SET max_parallel_workers = 0",
    ] {
        client.run(setting);
        agrees(&mut client, join, &["Gather", "Hash Join"]);
        assert_eq!(client.operator_sum("Seq Scan", "actual_rows"), 400_000.0, "{setting}");
        assert_eq!(client.operator_sum("Hash", "actual_rows"), 200_000.0, "{setting}");
        assert_eq!(client.operator_sum("Hash Join", "actual_rows"), 200_000.0, "{setting}");
        assert!(client.operator_sum("Seq Scan", "logical_reads") >= 2.0 * pages, "{setting}");
        assert!(
            client.operator_sum("Gather", "cpu_ms") < client.operator_sum("Hash Join", "cpu_ms"),
            "{setting}"
        );
    }
    client.run("RESET max_parallel_workers; RESET parallel_leader_participation");
    agrees(&mut client, "SELECT * FROM items ORDER BY note LIMIT 50000", &["Gather Merge"]);
    agrees(&mut client, "SELECT max(note) FROM items WHERE kind < 30 AND price < 30", &["Gather"]);
    agrees(
        &mut client,
        "SELECT count(*) FROM items WHERE note NOT IN (SELECT name FROM kinds)",
        &["Gather"],
    );
}

#[test]
fn sleeping_is_not_billed() {
    let (_cluster, mut client) = beside_peers();
    let used = agrees(&mut client, "SELECT pg_sleep(0.5)", &["Result"]);
    assert!(used.cpu_ms < 50.0);

    let statement = "SELECT pg_sleep(0.5), max(md5(note)) FROM items
                     UNION ALL SELECT pg_sleep(0.5), NULL";
    let used = agrees(&mut client, statement, &["Result", "Aggregate"]);
    assert!(client.operator_sum("Result", "cpu_ms") < 0.1 * used.cpu_ms);
}

#[test]
fn compiling_is_its_own_operator() {
    let (_cluster, mut client) = beside_peers();
    client.run("SET jit = on; SET jit_above_cost = 0; SET jit_optimize_above_cost = 0; SET jit_inline_above_cost = 0");
    let statement = "SELECT kind, sum(price * 2), count(*) FROM items WHERE id < 100 GROUP BY 1";
    if !client.value::<bool>("SELECT pg_jit_available()") {
        agrees(&mut client, statement, &[]);
        assert!(client.value::<bool>(
            "SELECT count(*) = 0 FROM resource_estimator.operator_samples WHERE operator = 'JIT'"
        ));
        return;
    }
    let used = agrees(&mut client, statement, &["JIT"]);
    assert!(client.operator_sum("JIT", "cpu_ms") > 0.8 * used.cpu_ms);
}

#[test]
fn writes_and_their_triggers() {
    let (_cluster, mut client) = beside_peers();
    client
        .run("CREATE TABLE copies (LIKE items INCLUDING ALL, FOREIGN KEY (kind) REFERENCES kinds)");
    let used = agrees(
        &mut client,
        "INSERT INTO copies SELECT * FROM items WHERE id <= 20000",
        &["Insert", "Triggers"],
    );
    assert!(client.operator_sum("Triggers", "cpu_ms") > 0.1 * used.cpu_ms);
    assert!(client.operator_sum("Triggers", "logical_reads") >= 20_000.0);
    agrees(&mut client, "UPDATE copies SET price = price + 1", &["Update"]);
    agrees(&mut client, "WITH gone AS (DELETE FROM copies RETURNING id) SELECT 1", &["Delete"]);
}
