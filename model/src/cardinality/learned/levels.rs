//! The seven levels at which a row correction is stored, and a node's key at each.
//!
//! A general level matches many nodes and says little about each. A specific level matches few,
//! and comes later so that it can override the general ones. Stored models hold these keys, so a
//! change in how one is computed makes their corrections unreachable.

use std::f64::consts::LN_2;

use super::prior::Quantity;
use crate::plan::{Access, Attribute, Node, Signature};
use crate::stats::correction::{Correction, LogEstimate};
use crate::util::Digest;

pub(crate) const LEVEL_COUNT: usize = 7;

pub(crate) struct Level {
    /// A model keeps this many of the level's corrections, the most recently observed.
    pub max_corrections: usize,
    /// The standard deviation of log rows to assume among a key's first few observations.
    pub prior_stddev: f64,
    /// The access that a role needs to be given the level's corrections.
    pub needs: Access,
    pub pooling: Pooling,
}

/// How unlike the nodes are that share a key.
#[derive(Clone, Copy)]
pub(crate) enum Pooling {
    AllTables,
    AllContexts,
    OneContext,
}

/// A correction from all tables moves an estimate this share of the way. Measured, as what kept the
/// benchmark's other queries from getting worse by it.
const ALL_TABLES_STEP_SHARE: f64 = 0.5;

/// A correction from all contexts moves an estimate half as far as it otherwise would when it has
/// this many observations. Measured, as about the best on new queries after 200 others.
const ALL_CONTEXTS_HALF_STEP_COUNT: f64 = 4.0;

impl Pooling {
    /// Limits what a correction has done to the estimate. The error of a
    /// few unlike nodes comes mostly from their own literals. Their scatter is not the doubt about
    /// one of them, and it would multiply over the joins of a large plan.
    pub fn restrain(
        self,
        before: LogEstimate,
        after: LogEstimate,
        correction: &Correction,
        node: &Node,
    ) -> LogEstimate {
        let (share, variance) = match self {
            Self::OneContext => return after,
            Self::AllTables => (ALL_TABLES_STEP_SHARE, before.variance),
            Self::AllContexts => {
                let most = if node.operator.is_join() { before.variance } else { f64::INFINITY };
                let count = correction.count();
                (count / (count + ALL_CONTEXTS_HALF_STEP_COUNT), after.variance.min(most))
            }
        };
        LogEstimate {
            mean: before.mean + share * correction.significant_step(after.mean - before.mean),
            variance: before.variance + share * (variance - before.variance),
        }
    }
}

/// The levels, in the order of [`keys`]. A node's context is the tables and conditions of the node
/// and of all that its rows come from; see [`Signature`]. The caps and the deviations are guessed.
pub(crate) const LEVELS: [Level; LEVEL_COUNT] = [
    // The kind of node, on any table.
    Level {
        max_corrections: 1000,
        prior_stddev: 3.0,
        needs: Access::AllTables,
        pooling: Pooling::AllTables,
    },
    // The node's own table and conditions, without literals.
    Level {
        max_corrections: 3000,
        prior_stddev: 1.5,
        needs: Access::Namesakes,
        pooling: Pooling::AllContexts,
    },
    // The context, without literals.
    Level {
        max_corrections: 3000,
        prior_stddev: 0.8,
        needs: Access::Namesakes,
        pooling: Pooling::OneContext,
    },
    // The context, at one table size.
    Level {
        max_corrections: 2000,
        prior_stddev: 1.0,
        needs: Access::Namesakes,
        pooling: Pooling::OneContext,
    },
    // The context with all literals.
    Level {
        max_corrections: 3000,
        prior_stddev: 0.5,
        needs: Access::OwnTable,
        pooling: Pooling::OneContext,
    },
    // The context with the literals of a join's smaller side, at one table size.
    Level {
        max_corrections: 3000,
        prior_stddev: 0.3,
        needs: Access::Namesakes,
        pooling: Pooling::OneContext,
    },
    // The context with all literals, at one table size.
    Level {
        max_corrections: 5000,
        prior_stddev: 0.05,
        needs: Access::OwnTable,
        pooling: Pooling::OneContext,
    },
];

/// Scans that the planner clamped to one row get separate keys when it expected less than one row
/// in this many. Guessed.
const CLAMP_FACTOR_THRESHOLDS: [f64; 2] = [3.0, 30.0];
/// The most general level tells numbers of keys or conditions apart up to this many. Guessed.
const MAX_COUNTED_CLAUSES: f64 = 3.0;
/// Tables are of one size when the log of their rows falls in the same bucket of this width, which
/// is a factor of two. Guessed.
const TABLE_BUCKET_LOG_WIDTH: f64 = LN_2;

/// Returns the keys of one quantity of a node, in the order of [`LEVELS`].
#[inline]
pub(crate) fn keys(
    node: &Node,
    signature: &Signature,
    quantity: Quantity,
) -> [Digest; LEVEL_COUNT] {
    // A filter's selectivity is relative to what the index condition leaves. A scan's keys must
    // therefore tell which of its conditions the index handles.
    let index_condition = if node.operator.reads_table() { node.condition } else { Digest(0) };
    // The errors of the planner's count say nothing of one that was made in the index.
    let index_condition = node.search.map_or(index_condition, |_| index_condition.number(1));
    let key = |digest: Digest| digest.number(quantity as u64).then(index_condition);
    let size_bucket = (signature.log_table_rows / TABLE_BUCKET_LOG_WIDTH) as u64;
    let clamp_bucket = clamp_bucket(node);
    // The rows that an index returns do not depend on the scan's filter.
    let own = if quantity == Quantity::Examined && node.operator.is_seek() {
        node.relation
    } else {
        signature.own
    };
    let context = key(signature.context).number(clamp_bucket);
    let all_literals = key(signature.all_literals);
    [
        kind_key(node, quantity, clamp_bucket),
        key(own).number(clamp_bucket),
        context,
        context.number(size_bucket),
        all_literals,
        key(signature.smaller_side_literals).number(clamp_bucket).number(size_bucket),
        all_literals.number(size_bucket),
    ]
}

/// Returns how far under one row the planner's estimate was before `clamp_row_est` raised it, as
/// the number of thresholds that it passed.
fn clamp_bucket(node: &Node) -> u64 {
    let factor = node.get(Attribute::InverseUnclampedRows);
    CLAMP_FACTOR_THRESHOLDS.into_iter().filter(|&threshold| factor > threshold).count() as u64
}

/// Returns the key of the most general level, which names no table and no column.
fn kind_key(node: &Node, quantity: Quantity, clamp_bucket: u64) -> Digest {
    let kind = [
        quantity as u64,
        if node.operator.is_join() { 1 + node.join_kind() as u64 } else { 0 },
        u64::from(node.operator.groups()),
        u64::from(node.has(Attribute::ParamSource)),
        clamp_bucket,
    ];
    // Clamped scans share a key however many conditions they have.
    let counts = [Attribute::Keys, Attribute::Conditions, Attribute::GuessedConditions]
        .into_iter()
        .map(|count| if clamp_bucket > 0 { 0.0 } else { node.get(count) })
        .map(|count| count.min(MAX_COUNTED_CLAUSES) as u64);
    kind.into_iter()
        .chain(counts)
        .chain(node.search.map(|_| 1))
        .fold(Digest::default(), Digest::number)
}
