//! Adds estimates to the output of the server's EXPLAIN, and changes nothing that is there.
//!
//! Each node gets its figures straight after its name, and each plan gets its totals after its
//! tree. The output is edited line by line, so this relies on the indentation that
//! `ExplainOpenGroup` gives each format.

use resource_model::Resource;
use serde_json::{Value, json};

use super::outline::{explain_order, is_node_line, logical_lines, title_column};
use super::units::{count, duration, percent};
use super::{probe, summary, warnings_with_elapsed};
use crate::error::Result;
use crate::estimation::{OperatorLine, StatementEstimate};
use crate::pg::hooks::explain::Format;
use crate::pg::plan::DescribedPlan;
use crate::store::models;

/// In text format, a node's memory is shown if it comes to this much together with its temporary
/// files. Derived from the smallest unit that sizes are printed in, 1 kB.
const MIN_SHOWN_BYTES: f64 = 1024.0;

/// The names and values that are added to a node or a plan in JSON, XML and YAML.
type Properties = Vec<(&'static str, Value)>;

/// Returns EXPLAIN's `output` with estimates added. `plans` are the plans in it, in order.
pub fn annotate(format: Format, output: &str, plans: &[DescribedPlan]) -> Result<String> {
    let model = models::active_or_built_in()?;
    let lines: Vec<&str> = if format == Format::Text {
        logical_lines(output).collect()
    } else {
        output.split('\n').collect()
    };
    let (mut out, mut rest) = (Vec::new(), &lines[..]);
    for plan in plans {
        let Some(start) = rest.iter().position(|line| starts_plan(format, line)) else { break };
        let length =
            rest[start + 1..].iter().take_while(|line| is_inside_plan(format, line)).count();
        let closing_lines = usize::from(matches!(format, Format::Json | Format::Xml));
        let (before, tree) =
            (&rest[..start], &rest[start..(start + 1 + length + closing_lines).min(rest.len())]);
        out.extend(before.iter().map(|&line| line.to_owned()));
        add_plan(
            &mut out,
            format,
            tree,
            &StatementEstimate::of(&model, std::slice::from_ref(plan)),
        );
        rest = &rest[start + tree.len()..];
        // In text, lines such as the planning time follow the tree, up to the blank line before the
        // next plan.
        let trailing = if format == Format::Text {
            rest.iter().take_while(|line| !line.is_empty()).count()
        } else {
            0
        };
        out.extend(rest[..trailing].iter().map(|&line| line.to_owned()));
        rest = &rest[trailing..];
    }
    out.extend(rest.iter().map(|&line| line.to_owned()));
    Ok(out.join("\n"))
}

/// Returns whether the line is the first of a plan's tree.
fn starts_plan(format: Format, line: &str) -> bool {
    match format {
        Format::Text => !matches!(line, "" | "NOTIFY"),
        Format::Json => line == "    \"Plan\": {",
        Format::Xml => line == "    <Plan>",
        Format::Yaml => line == "- Plan: ",
    }
}

/// Returns whether the line continues a tree that has started.
fn is_inside_plan(format: Format, line: &str) -> bool {
    match format {
        Format::Text => line.starts_with(' '),
        Format::Json | Format::Yaml => {
            line.starts_with(if format == Format::Json { "      " } else { "    " })
        }
        // An XML value may hold line breaks, so indentation says nothing, but it cannot hold a tag.
        Format::Xml => line != "    </Plan>",
    }
}

/// Returns the column at which a node's properties start, if this is the line that names the node.
fn node_column(format: Format, line: &str, is_first: bool) -> Option<usize> {
    let (marker, text) = match format {
        Format::Text => return (is_first || is_node_line(line)).then(|| title_column(line) + 2),
        Format::Json => ("\"Node Type\":", line.trim_start()),
        Format::Xml => ("<Node-Type>", line.trim_start()),
        Format::Yaml => ("Node Type:", line.trim_start_matches([' ', '-'])),
    };
    text.starts_with(marker).then_some(line.len() - text.len())
}

/// Copies the lines of one plan's tree to `out`, with each node's figures and then the totals.
fn add_plan(out: &mut Vec<String>, format: Format, tree: &[&str], estimate: &StatementEstimate) {
    let (lines, order) = (estimate.lines(), explain_order(&estimate.plans[0].plan));
    let columns: Vec<_> =
        tree.iter().enumerate().map(|(at, line)| node_column(format, line, at == 0)).collect();
    // EXPLAIN hides the Gather that `debug_parallel_query = regress` adds on top. If the node
    // counts differ in any other way, no node gets figures, since they could land on the wrong one.
    let hidden = match order.len().checked_sub(columns.iter().flatten().count()) {
        Some(0) => 0,
        Some(1) if lines[0].node.operator.is_gather() => 1,
        _ => order.len(),
    };
    let mut nodes = order.iter().skip(hidden);
    for (&line, column) in tree.iter().zip(columns) {
        out.push(line.to_owned());
        let Some((column, &(at, _))) = column.and_then(|column| Some((column, nodes.next()?)))
        else {
            continue;
        };
        match format {
            Format::Text => out.push(format!("{:column$}{}", "", node_text(&lines[at], estimate))),
            _ => out.extend(node_properties(&lines[at]).iter().map(|(name, value)| {
                property(format, column, name, value)
                    + if format == Format::Json { "," } else { "" }
            })),
        }
    }
    add_totals(out, format, estimate);
}

fn node_text(line: &OperatorLine, estimate: &StatementEstimate) -> String {
    let usage = line.estimate.usage;
    let (cpu, share) = (duration(usage.cpu_ms), percent(usage.cpu_ms, estimate.usage().cpu_ms));
    let text = format!(
        "Estimated: CPU {cpu} ({share}), {} reads, pipeline {}",
        count(usage.logical_reads),
        line.pipeline
    );
    let text = match line.basis {
        Some(basis) => {
            format!("{text}, {} rows ({})", count(line.estimate.flow.rows), basis.name())
        }
        None => text,
    };
    let uses_memory = line.footprint.memory_bytes + line.footprint.temp_bytes >= MIN_SHOWN_BYTES;
    if uses_memory {
        format!("{text}, memory {}", summary::footprint(line.footprint))
    } else {
        text
    }
}

fn node_properties(line: &OperatorLine) -> Properties {
    let mut all = vec![
        ("Estimated CPU Time", milliseconds(line.estimate.usage.cpu_ms)),
        ("Estimated Logical Reads", whole_number(line.estimate.usage.logical_reads)),
        ("Estimated Memory Bytes", whole_number(line.footprint.memory_bytes)),
        ("Estimated Temp Bytes", whole_number(line.footprint.temp_bytes)),
        ("Pipeline", json!(line.pipeline)),
    ];
    if let Some(basis) = line.basis {
        all.extend([
            ("Estimated Total Rows", whole_number(line.estimate.flow.rows)),
            ("Rows Basis", json!(basis)),
        ]);
    }
    all
}

fn add_totals(out: &mut Vec<String>, format: Format, estimate: &StatementEstimate) {
    let properties = |column: usize| -> Vec<String> {
        total_properties(estimate)
            .iter()
            .map(|(name, value)| property(format, column, name, value))
            .collect()
    };
    match format {
        Format::Text => {
            out.extend(Resource::ALL.iter().map(|&resource| {
                format!(
                    "Estimated {}: {}",
                    summary::label(resource),
                    summary::total(estimate, resource)
                )
            }));
            out.push(format!("Estimated elapsed time: {}", summary::elapsed(estimate)));
            out.push(format!("Estimated memory: {}", summary::footprint(estimate.footprint())));
            out.push(format!("Confidence: {}", summary::confidence(estimate)));
            out.extend(probe::lines(estimate));
            out.extend(
                warnings_with_elapsed(estimate).iter().map(|warning| format!("Warning: {warning}")),
            );
        }
        Format::Json => {
            // The plan's closing brace has a comma if anything follows it.
            let closing_line = out.pop().unwrap_or_default();
            out.extend([
                "    },\n    \"Resources\": {".to_owned(),
                properties(6).join(",\n"),
                closing_line,
            ]);
        }
        Format::Xml => {
            out.push(format!("    <Resources>\n{}\n    </Resources>", properties(6).join("\n")))
        }
        Format::Yaml => out.push(format!("  Resources: \n{}", properties(4).join("\n"))),
    }
}

fn total_properties(estimate: &StatementEstimate) -> Properties {
    let (usage, low, high, footprint) =
        (estimate.usage(), estimate.low(), estimate.high(), estimate.footprint());
    let mut all = vec![
        ("CPU Time", milliseconds(usage.cpu_ms)),
        ("CPU Time Low", milliseconds(low.cpu_ms)),
        ("CPU Time High", milliseconds(high.cpu_ms)),
        ("Logical Reads", whole_number(usage.logical_reads)),
        ("Logical Reads Low", whole_number(low.logical_reads)),
        ("Logical Reads High", whole_number(high.logical_reads)),
        ("Memory Bytes", whole_number(footprint.memory_bytes)),
        ("Temp Bytes", whole_number(footprint.temp_bytes)),
        ("Confidence", json!(estimate.confidence())),
        ("Model ID", json!(estimate.model_id())),
        ("Warnings", json!(warnings_with_elapsed(estimate))),
    ];
    let elapsed = estimate.elapsed();
    all.extend([
        ("Elapsed Time", milliseconds(elapsed.ms)),
        ("Elapsed Time Low", milliseconds(elapsed.low_ms)),
        ("Elapsed Time High", milliseconds(elapsed.high_ms)),
    ]);
    all.extend(estimate.probe_ms().map(|probe_ms| ("Probe Time", milliseconds(probe_ms))));
    if let Some(finding) = probe::Finding::of(estimate) {
        all.push(("Planner Most Wrong At", json!(finding.clause())));
        all.extend(finding.remedy.map(|remedy| ("Remedy", json!(remedy))));
    }
    all
}

/// Formats one property, indented to `column`. YAML accepts values in the syntax of JSON.
fn property(format: Format, column: usize, name: &str, value: &Value) -> String {
    let text = match format {
        Format::Xml => format!("<{0}>{1}</{0}>", name.replace(' ', "-"), xml_value(value)),
        Format::Json => format!("\"{name}\": {value}"),
        _ => format!("{name}: {value}"),
    };
    format!("{:column$}{text}", "")
}

fn xml_value(value: &Value) -> String {
    match value {
        Value::String(text) => text.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;"),
        Value::Array(items) => {
            items.iter().map(|item| format!("<Item>{}</Item>", xml_value(item))).collect()
        }
        _ => value.to_string(),
    }
}

/// Rounds to three decimals, as EXPLAIN does with its own times.
fn milliseconds(ms: f64) -> Value {
    json!((ms * 1e3).round() / 1e3)
}

fn whole_number(amount: f64) -> Value {
    json!(amount.round() as i64)
}
