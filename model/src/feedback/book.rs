//! A bounded table by digest, and the making of one.

use std::collections::HashMap;

use serde::{Deserialize, Serialize};

use crate::digest::Digest;

/// Entries in the order of their keys.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Book<T>(Vec<(Digest, T)>);

impl<T> Default for Book<T> {
    fn default() -> Self {
        Self(Vec::new())
    }
}

impl<T> Book<T> {
    pub fn get(&self, key: Digest) -> Option<&T> {
        self.0.binary_search_by_key(&key, |(key, _)| *key).ok().map(|at| &self.0[at].1)
    }

    pub fn values(&self) -> impl Iterator<Item = &T> {
        self.0.iter().map(|(_, value)| value)
    }
}

/// Collects drafts, and remembers which were touched last.
pub struct Drafts<D> {
    drafts: HashMap<Digest, (u64, D)>,
    clock: u64,
}

impl<D> Default for Drafts<D> {
    fn default() -> Self {
        Self { drafts: HashMap::new(), clock: 0 }
    }
}

impl<D: Default> Drafts<D> {
    pub fn touch(&mut self, key: Digest) -> &mut D {
        self.clock += 1;
        let (touched, draft) = self.drafts.entry(key).or_default();
        *touched = self.clock;
        draft
    }

    /// Keeps the `limit` drafts that were touched last.
    pub fn bind<T>(self, limit: usize, finish: impl Fn(D) -> T) -> Book<T> {
        let mut drafts: Vec<_> = self.drafts.into_iter().collect();
        drafts.sort_unstable_by_key(|(_, (touched, _))| std::cmp::Reverse(*touched));
        drafts.truncate(limit);
        drafts.sort_unstable_by_key(|(key, _)| *key);
        Book(drafts.into_iter().map(|(key, (_, draft))| (key, finish(draft))).collect())
    }
}
