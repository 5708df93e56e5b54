//! The steps from which a cache's operations are built.
//!
//! The index, the slab, the deadlines and the sizes must always agree with each other. [`Storage`] owns them all, and
//! each of its methods makes one change to all that it concerns. A method that needs the policy takes it as a
//! generic parameter, so that the policy's decisions are inlined.
//!
//! A write has two halves. The first reads the time and reserves all the memory that the write may need, and is the
//! only one that can fail. The second evicts and links, so an error always means that nothing has changed.
//!
//! A write is compiled twice for each policy. With `FEATURES` false, it has no code for deadlines, sizes, tags or
//! loads. That makes the library larger, but a cache does not pay for features that it has never used.

use super::counters::Counters;
use super::features::Features;
use super::removal::{Reason, Removal};
use crate::loading::{LoadState, LoadTable};
use crate::policy::EvictionPolicy;
use crate::storage::column::Column;
use crate::storage::cursor::Cursors;
use crate::storage::expiry::Expiry;
use crate::storage::index::{DirectLookup, Index};
use crate::storage::list::{List, NodeId};
use crate::storage::sizes::Sizes;
use crate::storage::slab::{Node, Slab};
use crate::{Config, Error, ExpiryRule, Key, KeyHasher, KeyKind, LookupKey, Now, Size, Ttl};

/// The value of the `FEATURES` parameter that compiles a write with the code for deadlines, sizes, tags and loads.
pub(super) const WITH_FEATURES: bool = true;

/// The value that leaves that code out, so that a cache without [`Features::AFFECTING_WRITES`] does not even test
/// for them.
pub(super) const NO_FEATURES: bool = false;

/// Used as the time where no deadline could depend on it. It is earlier than every deadline.
pub(super) const TIME_NOT_NEEDED: f64 = f64::NEG_INFINITY;

/// What a write says about an entry besides its key and value.
#[derive(Clone, Copy, Debug, Default)]
pub struct WriteOptions {
    /// The entry's TTL, or `None` for the cache's default.
    pub ttl: Option<Ttl>,
    /// The entry's size, which matters only under a byte limit.
    pub size: Size,
    /// A number that the cache stores for the caller. Tags take no memory while all of them are zero.
    pub tag: u64,
}

/// All of a cache except its policy, so that the two can be borrowed separately.
pub(super) struct Storage<V> {
    pub(super) index: Index,
    pub(super) slab: Slab<V>,
    pub(super) counters: Counters,
    pub(super) expiry: Expiry,
    /// The sizes of the entries, if there is a byte limit.
    pub(super) sizes: Option<Sizes>,
    /// The digest of each [`KeyKind::Address`] key, under which its ghost node will be indexed.
    pub(super) digests: Column<u64>,
    /// The [`WriteOptions::tag`] of each entry.
    pub(super) tags: Column<u64>,
    pub(super) cursors: Cursors,
    pub(super) loads: LoadTable,
    pub(super) config: Config,
    /// `config.max_size`, in whole entries.
    pub(super) max_entries: u32,
    /// The number of entries that the policy sizes its lists for. Under a byte limit, it is the number that the
    /// cache held when it was last full.
    pub(super) capacity: u32,
    pub(super) features: Features,
}

/// Whether a node has this key. A digest never matches a ghost, because a ghost has no value with which to confirm
/// the match, and it might hide the real entry.
#[inline(always)]
pub(super) fn node_matches<V: Copy>(lookup: &impl LookupKey<V>, node: &Node<V>) -> bool {
    let key = lookup.key();
    node.has_key(key)
        && (key.kind != KeyKind::Digest || (!node.list.holds_ghosts() && lookup.matches_entry(node.value)))
}

/// Returns a form of the key that stays valid when no entry holds it: a digest in place of an address.
#[inline(always)]
pub(super) fn stable_key<V>(hasher: &KeyHasher, lookup: &impl LookupKey<V>) -> Key {
    if lookup.key().kind == KeyKind::Address { hasher.digest(lookup.text()) } else { lookup.key() }
}

