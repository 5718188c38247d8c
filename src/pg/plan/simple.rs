//! Reads a simple plan into an [`UpperBound`], at a small part of the cost of [`super::read`].
//!
//! A plan is simple if it only reads, by unique keys and sequential scans that nested loops join, and if
//! every function in it takes a time that its arguments' lengths limit. Whatever is not listed here makes
//! a plan not simple.

use pgrx::pg_sys::{self, NodeTag, Oid};
use resource_model::Usage;
use resource_model::estimate::{RowWork, UpperBound};

use super::tree::State;
use crate::pg::ffi::catalog::{self, Relation};
use crate::pg::ffi::compat;
use crate::pg::ffi::node::{Node, Ref, array, call_parts, follow, list, nodes};

/// A plan or an expression that is nested deeper than this is not simple. Guessed.
const MAX_DEPTH: u32 = 16;
/// A plan that costs more is not worth trying. Guessed.
const MAX_PLANNER_COST: f64 = 200.0;
/// A value is short if it has at most this many bytes or characters. Guessed.
const MAX_SHORT_LENGTH: i32 = 512;

/// Returns the most that the query can use, or `None` if it is not simple.
pub fn upper_bound(query: Ref<pg_sys::QueryDesc>) -> Option<Usage> {
    let statement = follow!(query, plannedstmt)?;
    let is_candidate = statement.commandType == pg_sys::CmdType::CMD_SELECT
        && statement.subplans.is_null()
        && statement.jitFlags == 0
        && follow!(statement, planTree)?.total_cost <= MAX_PLANNER_COST;
    let top = follow!(query, planstate).filter(|_| is_candidate)?;
    node_bound(top, 0)?.usage(|| toast_pages(top))
}

fn node_bound(state: State, depth: u32) -> Option<UpperBound> {
    let plan = follow!(state, plan).filter(|_| depth < MAX_DEPTH)?;
    let input = |input: Option<State>| node_bound(input?, depth + 1);
    let mut work = Work::default();
    let rows = match plan.type_ {
        NodeTag::T_IndexScan => {
            let scan = state.cast::<pg_sys::IndexScanState>()?;
            work.add_keys(list!(plan.cast::<pg_sys::IndexScan>()?, indexqual))?;
            let keys = array!(scan, iss_ScanKeys, iss_NumScanKeys);
            lookup(table(state)?, follow!(scan, iss_RelationDesc)?, keys)?
        }
        NodeTag::T_IndexOnlyScan => {
            let scan = state.cast::<pg_sys::IndexOnlyScanState>()?;
            work.add_keys(list!(plan.cast::<pg_sys::IndexOnlyScan>()?, indexqual))?;
            let keys = array!(scan, ioss_ScanKeys, ioss_NumScanKeys);
            lookup(table(state)?, follow!(scan, ioss_RelationDesc)?, keys)?
        }
        NodeTag::T_SeqScan => UpperBound::sequential_scan(catalog::pages(table(state)?)),
        NodeTag::T_NestLoop => {
            work.add_all(list!(plan.cast::<pg_sys::Join>()?, joinqual), 0)?;
            UpperBound::nested_loop(
                input(follow!(state, lefttree))?,
                input(follow!(state, righttree))?,
            )
        }
        NodeTag::T_Limit => {
            let limit = plan.cast::<pg_sys::Limit>().filter(|limit| limit.uniqNumCols == 0)?;
            work.add_all(
                [follow!(limit, limitOffset), follow!(limit, limitCount)].into_iter().flatten(),
                0,
            )?;
            input(follow!(state, lefttree))?
        }
        NodeTag::T_Result => {
            work.add_all(follow!(plan.cast::<pg_sys::Result>()?, resconstantqual).into_iter(), 0)?;
            follow!(state, lefttree).map_or(Some(UpperBound::ONE_ROW), |own| input(Some(own)))?
        }
        _ => return None,
    };
    work.add_all(list!(plan, qual), 0)?;
    work.add_columns(plan)?;
    Some(rows.with_node(work.0))
}

