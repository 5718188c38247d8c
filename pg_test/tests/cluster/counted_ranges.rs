//! A search of a B-tree or a GiST index is estimated from the entries that the index holds for it.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use postgres::Client;
use rand::seq::IndexedRandom;
use rand::{Rng, SeedableRng};
use rand_pcg::Pcg64Mcg;
use resource_model::Counter;
use resource_model::plan::Attribute;

use crate::outcome::Outcome;
use crate::row_counts::{assert_rows_near, top_rows};
use crate::support::{Sql, measured, preloaded, start};

/// Creates `payments`. The failed ones are rare and scattered, the pending ones are the newest, each of the first
/// merchants has a run of rows, and a postcode determines its district.
fn create_payments(client: &mut Client) {
    client.run(
        "CREATE TABLE payments WITH (autovacuum_enabled = off) AS
             SELECT i AS id, CASE WHEN i % 211 = 0 THEN 'failed' WHEN i > 118000 THEN 'pending' ELSE 'paid' END AS state,
                    CASE WHEN i % 3000 < 200 THEN i / 3000 ELSE 100 + i * 7919 % 9001 END AS merchant,
                    code / 20 AS district, 'p' || code AS postcode, md5(i::text) AS reference
             FROM generate_series(1, 120000) i, mod(i * 613, 997) code;
         CREATE INDEX payments_state ON payments (state); CREATE INDEX ON payments (merchant); CREATE INDEX ON payments (id);
         CREATE INDEX ON payments (district, postcode); SET enable_seqscan = off",
    );
    client.run("VACUUM ANALYZE payments");
}

#[test]
fn a_value_has_its_own_rows_and_its_own_pages() {
    let (_cluster, mut client) = start(&[]);
    create_payments(&mut client);
    for scans in ["enable_bitmapscan = off", "enable_bitmapscan = on; SET enable_indexscan = off"] {
        client.run(&format!("SET {scans}"));
        for filter in [
            "state = 'failed'",
            "state = 'pending'",
            "state = 'paid'",
            "state IN ('failed', 'pending', 'failed', NULL)",
            "merchant = 7",
            "id IN (9, 2, 3, 4, 5, 6, 7, 8, 1)",
            "id > 1 AND id > 119000",
            "merchant BETWEEN 10 AND 30",
            "merchant BETWEEN 1000 AND 3000",
            "district = 3 AND postcode = 'p65'",
            "district = 4 AND postcode = 'p65'",
        ] {
            let outcome = Outcome::of(
                &mut client,
                &format!("SELECT max(reference) FROM payments WHERE {filter}"),
            );
            let ratio = (outcome.estimated + 1.0) / (outcome.actual + 1.0);
            assert!((0.67..=1.5).contains(&ratio), "{scans}, {filter}: {outcome:?}");
        }
    }
}

#[test]
fn a_parallel_scan_and_a_generic_plan_are_counted_too() {
    let (_cluster, mut client) = start(&[
        "parallel_setup_cost = 0",
        "parallel_tuple_cost = 0",
        "min_parallel_index_scan_size = 0",
        "min_parallel_table_scan_size = 0",
        "enable_bitmapscan = off",
    ]);
    create_payments(&mut client);
    let query = "SELECT district FROM payments WHERE district BETWEEN 3 AND 25";
    assert!(client.lines(&format!("EXPLAIN {query}"))[0].starts_with("Gather"));
    assert_rows_near(&mut client, query);
    client.run(
        "SET plan_cache_mode = force_generic_plan;
         PREPARE near (int, text[]) AS SELECT id FROM payments WHERE district = $1 AND postcode = ANY ($2)",
    );
    let statement = "SELECT id FROM payments WHERE district = 3 AND postcode IN ('p65', 'p66')";
    Outcome::asking(&mut client, "EXECUTE near (3, '{p65, p66}')", statement).assert_near();
    // The planner expects less than a row here, and the length of the array lowers that further.
    client.run("PREPARE rare (int[], text) AS SELECT id FROM payments WHERE district = ANY ($1) AND postcode = $2 AND postcode >= $2 AND postcode <= $2");
    let (expected, actual) = top_rows(&mut client, "EXECUTE rare ('{3, 4}', 'p65')");
    assert!((expected / actual - 1.0).abs() < 0.1, "{expected} {actual}");
}