/// The time and the capacity.
impl<V: Copy + Default> Storage<V> {
    /// Returns the exact time if any entry has a deadline, and otherwise [`TIME_NOT_NEEDED`].
    pub(super) fn time_if_needed(&self, now: Now) -> Result<f64, Error> {
        if self.expiry.is_empty() { Ok(TIME_NOT_NEEDED) } else { now.seconds() }
    }

    pub(super) fn is_expired(&self, id: NodeId, now: Now) -> Result<bool, Error> {
        now.has_reached(self.expiry.deadline(id))
    }

    /// Returns the exact time if this entry has a deadline, and otherwise [`TIME_NOT_NEEDED`].
    pub(super) fn time_if_needed_for(&self, id: NodeId, now: Now) -> Result<f64, Error> {
        if self.expiry.deadline(id) == f64::INFINITY { Ok(TIME_NOT_NEEDED) } else { now.seconds() }
    }

    /// Records the capacity, and tells the policy if it has changed.
    pub(super) fn set_capacity(&mut self, policy: &mut impl EvictionPolicy, capacity: u32) {
        if capacity != self.capacity {
            self.capacity = capacity;
            policy.set_capacity(capacity);
        }
    }
}

/// Reading.
impl<V: Copy + Default> Storage<V> {
    /// Finds the node with this key, which may be an entry or a ghost.
    #[inline(always)]
    pub(super) fn find_node(&self, lookup: &impl LookupKey<V>) -> Option<NodeId> {
        if let Some(found) = lookup.known_node() {
            return found;
        }
        self.index.find(
            &self.slab,
            lookup.key(),
            #[inline(always)]
            |node| node_matches(lookup, node),
        )
    }

    /// Counts a hit, tells the policy, and returns the entry's value. That is always `Some`, so that it can be the
    /// result of the read, like that of [`Self::miss`].
    #[inline(always)]
    pub(super) fn hit(&mut self, policy: &mut impl EvictionPolicy, id: NodeId) -> Option<V> {
        let value = self.slab[id].value;
        self.counters.hits += 1;
        policy.on_hit(&mut self.slab, id);
        Some(value)
    }

    /// Counts a miss, and returns `None` as the result of the read.
    pub(super) fn miss(&mut self) -> Option<V> {
        self.counters.misses += 1;
        None
    }
}

/// Writing.
impl<V: Copy + Default> Storage<V> {
    /// Gives an entry the deadline that a write with this TTL would give it.
    #[inline(never)]
    pub(super) fn renew(&mut self, id: NodeId, ttl: Option<Ttl>, now: Now) -> Result<(), Error> {
        let (_, deadline) = self.time_and_deadline(ttl, now)?;
        self.set_deadline(id, deadline)
    }

    #[inline]
    pub(super) fn set_deadline(&mut self, id: NodeId, deadline: f64) -> Result<(), Error> {
        if deadline != f64::INFINITY {
            self.reserve_deadline()?;
        }
        self.expiry.restart(id, deadline);
        Ok(())
    }

    /// Returns the time of a write with this TTL, and the deadline that it sets.
    #[inline(always)]
    pub(super) fn time_and_deadline(&self, ttl: Option<Ttl>, now: Now) -> Result<(f64, f64), Error> {
        let ttl = ttl.unwrap_or(self.config.ttl);
        let now = if ttl.expires() { now.seconds()? } else { self.time_if_needed(now)? };
        Ok((now, self.config.expiry.deadline(now, ttl)))
    }

    /// Whether a write with these options has nothing to record but its key and value.
    pub(super) fn needs_no_features(&self, options: WriteOptions) -> bool {
        !self.features.has_any(Features::AFFECTING_WRITES) && options.ttl.is_none() && options.tag == 0
    }

