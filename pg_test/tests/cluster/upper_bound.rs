//! Tests the upper bound, by which a simple plan passes a limit without an estimate.
//!
//! With a damaged model, a statement that needs an estimate leaves an error in `status`. That shows
//! which statements the bound has passed.

use postgres::Client;

use crate::support::{Sql, preloaded};

const LOOKUP: &str = "SELECT kind FROM items WHERE id = 7";

struct Server {
    _cluster: pg_test::Cluster,
    client: Client,
}

impl Server {
    fn start() -> Self {
        let (_cluster, mut client) = preloaded(&["resource_estimator.track = none"]);
        client.create_tables(20_000);
        client.run(
            "SELECT resource_estimator.import_model(resource_estimator.export_model());
             UPDATE resource_estimator.models SET model = 'damaged'",
        );
        Self { _cluster, client }
    }

    /// Returns whether the statement passes a limit on reads without an estimate.
    fn passes(&mut self, statement: &str, max_reads: f64) -> bool {
        // The error names the model, so a new number tells a new error from an earlier one.
        let model: i64 = self
            .client
            .value("UPDATE resource_estimator.models SET model_id = DEFAULT RETURNING model_id");
        self.client
            .run(&format!("SET resource_estimator.max_logical_reads = {}", max_reads as i64));
        self.client.run(statement);
        self.client.run("RESET resource_estimator.max_logical_reads");
        self.client.value(&format!(
            "SELECT last_error LIKE '%model {model} %' IS NOT TRUE FROM resource_estimator.status"
        ))
    }

    fn reads(&mut self, statement: &str) -> f64 {
        self.client.value(&format!(
            "SELECT logical_reads FROM resource_estimator.measure($q${statement}$q$)"
        ))
    }
}

#[test]
fn only_a_simple_plan_passes_without_an_estimate() {
    let mut server = Server::start();
    server.client.run("CREATE UNIQUE INDEX ON items (note); CREATE FUNCTION twice(i int) RETURNS int IMMUTABLE LANGUAGE plpgsql AS 'BEGIN RETURN 2 * i; END'");
    for statement in [
        "SELECT 1",
        LOOKUP,
        "SELECT * FROM items WHERE id = 7 AND kind + 1 > 0 LIMIT 1",
        "SELECT id FROM kinds WHERE name = 'none'",
        "SELECT b.kind FROM items a JOIN items b ON b.id = a.kind * 100 WHERE a.id = 7",
    ] {
        assert!(server.passes(statement, 1e6), "{statement}");
    }
    for statement in [
        "SELECT twice(kind) FROM items WHERE id = 7",
        "SELECT repeat(note, kind) FROM items WHERE id = 7",
        "SELECT kind FROM items WHERE id = 7 AND note ~ 'a.*b'",
        "SELECT generate_series(1, kind) FROM items WHERE id = 7",
        "SELECT (SELECT max(note) FROM items) FROM items WHERE id = 7",
        "SELECT query_to_xml('TABLE kinds', true, true, '')",
        "SELECT 1e131071 FROM items WHERE id = 7",
        "SELECT kind FROM items WHERE id < 7",
        "SELECT kind FROM items WHERE id IN (7, 8)",
        "SELECT kind FROM items WHERE note IS NULL",
        "SELECT id FROM items WHERE price = 7",
        "SELECT kind FROM items WHERE id = 7 FOR UPDATE",
        "UPDATE items SET kind = 7 WHERE id = 7",
        "CREATE TABLE made AS SELECT kind FROM items WHERE id = 7",
    ] {
        assert!(!server.passes(statement, 1e9), "{statement}");
    }
}

#[test]
fn no_statement_passes_a_limit_that_it_really_exceeds() {
    let mut server = Server::start();
    server.client.run(
        "CREATE TABLE documents (id int PRIMARY KEY, body text);
         ALTER TABLE documents ALTER body SET STORAGE EXTERNAL;
         INSERT INTO documents SELECT i, repeat('x', CASE i WHEN 7 THEN 5000000 ELSE 1 END) FROM generate_series(1, 2000) i;
         CREATE TABLE wide (a varchar(500), b varchar(500), c varchar(500), d char(2000));
         ALTER TABLE wide ALTER a SET STORAGE EXTERNAL, ALTER b SET STORAGE EXTERNAL, ALTER c SET STORAGE EXTERNAL, ALTER d SET STORAGE PLAIN;
         INSERT INTO wide SELECT x, x, x, '' FROM repeat('x', 500) x, generate_series(1, 60);
         CREATE TABLE emptied AS TABLE items; DELETE FROM emptied WHERE id > 1;
         CREATE TABLE hot (id int PRIMARY KEY, value int, filler char(500)); CREATE INDEX ON hot (value);
         INSERT INTO hot SELECT i, i, '' FROM generate_series(1, 20000) i; ANALYZE",
    );
    let hot_row = "SELECT value FROM hot WHERE id = 7";
    assert!(server.passes(hot_row, 100.0));
    // The versions stay while the transaction is open.
    server.client.run("BEGIN; DO 'BEGIN FOR i IN 1..3000 LOOP UPDATE hot SET value = -i WHERE id = 7; END LOOP; END'");
    for statement in [
        hot_row,
        "SELECT id FROM documents WHERE id = 7 AND body < 'y'",
        "SELECT id FROM emptied",
        "SELECT FROM wide WHERE a < b OR b < c",
    ] {
        let reads = server.reads(statement);
        assert!(reads > 100.0 && !server.passes(statement, reads), "{statement}: {reads}");
    }
    assert!(server.passes("SELECT id FROM documents WHERE id = 7", 100.0));
}
