//! Estimates of the kinds of statement that a plan's row counts alone mislead about.
//!
//! The checks are on reads, which do not depend on the machine.

use postgres::Client;

use crate::outcome::Outcome;
use crate::support::{Sql, attachments, preloaded, start};

/// Creates `letters`, whose `batch` follows the table's order, and whose `sender` does not.
fn letters(client: &mut Client) {
    client.run(
        "CREATE TABLE letters AS
             SELECT i AS id, i / 1000 AS batch, i * 7919 % 1000 AS sender, md5(i::text) AS body,
                    CASE WHEN i > 59000 THEN i END AS answer
             FROM generate_series(1, 60000) i;
         ALTER TABLE letters ADD PRIMARY KEY (id)",
    );
    client.run("VACUUM ANALYZE letters");
}

#[test]
fn a_limit_waits_for_rows_that_come_late() {
    let (_cluster, mut client) = start(&[]);
    letters(&mut client);
    for filter in ["batch = 55 ORDER BY id", "batch = 3 ORDER BY id DESC", "batch < 9 ORDER BY id"]
    {
        Outcome::of(&mut client, &format!("SELECT * FROM letters WHERE {filter} LIMIT 5"))
            .assert_near();
    }
    Outcome::of(&mut client, "SELECT max(id) FROM letters WHERE batch = 3").assert_near();
    Outcome::of(&mut client, "SELECT * FROM letters WHERE answer IS NOT NULL ORDER BY id LIMIT 5")
        .assert_doubted("stops early");
    assert!(
        !Outcome::of(&mut client, "SELECT * FROM letters ORDER BY id LIMIT 5").warns("stops early")
    );
}

#[test]
fn a_limit_waits_for_recent_rows_also_in_a_table_that_updates_have_reordered() {
    let (_cluster, mut client) = start(&[]);
    for order in ["i", "i BETWEEN 20000 AND 29000, i"] {
        client.run(&format!(
            "DROP TABLE IF EXISTS visits;
             CREATE TABLE visits AS SELECT i AS id, now() - (60000 - i) * interval '10 min' AS at, md5(i::text) AS body
                 FROM generate_series(1, 60000) i ORDER BY {order};
             ALTER TABLE visits ADD PRIMARY KEY (id)"
        ));
        client.run("VACUUM ANALYZE visits");
        for since in [
            "now() - interval '40 days'",
            "current_date - 40",
            "date_trunc('day', now()) - interval '1 month'",
        ] {
            for direction in ["ASC", "DESC"] {
                let query = format!(
                    "SELECT * FROM visits WHERE at > {since} ORDER BY id {direction} LIMIT 5"
                );
                Outcome::of(&mut client, &query).assert_near();
            }
        }
    }
}

#[test]
fn a_limit_waits_for_the_rows_of_a_day_or_of_a_prefix() {
    let (_cluster, mut client) = start(&["enable_sort = off"]);
    client.run(
        "CREATE TABLE visits AS
             SELECT i AS id, timestamptz '2024-01-01' + i * interval '10 min' AS at, md5(i::text) AS code
             FROM generate_series(1, 60000) i;
         ALTER TABLE visits ADD PRIMARY KEY (id)",
    );
    client.run("VACUUM ANALYZE visits");
    for filter in ["at::date = '2024-11-20'", "'2024-04-01' = date_trunc('month', at)"] {
        for order in ["ORDER BY id", "ORDER BY id DESC", ""] {
            Outcome::of(
                &mut client,
                &format!("SELECT * FROM visits WHERE {filter} {order} LIMIT 5"),
            )
            .assert_near();
        }
    }
    let latest =
        "SELECT * FROM visits WHERE date_trunc('year', at) = '2025-01-01' ORDER BY id DESC LIMIT 5";
    assert!(Outcome::of(&mut client, latest).estimated < 20.0);
    // In this collation a B-tree cannot look a prefix up.
    client.run("ALTER TABLE visits ALTER code TYPE text COLLATE \"en-x-icu\"; CREATE INDEX ON visits (code); ANALYZE");
    for direction in ["ASC", "DESC"] {
        let query =
            format!("SELECT * FROM visits WHERE code LIKE 'b7%' ORDER BY code {direction} LIMIT 5");
        Outcome::of(&mut client, &query).assert_near();
    }
}

