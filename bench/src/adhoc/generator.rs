//! Seeded random queries: joins along foreign keys, filters on real values, and one of a few
//! shapes that analysts write.

use rand::seq::IndexedRandom;
use rand::{Rng, SeedableRng};
use rand_pcg::Pcg64Mcg;

use super::schema::{Column, Kind, Schema};

pub struct Generator<'a> {
    schema: &'a Schema,
    random: Pcg64Mcg,
}

impl<'a> Generator<'a> {
    pub fn new(schema: &'a Schema, seed: u64) -> Self {
        Self { schema, random: Pcg64Mcg::seed_from_u64(seed) }
    }

    /// Returns the name of a shape, and a query of that shape.
    pub fn query(&mut self) -> (&'static str, String) {
        let (tables, from) = self.joins();
        let mut conditions: Vec<String> =
            (0..self.random.random_range(1..=3)).map(|_| self.condition(&tables)).collect();
        if self.random.random_bool(0.25) {
            conditions.extend(self.subquery(&tables));
        }
        let body = format!("FROM {from} WHERE {}", conditions.join(" AND "));
        let (group, any) =
            (self.list(&tables, 2, Column::has_few_values), self.list(&tables, 5, |_| true));
        let (sums, order) = (self.aggregates(&tables), self.list(&tables, 2, |_| true));
        let limit = self.pick(&[10, 50, 1000]);
        match self.random.random_range(0..10) {
            0 | 1 => ("totals", format!("SELECT {sums} {body}")),
            2..=4 => (
                "groups",
                format!("SELECT {group}, {sums} {body} GROUP BY {group} ORDER BY {group}"),
            ),
            5 => (
                "top groups",
                format!(
                    "SELECT {order}, {sums} {body} GROUP BY {order} HAVING count(*) > 1 ORDER BY count(*) DESC LIMIT {limit}"
                ),
            ),
            6 => ("top rows", format!("SELECT {any} {body} ORDER BY {order} LIMIT {limit}")),
            7 => ("rows", format!("SELECT {any} {body}")),
            8 => ("distinct", format!("SELECT DISTINCT {order} {body}")),
            _ => (
                "window",
                format!(
                    "SELECT count(*) FROM (SELECT rank() OVER (PARTITION BY {group} ORDER BY {order}) AS place {body}) s WHERE place % 10 = 1"
                ),
            ),
        }
    }

    /// Returns some tables and the FROM clause that joins them. It follows foreign keys to parent
    /// tables freely, but to a child only in the first two steps, so that rows do not multiply.
    fn joins(&mut self) -> (Vec<usize>, String) {
        let schema = self.schema;
        let mut tables = vec![self.random.random_range(0..schema.tables.len())];
        let mut from = schema.tables[tables[0]].name.clone();
        for step in 0..self.pick(&[0, 1, 1, 2, 2, 3, 4]) {
            let leads_on = |child, parent| match (tables.contains(child), tables.contains(parent)) {
                (true, false) => true,
                (false, true) => step == 0 || (step == 1 && tables[1] == *parent),
                _ => false,
            };
            let options: Vec<_> =
                schema.references.iter().filter(|key| leads_on(&key.child, &key.parent)).collect();
            let Some(key) = options.choose(&mut self.random) else { break };
            let added = if tables.contains(&key.child) { key.parent } else { key.child };
            let kind = self.pick(&["", "", "", "", "LEFT"]);
            from +=
                &format!(" {kind} JOIN {} ON {}", schema.tables[added].name, key.clause(schema));
            tables.push(added);
        }
        (tables, from)
    }

