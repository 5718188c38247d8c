//! Generates random pieces of SQL over the synthetic tables, from a fixed seed.
//!
//! The probabilities and sizes in this file are guessed, and only shape the mix of statements.

use rand::seq::IndexedRandom;
use rand::{Rng, SeedableRng};
use rand_pcg::Pcg64Mcg;

use super::tables::MAX_TEXT_INDEXED_ROWS;

/// One of the tables of `tables::create_pair`, with an alias. It prints as an item of a FROM
/// clause.
#[derive(Clone, Copy)]
pub struct AliasedTable {
    pub alias: char,
    pub rows: u64,
    pub wide: bool,
}

impl std::fmt::Display for AliasedTable {
    fn fmt(&self, out: &mut std::fmt::Formatter) -> std::fmt::Result {
        write!(out, "{}_{} {}", if self.wide { "wide" } else { "narrow" }, self.rows, self.alias)
    }
}

/// Templates of conditions. In this list and the next three, `@` stands for the alias, and `#` for
/// a random number from 0 to 1 that sets the selectivity. The entries before `|` fit both narrow
/// and wide tables, and those after it need a wide one.
const CONDITIONS: &[&str] = &[
    "@.few <= (10 * #)::int",
    "@.amount < 10000 * #",
    "@.few IN (1, 3, 5, 7)",
    "@.few <> 3",
    "@.amount BETWEEN 100 AND 10000 * #",
    "|",
    "@.score < #",
    "@.day < date '2020-01-01' + (2000 * #)::int",
    "@.last_ < (1000 * #)::int",
    "@.rate BETWEEN 0.02 AND #",
    "@.code = 'code-7'",
    "@.code <> 'code-3'",
    "@.code IN ('code-1', 'code-2', 'code-11')",
    "@.name > '4'",
    "@.kind = 'ki'",
    "@.kind <> 'k'",
    "@.kind IN ('kin', 'kind', 'other')",
    "@.kind LIKE 'kin%'",
    "lower(@.code) = 'code-7'",
    "upper(@.name) <> 'A'",
    "@.note LIKE '%1%dolor'",
    "@.note NOT LIKE '%ipsum 12%'",
    "@.name LIKE 'a%'",
    "@.note ILIKE '%IPSUM 1%'",
    "@.name ~ '[0-9]{3}[a-f]'",
    "(@.code = 'code-2' OR @.rate > # OR @.few = 1)",
    "@.amount * (1 - @.rate) > 2000",
    "@.last_ IN (1, 2, 3, 5, 8, 13, 21, 34, 55, 89, 144, 233, 377)",
    "@.at > '2020-01-01 00:20'",
    "@.day + 30 > @.at::date",
];
/// Templates of output expressions.
const VALUES: &[&str] = &[
    "@.id",
    "@.few",
    "@.many",
    "@.amount",
    "@.id + @.few",
    "@.amount * 2",
    "|",
    "@.name",
    "@.note",
    "@.day",
    "@.at",
    "@.score",
    "@.code",
    "@.rate",
    "@.last_",
    "@.amount * (1 - @.rate)",
    "@.amount / (1 + @.rate)",
    "lower(@.note)",
    "substring(@.name, 1, 4)",
    "@.name || @.code",
    "extract(year FROM @.day)",
    "date_trunc('day', @.at)",
    "CASE WHEN @.few > 5 THEN @.amount ELSE 0 END",
    "round(@.amount, 1)",
    "length(@.note)",
    "md5(@.note)",
    "coalesce(@.last_, 0)",
    "@.last_::text",
    "to_char(@.day, 'YYYY-MM')",
];
/// Templates of aggregate calls.
const AGGREGATES: &[&str] = &[
    "count(*)",
    "sum(@.few)",
    "max(@.many)",
    "sum(@.amount)",
    "avg(@.amount)",
    "avg(@.id)",
    "min(@.amount)",
    "|",
    "sum(@.amount * (1 - @.rate))",
    "avg(@.score)",
    "max(@.name)",
    "max(@.kind)",
    "min(@.day)",
    "count(@.note)",
    "sum(@.rate)",
    "sum(CASE WHEN @.code = 'code-1' THEN @.amount ELSE 0 END)",
    "stddev(@.amount)",
    "sum(@.last_)",
    "count(*) FILTER (WHERE @.few = 2)",
];
/// Templates of keys to sort or group by.
const KEYS: &[&str] = &[
    "@.few",
    "@.many",
    "@.shuffled",
    "@.amount",
    "@.id",
    "@.parent",
    "|",
    "@.kind",
    "@.code",
    "@.some_",
    "@.day",
    "@.name",
    "@.rate",
    "@.last_",
    "@.note",
    "@.score",
];

pub struct SqlGenerator {
    random: Pcg64Mcg,
    /// The row counts of the tables that exist.
    table_sizes: Vec<u64>,
    /// The rows of the largest table that [`Self::table`] has picked since this was last taken.
    pub largest_scanned: u64,
}

