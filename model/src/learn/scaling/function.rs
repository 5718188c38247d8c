//! The scaling functions, and what scaling does to a node's features (paper, section 6.1).

use std::fmt;

use serde::{Deserialize, Serialize};

use crate::cost::work::{Prices, Work};
use crate::error::Result;
use crate::learn::features::{Feature, Features};
use crate::plan::Operator;
use crate::util::named_enum;

named_enum! {
    /// The shape of a curve in one variable.
    pub enum Form {
        Linear = "linear",
        NLogN = "n log n",
        Log = "log",
        SquareRoot = "power 0.5",
        ThreeHalves = "power 1.5",
        Square = "power 2",
    }
}

impl Form {
    /// Evaluates the curve. Values under 1 count as 1, so the result is at least 1.
    pub fn at(self, value: f64) -> f64 {
        let n = value.max(1.0);
        match self {
            Self::Linear => n,
            Self::NLogN => n * (n + 1.0).log2(),
            Self::Log => (n + 1.0).log2(),
            Self::SquareRoot => n.sqrt(),
            Self::ThreeHalves => n * n.sqrt(),
            Self::Square => n * n,
        }
    }
}

/// A function of one feature.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Factor {
    pub feature: Feature,
    pub form: Form,
}

/// A function of a node that its usage is taken to be roughly proportional to.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Scaling {
    /// The constant 1, which leaves plain MART.
    None,
    One(Factor),
    /// Scaling by one feature and then by another, such as a join's `a·b` or `a·log b`.
    Two(Factor, Factor),
    /// The sum of two features, for joins that treat their inputs alike.
    Sum(Feature, Feature),
    /// The priced sum of the operator's work terms.
    Work(Prices),
}

impl Scaling {
    /// Returns the function's value, and changes `features` to what the trees see. The features
    /// that it scales by become zero, and those that depend on them are normalised.
    pub fn apply(&self, operator: Operator, features: &mut Features, work: &Work) -> f64 {
        self.apply_priced(operator, features, |prices| prices.total(work))
    }

    /// As [`Self::apply`], where `total_at` returns what the node's work comes to at some prices.
    pub(crate) fn apply_priced(
        &self,
        operator: Operator,
        features: &mut Features,
        total_at: impl FnOnce(&Prices) -> f64,
    ) -> f64 {
        let by = |factor: &Factor, features: &mut Features| {
            let value = features.get(factor.feature);
            normalise(operator, features, &[factor.feature], value);
            factor.form.at(value)
        };
        match self {
            Self::None => 1.0,
            Self::One(factor) => by(factor, features),
            Self::Two(first, second) => by(first, features) * by(second, features),
            Self::Sum(a, b) => {
                let sum = features.get(*a) + features.get(*b);
                normalise(operator, features, &[*a, *b], sum);
                Form::Linear.at(sum)
            }
            Self::Work(prices) => {
                let total = total_at(prices);
                features[Feature::WorkTerms] = total as f32;
                total
            }
        }
    }

    /// Returns the number of features scaled by, which the paper calls scale-out parameters. Work
    /// terms count as one.
    pub fn parameters(&self) -> usize {
        match self {
            Self::None => 0,
            Self::One(_) | Self::Work(_) => 1,
            Self::Two(..) | Self::Sum(..) => 2,
        }
    }

    pub(crate) fn validate(&self) -> Result<()> {
        if let Self::Work(prices) = self { prices.validate() } else { Ok(()) }
    }
}

/// Zeroes the features in `causes`, and divides those that depend on them by `by`.
fn normalise(operator: Operator, features: &mut Features, causes: &[Feature], by: f64) {
    for &feature in Feature::ALL.iter().take_while(|feature| feature.is_in_paper()) {
        if causes.contains(&feature) {
            features[feature] = 0.0;
        } else if causes.iter().any(|&cause| feature.depends_on(cause, operator)) {
            features[feature] /= by.max(1.0) as f32;
        }
    }
}

impl fmt::Display for Factor {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        let name = self.feature.name();
        match self.form {
            Form::Linear => write!(out, "{name}"),
            Form::NLogN => write!(out, "{name} * log({name})"),
            Form::Log => write!(out, "log({name})"),
            Form::SquareRoot => write!(out, "{name}^0.5"),
            Form::ThreeHalves => write!(out, "{name}^1.5"),
            Form::Square => write!(out, "{name}^2"),
        }
    }
}

impl fmt::Display for Scaling {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::None => write!(out, "none"),
            Self::One(factor) => write!(out, "{factor}"),
            Self::Two(first, second) => write!(out, "{first} * {second}"),
            Self::Sum(a, b) => write!(out, "{} + {}", a.name(), b.name()),
            Self::Work(_) => write!(out, "work terms"),
        }
    }
}
