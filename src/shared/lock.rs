//! A lock in shared memory that passes to the next taker when its holder has died.

#[cfg(not(any(target_os = "linux", target_os = "freebsd")))]
pub use portable::Lock;
#[cfg(any(target_os = "linux", target_os = "freebsd"))]
pub use robust::Lock;

/// A lock is held for far less time than going to sleep takes, so a waiter first looks a few times. It looks
/// seldom, since each look takes the lock's cache line from a holder that may well be back for more.
fn spin_until(mut has_succeeded: impl FnMut() -> bool) -> bool {
    [4, 8, 16].into_iter().chain([32; 12]).any(|pauses| {
        (0..pauses).for_each(|_| std::hint::spin_loop());
        has_succeeded()
    })
}

#[cfg(unix)]
pub fn has_ended(process: u32) -> bool {
    // SAFETY: signal zero is never sent.
    let is_found = unsafe { libc::kill(process as libc::pid_t, 0) } == 0;
    !is_found && std::io::Error::last_os_error().raw_os_error() == Some(libc::ESRCH)
}

/// Without `fork`, all who share a cache are in one process.
#[cfg(not(unix))]
pub fn has_ended(_: u32) -> bool {
    false
}

/// Has `before` run ahead of every fork, and `after` behind it in both processes.
#[cfg(unix)]
pub fn around_fork(before: extern "C" fn(), after: extern "C" fn()) {
    // SAFETY: the library is never unloaded, so the functions stay.
    unsafe { libc::pthread_atfork(Some(before), Some(after), Some(after)) };
}

#[cfg(not(unix))]
pub fn around_fork(_: extern "C" fn(), _: extern "C" fn()) {}

#[cfg(any(target_os = "linux", target_os = "freebsd"))]
mod robust {
    use std::cell::UnsafeCell;
    use std::mem::MaybeUninit;
    use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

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

        #[inline]
        pub fn take(&self) {
            // SAFETY: the mutex has been set up.
            let status = unsafe { libc::pthread_mutex_trylock(self.mutex.get()) };
            if status != 0 {
                self.take_slowly(status);
            }
            self.is_held.store(true, Relaxed);
        }

        #[cold]
        fn take_slowly(&self, mut status: libc::c_int) {
            let (mutex, is_busy) =
                (self.mutex.get(), |status| status == libc::EBUSY || status == libc::ETIMEDOUT);
            // SAFETY: the mutex has been set up, zero is a time, and we hold a mutex whose owner died.
            unsafe {
                while is_busy(status) {
                    let try_again = || {
                        status = if self.is_held.load(Relaxed) {
                            status
                        } else {
                            libc::pthread_mutex_trylock(mutex)
                        };
                        !is_busy(status)
                    };
                    if !super::spin_until(try_again) {
                        let mut until: libc::timespec = std::mem::zeroed();
                        libc::clock_gettime(libc::CLOCK_REALTIME, &mut until);
                        until.tv_nsec += LONGEST_SLEEP_NS;
                        if until.tv_nsec >= NS_PER_SECOND {
                            (until.tv_sec, until.tv_nsec) = (until.tv_sec + 1, until.tv_nsec - NS_PER_SECOND);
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
            // SAFETY: the caller's promise.
            unsafe { libc::pthread_mutex_unlock(self.mutex.get()) };
        }
    }
}

/// Where the system has no robust mutex: a word that names the process that holds it.
#[cfg(any(test, not(any(target_os = "linux", target_os = "freebsd"))))]
mod portable {
    use std::sync::atomic::AtomicU32;
    use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
    use std::time::Duration;

    const NOBODY: u32 = 0;
    const NAP: Duration = Duration::from_micros(100);

    pub struct Lock(AtomicU32);

    impl Lock {
        /// # Safety
        ///
        /// It needs nothing, and is unsafe only to match the other.
        pub unsafe fn set_up(&self) -> bool {
            true
        }

        pub fn take(&self) {
            let own = std::process::id();
            let take_from = |holder| self.0.compare_exchange(holder, own, Acquire, Relaxed).is_ok();
            while !take_from(NOBODY)
                && !super::spin_until(|| self.0.load(Relaxed) == NOBODY && take_from(NOBODY))
            {
                let holder = self.0.load(Relaxed);
                if holder != NOBODY && super::has_ended(holder) && take_from(holder) {
                    return;
                }
                std::thread::sleep(NAP);
            }
        }

        /// # Safety
        ///
        /// This thread must hold the lock.
        pub unsafe fn release(&self) {
            self.0.store(NOBODY, Release);
        }
    }

    #[cfg(unix)]
    #[test]
    fn it_keeps_threads_apart_and_passes_from_a_process_that_has_ended() {
        let mut child = std::process::Command::new("true").spawn().unwrap();
        child.wait().unwrap();
        let (lock, count) = (Lock(child.id().into()), AtomicU32::new(0));
        // SAFETY: nobody uses it yet.
        assert!(unsafe { lock.set_up() });
        let add = || {
            for _ in 0..200_000 {
                lock.take();
                count.store(std::hint::black_box(count.load(Relaxed)) + 1, Relaxed);
                // SAFETY: it was taken above.
                unsafe { lock.release() };
            }
        };
        std::thread::scope(|scope| (0..4).for_each(|_| drop(scope.spawn(add))));
        assert_eq!(count.into_inner(), 800_000);
    }
}
