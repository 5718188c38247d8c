//! Numbers in the units that people think in.

use resource_model::Resource;

/// About three significant digits, in ms, s, min or h.
pub fn duration(ms: f64) -> String {
    let (amount, unit) = match ms {
        ..999.5 => (ms, "ms"),
        ..120_000.0 => (ms / 1e3, "s"),
        ..7_200_000.0 => (ms / 60e3, "min"),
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

/// A whole number with its thousands set off, or a power of ten where that would be too long.
pub fn count(amount: f64) -> String {
    if amount >= 1e10 {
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

/// A count in at most six characters, for a table.
pub fn short_count(amount: f64) -> String {
    match amount {
        ..99_999.5 => count(amount),
        ..999_500.0 => format!("{:.0}k", amount / 1e3),
        ..999.95e6 => format!("{:.1}M", amount / 1e6),
        _ => format!("{amount:.1e}"),
    }
}

/// In the server's units, which are powers of 1024.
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

pub fn amount(resource: Resource, amount: f64) -> String {
    match resource {
        Resource::Cpu => duration(amount),
        Resource::Reads => count(amount),
    }
}

pub fn percent(part: f64, whole: f64) -> String {
    format!("{:.0}%", 100.0 * part / whole.max(f64::MIN_POSITIVE))
}
