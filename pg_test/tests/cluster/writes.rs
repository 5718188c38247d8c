//! Estimates of the reads of statements that write.

use postgres::Client;

use crate::outcome::Outcome;
use crate::support::{Sql, attachments, start};

#[test]
fn a_new_table_reads_the_catalogs_once() {
    let (_cluster, mut client) = start(&[]);
    client.run("CREATE TABLE words AS SELECT i AS id, md5(i::text) AS word FROM generate_series(1, 60000) i; ANALYZE words");
    // The first table that a connection creates also fills its caches.
    client.run("CREATE TABLE first AS SELECT * FROM words LIMIT 1");
    for query in ["SELECT 1 AS id", "SELECT * FROM words LIMIT 1", "TABLE words"] {
        Outcome::of(&mut client, &format!("CREATE TABLE copied AS {query}")).assert_near();
    }
}

#[test]
fn long_values_are_written_and_deleted_by_the_chunk() {
    let (_cluster, mut client) = start(&[]);
    attachments(&mut client);
    for statement in [
        "CREATE TABLE copied AS TABLE attachments",
        "DELETE FROM attachments",
        "INSERT INTO attachments TABLE attachments",
    ] {
        Outcome::of(&mut client, statement).assert_near();
    }
}

#[test]
fn an_old_row_is_fetched_again_for_returning() {
    let (_cluster, mut client) = start(&[]);
    client.run("CREATE TABLE teams AS SELECT generate_series(1, 5000) AS id; ALTER TABLE teams ADD PRIMARY KEY (id); ANALYZE teams");
    let [plain, returning] = ["", "RETURNING id"].map(|clause| {
        let outcome = Outcome::of(&mut client, &format!("DELETE FROM teams {clause}"));
        outcome.estimated / outcome.actual
    });
    assert!(
        [plain, returning].iter().all(|ratio| (0.75..1.33).contains(ratio)),
        "{plain} {returning}"
    );
}

#[test]
fn spare_room_makes_scattered_updates_hot() {
    let (_cluster, mut client) = start(&[]);
    for (table, fill) in [("packed", 100), ("roomy", 70)] {
        client.run(&format!(
            "CREATE TABLE {table} WITH (fillfactor = {fill}) AS
                 SELECT i AS id, i * 7919 % 10 AS kind, 0 AS visits FROM generate_series(1, 30000) i;
             CREATE INDEX ON {table} (id); CREATE INDEX ON {table} (kind, id); CREATE INDEX ON {table} ((-id));
             ANALYZE {table}"
        ));
        Outcome::of(&mut client, &format!("UPDATE {table} SET visits = 1 WHERE kind = 3"))
            .assert_near();
    }
    // No update of a column in an index's predicate is HOT.
    client.run("VACUUM FULL roomy");
    client.run("CREATE INDEX ON roomy (id) WHERE visits = 0");
    Outcome::of(&mut client, "UPDATE roomy SET visits = 1 WHERE kind = 3").assert_near();
}

#[test]
fn earlier_updates_leave_room_for_hot_ones() {
    let (_cluster, mut client) = start(&["enable_seqscan = off"]);
    client.run(
        "CREATE TABLE visits WITH (autovacuum_enabled = off) AS
             SELECT i AS id, i * 7919 % 400 AS site, 0 AS hits, repeat('x', 100) AS page FROM generate_series(1, 30000) i;
         CREATE INDEX ON visits (id); CREATE INDEX ON visits (site); CREATE INDEX ON visits ((-id));
         CREATE INDEX ON visits (site, id); CREATE INDEX ON visits (id, site); ANALYZE visits",
    );
    let reads = |client: &mut Client, filter: &str| {
        let outcome = Outcome::of(client, &format!("UPDATE visits SET hits = 1 WHERE {filter}"));
        outcome.assert_near();
        outcome.actual
    };
    // The first update also reads the indexes' metapages.
    client.run("UPDATE visits SET hits = 1 WHERE id = 1");
    let loaded = ["id = 9000", "site = 7"].map(|filter| reads(&mut client, filter));
    // A few of these are HOT, and the server counts those before it counts the others.
    client.run("BEGIN; UPDATE visits SET page = '' WHERE id % 2 = 0 AND id > 20000; UPDATE visits SET page = '' WHERE id > 29000");
    let estimate = "SELECT logical_reads FROM estimate_resources('UPDATE visits SET hits = 1 WHERE id = 5000')";
    assert!(client.value::<f64>(estimate) > loaded[0] / 2.0);
    client.run("ROLLBACK; SELECT pg_stat_force_next_flush()");
    client.run("SELECT pg_stat_reset()");
    // Each round updates about one row of each page.
    for round in 0..20 {
        client.run(&format!("UPDATE visits SET hits = 2 WHERE id % 53 = {round}"));
        client.run("VACUUM visits");
    }
    client.run("SELECT pg_stat_force_next_flush()");
    let in_service = ["id = 19000", "site = 8"].map(|filter| reads(&mut client, filter));
    assert!(
        loaded[0] > 2.0 * in_service[0] && loaded[1] > 2.0 * in_service[1],
        "{loaded:?} {in_service:?}"
    );
}