#[test]
fn the_first_rows_of_a_common_key_lie_close_together() {
    let (_cluster, mut client) = start(&["enable_bitmapscan = off", "enable_seqscan = off"]);
    client.run(
        "CREATE TABLE tickets AS
             SELECT i AS id, CASE WHEN i % 4 = 0 THEN 0 ELSE abs(hashint4(i)) % 2000 END AS tenant, md5(i::text) AS body
             FROM generate_series(1, 200000) i;
         CREATE INDEX ON tickets (tenant, id DESC)",
    );
    client.run("VACUUM ANALYZE tickets");
    for (tenant, rows) in [(0, 60), (0, 5000), (7, 60)] {
        let query =
            format!("SELECT * FROM tickets WHERE tenant = {tenant} ORDER BY id DESC LIMIT {rows}");
        Outcome::of(&mut client, &query).assert_near();
    }
}

#[test]
fn a_limit_may_wait_for_the_first_page_with_a_live_row() {
    let (_cluster, mut client) = start(&[]);
    letters(&mut client);
    client.run("DELETE FROM letters WHERE id < 59900");
    client.run("SELECT pg_stat_force_next_flush()");
    for upkeep in ["SELECT", "VACUUM ANALYZE letters"] {
        client.run(upkeep);
        Outcome::of(&mut client, "SELECT * FROM letters LIMIT 1").assert_doubted("stops early");
    }
}

#[test]
fn a_missing_value_that_decides_the_work_is_covered() {
    let (_cluster, mut client) = start(&[]);
    letters(&mut client);
    for (text, value) in [
        ("SELECT * FROM letters ORDER BY id LIMIT $1", "50000"),
        ("SELECT * FROM letters ORDER BY id LIMIT 5 OFFSET $1", "40000"),
        ("SELECT * FROM letters WHERE id > $1", "59990"),
        ("SELECT * FROM letters WHERE $1 IS NULL OR id = $1", "7"),
        (
            "SELECT * FROM letters WHERE id = ANY ($1)",
            "ARRAY(SELECT generate_series(1, 60000, 100))",
        ),
    ] {
        Outcome::asking(&mut client, text, &text.replace("$1", value))
            .assert_doubted("unknown value");
    }
}

#[test]
fn execute_is_estimated_by_the_plan_that_it_would_use() {
    let (_cluster, mut client) = start(&[]);
    letters(&mut client);
    client.run("PREPARE part (int) AS SELECT count(body) FROM letters WHERE $1 = 0 OR id = $1");
    for (mode, reads) in [("force_custom_plan", 1.0..10.0), ("force_generic_plan", 400.0..1000.0)] {
        client.run(&format!("SET plan_cache_mode = {mode}"));
        let estimate =
            client.value("SELECT logical_reads FROM estimate_resources('EXECUTE part(7)')");
        assert!(reads.contains::<f64>(&estimate), "{mode}: {estimate}");
    }
}

#[test]
fn dead_and_new_rows_take_the_confidence_from_what_was_learned() {
    let (_cluster, mut client) = start(&[]);
    letters(&mut client);
    client.run("CREATE INDEX ON letters (batch)");
    let [first, indexed, newest] = [
        "SELECT * FROM letters ORDER BY id LIMIT 1",
        "SELECT sum(sender) FROM letters WHERE batch = 70",
        "SELECT sum(sender) FROM letters WHERE batch = 70 AND batch < (SELECT 99)",
    ];
    for statement in [first, indexed, newest].repeat(10) {
        client.execute("SELECT resource_estimator.measure($1)", &[&statement]).unwrap();
    }
    client.run("SELECT resource_estimator.train(iterations => 10)");
    assert_eq!(Outcome::of(&mut client, first).confidence, "high");

    client.run(
        "INSERT INTO letters SELECT i, 70, 1, md5(i::text) FROM generate_series(60001, 68000) i",
    );
    client.run("SELECT pg_stat_force_next_flush()");
    // The new rows are counted in the index, unless a value is not known before the statement runs.
    Outcome::of(&mut client, indexed).assert_near();
    Outcome::of(&mut client, newest).assert_doubted("changed since ANALYZE");
    client.run("DELETE FROM letters WHERE id < 40000");
    client.run("SELECT pg_stat_force_next_flush()");
    Outcome::of(&mut client, first).assert_doubted("many dead rows");
}

