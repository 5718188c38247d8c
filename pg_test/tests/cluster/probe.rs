//! The probe is right where the plan is wrong, and its reports say what it saw.
//!
//! The checks are on reads, which do not depend on the machine. The budgets are generous, so that a
//! busy machine still sees enough.

use postgres::Client;

use crate::support::{PARALLEL, Sql, start};

/// The columns `x` and `y` are equal, so that the planner expects a hundredth of the rows that match.
pub const TWINS: &str = "
    CREATE TABLE twins AS SELECT g AS id, g % 100 AS x, g % 100 AS y, md5(g::text) AS note FROM generate_series(1, 300000) g;
    ALTER TABLE twins ADD PRIMARY KEY (id)";
pub const MISJUDGED: &str =
    "SELECT max(b.note) FROM twins a JOIN twins b ON b.id = a.id + 1 WHERE a.x = 3 AND a.y = 3";

#[derive(Debug)]
pub struct Probed {
    pub reads: f64,
    pub low: f64,
    pub high: f64,
    pub probe_ms: f64,
    pub warnings: Vec<String>,
}

impl Probed {
    #[track_caller]
    pub fn of(client: &mut Client, statement: &str, budget: &str) -> Self {
        let question = "SELECT * FROM probe_resources($1, budget => $2::text::interval)";
        let row = client.query_one(question, &[&statement, &budget]).expect(statement);
        Self {
            reads: row.get("logical_reads"),
            low: row.get("logical_reads_low"),
            high: row.get("logical_reads_high"),
            probe_ms: row.get("probe_ms"),
            warnings: row.get("warnings"),
        }
    }

    pub fn warns(&self, part: &str) -> bool {
        self.warnings.iter().any(|warning| warning.contains(part))
    }
}

fn reads(client: &mut Client, function: &str, statement: &str) -> f64 {
    let mut transaction = client.transaction().unwrap();
    let question = format!("SELECT logical_reads::float8 FROM {function}($1)");
    transaction.query_one(&question, &[&statement]).expect(statement).get(0)
}

/// Asserts that the plan alone is over 2× off, and the probe within 1.5×.
#[track_caller]
fn assert_mended(client: &mut Client, statement: &str) {
    let actual = reads(client, "resource_estimator.measure", statement);
    let error = |estimate: f64| (estimate / actual).max(actual / estimate);
    let (plain, probed) =
        (reads(client, "estimate_resources", statement), Probed::of(client, statement, "2s"));
    assert!(error(plain) > 2.0, "{statement}: {plain} for {actual}");
    assert!(error(probed.reads) < 1.5, "{statement}: {probed:?} for {actual}");
}

fn with_twins() -> (pg_test::Cluster, Client) {
    let (cluster, mut client) = start(&["max_parallel_workers_per_gather = 0", "jit = off"]);
    client.run(TWINS);
    client.run("VACUUM ANALYZE");
    (cluster, client)
}

#[test]
fn dependent_columns_are_seen_through_every_kind_of_driver() {
    let (_cluster, mut client) = with_twins();
    let lookup = "(SELECT note FROM twins b WHERE b.id = a.id + 1)";
    for statement in [
        MISJUDGED.to_owned(),
        format!("SELECT max({lookup}) FROM twins a WHERE x = 3 AND y = 3"),
        format!(
            "WITH a AS MATERIALIZED (SELECT id FROM twins WHERE x = 3 AND y = 3) SELECT max({lookup}) FROM a"
        ),
        format!("SELECT max({lookup}) FROM twins a WHERE id < 60000 AND x = 3 AND y = 3"),
        "UPDATE twins SET note = random() WHERE x = 3 AND y = 3".to_owned(),
        format!("CREATE TABLE made AS {MISJUDGED}"),
    ] {
        assert_mended(&mut client, &statement);
        client.run("VACUUM twins");
    }
    client.run(PARALLEL);
    client.run("SET max_parallel_workers_per_gather = 2");
    assert!(client.lines(&format!("EXPLAIN {MISJUDGED}")).concat().contains("Gather"));
    assert_mended(&mut client, MISJUDGED);

    client.run(
        "RESET ALL; CREATE INDEX ON twins (x);
         CREATE TABLE parts (LIKE twins) PARTITION BY RANGE (id);
         CREATE TABLE parts_1 PARTITION OF parts FOR VALUES FROM (0) TO (50000);
         CREATE TABLE parts_2 PARTITION OF parts DEFAULT;
         INSERT INTO parts TABLE twins; ANALYZE parts",
    );
    assert!(client.lines(&format!("EXPLAIN {MISJUDGED}")).concat().contains("Bitmap Heap Scan"));
    assert_mended(&mut client, MISJUDGED);
    assert_mended(&mut client, &MISJUDGED.replace("twins a", "parts a"));
}

