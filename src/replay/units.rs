//! Parses and prints numbers of bytes with a suffix, such as `64M`. Each suffix is a power of 1024.

/// The largest number of bytes that is accepted. The cache takes sizes as `f64`, which is exact up to here.
const MAX_BYTES: f64 = (1u64 << 53) as f64;
/// The suffix for each power of 1024.
const SUFFIXES: [&str; 5] = ["", "K", "M", "G", "T"];

/// Returns 1024 to the given power.
fn unit(power: usize) -> u64 {
    1 << (10 * power)
}

/// Parses a text such as `4096`, `64M`, `1.5g` or `2KiB`.
pub fn parse_bytes(text: &str) -> Option<u64> {
    let text = text.trim().to_uppercase();
    let text = text.strip_suffix("IB").or(text.strip_suffix('B')).unwrap_or(&text);
    let mut suffixes = SUFFIXES.iter().enumerate().rev();
    let (number, power) = suffixes.find_map(|(power, suffix)| Some((text.strip_suffix(suffix)?, power)))?;
    let bytes = number.trim().parse::<f64>().ok()? * unit(power) as f64;
    (1.0..=MAX_BYTES).contains(&bytes).then_some(bytes as u64)
}

/// Formats a number with the largest suffix that represents it exactly.
pub fn format_bytes(bytes: u64) -> String {
    let power = (0..SUFFIXES.len()).rfind(|&power| bytes.is_multiple_of(unit(power))).unwrap_or_default();
    format!("{}{}", bytes / unit(power), SUFFIXES[power])
}
