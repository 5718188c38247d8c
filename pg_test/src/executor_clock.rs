//! Builds the server module in `executor_clock.c`, and reads the CPU times that it logs. It gives
//! the tests an independent figure for CPU on every server, with or without pg_stat_kcache.

use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, ensure};

const SOURCE: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/src/executor_clock.c");
const LOG_MARKER: &str = "executor CPU ms: ";

/// Compiles the module into `folder`, and returns its path for `shared_preload_libraries`.
pub fn build(folder: &Path) -> Result<PathBuf> {
    let headers = std::env::var_os("SERVER_INCLUDEDIR")
        .context("SERVER_INCLUDEDIR is not set: run this through make")?;
    let library = folder.join("executor_clock.so");
    let mut compiler = Command::new("cc");
    compiler.args(["-shared", "-fPIC", "-D_GNU_SOURCE", SOURCE, "-I"]).arg(headers);
    crate::run(compiler.arg("-o").arg(&library))?;
    // The server may run under another account.
    fs::set_permissions(&library, Permissions::from_mode(0o755))?;
    Ok(library)
}

/// Adds up the CPU times in a part of the server's log: one for each statement and each worker.
pub fn total_ms(log: &str) -> Result<f64> {
    let times: Vec<f64> = (log.lines())
        .filter_map(|line| Some(line.split_once(LOG_MARKER)?.1.parse()))
        .collect::<Result<_, _>>()?;
    ensure!(!times.is_empty(), "executor_clock logged nothing:\n{log}");
    Ok(times.iter().sum())
}
