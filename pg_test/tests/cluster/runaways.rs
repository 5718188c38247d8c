//! Tests `cancel_cpu_ms` and `cancel_logical_reads`.

use std::thread::{sleep, spawn};
use std::time::Duration;

use postgres::Client;
use postgres::error::{DbError, SqlState};

use crate::admission::REFUSED;
use crate::slots::connect;
use crate::support::{PARALLEL, Sql, preloaded, start};

const ENDLESS: &str = "SELECT count(*) FROM items a, items b, items c WHERE a.id + b.id + c.id < 0";
const SPIN: &str = "CREATE FUNCTION spin(n int) RETURNS int LANGUAGE plpgsql COST 1 SECURITY DEFINER AS 'BEGIN LOOP END LOOP; END'";
const CPU_LIMIT: &str =
    "SET resource_estimator.cancel_cpu_ms = 100; SET jit = off; SET statement_timeout = '60s'";

#[track_caller]
fn cancelled(client: &mut Client, sql: &str) -> DbError {
    let error = client.batch_execute(sql).expect_err(sql).as_db_error().unwrap().clone();
    assert!(
        error.code() == &REFUSED && error.message().starts_with("canceling statement"),
        "{sql}\n{error:?}"
    );
    error
}

#[test]
fn every_kind_of_statement_is_cancelled() {
    for (_cluster, mut client) in [preloaded(&[]), start(&[])] {
        client.create_tables(20_000);
        client.run(&format!(
            "LOAD 'resource_estimator'; {SPIN}; CREATE TABLE sink (n bigint); CREATE TABLE watched (n int);
             CREATE FUNCTION spinning() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN PERFORM spin(1); END';
             CREATE TRIGGER spinning AFTER INSERT ON watched EXECUTE FUNCTION spinning();
             CREATE PROCEDURE committing() LANGUAGE plpgsql AS 'BEGIN LOOP PERFORM count(*) FROM kinds; COMMIT; END LOOP; END';
             CREATE FUNCTION folded() RETURNS int LANGUAGE plpgsql IMMUTABLE AS 'BEGIN LOOP END LOOP; END';
             PREPARE endless AS {ENDLESS}; {CPU_LIMIT}"
        ));
        for sql in [
            ENDLESS,
            "SELECT spin(1)",
            "SELECT count(*) FROM generate_series(1, 1e12)",
            "WITH RECURSIVE r (n) AS (VALUES (1) UNION ALL SELECT n FROM r) SELECT count(*) FROM r",
            "DO 'BEGIN LOOP PERFORM count(*) FROM kinds; END LOOP; END'",
            "CALL committing()",
            "INSERT INTO watched VALUES (1)",
            "EXECUTE endless",
            "SELECT folded()",
            &format!("INSERT INTO sink {ENDLESS}"),
            &format!("EXPLAIN ANALYZE {ENDLESS}"),
            &format!("CREATE TABLE never AS {ENDLESS}"),
            &format!("COPY ({ENDLESS}) TO '/dev/null'"),
            &format!("SELECT resource_estimator.measure('{ENDLESS}')"),
            "ALTER TABLE kinds ADD CHECK (spin(id) > 0)",
        ] {
            cancelled(&mut client, sql);
            assert_eq!(client.value::<i64>("SELECT count(*) FROM watched"), 0);
        }
        client.run("SET statement_timeout = 50; SET resource_estimator.cancel_cpu_ms = '1h'");
        assert_eq!(client.fails(ENDLESS), SqlState::QUERY_CANCELED);
    }
}

#[test]
fn the_error_gives_the_usage_the_limit_the_estimate_and_the_operator() {
    let (_cluster, mut client) = preloaded(&[]);
    client.create_tables(20_000);
    client.run(&format!(
        "{SPIN}; CREATE ROLE ann; GRANT SELECT ON kinds TO ann; {CPU_LIMIT}; SET ROLE ann"
    ));
    let error = cancelled(&mut client, "SELECT count(*) FROM kinds WHERE spin(id) > 0");
    for part in [
        "It had used ",
        "the limit is 100 ms of CPU",
        "The estimate was ",
        "The operator at fault is Seq Scan on kinds",
    ] {
        assert!(error.detail().unwrap().contains(part), "{error:?}");
    }
    assert!(
        error.hint().unwrap().contains("cancel_cpu_ms")
            && error.where_().unwrap().contains("spin(integer)"),
        "{error:?}"
    );
    assert_eq!(
        client.fails("SET resource_estimator.cancel_cpu_ms = -1"),
        SqlState::INSUFFICIENT_PRIVILEGE
    );
}

