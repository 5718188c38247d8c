//! Accepts a statement as pg_stat_statements or a driver has it, which the server itself may not.
//!
//! Text that the server accepts is analyzed as it stands. Otherwise each objection is mended in
//! turn, and if that fails, the server's error is raised for the text as far as it was mended.
//!
//! - `tokens` splits the text, and `attempt` catches the server's objections.
//! - `placeholders` rewrites `?`, `%s` and their like.
//! - `normalized` mends what pg_stat_statements has made invalid.
//! - `types` finds types for the parameters that have none.

mod attempt;
mod normalized;
mod placeholders;
mod tokens;
mod types;

use pgrx::PgSqlErrorCode::*;
use pgrx::pg_sys::{self, Oid};

use super::parameters::Parameters;
use super::parse::Statement;
use crate::error::Result;
use attempt::{Objection, attempt};
use tokens::{Tokens, is_one_of};
use types::Search;

/// A text with a higher `$n` than this is not mended. Derived from the protocol's limit.
const MAX_PARAMETERS: usize = 65_535;
/// The bytes of text that are analyzed at most in all attempts together, which bounds the time that
/// a long text can take. Guessed.
const MAX_ATTEMPTED_BYTES: usize = 20_000_000;

/// An analyzed and rewritten statement, in the current memory context.
pub struct Analyzed {
    pub statement: Statement,
    pub queries: *mut pg_sys::List,
    pub parameters: Parameters,
}

type Values<'a> = Option<&'a [Option<String>]>;

pub fn analyze(text: &str, values: Values) -> Result<Analyzed> {
    if !text.contains(['$', '?', '%', ':', '@']) {
        return analyze_as(text, &[], values);
    }
    let Ok(mut tokens) = attempt(|| Tokens::of(text.to_owned())) else {
        return analyze_as(text, &[], values);
    };
    if values.is_none() {
        tokens = normalized::with_arrays(tokens);
    }
    if placeholders::has_named_after_column(&tokens) {
        tokens = placeholders::numbered(&tokens).unwrap_or(tokens);
    }
    let mut attempts_left = types::MAX_ATTEMPTS.min(MAX_ATTEMPTED_BYTES / text.len());
    let mut has_matched_groups = false;
    while attempts_left > 0
        && (0..tokens.len()).all(|at| tokens.parameter(at) <= Some(MAX_PARAMETERS))
    {
        attempts_left -= 1;
        let types = known_types(&tokens, text, values);
        let mut try_types = |types: &[Oid]| attempt(|| analyze_as(&tokens.text, types, values));
        let objection = match try_types(&types) {
            Ok(done) => return done,
            Err(objection) => objection,
        };
        let mended = match objection.code {
            ERRCODE_SYNTAX_ERROR | ERRCODE_UNDEFINED_COLUMN => mend_syntax(&tokens, &objection),
            _ => {
                let types = with_null_tests_typed(&tokens, types);
                let mut search =
                    Search { tokens: &tokens, types, attempts_left, analyze: &mut try_types };
                let found = match (search.analyze)(&search.types) {
                    Ok(done) => return done,
                    Err(objection) => search.overcome(&mut vec![objection]),
                };
                attempts_left = search.attempts_left;
                match found {
                    Some(Ok(done)) => return done,
                    Some(Err(_)) if !std::mem::replace(&mut has_matched_groups, true) => {
                        normalized::with_groups_matched(&tokens)
                    }
                    _ => None,
                }
            }
        };
        let Some(mended) = mended else { break };
        tokens = mended;
    }
    analyze_as(&tokens.text, &known_types(&tokens, text, values), values)
}

fn analyze_as(text: &str, types: &[Oid], values: Values) -> Result<Analyzed> {
    let statement = Statement::parse(text)?;
    let (queries, types) = statement.analyze_with_parameters(types);
    Ok(Analyzed { parameters: Parameters::from_texts(&types, values)?, statement, queries })
}

/// Returns an entry for each parameter, which is `text` for one that the statement does not use.
/// Mending may have removed the last ones from `original`, and those still take their values.
fn known_types(tokens: &Tokens, original: &str, values: Values) -> Vec<Oid> {
    let used: Vec<usize> = (0..tokens.len())
        .filter_map(|at| tokens.parameter(at))
        .filter(|number| (1..=MAX_PARAMETERS).contains(number))
        .collect();
    let given = values
        .map(<[_]>::len)
        .filter(|count| tokens.text != original && original.contains(&format!("${count}")));
    let mut types = vec![pg_sys::TEXTOID; used.iter().copied().chain(given).max().unwrap_or(0)];
    used.into_iter().for_each(|number| types[number - 1] = pg_sys::InvalidOid);
    types
}

fn mend_syntax(tokens: &Tokens, objection: &Objection) -> Option<Tokens> {
    let literal =
        || normalized::with_literal_mended(tokens, tokens.at_position(objection.position)?);
    let at = tokens.at_position(objection.position);
    match objection.code {
        ERRCODE_SYNTAX_ERROR => literal().or_else(|| placeholders::numbered(tokens)),
        _ if tokens.near(at?, -1).ends_with(['@', '%']) => placeholders::numbered(tokens),
        _ => None,
    }
}

/// Gives the parameter in `$1 IS NULL OR a = $1` the type that it has without the first test, which
/// the server meets first and cannot infer a type from.
fn with_null_tests_typed(tokens: &Tokens, mut types: Vec<Oid>) -> Vec<Oid> {
    let tests: Vec<usize> = (0..tokens.len())
        .filter(|&at| tokens.parameter(at).is_some() && is_one_of(tokens.near(at, 1), "is"))
        .collect();
    if tests.is_empty() {
        return types;
    }
    let without = tokens.edited(tests.iter().map(|&at| (at..at + 1, "NULL".to_owned())));
    let infer = || {
        Some(
            Statement::parse(&without.text)
                .ok()?
                .analyze_with_parameters(&known_types(&without, "", None))
                .1,
        )
    };
    let inferred = attempt(infer).ok().flatten().unwrap_or_default();
    for number in tests.into_iter().filter_map(|at| tokens.parameter(at)?.checked_sub(1)) {
        types[number] = inferred.get(number).copied().unwrap_or(pg_sys::InvalidOid);
    }
    types
}
