//! Words what a probe has seen, or why there was none.

use resource_model::estimate::interval::Confidence;
use resource_model::plan::{Attribute, PlanTree};
use resource_model::probe::Misestimate;

use super::units::{count, duration};
use crate::estimation::{PlanEstimate, StatementEstimate};
use crate::pg::ffi::server;
use crate::pg::probe::Refusal;

/// An estimate of low confidence hints at the probe if its range reaches this CPU time. Guessed.
const HEAVY_CPU_MS: f64 = 100.0;

/// The node at which the planner was most wrong.
pub struct Finding {
    pub node_id: usize,
    pub operator: String,
    pub planned_rows: f64,
    pub probed_rows: f64,
    /// The SQL that would give the planner better statistics.
    pub remedy: Option<String>,
}

impl Finding {
    pub fn of(estimate: &StatementEstimate) -> Option<Self> {
        let mut first_id = 0;
        for own in &estimate.plans {
            let is_probed = !own.estimate.row_bases.is_empty();
            let found =
                is_probed.then(|| Misestimate::largest(&PlanTree::of(&own.plan), &own.estimate));
            if let Some(Misestimate { at, planned_rows, probed_rows }) = found.flatten() {
                let (node_id, remedy) = (first_id + at, remedy(own, at));
                let operator = estimate.lines()[node_id].name();
                return Some(Self { node_id, operator, planned_rows, probed_rows, remedy });
            }
            first_id += own.plan.nodes.len();
        }
        None
    }

    /// Returns a clause that completes "The planner was most wrong at".
    pub fn clause(&self) -> String {
        let (planned, probed) = (count(self.planned_rows.max(1.0)), count(self.probed_rows));
        format!("{} (rows: {planned} planned, {probed} by the probe)", self.operator)
    }
}

fn remedy(own: &PlanEstimate, at: usize) -> Option<String> {
    let (node, names) = (&own.plan.nodes[at], own.labels.filtered(at)?);
    let analyze = format!("ANALYZE {}", names.table);
    if node.has(Attribute::NeverAnalyzed) || node.has(Attribute::ChangedRows) {
        return Some(analyze);
    }
    (names.columns.len() > 1).then(|| {
        let columns = names.columns.join(", ");
        format!(
            "CREATE STATISTICS {} ON {columns} FROM {}; {analyze}",
            names.statistics, names.table
        )
    })
}

/// Returns the lines that a report in text adds after a probe.
pub fn lines(estimate: &StatementEstimate) -> Vec<String> {
    let Some(probe_ms) = estimate.probe_ms() else { return Vec::new() };
    let mut lines = vec![format!("Probe time: {}", duration(probe_ms))];
    if let Some(finding) = Finding::of(estimate) {
        lines.push(format!("Planner most wrong at: {}", finding.clause()));
        lines.extend(finding.remedy.map(|remedy| format!("Remedy: {remedy}")));
    }
    lines
}

/// Returns the sentences that the message for an exceeded limit adds after a probe.
pub fn sentences(estimate: &StatementEstimate) -> String {
    let Some(probe) = estimate.plans.iter().find_map(|own| own.probe) else { return String::new() };
    let saw = match (&probe.outcome, Finding::of(estimate)) {
        // The client may have no right to the rows that a SECURITY DEFINER function reads.
        _ if server::is_other_user() => return String::new(),
        (Err(refusal), _) => return format!(" It was not probed, because {}.", reason(refusal)),
        (Ok(_), Some(finding)) => format!("the planner most wrong at {}", finding.clause()),
        (Ok(_), None) => "no row count far from the planner's".to_owned(),
    };
    format!(" A probe of {} found {saw}.", duration(probe.ms))
}

/// Returns the warnings about a probe, or the hint that one would help.
pub fn warnings(estimate: &StatementEstimate) -> Vec<String> {
    if estimate.probe_ms().is_none() {
        let may_help = estimate.confidence() == Confidence::Low
            && estimate.high().cpu_ms >= HEAVY_CPU_MS
            && estimate.actual().is_none();
        let hint = "wide range: the plan alone cannot tell; probe_resources() looks at a sample of the data";
        return may_help.then(|| hint.to_owned()).into_iter().collect();
    }
    let of_plan = |own: &PlanEstimate| match (&own.probe?.outcome, own.estimate.at_least) {
        (Err(refusal), _) => Some(format!(
            "not probed: {}; this is the estimate from the plan alone",
            reason(refusal)
        )),
        (Ok(_), Some(least)) if own.estimate.confidence() == Confidence::Low => Some(format!(
            "lower bound: the probe did not reach the end, and only {} of CPU and {} reads are certain; give it a larger budget",
            duration(least.cpu_ms),
            count(least.logical_reads)
        )),
        (Ok(_), _) => None,
    };
    estimate.plans.iter().filter_map(of_plan).collect()
}

/// Returns a clause that completes "It was not probed, because".
fn reason(refusal: &Refusal) -> String {
    match refusal {
        Refusal::Volatile(name) => return format!("it calls the volatile function {name}"),
        Refusal::Error(message) if message.is_empty() => "the sample raised an error",
        Refusal::Error(message) => return format!("the sample raised an error ({message})"),
        Refusal::ForeignTable => "it uses a foreign table",
        Refusal::CustomScan => "it has a node of another extension",
        Refusal::UnboundParameter => "a parameter has no value",
        Refusal::Serializable => {
            "the transaction is serializable, so a probe would leave predicate locks"
        }
        Refusal::NoSubtransaction => "it runs inside a parallel query or another probe",
        Refusal::Rights => "it reads rows that the current user may not select",
        Refusal::NoTime => "the budget ran out before the plan was started",
        Refusal::Internal => "its plan could not be started a second time",
    }
    .to_owned()
}
