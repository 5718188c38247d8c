use super::Cardinality;
use crate::plan::{Fact, JoinKind, Operator, Shape};
use crate::stats::{bounded, ratio};

impl Cardinality {
    fn unfiltered(rows: f64) -> Self {
        Self { rows, examined: rows }
    }

    /// The planner's figures, with its parallel divisor undone.
    pub fn planned(shape: &Shape) -> Vec<Self> {
        let mut all = vec![Self::default(); shape.plan.nodes.len()];
        for at in shape.positions().rev() {
            let node = shape.node(at);
            let rows = node.fact(Fact::Rows) * shape.parallel_divisor(at);
            let input = input_rows(shape, &all, at);
            all[at] = Self::implied(shape, input, at).unwrap_or_else(|| match node.operator {
                // The table's size is known; the planner assumes ten pages until it is analyzed.
                Operator::SeqScan => {
                    let examined = node.fact(Fact::TableRows);
                    Self { rows: rows.min(examined), examined }
                }
                // Each process forms its own groups, so the divisor never applied.
                _ if node.has(Fact::PartialAggregate) => {
                    let sharers = shape.sharers(at);
                    Self::unfiltered((node.fact(Fact::Rows) * sharers).min(input.max(sharers)))
                }
                _ if filters_its_input(shape, at) => {
                    Self { rows: rows.min(input), examined: input }
                }
                _ => {
                    let examined = node.fact(Fact::ExaminedRows) * shape.parallel_divisor(at);
                    Self { rows, examined: examined.max(rows) }
                }
            });
            unround_probe(shape, &mut all, at);
        }
        all
    }

    /// For a node whose rows follow from its input's, which is then the more exact figure.
    fn implied(shape: &Shape, input: f64, at: usize) -> Option<Self> {
        use Operator::*;
        let node = shape.node(at);
        match node.operator {
            Sort | IncrementalSort | Hash | Materialize | Memoize | Gather | GatherMerge
            | Append | MergeAppend | LockRows | BitmapOr => Some(Self::unfiltered(input)),
            Result if node.has(Fact::ShutsOut) => Some(Self::default()),
            Limit => {
                let limit =
                    node.fact(if node.has(Fact::LimitRows) { Fact::LimitRows } else { Fact::Rows });
                Some(Self::unfiltered(limit.min((input - node.fact(Fact::OffsetRows)).max(0.0))))
            }
            _ => None,
        }
    }

    /// What the planner would have said of the node, had it known that its inputs are `current`.
    pub fn rescaled(shape: &Shape, planned: &[Self], current: &[Self], at: usize) -> Self {
        let input = input_rows(shape, current, at);
        if let Some(implied) = Self::implied(shape, input, at) {
            return implied;
        }
        let (node, own) = (shape.node(at), planned[at]);
        let change = |side: Option<usize>| {
            side.map_or(1.0, |side| growth(planned[side].rows, current[side].rows))
        };
        let (outer, inner) =
            (change(shape.outer(at).or(node.link(Fact::Source))), change(shape.inner(at)));
        let outer_rows = shape.outer(at).map_or(input, |outer| current[outer].rows);
        let at_most = |rows: f64| ratio(rows, own.examined);
        let factor = match node.operator {
            operator if operator.is_join() => match node.join_kind() {
                JoinKind::Inner => outer * inner,
                JoinKind::Semi => (outer * inner.sqrt()).min(ratio(outer_rows, own.rows)),
                JoinKind::Anti => outer,
                JoinKind::Left => (outer * inner).max(outer.min(ratio(outer_rows, own.rows))),
                JoinKind::Right => (outer * inner).max(inner),
                JoinKind::Full => outer.max(inner),
                JoinKind::RightSemi | JoinKind::RightAnti => inner,
            },
            Operator::Aggregate => 1.0,
            // Groups that hold few rows each grow in number with the input; others hardly do.
            operator if operator.groups() => {
                let sparseness =
                    ratio(own.examined, input_rows(shape, planned, at)).min(1.0).sqrt();
                outer.powf(sparseness).min(at_most(input))
            }
            Operator::BitmapAnd => shape.inputs(at).map(|member| change(Some(member))).product(),
            _ => outer,
        };
        Self { rows: bounded(own.rows * factor), examined: bounded(own.examined * factor) }
    }
}

/// The rows of all the node's inputs, or of the CTE that it reads.
pub(crate) fn input_rows(shape: &Shape, all: &[Cardinality], at: usize) -> f64 {
    bounded(
        shape
            .inputs(at)
            .chain(shape.node(at).link(Fact::Source))
            .map(|input| all[input].rows)
            .sum(),
    )
}

/// Whether the rows that the node examines are exactly those of its input.
pub(crate) fn filters_its_input(shape: &Shape, at: usize) -> bool {
    use Operator::*;
    let node = shape.node(at);
    matches!(node.operator, BitmapHeapScan | SubqueryScan | WindowAgg | Result | CteScan)
        && (shape.outer(at).is_some() || node.has(Fact::Source))
}

fn growth(before: f64, after: f64) -> f64 {
    if before > 0.0 { after / before } else { 1.0 }
}

/// The planner rounds the rows of a nested loop's inner side up to one, but the join's own rows
/// show how seldom it expects a match.
fn unround_probe(shape: &Shape, all: &mut [Cardinality], join: usize) {
    let node = shape.node(join);
    if node.operator != Operator::NestedLoop
        || node.join_kind() != JoinKind::Inner
        || node.has(Fact::Conditions)
    {
        return;
    }
    let (Some(outer), Some(inner)) = (shape.outer(join), shape.inner(join)) else { return };
    let matches = ratio(all[join].rows, all[outer].rows);
    if all[inner].rows == 1.0 && matches < 1.0 && shape.node(inner).has(Fact::Driver) {
        let cached = shape.outer(inner).filter(|_| shape.node(inner).operator == Operator::Memoize);
        for at in cached.into_iter().chain([inner]) {
            let filtered = shape.node(at).has(Fact::Conditions);
            all[at] = Cardinality {
                rows: matches,
                examined: if filtered { all[at].examined } else { matches },
            };
        }
    }
}
