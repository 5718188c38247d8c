//! The report of `explain_resources`: EXPLAIN's tree, with the figures in columns to its left.

use resource_model::Resource;
use resource_model::plan::{Fact, JoinKind, Operator, Role};

use super::units::{count, duration};
use super::{Assessment, Line, warnings};

const WIDTH: usize = 120;

pub fn text(assessment: &Assessment) -> Vec<String> {
    let lines: Vec<Line> = assessment.lines().collect();
    let total = assessment.usage();
    let costliest =
        lines.iter().max_by(|a, b| a.estimate.usage.cpu_ms.total_cmp(&b.estimate.usage.cpu_ms));
    let mut out = vec![columns(["CPU", "share", "reads", "rows"], ' ', "operator")];
    for (line, indent) in in_explain_order(&lines) {
        let mut indent = " ".repeat(indent);
        if let Some(heading) = &line.label.subplan {
            out.push(columns([""; 4], ' ', &format!("{}{heading}", &indent[2..])));
        }
        if line.parent_id.is_some() {
            indent.push_str("-> ");
        }
        let usage = line.estimate.usage;
        let share = format!("{:.0}%", 100.0 * usage.cpu_ms / total.cpu_ms.max(f64::MIN_POSITIVE));
        let rows = if line.node.operator.is_pseudo() {
            String::new()
        } else {
            count(line.estimate.flow.rows)
        };
        let mark = if costliest.is_some_and(|top| top.node_id == line.node_id) { '*' } else { ' ' };
        out.push(columns(
            [&duration(usage.cpu_ms), &share, &count(usage.logical_reads), &rows],
            mark,
            &(indent + &title(line)),
        ));
    }
    out.push(String::new());
    let (low, high) = (assessment.low(), assessment.high());
    let range = |show: fn(f64) -> String, resource| {
        format!(
            "{} (9 times in 10, {} to {})",
            show(total[resource]),
            show(low[resource]),
            show(high[resource])
        )
    };
    out.push(format!("Total CPU: {}", range(duration, Resource::Cpu)));
    out.push(format!("Total logical reads: {}", range(count, Resource::Reads)));
    out.push(format!(
        "Confidence: {} (model {})",
        assessment.confidence().name(),
        assessment.model_id
    ));
    out.extend(costliest.map(|&line| format!("Costliest (*): {}", title(line))));
    out.extend(
        warnings(assessment).iter().flat_map(|warning| wrap(&format!("Warning: {warning}"))),
    );
    out
}

fn columns([cpu, share, reads, rows]: [&str; 4], mark: char, operator: &str) -> String {
    format!("{cpu:>8} {share:>5}{mark}{reads:>11} {rows:>11}  {operator}")
}

/// Each line with its indentation: InitPlans, then inputs, then SubPlans, as EXPLAIN has them.
fn in_explain_order<'a>(lines: &[Line<'a>]) -> Vec<(Line<'a>, usize)> {
    let mut children = vec![Vec::new(); lines.len()];
    let mut pending = Vec::new();
    for line in lines.iter().rev() {
        match line.parent_id {
            Some(parent) => children[parent].push(*line),
            None => pending.push((*line, 0)),
        }
    }
    let mut ordered = Vec::with_capacity(lines.len());
    while let Some((line, indent)) = pending.pop() {
        ordered.push((line, indent));
        // The last to be printed comes first. A plan lists its InitPlans last to first already.
        let (mut initial, later): (Vec<Line>, Vec<Line>) = children[line.node_id]
            .iter()
            .partition(|child| matches!(child.node.role, Role::InitPlan | Role::Cte));
        initial.reverse();
        let step = |child: &Line| if child.label.subplan.is_some() { 4 } else { 2 };
        pending.extend(later.iter().chain(&initial).map(|child| (*child, indent + step(child))));
    }
    ordered
}

/// The node as EXPLAIN names it.
fn title(line: Line) -> String {
    let Line { node, label, .. } = line;
    let mut title = String::new();
    for (fact, word) in [
        (Fact::ParallelAware, "Parallel "),
        (Fact::PartialAggregate, "Partial "),
        (Fact::CombinesAggregates, "Finalize "),
    ] {
        if node.has(fact) {
            title.push_str(word);
        }
    }
    let name = node.operator.name();
    match node.join_kind() {
        JoinKind::Inner => title.push_str(name),
        kind => title.push_str(&format!("{} {} Join", name.trim_end_matches(" Join"), kind.name())),
    }
    let mut append = |joint: &str, name: &Option<String>| {
        title.extend(name.iter().flat_map(|name| [joint, name]))
    };
    if node.operator == Operator::BitmapIndexScan {
        append(" on ", &label.index);
    } else {
        append(" using ", &label.index);
        append(" on ", &label.relation);
        append(if label.relation.is_some() { " " } else { " on " }, &label.alias);
    }
    title
}

fn wrap(text: &str) -> Vec<String> {
    let mut lines: Vec<String> = Vec::new();
    for word in text.split(' ') {
        match lines.last_mut() {
            Some(line) if line.len() + 1 + word.len() <= WIDTH => line.extend([" ", word]),
            Some(_) => lines.push(format!("  {word}")),
            None => lines.push(word.to_owned()),
        }
    }
    lines
}
