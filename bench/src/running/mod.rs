//! `make bench-running`: measures progress, the cancel of runaways, and elapsed time beyond the cache. It
//! writes the results for `python/running.py`.
//!
//! - `progress` watches long queries from another connection.
//! - `cancel` measures how far past its limit a statement gets.
//! - `cold` compares estimated and actual elapsed time, with the data on disk and in the kernel's cache.

mod cancel;
mod cold;
mod progress;

use std::io::Write;
use std::path::Path;

use anyhow::Result;
use pg_test::{Cluster, PRELOAD};
use serde_json::{Value, json};

use crate::{probe, real};

/// Measures the databases named in `only`, or all of them. `tpcds` holds TPC-DS at scale 1.
pub fn run(results: &Path, tpcds: &Path, seed: u64, only: &[&str]) -> Result<()> {
    let cluster = Cluster::start(&[PRELOAD, "resource_estimator.track = none"])?;
    cluster
        .create_database("calibrated")?
        .batch_execute("SELECT resource_estimator.calibrate()")?;
    let mut out = std::fs::File::create(results)?;
    let mut save = |part: &str, database: &str, records: Vec<Value>| {
        println!("{database}: {} records of {part}", records.len());
        records.iter().try_for_each(|own| {
            writeln!(out, "{}", json!({"part": part, "database": database, "figures": own}))
        })
    };
    let names = real::ADHOC.iter().map(|dataset| dataset.name).chain(["tpch", "tpcds"]);
    for name in names.filter(|name| only.is_empty() || only.contains(name)) {
        cluster
            .connect("postgres")?
            .batch_execute(&format!("CREATE DATABASE {name} TEMPLATE calibrated"))?;
        let statements = probe::load(&mut cluster.connect(name)?, name, tpcds, seed)?;
        cluster.connect(name)?.batch_execute("CHECKPOINT")?;
        save("progress", name, progress::run(&cluster, name, &statements)?)?;
        if name == "tpch" {
            save("cancel", name, cancel::run(&cluster, name)?)?;
            save("cold", name, cold::run(&cluster, name, &statements)?)?;
        }
    }
    Ok(())
}
