//! Aggregates and window functions.

use pgrx::pg_sys;
use resource_model::plan::{Attribute, Slot, Step};

use super::{PAST_AND, Reader};
use crate::pg::ffi::node::{Ref, follow, list, operands};
use crate::pg::ffi::{catalog, compat};
use crate::pg::plan::function;
use crate::pg::plan::scope::key_kind;

impl<'a> Reader<'_, 'a> {
    pub(super) fn aggregate(&mut self, aggregate: Ref<'a, pg_sys::Aggref>, slot: Slot, times: f64) {
        self.count(slot, Step::Plain, times);
        let call = function::call_of(aggregate.aggfnoid);
        self.note_form(call.name);
        if !self.states.insert(aggregate.aggtransno) {
            return;
        }
        let state = aggregate.aggtranstype;
        let input = crate::pg::ffi::node::oids(follow!(aggregate, aggargtypes)).next();
        let kind = match (input, state) {
            (_, pg_sys::INT8OID) => Attribute::PlainAggregates,
            (Some(pg_sys::NUMERICOID), _) => Attribute::NumericAggregates,
            (Some(pg_sys::INT2OID | pg_sys::INT4OID | pg_sys::INT8OID | pg_sys::FLOAT8OID), _)
                if aggregate.aggtype == pg_sys::NUMERICOID
                    || aggregate.aggtype == pg_sys::FLOAT8OID =>
            {
                Attribute::PlainAggregates
            }
            _ if state == pg_sys::INTERNALOID || catalog::has_variable_length(state) => {
                Attribute::OtherAggregates
            }
            _ => Attribute::PlainAggregates,
        };
        self.node.attributes.add(kind, 1.0);
        let entries = list!(aggregate, args).filter_map(Ref::cast::<pg_sys::TargetEntry>);
        if compat::sorts_its_input(aggregate) {
            self.node.attributes.add(Attribute::SortingAggregates, 1.0);
            let key = entries.clone().find(|entry| entry.ressortgroupref != 0);
            if let Some(key) = key.and_then(|entry| follow!(entry, expr)) {
                let kind = key_kind(key.node()) as usize as f64;
                self.node
                    .attributes
                    .set(Attribute::SortingKey, self.node.get(Attribute::SortingKey).max(kind));
            }
        }
        let filter = follow!(aggregate, aggfilter).map(Ref::node);
        let reach = if filter.is_some() { PAST_AND } else { 1.0 };
        if let Some(price) = call.transition {
            let values = entries.filter(|entry| !entry.resjunk);
            let values = values.filter_map(|entry| follow!(entry, expr).map(Ref::node));
            self.charge(price, values, Slot::Input, reach);
        }
        self.push(list!(aggregate, args), Slot::Input, reach);
        self.push(filter, Slot::Input, 1.0);
    }

    pub(super) fn window_function(&mut self, window: Ref<'a, pg_sys::WindowFunc>) {
        let numeric = window.winagg && window.wintype == pg_sys::NUMERICOID;
        let kind = if numeric { Attribute::NumericAggregates } else { Attribute::PlainAggregates };
        self.node.attributes.add(kind, 1.0);
        if window.winagg && self.node.has(Attribute::FrameRows) {
            let restarts = !catalog::has_inverse_transition(window.winfnoid);
            self.node
                .attributes
                .add(Attribute::RestartingAggregates, f64::from(u8::from(restarts)));
        }
        self.note_form(function::call_of(window.winfnoid).name);
        self.push(operands(window.node()), Slot::Input, 1.0);
    }
}
