//! Generated SQL gives the same rows, notices and errors with the library loaded and without it.

use std::sync::mpsc;

use pg_test::Cluster;
use postgres::SimpleQueryMessage;
use rand::seq::IndexedRandom;
use rand::{Rng, SeedableRng};
use rand_pcg::Pcg64Mcg;

use crate::support::{CAPTURE_EVERYTHING, PARALLEL, Sql};

const SCHEMA: &str = "
    CREATE TABLE parts (id int, kind int, price numeric, note text) PARTITION BY RANGE (id);
    CREATE TABLE parts_1 PARTITION OF parts FOR VALUES FROM (MINVALUE) TO (300);
    CREATE TABLE parts_2 PARTITION OF parts DEFAULT;
    CREATE INDEX ON parts (id);
    INSERT INTO parts TABLE items;
    CREATE TABLE copies (LIKE items INCLUDING ALL, CHECK (price < 99), FOREIGN KEY (kind) REFERENCES kinds);
    CREATE FUNCTION tell() RETURNS trigger LANGUAGE plpgsql AS $$
        BEGIN RAISE NOTICE '% leaves %', TG_OP, (SELECT count(*) FROM copies); RETURN NULL; END $$;
    CREATE TRIGGER tell AFTER INSERT OR UPDATE OR DELETE ON copies EXECUTE FUNCTION tell();
    CREATE FUNCTION strict_name(k int) RETURNS text LANGUAGE plpgsql STABLE AS $$
        DECLARE n text; BEGIN SELECT name INTO STRICT n FROM kinds WHERE id = k; RETURN n; END $$;
    CREATE FUNCTION careful(k int) RETURNS int LANGUAGE plpgsql AS $$
        BEGIN RETURN (SELECT sum(100 / (id - k)) FROM kinds WHERE id < 5); EXCEPTION WHEN division_by_zero THEN RETURN -1; END $$;
    CREATE FUNCTION custom(k int) RETURNS int LANGUAGE plpgsql AS $$
        BEGIN IF k = 42 THEN RAISE 'é' USING ERRCODE = 'ZZ042', DETAIL = 'd', HINT = 'h', COLUMN = 'c', DATATYPE = 't'; END IF; RETURN k; END $$;
    CREATE FUNCTION few(k int) RETURNS SETOF int LANGUAGE sql AS 'SELECT id FROM kinds WHERE id < k % 3 ORDER BY 1';
    CREATE FUNCTION endless(k int) RETURNS int LANGUAGE plpgsql AS 'BEGIN RETURN (SELECT endless(k + 1) FROM kinds LIMIT 1); END';
    ANALYZE";

/// Each `<name>` is replaced by one of its choices, and `<n>` by a number.
const GRAMMAR: &[(&str, &[&str])] = &[
    (
        "<statement>",
        &[
            "<query>",
            "<query>",
            "<query>",
            "<query>",
            "<write>",
            "<write>",
            "<setting>",
            "BEGIN; DECLARE c SCROLL CURSOR FOR <rows> ORDER BY 1, 2; FETCH <n> c; FETCH BACKWARD 3 c; FETCH ABSOLUTE 2 c; COMMIT",
            "DECLARE h CURSOR WITH HOLD FOR <rows> ORDER BY 1, 2; COMMIT; FETCH <n> h; CLOSE h",
            "BEGIN; SAVEPOINT s; <write>; ROLLBACK TO s; <query>; COMMIT",
            "BEGIN READ ONLY; <query>; <write>; COMMIT",
            "PREPARE p (int) AS SELECT * FROM <table> WHERE id > $1 AND kind = <n>; EXECUTE p (<n>); DEALLOCATE p",
            "DO 'DECLARE r record; BEGIN FOR r IN <rows> ORDER BY 1, 2 LOOP EXIT WHEN r.id > <n>; RAISE NOTICE ''%'', r; END LOOP; END'",
            "EXPLAIN (COSTS OFF) <query>",
            "CREATE TEMP TABLE made AS <rows>; SELECT count(*) FROM made; DROP TABLE made",
            "SELECT endless(<n>)",
        ],
    ),
    (
        "<query>",
        &[
            "<rows>",
            "SELECT a.kind, sum(a.price), count(b.id) FROM <table> a <join> <table> b ON b.id = a.<key> WHERE <condition> GROUP BY ROLLUP (1)",
            "<rows> <set> <rows>",
            "SELECT id, sum(v) OVER (PARTITION BY id % 7 ORDER BY id, v) FROM (<rows>) s",
            "WITH c AS MATERIALIZED (<rows>) SELECT count(*), max(y.v) FROM c x JOIN c y ON x.id = y.v",
            "WITH RECURSIVE r (i) AS (SELECT <n> UNION SELECT i / 2 FROM r) SELECT i, few(i) FROM r",
            "SELECT k.id, s.v FROM kinds k, LATERAL (SELECT <value> AS v FROM <table> a WHERE a.id > k.id ORDER BY a.id LIMIT 2) s",
            "SELECT DISTINCT v FROM (<rows>) s ORDER BY 1 LIMIT <n>",
            "SELECT a.id FROM items a WHERE <condition> FOR UPDATE",
        ],
    ),
    ("<rows>", &["SELECT a.id, <value> AS v FROM <table> a WHERE <condition>"]),
    (
        "<write>",
        &[
            "INSERT INTO copies SELECT * FROM items a WHERE <condition> ORDER BY id",
            "INSERT INTO copies SELECT * FROM items a WHERE <condition> AND price < 99 ORDER BY id ON CONFLICT (id) DO UPDATE SET kind = (SELECT max(id) FROM kinds)",
            "UPDATE copies a SET (kind, note) = (SELECT id + <n> / 90, name FROM kinds WHERE id = a.kind) WHERE id = <n> RETURNING *",
            "WITH gone AS (DELETE FROM copies a WHERE <condition> RETURNING id) SELECT count(*) FROM gone",
            "MERGE INTO parts p USING kinds k ON p.id = k.id + <n> WHEN MATCHED AND k.id < 3 THEN UPDATE SET price = p.price + 1",
        ],
    ),
    (
        "<condition>",
        &[
            "a.id < <n>",
            "a.kind = <n>",
            "(a.kind = <n> OR a.id = <n>)",
            "a.kind IN (<n>, <n>) AND a.price > 20",
            "length(a.note) > a.kind",
            "EXISTS (SELECT FROM kinds WHERE id = a.id - <n>)",
            "a.kind NOT IN (SELECT id FROM kinds WHERE id > <n>)",
            "a.price > (SELECT avg(price) FROM items WHERE kind = a.kind) + 30",
            "a.id = (SELECT max(id) - <n> FROM items)",
            "(a.id, a.kind) < (<n>, 5)",
            "a.id = ANY (ARRAY(SELECT few(<n>)))",
        ],
    ),
    (
        "<value>",
        &[
            "a.kind",
            "a.kind",
            "a.id % 9",
            "a.id % 9",
            "careful(a.kind)",
            "length(strict_name(a.kind + <n> / 80))",
            "custom(a.kind)",
            "100 / (a.id - <n>)",
            "(SELECT id FROM kinds WHERE id / 2 = a.id - 150 - <n>)",
            "CASE WHEN a.price > 50 THEN a.kind END",
        ],
    ),
    ("<table>", &["items", "items", "parts"]),
    ("<key>", &["id", "kind"]),
    ("<join>", &["JOIN", "LEFT JOIN", "FULL JOIN"]),
    ("<set>", &["UNION", "UNION ALL", "EXCEPT", "INTERSECT ALL"]),
    (
        "<setting>",
        &[
            "SET enable_<method> = off",
            "SET enable_<method> = off",
            "RESET ALL",
            "SET work_mem = 64",
            "<parallel>",
        ],
    ),
    ("<method>", &["hashjoin", "nestloop", "mergejoin", "seqscan", "indexscan", "hashagg", "sort"]),
    ("<parallel>", &[PARALLEL]),
];