    /// The general write. It is not inlined, so that each policy gets a function of its own. In a single function,
    /// their code would run out of registers.
    #[inline(never)]
    pub(super) fn insert<P: EvictionPolicy, const FEATURES: bool>(
        &mut self,
        policy: &mut P,
        lookup: &impl LookupKey<V>,
        value: V,
        options: WriteOptions,
        now: Now,
        on_removal: &mut impl FnMut(Removal<V>),
    ) -> Result<NodeId, Error> {
        let node = self.find_node(lookup);
        let existing = node.filter(|&id| !(P::KEEPS_GHOST_NODES && self.slab[id].list.holds_ghosts()));
        if existing.is_none() {
            self.reserve_node::<P>(lookup.key().kind)?;
        }
        let (now, deadline) = self.prepare_write::<FEATURES>(options, now)?;

        // Nothing fails from here on.
        if FEATURES && let Some(sizes) = &mut self.sizes {
            sizes.add_to_total(options.size);
        }
        let id = match existing {
            Some(id) => self.overwrite::<P, FEATURES>(policy, lookup, id, now, on_removal),
            None => self.insert_new::<P, FEATURES>(policy, lookup, node, now, on_removal),
        };
        self.slab[id].value = value;
        self.record_options::<FEATURES>(lookup, id, options, deadline);
        Ok(id)
    }

    /// Records the deadline, tag and size of an entry that has been written, and makes the key's loads outdated.
    #[inline(always)]
    fn record_options<const FEATURES: bool>(
        &mut self,
        lookup: &impl LookupKey<V>,
        id: NodeId,
        options: WriteOptions,
        deadline: f64,
    ) {
        if FEATURES {
            self.invalidate_loads(lookup);
            self.expiry.start(id, deadline);
            self.tags.set(id, options.tag);
            if let Some(sizes) = &mut self.sizes {
                sizes.record(id, options.size);
            }
        }
    }

    /// Reserves a node, and room in the index, for a new key of this kind.
    fn reserve_node<P: EvictionPolicy>(&mut self, kind: KeyKind) -> Result<(), Error> {
        if !(self.slab.has_free_node() && self.index.has_room())
            || P::entry_count(&self.slab) >= self.config.hard_limit
        {
            self.grow()?;
        }
        if P::KEEPS_GHOST_NODES && kind == KeyKind::Address {
            self.digests.ensure_len(self.slab.node_count())?;
        }
        Ok(())
    }

    /// Adds a free node and makes room in the index, unless the cache has reached its hard limit.
    #[cold]
    fn grow(&mut self) -> Result<(), Error> {
        if self.slab.entry_count() >= self.config.hard_limit && self.max_entries > self.config.hard_limit {
            return Err(Error::TooManyEntries);
        }
        self.slab.reserve()?;
        self.index.reserve(&self.slab)
    }

    /// Checks the options of a write, and reserves the memory to record them. Returns the time of the write and the
    /// entry's deadline.
    #[inline(always)]
    fn prepare_write<const FEATURES: bool>(
        &mut self,
        options: WriteOptions,
        now: Now,
    ) -> Result<(f64, f64), Error> {
        if !FEATURES {
            return Ok((TIME_NOT_NEEDED, f64::INFINITY));
        }
        let (now, deadline) = self.time_and_deadline(options.ttl, now)?;
        if let Some(sizes) = &mut self.sizes {
            sizes.reserve(options.size, self.slab.node_count())?;
        }
        if deadline != f64::INFINITY {
            self.reserve_deadline()?;
        }
        if options.tag != 0 {
            self.features.add(Features::TAGS);
            self.tags.ensure_len(self.slab.node_count())?;
        }
        Ok((now, deadline))
    }

    /// Reserves the memory for one more deadline.
    #[inline(always)]
    pub(super) fn reserve_deadline(&mut self) -> Result<(), Error> {
        self.features.add(Features::DEADLINES);
        self.expiry.reserve(self.slab.node_count())
    }