#[test]
fn a_handler_cannot_carry_on() {
    let (_cluster, mut client) = preloaded(&[]);
    client.create_tables(20_000);
    client.run(&format!("CREATE SEQUENCE steps; {CPU_LIMIT}"));
    let endless = ENDLESS.replace("SELECT", "PERFORM");
    let catching = |body: &str, handler: &str| {
        format!("BEGIN {body}; EXCEPTION WHEN query_canceled OR OTHERS THEN {handler}; END")
    };
    for body in [
        catching(&endless, "NULL"),
        format!("LOOP {}; END LOOP", catching(&catching(&endless, "NULL"), "NULL")),
        catching(&endless, "PERFORM set_config('resource_estimator.cancel_cpu_ms', '-1', false)"),
    ] {
        cancelled(&mut client, &format!("DO $$BEGIN {body}; PERFORM nextval('steps'); END$$"));
    }
    assert!(!client.value::<bool>("SELECT is_called FROM steps"));
}

#[test]
fn a_limit_that_a_function_sets_holds_for_its_statements() {
    let (_cluster, mut client) = preloaded(&[]);
    client.create_tables(20_000);
    client.run(&format!(
        "CREATE FUNCTION guarded() RETURNS text LANGUAGE plpgsql SET resource_estimator.cancel_cpu_ms = 50 AS
         $$BEGIN RETURN ({ENDLESS}); EXCEPTION WHEN configuration_limit_exceeded THEN RETURN 'stopped'; END$$"
    ));
    assert_eq!(client.lines("SELECT guarded() FROM generate_series(1, 2)"), ["stopped"; 2]);
}

#[test]
fn the_reads_of_workers_that_were_stopped_are_not_charged_to_the_next_query() {
    let (_cluster, mut client) = preloaded(&[]);
    client.create_tables(20_000);
    client.run(&format!(
        "{PARALLEL}; SET parallel_leader_participation = off; SET enable_material = off; SET jit = off;
         CREATE FUNCTION twice() RETURNS text LANGUAGE plpgsql SET resource_estimator.cancel_logical_reads = 3000 AS $$
         DECLARE n bigint;
         BEGIN
             BEGIN EXECUTE '{ENDLESS}' INTO n; EXCEPTION WHEN configuration_limit_exceeded THEN END;
             PERFORM pg_sleep(0.2);
             RETURN 'finished';
         END$$"
    ));
    assert_eq!(client.lines("SELECT twice()"), ["finished"]);
}

#[test]
fn waiting_does_not_count() {
    let (cluster, mut admin) = preloaded(&[]);
    admin.create_tables(100);
    let mut client = connect(&cluster, CPU_LIMIT);
    client.run("SELECT pg_sleep(0.4)");
    // VACUUM's naps under a cost delay are not cut short either.
    admin.run("CREATE TABLE napping AS SELECT generate_series(1, 2000)");
    client.run("SET vacuum_cost_delay = 100; SET vacuum_cost_limit = 1");
    let began = std::time::Instant::now();
    client.run("VACUUM napping");
    // Each of the nine pages is worth a nap of 100 ms, and only the first tick may end one.
    assert!(began.elapsed() > Duration::from_millis(700), "{:?}", began.elapsed());
    admin.run("BEGIN; UPDATE kinds SET name = '' WHERE id = 1");
    let waiter = spawn(move || client.run("UPDATE kinds SET name = 'second' WHERE id = 1"));
    sleep(Duration::from_millis(600));
    admin.run("COMMIT");
    waiter.join().unwrap();
}

#[test]
fn ticks_do_not_wake_the_servers_waits() {
    let (cluster, mut admin) = preloaded(&["log_lock_waits = on", "deadlock_timeout = 10ms"]);
    admin.run("SELECT pg_advisory_lock(1)");
    let mut client = connect(&cluster, "SET resource_estimator.cancel_logical_reads = 1000");
    let waiter = spawn(move || client.run("SELECT pg_advisory_lock(1)"));
    admin.eventually(
        "SELECT count(*) = 1 FROM resource_estimator.activity WHERE pid <> pg_backend_pid()",
    );
    sleep(Duration::from_secs(1));
    admin.run("SELECT pg_advisory_unlock(1)");
    waiter.join().unwrap();
    assert_eq!(cluster.log().matches("still waiting").count(), 1);

    // The server sleeps fifty times for 100 ms here, and starts no interrupted sleep again.
    let _other = cluster.create_database("busy").unwrap();
    let began = std::time::Instant::now();
    assert_eq!(admin.fails("CREATE DATABASE copy TEMPLATE busy"), SqlState::OBJECT_IN_USE);
    assert!(began.elapsed() > Duration::from_secs(4), "{:?}", began.elapsed());
}

