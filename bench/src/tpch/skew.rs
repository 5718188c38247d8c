//! Redraws TPC-H's uniform columns from a Zipf distribution with exponent 1.

use rand::distr::weighted::WeightedIndex;
use rand::{Rng, SeedableRng};
use rand_pcg::Pcg64Mcg;
use tpchgen::distribution::{Distribution, Distributions};
use tpchgen::generators::PartSuppGeneratorIterator;

pub struct Skew {
    random: Pcg64Mcg,
    scale: f64,
    tables: std::collections::HashMap<usize, WeightedIndex<f64>>,
}

impl Skew {
    pub fn new(scale: f64) -> Self {
        Self { random: Pcg64Mcg::seed_from_u64(1), scale, tables: Default::default() }
    }

    /// Changes the fields of one row of `table`.
    pub fn apply(&mut self, table: &str, fields: &mut [String]) {
        let words = Distributions::static_default();
        match table {
            "supplier" => fields[3] = self.rank(25).to_string(),
            "customer" => {
                fields[3] = self.rank(25).to_string();
                fields[6] = self.word(words.market_segments());
            }
            "part" => {
                let brand = self.rank(25);
                fields[3] = format!("Brand#{}{}", brand / 5 + 1, brand % 5 + 1);
                fields[4] = self.word(words.part_types());
                fields[5] = (self.rank(50) + 1).to_string();
                fields[6] = self.word(words.part_containers());
            }
            "orders" => {
                fields[1] = self.key(150_000.0).to_string();
                fields[5] = self.word(words.order_priority());
            }
            "lineitem" => {
                let (part, choice) = (self.key(200_000.0), self.random.random_range(0..4));
                fields[1] = part.to_string();
                fields[2] =
                    PartSuppGeneratorIterator::select_part_supplier(part, choice, self.scale)
                        .to_string();
                fields[6] = format!("0.{:02}", self.rank(11));
                fields[13] = self.word(words.ship_instructions());
                fields[14] = self.word(words.ship_modes());
            }
            _ => {}
        }
    }

    /// Draws a rank from 0, the most frequent, to `count - 1`.
    fn rank(&mut self, count: usize) -> usize {
        let weights = || {
            WeightedIndex::new((1..=count).map(|rank| 1.0 / rank as f64))
                .expect("weights are positive")
        };
        self.random.sample(&*self.tables.entry(count).or_insert_with(weights))
    }

    fn word(&mut self, words: &Distribution) -> String {
        words.get_value(self.rank(words.size())).to_owned()
    }

    /// Draws a key. The frequent keys are spread over the table.
    fn key(&mut self, rows_at_scale_one: f64) -> i64 {
        let rows = (rows_at_scale_one * self.scale) as usize;
        (self.rank(rows) * 1_000_003 % rows + 1) as i64
    }
}
