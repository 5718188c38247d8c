//! Compares reports with the server's own EXPLAIN, on plans that differ between major versions.

use serde_json::Value;

use crate::support::{PARALLEL, Sql, preloaded, start};

const QUERIES: [&str; 9] = [
    "SELECT 1",
    "SELECT name, sum(price) FROM items i JOIN kinds k ON k.id = kind WHERE i.id < 9000 GROUP BY 1 ORDER BY 2",
    "WITH a AS MATERIALIZED (TABLE kinds), b AS MATERIALIZED (SELECT id FROM a WHERE name > (SELECT min(note) FROM items))
     SELECT (SELECT note FROM items WHERE id = b.id) FROM b WHERE id NOT IN (SELECT kind FROM items)",
    "SELECT * FROM items WHERE kind = 3 OR price < 1 UNION ALL SELECT * FROM items WHERE id = 4",
    "UPDATE items SET note = E'a\\n  ->  b\\n<Node-Type>\"' WHERE note = E'\\n    ->  Seq Scan\\n\\n' RETURNING id",
    "WITH RECURSIVE r(n) AS (SELECT 1 UNION SELECT n + 1 FROM r WHERE n < 5) TABLE r",
    "SELECT id, rank() OVER (PARTITION BY kind ORDER BY price) FROM items EXCEPT SELECT id, 1 FROM kinds",
    r#"WITH "it's" AS MATERIALIZED (TABLE items) SELECT * FROM "it's" ORDER BY note"#,
    "INSERT INTO ruled VALUES (1)",
];

const RULES: &str = "CREATE TABLE ruled (id int); CREATE TABLE logged (id int);
    CREATE RULE log AS ON INSERT TO ruled DO ALSO (NOTIFY changed; INSERT INTO logged SELECT id FROM kinds)";

/// Removes what RESOURCES adds, and returns the reads that the nodes were given.
fn strip(node: &mut Value) -> f64 {
    let node = node.as_object_mut().unwrap();
    let own = node["Estimated Logical Reads"].as_f64().unwrap();
    node.retain(|key, _| !key.starts_with("Estimated ") && key != "Pipeline");
    let children = node.get_mut("Plans").and_then(Value::as_array_mut);
    own + children.into_iter().flatten().map(strip).sum::<f64>()
}

#[test]
fn the_option_only_adds_to_explain() {
    let (_cluster, mut client) = preloaded(&[]);
    client.create_tables(10_000);
    client.run(RULES);
    for settings in ["", PARALLEL] {
        client.run(settings);
        for query in QUERIES {
            let mut annotated =
                client.json(&format!("EXPLAIN (VERBOSE, RESOURCES, FORMAT JSON) {query}"));
            for plan in
                annotated.as_array_mut().unwrap().iter_mut().filter_map(Value::as_object_mut)
            {
                let total = plan.remove("Resources").unwrap()["Logical Reads"].as_f64().unwrap();
                let nodes = strip(&mut plan["Plan"]);
                assert!((nodes - total).abs() <= 5.0 + total / 100.0, "{query}: {nodes} {total}");
            }
            assert_eq!(
                annotated,
                client.json(&format!("EXPLAIN (VERBOSE, FORMAT JSON) {query}")),
                "{query}"
            );

            for format in ["text", "yaml", "xml"] {
                let [with, without] = ["on", "off"].map(|choice| {
                    client
                        .lines(&format!("EXPLAIN (FORMAT {format}, RESOURCES {choice}) {query}"))
                        .join("\n")
                });
                let mut rest = with.lines();
                assert!(without.lines().all(|line| rest.any(|other| other == line)), "{with}");
                let estimated = with.matches("Estimated: CPU").count()
                    + with.matches("Estimated CPU Time").count()
                    + with.matches("<Estimated-CPU-Time>").count();
                assert_eq!(
                    estimated,
                    annotated.to_string().matches("\"Node Type\":").count(),
                    "{with}"
                );
            }
        }
    }
}

#[test]
fn the_option_works_beside_the_others_and_in_functions() {
    let (_cluster, mut client) = start(&[]);
    client.create_tables(1000);
    client.run(
        "LOAD 'resource_estimator'; PREPARE p AS SELECT * FROM items WHERE id = $1;
         CREATE FUNCTION nested() RETURNS bigint LANGUAGE plpgsql IMMUTABLE AS 'BEGIN RETURN (SELECT count(*) FROM kinds); END';
         CREATE FUNCTION cpu() RETURNS float8 LANGUAGE plpgsql AS $$
         DECLARE plan json; BEGIN EXPLAIN (RESOURCES, FORMAT JSON) TABLE items INTO plan; RETURN plan #>> '{0,Resources,CPU Time}'; END $$",
    );
    for statement in [
        "EXECUTE p(1)",
        "SELECT nested() FROM items",
        "CREATE TABLE made AS TABLE items",
        "DECLARE c CURSOR FOR TABLE items",
    ] {
        let plans = client.json(&format!(
            "EXPLAIN (ANALYZE, BUFFERS, WAL, SETTINGS, RESOURCES, FORMAT JSON) {statement}"
        ));
        let plan = &plans[0];
        assert!(
            plan["Plan"]["Estimated CPU Time"].is_number()
                && plan["Resources"]["Confidence"].is_string()
                && plan["Execution Time"].is_number(),
            "{plans}"
        );
    }
    assert!(client.value::<f64>("SELECT cpu()") > 0.0 && client.value::<f64>("SELECT cpu()") > 0.0);
}

