//! Tests that involve more than one server: standbys, shards, and another major version.

use pg_test::{Cluster, PRELOAD};
use postgres::Client;
use postgres::error::SqlState;

use crate::support::{Sql, preloaded};

const ESTIMATE: &str = "SELECT model_id, cpu_ms, logical_reads FROM estimate_resources('SELECT sum(price) FROM items WHERE kind + 0 < 7')";

fn estimate(client: &mut Client) -> (i64, f64, f64) {
    let row = client.query_one(ESTIMATE, &[]).unwrap();
    (row.get(0), row.get(1), row.get(2))
}

fn train(client: &mut Client) -> i64 {
    (1..30).for_each(|kind| {
        client.run(&format!("SELECT sum(price) FROM items WHERE kind + 0 < {kind}"))
    });
    client.value("SELECT resource_estimator.train()")
}

#[test]
fn a_standby_follows_new_models_and_captures_once_promoted() {
    let (primary, mut client) = preloaded(&[]);
    client.create_tables(2000);
    let standby = primary.standby().unwrap();
    let mut reader = standby.connect("test").unwrap();
    assert_eq!(estimate(&mut reader).0, 0);

    let model = train(&mut client);
    reader.eventually(&format!("SELECT model_id = {model} FROM estimate_resources('SELECT 1')"));
    assert_eq!(estimate(&mut reader), estimate(&mut client));
    assert!(reader.value::<bool>("SELECT cpu_ms > 0 FROM estimate_resources('DELETE FROM items')"));
    assert_eq!(reader.value::<i64>("SELECT count(*) FROM resource_estimator.evaluate()"), 11);
    assert_eq!(
        reader.fails("SELECT resource_estimator.train()"),
        SqlState::READ_ONLY_SQL_TRANSACTION
    );
    reader.run("TABLE items");
    assert!(
        reader.value::<bool>("SELECT queued = 0 AND dropped = 0 FROM resource_estimator.status")
    );

    standby.control("promote").unwrap();
    assert_eq!(reader.samples_from(&["TABLE items"]), 1);
    assert_eq!(estimate(&mut reader).0, model);
}

#[test]
fn shards_are_estimated_with_a_warning() {
    let (cluster, mut client) = preloaded(&[]);
    cluster
        .create_database("shard")
        .unwrap()
        .run("CREATE TABLE far AS SELECT generate_series(100, 199) AS id");
    client.run(&format!(
        "CREATE EXTENSION postgres_fdw;
         CREATE SERVER shard FOREIGN DATA WRAPPER postgres_fdw OPTIONS (host '{}', dbname 'shard', async_capable 'true');
         CREATE USER MAPPING FOR postgres SERVER shard OPTIONS (user 'postgres');
         CREATE TABLE sharded (id int) PARTITION BY RANGE (id);
         CREATE TABLE near PARTITION OF sharded FOR VALUES FROM (0) TO (100);
         CREATE FOREIGN TABLE far PARTITION OF sharded FOR VALUES FROM (100) TO (200) SERVER shard;
         INSERT INTO near SELECT generate_series(0, 99); ANALYZE sharded",
        cluster.host().display()
    ));
    let warned = |client: &mut Client, query: &str| {
        client.value::<bool>(&format!("SELECT warnings::text LIKE '%remote work is not counted%' FROM estimate_resources('{query}')"))
    };
    for query in [
        "TABLE sharded",
        "SELECT count(*) FROM far a JOIN far b USING (id)",
        "UPDATE far SET id = id",
        "INSERT INTO far VALUES (150)",
    ] {
        assert!(warned(&mut client, query), "{query}");
        assert_eq!(client.samples_from(&[query]), 1, "{query}");
    }
    assert!(!warned(&mut client, "SELECT * FROM sharded WHERE id < 50"));
    assert_eq!(client.samples_from(&["TABLE sharded"]), 1);
    assert_eq!(client.operator_sum("Foreign Scan", "actual_rows"), 101.0);
}

#[test]
#[ignore = "needs two servers: make test-all runs it"]
fn pg_upgrade_and_export_carry_models_to_a_new_major_version() {
    let old = Cluster::create("OLD_BINDIR", &[PRELOAD]).unwrap();
    old.control("start").unwrap();
    let mut client = old.create_database("test").unwrap();
    client.create_tables(2000);
    let model = train(&mut client);
    let contents = "SELECT md5(string_agg(q::text, '' ORDER BY sample_id)) || md5(min(m::text))
                    FROM resource_estimator.models m, resource_estimator.query_samples q WHERE sample_id <= last_sample_id";
    let (before, stored) = (estimate(&mut client), client.value::<String>(contents));
    let exported: Vec<u8> = client.value("SELECT resource_estimator.export_model()");
    // Debian's 15.20 gives every column an option that 18.6 rejects, so that pg_upgrade between
    // them fails on any table, with or without this extension.
    client
        .run("UPDATE pg_attribute SET attoptions = NULL WHERE attoptions::text LIKE '%pg_attver%'");
    old.control("stop").unwrap();

    let new = Cluster::create("STAGED_BINDIR", &[PRELOAD]).unwrap();
    new.upgrade_from(&old).unwrap();
    new.control("start").unwrap();
    let mut upgraded = new.connect("test").unwrap();
    assert_eq!(upgraded.value::<String>(contents), stored);
    upgraded.run("VACUUM ANALYZE");
    let mut other = new.create_database("other").unwrap();
    other.create_tables(2000);
    other.execute("SELECT resource_estimator.import_model($1)", &[&exported]).unwrap();
    // History too has to recognise the statement, although every OID has changed.
    for client in [&mut upgraded, &mut other] {
        let after = estimate(client);
        assert!(
            after.0 == model && (after.1 / before.1 - 1.0).abs() < 0.05 && after.2 == before.2,
            "{before:?} {after:?}"
        );
    }
    assert_eq!(train(&mut upgraded), model + 1);
}