    /// Releases the old value of an entry, and evicts other entries if the new value is too large to fit.
    fn overwrite<P: EvictionPolicy, const FEATURES: bool>(
        &mut self,
        policy: &mut P,
        lookup: &impl LookupKey<V>,
        id: NodeId,
        now: f64,
        on_removal: &mut impl FnMut(Removal<V>),
    ) -> NodeId {
        on_removal(Removal {
            is_target_key: true,
            ..self.release_value::<FEATURES>(id, Reason::Replaced, now)
        });
        policy.on_use(&mut self.slab, id);
        if FEATURES && (self.is_over_byte_limit() || lookup.lacks_room()) {
            // Off its list, the entry cannot be chosen to make room for itself.
            let list = self.slab[id].list;
            self.slab.unlink(id);
            self.make_room::<P, FEATURES>(policy, 1, None, |_| lookup.lacks_room(), now, on_removal);
            self.slab.push_newest(list, id);
            self.trim_ghost_lists(policy);
        }
        id
    }

    /// Makes room for a key that has no entry, and returns the node that it gets. `ghost` is the ghost node that
    /// the search for the key found, if any.
    fn insert_new<P: EvictionPolicy, const FEATURES: bool>(
        &mut self,
        policy: &mut P,
        lookup: &impl LookupKey<V>,
        ghost: Option<NodeId>,
        now: f64,
        on_removal: &mut impl FnMut(Removal<V>),
    ) -> NodeId {
        let key = lookup.key();
        let digest = if P::KEEPS_GHOST_NODES { self.digest_of(lookup) } else { None };
        let ghost = match digest {
            Some(digest) => self.find_ghost(digest),
            None if P::KEEPS_GHOST_NODES => ghost,
            None => None,
        };
        let returning = ghost.map(|id| self.slab[id].list);
        policy.before_insert(&mut self.slab, ghost, || stable_key(&self.index.hasher, lookup));

        self.make_room::<P, FEATURES>(policy, 1, returning, |_| lookup.lacks_room(), now, on_removal);
        if P::TRIMS_BEFORE_ADMISSION {
            self.trim_ghost_lists(policy);
        }

        // Trimming may just have dropped the ghost itself.
        let id = match ghost.filter(|&id| self.slab[id].kind().is_some()) {
            // The ghost is already indexed under the key, so its node becomes the entry.
            Some(id) if digest.is_none() => {
                self.slab.unlink(id);
                id
            }
            ghost => {
                if let Some(id) = ghost {
                    self.free_node(id);
                }
                let id = self.slab.allocate();
                self.slab[id].set_key(key);
                self.index.insert(&self.slab, key, id);
                id
            }
        };
        let list = policy.list_for_new_entry(&mut self.slab, returning);
        self.slab.push_newest(list, id);
        if P::USES_CAPACITY {
            policy.after_insert(&mut self.slab, id);
            if let Some(digest) = digest
                && key.kind == KeyKind::Address
            {
                self.digests.set(id, digest.bits);
            }
            if FEATURES {
                self.set_capacity(policy, self.capacity.max(P::entry_count(&self.slab)));
            }
            if !P::TRIMS_BEFORE_ADMISSION {
                self.trim_ghost_lists(policy);
            }
        }
        id
    }
}

/// The fast path of writing.
impl<V: Copy + Default> Storage<V> {
    /// Returns the key's node, or `Some(None)` if the key is absent from a full cache. `None` means that the fast
    /// path does not apply.
    #[inline(always)]
    pub(super) fn find_for_fast_insert(&self, lookup: &impl LookupKey<V>) -> Option<Option<NodeId>> {
        match self.index.find_direct(&self.slab, lookup.key(), |node| node_matches(lookup, node)) {
            DirectLookup::Found(id) => Some(Some(id)),
            DirectLookup::Absent if self.slab.len(List::Recent) == self.max_entries => Some(None),
            _ => None,
        }
    }

