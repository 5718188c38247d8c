//! Conditions are tested on the values in their columns' statistics. That corrects the planner's
//! row counts, never fails a statement, and tells nothing of rows that a role may not see.

use postgres::Client;
use resource_model::plan::Attribute;

use crate::outcome::Outcome;
use crate::row_counts::{assert_rows_near, create_tables, top_rows};
use crate::support::{Sql, measured, preloaded, start};

/// Returns a query whose reads follow the number of parcels that pass the filter.
fn visiting(filter: &str) -> String {
    format!("SELECT (SELECT name FROM routes r WHERE r.id = p.route) FROM parcels p WHERE {filter}")
}

#[test]
fn conditions_on_expressions_and_on_one_column_keep_their_rows() {
    let (_cluster, mut client) = start(&[]);
    create_tables(&mut client);
    for filter in [
        "lower(state) = 'sent'",
        "upper(state) LIKE 'H%'",
        "coalesce(state, 'none') = 'none'",
        "size::text = 'large'",
        "extract(year FROM sent_on) = 2021",
        "date_trunc('year', sent_on) = '2022-01-01'",
        "extract(year FROM sent_on) < extract(year FROM now())",
        "id % 2 = 0",
        "tries + 1 < 1",
        "state IN ('Held', 'Held', 'Held', 'Held')",
        "state LIKE 'S%' AND state IN ('Held', 'Lost')",
    ] {
        Outcome::of(&mut client, &visiting(filter)).assert_near();
    }
}

#[test]
fn conditions_on_the_fields_of_a_document_keep_their_rows() {
    let (_cluster, mut client) = start(&[]);
    create_tables(&mut client);
    client.run(
        "ALTER TABLE parcels ADD label jsonb;
         UPDATE parcels SET label = jsonb_build_object(
             'id', md5(id::text), 'kind', CASE WHEN id % 3 = 0 THEN 'box' ELSE 'bag' END, 'kg', id % 20,
             'to', jsonb_build_object('abroad', id % 2 = 0))",
    );
    client.run("VACUUM FULL ANALYZE parcels");
    for filter in [
        "label ->> 'kind' = 'box'",
        "label ->> 'kind' IN ('box', 'bag')",
        "(label ->> 'kg')::int > 1",
        "label -> 'to' ->> 'abroad' = 'false'",
        "(label -> 'to' ->> 'abroad')::boolean IS NOT NULL",
        "label #>> '{to,abroad}' = 'false'",
        "label ->> 'lost' IS NULL",
    ] {
        Outcome::of(&mut client, &visiting(filter)).assert_near();
    }
    // These casts fail on every value, but no row gets as far.
    for cast in ["(label ->> 'kind')::int", "(label -> 'kind')::int"] {
        Outcome::of(&mut client, &visiting(&format!("id < 0 AND {cast} = 1"))).assert_near();
    }
}

#[test]
fn a_test_of_visibility_keeps_the_objects_on_the_search_path() {
    let (_cluster, mut client) = start(&[]);
    client.run("ANALYZE");
    for filter in ["pg_table_is_visible(oid)", "NOT pg_table_is_visible(oid)"] {
        assert_rows_near(&mut client, &format!("SELECT relname FROM pg_class WHERE {filter}"));
    }
    assert_rows_near(
        &mut client,
        "SELECT dictname FROM pg_ts_dict WHERE pg_ts_dict_is_visible(oid)",
    );
}

#[test]
fn a_pattern_that_may_take_very_long_is_not_tried_on_names() {
    let (_cluster, mut client) = start(&[]);
    client.run("ANALYZE pg_class; SET statement_timeout = '1min'");
    let nested = format!("{}#{}", "(?=.*".repeat(14), ")".repeat(14));
    let query = format!(
        "SELECT FROM pg_class WHERE relpages < -1 AND coalesce(relname ~ '{nested}', false)"
    );
    assert_eq!(top_rows(&mut client, &query).1, 0.0);
}

