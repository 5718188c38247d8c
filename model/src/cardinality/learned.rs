//! Row feedback: where the planner's row counts have been wrong, and by how much.
//!
//! A node is judged on what it did with the rows that it really got, so that one error is not
//! learned again at every node above it. Corrections then compose from the leaves up. They
//! change the estimate alone, never the plan.

use serde::{Deserialize, Serialize};

use super::{Cardinality, filters_its_input, input_rows};
use crate::plan::{Attribute, JoinKind, Operator, PlanTree, Signature};
use crate::stats::correction::{Correction, LogEstimate};
use crate::stats::{bounded, ratio};
use crate::util::Digest;
use crate::util::digest_map::DigestMap;

/// The lessons kept at each level, and how much observations differ there a priori. The levels
/// are: nodes of one kind on any table; a node's own conditions; its context; that at one table
/// size; its context with the same literals; with those of its smaller side, at one size; and
/// with all of them, at one size.
pub(crate) const LEVELS: [(usize, f64); 7] =
    [(1000, 3.0), (3000, 1.5), (3000, 0.8), (2000, 1.0), (3000, 0.5), (3000, 0.3), (5000, 0.05)];
/// What no row at all counts as, and the expectation under which none is the likeliest outcome.
pub(crate) const NO_ROWS: f64 = 0.15;
const LIKELY_NONE: f64 = 0.35;
/// Under this variance, the workload has shown that there are none.
const SETTLED: f64 = 0.3;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct RowCorrections(pub(crate) [DigestMap<Correction>; 7]);

/// A plan's row counts after feedback.
pub struct CorrectedRows {
    pub cardinalities: Vec<Cardinality>,
    /// The variance that each node adds to the logarithm of its examined rows, and of its rows.
    pub variances: Vec<[f64; 2]>,
    /// The first node that was taken to have no rows, and may well have some.
    pub empty: Option<usize>,
}

/// The two things that a node can be wrong about.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Quantity {
    Examined,
    Selectivity,
}

/// One such quantity, as a share of something that makes it comparable across table sizes.
pub(crate) struct Question {
    pub keys: [Digest; 7],
    pub size: f64,
    pub expected: f64,
    /// What to believe without a lesson.
    prior: f64,
    unit: f64,
    prior_variance: f64,
}

impl Question {
    pub fn log(&self, amount: f64) -> f64 {
        (amount / self.unit).ln()
    }
}

impl RowCorrections {
    /// With `allow_empty`, a node that most likely has no rows gets none.
    pub fn correct(
        &self,
        tree: &PlanTree,
        signatures: &[Signature],
        allow_empty: bool,
    ) -> CorrectedRows {
        walk(tree, signatures, allow_empty, |question, _, _, _| {
            let expected = question.log(question.expected);
            // All are looked up before any is used, so that their cache misses overlap.
            let lessons: [_; 7] =
                std::array::from_fn(|level| self.0[level].get(question.keys[level]).copied());
            let lessons = lessons.into_iter().flatten();
            let prior = LogEstimate {
                value: question.log(question.prior),
                variance: question.prior_variance,
            };
            Some(
                lessons
                    .fold(prior, |belief, lesson| lesson.update(belief, expected, question.size)),
            )
        })
    }

    pub(crate) fn is_valid(&self) -> bool {
        self.0.iter().flat_map(DigestMap::values).all(Correction::is_valid)
    }
}

/// Goes through the plan from the leaves up, and lets `answer` replace each uncertain quantity.
pub(crate) fn walk(
    tree: &PlanTree,
    signatures: &[Signature],
    allow_empty: bool,
    mut answer: impl FnMut(&Question, Quantity, usize, &[Cardinality]) -> Option<LogEstimate>,
) -> CorrectedRows {
    let planned = Cardinality::informed(tree);
    let (mut current, mut empty) = (planned.clone(), None);
    let mut variances = vec![[0.0; 2]; planned.len()];
    for at in tree.positions().rev() {
        current[at] = Cardinality::rescaled(tree, &planned, &current, at);
        for quantity in [Quantity::Examined, Quantity::Selectivity] {
            let Some(question) = ask(tree, &signatures[at], &current, quantity, at) else {
                continue;
            };
            let Some(belief) = answer(&question, quantity, at, &current) else { continue };
            let amount =
                bounded(question.expected * (belief.value - question.log(question.expected)).exp());
            let Cardinality { rows, examined } = current[at];
            current[at] = match quantity {
                Quantity::Examined => {
                    let amount = amount.min(most_examined(tree, &current, at).max(examined));
                    Cardinality { rows: bounded(rows * ratio(amount, examined)), examined: amount }
                }
                Quantity::Selectivity => Cardinality { rows: amount.min(examined), examined },
            };
            variances[at][quantity as usize] = belief.variance;
        }
        let node = tree.node(at);
        if allow_empty
            && planned[at].rows >= LIKELY_NONE
            && !node.has(Attribute::ParamSource)
            && current[at].rows < LIKELY_NONE
        {
            current[at].rows = 0.0;
            empty = empty.or((variances[at].iter().sum::<f64>() > SETTLED).then_some(at));
        }
    }
    CorrectedRows { cardinalities: current, variances, empty }
}

