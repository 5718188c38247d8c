//! Tests input that a pg_regress file cannot hold: other encodings, and huge or deep statements.

use pg_test::Cluster;
use postgres::Client;
use postgres::error::SqlState;

use crate::support::{Sql, preloaded};

#[test]
fn latin1_and_sql_ascii_databases() {
    let (cluster, mut admin) = preloaded(&[]);
    for encoding in ["LATIN1", "SQL_ASCII"] {
        admin.run(&format!(
            "CREATE DATABASE {encoding} ENCODING '{encoding}' LOCALE 'C' TEMPLATE template0"
        ));
        let mut client = cluster.connect(&encoding.to_lowercase()).unwrap();
        client.run(
            "CREATE EXTENSION resource_estimator; CREATE TABLE café AS SELECT 'thé' AS boisson",
        );
        let query = "SELECT * FROM café WHERE boisson <> ''é''";
        assert_eq!(
            client.samples_from(&[
                "TABLE café",
                &format!("SELECT resource_estimator.measure('{query}')")
            ]),
            2
        );
        assert_eq!(
            client.value::<String>(&format!(
                "SELECT relation FROM resource_estimator.operators('{query}') LIMIT 1"
            )),
            "café"
        );
        assert!(client.value::<bool>(&format!(
            "SELECT bool_or(line LIKE '%Scan on café') FROM explain_resources('{query}') line"
        )));
        assert!(client.value::<bool>("SELECT warnings::text LIKE '%(café)%' FROM estimate_resources('TABLE café LIMIT length($1)', '{é}')"));
        let error = client.batch_execute("SELECT estimate_resources('TABLE thé')").unwrap_err();
        assert!(error.as_db_error().unwrap().message().contains("thé"));
        // This literal holds a byte that is not valid UTF-8.
        let raw = format!("convert_from('SELECT ''' || '\\xe9'::bytea || '''', '{encoding}')");
        assert!(client.value::<bool>(&format!("SELECT cpu_ms > 0 FROM estimate_resources({raw})")));
    }
}

/// Checks that estimating the query and running it end as EXPLAIN does, and returns the error code
/// if there is one.
fn like_explain(client: &mut Client, query: &str) -> Option<SqlState> {
    let code = |error: postgres::Error| error.code().expect("the server is still there").clone();
    let explained = client.batch_execute(&format!("EXPLAIN {query}")).err().map(code);
    for function in ["estimate_resources($1)", "explain_resources($1)"] {
        assert_eq!(
            client.execute(&format!("SELECT FROM {function}"), &[&query]).err().map(code),
            explained,
            "{}",
            &query[..60]
        );
    }
    assert_eq!(client.batch_execute(query).err().map(code), explained);
    explained
}

#[test]
fn huge_and_deep_statements() {
    let (_cluster, mut client) = preloaded(&["jit = off"]);
    client.create_tables(100);
    let list = |count: usize, item: &dyn Fn(usize) -> String, separator: &str| {
        (0..count).map(item).collect::<Vec<_>>().join(separator)
    };
    let nested = |depth: usize, open: &str, close: &str| {
        format!("{}SELECT 1 AS v{}", open.repeat(depth), close.repeat(depth))
    };
    for query in [
        format!("SELECT length('{}') FROM kinds", "x".repeat(10 << 20)),
        format!("SELECT * FROM items WHERE id IN ({})", list(100_000, &|n| n.to_string(), ",")),
        format!("SELECT * FROM kinds WHERE {}", list(5000, &|n| format!("name = '{n}'"), " OR ")),
        format!("VALUES {}", list(50_000, &|n| format!("({n})"), ",")),
        nested(300, "SELECT v + 1 AS v FROM (", " OFFSET 0) s"),
        nested(200, "SELECT (", ") FROM kinds LIMIT 1"),
        format!("SELECT id{} FROM kinds", " + 1".repeat(2000)),
    ] {
        assert_eq!(like_explain(&mut client, &query), None);
    }
    // The first overflows the parser's own stack, and the second exceeds `max_stack_depth`.
    for (query, code) in [
        (nested(10_000, "SELECT * FROM (", ") s"), SqlState::SYNTAX_ERROR),
        (
            format!("SELECT id{} FROM kinds", " + 1".repeat(200_000)),
            SqlState::STATEMENT_TOO_COMPLEX,
        ),
    ] {
        assert_eq!(like_explain(&mut client, &query), Some(code));
    }
}

#[test]
fn five_thousand_partitions() {
    let (_cluster, mut client) = preloaded(&[
        "max_locks_per_transaction = 512",
        "jit = off",
        "max_parallel_workers_per_gather = 0",
    ]);
    client.run(
        "CREATE TABLE parent (id int) PARTITION BY LIST (id);
         DO $$ BEGIN FOR i IN 1..5000 LOOP
             EXECUTE format('CREATE TABLE part_%s PARTITION OF parent FOR VALUES IN (%1$s)', i);
         END LOOP; END $$",
    );
    assert_eq!(client.samples_from(&["SELECT count(*) FROM parent"]), 1);
    assert_eq!(client.operator_sum("Seq Scan", "actual_loops"), 5000.0);
    assert_eq!(
        client.value::<i64>(
            "SELECT count(*) FROM resource_estimator.operators('SELECT count(*) FROM parent')"
        ),
        5004
    );

    // Past the limit, a plan runs and is estimated, but is not captured.
    let double = "TABLE parent UNION ALL TABLE parent";
    assert_eq!(client.samples_from(&[double]), 0);
    assert!(client.value::<bool>(
        "SELECT dropped = 1 AND last_error LIKE '%10000 nodes%' FROM resource_estimator.status"
    ));
    assert!(
        client.value::<bool>(&format!("SELECT cpu_ms > 0 FROM estimate_resources('{double}')"))
    );
    assert_eq!(
        client.fails(&format!("SELECT resource_estimator.measure('{double}')")),
        SqlState::PROGRAM_LIMIT_EXCEEDED
    );
}

#[test]
fn a_hypothetical_index() {
    if !Cluster::has_library("hypopg") {
        return println!("this server has no HypoPG");
    }
    let (_cluster, mut client) = preloaded(&[]);
    client.create_tables(20_000);
    client
        .run("CREATE EXTENSION hypopg; SELECT hypopg_create_index('CREATE INDEX ON items (note)')");
    let query = "SELECT * FROM items WHERE note = md5(1::text)";
    assert!(
        client
            .value::<String>(&format!("EXPLAIN (FORMAT yaml) {query}"))
            .contains("btree_items_note")
    );
    let operator = format!(
        "SELECT operator || ' ' || (logical_reads < 10) FROM resource_estimator.operators('{query}') LIMIT 1"
    );
    assert_eq!(client.value::<String>(&operator), "Index Scan true");
    assert_eq!(client.samples_from(&[query]), 1);
}