#[test]
fn a_cascade_counts_each_level_and_each_missing_index() {
    let (_cluster, mut client) = start(&[]);
    client.run(
        "CREATE TABLE towns (id int PRIMARY KEY);
         CREATE TABLE streets (id int PRIMARY KEY, town int);
         CREATE TABLE houses (street int);
         INSERT INTO towns SELECT generate_series(1, 5000);
         INSERT INTO streets SELECT i, i % 5000 + 1 FROM generate_series(1, 20000) i;
         INSERT INTO houses SELECT i % 20000 + 1 FROM generate_series(1, 40000) i;
         ALTER TABLE streets ADD FOREIGN KEY (town) REFERENCES towns ON DELETE CASCADE;
         ALTER TABLE houses ADD FOREIGN KEY (street) REFERENCES streets ON DELETE CASCADE;
         ANALYZE",
    );
    let mut before = f64::INFINITY;
    for change in [
        "CREATE INDEX ON houses (street) WHERE street > 19000",
        "CREATE INDEX ON houses (street) WHERE street IS NOT NULL",
        "CREATE INDEX ON streets (town)",
    ] {
        client.run(change);
        let outcome = Outcome::of(&mut client, "DELETE FROM towns WHERE id BETWEEN 100 AND 139");
        outcome.assert_near();
        assert!(outcome.range.contains(&outcome.actual), "{outcome:?}");
        assert!(outcome.estimated < before, "{change}");
        before = outcome.estimated;
    }
    let checks = |client: &mut Client, column: &str| -> f64 {
        client.value(&format!("SELECT logical_reads FROM resource_estimator.operators('UPDATE streets SET {column} = {column} + 1') WHERE operator = 'Triggers'"))
    };
    client.run("ALTER TABLE streets ADD length int; CREATE INDEX ON streets (length)");
    assert!(checks(&mut client, "length") < 1.0 && checks(&mut client, "town") > 20_000.0);
}

#[test]
fn joins_on_two_columns_and_outer_joins_keep_their_rows() {
    let (_cluster, mut client) = start(&[]);
    client.run(
        "CREATE TABLE seats AS SELECT i % 40 AS hall, i AS seat FROM generate_series(1, 800) i;
         ALTER TABLE seats ADD PRIMARY KEY (hall, seat);
         CREATE TABLE guests AS SELECT i AS id, md5(i::text) AS name FROM generate_series(1, 40000) i;
         ALTER TABLE guests ADD PRIMARY KEY (id);
         CREATE TABLE bookings AS
             SELECT id AS guest, (id % 800 + 1) % 40 AS hall, id % 800 + 1 AS seat FROM guests;
         CREATE INDEX ON bookings (hall, seat);
         ANALYZE; SET join_collapse_limit = 1",
    );
    for filter in ["true", "hall = 7"] {
        let statement = format!(
            "SELECT max((SELECT name FROM guests WHERE id = guest))
             FROM seats JOIN bookings USING (hall, seat) WHERE {filter}"
        );
        Outcome::of(&mut client, &statement).assert_near();
    }
    let examined: f64 = client.value(
        "SELECT cpu_ms / (SELECT cpu_ms FROM estimate_resources('SELECT count(*) FROM guests LEFT JOIN bookings ON guest = id'))
         FROM estimate_resources('SELECT count(*) FROM guests LEFT JOIN bookings ON guest = id WHERE seat IS NULL')",
    );
    assert!((0.3..3.0).contains(&examined), "{examined}");
}

#[test]
fn a_key_outside_the_range_of_its_index_condition_reads_nothing() {
    let (_cluster, mut client) = start(&[]);
    letters(&mut client);
    client.run("SET enable_hashjoin = off; SET enable_mergejoin = off; SET enable_memoize = off");
    client.run("CREATE TABLE wanted AS SELECT i * 20 AS id FROM generate_series(1, 3000) i; ANALYZE wanted");
    let statement =
        "SELECT count(body) FROM wanted w LEFT JOIN letters l ON l.id = w.id AND l.id < 6000";
    Outcome::of(&mut client, statement).assert_near();
}

#[test]
fn work_that_never_runs_is_not_counted() {
    let (_cluster, mut client) = start(&[]);
    letters(&mut client);
    for statement in [
        "SELECT * FROM letters ORDER BY body LIMIT 0",
        "SELECT count(*) FROM letters LIMIT 0",
        "CREATE TABLE IF NOT EXISTS letters AS TABLE letters",
    ] {
        let row =
            client.query_one("SELECT logical_reads FROM estimate_resources($1)", &[&statement]);
        assert!(row.unwrap().get::<_, f64>(0) < 1.0, "{statement}");
    }
}

