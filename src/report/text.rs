//! Writes the text report of `explain_resources()`: EXPLAIN's tree, with the figures in columns to
//! its left, and the totals below.

use resource_model::Resource;
use resource_model::cardinality::RowBasis;

use super::outline::{Entry, outline};
use super::units::{count, duration, percent, short_count, size};
use super::{probe, summary, warnings_with_elapsed};
use crate::estimation::{OperatorLine, Pipeline, StatementEstimate};

/// Lines are wrapped at this width. Guessed.
const LINE_WIDTH_CHARS: usize = 120;
/// The text of a very deep node gets this much room, even if that runs past the width. Guessed.
const MIN_TEXT_WIDTH_CHARS: usize = 30;
/// The indentation of one level of the tree, and of the rest of a wrapped line. Guessed.
const INDENT_CHARS: usize = 2;
/// An operator's memory is shown if it is at least this much. Guessed.
const MIN_SHOWN_MEMORY_BYTES: f64 = 256.0 * 1024.0;

pub(super) struct Column {
    pub heading: &'static str,
    /// The text of each cell, indexed by `node_id`.
    pub cells: Vec<String>,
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

/// Returns the lines of the report in the format `text`.
pub fn text(estimate: &StatementEstimate) -> Vec<String> {
    let (lines, mut entries) = (estimate.lines(), outline(estimate));
    for entry in &mut entries {
        let footprint = lines[entry.node_id].footprint;
        if footprint.memory_bytes >= MIN_SHOWN_MEMORY_BYTES {
            entry.details.push(format!("Memory: {}", summary::footprint(footprint)));
        } else if footprint.temp_bytes >= 1.0 {
            entry.details.push(format!("Temporary files: {}", size(footprint.temp_bytes)));
        }
    }
    let mut out = tree(&columns(estimate, &lines), &entries);
    out.push(String::new());
    out.extend(footer(estimate, &lines).iter().flat_map(|line| wrap("", INDENT_CHARS, line)));
    out
}

/// Returns the lines of the report in the format `stable`, which leaves out everything that depends
/// on the model, the machine or the row counts.
pub fn stable_text(estimate: &StatementEstimate) -> Vec<String> {
    let (lines, mut entries) = (estimate.lines(), outline(estimate));
    entries.retain(|entry| !lines[entry.node_id].node.operator.is_pseudo());
    let mut out = tree(&[pipeline_column(&lines)], &entries);
    out.extend(
        estimate
            .pipelines()
            .iter()
            .flat_map(|pipeline| wrap("", INDENT_CHARS, &pipeline_heading(pipeline))),
    );
    out
}

fn pipeline_column(lines: &[OperatorLine]) -> Column {
    Column::new("pipe", lines, |line| line.pipeline.to_string())
}

/// Returns the columns of figures. Those headed "actual" are there only if the statement was run.
fn columns(estimate: &StatementEstimate, lines: &[OperatorLine]) -> Vec<Column> {
    let (total, costliest) =
        (estimate.usage(), OperatorLine::costliest(lines, Resource::Cpu).map(|line| line.node_id));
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
        estimate.probe_ms().map(|_| {
            Column::new("basis", lines, |line| line.basis.map_or("", RowBasis::name).to_owned())
        }),
        Some(pipeline_column(lines)),
    ];
    all.into_iter().flatten().collect()
}

/// Lays out the plan tree, with each node's cells to the left of its title.
pub(super) fn tree(columns: &[Column], entries: &[Entry]) -> Vec<String> {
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
        let (indent, arrow) =
            (" ".repeat(INDENT_CHARS * depth), if *depth > 0 { "-> " } else { "" });
        if let Some(heading) = heading {
            out.extend(wrap(&format!("{blank}{}", &indent[INDENT_CHARS..]), INDENT_CHARS, heading));
        }
        out.extend(wrap(
            &format!("{}{indent}{arrow}", row(&|column| &column.cells[*node_id])),
            2 * INDENT_CHARS,
            title,
        ));
        let margin = format!("{blank}{indent}{:1$}", "", arrow.len() + INDENT_CHARS);
        out.extend(details.iter().flat_map(|detail| wrap(&margin, INDENT_CHARS, detail)));
    }
    out
}

/// Returns the lines below the tree: totals, actual usage, pipelines and warnings.
fn footer(estimate: &StatementEstimate, lines: &[OperatorLine]) -> Vec<String> {
    let mut out: Vec<String> = (Resource::ALL.iter())
        .map(|&resource| {
            format!("Total {}: {}", summary::label(resource), summary::total(estimate, resource))
        })
        .collect();
    out.push(format!("Elapsed time: {}", summary::elapsed(estimate)));
    out.push(format!("Peak memory: {}", summary::footprint(estimate.footprint())));
    out.push(format!("Confidence: {}", summary::confidence(estimate)));
    out.extend(
        OperatorLine::costliest(lines, Resource::Cpu)
            .map(|line| format!("Costliest (*): {}", line.name())),
    );
    out.extend(probe::lines(estimate));
    if let Some(actual) = estimate.actual() {
        out.extend(Resource::ALL.iter().map(|&resource| {
            format!(
                "Actual {}: {}",
                summary::label(resource),
                summary::comparison(estimate, &actual, resource)
            )
        }));
        out.push(format!("Actual elapsed time: {}", duration(actual.elapsed_ms)));
        out.push(format!("Actual memory: {}", summary::footprint(actual.footprint)));
    }
    out.extend(estimate.pipelines().iter().map(|pipeline| {
        let Pipeline { usage, memory_bytes, .. } = pipeline;
        let (cpu, reads) = (duration(usage.cpu_ms), count(usage.logical_reads));
        format!(
            "{}: {cpu}, {reads} reads, {} held",
            pipeline_heading(pipeline),
            size(*memory_bytes)
        )
    }));
    out.extend(warnings_with_elapsed(estimate).iter().map(|warning| format!("Warning: {warning}")));
    out
}

fn pipeline_heading(Pipeline { number, depends_on, .. }: &Pipeline) -> String {
    let earlier: Vec<String> = depends_on.iter().map(usize::to_string).collect();
    if earlier.is_empty() {
        format!("Pipeline {number}")
    } else {
        format!("Pipeline {number} (after {})", earlier.join(", "))
    }
}

/// Wraps `text`. Its first line follows `margin`, and the others are indented further. Words are
/// never split, because in a database that is not UTF-8 one character of the text may be held as
/// several `char`s.
fn wrap(margin: &str, hanging_indent: usize, text: &str) -> Vec<String> {
    let text_width = LINE_WIDTH_CHARS.saturating_sub(margin.len()).max(MIN_TEXT_WIDTH_CHARS);
    let options = textwrap::Options::new(margin.len() + text_width)
        .initial_indent(margin)
        .break_words(false)
        .word_splitter(textwrap::WordSplitter::NoHyphenation);
    let hanging = " ".repeat(margin.len() + hanging_indent);
    textwrap::wrap(text, options.subsequent_indent(&hanging)).into_iter().map(Into::into).collect()
}
