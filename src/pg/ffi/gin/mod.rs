//! Looks the keys of a search up in a GIN index, and counts the rows that it would give the bitmap.
//!
//! The planner's statistics have only the most common words or elements of a column, and no trigram
//! or path. The index has the rows of every key. No table page is read.
//!
//! - `class` asks the operator class for a condition's keys, and whether a row with some of them matches.
//! - `entries` finds a key in the entry tree, and `postings` reads the rows that it has.
//! - `pages` reads the pages for both, within a budget.
//!
//! Each function returns `None` for a page that is not what it expects, as after a concurrent split of
//! a root. The planner's count then stands.

mod class;
mod entries;
mod pages;
mod postings;

use std::collections::BTreeMap;

use pgrx::pg_sys;
use resource_model::facts::{InvertedKey, InvertedSearch};
use resource_model::stats::even_stride;

pub use class::Condition;

use super::memory;
use super::node::follow;
use super::page::SearchedIndex;
use class::{Class, Presence, Query};
use pages::Pages;
use postings::Postings;

/// A search with more keys than this is not looked up. Derived from the bits of a `u64`.
const MAX_KEYS: usize = 64;
/// The candidates in posting trees come from about this many leaves. Guessed.
const SAMPLED_LEAVES: usize = 16;
/// No more table pages are tested once they have had this many candidates. Guessed.
const ENOUGH_CANDIDATES: u32 = 400;

/// Returns `None` unless it is a GIN index of one column, and every row that matches has one of the
/// keys.
///
/// # Safety
/// The conditions are those of a scan of the index, and the planner has costed them with these values.
/// So the operator class is known to raise no error on them.
pub unsafe fn search(searched: SearchedIndex, conditions: &[Condition]) -> Option<InvertedSearch> {
    let index = searched.relation;
    follow!(index, rd_rel).filter(|form| form.relam == pg_sys::GIN_AM_OID)?;
    let mut pages = Pages::new(searched)?;
    memory::in_scratch_memory(|| {
        let class = Class::of(index)?;
        // SAFETY: see above.
        let queries = conditions.iter().map(|own| unsafe { class.query(own) });
        let queries: Vec<Query> = queries.collect::<Option<_>>()?;
        if queries.iter().map(Query::key_count).sum::<usize>() > MAX_KEYS {
            return None;
        }
        let pending_rows = pages.pending_rows()? as f32;
        // The pending rows can be judged only as a share of the table.
        if pending_rows > 0.0 && super::index::is_partial(index) {
            return None;
        }
        let keys = queries.iter().flat_map(Query::keys).map(|key| entries::find(&mut pages, key));
        let (keys, postings): (Vec<InvertedKey>, Vec<Postings>) = keys.collect::<Option<_>>()?;
        let mut found = InvertedSearch { keys, pending_rows, ..InvertedSearch::default() };
        test_candidates(&queries, &postings, &mut pages, &mut found);
        (found.tested_candidates > 0 || found.candidates == 0.0).then_some(found)
    })
}

/// Tests the candidates on one table page after another, in an order that covers the table evenly.
fn test_candidates(
    queries: &[Query],
    postings: &[Postings],
    pages: &mut Pages,
    found: &mut InvertedSearch,
) {
    let required = required_keys(queries, &found.keys);
    found.candidates = required.iter().map(|&key| found.keys[key].rows).sum();
    let (mut blocks, leaves) = (Vec::new(), SAMPLED_LEAVES.div_ceil(required.len().max(1)));
    for &key in &required {
        postings[key].add_blocks(leaves, pages, &mut blocks);
    }
    // The stable sort is quick on lists that are each in order.
    blocks.sort();
    blocks.dedup();
    let stride = even_stride(blocks.len() as u64) as usize;
    for block in (0..blocks.len()).map(|turn| blocks[turn * stride % blocks.len()]) {
        pgrx::check_for_interrupts!();
        // Each candidate has a bit for each key that its row has.
        let mut candidates: BTreeMap<u64, u64> = BTreeMap::new();
        let mut tested = 0;
        let others = (0..postings.len()).filter(|key| !required.contains(key));
        for (at, key) in required.iter().copied().chain(others).enumerate() {
            let is_read = postings[key].visit_block(block, pages, |tid| {
                if at < required.len() {
                    tested += 1;
                    *candidates.entry(tid).or_default() |= 1 << key;
                } else if let Some(keys) = candidates.get_mut(&tid) {
                    *keys |= 1 << key;
                }
            });
            if is_read.is_none() {
                return;
            }
        }
        let presence = |keys: u64, key: usize| {
            if keys >> key & 1 == 1 { Presence::Present } else { Presence::Absent }
        };
        let matches = |keys: &&u64| may_match(queries, |key| presence(**keys, key));
        let rows = candidates.values().filter(matches).count() as u32;
        found.tested_candidates += tested;
        found.matching_rows += rows;
        found.matching_pages += u32::from(rows > 0);
        if found.tested_candidates >= ENOUGH_CANDIDATES {
            return;
        }
    }
}

/// Returns the positions of the rarest keys without any of which no row can match. The server's scan
/// is driven by the same ones.
fn required_keys(queries: &[Query], keys: &[InvertedKey]) -> Vec<usize> {
    let mut order: Vec<usize> = (0..keys.len()).collect();
    order.sort_by(|&a, &b| keys[a].rows.total_cmp(&keys[b].rows));
    let suffices = |count: &usize| {
        let is_absent = |key| order[..*count].contains(&key);
        !may_match(queries, |key| if is_absent(key) { Presence::Absent } else { Presence::Unknown })
    };
    order.truncate((0..keys.len()).find(suffices).unwrap_or(keys.len()));
    order
}

/// `presence` takes the position of a key among those of all queries.
fn may_match(queries: &[Query], presence: impl Fn(usize) -> Presence) -> bool {
    let mut all: [Presence; MAX_KEYS] = [Presence::Absent; MAX_KEYS];
    let mut start = 0;
    queries.iter().all(|query| {
        let own = &mut all[..query.key_count()];
        own.iter_mut().zip(start..).for_each(|(slot, key)| *slot = presence(key));
        start += own.len();
        query.may_match(own)
    })
}
