//! Random pieces of SQL over the synthetic tables.

use rand::seq::IndexedRandom;
use rand::{Rng, SeedableRng};
use rand_pcg::Pcg64Mcg;

/// A table under an alias.
#[derive(Clone, Copy)]
pub struct Source {
    pub alias: char,
    pub rows: u64,
    pub wide: bool,
}

impl std::fmt::Display for Source {
    fn fmt(&self, out: &mut std::fmt::Formatter) -> std::fmt::Result {
        write!(out, "{}_{} {}", if self.wide { "wide" } else { "narrow" }, self.rows, self.alias)
    }
}

/// In these lists `@` stands for the alias, and `#` for a number from 0 to 1 that sets the
/// selectivity. Those before the first `|` fit both kinds of table.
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
    "min(@.day)",
    "count(@.note)",
    "sum(@.rate)",
    "sum(CASE WHEN @.code = 'code-1' THEN @.amount ELSE 0 END)",
    "stddev(@.amount)",
    "sum(@.last_)",
    "count(*) FILTER (WHERE @.few = 2)",
];
const KEYS: &[&str] = &[
    "@.few",
    "@.many",
    "@.shuffled",
    "@.amount",
    "@.id",
    "|",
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
    sizes: Vec<u64>,
}

impl SqlGenerator {
    pub fn new(sizes: Vec<u64>) -> Self {
        Self { random: Pcg64Mcg::seed_from_u64(2012), sizes }
    }

    pub fn chance(&mut self, probability: f64) -> bool {
        self.random.random_bool(probability)
    }

    pub fn pick<T: Copy>(&mut self, choices: &[T]) -> T {
        choices[self.random.random_range(0..choices.len())]
    }

    /// From 1 to `most`, with every order of magnitude as likely as another.
    pub fn up_to(&mut self, most: u64) -> u64 {
        (most.max(1) as f64).powf(self.random.random()).round() as u64
    }

    /// Small tables come up more often, because they take less time for what they teach.
    pub fn source(&mut self, alias: char) -> Source {
        let weight = |&rows: &u64| (rows.max(4000) as f64).powf(-0.6);
        let rows =
            self.sizes.choose_weighted(&mut self.random, weight).copied().unwrap_or(self.sizes[0]);
        Source { alias, rows, wide: self.chance(0.7) }
    }

    /// For statements that read little of their table.
    pub fn any_source(&mut self, alias: char) -> Source {
        let at = self.random.random_range(0..self.sizes.len());
        Source { alias, rows: self.sizes[at], wide: self.chance(0.7) }
    }

    /// Up to `most` conditions, or `true`.
    pub fn filter(&mut self, source: Source, most: usize) -> String {
        let count = self.random.random_range(0..=most);
        let conditions = self.several(CONDITIONS, source, count);
        if count == 0 { "true".to_owned() } else { conditions.join(" AND ") }
    }

    /// A range of an indexed column that holds up to `most` rows.
    pub fn range(&mut self, source: Source, most: u64) -> String {
        let Source { alias, rows, wide } = source;
        let columns: &[(&str, u64)] = &[
            ("id", rows),
            ("shuffled", rows),
            ("many", rows / 10),
            ("loose", rows),
            ("some_", 200),
        ];
        let (column, values) = self.pick(&columns[..if wide { 5 } else { 3 }]);
        let width = (self.up_to(most.min(rows)) * values / rows).min(values - 1);
        let low = self.random.random_range(1..=values - width);
        if width == 0 {
            format!("{alias}.{column} = {low}")
        } else {
            format!("{alias}.{column} BETWEEN {low} AND {}", low + width)
        }
    }

    pub fn values(&mut self, source: Source, most: usize) -> String {
        let count = self.random.random_range(1..=most);
        let named = self.several(VALUES, source, count).into_iter().zip(1..);
        named
            .map(|(value, number)| format!("{value} AS {}{number}", source.alias))
            .collect::<Vec<_>>()
            .join(", ")
    }

    pub fn aggregates(&mut self, source: Source, most: usize) -> String {
        let count = self.up_to(most as u64) as usize;
        self.several(AGGREGATES, source, count).join(", ")
    }

    pub fn keys(&mut self, source: Source, most: usize) -> String {
        let count = self.up_to(most as u64) as usize;
        self.several(KEYS, source, count).join(", ")
    }

    fn several(&mut self, list: &[&str], source: Source, count: usize) -> Vec<String> {
        let usable: Vec<&str> = list
            .iter()
            .copied()
            .take_while(|&item| source.wide || item != "|")
            .filter(|&item| item != "|")
            .collect();
        let chosen: Vec<&str> = usable.choose_multiple(&mut self.random, count).copied().collect();
        let fill = |item: &str| {
            let share = format!("{:.2}", self.random.random_range(0.03..1.0));
            item.replace('@', &source.alias.to_string()).replace('#', &share)
        };
        chosen.into_iter().map(fill).collect()
    }
}
