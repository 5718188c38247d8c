//! Work terms: what an operator does, counted in units that each have a roughly fixed price.
//!
//! The sum of amount times price is a cost model like the planner's, but finer, and in milliseconds
//! or pages. It serves as a scaling function that grows as the operator's algorithm does.
//!
//! - `term.rs` lists the terms and their nominal prices.
//! - `counter.rs` counts the work that all nodes share, and dispatches on the operator.
//! - `access.rs` counts the work of table and index scans.
//! - `bitmap.rs` counts the work of a Bitmap Heap Scan.
//! - `other_indexes.rs` counts the search of an index that is not a B-tree.
//! - `buffering.rs` counts the work of operators that hold rows.
//! - `caches.rs` counts the misses of the processor's caches and of the buffer pool.
//! - `statement.rs` counts the work of start-up, output, JIT and parallel workers.
//! - `writes.rs` counts the work of writes and of their triggers.
//! - `prices.rs` holds a price for each unit, and turns counted work into usage.
//! - `fit.rs` fits those prices to measurements during training.

mod access;
mod bitmap;
mod buffering;
mod caches;
mod counter;
mod fit;
mod other_indexes;
mod prices;
mod statement;
mod term;
mod writes;

pub(crate) use counter::WorkCounter;
pub use fit::{Penalty, PriceExample, fit_prices};
pub use prices::Prices;
pub use term::{Term, Unit};

use super::NodeContext;
use crate::sample::Resource;

/// How much of each unit of work an operator does, for one resource.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Work(Vec<(Unit, f32)>);

impl Work {
    /// Counts a node's work for each resource, in the order of [`Resource::ALL`]. A node that never
    /// starts does none.
    pub fn of(ctx: NodeContext) -> [Self; Resource::COUNT] {
        let mut counter = WorkCounter::new();
        counter.work_of(ctx);
        counter.finish()
    }

    /// As [`Self::of`], for a node that has run. The `buffer_misses` that were counted for a scan of a
    /// table take the place of those that are expected.
    pub fn of_run(ctx: NodeContext, buffer_misses: Option<f64>) -> [Self; Resource::COUNT] {
        let mut work = Self::of(ctx);
        let is_counted = ctx.operator().reads_table() && !ctx.operator().builds_bitmap();
        if let Some(misses) = buffer_misses.filter(|_| is_counted) {
            let (Self(amounts), unit) =
                (&mut work[Resource::Cpu as usize], Unit::from(ctx.buffer_miss_term()));
            amounts.retain(|&(own, _)| own != unit);
            amounts.extend((misses > 0.0).then_some((unit, misses as f32)));
        }
        work
    }

    /// Returns each unit whose amount is above zero, with that amount.
    pub fn amounts(&self) -> impl Iterator<Item = (Unit, f64)> {
        self.0.iter().map(|&(unit, amount)| (unit, f64::from(amount)))
    }
}
