//! A direct-mapped table, which is all the index that most keys need.
//!
//! A key that finds its place free lives there alone. Any other *overflows* into the hash table, and the
//! place counts those. So keys may cluster here, and places need no good hash. Without one, numbers that
//! lie close and strings that were made together never collide, and share the processor's cache lines.

use super::allocator::{CacheAllocator, CacheVec};
use super::slot::NodeId;
use crate::{Error, Key, KeyKind};

/// A place has its count in the highest byte, and its slot below: zero, a head, if it is free.
const ONE_MORE: u32 = 1 << 24;
/// A count that has reached its largest value may have lost some, and so stays there.
const COUNTLESS: u32 = !(ONE_MORE - 1);

/// An overflow costs a mispredicted branch, so there are many places a node while they are cheap.
const MOST_PER_NODE: usize = 16;
const LEAST_PER_NODE: usize = 2;
const CHEAP_PLACES: usize = 1 << 20;

/// How far apart the places of consecutive numbers are, times 2^32. It is a little over one, and by an
/// irrational amount, which spreads the multiples of any number.
const STEP: u64 = 0x1_016A_09E6;
/// Spreads fractions, and the upper halves of integers.
const SCATTER: u64 = 0xB529_7A4D;

#[derive(Clone, Copy)]
pub struct Place(u32);

impl Place {
    pub fn is_empty(self) -> bool {
        self.0 == 0
    }

    pub fn slot(self) -> NodeId {
        self.0 % ONE_MORE
    }

    pub fn overflows(self) -> bool {
        self.0 >= ONE_MORE
    }
}

/// Without any, every key overflows.
pub struct Places {
    places: CacheVec<Place>,
    /// A key's position is its product with one of these, shifted.
    for_numbers: u64,
    for_addresses: u64,
    shift: u32,
}

impl Places {
    pub fn none(heap: CacheAllocator) -> Self {
        Self { places: heap.new_vec(), for_numbers: 0, for_addresses: 0, shift: 0 }
    }

    /// For a number of nodes that is a power of two.
    pub fn new(nodes: usize, heap: CacheAllocator) -> Result<Self, Error> {
        let nodes = nodes.min(ONE_MORE as usize);
        let count = CHEAP_PLACES.clamp(LEAST_PER_NODE * nodes, MOST_PER_NODE * nodes);
        let (mut places, bits) = (heap.new_vec(), count.ilog2());
        places.try_reserve_exact(count)?;
        places.resize(count, Place(0));
        // With its units in the upper half, a whole number wraps `SCATTER` away.
        let for_numbers = (SCATTER << 32) | (STEP >> bits) | 1;
        // A step for every 2^5 bytes, since no string is shorter with its header.
        let for_addresses = STEP << (32 - 5) >> bits;
        Ok(Self { places, for_numbers, for_addresses, shift: u64::BITS - bits })
    }

    pub fn clear(&mut self) {
        self.places.fill(Place(0));
    }

    fn position(&self, key: Key) -> usize {
        /// Adding this to a small float leaves its units in the upper half, and its fraction below.
        const ALIGNER: f64 = (3 << 19) as f64;
        let product = if key.kind == KeyKind::Address {
            key.bits.wrapping_mul(self.for_addresses)
        } else if matches!(key.kind, KeyKind::Float | KeyKind::Serial) {
            (f64::from_bits(key.bits) + ALIGNER).to_bits().wrapping_mul(self.for_numbers)
        } else {
            key.bits.rotate_left(32).wrapping_mul(self.for_numbers)
        };
        (product >> self.shift) as usize
    }

    #[inline]
    pub fn get(&self, key: Key) -> Option<Place> {
        self.places.get(self.position(key)).copied()
    }

    /// Returns whether the key has taken its place, rather than overflowed.
    #[inline]
    pub fn add(&mut self, key: Key, slot: NodeId) -> bool {
        let position = self.position(key);
        let Some(place) = self.places.get_mut(position) else { return false };
        let fits = place.slot() == 0 && slot < ONE_MORE;
        if fits {
            place.0 |= slot;
        } else if place.0 < COUNTLESS {
            place.0 += ONE_MORE;
        }
        fits
    }

    /// Returns what `add` did.
    #[inline]
    pub fn remove(&mut self, key: Key, slot: NodeId) -> bool {
        let position = self.position(key);
        let Some(place) = self.places.get_mut(position) else { return false };
        let was_here = place.slot() == slot;
        if was_here {
            place.0 -= slot;
        } else if place.0 < COUNTLESS {
            place.0 -= ONE_MORE;
        }
        was_here
    }

    /// `remove` and `add` in one. It does nothing, and returns `None`, if either key overflows.
    #[inline(always)]
    pub fn exchange(&mut self, old: Key, new: Key, slot: NodeId) -> Option<()> {
        let (from, to) = (self.position(old), self.position(new));
        let places = self.places.as_mut_slice();
        if places.get(from)?.slot() != slot || places.get(to)?.slot() != 0 {
            return None;
        }
        places[from].0 -= slot;
        places[to].0 += slot;
        Some(())
    }

    /// Panics unless the places count just these keys. Returns how many others they hold.
    pub fn check(&self, overflowing: impl Iterator<Item = Key>) -> usize {
        let mut counts = vec![0; self.places.len()];
        overflowing.filter(|_| !self.places.is_empty()).for_each(|key| counts[self.position(key)] += 1);
        for (place, count) in self.places.iter().zip(counts) {
            assert!(place.0 >= COUNTLESS || place.0 / ONE_MORE == count);
        }
        self.places.iter().filter(|place| place.slot() != 0).count()
    }
}

#[test]
fn a_place_with_more_keys_than_it_can_count_overflows_for_good() {
    let mut places = Places::new(1, CacheAllocator::default()).unwrap();
    (1..300).for_each(|slot| assert_eq!(places.add(Key::integer(0), slot), slot == 1));
    (1..299).for_each(|slot| assert_eq!(places.remove(Key::integer(0), slot), slot == 1));
    assert!(places.get(Key::integer(0)).is_some_and(Place::overflows));
}

#[test]
fn a_slot_too_high_for_a_place_overflows() {
    let (mut places, key) = (Places::new(1, CacheAllocator::default()).unwrap(), Key::integer(0));
    assert!(!places.add(key, ONE_MORE + 5) && places.check([key].into_iter()) == 0);
    assert!(!places.remove(key, ONE_MORE + 5) && places.get(key).is_some_and(Place::is_empty));
}

#[test]
fn keys_in_common_patterns_seldom_overflow() {
    const KEYS: u32 = 1000;
    let overflowing = |key_of: &dyn Fn(u32) -> Key| {
        let mut places = Places::new(1024, CacheAllocator::default()).unwrap();
        (1..=KEYS).filter(|&number| !places.add(key_of(number), number)).count() as u32
    };
    assert_eq!(overflowing(&|number| Key::float(number.into())), 0);
    assert_eq!(overflowing(&|number| Key::new(KeyKind::Address, 32 * u64::from(number))), 0);
    for power in 0..50 {
        assert!(overflowing(&|number| Key::integer(i64::from(number) << power)) < KEYS / 3);
        assert!(overflowing(&|number| Key::float(f64::from(number) * 2f64.powi(power - 20))) < KEYS / 3);
    }
}
