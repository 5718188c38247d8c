//! Reports how many of the values in a column's statistics pass a scan's conditions on that column.
//!
//! The planner does that itself for one comparison of a column with a constant. It does not for an
//! expression, for several conditions together, or for the column on the other side of a join.

use std::collections::HashSet;

use pgrx::pg_sys::{self, Datum};
use resource_model::facts::{CarriedMatches, Detail, Matches};

use super::condition::compares_columns_with_constants;
use super::constant::{array_elements, array_length, digest_datum};
use super::harmless;
use super::scope::Scope;
use crate::pg::ffi::catalog::{self, Column};
use crate::pg::ffi::matches::{Conditions, MAX_TESTED_BOUNDS};
use crate::pg::ffi::names::NamedCatalog;
use crate::pg::ffi::node::{
    Node, Ref, binary_operator, descendants, follow, list, nodes, without_relabel,
};
use crate::pg::ffi::{constraints, rights};

/// Conditions with a longer IN list than this are not tested. Guessed.
const MAX_LISTED_VALUES: u32 = 100;
/// Only this many of a scan's conditions are looked at. Guessed.
const MAX_CONDITIONS: usize = 20;

/// A harmless condition on one column. It is an index condition unless it has a position in the filter.
#[derive(Clone, Copy)]
struct Condition<'a> {
    test: Node<'a>,
    column: Column,
    filter_position: Option<u32>,
}

/// Reports the columns whose statistics may say more of their conditions than the planner has used.
/// In a small table, the histogram has every value.
pub fn of_scan<'a>(
    scan: Ref<'a, pg_sys::Plan>,
    table_rows: f64,
    scope: &mut Scope<'_, 'a>,
) -> Vec<Detail> {
    let is_small = table_rows <= MAX_TESTED_BOUNDS as f64;
    let is_doubtful = |tests: &[Node<'a>], scope: &Scope<'_, 'a>| match tests {
        [] => false,
        _ if tests.iter().any(|&own| !compares_columns_with_constants(own, scope)) => true,
        [only] => is_small || only.cast::<pg_sys::ScalarArrayOpExpr>().is_some(),
        _ => !tests.iter().all(|&own| is_bound(own)),
    };
    let mut all = conditions(scan, scope);
    let mut details = Vec::new();
    while let Some(column) = all.first().map(|first| first.column) {
        let own: Vec<Condition> = all.extract_if(.., |own| own.column == column).collect();
        let filter_positions: Vec<u32> = own.iter().filter_map(|own| own.filter_position).collect();
        let tests: Vec<Node> = own.iter().map(|own| own.test).collect();
        let indexed = &tests[..tests.len() - filter_positions.len()];
        let whole = (!filter_positions.is_empty()).then_some((&tests[..], filter_positions));
        for (tests, filter_positions) in [(indexed, Vec::new())].into_iter().chain(whole) {
            let matches = is_doubtful(tests, scope).then(|| test(tests, column, scope)).flatten();
            details.extend(matches.map(|matches| Detail::Matches { filter_positions, matches }));
        }
    }
    details
}

/// Reports the scan that a key is read by, and its conditions on that column. `table` is an index of the range table.
pub fn of_key((table, column): (u32, Column), scope: &mut Scope) -> Option<Detail> {
    let scan = scope.scan_position(table)?;
    let matches = test(&tests_on(table, column, scope), column, scope).map(Box::new);
    Some(Detail::KeyOrigin { scan, matches })
}

/// Reports the conditions on each side of a join's equality for the other side. Each side is a
/// column with the range table index of its table.
pub fn carried<'a>(
    clause: Node<'a>,
    sides: [(u32, Column); 2],
    scope: &mut Scope<'_, 'a>,
) -> Vec<Detail> {
    if !is_equality(clause) {
        return Vec::new();
    }
    let names = None
        .or_else(|| carried_names(sides[0], sides[1].1, scope))
        .or_else(|| carried_names(sides[1], sides[0].1, scope));
    let tests = sides.map(|(table, column)| tests_on(table, column, scope));
    let mut carry = |from: usize, to: usize| {
        let source = test(&tests[from], sides[from].1, scope)?;
        let target = test(&[&tests[from][..], &tests[to]].concat(), sides[to].1, scope)?;
        let target_alone = match &tests[to][..] {
            [] => None,
            own => Some(test(own, sides[to].1, scope)?),
        };
        Some(Detail::CarriedMatches(Box::new(CarriedMatches { source, target, target_alone })))
    };
    [carry(0, 1), carry(1, 0), names].into_iter().flatten().collect()
}

