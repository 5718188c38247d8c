//! `make demo`: captures TPC-H in a throwaway cluster, trains, estimates unseen queries, and probes one.

use std::io::Write;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use pg_test::{Cluster, stat_extensions};
use postgres::{Client, NoTls};
use resource_model::sample::metrics::{Scores, ratio_error};
use resource_model::{Resource, Usage};

use crate::tpch;

const SCALE: f64 = 0.05;
const TRAINING_ROUNDS: usize = 15;
/// A slow machine trains on fewer rounds.
const TRAINING_TIME: Duration = Duration::from_secs(60);
const UNSEEN_ROUNDS: usize = 3;

/// An item's dates lie close together, so most items pass a filter that the planner takes to keep next
/// to none.
const MISJUDGED: &str =
    "SELECT sum((SELECT o_totalprice FROM orders WHERE o_orderkey = l_orderkey)) FROM lineitem
WHERE l_receiptdate - l_shipdate BETWEEN 1 AND 30 AND l_shipdate - l_commitdate BETWEEN -60 AND 60";

struct Outcome {
    template: i32,
    estimate: Usage,
    planner: Usage,
    actual: Usage,
}

pub fn run() -> Result<()> {
    ensure!(
        stat_extensions::has_kcache(),
        "the demo takes its actual figures from pg_stat_kcache, which this server lacks"
    );
    let started = Instant::now();
    let step = |number: u8, text: &str| {
        println!("\n[{number}/6] {text} ({:.0} s)", started.elapsed().as_secs_f64())
    };

    step(1, "Starting a throwaway cluster");
    let cluster = Cluster::start(&[&stat_extensions::settings("resource_estimator")])?;
    drop(cluster.create_database("tpch")?);
    let mut client = cluster
        .config("tpch")
        .notice_callback(|notice| println!("  {}", notice.message()))
        .connect(NoTls)?;
    stat_extensions::install(&mut client)?;

    step(2, &format!("Loading TPC-H at scale {SCALE}"));
    tpch::load(&mut client, SCALE, None)?;

    step(3, "Running a workload, which the hooks capture");
    let mut generator = tpch::Generator::new(1);
    run_workload(&mut client, &mut generator)?;

    step(4, "SELECT resource_estimator.train()");
    client.batch_execute("SELECT resource_estimator.train()")?;

    step(5, "Estimating queries with new parameters, and then running them");
    println!(
        "  Actual figures are medians of three runs, from pg_stat_kcache and pg_stat_statements.\n"
    );
    client.batch_execute("SET resource_estimator.track = none")?;
    let unseen: Vec<_> = (0..UNSEEN_ROUNDS).flat_map(|_| generator.round(SCALE)).collect();
    println!("  {:5} {:>24}   {:>26}", "", "CPU ms", "logical reads");
    println!(
        "  {:5} {:>9} {:>8} {:>5}   {:>10} {:>9} {:>5}",
        "query", "estimate", "actual", "ratio", "estimate", "actual", "ratio"
    );
    let outcomes = unseen
        .iter()
        .map(|(template, query)| compare(&mut client, *template, query))
        .collect::<Result<Vec<_>>>()?;
    summarise(&outcomes)?;

    let (_, example) = unseen.iter().find(|(template, _)| *template == 3).context("no query 3")?;
    println!("\nSELECT * FROM explain_resources('<TPC-H query 3>');\n");
    for row in client.query("SELECT * FROM explain_resources($1)", &[example])? {
        println!("{}", row.get::<_, &str>(0));
    }

    step(6, "Probing a query that the plan gets badly wrong");
    show_probe(&mut client)?;
    println!("\nDone in {:.0} s; the cluster is removed.", started.elapsed().as_secs_f64());
    Ok(())
}

