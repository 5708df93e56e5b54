//! Joins several fixed caches into one, when the shards of a shared cache merge.
//!
//! The new cache takes over the memory of the old ones, so their bookkeeping waits in private memory as snapshots.
//! Each entry and ghost keeps its list, its count of uses and its deadline, and the policy keeps what it has learnt.
//!
//! Nothing records which of two entries in different caches is the older. But keys are spread evenly, so nodes that
//! were equally far along their old lists are taken to be equally old.

use super::FixedCapacity;
use crate::cache::{Cache, Counters, Features};
use crate::policy::{AnyPolicy, EvictionPolicy, max_nodes, with_policy};
use crate::storage::history::Ghost;
use crate::storage::slot::{List, MOST_HEADS};
use crate::{Error, Key, KeyKind, Policy};

/// An entry or a ghost.
struct SavedNode<V> {
    digest: u64,
    deadline: f64,
    value: V,
    /// The policy's time of last use.
    used: u32,
    uses: u8,
}

/// All that a fixed cache knows, apart from its loads.
pub struct Snapshot<V> {
    /// The nodes of each list, oldest first.
    lists: [Vec<SavedNode<V>>; MOST_HEADS],
    /// The ghosts that are not nodes, oldest first.
    history: Vec<Ghost>,
    order: AnyPolicy,
    /// The policy's time at the latest use of any entry.
    latest_use: u32,
    capacity: u32,
    counters: Counters,
}

fn all_lists() -> impl Iterator<Item = List> {
    List::HELD.into_iter().chain(List::GHOSTS)
}

impl<V> Snapshot<V> {
    /// The number of entries.
    pub fn len(&self) -> usize {
        List::HELD.into_iter().map(|list| self.lists[list as usize].len()).sum()
    }

    /// The value of every entry.
    pub fn values_mut(&mut self) -> impl Iterator<Item = &mut V> {
        let holds_entries = |position| List::HELD.iter().any(|&list| list as usize == position);
        let lists = self.lists.iter_mut().enumerate().filter(move |&(position, _)| holds_entries(position));
        lists.flat_map(|(_, nodes)| nodes).map(|node| &mut node.value)
    }
}

/// Visits the items of several sequences, so that all of them advance at the same relative pace.
fn interleave<'a, V: 'a, T: 'a>(
    snapshots: &'a [Snapshot<V>],
    sequence_of: impl Fn(&'a Snapshot<V>) -> &'a [T],
    mut visit: impl FnMut(&Snapshot<V>, &T) -> Result<(), Error>,
) -> Result<(), Error> {
    let steps = snapshots.iter().map(|snapshot| sequence_of(snapshot).len()).max().unwrap_or(0) as u64;
    for step in 0..steps {
        for snapshot in snapshots {
            let items = sequence_of(snapshot);
            let reached = |step| (step * items.len() as u64 / steps) as usize;
            items[reached(step)..reached(step + 1)].iter().try_for_each(|item| visit(snapshot, item))?;
        }
    }
    Ok(())
}

impl<V: Copy + Default> Cache<V> {
    /// Gets the memory for a snapshot, and changes nothing. `save_into` fills it.
    pub fn reserve_snapshot(&self) -> Result<Snapshot<V>, Error> {
        let slab = &self.storage.slab;
        let mut snapshot = Snapshot {
            lists: Default::default(),
            history: Vec::new(),
            order: AnyPolicy::new(Policy::Lru, 1),
            latest_use: 0,
            capacity: 0,
            counters: Counters::default(),
        };
        for list in all_lists() {
            snapshot.lists[list as usize].try_reserve_exact(slab.len(list) as usize)?;
        }
        snapshot.history.try_reserve_exact(slab.history.ghosts as usize)?;
        Ok(snapshot)
    }

