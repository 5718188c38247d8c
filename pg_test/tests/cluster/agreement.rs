//! A captured statement agrees with independent measurements of the same run: its logical reads
//! with pg_stat_statements, and its CPU time with the kernel's figures for the backend and its
//! workers. Where the server has pg_stat_kcache, the CPU time is compared with that too.

use pg_test::{Cluster, executor_clock, stat_extensions};
use postgres::Client;
use resource_model::Usage;

use crate::support::{CAPTURE_EVERYTHING, PARALLEL, Sql};

fn start_measuring() -> (Cluster, Client) {
    let cluster =
        Cluster::create("STAGED_BINDIR", &["autovacuum = off", CAPTURE_EVERYTHING]).unwrap();
    let clock = pg_test::build_module("executor_clock", cluster.host()).unwrap();
    let settings = stat_extensions::settings(&format!("{}, resource_estimator", clock.display()));
    cluster.configure(&[&settings]).unwrap();
    cluster.control("start").unwrap();
    let mut client = cluster.create_database("test").unwrap();
    stat_extensions::install(&mut client).unwrap();
    client.create_tables(200_000);
    client.run("SET max_parallel_workers_per_gather = 0; SET jit = off");
    (cluster, client)
}

/// Runs `statement` and leaves its sample as the only one. Checks that the sample agrees with the
/// other measurements, that its operators add up to it, and that `operators` are among them.
#[track_caller]
fn assert_agrees(
    cluster: &Cluster,
    client: &mut Client,
    statement: &str,
    operators: &[&str],
) -> Usage {
    client.run("SELECT resource_estimator.reset_samples()");
    stat_extensions::reset(client).unwrap();
    let log_start = cluster.log().len();
    client.run(statement);
    let clock_ms = executor_clock::total_ms(&cluster.log()[log_start..]).unwrap();
    let counters = stat_extensions::read(client).unwrap();
    client.run("SELECT resource_estimator.flush()");
    // The statements that reset and read the counters are samples too, one before and one after.
    client.run(
        "DELETE FROM resource_estimator.query_samples WHERE sample_id IN
             (SELECT unnest(ARRAY[min(sample_id), max(sample_id)]) FROM resource_estimator.query_samples)",
    );
    let row = client
        .query_one("SELECT cpu_ms, logical_reads FROM resource_estimator.query_samples", &[])
        .unwrap();
    let ours = Usage { cpu_ms: row.get(0), logical_reads: row.get(1) };
    println!("{ours:?} beside {clock_ms} ms and {counters:?}: {statement}");
    assert_eq!(ours.logical_reads, counters.logical_reads, "{statement}");
    for (name, cpu_ms) in [("executor_clock", Some(clock_ms)), ("pg_stat_kcache", counters.cpu_ms)]
    {
        // The others also count their own hooks and our reading of the plan.
        assert!(
            cpu_ms.is_none_or(|cpu_ms| (ours.cpu_ms - cpu_ms).abs() <= 0.1 * cpu_ms + 0.5),
            "{ours:?}, but {name} has {cpu_ms:?} ms: {statement}"
        );
    }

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
    let (cluster, mut client) = start_measuring();
    assert_agrees(
        &cluster,
        &mut client,
        "SELECT count(*) FROM items WHERE note > ''",
        &["Seq Scan", "Aggregate"],
    );
    assert_agrees(&cluster, &mut client, "SELECT * FROM items ORDER BY note", &["Sort", "Output"]);
    assert_agrees(
        &cluster,
        &mut client,
        "SELECT name, sum(price) FROM items JOIN kinds ON kind = kinds.id GROUP BY 1",
        &["Hash", "Hash Join"],
    );
    // The first reading of this plan takes about 2 ms, which only the other clocks count.
    let bitmaps = "SELECT max(note) FROM items WHERE kind < 9 OR price < 5";
    client.run(bitmaps);
    assert_agrees(&cluster, &mut client, bitmaps, &["BitmapOr", "Bitmap Heap Scan"]);
    assert!(client.operator_sum("Bitmap Index Scan", "logical_reads") > 10.0);
    assert!(client.operator_sum("Bitmap Index Scan", "cpu_ms") > 0.0);
    let pages: f64 = client.value("SELECT (pg_relation_size('items') / 8192)::float8");
    assert!(client.operator_sum("Bitmap Heap Scan", "logical_reads") <= pages + 20.0);
}

#[test]
fn a_cte_that_is_read_twice_is_charged_once() {
    let (cluster, mut client) = start_measuring();
    let statement = "WITH c AS MATERIALIZED (SELECT id, md5(note) AS m FROM items)
                     SELECT (SELECT max(m) FROM c), (SELECT min(m) FROM c)";
    client.run(statement);
    let used = assert_agrees(&cluster, &mut client, statement, &["CTE Scan"]);
    assert_eq!(client.operator_sum("Seq Scan", "logical_reads"), used.logical_reads);
    assert_eq!(client.operator_sum("Seq Scan", "actual_rows"), 200_000.0);
    assert_eq!(client.operator_sum("CTE Scan", "actual_rows"), 400_000.0);
    assert_eq!(client.operator_sum("CTE Scan", "logical_reads"), 0.0);
}

