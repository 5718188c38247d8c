//! What a running statement has published about itself.

use super::Usage;
use crate::facts::PlanFacts;

/// The plan of a running statement, as it passes from that backend to those that watch it.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct RunningPlan {
    /// The server's `plan_node_id` of each node, in the order of the plan.
    pub ids: Vec<u32>,
    /// The name of each node's table, in UTF-8. It is empty if the node has none.
    pub relations: Vec<Vec<u8>>,
    /// It is `None` if the plan is too large to pass on.
    pub facts: Option<PlanFacts>,
}

/// A statement at one moment of its run.
///
/// Counting begins only once a statement has run for a while, unless the planner expects it to be
/// long. So the nodes' figures may lack the start, which the statement's totals include.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Snapshot {
    /// An entry for each node of the plan.
    pub nodes: Vec<NodeSnapshot>,
    /// What the statement has used, with its workers.
    pub usage: Usage,
    /// The part of that CPU time which came before counting began.
    pub uncounted_cpu_ms: f64,
    /// The time on the clock since the start.
    pub elapsed_ms: f64,
    /// The part of it that went to waits for locks and for the client.
    pub waited_ms: f64,
    /// The time, without such waits, since any node was last called or any scan moved.
    pub stalled_ms: f64,
}

/// One node of a [`Snapshot`], summed over the processes that run it.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct NodeSnapshot {
    /// How often the node was asked for a row.
    pub calls: f64,
    /// How many of those calls found the end of its rows. It comes from a sample of the calls.
    pub ends: f64,
    /// The processes that have called it.
    pub processes: f64,
    /// For an index scan: the entries that it has read. For a Hash: its rows, from the very start.
    /// For a hashed aggregate: the most groups that one process has had in its table. For a hash join: its
    /// calls when its current batch began.
    pub examined: f64,
    /// Its own usage, by a statistical profile.
    pub usage: Usage,
    /// For a sequential scan: the share of its blocks that it has read, and that share when counting
    /// began. For a hash join: the share of its batches that it has finished.
    pub position: f64,
    pub first_position: f64,
    /// For a hash join: its number of batches.
    pub batches: f64,
    /// It was being called when counting began.
    pub was_active: bool,
    /// It has read all of its input, and a Sort has also sorted it.
    pub has_all_input: bool,
    pub has_ended: bool,
}
