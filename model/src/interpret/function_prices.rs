//! What one call of a function takes.
//!
//! A price only fixes a function's weight within its kind of [`Step`]. What each kind costs on a
//! server is learned there. A function that is not built in, or that is costly or runs queries, has
//! a price of its own to learn instead.
//!
//! The times of the common functions were measured, as what each added to a scan of short and of
//! long values on a loaded machine. The others are guessed from functions like them.

use std::cell::RefCell;
use std::collections::HashMap;

use super::value_sizes::Size;
use crate::facts::{DataType, Function, FunctionName, Language};
use crate::plan::{CallKind, Step};
use crate::util::Digest;

/// What a function in SQL or a procedural language takes for each unit of its COST, which is 100 by
/// default. Guessed.
const INTERPRETED_COST_NS: f64 = 20.0;
/// What a call of such a function reads. Guessed.
const INTERPRETED_READS: f64 = 0.2;
/// The reads of one that is declared IMMUTABLE, which the server does not enforce. Guessed.
const IMMUTABLE_READS: f64 = 0.005;
/// A compiled function with a COST above the default is taken to need this, and
/// [`COMPILED_COST_NS`] times the square root of that COST. Authors declare a COST to steer the
/// planner, and the times of their functions differ far less. Both are guessed.
const COSTED_CALL_NS: f64 = 80.0;
const COMPILED_COST_NS: f64 = 15.0;
/// What a call of a compiled function is taken to read, which only has to be above zero for a
/// factor on it to be learned. Guessed.
const COMPILED_READS: f64 = 1e-3;
/// The `Fixed` steps of printing or parsing a value of fixed length, such as an integer. Guessed.
const FIXED_TYPE_IO_STEPS: f64 = 4.0;
/// A process remembers the prices of this many functions, and then starts afresh. Guessed.
const MAX_CACHED_FUNCTIONS: usize = 4096;

/// The bytes of an argument for each row that a set-returning function makes of it, by the
/// function's name. All are guessed.
const BYTES_PER_RETURNED_ROW: [(&str, f64); 4] = [
    ("unnest *_to_table", 8.0),
    ("*_each* *_object_keys", 20.0),
    ("*_array_elements*", 35.0),
    ("*_recordset", 80.0),
];

/// The built-in functions that run queries or read files, with the microseconds and the reads of
/// one call. All are guessed. Those with a hundredth of a read look only in the system caches.
const QUERYING_FUNCTIONS: [(&str, f64, f64); 8] = [
    ("pg_get_viewdef pg_get_ruledef", 150.0, 8.0),
    ("pg_get_constraintdef pg_get_triggerdef pg_get_serial_sequence", 10.0, 3.0),
    ("pg_get_*def* pg_get_expr pg_get_function_*", 4.0, 0.01),
    ("pg_describe_object pg_identify_object*", 4.0, 0.2),
    ("*_description", 8.0, 3.0),
    (
        "*_relation_size pg_table_size pg_indexes_size pg_database_size pg_tablespace_size",
        15.0,
        0.2,
    ),
    ("pg_ls_* pg_read_*", 100.0, 0.0),
    ("*_to_xml* ts_stat ts_rewrite lo_* loread lowrite", 1000.0, 100.0),
];

/// The functions of contrib that run a query, or whose arguments say how long they are to take, with
/// the microseconds of one call. Those of `crypt` and `pgp_*` were measured with the default salt and
/// options, and the others are guessed.
const OPAQUE_CONTRIB_FUNCTIONS: [(&str, f64); 3] = [
    ("crypt", 4000.0),
    ("pgp_sym_* pgp_pub_*", 400.0),
    ("dblink* crosstab* connectby xpath_table", 1000.0),
];

/// A regular expression that starts with `^` fails on the first characters of most texts. It has still
/// converted the whole text to wide characters.
pub const ANCHORED_REGEX: Price = Price { byte_ns: 1.5, ..call_ns(Step::Regex, 200.0) };