#[test]
fn a_sample_of_a_table_stands_for_all_of_it() {
    let (_cluster, mut client) = with_twins();
    // Every call takes a while and reads three pages, so that no budget here covers the table.
    client.run(
        "CREATE FUNCTION slow(n int) RETURNS int LANGUAGE plpgsql STABLE COST 1 AS
         $$ BEGIN FOR i IN 1..300 LOOP n := n + 0; END LOOP; RETURN (SELECT id FROM twins WHERE id = n); END $$",
    );
    let probed =
        Probed::of(&mut client, "SELECT sum(slow(id)) FROM twins WHERE id % 2 = 0", "300ms");
    let actual = 150_000.0 * 3.0;
    assert!((0.67..1.5).contains(&(probed.reads / actual)), "{probed:?}");
    assert!(probed.low < actual * 1.02 && actual < probed.high, "{probed:?}");
}

#[test]
fn late_rows_dead_rows_and_recursion_are_counted() {
    let (cluster, mut client) = with_twins();
    assert_mended(
        &mut client,
        "SELECT * FROM twins WHERE (id + 0) / 1000 > 250 ORDER BY id LIMIT 10",
    );
    assert_mended(
        &mut client,
        "WITH RECURSIVE r AS (SELECT 1 AS id UNION ALL SELECT t.id FROM r, LATERAL
             (SELECT id FROM twins WHERE id = r.id + 1 AND id < 9000 OFFSET 0) t) SELECT count(*) FROM r",
    );
    let mut holder = cluster.connect("test").unwrap();
    holder.run("BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT 1");
    client.run("DELETE FROM twins WHERE id <= 250000");
    assert_mended(&mut client, "SELECT note FROM twins ORDER BY id LIMIT 1 FOR UPDATE SKIP LOCKED");
}

#[test]
fn what_has_no_end_gets_a_lower_bound() {
    let (_cluster, mut client) = with_twins();
    let endless = "WITH RECURSIVE r AS (SELECT 1 AS n UNION ALL SELECT (SELECT x FROM twins WHERE id = n) FROM r) SELECT count(*) FROM r";
    let probed = Probed::of(&mut client, endless, "200ms");
    assert!(
        probed.warns("lower bound") && probed.low > 100.0 && probed.high > 50.0 * probed.low,
        "{probed:?}"
    );
}

#[test]
fn a_small_query_is_counted_and_the_probe_stops() {
    let (_cluster, mut client) = with_twins();
    let statement = "SELECT max(note) FROM twins WHERE id < 300";
    let actual = reads(&mut client, "resource_estimator.measure", statement);
    // The statement's timeout would end a probe that used its budget.
    client.run("SET statement_timeout = '1min'");
    let probed = Probed::of(&mut client, statement, "1h");
    assert!(
        (probed.reads - actual).abs() <= 1.0 && probed.probe_ms > 0.0,
        "{probed:?} for {actual}"
    );
}

