//! `make builtin-model`: calibrates a throwaway cluster, and keeps the model.

use std::path::Path;

use anyhow::{Result, ensure};
use pg_test::Cluster;
use resource_model::train::{Options, train};
use resource_model::{Model, NoMonitor, Sample};

const BUDGET: &str = "3 min";
/// The most trees in each operator model. Later trees would mostly fit this one machine, and every
/// model that starts from the built-in one would inherit them.
pub const ITERATIONS: usize = 80;
const MAX_BYTES: usize = 1_000_000;

pub fn run(path: &Path) -> Result<()> {
    println!("Calibrating for {BUDGET}; leave the machine alone meanwhile");
    let cluster = Cluster::start(&[])?;
    let mut client = cluster.create_database("calibration")?;
    client.batch_execute(&format!("SELECT resource_estimator.calibrate('{BUDGET}')"))?;
    let rows = client
        .query("SELECT sample FROM resource_estimator.query_samples ORDER BY sample_id", &[])?;
    let samples =
        rows.iter().map(|row| Sample::from_bytes(row.get(0))).collect::<Result<Vec<_>, _>>()?;

    // The model is trained again from nominal prices, so that it owes nothing to the one it
    // replaces.
    let options = Options { iterations: ITERATIONS, ..Options::default() };
    let trained =
        train(&samples.iter().collect::<Vec<_>>(), &Model::nominal(), &options, &mut NoMonitor)?;
    let bytes = Model { trained_on_this_machine: false, ..trained.model }.to_bytes()?;
    ensure!(
        bytes.len() <= MAX_BYTES,
        "the model has {} bytes, over the limit of {MAX_BYTES}",
        bytes.len()
    );
    println!("{}: {} bytes, from {} statements", path.display(), bytes.len(), samples.len());
    Ok(std::fs::write(path, bytes)?)
}