    /// Returns the node that a fast write would use, which is the key's own or else the victim's, and the removal
    /// of its present value.
    #[inline(always)]
    pub(super) fn node_to_reuse<const FEATURES: bool>(
        &mut self,
        key: Key,
        existing: Option<NodeId>,
        now: f64,
    ) -> Option<(NodeId, Removal<V>)> {
        let (id, cause) = if let Some(id) = existing {
            (id, Reason::Replaced)
        } else if let Some(id) = self.expired_victim::<FEATURES>(now) {
            (id, Reason::Evicted)
        } else {
            (self.slab.oldest_node(List::Recent)?, Reason::Evicted)
        };
        // With one kind for both keys, the code for other kinds is compiled away. This also rules out the marker of a
        // cursor, which has no kind.
        let node = self.slab.get(id)?;
        if node.kind() != Some(key.kind) {
            return None;
        }
        let removal = Removal {
            key: Key::new(key.kind, node.bits()),
            value: node.value,
            reason: self.reason_for::<FEATURES>(id, cause, now),
            is_target_key: existing.is_some(),
        };
        Some((id, removal))
    }

    /// Carries out [`Cache::try_insert_fast_if`](super::Cache::try_insert_fast_if).
    #[inline(always)]
    pub(super) fn insert_fast<const FEATURES: bool>(
        &mut self,
        lookup: &impl LookupKey<V>,
        options: WriteOptions,
        now: Now,
        accept: impl FnOnce(V) -> bool,
    ) -> Option<(Removal<V>, &mut V)> {
        let key = lookup.key();
        let existing = self.find_for_fast_insert(lookup)?;
        let (now, deadline) = self.prepare_write::<FEATURES>(options, now).ok()?;
        let (id, removal) = self.node_to_reuse::<FEATURES>(key, existing, now)?;
        if !accept(removal.value) {
            return None;
        }
        self.reindex_reused_node(key, id, removal)?;
        if FEATURES {
            self.invalidate_loads(lookup);
            self.expiry.restart(id, deadline);
            self.tags.set(id, options.tag);
        }
        Some((removal, self.make_newest(key, id)))
    }

    /// Indexes a node under its new key, and counts the removal. This is the first change that a fast write makes,
    /// and its last chance to give up.
    #[inline(always)]
    pub(super) fn reindex_reused_node(&mut self, key: Key, id: NodeId, removal: Removal<V>) -> Option<()> {
        if !removal.is_target_key {
            self.index.direct.exchange(removal.key, key, id)?;
        }
        self.count_removal(removal.reason);
        Some(())
    }

    /// Gives the node its new key, and moves it to the front. Returns its old value, to be overwritten.
    #[inline(always)]
    pub(super) fn make_newest(&mut self, key: Key, id: NodeId) -> &mut V {
        let node = self.slab.relink(List::Recent, id);
        node.set_bits(key.bits);
        &mut node.value
    }
}

/// Removing and evicting.
impl<V: Copy + Default> Storage<V> {
    /// Updates the counters for a value that is being removed, and releases its deadline and size. Returns the
    /// reason to report. Every removal goes through this, except those of the fast write.
    #[inline(always)]
    fn account_for_removal<const FEATURES: bool>(&mut self, id: NodeId, cause: Reason, now: f64) -> Reason {
        let reason = self.reason_for::<FEATURES>(id, cause, now);
        self.count_removal(reason);
        if FEATURES {
            self.expiry.cancel(id);
            if let Some(sizes) = &mut self.sizes {
                sizes.subtract_from_total(id);
            }
        }
        reason
    }

    /// Returns `Expired` if the entry has expired, and otherwise `cause`.
    #[inline(always)]
    fn reason_for<const FEATURES: bool>(&self, id: NodeId, cause: Reason, now: f64) -> Reason {
        if FEATURES && self.expiry.is_expired(id, now) { Reason::Expired } else { cause }
    }

    /// Counts a removal, for both the general and the fast write. Overwriting an expired entry arrives here as
    /// `Expired`, not `Replaced`. A change through [`Cache::value_mut`](super::Cache::value_mut) does not arrive.
    #[inline(always)]
    fn count_removal(&mut self, reason: Reason) {
        match reason {
            Reason::Evicted => self.counters.evictions += 1,
            Reason::Expired => self.counters.expirations += 1,
            _ => {}
        }
    }

