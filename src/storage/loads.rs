//! The keys that are being loaded. They are apart from the slab, so no policy or walk meets them.

use hashbrown::HashTable;

use super::heap::Heap;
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
}

impl Loads {
    pub fn new(heap: Heap) -> Self {
        Self { flights: HashTable::new_in(heap), sweep_after: f64::NEG_INFINITY }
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

    /// Adds a flight in which nothing runs yet.
    pub fn add(&mut self, hasher: &KeyHasher, key: Key, first: u64) -> Result<(), Error> {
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

    /// Forgets the flights that are past their deadline, at most once in each `period`.
    pub fn sweep(&mut self, now: f64, period: f64) {
        if self.flights.len() >= FEW && now >= self.sweep_after {
            self.flights.retain(|flight| now < flight.deadline);
            self.sweep_after = now + period;
            self.release_if_empty();
        }
    }

    fn release_if_empty(&mut self) {
        if self.is_empty() && self.flights.num_buckets() > 4 * FEW {
            self.flights = HashTable::new_in(*self.flights.allocator());
        }
    }
}
