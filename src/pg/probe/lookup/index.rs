//! Finds a B-tree on the keys of a hash join's build side, and makes a plan node that searches it.

use std::ptr::null_mut;

use pgrx::pg_sys::{self, Expr, NodeTag, Oid};

use crate::pg::ffi::catalog;
use crate::pg::ffi::node::{Node, Ref, follow, list, nth, without_relabel};

/// One hash clause.
#[derive(Clone, Copy)]
struct Key<'a> {
    outer: Node<'a>,
    /// A column of the scan's table, or of its index for an Index Only Scan.
    inner: Ref<'a, pg_sys::Var>,
    /// The operator that has the inner column on its left.
    operator: Oid,
    collation: Oid,
}

/// Returns a plan node with the output and the conditions of `scan`, and for each of its scan keys the
/// expression of the outer row that it is to equal.
///
/// # Safety
/// `scan` is the started input of the Hash of `join`. The result lasts as long as both and the current
/// memory context do.
pub unsafe fn search_for(
    join: Ref<pg_sys::HashJoin>,
    scan: Ref<pg_sys::ScanState>,
) -> Option<(*mut pg_sys::Plan, Vec<*mut Expr>)> {
    // A second state for a SubPlan would run its nodes behind the sampler's back.
    let plan = follow!(scan, ps.plan).filter(|_| scan.ps.subPlan.is_null())?;
    let keys: Vec<Key> =
        list!(join, hashclauses).map(|own| Key::of(own, plan)).collect::<Option<_>>()?;
    let covering = plan.cast::<pg_sys::IndexOnlyScan>();
    let candidates = match covering {
        Some(own) => vec![own.indexid],
        None => catalog::indexes(follow!(scan, ss_currentRelation)?),
    };
    let (index, keys) = candidates.into_iter().find_map(|oid| {
        let searched =
            catalog::with_relation(oid, |index| leading_keys(index, &keys, covering.is_some()));
        Some((oid, searched??))
    })?;
    let own_conditions = match plan.type_ {
        NodeTag::T_SeqScan => null_mut(),
        // The planner has dropped the conditions that the predicate of a partial index implies.
        NodeTag::T_IndexScan => {
            let own = plan.cast::<pg_sys::IndexScan>()?;
            (!catalog::with_relation(own.indexid, is_partial)?).then_some(own.indexqualorig)?
        }
        NodeTag::T_BitmapHeapScan => plan.cast::<pg_sys::BitmapHeapScan>()?.bitmapqualorig,
        _ => covering?.recheckqual,
    };
    // SAFETY: the new node shares with the old one only what the executor does not change.
    let search = unsafe {
        let conditions = (keys.iter().zip(1..)).fold(null_mut(), |all, (key, column)| {
            pg_sys::lappend(all, key.condition(column).cast())
        });
        let mut base = *plan.cast::<pg_sys::Scan>()?;
        base.plan.qual = pg_sys::list_concat_copy(own_conditions, base.plan.qual);
        (base.plan.lefttree, base.plan.initPlan, base.plan.parallel_aware) =
            (null_mut(), null_mut(), false);
        let indexorderdir = pg_sys::ScanDirection::ForwardScanDirection;
        match covering {
            Some(own) => allocated(pg_sys::IndexOnlyScan {
                scan: base,
                indexqual: conditions,
                indexorderdir,
                ..*own
            }),
            None => {
                base.plan.type_ = NodeTag::T_IndexScan;
                allocated(pg_sys::IndexScan {
                    scan: base,
                    indexid: index,
                    indexqual: conditions,
                    indexorderdir,
                    ..Default::default()
                })
            }
        }
    };
    Some((search, keys.iter().map(|key| key.outer.as_ptr().cast()).collect()))
}

