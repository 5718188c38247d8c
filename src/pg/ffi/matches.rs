//! Runs conditions and other expressions on the values in a column's statistics, and asks what the planner
//! makes of the conditions.

use std::panic::AssertUnwindSafe;

use pgrx::pg_sys::ffi::pg_guard_ffi_boundary;
use pgrx::pg_sys::panic::CaughtError;
use pgrx::pg_sys::{self, Datum, NodeTag};
use pgrx::{PgSqlErrorCode, PgTryBuilder};
use resource_model::facts::{ColumnId, Matches, Tally};

use super::catalog::{self, Column};
use super::names::NamedCatalog;
use super::node::{Node, Ref, descendants};
use super::statistics::with_slot;
use super::subtransaction::is_same_class;
use super::{expression, memory};

/// At most about this many of a histogram's bounds are tested. Derived from the default of
/// `default_statistics_target`.
pub const MAX_TESTED_BOUNDS: usize = 101;
/// The classes of error that a value, a constant, a collation or a missing privilege can cause.
const EXPECTED_ERRORS: [PgSqlErrorCode; 3] = [
    PgSqlErrorCode::ERRCODE_DATA_EXCEPTION,
    PgSqlErrorCode::ERRCODE_FEATURE_NOT_SUPPORTED,
    PgSqlErrorCode::ERRCODE_INSUFFICIENT_PRIVILEGE,
];

/// Conditions that are all on one column.
pub struct Conditions<'c, 'a> {
    pub all: &'c [Node<'a>],
    pub is_guessed: bool,
    /// The distinct values that an equality or an IN among them lists.
    pub listed: Option<&'c [Datum]>,
    pub has_pattern: bool,
    /// The conditions are on this catalog's names, and the tested column holds its OIDs.
    pub names_of: Option<NamedCatalog>,
}

impl Column {
    /// Tests the conditions as if each of their columns were this one, which is `id` in the facts.
    /// Returns `None` if it has no statistics, or if a condition raises an error.
    ///
    /// # Safety
    /// The conditions' columns and listed values have this column's type, or are names for a column of OIDs.
    /// Their functions hold no lock, pin or other resource when they raise an error, as there is no subtransaction to free it.
    pub unsafe fn matches(self, id: ColumnId, conditions: &Conditions) -> Option<Matches> {
        let planned = conditions.names_of.map_or(self, NamedCatalog::name_column);
        let rows = catalog::class(planned.relation, |form| f64::from(form.reltuples))?;
        let test = |tuple| {
            // SAFETY: `tuple` is the column's row of pg_statistic, so its values are of the type
            // that the filter takes.
            unsafe {
                let planned_share = planned.planned_share(conditions.all, rows) as f32;
                let filter = Compiled::new(conditions.all, |copies| {
                    pg_sys::ExecInitQual(copies, std::ptr::null_mut())
                })?;
                let passes = |&value: &Datum| match conditions.names_of {
                    None => filter.passes(Some(value)),
                    Some(names) => names
                        .name(value)
                        .is_some_and(|name| filter.passes(Some(Datum::from(&raw const name)))),
                };
                let (mut common, mut common_share, mut passing_common_share) =
                    (Tally::default(), 0.0, 0.0);
                with_slot(tuple, pg_sys::STATISTIC_KIND_MCV, |values, frequencies| {
                    for (value, frequency) in values.iter().zip(frequencies) {
                        common.tested += 1;
                        common_share += frequency;
                        if passes(value) {
                            common.passed += 1;
                            passing_common_share += frequency;
                        }
                    }
                });
                let bounds = with_slot(tuple, pg_sys::STATISTIC_KIND_HISTOGRAM, |all, _| {
                    let tested = all.iter().step_by(all.len().div_ceil(MAX_TESTED_BOUNDS).max(1));
                    Tally {
                        tested: tested.len() as u32,
                        passed: tested.filter(|own| passes(own)).count() as u32,
                    }
                });
                let passing =
                    |listed: &[Datum]| listed.iter().filter(|own| passes(own)).count() as u32;
                Some(Matches {
                    column: id,
                    planned_share,
                    is_guessed: conditions.is_guessed,
                    null_passes: conditions.names_of.is_none() && filter.passes(None),
                    common,
                    common_share,
                    passing_common_share,
                    bounds,
                    passing_listed: conditions.listed.map(passing),
                    has_pattern: conditions.has_pattern,
                })
            }
        };
        // The error is caught while the row is still pinned, so that it is released as usual.
        memory::in_scratch_memory(|| self.with_statistics(|_, tuple| unless_error(|| test(tuple))))?
    }

