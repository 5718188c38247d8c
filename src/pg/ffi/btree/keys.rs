//! Turns the conditions of a B-tree scan into ranges of the index, and compares tuples with them.
//!
//! "Before" and "after" are always meant in the index's order, which DESC and NULLS FIRST change.

use std::cell::UnsafeCell;
use std::cmp::Ordering;

use pgrx::pg_sys::{self, Datum, Oid};

use super::pages::{Field, Tuple};
use crate::pg::ffi::catalog::{self, Relation};
use crate::pg::ffi::node::follow;

/// A search whose lists give more ranges than this is not looked up. Guessed.
const MAX_RANGES: usize = 16;
/// The number of the support function that compares. Derived from `BTORDER_PROC`.
const ORDER_FUNCTION: i16 = 1;

/// One index condition. Columns count from zero.
pub struct Condition {
    pub column: usize,
    pub test: Test,
}

pub enum Test {
    /// The column is on the operator's left. Several values are those of an `= ANY`.
    Compare {
        operator: Oid,
        values: Vec<Datum>,
    },
    IsNull,
    IsNotNull,
}

/// A value of a column, or its NULL.
type Value = Option<Datum>;

/// One end of the values that a condition lets through.
#[derive(Clone, Copy)]
struct Edge {
    value: Value,
    is_included: bool,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Side {
    Start,
    End,
}

enum Allowed {
    /// They are distinct, and in order.
    Values(Vec<Value>),
    /// The edge at each [`Side`]. The interval is open where it has none.
    Interval([Option<Edge>; 2]),
}

/// A condition, ready to be tested.
struct Key<'a> {
    index: Relation<'a>,
    column: usize,
    has_nulls_first: bool,
    /// It orders a value of the column and one of the condition. A test for NULL needs none.
    comparer: Option<Comparer>,
    allowed: Allowed,
}

impl<'a> Key<'a> {
    /// Returns `None` unless the server's own code compares the values.
    ///
    /// # Safety
    /// `index` is a B-tree, and the condition is one of a scan of it.
    unsafe fn new(index: Relation<'a>, Condition { column, test }: &Condition) -> Option<Self> {
        follow!(index, rd_index).filter(|form| *column < form.indnkeyatts as usize)?;
        // SAFETY: each of these arrays has an entry for every key column.
        let (options, family, collation) = unsafe {
            let options = *index.rd_indoption.add(*column) as u32;
            (options, *index.rd_opfamily.add(*column), *index.rd_indcollation.add(*column))
        };
        let is_descending = options & pg_sys::INDOPTION_DESC != 0;
        let has_nulls_first = options & pg_sys::INDOPTION_NULLS_FIRST != 0;
        let mut edges = [None; 2];
        edges[usize::from(!has_nulls_first)] = Some(Edge { value: None, is_included: false });
        let key = |comparer, allowed| {
            Some(Self { index, column: *column, has_nulls_first, comparer, allowed })
        };
        let (operator, mut values) = match test {
            Test::IsNull => return key(None, Allowed::Values(vec![None])),
            Test::IsNotNull => return key(None, Allowed::Interval(edges)),
            Test::Compare { operator, values } => (*operator, values.clone()),
        };
        let (mut left, mut right) = (Oid::INVALID, Oid::INVALID);
        // SAFETY: these only read the catalogs.
        let strategy = unsafe {
            pg_sys::op_input_types(operator, &raw mut left, &raw mut right);
            pg_sys::get_op_opfamily_strategy(operator, family) as u32
        };
        let comparer =
            |types| Comparer::new(family, types, collation, is_descending).filter(|_| strategy > 0);
        if strategy != pg_sys::BTEqualStrategyNumber {
            let &[value] = &values[..] else { return None };
            let is_upper = strategy < pg_sys::BTEqualStrategyNumber;
            let is_included = strategy.abs_diff(pg_sys::BTEqualStrategyNumber) == 1;
            edges[usize::from(is_upper != is_descending)] =
                Some(Edge { value: Some(value), is_included });
            return key(Some(comparer([left, right])?), Allowed::Interval(edges));
        }
        if values.len() > 1 {
            let among_values = comparer([right, right])?;
            // SAFETY: all the values are of the operator's right type.
            let order = |a: &Datum, b: &Datum| unsafe { among_values.order(*a, *b) };
            values.sort_by(order);
            values.dedup_by(|a, b| order(a, b).is_eq());
        }
        key(Some(comparer([left, right])?), Allowed::Values(values.into_iter().map(Some).collect()))
    }

    /// Returns where the tuple lies in relation to one of this key's values.
    fn order(&self, tuple: Tuple, value: Value) -> Option<Ordering> {
        let of_null = if self.has_nulls_first { Ordering::Less } else { Ordering::Greater };
        // SAFETY: a search is given only tuples of its own index, which has this column.
        Some(match (unsafe { tuple.field(self.index, self.column) }?, value) {
            (Field::Truncated, _) => Ordering::Less,
            (Field::Null, None) => Ordering::Equal,
            (Field::Null, Some(_)) => of_null,
            (Field::Value(_), None) => of_null.reverse(),
            // SAFETY: the comparer is for the column's type and that of the key's values.
            (Field::Value(own), Some(value)) => unsafe {
                self.comparer.as_ref()?.order(own, value)
            },
        })
    }

    /// Returns whether the tuple lies on the inner side of one edge of an interval.
    fn is_inside(&self, tuple: Tuple, side: Side) -> Option<bool> {
        let Allowed::Interval(edges) = self.allowed else { return None };
        let Some(edge) = edges[side as usize] else { return Some(true) };
        Some(match self.order(tuple, edge.value)? {
            Ordering::Equal => edge.is_included,
            order => order.is_lt() == (side == Side::End),
        })
    }

