//! Lets the caller cancel a training run, limit its time and report its progress.

use crate::error::Result;
use crate::plan::Operator;

/// Callbacks that training and evaluation make while they run.
pub trait Monitor {
    /// Called at short intervals, and between any two trees. An error ends the run.
    fn checkpoint(&mut self) -> Result<()> {
        Ok(())
    }

    /// Once this is true no more trees are grown, and the run ends with what it has.
    fn is_out_of_time(&self) -> bool {
        false
    }

    /// Called before the models of each operator are fitted.
    fn progress(&mut self, _operator: Operator, _rows: usize, _done: usize, _total: usize) {}
}

/// A monitor that never cancels and reports nothing.
pub struct NoMonitor;

impl Monitor for NoMonitor {}
