//! Copies and compares byte slices that are usually too short to be worth a call to the C library.
//!
//! Each function takes two slices of equal length. It covers a short slice with two fixed-size words, one at each
//! end, which may overlap. Other lengths fall back to the standard library.

#[inline(always)]
fn copy_ends<const WORD: usize>(to: &mut [u8], from: &[u8]) {
    let last = from.len() - WORD;
    to[..WORD].copy_from_slice(&from[..WORD]);
    to[last..][..WORD].copy_from_slice(&from[last..][..WORD]);
}

#[inline(always)]
pub fn copy(to: &mut [u8], from: &[u8]) {
    match from.len() {
        0 => {}
        16..=32 => copy_ends::<16>(to, from),
        8..16 => copy_ends::<8>(to, from),
        _ => to.copy_from_slice(from),
    }
}

#[inline(always)]
fn equal_ends<const WORD: usize>(left: &[u8], right: &[u8]) -> bool {
    left.first_chunk::<WORD>() == right.first_chunk() && left.last_chunk::<WORD>() == right.last_chunk()
}

#[inline(always)]
pub fn equal(left: &[u8], right: &[u8]) -> bool {
    match left.len() {
        0 => true,
        16..=32 => equal_ends::<16>(left, right),
        8..16 => equal_ends::<8>(left, right),
        4..8 => equal_ends::<4>(left, right),
        _ => left == right,
    }
}

#[test]
fn every_byte_is_copied_and_compared_at_every_length() {
    for length in 0..=70 {
        let from: Vec<u8> = (1..=length).collect();
        let mut to = vec![0; length.into()];
        copy(&mut to, &from);
        assert!(to == from && equal(&to, &from));
        for position in 0..to.len() {
            let mut other = to.clone();
            other[position] = 0;
            assert!(!equal(&other, &from));
        }
    }
}