/// The rows that the server returns are the reference for every order of an index and every kind of bound.
#[test]
fn random_searches_are_counted_as_the_server_runs_them() {
    let (_cluster, mut client) =
        start(&["enable_seqscan = off", "max_parallel_workers_per_gather = 0"]);
    client.run(
        "CREATE TYPE grade AS ENUM ('g0', 'g1', 'g2', 'g3', 'g4', 'g5', 'g6', 'g7', 'g8', 'g9');
         CREATE TABLE mixed AS
             SELECT nullif(i % 11, 10)::int2 AS small, nullif(i * 7 % 1201, 3)::int8 AS big,
                    CASE WHEN i % 13 > 0 THEN (i * 31 % 400)::varchar END AS word, (i % 97)::text::name AS label,
                    ('g' || i / 7 % 10)::grade AS grade, (i % 301)::numeric AS amount, repeat('x', i % 300) AS pad
             FROM generate_series(1, 20000) i",
    );
    client.run("VACUUM ANALYZE mixed");
    // Each key has the number of its values, and what is written before and after one.
    let keys = [
        ("small", 11, "", ""),
        ("big", 1201, "", ""),
        ("word", 400, "'", "'"),
        ("label", 97, "'", "'"),
        ("grade", 10, "'g", "'"),
        ("amount", 301, "", ".0"),
        ("(big % 50)", 50, "", ""),
    ];
    let mut random = Pcg64Mcg::seed_from_u64(1);
    let (mut exact, mut scaled) = (0, 0);
    for _ in 0..40 {
        let count = random.random_range(1..=3);
        let chosen: Vec<_> = keys.choose_multiple(&mut random, count).copied().collect();
        let orders = ["", "DESC", "NULLS FIRST", "DESC NULLS LAST"];
        let columns: Vec<_> = chosen
            .iter()
            .map(|key| format!("{} {}", key.0, orders.choose(&mut random).unwrap()))
            .collect();
        let rest = ["", "", "INCLUDE (pad)", "WITH (deduplicate_items = off)"]
            .choose(&mut random)
            .unwrap();
        let index = format!("CREATE INDEX searched ON mixed ({}) {rest}", columns.join(", "));
        client.run(&index);
        for _ in 0..15 {
            let mut conditions = Vec::new();
            for &(key, values, before, after) in &chosen[..random.random_range(1..=count)] {
                let [a, b, c] =
                    [(); 3].map(|()| format!("{before}{}{after}", random.random_range(0..values)));
                conditions.push(match random.random_range(0..11) {
                    0..=2 => format!("{key} = {a}"),
                    3 => format!("{key} IN ({a}, {b}, {c}, {a})"),
                    4 => format!("{key} IS NULL"),
                    5 => format!("{key} IS NOT NULL"),
                    6 => format!("{key} < {a}"),
                    7 => format!("{a} <= {key}"),
                    8 => format!("{key} > {a} AND {key} <= {b}"),
                    9 => format!(
                        "{key} >= {a} AND {key} > {b} AND {key} < {c} AND {key} IS NOT NULL"
                    ),
                    _ => format!("{key} IN ({a}, {b}) AND {key} >= {c}"),
                });
            }
            let query = format!("SELECT 1 FROM mixed WHERE {}", conditions.join(" AND "));
            let sample = measured(&mut client, &query);
            for (node, measurement) in sample.plan.nodes.iter().zip(&sample.measurements) {
                let Some(search) = node.search else { continue };
                let counters = &measurement.counters;
                let actual = counters.get(Counter::Rows) + counters.get(Counter::FilteredRows);
                let is_exact = search.variance <= 0.005;
                let error = (f64::from(search.rows) - actual).abs();
                assert!(
                    error < if is_exact { 0.2 } else { 0.5 * actual },
                    "{index}; {query}: {search:?}, {actual}"
                );
                *if is_exact { &mut exact } else { &mut scaled } += 1;
            }
        }
        client.run("DROP INDEX searched");
    }
    assert!(exact > 200 && scaled > 50, "{exact} and {scaled}");
}

#[test]
fn a_gist_search_has_the_rows_and_the_pages_of_its_own_region() {
    let (_cluster, mut client) = start(&["enable_seqscan = off"]);
    client.run(
        "CREATE EXTENSION btree_gist; CREATE EXTENSION cube;
         CREATE TABLE stays AS
             SELECT i AS id, i % 50 AS room, CASE WHEN i % 9 > 0 THEN point(x, y) END AS spot, cube(ARRAY[x, y]) AS area,
                    int4range(i, i + 1 + i % 20) AS nights, ('10.' || i % 250 || '.' || i / 250 || '.1')::inet AS host
             FROM generate_series(1, 40000) i, power(i * 7919 % 1000 / 10.0::float8, 2) x, power(i / 400.0::float8, 2) y;
         CREATE INDEX ON stays USING gist (spot); CREATE INDEX ON stays USING gist (room, nights);
         CREATE INDEX ON stays USING gist (area); CREATE INDEX ON stays USING gist (host inet_ops) INCLUDE (room)",
    );
    client.run("VACUUM ANALYZE stays");
    for filter in [
        "spot <@ box '(0, 0), (100, 100)'",
        "spot <@ box '(9000, 9000), (9100, 9100)'",
        "spot <@ box '(-9, -9), (-1, -1)'",
        "spot <@ circle '(0, 0), 3000'",
        "area <@ cube '(0, 5000), (30, 9000)'",
        "room = 7 AND nights && int4range(1000, 9000)",
        "nights @> 20000",
        "host << '10.7.0.0/16'",
    ] {
        let outcome =
            Outcome::of(&mut client, &format!("SELECT max(id) FROM stays WHERE {filter}"));
        let ratio = (outcome.estimated + 1.0) / (outcome.actual + 1.0);
        assert!((0.67..=1.5).contains(&ratio), "{filter}: {outcome:?}");
    }
}