fn show_probe(client: &mut Client) -> Result<()> {
    println!("\n{MISJUDGED}\n");
    let actual = stat_extensions::median_usage(client, MISJUDGED)?;
    println!("  {:18} {:>8} {:>14}", "", "CPU ms", "logical reads");
    for function in ["estimate_resources", "probe_resources"] {
        let row = client.query_one(
            &format!("SELECT cpu_ms, logical_reads FROM {function}($1)"),
            &[&MISJUDGED],
        )?;
        println!("  {function:18} {:>8.1} {:>14.0}", row.get::<_, f64>(0), row.get::<_, f64>(1));
    }
    println!("  {:18} {:>8.1} {:>14.0}\n", "actual", actual.cpu_ms, actual.logical_reads);
    for row in client.query("SELECT * FROM explain_resources($1, probe => true)", &[&MISJUDGED])? {
        println!("{}", row.get::<_, &str>(0));
    }
    Ok(())
}

fn run_workload(client: &mut Client, generator: &mut tpch::Generator) -> Result<()> {
    client.batch_execute("SELECT resource_estimator.reset_samples()")?;
    let started = Instant::now();
    print!("  rounds of the 22 queries:");
    for round in (1..=TRAINING_ROUNDS).take_while(|_| started.elapsed() < TRAINING_TIME) {
        generator.round(SCALE).iter().try_for_each(|(_, query)| client.batch_execute(query))?;
        print!(" {round}");
        std::io::stdout().flush()?;
    }
    client.batch_execute("SELECT resource_estimator.flush()")?;
    let counts = client.query_one(
        "SELECT count(DISTINCT sample_id), count(*) FROM resource_estimator.operator_samples",
        &[],
    )?;
    println!(
        "\n  captured {} statements with {} operators",
        counts.get::<_, i64>(0),
        counts.get::<_, i64>(1)
    );
    Ok(())
}

fn compare(client: &mut Client, template: i32, query: &str) -> Result<Outcome> {
    let used = |row: postgres::Row| Usage { cpu_ms: row.get(0), logical_reads: row.get(1) };
    let estimate = used(
        client.query_one("SELECT cpu_ms, logical_reads FROM estimate_resources($1)", &[&query])?,
    );
    let cost = stat_extensions::planner_cost(client, query)?;
    let planner = used(client.query_one(
        "SELECT $1 * percentile_cont(0.5) WITHIN GROUP (ORDER BY cpu_ms / planner_cost),
                $1 * percentile_cont(0.5) WITHIN GROUP (ORDER BY logical_reads / planner_cost)
         FROM resource_estimator.query_samples WHERE planner_cost > 0",
        &[&cost],
    )?);
    let actual = stat_extensions::median_usage(client, query)?;
    let outcome = Outcome { template, estimate, planner, actual };
    print_row(&outcome);
    Ok(outcome)
}

fn print_row(Outcome { template, estimate, actual, .. }: &Outcome) {
    println!(
        "  Q{template:<4} {:>9.1} {:>8.1} {:>5.2}   {:>10.0} {:>9.0} {:>5.2}",
        estimate.cpu_ms,
        actual.cpu_ms,
        ratio_error(Resource::Cpu, estimate.cpu_ms, actual.cpu_ms),
        estimate.logical_reads,
        actual.logical_reads,
        ratio_error(Resource::Reads, estimate.logical_reads, actual.logical_reads),
    );
}

fn summarise(outcomes: &[Outcome]) -> Result<()> {
    println!(
        "\n  {:34} {:>6} {:>14}",
        format!("within 1.5x, of {} unseen queries", outcomes.len()),
        "CPU",
        "logical reads"
    );
    let line = |name: &str, estimate_of: fn(&Outcome) -> Usage| -> Result<()> {
        let share = |resource| {
            let pairs = outcomes
                .iter()
                .map(|outcome| (estimate_of(outcome)[resource], outcome.actual[resource]));
            Scores::of(resource, pairs)
                .map(|scores| 100.0 * scores.within_1_5)
                .context("no queries")
        };
        let (cpu, reads) = (share(Resource::Cpu)?, share(Resource::Reads)?);
        println!("  {name:34} {cpu:>5.0}% {reads:>13.0}%");
        Ok(())
    };
    line("estimate_resources", |outcome| outcome.estimate)?;
    line("planner's cost times a constant", |outcome| outcome.planner)
}
