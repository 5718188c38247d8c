//! Judges what writing one row takes, from the table that it is written to.

use super::value_sizes::{Toasted, ValueSizes};
use crate::facts::{Detail, NodeFacts, Operation};
use crate::plan::{Attribute, Inference, Node, Operator};

pub fn interpret(facts: &NodeFacts, sizes: &ValueSizes, node: &mut Node) {
    if node.has(Attribute::StoresRows) {
        return describe_new_table(facts, sizes, node);
    }
    for detail in &facts.details {
        let &Detail::WrittenTable {
            fill_percent,
            has_after_triggers,
            unique_indexes,
            checks_conflicts,
            toast_pages,
            toast_pages_per_value,
        } = detail
        else {
            continue;
        };
        node.inferences.set(Inference::SpareShare, 1.0 - f64::from(fill_percent) / 100.0);
        node.inferences.flag(Inference::ChecksConflicts, checks_conflicts);
        node.inferences.set(Inference::UniqueIndexes, unique_indexes.into());
        let returns_old_row = node.operator == Operator::Delete && node.has(Attribute::Columns);
        let refetches = [has_after_triggers, node.has(Attribute::UserTriggers), returns_old_row];
        if node.operator != Operator::Insert {
            node.inferences.set(Inference::Refetches, refetches.map(f64::from).iter().sum());
        }
        // New rows are taken to be like the old ones.
        if toast_pages > 0.0 && node.has(Attribute::TableRows) {
            let rows = node.get(Attribute::TableRows);
            note_toasted(
                [Toasted::of(toast_pages.into(), toast_pages_per_value.into(), rows, 1.0)],
                node,
            );
        }
    }
}

/// Describes the table that CREATE TABLE AS or REFRESH fills, by the statement's result columns.
fn describe_new_table(facts: &NodeFacts, sizes: &ValueSizes, node: &mut Node) {
    let long_values = facts.operations.iter().filter_map(|(_, operation)| match *operation {
        Operation::Format { value, .. } => value,
        _ => None,
    });
    node.inferences.flag(Inference::HasLongColumns, long_values.clone().next().is_some());
    note_toasted(long_values.filter_map(|value| sizes.toasted(value)), node);
}

fn note_toasted(columns: impl IntoIterator<Item = Toasted>, node: &mut Node) {
    let (share, pages) = columns.into_iter().fold((0.0, 0.0), |(share, pages), own| {
        (f64::max(share, own.share), pages + own.share * own.pages_per_value)
    });
    node.inferences.set(Inference::ToastedShare, share);
    node.inferences.set(Inference::ToastedPages, pages / share);
}
