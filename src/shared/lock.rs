//! A lock in shared memory that tells the next taker when its holder has died.

pub use platform::{IS_SUPPORTED, Lock, around_fork};

#[cfg(any(target_os = "linux", target_os = "freebsd"))]
mod platform {
    use std::cell::UnsafeCell;
    use std::mem::MaybeUninit;
    use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

    pub const IS_SUPPORTED: bool = true;
    /// A lock is held for far less time than going to sleep takes.
    const SPINS: u32 = 200;
    /// A waiter that is killed just as it is woken takes the wake-up with it, so none sleeps for long.
    const LONGEST_SLEEP_NS: libc::c_long = 20_000_000;
    const NS_PER_SECOND: libc::c_long = 1_000_000_000;

    /// All zeroes, until `set_up`.
    pub struct Lock {
        mutex: UnsafeCell<libc::pthread_mutex_t>,
        /// Only a hint, which can be watched without taking the holder's cache line away.
        is_held: AtomicBool,
    }

    impl Lock {
        /// # Safety
        ///
        /// It must be called once, before anyone else can reach the lock, which must then not move.
        pub unsafe fn set_up(&self) -> bool {
            let mut settings = MaybeUninit::uninit();
            let settings = settings.as_mut_ptr();
            // SAFETY: the settings are initialised first, and nobody uses the mutex yet.
            unsafe {
                let is_ready = libc::pthread_mutexattr_init(settings) == 0
                    && libc::pthread_mutexattr_setpshared(settings, libc::PTHREAD_PROCESS_SHARED) == 0
                    && libc::pthread_mutexattr_setrobust(settings, libc::PTHREAD_MUTEX_ROBUST) == 0
                    && libc::pthread_mutex_init(self.mutex.get(), settings) == 0;
                libc::pthread_mutexattr_destroy(settings);
                is_ready
            }
        }

        /// Returns whether the last holder died.
        #[inline]
        pub fn take(&self) -> bool {
            // SAFETY: the mutex has been set up.
            let mut status = unsafe { libc::pthread_mutex_trylock(self.mutex.get()) };
            if status != 0 {
                status = self.take_slowly(status);
            }
            self.is_held.store(true, Relaxed);
            status != 0
        }

        #[cold]
        fn take_slowly(&self, mut status: libc::c_int) -> libc::c_int {
            let (mutex, mut spins) = (self.mutex.get(), 0);
            // SAFETY: the mutex has been set up, zero is a time, and we hold a mutex whose owner died.
            unsafe {
                while status == libc::EBUSY || status == libc::ETIMEDOUT {
                    spins += 1;
                    std::hint::spin_loop();
                    if spins > SPINS {
                        let mut until: libc::timespec = std::mem::zeroed();
                        libc::clock_gettime(libc::CLOCK_REALTIME, &mut until);
                        until.tv_nsec += LONGEST_SLEEP_NS;
                        if until.tv_nsec >= NS_PER_SECOND {
                            (until.tv_sec, until.tv_nsec) = (until.tv_sec + 1, until.tv_nsec - NS_PER_SECOND);
                        }
                        status = libc::pthread_mutex_timedlock(mutex, &until);
                    } else if !self.is_held.load(Relaxed) {
                        status = libc::pthread_mutex_trylock(mutex);
                    }
                }
                assert!(
                    status == 0 || (status == libc::EOWNERDEAD && libc::pthread_mutex_consistent(mutex) == 0)
                );
            }
            status
        }

        /// # Safety
        ///
        /// This thread must hold the lock.
        #[inline]
        pub unsafe fn release(&self) {
            self.is_held.store(false, Relaxed);
            // SAFETY: the caller's promise.
            unsafe { libc::pthread_mutex_unlock(self.mutex.get()) };
        }
    }

    /// Has `before` run ahead of every fork, and `after` behind it in both processes.
    pub fn around_fork(before: extern "C" fn(), after: extern "C" fn()) {
        // SAFETY: the library is never unloaded, so the functions stay.
        unsafe { libc::pthread_atfork(Some(before), Some(after), Some(after)) };
    }
}

/// Elsewhere no lock can tell, and no shared cache is ever made.
#[cfg(not(any(target_os = "linux", target_os = "freebsd")))]
mod platform {
    pub const IS_SUPPORTED: bool = false;

    pub struct Lock;

    impl Lock {
        pub unsafe fn set_up(&self) -> bool {
            false
        }

        pub fn take(&self) -> bool {
            unreachable!("it was never set up")
        }

        pub unsafe fn release(&self) {}
    }

    pub fn around_fork(_: extern "C" fn(), _: extern "C" fn()) {}
}
