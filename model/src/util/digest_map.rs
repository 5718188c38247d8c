//! A bounded table by digest, and the making of one.

use std::collections::HashMap;

use serde::{Deserialize, Serialize};

use super::Digest;

/// Entries in the order of their keys.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct DigestMap<T>(Vec<(Digest, T)>);

impl<T> Default for DigestMap<T> {
    fn default() -> Self {
        Self(Vec::new())
    }
}

impl<T> DigestMap<T> {
    /// Keys are spread evenly, so two guesses come close, and touch less memory than halving would.
    pub fn get(&self, key: Digest) -> Option<&T> {
        let (entries, last) = (&self.0, self.0.len().checked_sub(1)?);
        let place = |key: Digest| (((key.0 >> 32) * entries.len() as u64) >> 32) as usize;
        let mut at = (2 * place(key)).saturating_sub(place(entries[place(key)].0)).min(last);
        while at > 0 && entries[at].0 > key {
            at -= 1;
        }
        entries[at..]
            .iter()
            .find(|(other, _)| *other >= key)
            .filter(|(other, _)| *other == key)
            .map(|(_, value)| value)
    }

    pub fn values(&self) -> impl Iterator<Item = &T> {
        self.0.iter().map(|(_, value)| value)
    }
}

/// Collects drafts, and remembers which were touched last.
pub struct Builder<D> {
    drafts: HashMap<Digest, (u64, D)>,
    clock: u64,
}

impl<D> Default for Builder<D> {
    fn default() -> Self {
        Self { drafts: HashMap::new(), clock: 0 }
    }
}

impl<D: Default> Builder<D> {
    pub fn touch(&mut self, key: Digest) -> &mut D {
        self.clock += 1;
        let (touched, draft) = self.drafts.entry(key).or_default();
        *touched = self.clock;
        draft
    }

    /// Keeps the `limit` drafts that were touched last.
    pub fn build<T>(self, limit: usize, finish: impl Fn(D) -> T) -> DigestMap<T> {
        let mut drafts: Vec<_> = self.drafts.into_iter().collect();
        drafts.sort_unstable_by_key(|(_, (touched, _))| std::cmp::Reverse(*touched));
        drafts.truncate(limit);
        drafts.sort_unstable_by_key(|(key, _)| *key);
        DigestMap(drafts.into_iter().map(|(key, (_, draft))| (key, finish(draft))).collect())
    }
}
