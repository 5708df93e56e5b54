//! Ghost nodes, with which 2Q, ARC and S3-FIFO recognise a key that was evicted.
//!
//! When the policy asks for it, an evicted entry's node stays in the index and moves to a ghost list, without its
//! value. One search of the index then finds either the entry or the ghost of a key.
//!
//! A short string is the exception. Its entry is indexed by the string's address, which may be reused once Lua has
//! collected the string. So its ghost is indexed by a digest of the text instead, at the price of hashing the text
//! and searching a second time on each insertion.
//!
//! `"auto"` keeps its ghosts in the more compact [`History`](crate::storage::history::History).

use super::Storage;
use crate::policy::EvictionPolicy;
use crate::storage::slot::{List, NodeId};
use crate::{Key, KeyHasher, KeyKind, LookupKey};

/// Returns a form of the key that stays valid when no entry holds it: a digest in place of an address.
#[inline(always)]
pub(super) fn stable_key<V>(hasher: &KeyHasher, probe: &impl LookupKey<V>) -> Key {
    if probe.key().kind == KeyKind::Address { hasher.digest(probe.text()) } else { probe.key() }
}

impl<V: Copy + Default> Storage<V> {
    /// Returns the digest under which the ghost of a string key is indexed, or `None` for any other key.
    pub(super) fn digest_of(&self, probe: &impl LookupKey<V>) -> Option<Key> {
        matches!(probe.key().kind, KeyKind::Address | KeyKind::Digest).then(|| self.stable_key(probe))
    }

    /// Calls [`stable_key`] with this cache's hasher.
    pub(super) fn stable_key(&self, probe: &impl LookupKey<V>) -> Key {
        stable_key(&self.index.hasher, probe)
    }

    /// Finds the ghost node of a key, which must be in its lasting form.
    pub(super) fn find_ghost(&self, key: Key) -> Option<NodeId> {
        self.index.find(&self.slab, key, |node| node.has_key(key) && node.list.holds_ghosts())
    }

    /// Turns the node of an evicted entry into a ghost on the given list.
    #[inline(always)]
    pub(super) fn remember(&mut self, slot: NodeId, ghosts: List) {
        if self.slab[slot].kind() == Some(KeyKind::Address) {
            // A ghost is only a hint, so it is dropped if there is no memory to index it under its digest.
            if !self.index.has_room() && self.index.reserve(&self.slab).is_err() {
                return self.discard(slot);
            }
            self.index.remove(self.slab[slot].key(), slot);
            let digest = Key::new(KeyKind::Digest, self.digests.get(slot));
            self.slab[slot].set_key(digest);
            self.index.insert(&self.slab, digest, slot);
        }
        self.slab.move_to(ghosts, slot);
    }

    /// Drops the oldest ghosts until the policy finds no ghost list too long.
    #[inline(always)]
    pub(super) fn trim_ghost_lists(&mut self, order: &impl EvictionPolicy) {
        while let Some(ghosts) = order.overfull_ghost_list(&self.slab) {
            let slot = self.slab.oldest(ghosts);
            self.discard(slot);
        }
    }

    /// Drops the ghost of a deleted key, wherever the policy keeps it.
    pub(super) fn forget(&mut self, order: &mut impl EvictionPolicy, probe: &impl LookupKey<V>) {
        order.forget(&mut self.slab, || stable_key(&self.index.hasher, probe));
        if List::GHOSTS.iter().any(|&ghosts| self.slab.len(ghosts) > 0)
            && let Some(slot) = self.find_ghost(self.stable_key(probe))
        {
            self.discard(slot);
        }
    }
}
