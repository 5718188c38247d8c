//! Fits prices to measurements, for relative error.
//!
//! Each price is its prior times `exp(θ)`, so none can turn negative. Gauss-Newton steps lower a
//! Huber loss on the log ratio plus a penalty on θ, which leaves a price at its prior unless
//! the measurements say otherwise.

use nalgebra::{DMatrix, DVector};

use super::{Prices, Unit, Work};
use crate::error::Result;
use crate::monitor::Monitor;
use crate::stats::Loss;

const LOSS: Loss = Loss::Huber(0.3);
const MAX_STEPS: usize = 25;
/// No price strays further from its prior than a factor of `exp` of this.
const MAX_SHIFT: f64 = 7.0;

/// One operator's work beside what it used.
#[derive(Clone, Copy)]
pub struct Evidence<'a> {
    pub work: &'a Work,
    pub actual: f64,
    pub weight: f64,
}

/// `stiffness` is how many typical rows it takes to move a price halfway to what they show.
pub fn fit_prices(
    evidence: &[Evidence],
    prior: &Prices,
    floor: f64,
    stiffness: f64,
    monitor: &mut dyn Monitor,
) -> Result<Prices> {
    let mut problem =
        Problem { evidence, prior, floor, stiffness, columns: [None; 256], units: vec![] };
    for (unit, _) in evidence.iter().flat_map(|row| row.work.amounts()) {
        if problem.columns[unit.index()].is_none() {
            problem.columns[unit.index()] = Some(problem.units.len());
            problem.units.push(unit);
        }
    }
    let mut shifts = DVector::zeros(problem.units.len());
    let mut loss = problem.loss(&shifts);
    for _ in 0..MAX_STEPS {
        monitor.checkpoint()?;
        let Some(step) = problem.step(&shifts) else { break };
        let Some((next, next_loss)) = [1.0, 0.3, 0.1].into_iter().find_map(|length| {
            let next = (&shifts + &step * length).map(|shift| shift.clamp(-MAX_SHIFT, MAX_SHIFT));
            let next_loss = problem.loss(&next);
            (next_loss < loss).then_some((next, next_loss))
        }) else {
            break;
        };
        let settled = next_loss > loss * 0.999;
        (shifts, loss) = (next, next_loss);
        if settled {
            break;
        }
    }
    Ok(problem.prices(&shifts))
}

struct Problem<'a> {
    evidence: &'a [Evidence<'a>],
    prior: &'a Prices,
    floor: f64,
    stiffness: f64,
    /// The position of each unit among the unknowns.
    columns: [Option<usize>; 256],
    units: Vec<Unit>,
}

impl Problem<'_> {
    fn prices(&self, shifts: &DVector<f64>) -> Prices {
        let mut prices = self.prior.clone();
        prices.0.resize(Unit::COUNT, 0.0);
        for (unit, shift) in self.units.iter().zip(shifts) {
            prices.0[unit.index()] *= shift.exp() as f32;
        }
        prices
    }

    fn stiffnesses(&self) -> DVector<f64> {
        DVector::from_iterator(
            self.units.len(),
            self.units.iter().map(|unit| self.stiffness / unit.looseness()),
        )
    }

    fn residual(&self, row: &Evidence, total: f64) -> f64 {
        ((row.actual + self.floor) / (total + self.floor)).ln()
    }

    fn loss(&self, shifts: &DVector<f64>) -> f64 {
        let prices = self.prices(shifts);
        let misfit =
            |row: &Evidence| row.weight * LOSS.of(self.residual(row, prices.total(row.work)));
        self.evidence.iter().map(misfit).sum::<f64>()
            + self.stiffnesses().dot(&shifts.component_mul(shifts)) / 2.0
    }

    fn step(&self, shifts: &DVector<f64>) -> Option<DVector<f64>> {
        let prices = self.prices(shifts);
        let mut curvature = DMatrix::from_diagonal(&self.stiffnesses());
        let mut descent = -self.stiffnesses().component_mul(shifts);
        let mut slopes = Vec::new();
        for row in self.evidence {
            let total = prices.total(row.work);
            let residual = self.residual(row, total);
            let neg_gradient = LOSS.neg_gradient(residual);
            let weight = row.weight * if residual == 0.0 { 1.0 } else { neg_gradient / residual };
            slopes.clear();
            slopes.extend(row.work.amounts().filter_map(|(unit, amount)| {
                Some((self.columns[unit.index()]?, amount * prices.of(unit) / (total + self.floor)))
            }));
            for &(i, slope) in &slopes {
                descent[i] += row.weight * neg_gradient * slope;
                for &(j, other) in &slopes {
                    curvature[(j, i)] += weight * slope * other;
                }
            }
        }
        // The linearisation holds only nearby.
        Some(curvature.cholesky()?.solve(&descent).map(|step| step.clamp(-1.5, 1.5)))
    }
}
