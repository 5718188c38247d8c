//! Tests the limits: that they hold however a statement is run, and what is exempt from them.

use std::sync::{Arc, Mutex};

use postgres::error::SqlState;
use postgres::{Client, NoTls};

use crate::support::{PARALLEL, Sql, preloaded, start};

pub const REFUSED: SqlState = SqlState::CONFIGURATION_LIMIT_EXCEEDED;
pub const HEAVY: &str = "SELECT max(note) FROM items";
pub const LIGHT: &str = "SELECT note FROM items WHERE id = 7";
/// Sets a limit that lies between the logical reads of `LIGHT` and `HEAVY`.
pub const LIMIT: &str = "SET resource_estimator.max_logical_reads = 100;
    SET resource_estimator.over_limit_low_confidence = reject";

#[test]
fn a_limit_holds_by_every_route() {
    let (_cluster, mut client) = preloaded(&[]);
    client.create_tables(50_000);
    client.run(&format!(
        "PREPARE cached AS {HEAVY}; EXECUTE cached; CREATE MATERIALIZED VIEW kept AS {HEAVY};
         CREATE FUNCTION heavy() RETURNS text LANGUAGE sql AS '{HEAVY}'"
    ));
    let bound = client.prepare(HEAVY).unwrap();
    client.run(LIMIT);
    for statement in [
        HEAVY.to_owned(),
        "EXECUTE cached".to_owned(),
        "SELECT heavy()".to_owned(),
        "REFRESH MATERIALIZED VIEW kept".to_owned(),
        "UPDATE items SET note = ''".to_owned(),
        format!("DECLARE c CURSOR WITH HOLD FOR {HEAVY}"),
        format!("COPY ({HEAVY}) TO '/dev/null'"),
        format!("DO $$ BEGIN PERFORM ({HEAVY}); END $$"),
        format!("EXPLAIN ANALYZE {HEAVY}"),
        format!("CREATE TABLE made AS {HEAVY}"),
        format!("SELECT resource_estimator.measure('{HEAVY}')"),
        format!("SELECT explain_resources('{HEAVY}', execute => true)"),
        format!("{PARALLEL}; {HEAVY}"),
    ] {
        assert_eq!(client.fails(&statement), REFUSED, "{statement}");
    }
    assert_eq!(client.query(&bound, &[]).unwrap_err().code(), Some(&REFUSED));

    client.run(LIGHT);
    client.run(&format!("EXPLAIN {HEAVY}; EXPLAIN (RESOURCES) {HEAVY}"));
    assert!(
        client.value::<bool>(&format!(
            "SELECT logical_reads > 100 FROM estimate_resources('{HEAVY}')"
        ))
    );
}

#[test]
fn the_extensions_own_work_is_not_limited() {
    let (_cluster, mut client) = preloaded(&[]);
    client.run("SET resource_estimator.max_logical_reads = 20; SET resource_estimator.over_limit_low_confidence = reject");
    assert_eq!(client.value::<i64>("SELECT resource_estimator.calibrate('2s')"), 1);
    assert_eq!(client.value::<i64>("SELECT resource_estimator.train()"), 2);
}

#[test]
fn a_role_cannot_lift_its_limit_and_learns_nothing_from_it() {
    let (cluster, mut client) = preloaded(&[]);
    client.create_tables(50_000);
    client.run(
        "CREATE ROLE analyst LOGIN; CREATE TABLE secret AS TABLE items; GRANT SELECT ON items TO analyst;
         ALTER ROLE analyst SET resource_estimator.max_cpu_ms = '500us';
         ALTER ROLE analyst SET resource_estimator.over_limit_low_confidence = reject",
    );
    let mut analyst = cluster.config("test").user("analyst").connect(NoTls).unwrap();
    let error =
        analyst.batch_execute("SELECT count(*) FROM items WHERE note ~ 'a.*b'").unwrap_err();
    let error = error.as_db_error().unwrap();
    assert_eq!(error.code(), &REFUSED);
    assert!(error.message().ends_with("ms of CPU, over the limit of 0.50 ms"), "{error}");
    assert!(
        error.detail().unwrap().starts_with("The costliest operator is Seq Scan on items"),
        "{error}"
    );
    for denied in ["SET resource_estimator.max_cpu_ms = -1", "TABLE secret"] {
        assert_eq!(analyst.fails(denied), SqlState::INSUFFICIENT_PRIVILEGE);
    }
    client.run(HEAVY);
}

