//! Reports the index that a node scans.

use pgrx::pg_sys::{self, Oid};
use resource_model::Digest;
use resource_model::facts::Detail;
use resource_model::plan::{Attribute, IndexMethod};

use super::constant::{array_elements, array_length, integer_datum};
use super::expression::Reader;
use super::{inverted, searched_entries};
use crate::pg::ffi::catalog::{self, Column, Relation};
use crate::pg::ffi::node::{Node, Ref, flattened, follow, list, operands, without_relabel};
use crate::pg::ffi::{btree, compat, index};

/// The values of a longer list than this are not read. Guessed.
const MAX_READ_VALUES: u32 = 10_000;

/// `conditions` refer to the index's columns by their positions in it. Leaves beyond their ranges are sampled
/// only for a node that `is_costly`.
pub fn describe<'a>(
    index: Oid,
    table: Relation,
    conditions: &[Node<'a>],
    is_costly: bool,
    reader: &mut Reader<'_, '_, 'a>,
) {
    let attributes = &mut reader.node.attributes;
    let (mut method, mut types, mut leaves) = (IndexMethod::Btree, [Digest::default(); 2], None);
    let built = catalog::with_relation(index, |open| {
        let (pages, height) = (catalog::pages(open), catalog::btree_height(open));
        attributes.set(Attribute::IndexPages, pages);
        attributes.set(Attribute::IndexHeight, height.unwrap_or(0.0));
        attributes.flag(Attribute::IndexNotBtree, height.is_none());
        let is_backward = attributes.has(Attribute::Descending);
        attributes.flag(Attribute::Descending, is_backward != index::is_descending(open));
        if let Some(form) = follow!(open, rd_rel).filter(|_| height.is_none()) {
            (method, types) = (index::method(form.relam), index::key_types(open));
        }
        if let Some(pending) = index::pending_pages(open) {
            // The planner's cost is lowest where it is most wrong, as for words that come together.
            let index = reader.scope.search_budget.search(open, pages);
            reader
                .facts
                .details
                .extend(index.and_then(|own| inverted::search(own, table.rd_id, conditions)));
            let cost = attributes.get(Attribute::TotalCost);
            attributes.set(Attribute::PendingPages, pending);
            attributes.set(
                Attribute::CostPages,
                cost / reader.scope.environment.random_page_cost.max(f64::MIN_POSITIVE),
            );
        }
        if height.is_some() && conditions.is_empty() && reader.scope.feeds_limit(reader.node.parent)
        {
            let index = reader.scope.search_budget.search(open, pages);
            let changes = index.and_then(|own| btree::first_page_changes(own, is_backward));
            reader.facts.details.extend(changes.map(Detail::FirstPageChanges));
        }
        let matters = is_costly || attributes.get(Attribute::Rows) > 1.0;
        let range =
            searched_entries::sample((open, pages), table, conditions, matters, reader.scope);
        let sample =
            (is_costly && range.is_none()).then(|| index::sample_leaves(open, pages)).flatten();
        reader.facts.details.extend(range);
        leaves = sample.map(|own| own.leaves);
        if let Some(own) = sample.filter(|_| height.is_some() && conditions.len() > 1) {
            reader.facts.details.push(Detail::IndexedKeys(own.key_changes));
        }
        if let Some(form) = follow!(open, rd_rel).filter(|_| index::is_partial(open)) {
            let (rows, pages) = (form.reltuples, form.relpages as u32);
            let sampled_table_pages = sample.map_or(0, |own| own.table_pages);
            reader.facts.details.push(Detail::PartialIndex { rows, pages, sampled_table_pages });
        }
    });
    attributes.set(Attribute::Keys, conditions.len() as f64);
    let is_unbounded = !attributes.has(Attribute::IndexNotBtree)
        && !conditions.is_empty()
        && !conditions.iter().copied().any(may_bound_first_column);
    attributes.flag(Attribute::IndexUnbounded, is_unbounded);

    let scope = &mut *reader.scope;
    let arrays =
        conditions.iter().filter_map(|condition| condition.cast::<pg_sys::ScalarArrayOpExpr>());
    let length = |array: Node| {
        array_length(array)
            .or_else(|| scope.bound_array_length(array))
            .or_else(|| scope.query_array_length(array))
    };
    if compat::LISTS_SHARE_LEAVES
        && method == IndexMethod::Btree
        && let Some(test) = arrays.clone().next()
    {
        let is_only_bound = conditions.len() == 1 && !is_unbounded;
        let span = list!(test, args).nth(1).filter(|_| is_only_bound).and_then(integer_span);
        reader.facts.details.push(Detail::SharedLeaves { span });
    }
    if compat::SKIPS_KEYS && method == IndexMethod::Btree && (is_unbounded || conditions.len() > 1)
    {
        reader.facts.details.push(Detail::MaySkip);
    }
    let array_lengths = arrays.map(|test| list!(test, args).nth(1).and_then(length)).collect();
    reader.facts.details.push(Detail::ScannedIndex {
        is_hypothetical: built.is_none(),
        keys: key_columns(index, table.rd_id).map(|key| scope.catalog.column(key)).collect(),
        array_lengths,
        method,
        stored_type: types[0],
        input_type: types[1],
        leaves,
    });
}

/// Lists the columns whose statistics describe the keys of an index.
pub fn key_columns(index: Oid, table: Oid) -> impl Iterator<Item = Column> {
    catalog::index_columns(index).into_iter().zip(1..).map(move |(number, position)| match number {
        // ANALYZE keeps the statistics of an indexed expression under the index itself.
        0 => Column { relation: index, number: position },
        _ => Column { relation: table, number },
    })
}

/// Returns how many integers lie from the least to the greatest of a constant array.
fn integer_span(array: Node) -> Option<f32> {
    array_length(array).filter(|&length| length <= MAX_READ_VALUES)?;
    let (element, values) = array_elements(array.cast()?)?;
    let integers = || values.iter().filter_map(|&value| integer_datum(value, element));
    Some(integers().max()?.abs_diff(integers().min()?) as f32 + 1.0)
}

fn may_bound_first_column(condition: Node) -> bool {
    let subject = operands(condition).into_iter().flat_map(flattened).next();
    let subject = subject.and_then(without_relabel);
    subject.and_then(Ref::cast::<pg_sys::Var>).is_none_or(|var| var.varattno == 1)
}
