//! Tests unusual ways to run a statement, long runs, and running beside other extensions.

use pg_test::{memory_kb, stat_extensions};
use postgres::error::SqlState;

use crate::support::{CAPTURE_EVERYTHING, PARALLEL, Sql, preloaded, start};

#[test]
fn timeouts_and_aborts_leave_no_state() {
    let (_cluster, mut client) = preloaded(&["resource_estimator.track = 'all'"]);
    client.create_tables(20_000);
    client.run(PARALLEL);
    client.run("SELECT resource_estimator.reset_samples()");
    let endless = "SELECT count(*) FROM items a, items b, items c WHERE a.note < b.note || c.note";
    for statement in [endless, &format!("DO $$ BEGIN PERFORM ({endless}); END $$")] {
        assert_eq!(
            client.fails(&format!("SET LOCAL statement_timeout = 100; {statement}")),
            SqlState::QUERY_CANCELED
        );
    }
    client.run("BEGIN; DECLARE c CURSOR FOR TABLE items; FETCH c; SAVEPOINT s; DECLARE d CURSOR FOR TABLE items; FETCH d");
    assert_eq!(client.fails("SELECT 1 / (id - 5) FROM kinds"), SqlState::DIVISION_BY_ZERO);
    assert_eq!(client.fails("SELECT 1"), SqlState::IN_FAILED_SQL_TRANSACTION);
    client.run("ROLLBACK");
    assert_eq!(client.samples(), 0);
    client.run("SET resource_estimator.track = top");
    assert_eq!(client.samples_from(&["TABLE kinds"]), 1);
}

#[test]
fn a_fetch_size_and_a_held_cursor_give_whole_samples_without_idle_time() {
    let (_cluster, mut client) = preloaded(&[]);
    client.create_tables(1000);
    client.run("SELECT resource_estimator.reset_samples()");
    let mut transaction = client.transaction().unwrap();
    let portal = transaction.bind("SELECT id FROM items", &[]).unwrap();
    while !transaction.query_portal(&portal, 300).unwrap().is_empty() {
        std::thread::sleep(std::time::Duration::from_millis(100));
    }
    drop(portal);
    transaction.commit().unwrap();
    assert_eq!(client.samples(), 1);
    assert_eq!(client.operator_sum("Output", "actual_rows"), 1000.0);
    assert!(client.value::<f64>("SELECT cpu_ms FROM resource_estimator.query_samples") < 100.0);

    assert_eq!(
        client.samples_from(&[
            "DECLARE h NO SCROLL CURSOR WITH HOLD FOR TABLE items",
            "FETCH 5 h",
            "CLOSE h"
        ]),
        1
    );
    assert_eq!(client.operator_sum("Output", "actual_rows"), 1000.0);
}

#[test]
fn a_parallel_create_table_as_includes_its_workers() {
    let (_cluster, mut client) = preloaded(&["parallel_leader_participation = off"]);
    client.create_tables(20_000);
    client.run(PARALLEL);
    assert_eq!(
        client.samples_from(&[
            "CREATE TABLE made AS SELECT md5(note) FROM items WHERE kind + 0 < 50"
        ]),
        1
    );
    assert_eq!(client.operator_sum("Gather", "actual_rows"), 10_000.0);
    // No machine computes 10,000 MD5 digests in less.
    assert!(client.operator_sum("Seq Scan", "cpu_ms") > 0.5);
}

