//! Compares the time of an estimate with that of EXPLAIN, using a model that the workload has
//! trained.

use std::hint::black_box;
use std::path::Path;
use std::time::Instant;

use anyhow::{Context, Result};
use pg_test::{Cluster, PRELOAD};
use postgres::Client;
use resource_model::cost::NodeContext;
use resource_model::cost::work::Work;
use resource_model::learn::features::Features;
use resource_model::plan::PlanTree;
use resource_model::{Model, Resource, Sample, flow};

use super::{interleaved, median_of, milliseconds};
use crate::{tpcds, tpch};

const SCALE: f64 = 0.02;
const ROUNDS: usize = 15;

pub fn run(tpcds: &Path) -> Result<()> {
    let cluster = Cluster::start(&[PRELOAD, "resource_estimator.auto_train = off"])?;
    let mut generator = tpch::Generator::new(1);
    let mut queries = |rounds| {
        (0..rounds).flat_map(|_| generator.round(SCALE)).map(|(_, sql)| sql).collect::<Vec<_>>()
    };
    let mut client = cluster.create_database("tpch")?;
    tpch::load(&mut client, SCALE, None)?;
    train(&mut client, &queries(20))?;
    let unseen = queries(1);
    compare_with_explain("TPC-H", &mut client, &unseen)?;
    first_estimate(&cluster, &unseen[2])?;
    operator_models(&mut client)?;

    let mut client = cluster.create_database("tpcds")?;
    tpcds::load(&mut client, tpcds)?;
    let queries: Vec<String> = tpcds::queries(tpcds)?.into_iter().map(|(_, sql)| sql).collect();
    let queries: Vec<String> =
        queries.into_iter().filter(|sql| client.prepare(sql).is_ok()).collect();
    train(&mut client, &queries)?;
    compare_with_explain("TPC-DS", &mut client, &queries)
}

/// Calibrates, runs the queries and trains. A query that takes too long is left out.
fn train(client: &mut Client, queries: &[String]) -> Result<()> {
    client.batch_execute("SELECT resource_estimator.calibrate('10s')")?;
    client.batch_execute("SET statement_timeout = '300ms'")?;
    queries.iter().for_each(|query| drop(client.batch_execute(query)));
    client.batch_execute("RESET statement_timeout")?;
    Ok(client.batch_execute("SELECT resource_estimator.train()")?)
}

fn estimate(query: &str) -> String {
    format!("SELECT * FROM estimate_resources($q${query}$q$)")
}

/// Prints the time of an estimate beside that of EXPLAIN. "Our part" is the time that a limit adds
/// to opening a cursor, which goes to reading the plan and running the model.
fn compare_with_explain(name: &str, client: &mut Client, queries: &[String]) -> Result<()> {
    client.batch_execute("SET resource_estimator.track = none; SET cursor_tuple_fraction = 1")?;
    let mut figures = Vec::new();
    for query in queries {
        let open = |limit: &str| {
            format!(
                "SET LOCAL jit = off; SET LOCAL resource_estimator.max_cpu_ms = {limit}; DECLARE c NO SCROLL CURSOR FOR {query}; CLOSE c"
            )
        };
        let statements = [
            format!("SET LOCAL jit = off; EXPLAIN {query}"),
            format!("SET LOCAL jit = off; {}", estimate(query)),
            open("-1"),
            open("1e15"),
        ];
        let rounds = interleaved::<5>(ROUNDS, |variant| match statements.get(variant) {
            Some(sql) => milliseconds(client, sql),
            None => planning_time(client, query),
        })?;
        figures.push([
            median_of(&rounds, |times| times[1])?,
            median_of(&rounds, |times| times[1] / times[0])?,
            median_of(&rounds, |times| 100.0 * (times[3] - times[2]) / times[4])?,
        ]);
    }
    let [time, ratio, part] = [0, 1, 2].map(|at| median_of(&figures, |row| row[at]));
    let worst = figures.iter().map(|row| row[1]).fold(0.0, f64::max);
    println!(
        "{name}: median {:.2} ms, {:.2}x EXPLAIN (at worst {worst:.2}x); our part is {:.0}% of planning time",
        time?, ratio?, part?
    );
    Ok(())
}

fn planning_time(client: &mut Client, query: &str) -> Result<f64> {
    let lines = client.query(&format!("EXPLAIN (SUMMARY) {query}"), &[])?;
    let time = lines.iter().find_map(|line| {
        line.get::<_, &str>(0).strip_prefix("Planning Time: ")?.strip_suffix(" ms")
    });
    Ok(time.context("no planning time")?.parse()?)
}

/// Prints how much slower a connection's first estimate is than its second. The same is printed for
/// EXPLAIN, whose first run also fills the server's own caches.
fn first_estimate(cluster: &Cluster, query: &str) -> Result<()> {
    let statements = [estimate(query), format!("EXPLAIN {query}")];
    let rounds = interleaved::<2>(ROUNDS, |variant| {
        let mut client = cluster.connect("tpch")?;
        Ok(milliseconds(&mut client, &statements[variant])?
            - milliseconds(&mut client, &statements[variant])?)
    })?;
    let [ours, explain] = [0, 1].map(|at| median_of(&rounds, |times| times[at]));
    println!(
        "a connection's first estimate takes {:.1} ms more than its second, and its first EXPLAIN {:.1} ms more",
        ours?, explain?
    );
    Ok(())
}

/// Times the default CPU model of each operator in the captured workload.
fn operator_models(client: &mut Client) -> Result<()> {
    let bytes: Vec<u8> = client.query_one("SELECT resource_estimator.export_model()", &[])?.get(0);
    let model = Model::from_bytes(&bytes)?;
    let mut calls = Vec::new();
    for row in client.query(
        "SELECT sample FROM resource_estimator.query_samples WHERE source = 'workload'",
        &[],
    )? {
        let sample = Sample::from_bytes(row.get(0))?;
        let tree = PlanTree::of(&sample.plan);
        for ctx in NodeContext::all(&tree, &flow::planned(&tree)) {
            let models =
                model.operators.operators().iter().find(|models| models.operator == ctx.operator());
            let combined =
                models.and_then(|models| models.by_resource[Resource::Cpu as usize].first());
            calls.extend(
                combined
                    .map(|combined| (combined, ctx.operator(), Features::of(ctx), Work::of(ctx))),
            );
        }
    }
    let rounds = interleaved::<1>(ROUNDS, |_| {
        let started = Instant::now();
        for (combined, operator, features, work) in &calls {
            black_box(
                combined
                    .scale(*operator, Resource::Cpu, features, &work[Resource::Cpu as usize])
                    .predict(),
            );
        }
        Ok(started.elapsed().as_secs_f64() * 1e6 / calls.len() as f64)
    })?;
    let trees = calls.iter().map(|(combined, ..)| combined.trees()).sum::<usize>() / calls.len();
    println!(
        "one operator model, of {trees} trees on average: {:.2} µs; the whole model has {:.2} MB",
        median_of(&rounds, |time| time[0])?,
        bytes.len() as f64 / 1e6
    );
    Ok(())
}