#[test]
fn pruning_by_an_unknown_range_may_leave_every_partition() {
    let (_cluster, mut client) = start(&[]);
    client.run("CREATE TABLE days (day int, note text) PARTITION BY RANGE (day)");
    for day in 0..20 {
        client.run(&format!(
            "CREATE TABLE day_{day} PARTITION OF days FOR VALUES FROM ({day}) TO ({day} + 1)"
        ));
    }
    client.run(
        "INSERT INTO days SELECT i % 20, md5(i::text) FROM generate_series(1, 40000) i; ANALYZE",
    );
    let outcome = Outcome::of(&mut client, "SELECT max(note) FROM days WHERE day >= (SELECT 0)");
    assert!(
        outcome.range.contains(&outcome.actual) && outcome.estimated > outcome.actual / 3.0,
        "{outcome:?}"
    );
    Outcome::of(&mut client, "SELECT max(note) FROM days WHERE day = (SELECT 3)").assert_near();
}

#[test]
fn a_key_that_prunes_is_found_in_its_partition() {
    let (_cluster, mut client) = start(&[]);
    letters(&mut client);
    client.run("CREATE TABLE stamps (letter int, price int) PARTITION BY HASH (letter)");
    for part in 0..8 {
        client.run(&format!(
            "CREATE TABLE stamps_{part} PARTITION OF stamps FOR VALUES WITH (MODULUS 8, REMAINDER {part})"
        ));
    }
    client.run(
        "INSERT INTO stamps SELECT i % 60000 + 1, i FROM generate_series(1, 360000) i;
         CREATE INDEX ON stamps (letter); ANALYZE stamps; SET jit = off",
    );
    let query =
        "SELECT (SELECT sum(price) FROM stamps WHERE letter = id) FROM letters WHERE id < 900";
    Outcome::of(&mut client, query).assert_near();
    let query =
        "SELECT price FROM letters JOIN stamps ON letter = id WHERE id IN (7, 20000, 50000)";
    Outcome::of(&mut client, query).assert_near();
}

#[test]
fn a_function_is_doubted_until_it_is_learned_in_any_statement() {
    let (_cluster, mut client) = start(&[]);
    letters(&mut client);
    client.run(
        "CREATE FUNCTION batch_size(int) RETURNS bigint LANGUAGE plpgsql STABLE AS
             'BEGIN RETURN (SELECT count(body) FROM letters WHERE id BETWEEN $1 AND $1 + 2000); END';
         CREATE TABLE copies (id int PRIMARY KEY, size bigint);
         CREATE TABLE checked (id int CHECK (batch_size(id) >= 0))",
    );
    let new = "SELECT max(batch_size(id)) FROM letters WHERE id <= 200";
    for statement in [
        new,
        "INSERT INTO copies SELECT generate_series(1, 30) RETURNING batch_size(id)",
        "INSERT INTO copies VALUES (1) ON CONFLICT (id) DO UPDATE SET size = batch_size(1)",
        "INSERT INTO checked SELECT generate_series(1, 30)",
        "SELECT obj_description(oid, 'pg_class') FROM pg_class",
    ] {
        let outcome = Outcome::of(&mut client, statement);
        assert!(outcome.warns("opaque function") && outcome.confidence == "low", "{statement}");
    }
    client.run(
        "SELECT resource_estimator.measure(format('SELECT batch_size(i) FROM generate_series(1, %s) i', 5 * n))
         FROM generate_series(1, 12) n",
    );
    client.run("SELECT resource_estimator.train(iterations => 10)");
    let outcome = Outcome::of(&mut client, new);
    outcome.assert_near();
    assert!(!outcome.warns("opaque function"), "{outcome:?}");

    client.run("CREATE OR REPLACE FUNCTION batch_size(int) RETURNS bigint LANGUAGE plpgsql STABLE AS 'BEGIN RETURN 1; END'");
    assert!(Outcome::of(&mut client, new).warns("opaque function"));
}

#[test]
fn one_call_that_may_take_any_time_is_doubted() {
    let (_cluster, mut client) = start(&[]);
    client.run("CREATE EXTENSION pgcrypto");
    let hashed = Outcome::of(&mut client, "SELECT crypt('secret', gen_salt('bf', 8))");
    assert!(hashed.confidence == "low" && hashed.warns("opaque function"), "{hashed:?}");
    assert!(!Outcome::of(&mut client, "SELECT pg_column_size(random())").warns("opaque function"));
}