/// Reports the conditions on the name of a schema or an access method, for a column that is joined to its OID.
fn carried_names(
    (table, key): (u32, Column),
    referring: Column,
    scope: &mut Scope,
) -> Option<Detail> {
    let names = NamedCatalog::with_key(key)?;
    let tests = tests_on(table, names.name_column(), scope);
    let source = test(&tests, names.name_column(), scope)?;
    let is_oid = |own| own == pg_sys::OIDOID;
    if !may_read_statistics(referring, false, is_oid, scope) {
        return None;
    }
    let conditions = Conditions {
        all: &tests,
        is_guessed: false,
        listed: None,
        has_pattern: false,
        names_of: Some(names),
    };
    // SAFETY: the conditions are harmless and on the catalog's names, and the column holds OIDs.
    let target = unsafe { referring.matches(scope.catalog.column(referring), &conditions) }?;
    let carried = Box::new(CarriedMatches { source, target, target_alone: None });
    Some(Detail::CarriedNames { key: scope.catalog.column(key), carried })
}

/// Lists the harmless conditions on a column of the table at that index of the range table.
fn tests_on<'a>(table: u32, column: Column, scope: &Scope<'_, 'a>) -> Vec<Node<'a>> {
    let scan = scope.scan_position(table).and_then(|at| scope.plan_at(at));
    let all = scan.map_or(Vec::new(), |scan| conditions(scan, scope));
    all.into_iter().filter(|own| own.column == column).map(|own| own.test).collect()
}

/// Lists the harmless conditions of a costly scan, those of its index first. A sequential scan of a system catalog
/// counts as costly, since the planner's cost leaves out the work of the functions that are called for its rows.
fn conditions<'a>(scan: Ref<'a, pg_sys::Plan>, scope: &Scope<'_, 'a>) -> Vec<Condition<'a>> {
    let table = scan.cast::<pg_sys::Scan>().map(|own| own.scanrelid);
    let reads_catalog = || {
        scan.tag() == pg_sys::NodeTag::T_SeqScan
            && table.and_then(|own| scope.table(own)).is_some_and(catalog::is_built_in)
    };
    if !scope.is_costly(scan) && !reads_catalog() {
        return Vec::new();
    }
    let indexed = None
        .or_else(|| follow!(scan.cast::<pg_sys::IndexScan>()?, indexqualorig))
        .or_else(|| follow!(scan.cast::<pg_sys::IndexOnlyScan>()?, indexqual))
        .or_else(|| follow!(scan.cast::<pg_sys::BitmapIndexScan>()?, indexqualorig))
        .or_else(|| follow!(scan.cast::<pg_sys::BitmapHeapScan>()?, bitmapqualorig));
    let filter = list!(scan, qual).zip((0..).map(Some));
    let own_column =
        |reference| scope.origin(reference).filter(|own| Some(own.0) == table).map(|own| own.1);
    let harmless = |(test, filter_position)| {
        let column = harmless::only_column(test, own_column)?;
        Some(Condition { test, column, filter_position })
    };
    let all = nodes(indexed).map(|test| (test, None)).chain(filter);
    all.take(MAX_CONDITIONS).filter_map(harmless).collect()
}

/// Tests harmless conditions on the statistics of `column`, if that is allowed.
fn test<'a>(tests: &[Node<'a>], column: Column, scope: &mut Scope<'_, 'a>) -> Option<Matches> {
    let parts = || tests.iter().flat_map(|&own| descendants(own));
    let arrays = parts().filter_map(Ref::cast::<pg_sys::ScalarArrayOpExpr>);
    let mut lengths = arrays.filter_map(|test| array_length(list!(test, args).nth(1)?));
    let is_guessed = tests.iter().any(|&own| !compares_columns_with_constants(own, scope));
    if tests.is_empty()
        || lengths.any(|length| length > MAX_LISTED_VALUES)
        || !may_run_on_statistics(tests, is_guessed, column, scope)
    {
        return None;
    }
    let listed = tests.iter().find_map(|&own| listed_values(own));
    let has_pattern = tests.iter().copied().any(is_pattern);
    let conditions = Conditions {
        all: tests,
        is_guessed,
        listed: listed.as_deref(),
        has_pattern,
        names_of: None,
    };
    // SAFETY: the conditions are harmless, and their types and those of the listed values have been checked.
    unsafe { column.matches(scope.catalog.column(column), &conditions) }
}

