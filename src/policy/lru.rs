//! Least recently used: one list, and no history.

use super::Order;
use crate::storage::slab::Slab;
use crate::storage::slot::{List, Slot};

pub struct Lru;

impl Order for Lru {
    const IS_SIZED: bool = false;
    const KEEPS_GHOSTS: bool = false;

    fn fit(&mut self, _capacity: u32) {}

    fn on_use<V: Copy + Default>(&mut self, slab: &mut Slab<V>, slot: Slot) {
        slab.catch_up();
        slab.relink(List::Recent, slot);
    }

    fn victim<V: Copy + Default>(&mut self, slab: &mut Slab<V>, _: Option<List>) -> (Slot, Option<List>) {
        (slab.oldest(List::Recent), None)
    }

    fn report<V>(&self, _: &Slab<V>, _: &mut dyn FnMut(&'static str, f64)) {}
}
