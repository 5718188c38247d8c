//! What samples have shown of the time on the clock, beyond what their CPU time and reads imply.
//!
//! That is how well parallel workers really share the machine, and waits for the disk, for a foreign
//! server or in a function.

use serde::{Deserialize, Serialize};

use crate::plan::{Access, Plan};
use crate::sample::Resource;
use crate::stats::median;
use crate::util::Digest;
use crate::util::digest_map::{Builder, DigestMap};

/// A model keeps this many plan shapes, the most recently run. Guessed.
const MAX_SHAPES: usize = 5000;
/// A factor is the median of at most this many of the latest runs. Guessed.
const MAX_RUNS: usize = 200;
/// The factor of all serial or all parallel plans starts from one, with the weight of this many runs.
/// Guessed.
const PRIOR_RUNS: f64 = 5.0;
/// The variance of the log factor between runs of one shape. Guessed.
const RUN_VARIANCE: f64 = 0.05;
/// A stored log factor that is larger is corrupt. Guessed.
const MAX_LOG_FACTOR: f32 = 30.0;

/// The wait for a Gather's workers to start, to get a core of their own, and to exit. Guessed.
const NOMINAL_LAUNCH_MS: f64 = 5.0;
/// A run shows that wait if it has less than this much work for each launch, and the factor on the work if
/// it has more. Guessed.
const SHORT_WORK_MS: f64 = 40.0;

/// One run's time on the clock.
pub struct TimedRun<'a> {
    pub plan: &'a Plan,
    pub actual_ms: f64,
    /// The time that its CPU time and reads imply, without the launches of workers.
    pub work_ms: f64,
    pub launches: f64,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct DurationFactors {
    /// The log factor on [`NOMINAL_LAUNCH_MS`].
    launch: f32,
    /// The log factors of serial and of parallel plans.
    general: [f32; 2],
    /// What each plan shape adds to that.
    shapes: DigestMap<f32>,
}

impl DurationFactors {
    /// Learns from runs, oldest first.
    pub fn learn(runs: &[TimedRun]) -> Self {
        let latest = |errors: &[f64]| {
            let errors = &errors[errors.len().saturating_sub(MAX_RUNS)..];
            let limit = f64::from(MAX_LOG_FACTOR);
            (
                median(errors.iter().copied()).unwrap_or(0.0).clamp(-limit, limit),
                errors.len() as f64,
            )
        };
        let shrunk = |errors: Vec<f64>| {
            let (error, count) = latest(&errors);
            (error * count / (count + PRIOR_RUNS)) as f32
        };
        let log_ratio = |actual_ms: f64, implied_ms: f64| {
            ((actual_ms.max(0.0) + Resource::Cpu.floor()) / (implied_ms + Resource::Cpu.floor()))
                .ln()
        };
        let is_short = |run: &TimedRun| run.work_ms < SHORT_WORK_MS * run.launches;
        let launch_error = |run: &TimedRun| {
            log_ratio(run.actual_ms - run.work_ms, NOMINAL_LAUNCH_MS * run.launches)
        };
        let launch = shrunk(runs.iter().filter(|run| is_short(run)).map(launch_error).collect());
        let launch_ms = Self { launch, ..Self::default() }.launch_ms();
        let error =
            |run: &TimedRun| log_ratio(run.actual_ms, run.work_ms + launch_ms * run.launches);
        let general = [0, 1].map(|kind| {
            shrunk(
                runs.iter()
                    .filter(|run| kind_of(run.plan) == kind && !is_short(run))
                    .map(error)
                    .collect(),
            )
        });
        let mut shapes: Builder<Vec<f64>> = Builder::default();
        for run in runs {
            shapes.entry(key(run.plan)).push(error(run) - f64::from(general[kind_of(run.plan)]));
        }
        let shapes = shapes.build(MAX_SHAPES, |errors| {
            // A small error of few runs is likely to be noise, and a large one is not.
            let (error, count) = latest(&errors);
            (error.powi(3) / (error.powi(2) + RUN_VARIANCE / count)) as f32
        });
        Self { launch, general, shapes }
    }

    /// Returns the time that each launch of a Gather's workers adds.
    pub fn launch_ms(&self) -> f64 {
        NOMINAL_LAUNCH_MS * f64::from(self.launch).exp()
    }

    /// Returns the factor on the time that a plan's usage implies.
    pub fn factor(&self, plan: &Plan) -> f64 {
        let may_learn = plan.nodes.iter().all(|node| node.access().allows(Access::Namesakes));
        let own = self.shapes.get(key(plan)).filter(|_| may_learn);
        f64::from(self.general[kind_of(plan)] + own.unwrap_or(&0.0)).exp()
    }

    pub(crate) fn is_valid(&self) -> bool {
        self.general
            .iter()
            .chain([&self.launch])
            .chain(self.shapes.values())
            .all(|own| own.abs() <= MAX_LOG_FACTOR)
    }
}

/// A function may wait, and the shape does not cover the functions in a select list. So a plan that
/// reads no table, or calls one that is priced by itself, is known by all of its text.
fn key(plan: &Plan) -> Digest {
    let has_calls = plan.nodes.iter().any(|node| !node.calls.is_empty());
    let reads_table = plan.nodes.iter().any(|node| node.operator.reads_table());
    if has_calls || !reads_table { plan.statement_id() } else { plan.shape_id() }
}

fn kind_of(plan: &Plan) -> usize {
    usize::from(plan.nodes.iter().any(|node| node.operator.is_gather()))
}