pub const NEXTVAL: Price = call_ns(Step::Builtin, 320.0);
/// A sequence has its page read for each value, unless it has a CACHE. Identity columns share this key.
pub const IDENTITY: LearnedFunction =
    LearnedFunction { key: Digest(1), kind: CallKind::Measured, reads_per_call: 1.0 };

/// The time of one call.
#[derive(Clone, Copy)]
pub struct Price {
    pub step: Step,
    call_ns: f64,
    byte_ns: f64,
    field_ns: f64,
}

const fn call_ns(step: Step, call_ns: f64) -> Price {
    Price { step, call_ns, byte_ns: 0.0, field_ns: 0.0 }
}

impl Price {
    /// Returns the price of a call that takes just one step of this kind.
    pub fn one(step: Step) -> Self {
        Self::of_steps(step, 1.0)
    }

    fn of_steps(step: Step, count: f64) -> Self {
        call_ns(step, count * step.nominal_ns())
    }

    fn byte_ns(self, byte_ns: f64) -> Self {
        Self { byte_ns, ..self }
    }

    fn field_ns(self, field_ns: f64) -> Self {
        Self { field_ns, ..self }
    }

    /// Returns how many steps of its kind a call on arguments of this size is worth.
    pub fn steps(self, size: Size) -> f64 {
        self.nanoseconds(size) / self.step.nominal_ns()
    }

    pub fn nanoseconds(self, size: Size) -> f64 {
        self.call_ns + self.byte_ns * size.bytes + self.field_ns * size.fields
    }
}

/// Everything that is guessed about one function.
#[derive(Clone, Copy)]
pub struct FunctionCosts {
    pub call: Price,
    /// What an aggregate does with each row beyond a usual transition, if anything.
    pub transition: Option<Price>,
    /// Set for a function that takes its argument apart into rows.
    pub bytes_per_returned_row: Option<f64>,
    /// Set for a function whose price is learned by itself, and for which `call` is only a prior.
    pub learned: Option<LearnedFunction>,
    pub needs: Needs,
}

/// How much of a long value a function needs.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Needs {
    Whole,
    /// It takes a slice, which is usually short and at the start.
    Start,
    /// The size is in the value's header, or in its TOAST pointer.
    Size,
}

#[derive(Clone, Copy)]
pub struct LearnedFunction {
    pub key: Digest,
    pub kind: CallKind,
    pub reads_per_call: f64,
}

impl FunctionCosts {
    pub fn of(function: &Function) -> Self {
        thread_local! {
            /// Matching a name against all the patterns would take longer than the rest of
            /// interpreting a small plan.
            static CACHE: RefCell<HashMap<Digest, FunctionCosts>> = RefCell::default();
        }
        let name = match &function.name {
            FunctionName::Compiled(name) => Digest::default().bytes(name),
            FunctionName::Interpreted(name) => *name,
        };
        let name = name.then(function.source).number(function.language as u64);
        let key = types(function)
            .fold(name.number(function.cost.to_bits().into()), |key, data_type| {
                key.number(data_type as u64)
            });
        CACHE.with_borrow_mut(|cache| {
            if cache.len() >= MAX_CACHED_FUNCTIONS {
                cache.clear();
            }
            *cache.entry(key).or_insert_with(|| Self::guess(function, key))
        })
    }

