//! Real processes that are killed at arbitrary instructions, after which the memory of every shard is checked.

use std::time::Duration;

use fastrand::Rng;
use lru_core::{ExpiryRule, Policy, Ttl};
use lru_shared::codec::Item;
use lru_shared::{ReadMode, Shard};

use crate::support::{FixedClock, TestCache};

fn rounds(quick: usize) -> usize {
    if std::env::var_os("LRU_SOAK").is_some() { 100 * quick } else { quick }
}

/// Runs `work` in a forked process, which a timer of its own ends after `delay` unless it has finished.
/// The timer's signal has no handler, so it is as abrupt as any kill. Returns whether it came first.
fn is_killed_during(delay: Duration, work: impl FnOnce()) -> bool {
    // SAFETY: the child uses only the cache and the allocator, which is safe across a fork, and never returns.
    unsafe {
        let child = libc::fork();
        assert!(child >= 0);
        if child == 0 {
            let mut timer: libc::itimerval = std::mem::zeroed();
            timer.it_value.tv_sec = delay.as_secs() as _;
            timer.it_value.tv_usec = delay.subsec_micros().max(1) as _;
            libc::setitimer(libc::ITIMER_REAL, &timer, std::ptr::null_mut());
            libc::_exit(std::panic::catch_unwind(std::panic::AssertUnwindSafe(work)).is_err().into());
        }
        let mut status = 0;
        assert_eq!(libc::waitpid(child, &mut status, 0), child);
        assert!(status == 0 || (libc::WIFSIGNALED(status) && libc::WTERMSIG(status) == libc::SIGALRM));
        status != 0
    }
}

#[test]
fn a_killed_reader_loses_no_entry_and_no_deadline() {
    const KEYS: i64 = 300;
    let mut random = Rng::with_seed(1);
    for policy in Policy::ALL {
        let subject = TestCache::new(30_000, None, policy, ExpiryRule::Eager);
        let ttl = |random: &mut Rng| Ttl::new(1.0 + 100.0 * random.f64());
        let values = || (0..KEYS).map(|key| subject.read(key, ReadMode::Peek)).collect::<Vec<_>>();
        for _ in 0..rounds(100) {
            for key in std::iter::repeat_with(|| random.i64(0..KEYS)).take(100).collect::<Vec<_>>() {
                subject.write(key, &[key as u8; 100], ttl(&mut random).unwrap(), true).unwrap();
            }
            let before = values();
            // The second reader may be killed while it repairs what the first has left.
            for microseconds in [random.u64(200..600), random.u64(1..100)] {
                let mut random = random.fork();
                let read_for_ever = || {
                    loop {
                        let key = subject.cache.key(Item::Integer(random.i64(0..KEYS)));
                        let mode = ReadMode::Get(ttl(&mut random).filter(|_| random.bool()));
                        let read = |shard: &mut Shard, now| shard.read(&key, mode, &mut [0; 128], now);
                        subject.cache.inspect(0, &mut FixedClock(0.0), read).unwrap();
                    }
                };
                assert!(is_killed_during(Duration::from_micros(microseconds), read_for_ever));
            }
            subject.check();
            assert!(values() == before);
            for key in 0..KEYS {
                let seconds = subject.on_key(key, |shard, key, now| shard.seconds_left(key, now)).unwrap();
                assert!(seconds < Some(102.0), "{seconds:?}");
            }
        }
        assert_eq!(subject.stat("recoveries"), 0.0);
    }
}

/// The kills are spread over the time that a merge takes. The unit tests of the merge stop it at exact steps.
#[test]
fn a_kill_during_a_merge_leaves_every_shard_consistent() {
    const KEYS: i64 = 600;
    let large = vec![7; 200_000];
    let mut random = Rng::with_seed(2);
    for policy in Policy::ALL {
        let filled = || {
            let subject = TestCache::new(32 << 20, None, policy, ExpiryRule::Eager);
            (0..KEYS).for_each(|key| subject.set(key, &key.to_le_bytes()));
            subject
        };
        let mut longest = Duration::from_millis(2);
        for _ in 0..rounds(30) {
            let subject = filled();
            // The longest delay adapts to the duration of a merge, however fast the machine is.
            let is_killed = is_killed_during(longest.mul_f64(random.f64()), || subject.set(-1, &large));
            longest = longest.mul_f64(if is_killed { 1.05 } else { 0.8 });
            subject.check();
            for key in 0..KEYS {
                let value = subject.read(key, ReadMode::Peek);
                assert!(value.map_or(is_killed, |value| value == key.to_le_bytes()));
            }
            subject.set(-1, &large);
            assert!(subject.read(-1, ReadMode::Peek).as_ref() == Some(&large));
            subject.check();
        }
    }
}
