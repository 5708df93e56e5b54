use std::sync::OnceLock;
use std::time::Instant;

use crate::Error;

/// The time of one operation, in seconds. It is read only if a deadline makes it matter.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Now {
    /// Read the system's monotonic clock.
    Monotonic,
    /// The caller has the clock and has not read it yet.
    Unknown,
    At(f64),
}

impl Now {
    /// A reading of the caller's clock, which must be finite.
    pub fn reading(seconds: f64) -> Option<Self> {
        seconds.is_finite().then_some(Self::At(seconds))
    }

    #[inline]
    pub fn seconds(self) -> Result<f64, Error> {
        match self {
            Self::At(seconds) => Ok(seconds),
            Self::Monotonic => Ok(monotonic_seconds()),
            Self::Unknown => Err(Error::NeedsClock),
        }
    }
}

fn monotonic_seconds() -> f64 {
    static ORIGIN: OnceLock<Instant> = OnceLock::new();
    ORIGIN.get_or_init(Instant::now).elapsed().as_secs_f64()
}
