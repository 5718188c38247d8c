//! Runs every workload on a server with stock settings, and keeps the samples.

use std::path::Path;
use std::time::Instant;

use anyhow::{Result, ensure};
use pg_test::executor_stopwatch::Stopwatch;
use pg_test::{Cluster, stat_extensions};
use postgres::Client;
use postgres::error::SqlState;
use rand::{Rng, SeedableRng};
use rand_pcg::Pcg64Mcg;

use super::records::{self, Record, Run};
use super::texts::Texts;
use crate::adhoc::generated;
use crate::real::{self, catalog, templates};
use crate::{Statements, adhoc, oltp, tpcds, tpch};

/// Each TPC-H scale, with its rounds of the 22 queries for training and for testing.
pub const TPCH_SCALES: [(f64, usize, usize); 5] =
    [(0.01, 8, 3), (0.02, 8, 3), (0.04, 8, 2), (0.1, 6, 2), (0.2, 4, 3)];
const ADHOC_TRAINING: usize = 200;
const ADHOC_TESTS: usize = 150;
/// The scale whose queries also run under other memory settings.
const MEMORY_SCALE: f64 = 0.1;
const WORK_MEMS: [&str; 7] = ["64kB", "128kB", "256kB", "512kB", "1MB", "4MB", "32MB"];
const TIMEOUT: &str = "3s";

struct Collector<'a> {
    cluster: Cluster,
    stopwatch: Stopwatch,
    folder: &'a Path,
    started: Instant,
}

/// Collects the workloads named in `only`, or all of them.
pub fn run(folder: &Path, tpcds: &Path, seed: u64, only: &[&str]) -> Result<()> {
    if !stat_extensions::has_kcache() {
        println!("This server lacks pg_stat_kcache, so the truth is what the extension captures.");
    }
    std::fs::create_dir_all(folder)?;
    let cluster = Cluster::create("STAGED_BINDIR", &[])?;
    let stopwatch = Stopwatch::build(&cluster)?;
    cluster.configure(&[
        &stat_extensions::settings(&format!("{}, resource_estimator", stopwatch.library.display())),
        "resource_estimator.track = none",
        "resource_estimator.max_samples_per_second = -1",
    ])?;
    cluster.control("start")?;
    let collector = Collector { cluster, stopwatch, folder, started: Instant::now() };
    let wanted = |workload| only.is_empty() || only.contains(&workload);
    if wanted("calibration") {
        collector.calibration()?;
    }
    if wanted("adhoc") {
        adhoc::SCHEMAS.iter().try_for_each(|(name, script)| collector.adhoc(name, script, seed))?;
    }
    for dataset in real::ADHOC.iter().filter(|dataset| wanted("real") || wanted(dataset.name)) {
        let mut client = collector.database(dataset.name)?;
        dataset.load(&mut client)?;
        let statements = generated(&mut client, ADHOC_TRAINING + ADHOC_TESTS, seed)?;
        collector.split_and_run(&mut client, dataset.name, statements)?;
    }
    if wanted(catalog::DATABASE) {
        let mut client = collector.database(catalog::DATABASE)?;
        client.batch_execute(catalog::SCHEMA)?;
        client.batch_execute("VACUUM ANALYZE")?;
        let statements = catalog::statements(&collector.cluster, &mut client, seed)?;
        collector.split_and_run(&mut client, catalog::DATABASE, statements)?;
    }
    for (name, dataset, script, queries) in [
        ("search", real::WORDNET, templates::SEARCH_INDEXES, templates::SEARCH),
        ("spatial", real::PLACES, "", templates::SPATIAL),
    ] {
        if wanted(name) {
            let mut client = collector.database(name)?;
            dataset.load(&mut client)?;
            client.batch_execute(script)?;
            client.batch_execute("VACUUM ANALYZE")?;
            let statements =
                templates::fill(&mut client, queries, ADHOC_TRAINING + ADHOC_TESTS, seed)?;
            collector.split_and_run(&mut client, name, statements)?;
        }
    }
    if wanted("tpch") {
        TPCH_SCALES.iter().try_for_each(|&(scale, training, tests)| {
            collector.tpch(scale, training, tests, seed)
        })?;
    }
    if wanted("tpcds") {
        let mut client = collector.database("tpcds")?;
        tpcds::load(&mut client, tpcds)?;
        client.batch_execute(tpcds::REFERENCES)?;
        let training = generated(&mut client, ADHOC_TRAINING, seed)?;
        collector.run_sets(
            &mut client,
            "tpcds",
            [("train", training), ("test", tpcds::queries(tpcds)?)],
        )?;
        collector.memory_set(&mut client, "tpcds", tpcds::queries(tpcds)?, seed)?;
    }
    Ok(())
}

