//! Repairs a fixed cache after a process died while it was reading from it.
//!
//! A read may move an entry, give it a new deadline, and update what the policy has learnt. It adds and removes nothing,
//! so the nodes and the index are sound, and all the rest can be derived from them.

use crate::cache::Cache;
use crate::policy::{AnyPolicy, is_extended};

impl<V: Copy + Default> Cache<V> {
    /// Keeps every entry. It needs no memory, and can be run again if it is interrupted.
    pub fn repair_after_read(&mut self) {
        let storage = &mut self.storage;
        storage.slab.relink_entries();
        let slab = &storage.slab;
        storage.expiry.rebuild(slab.keyed_slots().filter(|&slot| slab.is_entry(slot)));

        // Only this policy keeps statistics that a read changes, and they may now disagree with each other.
        // A new one counts time from zero, so the entries' times of use are shifted to end there.
        if is_extended(storage.config.policy) {
            let latest = self.latest_use();
            let storage = &mut self.storage;
            self.order = AnyPolicy::new(storage.config.policy, storage.capacity);
            for slot in 0..storage.slab.span() as u32 {
                let used = storage.slab.used.get(slot);
                storage.slab.used.set(slot, used.wrapping_sub(latest));
            }
        }
    }
}
