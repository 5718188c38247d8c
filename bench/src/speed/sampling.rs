//! Measures what is lost by taking few samples of known statements: the accuracy that a mixed workload
//! leads to, and the time until a change is learned.

use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use pg_test::{Cluster, PRELOAD};
use postgres::Client;
use resource_model::sample::metrics::Scores;
use resource_model::{Resource, Usage};

use crate::{adhoc, oltp};

const SEED: u64 = 2;
const ADHOC_QUERIES: usize = 150;
/// Each ad-hoc query is followed by this many short statements of each kind.
const SHORT_ROUNDS: usize = 10;
/// Each way of sampling has a database of its own. The second captures every statement.
const BUDGETS: [(&str, &str); 2] = [("spaced", "DEFAULT"), ("everything", "-1")];
/// By this time a statement is sampled at the longest interval.
const TIME_TO_KNOW: Duration = Duration::from_secs(45);
const CHANGE_TIMEOUT: Duration = Duration::from_secs(300);

pub fn run() -> Result<()> {
    let cluster = Cluster::start(&[PRELOAD, "autovacuum = off"])?;
    let mut client = cluster.create_database("shop")?;
    client.batch_execute("SET resource_estimator.track = none")?;
    client.batch_execute(adhoc::SCHEMAS[0].1)?;
    client.batch_execute("SELECT resource_estimator.calibrate('20s')")?;
    let queries = adhoc::generated(&mut client, 2 * ADHOC_QUERIES, SEED)?;
    let queries: Vec<String> = queries.into_iter().map(|(_, sql)| sql).collect();
    drop(client);

    let (seen, unseen) = queries.split_at(ADHOC_QUERIES);
    let mut clients = Vec::new();
    for (name, budget) in BUDGETS {
        cluster
            .connect("postgres")?
            .batch_execute(&format!("CREATE DATABASE {name} TEMPLATE shop"))?;
        let mut client = cluster.connect(name)?;
        client
            .batch_execute(&format!("SET resource_estimator.max_samples_per_second TO {budget}"))?;
        run_mixed_workload(&mut client, name, seen)?;
        clients.push(client);
    }
    let short = oltp::statements(SEED + 1, 10).into_iter().map(|(_, sql)| sql);
    let short: Vec<String> =
        short.map(|sql| sql.replace("BEGIN; ", "").replace("; ROLLBACK", "")).collect();
    score(&mut clients, "new short statements", &short)?;
    score(&mut clients, "new ad-hoc queries", unseen)?;
    score(&mut clients, "the ad-hoc queries again", seen)?;
    learn_a_change(&mut clients[0])
}

/// Runs the workload, and waits for background training to end.
fn run_mixed_workload(client: &mut Client, name: &str, queries: &[String]) -> Result<()> {
    const WORKERS: &str =
        "SELECT FROM pg_stat_activity WHERE backend_type LIKE 'resource_estimator %'";
    const STORED: &str = "
        SELECT (SELECT count(*) FROM resource_estimator.query_samples WHERE source = 'workload'),
               (SELECT count(*) FROM resource_estimator.models WHERE source = 'auto_train')";
    client.batch_execute("SET statement_timeout = '1s'")?;
    let short = oltp::statements(SEED, SHORT_ROUNDS * queries.len());
    for (query, short) in queries.iter().zip(short.chunks(short.len() / queries.len())) {
        // A query that takes too long is left out.
        drop(client.batch_execute(query));
        short.iter().try_for_each(|(_, sql)| client.batch_execute(sql))?;
    }
    client.batch_execute("SET resource_estimator.track = none")?;
    while !client.query(WORKERS, &[])?.is_empty() {
        std::thread::sleep(Duration::from_millis(200));
    }
    let row = client.query_one(STORED, &[])?;
    let (samples, trainings): (i64, i64) = (row.get(0), row.get(1));
    println!(
        "{name}: {} statements, {samples} samples, {trainings} trainings",
        queries.len() + short.len()
    );
    Ok(())
}

fn usage(client: &mut Client, function: &str, statement: &str) -> Result<Usage> {
    let mut transaction = client.transaction()?;
    let row = transaction
        .query_one(&format!("SELECT cpu_ms, logical_reads FROM {function}($1)"), &[&statement])?;
    Ok(Usage { cpu_ms: row.get(0), logical_reads: row.get(1) })
}

/// Prints each database's share of estimates within 1.5× of one run.
fn score(clients: &mut [Client], name: &str, statements: &[String]) -> Result<()> {
    let measure = |sql: &String| usage(&mut clients[0], "resource_estimator.measure", sql).ok();
    let truths: Vec<Option<Usage>> = statements.iter().map(measure).collect();
    for (client, (sampling, _)) in clients.iter_mut().zip(BUDGETS) {
        let measured =
            statements.iter().zip(&truths).filter_map(|(sql, truth)| Some((sql, (*truth)?)));
        let pairs =
            measured.map(|(sql, truth)| Ok((usage(client, "estimate_resources", sql)?, truth)));
        let pairs: Vec<(Usage, Usage)> = pairs.collect::<Result<_>>()?;
        let share = |resource: Resource| {
            let scores =
                Scores::of(resource, pairs.iter().map(|pair| (pair.0[resource], pair.1[resource])));
            scores.map(|scores| 100.0 * scores.within_1_5).context("nothing was measured")
        };
        let (cpu, reads) = (share(Resource::Cpu)?, share(Resource::Reads)?);
        println!("{name:26} {sampling:11} CPU {cpu:3.0}%, reads {reads:3.0}%, of {}", pairs.len());
    }
    Ok(())
}

/// Repeats a statement until it is known, and then multiplies its work in a way that its plan cannot show.
fn learn_a_change(client: &mut Client) -> Result<()> {
    const STATEMENT: &str = "SELECT latest_total()";
    client.batch_execute(
        "CREATE TABLE wanted AS SELECT 1 AS rows;
         CREATE FUNCTION latest_total() RETURNS numeric LANGUAGE plpgsql AS
             'BEGIN RETURN (SELECT sum(total) FROM (TABLE purchases LIMIT (TABLE wanted)) s); END';
         RESET resource_estimator.track",
    )?;
    let began = Instant::now();
    while began.elapsed() < TIME_TO_KNOW {
        client.batch_execute(STATEMENT)?;
    }
    client.batch_execute("UPDATE wanted SET rows = 10000")?;
    let changed = Instant::now();
    let before = usage(client, "estimate_resources", STATEMENT)?.logical_reads;
    loop {
        (0..100).try_for_each(|_| client.batch_execute(STATEMENT))?;
        let now = usage(client, "estimate_resources", STATEMENT)?.logical_reads;
        if now > 10.0 * before {
            let seconds = changed.elapsed().as_secs_f64();
            let truth = usage(client, "resource_estimator.measure", STATEMENT)?.logical_reads;
            println!(
                "a changed statement: from {before:.0} reads to {now:.0} after {seconds:.0} s, for a true {truth:.0}"
            );
            return Ok(());
        }
        ensure!(changed.elapsed() < CHANGE_TIMEOUT, "the change was not learned");
    }
}
