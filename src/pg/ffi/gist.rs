//! Looks a scan's conditions up in a GiST index, and counts the entries that it would find.
//!
//! The planner has a fixed selectivity for most geometric operators, and a coarse histogram for the others. Here the
//! operator class's `consistent` function is put to copies of the index's pages, as `gistindex_keytest` does. Where
//! many children of a page match, some evenly spaced ones stand for the rest. No table page is read.

use std::cell::UnsafeCell;

use pgrx::pg_sys::{self, Datum, FmgrInfo, Oid};
use resource_model::facts::RangeSample;

use super::catalog::Relation;
use super::entry_sample::EntrySample;
use super::index::{self, FLAGS_OFFSET, GIST_UNUSED, LEAF, MAX_DEPTH};
use super::matches::unless_error;
use super::node::follow;
use super::page::{Page, SearchedIndex, block_of, evenly_spaced, field, u16_at};

/// About this many leaves are read. Guessed.
const SAMPLED_LEAVES: usize = 12;

// These are derived from gist.h and gist_private.h.
const ROOT: u32 = 0;
const CONSISTENT_FUNCTION: u32 = 1;
const DECOMPRESS_FUNCTION: u32 = 4;
const OPTIONS_FUNCTION: u32 = 10;

/// An index condition, with the column on the operator's left. Columns count from zero.
pub struct Condition {
    pub column: usize,
    pub operator: Oid,
    pub collation: Oid,
    pub value: Datum,
}

/// Samples the entries of `index` that may meet the conditions.
///
/// # Safety
/// `index` is a GiST index on the heap table `table`, and the conditions are those of a scan of it. What the
/// operator class allocates is left in the current memory context.
pub unsafe fn sample(
    index: SearchedIndex,
    table: Relation,
    conditions: &[Condition],
) -> Option<RangeSample> {
    // SAFETY: see above.
    let keys = conditions.iter().map(|own| unsafe { Key::new(index.relation, own) });
    let mut walk =
        Walk { keys: keys.collect::<Option<_>>()?, index, sample: EntrySample::default() };
    // The class may reject a value that the statement would never have given it.
    unless_error(|| walk.visit(ROOT, 0, 1.0, SAMPLED_LEAVES))?;
    walk.sample.end_range();
    walk.sample.finish(table)
}

struct Walk<'k, 'a> {
    index: SearchedIndex<'a>,
    keys: Vec<Key<'k>>,
    sample: EntrySample,
}

impl Walk<'_, '_> {
    /// Samples a subtree that stands for `weight` of them, and reads about `leaves` of its leaves.
    fn visit(&mut self, block: u32, depth: usize, weight: f32, leaves: usize) -> Option<()> {
        let page = self.index.copy(block).filter(|_| depth < MAX_DEPTH)?;
        let flags = u16_at(&page.0, FLAGS_OFFSET).filter(|flags| flags & GIST_UNUSED == 0)?;
        self.index.charge_comparisons(page.tuple_count() * self.keys.len())?;
        self.sample.add_page(weight);
        let mut matches = Vec::new();
        for at in (0..page.tuple_count()).filter(|&at| !page.is_dead(at)) {
            let mut is_unsure = false;
            let mut allows = |key: &Key| key.allows(&page, at, &mut is_unsure);
            if self.keys.iter().try_fold(true, |all, key| Some(all && allows(key)?))? {
                matches.push(block_of(page.tuple(at)?)?);
                if is_unsure && flags & LEAF != 0 {
                    self.sample.add_recheck();
                }
            }
        }
        if flags & LEAF != 0 {
            self.sample.add_leaf(matches.len(), matches, weight);
            return Some(());
        }
        let mut children = evenly_spaced(matches.len(), leaves);
        let leaves = leaves / children.len().max(1);
        children.try_for_each(|(at, stands_for)| {
            self.visit(matches[at], depth + 1, weight * stands_for, leaves)
        })
    }
}

/// A condition, ready to be tested.
struct Key<'a> {
    index: Relation<'a>,
    condition: &'a Condition,
    strategy: u16,
    value_type: Oid,
    consistent: UnsafeCell<FmgrInfo>,
    decompress: Option<UnsafeCell<FmgrInfo>>,
}

impl<'a> Key<'a> {
    /// Returns `None` for an operator class with options. Those set the length of a signature, which most entries of
    /// a large index seem to match.
    ///
    /// # Safety
    /// `index` is a GiST index, and the condition is one of a scan of it.
    unsafe fn new(index: Relation<'a>, condition: &'a Condition) -> Option<Self> {
        follow!(index, rd_index).filter(|form| condition.column < form.indnkeyatts as usize)?;
        // SAFETY: the index has that column, and a place for each support function. A function keeps what it has
        // worked out of the value in its `fn_extra`, so it gets a copy, as in `gistrescan`.
        let support = |function: u32| unsafe {
            let (mut copy, shared) =
                (FmgrInfo::default(), index::support(index, condition.column, function)?);
            pg_sys::fmgr_info_copy(&raw mut copy, shared, pg_sys::CurrentMemoryContext);
            Some(UnsafeCell::new(copy))
        };
        let (mut left, mut value_type) = (Oid::INVALID, Oid::INVALID);
        // SAFETY: these only read the catalogs, and `rd_opfamily` has an entry for every key column.
        let strategy = unsafe {
            pg_sys::op_input_types(condition.operator, &raw mut left, &raw mut value_type);
            pg_sys::get_op_opfamily_strategy(
                condition.operator,
                *index.rd_opfamily.add(condition.column),
            )
        };
        (strategy > 0 && support(OPTIONS_FUNCTION).is_none()).then_some(Self {
            index,
            condition,
            strategy: strategy as u16,
            value_type,
            consistent: support(CONSISTENT_FUNCTION)?,
            decompress: support(DECOMPRESS_FUNCTION),
        })
    }

    /// Returns whether a tuple of one of the index's pages may match, or may have matches below it. Sets
    /// `is_unsure` if the class asks for a recheck.
    fn allows(&self, page: &Page, at: usize, is_unsure: &mut bool) -> Option<bool> {
        let Condition { column, collation, value, .. } = *self.condition;
        // SAFETY: the tuple is from this index, which has that column.
        let Some(key) = unsafe { field(page.tuple(at)?, self.index, column) }? else {
            return Some(false);
        };
        let mut entry = pg_sys::GISTENTRY {
            key,
            rel: self.index.as_ptr(),
            page: page.0.as_ptr().cast_mut().cast(),
            offset: at as u16 + 1,
            leafkey: false,
        };
        let mut needs_recheck = true;
        // SAFETY: the functions get the arguments that `gistdentryinit` and `gistindex_keytest` give them. They
        // read the page only to tell a leaf, and what `decompress` returns is an entry.
        unsafe {
            if let Some(decompress) = &self.decompress {
                let own_collation = index::support_collation(self.index, column);
                entry = *pg_sys::FunctionCall1Coll(
                    decompress.get(),
                    own_collation,
                    (&raw mut entry).into(),
                )
                .cast_mut_ptr();
            }
            let (entry, recheck) = ((&raw mut entry).into(), (&raw mut needs_recheck).into());
            let result = pg_sys::FunctionCall5Coll(
                self.consistent.get(),
                collation,
                entry,
                value,
                self.strategy.into(),
                self.value_type.into(),
                recheck,
            );
            *is_unsure |= needs_recheck;
            Some(result.value() != 0)
        }
    }
}