/// Returns whether the expressions may be given the values in the statistics of `column`.
pub fn may_run_on_statistics(
    expressions: &[Node],
    is_computed: bool,
    column: Column,
    scope: &mut Scope,
) -> bool {
    let references = || {
        expressions.iter().flat_map(|&own| descendants(own)).filter_map(Ref::cast::<pg_sys::Var>)
    };
    may_read_statistics(
        column,
        is_computed,
        |own| references().all(|other| other.vartype == own),
        scope,
    )
}

/// Returns whether `column` has statistics, and a type that `is_expected`. A result would tell of rows that the
/// current user may not see, unless that user may read them all. Of what `is_computed` from a column, the
/// planner may know better.
fn may_read_statistics(
    column: Column,
    is_computed: bool,
    is_expected: impl Fn(pg_sys::Oid) -> bool,
    scope: &mut Scope,
) -> bool {
    let fits = |table: catalog::Relation| {
        let attribute = catalog::attributes(table).get(column.number as usize - 1);
        attribute.is_some_and(|own| is_expected(own.atttypid))
            && !(is_computed && constraints::has_expression_statistics(table, column.number))
    };
    column.number > 0
        && scope.catalog.has_statistics(column)
        && catalog::with_relation(column.relation, fits) == Some(true)
        && rights::may_read(column.relation)
}

/// Returns the distinct values of `column = constant` or `column IN (constants)`, if they are of
/// the type that the column is compared as.
fn listed_values(test: Node) -> Option<Vec<Datum>> {
    let (column, (own_type, mut values)) = match test.cast::<pg_sys::ScalarArrayOpExpr>() {
        Some(list) if list.useOr => {
            (list!(list, args).next()?, array_elements(list!(list, args).nth(1)?.cast()?)?)
        }
        Some(_) => return None,
        None => {
            let (_, [column, value]) = binary_operator(test)?;
            let value = value.cast::<pg_sys::Const>().filter(|own| !own.constisnull)?;
            (column, (value.consttype, vec![value.constvalue]))
        }
    };
    let column_type = without_relabel(column)?.cast::<pg_sys::Var>()?.vartype;
    let layout = |own| catalog::type_of(own, |form| (i32::from(form.typlen), form.typbyval));
    let (length, by_value) = layout(own_type).filter(|&own| Some(own) == layout(column_type))?;
    if catalog::expression_type(column) != own_type || !is_equality(test) {
        return None;
    }
    let mut seen = HashSet::new();
    // SAFETY: no value is NULL, and the layout is that of their type.
    values.retain(|&value| seen.insert(unsafe { digest_datum(value, length, by_value) }.0));
    Some(values)
}

fn is_pattern(test: Node) -> bool {
    matches!(estimator(test), Some(pg_sys::F_LIKESEL | pg_sys::F_ICLIKESEL))
}

fn is_equality(test: Node) -> bool {
    estimator(test) == Some(pg_sys::F_EQSEL)
}

/// Returns whether the condition is one end of a range, which the planner pairs with the other.
fn is_bound(test: Node) -> bool {
    use pg_sys::{F_SCALARGESEL, F_SCALARGTSEL, F_SCALARLESEL, F_SCALARLTSEL};
    test.tag() == pg_sys::NodeTag::T_OpExpr
        && matches!(
            estimator(test),
            Some(F_SCALARLTSEL | F_SCALARLESEL | F_SCALARGTSEL | F_SCALARGESEL)
        )
}

/// Returns the selectivity function of a condition's operator, by which the planner too tells what
/// kind of operator it is.
fn estimator(test: Node) -> Option<u32> {
    let operator = match test.cast::<pg_sys::ScalarArrayOpExpr>() {
        Some(list) => list.opno,
        None => {
            test.cast::<pg_sys::OpExpr>().filter(|_| test.tag() == pg_sys::NodeTag::T_OpExpr)?.opno
        }
    };
    // SAFETY: the function only reads the catalogs.
    Some(unsafe { pg_sys::get_oprrest(operator) }.to_u32())
}