#[test]
fn low_confidence_has_its_own_policy() {
    let (cluster, mut client) = preloaded(&[]);
    client.create_tables(50_000);
    client.run("CREATE FUNCTION opaque(int) RETURNS int LANGUAGE plpgsql AS 'BEGIN RETURN 1; END'");
    let low_confidence = "SELECT sum(opaque(id)) FROM items";
    assert_eq!(
        client.value::<String>(&format!(
            "SELECT confidence FROM estimate_resources('{low_confidence}')"
        )),
        "low"
    );

    let warnings = Arc::new(Mutex::new(Vec::new()));
    let received = Arc::clone(&warnings);
    let mut config = cluster.config("test");
    config
        .notice_callback(move |notice| received.lock().unwrap().push(notice.message().to_owned()));
    let mut client = config.connect(NoTls).unwrap();
    client.run("SET resource_estimator.max_logical_reads = 100");
    assert_eq!(client.fails(HEAVY), REFUSED);
    assert_eq!(client.value::<i64>(low_confidence), 50_000);
    client.run("SET resource_estimator.over_limit = warn; SET resource_estimator.over_limit_low_confidence = reject");
    client.run(HEAVY);
    assert_eq!(client.fails(low_confidence), REFUSED);
    let warnings = warnings.lock().unwrap();
    assert!(
        warnings.len() == 2 && warnings.iter().all(|text| text.ends_with("over the limit of 100")),
        "{warnings:?}"
    );
}

#[test]
fn a_cached_decision_ends_when_the_limit_or_the_table_changes() {
    let (_cluster, mut client) = preloaded(&[]);
    client.create_tables(1000);
    client.run(&format!("{LIMIT}; PREPARE cached AS {HEAVY}"));
    let execute_many_times = |client: &mut Client| client.run(&"EXECUTE cached;".repeat(100));
    execute_many_times(&mut client);
    assert_eq!(
        client.fails("SET resource_estimator.max_logical_reads = 2; EXECUTE cached"),
        REFUSED
    );
    execute_many_times(&mut client);
    client.run("COPY items FROM PROGRAM 'seq 1001 90000 | sed s/$/,1,1,a/' (FORMAT csv)");
    client.run("SELECT pg_sleep(1)");
    assert_eq!(client.fails("EXECUTE cached"), REFUSED);
}

#[test]
fn a_statement_runs_when_it_cannot_be_estimated() {
    let (cluster, mut client) = preloaded(&[]);
    client.create_tables(50_000);
    client.run("SELECT resource_estimator.import_model(resource_estimator.export_model())");
    let mut limited = cluster.connect("test").unwrap();
    limited.run(LIMIT);
    assert_eq!(limited.fails(HEAVY), REFUSED);

    // A lock on the models neither lifts the limit nor holds anyone up.
    client.run("BEGIN; LOCK resource_estimator.models");
    assert_eq!(limited.fails(HEAVY), REFUSED);
    assert_eq!(cluster.connect("test").unwrap().fails(&format!("{LIMIT}; {HEAVY}")), REFUSED);
    client.run("UPDATE resource_estimator.models SET model = substr(model, 1, 100); COMMIT");
    limited.run(HEAVY);
    let reason: String = client.value("SELECT last_error FROM resource_estimator.status");
    assert!(
        reason.contains("without its limits being checked") && reason.contains("model 1"),
        "{reason}"
    );
}

#[test]
fn limits_hold_on_a_standby_and_without_the_extension() {
    let (primary, mut client) = preloaded(&[]);
    client.create_tables(50_000);
    primary.connect("postgres").unwrap().create_tables(50_000);
    let standby = primary.standby().unwrap();
    for mut client in [standby.connect("test").unwrap(), primary.connect("postgres").unwrap()] {
        client.run(LIMIT);
        assert_eq!(client.fails(HEAVY), REFUSED);
        client.run(&format!("{LIGHT}; SET resource_estimator.over_limit = queue; {HEAVY}"));
    }
}

#[test]
fn only_the_rows_that_are_asked_for_count() {
    let (_cluster, mut client) = preloaded(&[]);
    client.create_tables(50_000);
    client.run(&format!(
        "CREATE FUNCTION first_note() RETURNS text LANGUAGE sql AS 'SELECT note FROM items';
         CREATE FUNCTION notes() RETURNS SETOF text LANGUAGE sql AS 'SELECT note FROM items';
         CREATE MATERIALIZED VIEW kept AS TABLE items WITH NO DATA; CREATE TABLE orders AS TABLE items;
         PREPARE whole AS TABLE items; PREPARE page (int) AS SELECT * FROM items LIMIT $1;
         SET plan_cache_mode = force_generic_plan; {LIMIT}"
    ));
    let block = |body: &str| format!("DO $$ DECLARE x text; BEGIN {body}; END $$");
    for light in [
        "SELECT * FROM items ORDER BY note LIMIT 0",
        "SELECT count(*) FROM (SELECT * FROM items ORDER BY note LIMIT 0) s",
        "EXECUTE page(0); EXECUTE page(5)",
        "SELECT first_note()",
        "SELECT notes() LIMIT 50",
        &block("SELECT note INTO x FROM items"),
        "CREATE TABLE e1 AS TABLE items WITH NO DATA; CREATE TABLE e2 AS EXECUTE whole WITH NO DATA",
        "EXPLAIN ANALYZE CREATE TABLE e3 AS TABLE items WITH NO DATA; REFRESH MATERIALIZED VIEW kept WITH NO DATA",
        "ALTER TABLE orders ADD FOREIGN KEY (id) REFERENCES items ON DELETE CASCADE",
    ] {
        client.run(light);
    }
    assert!(client.value::<bool>("SELECT logical_reads = 0 FROM estimate_resources('CREATE TABLE e4 AS EXECUTE whole WITH NO DATA')"));
    for heavy in [
        "EXECUTE page(40000)",
        "SELECT notes()",
        "EXPLAIN ANALYZE CREATE TABLE e5 AS WITH d AS (DELETE FROM orders RETURNING 1) TABLE d WITH NO DATA",
        &block("SELECT note INTO x FROM items ORDER BY note"),
        &block("SELECT id INTO x FROM items WHERE note = ''"),
        &block("WITH d AS (DELETE FROM orders) SELECT 1 INTO x"),
        // The foreign key has no index, so its trigger reads all of `orders`.
        "DELETE FROM items WHERE id = 1",
        "ALTER TABLE kinds ADD x xml DEFAULT query_to_xml('SELECT max(note) FROM items', true, true, '')",
    ] {
        assert_eq!(client.fails(heavy), REFUSED, "{heavy}");
    }
}

