//! Scaling functions, and how one is chosen (paper, section 6).
//!
//! Trees predict a constant beyond their training data. A scaling function, such as n log n of a
//! sort's input rows, carries a model on to larger inputs. `function.rs` defines these functions.
//!
//! Training chooses a few of them for each operator and resource:
//!
//! 1. `sweeps.rs` fixes the form for each feature that calibration has varied alone.
//! 2. `candidates.rs` ranks functions by how well they fit the examples without trees.
//! 3. `train/scaling_choice.rs` fits trees over the best candidates, decides which of the resulting
//!    models to keep, and makes the one with the least held-out error the default. The
//!    shipped technique always keeps the work terms, and another function has to beat them clearly.
//!
//! In an estimate, `learn/operator_models.rs` then needs one of the kept models for each plan node
//! that is not negligible:
//!
//! 4. `out_ratio.rs` takes the default model if the node lies inside its training ranges, and
//!    otherwise the model that has to extrapolate least.

mod candidates;
mod function;
mod out_ratio;
mod sweeps;

pub use candidates::{Candidate, best_candidates, fit_error};
pub use function::{Factor, Form, Scaling};
pub(super) use out_ratio::FeatureRange;
pub use out_ratio::{Extrapolation, select_by_out_ratio};
pub use sweeps::SweptForms;
