//! Chooses among an operator's combined models by out ratio (section 6.3).

use std::cmp::Ordering;

/// What selection knows about one model, for one operator.
#[derive(Clone, Debug, PartialEq)]
pub struct Candidate {
    /// The out ratios above zero, largest first.
    pub out_ratios: Vec<f64>,
    /// How many features the model scales by.
    pub parameters: usize,
}

impl Candidate {
    pub fn max_out_ratio(&self) -> f64 {
        self.out_ratios.first().copied().unwrap_or(0.0)
    }

    fn rank(&self, other: &Self) -> Ordering {
        (self.max_out_ratio().total_cmp(&other.max_out_ratio()))
            .then(self.parameters.cmp(&other.parameters))
            // Missing ratios are zeros, so the shorter of two equal lists wins.
            .then_with(|| self.out_ratios.partial_cmp(&other.out_ratios).unwrap_or(Ordering::Equal))
    }
}

/// Picks from `models`, of which the first is the default model. The others are not looked at
/// while the operator lies inside the default model's training ranges.
pub fn select<T>(models: impl IntoIterator<Item = (T, Candidate)>) -> Option<(T, Candidate)> {
    let mut models = models.into_iter();
    let default = models.next()?;
    if default.1.out_ratios.is_empty() {
        return Some(default);
    }
    std::iter::once(default).chain(models).min_by(|a, b| a.1.rank(&b.1))
}
