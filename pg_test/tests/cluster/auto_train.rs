//! Tests when background training runs, and which of its models become active.

use postgres::Client;

use crate::support::{IDLE, Sql, preloaded};

const ON: &str = "resource_estimator.auto_train = on";

/// Returns a query whose filter keeps 2% of the rows, where the planner expects a third.
fn query(number: u32) -> String {
    format!(
        "SELECT max(b.note) FROM items a, LATERAL (SELECT * FROM items WHERE id = a.id OFFSET 0) b WHERE a.kind + a.id + {number} < a.id + {number} + 2"
    )
}

fn run(client: &mut Client, numbers: std::ops::Range<u32>) {
    numbers.for_each(|number| client.run(&query(number)));
}

#[test]
fn a_workload_alone_leads_to_a_good_model() {
    let (cluster, mut client) = preloaded(&[ON]);
    client.create_tables(5000);
    let error = format!(
        "SELECT e.logical_reads / m.logical_reads FROM estimate_resources('{0}') e, resource_estimator.measure('{0}') m",
        query(1000)
    );
    assert!(client.value::<f64>(&error) > 5.0);
    run(&mut client, 0..100);
    client.eventually("SELECT active_model_id > 0 FROM resource_estimator.status");
    assert!((0.8..1.25).contains(&client.value::<f64>(&error)));
    assert!(client.value::<bool>(
        "SELECT source = 'auto_train' AND report #> '{contest,ratio_error}' < report #> '{contest,rival_ratio_error}'
         FROM resource_estimator.models WHERE active"
    ));
    // Without new samples, the trainer does not start again.
    cluster.connect("postgres").unwrap().eventually(IDLE);
    assert!(client.value::<bool>("SELECT last_error IS NULL FROM resource_estimator.status"));
}

#[test]
fn a_worse_model_is_not_activated() {
    let (_cluster, mut client) = preloaded(&[]);
    client.create_tables(5000);
    run(&mut client, 0..60);
    let good: i64 = client.value("SELECT resource_estimator.train()");
    // The newest fifth is the validation set, and the training set has nothing like it.
    client.run(&format!("SELECT resource_estimator.reset_samples(); {}", "SELECT 1;".repeat(80)));
    run(&mut client, 100..119);
    client.run(&format!("SET {ON}"));
    run(&mut client, 119..120);
    client.eventually("SELECT count(*) = 2 FROM resource_estimator.models");
    assert_eq!(client.value::<i64>("SELECT active_model_id FROM resource_estimator.status"), good);
    assert!(client.value::<bool>(&format!(
        "SELECT source = 'auto_train' AND report #> '{{contest,rival_model_id}}' = '{good}'
                AND report #> '{{contest,ratio_error}}' > report #> '{{contest,rival_ratio_error}}'
         FROM resource_estimator.models WHERE NOT active"
    )));
}

#[test]
fn drift_brings_training_forward() {
    let (cluster, mut client) = preloaded(&[]);
    client.create_tables(5000);
    client.run(&"SELECT 1;".repeat(1000));
    let stale: i64 = client.value("SELECT resource_estimator.train()");
    client.run(&format!("SET {ON}"));
    // The new samples are far fewer than a quarter of the old, but lie outside their intervals.
    client.run("DELETE FROM items WHERE id > 10; CREATE TABLE few AS SELECT generate_series(1, 200) AS id; ANALYZE few");
    client.run("CREATE FUNCTION costly(i int) RETURNS text LANGUAGE plpgsql COST 1 AS 'BEGIN RETURN (SELECT max(note) FROM items); END'");
    (0..60).for_each(|number| client.run(&format!("SELECT costly(id + {number}) FROM few")));
    client.eventually(&format!("SELECT active_model_id > {stale} FROM resource_estimator.status"));
    cluster.connect("postgres").unwrap().eventually(IDLE);
}

#[test]
fn it_can_be_turned_off() {
    let (cluster, mut client) = preloaded(&[]);
    client.create_tables(100);
    run(&mut client, 0..100);
    assert!(client.samples() >= 100);
    cluster.connect("postgres").unwrap().eventually(IDLE);
    assert_eq!(client.value::<i64>("SELECT count(*) FROM resource_estimator.models"), 0);
}

#[test]
fn the_trainer_does_not_block_drop_database() {
    let (cluster, mut client) = preloaded(&[ON]);
    client.run("SELECT resource_estimator.calibrate('4s')");
    client.run(&"SELECT 1;".repeat(200));
    drop(client);
    let mut admin = cluster.connect("postgres").unwrap();
    admin.eventually("SELECT count(*) = 1 FROM pg_stat_activity WHERE backend_type = 'resource_estimator trainer' AND datname = 'test'");
    admin.run("DROP DATABASE test");
}

#[test]
fn a_failed_training_is_named_and_not_repeated_at_once() {
    let (cluster, mut client) = preloaded(&[ON]);
    client.run("ALTER TABLE resource_estimator.models ADD CONSTRAINT refuse CHECK (false)");
    let mut watcher = cluster.connect("postgres").unwrap();
    client.run(&"SELECT 1;".repeat(60));
    client.eventually("SELECT last_error LIKE 'background training failed%refuse%' IS TRUE FROM resource_estimator.status");
    watcher.eventually(IDLE);
    client.run("ALTER TABLE resource_estimator.models DROP CONSTRAINT refuse; SELECT 1; SELECT resource_estimator.flush()");
    watcher.eventually(IDLE);
    assert_eq!(client.value::<i64>("SELECT count(*) FROM resource_estimator.models"), 0);
}
