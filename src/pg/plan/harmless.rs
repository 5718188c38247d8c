//! Says which conditions may be run on values that the statement itself might never give them.
//!
//! Such a condition calls only the server's own functions, and only those that read no user table,
//! change nothing, and take time and memory in proportion to the length of their arguments. The
//! planner's selectivity functions must raise no error on it either, because they pin catalog rows.

use pgrx::pg_sys::{self, NodeTag, Oid};
use resource_model::facts::DataType;

use super::catalog_facts::{INTERNAL_LANGUAGE, data_type};
use super::constant::{constant_bytes, text_constant};
use crate::pg::ffi::catalog::{self, Column};
use crate::pg::ffi::node::{Node, call_parts, descendants, follow, nodes};

/// A condition of more nodes than this is not run. Guessed.
const MAX_NODES: usize = 50;
/// Nor is one with a longer constant than this, which may be a whole IN list. Guessed.
const MAX_CONSTANT_BYTES: usize = 4096;
/// Nor is a product or a quotient with a longer numeric than this, which has 20 digits. Guessed.
const MAX_FACTOR_BYTES: usize = 16;

/// The functions that are allowed besides leakproof comparisons, and those on numbers or times of fixed
/// length. Their arguments must be scalars, which leaves out their namesakes for ranges.
const NAMES: &str = "lower upper btrim ltrim rtrim length char_length character_length octet_length \
    left right substr split_part strpos position text textcat \
    textlike textnlike texticlike texticnlike bpcharlike bpcharnlike bpchariclike bpcharicnlike \
    namelike namenlike nameiclike nameicnlike extract date_part date_trunc to_char now \
    numeric int4 int8 float8 abs round trunc floor ceil numeric_add numeric_sub \
    numeric_eq numeric_ne numeric_lt numeric_le numeric_gt numeric_ge \
    jsonb_object_field jsonb_object_field_text jsonb_array_element jsonb_array_element_text jsonb_exists jsonb_typeof \
    enum_eq enum_ne enum_lt enum_le enum_gt enum_ge";

/// Returns the column that a condition or a key is on, if it has just one and is harmless. `resolve` gives
/// the table column of a reference.
pub fn only_column<'a>(
    condition: Node<'a>,
    resolve: impl Fn(Node<'a>) -> Option<Column>,
) -> Option<Column> {
    let mut found = None;
    for (count, node) in descendants(condition).enumerate() {
        if let Some(reference) = node.cast::<pg_sys::Var>() {
            let column = resolve(node).filter(|_| is_scalar(reference.vartype))?;
            if column.number <= 0 || found.replace(column).is_some_and(|other| other != column) {
                return None;
            }
        } else if count >= MAX_NODES || !is_harmless(node) {
            return None;
        }
    }
    found
}

/// Returns whether the expression is a date or a time that is harmless and has no column, such as
/// `now() - interval '1 day'`.
pub fn is_fixed_time(expression: Node) -> bool {
    is_time(catalog::expression_type(expression))
        && descendants(expression)
            .enumerate()
            .all(|(count, node)| count < MAX_NODES && is_harmless(node))
}

fn is_harmless(node: Node) -> bool {
    use NodeTag::*;
    if let Some((function, arguments)) = call_parts(node) {
        // A user's operator can name any function as its negator or its estimator.
        let is_built_in =
            node.cast::<pg_sys::OpExpr>().is_none_or(|own| catalog::is_built_in(own.opno));
        // The planner evaluates a call without a column. Only one that gives or takes a time is sure
        // not to fail now if it did not fail then.
        let is_on_time = nodes(arguments).chain([node]).map(catalog::expression_type).any(is_time);
        is_built_in
            && (is_harmless_function(function)
                || nodes(arguments).nth(1).is_some_and(|second| is_harmless_with(function, second)))
            && (is_on_time || has_column(node))
    } else if let Some(test) = node.cast::<pg_sys::ScalarArrayOpExpr>() {
        let is_pattern =
            catalog::function_name(test.opfuncid).is_none_or(|name| name.ends_with("like"));
        [test.opno, test.hashfuncid, test.negfuncid].into_iter().all(catalog::is_built_in)
            && is_harmless_function(test.opfuncid)
            && !is_pattern
    } else if let Some(constant) = node.cast::<pg_sys::Const>() {
        // A pattern that ends in its escape character fails on some values.
        constant_bytes(constant) <= MAX_CONSTANT_BYTES
            && !text_constant(node).is_some_and(|text| text.ends_with(b"\\"))
    } else if let Some(cast) = node.cast::<pg_sys::CoerceViaIO>() {
        let from = follow!(cast, arg).map(|value| catalog::expression_type(value.node()));
        let is_plain = |from| data_type(from) != DataType::OtherFixed || is_enum(from);
        let is_parsed = |from| {
            use DataType::*;
            let is_number =
                matches!(data_type(cast.resulttype), Boolean | Integer | Bigint | Double);
            // The planner would evaluate one without a column, and might fail on it.
            data_type(from) == Text && is_number && has_column(node)
        };
        from.is_some_and(|from| match data_type(cast.resulttype) {
            DataType::Text => is_scalar(from) && is_plain(from),
            _ => is_parsed(from),
        })
    } else {
        matches!(
            node.tag(),
            T_List
                | T_BoolExpr
                | T_RelabelType
                | T_NullTest
                | T_BooleanTest
                | T_CoalesceExpr
                | T_CaseExpr
                | T_CaseWhen
                | T_CaseTestExpr
                | T_SQLValueFunction
        )
    }
}

