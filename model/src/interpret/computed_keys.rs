//! Counts the values of a key that is an expression.
//!
//! The planner takes a key such as `date_trunc('month', at)` to have as many values as its column.
//! Such a key is called *bucketed* here, and gets a count of its own.

use super::comparisons;
use crate::facts::{Catalog, Computation, DateField, Detail, KeyArgument, KeyResults, NodeFacts};
use crate::plan::{Inference, Plan};
use crate::stats::{bounded, ratio};

const YEAR_DAYS: f64 = 365.25;
/// The time that the dates in a column span if its statistics do not say: three years. Guessed.
const DATE_SPAN_DAYS: f64 = 3.0 * YEAR_DAYS;
/// The values of a part of a text. Too few would hide a spill, and too many cost little. Guessed.
const TEXT_PART_VALUES: f64 = 1000.0;
/// The bounds of a histogram tell how many results there are only if at most this share of them has a result
/// of its own. Guessed.
const MAX_LONE_SHARE: f64 = 0.5;

/// What the details before a key say of the column that it is computed from.
#[derive(Default)]
pub struct KeySource {
    /// The days that the column's statistics span, and those that the plan's scans read.
    days: Option<[f64; 2]>,
    results: Option<KeyResults>,
}

impl KeySource {
    pub fn note(&mut self, detail: &Detail, facts: &[NodeFacts], catalog: &Catalog, plan: &Plan) {
        match *detail {
            Detail::KeyResults(results) => self.results = Some(results),
            Detail::TimeSpan { column, scan, days } => {
                let days = bounded(days.into());
                let share = comparisons::least_share(&facts[scan].details, column, catalog);
                // If the column is that of one partition, the others are taken to follow it in time.
                let partitions = plan.nodes[scan].inferences.get(Inference::AppendedPagesFactor);
                let scanned = days * (share + (partitions - 1.0).max(0.0));
                self.days = Some([days, scanned.min(days.max(DATE_SPAN_DAYS))]);
            }
            _ => {}
        }
    }

    /// Returns the values of a bucketed key, and `None` for any other.
    pub fn values(&self, computation: Option<Computation>, catalog: &Catalog) -> Option<f64> {
        let days = self.days.map_or(DATE_SPAN_DAYS, |[_, scanned]| scanned);
        // A key such as the hour of the day has all its values in any part of the span.
        let rising_days = self.days.filter(|_| self.results.is_some_and(|own| !own.is_cyclic));
        let scanned_share = rising_days.map_or(1.0, |[all, scanned]| ratio(scanned, all));
        let measured =
            self.results.and_then(KeyResults::values).map(|all| (all * scanned_share).max(1.0));
        let (function, argument) = match computation {
            Some(Computation::ConstantCase { results }) => return Some(f64::from(results)),
            Some(Computation::Call { function, argument }) => (&catalog[function], argument),
            None => return measured,
        };
        match (function.compiled_name(), argument) {
            ("date", _) => Some(days + 1.0),
            ("date_trunc", Some(KeyArgument::Field(field))) => {
                Some(days / field.period_days()? + 1.0)
            }
            (_, Some(KeyArgument::Field(field))) => Some(extracted_values(field, days)),
            (_, Some(KeyArgument::Count(count))) => Some((count as f64).abs()),
            ("to_char", _) => measured.or(Some(days + 1.0)),
            ("split_part" | "left" | "right" | "substr" | "substring" | "length", _) => {
                measured.or(Some(TEXT_PART_VALUES))
            }
            _ => measured,
        }
    }
}

impl KeyResults {
    /// Returns the results that the whole column has. The share of the bounds that are alone with their result is
    /// about that of the rows whose result was not seen (Good, 1953).
    fn values(self) -> Option<f64> {
        let lone_share = ratio(self.lone_bounds.into(), self.bounds.into());
        let by_sample =
            (lone_share <= MAX_LONE_SHARE).then(|| f64::from(self.distinct) / (1.0 - lone_share));
        let by_range = self.whole_number_bits.map(|bits| bounded(f64::from(bits).exp2()));
        by_sample.into_iter().chain(by_range).reduce(f64::min)
    }
}

/// Returns how many values `extract` gives for the field. Derived from the calendar.
fn extracted_values(field: DateField, days: f64) -> f64 {
    match field {
        DateField::Year | DateField::IsoYear => days / YEAR_DAYS + 1.0,
        DateField::Quarter => 4.0,
        DateField::Month => 12.0,
        DateField::Week => 53.0,
        DateField::Day => 31.0,
        DateField::DayOfWeek | DateField::IsoDayOfWeek => 7.0,
        DateField::DayOfYear => 366.0,
        DateField::Hour => 24.0,
        DateField::Minute => 60.0,
    }
}
