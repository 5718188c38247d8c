//! Reaches the server's records of its settings, which differ between major versions.

use std::ffi::CStr;

use pgrx::pg_sys::{self, config_generic};

/// Returns the record of a setting or of a placeholder, which lasts until that is redefined.
pub fn find_setting(name: &CStr) -> Option<*mut config_generic> {
    // SAFETY: the array has that many records, each with a C string for a name.
    #[cfg(feature = "pg15")]
    return unsafe {
        let count = pg_sys::GetNumConfigOptions() as usize;
        let all = std::slice::from_raw_parts(pg_sys::get_guc_variables(), count);
        all.iter().copied().find(|&record| {
            CStr::from_ptr((*record).name).to_bytes().eq_ignore_ascii_case(name.to_bytes())
        })
    };
    // SAFETY: the name is a C string, and with these arguments a missing setting is no error.
    #[cfg(not(feature = "pg15"))]
    return Some(unsafe { pg_sys::find_option(name.as_ptr(), false, true, pg_sys::ERROR as i32) })
        .filter(|record| !record.is_null());
}

/// Sets the value that `RESET transaction_read_only` gives, and returns the previous one.
///
/// PostgreSQL 15 lets that command make a read-only transaction writable. Later versions refuse it.
pub fn replace_read_only_reset_value(value: bool) -> bool {
    find_setting(c"transaction_read_only").is_some_and(|record| {
        // SAFETY: the setting is a boolean, so its record is a `config_bool`.
        unsafe { (&raw mut (*record.cast::<pg_sys::config_bool>()).reset_val).replace(value) }
    })
}
