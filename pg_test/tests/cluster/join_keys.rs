//! Joins and look-ups on keys that are skewed, computed or listed get near row counts, or a wide range.

use postgres::Client;
use resource_model::plan::{Inference, Operator};
use resource_model::{Counter, Model};

use crate::outcome::Outcome;
use crate::row_counts::{assert_rows_near, create_tables, top_rows};
use crate::support::{Sql, measured, start};

#[test]
fn a_rare_flag_selects_no_range_of_keys() {
    let (_cluster, mut client) = start(&[]);
    client.run(
        "CREATE TABLE people AS SELECT i AS id, CASE WHEN abs(hashint4(i)) % 30 = 0 THEN 'staff' ELSE 'guest' END AS kind
             FROM generate_series(1, 30000) i;
         CREATE TABLE tasks AS SELECT 1 + i % 1000 AS owner FROM generate_series(1, 30000) i;
         ALTER TABLE people ADD PRIMARY KEY (id); ANALYZE",
    );
    for filter in ["kind = 'staff'", "kind IN ('staff', 'other')", "id <= 1000"] {
        let query = format!("SELECT owner FROM tasks JOIN people ON id = owner WHERE {filter}");
        let (expected, actual) = top_rows(&mut client, &query);
        assert!((0.4..2.5).contains(&(expected / actual)), "{filter}: {expected}, {actual}");
    }
}

#[test]
fn a_look_up_counts_the_values_that_find_nothing() {
    let (_cluster, mut client) = start(&[]);
    client.run(
        "CREATE TABLE authors AS SELECT i AS id FROM generate_series(1, 2000) i;
         CREATE TABLE books AS SELECT i % 100 * 20 AS author, repeat('x', 200) AS text FROM generate_series(1, 20000) i;
         CREATE INDEX ON books (author); ANALYZE",
    );
    let query = "SELECT (SELECT max(text) FROM books WHERE author = a.id) FROM authors a";
    Outcome::of(&mut client, query).assert_near();
}

#[test]
fn a_few_keys_of_a_skewed_column_get_a_wide_range() {
    let (_cluster, mut client) = start(&[]);
    client.run(
        "CREATE TABLE firms AS SELECT i AS id, md5(i::text) AS name FROM generate_series(1, 400) i;
         ALTER TABLE firms ADD PRIMARY KEY (id)",
    );
    let [even, skewed] = [("even", "i * 7919 % 400 + 1"), ("skewed", "CASE WHEN i % 5 = 0 THEN 1 ELSE i * 7919 % 399 + 2 END")]
        .map(|(table, firm)| {
            client.run(&format!(
                "CREATE TABLE {table} AS SELECT {firm} AS firm, md5(i::text) AS note FROM generate_series(1, 30000) i;
                 CREATE INDEX ON {table} (firm); ANALYZE"
            ));
            let computed = format!("SELECT note FROM {table} WHERE firm = (SELECT min(id) FROM firms)");
            let outcome = Outcome::of(&mut client, &computed);
            assert!(outcome.range.contains(&outcome.actual), "{outcome:?}");
            let query = format!("SELECT note FROM firms JOIN {table} ON firm = id WHERE name = md5('1')");
            Outcome::of(&mut client, &query)
        });
    assert!(skewed.range.contains(&skewed.actual) && skewed.confidence == "low", "{skewed:?}");
    assert!(even.range.end() / even.estimated < 3.0, "{even:?}");
}