#[test]
fn the_reports_say_what_was_seen_and_what_to_do() {
    let (_cluster, mut client) = with_twins();
    client.run(
        r#"CREATE SCHEMA "My Schema"; CREATE TABLE "My Schema"."T'1" AS SELECT x AS "a b", y FROM twins LIMIT 1000;
           ANALYZE "My Schema"."T'1""#,
    );
    let statement = r#"SELECT * FROM "My Schema"."T''1" WHERE "a b" = 3 AND y = $1"#;
    // The budget is 2 ms, which a busy machine may take away whole.
    let ask = format!(
        "SELECT explain_resources('{statement}', params => '{{3}}', probe => true, format => 'json')"
    );
    let report = (0..100)
        .map(|_| client.json(&ask))
        .find(|own| own["operators"][0]["rows_basis"] == "counted")
        .unwrap();
    assert_eq!(report["operators"][0]["rows"], 10.0);
    assert!(report["elapsed_ms"].as_f64() > Some(0.0) && report["probe_ms"].as_f64() > Some(0.0));

    let plain = statement.replace("''", "'").replace("$1", "3");
    let explain = |options: &str| format!("EXPLAIN ({options}) {plain}");
    for options in
        ["RESOURCES, PROBE", "PROBE, RESOURCES, ANALYZE", "RESOURCES, PROBE, FORMAT YAML"]
    {
        let mut texts = (0..100).map(|_| client.lines(&explain(options)).join("\n"));
        assert!(
            texts.any(|text| text.contains("counted") && text.contains("CREATE STATISTICS")),
            "{options}"
        );
    }
    assert!(
        client.json(&explain("RESOURCES, PROBE, FORMAT JSON"))[0]["Resources"]["Probe Time"]
            .is_number()
    );
    assert!(!client.lines(&explain("RESOURCES, PROBE off")).concat().contains("Probe time"));
    assert_eq!(client.fails(&explain("PROBE")).code(), "22023");

    client.run(report["misestimate"]["remedy"].as_str().unwrap());
    assert!(client.lines(&explain("COSTS"))[0].contains("rows=10 "));
}

#[test]
fn the_arguments_are_checked_and_old_calls_stay_unique() {
    let (_cluster, mut client) = with_twins();
    for budget in ["0", "-1s", "61min", "1 year"] {
        assert_eq!(
            client.fails(&format!("SELECT probe_resources('SELECT 1', NULL, '{budget}')")).code(),
            "22023"
        );
    }
    assert!(client.value::<bool>("SELECT probe_resources(NULL) IS NULL"));
    assert_eq!(client.fails("SELECT probe_resources('SELECT * FROM missing')").code(), "42P01");
    assert_eq!(client.fails("SELECT probe_resources('SELECT $1::int', '{1,2}')").code(), "22023");
    assert!(
        Probed::of(&mut client, "SELECT * FROM twins WHERE x = $1", "1s").warns("has no value")
    );
    for arguments in ["", ", 'json'", ", 'stable', true", ", format => 'text'", ", probe => false"]
    {
        let report =
            client.lines(&format!("SELECT explain_resources('SELECT 1'{arguments})")).concat();
        assert!(report.contains("Result") && !report.contains("basis"), "{arguments}");
    }
    let report = client
        .lines("SELECT explain_resources('SELECT * FROM twins WHERE id = $1', params => '{42}')");
    assert!(report.concat().contains("(id = 42)"));
}

#[test]
fn a_wide_range_of_a_heavy_query_hints_at_the_probe() {
    let (_cluster, mut client) = with_twins();
    let mut hints = |statement: &str| {
        client.value::<bool>(&format!(
            "SELECT warnings::text ~ 'probe_resources' FROM estimate_resources($${statement}$$)"
        ))
    };
    assert!(hints(
        "SELECT count(*) FROM twins a, twins b WHERE reverse(a.note) LIKE 'a%' AND a.x + b.x = 3"
    ));
    assert!(!hints("SELECT * FROM twins WHERE id = 1"));
}