    /// Fills a snapshot that was reserved for the cache as it is now. The cache must not be used afterwards.
    pub fn save_into(&mut self, snapshot: &mut Snapshot<V>) {
        snapshot.latest_use = self.latest_use();
        let storage = &mut self.storage;
        for list in all_lists() {
            let mut slot = list.head();
            for _ in 0..storage.slab.len(list) {
                slot = storage.slab.rings.get(slot).newer;
                let node = &storage.slab[slot];
                snapshot.lists[list as usize].push(SavedNode {
                    digest: node.bits(),
                    deadline: storage.expiry.deadline(slot),
                    value: node.value,
                    used: storage.slab.used.get(slot),
                    uses: node.uses,
                });
            }
        }
        let history = &mut storage.slab.history;
        let ghosts = history.ghosts as usize;
        snapshot
            .history
            .extend((0..).map(|age| *history.at(age)).filter(|ghost| ghost.uses != 0).take(ghosts));
        snapshot.history.reverse();
        snapshot.capacity = storage.capacity;
        snapshot.counters = storage.counters;
        std::mem::swap(&mut snapshot.order, &mut self.order);
    }

    /// Fills a new fixed cache, which was made with this room. The room must hold all the entries.
    pub fn restore(&mut self, snapshots: &mut [Snapshot<V>], room: FixedCapacity) -> Result<(), Error> {
        let Some(fullest) = snapshots.iter_mut().max_by_key(|snapshot| snapshot.len()) else { return Ok(()) };
        // The caches saw samples of one workload, so what one policy has learnt will do for all.
        self.order = std::mem::replace(&mut fullest.order, AnyPolicy::new(Policy::Lru, 1));
        let latest_use = fullest.latest_use;
        // The policy's time counts requests, and the joined cache gets those of all the old ones.
        let pace = snapshots.len() as u32;
        let new_time = |snapshot: &Snapshot<V>, used: u32| {
            let age = (snapshot.latest_use.wrapping_sub(used) as i32).max(0);
            latest_use.wrapping_sub(age.saturating_mul(pace as i32) as u32)
        };

        let storage = &mut self.storage;
        let policy = storage.config.policy;
        let ghost_room = max_nodes(policy, room.entries) - max_nodes(policy, 0) - room.entries as usize;
        let ghosts_of = |snapshot: &Snapshot<V>| List::GHOSTS.map(|list| snapshot.lists[list as usize].len());
        let mut surplus_ghosts =
            snapshots.iter().flat_map(ghosts_of).sum::<usize>().saturating_sub(ghost_room);
        for list in all_lists() {
            interleave(
                snapshots,
                |snapshot| &snapshot.lists[list as usize],
                |snapshot, node| {
                    if list.holds_ghosts() && surplus_ghosts > 0 {
                        surplus_ghosts -= 1;
                        return Ok(());
                    }
                    storage.slab.reserve()?;
                    let slot = storage.slab.occupy();
                    storage.slab[slot].set_key(Key::new(KeyKind::Digest, node.digest));
                    storage.slab[slot].value = node.value;
                    storage.slab[slot].uses = node.uses;
                    storage.slab.used.set(slot, new_time(snapshot, node.used));
                    storage.slab.push(list, slot);
                    if node.deadline != f64::INFINITY {
                        storage.features.add(Features::DEADLINES);
                        storage.expiry.reserve(storage.slab.span())?;
                        storage.expiry.start(slot, node.deadline);
                    }
                    Ok(())
                },
            )?;
        }
        storage.index.reserve(&storage.slab)?;
        interleave(
            snapshots,
            |snapshot| &snapshot.history,
            |snapshot, &ghost| {
                let mut ghost = ghost;
                ghost.used = new_time(snapshot, ghost.used);
                storage.slab.history.add(ghost, room.ghosts);
                Ok(())
            },
        )?;

        let mut capacity = 0u32;
        for snapshot in &*snapshots {
            capacity = capacity.saturating_add(snapshot.capacity);
            storage.counters.add(snapshot.counters);
            if let (AnyPolicy::Arc(joined), AnyPolicy::Arc(other)) = (&mut self.order, &snapshot.order) {
                joined.absorb(other);
            }
        }
        storage.capacity = capacity.min(room.entries);
        with_policy!(&mut self.order, order => {
            order.fit(storage.capacity);
            storage.trim_ghost_lists(order);
        });
        Ok(())
    }
}
