//! The default clock, against which TTLs are measured, and two cheaper ways to consult it.
//!
//! A TTL must keep running while the machine is suspended, and must ignore changes to the wall clock. A shared
//! cache also needs every process of the machine to read the same time. [`seconds`] is such a clock.
//!
//! Reading it is a large part of the cost of a hit, so there are two shortcuts. [`CoarseClock`] gives an upper
//! bound on the time, and [`WallOffset`] reuses a time that the host has already read.

/// The signature of `clock_gettime`.
#[cfg(unix)]
type ClockGettime = unsafe extern "C" fn(libc::clockid_t, *mut libc::timespec) -> libc::c_int;

#[cfg(unix)]
fn read_clock(clock_gettime: ClockGettime, clock: libc::clockid_t) -> libc::timespec {
    let mut time = std::mem::MaybeUninit::zeroed();
    // SAFETY: the pointer is valid. If the call fails, the zeroes are still a valid `timespec`.
    unsafe {
        clock_gettime(clock, time.as_mut_ptr());
        time.assume_init()
    }
}

/// Returns the current time, in seconds since an arbitrary moment.
#[cfg(unix)]
pub fn seconds() -> f64 {
    // `CLOCK_MONOTONIC` includes suspended time on Apple's systems and FreeBSD, but not on Linux.
    #[cfg(any(target_os = "linux", target_os = "android"))]
    let time = read_clock(libc::clock_gettime, libc::CLOCK_BOOTTIME);
    #[cfg(not(any(target_os = "linux", target_os = "android")))]
    let time = read_clock(libc::clock_gettime, libc::CLOCK_MONOTONIC);
    time.tv_sec as f64 + time.tv_nsec as f64 * 1e-9
}

/// Returns the kernel's own `clock_gettime` from the vDSO if possible, which saves the call of glibc's wrapper.
///
/// If the host has replaced glibc's function, as libfaketime does, this returns the replacement.
#[cfg(target_os = "linux")]
fn find_fastest_clock_gettime() -> ClockGettime {
    #[cfg(all(target_env = "gnu", target_pointer_width = "64"))]
    // SAFETY: the names are C strings, `RTLD_NOLOAD` loads nothing, and the kernel's function has this
    // signature.
    unsafe {
        let find_symbol = |library: &std::ffi::CStr, name: &std::ffi::CStr| {
            let library = libc::dlopen(library.as_ptr(), libc::RTLD_LAZY | libc::RTLD_NOLOAD);
            if library.is_null() { library } else { libc::dlsym(library, name.as_ptr()) }
        };
        let name =
            if cfg!(target_arch = "x86_64") { c"__vdso_clock_gettime" } else { c"__kernel_clock_gettime" };
        let from_kernel = find_symbol(c"linux-vdso.so.1", name);
        let is_replaced = || find_symbol(c"libc.so.6", c"clock_gettime") != libc::clock_gettime as *mut _;
        if !from_kernel.is_null() && !is_replaced() {
            return std::mem::transmute::<*mut libc::c_void, ClockGettime>(from_kernel);
        }
    }
    libc::clock_gettime
}

/// Returns the seconds since the first call. Without `fork`, no other process needs to agree with this clock.
#[cfg(not(unix))]
pub fn seconds() -> f64 {
    static ORIGIN: std::sync::OnceLock<std::time::Instant> = std::sync::OnceLock::new();
    ORIGIN.get_or_init(std::time::Instant::now).elapsed().as_secs_f64()
}

/// `core.now()` returns [`seconds`] to Lua.
pub fn now(lua: super::stack::Stack) -> std::ffi::c_int {
    lua.push_float(seconds());
    1
}

/// An upper bound on the current time, for about a fifth of the cost of reading the exact time.
///
/// An entry whose deadline is later than the bound has not expired. So only an entry that is close to its
/// deadline, or past it, needs the exact time.
///
/// Linux has no coarse clock that includes suspended time. But its coarse wall clock changes on every timer tick
/// and after every suspension. While that clock is unchanged, the last exact reading must therefore be recent.
/// Other systems read the exact clock every time.
pub struct CoarseClock {
    #[cfg(target_os = "linux")]
    clock_gettime: ClockGettime,
    /// The coarse wall clock's reading when `bound` was computed. It is only ever compared for equality.
    #[cfg(target_os = "linux")]
    last_tick: i64,
    /// The last exact reading plus [`Self::MAX_TICK_SECONDS`].
    bound: f64,
}

impl Default for CoarseClock {
    fn default() -> Self {
        #[cfg(target_os = "linux")]
        static FASTEST: std::sync::LazyLock<ClockGettime> =
            std::sync::LazyLock::new(find_fastest_clock_gettime);
        Self {
            #[cfg(target_os = "linux")]
            clock_gettime: *FASTEST,
            #[cfg(target_os = "linux")]
            last_tick: 0,
            bound: f64::INFINITY,
        }
    }
}

impl CoarseClock {
    /// The longest time that we expect between two timer ticks. Ticks are at most 10 ms apart, but in a virtual
    /// machine one can come late, so this leaves a wide margin.
    const MAX_TICK_SECONDS: f64 = 0.25;

    /// Returns a time that is no earlier than [`seconds`].
    #[inline]
    pub fn bound(&mut self) -> f64 {
        #[cfg(target_os = "linux")]
        {
            let coarse = read_clock(self.clock_gettime, libc::CLOCK_REALTIME_COARSE);
            // The nanoseconds fit in 30 bits.
            #[allow(clippy::useless_conversion, reason = "the fields have 32 bits on some platforms")]
            let tick = i64::from(coarse.tv_sec) << 30 | i64::from(coarse.tv_nsec);
            if self.last_tick == tick {
                return self.bound;
            }
            self.last_tick = tick;
        }
        lru_core::unlikely();
        self.bound = seconds() + Self::MAX_TICK_SECONDS;
        self.bound
    }
}

/// Converts a host's reading of the wall clock, such as `ngx.now()`, to the default clock's time.
///
/// The offset between the two clocks is kept constant until the wall clock is set. A host that reads the time once
/// for each event therefore sees entries expire exactly when its own clock says that they should.
#[derive(Default)]
pub struct WallOffset {
    /// The reading that was converted last. The offset is measured again only when the reading changes.
    last_wall: f64,
    /// The default clock minus the wall clock, in seconds.
    offset: f64,
}

impl WallOffset {
    /// The largest change in the measured offset that counts as noise, since the two clocks cannot be read at the
    /// same instant. A larger change means that the wall clock has been set.
    const MAX_JITTER_SECONDS: f64 = 0.005;

    /// Returns the default clock's time for `wall`, which is in seconds since 1970.
    #[inline]
    pub fn translate(&mut self, wall: f64) -> f64 {
        let previous_wall = std::mem::replace(&mut self.last_wall, wall);
        if previous_wall != wall {
            lru_core::unlikely();
            let since_1970 = std::time::UNIX_EPOCH.elapsed().unwrap_or_default().as_secs_f64();
            let offset = seconds() - since_1970;
            if (offset - self.offset).abs() > Self::MAX_JITTER_SECONDS {
                self.offset = offset;
            }
        }
        wall + self.offset
    }
}
