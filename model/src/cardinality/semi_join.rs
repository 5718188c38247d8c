//! Estimates the share of its outer rows for which a semi join or an anti join finds a match.
//!
//! The planner takes each inner row that passes its conditions to have a key of its own, as long as there are keys
//! left. So once those rows outnumber the keys, it expects `NOT EXISTS` to keep one row. Here each of a key's rows
//! passes by chance, and a key matches if any of them does.

use super::Cardinality;
use crate::plan::{Attribute, Inference, JoinKind, Node, PlanTree};
use crate::stats::{ratio, share_hit};

impl Cardinality {
    /// Replaces the rows of such a join, unless its inner key is unique or it has other conditions than its key.
    pub(super) fn with_matched_share(self, tree: &PlanTree, all: &[Self], at: usize) -> Self {
        use JoinKind::*;
        let node = tree.node(at);
        let Some((outer, inner)) = tree.outer(at).zip(tree.inner(at)) else { return self };
        let (kept, searched) = match node.join_kind() {
            Semi | Anti => (outer, inner),
            RightSemi | RightAnti => (inner, outer),
            _ => return self,
        };
        let assumed = node.inferences.has(Inference::FindsNoMatch).then_some(0.0);
        let Some(matched) = assumed.or_else(|| matched_share(tree, all, node, searched)) else {
            return self;
        };
        let rows = match node.join_kind() {
            Semi | RightSemi => all[kept].rows * matched,
            // No statistics prove that every row matches, and a count of zero could never be corrected.
            _ => (all[kept].rows * (1.0 - matched)).max(all[kept].rows.min(1.0)),
        };
        Self { rows, examined: rows }
    }
}

fn matched_share(
    tree: &PlanTree,
    all: &[Cardinality],
    join: &Node,
    searched: usize,
) -> Option<f64> {
    let is_lookup = tree.node(searched).link(Attribute::ParamSource) == Some(searched);
    let side = match is_lookup {
        true if join.has(Attribute::Conditions)
            && !join.inferences.has(Inference::JoinsByKeyAlone) =>
        {
            return None;
        }
        true => SearchedSide::looked_up(tree, searched)?,
        false => SearchedSide::of(join, all[searched].rows)?,
    };
    let found = side.found_share.min(side.rows_per_key).min(1.0);
    Some(found * share_hit(ratio(side.passing_rows, side.rows), ratio(side.rows_per_key, found)))
}

/// The side of a join that is searched for matches. Each field adds up over partitions that share no key.
#[derive(Default)]
struct SearchedSide {
    /// See [`Inference::MatchableShare`] and [`Inference::MatchableRows`].
    found_share: f64,
    rows: f64,
    /// The rows that pass all conditions.
    passing_rows: f64,
    /// The rows with the key of an average outer row.
    rows_per_key: f64,
}

impl SearchedSide {
    /// `keyed` is the node that has the join's equalities.
    fn of(keyed: &Node, passing_rows: f64) -> Option<Self> {
        let get = |inference| keyed.inferences.get(inference);
        let (found_share, rows) = (get(Inference::MatchableShare), get(Inference::MatchableRows));
        let rows_per_key = found_share * get(Inference::RowsPerFoundKey);
        (rows > 0.0).then_some(Self { found_share, rows, passing_rows, rows_per_key })
    }

    /// Describes the scan that looks each key up, or those of an Append.
    fn looked_up(tree: &PlanTree, top: usize) -> Option<Self> {
        let of_scan = |at: usize| {
            let scan = Some(tree.node(at)).filter(|own| own.has(Attribute::TableShare))?;
            Self::of(scan, scan.get(Attribute::TableRows) * scan.get(Attribute::TableShare))
        };
        // Only partitions that the key prunes have keys of their own.
        let node = tree.node(top);
        if !node.has(Attribute::RuntimePruning) || node.has(Attribute::PruningBounds) {
            return of_scan(top);
        }
        let mut members =
            tree.inputs(top).filter(|&own| tree.node(own).get(Attribute::TableRows) > 0.0);
        members
            .try_fold(Self::default(), |sum, member| {
                let own = of_scan(member)?;
                Some(Self {
                    found_share: sum.found_share + own.found_share,
                    rows: sum.rows + own.rows,
                    passing_rows: sum.passing_rows + own.passing_rows,
                    rows_per_key: sum.rows_per_key + own.rows_per_key,
                })
            })
            .filter(|sum| sum.rows > 0.0)
    }
}