    fn guess(function: &Function, key: Digest) -> Self {
        let (name, cost) = (function.compiled_name(), f64::from(function.cost));
        let querying = QUERYING_FUNCTIONS.iter().find(|(patterns, ..)| matches(name, patterns));
        let (call, learned) = match (function.language, querying) {
            (Language::C, _) => {
                match OPAQUE_CONTRIB_FUNCTIONS.iter().find(|(patterns, _)| matches(name, patterns))
                {
                    Some(&(_, microseconds)) => (
                        call_ns(Step::Opaque, 1e3 * microseconds),
                        Some((CallKind::Opaque, IMMUTABLE_READS)),
                    ),
                    None => (compiled_call(function), Some((CallKind::Compiled, COMPILED_READS))),
                }
            }
            (_, Some(&(_, microseconds, reads))) => {
                (call_ns(Step::Opaque, 1e3 * microseconds), Some((CallKind::Querying, reads)))
            }
            (Language::Interpreted | Language::InterpretedImmutable, None) => {
                let is_immutable = function.language == Language::InterpretedImmutable;
                let reads = if is_immutable { IMMUTABLE_READS } else { INTERPRETED_READS };
                (call_ns(Step::Opaque, INTERPRETED_COST_NS * cost), Some((CallKind::Opaque, reads)))
            }
            (Language::Internal, None) if name == "nextval" => {
                (NEXTVAL, Some((IDENTITY.kind, IDENTITY.reads_per_call)))
            }
            (Language::Internal, None) if reads_system_caches(function) => {
                (compiled_call(function), Some((CallKind::CacheLookup, 0.0)))
            }
            // What these read only fills the system caches, once for a connection.
            (Language::Internal, None) => {
                (compiled_call(function), (cost > 1.0).then_some((CallKind::Measured, 0.0)))
            }
        };
        // A user's function that returns a set for an array is taken to do as `unnest` does.
        let takes_array =
            function.language.is_interpreted() && function.arguments == [DataType::Array];
        let name = if takes_array { "unnest" } else { name };
        let returned = BYTES_PER_RETURNED_ROW.iter().find(|(patterns, _)| matches(name, patterns));
        Self {
            call,
            learned: learned.map(|(kind, reads_per_call)| LearnedFunction {
                key,
                kind,
                reads_per_call,
            }),
            transition: transition(name),
            needs: needs(function),
            bytes_per_returned_row: returned.map(|&(_, bytes)| bytes),
        }
    }
}

fn needs(function: &Function) -> Needs {
    let is = |patterns| {
        function.language == Language::Internal && matches(function.compiled_name(), patterns)
    };
    match () {
        () if is("octet_length pg_column_*") => Needs::Size,
        () if is("length") && function.arguments == [DataType::Bytea] => Needs::Size,
        // With a second argument of type text, `substring` matches a pattern.
        () if is("substr* left") && function.arguments.get(1) == Some(&DataType::Integer) => {
            // Without a length, it returns all the rest.
            if is("left") || function.arguments.len() > 2 { Needs::Start } else { Needs::Whole }
        }
        () if is("starts_with") => Needs::Start,
        () => Needs::Whole,
    }
}

fn reads_system_caches(function: &Function) -> bool {
    let names = "has_*_privilege pg_has_role *_is_visible pg_get_userbyid format_type";
    matches(function.compiled_name(), names)
}

fn types(function: &Function) -> impl Iterator<Item = DataType> {
    function.arguments.iter().copied().chain([function.result])
}

/// Tests `name` against patterns that are separated by spaces, and may start or end with `*`, or
/// have one inside.
fn matches(name: &str, patterns: &str) -> bool {
    patterns.split(' ').any(|pattern| {
        let core = pattern.trim_matches('*');
        if let Some((start, end)) = core.split_once('*') {
            return name.strip_prefix(start).is_some_and(|rest| rest.contains(end));
        }
        match (pattern.starts_with('*'), pattern.ends_with('*')) {
            (true, true) => name.contains(core),
            (true, false) => name.ends_with(core),
            (false, true) => name.starts_with(core),
            (false, false) => name == core,
        }
    })
}

