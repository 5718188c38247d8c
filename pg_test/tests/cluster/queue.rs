//! Tests the queue of samples in shared memory, and the background worker that writes them.

use postgres::error::SqlState;

use crate::support::{Sql, preloaded};

const NO_WRITER: &str =
    "SELECT count(*) = 0 FROM pg_stat_activity WHERE backend_type = 'resource_estimator writer'";

#[test]
fn samples_arrive_without_a_flush_and_the_writer_exits() {
    let (cluster, mut client) = preloaded(&[]);
    client.run("SELECT 1");
    client.eventually("SELECT samples = 1 AND queued = 0 FROM resource_estimator.status");
    // A database without the extension captures nothing, so watching from there starts no writer.
    cluster.connect("postgres").unwrap().eventually(NO_WRITER);
    assert_eq!(client.samples_from(&["SELECT 1", "SELECT 2"]), 2);
    assert!(client.value::<bool>(
        "SELECT preloaded AND dropped = 0 AND last_error IS NULL FROM resource_estimator.status"
    ));
}

#[test]
fn many_clients_and_databases_lose_nothing() {
    let (cluster, _client) = preloaded(&[]);
    let databases = ["a", "b", "c", "d"];
    let mut owners: Vec<_> =
        databases.iter().map(|name| cluster.create_database(name).unwrap()).collect();
    std::thread::scope(|scope| {
        for name in databases.iter().cycle().take(12) {
            let mut client = cluster.connect(name).unwrap();
            scope.spawn(move || (0..400).for_each(|_| client.run("SELECT 1")));
        }
    });
    for owner in &mut owners {
        assert_eq!(owner.samples(), 1200);
        assert_eq!(owner.value::<i64>("SELECT dropped FROM resource_estimator.status"), 0);
    }
}

#[test]
fn a_locked_table_fills_the_queue_and_nothing_else() {
    let (cluster, mut client) = preloaded(&[]);
    let mut locker = cluster.connect("test").unwrap();
    locker.run("BEGIN; LOCK resource_estimator.query_samples IN SHARE MODE");
    const STATEMENTS: i64 = 10_000;
    client.run(&"SELECT 1;".repeat(STATEMENTS as usize));
    let dropped: i64 = client.value("SELECT dropped FROM resource_estimator.status");
    assert!((1..STATEMENTS).contains(&dropped));
    assert_eq!(
        client.value::<i64>("SELECT queued FROM resource_estimator.status"),
        STATEMENTS - dropped
    );
    assert_eq!(
        locker.fails("SELECT resource_estimator.flush()"),
        SqlState::OBJECT_NOT_IN_PREREQUISITE_STATE
    );
    locker.run("ROLLBACK");
    assert_eq!(client.samples(), STATEMENTS - dropped);
    // Samples were dropped only once they had filled most of the ring's 1 MB.
    let bytes: i64 =
        client.value("SELECT sum(length(sample)) FROM resource_estimator.query_samples");
    assert!((700_000..1 << 20).contains(&bytes), "{bytes}");
    // These samples wrap around the end of the ring.
    assert_eq!(client.samples_from(&["SELECT 1"; 500]), 500);
}

#[test]
fn without_a_worker_slot_status_says_so() {
    let (_cluster, mut client) = preloaded(&["max_worker_processes = 0"]);
    client.run("SELECT 1");
    assert!(client.value::<bool>("SELECT queued = 1 AND last_error LIKE '%max_worker_processes%' FROM resource_estimator.status"));
}

#[test]
fn a_failing_insert_is_counted_and_named() {
    let (_cluster, mut client) = preloaded(&[]);
    client.run("ALTER TABLE resource_estimator.query_samples ADD CONSTRAINT refuse CHECK (false)");
    assert_eq!(client.samples_from(&["SELECT 1"]), 0);
    assert!(client.value::<bool>(
        "SELECT dropped = 1 AND last_error LIKE '%refuse%' FROM resource_estimator.status"
    ));
    client.run("ALTER TABLE resource_estimator.query_samples DROP CONSTRAINT refuse");
    assert_eq!(client.samples_from(&["SELECT 1"]), 1);
}

