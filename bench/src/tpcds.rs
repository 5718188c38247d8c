//! The TPC-DS workload, from the folder that `python/export_tpcds.py` writes.

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use postgres::Client;

pub fn load(client: &mut Client, folder: &Path) -> Result<()> {
    client.batch_execute(&fs::read_to_string(folder.join("schema.sql"))?)?;
    for (table, path) in files(&folder.join("data"))? {
        let mut writer = client.copy_in(&format!("COPY {table} FROM STDIN (FORMAT csv)"))?;
        std::io::copy(&mut fs::File::open(path)?, &mut writer)?;
        writer.finish()?;
    }
    client.batch_execute(&fs::read_to_string(folder.join("keys.sql"))?)?;
    Ok(client.batch_execute("VACUUM ANALYZE")?)
}

/// Returns each query with its label, such as `q07`.
pub fn queries(folder: &Path) -> Result<Vec<(String, String)>> {
    let read = |(number, path)| Ok((format!("q{number}"), fs::read_to_string(path)?));
    files(&folder.join("queries"))?.into_iter().map(read).collect()
}

fn files(folder: &Path) -> Result<Vec<(String, PathBuf)>> {
    let mut files = Vec::new();
    for entry in fs::read_dir(folder).with_context(|| folder.display().to_string())? {
        let path = entry?.path();
        files.push((path.file_stem().unwrap_or_default().to_string_lossy().into_owned(), path));
    }
    files.sort();
    Ok(files)
}

/// Tells the ad-hoc generator how the sales and returns refer to the dimensions.
pub const REFERENCES: &str = "
    DO $$ DECLARE command text; BEGIN
        FOR command IN
            SELECT format('ALTER TABLE %I ADD FOREIGN KEY (%I) REFERENCES %I NOT VALID', table_name, column_name, parent)
            FROM information_schema.columns,
                 (VALUES ('item', 'item'), ('date', 'date_dim'), ('time', 'time_dim'), ('customer', 'customer'),
                         ('cdemo', 'customer_demographics'), ('hdemo', 'household_demographics'),
                         ('addr', 'customer_address'), ('store', 'store'), ('promo', 'promotion'),
                         ('warehouse', 'warehouse')) v (suffix, parent)
            WHERE table_name ~ '_sales$|_returns$|^inventory$' AND column_name ~ ('_' || suffix || '_sk$')
        LOOP EXECUTE command; END LOOP;
    END $$";
