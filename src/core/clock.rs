//! What an operation knows of the time. The core reads no clock: it asks when it needs more.

use crate::Error;

/// In seconds.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Now {
    At(f64),
    /// The clock has not been read exactly, but has not reached this.
    Before(f64),
}

impl Now {
    pub const UNKNOWN: Self = Self::Before(f64::INFINITY);

    /// A reading of the caller's clock, which must be finite.
    pub fn reading(seconds: f64) -> Option<Self> {
        seconds.is_finite().then_some(Self::At(seconds))
    }

    #[inline]
    pub fn seconds(self) -> Result<f64, Error> {
        match self {
            Self::At(seconds) => Ok(seconds),
            Self::Before(_) => Err(Error::NeedsClock),
        }
    }

    #[inline]
    pub fn has_reached(self, deadline: f64) -> Result<bool, Error> {
        match self {
            Self::Before(bound) if bound <= deadline => Ok(false),
            _ => Ok(self.seconds()? >= deadline),
        }
    }
}
