//! The prices that turn counted work into CPU time or logical reads.

use std::sync::LazyLock;

use serde::{Deserialize, Serialize};

use super::{Term, Unit, Work};
use crate::error::{Result, intact};
use crate::plan::Step;
use crate::stats::{MAX_VALUE, bounded};

/// The price of each unit of work, in milliseconds or pages, indexed by [`Unit`].
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Prices(pub(super) Vec<f32>);

static NOMINAL: LazyLock<Prices> = LazyLock::new(Prices::nominal);

impl Prices {
    /// Returns the guessed prices that fitting starts from when there is no trained model.
    pub fn nominal() -> Self {
        let mut prices = vec![0.0; Unit::COUNT];
        for &step in Step::ALL {
            prices[Unit::from(step).index()] = step.nominal_ms() as f32;
        }
        for &term in Term::ALL {
            prices[Unit::from(term).index()] = term.nominal() as f32;
        }
        Self(prices)
    }

    /// Returns the price of `unit`. A unit that was added after these prices were stored has its
    /// nominal price.
    pub fn of(&self, unit: Unit) -> f64 {
        f64::from(*self.0.get(unit.index()).unwrap_or_else(|| &NOMINAL.0[unit.index()]))
    }

    /// Multiplies every price by `factor`.
    #[must_use]
    pub fn times(&self, factor: f64) -> Self {
        Self((0..Unit::COUNT).map(|at| self.of(Unit(at as u8)) as f32 * factor as f32).collect())
    }

    /// Multiplies each price by the ratio of that unit's price in `after` to its price in `before`.
    /// A unit that is free in `before` takes its price from `after`.
    #[must_use]
    pub fn rebased(&self, before: &Self, after: &Self) -> Self {
        let price = |at: usize| {
            let [own, before, after] =
                [self, before, after].map(|prices| prices.of(Unit(at as u8)));
            bounded(if before > 0.0 { own * after / before } else { after }) as f32
        };
        Self((0..Unit::COUNT).map(price).collect())
    }

    /// Returns the usage that `work` comes to at these prices.
    pub fn total(&self, work: &Work) -> f64 {
        work.amounts().map(|(unit, amount)| amount * self.of(unit)).sum()
    }

    pub(crate) fn validate(&self) -> Result<()> {
        let in_range = |price: &f32| (0.0..=MAX_VALUE as f32).contains(price);
        intact(self.0.iter().all(in_range), "a price is out of range")
    }
}
