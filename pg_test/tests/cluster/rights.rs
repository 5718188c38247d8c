//! Tests whose rights planning runs with, and who is given what was learned.

use postgres::Client;
use postgres::error::SqlState;

use crate::support::{Sql, preloaded, start};

/// Defines a function that planning evaluates, and that runs `body` through a volatile one.
fn folded(client: &mut Client, body: &str) {
    client.run(&format!(
        "CREATE OR REPLACE FUNCTION act() RETURNS int LANGUAGE plpgsql AS $f$ BEGIN {body}; RETURN 1; END $f$;
         CREATE OR REPLACE FUNCTION folded() RETURNS int IMMUTABLE LANGUAGE plpgsql AS 'BEGIN RETURN act(); END'"
    ));
}

fn error_as(client: &mut Client, role: &str, query: &str) -> Option<String> {
    client.value(&format!(
        "SELECT error FROM resource_estimator.try_estimate($q${query}$q$, '{role}'::regrole)"
    ))
}

#[test]
fn another_roles_code_cannot_leave_its_context() {
    let (_cluster, mut client) = start(&[]);
    client.run(
        "CREATE ROLE app; CREATE TABLE private (a int); CREATE TABLE open (a int); CREATE SEQUENCE s;
         GRANT ALL ON open, s TO app; BEGIN",
    );
    for (body, error) in [
        ("RAISE 'as %', current_user", "as app"),
        ("PERFORM FROM private", "permission denied"),
        ("INSERT INTO open VALUES (1)", "read-only"),
        ("PERFORM nextval('s')", "read-only"),
        ("CREATE TEMP TABLE private (a int)", "read-only"),
        ("RESET ROLE", "cannot set parameter"),
        ("SET SESSION AUTHORIZATION DEFAULT", "cannot set parameter"),
        ("SET transaction_read_only = off", "read-write mode"),
        ("RESET transaction_read_only; PERFORM nextval('s')", "read"),
        ("PREPARE left_behind AS SELECT 1", "security-restricted"),
        ("ASSERT false", "assertion"),
    ] {
        folded(&mut client, body);
        let found = error_as(&mut client, "app", "SELECT folded()");
        assert!(found.as_ref().is_some_and(|text| text.contains(error)), "{body}: {found:?}");
    }
    folded(&mut client, "SET search_path = elsewhere; SET work_mem = '77MB'");
    assert_eq!(error_as(&mut client, "app", "SELECT folded()"), None);
    assert!(client.value::<bool>(
        "SELECT current_user = 'postgres' AND current_setting('work_mem') = '4MB'
            AND current_schema = 'public' AND NOT is_called FROM s"
    ));
    // The caller's transaction is still writable, and so is the next.
    client.run("INSERT INTO private VALUES (1); COMMIT; INSERT INTO private VALUES (2)");
    assert_eq!(error_as(&mut client, "app", "UPDATE open SET a = $1"), None);
    assert!(error_as(&mut client, "app", "TABLE private").is_some());
    assert!(client.value::<bool>(
        "SELECT resource_estimator.try_estimate('TABLE open', 'app'::regrole)::text
              = resource_estimator.try_estimate('TABLE open')::text"
    ));
}

#[test]
fn the_caller_must_be_able_to_set_the_role() {
    let (_cluster, mut client) = start(&[]);
    client.run("CREATE ROLE app; CREATE ROLE dba NOINHERIT IN ROLE app; CREATE ROLE other");
    let mut denied = vec![("other", "app"), ("dba", "postgres")];
    if client.version() >= 16 {
        client.run("CREATE ROLE heir; GRANT app TO heir WITH SET FALSE");
        denied.push(("heir", "app"));
    }
    for (caller, role) in denied {
        client.run(&format!("SET ROLE {caller}"));
        assert!(error_as(&mut client, role, "SELECT 1").unwrap().starts_with("permission denied"));
        let direct =
            format!("SELECT resource_estimator.estimate_as('SELECT 1', '{role}'::regrole)");
        assert_eq!(client.fails(&direct), SqlState::INSUFFICIENT_PRIVILEGE);
    }
    client.run("SET ROLE dba");
    assert_eq!(error_as(&mut client, "app", "SELECT 1"), None);
    assert!(error_as(&mut client, "4000000000", "SELECT 1").unwrap().contains("does not exist"));
}

#[test]
fn a_parameter_runs_nothing_volatile() {
    let (_cluster, mut client) = start(&[]);
    client.run(
        "CREATE SEQUENCE s;
         CREATE FUNCTION f(x bigint DEFAULT nextval('s')) RETURNS bigint STABLE LANGUAGE plpgsql AS 'BEGIN RETURN x; END';
         CREATE DOMAIN counted AS bigint CHECK (nextval('s') > 0); CREATE DOMAIN outer_counted AS counted;
         CREATE TYPE pair AS (a int, b counted); CREATE TYPE span AS RANGE (subtype = counted);
         PREPARE plain (bigint) AS SELECT $1; PREPARE one (counted) AS SELECT $1; PREPARE many (counted[]) AS SELECT $1",
    );
    for arguments in [
        "'EXECUTE plain(f())'",
        "'EXECUTE plain(1 + f(f()))'",
        "'EXECUTE plain(1::counted)'",
        "'EXECUTE one(1)'",
        "'EXECUTE many(ARRAY[1])'",
        "$$EXECUTE many('{1}')$$",
        "'SELECT $1::outer_counted', '{1}'",
        "'SELECT $1::counted[]', ARRAY['{1}']",
        "'SELECT $1::pair', ARRAY['(1,1)']",
        "'SELECT $1::span_multirange', ARRAY['{[1,2)}']",
    ] {
        client.run(&format!("SELECT estimate_resources({arguments})"));
        assert!(!client.value::<bool>("SELECT is_called FROM s"), "{arguments}");
    }
}