    fn subquery(&mut self, tables: &[usize]) -> Option<String> {
        let schema = self.schema;
        let options: Vec<_> = schema
            .references
            .iter()
            .filter(|key| tables.contains(&key.parent) && !tables.contains(&key.child))
            .collect();
        let key = options.choose(&mut self.random)?;
        let (child, condition) = (&schema.tables[key.child].name, self.condition(&[key.child]));
        let matching = format!("FROM {child} WHERE {} AND {condition}", key.clause(schema));
        Some(match self.random.random_range(0..4) {
            0 => format!("EXISTS (SELECT {matching})"),
            1 => format!("NOT EXISTS (SELECT {matching})"),
            2 => key.membership(schema, &condition),
            _ => format!("(SELECT count(*) {matching}) > 1"),
        })
    }

    fn condition(&mut self, tables: &[usize]) -> String {
        let (name, column) = self.column(tables, |_| true);
        let values = &column.values;
        let at = self.random.random_range(0..values.len());
        let span = (values.len() as f64).powf(self.random.random()) as usize;
        let (value, further) = (&values[at], &values[(at + span).min(values.len() - 1)]);
        let other = &values[self.random.random_range(0..values.len())];
        let word: Vec<char> = value.chars().filter(|c| !"'\\".contains(*c)).collect();
        let [start, end] = [&word[..word.len().min(2)], &word[word.len().saturating_sub(2)..]]
            .map(String::from_iter);
        match (column.kind, self.random.random_range(0..8)) {
            (Kind::Other, _) | (_, 0) => format!("{name} = {value}"),
            (_, 1) => format!("{name} IN ({value}, {further}, {other})"),
            (Kind::Text, 2) => format!("{name} LIKE '{start}%'"),
            (Kind::Text, 3) => format!("{name} LIKE '%{end}%'"),
            (Kind::Text, 4) => format!("lower({name}) = lower({value})"),
            (Kind::Text, 5) => format!("{name} <> {value}"),
            (Kind::Text, _) => format!("{name} = {value}"),
            (_, 2) => format!("{name} < {value}"),
            (_, 3) => format!("{name} >= {value}"),
            (_, 4) => format!("({name} = {other} OR {})", self.condition(tables)),
            _ => format!("{name} BETWEEN {value} AND {further}"),
        }
    }

    fn aggregates(&mut self, tables: &[usize]) -> String {
        let one = |_| {
            let (number, _) = self.column(tables, |column| column.kind == Kind::Number);
            let (ordered, _) = self.column(tables, |column| column.kind != Kind::Other);
            match self.random.random_range(0..9) {
                0..=2 => format!("sum({number})"),
                3 | 4 => format!("avg({number})"),
                5 => format!("sum({number} * 1.2)"),
                6 => format!("max({ordered})"),
                7 => format!("count(DISTINCT {ordered})"),
                _ => "count(*)".to_owned(),
            }
        };
        let all: Vec<String> = (0..3).map(one).collect();
        all[..self.random.random_range(1..=3)].join(", ")
    }

    /// Returns a list of up to `most` different columns.
    fn list(&mut self, tables: &[usize], most: usize, wanted: fn(&Column) -> bool) -> String {
        let mut names = Vec::new();
        for _ in 0..self.random.random_range(1..=most) {
            let (name, _) = self.column(tables, wanted);
            if !names.contains(&name) {
                names.push(name);
            }
        }
        names.join(", ")
    }

    /// Picks a column that is `wanted`, or any if none is, and returns it with its qualified name.
    fn column(&mut self, tables: &[usize], wanted: fn(&Column) -> bool) -> (String, &'a Column) {
        let schema = self.schema;
        let all = tables
            .iter()
            .map(|&at| &schema.tables[at])
            .flat_map(|table| table.columns.iter().map(move |column| (table, column)));
        let (fitting, others): (Vec<_>, Vec<_>) = all.partition(|(_, column)| wanted(column));
        let (table, column) = self.pick(if fitting.is_empty() { &others } else { &fitting });
        (format!("{}.{}", table.name, column.name), column)
    }

    fn pick<T: Copy>(&mut self, choices: &[T]) -> T {
        choices[self.random.random_range(0..choices.len())]
    }
}