#[test]
fn a_key_without_statistics_is_taken_to_refer_to_the_unique_key_that_it_is_joined_to() {
    let (_cluster, mut client) = start(&[]);
    client.run(
        "CREATE TABLE states AS SELECT i AS id, i % 2 = 0 AS is_open FROM generate_series(0, 5) i;
         CREATE TABLE tickets AS SELECT i AS id, i % 6 AS state FROM generate_series(1, 20000) i;
         CREATE TABLE notes AS SELECT i AS id, md5(i::text) AS body FROM generate_series(1, 20000) i;
         ALTER TABLE states ADD PRIMARY KEY (id); ALTER TABLE notes ADD PRIMARY KEY (id); ANALYZE",
    );
    for tickets in [
        "SELECT id, id % 6 AS state FROM tickets",
        "SELECT id, state FROM tickets WHERE id < 9000 UNION ALL SELECT id, id % 6 FROM notes WHERE id > 15000",
        "SELECT id, max(state) AS state FROM tickets GROUP BY id",
    ] {
        let query = format!(
            "SELECT (SELECT body FROM notes WHERE id = t.id) FROM ({tickets}) t JOIN states s ON s.id = t.state WHERE s.is_open"
        );
        Outcome::of(&mut client, &query).assert_near();
    }
}

#[test]
fn join_keys_without_statistics_have_the_values_of_the_columns_that_they_come_from() {
    let (_cluster, mut client) = start(&[]);
    create_tables(&mut client);
    client.run(
        "CREATE TABLE orders AS SELECT CASE WHEN i % 50 = 0 THEN 'Code' || i % 7 END AS coupon FROM generate_series(1, 20000) i;
         CREATE TABLE guests AS SELECT id, name FROM routes WHERE id <= 50;
         ALTER TABLE guests ADD PRIMARY KEY (id); ANALYZE",
    );
    for query in [
        "SELECT FROM orders a JOIN orders b ON lower(a.coupon) = lower(b.coupon)",
        "SELECT FROM orders a JOIN orders b ON lower(a.coupon) = lower(b.coupon) WHERE a.coupon IS NOT NULL",
        "SELECT FROM routes a JOIN guests b ON lower(a.name) = lower(b.name) WHERE b.id = 1",
        "SELECT FROM routes a JOIN guests b ON lower(b.name) = lower(a.name) WHERE b.id = 1",
        "SELECT FROM routes a JOIN parcels b ON a.id::bigint = b.id::bigint",
        "SELECT FROM routes a JOIN routes b ON lower(a.name) = lower(b.name)",
        "SELECT FROM routes a JOIN parcels b ON a.id::text = b.id::text",
        "WITH r AS MATERIALIZED (SELECT * FROM routes) SELECT FROM r a JOIN r b ON a.id = b.id + 1",
        "WITH p AS MATERIALIZED (SELECT * FROM parcels WHERE id < 600) SELECT FROM p a JOIN p b USING (tries)",
    ] {
        assert_rows_near(&mut client, query);
    }
}

#[test]
fn a_key_behind_a_security_barrier_is_traced_only_for_a_role_that_may_read_its_table() {
    let (_cluster, mut client) = start(&[]);
    create_tables(&mut client);
    client.run(
        "CREATE VIEW few WITH (security_barrier) AS SELECT tries FROM parcels WHERE id < 900;
         CREATE ROLE clerk; GRANT SELECT ON few TO clerk",
    );
    let [traced, planned] = ["RESET ROLE", "SET ROLE clerk"].map(|role| {
        client.run(role);
        let query =
            "SELECT cpu_ms FROM estimate_resources('SELECT FROM few a JOIN few b USING (tries)')";
        client.query_one(query, &[]).unwrap().get::<_, f64>(0)
    });
    assert!(traced > 2.0 * planned, "{traced}, {planned}");
}

#[test]
fn a_list_of_keys_from_a_function_has_one_for_each_row() {
    let (_cluster, mut client) = start(&["enable_hashjoin = off", "enable_mergejoin = off"]);
    create_tables(&mut client);
    let keys: Vec<String> = (1..=3000).map(|key| key.to_string()).collect();
    for list in [
        "SELECT generate_series(1, 3000)".to_owned(),
        format!("SELECT unnest('{{{}}}'::int[])", keys.join(",")),
        format!("SELECT * FROM unnest('{{{}}}'::int[])", keys.join(",")),
        format!("VALUES ({})", keys.join("), (")),
    ] {
        let query = format!("SELECT name FROM routes WHERE id IN ({list})");
        Outcome::of(&mut client, &query).assert_near();
        assert_rows_near(&mut client, &query);
    }
}

