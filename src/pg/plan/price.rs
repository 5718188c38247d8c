//! What one call of a compiled function takes.
//!
//! The times are roughly what the common functions added to a scan of short and of long values, on
//! the machine that the nominal prices are from; the others are guessed from their like. They fix
//! only a function's weight within its kind of [`Step`]: what a kind costs on a server is learned there.

use pgrx::pg_sys::{self, Oid};
use resource_model::plan::Step;

use crate::pg::ffi::catalog;

/// How much a function is given to work on.
#[derive(Clone, Copy, Default)]
pub struct Size {
    /// Of the longest value.
    pub bytes: f64,
    /// Scalars in all values, counting those inside a row or a document.
    pub fields: f64,
}

/// In nanoseconds.
#[derive(Clone, Copy)]
pub struct Price {
    pub step: Step,
    call: f64,
    byte: f64,
    field: f64,
}

impl Price {
    pub fn one(step: Step) -> Self {
        Self::times(step, 1.0)
    }

    pub fn times(step: Step, count: f64) -> Self {
        price(step, count * step.nominal_ns(), 0.0)
    }

    fn per_field(self, field: f64) -> Self {
        Self { field, ..self }
    }

    /// How many steps of its kind a call is worth.
    pub fn count(self, size: Size) -> f64 {
        (self.call + self.byte * size.bytes + self.field * size.fields) / self.step.nominal_ns()
    }
}

pub const SEQUENCE: Price = price(Step::Builtin, 320.0, 0.0);

const fn price(step: Step, call: f64, byte: f64) -> Price {
    Price { step, call, byte, field: 0.0 }
}

/// Whether `name` fits one of the patterns, which are apart by spaces and may start or end in `*`.
fn fits(name: &str, patterns: &str) -> bool {
    patterns.split(' ').any(|pattern| {
        let core = pattern.trim_matches('*');
        match (pattern.starts_with('*'), pattern.ends_with('*')) {
            (true, true) => name.contains(core),
            (true, false) => name.ends_with(core),
            (false, true) => name.starts_with(core),
            (false, false) => name == core,
        }
    })
}

/// `cost` is the function's `procost`.
pub fn of_function(name: &str, arguments: &[Oid], result: Oid, cost: f64) -> Price {
    use Step::*;
    let types = || arguments.iter().copied().chain([result]);
    let involves = |wanted: &[Oid]| types().any(|oid| wanted.contains(&oid));
    let is = |patterns| fits(name, patterns);
    let compares = result == pg_sys::BOOLOID;
    match () {
        () if is("to_tsvector ts_headline ts_match_t* *similarity*") => price(Regex, 200.0, 110.0),
        () if is("*to_tsquery") => price(Regex, 1500.0, 0.0),
        // The unit of `procost` is the cheapest operator.
        () if cost > 1.0 => price(Builtin, 80.0 + cost * Fixed.nominal_ns(), 0.0),
        () if is("regexp_split* regexp_matches") => price(Regex, 200.0, 45.0),
        () if is("regexp_replace") => price(Regex, 550.0, 15.0),
        () if is("*regex* similar*") => price(Regex, 350.0, 7.0),
        () if is("*iclike *icnlike") => price(CaseFold, 220.0, 6.5),
        () if is("*like") => price(Like, 35.0, 1.5),
        () if is("md5 sha*") => price(Builtin, 1000.0, 2.0),
        () if is("gen_random_uuid uuid_generate* uuidv*") => price(Builtin, 950.0, 0.0),
        () if involves(&[pg_sys::JSONBOID, pg_sys::JSONOID]) => of_json(name),
        () if is("to_char to_date to_number timezone") => price(Convert, 220.0, 0.0),
        () if is("extract date_part date_trunc *_interval age to_timestamp") => {
            price(Convert, 100.0, 0.0)
        }
        () if involves(&[pg_sys::NUMERICOID]) => match () {
            () if compares => Price::one(NumericCompare),
            () if is("*div *mod *sqrt") => price(NumericDivide, 140.0, 0.0),
            () if is("*ln *log *exp *pow *power") => price(NumericDivide, 2500.0, 0.0),
            () if involves(&[pg_sys::FLOAT4OID, pg_sys::FLOAT8OID]) => price(Convert, 300.0, 0.0),
            () => Price::one(NumericArithmetic),
        },
        () if is("array_to_string") => price(TextFunction, 30.0, 9.0),
        () if involves(&[
            pg_sys::TEXTOID,
            pg_sys::BPCHAROID,
            pg_sys::VARCHAROID,
            pg_sys::BYTEAOID,
        ]) =>
        {
            of_text(name, compares)
        }
        () if is("array_length array_lower array_upper array_ndims") => price(Builtin, 40.0, 0.0),
        () if is("array*") => price(Builtin, 30.0, 1.8),
        () if is("nextval") => SEQUENCE,
        () if is("network_*") => price(Builtin, 20.0, 0.0),
        () if types().any(catalog::has_variable_length) => price(Builtin, 60.0, 0.3),
        // Whatever crosses between local time and UTC looks the time zone up.
        () if involves(&[pg_sys::TIMESTAMPTZOID])
            && involves(&[pg_sys::DATEOID, pg_sys::TIMESTAMPOID]) =>
        {
            price(Convert, 60.0, 0.0)
        }
        () if is("*sqrt ln dlog* log* *exp *pow power *sin *cos *tan atan2 *distance") => {
            price(Builtin, 40.0, 0.0)
        }
        () => Price::one(Fixed),
    }
}