#[test]
fn the_report_has_explains_words_and_the_estimates_figures() {
    let (_cluster, mut client) = start(&[]);
    client.create_tables(10_000);
    client.run(RULES);
    for settings in ["", PARALLEL] {
        client.run(settings);
        for query in QUERIES {
            let report = client.json(&format!("SELECT explain_resources($q${query}$q$, 'JSON')"));
            let operators = report["operators"].as_array().unwrap();
            let explain = client.lines(&format!("EXPLAIN (COSTS OFF) {query}")).join(" ");
            let text = client.lines(&format!("SELECT explain_resources($q${query}$q$)"));
            assert!(text.iter().all(|line| line.chars().count() <= 120), "{text:#?}");
            for operator in operators.iter().filter(|operator| operator["parent_id"].is_number()) {
                let (title, name) =
                    (operator["title"].as_str().unwrap(), operator["operator"].as_str().unwrap());
                let last_word = name.rsplit(' ').next().unwrap();
                assert!(
                    explain.contains(&format!("->  {title}")) && title.contains(last_word),
                    "{operator}\n{explain}"
                );
                assert!(
                    operator["relation"].as_str().is_none_or(
                        |relation| title.contains(relation) || name == "Bitmap Index Scan"
                    ),
                    "{operator}"
                );
            }
            let total: f64 =
                client.value(&format!("SELECT cpu_ms FROM estimate_resources($q${query}$q$)"));
            for parts in [operators, report["pipelines"].as_array().unwrap()] {
                let sum: f64 = parts.iter().map(|part| part["cpu_ms"].as_f64().unwrap()).sum();
                assert!((sum / total - 1.0).abs() < 1e-9, "{query}");
            }
        }
    }
}

#[test]
fn the_queries_of_an_argument_are_not_the_statements_own() {
    let (_cluster, mut client) = preloaded(&[]);
    client.create_tables(1000);
    client.run(
        "CREATE FUNCTION hidden() RETURNS int SECURITY DEFINER LANGUAGE plpgsql AS $$
         DECLARE r record; BEGIN PERFORM FROM items; FOR r IN TABLE items LOOP END LOOP; RETURN 1; END $$;
         CREATE FUNCTION inlined() RETURNS int SECURITY DEFINER LANGUAGE sql AS 'SELECT min(id) FROM items';
         CREATE ROLE visitor; SET ROLE visitor; PREPARE p(int) AS SELECT $1",
    );
    let report = client
        .lines("SELECT explain_resources('EXECUTE p(hidden() + inlined())', execute => true)")
        .join("\n");
    assert!(report.contains("Result") && !report.contains("items"), "{report}");
    let plans = client.json("EXPLAIN (RESOURCES, FORMAT JSON) EXECUTE p(hidden() + inlined())");
    assert_eq!(plans[0]["Resources"]["Logical Reads"], 0);
}

#[test]
fn names_and_literals_survive_other_encodings() {
    let (cluster, mut admin) = preloaded(&[]);
    for (encoding, name) in [("WIN1252", "Área"), ("EUC_JP", "表")] {
        admin.run(&format!(
            "CREATE DATABASE \"{encoding}\" ENCODING '{encoding}' LOCALE 'C' TEMPLATE template0"
        ));
        let mut client = cluster.connect(encoding).unwrap();
        client.run(&format!(
            "CREATE EXTENSION resource_estimator; CREATE TABLE \"{name}\" AS SELECT 'a' AS note"
        ));
        let query = format!("SELECT * FROM \"{name}\" WHERE note = 'x{}'", name.repeat(100));
        assert!(
            client
                .lines(&format!("SELECT explain_resources($${query}$$)"))
                .concat()
                .contains(&name.repeat(100))
        );
        client.run("SET resource_estimator.max_logical_reads = 0; SET resource_estimator.over_limit = warn");
        client.run(&query);
    }
    assert_eq!(cluster.log().matches("The costliest operator is Seq Scan on ?").count(), 2);
}
