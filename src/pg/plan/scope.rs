//! Resolves the references in a plan's expressions: its tables, columns, parameters and SubPlans.

use std::cell::OnceCell;
use std::collections::HashMap;

use pgrx::pg_sys::{self, Oid};
use resource_model::Digest;
use resource_model::facts::{DataType, Detail, KeyResults};
use resource_model::plan::KeyKind;
use resource_model::plan::Role;

use super::catalog_facts::{CatalogFacts, data_type};
use super::constant::{
    array_datum_length, digest_datum, external_parameter, integer_constant, integer_datum,
};
use super::environment::Environment;
use super::path_info::PathInfos;
use super::tree::TreeNode;
use crate::SCHEMA;
use crate::pg::ffi::catalog::{self, Column};
use crate::pg::ffi::compat;
use crate::pg::ffi::node::{Node, Ref, descendants, follow, integers, list, nth, without_relabel};
use crate::pg::ffi::page::Budget;

/// The digest of an expression that is not a table's column. Stored models are keyed by it.
const NOT_A_COLUMN: Digest = Digest(1);

/// Facts that take a while to read are left out where both the node and its statement cost less
/// than this, which is about a dozen random pages. Guessed.
const MIN_COST_TO_LOOK: f64 = 50.0;

/// The digests of a relation's name, which unlike its OID survives a dump and restore.
#[derive(Clone, Copy, Default)]
pub struct Name {
    pub relation: Digest,
    pub schema: Digest,
}

impl Name {
    pub fn of(relation: Oid) -> Self {
        let named = catalog::class(relation, |form| {
            let is_temporary = form.relpersistence as u8 == pg_sys::RELPERSISTENCE_TEMP;
            let name = Digest::default().bytes(catalog::name_bytes(&form.relname));
            (name, form.relnamespace, is_temporary.then_some(form.relowner))
        });
        let qualified = named.and_then(|(name, namespace, temporary_owner)| {
            match temporary_owner {
                // Each connection has a temporary schema of its own number, so the owner takes
                // its place. Any role can give such a table any name.
                Some(owner) => catalog::role_name(owner, |owner| Self {
                    relation: name.bytes(owner),
                    schema: Digest::default().bytes(b"pg_temp"),
                }),
                None => catalog::namespace(namespace, |schema| Self {
                    relation: name,
                    schema: Digest::default().bytes(schema),
                }),
            }
        });
        qualified.unwrap_or_default()
    }
}

/// What the nodes of one plan share while they are read.
pub struct Scope<'s, 'a> {
    nodes: &'s [TreeNode<'a>],
    pub statement: Ref<'a, pg_sys::PlannedStmt>,
    parameters: Option<Ref<'a, pg_sys::ParamListInfoData>>,
    has_join: bool,
    pub environment: Environment,
    pub path_infos: PathInfos,
    /// The expression that each executor parameter is set from.
    pub sources: HashMap<i32, Node<'a>>,
    /// The plan uses a table of this extension.
    pub uses_own_table: bool,
    names: HashMap<Oid, Name>,
    pub catalog: CatalogFacts,
    /// What has been found of each key that is an expression.
    pub computed_keys: HashMap<*mut pg_sys::Node, (Option<Detail>, Option<KeyResults>)>,
    pub search_budget: Budget,
    /// The position of each SubPlan's top node, by its `plan_id`.
    subplans: HashMap<i32, usize>,
    /// The position of each table's scan, by its range table index. It is filled on first use.
    scans: OnceCell<HashMap<u32, usize>>,
    first_members: OnceCell<HashMap<*mut pg_sys::Plan, Ref<'a, pg_sys::Plan>>>,
}

