//! A search of a GIN index is estimated from the rows that the index holds for its keys.

use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};

use postgres::Client;

use crate::outcome::Outcome;
use crate::support::{Sql, preloaded, start};

/// Creates `notes`, in which `even` and `odd` fill posting trees of several leaves, `red` always comes
/// with `apple`, and `early` is on the first pages alone.
fn create_notes(client: &mut Client) {
    client.run(
        "CREATE EXTENSION pg_trgm; CREATE EXTENSION hstore; CREATE EXTENSION btree_gin;
         CREATE TABLE notes WITH (autovacuum_enabled = off) AS
             SELECT i AS id, body, to_tsvector('simple', body) AS terms, ARRAY[i % 2, 100 + i % 997] AS tags,
                    jsonb_build_object('shelf', jsonb_build_object('row', i % 50)) AS fields,
                    hstore('k' || i % 400, 'v') AS pairs, i / 2000 AS shelf
             FROM generate_series(1, 60000) i,
                  concat_ws(' ', CASE WHEN i % 2 = 0 THEN 'even' ELSE 'odd' END, 'word' || i % 3001,
                            CASE WHEN i % 89 = 0 THEN 'red apple' END, CASE WHEN i <= 2000 THEN 'early' END) body;
         CREATE INDEX notes_terms ON notes USING gin (terms); CREATE INDEX ON notes USING gin (body gin_trgm_ops);
         CREATE INDEX ON notes USING gin (tags); CREATE INDEX ON notes USING gin (fields jsonb_path_ops);
         CREATE INDEX ON notes USING gin (pairs); CREATE INDEX ON notes USING gin (shelf);
         SET enable_seqscan = off; SET default_text_search_config = simple",
    );
    client.run("VACUUM ANALYZE notes");
}

fn search(client: &mut Client, filter: &str) -> Outcome {
    Outcome::of(client, &format!("SELECT max(id) FROM notes WHERE {filter}"))
}

#[test]
fn each_operator_class_gives_its_rows_and_their_pages() {
    let (_cluster, mut client) = start(&[]);
    create_notes(&mut client);
    client.run("INSERT INTO notes (id, body, terms, tags) VALUES (0, '', '', '{NULL}'), (0, NULL, NULL, '{}')");
    client.run("VACUUM notes");
    for filter in [
        "terms @@ 'even'",
        "terms @@ 'early'",
        "terms @@ 'word7'",
        "terms @@ 'absent'",
        "terms @@ 'zzz'",
        "terms @@ 'red & apple'",
        "terms @@ 'red' AND terms @@ 'apple' AND terms @@ 'odd'",
        "terms @@ 'red & !apple'",
        "terms @@ 'early | word7'",
        "terms @@ 'word12:*'",
        "terms @@ plainto_tsquery('red apple')",
        "terms @@ 'early' OR tags @> '{107}'",
        "body LIKE '%d apple%'",
        "body ~ 'word123[0-4]'",
        "tags @> '{1, 107}'",
        "tags && '{107, 108, 5000}'",
        r#"fields @> '{"shelf": {"row": 7}}'"#,
        r#"fields @> '{"shelf": {"row": 70}}'"#,
        "pairs ?& '{k1, k2}'",
        "pairs ? 'k1' AND pairs ? 'k2'",
        "shelf BETWEEN 10 AND 11",
        "terms @@ 'even & early'",
        "pairs ?| '{k1, k2, k3}'",
    ] {
        let outcome = search(&mut client, filter);
        let ratio = (outcome.estimated + 3.0) / (outcome.actual + 3.0);
        assert!((0.67..=1.5).contains(&ratio), "{filter}: {outcome:?}");
    }
}

#[test]
fn a_search_that_cannot_be_counted_has_a_range_that_holds() {
    let (_cluster, mut client) = start(&[]);
    create_notes(&mut client);
    client.run(
        "CREATE TABLE fresh (id int, tags int[], pad text) WITH (autovacuum_enabled = off);
         CREATE INDEX ON fresh USING gin (tags);
         INSERT INTO fresh SELECT i, ARRAY[i % 10], repeat('x', 200) FROM generate_series(1, 20000) i;
         ANALYZE fresh",
    );
    // All of its rows are in the pending list.
    Outcome::of(&mut client, "SELECT max(id) FROM fresh WHERE tags @> '{7}'").assert_near();
    client.run(
        "DROP INDEX fresh_tags_idx; CREATE INDEX ON fresh USING gin (tags) WHERE id < 0;
         INSERT INTO fresh SELECT -i, ARRAY[i % 10], repeat('x', 200) FROM generate_series(1, 3000) i;
         ANALYZE fresh",
    );
    let partial =
        Outcome::of(&mut client, "SELECT max(pad) FROM fresh WHERE tags @> '{7}' AND id < 0");
    assert!(partial.range.contains(&partial.actual), "{partial:?}");
    let many: Vec<String> = (100..300).map(|tag| tag.to_string()).collect();
    for filter in [
        "terms @@ '!red'",
        "terms @@ 'even & odd'",
        "tags @> '{}'",
        &format!("tags && '{{{}}}'", many.join(",")),
    ] {
        let outcome = search(&mut client, filter);
        assert!(outcome.range.contains(&outcome.actual), "{filter}: {outcome:?}");
    }
}

