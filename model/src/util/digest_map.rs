//! A read-only map from digests to values, and a builder that bounds its size.

use std::cmp::Reverse;
use std::collections::HashMap;

use serde::{Deserialize, Serialize};

use super::Digest;

/// A map stored as a vector that is sorted by key, so that equal maps serialize to equal bytes.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct DigestMap<T>(Vec<(Digest, T)>);

impl<T> Default for DigestMap<T> {
    fn default() -> Self {
        Self(Vec::new())
    }
}

impl<T> DigestMap<T> {
    /// Finds a key by interpolation search. Digests are uniformly distributed, so two probes land
    /// close to the key, with fewer cache misses than a binary search.
    pub fn get(&self, key: Digest) -> Option<&T> {
        let (entries, last) = (&self.0, self.0.len().checked_sub(1)?);
        let interpolate = |key: Digest| (((key.0 >> 32) * entries.len() as u64) >> 32) as usize;
        // The key at the first probe shows how far off interpolation is in this part of the map.
        let first = interpolate(key);
        let mut at = (2 * first).saturating_sub(interpolate(entries[first].0)).min(last);
        while at > 0 && entries[at].0 > key {
            at -= 1;
        }
        entries[at..]
            .iter()
            .find(|(other, _)| *other >= key)
            .filter(|(other, _)| *other == key)
            .map(|(_, value)| value)
    }

    pub fn entries(&self) -> &[(Digest, T)] {
        &self.0
    }

    pub fn values(&self) -> impl Iterator<Item = &T> {
        self.0.iter().map(|(_, value)| value)
    }
}

/// Accumulates a state for each key, and remembers when each key was last used.
pub struct Builder<S> {
    /// The value of `clock` at each key's last use, and the key's state.
    entries: HashMap<Digest, (u64, S)>,
    clock: u64,
}

impl<S> Default for Builder<S> {
    fn default() -> Self {
        Self { entries: HashMap::new(), clock: 0 }
    }
}

impl<S: Default> Builder<S> {
    /// Returns the key's state, which starts as the default, and marks the key as just used.
    pub fn entry(&mut self, key: Digest) -> &mut S {
        self.clock += 1;
        let (last_used, state) = self.entries.entry(key).or_default();
        *last_used = self.clock;
        state
    }

    /// Keeps the `limit` most recently used keys, and turns their states into values by `finish`.
    pub fn build<T>(self, limit: usize, finish: impl Fn(S) -> T) -> DigestMap<T> {
        let mut entries: Vec<_> = self.entries.into_iter().collect();
        entries.sort_unstable_by_key(|(_, (last_used, _))| Reverse(*last_used));
        entries.truncate(limit);
        entries.sort_unstable_by_key(|(key, _)| *key);
        DigestMap(entries.into_iter().map(|(key, (_, state))| (key, finish(state))).collect())
    }
}
