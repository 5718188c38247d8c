//! Conditions are tested on the values in their columns' statistics. That corrects the planner's
//! row counts, never fails a statement, and tells nothing of rows that a role may not see.

use postgres::Client;
use resource_model::plan::Inference;
use resource_model::{Counter, Model};

use crate::outcome::Outcome;
use crate::support::{Sql, measured, preloaded, start};

/// Creates `parcels`, which ANALYZE reads whole, and `routes`. Half of the parcels are on the first
/// twenty routes, and no parcel is on the second half of them.
fn create_tables(client: &mut Client) {
    client.run(
        "CREATE TYPE size AS ENUM ('small', 'large');
         CREATE TABLE routes AS SELECT i AS id, md5(i::text) AS name FROM generate_series(1, 20000) i;
         CREATE TABLE parcels AS
             SELECT i AS id, 1 + i * 7919 % CASE WHEN i % 2 = 0 THEN 20 ELSE 9973 END AS route,
                    CASE WHEN i % 10 < 7 THEN 'Sent' WHEN i % 10 < 9 THEN 'Held' END::varchar(9) AS state,
                    CASE WHEN i % 5 = 0 THEN 'small' ELSE 'large' END::size AS size,
                    date '2020-01-01' + i % 1461 AS sent_on, i % 3 AS tries
             FROM generate_series(1, 24000) i;
         ALTER TABLE routes ADD PRIMARY KEY (id); CREATE INDEX ON parcels (route)",
    );
    client.run("VACUUM ANALYZE");
}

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
fn periods_of_time_are_counted_by_the_days_that_the_scans_read() {
    let (_cluster, mut client) = start(&["max_parallel_workers_per_gather = 0", "timezone = UTC"]);
    client.run(
        "CREATE TABLE plain AS SELECT timestamptz '2024-01-01' + i * interval '4 min' AS at FROM generate_series(0, 43000) i;
         CREATE TABLE parted (LIKE plain) PARTITION BY RANGE (at);
         CREATE TABLE january PARTITION OF parted FOR VALUES FROM ('2024-01-01') TO ('2024-02-01');
         CREATE TABLE february PARTITION OF parted FOR VALUES FROM ('2024-02-01') TO ('2024-03-01');
         CREATE TABLE spring PARTITION OF parted FOR VALUES FROM ('2024-03-01') TO ('2024-06-01');
         INSERT INTO parted TABLE plain; ANALYZE",
    );
    for table in ["plain", "parted"] {
        for key in ["date_trunc('hour', at)", "at::date"] {
            for filter in ["true", "at >= '2024-01-20'", "at BETWEEN '2024-03-02' AND '2024-03-12'"]
            {
                let query =
                    format!("SELECT {key}, count(*) FROM {table} WHERE {filter} GROUP BY 1");
                let (expected, actual) = top_rows(&mut client, &query);
                assert!(
                    (0.67..1.5).contains(&(expected / actual)),
                    "{query}: {expected}, {actual}"
                );
            }
        }
    }
}

#[test]
fn the_groups_of_an_expression_are_counted_on_its_columns_statistics() {
    let (_cluster, mut client) = start(&[]);
    create_tables(&mut client);
    client.run(
        "CREATE TABLE long_texts AS SELECT repeat(name, 40) AS body FROM routes WHERE id <= 2000;
         CREATE TABLE parted (id int) PARTITION BY RANGE (id);
         CREATE TABLE early PARTITION OF parted FOR VALUES FROM (0) TO (1000); CREATE TABLE late PARTITION OF parted DEFAULT;
         INSERT INTO parted SELECT id / 100 * 100 FROM routes; ANALYZE",
    );
    for (key, table) in [
        ("left(name, 1)", "routes"),
        ("length(name)", "routes"),
        ("id / 1000", "routes"),
        ("id / 20", "routes"),
        ("id * 1000", "routes"),
        ("round(id / 7::float8)", "routes"),
        ("upper(name)", "routes"),
        ("to_char(sent_on, 'YYYY-MM')", "parcels"),
        ("to_char(sent_on, 'Day')", "parcels"),
        ("to_char(sent_on, 'Day')", "parcels WHERE sent_on > '2023-12-01'"),
        ("coalesce(lower(state), 'none')", "parcels"),
        ("lower(body)", "long_texts"),
        ("id / 100", "parted"),
        // It fails on a value in the statistics that no row of this query has.
        ("6 / tries", "parcels WHERE tries > 0"),
    ] {
        let query = format!("SELECT {key}, count(*) FROM {table} GROUP BY 1");
        let (expected, actual) = top_rows(&mut client, &query);
        assert!((0.6..1.6).contains(&(expected / actual)), "{query}: {expected}, {actual}");
    }
}

