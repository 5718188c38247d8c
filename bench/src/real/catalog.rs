//! SQL on the system catalogs that PostgreSQL's own developers wrote.

use std::collections::{BTreeMap, BTreeSet};

use anyhow::Result;
use pg_test::Cluster;
use postgres::Client;
use rand::SeedableRng;
use rand::seq::SliceRandom;
use rand_pcg::Pcg64Mcg;

use crate::Statements;

pub const DATABASE: &str = "catalog";
pub const SCHEMA: &str = include_str!("catalog.sql");

/// The psql commands that list objects. Each runs with and without `+`, and with two patterns.
const LISTS: &str = "da dAc dAf dAo dc dC dd dD df dF dFd di dn do dO dp ds dt dT du dv l";
/// At most this many statements differ only in their literals.
const MAX_ALIKE: usize = 4;

/// Returns the distinct queries of psql's commands, of pg_dump and on information_schema, shuffled.
pub fn statements(cluster: &Cluster, client: &mut Client, seed: u64) -> Result<Statements> {
    let mut psql = vec!["--no-psqlrc".to_owned()];
    for list in LISTS.split(' ') {
        psql.extend(["", "+", " t*", "+ *a*"].map(|form| format!("--command=\\{list}{form}")));
    }
    for n in (0..300).step_by(21) {
        let table = format!("app{}.t{n}", n % 5);
        psql.extend(
            ["", "_pkey", "_recent"].map(|object| format!("--command=\\d+ {table}{object}")),
        );
    }
    let mut all = logged(cluster, "psql", &psql)?;
    all.extend(logged(cluster, "pg_dump", &["--schema-only".to_owned()])?);
    let views = client.query(
        "SELECT format('SELECT * FROM information_schema.%I %s', table_name, filter)
         FROM information_schema.columns,
              unnest(ARRAY['', format('WHERE %I = ''app2''', column_name), format('WHERE %I = ''public''', column_name)]) filter
         WHERE table_schema = 'information_schema' AND ordinal_position = 2 AND column_name LIKE '%schema'",
        &[],
    )?;
    all.extend(views.iter().map(|row| ("information_schema".to_owned(), row.get(0))));

    let mut all: Statements = all.into_iter().collect::<BTreeSet<_>>().into_iter().collect();
    all.shuffle(&mut Pcg64Mcg::seed_from_u64(seed));
    let mut alike: BTreeMap<String, usize> = BTreeMap::new();
    all.retain(|(_, sql)| {
        let without_literals = sql.split('\'').step_by(2).collect::<String>();
        *alike.entry(without_literals).and_modify(|count| *count += 1).or_insert(1) <= MAX_ALIKE
    });
    Ok(all)
}

/// Runs a client program, and returns the queries that the server logged for it.
fn logged(cluster: &Cluster, program: &str, arguments: &[String]) -> Result<Statements> {
    let start = cluster.log().len();
    let mut command = cluster.client_command(program);
    pg_test::run(command.env("PGOPTIONS", "-c log_statement=all").args(arguments).arg(DATABASE))?;
    // The log indents the later lines of a statement with a tab.
    let log = cluster.log()[start..].replace("\n\t", " ");
    let queries = (log.lines())
        .filter_map(|line| Some(line.split_once("LOG:  statement: ")?.1.trim_end_matches(';')))
        .filter(|sql| sql.starts_with("SELECT") && sql.contains("FROM"))
        // Statements that name pg_stat_ are not measured, and those on our tables are not captured.
        .filter(|sql| {
            ["set_config", "pg_stat", "resource_estimator"].iter().all(|name| !sql.contains(name))
        });
    Ok(queries.map(|sql| (program.to_owned(), sql.to_owned())).collect())
}