#[test]
fn the_groups_of_a_series_that_no_join_reads_keep_their_planned_rows() {
    let (_cluster, mut client) = start(&[]);
    let query = "SELECT DISTINCT n % 200 FROM generate_series(1, 50000) n ORDER BY 1";
    assert_rows_near(&mut client, query);
}

#[test]
fn a_join_filter_on_a_value_is_no_computed_key() {
    let (_cluster, mut client) = start(&[]);
    client.run("CREATE TABLE pairs AS SELECT i AS id, i % 3 AS kind FROM generate_series(1, 1000) i; ANALYZE");
    for (value, keys) in
        [("(SELECT 1)", 0.0), ("extract(month FROM current_date)::int", 0.0), ("b.kind + 1", 1.0)]
    {
        let query =
            format!("SELECT * FROM pairs a LEFT JOIN pairs b ON b.id = a.id AND a.kind = {value}");
        let plan = measured(&mut client, &query).plan;
        let found: f64 =
            plan.nodes.iter().map(|node| node.inferences.get(Inference::ComputedKeys)).sum();
        assert_eq!(found, keys, "{value}");
    }
}

#[test]
fn a_condition_on_a_schemas_name_keeps_the_objects_in_those_schemas() {
    let (_cluster, mut client) = start(&[]);
    client.run(
        "CREATE SCHEMA large; CREATE SCHEMA small; CREATE SCHEMA gone;
         DO $$ BEGIN FOR n IN 1..900 LOOP
             EXECUTE format('CREATE TYPE %s.t%s AS ENUM ()', CASE WHEN n > 60 THEN 'large' WHEN n > 20 THEN 'small' ELSE 'gone' END, n);
         END LOOP; END $$; ANALYZE; SET client_min_messages = warning; DROP SCHEMA gone CASCADE",
    );
    for forbidden in ["enable_nestloop", "enable_hashjoin"] {
        client.run(&format!("RESET ALL; SET enable_mergejoin = off; SET {forbidden} = off"));
        for filter in [
            "nspname = 'large'",
            "nspname = 'small'",
            "nspname NOT IN ('large', 'pg_catalog')",
            "nspname !~ '^pg_' AND nspname <> 'large'",
        ] {
            let query = format!(
                "SELECT typname FROM pg_type JOIN pg_namespace n ON n.oid = typnamespace WHERE {filter}"
            );
            assert_rows_near(&mut client, &query);
        }
        let query = "SELECT amopopr FROM pg_amop JOIN pg_am a ON a.oid = amopmethod JOIN pg_operator o ON o.oid = amopopr WHERE amname ~ '^(gin)$'";
        assert_rows_near(&mut client, query);
    }
}

#[test]
fn a_tenant_that_both_tables_are_filtered_by_is_counted_once() {
    let (_cluster, mut client) = start(&[]);
    client.run(
        "CREATE TABLE projects AS SELECT i AS id, i % 40 AS tenant, i % 3 AS state FROM generate_series(1, 2000) i;
         CREATE TABLE tasks AS
             SELECT i AS id, project, project % 40 AS tenant, i / 2000 % 3 AS state, i / 600 AS sprint
             FROM generate_series(1, 24000) i, LATERAL (SELECT 1 + i % 2000 AS project) own;
         ALTER TABLE projects ADD PRIMARY KEY (id); CREATE INDEX ON tasks (project); ANALYZE",
    );
    for methods in [
        "enable_nestloop = off",
        "enable_nestloop = on; SET enable_hashjoin = off; SET enable_mergejoin = off",
    ] {
        client.run(&format!("SET {methods}"));
        for filter in [
            "t.tenant = 7 AND p.tenant = 7",
            "t.state = 1 AND p.state = 1",
            "t.sprint = 7 AND p.tenant = 7",
        ] {
            assert_rows_near(
                &mut client,
                &format!(
                    "SELECT t.id FROM tasks t JOIN projects p ON p.id = t.project WHERE {filter}"
                ),
            );
        }
    }
}

