//! Tests which statements are captured, and that the application does not notice.

use postgres::error::SqlState;

use crate::support::{PARALLEL, Sql, preloaded, start};

const NESTING: &str = "CREATE FUNCTION count_kinds() RETURNS bigint LANGUAGE plpgsql
                       AS 'BEGIN RETURN (SELECT count(*) FROM kinds); END'";

#[test]
fn track_chooses_the_depth() {
    let (_cluster, mut client) = preloaded(&[]);
    client.create_tables(100);
    client.run(NESTING);
    let statements = ["SELECT count_kinds()", "DO 'BEGIN PERFORM count(*) FROM items; END'"];
    assert_eq!(client.samples_from(&statements), 1);
    client.run(
        "ALTER TABLE items ADD FOREIGN KEY (kind) REFERENCES kinds DEFERRABLE INITIALLY DEFERRED",
    );
    assert_eq!(client.samples_from(&["UPDATE items SET kind = 7"]), 1);
    client.run("SET resource_estimator.track = 'all'");
    assert_eq!(client.samples_from(&statements), 3);
    client.run("SET resource_estimator.track = none");
    assert_eq!(client.samples_from(&statements), 0);
}

#[test]
fn a_query_in_any_form_is_one_sample() {
    let (_cluster, mut client) = preloaded(&[]);
    client.create_tables(100);
    client.run("PREPARE p AS SELECT * FROM items WHERE id = $1");
    for statement in [
        "EXECUTE p(1)",
        "CREATE TABLE made AS SELECT * FROM items",
        "COPY (TABLE items) TO '/dev/null'",
    ] {
        assert_eq!(client.samples_from(&[statement]), 1, "{statement}");
    }
    for statement in [
        "EXPLAIN TABLE items",
        "EXPLAIN ANALYZE TABLE items",
        "TABLE resource_estimator.models",
        "VACUUM items",
    ] {
        assert_eq!(client.samples_from(&[statement]), 0, "{statement}");
    }
    assert_eq!(client.samples_from(&["SELECT resource_estimator.measure('TABLE items')"]), 1);
}

#[test]
fn a_transition_table_scan_is_captured() {
    let (_cluster, mut client) = preloaded(&["resource_estimator.track = 'all'"]);
    client.create_tables(100);
    client.run(
        "CREATE FUNCTION look() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN PERFORM FROM gone; RETURN NULL; END';
         CREATE TRIGGER look AFTER DELETE ON items REFERENCING OLD TABLE AS gone EXECUTE FUNCTION look()",
    );
    assert_eq!(client.samples_from(&["DELETE FROM items"]), 2);
    assert_eq!(client.operator_sum("Named Tuplestore Scan", "actual_rows"), 100.0);
}

#[test]
fn sample_rate_thins_the_stream() {
    let (_cluster, mut client) = preloaded(&[]);
    client.run("SET resource_estimator.sample_rate = 0");
    assert_eq!(client.samples_from(&["SELECT 1"; 50]), 0);
    client.run("SET resource_estimator.sample_rate = 0.25");
    // The bounds are six standard deviations from the mean.
    let samples = client.samples_from(&["SELECT 1"; 4000]);
    assert!((835..=1165).contains(&samples), "{samples}");
}

#[test]
fn cheap_statements_leave_budget_for_heavy_ones() {
    let (_cluster, mut client) = preloaded(&[]);
    client.create_tables(50_000);
    client.run("SET resource_estimator.max_samples_per_second = 20");
    // One message has one start time, and so falls in one second however slow the machine is.
    let burst = "SELECT 1;".repeat(500) + "SELECT sum(price) FROM items;";
    client.run("SELECT pg_sleep(1.1)");
    assert_eq!(client.samples_from(&[&burst]), 10);
    assert_eq!(client.operator_sum("Seq Scan", "actual_rows"), 50_000.0);
    client.run("SET resource_estimator.max_samples_per_second = 0");
    assert_eq!(client.samples_from(&[&burst]), 0);
}

#[test]
fn samples_bypass_the_transaction() {
    let (_cluster, mut client) = preloaded(&[]);
    client.create_tables(100);
    for begin in ["BEGIN", "BEGIN READ ONLY", "BEGIN ISOLATION LEVEL SERIALIZABLE"] {
        client.run("SELECT resource_estimator.reset_samples()");
        client.run(begin);
        client.run("TABLE items");
        assert!(client.value::<bool>("SELECT pg_current_xact_id_if_assigned() IS NULL"), "{begin}");
        client.run("ROLLBACK");
        assert_eq!(client.samples(), 2, "{begin}");
    }
}