fn expand(text: &str, random: &mut Pcg64Mcg) -> String {
    let mut text = text.to_owned();
    loop {
        let placeholders =
            GRAMMAR.iter().filter_map(|(name, choices)| Some((text.find(name)?, name, choices)));
        match placeholders.min() {
            Some((_, name, choices)) => {
                text = text.replacen(name, choices.choose(random).unwrap(), 1)
            }
            None if text.contains("<n>") => {
                text = text.replacen("<n>", &random.random_range(0..100).to_string(), 1)
            }
            None => return text,
        }
    }
}

/// Runs the statements in a new cluster. Returns everything that a client can see of each, and the
/// number of samples that were captured.
fn transcript(settings: &[&str], statements: &[String]) -> (Vec<String>, i64) {
    let cluster =
        Cluster::start(&[&["autovacuum = off", "max_stack_depth = 500kB"], settings].concat())
            .unwrap();
    let (sender, notices) = mpsc::channel();
    let mut config = cluster.config("postgres");
    let mut client = config
        .notice_callback(move |notice| sender.send(format!("{notice:?}")).unwrap())
        .connect(postgres::NoTls)
        .unwrap();
    client.create_tables(600);
    client.run(SCHEMA);
    if !settings.is_empty() {
        client.run("CREATE EXTENSION resource_estimator");
    }
    let run = |sql: &String| {
        let mut seen: Vec<String> = match client.simple_query(sql) {
            Ok(messages) => (messages.iter())
                .map(|message| match message {
                    SimpleQueryMessage::Row(row) => {
                        format!("{:?}", (0..row.len()).map(|at| row.get(at)).collect::<Vec<_>>())
                    }
                    SimpleQueryMessage::CommandComplete(rows) => format!("{rows} rows"),
                    _ => String::new(),
                })
                .collect(),
            // How deep the stack gets depends on the frames of the hooks.
            Err(error) if sql.contains("endless") => vec![format!("ERROR {:?}", error.code())],
            // Which process meets an error first is chance.
            Err(error) => vec![
                format!("ERROR {error:?}")
                    .replace("\\nparallel worker", "")
                    .replace("Some(\"parallel worker\")", "None"),
            ],
        };
        seen.sort();
        client.run("ROLLBACK; CLOSE ALL; DEALLOCATE ALL; DROP TABLE IF EXISTS made");
        seen.extend(notices.try_iter());
        seen.join("\n")
    };
    let transcript = statements.iter().map(run).collect();
    (transcript, if settings.is_empty() { 0 } else { client.samples() })
}

#[test]
fn the_library_changes_nothing_that_a_client_sees() {
    let mut random = Pcg64Mcg::seed_from_u64(4);
    let statements: Vec<String> = (0..1200).map(|_| expand("<statement>", &mut random)).collect();
    let (plain, _) = transcript(&[], &statements);
    let (loaded, samples) = transcript(
        &[pg_test::PRELOAD, CAPTURE_EVERYTHING, "resource_estimator.track = 'all'"],
        &statements,
    );
    for ((sql, plain), loaded) in statements.iter().zip(&plain).zip(&loaded) {
        assert_eq!(plain, loaded, "{sql}");
    }
    let errors = plain.iter().filter(|seen| seen.starts_with("ERROR")).count();
    assert!((100..600).contains(&errors) && samples > 1000, "{errors} errors, {samples} samples");
    assert!(
        !plain.iter().any(|seen| seen.contains("SqlState(E42")),
        "the generator wrote invalid SQL"
    );
}
