//! SQL values as plain data: the arguments and results of our functions and of our own queries.

use pgrx::datum::UnboxDatum;
use pgrx::pg_sys::{self, Datum, Oid};
use pgrx::{FromDatum, IntoDatum};

const TEXT_ALIGNMENT: std::ffi::c_char = pg_sys::TYPALIGN_INT as std::ffi::c_char;

#[derive(Clone, Debug, PartialEq)]
pub enum Value {
    Null,
    Bool(bool),
    /// An integer or a bigint.
    Int(i64),
    /// A float8, or an interval in seconds.
    Float(f64),
    /// Any string type, or JSON.
    Text(String),
    Bytes(Vec<u8>),
    Texts(Vec<Option<String>>),
    Floats(Vec<f64>),
    Integers(Vec<i32>),
}

macro_rules! conversions {
    ($($source:ty => $variant:ident),+) => {$(
        impl From<$source> for Value {
            fn from(value: $source) -> Self {
                Self::$variant(value.into())
            }
        }
    )+};
}

conversions!(
    bool => Bool, i64 => Int, u32 => Int, f64 => Float, String => Text, &str => Text,
    Vec<u8> => Bytes, Vec<f64> => Floats
);

impl From<Vec<String>> for Value {
    fn from(texts: Vec<String>) -> Self {
        Self::Texts(texts.into_iter().map(Some).collect())
    }
}

impl From<usize> for Value {
    fn from(value: usize) -> Self {
        Self::Int(value as i64)
    }
}

impl<T: Into<Value>> From<Option<T>> for Value {
    fn from(value: Option<T>) -> Self {
        value.map_or(Self::Null, Into::into)
    }
}

impl Value {
    pub fn as_bool(&self) -> Option<bool> {
        if let Self::Bool(value) = self { Some(*value) } else { None }
    }

    pub fn as_int(&self) -> Option<i64> {
        if let Self::Int(value) = self { Some(*value) } else { None }
    }

    pub fn as_float(&self) -> Option<f64> {
        if let Self::Float(value) = self { Some(*value) } else { None }
    }

    pub fn as_text(&self) -> Option<&str> {
        if let Self::Text(value) = self { Some(value) } else { None }
    }

    pub fn as_bytes(&self) -> Option<&[u8]> {
        if let Self::Bytes(value) = self { Some(value) } else { None }
    }

    /// The type that the value is passed to a query as.
    pub(in crate::pg) fn natural_type(&self) -> Oid {
        match self {
            Self::Bool(_) => pg_sys::BOOLOID,
            Self::Int(_) => pg_sys::INT8OID,
            Self::Float(_) => pg_sys::FLOAT8OID,
            Self::Null | Self::Text(_) => pg_sys::TEXTOID,
            Self::Bytes(_) => pg_sys::BYTEAOID,
            Self::Texts(_) => pg_sys::TEXTARRAYOID,
            Self::Floats(_) => pg_sys::FLOAT8ARRAYOID,
            Self::Integers(_) => pg_sys::INT4ARRAYOID,
        }
    }

    /// `None` for NULL, and for a type that the value cannot be: the SQL objects may be of another
    /// release than the library.
    pub(in crate::pg) fn to_datum(&self, type_oid: Oid) -> Option<Datum> {
        match (self, type_oid) {
            (Self::Bool(value), pg_sys::BOOLOID) => value.into_datum(),
            (Self::Int(value), pg_sys::INT8OID) => value.into_datum(),
            (Self::Int(value), pg_sys::INT4OID) => (*value as i32).into_datum(),
            (Self::Float(value), pg_sys::FLOAT8OID) => value.into_datum(),
            (Self::Text(value), pg_sys::TEXTOID | pg_sys::JSONOID) => encode(value).into_datum(),
            (Self::Bytes(value), pg_sys::BYTEAOID) => value.as_slice().into_datum(),
            (Self::Floats(values), pg_sys::FLOAT8ARRAYOID) => values.clone().into_datum(),
            (Self::Integers(values), pg_sys::INT4ARRAYOID) => values.clone().into_datum(),
            (Self::Texts(values), pg_sys::TEXTARRAYOID) => {
                let mut texts: Vec<Datum> = values
                    .iter()
                    .flatten()
                    .filter_map(|value| encode(value).into_datum())
                    .collect();
                // SAFETY: the elements are text values, and that is the layout of text.
                Some(
                    unsafe {
                        pg_sys::construct_array(
                            texts.as_mut_ptr(),
                            texts.len() as i32,
                            pg_sys::TEXTOID,
                            -1,
                            false,
                            TEXT_ALIGNMENT,
                        )
                    }
                    .into(),
                )
            }
            _ => None,
        }
    }