/// Returns the rows that a probe expects of the first node with this operator, and the true ones.
fn rows_of(client: &mut Client, statement: &str, operator: &str) -> [f64; 2] {
    ["probe => true", "execute => true"].map(|option| {
        let report = client.json(&format!(
            "SELECT explain_resources($${statement}$$, format => 'json', {option})"
        ));
        let node = report["operators"]
            .as_array()
            .unwrap()
            .iter()
            .find(|own| own["operator"] == operator)
            .expect(statement);
        node.get("actual").unwrap_or(node)["rows"].as_f64().unwrap().round()
    })
}

#[test]
fn a_join_looks_its_sample_up_and_keeps_its_kind() {
    let (_cluster, mut client) = with_twins();
    // The declared rows make the planner hash the table, which the default budget cannot read whole.
    client.run(
        "CREATE FUNCTION wanted() RETURNS TABLE (id bigint) LANGUAGE plpgsql STABLE ROWS 1000000 AS
         'BEGIN RETURN QUERY SELECT nullif(g / 2 * 1000 + g / 2 % 2 * 3, 4000)::bigint FROM generate_series(0, 59) g; END';
         SET enable_nestloop = off; SET enable_mergejoin = off",
    );
    let inner = "twins t WHERE t.id = w.id AND t.x = 3 AND t.y = 3 AND t.x + 0 = 3";
    for statement in [
        format!("SELECT count(*) FROM wanted() w, {inner}"),
        format!("SELECT count(*) FROM wanted() w, {inner} AND t.x + w.id < 20000"),
        format!("SELECT count(*) FROM wanted() w WHERE EXISTS (SELECT FROM {inner})"),
        format!("SELECT count(*) FROM wanted() w WHERE NOT EXISTS (SELECT FROM {inner})"),
        format!(
            "SELECT count(*) FROM wanted() w LEFT JOIN {} WHERE t.note IS NULL",
            inner.replace("WHERE", "ON")
        ),
    ] {
        // A busy machine may take the budget away.
        let mut tries = (0..20).map(|_| rows_of(&mut client, &statement, "Hash Join"));
        assert!(tries.any(|[probed, actual]| actual > 0.0 && probed == actual), "{statement}");
    }
}

#[test]
fn a_bitmap_is_sampled_all_over_whether_it_is_lossy_or_not() {
    let (_cluster, mut client) = with_twins();
    client.run(
        "CREATE INDEX ON twins (x); SET enable_seqscan = off; SET enable_indexscan = off;
         CREATE FUNCTION slow(n int) RETURNS int LANGUAGE plpgsql STABLE COST 1 AS
         $$ BEGIN FOR i IN 1..900 LOOP n := n + 0; END LOOP; RETURN (SELECT x FROM twins b WHERE x = -n - 1); END $$",
    );
    // Only the second half of the table has rows that pass.
    let statement = "SELECT count(slow(id)) FROM twins WHERE x < 10 AND id + 0 > 150000";
    for work_mem in ["4MB", "64kB"] {
        client.run(&format!("SET work_mem = '{work_mem}'"));
        let actual = reads(&mut client, "resource_estimator.measure", statement);
        let probed = Probed::of(&mut client, statement, "200ms");
        assert!((0.67..1.5).contains(&(probed.reads / actual)), "{probed:?} for {actual}");
    }
}

#[test]
fn a_small_filtered_table_is_counted_before_its_rows_fan_out() {
    let (_cluster, mut client) = with_twins();
    client.run("CREATE TABLE names AS SELECT g AS id, md5(g::text) AS name FROM generate_series(0, 1499) g; ANALYZE names");
    // Each of the ten rows would take a budget of its own.
    let statement = "SELECT count(*) FROM names n, LATERAL (SELECT FROM twins WHERE x = n.id OFFSET 0) t WHERE n.id % 150 = 0 AND n.id % 50 = 0";
    let mut tries = (0..20).map(|_| rows_of(&mut client, statement, "Seq Scan"));
    assert!(tries.any(|rows| rows == [10.0; 2]));
}
