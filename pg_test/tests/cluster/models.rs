//! Tests training on request, and each connection's cached copy of the model.

use postgres::Client;
use postgres::error::SqlState;

use crate::support::{Sql, preloaded};

fn model_in_use(client: &mut Client) -> i64 {
    client.value("SELECT model_id FROM estimate_resources('TABLE items')")
}

fn run_workload(client: &mut Client) {
    for limit in 1..=40 {
        client.run(&format!(
            "SELECT kind, sum(price) FROM items WHERE id % 41 < {limit} GROUP BY 1 ORDER BY 2"
        ));
    }
}

#[test]
fn connections_follow_committed_models_only() {
    let (cluster, mut trainer) = preloaded(&[]);
    trainer.create_tables(2000);
    run_workload(&mut trainer);
    let first: i64 = trainer.value("SELECT resource_estimator.train()");
    let mut reader = cluster.connect("test").unwrap();
    assert_eq!(model_in_use(&mut reader), first);

    trainer.run("BEGIN");
    let uncommitted: i64 = trainer.value("SELECT resource_estimator.train()");
    assert_eq!((model_in_use(&mut trainer), model_in_use(&mut reader)), (uncommitted, first));
    trainer.run("ROLLBACK");
    assert_eq!((model_in_use(&mut trainer), model_in_use(&mut reader)), (first, first));

    // An old snapshot must not leave an old model in the cache.
    reader.run("BEGIN ISOLATION LEVEL REPEATABLE READ; TABLE kinds");
    let second: i64 = trainer.value("SELECT resource_estimator.train()");
    assert_eq!(model_in_use(&mut reader), second);
    reader.run("COMMIT");

    cluster.control("restart").unwrap();
    assert_eq!(model_in_use(&mut cluster.connect("test").unwrap()), second);
}

#[test]
fn the_model_is_read_once_for_many_estimates() {
    let (_cluster, mut client) = preloaded(&[]);
    client.create_tables(2000);
    run_workload(&mut client);
    client.run("SELECT resource_estimator.train()");
    client.run("BEGIN");
    let scans = "SELECT seq_scan + idx_scan FROM pg_stat_xact_user_tables WHERE relname = 'models'";
    let before: i64 = client.value(scans);
    (0..20).for_each(|_| assert!(model_in_use(&mut client) > 0));
    assert_eq!(client.value::<i64>(scans), before + 1);
}

#[test]
fn training_can_be_cancelled_and_reports_progress() {
    let (cluster, mut client) = preloaded(&[]);
    client.create_tables(2000);
    run_workload(&mut client);
    let (progress, notices) = std::sync::mpsc::channel();
    let mut config = cluster.config("test");
    config.notice_callback(move |notice| progress.send(notice.message().to_owned()).unwrap());
    let mut trainer = config.connect(postgres::NoTls).unwrap();
    let pid: i32 = trainer.value("SELECT pg_backend_pid()");

    // The lock keeps a training that is too quick for the cancel from finishing.
    client.run("BEGIN; LOCK resource_estimator.models IN SHARE MODE");
    let training = std::thread::spawn(move || {
        trainer.fails("SELECT resource_estimator.train(learning_rate => 0.001)")
    });
    assert!(notices.recv().unwrap().starts_with("training on "));
    client.run(&format!("SELECT pg_cancel_backend({pid})"));
    assert_eq!(training.join().unwrap(), SqlState::QUERY_CANCELED);
    assert_eq!(client.value::<i64>("SELECT count(*) FROM resource_estimator.models"), 0);
}

#[test]
fn a_dump_keeps_samples_and_models() {
    let (cluster, mut client) = preloaded(&[]);
    client.create_tables(2000);
    run_workload(&mut client);
    let model: i64 = client.value("SELECT resource_estimator.train()");

    let dump = cluster.host().join("dump");
    pg_test::run(
        cluster.client_command("pg_dump").args(["--format=custom", "test", "--file"]).arg(&dump),
    )
    .unwrap();
    cluster.connect("postgres").unwrap().run("CREATE DATABASE restored");
    pg_test::run(
        cluster
            .client_command("pg_restore")
            .args(["--exit-on-error", "--jobs=2", "--dbname=restored"])
            .arg(&dump),
    )
    .unwrap();

    // The dump's and the restore's own statements are captured too, with later numbers.
    let contents = "SELECT md5(string_agg(q::text, '' ORDER BY sample_id)) || md5(min(m::text))
                    FROM resource_estimator.models m, resource_estimator.query_samples q
                    WHERE sample_id <= last_sample_id";
    let mut restored = cluster.connect("restored").unwrap();
    assert_eq!(restored.value::<String>(contents), client.value::<String>(contents));
    assert_eq!(model_in_use(&mut restored), model);
    let newest = "SELECT max(sample_id) FROM resource_estimator.query_samples";
    restored.run("SELECT resource_estimator.measure('TABLE items')");
    assert!(restored.value::<i64>(newest) > client.value::<i64>(newest));
    assert_eq!(restored.value::<i64>("SELECT resource_estimator.train()"), model + 1);
}