    /// Accounts for the removal of an entry's value, and describes it for the caller. The node stays in the index
    /// and on its list.
    #[inline(always)]
    fn release_value<const FEATURES: bool>(&mut self, id: NodeId, cause: Reason, now: f64) -> Removal<V> {
        let reason = self.account_for_removal::<FEATURES>(id, cause, now);
        let node = &self.slab[id];
        Removal { key: node.key(), value: node.value, reason, is_target_key: false }
    }

    /// Frees the node of a ghost, or of an entry whose value has been released.
    #[inline(always)]
    pub(super) fn free_node(&mut self, id: NodeId) {
        self.index.remove(self.slab[id].key(), id);
        self.slab.unlink(id);
        self.slab.free(id);
    }

    /// Releases an entry's value and frees its node, without telling the policy.
    pub(super) fn remove(&mut self, id: NodeId, cause: Reason, now: f64) -> Removal<V> {
        let removal = self.release_value::<WITH_FEATURES>(id, cause, now);
        self.free_node(id);
        removal
    }

    fn is_over_byte_limit(&self) -> bool {
        self.sizes.as_ref().is_some_and(Sizes::is_over_limit)
    }

    /// Returns an expired entry that should be evicted ahead of the policy's choice. It is one that can no longer
    /// be served, even as a stale value.
    #[inline(always)]
    fn expired_victim<const FEATURES: bool>(&self, now: f64) -> Option<NodeId> {
        let is_eager = FEATURES && self.config.expiry == ExpiryRule::Eager;
        if is_eager { self.expiry.first_expired(now - self.config.load_rules.stale) } else { None }
    }

    /// Returns the next entry to evict, and the ghost list that its node joins, if any.
    #[inline(always)]
    fn choose_victim<P: EvictionPolicy, const FEATURES: bool>(
        &mut self,
        policy: &mut P,
        returning: Option<List>,
        now: f64,
    ) -> (NodeId, Option<List>) {
        if let Some(id) = self.expired_victim::<FEATURES>(now) {
            policy.on_removal(&self.slab, id);
            return (id, None);
        }
        if FEATURES && P::USES_CAPACITY {
            self.set_capacity(policy, P::entry_count(&self.slab).min(self.max_entries));
        }
        policy.choose_victim(&mut self.slab, returning)
    }

    /// Evicts until the limits on entries and bytes hold with `incoming` more entries, whose sizes must already be
    /// in the total.
    ///
    /// `is_over` is a further limit of the caller's own. It is given the number of entries, and eviction goes on
    /// while it returns true and the cache is not empty. `returning` is the ghost list on which the new key was
    /// found, if any.
    #[inline(always)]
    pub(super) fn make_room<P: EvictionPolicy, const FEATURES: bool>(
        &mut self,
        policy: &mut P,
        incoming: u32,
        returning: Option<List>,
        is_over: impl Fn(u32) -> bool,
        now: f64,
        on_removal: &mut impl FnMut(Removal<V>),
    ) {
        while P::entry_count(&self.slab) + incoming > self.max_entries
            || (FEATURES
                && (self.is_over_byte_limit()
                    || (P::entry_count(&self.slab) > 0 && is_over(P::entry_count(&self.slab)))))
        {
            let (id, ghosts) = self.choose_victim::<P, FEATURES>(policy, returning, now);
            on_removal(self.release_value::<FEATURES>(id, Reason::Evicted, now));
            match ghosts {
                Some(ghosts) => self.make_ghost(id, ghosts),
                None => self.free_node(id),
            }
            // `NO_FEATURES` means an insertion without a byte limit, for which one eviction always makes room.
            if !FEATURES {
                break;
            }
        }
    }
}

