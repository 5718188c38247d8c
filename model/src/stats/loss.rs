//! Loss functions for regression.

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Loss {
    Squared,
    /// Squared up to the given residual and linear beyond it, so that outliers pull no harder.
    Huber(f64),
}

impl Loss {
    pub fn of(self, residual: f64) -> f64 {
        let neg_gradient = self.neg_gradient(residual);
        neg_gradient * (residual - neg_gradient / 2.0)
    }

    /// The negative gradient.
    pub fn neg_gradient(self, residual: f64) -> f64 {
        match self {
            Self::Squared => residual,
            Self::Huber(limit) => residual.clamp(-limit, limit),
        }
    }
}