#[test]
fn rising_keys_go_straight_to_the_last_leaf() {
    let (_cluster, mut client) = start(&[]);
    let rows = |from: u32, to: u32| {
        format!(
            "SELECT lpad(i::text, 90, '0') AS rising, repeat(md5(i::text), 3) AS scattered FROM generate_series({from}, {to}) i"
        )
    };
    client.run(&format!("CREATE TABLE events AS {}; ANALYZE events", rows(1, 30000)));
    for key in ["rising", "rising DESC", "scattered"] {
        client.run(&format!(
            "CREATE INDEX first ON events ({key}); CREATE INDEX second ON events ({key})"
        ));
        let outcome =
            Outcome::of(&mut client, &format!("INSERT INTO events {}", rows(30001, 32000)));
        assert!((0.7..1.4).contains(&(outcome.estimated / outcome.actual)), "{key}: {outcome:?}");
        client.run("DROP INDEX first, second");
    }
}

#[test]
fn sequences_conflicts_and_locks_read_pages_of_their_own() {
    let (_cluster, mut client) = start(&[]);
    client.run(
        "CREATE TABLE serials (id serial, n int); CREATE TABLE identities (id int GENERATED ALWAYS AS IDENTITY, n int);
         CREATE TABLE counts AS SELECT generate_series(1, 20000) AS id, 0 AS n; ALTER TABLE counts ADD PRIMARY KEY (id)",
    );
    client.run("VACUUM ANALYZE counts");
    for statement in [
        "SELECT * FROM counts FOR UPDATE",
        "INSERT INTO serials (n) SELECT n FROM counts",
        "INSERT INTO identities (n) SELECT n FROM counts",
        "INSERT INTO counts SELECT id + 10000, 1 FROM counts ON CONFLICT (id) DO UPDATE SET n = 1",
    ] {
        let outcome = Outcome::of(&mut client, statement);
        assert!(
            (0.7..1.4).contains(&(outcome.estimated / outcome.actual)),
            "{statement}: {outcome:?}"
        );
    }
}

/// Makes 20,000 rows of `stock`, and 2,000 `known` rows that match them and 2,000 `unknown` ones.
fn stock(client: &mut Client) {
    client.run(
        "CREATE TABLE stock AS SELECT i AS id, 0 AS amount, md5(i::text) AS code FROM generate_series(1, 20000) i;
         ALTER TABLE stock ADD PRIMARY KEY (id); CREATE INDEX ON stock (code);
         CREATE TABLE known AS SELECT 10 * i AS id FROM generate_series(1, 2000) i;
         CREATE TABLE unknown AS SELECT -id AS id FROM known; ANALYZE",
    );
}

#[test]
fn a_merge_counts_as_the_command_of_its_action() {
    let (_cluster, mut client) = start(&[]);
    stock(&mut client);
    for action in [
        "DO NOTHING",
        "DELETE",
        "UPDATE SET amount = 1",
        "UPDATE SET code = 'a'",
        "DELETE WHEN NOT MATCHED THEN DO NOTHING",
    ] {
        let merge =
            format!("MERGE INTO stock USING known k ON stock.id = k.id WHEN MATCHED THEN {action}");
        let outcome = Outcome::of(&mut client, &merge);
        outcome.assert_near();
        assert!(!outcome.warns("unknown action"), "{outcome:?}");
    }
}

#[test]
fn the_range_of_a_merge_reaches_from_no_change_to_all() {
    let (_cluster, mut client) = start(&[]);
    stock(&mut client);
    for source in ["known", "unknown"] {
        let merge = format!(
            "MERGE INTO stock USING {source} s ON stock.id = s.id WHEN NOT MATCHED THEN INSERT VALUES (s.id, 0, 'new')"
        );
        Outcome::of(&mut client, &merge).assert_doubted("unknown action");
    }
}

#[test]
fn a_merge_that_deletes_follows_the_cascade() {
    let (_cluster, mut client) = start(&[]);
    stock(&mut client);
    client.run(
        "DELETE FROM known WHERE id > 2000;
         CREATE TABLE moves AS SELECT id AS item FROM stock;
         ALTER TABLE moves ADD FOREIGN KEY (item) REFERENCES stock ON DELETE CASCADE; ANALYZE",
    );
    let merge =
        |actions: &str| format!("MERGE INTO stock USING known k ON stock.id = k.id {actions}");
    Outcome::of(&mut client, &merge("WHEN MATCHED THEN DELETE")).assert_near();
    // An update that leaves the key alone scans no referring table.
    Outcome::of(&mut client, &merge("WHEN MATCHED THEN UPDATE SET code = 'a'")).assert_near();
    for test in ["k.id + stock.amount > 0", "k.id + stock.amount < 0"] {
        let actions =
            format!("WHEN MATCHED AND {test} THEN DELETE WHEN MATCHED THEN UPDATE SET amount = 1");
        Outcome::of(&mut client, &merge(&actions)).assert_doubted("unknown action");
    }
}

#[test]
fn the_range_of_an_insert_reaches_from_all_rows_conflicting_to_none() {
    let (_cluster, mut client) = start(&[]);
    stock(&mut client);
    for source in ["known", "unknown"] {
        for action in
            ["NOTHING", "UPDATE SET amount = 1 WHERE stock.amount < 0", "UPDATE SET code = 'a'"]
        {
            let insert = format!(
                "INSERT INTO stock SELECT id, 0, 'new' FROM {source} ON CONFLICT (id) DO {action}"
            );
            let outcome = Outcome::of(&mut client, &insert);
            assert!(outcome.range.contains(&outcome.actual), "{insert}: {outcome:?}");
        }
    }
}
