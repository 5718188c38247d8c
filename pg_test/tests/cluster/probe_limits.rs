//! Tests `over_limit_low_confidence = 'probe'`.

use postgres::Client;

use crate::admission::REFUSED;
use crate::support::{Sql, preloaded};

/// The planner cannot tell how many rows `matching` keeps: all of them for 0, and none otherwise.
/// Calls of `watched` are counted in the statistics, those of a probe too.
const SETUP: &str = "
    CREATE TABLE few AS SELECT id FROM items LIMIT 400; ANALYZE few;
    CREATE FUNCTION watched(n int) RETURNS int LANGUAGE plpgsql STABLE COST 1 AS 'BEGIN RETURN n; END';
    PREPARE matching (int) AS SELECT max((SELECT note FROM items WHERE id = few.id)) FROM few
        WHERE (id - id + 1) * $1 = 0 AND id - id < 1;
    SET track_functions = 'all'; SET resource_estimator.track = none";

fn with_limit(reads: u32) -> (pg_test::Cluster, Client) {
    let (cluster, mut client) = preloaded(&[]);
    client.create_tables(50_000);
    client.run(SETUP);
    client.run(&format!(
        "SET resource_estimator.over_limit_low_confidence = probe; SET resource_estimator.max_logical_reads = {reads}"
    ));
    (cluster, client)
}

/// Sets the limit on reads to the top of the statement's range.
fn set_limit_inside(client: &mut Client, statement: &str) {
    let question = "SELECT logical_reads, logical_reads_high FROM estimate_resources($1)";
    let row = client.query_one(question, &[&statement]).unwrap();
    let (estimate, limit) = (row.get::<_, f64>(0), row.get::<_, f64>(1) - 1.0);
    assert!(estimate < limit, "{estimate} {limit}");
    client.run(&format!("SET resource_estimator.max_logical_reads = {limit}"));
}

/// Returns the detail of the statement's refusal. A busy machine may take a probe's 2 ms away, so it is
/// tried again under another limit on CPU time, which makes it probe again.
fn refusal(client: &mut Client, statement: &str) -> String {
    let error = (1..50).find_map(|hours| {
        client.run(&format!("SET resource_estimator.max_cpu_ms = '{hours}h'"));
        client.batch_execute(statement).err()
    });
    let error = error.expect(statement);
    assert_eq!(error.code(), Some(&REFUSED));
    error.as_db_error().unwrap().detail().unwrap().to_owned()
}

/// Returns how often the statements call `watched`.
fn calls(client: &mut Client, statements: &[String]) -> i64 {
    let count = "SELECT coalesce(pg_stat_get_xact_function_calls('watched'::regproc), 0)";
    client.run("BEGIN");
    let before: i64 = client.value(count);
    statements.iter().for_each(|statement| client.run(statement));
    let after: i64 = client.value(count);
    client.run("COMMIT");
    after - before
}

#[test]
fn the_probe_decides_where_the_range_holds_the_limit() {
    let (_cluster, mut client) = with_limit(100);
    client.run("SELECT probe_resources('EXECUTE matching (0)')");
    set_limit_inside(&mut client, "EXECUTE matching (0)");
    client.run("EXECUTE matching (1)");
    let detail = refusal(&mut client, "EXECUTE matching (0)");
    assert!(detail.contains("A probe of") && detail.contains("Seq Scan on few"), "{detail}");

    client.run("SET resource_estimator.over_limit_low_confidence = reject; EXECUTE matching (0)");
}

#[test]
fn a_range_that_is_all_on_one_side_is_not_probed() {
    let (_cluster, mut client) = with_limit(100_000_000);
    assert_eq!(calls(&mut client, &["SELECT watched(id) FROM kinds".to_owned()]), 100);
    client.run("SET resource_estimator.max_logical_reads = 10");
    let error = client
        .batch_execute("SELECT max(md5(note)) FROM items a, few WHERE a.id + few.id = 3")
        .unwrap_err();
    assert_eq!(error.code(), Some(&REFUSED));
    assert!(!error.as_db_error().unwrap().detail().unwrap().contains("probe"));
}

#[test]
fn a_prepared_statement_is_not_probed_at_every_call() {
    let (_cluster, mut client) = with_limit(1000);
    client.run("SET plan_cache_mode = force_generic_plan; PREPARE often (int) AS SELECT watched(id + $1) FROM kinds WHERE id < 5");
    set_limit_inside(&mut client, "EXECUTE often (1)");
    let same = calls(&mut client, &vec!["EXECUTE often (1)".to_owned(); 200]);
    assert!((1001..=1020).contains(&same), "{same}");
    let varied =
        calls(&mut client, &(2..202).map(|n| format!("EXECUTE often ({n})")).collect::<Vec<_>>());
    assert!((1001..=1150).contains(&varied), "{varied}");
}

#[test]
fn a_probed_statement_runs_once_and_as_it_would_have() {
    let (_cluster, mut client) = with_limit(100_000);
    client.run(
        "CREATE TABLE log (id serial, n int); CREATE TABLE heard (rows bigint);
         CREATE FUNCTION hear() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN INSERT INTO heard SELECT count(*) FROM added; RETURN NULL; END';
         CREATE TRIGGER late AFTER INSERT ON log REFERENCING NEW TABLE AS added EXECUTE FUNCTION hear()",
    );
    assert!(
        calls(&mut client, &["INSERT INTO log (n) SELECT watched(id) FROM few".to_owned()]) >= 400
    );
    assert_eq!(
        client.lines(
            "SELECT concat_ws(' ', count(*), max(id), (SELECT array_agg(rows) FROM heard)) FROM log"
        ),
        ["400 400 {400}"]
    );
}

#[test]
fn a_function_is_judged_by_the_rows_that_it_asks_for_and_keeps_its_secrets() {
    let (_cluster, mut client) = with_limit(100);
    let query = "SELECT (SELECT note FROM items WHERE id = few.id) FROM few WHERE id - id = 0";
    set_limit_inside(&mut client, query);
    client.run(&format!("DO $$ DECLARE first text; BEGIN {query} INTO first; END $$"));

    client.run(&format!(
        "CREATE ROLE guest; CREATE FUNCTION all_notes() RETURNS void LANGUAGE plpgsql SECURITY DEFINER AS
         $$ BEGIN PERFORM max(note) FROM ({query}) notes (note); END $$"
    ));
    let detail = refusal(&mut client, "SET LOCAL ROLE guest; SELECT all_notes()");
    assert!(!detail.contains("probe"), "{detail}");
}
