//! A lock that works across processes and survives the death of its holder, and two helpers for forked processes.
//!
//! With an ordinary mutex, one killed worker would block all the others for ever. Linux and FreeBSD have robust
//! mutexes, which the kernel hands to the next waiter. On other systems the lock holds the id of its owner's process,
//! and a waiter checks whether that process still exists. That costs a short sleep whenever spinning fails.
//!
//! The lock does not report that its holder died. [`super::mapping`] detects that from its own state.

#[cfg(not(any(target_os = "linux", target_os = "freebsd")))]
pub use portable::Lock;
#[cfg(any(target_os = "linux", target_os = "freebsd"))]
pub use robust::Lock;

/// Retries a few times, and returns whether a try succeeded. A lock is held for far less time than it takes to go to
/// sleep, so a waiter spins first. It pauses between tries, because each one takes the lock's cache line away from a
/// holder that may soon need it again.
fn spin_until(mut has_succeeded: impl FnMut() -> bool) -> bool {
    for pauses in [4, 8, 16].into_iter().chain([32; 12]) {
        for _ in 0..pauses {
            std::hint::spin_loop();
        }
        if has_succeeded() {
            return true;
        }
    }
    false
}

/// Whether the process with this id no longer exists.
#[cfg(unix)]
pub fn has_ended(process: u32) -> bool {
    // SAFETY: signal zero is never sent.
    let is_found = unsafe { libc::kill(process as libc::pid_t, 0) } == 0;
    !is_found && std::io::Error::last_os_error().raw_os_error() == Some(libc::ESRCH)
}

/// Without `fork`, all users of a cache are in one process.
#[cfg(not(unix))]
pub fn has_ended(_: u32) -> bool {
    false
}

/// Registers `before` to run before every fork, and `after` to run after it in both processes.
#[cfg(unix)]
pub fn around_fork(before: extern "C" fn(), after: extern "C" fn()) {
    // SAFETY: the library is never unloaded, so the functions stay valid.
    unsafe { libc::pthread_atfork(Some(before), Some(after), Some(after)) };
}

#[cfg(not(unix))]
pub fn around_fork(_: extern "C" fn(), _: extern "C" fn()) {}

#[cfg(any(target_os = "linux", target_os = "freebsd"))]
mod robust {
    use std::cell::UnsafeCell;
    use std::mem::MaybeUninit;
    use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

    /// The longest that a waiter sleeps before it tries again, in nanoseconds. If a waiter is killed just as it is
    /// woken, the wake-up is lost, and without this limit the other waiters could sleep for ever.
    const MAX_SLEEP_NS: libc::c_long = 20_000_000;
    const NS_PER_SECOND: libc::c_long = 1_000_000_000;

    /// A robust, process-shared mutex. It is all zeroes until `init` is called.
    pub struct Lock {
        mutex: UnsafeCell<libc::pthread_mutex_t>,
        /// A hint that waiters can read while they spin, without taking the cache line away from the holder.
        is_held: AtomicBool,
    }

    impl Lock {
        /// Initialises the mutex, and returns whether the system supports it.
        ///
        /// # Safety
        ///
        /// It must be called once, before anyone else can reach the lock. The lock must not move afterwards.
        pub unsafe fn init(&self) -> bool {
            let mut attributes = MaybeUninit::uninit();
            let attributes = attributes.as_mut_ptr();
            // SAFETY: the attributes are initialised first, and nobody uses the mutex yet.
            unsafe {
                let is_ready = libc::pthread_mutexattr_init(attributes) == 0
                    && libc::pthread_mutexattr_setpshared(attributes, libc::PTHREAD_PROCESS_SHARED) == 0
                    && libc::pthread_mutexattr_setrobust(attributes, libc::PTHREAD_MUTEX_ROBUST) == 0
                    && libc::pthread_mutex_init(self.mutex.get(), attributes) == 0;
                libc::pthread_mutexattr_destroy(attributes);
                is_ready
            }
        }

        /// Blocks until this thread holds the lock.
        #[inline]
        pub fn acquire(&self) {
            // SAFETY: the mutex has been set up.
            let status = unsafe { libc::pthread_mutex_trylock(self.mutex.get()) };
            if status != 0 {
                self.acquire_contended(status);
            }
            self.is_held.store(true, Relaxed);
        }

