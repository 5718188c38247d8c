//! Reaches the server's records of its settings, which differ between major versions.

use std::ffi::CStr;

use pgrx::pg_sys::{self, config_generic};

/// Lists the records of all settings and placeholders, with their names in lower case. A record
/// lasts until its setting is defined anew.
pub fn all_settings() -> impl Iterator<Item = (Vec<u8>, *mut config_generic)> {
    // SAFETY: the array has that many records, and is not changed before it has been copied.
    let records = unsafe {
        #[cfg(feature = "pg15")]
        let (count, records) = (pg_sys::GetNumConfigOptions(), pg_sys::get_guc_variables());
        #[cfg(not(feature = "pg15"))]
        let (count, records) = {
            let mut count = 0;
            let records = pg_sys::get_guc_variables(&raw mut count);
            (count, records)
        };
        std::slice::from_raw_parts(records, count as usize).to_vec()
    };
    records.into_iter().map(|record| {
        // SAFETY: a record's name is a C string.
        (unsafe { CStr::from_ptr((*record).name) }.to_bytes().to_ascii_lowercase(), record)
    })
}

/// Sets the value that `RESET transaction_read_only` gives, and returns the previous one.
///
/// PostgreSQL 15 lets that command make a read-only transaction writable. Later versions refuse it,
/// so there this does nothing.
pub fn replace_read_only_reset_value(value: bool) -> bool {
    cfg!(feature = "pg15")
        && all_settings().find(|(name, _)| name == b"transaction_read_only").is_some_and(
            |(_, record)| {
                // SAFETY: the setting is a boolean, so its record is a `config_bool`.
                unsafe {
                    (&raw mut (*record.cast::<pg_sys::config_bool>()).reset_val).replace(value)
                }
            },
        )
}
