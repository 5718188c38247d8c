//! Estimates of the reads of B-tree scans whose returned rows do not tell them.

use postgres::Client;
use resource_model::plan::{Attribute, Operator};

use crate::outcome::Outcome;
use crate::support::{Sql, measured, start};

#[test]
fn the_rows_of_a_partial_index_may_lie_together() {
    let (_cluster, mut client) = start(&[]);
    client.run(
        "CREATE TABLE mails AS
             SELECT i AS id, i > 140000 AS is_new, i % 15 = 0 AS is_spam, i * 7919 % 50 AS box, md5(i::text) AS body
             FROM generate_series(1, 150000) i;
         CREATE INDEX ON mails (box) WHERE is_new; CREATE INDEX ON mails (box, body) WHERE is_spam;
         SET enable_seqscan = off",
    );
    client.run("VACUUM ANALYZE mails");
    for query in [
        "SELECT * FROM mails WHERE is_new",
        "SELECT * FROM mails WHERE is_new AND box < 20",
        "SELECT * FROM mails WHERE is_spam",
        "SELECT count(*) FROM mails WHERE is_spam",
    ] {
        Outcome::of(&mut client, query).assert_near();
    }
}

/// Creates `prices`, with 100 days for each of 600 items.
fn prices(client: &mut Client) {
    client.run(
        "CREATE TABLE prices AS
             SELECT item, day, item % 7 AS shop, md5(day::text) AS note
             FROM generate_series(1, 600) item, generate_series(1, 100) day;
         ALTER TABLE prices ADD PRIMARY KEY (item, day); SET enable_seqscan = off",
    );
    client.run("VACUUM ANALYZE prices");
}

#[test]
fn a_condition_after_a_range_does_not_shorten_the_scan() {
    let (_cluster, mut client) = start(&[]);
    prices(&mut client);
    for condition in ["item > 100 AND day = 500", "day = 500", "item = 100 AND day = 50"] {
        Outcome::of(&mut client, &format!("SELECT note FROM prices WHERE {condition}"))
            .assert_near();
    }
}

#[test]
fn an_array_has_the_rows_of_its_subquery() {
    let (_cluster, mut client) = start(&[]);
    prices(&mut client);
    client.run("CREATE TABLE wanted AS SELECT 2 * i AS item FROM generate_series(1, 300) i; ANALYZE wanted");
    let query = "SELECT note FROM prices WHERE item = ANY (ARRAY(SELECT item FROM wanted))";
    Outcome::of(&mut client, query).assert_near();
}

#[test]
fn a_long_list_descends_as_often_as_the_server_does() {
    let (_cluster, mut client) = start(&["enable_seqscan = off", "enable_bitmapscan = off"]);
    client.run(
        "CREATE TABLE items AS SELECT i AS id, md5(i::text) AS name FROM generate_series(1, 100000) i;
         ALTER TABLE items ADD PRIMARY KEY (id)",
    );
    client.run("VACUUM ANALYZE items");
    for (count, step) in [(40, 2003), (2000, 1), (2000, 47)] {
        let keys: Vec<String> = (1..=count).map(|key| (key * step).to_string()).collect();
        let query = format!("SELECT name FROM items WHERE id IN ({})", keys.join(", "));
        Outcome::of(&mut client, &query).assert_near();
    }
}

#[test]
fn bounds_from_an_outer_row_widen_the_range() {
    let (_cluster, mut client) = start(&[]);
    prices(&mut client);
    let mut range_of = |bounds: &str| {
        let inner = format!("SELECT max(note) FROM prices WHERE item {bounds}");
        Outcome::of(
            &mut client,
            &format!("SELECT ({inner}) FROM (VALUES (1), (9), (20), (70), (200)) v (i)"),
        )
        .range
    };
    let [equal, between] = ["= i + 1", "BETWEEN i + 1 AND i + 3"].map(|bounds| {
        let range = range_of(bounds);
        range.end() / range.start()
    });
    assert!(between > 1.3 * equal, "{between} {equal}");
}

