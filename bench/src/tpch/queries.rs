//! Fills the 22 query templates with random parameters, as the benchmark's QGEN does.

use std::collections::HashSet;

use rand::seq::IndexedRandom;
use rand::{Rng, SeedableRng};
use rand_pcg::Pcg64Mcg;
use tpchgen::distribution::{Distribution, Distributions};

pub const TEMPLATES: std::ops::RangeInclusive<i32> = 1..=22;

/// Never returns the same query twice, so that no test query has been trained on.
pub struct Generator {
    random: Pcg64Mcg,
    given: HashSet<String>,
}

impl Generator {
    pub fn new(seed: u64) -> Self {
        Self { random: Pcg64Mcg::seed_from_u64(seed), given: HashSet::new() }
    }

    /// Returns one query of each template that has unused parameters left, with the template's
    /// number.
    pub fn round(&mut self, scale: f64) -> Vec<(i32, String)> {
        let fresh = |template| {
            let query = (0..200).find_map(|_| {
                let query = self.fill(template, scale);
                self.given.insert(query.clone()).then_some(query)
            });
            Some((template, query?))
        };
        TEMPLATES.filter_map(fresh).collect()
    }

    fn fill(&mut self, template: i32, scale: f64) -> String {
        let mut text = for_postgres(template);
        // The last parameter goes first, so that :1 does not match the start of :10.
        for (at, value) in self.parameters(template, scale).iter().enumerate().rev() {
            text = text.replace(&format!(":{}", at + 1), value);
        }
        text
    }

    fn parameters(&mut self, template: i32, scale: f64) -> Vec<String> {
        let words = Distributions::static_default();
        let (nations, regions, types) = (words.nations(), words.regions(), words.part_types());
        match template {
            1 => vec![self.number(60..=120)],
            2 => vec![self.number(1..=50), syllables(&self.word(types), 2..3), self.word(regions)],
            3 => vec![
                self.word(words.market_segments()),
                format!("1995-03-{:02}", self.random.random_range(1..=31)),
            ],
            4 | 14 | 15 => vec![self.month(1993..=1997)],
            5 => vec![self.word(regions), self.month(1993..=1997)],
            6 => vec![
                self.month(1993..=1997),
                format!("0.0{}", self.number(2..=9)),
                self.number(24..=25),
            ],
            7 => self.words(nations, 2),
            8 => vec![self.word(nations), self.word(regions), self.word(types)],
            9 => vec![self.word(words.part_colors())],
            10 => vec![self.month(1993..=1994)],
            11 => vec![
                self.word(nations),
                format!("{:.10}", self.random.random_range(0.00005..0.00015) / scale),
            ],
            12 => [self.words(words.ship_modes(), 2), vec![self.month(1993..=1997)]].concat(),
            // There are more word pairs here than the benchmark's 16, which a training run would
            // use up. The range of query 18 is wider too, and so are the dates that the benchmark
            // confines to January.
            13 => vec![self.word(words.adjectives()), self.word(words.nouns())],
            16 => [vec![self.brand(), syllables(&self.word(types), 0..2)], self.numbers(1..=50, 8)]
                .concat(),
            17 => vec![self.brand(), self.word(words.part_containers())],
            18 => vec![format!("{:.1}", self.random.random_range(280.0..315.0))],
            19 => vec![
                self.brand(),
                self.brand(),
                self.brand(),
                self.number(1..=10),
                self.number(10..=20),
                self.number(20..=30),
            ],
            20 => vec![self.word(words.part_colors()), self.month(1993..=1997), self.word(nations)],
            21 => vec![self.word(nations)],
            _ => self.numbers(10..=34, 7),
        }
    }

    fn number(&mut self, range: std::ops::RangeInclusive<i32>) -> String {
        self.random.random_range(range).to_string()
    }

    fn numbers(&mut self, range: std::ops::RangeInclusive<i32>, count: usize) -> Vec<String> {
        let all: Vec<i32> = range.collect();
        all.choose_multiple(&mut self.random, count).map(i32::to_string).collect()
    }

    fn word(&mut self, words: &Distribution) -> String {
        self.words(words, 1).remove(0)
    }

    fn words(&mut self, words: &Distribution, count: usize) -> Vec<String> {
        words
            .get_values()
            .choose_multiple(&mut self.random, count)
            .map(|word| word.replace('\'', "''"))
            .collect()
    }

    fn month(&mut self, years: std::ops::RangeInclusive<i32>) -> String {
        format!("{}-{:02}-01", self.number(years), self.random.random_range(1..=12))
    }

    fn brand(&mut self) -> String {
        format!("Brand#{}{}", self.number(1..=5), self.number(1..=5))
    }
}

fn syllables(part_type: &str, range: std::ops::Range<usize>) -> String {
    part_type.split(' ').collect::<Vec<_>>()[range].join(" ")
}

/// Returns the template as one PostgreSQL statement, with the row limit that the benchmark
/// prescribes.
fn for_postgres(template: i32) -> String {
    let text =
        tpchgen::q_and_a::queries::query(template).unwrap_or_default().replace("day (3)", "day");
    let statements: Vec<&str> = text.split(';').map(str::trim).collect();
    match template {
        15 => {
            let view =
                statements[0].replacen("create view", "with", 1).replacen(") as", ") as (", 1);
            format!("{view}) {}", statements[1]).replace("revenue:s", "revenue")
        }
        2 | 18 | 21 => format!("{} limit 100", statements[0]),
        3 => format!("{} limit 10", statements[0]),
        10 => format!("{} limit 20", statements[0]),
        _ => statements[0].to_owned(),
    }
}
