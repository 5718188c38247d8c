//! Judges what has happened to a table since it was last vacuumed and analyzed.

use crate::plan::{Attribute, Node};
use crate::stats::ratio;
use crate::util::Digest;

/// Vacuum is behind when the dead rows exceed this share of the table plus [`BASE_ROWS`], and the
/// statistics are stale when the changed rows do. Derived from autovacuum's default thresholds.
const BEHIND_SHARE: f64 = 0.2;
const BASE_ROWS: f64 = 50.0;
/// The share of the dead rows that a scan of an index still visits. It marks the entry of one that
/// no snapshot can see, and later scans skip that. Guessed.
const VISITED_DEAD_SHARE: f64 = 0.5;
/// Two states are the same while their amounts are within about this factor. Guessed.
const SAME_STATE_FACTOR: f64 = 4.0;
/// A state's hash has this many bits. Derived from the precision of an `f32`.
const STATE_BITS: u32 = 24;

/// Drops the counts that are usual for a table in service, and sets [`Attribute::TableState`]. It
/// runs last, because that state covers what other guesses have found.
pub fn interpret(node: &mut Node) {
    let (rows, changed) = (node.get(Attribute::TableRows), node.get(Attribute::ChangedRows));
    let usual =
        if node.operator.reads_table() { BASE_ROWS + BEHIND_SHARE * rows } else { f64::MAX };
    if node.get(Attribute::DeadRows) <= usual {
        node.attributes.set(Attribute::DeadRows, 0.0);
    }
    let dead = node.get(Attribute::DeadRows);
    if node.counted_range().is_none() {
        node.attributes.set(Attribute::DeadRowsPerRow, VISITED_DEAD_SHARE * ratio(dead, rows));
    }
    let new_rows =
        if node.has(Attribute::MayMatchNewRows) && changed > BASE_ROWS { changed } else { 0.0 };
    node.attributes.set(Attribute::MayMatchNewRows, new_rows);
    if changed <= usual {
        node.attributes.set(Attribute::ChangedRows, 0.0);
    }

    let amounts =
        [dead, new_rows, node.get(Attribute::PendingPages), node.get(Attribute::ReferrerPages)];
    let counts = [Attribute::Indexes, Attribute::ComparesRows].map(|count| node.get(count));
    if amounts == [0.0; 4] && counts == [0.0; 2] {
        return;
    }
    let magnitudes = amounts.map(|amount| (1.0 + amount).log(SAME_STATE_FACTOR).round());
    let parts = magnitudes.into_iter().chain(counts).map(|part| part as u64);
    if parts.clone().any(|part| part > 0) {
        let state = parts.fold(Digest::default(), Digest::number).0 >> (u64::BITS - STATE_BITS);
        node.attributes.set(Attribute::TableState, state as f64);
    }
}
