//! A direct-mapped table in front of the hash table, which settles most searches with one load.
//!
//! Each place counts the keys that map to it, and names the slot of the one that was seen last. With
//! no key there, a search has missed. The slot is only a guess, to be compared with the node's key; if
//! it is wrong, the hash table answers. So keys may cluster here, and places need no hash. Without
//! one, numbers that lie close and strings that were made together share the processor's cache lines.

use super::heap::{Heap, Rows};
use super::slab::Slab;
use super::slot::Slot;
use crate::{Key, Kind};

/// Two keys that share a place cost a mispredicted branch, so there are many places a key.
const PLACES_PER_NODE: usize = 16;
const MOST_PLACES: usize = 1 << 20;
/// With this many nodes in the largest table, only keys that lie close still have a place each.
const CROWDED: usize = MOST_PLACES / 4;
/// A place has its count in the highest byte, and the slot below.
const ONE_KEY: u32 = 1 << 24;
const COUNT: u32 = !(ONE_KEY - 1);

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Guess {
    Absent,
    /// It may be out of date, and past the end of the slab.
    Perhaps(Slot),
    Unknown,
}

pub struct Guesses {
    places: Rows<u32>,
    /// The table is right for a slab that is at most this long, and more than half as long.
    fitted_for: usize,
}

#[inline]
fn place(key: Key) -> usize {
    /// Adding this leaves the nearest whole number in the lowest bits of a float.
    const ROUNDER: f64 = (3u64 << 51) as f64;
    let number = match key.kind {
        Kind::Float | Kind::Serial => (f64::from_bits(key.bits) + ROUNDER).to_bits(),
        // No string is shorter than 32 bytes with its header.
        Kind::Address => key.bits >> 5,
        Kind::Integer | Kind::Digest => key.bits,
    };
    // Separates multiples of a large power of two.
    number.wrapping_add(number >> 13) as usize
}

impl Guesses {
    pub fn new(heap: Heap) -> Self {
        Self { places: heap.rows(), fitted_for: 0 }
    }

    /// Sizes the table for a slab. It is only an aid, so it does without if memory is short.
    pub fn fit<V: Copy + Default>(&mut self, slab: &Slab<V>) {
        let nodes = slab.span().next_power_of_two();
        if nodes == self.fitted_for || self.places.allocator().is_arena() {
            return;
        }
        *self = Self { fitted_for: nodes, ..Self::new(*self.places.allocator()) };
        let places = nodes.saturating_mul(PLACES_PER_NODE).min(MOST_PLACES);
        if slab.span() == 0 || nodes > places || self.places.try_reserve_exact(places).is_err() {
            return;
        }
        self.places.resize(places, 0);
        let mut shared = 0;
        for slot in slab.keyed_slots() {
            shared += usize::from(self.get(slab[slot].key()) != Guess::Absent);
            self.add(slab[slot].key(), slot);
        }
        // In a large cache a wrong guess costs more than a right one saves.
        if nodes > CROWDED && shared > slab.span() / 20 {
            self.places = self.places.allocator().rows();
        }
    }

    #[inline]
    pub fn get(&self, key: Key) -> Guess {
        match self.places.get(place(key) & self.places.len().wrapping_sub(1)) {
            None => Guess::Unknown,
            Some(&place) if place < ONE_KEY => Guess::Absent,
            Some(&place) => Guess::Perhaps(place % ONE_KEY),
        }
    }

    #[inline]
    fn change(&mut self, key: Key, change: impl FnOnce(u32) -> u32) {
        let position = place(key) & self.places.len().wrapping_sub(1);
        if let Some(place) = self.places.get_mut(position) {
            *place = change(*place);
        }
    }

    #[inline]
    pub fn add(&mut self, key: Key, slot: Slot) {
        self.change(key, |place| (place.saturating_add(ONE_KEY) & COUNT) | (slot % ONE_KEY));
    }

    #[inline]
    pub fn note(&mut self, key: Key, slot: Slot) {
        self.change(key, |place| (place & COUNT) | (slot % ONE_KEY));
    }

    /// A count that has reached its largest value may have lost some, and so stays there.
    #[inline]
    pub fn remove(&mut self, key: Key) {
        self.change(key, |place| if place < COUNT { place - ONE_KEY } else { place });
    }
}

#[test]
fn a_place_with_more_keys_than_it_can_count_never_reads_as_empty() {
    let mut guesses = Guesses::new(Heap::default());
    guesses.places.push(0);
    (0..300).for_each(|number| guesses.add(Key::integer(number), 7));
    (1..300).for_each(|number| guesses.remove(Key::integer(number)));
    assert!(guesses.get(Key::integer(0)) == Guess::Perhaps(7));
}