#[test]
fn a_bound_on_a_rank_keeps_the_first_rows_of_each_partition() {
    let (_cluster, mut client) = start(&[]);
    create_tables(&mut client);
    for window in [
        "row_number() OVER (PARTITION BY sent_on ORDER BY id)",
        "rank() OVER (PARTITION BY tries, size ORDER BY id)",
        "dense_rank() OVER (ORDER BY id)",
        "dense_rank() OVER (ORDER BY sent_on DESC)",
    ] {
        for filter in ["place <= 3", "place < 2", "4 >= place", "place = 1", "place = 5"] {
            let query = format!(
                "SELECT * FROM (SELECT id, {window} AS place FROM parcels) p WHERE {filter}"
            );
            let (expected, actual) = top_rows(&mut client, &query);
            assert!((0.67..1.5).contains(&(expected / actual)), "{query}: {expected}, {actual}");
        }
    }
    let tied = "SELECT * FROM (SELECT id, rank() OVER (ORDER BY tries) AS place FROM parcels) p WHERE place <= 9";
    let (expected, actual) = top_rows(&mut client, tied);
    assert!((0.67..1.5).contains(&(expected / actual)), "{expected}, {actual}");
    // One of the two windows is the lower one, whichever way the planner orders them.
    for column in ["a", "b"] {
        let windows =
            "row_number() OVER (ORDER BY id) AS a, row_number() OVER (ORDER BY name) AS b";
        Outcome::of(
            &mut client,
            &format!("SELECT * FROM (SELECT {windows} FROM routes) r WHERE {column} <= 9"),
        )
        .assert_near();
    }
    let first = "SELECT * FROM (SELECT name, row_number() OVER (ORDER BY id) AS place FROM routes) r WHERE place <= 9";
    Outcome::of(&mut client, first).assert_near();
}

/// Returns the rows that an untrained model expects of a query, and those that it has.
fn top_rows(client: &mut Client, query: &str) -> (f64, f64) {
    let sample = measured(client, query);
    let expected = Model::nominal().estimate(&sample.plan).operators[0].flow.rows;
    (expected, sample.measurements[0].counters.get(Counter::Rows))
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
    for query in [
        "SELECT FROM routes a JOIN routes b ON lower(a.name) = lower(b.name)",
        "SELECT FROM routes a JOIN parcels b ON a.id::text = b.id::text",
        "WITH r AS MATERIALIZED (SELECT * FROM routes) SELECT FROM r a JOIN r b ON a.id = b.id + 1",
        "WITH p AS MATERIALIZED (SELECT * FROM parcels WHERE id < 600) SELECT FROM p a JOIN p b USING (tries)",
    ] {
        let (expected, actual) = top_rows(&mut client, query);
        assert!((0.67..1.5).contains(&(expected / actual)), "{query}: {expected}, {actual}");
    }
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
        let (expected, actual) = top_rows(&mut client, &query);
        assert!((0.67..1.5).contains(&(expected / actual)), "{list:.30}: {expected}, {actual}");
    }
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
