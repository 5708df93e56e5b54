//! The time, as far as the caller of an operation knows it.
//!
//! Reading a clock takes long compared with a cache hit, and most operations do not depend on the time. So
//! the core reads no clock. The caller passes what it already knows, and an operation that needs more fails with
//! [`Error::NeedsClock`] before it has changed anything. The price is that such an operation runs twice.

use crate::Error;

/// The current time, in seconds on the caller's clock.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Now {
    /// The clock has been read, and shows this time.
    At(f64),
    /// The exact time is unknown, but it is earlier than this bound, which may come from a coarse clock.
    Before(f64),
}

impl Now {
    /// Nothing is known about the time.
    pub const UNKNOWN: Self = Self::Before(f64::INFINITY);

    /// Wraps a reading of the caller's clock. Returns `None` unless it is finite.
    pub fn reading(seconds: f64) -> Option<Self> {
        seconds.is_finite().then_some(Self::At(seconds))
    }

    /// Returns the exact time, or fails if only a bound is known.
    #[inline]
    pub fn seconds(self) -> Result<f64, Error> {
        match self {
            Self::At(seconds) => Ok(seconds),
            Self::Before(_) => Err(Error::NeedsClock),
        }
    }

    /// Whether the time is at or past a deadline. It fails only if the known bound cannot decide that.
    #[inline]
    pub fn has_reached(self, deadline: f64) -> Result<bool, Error> {
        match self {
            Self::Before(bound) if bound <= deadline => Ok(false),
            _ => Ok(self.seconds()? >= deadline),
        }
    }
}