#[test]
fn functions_that_only_compute_or_look_in_the_caches_add_few_reads() {
    let (_cluster, mut client) = start(&[]);
    client.run(
        "CREATE TABLE amounts AS SELECT i AS n, 'pg_class_oid_index'::regclass AS index FROM generate_series(1, 20000) i;
         CREATE FUNCTION doubled(int) RETURNS int IMMUTABLE LANGUAGE plpgsql AS 'BEGIN RETURN 2 * $1; END';
         ANALYZE amounts; SELECT doubled(1), pg_get_indexdef('pg_class_oid_index'::regclass)",
    );
    for call in ["doubled(n)", "pg_get_indexdef(index)"] {
        let outcome = Outcome::of(&mut client, &format!("SELECT max({call}) FROM amounts"));
        assert!(outcome.estimated < 4.0 * outcome.actual, "{call}: {outcome:?}");
    }
}

#[test]
fn each_use_of_a_toasted_value_fetches_it() {
    let (_cluster, mut client) = start(&[]);
    client.run(
        "CREATE TABLE forms AS
             SELECT i AS id, (SELECT jsonb_object_agg(k, md5((i * k)::text)) FROM generate_series(1, 300) k) AS fields
             FROM generate_series(1, 400) i;
         ANALYZE forms",
    );
    for list in ["id", "fields -> '1'", "fields -> '1', fields -> '2', fields -> '3'"] {
        Outcome::of(&mut client, &format!("SELECT {list} FROM forms")).assert_near();
    }
    let mut width = |list: &str| -> f64 {
        client.value(&format!(
            "SELECT cpu_ms_high / cpu_ms_low FROM estimate_resources('SELECT {list} FROM forms')"
        ))
    };
    // Whether the values are compressed is unknown.
    assert!(width("fields") > 2.0 * width("md5(id::text)"));
    // So is how often a pattern matches.
    assert!(
        width("regexp_replace(id::text, ''1'', ''one'', ''g'')") > 2.0 * width("md5(id::text)")
    );
}

#[test]
fn a_few_long_values_are_fetched_only_as_far_as_they_are_needed() {
    let (_cluster, mut client) = start(&[]);
    attachments(&mut client);
    for list in ["md5(data)", "substring(data FOR 4)", "substring(data FROM 4)", "length(data)"] {
        Outcome::of(&mut client, &format!("SELECT {list} FROM attachments")).assert_near();
    }
}

#[test]
fn indexes_are_read_by_their_method_and_their_order() {
    let (_cluster, mut client) = start(&[]);
    client.run(
        "CREATE TABLE spots AS
             SELECT i AS id, i + i * 7919 % 700 AS about, point(i * 7919 % 1009, i * 4513 % 1013) AS place,
                    ARRAY[i % 500, i % 7 + 1000] AS tags, md5(i::text) AS name
             FROM generate_series(1, 60000) i;
         CREATE INDEX ON spots USING gist (place); CREATE INDEX ON spots USING gin (tags);
         CREATE INDEX ON spots USING brin (id) WITH (pages_per_range = 16); CREATE INDEX ON spots (about);
         SET enable_seqscan = off",
    );
    client.run("VACUUM ANALYZE spots");
    for rest in [
        "ORDER BY place <-> point(500, 500) LIMIT 300",
        "WHERE tags @> '{7}'",
        "WHERE id BETWEEN 20000 AND 26000",
        "WHERE about BETWEEN 20000 AND 30000 ORDER BY about",
        "WHERE about BETWEEN 20000 AND 21000 OR tags @> '{7}' OR tags @> '{207}'",
    ] {
        Outcome::of(&mut client, &format!("SELECT name FROM spots {rest}")).assert_near();
    }
}

#[test]
fn what_the_plan_cannot_show_is_said() {
    let (_cluster, mut client) = start(&[]);
    letters(&mut client);
    let chain = "WITH RECURSIVE chain AS
        (SELECT 1 AS id UNION ALL SELECT l.id FROM chain c JOIN letters l ON l.id = c.id + 2) TABLE chain";
    Outcome::of(&mut client, chain).assert_doubted("recursive CTE");
    client.run(
        "CREATE MATERIALIZED VIEW ids AS SELECT id FROM letters; CREATE UNIQUE INDEX ON ids (id)",
    );
    let warnings = "SELECT unnest(warnings) FROM estimate_resources('REFRESH MATERIALIZED VIEW CONCURRENTLY ids')";
    assert!(client.lines(warnings).iter().any(|own| own.starts_with("concurrent refresh")));
}