#[test]
fn the_index_tells_nothing_to_a_role_that_may_not_read_every_row() {
    let (_cluster, mut client) = start(&[]);
    create_notes(&mut client);
    client.run(
        "CREATE ROLE clerk; CREATE VIEW recent AS SELECT * FROM notes WHERE id > 5000;
         GRANT SELECT ON recent TO clerk; DELETE FROM pg_statistic WHERE starelid = 'notes'::regclass",
    );
    let tells = |client: &mut Client| {
        let [present, absent] = ["d apple", "d grape"].map(|words| {
            let query = format!("SELECT max(id) FROM recent WHERE body LIKE '%{words} early%'");
            let row =
                client.query_one("SELECT logical_reads FROM estimate_resources($1)", &[&query]);
            row.unwrap().get::<_, f64>(0)
        });
        present != absent
    };
    assert!(tells(&mut client));
    client.run("SET ROLE clerk");
    assert!(!tells(&mut client));
}

#[test]
fn a_captured_search_has_the_same_notices_and_counts_one_scan() {
    static NOTICES: AtomicUsize = AtomicUsize::new(0);
    let (cluster, mut client) = preloaded(&[]);
    create_notes(&mut client);
    let mut config = cluster.config("test");
    config.notice_callback(|_| _ = NOTICES.fetch_add(1, Relaxed));
    let mut client = config.connect(postgres::NoTls).unwrap();
    client.run("SET enable_seqscan = off; SET default_text_search_config = english; BEGIN");
    let [plain, captured] = ["none", "top"].map(|track| {
        client.run(&format!("SET resource_estimator.track = {track}"));
        client.run("SELECT count(*) FROM notes WHERE terms @@ plainto_tsquery('the')");
        client.run("SELECT count(*) FROM notes WHERE terms @@ plainto_tsquery('red')");
        NOTICES.swap(0, Relaxed)
    });
    assert!(plain > 0 && captured == plain, "{plain} and {captured}");
    assert_eq!(client.value::<i64>("SELECT pg_stat_get_xact_numscans('notes_terms'::regclass)"), 4);

    // A cached plan outlives its configuration, and this one never parses its query.
    client.run(
        "CREATE TEXT SEARCH CONFIGURATION gone (COPY = simple); SET default_text_search_config = gone;
         PREPARE nothing AS SELECT id FROM notes WHERE terms @@ to_tsquery('red') LIMIT 0;
         EXECUTE nothing; SET default_text_search_config = gone; DROP TEXT SEARCH CONFIGURATION gone;
         EXECUTE nothing",
    );
}

#[test]
fn an_index_that_is_written_and_vacuumed_meanwhile_fails_no_estimate() {
    let (cluster, mut client) = start(&[]);
    client.run(
        "CREATE TABLE busy (id int, tags int[]); CREATE INDEX ON busy USING gin (tags) WITH (fastupdate = off);
         INSERT INTO busy SELECT i, ARRAY[i % 2, i] FROM generate_series(1, 30000) i; ANALYZE busy;
         SET enable_seqscan = off",
    );
    let (mut writer, is_done) = (cluster.connect("test").unwrap(), AtomicBool::new(false));
    std::thread::scope(|scope| {
        scope.spawn(|| {
            for _ in 0..4 {
                writer.run(
                    "INSERT INTO busy SELECT i, ARRAY[i % 2, -i] FROM generate_series(1, 30000) i",
                );
                writer.run("DELETE FROM busy WHERE id > 1000");
                writer.run("VACUUM busy");
            }
            is_done.store(true, Relaxed);
        });
        let query = "SELECT logical_reads FROM estimate_resources('SELECT id FROM busy WHERE tags && ''{0, 1, -9}''')";
        while !is_done.load(Relaxed) {
            assert!(client.value::<f64>(query) > 1.0);
        }
    });
}