/// Ghost nodes, with which 2Q, ARC and S3-FIFO recognise a key that was evicted.
///
/// When the policy asks for it, an evicted entry's node stays in the index and moves to a ghost list, without its
/// value. One search of the index then finds either the entry or the ghost of a key.
///
/// A short string is the exception. Its entry is indexed by the string's address, which may be reused once Lua has
/// collected the string. So its ghost is indexed by a digest of the text instead, at the price of hashing the text
/// and searching a second time on each insertion.
///
/// `"auto"` keeps its ghosts in the more compact [`History`](crate::storage::history::History).
impl<V: Copy + Default> Storage<V> {
    /// Returns the digest under which the ghost of a string key is indexed, or `None` for any other key.
    fn digest_of(&self, lookup: &impl LookupKey<V>) -> Option<Key> {
        matches!(lookup.key().kind, KeyKind::Address | KeyKind::Digest).then(|| self.stable_key(lookup))
    }

    /// Calls [`stable_key`] with this cache's hasher.
    pub(super) fn stable_key(&self, lookup: &impl LookupKey<V>) -> Key {
        stable_key(&self.index.hasher, lookup)
    }

    /// Finds the ghost node of a key, which must be in the form that [`stable_key`] returns.
    fn find_ghost(&self, key: Key) -> Option<NodeId> {
        self.index.find(&self.slab, key, |node| node.has_key(key) && node.list.holds_ghosts())
    }

    /// Turns the node of an evicted entry into a ghost on the given list.
    #[inline(always)]
    fn make_ghost(&mut self, id: NodeId, ghosts: List) {
        if self.slab[id].kind() == Some(KeyKind::Address) {
            // A ghost is only a hint, so it is dropped if there is no memory to index it under its digest.
            if !self.index.has_room() && self.index.reserve(&self.slab).is_err() {
                return self.free_node(id);
            }
            self.index.remove(self.slab[id].key(), id);
            let digest = Key::new(KeyKind::Digest, self.digests.get(id));
            self.slab[id].set_key(digest);
            self.index.insert(&self.slab, digest, id);
        }
        self.slab.move_to(ghosts, id);
    }

    /// Drops the oldest ghosts until the policy finds no ghost list too long.
    #[inline(always)]
    pub(super) fn trim_ghost_lists(&mut self, policy: &impl EvictionPolicy) {
        while let Some(ghosts) = policy.overfull_ghost_list(&self.slab) {
            let id = self.slab.oldest(ghosts);
            self.free_node(id);
        }
    }

    /// Drops the ghost of a deleted key, wherever the policy keeps it.
    pub(super) fn forget_ghost(&mut self, policy: &mut impl EvictionPolicy, lookup: &impl LookupKey<V>) {
        policy.forget(&mut self.slab, || stable_key(&self.index.hasher, lookup));
        if List::GHOST_LISTS.iter().any(|&ghosts| self.slab.len(ghosts) > 0)
            && let Some(id) = self.find_ghost(self.stable_key(lookup))
        {
            self.free_node(id);
        }
    }
}

/// Load states.
impl<V: Copy + Default> Storage<V> {
    /// Applies `change` to the key's load state, if it has one.
    #[inline(never)]
    pub(super) fn update_load_state(
        &mut self,
        lookup: &impl LookupKey<V>,
        change: impl FnOnce(&mut LoadState),
    ) {
        let key = self.stable_key(lookup);
        self.loads.update(&self.index.hasher, key, change);
    }

    /// Must be called for every change to a key, whether or not the cache has an entry for it.
    pub(super) fn invalidate_loads(&mut self, lookup: &impl LookupKey<V>) {
        if !self.loads.all().is_empty() {
            self.update_load_state(lookup, LoadState::invalidate);
        }
    }

    /// Does what [`Self::invalidate_loads`] does, for every key.
    pub(super) fn invalidate_all_loads(&mut self) {
        self.loads.retain(&self.index.hasher, |state| {
            state.invalidate();
            !state.is_idle()
        });
    }
}