#[test]
fn a_function_as_a_condition_has_no_statistics_unless_it_has_a_support_function() {
    let (_cluster, mut client) = start(&[]);
    create_tables(&mut client);
    client.run("CREATE FUNCTION is_late(int) RETURNS boolean LANGUAGE plpgsql AS 'BEGIN RETURN $1 > 9; END'");
    for (filter, guessed) in [("is_late(tries)", 1.0), ("starts_with(state, 'S')", 0.0)] {
        let plan = measured(&mut client, &format!("SELECT id FROM parcels WHERE {filter}")).plan;
        assert_eq!(plan.nodes[0].get(Attribute::GuessedConditions), guessed, "{filter}");
    }
}

#[test]
fn the_planners_statistics_on_an_expression_stand_only_for_its_own_column() {
    let (_cluster, mut client) = start(&[]);
    create_tables(&mut client);
    client.run(
        "CREATE INDEX ON parcels ((id % 7)); CREATE STATISTICS odd ON (route % 2) FROM parcels;
         CREATE STATISTICS pairs ON state, size FROM parcels; ANALYZE parcels",
    );
    for filter in ["lower(state) = 'sent'", "id % 7 = 1", "route % 2 = 1"] {
        assert_rows_near(&mut client, &format!("SELECT id FROM parcels WHERE {filter}"));
    }
}

#[test]
fn rows_since_the_last_analyze_may_pass_what_no_statistic_does() {
    let (_cluster, mut client) = start(&[]);
    create_tables(&mut client);
    client.run(
        "BEGIN; INSERT INTO parcels (id, route, state) SELECT i, 1, 'Lost' FROM generate_series(1, 2000) i",
    );
    for filter in ["lower(state) = 'lost'", "state = 'Lost'"] {
        let sql = "SELECT logical_reads_high FROM estimate_resources($1)";
        let high: f64 = client.query_one(sql, &[&visiting(filter)]).unwrap().get(0);
        assert!(high > 3.0 * 2000.0, "{filter}: {high}");
    }
}

#[test]
fn a_small_table_may_have_gained_the_value_that_it_lacked() {
    let (_cluster, mut client) = start(&[]);
    create_tables(&mut client);
    client.run(
        "CREATE TABLE depots AS SELECT i AS id, 'depot ' || i AS name FROM generate_series(1, 9) i;
         ANALYZE depots; INSERT INTO depots VALUES (2, 'new')",
    );
    for filter in ["name = 'new'", "name IN ('new', 'newer')", "upper(name) = 'NEW'"] {
        let query = format!(
            "SELECT count(*) FROM depots d JOIN parcels p ON p.tries = d.id WHERE {filter}"
        );
        Outcome::of(&mut client, &query).assert_near();
    }
}

#[test]
fn a_value_that_a_small_table_has_leaves_no_doubt_that_the_join_runs() {
    let (_cluster, mut client) = start(&[]);
    create_tables(&mut client);
    client.run(
        "CREATE TABLE depots AS SELECT i AS id, 'depot ' || i AS name FROM generate_series(0, 2) i;
         ALTER TABLE depots ADD UNIQUE (name); ANALYZE depots",
    );
    let [known, unknown, combined] = ["'depot 1'", "'depot 7'", "'depot 1' AND d.id = 2"].map(|value| {
        let query = format!("SELECT count(*) FROM depots d JOIN parcels p ON p.tries = d.id WHERE name = {value}");
        Outcome::of(&mut client, &query)
    });
    assert!(
        *known.range.start() > known.actual / 2.0 && !known.warns("uncertain row counts"),
        "{known:?}"
    );
    for empty in [unknown, combined] {
        assert!(empty.actual < 5.0 && empty.range.contains(&empty.actual), "{empty:?}");
    }
}

#[test]
fn a_condition_on_a_key_is_judged_by_the_column_that_refers_to_it() {
    let (_cluster, mut client) = start(&[]);
    create_tables(&mut client);
    for settings in ["RESET ALL", "SET enable_nestloop = off"] {
        client.run(settings);
        for filter in ["r.id < 21", "r.id IN (1, 3, 5)", "r.id > 15000"] {
            let query = format!(
                "SELECT (SELECT name FROM routes o WHERE o.id = p.id + r.id)
                 FROM routes r JOIN parcels p ON p.route = r.id WHERE {filter}"
            );
            Outcome::of(&mut client, &query).assert_near();
        }
    }
}

