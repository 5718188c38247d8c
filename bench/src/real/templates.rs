//! Makes statements from templates, with values from the database.
//!
//! Each line of a template file is `label: statement`. The first statement selects rows of values,
//! and `{column}` in the others stands for a column of one such row.

use anyhow::{Context, Result};
use postgres::{Client, SimpleQueryMessage};

use crate::Statements;

pub const SEARCH_INDEXES: &str = include_str!("search.sql");
pub const SEARCH: &str = include_str!("search.queries");
pub const SPATIAL: &str = include_str!("spatial.queries");

/// Returns `count` statements that take the templates in turn, each with a row of its own.
pub fn fill(client: &mut Client, templates: &str, count: usize, seed: u64) -> Result<Statements> {
    let lines: Vec<_> = templates.lines().filter_map(|line| line.split_once(": ")).collect();
    let ((_, values), templates) = lines.split_first().context("no templates")?;
    let messages = client.simple_query(values)?;
    let rows = messages.iter().filter_map(|message| match message {
        SimpleQueryMessage::Row(row) => Some(row),
        _ => None,
    });
    let rows = rows.cycle().skip(count * (seed % 1000) as usize).take(count);
    let statements = rows.zip(templates.iter().cycle()).map(|(row, (label, template))| {
        let columns = row.columns().iter().enumerate();
        let sql = columns.fold(template.to_string(), |sql, (at, column)| {
            sql.replace(&format!("{{{}}}", column.name()), row.get(at).unwrap_or("NULL"))
        });
        (label.to_string(), sql)
    });
    Ok(statements.collect())
}