/// Returns whether a function that may be slow is harmless with this constant as its second argument.
fn is_harmless_with(function: Oid, second: Node) -> bool {
    use pg_sys::{
        F_JSONB_EXTRACT_PATH, F_JSONB_EXTRACT_PATH_TEXT, F_NAMEICREGEXEQ, F_NAMEICREGEXNE,
        F_NAMEREGEXEQ, F_NAMEREGEXNE, F_NUMERIC_DIV, F_NUMERIC_MUL,
    };
    let Some(constant) = second.cast::<pg_sys::Const>() else { return false };
    match function.to_u32() {
        // A name is short, so only a back reference or a lookaround could make a match slow.
        F_NAMEREGEXEQ | F_NAMEREGEXNE | F_NAMEICREGEXEQ | F_NAMEICREGEXNE => {
            let refers_back = |pair: &[u8]| pair[0] == b'\\' && pair[1].is_ascii_digit();
            let looks_around = |three: &[u8]| matches!(three, [b'(', b'?', b'=' | b'!' | b'<']);
            text_constant(second).is_some_and(|text| {
                !text.windows(2).any(refers_back) && !text.windows(3).any(looks_around)
            })
        }
        F_NUMERIC_MUL | F_NUMERIC_DIV => constant_bytes(constant) <= MAX_FACTOR_BYTES,
        F_JSONB_EXTRACT_PATH | F_JSONB_EXTRACT_PATH_TEXT => true,
        _ => false,
    }
}

fn has_column(node: Node) -> bool {
    descendants(node).take(MAX_NODES).any(|own| own.tag() == NodeTag::T_Var)
}

fn is_harmless_function(function: Oid) -> bool {
    let judge = |form: &pg_sys::FormData_pg_proc, arguments: &[Oid]| {
        let name = catalog::name_bytes(&form.proname);
        let types = || arguments.iter().copied().chain([form.prorettype]);
        let is_listed =
            || NAMES.split(' ').any(|own| own.as_bytes() == name) && types().all(is_scalar);
        let is_plain = |own| {
            let own = data_type(own);
            !own.has_variable_length()
                && !matches!(own, DataType::OtherFixed | DataType::Name | DataType::Internal)
        };
        let is_pure = match form.provolatile as u8 {
            pg_sys::PROVOLATILE_IMMUTABLE => types().all(is_plain),
            // The stable functions of dates and times depend only on the time zone.
            pg_sys::PROVOLATILE_STABLE => {
                !arguments.is_empty() && arguments.iter().copied().all(is_time)
            }
            _ => false,
        };
        // `pg_table_is_visible` and its like read only the system caches, and return NULL for an unknown OID.
        let tests_visibility = arguments == [pg_sys::OIDOID] && name.ends_with(b"_is_visible");
        let is_comparison = form.proleakproof && form.prorettype == pg_sys::BOOLOID;
        form.prolang.to_u32() == INTERNAL_LANGUAGE
            && !form.proretset
            && (is_comparison || is_pure || tests_visibility || is_listed())
    };
    catalog::is_built_in(function) && catalog::function(function, judge) == Some(true)
}

fn is_time(type_oid: Oid) -> bool {
    use DataType::*;
    matches!(data_type(type_oid), Date | Time | Timestamp | TimestampTz | Interval)
}

/// Returns whether the type is a number, a text, jsonb or of fixed length.
fn is_scalar(type_oid: Oid) -> bool {
    let own = data_type(type_oid);
    !own.has_variable_length()
        || matches!(own, DataType::Numeric | DataType::Text | DataType::Jsonb)
}

fn is_enum(type_oid: Oid) -> bool {
    catalog::type_of(type_oid, |form| form.typtype as u8 == pg_sys::TYPTYPE_ENUM) == Some(true)
}
