//! Adds estimates to the output of the server's EXPLAIN, and changes nothing that is there.
//!
//! Each node gets its figures straight after its name, and each plan its totals after its tree.

use resource_model::Resource;
use serde_json::{Value, json};

use super::outline::{explain_order, is_node_line, logical_lines, title_column};
use super::units::{count, duration, percent};
use super::{summary, warnings};
use crate::error::Result;
use crate::estimation::{OperatorLine, StatementEstimate};
use crate::pg::hooks::explain::Format;
use crate::pg::plan::DescribedPlan;
use crate::store::models;

type Properties = Vec<(&'static str, Value)>;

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
        let closing = usize::from(matches!(format, Format::Json | Format::Xml));
        let (before, tree) =
            (&rest[..start], &rest[start..(start + 1 + length + closing).min(rest.len())]);
        out.extend(before.iter().map(|&line| line.to_owned()));
        add_plan(
            &mut out,
            format,
            tree,
            &StatementEstimate::of(&model, std::slice::from_ref(plan)),
        );
        rest = &rest[start + tree.len()..];
        // In text, a blank line parts one plan's summary from the next plan.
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

fn starts_plan(format: Format, line: &str) -> bool {
    match format {
        Format::Text => !matches!(line, "" | "NOTIFY"),
        Format::Json => line == "    \"Plan\": {",
        Format::Xml => line == "    <Plan>",
        Format::Yaml => line == "- Plan: ",
    }
}

fn is_inside_plan(format: Format, line: &str) -> bool {
    match format {
        Format::Text => line.starts_with(' '),
        Format::Json | Format::Yaml => {
            line.starts_with(if format == Format::Json { "      " } else { "    " })
        }
        // A value may hold line breaks, but no tag.
        Format::Xml => line != "    </Plan>",
    }
}

/// The column at which properties of the node that this line names are to start.
fn node_column(format: Format, line: &str, is_first: bool) -> Option<usize> {
    let (marker, text) = match format {
        Format::Text => return (is_first || is_node_line(line)).then(|| title_column(line) + 2),
        Format::Json => ("\"Node Type\":", line.trim_start()),
        Format::Xml => ("<Node-Type>", line.trim_start()),
        Format::Yaml => ("Node Type:", line.trim_start_matches([' ', '-'])),
    };
    text.starts_with(marker).then_some(line.len() - text.len())
}

fn add_plan(out: &mut Vec<String>, format: Format, tree: &[&str], statement: &StatementEstimate) {
    let (lines, order) = (statement.lines(), explain_order(&statement.plans[0].plan));
    let columns: Vec<_> =
        tree.iter().enumerate().map(|(at, line)| node_column(format, line, at == 0)).collect();
    // EXPLAIN hides the Gather that a testing mode of the server adds on top. After any other
    // disagreement, no figures are better than figures on the wrong nodes.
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
            Format::Text => out.push(format!("{:column$}{}", "", node_text(&lines[at], statement))),
            _ => out.extend(node_properties(&lines[at]).iter().map(|(name, value)| {
                property(format, column, name, value)
                    + if format == Format::Json { "," } else { "" }
            })),
        }
    }
    add_totals(out, format, statement);
}

fn node_text(line: &OperatorLine, statement: &StatementEstimate) -> String {
    let usage = line.estimate.usage;
    let (cpu, share) = (duration(usage.cpu_ms), percent(usage.cpu_ms, statement.usage().cpu_ms));
    let text = format!(
        "Estimated: CPU {cpu} ({share}), {} reads, pipeline {}",
        count(usage.logical_reads),
        line.pipeline
    );
    let holds_any = line.footprint.memory_bytes + line.footprint.temp_bytes >= 1024.0;
    if holds_any { format!("{text}, memory {}", summary::footprint(line.footprint)) } else { text }
}

fn node_properties(line: &OperatorLine) -> Properties {
    vec![
        ("Estimated CPU Time", milliseconds(line.estimate.usage.cpu_ms)),
        ("Estimated Logical Reads", whole(line.estimate.usage.logical_reads)),
        ("Estimated Memory Bytes", whole(line.footprint.memory_bytes)),
        ("Estimated Temp Bytes", whole(line.footprint.temp_bytes)),
        ("Pipeline", json!(line.pipeline)),
    ]
}

fn add_totals(out: &mut Vec<String>, format: Format, statement: &StatementEstimate) {
    let properties = |column: usize| -> Vec<String> {
        total_properties(statement)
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
                    summary::total(statement, resource)
                )
            }));
            out.push(format!("Estimated memory: {}", summary::footprint(statement.footprint())));
            out.push(format!("Confidence: {}", summary::confidence(statement)));
            out.extend(warnings(statement).iter().map(|warning| format!("Warning: {warning}")));
        }
        Format::Json => {
            // The plan's closing brace has a comma if anything follows it.
            let closing = out.pop().unwrap_or_default();
            out.extend([
                "    },\n    \"Resources\": {".to_owned(),
                properties(6).join(",\n"),
                closing,
            ]);
        }
        Format::Xml => {
            out.push(format!("    <Resources>\n{}\n    </Resources>", properties(6).join("\n")))
        }
        Format::Yaml => out.push(format!("  Resources: \n{}", properties(4).join("\n"))),
    }
}

fn total_properties(statement: &StatementEstimate) -> Properties {
    let (usage, low, high, footprint) =
        (statement.usage(), statement.low(), statement.high(), statement.footprint());
    vec![
        ("CPU Time", milliseconds(usage.cpu_ms)),
        ("CPU Time Low", milliseconds(low.cpu_ms)),
        ("CPU Time High", milliseconds(high.cpu_ms)),
        ("Logical Reads", whole(usage.logical_reads)),
        ("Logical Reads Low", whole(low.logical_reads)),
        ("Logical Reads High", whole(high.logical_reads)),
        ("Memory Bytes", whole(footprint.memory_bytes)),
        ("Temp Bytes", whole(footprint.temp_bytes)),
        ("Confidence", json!(statement.confidence())),
        ("Model ID", json!(statement.model_id())),
        ("Warnings", json!(warnings(statement))),
    ]
}

/// JSON's values are YAML's too.
fn property(format: Format, column: usize, name: &str, value: &Value) -> String {
    let text = match format {
        Format::Xml => format!("<{0}>{1}</{0}>", name.replace(' ', "-"), xml(value)),
        Format::Json => format!("\"{name}\": {value}"),
        _ => format!("{name}: {value}"),
    };
    format!("{:column$}{text}", "")
}

fn xml(value: &Value) -> String {
    match value {
        Value::String(text) => text.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;"),
        Value::Array(items) => {
            items.iter().map(|item| format!("<Item>{}</Item>", xml(item))).collect()
        }
        _ => value.to_string(),
    }
}

fn milliseconds(ms: f64) -> Value {
    json!((ms * 1e3).round() / 1e3)
}

fn whole(amount: f64) -> Value {
    json!(amount.round() as i64)
}