#[test]
fn the_entries_of_dead_rows_are_read_but_give_no_rows() {
    let (_cluster, mut client) = start(&["enable_indexscan = off"]);
    create_payments(&mut client);
    client.run("UPDATE payments SET state = 'paid' WHERE state = 'failed' AND id % 20 > 0");
    client.run("SELECT pg_stat_force_next_flush(); ANALYZE payments");
    let query = "SELECT id FROM payments WHERE state = 'failed'";
    Outcome::of(&mut client, query).assert_near();
    let (expected, actual) = top_rows(&mut client, query);
    assert!(actual == 28.0 && expected < 568.0 / 3.0, "{expected} {actual}");
}

#[test]
fn an_index_only_scan_fetches_the_rows_of_its_own_range() {
    let (_cluster, mut client) = start(&["enable_bitmapscan = off"]);
    create_payments(&mut client);
    client.run("UPDATE payments SET reference = '' WHERE district = 3 AND postcode = 'p65'");
    for postcode in ["p65", "p66"] {
        let query =
            format!("SELECT count(*) FROM payments WHERE district = 3 AND postcode = '{postcode}'");
        Outcome::of(&mut client, &query).assert_near();
    }
}

#[test]
fn the_index_tells_nothing_to_a_role_that_may_not_read_every_row() {
    let (_cluster, mut client) = start(&[]);
    create_payments(&mut client);
    client.run(
        "CREATE ROLE clerk; CREATE VIEW recent AS SELECT * FROM payments WHERE reference > '1';
         GRANT SELECT ON recent TO clerk; DELETE FROM pg_statistic WHERE starelid = 'payments'::regclass",
    );
    let tells = |client: &mut Client, table: &str| {
        let [present, absent] = ["failed", "lost"].map(|state| {
            client.value::<f64>(&format!("SELECT logical_reads FROM estimate_resources($$SELECT max(reference) FROM {table} WHERE state = '{state}'$$)"))
        });
        present != absent
    };
    assert!(tells(&mut client, "recent"));
    client.run("SET ROLE clerk");
    assert!(!tells(&mut client, "recent"));
    client.run(
        "RESET ROLE; GRANT SELECT ON payments TO clerk; ALTER TABLE payments ENABLE ROW LEVEL SECURITY;
         CREATE POLICY old ON payments USING (reference < '1'); SET ROLE clerk",
    );
    assert!(!tells(&mut client, "payments"));
    client.run(
        "RESET ROLE; CREATE FUNCTION reads(query text) RETURNS float8 SECURITY DEFINER
                     RETURN (SELECT logical_reads FROM estimate_resources(query));
         SET ROLE clerk",
    );
    let [present, absent] = ["failed", "lost"].map(|state| {
        client.value::<f64>(&format!(
            "SELECT reads($$SELECT max(reference) FROM payments WHERE state = '{state}'$$)"
        ))
    });
    assert_eq!(present, absent);
}

#[test]
fn an_estimate_counts_as_no_scan_and_reads_few_pages() {
    let (_cluster, mut client) = preloaded(&[]);
    create_payments(&mut client);
    let counters = "SELECT ARRAY[pg_stat_get_xact_numscans(index), pg_stat_get_xact_tuples_returned(index),
                                 pg_stat_get_xact_tuples_fetched(index), pg_stat_get_xact_blocks_fetched(index)]
                    FROM CAST('payments_state' AS regclass) index";
    client.run("BEGIN ISOLATION LEVEL SERIALIZABLE");
    let before: Vec<i64> = client.value(counters);
    client.run(
        "SELECT estimate_resources($$SELECT max(reference) FROM payments WHERE state = 'paid'$$)",
    );
    let after: Vec<i64> = client.value(counters);
    assert_eq!(before[..3], after[..3]);
    assert!((4..30).contains(&(after[3] - before[3])), "{before:?} {after:?}");
    let locks = "SELECT count(*) FROM pg_locks WHERE mode = 'SIReadLock' AND relation::regclass::text LIKE 'payments%'";
    assert_eq!(client.value::<i64>(locks), 0);
}

