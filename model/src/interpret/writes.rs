//! Judges what writing one row takes, from the table that it is written to.

use super::value_sizes::{Toasted, ValueSizes};
use crate::facts::{Detail, NodeFacts, Operation};
use crate::plan::{Attribute, Inference, Node, Operator};
use crate::stats::bounded;

/// The share of a newly loaded table's pages that have room for another row. Measured: it is none with rows of
/// one length, a quarter where lengths vary evenly, and a half where a few rows are very long.
const LOADED_ROOMY_SHARE: f64 = 0.2;
/// The share of a table's updates that were HOT counts half after this many. Guessed.
const HALF_TRUSTED_UPDATES: f64 = 10.0;

pub fn interpret(facts: &NodeFacts, sizes: &ValueSizes, node: &mut Node) {
    if node.has(Attribute::StoresRows) {
        return describe_new_table(facts, sizes, node);
    }
    for detail in &facts.details {
        if let &Detail::PastUpdates { all, hot } = detail {
            note_room(bounded(all.into()), bounded(hot.into()), node);
        }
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
        node.inferences.raise(Inference::RoomyPageShare, LOADED_ROOMY_SHARE);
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

/// Notes how many pages have room for a new version. An update leaves room on its page once the old version is
/// pruned, so the share of `hot` ones rises while a table is in service.
fn note_room(updates: f64, hot: f64, node: &mut Node) {
    let measured = (hot / (updates + HALF_TRUSTED_UPDATES)).min(1.0);
    node.inferences.raise(Inference::RoomyPageShare, measured);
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
