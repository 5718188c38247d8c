//! Reports scans: their table, their index, and their arguments.

use pgrx::pg_sys::{self, Oid};
use resource_model::facts::Branch;
use resource_model::plan::Attribute;

use super::Describer;
use crate::pg::ffi::catalog;
use crate::pg::ffi::node::{Node, Ref, follow, list};
use crate::pg::plan::{condition, table};

impl<'a> Describer<'_, '_, 'a> {
    pub(super) fn scan(&mut self) {
        let Some(scan) = self.plan.cast::<pg_sys::Scan>() else { return };
        if let Some(table) = self.reader.scope.table(scan.scanrelid) {
            self.scanned_table(table);
            self.index(table);
        }
        self.arguments();
    }

    fn scanned_table(&mut self, table: Oid) {
        self.name_table(table);
        let mut describe = |open: catalog::Relation| {
            table::describe_table(
                open,
                &self.reader.scope.environment,
                &mut self.reader.node.attributes,
            );
        };
        // A Bitmap Index Scan does not open its table.
        match self
            .state
            .cast::<pg_sys::ScanState>()
            .and_then(|scan| follow!(scan, ss_currentRelation))
        {
            Some(open) => describe(open),
            None => drop(catalog::with_relation(table, describe)),
        }
    }

    fn index(&mut self, table: Oid) {
        let plan = self.plan;
        let (index, conditions) = if let Some(scan) = plan.cast::<pg_sys::IndexScan>() {
            (Some(scan.indexid), list!(scan, indexqual))
        } else if let Some(scan) = plan.cast::<pg_sys::IndexOnlyScan>() {
            (Some(scan.indexid), list!(scan, indexqual))
        } else if let Some(scan) = plan.cast::<pg_sys::BitmapIndexScan>() {
            (Some(scan.indexid), list!(scan, indexqual))
        } else if let Some(scan) = plan.cast::<pg_sys::BitmapHeapScan>() {
            // Its conditions are seldom rechecked, but they say which rows the bitmap stands for.
            (None, list!(scan, bitmapqualorig))
        } else {
            return;
        };
        let conditions: Vec<Node> = conditions.collect();
        for &own in &conditions {
            let detail = condition::index_condition(own, self.reader.scope);
            self.report(detail);
        }
        if let Some(index) = index {
            self.reader.node.index = self.reader.scope.name(index).relation;
            table::describe_index(index, table, &conditions, &mut self.reader);
        }
        let branch = if index.is_some() { Branch::EveryInputRow } else { Branch::Seldom };
        self.condition = self.reader.read(conditions, branch);
        // These conditions do not deform the table's rows.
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
