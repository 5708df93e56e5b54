//! A running total of floats that cannot drift: subtracting what was added restores it exactly.
//!
//! A cache adds and subtracts sizes for as long as it lives. In a plain float, rounding errors would build up, and
//! an empty cache could seem to hold some bytes. Here small whole numbers are summed in an integer. Any other term
//! goes to a fixed-point number that is wide enough for every float. The price of that is 272 bytes and a slower
//! addition, which only a cache with such terms pays.

use crate::Error;

/// The length of the fixed-point number, in 64-bit words (*limbs*). It has room for the largest float times the
/// largest number of entries.
const LIMBS: usize = 34;
/// The lowest bit of the fixed-point number is worth two to this power, which is the smallest float.
const LOWEST_EXPONENT: i32 = -1074;
/// The number of bits in the fraction of an `f64`.
const FRACTION_BITS: u32 = 52;

/// A sum of terms that are not negative.
#[derive(Default)]
pub(crate) struct ExactSum {
    /// The sum of the terms that are whole numbers below 2^32, which is nearly all of them.
    whole: i64,
    /// The sum of all other terms, least significant limb first. It is empty until there is such a term.
    limbs: Vec<u64>,
    /// The value of `limbs`, rounded to a float.
    limbs_rounded: f64,
}

/// Returns the term as an integer, if it is a whole number below 2^32.
fn as_whole(term: f64) -> Option<i64> {
    let whole = term as u32;
    (f64::from(whole) == term).then_some(whole.into())
}

impl ExactSum {
    /// Allocates the limbs if this term needs them. It must be called before the term is added.
    pub(crate) fn reserve_for(&mut self, term: f64) -> Result<(), Error> {
        if as_whole(term).is_none() && self.limbs.is_empty() {
            self.limbs.try_reserve_exact(LIMBS)?;
            self.limbs.resize(LIMBS, 0);
        }
        Ok(())
    }

    pub(crate) fn get(&self) -> f64 {
        self.whole as f64 + self.limbs_rounded
    }

    /// Adds a term that is not negative.
    pub(crate) fn add(&mut self, term: f64) {
        match as_whole(term) {
            Some(whole) => self.whole += whole,
            None => self.carry_through_limbs(term, 1),
        }
    }

    /// Subtracts a term that was added.
    pub(crate) fn subtract(&mut self, term: f64) {
        match as_whole(term) {
            Some(whole) => self.whole -= whole,
            None => self.carry_through_limbs(term, -1),
        }
    }

    /// Adds a term to the limbs if `sign` is 1, or subtracts it if `sign` is -1.
    #[cold]
    fn carry_through_limbs(&mut self, term: f64, sign: i128) {
        let exponent = (term.to_bits() >> FRACTION_BITS) as usize;
        let fraction = term.to_bits() & ((1 << FRACTION_BITS) - 1);
        let significand = fraction | u64::from(exponent > 0) << FRACTION_BITS;
        let shift = exponent.saturating_sub(1);

        let mut carry = sign * (i128::from(significand) << (shift % 64));
        for limb in &mut self.limbs[shift / 64..] {
            carry += i128::from(*limb);
            *limb = carry as u64;
            carry >>= 64;
            if carry == 0 {
                break;
            }
        }
        self.limbs_rounded = self.round_limbs();
    }

    /// Returns the float that is nearest to the value of the limbs.
    fn round_limbs(&self) -> f64 {
        let top = self.limbs.iter().rposition(|&limb| limb != 0).unwrap_or(0).max(1);
        let leading = u128::from(self.limbs[top]) << 64 | u128::from(self.limbs[top - 1]);
        // The lowest bit stands for everything below, so that a near tie rounds the right way.
        let inexact = self.limbs[..top - 1].iter().any(|&limb| limb != 0);
        let exponent = 64 * (top as i32 - 1) + LOWEST_EXPONENT;
        // The scaling takes two steps, since the whole power of two may not be a float.
        let half = 2f64.powi(exponent / 2);
        (leading | u128::from(inexact)) as f64 * half * half
    }
}

#[cfg(test)]
mod tests {
    use super::ExactSum;

    fn sum_of(terms: &[f64]) -> ExactSum {
        let mut sum = ExactSum::default();
        for &term in terms {
            sum.reserve_for(term).unwrap();
            sum.add(term);
        }
        sum
    }

    #[test]
    fn any_term_is_left_exactly_when_the_others_go() {
        let terms = [0.0, 5e-324, 1e-300, 0.1, 1.0, 7.5, 4294967296.0, 1e22, f64::MAX, f64::INFINITY];
        for kept in terms {
            let mut sum = sum_of(&terms);
            terms.iter().filter(|&&term| term != kept).for_each(|&term| sum.subtract(term));
            assert_eq!(sum.get(), kept);
        }
    }

    #[test]
    fn the_total_is_rounded_once() {
        assert_eq!(sum_of(&[0.1; 10]).get(), 1.0);
        let half_a_step = f64::EPSILON / 2.0;
        assert_eq!(sum_of(&[1.5, half_a_step]).get(), 1.5);
        assert_eq!(sum_of(&[1.5, half_a_step, 1e-300]).get(), 1.5 + f64::EPSILON);
    }
}