#[test]
fn bounds_that_are_a_fixed_time_apart_keep_that_part_of_the_table() {
    let (_cluster, mut client) = start(&[]);
    client.run(
        "CREATE TABLE sales AS
             SELECT at, at::date AS day, md5(at::text) AS note
             FROM generate_series(timestamptz '2022-01-01', '2025-01-01', '15 min') at;
         CREATE TABLE campaigns AS SELECT date '2023-01-01' + 20 * i AS begins FROM generate_series(1, 30) i;
         CREATE INDEX ON sales (at); CREATE INDEX ON sales (day)",
    );
    client.run("VACUUM ANALYZE");
    let days = "generate_series(timestamptz '2024-01-01', '2024-03-01', '1 day') d";
    for query in [
        format!(
            "SELECT d, max(note) FROM {days} LEFT JOIN sales ON at >= d AND at < d + interval '1 day' GROUP BY d"
        ),
        format!(
            "SELECT (SELECT max(note) FROM sales WHERE at BETWEEN d - interval '2 months' AND d) FROM {days}"
        ),
        format!("SELECT (SELECT max(note) FROM sales WHERE at BETWEEN date_trunc('month', d) AND d) FROM {days}"),
        "SELECT (SELECT max(note) FROM sales WHERE day BETWEEN begins AND begins + 1) FROM campaigns".to_owned(),
        "SELECT max(note) FROM campaigns JOIN sales ON day BETWEEN begins - 7 AND begins + 7"
            .to_owned(),
    ] {
        Outcome::of(&mut client, &query).assert_near();
    }
}

/// Creates `visits`, whose `at` follows the table's order, and in which page 1 has a fifth of the rows.
fn visits(client: &mut Client) {
    client.run(
        "CREATE TABLE visits AS
             SELECT i AS at, md5(i::text) AS agent,
                    CASE WHEN i % 5 = 0 THEN 1 ELSE i * 4513 % 5003 END AS page
             FROM generate_series(1, 60000) i;
         CREATE INDEX ON visits (page, at); SET jit = off",
    );
    client.run("VACUUM ANALYZE visits");
}

#[test]
fn a_range_on_a_later_key_confines_the_scan_to_a_part_of_the_table() {
    let (_cluster, mut client) = start(&[]);
    visits(&mut client);
    Outcome::of(&mut client, "SELECT agent FROM visits WHERE page IN (1, 2, 3) AND at > 55000")
        .assert_near();
}

#[test]
fn look_ups_of_values_that_are_common_on_both_sides_find_more_rows() {
    let (_cluster, mut client) = start(&[]);
    visits(&mut client);
    client.run(
        "CREATE TABLE links AS SELECT CASE WHEN i % 2 = 0 THEN 1 ELSE i END AS page FROM generate_series(1, 40) i;
         ANALYZE links; SET enable_hashjoin = off; SET enable_mergejoin = off; SET enable_memoize = off",
    );
    Outcome::of(&mut client, "SELECT max(agent) FROM links JOIN visits USING (page)").assert_near();
}

#[test]
fn a_table_that_was_never_vacuumed_is_not_taken_to_have_dead_rows() {
    let (_cluster, mut client) = start(&[]);
    client.run(
        "CREATE TABLE notes AS SELECT i AS id, md5(i::text) AS body FROM generate_series(1, 100000) i;
         CREATE INDEX ON notes (id); ANALYZE notes",
    );
    let outcome = Outcome::of(&mut client, "SELECT body FROM notes WHERE id = 5");
    assert!((outcome.estimated - outcome.actual).abs() < 0.75, "{outcome:?}");
}

/// Makes a table in which `city` determines `region`, and 70% of the rows have the least `rank`.
fn addresses(client: &mut Client) {
    client.run(
        "CREATE TABLE addresses AS
             SELECT i AS id, i % 50 AS region, i % 1000 AS city, md5(i::text) AS street,
                    CASE WHEN i % 10 < 7 THEN 0 ELSE i % 1000 END AS rank
             FROM generate_series(1, 200000) i;
         SET max_parallel_workers_per_gather = 0",
    );
    client.run("VACUUM ANALYZE addresses");
}

const DEPENDENT: &str = "conditions on several columns";

#[test]
fn the_range_reaches_columns_that_depend_on_each_other() {
    let (_cluster, mut client) = start(&[]);
    addresses(&mut client);
    let condition = "a.region = 7 AND a.city = 107";
    let scan = format!("SELECT street FROM addresses a WHERE {condition}");
    client.run("CREATE INDEX pair ON addresses (region, city)");
    let counted = Outcome::of(&mut client, &scan);
    counted.assert_near();
    assert!(!counted.warns(DEPENDENT), "{counted:?}");
    // These values are not known before the statement runs.
    let computed = "SELECT street FROM addresses WHERE region = (SELECT 7) AND city = (SELECT 107)";
    Outcome::of(&mut client, computed).assert_doubted(DEPENDENT);
    client.run("DROP INDEX pair; CREATE INDEX region ON addresses (region); CREATE INDEX city ON addresses (city)");
    Outcome::of(&mut client, &scan).assert_doubted(DEPENDENT);
    // Without an index, only the work above the scan depends on its rows.
    client.run("DROP INDEX region, city; CREATE INDEX ON addresses ((id % 997)); ANALYZE");
    assert!(!Outcome::of(&mut client, &scan).warns(DEPENDENT));
    let join = format!(
        "SELECT b.street FROM addresses a JOIN addresses b ON b.id % 997 = a.id % 997 WHERE {condition}"
    );
    Outcome::of(&mut client, &join).assert_doubted(DEPENDENT);
}