#[test]
fn a_failed_statement_leaves_no_sample_and_keeps_its_error() {
    let (_cluster, mut client) = preloaded(&[]);
    client.create_tables(100);
    client.run("SELECT resource_estimator.reset_samples()");
    let error = client.batch_execute("INSERT INTO items TABLE items").unwrap_err();
    let error = error.as_db_error().unwrap();
    assert_eq!((error.table(), error.constraint()), (Some("items"), Some("items_pkey")));
    assert_eq!(client.fails("SELECT 1 / (id - 50) FROM items"), SqlState::DIVISION_BY_ZERO);
    assert_eq!(client.samples(), 0);

    client.run(
        "CREATE FUNCTION survives(i int) RETURNS int LANGUAGE plpgsql AS $$
         BEGIN RETURN (SELECT sum(1 / (id - i)) FROM kinds); EXCEPTION WHEN division_by_zero THEN RETURN 0; END $$;
         SET resource_estimator.track = 'all'",
    );
    // Only the call for id 100 does not divide by zero, so it and the outer statement finish.
    assert_eq!(client.samples_from(&["SELECT survives(id) FROM items"]), 2);
    assert_eq!(client.operator_sum("Seq Scan", "actual_rows"), 200.0);
}

#[test]
fn cursors_give_right_totals_or_nothing() {
    let (_cluster, mut client) = preloaded(&[]);
    client.create_tables(1000);
    let interleaved = [
        "BEGIN; DECLARE a CURSOR FOR TABLE items; DECLARE b CURSOR FOR SELECT * FROM kinds ORDER BY name",
        "FETCH 10 a; FETCH 7 b; FETCH ALL a; FETCH 3 b; COMMIT",
    ];
    assert_eq!(client.samples_from(&interleaved), 2);
    assert_eq!(client.operator_sum("Output", "actual_rows"), 1010.0);
    assert_eq!(client.operator_sum("Output", "planned_rows"), 1010.0);

    for unusable in
        ["", "FETCH 5 c; FETCH BACKWARD 2 c;", "FETCH ALL c; MOVE ABSOLUTE 0 c; FETCH ALL c;"]
    {
        let script = format!("BEGIN; DECLARE c SCROLL CURSOR FOR TABLE items; {unusable} COMMIT");
        assert_eq!(client.samples_from(&[&script]), 0, "{script}");
    }
}

#[test]
fn other_instrumentation_keeps_its_figures() {
    let (cluster, mut client) =
        preloaded(&["session_preload_libraries = auto_explain", "auto_explain.log_analyze = on"]);
    client.create_tables(1000);
    client.run("SET auto_explain.log_min_duration = 0");
    assert_eq!(client.samples_from(&["SELECT * FROM items WHERE id % 4 = 0"]), 1);
    assert_eq!(client.operator_sum("Seq Scan", "actual_rows"), 250.0);
    assert!(cluster.log().replace(".00 loops", " loops").contains("rows=250 loops=1)"));

    client.run(PARALLEL);
    assert_eq!(client.samples_from(&["SELECT * FROM items WHERE id % 4 = 0"]), 0);
    assert!(
        client
            .value::<String>("SELECT last_error FROM resource_estimator.status")
            .contains("parallel workers")
    );
}

#[test]
fn a_parallel_plan_that_is_not_recorded_can_still_be_logged() {
    let (cluster, mut client) = preloaded(&["session_preload_libraries = auto_explain"]);
    client.create_tables(20_000);
    client.run(&format!(
        "{PARALLEL}; SET auto_explain.log_min_duration = 0; SET enable_mergejoin = off"
    ));
    client.run("SELECT count(*), (SELECT count(*) FROM resource_estimator.models) FROM items a JOIN items b USING (note)");
    assert!(cluster.log().contains("Parallel Hash Join"));
}

#[test]
fn without_preloading_only_measure_captures() {
    let (_cluster, mut client) = start(&[]);
    client.create_tables(50_000);
    assert!(client.value::<bool>("SELECT NOT preloaded AND hint LIKE '%shared_preload_libraries%' FROM resource_estimator.status"));
    client.run(PARALLEL);
    client.run("SET parallel_leader_participation = off");
    assert_eq!(
        client.samples_from(&[
            "TABLE items",
            "SELECT resource_estimator.measure('SELECT max(note) FROM items')"
        ]),
        1
    );
    assert_eq!(client.operator_sum("Seq Scan", "actual_rows"), 50_000.0);
    // The workers did all the scanning, and no machine takes under 4 ns for a row.
    assert!(client.operator_sum("Seq Scan", "cpu_ms") > 0.2);
}
