//! Writes the report of `explain_running()`, and words the error of a statement that has run away.

use resource_model::plan::Operator;
use resource_model::progress::{OperatorProgress, Progress};
use resource_model::{Resource, Usage};

use super::outline::{Entry, explain_order};
use super::summary;
use super::text::{Column, tree};
use super::units::{amount, count, duration, percent, short_count};
use crate::activity::{Estimated, Missing, Running};
use crate::error::Failure;
use crate::estimation::{OperatorLine, StatementEstimate};
use crate::pg::ipc::activity::{MAX_NODES, NodeField, OUTPUT, PlanField};

/// Returns the lines of the report.
pub fn running(statement: &Running) -> Vec<String> {
    let mut out = match &statement.estimated {
        Ok(estimated) => estimated_tree(statement, estimated),
        Err(Missing::Queued | Missing::NoPlan) => Vec::new(),
        Err(_) => counted_tree(statement),
    };
    out.extend((!out.is_empty()).then(String::new));
    out.extend(footer(statement));
    out
}

fn entry(
    statement: &Running,
    (node_id, depth): (usize, usize),
    operator: Operator,
    id: Option<usize>,
) -> Entry {
    let mark = if id.is_some() && id == statement.busiest_id() { " (*)" } else { "" };
    Entry { node_id, depth, title: statement.name(operator, id) + mark, ..Entry::default() }
}

/// Lays out each operator's figures so far, beside those expected at the start and now.
fn estimated_tree(
    statement: &Running,
    Estimated { plan, progress, expected }: &Estimated,
) -> Vec<String> {
    let order = explain_order(plan);
    let pseudo = (order.len()..plan.nodes.len()).map(|at| (at, 0));
    let of = |(at, depth): (usize, usize)| {
        let node = &plan.nodes[at];
        let id = statement.ids().get(at).map(|&id| id as usize);
        let id = if node.operator == Operator::Output { Some(OUTPUT) } else { id };
        let scanned = progress.operators[at]
            .block_share
            .map(|share| format!("Blocks read: {}", percent(share, 1.0)));
        Entry {
            heading: (node.parent.is_some() && !node.role.is_input())
                .then(|| node.role.name().to_owned()),
            details: scanned.into_iter().collect(),
            ..entry(statement, (at, depth), node.operator, id)
        }
    };
    let entries: Vec<Entry> = order.into_iter().chain(pseudo).map(of).collect();
    let column = |heading, cell: &dyn Fn(usize, &OperatorProgress) -> String| Column {
        heading,
        cells: progress.operators.iter().enumerate().map(|(at, own)| cell(at, own)).collect(),
    };
    let rows = |at: usize, rows: f64| {
        if plan.nodes[at].operator.is_pseudo() { String::new() } else { short_count(rows) }
    };
    let columns = [
        column("CPU", &|_, own| duration(own.usage.cpu_ms)),
        column("expected", &|_, own| duration(own.total.cpu_ms)),
        column("reads", &|_, own| short_count(own.usage.logical_reads)),
        column("expected", &|_, own| short_count(own.total.logical_reads)),
        column("rows", &|at, own| rows(at, own.rows)),
        column("expected", &|at, own| rows(at, own.total_rows)),
        column("at first", &|at, _| rows(at, expected[at].0)),
    ];
    tree(&columns, &entries)
}

/// Lays out what has been counted of a plan that has no estimate.
fn counted_tree(statement: &Running) -> Vec<String> {
    let (mut depths, mut entries) = (vec![0; OUTPUT + 1], Vec::new());
    for id in 0..MAX_NODES {
        let Some(operator) = statement.operator(id) else { continue };
        let parent = (statement.published.node(id, NodeField::Parent) as usize).min(OUTPUT);
        let is_subplan = parent == OUTPUT && !entries.is_empty();
        depths[id] = if is_subplan { 2 } else { depths[parent] + usize::from(parent != OUTPUT) };
        let heading = is_subplan.then(|| "SubPlan".to_owned());
        entries.push(Entry { heading, ..entry(statement, (id, depths[id]), operator, Some(id)) });
    }
    let column = |heading, cell: &dyn Fn(usize) -> String| Column {
        heading,
        cells: (0..MAX_NODES).map(cell).collect(),
    };
    let columns = [
        column("CPU", &|id| duration(statement.counted(id).usage.cpu_ms)),
        column("reads", &|id| short_count(statement.counted(id).usage.logical_reads)),
        column("rows", &|id| {
            let own = statement.counted(id);
            short_count((own.calls - own.ends.max(own.processes)).max(0.0))
        }),
        column("planned", &|id| {
            short_count(f64::from_bits(statement.published.node(id, NodeField::PlannedRows)))
        }),
    ];
    tree(&columns, &entries)
}

