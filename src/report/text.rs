//! The report of `explain_resources`: EXPLAIN's tree, with the figures in columns to its left.

use resource_model::Resource;

use super::outline::{Entry, outline};
use super::units::{count, duration, percent, short_count, size};
use super::{summary, warnings};
use crate::estimation::{OperatorLine, Pipeline, StatementEstimate};

const WIDTH: usize = 120;
/// A very deep plan runs past the width, rather than be wrapped to less than this.
const LEAST_ROOM: usize = 30;
/// An operator's memory is mentioned from this much.
const NOTABLE_BYTES: f64 = 256.0 * 1024.0;

struct Column {
    heading: &'static str,
    /// One for each `node_id`.
    cells: Vec<String>,
}

impl Column {
    fn new(
        heading: &'static str,
        lines: &[OperatorLine],
        cell: impl Fn(&OperatorLine) -> String,
    ) -> Self {
        Self { heading, cells: lines.iter().map(cell).collect() }
    }
}

pub fn text(statement: &StatementEstimate) -> Vec<String> {
    let (lines, mut entries) = (statement.lines(), outline(statement));
    for entry in &mut entries {
        let own = lines[entry.node_id].footprint;
        if own.memory_bytes >= NOTABLE_BYTES {
            entry.details.push(format!("Memory: {}", summary::footprint(own)));
        } else if own.temp_bytes >= 1.0 {
            entry.details.push(format!("Temporary files: {}", size(own.temp_bytes)));
        }
    }
    let mut out = tree(&columns(statement, &lines), &entries);
    out.push(String::new());
    out.extend(conclusion(statement, &lines).iter().flat_map(|line| wrap("", 2, line)));
    out
}

/// The same with nothing that depends on the model, the machine or the row counts.
pub fn stable_text(statement: &StatementEstimate) -> Vec<String> {
    let (lines, mut entries) = (statement.lines(), outline(statement));
    entries.retain(|entry| !lines[entry.node_id].node.operator.is_pseudo());
    let mut out = tree(&[pipeline_column(&lines)], &entries);
    out.extend(statement.pipelines().iter().flat_map(|pipeline| wrap("", 2, &heading(pipeline))));
    out
}

fn pipeline_column(lines: &[OperatorLine]) -> Column {
    Column::new("pipe", lines, |line| line.pipeline.to_string())
}

fn columns(statement: &StatementEstimate, lines: &[OperatorLine]) -> Vec<Column> {
    let (total, costliest) =
        (statement.usage(), OperatorLine::costliest(lines, Resource::Cpu).map(|line| line.node_id));
    let share = |line: &OperatorLine| {
        let mark = if costliest == Some(line.node_id) { "* " } else { "" };
        format!("{mark}{}", percent(line.estimate.usage.cpu_ms, total.cpu_ms))
    };
    let rows = |line: &OperatorLine, rows: f64| {
        if line.node.operator.is_pseudo() { String::new() } else { short_count(rows) }
    };
    let actual = |cell: &dyn Fn(&OperatorLine) -> Option<String>| {
        let cells = lines.iter().map(cell).collect::<Option<Vec<_>>>()?;
        Some(Column { heading: "actual", cells }).filter(|_| !lines.is_empty())
    };
    let all = [
        Some(Column::new("CPU", lines, |line| duration(line.estimate.usage.cpu_ms))),
        actual(&|line| Some(duration(line.actual?.0.cpu_ms))),
        Some(Column::new("share", lines, share)),
        Some(Column::new("reads", lines, |line| short_count(line.estimate.usage.logical_reads))),
        actual(&|line| Some(short_count(line.actual?.0.logical_reads))),
        Some(Column::new("rows", lines, |line| rows(line, line.estimate.flow.rows))),
        actual(&|line| Some(rows(line, line.actual?.1.rows))),
        Some(pipeline_column(lines)),
    ];
    all.into_iter().flatten().collect()
}

fn tree(columns: &[Column], entries: &[Entry]) -> Vec<String> {
    let widths: Vec<usize> = columns
        .iter()
        .map(|column| column.cells.iter().map(String::len).fold(column.heading.len(), usize::max))
        .collect();
    let row = |cell: &dyn Fn(&Column) -> &str| -> String {
        columns
            .iter()
            .zip(&widths)
            .map(|(column, width)| format!("{:>width$}  ", cell(column)))
            .collect()
    };
    let blank = row(&|_| "");
    let mut out = vec![row(&|column| column.heading) + "operator"];
    for Entry { node_id, depth, heading, title, details } in entries {
        let (indent, arrow) = ("  ".repeat(*depth), if *depth > 0 { "-> " } else { "" });
        if let Some(heading) = heading {
            out.extend(wrap(&format!("{blank}{}", &indent[2..]), 2, heading));
        }
        out.extend(wrap(
            &format!("{}{indent}{arrow}", row(&|column| &column.cells[*node_id])),
            4,
            title,
        ));
        let margin = format!("{blank}{indent}{:1$}", "", arrow.len() + 2);
        out.extend(details.iter().flat_map(|detail| wrap(&margin, 2, detail)));
    }
    out
}

fn conclusion(statement: &StatementEstimate, lines: &[OperatorLine]) -> Vec<String> {
    let mut out: Vec<String> = (Resource::ALL.iter())
        .map(|&resource| {
            format!("Total {}: {}", summary::label(resource), summary::total(statement, resource))
        })
        .collect();
    out.push(format!("Peak memory: {}", summary::footprint(statement.footprint())));
    out.push(format!("Confidence: {}", summary::confidence(statement)));
    out.extend(
        OperatorLine::costliest(lines, Resource::Cpu)
            .map(|line| format!("Costliest (*): {}", line.name())),
    );
    if let Some(actual) = statement.actual() {
        out.extend(Resource::ALL.iter().map(|&resource| {
            format!(
                "Actual {}: {}",
                summary::label(resource),
                summary::verdict(statement, &actual, resource)
            )
        }));
        out.push(format!("Actual memory: {}", summary::footprint(actual.footprint)));
    }
    out.extend(statement.pipelines().iter().map(|pipeline| {
        let Pipeline { usage, memory_bytes, .. } = pipeline;
        let (cpu, reads) = (duration(usage.cpu_ms), count(usage.logical_reads));
        format!("{}: {cpu}, {reads} reads, {} held", heading(pipeline), size(*memory_bytes))
    }));
    out.extend(warnings(statement).iter().map(|warning| format!("Warning: {warning}")));
    out
}

fn heading(Pipeline { number, depends_on, .. }: &Pipeline) -> String {
    let earlier: Vec<String> = depends_on.iter().map(usize::to_string).collect();
    if earlier.is_empty() {
        format!("Pipeline {number}")
    } else {
        format!("Pipeline {number} (after {})", earlier.join(", "))
    }
}

/// Breaks `text` at spaces alone: outside UTF-8, a character may be several of ours.
/// Its first line follows `margin`, and the others hang further in.
fn wrap(margin: &str, hang: usize, text: &str) -> Vec<String> {
    let room = WIDTH.saturating_sub(margin.len()).max(LEAST_ROOM);
    let options = textwrap::Options::new(margin.len() + room)
        .initial_indent(margin)
        .break_words(false)
        .word_splitter(textwrap::WordSplitter::NoHyphenation);
    let hanging = " ".repeat(margin.len() + hang);
    textwrap::wrap(text, options.subsequent_indent(&hanging)).into_iter().map(Into::into).collect()
}