/// Returns the heap table that a node scans.
fn table(state: State<'_>) -> Option<Relation<'_>> {
    follow!(state.cast::<pg_sys::ScanState>()?, ss_currentRelation)
        .filter(|&table| catalog::is_heap(table))
}

/// Returns `None` unless the keys give one value for each column of a unique B-tree.
fn lookup(table: Relation, index: Relation, keys: &[pg_sys::ScanKeyData]) -> Option<UpperBound> {
    const MATCHES_MANY: u32 = pg_sys::SK_ROW_HEADER
        | pg_sys::SK_SEARCHARRAY
        | pg_sys::SK_SEARCHNULL
        | pg_sys::SK_SEARCHNOTNULL;
    let form = follow!(index, rd_index)?;
    let is_fixed = |column: i16| {
        keys.iter().any(|key| {
            key.sk_attno == column
                && u32::from(key.sk_strategy) == pg_sys::BTEqualStrategyNumber
                && key.sk_flags as u32 & MATCHES_MANY == 0
        })
    };
    let is_unique = form.indisunique
        && form.indimmediate
        && follow!(index, rd_rel)?.relam == pg_sys::BTREE_AM_OID
        && (1..=form.indnkeyatts).all(is_fixed);
    is_unique
        .then(|| UpperBound::unique_lookup(compat::dead_and_changed_rows(table)[0].max(0) as f64))
}

/// Adds up the TOAST tables below a node. Returns `None` if one is locked.
fn toast_pages(state: State) -> Option<f64> {
    let toast = table(state).and_then(|table| Some(follow!(table, rd_rel)?.reltoastrelid));
    let own = toast
        .filter(|&toast| toast != pg_sys::InvalidOid)
        .map_or(Some(0.0), |toast| catalog::with_relation(toast, catalog::pages));
    let inputs = [follow!(state, lefttree), follow!(state, righttree)].into_iter().flatten();
    inputs.map(toast_pages).chain([own]).sum()
}

/// Counts a node's expressions. Each method returns `None` for one that is not simple.
#[derive(Default)]
struct Work(RowWork);

impl Work {
    /// Adds the target list, in which different columns together are no longer than their row.
    fn add_columns(&mut self, plan: Ref<pg_sys::Plan>) -> Option<()> {
        let mut seen = 0_u64;
        for entry in list!(plan, targetlist) {
            let expression = follow!(entry.cast::<pg_sys::TargetEntry>()?, expr)?.node();
            match expression.cast::<pg_sys::Var>().filter(|&column| is_long(column)) {
                Some(column) => {
                    let bit = 1_u64.rotate_left(column.varattno as u32);
                    self.0.long_values += u32::from(seen == 0 || seen & bit != 0);
                    self.0.steps += 1;
                    seen |= bit;
                }
                None => self.add(expression, 0)?,
            }
        }
        Some(())
    }

    /// Adds the conditions of a B-tree scan. Their operators only compare, so a built-in one is simple.
    fn add_keys<'a>(&mut self, mut conditions: impl Iterator<Item = Node<'a>>) -> Option<()> {
        conditions.try_for_each(|condition| {
            let (_, sides) =
                call_parts(condition).filter(|&(function, _)| catalog::is_built_in(function))?;
            // An index holds no TOAST pointers, so the column on the left needs no look.
            self.add_all(nodes(sides).skip(1), 0)
        })
    }

    fn add_all<'a>(&mut self, mut all: impl Iterator<Item = Node<'a>>, depth: u32) -> Option<()> {
        all.try_for_each(|expression| self.add(expression, depth))
    }

    fn add(&mut self, expression: Node, depth: u32) -> Option<()> {
        let depth = Some(depth + 1).filter(|&depth| depth <= MAX_DEPTH)?;
        self.0.steps += 1;
        match expression.tag() {
            NodeTag::T_Var => {
                let column = expression.cast()?;
                self.0.long_values += u32::from(is_long(column));
                self.0.short_strings += u32::from(is_short_string(column));
            }
            NodeTag::T_Const => is_short_constant(expression.cast()?).then_some(())?,
            NodeTag::T_Param => {
                let parameter = expression.cast::<pg_sys::Param>()?;
                if !has_fixed_length(parameter.paramtype) {
                    // A nested loop passes a column, while a caller may pass anything.
                    (parameter.paramkind == pg_sys::ParamKind::PARAM_EXEC).then_some(())?;
                    self.0.long_values += 1;
                }
            }
            NodeTag::T_List => self.add_all(nodes(expression.cast()), depth)?,
            NodeTag::T_BoolExpr => {
                self.add_all(list!(expression.cast::<pg_sys::BoolExpr>()?, args), depth)?
            }
            NodeTag::T_NullTest => {
                self.add(follow!(expression.cast::<pg_sys::NullTest>()?, arg)?.node(), depth)?
            }
            NodeTag::T_RelabelType => {
                self.add(follow!(expression.cast::<pg_sys::RelabelType>()?, arg)?.node(), depth)?
            }
            _ => {
                let (_, arguments) =
                    call_parts(expression).filter(|&(function, _)| is_simple_function(function))?;
                self.add_all(nodes(arguments), depth)?;
            }
        }
        Some(())
    }
}

