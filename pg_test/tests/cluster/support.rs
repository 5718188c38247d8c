//! Helpers that the cluster tests share.

use std::time::{Duration, Instant};

use pg_test::{Cluster, PRELOAD};
use postgres::Client;
use postgres::error::SqlState;
use postgres::types::FromSqlOwned;

pub const CAPTURE_EVERYTHING: &str = "resource_estimator.max_samples_per_second = -1";

/// Returns whether the extension's background workers have all exited.
pub const IDLE: &str =
    "SELECT count(*) = 0 FROM pg_stat_activity WHERE backend_type LIKE 'resource_estimator %'";

/// Makes even small tables worth two workers.
pub const PARALLEL: &str = "SET parallel_setup_cost = 0; SET parallel_tuple_cost = 0;
    SET min_parallel_table_scan_size = 0; SET min_parallel_index_scan_size = 0";

/// Starts a preloaded cluster that captures everything, and connects to its database `test`.
pub fn preloaded(settings: &[&str]) -> (Cluster, Client) {
    start(&[&[PRELOAD, CAPTURE_EVERYTHING], settings].concat())
}

/// Starts a cluster without autovacuum or background training, and connects to its database `test`,
/// which has the extension.
pub fn start(settings: &[&str]) -> (Cluster, Client) {
    let cluster = Cluster::start(
        &[&["autovacuum = off", "resource_estimator.auto_train = off"], settings].concat(),
    )
    .unwrap();
    let client = cluster.create_database("test").unwrap();
    (cluster, client)
}

/// Shorthands for running SQL in a test. Each panics on an outcome that it does not expect.
pub trait Sql {
    fn run(&mut self, sql: &str);
    fn value<T: FromSqlOwned>(&mut self, sql: &str) -> T;
    fn fails(&mut self, sql: &str) -> SqlState;
    /// Returns the first column of every row, as the server prints it.
    fn lines(&mut self, sql: &str) -> Vec<String>;

    fn json(&mut self, sql: &str) -> serde_json::Value {
        serde_json::from_str(&self.lines(sql).join("\n")).unwrap()
    }

    /// Returns the server's major version.
    fn version(&mut self) -> i32 {
        self.value("SELECT current_setting('server_version_num')::int / 10000")
    }

    /// Makes a parallel worker run every statement that it safely can.
    fn force_parallel_workers(&mut self) {
        let name = if self.version() < 16 { "force_parallel_mode" } else { "debug_parallel_query" };
        self.run(&format!("SET {name} = on"));
    }

    /// Creates `items` with `rows` rows, and `kinds` with 100.
    fn create_tables(&mut self, rows: u32) {
        self.run(&format!(
            "CREATE TABLE kinds AS SELECT k AS id, md5(k::text) AS name FROM generate_series(0, 99) k;
             CREATE TABLE items AS
                 SELECT i AS id, i % 100 AS kind, (i::bigint * 7919 % 10007)::numeric / 100 AS price,
                        md5(i::text) AS note
                 FROM generate_series(1, {rows}) i;
             ALTER TABLE kinds ADD PRIMARY KEY (id);
             ALTER TABLE items ADD PRIMARY KEY (id);
             CREATE INDEX ON items (kind); CREATE INDEX ON items (price)"
        ));
        self.run("VACUUM ANALYZE");
    }

    /// Removes all samples, runs `statements`, and returns the number of samples that they leave.
    fn samples_from(&mut self, statements: &[&str]) -> i64 {
        self.run("SELECT resource_estimator.reset_samples()");
        statements.iter().for_each(|statement| self.run(statement));
        self.samples()
    }

    fn samples(&mut self) -> i64 {
        self.run("SELECT resource_estimator.flush()");
        self.value("SELECT count(*) FROM resource_estimator.query_samples")
    }

    /// Sums a column of `operator_samples` over the rows of one operator.
    fn operator_sum(&mut self, operator: &str, column: &str) -> f64 {
        self.value(&format!("SELECT sum({column}) FROM resource_estimator.operator_samples WHERE operator = '{operator}'"))
    }

    /// Waits for a condition that another process brings about.
    fn eventually(&mut self, condition: &str) {
        let deadline = Instant::now() + Duration::from_secs(60);
        while !self.value::<bool>(condition) {
            assert!(Instant::now() < deadline, "never true: {condition}");
            std::thread::sleep(Duration::from_millis(20));
        }
    }
}

impl Sql for Client {
    #[track_caller]
    fn lines(&mut self, sql: &str) -> Vec<String> {
        let first = |message: &postgres::SimpleQueryMessage| match message {
            postgres::SimpleQueryMessage::Row(row) => row.get(0).map(str::to_owned),
            _ => None,
        };
        match self.simple_query(sql) {
            Ok(messages) => messages.iter().filter_map(first).collect(),
            Err(error) => panic!("{sql}\n{error:?}"),
        }
    }

    #[track_caller]
    fn run(&mut self, sql: &str) {
        if let Err(error) = self.batch_execute(sql) {
            panic!("{sql}\n{error:?}");
        }
    }

    #[track_caller]
    fn value<T: FromSqlOwned>(&mut self, sql: &str) -> T {
        match self.query_one(sql, &[]).and_then(|row| row.try_get(0)) {
            Ok(value) => value,
            Err(error) => panic!("{sql}\n{error:?}"),
        }
    }

    #[track_caller]
    fn fails(&mut self, sql: &str) -> SqlState {
        self.batch_execute(sql).expect_err(sql).code().expect("a server error").clone()
    }
}

/// Creates `attachments`, in which every tenth value of `data` has 50 kB that do not compress.
pub fn attachments(client: &mut Client) {
    client.run(
        "CREATE TABLE attachments AS
             SELECT i AS id, (SELECT string_agg(sha512((i * 1000 + k)::text::bytea), '')
                              FROM generate_series(1, CASE WHEN i % 10 = 0 THEN 800 ELSE 1 END) k) AS data
             FROM generate_series(1, 2000) i;
         ANALYZE attachments",
    );
}

/// Runs `query`, and returns its sample.
pub fn measured(client: &mut Client, query: &str) -> resource_model::Sample {
    client.execute("SELECT resource_estimator.measure($1)", &[&query]).unwrap();
    last_sample(client)
}

pub fn last_sample(client: &mut Client) -> resource_model::Sample {
    let stored: Vec<u8> = client.value(
        "SELECT sample FROM resource_estimator.query_samples ORDER BY sample_id DESC LIMIT 1",
    );
    resource_model::Sample::from_bytes(&stored).unwrap()
}