    /// NULL for a type that has no variant.
    ///
    /// # Safety
    /// `datum` is a value of that type.
    pub(in crate::pg) unsafe fn from_datum(datum: Datum, is_null: bool, type_oid: Oid) -> Self {
        // SAFETY: the caller's promise; text and bytea have one layout.
        unsafe {
            match type_oid {
                pg_sys::BOOLOID => bool::from_datum(datum, is_null).into(),
                pg_sys::INT4OID => i32::from_datum(datum, is_null).map(i64::from).into(),
                pg_sys::INT8OID => i64::from_datum(datum, is_null).into(),
                pg_sys::FLOAT8OID => f64::from_datum(datum, is_null).into(),
                pg_sys::INTERVALOID if !is_null => {
                    let pg_sys::Interval { time, day, month } = *datum.cast_mut_ptr();
                    Self::Float(
                        time as f64 / 1e6 + (f64::from(day) + 30.0 * f64::from(month)) * 86_400.0,
                    )
                }
                pg_sys::TEXTOID => <&[u8]>::from_datum(datum, is_null).map(decode).into(),
                pg_sys::TEXTARRAYOID if !is_null => {
                    let (mut items, mut nulls, mut count) =
                        (std::ptr::null_mut(), std::ptr::null_mut(), 0);
                    let array = pg_sys::pg_detoast_datum(datum.cast_mut_ptr()).cast();
                    pg_sys::deconstruct_array(
                        array,
                        pg_sys::TEXTOID,
                        -1,
                        false,
                        TEXT_ALIGNMENT,
                        &raw mut items,
                        &raw mut nulls,
                        &raw mut count,
                    );
                    let item = |at| <&[u8]>::from_datum(*items.add(at), *nulls.add(at)).map(decode);
                    Self::Texts((0..count as usize).map(item).collect())
                }
                pg_sys::BYTEAOID => <&[u8]>::from_datum(datum, is_null).map(<[u8]>::to_vec).into(),
                pg_sys::FLOAT8ARRAYOID => Vec::<Option<f64>>::from_datum(datum, is_null)
                    .map(|values| {
                        values.into_iter().map(Option::unwrap_or_default).collect::<Vec<_>>()
                    })
                    .into(),
                _ => Self::Null,
            }
        }
    }
}

pub(in crate::pg) fn is_utf8() -> bool {
    // SAFETY: reads a backend variable.
    unsafe { pg_sys::GetDatabaseEncoding() == pg_sys::pg_enc::PG_UTF8 as i32 }
}

/// Text in the database's encoding as a string. Outside UTF-8, each byte stands as the character
/// of the same number: the text is only ever passed on, and [`encode`] gives the bytes back.
pub(in crate::pg) fn decode(bytes: &[u8]) -> String {
    if is_utf8() {
        String::from_utf8_lossy(bytes).into_owned()
    } else {
        bytes.iter().copied().map(char::from).collect()
    }
}

pub(in crate::pg) fn encode(text: &str) -> Vec<u8> {
    if is_utf8() {
        text.as_bytes().to_vec()
    } else {
        text.chars().map(|c| u8::try_from(c).unwrap_or(b'?')).collect()
    }
}

/// A copy in the current memory context.
pub(in crate::pg) fn c_string(text: &str) -> *mut std::ffi::c_char {
    let bytes = [encode(text), vec![0]].concat();
    // SAFETY: `bytes` ends in a NUL.
    unsafe { pg_sys::pstrdup(bytes.as_ptr().cast()) }
}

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
