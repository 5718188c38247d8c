//! Rewrites the placeholders of client drivers as `$1`, `$2` and so on.

use super::tokens::{Tokens, is_one_of, is_word, separates};

const OPERATOR_CHARACTERS: &str = "+-*/<>=~!@#%^&|`?";

/// Returns whether the text has a test such as `id = @id`. That is valid SQL, in which `@` is the
/// absolute value, but nobody means it so.
pub fn has_named_after_column(tokens: &Tokens) -> bool {
    (1..tokens.len()).any(|at| {
        let back = if tokens.get(at) == "@" { -2 } else { -1 };
        tokens.get(at).ends_with('@')
            && tokens.gap_after(at).is_empty()
            && is_word(tokens.near(at, 1))
            && (back == -1 || tokens.near(at, -1) == "=")
            && tokens.near(at, 1).eq_ignore_ascii_case(tokens.near(at, back))
    })
}

/// Rewrites each `?`, `%s`, `%(name)s`, `:name` and `@name` that stands where an operand belongs.
/// They are numbered in order, and a name keeps its first number. Returns `None` if there is none.
pub fn numbered(tokens: &Tokens) -> Option<Tokens> {
    if (0..tokens.len()).any(|at| tokens.parameter(at).is_some()) {
        return None;
    }
    let (mut names, mut edits): (Vec<Option<&str>>, Vec<_>) = Default::default();
    for at in 0..tokens.len() {
        let after_placeholder =
            edits.last().is_some_and(|(last, _): &(std::ops::Range<usize>, _)| last.end >= at);
        if let Some((operator, name, length)) = placeholder(tokens, at)
            && (!operator.is_empty()
                || (!after_placeholder && expects_operand(tokens.near(at, -1))))
        {
            let known = names.iter().position(|own| own.is_some() && *own == name);
            names.extend(known.is_none().then_some(name));
            edits.push((
                at..at + length,
                format!("{operator} ${}", known.map_or(names.len(), |at| at + 1)),
            ));
        } else if tokens.get(at) == "%%" {
            // Python's drivers double the modulo operator.
            edits.push((at..at + 1, "%".to_owned()));
        }
    }
    (!names.is_empty()).then(|| tokens.edited(edits))
}

/// Returns the operator that the scanner has joined to a placeholder at `at`, as in `=?`, the
/// placeholder's name, and its number of tokens.
fn placeholder(tokens: &Tokens, at: usize) -> Option<(&str, Option<&str>, usize)> {
    let (operator, sign) = tokens.get(at).split_at_checked(tokens.get(at).len().checked_sub(1)?)?;
    let next = [1, 2, 3, 4].map(|offset| tokens.near(at, offset));
    let is_joined = tokens.gap_after(at).is_empty();
    let (name, length) = match (sign, next) {
        _ if !["", "=", "<", ">", "<=", ">=", "<>", "!=", "||", "+", "-", "*", "/"]
            .contains(&operator) =>
        {
            return None;
        }
        ("?", _) => (None, 1),
        ("%", ["s", ..]) if is_joined => (None, 2),
        ("%", ["(", name, ")", "s"]) if is_joined => (Some(name), 5),
        (":" | "@", [name, ..]) if is_joined && is_word(name) && tokens.get(at) != "<@" => {
            (Some(name), 2)
        }
        _ => return None,
    };
    Some((operator, name, length))
}

fn expects_operand(previous: &str) -> bool {
    (separates(previous) && !is_one_of(previous, "end"))
        || is_one_of(previous, "( [ interval date timestamp")
        || previous.ends_with(|c| OPERATOR_CHARACTERS.contains(c))
}
