//! Tests which statements the default budget is spent on, and which samples are kept.

use std::time::{Duration, Instant};

use pg_test::PRELOAD;
use postgres::Client;

use crate::support::{IDLE, Sql, preloaded, start};

/// The budget is so large that only the back-off leaves statements out.
const LARGE_BUDGET: &str = "resource_estimator.max_samples_per_second = 100000";
const TRAINING: &str = "resource_estimator.auto_train = on";

fn look_up(client: &mut Client, count: u32) {
    (1..=count).for_each(|id| client.run(&format!("SELECT kind FROM items WHERE id = {id}")));
}

#[test]
fn a_known_statement_gives_few_samples_and_a_new_one_is_captured_at_once() {
    let (cluster, mut client) = start(&[PRELOAD, LARGE_BUDGET]);
    client.create_tables(5000);
    client.run("SELECT resource_estimator.reset_samples()");
    look_up(&mut client, 3000);
    let first = client.samples();
    assert!((50..300).contains(&first), "{first}");

    // What is known holds for other connections too, and for a prepared statement.
    let mut other = cluster.connect("test").unwrap();
    let prepared = other.prepare("SELECT kind FROM items WHERE id = $1").unwrap();
    (1..=3000).for_each(|id| drop(other.query(&prepared, &[&id]).unwrap()));
    let second = client.samples();
    assert!(second < first + 150, "{first} and {second}");

    (0..10).for_each(|id| client.run(&format!("SELECT name FROM kinds WHERE id = {id}")));
    assert_eq!(client.samples(), second + 10);
    // This plan has the table and the cost of the known one, so its first runs may be missed.
    (1..=20).for_each(|id| client.run(&format!("SELECT price FROM items WHERE id = {id}")));
    assert!(client.samples() > second + 10 + 12);

    client.run("SELECT resource_estimator.reset_samples()");
    look_up(&mut client, 10);
    assert_eq!(client.samples(), 10);
}

#[test]
fn a_known_statement_becomes_due_again_inside_one_long_call() {
    let (_cluster, mut client) = start(&[PRELOAD, LARGE_BUDGET, "resource_estimator.track = all"]);
    client.create_tables(100);
    let samples = client.samples_from(&["DO 'BEGIN FOR i IN 1..80 LOOP
        PERFORM FROM items WHERE id = 7; IF i > 76 THEN PERFORM pg_sleep(1); END IF; END LOOP; END'"]);
    assert!(samples > 64 + 4, "{samples}");
}

#[test]
fn a_known_statement_that_changes_is_learned_again() {
    let (_cluster, mut client) = start(&[PRELOAD, LARGE_BUDGET, TRAINING]);
    client.create_tables(20_000);
    client.run(
        "CREATE TABLE size AS SELECT 1 AS rows;
         CREATE FUNCTION work() RETURNS text LANGUAGE plpgsql AS
             'BEGIN RETURN (SELECT max(note) FROM (SELECT note FROM items LIMIT (TABLE size)) s); END'",
    );
    for rows in [1, 10_000] {
        client.run(&format!("UPDATE size SET rows = {rows}; SELECT work()"));
        let truth: f64 =
            client.value("SELECT logical_reads FROM resource_estimator.measure('SELECT work()')");
        let is_learned = format!(
            "SELECT model_id > 0 AND logical_reads BETWEEN {truth} / 2 AND {truth} * 2 FROM estimate_resources('SELECT work()')"
        );
        let deadline = Instant::now() + Duration::from_secs(120);
        while !client.value::<bool>(&is_learned) {
            assert!(Instant::now() < deadline, "never learned with {rows} rows");
            (0..20).for_each(|_| client.run("SELECT work()"));
            std::thread::sleep(Duration::from_millis(50));
        }
    }
}

#[test]
fn samples_that_repeat_what_is_learned_start_no_training() {
    let (cluster, mut client) = preloaded(&[]);
    client.create_tables(5000);
    client.run("SELECT resource_estimator.reset_samples()");
    look_up(&mut client, 100);
    client.run(&format!("SELECT resource_estimator.train(); SET {TRAINING}"));
    look_up(&mut client, 100);
    client.samples();
    cluster.connect("postgres").unwrap().eventually(IDLE);
    let models = "SELECT count(*) FROM resource_estimator.models";
    assert_eq!(client.value::<i64>(models), 1);

    client.run("SELECT count(DISTINCT note) FROM items");
    client.eventually(&format!("SELECT ({models}) = 2"));
}

#[test]
fn frequent_light_runs_do_not_displace_a_heavy_one_of_the_same_shape() {
    let (_cluster, mut client) = preloaded(&["resource_estimator.max_samples = 100"]);
    let count = |rows: u32| format!("SELECT count(*) FROM generate_series(1, {rows});");
    client.run(&count(1_000_000));
    for _ in 0..10 {
        client.run(&count(10).repeat(100));
        assert!(client.samples() <= 100);
    }
    let heavy =
        "SELECT count(*) FROM resource_estimator.operator_samples WHERE actual_rows = 1000000";
    assert_eq!(client.value::<i64>(heavy), 1);
}