#[test]
fn a_unique_key_or_extended_statistics_settle_how_columns_go_together() {
    let (_cluster, mut client) = start(&[]);
    addresses(&mut client);
    client.run(
        "CREATE INDEX ON addresses (region, city); CREATE STATISTICS pairs (dependencies) ON region, city FROM addresses;
         CREATE TABLE cells AS SELECT x, y, 0 AS n FROM generate_series(1, 300) x, generate_series(1, 300) y;
         ALTER TABLE cells ADD PRIMARY KEY (x, y); ANALYZE",
    );
    for query in [
        "SELECT street FROM addresses WHERE region = 7 AND city = 107",
        "SELECT n FROM cells WHERE x = 7 AND y = 9",
        "SELECT min(city) FROM addresses WHERE region = 7",
    ] {
        let outcome = Outcome::of(&mut client, query);
        assert!(!outcome.warns(DEPENDENT), "{outcome:?}");
        outcome.assert_near();
    }
}

#[test]
fn the_first_group_of_an_incremental_sort_may_be_the_largest() {
    let (_cluster, mut client) = start(&[]);
    addresses(&mut client);
    client.run("CREATE INDEX ON addresses (rank); CREATE INDEX ON addresses (city)");
    let first = |key: &str| format!("SELECT * FROM addresses ORDER BY {key}, street LIMIT 10");
    Outcome::of(&mut client, &first("rank")).assert_doubted("large group");
    let even = Outcome::of(&mut client, &first("city"));
    assert!(!even.warns("large group"), "{even:?}");
}

#[test]
fn a_scan_without_its_leading_key_reads_as_much_as_the_server_skips() {
    let (_cluster, mut client) = start(&["enable_seqscan = off"]);
    client.run(
        "CREATE TABLE stock AS SELECT 'shop' || i % 12 AS shop, i % 5000 AS shelf, i * 7919 % 99991 AS item, i AS batch
                               FROM generate_series(1, 200000) i;
         CREATE INDEX ON stock (shop, item); CREATE INDEX ON stock (shelf, batch)",
    );
    client.run("VACUUM ANALYZE stock");
    for filter in ["item = 50000", "item IN (20000, 50000, 80000)", "batch = 100000"] {
        Outcome::of(&mut client, &format!("SELECT count(*) FROM stock WHERE {filter}"))
            .assert_near();
    }
}

#[test]
fn the_unused_pages_of_a_bulk_load_cause_no_heap_fetches() {
    let (_cluster, mut client) = start(&["enable_hashjoin = off", "enable_mergejoin = off"]);
    client.run(
        "CREATE TABLE labels AS SELECT i AS id, i * 7919 % 20 AS kind FROM generate_series(1, 233000) i;
         CREATE TABLE kinds AS SELECT generate_series(0, 9) AS kind; CREATE INDEX ON labels (kind)",
    );
    client.run("VACUUM ANALYZE");
    let sample = measured(&mut client, "SELECT count(*) FROM kinds JOIN labels USING (kind)");
    let scan = sample.plan.position(Operator::IndexOnlyScan).unwrap();
    assert_eq!(sample.plan.nodes[scan].get(Attribute::AllVisibleShare), 1.0);
}

#[test]
fn the_first_rows_in_the_order_of_a_skewed_key_have_their_own_pages() {
    let (_cluster, mut client) = start(&["enable_sort = off"]);
    client.run(
        "CREATE TABLE answers AS
             SELECT i AS id, CASE WHEN i % 41 = 0 THEN i * 7919 % 5003 ELSE 0 END AS score FROM generate_series(1, 100000) i;
         ANALYZE answers",
    );
    for key in ["(score)", "(score DESC)", "(score) WHERE id > 100"] {
        client.run(&format!("CREATE INDEX ranking ON answers {key}"));
        for end in ["DESC LIMIT 50", "DESC LIMIT 50 OFFSET 1000", "LIMIT 500"] {
            let outcome = Outcome::of(
                &mut client,
                &format!("SELECT id FROM answers WHERE id > 100 ORDER BY score {end}"),
            );
            let error = (outcome.estimated - outcome.actual).abs();
            assert!(error < 10.0 + 0.4 * outcome.actual, "{key} {end}: {outcome:?}");
        }
        client.run("DROP INDEX ranking");
    }
}
