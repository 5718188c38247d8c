//! Usage corrections: the factor by which the estimate has been off for a particular node.
//!
//! They make up for what no feature shows, such as the clustering of one index or the cost of one
//! function. The corrected quantity is log(actual / estimated), whose expected value is zero.

use serde::{Deserialize, Serialize};

use crate::plan::{Access, Attribute, CallKind, Node, PlanTree, Signature};
use crate::sample::{Resource, Sample, Usage};
use crate::stats::correction::{Correction, LogEstimate, Observation, Observations};
use crate::util::Digest;
use crate::util::digest_map::{Builder, DigestMap};

/// A model keeps this many corrections for each [`Scope`], the most recently observed. Guessed.
const MAX_CORRECTIONS: usize = 5000;
/// An operator is observed only if it has more than this share of its statement's usage. Guessed.
const MIN_USAGE_SHARE: f64 = 0.02;
/// [`Scope::Plan`] ignores larger errors than this, a factor of 12. They mean that a part of the
/// plan ran against expectation or did not run, which says nothing about the next statement.
/// Guessed.
const MAX_PLAN_LOG_ERROR: f64 = 2.5;
/// The standard deviation of log usage to assume among a key's first few observations. Guessed.
const PRIOR_STDDEV: f64 = 0.5;
/// A general key covers estimates in one bucket of this width, which is a factor of 33. Guessed.
const USAGE_BUCKET_LOG_WIDTH: f64 = 3.5;
/// A scan under this teaches nothing about other scans of its table, because its time depends mostly
/// on what is in the processor's caches. Derived from the end of the first bucket.
const BRIEF_CPU_MS: f64 = 0.33;
/// A node that looks in the system caches found them cold if it read this many times its estimate.
/// Guessed.
const COLD_CACHE_FACTOR: f64 = 2.0;

/// How a correction recognises its node.
#[derive(Clone, Copy)]
pub enum Scope {
    /// By the node's operator, tables, index and conditions, in any plan.
    Node,
    /// By the node's position in a plan of one shape.
    Plan,
}

/// The fitted corrections of one [`Scope`].
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct UsageCorrections(DigestMap<Correction>);

/// The keys under which one node's usage corrections are stored.
pub struct UsageKeys {
    /// For a table scan, this identifies the access path whatever its conditions are.
    general: Option<Digest>,
    specific: Digest,
    /// Whether the role that asks may read every table that has a name in the keys.
    is_allowed: bool,
    log_table_rows: f64,
}

impl UsageKeys {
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
        let state = match scope {
            Scope::Node => Digest(node.get(Attribute::TableState) as u64),
            Scope::Plan => tree.state_id(),
        };
        let (general, specific) = (general.map(|key| key.with(state)), specific.with(state));
        let names_whole_plan = matches!(scope, Scope::Plan) || node.operator.is_pseudo();
        let access = signatures[if names_whole_plan { 0 } else { at }].access;
        Self {
            general,
            specific,
            is_allowed: access.allows(Access::Namesakes),
            log_table_rows: signature.log_table_rows,
        }
    }

    /// Returns the keys for one resource, the general one first. That one includes the magnitude
    /// of the estimate, because a model errs differently on microseconds and on seconds.
    fn for_resource(&self, resource: Resource, estimated: f64) -> [Option<Digest>; 2] {
        let bucket =
            || ((estimated / resource.floor()).max(1.0).ln() / USAGE_BUCKET_LOG_WIDTH) as u64;
        let general = self.general.map(|key| key.number(resource as u64).number(bucket()));
        [general, Some(self.specific.number(resource as u64))]
    }
}

impl UsageCorrections {
    /// Fits corrections to samples, oldest first. Each comes with its operators' estimated usage.
    pub fn learn<'a>(
        samples: impl IntoIterator<Item = (&'a Sample, Vec<Usage>)>,
        scope: Scope,
    ) -> Self {
        let mut builder: Builder<Observations> = Builder::default();
        for (sample, estimates) in samples {
            let (total, tree) = (sample.usage(), PlanTree::of(&sample.plan));
            let signatures = Signature::all(&tree);
            for (at, (measurement, estimate)) in
                sample.measurements.iter().zip(estimates).enumerate()
            {
                if filled_system_caches(tree.node(at), measurement.usage, estimate) {
                    continue;
                }
                let keys = UsageKeys::of(&tree, &signatures, at, scope);
                for &resource in Resource::ALL {
                    let (actual, estimated, floor) =
                        (measurement.usage[resource], estimate[resource], resource.floor());
                    if actual.max(estimated) > MIN_USAGE_SHARE * total[resource] + floor {
                        let log_error = ((actual + floor) / (estimated + floor)).ln();
                        if matches!(scope, Scope::Plan) && log_error.abs() > MAX_PLAN_LOG_ERROR {
                            continue;
                        }
                        let observation = Observation {
                            expected: 0.0,
                            actual: log_error,
                            log_table_rows: keys.log_table_rows,
                        };
                        let [general, specific] = keys.for_resource(resource, estimated);
                        let is_brief = resource == Resource::Cpu && estimated < BRIEF_CPU_MS;
                        for key in general.filter(|_| !is_brief).into_iter().chain(specific) {
                            builder.entry(key).add(observation);
                        }
                    }
                }
            }
        }
        Self(builder.build(MAX_CORRECTIONS, |observations| observations.fit(PRIOR_STDDEV)))
    }

    /// Returns the mean and the variance of log(actual / `estimated`) for a node, or `None` if no
    /// correction matches it. A model of format 1 is not restrained.
    pub fn log_factor(
        &self,
        keys: &UsageKeys,
        resource: Resource,
        estimated: f64,
        prior_variance: f64,
        is_restrained: bool,
    ) -> Option<LogEstimate> {
        if !keys.is_allowed {
            return None;
        }
        let prior = LogEstimate { mean: 0.0, variance: prior_variance };
        let mut estimate = None;
        // What a scan reads depends much on its conditions, which the general key leaves out.
        let needs_significance = [is_restrained && resource == Resource::Reads, false];
        for (key, needs_significance) in
            keys.for_resource(resource, estimated).into_iter().zip(needs_significance)
        {
            if let Some(correction) = key.and_then(|key| self.0.get(key)) {
                let (before, assumed) =
                    (estimate.unwrap_or(prior), is_restrained.then_some(PRIOR_STDDEV));
                let mut after = correction.update(before, 0.0, keys.log_table_rows, assumed);
                if needs_significance {
                    after.mean =
                        before.mean + correction.significant_step(after.mean - before.mean);
                }
                estimate = Some(after);
            }
        }
        estimate
    }

    pub fn is_empty(&self) -> bool {
        self.0.entries().is_empty()
    }

    pub(crate) fn is_valid(&self) -> bool {
        self.0.values().all(Correction::is_valid)
    }
}

/// Returns whether a node seems to have filled the system caches, which a connection does only once.
fn filled_system_caches(node: &Node, actual: Usage, estimate: Usage) -> bool {
    let reads = |usage: Usage| usage.logical_reads + Resource::Reads.floor();
    node.calls.iter().any(|call| call.kind == CallKind::CacheLookup)
        && reads(actual) > COLD_CACHE_FACTOR * reads(estimate)
}
