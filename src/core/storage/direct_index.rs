//! A direct-mapped table from keys to node ids, which is all the index that most keys need.
//!
//! Each key has one bucket, and takes it if it is free. Otherwise the key *overflows* into the hash table of the
//! [index](super::index), and the bucket counts it. While that count is zero, the bucket alone shows that a key is
//! absent.
//!
//! ```text
//!    31            24 23                                    0
//!   +----------------+---------------------------------------+
//!   | overflow count |     node id, or 0 if there is none    |   one bucket
//!   +----------------+---------------------------------------+
//! ```
//!
//! There is no probing, so keys may cluster without harm, and the table needs no good hash function. It uses one
//! that keeps neighbours together. Numbers that are close, and strings that were allocated together, then never
//! collide, and share the processor's cache lines. The price is a sparse table, of 2 to 16 buckets for each node.

use super::allocator::{CacheAllocator, CacheVec};
use super::list::NodeId;
use crate::{Error, Key, KeyKind};

/// One in a bucket's overflow count. A node id must be below this to fit in a bucket. Id zero is a list head, so it
/// can mean that the bucket is free.
const COUNT_UNIT: u32 = 1 << 24;
/// The largest overflow count, in position. A count that reaches it may have missed some keys, so it stays there
/// until the index is rebuilt.
const SATURATED_COUNT: u32 = !(COUNT_UNIT - 1);

/// The buckets for each node in a small cache. An overflow costs a mispredicted branch, so the table is sparse
/// while that takes little memory.
const MAX_BUCKETS_PER_NODE: usize = 16;
/// The buckets for each node in a large cache, where memory matters more.
const MIN_BUCKETS_PER_NODE: usize = 2;
/// The number of buckets in a cache between those two sizes. They take 4 MB.
const PREFERRED_BUCKETS: usize = 1 << 20;

/// The distance between the buckets of consecutive integers, times 2^32. It is a little over one, by an irrational
/// amount, which spreads the multiples of any number.
const BUCKET_STRIDE: u64 = 0x1_016A_09E6;
/// An odd multiplier that scatters the fractions of floats, and the upper halves of integers.
const FRACTION_MULTIPLIER: u64 = 0xB529_7A4D;

/// A node id and an overflow count, packed as the diagram above shows.
#[derive(Clone, Copy)]
pub(crate) struct Bucket(u32);

impl Bucket {
    /// Whether no key at all maps to this bucket.
    pub(crate) fn is_empty(self) -> bool {
        self.0 == 0
    }

    /// Returns the node that has the bucket, or zero if none has.
    pub(crate) fn node_id(self) -> NodeId {
        self.0 % COUNT_UNIT
    }

    /// Whether a key that maps to this bucket may be in the overflow table.
    pub(crate) fn has_overflow(self) -> bool {
        self.0 >= COUNT_UNIT
    }
}

/// The buckets, and the function that maps a key to one of them.
pub(crate) struct DirectIndex {
    buckets: CacheVec<Bucket>,
    /// A number's bucket is the top bits of its product with this.
    number_multiplier: u64,
    /// An address's bucket is the top bits of its product with this.
    address_multiplier: u64,
    /// The right shift that leaves just those top bits.
    shift: u32,
}

impl DirectIndex {
    /// Returns a table that takes no memory, from which every key overflows.
    pub(crate) fn without_buckets(allocator: CacheAllocator) -> Self {
        Self { buckets: allocator.new_vec(), number_multiplier: 0, address_multiplier: 0, shift: 0 }
    }

    /// Returns a table for so many nodes, which must be a power of two.
    pub(crate) fn new(nodes: usize, allocator: CacheAllocator) -> Result<Self, Error> {
        let nodes = nodes.min(COUNT_UNIT as usize);
        let count = PREFERRED_BUCKETS.clamp(MIN_BUCKETS_PER_NODE * nodes, MAX_BUCKETS_PER_NODE * nodes);
        let bits = count.ilog2();
        let mut buckets = allocator.new_vec();
        buckets.try_reserve_exact(count)?;
        buckets.resize(count, Bucket(0));
        // `position` puts a number's integer part in the upper half of the word. For a small whole number the lower
        // half is zero, so the product with `FRACTION_MULTIPLIER` overflows away and only the stride remains.
        let number_multiplier = (FRACTION_MULTIPLIER << 32) | (BUCKET_STRIDE >> bits) | 1;
        // Addresses advance one stride for every 2^5 bytes, since no string is shorter than that with its header.
        let address_multiplier = BUCKET_STRIDE << (32 - 5) >> bits;
        Ok(Self { buckets, number_multiplier, address_multiplier, shift: u64::BITS - bits })
    }

    pub(crate) fn clear(&mut self) {
        self.buckets.fill(Bucket(0));
    }

