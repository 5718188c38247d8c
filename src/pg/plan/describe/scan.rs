//! Reports scans: their table, their index, and their arguments.

use pgrx::pg_sys;
use resource_model::facts::{Branch, Detail};
use resource_model::plan::Attribute;

use super::Describer;
use crate::pg::ffi::catalog::{self, Relation};
use crate::pg::ffi::node::{Node, Ref, array, follow, list, nodes};
use crate::pg::plan::{condition, index, matches, table};

impl<'a> Describer<'_, '_, 'a> {
    pub(super) fn scan(&mut self) {
        let Some(scan) = self.plan.cast::<pg_sys::Scan>() else { return };
        if let Some(table) = self.reader.scope.table(scan.scanrelid) {
            self.name_table(table);
            if let Some(open) = self.open_table(scan.scanrelid) {
                self.scanned_table(open);
                self.index(open);
            }
            let rows = self.reader.node.get(Attribute::TableRows);
            let details = matches::of_scan(self.plan, rows, self.reader.scope);
            self.report(details);
        }
        self.arguments();
    }

    /// Returns a table as the executor has opened it. That of a Bitmap Index Scan was opened by its heap scan.
    fn open_table(&self, range_table_index: u32) -> Option<Relation<'a>> {
        let executor = follow!(self.state, state)?;
        let tables = array!(executor, es_relations, es_range_table_size);
        let &table = tables.get((range_table_index as usize).checked_sub(1)?)?;
        // SAFETY: an entry is NULL, or a relation that stays open as long as the executor does.
        unsafe { executor.reach(table.cast_const()) }
    }

    fn scanned_table(&mut self, table: Relation) {
        let needs_visibility =
            self.plan.type_ == pg_sys::NodeTag::T_IndexOnlyScan && self.is_costly();
        let attributes = &mut self.reader.node.attributes;
        table::describe_table(table, &self.reader.scope.environment, attributes);
        if needs_visibility {
            table::discount_unused_pages(table, attributes);
        }
        self.report([Detail::VariableColumns(table::variable_columns(table))]);
    }

    fn index(&mut self, table: Relation) {
        let plan = self.plan;
        let backward = pg_sys::ScanDirection::BackwardScanDirection;
        let (mut is_backward, mut distances, mut rechecked) = (false, None, None);
        let (index, conditions) = if let Some(scan) = plan.cast::<pg_sys::IndexScan>() {
            (is_backward, distances) =
                (scan.indexorderdir == backward, follow!(scan, indexorderby));
            rechecked = follow!(scan, indexqualorig);
            (Some(scan.indexid), list!(scan, indexqual))
        } else if let Some(scan) = plan.cast::<pg_sys::IndexOnlyScan>() {
            (is_backward, distances) =
                (scan.indexorderdir == backward, follow!(scan, indexorderby));
            (Some(scan.indexid), list!(scan, indexqual))
        } else if let Some(scan) = plan.cast::<pg_sys::BitmapIndexScan>() {
            (Some(scan.indexid), list!(scan, indexqual))
        } else if let Some(scan) = plan.cast::<pg_sys::BitmapHeapScan>() {
            (None, list!(scan, bitmapqualorig))
        } else {
            return;
        };
        let conditions: Vec<Node> = conditions.collect();
        for &own in &conditions {
            let details = condition::index_condition(own, self.reader.scope);
            self.report(details);
            self.compared_values(own, None);
        }
        if !self.reader.scope.sources.is_empty() && self.is_costly() {
            self.report(condition::outer_range(&conditions, self.reader.scope));
        }
        self.flag(Attribute::Descending, is_backward);
        self.flag(Attribute::OrdersByDistance, distances.is_some());
        if let Some(index) = index {
            self.reader.node.index = self.reader.scope.name(index).relation;
            let is_costly = self.is_costly();
            index::describe(index, table, &conditions, is_costly, &mut self.reader);
            if conditions.len() > 1 && catalog::is_unique_index(index) {
                self.report([Detail::UniqueIndex]);
            }
        }
        let branch = if index.is_some() { Branch::EveryInputRow } else { Branch::Recheck };
        self.condition = self.reader.read(conditions, branch);
        if self.reader.node.has(Attribute::IndexNotBtree) {
            self.reader.read(nodes(rechecked), Branch::Recheck);
            let order = self.reader.read(nodes(distances), Branch::EveryInputRow);
            self.condition.form = self.condition.form.with(order.form);
            self.condition.literals = self.condition.literals.with(order.literals);
        }
        // These conditions seldom deform the table's rows.
        self.set(Attribute::InputLastColumn, 0.0);
    }

    fn arguments(&mut self) {
        let plan = self.plan;
        let arguments = if let Some(scan) = plan.cast::<pg_sys::FunctionScan>() {
            let calls = list!(scan, functions).filter_map(Ref::cast::<pg_sys::RangeTblFunction>);
            self.flag(
                Attribute::VaryingArguments,
                calls.clone().any(|call| !call.funcparams.is_null()),
            );
            let calls = calls.filter_map(|call| follow!(call, funcexpr));
            self.condition = self.reader.read(calls, Branch::EveryInputRow);
            return;
        } else if let Some(scan) = plan.cast::<pg_sys::ValuesScan>() {
            self.condition = self.reader.read_values(follow!(scan, values_lists));
            return;
        } else if let Some(call) =
            plan.cast::<pg_sys::TableFuncScan>().and_then(|scan| follow!(scan, tablefunc))
        {
            self.reader.read(follow!(call, docexpr), Branch::ScanArguments);
            self.reader.read_json_table(call);
            return;
        } else if let Some(scan) = plan.cast::<pg_sys::TidScan>() {
            list!(scan, tidquals)
        } else if let Some(scan) = plan.cast::<pg_sys::TidRangeScan>() {
            list!(scan, tidrangequals)
        } else if let Some(sample) =
            plan.cast::<pg_sys::SampleScan>().and_then(|scan| follow!(scan, tablesample))
        {
            let method = catalog::function_name(sample.tsmhandler);
            self.flag(Attribute::SamplesPages, method.as_deref() != Some("bernoulli"));
            list!(sample, args)
        } else {
            return;
        };
        self.condition = self.reader.read(arguments, Branch::ScanArguments);
    }
}
