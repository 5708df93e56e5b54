//! A compact record of recently evicted keys (*ghosts*), for the `"auto"` policy.
//!
//! That policy remembers two evicted keys for each entry, and a node for each would triple the cache's memory. Here
//! a ghost takes about 16 bytes, including its share of the hash table. It is identified by a 32-bit hash of its
//! key, the *tag*.
//!
//! Ghosts are numbered in the order of their eviction, and stored in a ring buffer. Each bucket of a hash table holds
//! the number of its newest ghost, and each ghost holds the number of the previous one in its bucket:
//!
//! ```text
//!  buckets:  [ 7 ]  [ 9 ]
//!              |      +-------------------------+
//!              +------------------+             |
//!                                 v             v
//!  ring:     (expired)  #5  #6   #7    #8      #9 (newest)
//!                        ^        |
//!                        +--------+ previous
//! ```
//!
//! A search stops at a number that is too old to be in the ring. So the oldest ghost can be overwritten without being
//! unlinked, and a ghost that is forgotten earlier is only marked.
//!
//! The price is that an answer is only a hint: two keys may share a tag, a long chain is not followed to its end, and
//! the ring stays short if memory runs out. A wrong answer can cost a hit, but never returns a wrong value.

use super::allocator::{CacheAllocator, CacheVec, bytes_of_vec};
use crate::{Error, Key};

/// A small history gets up to this many buckets for each ghost. Most searches then end at an empty bucket, which the
/// processor predicts well.
const SPARSE_BUCKETS_PER_GHOST: usize = 8;
/// Upper bound on the size of such a sparse table, in buckets. It limits the extra memory to 128 KB.
const MAX_SPARSE_BUCKETS: usize = 1 << 15;
/// The most ghosts that one search examines. The mean chain has two, so this only bounds the time that keys with
/// colliding tags can take.
const MAX_CHAIN_LENGTH: usize = 16;

/// What is remembered of one evicted key. It is packed into 14 bytes.
#[derive(Clone, Copy, Default)]
#[repr(C, packed(2))]
pub(crate) struct Ghost {
    /// The key's hash, from [`tag_of`].
    pub(crate) tag: u32,
    /// The number of the previous ghost in its bucket.
    previous: u32,
    /// The time of the key's last use, on the policy's clock.
    pub(crate) last_used: u32,
    /// The policy's count of uses. Zero marks a ghost that has been forgotten.
    pub(crate) uses: u8,
    /// The policy may store anything here.
    pub(crate) policy_data: u8,
}

impl Ghost {
    pub(crate) fn new(tag: u32, last_used: u32, uses: u8, policy_data: u8) -> Self {
        Self { tag, previous: 0, last_used, uses, policy_data }
    }
}

/// Identifies a ghost by the number of ghosts that were added after it. It is valid until the next is added.
pub(crate) type Age = u32;

/// The ghosts of the latest evictions. It takes no memory until the first is added.
pub(crate) struct History {
    /// The vector's capacity is the size of the ring. It is filled once, and then overwritten in a circle.
    ring: CacheVec<Ghost>,
    /// The number of the newest ghost in each bucket.
    buckets: CacheVec<u32>,
    /// The number of the newest ghost. Numbers wrap.
    newest_number: u32,
    /// The index of the newest ghost in `ring`.
    newest_position: usize,
    /// How many ghosts are valid, counting back from the newest and including forgotten ones.
    length: u32,
    /// How many of those have not been forgotten.
    pub(crate) ghosts: u32,
}

/// Hashes a key to its tag. The key must not be an address, which means nothing after its entry is evicted.
/// The hash has no seed, so that the policy makes the same choices on every run.
pub(crate) fn tag_of(key: Key) -> u32 {
    ((key.bits ^ key.bits >> 32).wrapping_mul(0x9E37_79B9_7F4A_7C15) >> 32) as u32
}

/// The number of buckets for a ring of this capacity. A shared cache's arena has no memory to spare for a sparse table.
fn buckets_for(capacity: usize, may_be_sparse: bool) -> usize {
    let sparse = if may_be_sparse { MAX_SPARSE_BUCKETS.min(SPARSE_BUCKETS_PER_GHOST * capacity) } else { 0 };
    (capacity / 2 + 1).max(sparse)
}

impl History {
    pub(crate) fn new(allocator: CacheAllocator) -> Self {
        Self {
            ring: allocator.new_vec(),
            buckets: allocator.new_vec(),
            newest_number: 0,
            newest_position: 0,
            length: 0,
            ghosts: 0,
        }
    }

    /// The bytes that a history of this capacity takes in an arena.
    pub(crate) fn bytes_for(capacity: usize) -> usize {
        bytes_of_vec::<Ghost>(capacity).saturating_add(bytes_of_vec::<u32>(buckets_for(capacity, false)))
    }

    /// Reallocates the ring. If that fails, nothing changes.
    fn set_capacity(&mut self, capacity: usize) -> Result<(), Error> {
        *self = self.copy_in(capacity, *self.ring.allocator())?;
        Ok(())
    }

