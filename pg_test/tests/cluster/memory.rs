//! Compares measured memory and temporary files with EXPLAIN's figures, and estimates with both.

use postgres::Client;
use serde_json::Value;

use crate::support::{PARALLEL, Sql, start};

const SORT: &str = "SELECT * FROM items ORDER BY note";
const JOIN: &str = "SELECT max(a.note || b.note) FROM items a JOIN items b ON a.note = b.note";
const GROUP: &str = "SELECT note, count(*) FROM items GROUP BY note";
const CTE: &str = "WITH c AS MATERIALIZED (TABLE items) SELECT max(note) FROM c";
const MB: f64 = 1024.0 * 1024.0;

fn footprint(client: &mut Client, function: &str, query: &str) -> [f64; 2] {
    let sql = format!("SELECT memory_bytes::float8, temp_bytes::float8 FROM {function}($1)");
    let row = client.query_one(&sql, &[&query]).unwrap();
    [row.get(0), row.get(1)]
}

fn is_within(factor: f64, a: f64, b: f64) -> bool {
    a <= factor * b && b <= factor * a
}

fn explained(client: &mut Client, query: &str) -> Value {
    client.json(&format!("EXPLAIN (ANALYZE, BUFFERS, FORMAT JSON) {query}"))[0]["Plan"].take()
}

#[test]
fn measurements_agree_with_explain() {
    let (_cluster, mut client) = start(&["max_parallel_workers_per_gather = 0", "jit = off"]);
    client.create_tables(100_000);
    client.run("SET work_mem = '64MB'");
    let [memory, temp] = footprint(&mut client, "resource_estimator.measure", SORT);
    let reported = 1024.0 * explained(&mut client, SORT)["Sort Space Used"].as_f64().unwrap();
    assert!(is_within(1.15, memory, reported) && temp == 0.0, "{memory} {reported}");

    // A hash aggregate allocates buckets for the planned groups before it reads its first row.
    let [memory, _] =
        footprint(&mut client, "resource_estimator.measure", &format!("{GROUP} LIMIT (SELECT 0)"));
    assert!(memory > MB, "{memory}");

    client.run("SET work_mem = '1MB'");
    for query in [SORT, JOIN, CTE] {
        let [memory, temp] = footprint(&mut client, "resource_estimator.measure", query);
        let written =
            8192.0 * explained(&mut client, query)["Temp Written Blocks"].as_f64().unwrap();
        assert!(
            temp > MB && temp == written && memory < 3.0 * MB,
            "{query}: {memory} {temp} {written}"
        );
    }
    assert!(client.value::<bool>("SELECT count(*) FILTER (WHERE temp_bytes > 0) = 3 AND min(memory_bytes) > 0 FROM resource_estimator.query_samples"));
}

#[test]
fn estimates_follow_the_settings() {
    let (_cluster, mut client) = start(&["jit = off", "enable_mergejoin = off"]);
    client.create_tables(100_000);
    for settings in [
        "SET max_parallel_workers_per_gather = 0; SET work_mem = '64MB'",
        "SET work_mem = '1MB'",
        "SET hash_mem_multiplier = 40",
        &format!("RESET ALL; {PARALLEL}; SET work_mem = '64MB'"),
    ] {
        client.run(settings);
        for query in [SORT, JOIN, GROUP, CTE] {
            let [estimate, actual] = ["estimate_resources", "resource_estimator.measure"]
                .map(|function| footprint(&mut client, function, query));
            let holds = estimate
                .iter()
                .zip(actual)
                .all(|(&estimate, actual)| is_within(2.0, estimate, actual));
            assert!(holds, "{settings}: {query}: {estimate:?} {actual:?}");
        }
    }
}
