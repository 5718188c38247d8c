//! Ad-hoc queries over schemas that neither calibration nor TPC-H has any part in.

mod generator;
mod schema;

pub use generator::Generator;
pub use schema::Schema;

/// Each schema's name, and the script that makes and fills it.
pub const SCHEMAS: [(&str, &str); 2] =
    [("shop", include_str!("shop.sql")), ("fleet", include_str!("fleet.sql"))];
