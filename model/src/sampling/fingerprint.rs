//! Digests a statement's text without its constants, comments and white space.
//!
//! The server's query identifier is missing unless something asks for it, and costs more. This is no
//! lexer: a mistake only makes two statements share a record, or gives one statement several.

use crate::util::Digest;

/// The multiplier of 64-bit FNV-1a. Derived from its specification.
const FNV_PRIME: u64 = 0x0000_0100_0000_01b3;

/// Returns one digest for texts that differ only in numbers, quoted strings, the length of a list of
/// those, comments or white space.
pub fn fingerprint(text: &[u8]) -> Digest {
    let (mut hash, mut rest) = (0_u64, text);
    let mut add = |byte: u8| hash = (hash ^ u64::from(byte)).wrapping_mul(FNV_PRIME);
    while let [first, tail @ ..] = rest {
        rest = tail;
        match CLASSES[usize::from(*first)] {
            Class::Letter => {
                add(*first);
                rest = after_name(rest, &mut add);
            }
            Class::Digit => rest = after_name(rest, |_| {}),
            Class::Ignored => {}
            Class::Other => match (first, tail) {
                (b'\'', _) => rest = after(tail, b"'"),
                (b'-', [b'-', ..]) => rest = after(tail, b"\n"),
                (b'-', _) => {}
                (b'/', [b'*', comment @ ..]) => rest = after(comment, b"*/"),
                _ => add(*first),
            },
        }
    }
    Digest(hash)
}

#[derive(Clone, Copy)]
enum Class {
    Letter,
    Digit,
    /// White space, or a byte that may belong to a constant or to a list of constants.
    Ignored,
    Other,
}

const CLASSES: [Class; 256] = {
    let (mut table, mut byte) = ([Class::Letter; 256], 0_u8);
    while byte.is_ascii() {
        table[byte as usize] = match byte {
            b'a'..=b'z' | b'A'..=b'Z' | b'_' => Class::Letter,
            b'0'..=b'9' => Class::Digit,
            ..=b' ' | b',' | b'.' | b'$' => Class::Ignored,
            _ => Class::Other,
        };
        byte += 1;
    }
    table
};

/// Passes the leading letters and digits to `visit`, and returns what follows them.
fn after_name(mut text: &[u8], mut visit: impl FnMut(u8)) -> &[u8] {
    while let [first, tail @ ..] = text
        && matches!(CLASSES[usize::from(*first)], Class::Letter | Class::Digit)
    {
        visit(*first);
        text = tail;
    }
    text
}

/// Returns what follows the first `end`, or nothing if there is none.
fn after<'a>(text: &'a [u8], end: &[u8]) -> &'a [u8] {
    text.windows(end.len()).position(|own| own == end).map_or(&[], |at| &text[at + end.len()..])
}
