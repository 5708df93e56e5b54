//! Where each key was last seen: a direct-mapped table in front of the index.
//!
//! A guess costs one multiplication and one load. It may be wrong, since the caller compares it with
//! the node's key and then asks the index. So keys may cluster here, and the table needs no seed.

use super::heap::{Heap, Rows};
use super::slot::Slot;

/// 2^64 over the golden ratio, which spreads evenly spaced keys evenly.
const SPREAD: u64 = 0x9E37_79B9_7F4A_7C15;
/// Two keys that share a place cost a mispredicted branch, so there are many places a key.
const PLACES_PER_NODE: usize = 16;
const FEWEST_PLACES_PER_NODE: usize = 4;
/// Past this a guess misses the processor's caches as the index does, and only takes memory.
const MOST_PLACES: usize = 1 << 20;

pub struct Guesses {
    slots: Rows<Slot>,
    shift: u32,
}

impl Guesses {
    pub fn new(heap: Heap) -> Self {
        Self { slots: heap.rows(), shift: 0 }
    }

    /// Sizes the table for this many nodes. It is only an aid, so it does without if memory is short.
    pub fn fit(&mut self, nodes: usize) {
        let wanted = (nodes.min(MOST_PLACES) * PLACES_PER_NODE).next_power_of_two().min(MOST_PLACES);
        let places = if nodes == 0 || wanted / FEWEST_PLACES_PER_NODE < nodes { 0 } else { wanted };
        if places != self.slots.len() {
            *self = Self::new(*self.slots.allocator());
            if places > 0 && self.slots.try_reserve_exact(places).is_ok() {
                self.slots.resize(places, 0);
                self.shift = u64::BITS - places.ilog2();
            }
        }
    }

    fn place(&self, bits: u64) -> usize {
        (bits.wrapping_mul(SPREAD) >> self.shift) as usize
    }

    /// A slot that the slab has, or had before it was compacted.
    pub fn get(&self, bits: u64) -> Option<Slot> {
        self.slots.get(self.place(bits)).copied()
    }

    pub fn note(&mut self, bits: u64, slot: Slot) {
        let place = self.place(bits);
        if let Some(guess) = self.slots.get_mut(place) {
            *guess = slot;
        }
    }
}
