//! Repairs a slab's lists after a process died while it was moving an entry.
//!
//! A read of a shared cache moves one entry within its list or to another list of entries. If the reader is killed
//! part of the way through, that entry may be half linked and the lengths may be wrong, but every node still has its key
//! and value. The repair follows the `older` links, which keep the order of all other entries, and derives the rest.
//! It takes O(n) time and no memory, and it can itself be interrupted and run again.

use super::rings::Links;
use super::slab::Slab;
use super::slot::{List, NodeId};

impl<V: Copy + Default> Slab<V> {
    /// Links every entry into one list, and counts the lists again. The slab must have no cursors.
    pub fn relink_entries(&mut self) {
        let slots = 0..self.span() as NodeId;
        // An entry that is its own newer neighbour has not been reached yet.
        for slot in slots.clone() {
            if self.is_entry(slot) {
                self.set_newer(slot, slot);
            }
        }
        for list in List::HELD {
            if self.is_head(list.head()) && self.rings.has(list.head()) {
                self.relink_list(list);
            }
        }
        for slot in slots {
            if self.is_unreached(slot) {
                self.push(self[slot].list, slot);
            }
        }
    }

    /// Takes the entries that the list's `older` links lead to, and closes the ring behind the last of them.
    fn relink_list(&mut self, list: List) {
        let mut last = list.head();
        let mut length = 0;
        loop {
            let next = self.rings.get(last).older;
            if !self.is_unreached(next) {
                break;
            }
            self.set_newer(next, last);
            self[next].list = list;
            length += 1;
            last = next;
        }
        self.rings.set(last, Links { older: list.head(), ..self.rings.get(last) });
        self.set_newer(list.head(), last);
        self.lengths[list as usize] = length;
    }

    /// Whether the node is an entry, rather than a ghost, a head or a vacant node.
    pub fn is_entry(&self, slot: NodeId) -> bool {
        self[slot].kind().is_some() && !self[slot].list.holds_ghosts()
    }

    fn is_unreached(&self, slot: NodeId) -> bool {
        self.is_entry(slot) && self.rings.get(slot).newer == slot
    }

    fn set_newer(&mut self, slot: NodeId, newer: NodeId) {
        self.rings.set(slot, Links { newer, ..self.rings.get(slot) });
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Key;
    use crate::storage::allocator::CacheAllocator;

    const LISTS: [List; 2] = [List::Recent, List::Frequent];
    const ENTRIES: i64 = 6;

    fn filled() -> Slab<()> {
        let mut slab = Slab::new(false, CacheAllocator::default());
        for number in 0..ENTRIES {
            slab.reserve().unwrap();
            let slot = slab.occupy();
            slab[slot].set_key(Key::integer(number));
            slab.push(LISTS[number as usize % 2], slot);
        }
        slab
    }

    fn order_of(slab: &Slab<()>, list: List) -> Vec<NodeId> {
        let older = |&slot: &NodeId| Some(slab.rings.get(slot).older);
        std::iter::successors(Some(list.head()), older)
            .skip(1)
            .take_while(|&slot| slot != list.head())
            .collect()
    }

    /// Copies any subset of the links that a move changes, so it covers every order in which they could be stored.
    #[test]
    fn every_entry_survives_any_part_of_a_move() {
        for (slot, list) in filled().keyed_slots().flat_map(|slot| LISTS.map(|list| (slot, list))) {
            let mut moved = filled();
            moved.move_to(list, slot);
            for stores in 0..1 << 7 {
                let mut slab = filled();
                let mut is_stored = (0..).map(|bit| stores >> bit & 1 == 1);
                for row in 0..slab.span() as NodeId {
                    let (old, new) = (slab.rings.get(row), moved.rings.get(row));
                    let mut pick = |old, new| if old != new && is_stored.next().unwrap() { new } else { old };
                    let links =
                        Links { newer: pick(old.newer, new.newer), older: pick(old.older, new.older) };
                    slab.rings.set(row, links);
                }
                if is_stored.next().unwrap() {
                    slab[slot].list = list;
                }
                slab.relink_entries();
                slab.check();
                assert_eq!(slab.held(), ENTRIES as u32);
            }
        }
    }

    #[test]
    fn sound_lists_keep_their_order() {
        let mut slab = filled();
        slab.relink_entries();
        assert_eq!(LISTS.map(|list| order_of(&slab, list)), LISTS.map(|list| order_of(&filled(), list)));
    }
}
