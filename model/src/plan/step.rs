//! The work of evaluating expressions, counted in steps.

use crate::util::named_enum;

named_enum! {
    /// The rows that an expression is evaluated for: those that enter a node, those that reach its
    /// filter, or those that leave it.
    pub enum Slot {
        Input = "input",
        Filter = "filter",
        Output = "output",
    }
}

named_enum! {
    /// A kind of expression step that costs about the same wherever it runs. A costly function, or
    /// one over a long value, counts as several steps.
    pub enum Step {
        /// Fetching a column or a parameter, a Boolean connective, a NULL test.
        Plain = "plain",
        /// An operator or function over fixed-width values.
        Fixed = "fixed",
        NumericCompare = "numeric_compare",
        NumericArithmetic = "numeric_arithmetic",
        NumericDivide = "numeric_divide",
        TextCompare = "text_compare",
        CollatedCompare = "collated_compare",
        Like = "like",
        CaseFold = "case_fold",
        Regex = "regex",
        TextFunction = "text_function",
        Json = "json",
        /// Calendar arithmetic, and conversion to or from text.
        Convert = "convert",
        /// Any other compiled function.
        Builtin = "builtin",
        /// A function in SQL or a procedural language, per 100 units of `procost`. Only a sample
        /// of format 1 has these steps; later ones have a [`Call`](super::Call).
        Opaque = "opaque",
        /// A look-up in a hashed SubPlan or a hashed IN list.
        HashProbe = "hash_probe",
        /// Values fetched from a TOAST table.
        Detoast = "detoast",
        /// The pages that those values fill.
        ToastPage = "toast_page",
        /// The pages of the TOAST table and of its index that fetching them visits. A sample of
        /// format 1 has none.
        ToastVisit = "toast_visit",
    }
}

/// The key under which a node counts the steps of one kind for each row of one slot.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct SlotStep(pub Slot, pub Step);

impl From<SlotStep> for usize {
    fn from(SlotStep(slot, step): SlotStep) -> usize {
        step as usize * Slot::COUNT + slot as usize
    }
}

const _: () = assert!(Step::COUNT * Slot::COUNT <= 128);

impl Step {
    /// Returns the price that training starts from. All are guessed.
    pub fn nominal_ns(self) -> f64 {
        match self {
            Self::Plain => 3.0,
            Self::Fixed => 6.0,
            Self::NumericCompare => 35.0,
            Self::NumericArithmetic => 80.0,
            Self::NumericDivide => 250.0,
            Self::TextCompare => 25.0,
            Self::CollatedCompare => 80.0,
            Self::Like => 90.0,
            Self::CaseFold => 250.0,
            Self::Regex => 700.0,
            Self::TextFunction => 90.0,
            Self::Json => 120.0,
            Self::Convert => 120.0,
            Self::Builtin => 80.0,
            Self::Opaque => 1500.0,
            Self::HashProbe => 50.0,
            Self::Detoast => 4000.0,
            Self::ToastPage => 3000.0,
            Self::ToastVisit => 100.0,
        }
    }
}