        /// Alternates between spinning and sleeping. `status` is the result of the first try.
        #[cold]
        fn acquire_contended(&self, mut status: libc::c_int) {
            let mutex = self.mutex.get();
            let is_busy = |status| status == libc::EBUSY || status == libc::ETIMEDOUT;
            // SAFETY: the mutex has been set up, all zeroes is a valid `timespec`, and `EOWNERDEAD` means that
            // we hold the mutex.
            unsafe {
                while is_busy(status) {
                    let try_again = || {
                        if !self.is_held.load(Relaxed) {
                            status = libc::pthread_mutex_trylock(mutex);
                        }
                        !is_busy(status)
                    };
                    if !super::spin_until(try_again) {
                        let mut until: libc::timespec = std::mem::zeroed();
                        libc::clock_gettime(libc::CLOCK_REALTIME, &mut until);
                        until.tv_nsec += MAX_SLEEP_NS;
                        if until.tv_nsec >= NS_PER_SECOND {
                            until.tv_sec += 1;
                            until.tv_nsec -= NS_PER_SECOND;
                        }
                        status = libc::pthread_mutex_timedlock(mutex, &until);
                    }
                }
                assert!(
                    status == 0 || (status == libc::EOWNERDEAD && libc::pthread_mutex_consistent(mutex) == 0)
                );
            }
        }

        /// # Safety
        ///
        /// This thread must hold the lock.
        #[inline]
        pub unsafe fn release(&self) {
            self.is_held.store(false, Relaxed);
            // SAFETY: the caller guarantees that this thread holds the mutex.
            unsafe { libc::pthread_mutex_unlock(self.mutex.get()) };
        }
    }
}

/// The lock for systems that have no robust mutex.
#[cfg(any(test, not(any(target_os = "linux", target_os = "freebsd"))))]
mod portable {
    use std::sync::atomic::AtomicU32;
    use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
    use std::time::Duration;

    const UNLOCKED: u32 = 0;
    /// How long a waiter sleeps after it has spun without success.
    const RETRY_INTERVAL: Duration = Duration::from_micros(100);

    /// Holds the id of the process that has the lock, or `UNLOCKED`.
    pub struct Lock(AtomicU32);

    impl Lock {
        /// # Safety
        ///
        /// This has no requirements. It is unsafe only to have the same signature as the robust lock.
        pub unsafe fn init(&self) -> bool {
            true
        }

        pub fn acquire(&self) {
            let own_id = std::process::id();
            let acquire_from = |holder| self.0.compare_exchange(holder, own_id, Acquire, Relaxed).is_ok();
            while !acquire_from(UNLOCKED)
                && !super::spin_until(|| self.0.load(Relaxed) == UNLOCKED && acquire_from(UNLOCKED))
            {
                let holder = self.0.load(Relaxed);
                if holder != UNLOCKED && super::has_ended(holder) && acquire_from(holder) {
                    return;
                }
                std::thread::sleep(RETRY_INTERVAL);
            }
        }

        /// # Safety
        ///
        /// This thread must hold the lock.
        pub unsafe fn release(&self) {
            self.0.store(UNLOCKED, Release);
        }
    }

    #[cfg(unix)]
    #[test]
    fn the_lock_excludes_other_threads_and_is_taken_over_from_a_dead_process() {
        let mut child = std::process::Command::new("true").spawn().unwrap();
        child.wait().unwrap();
        let lock = Lock(child.id().into());
        let count = AtomicU32::new(0);
        // SAFETY: nobody uses it yet.
        assert!(unsafe { lock.init() });
        let add = || {
            for _ in 0..200_000 {
                lock.acquire();
                count.store(std::hint::black_box(count.load(Relaxed)) + 1, Relaxed);
                // SAFETY: it was taken above.
                unsafe { lock.release() };
            }
        };
        std::thread::scope(|scope| (0..4).for_each(|_| drop(scope.spawn(add))));
        assert_eq!(count.into_inner(), 800_000);
    }
}
