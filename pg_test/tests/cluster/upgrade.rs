//! Upgrades an installation that the previous release's own library has made and filled.

use std::path::{Path, PathBuf};

use pg_test::Cluster;
use postgres::NoTls;

use crate::releases::OBJECTS;
use crate::support::{Sql, preloaded};

const QUERY: &str = "SELECT kind, sum(price) FROM items GROUP BY 1 ORDER BY 2";
/// Digests the samples and the models that the previous release has stored.
const STORED: &str = "
    SELECT (SELECT count(*) || md5(string_agg(sample, '' ORDER BY sample_id)) FROM resource_estimator.query_samples
            WHERE sample_id <= (SELECT sample_id FROM last_stored))
        || (SELECT count(*) || md5(string_agg(model, '' ORDER BY model_id)) FROM resource_estimator.models
            WHERE model_id <= (SELECT model_id FROM last_stored))";

/// The files of the server's installation that hold the previous release, until this is dropped.
struct OldFiles(Vec<(PathBuf, Vec<u8>)>);

impl OldFiles {
    fn install(cluster: &Cluster) -> Self {
        let release = PathBuf::from(std::env::var_os("OLD_RELEASE").unwrap());
        let mut client = cluster.connect("postgres").unwrap();
        let built = release.join(format!("build/pg{}", client.version()));
        let mut folder =
            |name: &str| {
                PathBuf::from(client.value::<String>(&format!(
                    "SELECT setting FROM pg_config WHERE name = '{name}'"
                )))
            };
        let files = [
            (built, folder("PKGLIBDIR"), "resource_estimator.so"),
            (release, folder("SHAREDIR").join("extension"), "resource_estimator.control"),
        ];
        Self(
            files
                .into_iter()
                .map(|(from, to, name)| {
                    let current = std::fs::read(to.join(name)).unwrap();
                    replace(&to.join(name), &std::fs::read(from.join(name)).unwrap());
                    (to.join(name), current)
                })
                .collect(),
        )
    }
}

impl Drop for OldFiles {
    fn drop(&mut self) {
        self.0.iter().for_each(|(path, current)| replace(path, current));
    }
}

/// Makes a new file, because a running server has the old one mapped.
fn replace(path: &Path, bytes: &[u8]) {
    let permissions = path.metadata().unwrap().permissions();
    std::fs::remove_file(path).unwrap();
    std::fs::write(path, bytes).unwrap();
    std::fs::set_permissions(path, permissions).unwrap();
}

/// Fills the database `old`, and returns the digest of what it stores.
fn fill(cluster: &Cluster) -> String {
    let mut old = cluster.create_database("old").unwrap();
    assert!(
        old.value::<bool>(
            "SELECT current_setting('resource_estimator.cancel_cpu_ms', true) IS NULL"
        )
    );
    old.create_tables(20_000);
    old.run("SELECT resource_estimator.calibrate('3s')");
    (0..60).for_each(|_| old.run(QUERY));
    old.run(&format!(
        "SELECT resource_estimator.train(); SET resource_estimator.track = none;
         CREATE ROLE analyst LOGIN IN ROLE pg_read_all_stats;
         CREATE VIEW estimated AS SELECT * FROM estimate_resources('{QUERY}');
         CREATE VIEW reported AS SELECT * FROM explain_resources('{QUERY}');
         CREATE VIEW evaluated AS SELECT * FROM resource_estimator.evaluate();
         CREATE VIEW operators AS TABLE resource_estimator.operator_samples;
         CREATE VIEW state AS TABLE resource_estimator.status;
         GRANT SELECT ON ALL TABLES IN SCHEMA public TO analyst;
         GRANT EXECUTE ON FUNCTION resource_estimator.measure, resource_estimator.evaluate TO analyst"
    ));
    old.run(
        "CREATE TABLE recorded AS TABLE estimated;
         CREATE TABLE last_stored AS SELECT max(sample_id) AS sample_id, (SELECT max(model_id) FROM resource_estimator.models) AS model_id
         FROM resource_estimator.query_samples",
    );
    old.value(STORED)
}

