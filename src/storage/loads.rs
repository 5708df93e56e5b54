//! The keys that are being loaded. They are apart from the slab, so no policy or walk meets them.

use hashbrown::HashTable;

use super::heap::{Heap, bytes_of_table};
use crate::{Error, Key, KeyHasher, Kind};

/// The loads of one key that have begun since it last changed. Their ids count upwards.
#[derive(Clone, Copy)]
pub struct Flight {
    bits: u64,
    kind: Kind,
    pub first: u64,
    pub running: u32,
    /// The load that others wait for, until `deadline`; or zero.
    pub awaited: u64,
    pub deadline: f64,
    pub has_waiters: bool,
}

impl Flight {
    fn is_of(&self, key: Key) -> bool {
        Key::new(self.kind, self.bits) == key
    }
}

/// Fewer than this are not worth a sweep.
const FEW: usize = 16;

pub struct Loads {
    flights: HashTable<Flight, Heap>,
    sweep_after: f64,
    most: usize,
}

impl Loads {
    pub fn new(heap: Heap) -> Self {
        Self { flights: HashTable::new_in(heap), sweep_after: f64::NEG_INFINITY, most: usize::MAX }
    }

    pub fn bytes_for(most: usize) -> usize {
        bytes_of_table::<Flight>(2 * most)
    }

    /// A table that is never more than half full is rehashed in place.
    pub fn set_aside(&mut self, most: usize) -> Result<(), Error> {
        self.most = most;
        Ok(self.flights.try_reserve(2 * most, |_| unreachable!("the table is empty"))?)
    }

    pub fn is_empty(&self) -> bool {
        self.flights.is_empty()
    }

    pub fn get(&self, hasher: &KeyHasher, key: Key) -> Option<&Flight> {
        self.flights.find(hasher.hash(key.bits), |flight| flight.is_of(key))
    }

    pub fn get_mut(&mut self, hasher: &KeyHasher, key: Key) -> Option<&mut Flight> {
        self.flights.find_mut(hasher.hash(key.bits), |flight| flight.is_of(key))
    }

    /// Adds a flight in which nothing runs yet, unless the room that was set aside is full.
    pub fn add(&mut self, hasher: &KeyHasher, key: Key, first: u64) -> Result<(), Error> {
        if self.flights.len() == self.most {
            return Ok(());
        }
        let Key { kind, bits } = key;
        let flight = Flight { bits, kind, first, running: 0, awaited: 0, deadline: 0.0, has_waiters: false };
        self.flights.try_reserve(1, |flight| hasher.hash(flight.bits))?;
        self.flights.insert_unique(hasher.hash(bits), flight, |flight| hasher.hash(flight.bits));
        Ok(())
    }

    pub fn remove(&mut self, hasher: &KeyHasher, key: Key) {
        if let Ok(entry) = self.flights.find_entry(hasher.hash(key.bits), |flight| flight.is_of(key)) {
            entry.remove();
            self.release_if_empty();
        }
    }

    pub fn clear(&mut self) {
        self.flights.clear();
        self.release_if_empty();
    }

    /// Forgets the flights that are past their deadline, once in each `period` or for want of room.
    pub fn sweep(&mut self, now: f64, period: f64) {
        if self.flights.len() == self.most || (self.flights.len() >= FEW && now >= self.sweep_after) {
            self.flights.retain(|flight| now < flight.deadline);
            self.sweep_after = now + period;
            self.release_if_empty();
        }
    }

    fn release_if_empty(&mut self) {
        if self.is_empty() && self.flights.num_buckets() > 4 * FEW && !self.flights.allocator().is_arena() {
            self.flights = HashTable::new_in(*self.flights.allocator());
        }
    }
}

#[test]
fn lost_loads_are_swept_and_give_their_memory_back() {
    let (mut loads, hasher) = (Loads::new(Heap::default()), KeyHasher::seeded(1));
    for second in 0..1000 {
        let (key, now) = (Key::integer(second), second as f64);
        loads.sweep(now, 100.0);
        loads.add(&hasher, key, 1).unwrap();
        loads.get_mut(&hasher, key).unwrap().deadline = now + 100.0;
        assert!(
            loads.flights.len() <= 200 && loads.get(&hasher, Key::integer((second - 99).max(0))).is_some()
        );
    }
    loads.sweep(2000.0, 100.0);
    assert_eq!(loads.flights.capacity(), 0);
}