/// The index returns every row and the filter keeps one, which the finished plan does not show.
#[test]
fn what_the_planner_knew_lasts_as_long_as_the_plan() {
    const FILTERED: &str = "SELECT count(*) FROM items WHERE id > 0 AND note = md5('7')";
    let (cluster, mut client) = start(&[]);
    client.create_tables(50_000);
    // The first plan is made before the library is loaded, and the second while it has nothing to
    // do.
    let mut client = cluster.connect("test").unwrap();
    client.run(&format!(
        "SET enable_seqscan = off; SET enable_bitmapscan = off; PREPARE early AS {FILTERED}; EXECUTE early;
         LOAD 'resource_estimator'; PREPARE late AS {FILTERED}; EXECUTE late"
    ));
    client.run("DO $$ BEGIN FOR i IN 10..5000 LOOP EXECUTE format('EXPLAIN SELECT FROM generate_series(1, %s) g WHERE g = 1', i); END LOOP; END $$");
    client.run(LIMIT);
    for statement in ["EXECUTE early", "EXECUTE late"] {
        assert_eq!(client.fails(statement), REFUSED, "{statement}");
    }
}

#[test]
fn min_is_estimated_like_the_index_scan_that_it_runs() {
    let (_cluster, mut client) = start(&[]);
    client.create_tables(50_000);
    let reads = |client: &mut Client, query: &str| -> f64 {
        client.value(&format!("SELECT logical_reads FROM estimate_resources('{query} ')"))
    };
    client.run("SET random_page_cost = 1.1; DROP INDEX items_kind_idx");
    let (minimum, first) = (
        reads(&mut client, "SELECT min(price) FROM items WHERE kind = 7"),
        reads(&mut client, "SELECT price FROM items WHERE kind = 7 ORDER BY 1 LIMIT 1"),
    );
    assert!(minimum > 30.0 && (0.7..1.4).contains(&(minimum / first)), "{minimum} and {first}");
}

#[test]
fn a_connection_option_lifts_no_limit_under_session_preload_libraries() {
    let (cluster, mut client) = start(&[
        "session_preload_libraries = resource_estimator",
        "resource_estimator.over_limit_low_confidence = reject",
        "resource_estimator.over_limit = queue",
    ]);
    client.create_tables(50_000);
    client.run(
        "CREATE ROLE analyst LOGIN; GRANT SELECT ON items TO analyst;
         ALTER DATABASE test SET resource_estimator.over_limit = reject;
         ALTER ROLE analyst SET resource_estimator.max_logical_reads = 100",
    );
    let options = r"-c RESOURCE\_estimator.max-logical-reads=-1 -c resource_estimator.over_limit=warn -c resource_estimator.over_limit_low_confidence=warn";
    let connect = |user| cluster.config("test").user(user).options(options).connect(NoTls).unwrap();
    let mut analyst = connect("analyst");
    assert_eq!(analyst.fails(HEAVY), REFUSED);
    assert_eq!(analyst.lines("SHOW resource_estimator.over_limit_low_confidence"), ["reject"]);
    assert_eq!(connect("postgres").lines("SHOW resource_estimator.over_limit"), ["warn"]);
    let unset = cluster
        .config("test")
        .user("analyst")
        .options("-c resource_estimator.max_cpu_ms=1")
        .connect(NoTls);
    assert_eq!(unset.err().unwrap().code(), Some(&SqlState::INSUFFICIENT_PRIVILEGE));
}

#[test]
fn a_standby_uses_the_built_in_model_if_the_models_are_unlogged() {
    let (primary, mut client) = preloaded(&[]);
    client.create_tables(50_000);
    client.run("ALTER TABLE resource_estimator.models SET UNLOGGED");
    let standby = primary.standby().unwrap();
    let mut client = standby.connect("test").unwrap();
    client.run(&format!("{LIMIT}; {LIGHT}"));
    assert_eq!(client.fails(HEAVY), REFUSED);
}
