//! Loss functions for regression.

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Loss {
    Squared,
    /// Squared up to the given residual and linear beyond it, which bounds an outlier's gradient.
    Huber(f64),
}

impl Loss {
    /// Returns the loss for a residual, which is the target minus the prediction.
    pub fn of(self, residual: f64) -> f64 {
        let neg_gradient = self.neg_gradient(residual);
        neg_gradient * (residual - neg_gradient / 2.0)
    }

    /// Returns the negative gradient of the loss with respect to the prediction.
    pub fn neg_gradient(self, residual: f64) -> f64 {
        match self {
            Self::Squared => residual,
            Self::Huber(limit) => residual.clamp(-limit, limit),
        }
    }
}
