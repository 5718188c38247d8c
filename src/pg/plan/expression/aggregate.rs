//! Reports aggregates and window functions.

use pgrx::pg_sys;
use resource_model::facts::{Branch, Detail, Operation};
use resource_model::plan::{Attribute, Slot};

use super::{Location, Reader};
use crate::pg::ffi::catalog::{self, AggregateSupport};
use crate::pg::ffi::compat;
use crate::pg::ffi::node::{Ref, follow, list, oids, operands};
use crate::pg::plan::catalog_facts::data_type;
use crate::pg::plan::scope::key_kind;

impl<'a> Reader<'_, '_, 'a> {
    /// The result is fetched where the aggregate stands, and its arguments are evaluated for the
    /// node's input rows.
    pub(super) fn aggregate(&mut self, aggregate: Ref<'a, pg_sys::Aggref>, here: Location) {
        self.report(Operation::Simple, here);
        let (function, name) = self.scope.catalog.named_function(aggregate.aggfnoid);
        self.digest_form(name);
        if !self.aggregate_states.insert(aggregate.aggtransno) {
            return;
        }
        let entries = list!(aggregate, args).filter_map(Ref::cast::<pg_sys::TargetEntry>);
        if compat::sorts_its_input(aggregate) {
            self.node.attributes.add(Attribute::SortingAggregates, 1.0);
            let mut keys = entries.clone().filter(|entry| entry.ressortgroupref != 0);
            if let Some(key) = keys.next().and_then(|entry| follow!(entry, expr)) {
                self.node
                    .attributes
                    .raise(Attribute::SortingKey, key_kind(key.node()) as usize as f64);
                let only_column = self.scope.column(key.node()).filter(|_| keys.next().is_none());
                let column = only_column.map(|own| self.scope.catalog.column(own));
                self.facts.details.push(Detail::SortedArgument(column));
            }
        }
        let arguments =
            entries.filter(|entry| !entry.resjunk).filter_map(|entry| follow!(entry, expr));
        let transition = Operation::Transition {
            function,
            arguments: arguments.map(|argument| self.value(argument.node())).collect(),
            input: oids(follow!(aggregate, aggargtypes)).next().map(data_type),
            state: data_type(aggregate.aggtranstype),
            result: data_type(aggregate.aggtype),
        };
        let filter = follow!(aggregate, aggfilter).map(Ref::node);
        let every_row = self.enter(Branch::EveryInputRow, Slot::Input);
        let aggregated = if filter.is_some() {
            self.enter(Branch::FilteredAggregate, Slot::Input)
        } else {
            every_row
        };
        self.report(transition, aggregated);
        self.support_call(aggregate.aggfnoid, AggregateSupport::Transition, aggregated);
        self.support_call(aggregate.aggfnoid, AggregateSupport::Final, here);
        self.push(list!(aggregate, args), aggregated);
        self.push(filter, every_row);
    }

    pub(super) fn window_function(&mut self, window: Ref<'a, pg_sys::WindowFunc>) {
        let (_, name) = self.scope.catalog.named_function(window.winfnoid);
        self.digest_form(name);
        let operation = Operation::WindowFunction {
            is_aggregate: window.winagg,
            is_invertible: catalog::aggregate_support(
                window.winfnoid,
                AggregateSupport::InverseTransition,
            )
            .is_some(),
            result: data_type(window.wintype),
        };
        let every_row = self.enter(Branch::EveryInputRow, Slot::Input);
        self.report(operation, every_row);
        self.support_call(window.winfnoid, AggregateSupport::Transition, every_row);
        self.support_call(window.winfnoid, AggregateSupport::Final, every_row);
        self.push(operands(window.node()), every_row);
    }

    /// Reports the call of a support function of an aggregate that is not built in.
    fn support_call(&mut self, aggregate: pg_sys::Oid, which: AggregateSupport, here: Location) {
        if !catalog::is_built_in(aggregate)
            && let Some(function) = catalog::aggregate_support(aggregate, which)
        {
            self.bare_call(function, here);
        }
    }
}
