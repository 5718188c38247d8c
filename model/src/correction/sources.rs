//! Which tables a model's corrections were learned on.
//!
//! Corrections are keyed by a table's name without its schema. This list tells whose rows may be in
//! them, even after that table has been renamed, moved or dropped.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};

use crate::sample::Sample;
use crate::util::Digest;

/// The schemas of the tables of each name. A sample of format 1 does not tell its schemas.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Sources(BTreeMap<u64, BTreeSet<u64>>);

impl Sources {
    pub fn of(samples: &[&Sample]) -> Self {
        let mut all = Self::default();
        let nodes = samples.iter().flat_map(|sample| &sample.plan.nodes);
        for node in nodes.filter(|node| node.schema != Digest::default()) {
            all.0.entry(node.relation.0).or_default().insert(node.schema.0);
        }
        all
    }

    /// Returns whether every table with this name that was learned on is in one of `schemas`.
    pub fn are_among(&self, relation: Digest, schemas: &[Digest]) -> bool {
        let schemas: BTreeSet<u64> = schemas.iter().map(|schema| schema.0).collect();
        self.0.get(&relation.0).is_none_or(|sources| sources.is_subset(&schemas))
    }
}