impl<'s, 'a> Scope<'s, 'a> {
    pub fn new(
        statement: Ref<'a, pg_sys::PlannedStmt>,
        parameters: Option<Ref<'a, pg_sys::ParamListInfoData>>,
        nodes: &'s [TreeNode<'a>],
    ) -> Self {
        let subplan = |(at, node): (usize, &TreeNode)| Some((node.subplan?.plan_id, at));
        Self {
            nodes,
            statement,
            parameters,
            has_join: nodes.iter().any(|node| node.plan.cast::<pg_sys::Join>().is_some()),
            environment: Environment::current(),
            path_infos: PathInfos::of(statement),
            sources: HashMap::new(),
            uses_own_table: false,
            names: HashMap::new(),
            catalog: CatalogFacts::default(),
            computed_keys: HashMap::new(),
            search_budget: Budget::default(),
            subplans: nodes.iter().enumerate().filter_map(subplan).collect(),
            scans: OnceCell::new(),
            first_members: OnceCell::new(),
        }
    }

    pub fn has_join(&self) -> bool {
        self.has_join
    }

    /// Returns whether the input of the node at `parent` lies below a Limit, with no Sort or Hash between them.
    pub fn feeds_limit(&self, parent: Option<usize>) -> bool {
        use pg_sys::NodeTag::{T_Hash, T_Limit, T_Sort};
        let ancestors = std::iter::successors(parent, |&at| self.nodes[at].parent);
        let mut kinds = ancestors.map(|at| self.nodes[at].plan.type_);
        kinds.find(|kind| matches!(kind, T_Limit | T_Sort | T_Hash)) == Some(T_Limit)
    }

    /// Returns whether a node is worth the facts that take a while to read.
    pub fn is_costly(&self, plan: Ref<pg_sys::Plan>) -> bool {
        let statement = self.nodes.first().map_or(0.0, |top| top.plan.total_cost);
        plan.total_cost.max(statement) >= MIN_COST_TO_LOOK
    }

    pub fn subplan_position(&self, plan_id: i32) -> Option<usize> {
        self.subplans.get(&plan_id).copied()
    }

    /// Returns the position of the first node that scans this entry of the range table. For a
    /// bitmap scan that is the Bitmap Heap Scan.
    pub fn scan_position(&self, index: u32) -> Option<usize> {
        let scan = |(at, node): (usize, &TreeNode)| {
            Some((node.plan.cast::<pg_sys::Scan>()?.scanrelid, at))
        };
        let scans = self
            .scans
            .get_or_init(|| self.nodes.iter().enumerate().rev().filter_map(scan).collect());
        scans.get(&index).copied()
    }

    pub fn plan_at(&self, position: usize) -> Option<Ref<'a, pg_sys::Plan>> {
        Some(self.nodes.get(position)?.plan)
    }

    /// Returns the first member of an Append that was not pruned when the plan started.
    pub fn first_member(&self, append: Ref<pg_sys::Plan>) -> Option<Ref<'a, pg_sys::Plan>> {
        let first_members = self.first_members.get_or_init(|| {
            let members = self.nodes.iter().rev().filter(|own| own.role == Role::Member);
            members
                .filter_map(|own| Some((self.nodes[own.parent?].plan.as_ptr(), own.plan)))
                .collect()
        });
        first_members.get(&append.as_ptr()).copied()
    }

    /// Returns the range table entry at a one-based index.
    pub fn entry(&self, index: u32) -> Option<Ref<'a, pg_sys::RangeTblEntry>> {
        nth(follow!(self.statement, rtable), (index as usize).checked_sub(1)?)?.cast()
    }

    pub fn table(&self, index: u32) -> Option<Oid> {
        self.entry(index)
            .filter(|entry| entry.rtekind == pg_sys::RTEKind::RTE_RELATION)
            .map(|entry| entry.relid)
    }

    pub fn name(&mut self, relation: Oid) -> Name {
        *self.names.entry(relation).or_insert_with(|| {
            let name = Name::of(relation);
            self.uses_own_table |= name.schema == Digest::default().bytes(SCHEMA.to_bytes());
            name
        })
    }

    /// Returns the table column that an expression is a plain reference to.
    pub fn column(&self, expression: Node<'a>) -> Option<Column> {
        self.origin(expression).map(|(_, column)| column)
    }

    /// Returns the column of [`Self::column`], with the range table index of its table.
    pub fn origin(&self, expression: Node<'a>) -> Option<(u32, Column)> {
        let (index, number) = position_of(expression)?;
        Some((index, Column { relation: self.table(index)?, number }))
    }

    /// Returns the number of fields of a `ROW(…)` or of a whole-row reference.
    pub fn row_fields(&self, expression: Node<'a>) -> Option<u32> {
        let fields = match expression.cast::<pg_sys::RowExpr>() {
            Some(row) => follow!(row, args),
            None => {
                let (index, _) = position_of(expression).filter(|&(_, number)| number == 0)?;
                follow!(follow!(self.entry(index)?, eref)?, colnames)
            }
        };
        fields.map(|fields| fields.length as u32)
    }

    /// Digests the table name and the column number that an expression is a plain reference to.
    pub fn column_name(&mut self, expression: Node<'a>) -> Digest {
        let column = self.column(expression);
        column.map_or(NOT_A_COLUMN, |column| {
            self.name(column.relation).relation.number(column.number as u64)
        })
    }

    /// Returns the expression that an executor parameter is set from, and any other expression
    /// itself.
    pub fn source_of(&self, expression: Node<'a>) -> Node<'a> {
        let parameter = expression
            .cast::<pg_sys::Param>()
            .filter(|parameter| parameter.paramkind == pg_sys::ParamKind::PARAM_EXEC);
        parameter
            .and_then(|parameter| self.sources.get(&parameter.paramid).copied())
            .unwrap_or(expression)
    }

    /// Returns the value of an integer constant or of a bound `$n`, through a cast to `bigint`.
    pub fn integer(&self, mut expression: Node) -> Option<i64> {
        if let Some(call) = expression.cast::<pg_sys::FuncExpr>() {
            let widens = call.funcid == pg_sys::F_INT8_INT4.into();
            expression = list!(call, args).next().filter(|_| widens)?;
        }
        match expression.cast::<pg_sys::Param>() {
            Some(parameter) if parameter.paramkind == pg_sys::ParamKind::PARAM_EXTERN => {
                let bound = self.bound(parameter.paramid)?;
                integer_datum(bound.value, bound.ptype)
            }
            _ => integer_constant(Some(expression)),
        }
    }

    /// Returns whether every parameter in the expression is a `$n` with a value, which may be NULL.
    pub fn is_known(&self, expression: Node) -> bool {
        let is_bound = |parameter: Ref<pg_sys::Param>| {
            parameter.paramkind == pg_sys::ParamKind::PARAM_EXTERN
                && self.fetch(parameter.paramid).is_some_and(|own| own.ptype != pg_sys::InvalidOid)
        };
        descendants(expression).filter_map(Ref::cast).all(is_bound)
    }

    /// Returns the length of the array that is bound to `array`, if that is a `$n`.
    pub fn bound_array_length(&self, array: Node) -> Option<u32> {
        let bound = self.bound(external_parameter(array)?)?;
        // SAFETY: the value is an array, and is not NULL.
        (data_type(bound.ptype) == DataType::Array)
            .then(|| unsafe { array_datum_length(bound.value) })
    }

    /// Returns the planned rows of the subquery whose `ARRAY(…)` sets the parameter `array`.
    pub fn query_array_length(&self, array: Node) -> Option<u32> {
        let array = array.cast::<pg_sys::Param>();
        let number = array.filter(|own| own.paramkind == pg_sys::ParamKind::PARAM_EXEC)?.paramid;
        let sets_array = |subplan: Ref<pg_sys::SubPlan>| {
            subplan.subLinkType == pg_sys::SubLinkType::ARRAY_SUBLINK
                && integers(follow!(subplan, setParam)).any(|own| own == number)
        };
        let top = self
            .subplans
            .values()
            .map(|&at| &self.nodes[at])
            .find(|node| node.subplan.is_some_and(sets_array))?;
        Some(top.plan.plan_rows as u32)
    }

    /// Digests the value that is bound to `$number`.
    pub fn parameter(&self, number: i32) -> Digest {
        let digest = |bound: pg_sys::ParamExternData| {
            let (length, by_value) =
                catalog::type_of(bound.ptype, |form| (i32::from(form.typlen), form.typbyval))?;
            // SAFETY: the value is not NULL, and the layout is that of its type `ptype`.
            Some(unsafe { digest_datum(bound.value, length, by_value) })
        };
        self.bound(number).and_then(digest).unwrap_or_default()
    }

    /// Returns the value that is bound to `$number`, unless it is NULL.
    pub fn bound(&self, number: i32) -> Option<pg_sys::ParamExternData> {
        self.fetch(number).filter(|bound| !bound.isnull)
    }

    fn fetch(&self, number: i32) -> Option<pg_sys::ParamExternData> {
        let list = self.parameters.filter(|list| (1..=list.numParams).contains(&number))?;
        let mut workspace = pg_sys::ParamExternData::default();
        // SAFETY: `number` is in range. A speculative fetch raises no error and has no effect, and
        // what it returns is the workspace or part of the list.
        let bound = unsafe {
            match list.paramFetch {
                Some(fetch) => *pg_sys::ffi::pg_guard_ffi_boundary(|| {
                    fetch(list.as_ptr(), number, true, &raw mut workspace)
                }),
                None => *list.params.as_ptr().add(number as usize - 1),
            }
        };
        Some(bound)
    }
}

/// Returns the range table index and the column number of a plain reference to a column.
fn position_of(expression: Node) -> Option<(u32, i16)> {
    let var = without_relabel(expression)?.cast::<pg_sys::Var>()?;
    // Above a scan `varno` names an input, and the syntactic fields keep the origin.
    Some(match u32::try_from(var.varno) {
        Ok(index) => (index, var.varattno),
        Err(_) => (var.varnosyn, var.varattnosyn),
    })
}

pub fn key_kind(key: Node) -> KeyKind {
    match data_type(catalog::expression_type(key)) {
        DataType::Numeric => KeyKind::Numeric,
        fixed if !fixed.has_variable_length() && fixed != DataType::Name => KeyKind::Fixed,
        _ if compat::is_locale_collation(catalog::expression_collation(key)) => KeyKind::Collated,
        _ => KeyKind::Text,
    }
}