/// Returns the keys for the index's leading columns, if they are all the keys or a unique key.
fn leading_keys<'a>(
    index: Ref<pg_sys::RelationData>,
    keys: &[Key<'a>],
    is_covering: bool,
) -> Option<Vec<Key<'a>>> {
    let form = follow!(index, rd_index)?;
    let is_whole = is_covering || (form.indisvalid && !form.indcheckxmin && !is_partial(index));
    if !is_whole || follow!(index, rd_rel)?.relam != pg_sys::BTREE_AM_OID {
        return None;
    }
    let key_for = |at: usize| {
        // SAFETY: each of these arrays has an entry for every key column.
        let (column, family, collation) = unsafe {
            (
                *form.indkey.values.as_ptr().add(at),
                *index.rd_opfamily.add(at),
                *index.rd_indcollation.add(at),
            )
        };
        let column = if is_covering { at as i16 + 1 } else { column };
        keys.iter().copied().find(|key| {
            // SAFETY: the function only reads the catalogs.
            let strategy = unsafe { pg_sys::get_op_opfamily_strategy(key.operator, family) };
            key.inner.varattno == column
                && strategy == pg_sys::BTEqualStrategyNumber as i32
                && (collation == Oid::INVALID || collation == key.collation)
        })
    };
    let found: Vec<Key> = (0..form.indnkeyatts as usize).map_while(key_for).collect();
    (found.len() >= keys.len() || (form.indisunique && found.len() == form.indnkeyatts as usize))
        .then_some(found)
}

fn is_partial(index: Ref<pg_sys::RelationData>) -> bool {
    // SAFETY: the function only reads the index's entry in the relation cache.
    !unsafe { pg_sys::RelationGetIndexPredicate(index.as_ptr()) }.is_null()
}

impl<'a> Key<'a> {
    /// Returns `None` unless the clause's inner side is a plain column of `scan`.
    fn of(clause: Node<'a>, scan: Ref<'a, pg_sys::Plan>) -> Option<Self> {
        let column = |node: Node<'a>| without_relabel(node)?.cast::<pg_sys::Var>();
        let clause = clause.cast::<pg_sys::OpExpr>()?;
        let (outer, inner) = (nth(follow!(clause, args), 0)?, nth(follow!(clause, args), 1)?);
        // A Hash returns the columns of its input as they are.
        let position = usize::try_from(column(inner)?.varattno - 1).ok()?;
        let entry = nth(follow!(scan, targetlist), position)?.cast::<pg_sys::TargetEntry>()?;
        let inner = column(follow!(entry, expr)?.node()).filter(|own| own.varattno > 0)?;
        // SAFETY: the function only reads the catalogs.
        let operator = unsafe { pg_sys::get_commutator(clause.opno) };
        Some(Self { outer, inner, operator, collation: clause.inputcollid })
    }

    /// Returns the index condition that compares this column of the index with NULL. The value is put
    /// into the scan key later.
    fn condition(self, column: i16) -> *mut pg_sys::OpExpr {
        // SAFETY: these only read the catalogs and the key, and allocate new nodes.
        unsafe {
            let Self { inner, outer, operator, collation } = self;
            let left =
                pg_sys::makeVar(pg_sys::INDEX_VAR, column, inner.vartype, -1, inner.varcollid, 0);
            let right = pg_sys::makeNullConst(catalog::expression_type(outer), -1, collation);
            let clause = pg_sys::make_opclause(
                operator,
                pg_sys::BOOLOID,
                false,
                left.cast(),
                right.cast(),
                Oid::INVALID,
                collation,
            );
            pg_sys::set_opfuncid(clause.cast());
            clause.cast()
        }
    }
}

/// Moves a plan node into the current memory context.
fn allocated<T>(node: T) -> *mut pg_sys::Plan {
    // SAFETY: `palloc` returns memory of that size, which is aligned for any node.
    unsafe {
        let pointer = pg_sys::palloc(size_of::<T>()).cast::<T>();
        pointer.write(node);
        pointer.cast()
    }
}