#[test]
fn an_empty_table_starts_none_of_the_joins_above_it() {
    let (_cluster, mut client) = start(&[]);
    letters(&mut client);
    client.run(
        "CREATE TABLE lost (letter int); SET enable_hashjoin = off; SET enable_mergejoin = off",
    );
    let query =
        "SELECT b.body FROM lost JOIN letters a ON a.id = letter JOIN letters b ON b.id = a.sender";
    Outcome::of(&mut client, query).assert_near();
}

#[test]
fn filling_the_system_caches_is_not_learned_as_the_cost_of_a_scan() {
    let (cluster, mut client) = preloaded(&["resource_estimator.track = top"]);
    let query = |least: u32| {
        format!(
            "SELECT count(*) FROM pg_operator WHERE pg_operator_is_visible(oid) AND oprcode::int > {least}"
        )
    };
    for least in 0..20 {
        let mut cold = cluster.connect("test").unwrap();
        cold.run(&query(least));
    }
    client.run(
        "SELECT resource_estimator.flush(); SELECT resource_estimator.train(iterations => 20)",
    );
    client.run(&query(0));
    Outcome::of(&mut client, &query(100)).assert_near();
}

#[test]
fn the_select_list_of_a_recursive_term_is_estimated_and_shown() {
    let (_cluster, mut client) = start(&[]);
    client.run("CREATE TABLE orders AS SELECT i % 11 AS shop FROM generate_series(1, 50000) i; CREATE INDEX ON orders (shop)");
    client.run("VACUUM ANALYZE orders");
    let query = "WITH RECURSIVE shops (shop) AS (
                     SELECT -1 UNION ALL
                     SELECT (SELECT min(shop) FROM orders WHERE shop > shops.shop) FROM shops WHERE shop IS NOT NULL)
                 SELECT * FROM shops";
    let outcome = Outcome::of(&mut client, query);
    assert!(outcome.estimated > 10.0 && outcome.range.contains(&outcome.actual), "{outcome:?}");
    for report in [
        format!("SELECT * FROM explain_resources($${query}$$)"),
        format!("EXPLAIN (RESOURCES) {query}"),
        format!("EXPLAIN (RESOURCES, ANALYZE) {query}"),
    ] {
        let lines = client.lines(&report);
        let scans = lines
            .iter()
            .filter(|line| line.contains("-> ") && line.contains("Scan using orders_shop_idx"));
        assert_eq!(scans.count(), 1, "{lines:#?}");
        assert!(
            report.starts_with("SELECT")
                || lines.iter().any(|line| line.contains("Estimated: CPU")),
            "{lines:#?}"
        );
    }
}

#[test]
fn sql_json_is_priced_as_the_functions_that_do_the_same() {
    let (_cluster, mut client) = start(&["jit = off"]);
    if client.version() < 17 {
        return;
    }
    client.run(
        "CREATE TABLE docs AS SELECT i AS id, jsonb_build_object('tags', jsonb_build_array(i, md5(i::text))) AS doc
                              FROM generate_series(1, 20000) i; ANALYZE docs",
    );
    for pair in [
        [
            "count(JSON_VALUE(doc, '$.tags[0]')) FROM docs",
            "count(jsonb_path_query_first(doc, '$.tags[0]')) FROM docs",
        ],
        ["count(JSON_OBJECT('id': id)) FROM docs", "count(json_build_object('id', id)) FROM docs"],
        [
            "count(*) FROM docs, JSON_TABLE(doc, '$.tags[*]' COLUMNS (tag text PATH '$')) tags",
            "count(*) FROM docs, jsonb_array_elements(doc -> 'tags')",
        ],
    ] {
        let [standard, plain] = pair.map(|query| {
            client.value::<f64>(&format!(
                "SELECT cpu_ms FROM estimate_resources($q$SELECT {query}$q$)"
            ))
        });
        assert!((0.5..2.0).contains(&(standard / plain)), "{pair:?}: {standard} {plain}");
    }
}