fn counted_scans(client: &mut Client, query: &str) -> usize {
    measured(client, query).plan.nodes.iter().filter(|node| node.search.is_some()).count()
}

#[test]
fn the_searches_of_a_plan_share_one_budget() {
    let (_cluster, mut client) =
        start(&["enable_seqscan = off", "max_parallel_workers_per_gather = 0"]);
    client.run("CREATE TABLE parts (part int, a int, b int, tags int[]) PARTITION BY LIST (part)");
    for part in 0..300 {
        client.run(&format!("CREATE TABLE part_{part} PARTITION OF parts FOR VALUES IN ({part})"));
    }
    client.run(
        "INSERT INTO parts SELECT i % 300, i / 300, i % 7, ARRAY[i % 7] FROM generate_series(0, 89999) i;
         CREATE INDEX ON parts (a, b); CREATE INDEX ON parts USING gin (tags); ANALYZE parts",
    );
    let mut counted =
        |filter: &str| counted_scans(&mut client, &format!("SELECT FROM parts WHERE {filter}"));
    // Each index has a metapage and one leaf.
    assert_eq!(counted("a >= 0"), 250);
    // A GIN search begins only while its own 200 pages are left.
    assert_eq!(counted("tags @> '{3}'"), 150);
    // The tests of a leaf's 300 entries count as three more pages.
    assert_eq!(counted("a >= 0 AND b = 3"), 100);
}

#[test]
fn a_bitmap_scan_is_counted_while_another_session_waits_for_its_table() {
    let (cluster, mut client) = start(&["enable_indexscan = off"]);
    create_payments(&mut client);
    let mut waiter = cluster.connect("test").unwrap();
    client.run("BEGIN; LOCK payments IN ROW EXCLUSIVE MODE");
    std::thread::scope(|scope| {
        scope.spawn(|| waiter.run("BEGIN; LOCK payments; COMMIT"));
        client.eventually("SELECT EXISTS (SELECT FROM pg_locks WHERE NOT granted)");
        let counted = counted_scans(&mut client, "DELETE FROM payments WHERE state = 'failed'");
        client.run("ROLLBACK");
        assert_eq!(counted, 1);
    });
}

#[test]
fn a_large_value_is_not_searched_for() {
    let (_cluster, mut client) = start(&[]);
    create_payments(&mut client);
    let [short, long] = [8000, 9000].map(|length| {
        counted_scans(
            &mut client,
            &format!("SELECT FROM payments WHERE state = repeat('x', {length})"),
        )
    });
    assert_eq!((short, long), (1, 0));
}

#[test]
fn a_search_whose_sample_has_no_match_keeps_the_locality_of_its_index() {
    let (_cluster, mut client) = start(&["enable_seqscan = off", "enable_bitmapscan = off"]);
    client.run(
        "CREATE TABLE grid AS SELECT i AS id, point(1000000 + i, 1000000 + i % 2) AS spot FROM generate_series(0, 99999) i;
         CREATE INDEX ON grid USING gist (spot); ANALYZE grid",
    );
    // This strip crosses many leaves, and lies between two rows of points.
    let sample = measured(
        &mut client,
        "SELECT id FROM grid WHERE spot <@ box '(0, 1000000.4), (2000000, 1000000.6)'",
    );
    let scan = &sample.plan.nodes[0];
    assert!(scan.search.is_none() && scan.has(Attribute::PageChangeShare), "{scan:?}");
}

#[test]
fn an_index_that_is_written_and_vacuumed_meanwhile_fails_no_estimate() {
    let (cluster, mut client) = start(&["enable_seqscan = off"]);
    client.run(
        "CREATE TABLE busy (id int, name text); CREATE INDEX ON busy (name, id);
         INSERT INTO busy SELECT i, repeat(md5((i % 500)::text), 4) FROM generate_series(1, 20000) i; ANALYZE busy",
    );
    let (mut writer, is_done) = (cluster.connect("test").unwrap(), AtomicBool::new(false));
    std::thread::scope(|scope| {
        scope.spawn(|| {
            for round in 0..4 {
                writer.run(&format!("INSERT INTO busy SELECT i, repeat(md5('{round}' || i % 500), 4) FROM generate_series(1, 20000) i"));
                writer.run("DELETE FROM busy WHERE id > 100");
                writer.run("VACUUM busy");
            }
            is_done.store(true, Relaxed);
        });
        let query = "SELECT logical_reads FROM estimate_resources($$SELECT id FROM busy WHERE name BETWEEN '3' AND 'c'$$)";
        while !is_done.load(Relaxed) {
            assert!(client.value::<f64>(query) > 1.0);
        }
    });
}
