//! Reads the time on the clock that the server module in `executor_stopwatch.c` adds up.

use std::path::PathBuf;

use anyhow::Result;
use postgres::Client;

use crate::{Cluster, build_module};

pub struct Stopwatch {
    /// The module, for `shared_preload_libraries`.
    pub library: PathBuf,
}

impl Stopwatch {
    pub fn build(cluster: &Cluster) -> Result<Self> {
        Ok(Self { library: build_module("executor_stopwatch", cluster.host())? })
    }

    /// Lets [`take_ms`] be called in the client's database.
    pub fn install(&self, client: &mut Client) -> Result<()> {
        Ok(client.batch_execute(&format!(
            "CREATE FUNCTION pg_stat_take_executor_ms() RETURNS float8 LANGUAGE c AS '{}'",
            self.library.display()
        ))?)
    }
}

/// Returns the time of the connection's statements since the last call.
pub fn take_ms(client: &mut Client) -> Result<f64> {
    Ok(client.query_one("SELECT pg_stat_take_executor_ms()", &[])?.get(0))
}
