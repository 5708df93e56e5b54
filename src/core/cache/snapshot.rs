//! Joins several fixed caches into one, when the shards of a shared cache merge.
//!
//! The new cache takes over the memory of the old ones, so their bookkeeping waits in private memory as snapshots.
//! Each entry and ghost keeps its list, its count of uses and its deadline, and the policy keeps what it has learnt.
//!
//! Nothing records which of two entries in different caches is the older. But keys are spread evenly, so nodes that
//! were equally far along their old lists are taken to be equally old.

use super::{Cache, Counters, Features, FixedCapacity};
use crate::policy::{AnyPolicy, EvictionPolicy, max_nodes, with_policy};
use crate::storage::history::Ghost;
use crate::storage::list::{List, MAX_HEADS};
use crate::{Error, Key, KeyKind, Policy};

/// What a snapshot keeps of an entry or a ghost node.
struct SavedNode<V> {
    digest: u64,
    deadline: f64,
    value: V,
    /// The policy's time of last use.
    last_used: u32,
    uses: u8,
}

/// A copy of a fixed cache in private memory, without its load states.
pub struct Snapshot<V> {
    /// The nodes of each list, oldest first.
    lists: [Vec<SavedNode<V>>; MAX_HEADS],
    /// The ghosts that are not nodes, oldest first.
    history: Vec<Ghost>,
    policy: AnyPolicy,
    /// The policy's time at the latest use of any entry.
    latest_use: u32,
    capacity: u32,
    counters: Counters,
}

fn all_lists() -> impl Iterator<Item = List> {
    List::ENTRY_LISTS.into_iter().chain(List::GHOST_LISTS)
}

impl<V> Snapshot<V> {
    /// Returns the number of entries.
    #[expect(clippy::len_without_is_empty, reason = "no caller asks whether a snapshot is empty")]
    pub fn len(&self) -> usize {
        List::ENTRY_LISTS.into_iter().map(|list| self.lists[list as usize].len()).sum()
    }

    /// Returns the value of every entry.
    pub fn values_mut(&mut self) -> impl Iterator<Item = &mut V> {
        let holds_entries = |position| List::ENTRY_LISTS.iter().any(|&list| list as usize == position);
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
    /// Allocates an empty snapshot that is large enough for this cache, for [`Self::save_into`] to fill.
    pub fn reserve_snapshot(&self) -> Result<Snapshot<V>, Error> {
        let slab = &self.storage.slab;
        let mut snapshot = Snapshot {
            lists: Default::default(),
            history: Vec::new(),
            policy: AnyPolicy::new(Policy::Lru, 1),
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
            let mut id = list.head();
            for _ in 0..storage.slab.len(list) {
                id = storage.slab.lists.get(id).newer;
                let node = &storage.slab[id];
                snapshot.lists[list as usize].push(SavedNode {
                    digest: node.bits(),
                    deadline: storage.expiry.deadline(id),
                    value: node.value,
                    last_used: storage.slab.last_used.get(id),
                    uses: node.uses,
                });
            }
        }
        let history = &mut storage.slab.history;
        let ghosts = history.ghosts as usize;
        let newest_first = (0..).map(|age| *history.at(age));
        let not_forgotten = newest_first.filter(|ghost| ghost.uses != 0);
        snapshot.history.extend(not_forgotten.take(ghosts));
        snapshot.history.reverse();
        snapshot.capacity = storage.capacity;
        snapshot.counters = storage.counters;
        std::mem::swap(&mut snapshot.policy, &mut self.policy);
    }

    /// Fills a new fixed cache from snapshots. `limits` must be those that it was made with, and must allow for all
    /// the entries.
    pub fn restore(&mut self, snapshots: &mut [Snapshot<V>], limits: FixedCapacity) -> Result<(), Error> {
        let Some(fullest) = snapshots.iter_mut().max_by_key(|snapshot| snapshot.len()) else { return Ok(()) };
        // The caches saw samples of one workload, so what one policy has learnt will do for all.
        self.policy = std::mem::replace(&mut fullest.policy, AnyPolicy::new(Policy::Lru, 1));
        let latest_use = fullest.latest_use;
        // The policy's time counts requests, and the joined cache gets those of all the old ones.
        let speedup = snapshots.len() as u32;
        let new_time = |snapshot: &Snapshot<V>, last_used: u32| {
            let age = (snapshot.latest_use.wrapping_sub(last_used) as i32).max(0);
            latest_use.wrapping_sub(age.saturating_mul(speedup as i32) as u32)
        };

        let storage = &mut self.storage;
        let policy = storage.config.policy;
        let max_ghost_nodes =
            max_nodes(policy, limits.entries) - max_nodes(policy, 0) - limits.entries as usize;
        let ghosts_of =
            |snapshot: &Snapshot<V>| List::GHOST_LISTS.map(|list| snapshot.lists[list as usize].len());
        let mut surplus_ghosts =
            snapshots.iter().flat_map(ghosts_of).sum::<usize>().saturating_sub(max_ghost_nodes);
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
                    let id = storage.slab.allocate();
                    storage.slab[id].set_key(Key::new(KeyKind::Digest, node.digest));
                    storage.slab[id].value = node.value;
                    storage.slab[id].uses = node.uses;
                    storage.slab.last_used.set(id, new_time(snapshot, node.last_used));
                    storage.slab.push_newest(list, id);
                    if node.deadline != f64::INFINITY {
                        storage.features.add(Features::DEADLINES);
                        storage.expiry.reserve(storage.slab.node_count())?;
                        storage.expiry.start(id, node.deadline);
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
                ghost.last_used = new_time(snapshot, ghost.last_used);
                storage.slab.history.add(ghost, limits.ghosts);
                Ok(())
            },
        )?;

        let mut capacity = 0u32;
        for snapshot in &*snapshots {
            capacity = capacity.saturating_add(snapshot.capacity);
            storage.counters.add(snapshot.counters);
            if let (AnyPolicy::Arc(joined), AnyPolicy::Arc(other)) = (&mut self.policy, &snapshot.policy) {
                joined.absorb(other);
            }
        }
        storage.capacity = capacity.min(limits.entries);
        with_policy!(&mut self.policy, policy => {
            policy.set_capacity(storage.capacity);
            storage.trim_ghost_lists(policy);
        });
        Ok(())
    }
}
