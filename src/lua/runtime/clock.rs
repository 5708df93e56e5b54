//! The default clock, in seconds. It counts the time that the machine sleeps, and ignores changes of
//! the wall clock. All processes of a machine read the same time from it.

#[cfg(unix)]
type GetTime = unsafe extern "C" fn(libc::clockid_t, *mut libc::timespec) -> libc::c_int;

#[cfg(unix)]
fn read(get_time: GetTime, clock: libc::clockid_t) -> libc::timespec {
    let mut time = std::mem::MaybeUninit::zeroed();
    // SAFETY: the pointer is valid, and zero is a time if the call should fail.
    unsafe {
        get_time(clock, time.as_mut_ptr());
        time.assume_init()
    }
}

#[cfg(unix)]
pub fn seconds() -> f64 {
    // Apple's and FreeBSD's monotonic clocks count sleep; Linux's does not.
    #[cfg(any(target_os = "linux", target_os = "android"))]
    let time = read(libc::clock_gettime, libc::CLOCK_BOOTTIME);
    #[cfg(not(any(target_os = "linux", target_os = "android")))]
    let time = read(libc::clock_gettime, libc::CLOCK_MONOTONIC);
    time.tv_sec as f64 + time.tv_nsec as f64 * 1e-9
}

/// The kernel's own `clock_gettime`, which glibc's only wraps. A host that replaces glibc's, as libfaketime
/// does, keeps its say.
#[cfg(target_os = "linux")]
fn find_quickest() -> GetTime {
    #[cfg(all(target_env = "gnu", target_pointer_width = "64"))]
    // SAFETY: the names are C strings, nothing is loaded, and the kernel's function has this signature.
    unsafe {
        let symbol = |library: &std::ffi::CStr, name: &std::ffi::CStr| {
            let library = libc::dlopen(library.as_ptr(), libc::RTLD_LAZY | libc::RTLD_NOLOAD);
            if library.is_null() { library } else { libc::dlsym(library, name.as_ptr()) }
        };
        let name =
            if cfg!(target_arch = "x86_64") { c"__vdso_clock_gettime" } else { c"__kernel_clock_gettime" };
        let kernels = symbol(c"linux-vdso.so.1", name);
        if !kernels.is_null() && symbol(c"libc.so.6", c"clock_gettime") == libc::clock_gettime as *mut _ {
            return std::mem::transmute::<*mut libc::c_void, GetTime>(kernels);
        }
    }
    libc::clock_gettime
}

#[cfg(not(unix))]
pub fn seconds() -> f64 {
    static ORIGIN: std::sync::OnceLock<std::time::Instant> = std::sync::OnceLock::new();
    ORIGIN.get_or_init(std::time::Instant::now).elapsed().as_secs_f64()
}

/// `core.now()`
pub fn now(lua: super::stack::Stack) -> std::ffi::c_int {
    lua.push_float(seconds());
    1
}

/// Bounds the time for a fifth of the cost of reading it, which settles all but the nearest deadlines.
///
/// Linux has no coarse clock that counts sleep. But the coarse wall clock moves on every tick and
/// after every sleep, so while it reads the same, the last exact reading is recent.
pub struct CoarseClock {
    #[cfg(target_os = "linux")]
    get_time: GetTime,
    #[cfg(target_os = "linux")]
    tick: i64,
    bound: f64,
}

impl Default for CoarseClock {
    fn default() -> Self {
        #[cfg(target_os = "linux")]
        static QUICKEST: std::sync::LazyLock<GetTime> = std::sync::LazyLock::new(find_quickest);
        Self {
            #[cfg(target_os = "linux")]
            get_time: *QUICKEST,
            #[cfg(target_os = "linux")]
            tick: 0,
            bound: f64::INFINITY,
        }
    }
}

impl CoarseClock {
    /// A tick is at most 10 ms, but that of a virtual machine can come late.
    const LONGEST_TICK: f64 = 0.25;

    #[inline]
    pub fn bound(&mut self) -> f64 {
        #[cfg(target_os = "linux")]
        {
            let tick = read(self.get_time, libc::CLOCK_REALTIME_COARSE);
            #[allow(clippy::useless_conversion, reason = "they have 32 bits on some platforms")]
            let tick = i64::from(tick.tv_sec) << 30 | i64::from(tick.tv_nsec);
            if self.tick == tick {
                return self.bound;
            }
            self.tick = tick;
        }
        lru_core::unlikely();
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
            lru_core::unlikely();
            let since_1970 = std::time::UNIX_EPOCH.elapsed().unwrap_or_default().as_secs_f64();
            let offset = seconds() - since_1970;
            self.offset = if (offset - self.offset).abs() > Self::JITTER { offset } else { self.offset };
        }
        wall + self.offset
    }
}