fn footer(statement: &Running) -> Vec<String> {
    let (used, total) = (statement.used(), statement.total());
    let first: Option<Usage> =
        statement.estimated.as_ref().ok().map(|own| own.expected.iter().map(|own| own.1).sum());
    let usage_line = |&resource: &Resource| {
        let label = if resource == Resource::Cpu { "CPU" } else { "Logical reads" };
        let expected = total.map_or(String::new(), |total| {
            format!(", of {} expected", amount(resource, total[resource]))
        });
        let first = first.map_or(String::new(), |first| {
            format!(" ({} at first)", amount(resource, first[resource]))
        });
        format!("{label}: {} so far{expected}{first}", amount(resource, used[resource]))
    };
    let mut out: Vec<String> = Resource::ALL.iter().map(usage_line).collect();
    if statement.estimated.as_ref().err() != Some(&Missing::Queued) {
        let elapsed = duration(statement.elapsed_ms());
        out.push(match statement.progress().and_then(|own| own.share.zip(own.remaining_ms)) {
            Some((share, remaining_ms)) => format!(
                "Progress: {} after {elapsed}, with {} left",
                percent(share.min(0.99), 1.0),
                duration(remaining_ms)
            ),
            None => format!("Progress: unknown after {elapsed}"),
        });
    }
    out.extend(statement.busiest_name().map(|name| format!("Now at (*): {name}")));
    let is_late = statement.published.plan(PlanField::UncountedCpu) > 0;
    let note = match &statement.estimated {
        Err(Missing::Queued) => "it is queued, and waits for one of resource_estimator.queue_slots",
        Err(Missing::NoPlan) => {
            "no plan is published: it is a utility command or runs its triggers, or all plan slots are taken"
        }
        Err(Missing::NotDescribed) => {
            "no estimate yet: it has been inside one call of one operator since counting began"
        }
        Err(Missing::TooLarge) => {
            "shown in part: the plan is too large for its slot in shared memory"
        }
        Err(Missing::Resumed) => {
            "the figures are those of this fetch, from a cursor that has been fetched from before"
        }
        Ok(own) if own.progress.share.is_none() => {
            "an operator has no known end, as in a recursion or far past its estimate"
        }
        Ok(_) if is_late => {
            "counting began after the start, so the operators' figures for the time before are extrapolated"
        }
        Ok(_) => return out,
    };
    out.push(format!("Note: {note}"));
    out
}

/// Words the error of a statement that is over its limit on `resource`. `known` has its estimate, its
/// progress if its plan was counted, and its revised total if that could be told.
pub fn runaway(
    resource: Resource,
    limits: Usage,
    used: Usage,
    known: Option<(&StatementEstimate, Option<&Progress>, Option<Usage>)>,
) -> Failure {
    let (setting, limit) = match resource {
        Resource::Cpu => ("cancel_cpu_ms", format!("{} of CPU", duration(limits.cpu_ms))),
        Resource::Reads => {
            ("cancel_logical_reads", format!("{} logical reads", count(limits.logical_reads)))
        }
    };
    let mut detail = format!(
        "It had used {} of CPU and {} logical reads, and the limit is {limit}.",
        duration(used.cpu_ms),
        count(used.logical_reads)
    );
    let Some((estimate, progress, total)) = known else {
        return Failure::ran_past_limit(
            setting,
            &limit,
            detail + " There is no estimate of it as a whole.",
        );
    };
    detail += &format!(" The estimate was {}.", summary::total(estimate, resource));
    let lines = estimate.lines();
    let used_by = |line: &OperatorLine| {
        progress.map_or(0.0, |own| own.operators[line.node_id].usage[resource])
    };
    let most = lines
        .iter()
        .max_by(|a, b| used_by(a).total_cmp(&used_by(b)))
        .filter(|line| used_by(line) > 0.0);
    if let Some(line) = most {
        let all: f64 = lines.iter().map(used_by).sum();
        detail += &format!(
            " The operator at fault is {}, with {}.",
            line.name(),
            percent(used_by(line), all)
        );
    } else if let Some(line) = OperatorLine::costliest(&lines, resource) {
        detail += &format!(
            " The operator at fault is probably {}, the costliest in the estimate.",
            line.name()
        );
    }
    if let Some(total) = total {
        detail += &format!(
            " By the rows so far, the whole would take {}.",
            amount(resource, total[resource])
        );
    }
    Failure::ran_past_limit(setting, &limit, detail)
}
