//! Tests `estimate_duration`, and the time on the clock that samples record.

use std::thread::{sleep, spawn};
use std::time::Duration;

use postgres::Client;

use crate::slots::connect;
use crate::support::{Sql, last_sample, preloaded};

fn last_elapsed_ms(client: &mut Client) -> f64 {
    client.run("SELECT resource_estimator.flush()");
    last_sample(client).elapsed_ms().unwrap()
}

#[test]
fn a_sample_has_sleeps_and_lacks_waits_for_locks() {
    let (cluster, mut admin) = preloaded(&[]);
    admin.create_tables(100);
    admin.run("SELECT pg_sleep(0.3)");
    assert!(last_elapsed_ms(&mut admin) >= 300.0);
    admin.run("SET resource_estimator.track = none");
    for waiting in
        ["UPDATE kinds SET name = 'second' WHERE id = 1", "SELECT pg_advisory_xact_lock(1)"]
    {
        admin
            .run("BEGIN; UPDATE kinds SET name = '' WHERE id = 1; SELECT pg_advisory_xact_lock(1)");
        let mut client = connect(&cluster, "");
        let waiter = spawn(move || client.run(waiting));
        admin.eventually("SELECT EXISTS (SELECT FROM pg_locks WHERE NOT granted)");
        sleep(Duration::from_secs(2));
        admin.run("COMMIT");
        waiter.join().unwrap();
        assert!(last_elapsed_ms(&mut admin) < 1000.0, "{waiting}");
    }
}

#[test]
fn time_off_the_cpu_is_learned() {
    let (_cluster, mut client) = preloaded(&[]);
    client.create_tables(2000);
    let sleepy = "SELECT pg_sleep(0.1) FROM kinds WHERE id = 1";
    let figures = |client: &mut Client| {
        let question = "SELECT elapsed_ms_low, elapsed_ms, elapsed_ms_high, cpu_ms FROM estimate_duration($1), estimate_resources($1)";
        let row = client.query_one(question, &[&sleepy]).unwrap();
        [0, 1, 2, 3].map(|at| row.get::<_, f64>(at))
    };
    assert!(figures(&mut client)[1] < 10.0);
    (0..5).for_each(|_| client.run(sleepy));
    (0..40).for_each(|kind| {
        client.run(&format!("SELECT sum(price) FROM items WHERE kind + 0 < {kind}"))
    });
    client.run("SELECT resource_estimator.train()");
    let [low, elapsed, high, cpu] = figures(&mut client);
    assert!(
        low <= elapsed && elapsed <= high && elapsed > 30.0 && cpu < 10.0,
        "{low} {elapsed} {high} {cpu}"
    );
    assert!(client.value::<bool>("SELECT queries > 0 AND range_coverage >= 0 FROM resource_estimator.evaluate() WHERE resource = 'elapsed_ms'"));
}

#[test]
fn tables_that_exceed_the_buffers_widen_the_range_and_warn() {
    let (_cluster, mut client) = preloaded(&["shared_buffers = 1MB"]);
    client.create_tables(100_000);
    client.run("SET enable_seqscan = off; SET enable_bitmapscan = off");
    let ask = |client: &mut Client, sql: &str| {
        let question = "SELECT elapsed_ms_high / elapsed_ms, warnings::text ~ 'may wait for the disk' FROM estimate_duration($1, '{50}')";
        let row = client.query_one(question, &[&sql]).unwrap();
        (row.get::<_, f64>(0), row.get::<_, bool>(1))
    };
    let (small, large) = (
        ask(&mut client, "SELECT name FROM kinds WHERE id = $1"),
        ask(&mut client, "SELECT note FROM items WHERE kind = $1"),
    );
    assert!(!small.1 && large.1 && large.0 > 2.0 * small.0, "{small:?} {large:?}");
    assert!(client.value::<bool>("SELECT elapsed_ms IS NULL FROM estimate_duration(NULL)"));
}