/// Checks what a user of the previous release relies on, without writing.
fn check_reading(cluster: &Cluster, database: &str, stored: &str) {
    let mut owner = cluster.connect(database).unwrap();
    owner.run("SET resource_estimator.track = none");
    assert_eq!(owner.value::<String>(STORED), stored);
    assert!(owner.value::<bool>(
        "SELECT e.model_id = r.model_id AND e.logical_reads / r.logical_reads BETWEEN 0.95 AND 1.05
                AND e.cpu_ms / r.cpu_ms BETWEEN 0.8 AND 1.25
         FROM estimated e, recorded r"
    ));
    owner.run("SET resource_estimator.max_logical_reads = 50; SET resource_estimator.over_limit_low_confidence = reject");
    assert_eq!(owner.fails(QUERY), crate::admission::REFUSED);

    let mut analyst = cluster.config(database).user("analyst").connect(NoTls).unwrap();
    for view in ["estimated", "reported", "operators", "state"] {
        assert!(!analyst.lines(&format!("SELECT v::text FROM {view} v")).is_empty(), "{view}");
    }
    assert!(!owner.lines("RESET ALL; SELECT v::text FROM evaluated v").is_empty());
}

/// Checks that samples are still captured, and that old and new ones train together.
fn check_learning(cluster: &Cluster, database: &str) {
    let mut owner = cluster.connect(database).unwrap();
    let before = owner.samples();
    owner.run(QUERY);
    let mut analyst = cluster.config(database).user("analyst").connect(NoTls).unwrap();
    analyst.run(&format!("SELECT resource_estimator.measure('{QUERY}')"));
    assert_eq!(owner.samples(), before + 2);
    owner.run("BEGIN; SELECT resource_estimator.train()");
    assert!(owner.value::<bool>("SELECT e.model_id > r.model_id FROM estimated e, recorded r"));
    owner.run("ROLLBACK");
}

fn check_new_functions(cluster: &Cluster, database: &str) {
    let mut analyst = cluster.config(database).user("analyst").connect(NoTls).unwrap();
    assert!(analyst.value::<bool>(&format!(
        "SELECT p.logical_reads > 0 AND d.elapsed_ms > 0 FROM probe_resources('{QUERY}') p, estimate_duration('{QUERY}') d"
    )));
    analyst.run("TABLE resource_estimator.activity");
}

fn restore(cluster: &Cluster, dump: &str, database: &str) {
    let script = cluster.host().join("dump.sql");
    std::fs::write(&script, dump).unwrap();
    cluster.connect("postgres").unwrap().run(&format!("CREATE DATABASE {database}"));
    let mut psql = cluster.client_command("psql");
    pg_test::run(
        psql.args(["--no-psqlrc", "--set=ON_ERROR_STOP=1", database, "--file"]).arg(script),
    )
    .unwrap();
}

#[test]
#[ignore = "needs a build of the previous release: make test-upgrade runs it"]
fn an_installation_of_the_previous_release_keeps_working() {
    let (cluster, mut fresh) = preloaded(&[]);
    let objects = fresh.lines(OBJECTS);
    let dump = || pg_test::run(cluster.client_command("pg_dump").arg("old")).unwrap();

    let old_files = OldFiles::install(&cluster);
    cluster.control("restart").unwrap();
    let stored = fill(&cluster);
    let (old_dump, standby) = (dump(), cluster.standby().unwrap());
    drop(old_files);

    // The standby gets the new library first, as is usual, and then the primary.
    for server in [&standby, &cluster] {
        server.control("restart").unwrap();
        check_reading(server, "old", &stored);
    }
    check_learning(&cluster, "old");

    let mut old = cluster.connect("old").unwrap();
    old.run("ALTER EXTENSION resource_estimator UPDATE");
    standby.connect("old").unwrap().eventually("SELECT to_regproc('probe_resources') IS NOT NULL");
    restore(&cluster, &old_dump, "dumped_before");
    restore(&cluster, &dump(), "dumped_after");
    for (server, database) in [
        (&standby, "old"),
        (&cluster, "old"),
        (&cluster, "dumped_before"),
        (&cluster, "dumped_after"),
    ] {
        check_reading(server, database, &stored);
        check_new_functions(server, database);
    }
    for database in ["old", "dumped_before", "dumped_after"] {
        check_learning(&cluster, database);
        let mut client = cluster.connect(database).unwrap();
        client.run("REVOKE ALL ON ALL FUNCTIONS IN SCHEMA resource_estimator FROM analyst");
        assert_eq!(client.lines(OBJECTS), objects, "{database}");
    }
}