#[test]
fn a_value_that_a_condition_fails_on_fails_no_statement() {
    let (_cluster, mut client) = preloaded(&["resource_estimator.track = top"]);
    create_tables(&mut client);
    client.run(
        "CREATE SEQUENCE calls;
         CREATE FUNCTION counted(int) RETURNS int IMMUTABLE LANGUAGE plpgsql
             AS $$ BEGIN PERFORM nextval('calls'); RETURN $1; END $$",
    );
    // No row gets as far as the second condition.
    let filters = [
        "6 / tries = 3",
        "tries * 2000000000 > 0",
        "substr(state, 1, -1) = ''",
        r"lower(state) LIKE 's\'",
        "date_trunc('fortnight', sent_on) < now()",
        "length(repeat(state, 200000000)) > 0",
        "length(bpchar(state::bpchar, 2000000000, true)) > 0",
        r#"lower(state COLLATE "C") = 'a' AND lower(state) LIKE ANY ('{s\\}')"#,
        "counted(tries) = 1",
    ];
    client.run("SELECT resource_estimator.flush(); SELECT resource_estimator.reset_samples()");
    for filter in filters {
        let query = format!("SELECT count(*) FROM parcels WHERE id < 0 AND {filter}");
        client.run("BEGIN");
        assert_eq!(client.value::<i64>(&query), 0, "{filter}");
        let reads: f64 = client
            .query_one("SELECT logical_reads FROM estimate_resources($1)", &[&query])
            .unwrap()
            .get(0);
        assert!(reads > 100.0, "{filter}");
        client.run("COMMIT");
    }
    assert!(!client.value::<bool>("SELECT is_called FROM calls"));

    client.run("SET exit_on_error = on");
    assert_eq!(
        client.value::<i64>("SELECT count(*) FROM parcels WHERE id < 0 AND 6 / tries = 3"),
        0
    );
}

#[test]
fn a_pattern_that_fails_on_the_other_side_of_a_join_leaves_no_pin() {
    let (cluster, mut client) = preloaded(&["resource_estimator.track = top"]);
    client.run(
        "CREATE TABLE codes AS SELECT 'a' || i AS code FROM generate_series(1, 5000) i;
         CREATE TABLE uses AS SELECT 'xy'::text AS code FROM generate_series(1, 5000); ANALYZE",
    );
    client.run(r"SELECT count(*) FROM codes JOIN uses USING (code) WHERE codes.code LIKE '%x\'");
    assert!(!cluster.log().contains("WARNING"), "{}", cluster.log());
}

#[test]
fn the_statistics_tell_nothing_to_a_role_that_may_not_read_every_row() {
    let (_cluster, mut client) = start(&[]);
    create_tables(&mut client);
    let tells = |client: &mut Client, table: &str| {
        let [common, absent] = ["sent", "lost"].map(|state| {
            let query = visiting(&format!("lower(state) = '{state}'")).replace("parcels", table);
            let row =
                client.query_one("SELECT logical_reads FROM estimate_resources($1)", &[&query]);
            row.unwrap().get::<_, f64>(0)
        });
        common != absent
    };
    client.run(
        "CREATE ROLE clerk; CREATE VIEW recent AS SELECT * FROM parcels WHERE id > 1000;
         GRANT SELECT ON routes, recent TO clerk",
    );
    assert!(tells(&mut client, "recent"));
    client.run("SET ROLE clerk");
    assert!(!tells(&mut client, "recent"));
    client.run("RESET ROLE; GRANT SELECT ON parcels TO clerk; SET ROLE clerk");
    assert!(tells(&mut client, "parcels"));
    client.run(
        "RESET ROLE; ALTER TABLE parcels ENABLE ROW LEVEL SECURITY;
         CREATE POLICY late ON parcels USING (id > 1000); SET ROLE clerk",
    );
    assert!(!tells(&mut client, "parcels"));
}
