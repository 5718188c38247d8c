//! Fits prices to measurements, for relative error.
//!
//! Each price is its prior times `exp(shift)`, so none can turn negative. Gauss-Newton steps lower
//! a Huber loss on the log ratio of actual to priced usage, plus an L2 penalty on the shifts. The
//! penalty leaves a price at its prior unless the measurements say otherwise.

use nalgebra::{DMatrix, DVector};

use super::{Prices, Unit, Work};
use crate::error::Result;
use crate::monitor::Monitor;
use crate::stats::Loss;

/// The loss on log ratios. Beyond its limit they count linearly, so that outliers do not set
/// prices. Guessed.
const LOSS: Loss = Loss::Huber(0.3);
/// The most Gauss-Newton steps in one fit. Guessed.
const MAX_ITERATIONS: usize = 25;
/// Fitting ends when a step leaves more than this share of the loss. Guessed.
const CONVERGED_LOSS_SHARE: f64 = 0.999;
/// The shares of a full step that are tried in turn, until one lowers the loss. Guessed.
const LINE_SEARCH_SHARES: [f64; 3] = [1.0, 0.3, 0.1];
/// The most that one step changes a log price, as the linearisation holds only nearby. Guessed.
const MAX_LOG_STEP: f64 = 1.5;
/// The furthest that a log price moves from its prior: a factor of about 1,100. Guessed.
const MAX_LOG_SHIFT: f64 = 7.0;

/// How firmly prices are held to their prior.
#[derive(Clone, Copy)]
pub struct Penalty {
    /// About the number of typical examples that it takes to move a price halfway to what they show.
    pub examples: f64,
    /// How many times as easily the prices of cache misses move.
    pub cache_miss_factor: f64,
}

impl Penalty {
    /// For nominal prices, which are guesses. Those of cache misses are the roughest. Guessed.
    pub const NOMINAL: Self = Self { examples: 0.5, cache_miss_factor: 10.0 };
    /// For prices that were fitted before. A short calibration has no table large enough to tell the
    /// kinds of cache miss apart, and would trade one for another. Measured, as about the best on
    /// large queries after two calibrations.
    pub const FITTED: Self = Self { examples: 10.0, cache_miss_factor: 0.3 };
}

/// The counted work of one plan node, and the usage that was measured for it.
#[derive(Clone, Copy)]
pub struct PriceExample<'a> {
    pub work: &'a Work,
    pub actual: f64,
    pub weight: f64,
}

/// Returns the prices that best explain `examples`. Units that no example has keep their `prior`.
///
/// `floor` is added to both sides of every ratio.
pub fn fit_prices(
    examples: &[PriceExample],
    prior: &Prices,
    floor: f64,
    penalty: Penalty,
    monitor: &mut dyn Monitor,
) -> Result<Prices> {
    let mut problem =
        Problem { examples, prior, floor, penalty, columns: [None; Unit::COUNT], units: vec![] };
    for (unit, _) in examples.iter().flat_map(|example| example.work.amounts()) {
        if problem.columns[unit.index()].is_none() {
            problem.columns[unit.index()] = Some(problem.units.len());
            problem.units.push(unit);
        }
    }
    let mut shifts = DVector::zeros(problem.units.len());
    let mut loss = problem.loss(&shifts);
    for _ in 0..MAX_ITERATIONS {
        monitor.checkpoint()?;
        let Some(step) = problem.step(&shifts) else { break };
        let Some((next, next_loss)) = LINE_SEARCH_SHARES.into_iter().find_map(|length| {
            let next =
                (&shifts + &step * length).map(|shift| shift.clamp(-MAX_LOG_SHIFT, MAX_LOG_SHIFT));
            let next_loss = problem.loss(&next);
            (next_loss < loss).then_some((next, next_loss))
        }) else {
            break;
        };
        let converged = next_loss > loss * CONVERGED_LOSS_SHARE;
        (shifts, loss) = (next, next_loss);
        if converged {
            break;
        }
    }
    Ok(problem.prices(&shifts))
}

/// A penalised regression whose unknowns are the shifts of the units that the examples have.
struct Problem<'a> {
    examples: &'a [PriceExample<'a>],
    prior: &'a Prices,
    floor: f64,
    penalty: Penalty,
    /// The position of each unit among the unknowns.
    columns: [Option<usize>; Unit::COUNT],
    /// The unit of each unknown.
    units: Vec<Unit>,
}

impl Problem<'_> {
    fn prices(&self, shifts: &DVector<f64>) -> Prices {
        let mut prices = self.prior.times(1.0);
        for (unit, shift) in self.units.iter().zip(shifts) {
            prices.0[unit.index()] *= shift.exp() as f32;
        }
        prices
    }

    fn penalties(&self) -> DVector<f64> {
        DVector::from_iterator(
            self.units.len(),
            self.units.iter().map(|unit| {
                self.penalty.examples / unit.prior_variance_factor(self.penalty.cache_miss_factor)
            }),
        )
    }

    fn residual(&self, example: &PriceExample, total: f64) -> f64 {
        ((example.actual + self.floor) / (total + self.floor)).ln()
    }

    fn loss(&self, shifts: &DVector<f64>) -> f64 {
        let prices = self.prices(shifts);
        let weighted_loss = |example: &PriceExample| {
            example.weight * LOSS.of(self.residual(example, prices.total(example.work)))
        };
        self.examples.iter().map(weighted_loss).sum::<f64>()
            + self.penalties().dot(&shifts.component_mul(shifts)) / 2.0
    }

    /// Returns the Gauss-Newton step from `shifts`, or `None` if its equations cannot be solved.
    fn step(&self, shifts: &DVector<f64>) -> Option<DVector<f64>> {
        let prices = self.prices(shifts);
        let mut hessian = DMatrix::from_diagonal(&self.penalties());
        let mut downhill = -self.penalties().component_mul(shifts);
        let mut jacobian_row = Vec::new();
        for example in self.examples {
            let total = prices.total(example.work);
            let residual = self.residual(example, total);
            let neg_gradient = LOSS.neg_gradient(residual);
            // Reweighting turns the Huber loss into a squared loss with the same gradient here.
            let weight =
                example.weight * if residual == 0.0 { 1.0 } else { neg_gradient / residual };
            jacobian_row.clear();
            jacobian_row.extend(example.work.amounts().filter_map(|(unit, amount)| {
                Some((self.columns[unit.index()]?, amount * prices.of(unit) / (total + self.floor)))
            }));
            for &(i, slope) in &jacobian_row {
                downhill[i] += example.weight * neg_gradient * slope;
                for &(j, other) in &jacobian_row {
                    hessian[(j, i)] += weight * slope * other;
                }
            }
        }
        let step = hessian.cholesky()?.solve(&downhill);
        Some(step.map(|change| change.clamp(-MAX_LOG_STEP, MAX_LOG_STEP)))
    }
}
