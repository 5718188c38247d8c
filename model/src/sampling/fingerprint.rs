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
        rest = match (first, tail) {
            (b'0'..=b'9', _) => &tail[name_length(tail)..],
            _ if IS_IN_NAME[usize::from(*first)] => {
                let (name, tail) = rest.split_at(name_length(rest));
                name.iter().copied().for_each(&mut add);
                tail
            }
            (b'\'', _) => after(tail, b"'"),
            (b'-', [b'-', ..]) => after(tail, b"\n"),
            (b'/', [b'*', comment @ ..]) => after(comment, b"*/"),
            // These may belong to a constant, or to a list of constants.
            (..=b' ' | b',' | b'-' | b'.' | b'$', _) => tail,
            _ => {
                add(*first);
                tail
            }
        };
    }
    Digest(hash)
}

/// Whether a byte can be part of an identifier or a number.
const IS_IN_NAME: [bool; 256] = {
    let (mut table, mut byte) = ([true; 256], 0_u8);
    while byte.is_ascii() {
        table[byte as usize] = byte.is_ascii_alphanumeric() || byte == b'_';
        byte += 1;
    }
    table
};

fn name_length(text: &[u8]) -> usize {
    text.iter().position(|&byte| !IS_IN_NAME[usize::from(byte)]).unwrap_or(text.len())
}

/// Returns what follows the first `end`, or nothing if there is none.
fn after<'a>(text: &'a [u8], end: &[u8]) -> &'a [u8] {
    text.windows(end.len()).position(|own| own == end).map_or(&[], |at| &text[at + end.len()..])
}
