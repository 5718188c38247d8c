//! Splits a statement's text into tokens with the server's own scanner, and edits it by token.

use std::ffi::CStr;
use std::ops::Range;

use pgrx::pg_sys;

use crate::pg::ffi::text::{c_string, decode, is_utf8};

/// The words after which an operand comes, and at which one ends.
const SEPARATING_WORDS: &str = "and or not like ilike between limit offset when then else select by in from to \
    zone first next escape case where having on distinct returning as set union join values end";

/// A statement's text. No token starts inside a string, a quoted name or a comment.
#[derive(Clone)]
pub struct Tokens {
    pub text: String,
    /// Each token's bytes in `text`.
    spans: Vec<Range<usize>>,
}

impl Tokens {
    /// Raises the server's own error for text that cannot be scanned.
    pub fn of(text: String) -> Self {
        let (encoded, mut starts) = (c_string(&text), Vec::new());
        // SAFETY: the scanner's state outlives its use, and the text is a C string. Warnings are
        // left to the parser, so that each is given once.
        let bytes = unsafe {
            let (mut extra, mut value, mut start) = (Default::default(), Default::default(), 0);
            let scanner = pg_sys::scanner_init(
                encoded,
                &raw mut extra,
                &raw const pg_sys::ScanKeywords,
                (&raw const pg_sys::ScanKeywordTokens).cast(),
            );
            let extra: *mut pg_sys::core_yy_extra_type = &raw mut extra;
            (*extra).escape_string_warning = false;
            while pg_sys::core_yylex(&raw mut value, &raw mut start, scanner) != 0 {
                starts.push(start as usize);
            }
            pg_sys::scanner_finish(scanner);
            CStr::from_ptr(encoded).to_bytes()
        };
        // The scanner counts bytes of the database's encoding, which are not those of `text`.
        let (mut before, mut offset) = (0, 0);
        for start in starts.iter_mut().filter(|_| !is_utf8()) {
            offset += decode(&bytes[before..*start]).len();
            before = std::mem::replace(start, offset);
        }
        let ends = starts.iter().skip(1).copied().chain([text.len()]);
        let spans = starts
            .iter()
            .zip(ends)
            .map(|(&start, end)| start..start + token_length(&text[start..end]))
            .collect();
        Self { text, spans }
    }

    pub fn len(&self) -> usize {
        self.spans.len()
    }

    /// Returns the token `offset` places from the one at `at`, or nothing beyond the ends.
    pub fn near(&self, at: usize, offset: isize) -> &str {
        let span = at.checked_add_signed(offset).and_then(|at| self.spans.get(at));
        span.map_or("", |span| &self.text[span.clone()])
    }

    pub fn get(&self, at: usize) -> &str {
        self.near(at, 0)
    }

    /// Returns the text from the start of one token to the end of another.
    pub fn between(&self, first: usize, last: usize) -> &str {
        &self.text[self.spans[first].start..self.spans[last].end]
    }

    /// Returns the space and the comments after a token.
    pub fn gap_after(&self, at: usize) -> &str {
        &self.text
            [self.spans[at].end..self.spans.get(at + 1).map_or(self.text.len(), |next| next.start)]
    }

    /// Returns the `n` of a token `$n`.
    pub fn parameter(&self, at: usize) -> Option<usize> {
        self.get(at).strip_prefix('$')?.parse().ok()
    }

    /// Returns the token at an error's position, which counts characters from one.
    pub fn at_position(&self, position: usize) -> Option<usize> {
        let characters = position.checked_sub(1)?;
        // SAFETY: the text is a C string in the database's encoding.
        let bytes = unsafe {
            let text = c_string(&self.text);
            let all = CStr::from_ptr(text).to_bytes();
            &all[..pg_sys::pg_mbcharcliplen(text, all.len() as i32, characters as i32) as usize]
        };
        let offset = decode(bytes).len();
        self.spans.partition_point(|span| span.start <= offset).checked_sub(1)
    }

    /// Returns the text with some ranges of tokens replaced. The ranges must be in order.
    #[must_use]
    pub fn edited(&self, edits: impl IntoIterator<Item = (Range<usize>, String)>) -> Self {
        let (mut text, mut done) = (String::new(), 0);
        for (tokens, replacement) in edits {
            let (start, end) = (self.spans[tokens.start].start, self.spans[tokens.end - 1].end);
            if start >= done {
                text.extend([&self.text[done..start], " ", &replacement, " "]);
                done = end;
            }
        }
        Self::of(text + &self.text[done..])
    }
}

/// Returns the length of the token that `text` starts with. What follows it is space and comments.
fn token_length(text: &str) -> usize {
    let comment = [text.find("--"), text.find("/*")].into_iter().flatten().min();
    let may_hold_comment = text[..comment.unwrap_or(0)].contains(['\'', '"'])
        || (text.starts_with('$') && !text[1..].starts_with(|c: char| c.is_ascii_digit()));
    text[..comment.filter(|_| !may_hold_comment).unwrap_or(text.len())]
        .trim_end()
        .len()
        .max(text.chars().next().map_or(0, char::len_utf8))
}

pub fn is_one_of(token: &str, words: &str) -> bool {
    words.split_ascii_whitespace().any(|word| token.eq_ignore_ascii_case(word))
}

pub fn is_word(token: &str) -> bool {
    token.starts_with(|c: char| c.is_alphabetic() || c == '_' || c == '"') && !token.contains('\'')
}

/// Returns whether the token stands between two operands, or two items of a list.
pub fn separates(token: &str) -> bool {
    token == "," || is_one_of(token, SEPARATING_WORDS)
}