    fn allows(&self, tuple: Tuple) -> Option<bool> {
        match self.values() {
            Some(values) => values
                .iter()
                .try_fold(false, |found, &own| Some(found || self.order(tuple, own)?.is_eq())),
            None => Some(self.is_inside(tuple, Side::Start)? && self.is_inside(tuple, Side::End)?),
        }
    }

    fn values(&self) -> Option<&[Value]> {
        match &self.allowed {
            Allowed::Values(values) => Some(values),
            Allowed::Interval(_) => None,
        }
    }
}

/// A B-tree family's function that orders a value of one type and one of another.
struct Comparer {
    function: UnsafeCell<pg_sys::FmgrInfo>,
    collation: Oid,
    is_descending: bool,
}

impl Comparer {
    /// Returns `None` unless the server's own code does all the comparing.
    fn new(
        family: Oid,
        [left, right]: [Oid; 2],
        collation: Oid,
        is_descending: bool,
    ) -> Option<Self> {
        // The functions of these types call those of their elements.
        let containers =
            [pg_sys::ANYARRAYOID, pg_sys::RECORDOID, pg_sys::ANYRANGEOID, pg_sys::ANYMULTIRANGEOID];
        // SAFETY: the function only reads the catalogs.
        let oid = unsafe { pg_sys::get_opfamily_proc(family, left, right, ORDER_FUNCTION) };
        if oid == Oid::INVALID || !catalog::is_built_in(oid) || containers.contains(&left) {
            return None;
        }
        let mut function = pg_sys::FmgrInfo::default();
        // SAFETY: the function exists, and `function` is writable.
        unsafe { pg_sys::fmgr_info(oid, &raw mut function) };
        Some(Self { function: function.into(), collation, is_descending })
    }

    /// # Safety
    /// The values are of the two types, and neither is NULL.
    unsafe fn order(&self, left: Datum, right: Datum) -> Ordering {
        // SAFETY: see above.
        let result =
            unsafe { pg_sys::FunctionCall2Coll(self.function.get(), self.collation, left, right) };
        let order = (result.value() as i32).cmp(&0);
        if self.is_descending { order.reverse() } else { order }
    }
}

/// A place between two tuples of the index: the start or the end of one range.
pub struct Place<'a> {
    prefix: Vec<(&'a Key<'a>, Value)>,
    /// The bounds on the column after the prefix.
    bounds: &'a [Key<'a>],
    side: Side,
}

impl Place<'_> {
    /// Returns whether the place lies after the tuple.
    pub fn follows(&self, tuple: Tuple) -> Option<bool> {
        for &(key, value) in &self.prefix {
            match key.order(tuple, value)? {
                Ordering::Equal => {}
                order => return Some(order.is_lt()),
            }
        }
        let is_inside = self
            .bounds
            .iter()
            .try_fold(true, |all, key| Some(all && key.is_inside(tuple, self.side)?))?;
        Some(is_inside == (self.side == Side::End))
    }
}

/// The conditions of a scan, by what a B-tree does with them.
pub struct Search<'a> {
    /// One equality for each leading column.
    equalities: Vec<Key<'a>>,
    /// The bounds on the next column.
    bounds: Vec<Key<'a>>,
    /// The other conditions, which are tested on each entry.
    tested: Vec<Key<'a>>,
}

impl<'a> Search<'a> {
    /// # Safety
    /// `index` is a B-tree, and the conditions are those of a scan of it.
    pub unsafe fn new(index: Relation<'a>, conditions: &[Condition]) -> Option<Self> {
        // SAFETY: see above.
        let keys = conditions.iter().map(|own| unsafe { Key::new(index, own) });
        let mut tested: Vec<Key> = keys.collect::<Option<_>>()?;
        let mut equalities = Vec::new();
        while let Some(at) =
            tested.iter().position(|own| own.column == equalities.len() && own.values().is_some())
        {
            equalities.push(tested.remove(at));
        }
        let bounds = tested.extract_if(.., |own| own.column == equalities.len()).collect();
        Some(Self { equalities, bounds, tested })
    }

    /// Lists the start and the end of each range that the scan reads, in the index's order.
    pub fn ranges(&self) -> Option<Vec<[Place<'_>; 2]>> {
        let mut prefixes = vec![Vec::new()];
        for key in &self.equalities {
            let values = key.values().filter(|own| prefixes.len() * own.len() <= MAX_RANGES)?;
            prefixes = (prefixes.iter())
                .flat_map(|prefix| {
                    values.iter().map(move |&own| [prefix, &[(key, own)][..]].concat())
                })
                .collect();
        }
        let ends = |prefix: Vec<_>| {
            [Side::Start, Side::End].map(|side| Place {
                prefix: prefix.clone(),
                bounds: &self.bounds,
                side,
            })
        };
        Some(prefixes.into_iter().map(ends).collect())
    }

    /// Returns the most comparisons that [`Self::matches`] makes.
    pub fn comparisons_per_entry(&self) -> usize {
        self.tested.iter().map(|key| key.values().map_or(1, |own| own.len().max(1))).sum()
    }

    /// Returns whether a tuple within the ranges meets the other conditions too.
    pub fn matches(&self, tuple: Tuple) -> Option<bool> {
        self.tested.iter().try_fold(true, |all, key| Some(all && key.allows(tuple)?))
    }
}
