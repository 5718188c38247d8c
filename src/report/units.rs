//! Numbers in the units that people think in.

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
