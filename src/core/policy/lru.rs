//! The `"lru"` policy, which evicts the least recently used entry.
//!
//! All entries are on one list, and a use moves its entry to the newest end. This is the cheapest policy, and it keeps
//! no ghosts. Its weakness is that a scan, or a loop over more keys than fit, evicts every useful entry.

use super::EvictionPolicy;
use crate::storage::list::{List, NodeId};
use crate::storage::slab::Slab;

pub(crate) struct Lru;

impl EvictionPolicy for Lru {
    const USES_CAPACITY: bool = false;
    const KEEPS_GHOST_NODES: bool = false;

    fn set_capacity(&mut self, _capacity: u32) {}

    fn on_use<V: Copy + Default>(&mut self, slab: &mut Slab<V>, id: NodeId) {
        slab.relink(List::Recent, id);
    }

    #[inline(always)]
    fn choose_victim<V: Copy + Default>(
        &mut self,
        slab: &mut Slab<V>,
        _: Option<List>,
    ) -> (NodeId, Option<List>) {
        (slab.oldest(List::Recent), None)
    }

    fn report<V>(&self, _: &Slab<V>, _: &mut dyn FnMut(&'static str, f64)) {}
}