/// Creates 1,200 `seasons`, of 60 years and 80 clubs. Each has 20 `games`, and those of the last 15 years have 20
/// `wages`. Only nested loops are planned.
fn create_seasons(client: &mut Client) {
    client.run(
        "CREATE TABLE seasons AS SELECT i / 20 AS year, i / 20 + i % 20 AS club, i % 7 AS place FROM generate_series(0, 1199) i;
         CREATE TABLE games AS SELECT year, club, abs(hashtext(concat(year, club, n))) % 40 AS goals, repeat('x', 100) AS report
             FROM seasons, generate_series(1, 20) n ORDER BY md5(concat(year, club, n));
         CREATE TABLE wages AS SELECT * FROM games WHERE year >= 45;
         CREATE TABLE places AS SELECT generate_series(0, 6) AS place;
         ALTER TABLE seasons ADD PRIMARY KEY (year, club); ALTER TABLE places ADD PRIMARY KEY (place);
         CREATE INDEX ON games (year, club); CREATE INDEX ON wages (year, club); ANALYZE;
         SET enable_hashjoin = off; SET enable_mergejoin = off; SET enable_material = off; SET enable_bitmapscan = off;
         SET join_collapse_limit = 1; SET jit = off",
    );
}

#[test]
fn a_look_up_of_a_key_of_two_columns_finds_the_rows_of_an_average_key() {
    let (_cluster, mut client) = start(&[]);
    create_seasons(&mut client);
    for (table, filter) in [
        ("wages", "true"),
        ("games", "g.year BETWEEN 20 AND 25 AND g.goals = 3"),
        ("games", "s.year > 50"),
    ] {
        let query = format!(
            "SELECT report FROM seasons s, LATERAL (SELECT * FROM {table} WHERE (year, club) = (s.year, s.club)) g WHERE {filter}"
        );
        assert_rows_near(&mut client, &query);
        Outcome::of(&mut client, &query).assert_near();
    }
}

#[test]
fn two_tables_that_refer_to_one_key_of_two_columns_are_joined_by_its_values() {
    let (_cluster, mut client) = start(&[]);
    create_seasons(&mut client);
    for tables in
        ["games a JOIN seasons s USING (year, club)", "seasons s JOIN games a USING (year, club)"]
    {
        let query = format!(
            "SELECT FROM {tables} JOIN games b USING (year, club) WHERE a.goals = 1 AND s.place = 2"
        );
        assert_rows_near(&mut client, &query);
    }
}

/// Returns a query for the seasons that have no row in `table` that passes `filter`.
fn seasons_without(table: &str, filter: &str) -> String {
    format!(
        "SELECT FROM seasons s WHERE NOT EXISTS (SELECT FROM {table} WHERE (year, club) = (s.year, s.club) AND {filter})"
    )
}

#[test]
fn a_key_matches_if_any_of_its_rows_passes() {
    let (_cluster, mut client) = start(&[]);
    create_seasons(&mut client);
    client.run(
        "CREATE TABLE parted (LIKE games INCLUDING INDEXES) PARTITION BY HASH (club);
         CREATE TABLE odd PARTITION OF parted FOR VALUES WITH (MODULUS 2, REMAINDER 1);
         CREATE TABLE even PARTITION OF parted FOR VALUES WITH (MODULUS 2, REMAINDER 0);
         INSERT INTO parted TABLE games; ANALYZE parted",
    );
    for joins in
        ["SET enable_hashjoin = off", "SET enable_hashjoin = on; SET enable_nestloop = off"]
    {
        client.run(joins);
        for (table, filter) in [
            ("games", "goals < 2"),
            ("games", "goals = 7"),
            ("games", "year >= 40"),
            ("wages", "true"),
        ] {
            assert_rows_near(&mut client, &seasons_without(table, filter));
        }
        if joins.ends_with("hashjoin = off") {
            assert_rows_near(&mut client, &seasons_without("parted", "goals < 2"));
        }
    }
}

