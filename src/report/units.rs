//! Formats times, counts and sizes in the units that people think in.
//!
//! Bounds such as 999.5 and 9.995 are the values from which rounding would add a digit.

use resource_model::Resource;

/// A duration is shown in minutes from two minutes on, and in hours from two hours on. Guessed.
const MINUTES_FROM_MS: f64 = 120_000.0;
const HOURS_FROM_MS: f64 = 7_200_000.0;
/// A count is shown in scientific notation from this value on. Guessed.
const SCIENTIFIC_FROM_COUNT: f64 = 1e10;

/// Formats a time with about three significant digits, in ms, s, min or h.
pub fn duration(ms: f64) -> String {
    let (amount, unit) = match ms {
        ..999.5 => (ms, "ms"),
        ..MINUTES_FROM_MS => (ms / 1e3, "s"),
        ..HOURS_FROM_MS => (ms / 60e3, "min"),
        _ => (ms / 3600e3, "h"),
    };
    let decimals = match amount {
        ..0.1 => 3,
        ..9.995 => 2,
        ..99.95 => 1,
        _ => return format!("{} {unit}", count(amount)),
    };
    format!("{amount:.decimals$} {unit}")
}

/// Formats a whole number with thousands separators, or in scientific notation if it is huge.
pub fn count(amount: f64) -> String {
    if amount >= SCIENTIFIC_FROM_COUNT {
        return format!("{amount:.1e}");
    }
    let digits = format!("{amount:.0}");
    let mut grouped = String::new();
    for (at, digit) in digits.char_indices() {
        if at > 0 && (digits.len() - at).is_multiple_of(3) {
            grouped.push(',');
        }
        grouped.push(digit);
    }
    grouped
}

/// Formats a count in about six characters, for a table.
pub fn short_count(amount: f64) -> String {
    match amount {
        ..99_999.5 => count(amount),
        ..999_500.0 => format!("{:.0}k", amount / 1e3),
        ..999.95e6 => format!("{:.1}M", amount / 1e6),
        _ => format!("{amount:.1e}"),
    }
}

/// Formats a size in the server's units, which are powers of 1024.
pub fn size(bytes: f64) -> String {
    let (mut amount, mut unit) = (bytes / 1024.0, "kB");
    for larger in ["MB", "GB", "TB"] {
        if amount >= 1023.5 {
            (amount, unit) = (amount / 1024.0, larger);
        }
    }
    if amount < 9.95 && unit != "kB" {
        format!("{amount:.1} {unit}")
    } else {
        format!("{} {unit}", count(amount))
    }
}

/// Formats an amount of a resource in the unit that suits it.
pub fn amount(resource: Resource, amount: f64) -> String {
    match resource {
        Resource::Cpu => duration(amount),
        Resource::Reads => count(amount),
    }
}

pub fn percent(part: f64, whole: f64) -> String {
    format!("{:.0}%", 100.0 * part / whole.max(f64::MIN_POSITIVE))
}