impl SqlGenerator {
    pub fn new(table_sizes: Vec<u64>) -> Self {
        Self { random: Pcg64Mcg::seed_from_u64(2012), table_sizes, largest_scanned: 0 }
    }

    /// Returns true with the given probability.
    pub fn chance(&mut self, probability: f64) -> bool {
        self.random.random_bool(probability)
    }

    /// Returns one of the choices. A choice that is listed twice is twice as likely.
    pub fn pick<T: Copy>(&mut self, choices: &[T]) -> T {
        choices[self.random.random_range(0..choices.len())]
    }

    /// Returns a number from 1 to `max`, with every order of magnitude as likely as another.
    pub fn up_to(&mut self, max: u64) -> u64 {
        (max.max(1) as f64).powf(self.random.random()).round() as u64
    }

    /// Picks a table. Small ones are more likely, because they give more samples in the same time.
    pub fn table(&mut self, alias: char) -> AliasedTable {
        let weight = |&rows: &u64| (rows.max(4000) as f64).powf(-0.6);
        let rows = self
            .table_sizes
            .choose_weighted(&mut self.random, weight)
            .copied()
            .unwrap_or(self.table_sizes[0]);
        self.largest_scanned = self.largest_scanned.max(rows);
        AliasedTable { alias, rows, wide: self.chance(0.7) }
    }

    /// Picks a table with every size as likely as another, for a statement that reads little of it.
    pub fn table_of_any_size(&mut self, alias: char) -> AliasedTable {
        let at = self.random.random_range(0..self.table_sizes.len());
        AliasedTable { alias, rows: self.table_sizes[at], wide: self.chance(0.7) }
    }

    /// Picks a wide table that has indexes on texts, with every size as likely as another.
    pub fn text_indexed_table(&mut self, alias: char) -> AliasedTable {
        let sizes = self.table_sizes.partition_point(|&rows| rows <= MAX_TEXT_INDEXED_ROWS);
        let rows = self.table_sizes[self.random.random_range(0..sizes)];
        AliasedTable { alias, rows, wide: true }
    }

    /// Returns up to `max` conditions joined by AND, or `true`.
    pub fn filter(&mut self, table: AliasedTable, max: usize) -> String {
        let count = self.random.random_range(0..=max);
        let conditions = self.choose_templates(CONDITIONS, table, count);
        if count == 0 { "true".to_owned() } else { conditions.join(" AND ") }
    }

    /// Returns a condition on an indexed column that about `max` rows or fewer satisfy.
    pub fn range(&mut self, table: AliasedTable, max: u64) -> String {
        let AliasedTable { alias, rows, wide } = table;
        // Each column is listed with its number of distinct values. Only wide tables have the last
        // two.
        let columns: &[(&str, u64)] = &[
            ("id", rows),
            ("shuffled", rows),
            ("many", rows / 10),
            ("loose", rows),
            ("some_", 200),
        ];
        let (column, values) = self.pick(&columns[..if wide { 5 } else { 3 }]);
        let width = (self.up_to(max.min(rows)) * values / rows).min(values - 1);
        let low = self.random.random_range(1..=values - width);
        if width == 0 {
            format!("{alias}.{column} = {low}")
        } else {
            format!("{alias}.{column} BETWEEN {low} AND {}", low + width)
        }
    }

    /// Returns a target list of 1 to `max` expressions, each with a name.
    pub fn values(&mut self, table: AliasedTable, max: usize) -> String {
        let count = self.random.random_range(1..=max);
        let named = self.choose_templates(VALUES, table, count).into_iter().zip(1..);
        named
            .map(|(value, number)| format!("{value} AS {}{number}", table.alias))
            .collect::<Vec<_>>()
            .join(", ")
    }

    /// Returns a list of 1 to `max` aggregate calls.
    pub fn aggregates(&mut self, table: AliasedTable, max: usize) -> String {
        let count = self.up_to(max as u64) as usize;
        self.choose_templates(AGGREGATES, table, count).join(", ")
    }

    /// Returns a list of 1 to `max` keys.
    pub fn keys(&mut self, table: AliasedTable, max: usize) -> String {
        let count = self.up_to(max as u64) as usize;
        self.choose_templates(KEYS, table, count).join(", ")
    }

    /// Picks up to `count` different templates that fit the table, and fills them in.
    fn choose_templates(
        &mut self,
        list: &[&str],
        table: AliasedTable,
        count: usize,
    ) -> Vec<String> {
        let usable: Vec<&str> = list
            .iter()
            .copied()
            .take_while(|&item| table.wide || item != "|")
            .filter(|&item| item != "|")
            .collect();
        let chosen: Vec<&str> = usable.choose_multiple(&mut self.random, count).copied().collect();
        let fill = |item: &str| {
            let share = format!("{:.2}", self.random.random_range(0.03..1.0));
            item.replace('@', &table.alias.to_string()).replace('#', &share)
        };
        chosen.into_iter().map(fill).collect()
    }
}