/// The built-in functions that are leakproof compare, convert or hash, in time linear in their arguments.
/// The immutable ones over types of fixed length do arithmetic.
fn is_simple_function(function: Oid) -> bool {
    let is_simple = |form: &pg_sys::FormData_pg_proc, arguments: &[Oid]| {
        form.proleakproof
            || (form.provolatile as u8 == pg_sys::PROVOLATILE_IMMUTABLE
                && arguments.iter().copied().chain([form.prorettype]).all(has_fixed_length))
    };
    catalog::is_built_in(function) && catalog::function(function, is_simple) == Some(true)
}

fn is_long(column: Ref<pg_sys::Var>) -> bool {
    !is_short_string(column) && !has_fixed_length(column.vartype)
}

fn is_short_string(column: Ref<pg_sys::Var>) -> bool {
    matches!(column.vartype, pg_sys::VARCHAROID | pg_sys::BPCHAROID)
        && (0..=MAX_SHORT_LENGTH).contains(&column.vartypmod)
}

/// Of the types of variable length, only strings are short. A small `numeric` can print as 131,072 digits.
fn is_short_constant(constant: Ref<pg_sys::Const>) -> bool {
    if constant.constisnull || constant.constlen > 0 {
        return true;
    }
    let value = constant.constvalue.cast_mut_ptr::<pg_sys::varlena>();
    // SAFETY: the value is a varlena that is not NULL. Its size is read only if it is neither a TOAST
    // pointer nor compressed.
    matches!(
        constant.consttype,
        pg_sys::TEXTOID | pg_sys::VARCHAROID | pg_sys::BPCHAROID | pg_sys::BYTEAOID
    ) && unsafe {
        !pgrx::varatt_is_1b_e(value)
            && !pgrx::varatt_is_4b_c(value)
            && pgrx::varsize_any(value) <= MAX_SHORT_LENGTH as usize
    }
}

/// Lists the usual types of fixed length, which spares a look into the catalog.
fn has_fixed_length(type_oid: Oid) -> bool {
    use pg_sys::{
        BOOLOID, CHAROID, DATEOID, FLOAT4OID, FLOAT8OID, INT2OID, INT4OID, INT8OID, INTERVALOID,
        NAMEOID, OIDOID, TIMEOID, TIMESTAMPOID, TIMESTAMPTZOID, UUIDOID,
    };
    [
        INT4OID,
        INT8OID,
        INT2OID,
        BOOLOID,
        TIMESTAMPTZOID,
        TIMESTAMPOID,
        DATEOID,
        UUIDOID,
        FLOAT8OID,
        FLOAT4OID,
        OIDOID,
        NAMEOID,
        CHAROID,
        TIMEOID,
        INTERVALOID,
    ]
    .contains(&type_oid)
}