#[test]
fn the_writer_does_not_delay_database_commands() {
    let (cluster, client) = preloaded(&[]);
    drop(client);
    let mut admin = cluster.connect("postgres").unwrap();
    // An idle writer exits after 2 s, and the server waits 5 s for it, so without a shorter timeout
    // these commands would succeed anyway. The retries allow for a slow machine.
    admin.run("SET statement_timeout = '1500ms'");
    for (database, command) in [
        ("test", "CREATE DATABASE copy TEMPLATE test"),
        ("test", "ALTER DATABASE test RENAME TO renamed"),
        ("renamed", "DROP DATABASE renamed"),
    ] {
        let succeeds = |_| {
            assert_eq!(cluster.connect(database).unwrap().samples_from(&["SELECT 1"]), 1);
            admin.batch_execute(command).inspect_err(|error| println!("{error:?}")).is_ok()
        };
        assert!((0..10).any(succeeds), "{command}");
    }
    assert_eq!(cluster.connect("copy").unwrap().samples_from(&["SELECT 1"]), 1);
    cluster.control("restart").unwrap();
}

#[test]
fn a_table_that_the_extension_does_not_own_is_not_written() {
    let (cluster, _client) = preloaded(&[]);
    let mut client = cluster.connect("postgres").unwrap();
    client.run("CREATE SCHEMA resource_estimator; CREATE TABLE resource_estimator.query_samples (sample bytea)");
    client.run("SELECT 1");
    cluster
        .connect("test")
        .unwrap()
        .eventually("SELECT last_error LIKE '%are missing' IS TRUE FROM resource_estimator.status");
    assert_eq!(client.fails("CREATE EXTENSION resource_estimator"), SqlState::DUPLICATE_SCHEMA);
}

#[test]
fn nothing_is_written_to_a_published_table() {
    let (_cluster, mut client) = preloaded(&["wal_level = logical"]);
    client.run("CREATE PUBLICATION everything FOR ALL TABLES");
    client.run("SELECT 1");
    assert_eq!(client.samples(), 0);
    assert!(
        client.value::<bool>(
            "SELECT last_error LIKE '%FOR ALL TABLES' FROM resource_estimator.status"
        )
    );
    assert_eq!(
        client.fails("SELECT resource_estimator.measure('SELECT 1')"),
        SqlState::OBJECT_NOT_IN_PREREQUISITE_STATE
    );
    client.run("ALTER TABLE resource_estimator.query_samples SET UNLOGGED");
    assert_eq!(client.samples_from(&["SELECT 1"]), 1);
    // With neither table published, only calibration's own tables can be the reason to refuse.
    client.run("ALTER TABLE resource_estimator.models SET UNLOGGED");
    assert_eq!(
        client.fails("SELECT resource_estimator.calibrate('1s')"),
        SqlState::OBJECT_NOT_IN_PREREQUISITE_STATE
    );
}

#[test]
fn default_privileges_do_not_apply_to_the_extensions_objects() {
    let (cluster, _client) = preloaded(&[]);
    let mut client = cluster.connect("postgres").unwrap();
    client.run(r#"CREATE ROLE "App %"; CREATE SCHEMA "a b""#);
    for objects in ["TABLES", "SEQUENCES", "FUNCTIONS", "SCHEMAS"] {
        client.run(&format!(r#"ALTER DEFAULT PRIVILEGES GRANT ALL ON {objects} TO "App %""#));
    }
    client.run(r#"CREATE EXTENSION resource_estimator SCHEMA "a b"; GRANT USAGE ON SCHEMA "a b" TO PUBLIC; SET ROLE "App %""#);
    assert!(!client.value::<bool>(
        "SELECT has_table_privilege('resource_estimator.query_samples', 'TRIGGER, INSERT, SELECT')
             OR has_sequence_privilege('resource_estimator.models_model_id_seq', 'UPDATE')
             OR has_function_privilege('resource_estimator.calibrate(interval)', 'EXECUTE')
             OR has_schema_privilege('resource_estimator', 'CREATE')"
    ));
    assert!(client.value::<bool>(r#"SELECT cpu_ms > 0 FROM "a b".estimate_resources('SELECT 1')"#));
}
