//! The demo and the benchmarks. Run them through `make`, which stages a server for them.
//!
//! - `demo`, `accuracy`, `probe`, `running`, `admission`, `speed`, `soak` and `builtin` each serve a make target.
//! - `tpch`, `tpcds`, `adhoc`, `real` and `oltp` are the workloads that those use.
//! - `oracle` lets the scripts in `python/` compare our MART with LightGBM.

mod accuracy;
mod adhoc;
mod admission;
mod builtin;
mod demo;
mod oltp;
mod oracle;
mod probe;
mod real;
mod running;
mod soak;
mod speed;
mod tpcds;
mod tpch;

use anyhow::{Result, bail};

/// Pairs of a label and a statement.
type Statements = Vec<(String, String)>;

const USAGE: &str = "usage: resource_bench demo
       resource_bench soak SECONDS
       resource_bench speed TPCDS [lookups|connecting|sampling|capture|watching|estimation|training|scaling]...
       resource_bench admission SEED
       resource_bench memory-misses SAMPLES COUNT
       resource_bench builtin-model FILE
       resource_bench collect SAMPLES TPCDS SEED [calibration|adhoc|real|catalog|search|spatial|tpch|tpcds]...
       resource_bench probe RESULTS TPCDS SEED [packages|wordnet|unihan|tpch|tpcds]...
       resource_bench running RESULTS TPCDS SEED [packages|wordnet|unihan|tpch|tpcds]...
       resource_bench export SAMPLES
       resource_bench fixtures SAMPLES FOLDER
       resource_bench mart <TASK
       resource_bench misses SAMPLES COUNT [SCENARIO]...";

fn main() -> Result<()> {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    match arguments.iter().map(String::as_str).collect::<Vec<_>>()[..] {
        ["demo"] => demo::run(),
        ["builtin-model", file] => builtin::run(file.as_ref()),
        ["collect", samples, tpcds, seed, ref only @ ..] => {
            accuracy::collect::run(samples.as_ref(), tpcds.as_ref(), seed.parse()?, only)
        }
        ["probe", results, tpcds, seed, ref only @ ..] => {
            probe::run(results.as_ref(), tpcds.as_ref(), seed.parse()?, only)
        }
        ["running", results, tpcds, seed, ref only @ ..] => {
            running::run(results.as_ref(), tpcds.as_ref(), seed.parse()?, only)
        }
        ["export", samples] => accuracy::export::run(samples.as_ref()),
        ["misses", samples, count, ref only @ ..] => {
            accuracy::misses::run(samples.as_ref(), count.parse()?, only)
        }
        ["fixtures", samples, folder] => accuracy::fixtures::run(samples.as_ref(), folder.as_ref()),
        ["soak", seconds] => soak::run(seconds.parse()?),
        ["speed", tpcds, ref only @ ..] => speed::run(tpcds.as_ref(), only),
        ["admission", seed] => admission::run(seed.parse()?),
        ["memory-misses", samples, count] => {
            accuracy::memory::misses(samples.as_ref(), count.parse()?)
        }
        ["mart"] => oracle::run(),
        _ => bail!(USAGE),
    }
}