    /// Returns the index of a key's bucket.
    fn position(&self, key: Key) -> usize {
        /// Adding this to a small float leaves its integer part in the upper half of the bits, and its fraction in
        /// the lower half.
        const FIXED_POINT_BIAS: f64 = (3 << 19) as f64;
        let product = if key.kind == KeyKind::Address {
            key.bits.wrapping_mul(self.address_multiplier)
        } else if matches!(key.kind, KeyKind::Float | KeyKind::Serial) {
            (f64::from_bits(key.bits) + FIXED_POINT_BIAS).to_bits().wrapping_mul(self.number_multiplier)
        } else {
            key.bits.rotate_left(32).wrapping_mul(self.number_multiplier)
        };
        (product >> self.shift) as usize
    }

    /// Returns a key's bucket, or `None` if the table has no buckets.
    #[inline]
    pub(crate) fn get(&self, key: Key) -> Option<Bucket> {
        self.buckets.get(self.position(key)).copied()
    }

    /// Adds a key, and returns whether it got its bucket. If not, the caller must put it in the overflow table.
    #[inline]
    pub(crate) fn add(&mut self, key: Key, id: NodeId) -> bool {
        let position = self.position(key);
        let Some(bucket) = self.buckets.get_mut(position) else { return false };
        let fits = bucket.node_id() == 0 && id < COUNT_UNIT;
        if fits {
            bucket.0 |= id;
        } else if bucket.0 < SATURATED_COUNT {
            bucket.0 += COUNT_UNIT;
        }
        fits
    }

    /// Removes a key, and returns whether it had its bucket. If not, the caller must remove it from the overflow
    /// table.
    #[inline]
    pub(crate) fn remove(&mut self, key: Key, id: NodeId) -> bool {
        let position = self.position(key);
        let Some(bucket) = self.buckets.get_mut(position) else { return false };
        let was_here = bucket.node_id() == id;
        if was_here {
            bucket.0 -= id;
        } else if bucket.0 < SATURATED_COUNT {
            bucket.0 -= COUNT_UNIT;
        }
        was_here
    }

    /// Moves a node from one key's bucket to another's. It does nothing, and returns `None`, if the old key has
    /// overflowed or the new one would.
    #[inline(always)]
    pub(crate) fn exchange(&mut self, old: Key, new: Key, id: NodeId) -> Option<()> {
        let from = self.position(old);
        let to = self.position(new);
        let buckets = self.buckets.as_mut_slice();
        if buckets.get(from)?.node_id() != id || buckets.get(to)?.node_id() != 0 {
            return None;
        }
        buckets[from].0 -= id;
        buckets[to].0 += id;
        Some(())
    }

    /// Panics unless the overflow counts match these keys. Returns the number of buckets that have a node.
    pub(crate) fn check(&self, overflowing: impl Iterator<Item = Key>) -> usize {
        let mut counts = vec![0; self.buckets.len()];
        if !self.buckets.is_empty() {
            for key in overflowing {
                counts[self.position(key)] += 1;
            }
        }
        for (bucket, count) in self.buckets.iter().zip(counts) {
            assert!(bucket.0 >= SATURATED_COUNT || bucket.0 / COUNT_UNIT == count);
        }
        self.buckets.iter().filter(|bucket| bucket.node_id() != 0).count()
    }
}

#[test]
fn a_saturated_overflow_count_never_returns_to_zero() {
    let mut buckets = DirectIndex::new(1, CacheAllocator::default()).unwrap();
    (1..300).for_each(|id| assert_eq!(buckets.add(Key::integer(0), id), id == 1));
    (1..299).for_each(|id| assert_eq!(buckets.remove(Key::integer(0), id), id == 1));
    assert!(buckets.get(Key::integer(0)).is_some_and(Bucket::has_overflow));
}

#[test]
fn a_node_id_too_large_for_a_bucket_overflows() {
    let mut buckets = DirectIndex::new(1, CacheAllocator::default()).unwrap();
    let key = Key::integer(0);
    assert!(!buckets.add(key, COUNT_UNIT + 5) && buckets.check([key].into_iter()) == 0);
    assert!(!buckets.remove(key, COUNT_UNIT + 5) && buckets.get(key).is_some_and(Bucket::is_empty));
}

#[test]
fn keys_in_common_patterns_seldom_overflow() {
    const KEYS: u32 = 1000;
    let overflowing = |key_of: &dyn Fn(u32) -> Key| {
        let mut buckets = DirectIndex::new(1024, CacheAllocator::default()).unwrap();
        (1..=KEYS).filter(|&number| !buckets.add(key_of(number), number)).count() as u32
    };
    assert_eq!(overflowing(&|number| Key::float(number.into())), 0);
    assert_eq!(overflowing(&|number| Key::new(KeyKind::Address, 32 * u64::from(number))), 0);
    for power in 0..50 {
        assert!(overflowing(&|number| Key::integer(i64::from(number) << power)) < KEYS / 3);
        assert!(overflowing(&|number| Key::float(f64::from(number) * 2f64.powi(power - 20))) < KEYS / 3);
    }
}
