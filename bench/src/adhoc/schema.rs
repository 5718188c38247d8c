//! Reads what the generator needs to know of a database from its catalog and its rows.

use anyhow::Result;
use postgres::Client;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    Number,
    Time,
    Text,
    /// Any other type, which is compared for equality only.
    Other,
}

pub struct Column {
    pub name: String,
    pub kind: Kind,
    /// Literals of some of the table's rows, in ascending order, repeats included.
    pub values: Vec<String>,
}

impl Column {
    pub fn has_few_values(&self) -> bool {
        2 * self.values.chunk_by(|a, b| a == b).count() < self.values.len()
    }
}

pub struct Table {
    pub name: String,
    pub columns: Vec<Column>,
}

/// A foreign key, between tables by their position.
pub struct Reference {
    pub child: usize,
    pub column: String,
    pub parent: usize,
    pub key: String,
}

pub struct Schema {
    pub tables: Vec<Table>,
    pub references: Vec<Reference>,
}

impl Schema {
    pub fn read(client: &mut Client) -> Result<Self> {
        let names = client.query(
            "SELECT relname::text FROM pg_class
             WHERE relnamespace = 'public'::regnamespace AND relkind IN ('r', 'p') AND NOT relispartition ORDER BY 1",
            &[],
        )?;
        let tables =
            names.iter().map(|row| read_table(client, row.get(0))).collect::<Result<Vec<_>>>()?;
        let position = |name: &str| tables.iter().position(|table| table.name == name);
        let keys = client.query(
            "SELECT conrelid::regclass::text, c.attname::text, confrelid::regclass::text, p.attname::text
             FROM pg_constraint
             JOIN pg_attribute c ON (c.attrelid, c.attnum) = (conrelid, conkey[1])
             JOIN pg_attribute p ON (p.attrelid, p.attnum) = (confrelid, confkey[1])
             WHERE contype = 'f' ORDER BY 1, 2",
            &[],
        )?;
        let references = (keys.iter())
            .filter_map(|row| {
                Some(Reference {
                    child: position(row.get(0))?,
                    column: row.get(1),
                    parent: position(row.get(2))?,
                    key: row.get(3),
                })
            })
            .collect();
        Ok(Self { tables, references })
    }
}

fn read_table(client: &mut Client, table: &str) -> Result<Table> {
    let described = client.query(
        "SELECT attname::text, typcategory::text FROM pg_attribute JOIN pg_type t ON t.oid = atttypid
         WHERE attrelid = $1::text::regclass AND attnum > 0 AND typname <> 'jsonb' ORDER BY attnum",
        &[&table],
    )?;
    client.batch_execute(&format!(
        "CREATE TEMP TABLE drawn AS SELECT * FROM {table} t ORDER BY hashtext(t::text) LIMIT 500"
    ))?;
    let mut columns = Vec::new();
    for row in described {
        let name: String = row.get(0);
        let kind = match row.get(1) {
            "N" => Kind::Number,
            "D" => Kind::Time,
            "S" => Kind::Text,
            _ => Kind::Other,
        };
        let values = client.query(
            &format!(
                "SELECT quote_literal({name}) FROM drawn WHERE {name} IS NOT NULL ORDER BY {name}"
            ),
            &[],
        )?;
        columns.push(Column { name, kind, values: values.iter().map(|row| row.get(0)).collect() });
    }
    client.batch_execute("DROP TABLE drawn")?;
    Ok(Table { name: table.to_owned(), columns })
}
