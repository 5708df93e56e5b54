//! The weight of a queue in the `"auto"` policy, stored as a logarithm.
//!
//! The policy multiplies a weight by a small factor on every eviction, and divides by it whenever it compares
//! queues. Calling `exp` for that would be slow, and its result differs between platforms. The bits of a positive
//! `f32`, read as an integer, are nearly a linear function of its logarithm. So a weight is kept in those units:
//! multiplying is an integer addition, and taking the reciprocal is an integer subtraction. The price is an error
//! of up to 6% in the value, which the policy's own learning makes up for.

/// The bits of the number one, whose logarithm is zero.
const BITS_OF_ONE: i32 = 1f32.to_bits() as i32;
/// How much the bits of an `f32` grow when it is multiplied by e. It has 23 bits of mantissa.
const BITS_PER_NATURAL_LOG: f64 = (1 << 23) as f64 * std::f64::consts::LOG2_E;
/// Bounds on a weight, in the same units: e^-8 and e^4. They are far enough apart for one queue to starve another,
/// and they limit how long a weight takes to come back after the workload changes.
const MIN_LOG: i32 = (-8.0 * BITS_PER_NATURAL_LOG) as i32;
const MAX_LOG: i32 = (4.0 * BITS_PER_NATURAL_LOG) as i32;

/// A positive weight. The default is one.
#[derive(Clone, Copy, Default)]
pub(crate) struct LogWeight(i32);

impl LogWeight {
    pub(crate) const ONE: Self = Self(0);

    pub(crate) fn new(weight: f32) -> Self {
        Self(BITS_OF_ONE - weight.recip().to_bits() as i32)
    }

    /// Returns one divided by the weight.
    pub(crate) fn reciprocal(self) -> f32 {
        f32::from_bits((BITS_OF_ONE - self.0) as u32)
    }

    /// Multiplies the weight by e to the given power, within the bounds.
    pub(crate) fn add_to_log(&mut self, exponent: f64) {
        self.0 = (self.0 + (exponent * BITS_PER_NATURAL_LOG) as i32).clamp(MIN_LOG, MAX_LOG);
    }

    /// Multiplies the logarithm by a factor from 0 to 1, which moves the weight towards one.
    pub(crate) fn scale_log(&mut self, factor: f64) {
        self.0 = (f64::from(self.0) * factor) as i32;
    }
}
