//! Converts text between the database's encoding and Rust strings.

use pgrx::datum::UnboxDatum;
use pgrx::pg_sys::{self, Datum, Oid};
use pgrx::{FromDatum, IntoDatum};

/// A value of the SQL type `text`, in a database of any encoding.
///
/// pgrx's `String` panics on non-ASCII text unless the database is in UTF-8, and writes UTF-8
/// whatever the encoding. The test `latin1_and_sql_ascii_databases` fails with it.
pub struct Text(pub String);

impl FromDatum for Text {
    unsafe fn from_polymorphic_datum(datum: Datum, is_null: bool, _: Oid) -> Option<Self> {
        // SAFETY: the trait requires `datum` to be a text value, which has the layout of bytea.
        unsafe { <&[u8]>::from_datum(datum, is_null) }.map(decode).map(Self)
    }
}

// SAFETY: the result owns its bytes, so it cannot outlive the array that it was read from.
unsafe impl UnboxDatum for Text {
    type As<'array> = Self;

    unsafe fn unbox<'array>(element: pgrx::datum::Datum<'array>) -> Self::As<'array>
    where
        Self: 'array,
    {
        // SAFETY: the trait requires `element` to be a text value, which has the layout of bytea.
        Self(decode(unsafe { <[u8]>::unbox(element) }))
    }
}

impl IntoDatum for Text {
    fn into_datum(self) -> Option<Datum> {
        encode(&self.0).into_datum()
    }

    fn type_oid() -> Oid {
        pg_sys::TEXTOID
    }
}

pub(in crate::pg) fn is_utf8() -> bool {
    // SAFETY: `GetDatabaseEncoding` only reads a backend variable, which is always set.
    unsafe { pg_sys::GetDatabaseEncoding() == pg_sys::pg_enc::PG_UTF8 as i32 }
}

/// Converts text in the database's encoding to a string.
///
/// Unless that encoding is UTF-8, each byte becomes the character with the same number. This is
/// enough because the extension only passes such text on, and [`encode`] restores the bytes.
pub(in crate::pg) fn decode(bytes: &[u8]) -> String {
    if is_utf8() {
        String::from_utf8_lossy(bytes).into_owned()
    } else {
        bytes.iter().copied().map(char::from).collect()
    }
}

/// Reverses [`decode`].
fn encode(text: &str) -> Vec<u8> {
    if is_utf8() {
        text.as_bytes().to_vec()
    } else {
        text.chars().map(|c| u8::try_from(c).unwrap_or(b'?')).collect()
    }
}

/// Copies `text` into the current memory context, as a C string in the database's encoding.
pub(in crate::pg) fn c_string(text: &str) -> *mut std::ffi::c_char {
    let bytes = [encode(text), vec![0]].concat();
    // SAFETY: `bytes` ends in a NUL.
    unsafe { pg_sys::pstrdup(bytes.as_ptr().cast()) }
}