fn most_examined(tree: &PlanTree, current: &[Cardinality], at: usize) -> f64 {
    match tree.node(at).operator {
        operator if operator.is_seek() => tree.node(at).get(Attribute::TableRows),
        operator if operator.groups() => {
            input_rows(tree, current, at) * tree.node(at).get(Attribute::GroupingSets).max(1.0)
        }
        _ => f64::INFINITY,
    }
}

/// The quantity, if the node has any doubt about it.
fn ask(
    tree: &PlanTree,
    signature: &Signature,
    current: &[Cardinality],
    quantity: Quantity,
    at: usize,
) -> Option<Question> {
    use Operator::*;
    let node = tree.node(at);
    let (conditions, guessed) =
        (node.get(Attribute::Conditions), node.get(Attribute::GuessedConditions));
    let blind = if node.has(Attribute::NeverAnalyzed) { 2.0 } else { 0.0 };
    let (keys, probes) = (node.get(Attribute::Keys), node.has(Attribute::ParamSource));
    let outer_rows = tree.outer(at).map_or(1.0, |outer| current[outer].rows);
    let (expected, unit, prior_variance) = match (quantity, node.operator) {
        // A nested loop examines what its inner side returns, so its filter is all there is to ask.
        (Quantity::Selectivity, NestedLoop) => return None,
        (Quantity::Selectivity, _)
            if conditions > 0.0 || node.has(Attribute::InverseUnclampedRows) =>
        {
            let selectivity = ratio(current[at].rows, current[at].examined);
            // Statistics are good for one condition, and assume that the others are independent.
            let variance =
                0.03 + 0.25 * (conditions - guessed - 1.0).max(0.0) + guessed.min(2.0) + blind;
            (current[at].rows, current[at].examined, variance.min(0.1 + selectivity.ln().powi(2)))
        }
        (Quantity::Selectivity, _) => return None,
        (_, operator) if operator.is_seek() && keys > 0.0 => {
            let unit = if probes { 1.0 } else { node.get(Attribute::TableRows) };
            // The operators of other kinds of index often have a fixed selectivity.
            let vague = if node.has(Attribute::IndexNotBtree) { 0.4 } else { 0.0 };
            (current[at].examined, unit, if probes { 0.15 } else { 0.05 } + vague + blind)
        }
        (_, operator) if operator.is_join() => {
            let filtering =
                node.join_kind() >= JoinKind::Semi || (operator == NestedLoop && conditions > 0.0);
            (current[at].examined, outer_rows, if filtering || keys > 1.0 { 0.8 } else { 0.2 })
        }
        (_, operator) if operator.groups() => {
            (current[at].examined, outer_rows, 0.4 * keys.min(3.0))
        }
        (_, ProjectSet) => (current[at].examined, outer_rows, 2.0),
        (_, BitmapAnd) => (current[at].examined, input_rows(tree, current, at), 0.3),
        (_, FunctionScan | TableFunctionScan | ForeignScan | RecursiveUnion | WorkTableScan) => {
            (current[at].examined, 1.0, 2.0)
        }
        _ => return None,
    };
    debug_assert!(quantity == Quantity::Selectivity || !filters_its_input(tree, at));
    // A filter's share is of what the index condition leaves, so the split between them counts.
    let keyed = |digest: Digest| {
        digest.number(quantity as u64).then(if node.operator.reads_table() {
            node.condition
        } else {
            Digest(0)
        })
    };
    let own = if quantity == Quantity::Examined && node.operator.is_seek() {
        node.relation
    } else {
        signature.own
    };
    let rarity = [3.0, 30.0]
        .into_iter()
        .filter(|&step| node.get(Attribute::InverseUnclampedRows) > step)
        .count() as u64;
    let family = if node.operator.is_join() { 1 + node.join_kind() as u64 } else { 0 };
    let traits =
        [quantity as u64, family, u64::from(node.operator.groups()), u64::from(probes), rarity];
    let counts =
        [keys, conditions, guessed].map(|count| if rarity > 0 { 0 } else { count.min(3.0) as u64 });
    let kind = traits.into_iter().chain(counts).fold(Digest::default(), Digest::number);
    let (context, exact) = (keyed(signature.context).number(rarity), keyed(signature.exact));
    let at_this_size = |key: Digest| key.number((signature.size / std::f64::consts::LN_2) as u64);
    // Conditions that the planner expects a third of a row to pass most likely pass none.
    let is_rare = node.get(Attribute::InverseUnclampedRows) * LIKELY_NONE
        > node.get(Attribute::GuessFactor).max(1.0);
    let (prior, prior_variance) = if is_rare && quantity == Quantity::Selectivity {
        (expected.min(NO_ROWS), prior_variance + 1.0)
    } else {
        (expected, prior_variance)
    };
    (expected > 0.0 && unit > 0.0).then(|| Question {
        keys: [
            kind,
            keyed(own).number(rarity),
            context,
            at_this_size(context),
            exact,
            at_this_size(keyed(signature.keyed).number(rarity)),
            at_this_size(exact),
        ],
        size: signature.size,
        expected,
        prior,
        unit,
        prior_variance,
    })
}