    /// Copies the history into `allocator`, with the given capacity or as much as the present ghosts need.
    pub(crate) fn copy_in(&self, capacity: usize, allocator: CacheAllocator) -> Result<Self, Error> {
        let capacity = capacity.max(self.length as usize);
        let buckets = buckets_for(capacity, !allocator.is_arena());
        let mut new = Self::new(allocator);
        if capacity > 0 {
            new.ring.try_reserve_exact(capacity)?;
            new.buckets.try_reserve_exact(buckets)?;
            new.buckets.resize(buckets, 0);
        }
        (0..self.length).rev().for_each(|age| new.push(self.ring[self.position_of(age)]));
        Ok(new)
    }

    /// Returns the capacity if the history is in an arena, where it cannot grow.
    pub(crate) fn fixed_capacity(&self) -> Option<u32> {
        self.ring.allocator().is_arena().then_some(self.ring.capacity() as u32)
    }

    /// Frees the unused part of the ring, unless there is no memory for the copy.
    pub(crate) fn shrink(&mut self) {
        if (self.length as usize) < self.ring.capacity() {
            let _ = self.set_capacity(0);
        }
    }

    /// Scales a tag to the number of buckets, which need not be a power of two.
    fn bucket_of(&self, tag: u32) -> usize {
        ((u64::from(tag) * self.buckets.len() as u64) >> 32) as usize
    }

    /// The ghost of this age, which may have been forgotten.
    pub(crate) fn at(&mut self, age: Age) -> &mut Ghost {
        let position = self.position_of(age);
        &mut self.ring[position]
    }

    /// The index in `ring` of the ghost of this age.
    fn position_of(&self, age: Age) -> usize {
        let (position, has_wrapped) = self.newest_position.overflowing_sub(age as usize);
        position.wrapping_add(std::hint::select_unpredictable(has_wrapped, self.ring.len(), 0))
    }

    /// Finds the newest ghost with this tag, unless it has been forgotten.
    #[inline(always)]
    pub(crate) fn find(&self, tag: u32) -> Option<Age> {
        let mut number = *self.buckets.get(self.bucket_of(tag))?;
        for _ in 0..MAX_CHAIN_LENGTH {
            let age = self.newest_number.wrapping_sub(number);
            if age >= self.length {
                return None;
            }
            let ghost = self.ring[self.position_of(age)];
            if ghost.tag == tag {
                return (ghost.uses != 0).then_some(age);
            }
            number = ghost.previous;
        }
        None
    }

    /// Marks a ghost as forgotten. It keeps its position in the ring until it is the oldest.
    pub(crate) fn forget(&mut self, age: Age) {
        self.ghosts -= u32::from(std::mem::take(&mut self.at(age).uses) != 0);
    }

    /// Drops all but the newest `max_length` ghosts, counting forgotten ones.
    #[inline(always)]
    pub(crate) fn trim(&mut self, max_length: u32) {
        while self.length > max_length {
            self.length -= 1;
            self.forget(self.length);
        }
    }

    /// Adds a ghost, and drops the oldest ones beyond `max_length`, or beyond the capacity if the ring cannot grow.
    #[inline(always)]
    pub(crate) fn add(&mut self, ghost: Ghost, max_length: u32) {
        let capacity = self.ring.capacity();
        if capacity < max_length as usize
            && self.length as usize == capacity
            && !self.ring.allocator().is_arena()
        {
            crate::unlikely();
            // Under a byte limit, `max_length` rises in small steps. Growing by a quarter avoids a copy for each.
            let _ = self.set_capacity((max_length as usize).max(capacity + capacity / 4));
        }
        if let Some(kept) = (max_length.min(self.ring.capacity() as u32)).checked_sub(1) {
            self.trim(kept);
            self.push(ghost);
        }
    }

    /// Adds a ghost as the newest. `length` must be less than the capacity.
    #[inline(always)]
    fn push(&mut self, mut ghost: Ghost) {
        let bucket = self.bucket_of(ghost.tag);
        self.newest_number = self.newest_number.wrapping_add(1);
        ghost.previous = std::mem::replace(&mut self.buckets[bucket], self.newest_number);
        if self.ring.len() < self.ring.capacity() {
            self.newest_position = self.ring.len();
            self.ring.push(ghost);
        } else {
            self.newest_position =
                if self.newest_position + 1 == self.ring.len() { 0 } else { self.newest_position + 1 };
            self.ring[self.newest_position] = ghost;
        }
        self.length += 1;
        self.ghosts += u32::from(ghost.uses != 0);
    }
}

#[test]
fn it_holds_only_the_newest_ghosts_while_it_wraps_grows_and_shrinks() {
    let mut history = History::new(CacheAllocator::default());
    let mut model = std::collections::VecDeque::new();
    let mut random = fastrand::Rng::with_seed(1);
    let mut max_length = 5;
    for number in 0..20_000 {
        let tag = tag_of(Key::integer(number));
        history.add(Ghost::new(tag, 0, 1, 0), max_length);
        model.push_front(Some(tag));
        model.truncate(max_length as usize);
        let age = random.usize(..model.len());
        match random.u8(..100) {
            0 => max_length = random.u32(1..200),
            1 => history.shrink(),
            2..30 => {
                if let Some(tag) = model[age].take() {
                    history.forget(history.find(tag).unwrap());
                }
            }
            _ => {}
        }
        assert!(model[age].is_none_or(|tag| history.find(tag) == Some(age as Age)));
        assert_eq!(history.find(tag_of(Key::integer(number - model.len() as i64))), None);
        assert_eq!(history.ghosts as usize, model.iter().flatten().count());
    }
}
