//! The default clock, in seconds. It counts the time that the machine sleeps, and ignores changes of
//! the wall clock. All processes of a machine read the same time from it.

#[cfg(unix)]
fn read(clock: libc::clockid_t) -> libc::timespec {
    let mut time = std::mem::MaybeUninit::zeroed();
    // SAFETY: the pointer is valid, and zero is a time if the call should fail.
    unsafe {
        libc::clock_gettime(clock, time.as_mut_ptr());
        time.assume_init()
    }
}

#[cfg(unix)]
pub fn seconds() -> f64 {
    // Apple's and FreeBSD's monotonic clocks count sleep; Linux's does not.
    #[cfg(any(target_os = "linux", target_os = "android"))]
    let time = read(libc::CLOCK_BOOTTIME);
    #[cfg(not(any(target_os = "linux", target_os = "android")))]
    let time = read(libc::CLOCK_MONOTONIC);
    time.tv_sec as f64 + time.tv_nsec as f64 * 1e-9
}

#[cfg(not(unix))]
pub fn seconds() -> f64 {
    static ORIGIN: std::sync::OnceLock<std::time::Instant> = std::sync::OnceLock::new();
    ORIGIN.get_or_init(std::time::Instant::now).elapsed().as_secs_f64()
}

/// Bounds the time for a fifth of the cost of reading it, which settles all but the nearest deadlines.
///
/// Linux has no coarse clock that counts sleep. But the coarse wall clock moves on every tick and
/// after every sleep, so while it reads the same, the last exact reading is recent.
#[derive(Default)]
pub struct RoughClock {
    #[cfg(target_os = "linux")]
    tick: (i64, i64),
    bound: f64,
}

impl RoughClock {
    /// A tick is at most 10 ms, but that of a virtual machine can come late.
    const LONGEST_TICK: f64 = 0.25;

    #[inline]
    pub fn bound(&mut self) -> f64 {
        #[cfg(target_os = "linux")]
        {
            let tick = read(libc::CLOCK_REALTIME_COARSE);
            #[allow(clippy::useless_conversion, reason = "they have 32 bits on some platforms")]
            let tick = (tick.tv_sec.into(), tick.tv_nsec.into());
            if std::mem::replace(&mut self.tick, tick) == tick {
                return self.bound;
            }
        }
        crate::unlikely();
        self.bound = seconds() + Self::LONGEST_TICK;
        self.bound
    }
}

/// Turns a host's reading of the wall clock into the default clock's time, by an offset that holds
/// still. So a host that reads the time once for each event sees lifetimes as exact as its own.
#[derive(Default)]
pub struct WallOffset {
    wall: f64,
    offset: f64,
}

impl WallOffset {
    /// More than this, and the wall clock has been set.
    const JITTER: f64 = 0.005;

    #[inline]
    pub fn translate(&mut self, wall: f64) -> f64 {
        if std::mem::replace(&mut self.wall, wall) != wall {
            crate::unlikely();
            let since_1970 = std::time::UNIX_EPOCH.elapsed().unwrap_or_default().as_secs_f64();
            let offset = seconds() - since_1970;
            self.offset = if (offset - self.offset).abs() > Self::JITTER { offset } else { self.offset };
        }
        wall + self.offset
    }
}