/// Prices a function by its name in `pg_proc`, or else by its types. The first rule that fits wins.
fn compiled_call(function: &Function) -> Price {
    use DataType as Type;
    use Step::*;
    let (name, cost) = (function.compiled_name(), f64::from(function.cost));
    let is = |patterns| matches(name, patterns);
    let involves = |wanted: &[Type]| types(function).any(|own| wanted.contains(&own));
    let compares = function.result == Type::Boolean;
    match () {
        () if is("to_tsvector ts_headline ts_match_t* *similarity*") => {
            call_ns(Regex, 200.0).byte_ns(110.0)
        }
        () if is("*to_tsquery") => call_ns(Regex, 1500.0),
        () if reads_system_caches(function) => call_ns(Builtin, 200.0),
        () if cost > 1.0 => call_ns(Builtin, COSTED_CALL_NS + COMPILED_COST_NS * cost.sqrt()),
        () if is("regexp_split* regexp_matches") => call_ns(Regex, 200.0).byte_ns(45.0),
        // The flags of a replacement nearly always ask for every match.
        () if is("regexp_count") || is("regexp_replace") && function.arguments.len() > 3 => {
            call_ns(Regex, 1600.0).byte_ns(22.0)
        }
        // These have to find where the match and its groups lie. A text tells `substring` a pattern.
        () if is("regexp_match regexp_substr regexp_instr")
            || is("substring") && function.arguments.get(1) == Some(&Type::Text) =>
        {
            call_ns(Regex, 750.0).byte_ns(11.0)
        }
        () if is("regexp_replace") => call_ns(Regex, 550.0).byte_ns(15.0),
        () if is("*regex* similar*") => call_ns(Regex, 350.0).byte_ns(7.0),
        () if is("*iclike *icnlike") => call_ns(CaseFold, 220.0).byte_ns(6.5),
        () if is("*like") => call_ns(Like, 35.0).byte_ns(1.5),
        () if is("md5 sha*") => call_ns(Builtin, 1000.0).byte_ns(2.0),
        () if is("gen_random_uuid uuid_generate* uuidv*") => call_ns(Builtin, 950.0),
        () if involves(&[Type::Jsonb, Type::Json]) => json_call(name),
        () if is("to_char to_date to_number timezone") => call_ns(Convert, 220.0),
        () if is("extract date_part date_trunc *_interval age to_timestamp") => {
            call_ns(Convert, 100.0)
        }
        () if involves(&[Type::Numeric]) => match () {
            () if compares => Price::one(NumericCompare),
            () if is("*div *mod *sqrt") => call_ns(NumericDivide, 140.0),
            () if is("*log log10") => call_ns(NumericDivide, 12_000.0),
            () if is("*ln *exp *pow *power") => call_ns(NumericDivide, 2500.0),
            () if involves(&[Type::Real, Type::Double]) => call_ns(Convert, 300.0),
            () => Price::one(NumericArithmetic),
        },
        () if is("array_to_string") => call_ns(TextFunction, 30.0).byte_ns(9.0),
        () if involves(&[Type::Text, Type::Bytea, Type::Name]) => text_call(name, compares),
        () if is("array_length array_lower array_upper array_ndims") => call_ns(Builtin, 40.0),
        () if is("array*") => call_ns(Builtin, 30.0).byte_ns(1.8),
        () if is("network_*") => call_ns(Builtin, 20.0),
        () if types(function).any(Type::has_variable_length) => call_ns(Builtin, 60.0).byte_ns(0.3),
        // A conversion between local time and UTC looks the time zone up.
        () if involves(&[Type::TimestampTz]) && involves(&[Type::Date, Type::Timestamp]) => {
            call_ns(Convert, 60.0)
        }
        () if is("*sqrt ln dlog* log* *exp *pow power *sin *cos *tan atan2 *distance") => {
            call_ns(Builtin, 40.0)
        }
        () => Price::one(Fixed),
    }
}

