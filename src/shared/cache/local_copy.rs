//! Lock-free validation of a worker's local copy of a value (the `local_size` option).
//!
//! Decoding a table on every read is slow, so a worker may keep the decoded value. It must then find out whether
//! another worker has changed the entry, and taking the shard's lock for that would cost most of the gain.
//!
//! So each copy has a [`CopyToken`], which records the entry's deadline and its key's generation (see
//! [`generations`]). The copy is valid while the generation is unchanged and the deadline has not passed. Otherwise
//! the worker takes the lock, and compares the entry's version with that of its copy.

use crate::cache::{Clock, SharedCache};
use crate::operations::read;
use crate::records::keys::SharedKey;
use crate::shard::{Shard, generations};
use lru_core::{Error, Now, Ttl};

/// After this many hits without the lock, a handle takes it once and promotes the entry. Otherwise the policy would
/// never see these hits in a shard that has no insertions to invalidate the copies.
const MAX_UNLOCKED_HITS: u32 = 60;

/// What a worker keeps with a local copy in order to validate it. The binding declares the same layout for LuaJIT's
/// FFI. A token that is all zeroes apart from its version is valid only after `renew`.
#[derive(Default)]
#[repr(C)]
pub struct CopyToken {
    /// The version of the entry that was copied.
    version: f64,
    deadline: f64,
    /// The key's generation when the copy was last validated under the lock.
    generation: u64,
    /// The first segment of the key's shard.
    shard: u32,
    /// The index of the key's generation counter.
    counter: u32,
}

impl CopyToken {
    /// Creates a token for a copy with this version, which must be validated under the lock before its first use.
    pub fn unvalidated(version: f64) -> Self {
        Self { version, ..Self::default() }
    }
}

/// The state that one handle needs to validate its local copies.
#[derive(Default)]
pub struct CopyValidator {
    /// How many more hits the handle may have before it must take a lock.
    unlocked_hits_left: u32,
    /// The segment in which the handle counts its hits. Each `renew` moves it to that key's shard, so that two
    /// workers seldom write to the same counter.
    shard: u32,
}

/// Does the work of [`SharedCache::renew`] under the lock.
fn revalidate(
    shard: &mut Shard,
    key: &SharedKey,
    token: &mut CopyToken,
    sliding: Option<Ttl>,
    now: Now,
) -> Result<bool, Error> {
    let Some((entry, _)) = shard.find(key) else { return Ok(false) };
    if shard.public_version_of(entry) as f64 != token.version || shard.is_expired(entry, now)? {
        return Ok(false);
    }
    if let Some(ttl) = sliding {
        read::slide(shard, key, entry, ttl, now)?;
    } else if let Some((counter, generation)) = shard.generations.watch(key.digest.bits) {
        token.counter = counter as u32;
        token.generation = generation;
        token.deadline = shard.cache.deadline(entry);
    }
    shard.cache.count_hit(entry);
    Ok(true)
}

impl SharedCache {
    /// Returns whether a local copy is known to be valid, and counts a hit if so. `latest` must return an upper bound
    /// on the current time.
    #[inline(always)]
    pub fn validate_without_lock(
        &self,
        token: &CopyToken,
        validator: &mut CopyValidator,
        latest: impl FnOnce() -> f64,
    ) -> bool {
        let is_valid = validator.unlocked_hits_left > 0
            && generations::generation(self.words(token.shard), token.counter as usize)
                == Some(token.generation)
            && (token.deadline == f64::INFINITY || latest() < token.deadline);
        if is_valid {
            validator.unlocked_hits_left -= 1;
            generations::count_hit(self.words(validator.shard));
        }
        is_valid
    }

    /// Takes the lock, and returns whether the key's live entry still has the token's version. If so, it counts a
    /// hit, and either slides the deadline or makes the token valid for use without the lock.
    pub fn renew(
        &self,
        key: &SharedKey,
        token: &mut CopyToken,
        validator: &mut CopyValidator,
        sliding: Option<Ttl>,
        clock: &mut impl Clock,
    ) -> bool {
        let renew = |shard: &mut Shard, now| {
            token.shard = shard.index;
            *validator = CopyValidator { unlocked_hits_left: MAX_UNLOCKED_HITS, shard: shard.index };
            revalidate(shard, key, token, sliding, now)
        };
        self.inspect(self.shard_of(key), clock, renew) == Ok(true)
    }
}
