//! Checks which statements can be estimated from the text that pg_stat_statements keeps of them.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

use anyhow::Result;
use postgres::Client;

/// The distinct texts of one workload.
#[derive(Default)]
pub struct Texts(BTreeSet<String>);

impl Texts {
    /// Adds the texts of the statements since the last reset of pg_stat_statements.
    pub fn add_latest(&mut self, client: &mut Client) -> Result<()> {
        let latest =
            "SELECT query FROM pg_stat_statements WHERE query NOT LIKE '%pg_stat_statements%'";
        self.0.extend(client.query(latest, &[])?.iter().map(|row| row.get::<_, String>(0)));
        Ok(())
    }

    /// Estimates each text, and writes it beside its error or a null, for `python/accuracy.py`.
    pub fn save(self, client: &mut Client, folder: &Path, name: &str) -> Result<()> {
        let mut errors: BTreeMap<String, Option<String>> = BTreeMap::new();
        for text in self.0 {
            let row = client
                .query_one("SELECT error FROM resource_estimator.try_estimate($1)", &[&text])?;
            errors.insert(text, row.get(0));
        }
        if !errors.is_empty() {
            let path = folder.join(format!("{name}.texts.json"));
            std::fs::write(path, serde_json::to_string(&errors)?)?;
        }
        Ok(())
    }
}
