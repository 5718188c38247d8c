//! Finds types for the parameters whose types the server cannot infer, as in `count($1)`.
//!
//! A driver sends the types apart from the text, and pg_stat_statements had a constant there. The
//! search gives a type to one parameter near the server's objection, and goes on while that moves
//! the objection elsewhere.

use pgrx::PgSqlErrorCode::*;
use pgrx::pg_sys::{self, Oid};

use super::attempt::Objection;
use super::tokens::{Tokens, is_one_of, separates};

/// The types to try, the likeliest first.
const CANDIDATES: [Oid; 14] = [
    pg_sys::INT4OID,
    pg_sys::TEXTOID,
    pg_sys::INTERVALOID,
    pg_sys::INT4ARRAYOID,
    pg_sys::TEXTARRAYOID,
    pg_sys::NUMERICOID,
    pg_sys::TIMESTAMPTZOID,
    pg_sys::DATEOID,
    pg_sys::BOOLOID,
    pg_sys::FLOAT8OID,
    pg_sys::JSONBOID,
    pg_sys::UUIDOID,
    pg_sys::UUIDARRAYOID,
    pg_sys::OIDARRAYOID,
];
/// The search gives up after this many attempts. Guessed.
pub const MAX_ATTEMPTS: usize = 500;
/// At most this many parameters are tried for one objection. Guessed.
const MAX_SUSPECTS: usize = 12;

pub struct Search<'a, T> {
    pub tokens: &'a Tokens,
    /// The type of each parameter, or `InvalidOid` where the server is to infer it.
    pub types: Vec<Oid>,
    pub attempts_left: usize,
    pub analyze: &'a mut dyn FnMut(&[Oid]) -> Result<T, Objection>,
}

impl<T> Search<'_, T> {
    /// Returns the first result of `analyze` that is no objection, or else an objection to a
    /// GROUP BY, which a change of the text has to mend. `path` has the objections so far.
    pub fn overcome(&mut self, path: &mut Vec<Objection>) -> Option<Result<T, Objection>> {
        let objection = path.last()?.clone();
        if objection.code == ERRCODE_GROUPING_ERROR
            || objection.code == ERRCODE_INVALID_COLUMN_REFERENCE
        {
            return Some(Err(objection));
        }
        let suspects = self.suspects(&objection);
        let mut candidates = CANDIDATES;
        if objection.code == ERRCODE_INDETERMINATE_DATATYPE {
            // Any type will do, and any value can be read as text.
            candidates.swap(0, 1);
        }
        for (candidate, &suspect) in candidates
            .into_iter()
            .flat_map(|own| suspects.iter().map(move |suspect| (own, suspect)))
        {
            self.attempts_left = self.attempts_left.checked_sub(1)?;
            self.types[suspect] = candidate;
            match (self.analyze)(&self.types) {
                Ok(done) => return Some(Ok(done)),
                Err(next)
                    if path.iter().any(|own| {
                        (own.position, own.parameter) == (next.position, next.parameter)
                    }) => {}
                Err(next) => {
                    path.push(next);
                    if let Some(done) = self.overcome(path) {
                        return Some(done);
                    }
                    path.pop();
                }
            }
            self.types[suspect] = pg_sys::InvalidOid;
        }
        None
    }

    /// Lists the positions in `types` of the untyped parameters that may be behind an objection.
    fn suspects(&self, objection: &Objection) -> Vec<usize> {
        let tokens = self.tokens;
        let is_open = |at: &usize| self.types.get(*at) == Some(&pg_sys::InvalidOid);
        let parameters = |range: std::ops::Range<usize>| {
            range.filter_map(|at| Some((at, tokens.parameter(at)?.checked_sub(1)?)))
        };
        let mut suspects: Vec<usize> = match (objection.code, objection.parameter) {
            (ERRCODE_INDETERMINATE_DATATYPE | ERRCODE_AMBIGUOUS_PARAMETER, Some(number)) => {
                vec![number.wrapping_sub(1)]
            }
            (
                ERRCODE_UNDEFINED_FUNCTION
                | ERRCODE_AMBIGUOUS_FUNCTION
                | ERRCODE_DATATYPE_MISMATCH
                | ERRCODE_CANNOT_COERCE
                | ERRCODE_INDETERMINATE_DATATYPE
                | ERRCODE_WRONG_OBJECT_TYPE,
                _,
            ) => {
                let near = tokens
                    .at_position(objection.position)
                    .map_or(0..0, |at| expression_around(tokens, at));
                // A parameter that is a whole column of a subquery, or an element of an array, is taken for text,
                // and the objection comes wherever that column is used.
                let is_column = |&(at, _): &(usize, usize)| {
                    is_one_of(tokens.near(at, -1), "( [ , select then else")
                        && (separates(tokens.near(at, 1)) || is_one_of(tokens.near(at, 1), ") ]"))
                };
                let columns = parameters(0..tokens.len())
                    .filter(is_column)
                    .filter(|_| parameters(near.clone()).all(|(_, own)| is_open(&own)));
                parameters(near.clone()).chain(columns).map(|(_, own)| own).collect()
            }
            _ => Vec::new(),
        };
        let mut seen = std::collections::HashSet::new();
        suspects.retain(|own| is_open(own) && seen.insert(*own));
        suspects.truncate(MAX_SUSPECTS);
        suspects
    }
}

/// Returns the tokens of the expression that the one at `at` is a part of, as far as the nearest
/// comma, keyword or parenthesis outside it.
fn expression_around(tokens: &Tokens, at: usize) -> std::ops::Range<usize> {
    let reach = |step: isize, opening: &str, closing: &str| {
        let mut depth = 0;
        let is_inside = |distance: &isize| {
            let token = tokens.near(at, step * distance);
            depth += i32::from(is_one_of(token, opening)) - i32::from(is_one_of(token, closing));
            let closes = is_one_of(token, closing);
            !token.is_empty() && depth >= 0 && (depth > 0 || closes || !separates(token))
        };
        (1..).take_while(is_inside).count()
    };
    at - reach(-1, ") ] end", "( [ case")..at + 1 + reach(1, "( [ case", ") ] end")
}
