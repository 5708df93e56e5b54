//! The `"lru"` policy, which evicts the least recently used entry.
//!
//! All entries are on one list, and a use moves its entry to the newest end. This is the cheapest policy, and it keeps
//! no ghosts. Its weakness is that a scan, or a loop over more keys than fit, evicts every useful entry.

use super::Order;
use crate::storage::slab::Slab;
use crate::storage::slot::{List, Slot};

pub struct Lru;

impl Order for Lru {
    const IS_SIZED: bool = false;
    const KEEPS_GHOSTS: bool = false;

    fn fit(&mut self, _capacity: u32) {}

    fn on_use<V: Copy + Default>(&mut self, slab: &mut Slab<V>, slot: Slot) {
        slab.relink(List::Recent, slot);
    }

    fn victim<V: Copy + Default>(&mut self, slab: &mut Slab<V>, _: Option<List>) -> (Slot, Option<List>) {
        (slab.oldest(List::Recent), None)
    }

    fn report<V>(&self, _: &Slab<V>, _: &mut dyn FnMut(&'static str, f64)) {}
}
