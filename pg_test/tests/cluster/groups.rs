//! Groupings and windows return the rows that their keys' statistics give, where the planner has a default.

use crate::outcome::Outcome;
use crate::row_counts::{assert_rows_near, create_tables, top_rows};
use crate::support::{Sql, start};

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
                assert_rows_near(&mut client, &query);
            }
        }
    }
}

#[test]
fn buckets_of_any_length_are_counted_by_their_step() {
    let (_cluster, mut client) = start(&[]);
    client.run(
        "CREATE TABLE events AS SELECT i AS id, timestamptz '2024-01-01' + i * interval '41 s' AS at FROM generate_series(0, 40000) i; ANALYZE",
    );
    for key in [
        "date_bin('15 min', at, '2020-01-01')",
        "floor(extract(epoch FROM at) / 1800)",
        "to_timestamp(floor(extract(epoch FROM at) / 3600) * 3600)",
        "id / 44 * 44",
    ] {
        assert_rows_near(&mut client, &format!("SELECT {key}, count(*) FROM events GROUP BY 1"));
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
        ("id * 1e19", "routes"),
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
        for filter in [
            "place <= 3",
            "place < 2",
            "4 >= place",
            "place = 1",
            "place = 5",
            "place < 900 AND place < 3",
        ] {
            let query = format!(
                "SELECT * FROM (SELECT id, {window} AS place FROM parcels) p WHERE {filter}"
            );
            assert_rows_near(&mut client, &query);
        }
    }
    let tied = "SELECT * FROM (SELECT id, rank() OVER (ORDER BY tries) AS place FROM parcels) p WHERE place <= 9";
    assert_rows_near(&mut client, tied);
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

#[test]
fn the_ties_of_a_common_value_are_not_expected_in_the_first_ranks() {
    let (_cluster, mut client) = start(&[]);
    client.run(
        "CREATE TABLE players AS SELECT CASE WHEN i % 10 = 0 THEN i ELSE 0 END AS score FROM generate_series(1, 20000) i; ANALYZE",
    );
    let query = "SELECT * FROM (SELECT score, rank() OVER (ORDER BY score DESC) AS place FROM players) p WHERE place <= 20";
    assert_rows_near(&mut client, query);
}

#[test]
fn the_groups_of_a_partitioned_table_are_counted_on_the_partitions_that_remain() {
    let (_cluster, mut client) = start(&[]);
    client.run(
        "CREATE TABLE clicks (site int, at timestamptz) PARTITION BY RANGE (at);
         CREATE TABLE old_clicks PARTITION OF clicks FOR VALUES FROM (MINVALUE) TO (now() - interval '60 days');
         CREATE TABLE late_clicks PARTITION OF clicks FOR VALUES FROM (now() - interval '60 days') TO (now() - interval '30 days');
         CREATE TABLE new_clicks PARTITION OF clicks FOR VALUES FROM (now() - interval '30 days') TO (MAXVALUE);
         INSERT INTO clicks SELECT i % 20, now() - i * interval '2 min' FROM generate_series(1, 90000) i; ANALYZE clicks",
    );
    assert_rows_near(
        &mut client,
        "SELECT site, at::date FROM clicks WHERE at > now() - interval '50 days' GROUP BY 1, 2",
    );
}

#[test]
fn a_range_leaves_only_its_own_values_of_a_key() {
    let (_cluster, mut client) = start(&["max_parallel_workers_per_gather = 0"]);
    client.run(
        "CREATE TABLE bookings AS
             SELECT i AS id, date '2020-01-01' + i / 25 AS day, i * 7919 % 1009 AS room FROM generate_series(1, 25000) i;
         ANALYZE bookings",
    );
    for query in [
        "SELECT day FROM bookings WHERE day > '2022-06-01' GROUP BY day",
        "SELECT DISTINCT day FROM bookings WHERE id > 22000",
        "SELECT DISTINCT room FROM bookings WHERE room BETWEEN 100 AND 200",
        // These conditions say nothing of the key.
        "SELECT DISTINCT room FROM bookings WHERE id > 22000",
        "SELECT DISTINCT b.day FROM bookings a JOIN bookings b USING (room) WHERE a.day > '2022-06-01'",
    ] {
        assert_rows_near(&mut client, query);
    }
}

#[test]
fn more_rows_than_planned_give_no_more_groups_than_the_key_has_values() {
    let (_cluster, mut client) = start(&["max_parallel_workers_per_gather = 0"]);
    create_tables(&mut client);
    assert_rows_near(
        &mut client,
        "SELECT tries FROM parcels WHERE lower(state) = 'sent' AND size::text = 'large' GROUP BY tries",
    );
}

#[test]
fn a_key_has_only_the_values_that_its_conditions_and_its_tables_rows_leave() {
    let (_cluster, mut client) = start(&["max_parallel_workers_per_gather = 0"]);
    create_tables(&mut client);
    client.run(
        "CREATE TABLE visits AS SELECT i AS id, floor(1000 ^ (abs(hashint4(i)) / 2.0 ^ 31))::int - 1 AS page,
             abs(hashint4(-i)) % 60 AS minute FROM generate_series(1, 24000) i; ANALYZE",
    );
    for query in [
        "SELECT DISTINCT page, minute FROM visits WHERE page = 1",
        "SELECT state FROM parcels WHERE lower(state) = 'sent' GROUP BY 1",
        "SELECT minute FROM visits WHERE minute BETWEEN 10 AND 14 GROUP BY 1",
        "SELECT page FROM visits WHERE id <= 1000 GROUP BY 1",
        "SELECT name FROM routes r JOIN parcels p ON route = r.id WHERE p.id <= 6000 AND r.id <= 5000 AND r.id > 20 GROUP BY 1",
        "SELECT DISTINCT r.name, r.id FROM routes r, parcels p WHERE r.id <= 30 AND p.id <= 1",
        "SELECT DISTINCT a.minute, b.page FROM visits a, visits b WHERE a.id <= 600 AND b.page IN (0, 1) AND b.id <= 300",
    ] {
        assert_rows_near(&mut client, query);
    }
}

#[test]
fn keys_keep_their_values_where_a_table_has_no_size_or_has_grown() {
    let (_cluster, mut client) =
        start(&["max_parallel_workers_per_gather = 0", "autovacuum = off"]);
    client.run(
        "CREATE EXTENSION file_fdw; CREATE SERVER files FOREIGN DATA WRAPPER file_fdw;
         COPY (SELECT generate_series(1, 5000)) TO PROGRAM 'cat > numbers';
         CREATE FOREIGN TABLE numbers (n int) SERVER files OPTIONS (filename 'numbers');
         CREATE TABLE orders (n int); INSERT INTO orders SELECT i / 2 FROM generate_series(1, 2000) i; ANALYZE numbers, orders;
         INSERT INTO orders SELECT i / 2 FROM generate_series(2001, 20000) i",
    );
    for table in ["numbers", "orders"] {
        assert_rows_near(&mut client, &format!("SELECT n FROM {table} GROUP BY 1"));
    }
}