#[test]
fn a_memoize_misses_once_for_each_row_that_its_keys_come_from() {
    let (_cluster, mut client) = start(&[]);
    create_seasons(&mut client);
    for tables in [
        "seasons s JOIN places USING (place)",
        "(SELECT * FROM seasons WHERE place < 2) s JOIN places USING (place)",
        "seasons s JOIN games a ON (a.year, a.club) = (s.year, s.club) AND a.year IN (3, 4, 5)",
    ] {
        let query = format!(
            "SELECT g.report FROM {tables} JOIN games g ON (g.year, g.club) = (s.year, s.club)"
        );
        let sample = measured(&mut client, &query);
        let cache = sample
            .plan
            .nodes
            .iter()
            .rposition(|own| own.operator == Operator::Memoize)
            .expect(&query);
        let expected = Model::nominal().estimate(&sample.plan).operators[cache + 1].flow.loops;
        let actual = sample.measurements[cache + 1].counters.get(Counter::Loops);
        assert!((0.8..1.25).contains(&(expected / actual)), "{tables}: {expected}, {actual}");
    }
}

#[test]
fn a_key_that_only_some_rows_have_is_not_what_they_all_refer_to() {
    let (_cluster, mut client) = start(&[]);
    create_seasons(&mut client);
    client.run(
        "CREATE TABLE titles AS SELECT year, club FROM seasons WHERE (year + 7 * club) % 16 = 0;
         ALTER TABLE titles ADD PRIMARY KEY (year, club); ANALYZE",
    );
    let query = "SELECT report FROM titles t, LATERAL (SELECT * FROM games WHERE (year, club) = (t.year, t.club) OFFSET 0) g";
    Outcome::of(&mut client, query).assert_near();
}

#[test]
fn an_anti_join_keeps_the_rows_that_its_key_alone_cannot_tell_of() {
    let (_cluster, mut client) = start(&[]);
    create_seasons(&mut client);
    client.run(
        "CREATE TABLE few AS SELECT year, club FROM seasons WHERE (year + 7 * club) % 16 = 0;
         CREATE TABLE parted (LIKE wages INCLUDING INDEXES) PARTITION BY RANGE (goals);
         CREATE TABLE low PARTITION OF parted FOR VALUES FROM (0) TO (13);
         CREATE TABLE middle PARTITION OF parted FOR VALUES FROM (13) TO (26); CREATE TABLE high PARTITION OF parted DEFAULT;
         INSERT INTO parted TABLE wages; ANALYZE",
    );
    assert_rows_near(&mut client, &seasons_without("parted", "true"));
    assert_rows_near(&mut client, &seasons_without("few", "true"));
    assert_eq!(top_rows(&mut client, &seasons_without("games", "true")), (1.0, 0.0));
    for (joins, filter) in [("off", "goals > s.place + 38"), ("on", "goals + 1 = s.place + 100")] {
        client.run(&format!("SET enable_hashjoin = {joins}"));
        let sample = measured(&mut client, &seasons_without("games", filter));
        let is_counted =
            sample.plan.nodes.iter().any(|own| own.inferences.has(Inference::MatchableRows));
        assert!(!is_counted, "{filter}");
    }
}

#[test]
fn the_range_of_a_delete_of_orphans_reaches_to_all_rows() {
    let (_cluster, mut client) = start(&[]);
    client.run(
        "CREATE TABLE owners AS SELECT i AS id FROM generate_series(1, 9000) i;
         CREATE TABLE pets AS SELECT i + 8000 AS owner FROM generate_series(1, 9000) i; ANALYZE",
    );
    let outcome = Outcome::of(
        &mut client,
        "DELETE FROM pets WHERE NOT EXISTS (SELECT FROM owners WHERE id = owner)",
    );
    assert!(outcome.range.contains(&outcome.actual) && outcome.confidence == "low", "{outcome:?}");
}
