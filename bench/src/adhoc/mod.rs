//! Ad-hoc queries over two schemas that have nothing in common with calibration or TPC-H.
//!
//! - `schema` reads the tables, foreign keys and some values of a database.
//! - `generator` writes random queries over them.

mod generator;
mod schema;

pub use generator::Generator;
pub use schema::Schema;

/// Each schema's name, and the script that makes and fills it.
pub const SCHEMAS: [(&str, &str); 2] =
    [("shop", include_str!("shop.sql")), ("fleet", include_str!("fleet.sql"))];

/// Returns ad-hoc queries on the client's database.
pub fn generated(
    client: &mut postgres::Client,
    count: usize,
    seed: u64,
) -> anyhow::Result<crate::Statements> {
    let schema = Schema::read(client)?;
    let mut generator = Generator::new(&schema, seed);
    Ok((0..count).map(|_| generator.query()).map(|(label, sql)| (label.to_owned(), sql)).collect())
}