#[test]
fn reads_are_limited_exactly_with_workers_and_nested_statements() {
    let (_cluster, mut client) = preloaded(&[]);
    client.create_tables(100_000);
    let pages: i32 = client.value("SELECT relpages FROM pg_class WHERE relname = 'items'");
    client.run("CREATE FUNCTION scan() RETURNS text LANGUAGE plpgsql AS 'BEGIN RETURN (SELECT max(note) FROM items); END'");
    client.run(&format!(
        "SELECT scan(); SET resource_estimator.cancel_logical_reads = {}",
        pages * 3 / 2
    ));
    for settings in [
        "SET max_parallel_workers_per_gather = 0",
        &format!("{PARALLEL}; RESET max_parallel_workers_per_gather"),
    ] {
        client.run(settings);
        (0..3).for_each(|_| client.run("SELECT max(note) FROM items"));
        let error = cancelled(&mut client, "SELECT scan(), scan()");
        assert!(error.hint().unwrap().contains("cancel_logical_reads"));
    }
    // The leader only waits here.
    client.run(&format!("RESET resource_estimator.cancel_logical_reads; SET parallel_leader_participation = off; {CPU_LIMIT}"));
    assert!(client.lines(&format!("EXPLAIN {ENDLESS}")).concat().contains("Gather"));
    cancelled(&mut client, ENDLESS);
    client
        .run("SET resource_estimator.cancel_logical_reads = 0; BEGIN; SHOW jit; COMMIT; RESET ALL");
}

#[test]
fn a_cursor_counts_over_its_life() {
    let (_cluster, mut client) = preloaded(&[]);
    client.create_tables(100_000);
    let pages: i32 = client.value("SELECT relpages FROM pg_class WHERE relname = 'items'");
    client.run(&format!("SET resource_estimator.cancel_logical_reads = {}", pages * 11 / 20));
    client.run("BEGIN; DECLARE a CURSOR FOR TABLE items; DECLARE b CURSOR FOR TABLE items");
    (0..5).for_each(|_| client.run("MOVE 10000 a; SELECT count(*) FROM kinds; MOVE 10000 b"));
    cancelled(&mut client, "MOVE 10000 a");
    client.run("ROLLBACK");

    let mut transaction = client.transaction().unwrap();
    let portal = transaction.bind("TABLE items", &[]).unwrap();
    let fetched = (0..10).take_while(|_| transaction.query_portal(&portal, 10_000).is_ok()).count();
    assert_eq!(fetched, 5);
}

#[test]
fn a_cancelled_statement_is_not_taken_for_light_again() {
    let (cluster, mut client) = preloaded(&[]);
    client.run(&format!("{SPIN}; {CPU_LIMIT}"));
    let estimate = |client: &mut Client, sql: &str| {
        let question =
            "SELECT cpu_ms_low, warnings::text ~ 'cancelled before' FROM estimate_resources($1)";
        let row = client.query_one(question, &[&sql]).unwrap();
        (row.get::<_, f64>(0) >= 100.0, row.get::<_, bool>(1))
    };
    client.run("SELECT resource_estimator.reset_samples()");
    assert_eq!(estimate(&mut client, "SELECT spin(1)"), (false, false));
    cancelled(&mut client, "SELECT spin(1)");
    assert_eq!(client.samples(), 0);

    let mut other = connect(&cluster, "SET statement_timeout = '60s'");
    assert_eq!(estimate(&mut other, "SELECT spin(1)"), (true, true));
    assert_eq!(estimate(&mut other, "SELECT spin(2)"), (false, false));
    other.run("SET resource_estimator.max_cpu_ms = 50; SET resource_estimator.over_limit_low_confidence = probe");
    assert_eq!(other.fails("SELECT spin(1)"), REFUSED);

    // A complete run shows that the bound no longer holds.
    client.run("CREATE OR REPLACE FUNCTION spin(n int) RETURNS int LANGUAGE plpgsql COST 1 AS 'BEGIN RETURN n; END'");
    client.run("SELECT spin(1); SELECT resource_estimator.flush()");
    assert_eq!(estimate(&mut client, "SELECT spin(1)"), (false, false));
}

#[test]
fn a_plan_is_not_optimized_if_that_would_take_half_of_its_limit() {
    let (_cluster, mut client) = preloaded(&[]);
    if !client.value::<bool>("SELECT pg_jit_available()") {
        return;
    }
    client.create_tables(2000);
    client.run(&format!(
        "{PARALLEL}; SET jit_above_cost = 0; SET jit_inline_above_cost = 0; SET jit_optimize_above_cost = 0;
         PREPARE sums AS SELECT sum(a.id * b.id)::text FROM items a JOIN items b USING (id) WHERE a.id % 7 <> 3"
    ));
    let expected: String = client.value("EXECUTE sums");
    // The cached plan keeps its flags for a later run under a higher limit.
    for (share_of_jit, is_optimized) in [(1.5, false), (100.0, true)] {
        client.run("RESET resource_estimator.cancel_cpu_ms");
        let jit_ms: f64 = client.value(
            "SELECT cpu_ms FROM resource_estimator.operators('EXECUTE sums') WHERE operator = 'JIT'",
        );
        client.run(&format!("SET resource_estimator.cancel_cpu_ms = {}", share_of_jit * jit_ms));
        let plan = client.lines("EXPLAIN (ANALYZE) EXECUTE sums").join("\n");
        assert!(plan.contains(&format!("Optimization {is_optimized}")), "{plan}");
        assert_eq!(plan.contains("Inlining 0.000 ms"), !is_optimized, "{plan}");
        assert_eq!(client.value::<String>("EXECUTE sums"), expected);
    }
}
