//! `with_cluster SETTINGS COMMAND...` runs a command against a throwaway cluster.

use std::process::{Command, ExitCode};

use anyhow::{Result, bail};
use pg_test::Cluster;

fn main() -> Result<ExitCode> {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    let [settings, program, arguments @ ..] = &arguments[..] else {
        bail!("usage: with_cluster 'lines of postgresql.conf' command [argument...]");
    };
    let cluster = Cluster::start(&[settings])?;
    let mut command = Command::new(program);
    cluster.set_libpq_environment(command.args(arguments));
    if command.status()?.success() {
        return Ok(ExitCode::SUCCESS);
    }
    let log = cluster.log();
    let crashes =
        log.lines().filter(|line| line.contains("terminated by signal") || line.contains("PANIC"));
    crashes.for_each(|line| eprintln!("{line}"));
    Ok(ExitCode::FAILURE)
}