#[test]
fn refresh_needs_what_the_server_requires() {
    let (_cluster, mut client) = start(&[]);
    client.run("CREATE MATERIALIZED VIEW kept AS SELECT 1; CREATE ROLE reader; CREATE ROLE keeper; GRANT SELECT ON kept TO reader");
    let can_maintain = client.version() >= 17;
    if can_maintain {
        client.run("GRANT MAINTAIN ON kept TO keeper");
    }
    let refresh = "REFRESH MATERIALIZED VIEW kept";
    for (role, is_allowed) in [("reader", false), ("keeper", can_maintain), ("postgres", true)] {
        client.run(&format!("SET ROLE {role}"));
        for statement in [refresh.to_owned(), format!("SELECT estimate_resources('{refresh}')")] {
            assert_eq!(client.batch_execute(&statement).is_ok(), is_allowed, "{role}: {statement}");
        }
    }
}

/// The planner expects 5,000 of the 10,000 rows, and training learns that there are 700.
#[test]
fn learned_row_counts_go_only_to_roles_that_may_read_the_table() {
    let (_cluster, mut client) = preloaded(&[]);
    let rows = "SELECT g AS id, CASE WHEN g % 100 < 7 THEN 'Y' ELSE 'N' END AS flag FROM generate_series(1, 10000) g";
    let query = |table: &str, value: &str| {
        format!("SELECT id FROM {table} WHERE lower(reverse(flag)) = '{value}'")
    };
    client.run(&format!(
        "CREATE ROLE reader; CREATE ROLE spy; CREATE ROLE clerk; CREATE SCHEMA hr; GRANT USAGE ON SCHEMA hr TO PUBLIC;
         CREATE TABLE hr.staff AS {rows}; GRANT SELECT ON hr.staff TO reader; CREATE TEMP TABLE notes AS {rows};
         CREATE VIEW window_on_staff AS TABLE hr.staff; GRANT SELECT ON window_on_staff TO spy;
         CREATE SCHEMA spy AUTHORIZATION spy; ANALYZE"
    ));
    for table in ["hr.staff", "notes"] {
        client.run(&format!("{};", query(table, "y")).repeat(30));
    }
    client.run(
        "SELECT resource_estimator.train(iterations => 20); SET resource_estimator.track = none",
    );
    let estimated = |client: &mut Client, role: &str, table: &str, value: &str| -> f64 {
        client.run(&format!("SET ROLE {role}"));
        let query = query(table, value);
        let rows = client.value(&format!("SELECT round(rows / 100) * 100 FROM resource_estimator.operators($${query}$$) WHERE node_id = 0"));
        client.run("RESET ROLE");
        rows
    };
    assert_eq!(estimated(&mut client, "postgres", "notes", "y"), 700.0);
    client.run(&format!(
        "DROP TABLE notes; SET ROLE spy; CREATE TEMP TABLE staff AS {rows}; CREATE TEMP TABLE notes AS {rows};
         CREATE TEMP TABLE other AS {rows}; RESET ROLE; ANALYZE"
    ));
    assert_eq!(estimated(&mut client, "reader", "hr.staff", "q"), 700.0);
    client.run(&format!("SET ROLE spy; CREATE TABLE spy.staff AS {rows}; RESET ROLE; ANALYZE"));
    for table in ["pg_temp.staff", "notes", "other", "spy.staff", "window_on_staff"] {
        for value in ["y", "q"] {
            assert_eq!(estimated(&mut client, "spy", table, value), 5000.0, "{table}");
        }
    }
    assert_eq!(estimated(&mut client, "reader", "hr.staff", "y"), 700.0);
    assert_eq!(estimated(&mut client, "postgres", "hr.staff", "q"), 700.0);

    client.run("ALTER TABLE hr.staff ENABLE ROW LEVEL SECURITY; CREATE POLICY everything ON hr.staff USING (true)");
    assert_eq!(estimated(&mut client, "reader", "hr.staff", "y"), 5000.0);
    client.run("ALTER TABLE hr.staff DISABLE ROW LEVEL SECURITY; ALTER TABLE hr.staff ADD pay int; GRANT SELECT (id, flag) ON hr.staff TO clerk");
    assert_eq!(estimated(&mut client, "clerk", "hr.staff", "y"), 5000.0);
    client.run("ALTER TABLE hr.staff RENAME TO former_staff");
    assert_eq!(estimated(&mut client, "spy", "spy.staff", "q"), 5000.0);
}

#[test]
fn the_learned_rows_of_a_function_are_not_given_to_other_roles() {
    let (_cluster, mut client) = preloaded(&[]);
    client.run("CREATE ROLE spy; CREATE FUNCTION secrets() RETURNS SETOF int LANGUAGE plpgsql AS 'BEGIN RETURN QUERY SELECT generate_series(1, 70); END'");
    let queries = ["SELECT * FROM secrets()", "SELECT secrets()"];
    client.run(&format!("{};", queries.join(";")).repeat(30));
    client.run("SELECT resource_estimator.train(iterations => 20)");
    for (role, rows) in [("postgres", 100.0), ("spy", 1000.0)] {
        client.run(&format!("SET ROLE {role}"));
        for query in queries {
            let estimated: f64 = client.value(&format!("SELECT ceil(rows / 100) * 100 FROM resource_estimator.operators('{query}') WHERE node_id = 0"));
            assert_eq!(estimated, rows, "{role}: {query}");
        }
    }
}