fn text_call(name: &str, compares: bool) -> Price {
    use Step::*;
    let is = |patterns| matches(name, patterns);
    match () {
        () if compares && is("*eq *ne *eqname *eqtext *nename *netext") => Price::one(TextCompare),
        () if compares && is("*lt *le *gt *ge") => Price::one(CollatedCompare),
        () if is("lower upper initcap") => call_ns(CaseFold, 150.0).byte_ns(5.5),
        () if is("substr* left split_part starts_with octet_length") => call_ns(TextFunction, 55.0),
        () if is("textcat text") => call_ns(TextFunction, 35.0).byte_ns(0.4),
        () if is("concat* format") => call_ns(TextFunction, 50.0).byte_ns(0.5).field_ns(35.0),
        () if is("string_to_* reverse") => call_ns(TextFunction, 100.0).byte_ns(6.0),
        () if is("translate") => call_ns(TextFunction, 50.0).byte_ns(27.0),
        () => call_ns(TextFunction, 45.0).byte_ns(2.0),
    }
}

fn json_call(name: &str) -> Price {
    use Step::Json;
    let is = |patterns| matches(name, patterns);
    match () {
        () if is("to_jsonb") => call_ns(Json, 0.0).field_ns(300.0),
        () if is("jsonb_build_*") => call_ns(Json, 50.0).field_ns(160.0),
        () if is("*to_json json_build_*") => call_ns(Json, 50.0).byte_ns(2.0).field_ns(130.0),
        // A json value is text, which every call parses anew.
        () if is("json_*") => call_ns(Json, 200.0).byte_ns(6.0),
        () if is("jsonb_concat jsonb_pretty *populate* *to_record*") => {
            call_ns(Json, 100.0).byte_ns(10.0)
        }
        () if is("jsonb_set* jsonb_insert jsonb_delete* *strip_nulls *elements* *each*") => {
            call_ns(Json, 150.0).byte_ns(4.0)
        }
        // A key is found by binary search.
        () if is("jsonb_object_field* jsonb_array_element* jsonb_extract_path* jsonb_exists") => {
            call_ns(Json, 130.0)
        }
        () if is("jsonb_path_*") => call_ns(Json, 300.0).byte_ns(1.0),
        () => call_ns(Json, 100.0).byte_ns(0.5),
    }
}

fn transition(aggregate: &str) -> Option<Price> {
    let is = |patterns| matches(aggregate, patterns);
    match () {
        () if is("jsonb_*") => Some(call_ns(Step::Json, 0.0).byte_ns(1.0).field_ns(380.0)),
        () if is("json_*") => Some(call_ns(Step::Json, 0.0).byte_ns(4.0).field_ns(100.0)),
        () if is("array_agg string_agg") => Some(call_ns(Step::TextFunction, 0.0).byte_ns(1.0)),
        () => None,
    }
}

/// Returns the price of the type's output function.
pub fn type_output(data_type: DataType) -> Price {
    use DataType as Type;
    use Step::*;
    match data_type {
        Type::Numeric => call_ns(NumericArithmetic, 60.0),
        Type::Real | Type::Double | Type::Date | Type::Time => call_ns(Convert, 80.0),
        Type::Timestamp | Type::TimestampTz | Type::Interval | Type::Uuid => {
            call_ns(Convert, 160.0)
        }
        Type::ObjectName => call_ns(Builtin, 450.0),
        Type::Jsonb => call_ns(Json, 60.0).byte_ns(6.5),
        Type::Text | Type::Json | Type::Name => Price::one(TextCompare),
        // Most of these, such as `oid` and `tid`, are printed with `snprintf`.
        Type::OtherFixed => call_ns(Convert, 70.0),
        _ if data_type.has_variable_length() => call_ns(Builtin, 60.0).byte_ns(7.0),
        _ => Price::of_steps(Fixed, FIXED_TYPE_IO_STEPS),
    }
}

/// Returns the price of the type's input function, which for most types is that of its output.
pub fn type_input(data_type: DataType) -> Price {
    match data_type {
        DataType::Jsonb => call_ns(Step::Json, 550.0).byte_ns(12.0),
        DataType::Numeric | DataType::Date => call_ns(Step::Convert, 170.0),
        _ => type_output(data_type),
    }
}