impl Collector<'_> {
    fn database(&self, name: &str) -> Result<Client> {
        let mut client = self.cluster.create_database(name)?;
        stat_extensions::install(&mut client)?;
        self.stopwatch.install(&mut client)?;
        Ok(client)
    }

    fn calibration(&self) -> Result<()> {
        let mut client = self.database("calibration")?;
        client.batch_execute("SELECT resource_estimator.calibrate()")?;
        let rows = client
            .query("SELECT sample FROM resource_estimator.query_samples ORDER BY sample_id", &[])?;
        let record = |row: &postgres::Row| Record {
            label: String::new(),
            sql: String::new(),
            sample: row.get(0),
            runs: vec![],
            later: None,
        };
        self.save("calibration", &rows.iter().map(record).collect::<Vec<_>>())
    }

    fn tpch(&self, scale: f64, training: usize, tests: usize, seed: u64) -> Result<()> {
        let mut client = self.database(&format!("tpch_{}", scale * 100.0))?;
        tpch::load(&mut client, scale, Some(tpch::Skew::new(scale)))?;
        let mut generator = tpch::Generator::new(seed ^ scale.to_bits());
        let mut draw = |rounds: usize| -> Statements {
            let queries = (0..rounds).flat_map(|_| generator.round(scale));
            queries.map(|(template, sql)| (format!("q{template}@{scale}"), sql)).collect()
        };
        self.run_sets(
            &mut client,
            &format!("tpch-{scale}"),
            [("train", draw(training)), ("test", draw(tests))],
        )?;
        if scale == MEMORY_SCALE {
            self.memory_set(&mut client, "tpch", draw(6), seed)?;
        }
        Ok(())
    }

    fn adhoc(&self, name: &str, script: &str, seed: u64) -> Result<()> {
        let mut client = self.database(name)?;
        client.batch_execute(script)?;
        let mut statements = generated(&mut client, ADHOC_TRAINING + 2 * ADHOC_TESTS, seed)?;
        let varied = statements.split_off(ADHOC_TRAINING + ADHOC_TESTS);
        self.split_and_run(&mut client, name, statements)?;
        self.memory_set(&mut client, name, varied, seed)?;
        if name == "shop" {
            let labelled = |(label, sql): (&str, String)| (label.to_owned(), sql);
            let draw =
                |seed, rounds| oltp::statements(seed, rounds).into_iter().map(labelled).collect();
            self.run_sets(
                &mut client,
                "oltp",
                [("train", draw(2 * seed, 15)), ("test", draw(2 * seed + 1, 10))],
            )?;
        }
        Ok(())
    }

    /// Runs the first statements for training, and the rest as tests.
    fn split_and_run(&self, client: &mut Client, name: &str, mut all: Statements) -> Result<()> {
        let tests = all.split_off(ADHOC_TRAINING.min(all.len()));
        self.run_sets(client, name, [("train", all), ("test", tests)])
    }

    /// Runs each statement once, under random memory settings.
    fn memory_set(
        &self,
        client: &mut Client,
        name: &str,
        mut statements: Statements,
        seed: u64,
    ) -> Result<()> {
        let mut random = Pcg64Mcg::seed_from_u64(seed);
        for (_, sql) in &mut statements {
            let (work_mem, multiplier) =
                (WORK_MEMS[random.random_range(0..WORK_MEMS.len())], random.random_range(1..=3));
            *sql = format!(
                "SET LOCAL work_mem = '{work_mem}'; SET LOCAL hash_mem_multiplier = {multiplier}; {sql}"
            );
        }
        self.run_sets(client, name, [("memory", statements)])
    }

    /// Runs and saves sets of statements. The sets are interleaved, because a shared machine
    /// changes speed from one second to the next. A test statement first runs three times with
    /// capture off, and then every statement runs once with capture on. When all are done, each test
    /// statement runs once more.
    fn run_sets<const N: usize>(
        &self,
        client: &mut Client,
        name: &str,
        sets: [(&str, Statements); N],
    ) -> Result<()> {
        let mut queue = Vec::new();
        for (purpose, statements) in &sets {
            let progress = |at: usize| at as f64 / statements.len() as f64;
            queue.extend(
                statements
                    .iter()
                    .enumerate()
                    .map(|(at, statement)| (progress(at), *purpose, statement)),
            );
        }
        queue.sort_by(|a, b| a.0.total_cmp(&b.0));

        client.batch_execute("CHECKPOINT")?;
        client.batch_execute(&format!("SET statement_timeout = '{TIMEOUT}'"))?;
        let mut records = Vec::new();
        for (_, purpose, (label, sql)) in queue {
            let record = record(client, label, sql, if purpose == "test" { 3 } else { 0 })?;
            records.extend(record.map(|record| (purpose, record)));
        }
        client.batch_execute("RESET statement_timeout")?;
        let mut texts = Texts::default();
        for (_, record) in records.iter_mut().filter(|(_, record)| !record.runs.is_empty()) {
            record.later = Some(Run::measure(client, &record.sql)?);
            texts.add_latest(client)?;
        }
        texts.save(client, self.folder, name)?;
        attach_samples(client, records.iter_mut().map(|(_, record)| record))?;
        sets.iter().try_for_each(|(purpose, _)| {
            let set =
                records.extract_if(.., |(other, _)| other == purpose).map(|(_, record)| record);
            self.save(&format!("{name}-{purpose}"), &set.collect::<Vec<_>>())
        })
    }

    fn save(&self, name: &str, records: &[Record]) -> Result<()> {
        let timed_out = records.iter().filter(|record| record.sample.is_none()).count();
        println!(
            "{:4.0} s  {name}: {} statements, {timed_out} timed out",
            self.started.elapsed().as_secs_f64(),
            records.len()
        );
        records::write(self.folder, name, records)
    }
}

