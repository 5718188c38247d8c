//! Undoes what pg_stat_statements does to a statement when it replaces constants with `$n`, where
//! the result is no longer valid SQL.

use super::tokens::{Tokens, is_one_of, is_word, separates};

/// What PostgreSQL 18 puts in place of all but the first constant of a list.
const SQUASHED: &str = "/*, ... */";
const INTERVAL_FIELDS: &str = "year month day hour minute second";
/// Two expressions are compared for at most this many tokens on either side. Guessed.
const MAX_COMPARED_TOKENS: isize = 40;

/// Turns each squashed list into an array of unknown length.
pub fn with_arrays(tokens: Tokens) -> Tokens {
    let lists = (2..tokens.len())
        .filter(|&at| tokens.parameter(at).is_some() && tokens.gap_after(at).contains(SQUASHED));
    let edits: Vec<_> = lists
        .filter_map(|at| {
            let (array, word) = (tokens.get(at), tokens.near(at, -2));
            match tokens.near(at, 1) {
                "]" if is_one_of(word, "array") => Some((at - 2..at + 2, array.to_owned())),
                ")" if is_one_of(word, "in") && is_one_of(tokens.near(at, -3), "not") => {
                    Some((at - 3..at + 2, format!("<> ALL ({array})")))
                }
                ")" if is_one_of(word, "in") => Some((at - 2..at + 2, format!("= ANY ({array})"))),
                _ => None,
            }
        })
        .collect();
    if edits.is_empty() { tokens } else { tokens.edited(edits) }
}

/// Mends a syntax error at the `$n` at `at`, where the grammar allows only a literal: after the
/// name of a type, as in `interval $1 day`, or as the field of EXTRACT.
pub fn with_literal_mended(tokens: &Tokens, at: usize) -> Option<Tokens> {
    tokens.parameter(at)?;
    if tokens.near(at, -1) == "(" && is_one_of(tokens.near(at, -2), "extract") {
        return Some(tokens.edited([(at..at + 1, "day".to_owned())]));
    }
    let mut first = at.checked_sub(1)?;
    if is_one_of(tokens.get(first), "zone") {
        first = first.checked_sub(3)?;
    }
    if tokens.get(first) == ")" {
        first = (0..first).rfind(|&own| tokens.get(own) == "(")?.checked_sub(1)?;
    }
    if is_one_of(tokens.get(first), "precision varying") {
        first = first.checked_sub(1)?;
    }
    while tokens.near(first, -1) == "." {
        first = first.checked_sub(2)?;
    }
    if !is_word(tokens.get(first)) || separates(tokens.get(first)) {
        return None;
    }
    let mut last = at;
    if is_one_of(tokens.get(first), "interval") && is_one_of(tokens.near(at, 1), INTERVAL_FIELDS) {
        last += if is_one_of(tokens.near(at, 2), "to")
            && is_one_of(tokens.near(at, 3), INTERVAL_FIELDS)
        {
            3
        } else {
            1
        };
    }
    let fields = if last > at { tokens.between(at + 1, last) } else { "" };
    let cast = format!("CAST({} AS {} {fields})", tokens.get(at), tokens.between(first, at - 1));
    Some(tokens.edited([(first..last + 1, cast)]))
}

/// Makes the expressions of GROUP BY and ORDER BY match those of the select list again. Of two
/// equal expressions only the first has its constants replaced, or each gets numbers of its own.
pub fn with_groups_matched(tokens: &Tokens) -> Option<Tokens> {
    let is_constant =
        |at: usize| tokens.get(at).starts_with(|c: char| c.is_ascii_digit() || "$'".contains(c));
    let clause = (0..tokens.len()).find(|&at| {
        is_one_of(tokens.get(at), "group order") && is_one_of(tokens.near(at, 1), "by")
    })?;
    let same_run = |a: usize, b: usize, step: isize| {
        let is_same = |distance: &isize| {
            let [x, y] = [a, b].map(|at| at.saturating_add_signed(step * distance));
            !tokens.get(x).is_empty()
                && (tokens.get(x).eq_ignore_ascii_case(tokens.get(y))
                    || (is_constant(x) && is_constant(y)))
        };
        (1..MAX_COMPARED_TOKENS)
            .take_while(is_same)
            .map(|distance| a.saturating_add_signed(step * distance))
            .collect::<Vec<_>>()
    };
    let edit = |at: usize| {
        let others = (clause.max(at + 1)..tokens.len()).filter(|&other| is_constant(other));
        let matches =
            others.map(|other| ([same_run(at, other, -1), same_run(at, other, 1)].concat(), other));
        let matches = matches
            .filter(|(run, _)| run.len() > 1 && run.iter().any(|&own| is_word(tokens.get(own))));
        let (_, other) = matches.max_by_key(|(run, _)| run.len())?;
        (tokens.get(other) != tokens.get(at)).then(|| (at..at + 1, tokens.get(other).to_owned()))
    };
    let edits: Vec<_> =
        (0..tokens.len()).filter(|&at| tokens.parameter(at).is_some()).filter_map(edit).collect();
    (!edits.is_empty()).then(|| tokens.edited(edits))
}
