//! Usage feedback: how far the operator models have been off for a particular node.
//!
//! It stands in for what no feature shows, such as the clustering of one index or the cost of
//! one function.

use serde::{Deserialize, Serialize};

use crate::plan::{Attribute, PlanTree, Signature};
use crate::sample::{Resource, Sample, Usage};
use crate::stats::correction::{Correction, LogEstimate, Observation, Tally};
use crate::util::Digest;
use crate::util::digest_map::{Builder, DigestMap};

const MAX_LESSONS: usize = 5000;
/// An operator with a smaller share of its statement is not worth a lesson.
const NOTABLE_SHARE: f64 = 0.02;
/// A larger error in the logarithm means that a part of the plan ran which was expected not to,
/// or the reverse. That says nothing about the next statement.
const MAX_FLOW_ERROR: f64 = 2.5;

/// What a node is recognised by.
#[derive(Clone, Copy)]
pub enum Scope {
    /// Its operator, table and index, and then its conditions too, in any plan.
    Node,
    /// Its place in a plan of one shape.
    Plan,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct UsageCorrections(DigestMap<Correction>);

/// What one node's lessons are filed under.
pub struct Subject {
    general: Option<Digest>,
    specific: Digest,
    size: f64,
}

impl Subject {
    pub fn of(tree: &PlanTree, signatures: &[Signature], at: usize, scope: Scope) -> Self {
        let (node, signature) = (tree.node(at), &signatures[at]);
        let operator = || Digest::default().number(node.operator as u64);
        let (general, specific) = match scope {
            Scope::Node if node.operator.reads_table() => {
                let path = operator()
                    .then(node.relation)
                    .then(node.index)
                    .number(u64::from(node.has(Attribute::ParamSource)));
                (Some(path), path.then(node.condition).then(node.filter))
            }
            Scope::Node if node.operator.is_pseudo() => (None, operator().then(tree.id())),
            Scope::Node => (None, operator().then(signature.context).then(node.condition)),
            Scope::Plan => (None, tree.id().number(at as u64)),
        };
        Self { general, specific, size: signature.size }
    }

    /// An operator errs differently on microseconds and on seconds, so where a lesson covers many
    /// nodes it is for one order of magnitude.
    fn keys(&self, resource: Resource, expected: f64) -> impl Iterator<Item = Digest> {
        let magnitude = || ((expected / resource.floor()).max(1.0).ln() / 3.5) as u64;
        let general = self.general.map(|key| key.number(resource as u64).number(magnitude()));
        general.into_iter().chain([self.specific.number(resource as u64)])
    }
}

impl UsageCorrections {
    /// Each sample comes with the usage that was expected of its operators.
    pub fn learn<'a>(
        samples: impl IntoIterator<Item = (&'a Sample, Vec<Usage>)>,
        scope: Scope,
    ) -> Self {
        let mut drafts: Builder<Tally> = Builder::default();
        for (sample, expected) in samples {
            let (total, tree) = (sample.usage(), PlanTree::of(&sample.plan));
            let signatures = Signature::all(&tree);
            for (at, (measurement, expected)) in
                sample.measurements.iter().zip(expected).enumerate()
            {
                let subject = Subject::of(&tree, &signatures, at, scope);
                for &resource in Resource::ALL {
                    let (actual, expected, floor) =
                        (measurement.usage[resource], expected[resource], resource.floor());
                    if actual.max(expected) > NOTABLE_SHARE * total[resource] + floor {
                        let actual = ((actual + floor) / (expected + floor)).ln();
                        if matches!(scope, Scope::Plan) && actual.abs() > MAX_FLOW_ERROR {
                            continue;
                        }
                        let observation = Observation { expected: 0.0, actual, size: subject.size };
                        subject
                            .keys(resource, expected)
                            .for_each(|key| drafts.touch(key).add(observation));
                    }
                }
            }
        }
        Self(drafts.build(MAX_LESSONS, |tally| tally.fit(0.5)))
    }

    /// What is believed of the logarithm of actual over `expected` usage, if there is a lesson.
    pub fn belief(
        &self,
        subject: &Subject,
        resource: Resource,
        expected: f64,
        prior_variance: f64,
    ) -> Option<LogEstimate> {
        let mut lessons =
            subject.keys(resource, expected).filter_map(|key| self.0.get(key)).peekable();
        lessons.peek()?;
        Some(
            lessons.fold(LogEstimate { value: 0.0, variance: prior_variance }, |belief, lesson| {
                lesson.update(belief, 0.0, subject.size)
            }),
        )
    }

    pub(crate) fn is_valid(&self) -> bool {
        self.0.values().all(Correction::is_valid)
    }
}