    /// Gives `visit` the result of an expression on this column for each value in its statistics, and says
    /// whether that value is a bound of the histogram. Returns `None` as [`Self::matches`] does.
    ///
    /// # Safety
    /// As for [`Self::matches`]. A result is valid only until `visit` returns.
    pub unsafe fn each_result(
        self,
        expression: Node,
        mut visit: impl FnMut(Option<Datum>, bool),
    ) -> Option<()> {
        // SAFETY: `tuple` is the column's row of pg_statistic, so its values are of the type that the
        // expression takes. The list has the one copy.
        let mut run = |form: &pg_sys::FormData_pg_statistic, tuple| unsafe {
            let compiled = Compiled::new(&[expression], |copies| {
                pg_sys::ExecInitExpr((*(*copies).elements).ptr_value.cast(), std::ptr::null_mut())
            })?;
            if form.stanullfrac > 0.0 {
                visit(compiled.result(None), false);
            }
            for kind in [pg_sys::STATISTIC_KIND_MCV, pg_sys::STATISTIC_KIND_HISTOGRAM] {
                with_slot(tuple, kind, |values, _| {
                    let is_bound = kind == pg_sys::STATISTIC_KIND_HISTOGRAM;
                    let step =
                        if is_bound { values.len().div_ceil(MAX_TESTED_BOUNDS).max(1) } else { 1 };
                    values
                        .iter()
                        .step_by(step)
                        .for_each(|&value| visit(compiled.result(Some(value)), is_bound));
                });
            }
            Some(())
        };
        memory::in_scratch_memory(|| {
            self.with_statistics(|form, tuple| unless_error(|| run(form, tuple)))
        })?
    }

    /// Returns the planner's selectivity of the conditions on a table of `rows` rows. The planner
    /// is shown no index, because opening one may have to wait for a lock.
    fn planned_share(self, conditions: &[Node], rows: f64) -> f64 {
        // SAFETY: zeros are valid for every field of these nodes. Those that the selectivity functions
        // read are set as for a query on this table alone, whose range table index is 1.
        unsafe {
            let entry = memory::new_node::<pg_sys::RangeTblEntry>(NodeTag::T_RangeTblEntry);
            ((*entry).rtekind, (*entry).relid) = (pg_sys::RTEKind::RTE_RELATION, self.relation);
            let table = memory::new_node::<pg_sys::RelOptInfo>(NodeTag::T_RelOptInfo);
            ((*table).relid, (*table).relids) = (1, pg_sys::bms_make_singleton(1));
            (*table).tuples = rows.max(0.0);
            let root = memory::new_node::<pg_sys::PlannerInfo>(NodeTag::T_PlannerInfo);
            (*root).parse = memory::new_node(NodeTag::T_Query);
            (*(*root).parse).rtable = pg_sys::lappend(std::ptr::null_mut(), entry.cast());
            (*root).glob = memory::new_node(NodeTag::T_PlannerGlobal);
            (*root).planner_cxt = pg_sys::CurrentMemoryContext;
            let (mut entries, mut tables) =
                ([std::ptr::null_mut(), entry], [std::ptr::null_mut(), table]);
            (*root).simple_rte_array = entries.as_mut_ptr();
            (*root).simple_rel_array = tables.as_mut_ptr();
            (*root).simple_rel_array_size = tables.len() as i32;
            let (copies, inner) =
                (copy_onto(conditions, self.number), pg_sys::JoinType::JOIN_INNER);
            pg_sys::clauselist_selectivity(root, copies, 1, inner, std::ptr::null_mut())
        }
    }
}

/// Evaluates an expression without a column. Returns `None` if it is NULL or raises an error, or if its
/// type is not passed by value.
///
/// # Safety
/// Its functions hold no lock, pin or other resource when they raise an error.
pub unsafe fn value_of(expression: Node) -> Option<Datum> {
    let type_oid = catalog::expression_type(expression);
    // SAFETY: the server evaluates a copy, and returns a constant.
    let evaluate = || unsafe {
        let copy = pg_sys::copyObjectImpl(expression.as_ptr().cast());
        let result = &*pg_sys::evaluate_expr(copy.cast(), type_oid, -1, pg_sys::InvalidOid)
            .cast::<pg_sys::Const>();
        (result.constbyval && !result.constisnull).then_some(result.constvalue)
    };
    memory::in_scratch_memory(|| unless_error(evaluate))
}