#[test]
fn a_correlated_subplan_is_charged_to_its_own_nodes() {
    let (cluster, mut client) = start_measuring();
    let statement = "SELECT (SELECT max(note) FROM items WHERE kind = kinds.id) FROM kinds";
    client.run(statement);
    let used = assert_agrees(&cluster, &mut client, statement, &["Bitmap Heap Scan"]);
    assert_eq!(client.operator_sum("Bitmap Heap Scan", "actual_loops"), 100.0);
    assert_eq!(client.operator_sum("Bitmap Heap Scan", "planned_loops"), 100.0);
    assert_eq!(client.operator_sum("Seq Scan", "logical_reads"), 1.0);
    assert!(client.operator_sum("Seq Scan", "cpu_ms") < 0.1 * used.cpu_ms);
}

#[test]
fn parallel_workers_are_included() {
    let (cluster, mut client) = start_measuring();
    client.run(&format!("{PARALLEL}; SET max_parallel_workers_per_gather = 2"));
    let pages: f64 = client.value("SELECT (pg_relation_size('items') / 8192)::float8");
    let join = "SELECT max(md5(a.note || b.note)) FROM items a JOIN items b ON a.note = b.note";
    for setting in [
        "RESET parallel_leader_participation",
        "SET parallel_leader_participation = off",
        "SET max_parallel_workers = 0",
    ] {
        client.run(setting);
        assert_agrees(&cluster, &mut client, join, &["Gather", "Hash Join"]);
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
    assert_agrees(
        &cluster,
        &mut client,
        "SELECT * FROM items ORDER BY note LIMIT 50000",
        &["Gather Merge"],
    );
    assert_agrees(
        &cluster,
        &mut client,
        "SELECT max(note) FROM items WHERE kind < 30 AND price < 30",
        &["Gather"],
    );
    assert_agrees(
        &cluster,
        &mut client,
        "SELECT count(*) FROM items WHERE note NOT IN (SELECT name FROM kinds)",
        &["Gather"],
    );
}

#[test]
fn sleeping_is_not_charged() {
    let (cluster, mut client) = start_measuring();
    let used = assert_agrees(&cluster, &mut client, "SELECT pg_sleep(0.5)", &["Result"]);
    assert!(used.cpu_ms < 50.0);

    let statement = "SELECT pg_sleep(0.5), max(md5(note)) FROM items
                     UNION ALL SELECT pg_sleep(0.5), NULL";
    let used = assert_agrees(&cluster, &mut client, statement, &["Result", "Aggregate"]);
    assert!(client.operator_sum("Result", "cpu_ms") < 0.1 * used.cpu_ms);
}

#[test]
fn compiling_is_its_own_operator() {
    let (cluster, mut client) = start_measuring();
    client.run("SET jit = on; SET jit_above_cost = 0; SET jit_optimize_above_cost = 0; SET jit_inline_above_cost = 0");
    let statement = "SELECT kind, sum(price * 2), count(*) FROM items WHERE id < 100 GROUP BY 1";
    if !client.value::<bool>("SELECT pg_jit_available()") {
        assert_agrees(&cluster, &mut client, statement, &[]);
        assert!(client.value::<bool>(
            "SELECT count(*) = 0 FROM resource_estimator.operator_samples WHERE operator = 'JIT'"
        ));
        return;
    }
    let used = assert_agrees(&cluster, &mut client, statement, &["JIT"]);
    assert!(client.operator_sum("JIT", "cpu_ms") > 0.8 * used.cpu_ms);
}

#[test]
fn writes_and_their_triggers() {
    let (cluster, mut client) = start_measuring();
    client
        .run("CREATE TABLE copies (LIKE items INCLUDING ALL, FOREIGN KEY (kind) REFERENCES kinds)");
    let used = assert_agrees(
        &cluster,
        &mut client,
        "INSERT INTO copies SELECT * FROM items WHERE id <= 20000",
        &["Insert", "Triggers"],
    );
    assert!(client.operator_sum("Triggers", "cpu_ms") > 0.1 * used.cpu_ms);
    assert!(client.operator_sum("Triggers", "logical_reads") >= 20_000.0);
    assert_agrees(&cluster, &mut client, "UPDATE copies SET price = price + 1", &["Update"]);
    assert_agrees(
        &cluster,
        &mut client,
        "WITH gone AS (DELETE FROM copies RETURNING id) SELECT 1",
        &["Delete"],
    );
}