fn of_text(name: &str, compares: bool) -> Price {
    use Step::*;
    let is = |patterns| fits(name, patterns);
    match () {
        () if compares && is("*eq *ne *eqname *eqtext *nename *netext") => Price::one(TextCompare),
        () if compares && is("*lt *le *gt *ge") => Price::one(CollatedCompare),
        () if is("lower upper initcap") => price(CaseFold, 150.0, 5.5),
        () if is("substr* left split_part starts_with octet_length") => {
            price(TextFunction, 55.0, 0.0)
        }
        () if is("textcat text") => price(TextFunction, 35.0, 0.4),
        () if is("concat* format") => price(TextFunction, 50.0, 0.5).per_field(35.0),
        () if is("string_to_* reverse") => price(TextFunction, 100.0, 6.0),
        () if is("translate") => price(TextFunction, 50.0, 27.0),
        () => price(TextFunction, 45.0, 2.0),
    }
}

fn of_json(name: &str) -> Price {
    use Step::Json;
    let is = |patterns| fits(name, patterns);
    match () {
        () if is("to_jsonb") => price(Json, 0.0, 0.0).per_field(300.0),
        () if is("jsonb_build_*") => price(Json, 50.0, 0.0).per_field(160.0),
        () if is("*to_json json_build_*") => price(Json, 50.0, 2.0).per_field(130.0),
        // Unlike jsonb, it is parsed anew by every call.
        () if is("json_*") => price(Json, 200.0, 6.0),
        () if is("jsonb_concat jsonb_pretty *populate* *to_record*") => price(Json, 100.0, 10.0),
        () if is("jsonb_set* jsonb_insert jsonb_delete* *strip_nulls *elements* *each*") => {
            price(Json, 150.0, 4.0)
        }
        () if is("jsonb_path_*") => price(Json, 300.0, 1.0),
        () => price(Json, 100.0, 0.5),
    }
}

/// What an aggregate does with each row, beyond a usual transition.
pub fn of_aggregate(name: &str) -> Option<Price> {
    let is = |patterns| fits(name, patterns);
    match () {
        () if is("jsonb_*") => Some(price(Step::Json, 0.0, 1.0).per_field(380.0)),
        () if is("json_*") => Some(price(Step::Json, 0.0, 4.0).per_field(100.0)),
        () if is("array_agg string_agg") => Some(price(Step::TextFunction, 0.0, 1.0)),
        () => None,
    }
}

/// For a function that takes a value apart, the usual bytes of that value for each row returned.
pub fn bytes_per_row(name: &str) -> Option<f64> {
    let is = |patterns| fits(name, patterns);
    match () {
        () if is("unnest *_to_table") => Some(8.0),
        () if is("*_each* *_object_keys") => Some(20.0),
        () if is("*_array_elements*") => Some(35.0),
        () if is("*_recordset") => Some(80.0),
        () => None,
    }
}

/// Turning a value of the type into text.
pub fn of_output(type_oid: Oid) -> Price {
    use Step::*;
    match type_oid {
        pg_sys::NUMERICOID => price(NumericArithmetic, 60.0, 0.0),
        pg_sys::FLOAT4OID | pg_sys::FLOAT8OID | pg_sys::DATEOID | pg_sys::TIMEOID => {
            price(Convert, 80.0, 0.0)
        }
        pg_sys::TIMESTAMPOID | pg_sys::TIMESTAMPTZOID | pg_sys::INTERVALOID | pg_sys::UUIDOID => {
            price(Convert, 160.0, 0.0)
        }
        pg_sys::JSONBOID => price(Json, 60.0, 6.5),
        pg_sys::TEXTOID | pg_sys::VARCHAROID | pg_sys::BPCHAROID | pg_sys::JSONOID => {
            Price::one(TextCompare)
        }
        _ if catalog::has_variable_length(type_oid) => price(Builtin, 60.0, 7.0),
        _ => Price::times(Fixed, 4.0),
    }
}

/// Parsing one, which for most types takes about as long as printing it.
pub fn of_input(type_oid: Oid) -> Price {
    match type_oid {
        pg_sys::JSONBOID => price(Step::Json, 550.0, 12.0),
        pg_sys::NUMERICOID | pg_sys::DATEOID => price(Step::Convert, 170.0, 0.0),
        _ => of_output(type_oid),
    }
}