/// Conditions or an expression, ready to run on a row of one column. All of it lies in the current memory
/// context, and needs no other clean-up.
struct Compiled {
    state: *mut pg_sys::ExprState,
    context: *mut pg_sys::ExprContext,
}

impl Compiled {
    /// `compile` gets a list of copies of the expressions.
    fn new(
        expressions: &[Node],
        compile: impl FnOnce(*mut pg_sys::List) -> *mut pg_sys::ExprState,
    ) -> Option<Self> {
        let column = descendants(*expressions.first()?).find_map(Ref::cast::<pg_sys::Var>)?;
        // SAFETY: the copies refer only to the first column of the scanned row, which gets their type.
        unsafe {
            let row = pg_sys::CreateTemplateTupleDesc(1);
            pg_sys::TupleDescInitEntry(
                row,
                1,
                std::ptr::null(),
                column.vartype,
                column.vartypmod,
                0,
            );
            let context = pg_sys::CreateStandaloneExprContext();
            let slot = pg_sys::MakeSingleTupleTableSlot(row, &raw const pg_sys::TTSOpsVirtual);
            (*context).ecxt_scantuple = pg_sys::ExecStoreVirtualTuple(slot);
            Some(Self { state: compile(copy_onto(expressions, 1)), context })
        }
    }

    /// # Safety
    /// `value` is of the column's type.
    unsafe fn passes(&self, value: Option<Datum>) -> bool {
        // SAFETY: the value is of the column's type.
        unsafe { self.result(value) }.is_some_and(|own| own.value() != 0)
    }

    /// # Safety
    /// `value` is of the column's type. The result is valid until the next call.
    unsafe fn result(&self, value: Option<Datum>) -> Option<Datum> {
        // SAFETY: the slot is virtual and has one column, and the closure holds nothing to drop.
        unsafe {
            let slot = (*self.context).ecxt_scantuple;
            *(*slot).tts_values = value.unwrap_or(Datum::from(0));
            *(*slot).tts_isnull = value.is_none();
            pgrx::check_for_interrupts!();
            pg_sys::MemoryContextReset((*self.context).ecxt_per_tuple_memory);
            pg_guard_ffi_boundary(|| expression::evaluate(self.state, self.context))
        }
    }
}

/// Returns a list of copies of the conditions, in which every column is column `number` of the
/// first table.
fn copy_onto(conditions: &[Node], number: i16) -> *mut pg_sys::List {
    conditions.iter().fold(std::ptr::null_mut(), |list, condition| {
        // SAFETY: the copy is not shared, and is written to only after the walk over it has ended.
        unsafe {
            let copy = pg_sys::copyObjectImpl(condition.as_ptr().cast());
            let nodes = Ref::new(copy.cast()).into_iter().flat_map(descendants);
            let columns: Vec<_> =
                nodes.filter_map(Ref::cast::<pg_sys::Var>).map(Ref::as_ptr).collect();
            for column in columns {
                ((*column).varno, (*column).varattno) = (1, number);
            }
            pg_sys::lappend(list, copy)
        }
    })
}

/// Runs `work`, and returns `None` if it raises one of [`EXPECTED_ERRORS`]. It must hold no lock, pin or other
/// resource where it can raise those.
pub fn unless_error<T>(work: impl FnOnce() -> Option<T>) -> Option<T> {
    // SAFETY: these are plain variables of this process. Raising an error clears the two counts.
    unsafe {
        // Under `exit_on_error`, an error ends the process before it can be caught.
        if pg_sys::ExitOnAnyError {
            return None;
        }
        let holdoffs = (pg_sys::InterruptHoldoffCount, pg_sys::QueryCancelHoldoffCount);
        let context = pg_sys::CurrentMemoryContext;
        let is_expected = |code| EXPECTED_ERRORS.into_iter().any(|own| is_same_class(code, own));
        let result = PgTryBuilder::new(AssertUnwindSafe(work))
            .catch_others(move |caught| match &caught {
                CaughtError::PostgresError(report) if is_expected(report.sql_error_code()) => None,
                _ => caught.rethrow(),
            })
            .execute();
        (pg_sys::InterruptHoldoffCount, pg_sys::QueryCancelHoldoffCount) = holdoffs;
        pg_sys::CurrentMemoryContext = context;
        result
    }
}
