//! Numbers of bytes as people write them.

const SUFFIXES: [&str; 5] = ["", "K", "M", "G", "T"];

fn unit(power: usize) -> u64 {
    1 << (10 * power)
}

/// Such as 4096, 64M, 1.5g or 2KiB.
pub fn parse_bytes(text: &str) -> Option<u64> {
    let text = text.trim().to_uppercase();
    let text = text.strip_suffix("IB").or(text.strip_suffix('B')).unwrap_or(&text);
    let mut suffixes = SUFFIXES.iter().enumerate().rev();
    let (number, power) = suffixes.find_map(|(power, suffix)| Some((text.strip_suffix(suffix)?, power)))?;
    let bytes = number.trim().parse::<f64>().ok()? * unit(power) as f64;
    (1.0..=(1u64 << 53) as f64).contains(&bytes).then_some(bytes as u64)
}

pub fn show_bytes(bytes: u64) -> String {
    let power = (0..SUFFIXES.len()).rfind(|&power| bytes.is_multiple_of(unit(power))).unwrap_or_default();
    format!("{}{}", bytes / unit(power), SUFFIXES[power])
}