/// Measures one statement, or returns `None` if the server rejects it.
fn record(
    client: &mut Client,
    label: &str,
    sql: &str,
    uncaptured: usize,
) -> Result<Option<Record>> {
    let record = |sample, runs| {
        Some(Record { label: label.to_owned(), sql: sql.to_owned(), sample, runs, later: None })
    };
    let error = match measure(client, sql, uncaptured) {
        Ok(runs) => return Ok(record(Some(Vec::new()), runs)),
        Err(error) => error,
    };
    client.batch_execute("ROLLBACK; RESET resource_estimator.track")?;
    match error.downcast_ref::<postgres::Error>().and_then(postgres::Error::code) {
        Some(&SqlState::QUERY_CANCELED) => Ok(record(None, Vec::new())),
        Some(_) => {
            println!("  {label} is left out, as the server rejects it: {error:#}");
            Ok(None)
        }
        None => Err(error),
    }
}

/// Returns the usage of the `uncaptured` runs, and then makes one captured run. That run also
/// follows a reset of the counters, so that its caches are no warmer or colder. Without pg_stat_kcache, the
/// uncaptured runs only warm the caches.
fn measure(client: &mut Client, sql: &str, uncaptured: usize) -> Result<Vec<Run>> {
    let mut runs = Vec::new();
    for _ in 0..uncaptured {
        if stat_extensions::has_kcache() {
            runs.push(Run::measure(client, sql)?);
        } else {
            client.batch_execute(sql)?;
        }
    }
    stat_extensions::reset(client)?;
    client.batch_execute("SET resource_estimator.track = top")?;
    client.batch_execute(sql)?;
    client.batch_execute("RESET resource_estimator.track")?;
    Ok(runs)
}

/// Gives each statement that ran to its end the next of the captured samples.
fn attach_samples<'a>(
    client: &mut Client,
    records: impl Iterator<Item = &'a mut Record>,
) -> Result<()> {
    client.batch_execute("SELECT resource_estimator.flush()")?;
    let rows = client
        .query("SELECT sample FROM resource_estimator.query_samples ORDER BY sample_id", &[])?;
    let finished: Vec<_> = records.filter_map(|record| record.sample.as_mut()).collect();
    ensure!(
        rows.len() == finished.len(),
        "{} statements gave {} samples",
        finished.len(),
        rows.len()
    );
    finished.into_iter().zip(rows).for_each(|(sample, row)| *sample = row.get(0));
    Ok(client.batch_execute("SELECT resource_estimator.reset_samples()")?)
}
