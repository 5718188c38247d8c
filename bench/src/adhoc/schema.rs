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
    columns: Vec<String>,
    pub parent: usize,
    keys: Vec<String>,
}

impl Reference {
    /// Returns the condition that joins the two tables.
    pub fn clause(&self, schema: &Schema) -> String {
        let [child, parent] = [self.child, self.parent].map(|at| &schema.tables[at].name);
        let pairs = self.columns.iter().zip(&self.keys);
        let pairs = pairs.map(|(column, key)| format!("{child}.{column} = {parent}.{key}"));
        pairs.collect::<Vec<_>>().join(" AND ")
    }

    /// Returns a test that the parent's row has a child for which `condition` holds.
    pub fn membership(&self, schema: &Schema, condition: &str) -> String {
        let [child, parent] = [self.child, self.parent].map(|at| &schema.tables[at].name);
        let keys: Vec<_> = self.keys.iter().map(|key| format!("{parent}.{key}")).collect();
        let (keys, columns) = (keys.join(", "), self.columns.join(", "));
        format!("({keys}) IN (SELECT {columns} FROM {child} WHERE {condition})")
    }
}

pub struct Schema {
    pub tables: Vec<Table>,
    pub references: Vec<Reference>,
}

impl Schema {
    /// Reads the schema, and analyzes its tables. A foreign key that is NOT VALID only tells the
    /// generator what to join. It is dropped, so that the planner does not know of it.
    pub fn read(client: &mut Client) -> Result<Self> {
        client.batch_execute("VACUUM ANALYZE")?;
        let names = client.query(
            "SELECT relname::text FROM pg_class
             WHERE relnamespace = 'public'::regnamespace AND relkind IN ('r', 'p') AND NOT relispartition ORDER BY 1",
            &[],
        )?;
        let tables =
            names.iter().map(|row| read_table(client, row.get(0))).collect::<Result<Vec<_>>>()?;
        let position = |name: &str| tables.iter().position(|table| table.name == name);
        let keys = client.query(
            "SELECT conrelid::regclass::text, array_agg(c.attname::text ORDER BY n), confrelid::regclass::text,
                    array_agg(p.attname::text ORDER BY n), conname::text, convalidated
             FROM pg_constraint CROSS JOIN generate_subscripts(conkey, 1) n
             JOIN pg_attribute c ON (c.attrelid, c.attnum) = (conrelid, conkey[n])
             JOIN pg_attribute p ON (p.attrelid, p.attnum) = (confrelid, confkey[n])
             WHERE contype = 'f' GROUP BY 1, 3, 5, 6 ORDER BY 1, 2",
            &[],
        )?;
        let references = (keys.iter())
            .filter_map(|row| {
                Some(Reference {
                    child: position(row.get(0))?,
                    columns: row.get(1),
                    parent: position(row.get(2))?,
                    keys: row.get(3),
                })
            })
            .collect();
        for row in keys.iter().filter(|row| !row.get::<_, bool>(5)) {
            let (table, name): (&str, &str) = (row.get(0), row.get(4));
            client.batch_execute(&format!("ALTER TABLE {table} DROP CONSTRAINT {name}"))?;
        }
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
    columns.retain(|column| !column.values.is_empty());
    client.batch_execute("DROP TABLE drawn")?;
    Ok(Table { name: table.to_owned(), columns })
}