#[test]
fn a_row_that_is_updated_meanwhile_is_rechecked() {
    let (cluster, mut client) = preloaded(&[]);
    client.create_tables(100);
    for statement in [
        "SELECT count(*) FROM (SELECT FROM items JOIN kinds k ON k.id = kind WHERE price > (SELECT -1) FOR UPDATE OF items) s",
        "WITH u AS (UPDATE items SET note = (SELECT name FROM kinds WHERE id = kind) WHERE price >= 0 RETURNING 1) SELECT count(*) FROM u",
    ] {
        client.run("UPDATE items SET price = 1; SELECT resource_estimator.reset_samples()");
        let mut updater = cluster.connect("test").unwrap();
        updater.run("SET resource_estimator.track = none; BEGIN; UPDATE items SET price = 50 - id WHERE id > 40");
        let mut waiter = cluster.connect("test").unwrap();
        let waiting = std::thread::spawn(move || waiter.value::<i64>(statement));
        cluster
            .connect("postgres")
            .unwrap()
            .eventually("SELECT count(*) > 0 FROM pg_locks WHERE NOT granted");
        updater.run("COMMIT");
        assert_eq!(waiting.join().unwrap(), 50);
        assert_eq!(client.samples(), 1);
    }
}

#[test]
fn memory_stays_flat_over_many_statements() {
    let (_cluster, mut client) =
        preloaded(&["resource_estimator.track = 'all'", "resource_estimator.max_samples = 1000"]);
    client.create_tables(100);
    let pid = client.value("SELECT pg_backend_pid()");
    let mut after = |count: u32| {
        client.run(&format!(
            "DO $$ BEGIN FOR i IN 1..{count} LOOP
                 PERFORM FROM items WHERE id = i;
                 IF i % 20 = 0 THEN
                     EXECUTE format('SELECT FROM items WHERE id < %s AND note > ''5''', i);
                     PERFORM estimate_resources('SELECT * FROM items WHERE id = ' || i);
                     BEGIN PERFORM 1 / (id - 1) FROM kinds; EXCEPTION WHEN division_by_zero THEN END;
                 END IF;
             END LOOP; END $$"
        ));
        memory_kb(pid, "RssAnon").unwrap()
    };
    let (warm, later) = (after(20_000), after(100_000));
    assert!(later < warm + 2048, "{warm} kB, and then {later} kB");
}

#[test]
fn other_extensions_see_the_same_in_any_order() {
    let figures = |libraries: &str| {
        let preload = format!("shared_preload_libraries = '{libraries}'");
        let (cluster, mut client) = start(&[
            &preload,
            CAPTURE_EVERYTHING,
            "auto_explain.log_analyze = on",
            "auto_explain.log_buffers = on",
            "auto_explain.log_timing = off",
            "pg_stat_statements.track = 'all'",
        ]);
        client.create_tables(5000);
        client.run("CREATE EXTENSION pg_stat_statements");
        let query = "SELECT name, count(*) FROM items JOIN kinds k ON k.id = kind WHERE kind < 3 OR price < 1 GROUP BY 1";
        client.run(query);
        client.run("SELECT pg_stat_statements_reset(); SET auto_explain.log_min_duration = 0");
        client.run(query);
        client.run("RESET auto_explain.log_min_duration");
        let counted: String = client.value("SELECT concat_ws(' ', calls, rows, shared_blks_hit) FROM pg_stat_statements WHERE query LIKE 'SELECT name%'");
        let explained = client
            .query(&format!("EXPLAIN (ANALYZE, BUFFERS, TIMING OFF, SUMMARY OFF) {query}"), &[])
            .unwrap();
        let logged: Vec<String> = cluster
            .log()
            .lines()
            .filter(|line| line.starts_with('\t'))
            .map(str::to_owned)
            .collect();
        assert!(logged.iter().any(|line| line.contains("actual rows")));
        assert_eq!(client.samples() > 0, libraries.contains("resource_estimator"));
        // What planning reads depends on which catalog entries happen to be cached.
        let explained = explained.iter().map(|row| row.get::<_, String>(0));
        (counted, logged, explained.take_while(|line| line != "Planning:").collect::<Vec<_>>())
    };
    let others = format!("{}, auto_explain", stat_extensions::libraries());
    let alone = figures(&others);
    assert_eq!(figures(&format!("resource_estimator, {others}")), alone);
    assert_eq!(figures(&format!("{others}, resource_estimator")), alone);
}
