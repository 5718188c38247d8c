//! Loads the TPC-H tables.

use std::fmt::Display;
use std::io::{BufWriter, Write};

use anyhow::Result;
use postgres::Client;
use tpchgen::generators::{
    CustomerGenerator, LineItemGenerator, NationGenerator, OrderGenerator, PartGenerator,
    PartSuppGenerator, RegionGenerator, SupplierGenerator,
};

use super::Skew;

/// Creates, fills, indexes and analyzes the eight tables.
pub fn load(client: &mut Client, scale: f64, mut skew: Option<Skew>) -> Result<()> {
    client.batch_execute(include_str!("schema.sql"))?;
    copy(client, &mut skew, "region", RegionGenerator::new(scale, 1, 1).iter())?;
    copy(client, &mut skew, "nation", NationGenerator::new(scale, 1, 1).iter())?;
    copy(client, &mut skew, "supplier", SupplierGenerator::new(scale, 1, 1).iter())?;
    copy(client, &mut skew, "customer", CustomerGenerator::new(scale, 1, 1).iter())?;
    copy(client, &mut skew, "part", PartGenerator::new(scale, 1, 1).iter())?;
    copy(client, &mut skew, "partsupp", PartSuppGenerator::new(scale, 1, 1).iter())?;
    copy(client, &mut skew, "orders", OrderGenerator::new(scale, 1, 1).iter())?;
    copy(client, &mut skew, "lineitem", LineItemGenerator::new(scale, 1, 1).iter())?;
    client.batch_execute(include_str!("indexes.sql"))?;
    Ok(client.batch_execute("VACUUM ANALYZE")?)
}

fn copy(
    client: &mut Client,
    skew: &mut Option<Skew>,
    table: &str,
    rows: impl Iterator<Item = impl Display>,
) -> Result<()> {
    let mut writer = client.copy_in(&format!("COPY {table} FROM STDIN (DELIMITER '|')"))?;
    let mut buffered = BufWriter::with_capacity(1 << 16, &mut writer);
    for row in rows {
        // The generator ends each row with one delimiter too many.
        let mut fields: Vec<String> =
            row.to_string().split_terminator('|').map(str::to_owned).collect();
        if let Some(skew) = skew {
            skew.apply(table, &mut fields);
        }
        writeln!(buffered, "{}", fields.join("|"))?;
    }
    buffered.flush()?;
    drop(buffered);
    writer.finish()?;
    Ok(())
}
