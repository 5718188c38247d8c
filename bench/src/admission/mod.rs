//! `make bench-admission`: measures admission control.
//!
//! - `decisions` counts how often a CPU limit decides wrongly.
//! - `flood` measures how well the queue protects light statements.

mod decisions;
mod flood;

use anyhow::{Result, ensure};
use pg_test::{Cluster, stat_extensions};

use crate::{adhoc, tpch};

const SCALE: f64 = 0.1;

pub fn run(seed: u64) -> Result<()> {
    ensure!(
        stat_extensions::has_kcache(),
        "the truth comes from pg_stat_kcache, which this server lacks"
    );
    let cluster = Cluster::start(&[&stat_extensions::settings("resource_estimator")])?;
    let mut client = cluster.create_database("mixed")?;
    stat_extensions::install(&mut client)?;
    println!("Loading the shop and TPC-H, and calibrating");
    client.batch_execute(adhoc::SCHEMAS[0].1)?;
    client.batch_execute("VACUUM ANALYZE")?;
    let shop = adhoc::Schema::read(&mut client)?;
    tpch::load(&mut client, SCALE, Some(tpch::Skew::new(SCALE)))?;
    client.batch_execute(
        "SELECT resource_estimator.reset_samples(); SELECT resource_estimator.calibrate('30s')",
    )?;

    let (mut reports, mut ad_hoc) =
        (tpch::Generator::new(seed), adhoc::Generator::new(&shop, seed));
    let mut mix = |lookups_seed: u64| -> Vec<String> {
        let reports = (0..8).flat_map(|_| reports.round(SCALE)).map(|(_, sql)| sql);
        let lookups = crate::oltp::statements(lookups_seed, 10)
            .into_iter()
            .map(|(_, sql)| sql)
            .filter(|sql| sql.starts_with("SELECT"));
        reports.chain((0..200).map(|_| ad_hoc.query().1)).chain(lookups).collect()
    };
    decisions::run(&mut client, &mix(2 * seed), &mix(2 * seed + 1))?;
    flood::run(&cluster)
}
