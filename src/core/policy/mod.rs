//! Eviction policies, which decide the entry that a full cache evicts.
//!
//! Every policy works on the same storage: a [`Slab`] of nodes, each of which is on one of a few linked lists. The
//! cache tells its policy of each event through the [`EvictionPolicy`] trait, and the policy moves nodes between
//! the lists and names victims. It allocates no nodes and knows nothing of values, sizes or deadlines, so those
//! features work alike under every policy.
//!
//! Most policies also remember some evicted keys, called *ghosts*, to recognise a key that comes back. 2Q, ARC and
//! S3-FIFO keep a ghost as a node on a ghost list. `"auto"` keeps it in the slab's smaller
//! [history](crate::storage::history).
//!
//! Inserting a key that is not held calls these methods, in this order:
//!
//! ```text
//! before_insert -> choose_victim (until there is room) -> list_for_new_entry -> after_insert
//!   -> overfull_ghost_list (until `None`)
//! ```
//!
//! 2Q asks for the last step before `list_for_new_entry`; see [`EvictionPolicy::TRIMS_BEFORE_ADMISSION`].
//!
//! A policy may move a node only to the newest end of a list, because iterations in progress depend on that.
//!
//! There is no dynamic dispatch: [`with_policy!`] compiles each operation once for each policy. That makes the
//! library larger, but lets the compiler inline the policy's decisions.
//!
//! To add a policy, implement the trait, as [`lru`] does in the simplest way. Then add it to [`Policy`] and
//! [`Policy::ALL`], and here to [`AnyPolicy`], [`with_policy!`] and [`max_nodes`]. The cache's fast paths are
//! written for LRU alone, and decline every other policy without being told.

mod arc;
mod auto;
mod fallback;
mod log_weight;
mod lru;
mod s3fifo;
mod shadow_lru;
mod two_queue;

use crate::storage::list::{List, NodeId};
use crate::storage::slab::{Slab, head_count};
use crate::{Key, Policy};

/// An eviction policy.
///
/// Several methods share two parameters. `returning` is the ghost list on which the key being inserted was found,
/// if any. `stable_key` computes a form of the key that stays valid when no entry holds it. That may hash a string,
/// so a policy calls it only if it needs it.
pub(crate) trait EvictionPolicy {
    /// Whether the policy depends on the capacity. If not, an insertion skips `set_capacity`, `after_insert` and the
    /// trimming of ghosts.
    const USES_CAPACITY: bool = true;
    /// Whether `choose_victim` may ask for a node to be kept on a ghost list.
    const KEEPS_GHOST_NODES: bool = true;
    /// Whether an insertion trims the ghost lists before `list_for_new_entry`, while the new key's own ghost is
    /// still on them.
    const TRIMS_BEFORE_ADMISSION: bool = false;

    /// Sizes the lists for a cache that holds `capacity` entries when it is full. Under a byte limit, that number
    /// may change with every write.
    fn set_capacity(&mut self, capacity: u32);

    /// Called when an entry is overwritten or touched.
    fn on_use<V: Copy + Default>(&mut self, slab: &mut Slab<V>, id: NodeId);

    /// Called when a read finds an entry.
    #[inline(always)]
    fn on_hit<V: Copy + Default>(&mut self, slab: &mut Slab<V>, id: NodeId) {
        self.on_use(slab, id);
    }

    /// Called when a read finds no entry. A write of that key may or may not follow.
    fn on_miss<V>(&mut self, _slab: &mut Slab<V>, _stable_key: impl FnOnce() -> Key) {}

    /// Called when a key that is not held is about to be inserted, before room is made. `ghost` is its node on a
    /// ghost list, if it has one.
    fn before_insert<V: Copy + Default>(
        &mut self,
        _slab: &mut Slab<V>,
        _ghost: Option<NodeId>,
        _stable_key: impl FnOnce() -> Key,
    ) {
    }

    /// Called before an entry is removed that the policy did not choose, because it was deleted or has expired.
    fn on_removal<V>(&mut self, _slab: &Slab<V>, _id: NodeId) {}

    /// Called when a key that is not held is deleted, so that the policy can drop what it remembers of it.
    fn forget<V>(&mut self, _slab: &mut Slab<V>, _stable_key: impl FnOnce() -> Key) {}

    /// Returns the entry to evict, and the ghost list that its node joins, if any. The cache is not empty, and
    /// always evicts that entry.
    fn choose_victim<V: Copy + Default>(
        &mut self,
        slab: &mut Slab<V>,
        returning: Option<List>,
    ) -> (NodeId, Option<List>);

    /// Returns the list that the new entry joins.
    fn list_for_new_entry<V: Copy + Default>(&self, _slab: &mut Slab<V>, returning: Option<List>) -> List {
        if returning.is_some() { List::Frequent } else { List::Recent }
    }

    /// Called after the new entry has joined its list, to initialise the policy's data in the node.
    fn after_insert<V: Copy + Default>(&mut self, slab: &mut Slab<V>, id: NodeId) {
        slab[id].uses = 0;
    }

    /// Returns the number of entries. It is quicker than [`Slab::entry_count`], since it skips the lists that
    /// this policy never uses.
    fn entry_count<V: Copy + Default>(slab: &Slab<V>) -> u32 {
        slab.len(List::Recent) + slab.len(List::Frequent)
    }

    /// Returns a ghost list that is too long, if there is one. The cache drops its oldest ghost and asks again.
    fn overfull_ghost_list<V: Copy + Default>(&self, _slab: &Slab<V>) -> Option<List> {
        None
    }

    /// Calls `emit` with the name and value of each field that the policy adds to `stats()`.
    fn report<V: Copy + Default>(&self, slab: &Slab<V>, emit: &mut dyn FnMut(&'static str, f64));
}

/// Chooses the list to evict from: the preferred one, or the other if that is empty.
fn recent_or_frequent<V: Copy + Default>(slab: &Slab<V>, prefer_recent: bool) -> List {
    if slab.len(List::Frequent) == 0 || (prefer_recent && slab.len(List::Recent) > 0) {
        List::Recent
    } else {
        List::Frequent
    }
}

/// Whether the policy needs a slab with four more lists, a time of use for each entry, and a history.
pub(crate) fn is_extended(policy: Policy) -> bool {
    policy == Policy::Auto
}

/// The number of ghosts that the policy would like to keep in the slab's history, in a cache of so many entries.
pub fn history_capacity(policy: Policy, entries: u32) -> u32 {
    if is_extended(policy) { auto::GHOSTS_PER_ENTRY * entries } else { 0 }
}

/// The most nodes that a cache can need: the heads of its lists, its entries, the ghosts on its ghost lists, and one
/// for the key being inserted.
pub(crate) fn max_nodes(policy: Policy, entries: u32) -> usize {
    let ghosts = match policy {
        Policy::Lru | Policy::Auto => 0,
        Policy::TwoQueue { ghost_ratio, .. } => ghost_ratio.of(entries),
        Policy::Arc => entries,
        Policy::S3Fifo => s3fifo::GHOST_RATIO.of(entries),
    };
    head_count(is_extended(policy)) + entries as usize + ghosts as usize + 1
}

/// The state of whichever policy a cache uses.
#[expect(clippy::large_enum_variant, reason = "in shared memory there is no heap for a box")]
pub(crate) enum AnyPolicy {
    Lru(lru::Lru),
    TwoQueue(two_queue::TwoQueue),
    Arc(arc::Arc),
    S3Fifo(s3fifo::S3Fifo),
    Auto(auto::Auto),
}

impl AnyPolicy {
    pub(crate) fn new(policy: Policy, capacity: u32) -> Self {
        let mut any = match policy {
            Policy::Lru => Self::Lru(lru::Lru),
            Policy::TwoQueue { recent_ratio, ghost_ratio } => {
                Self::TwoQueue(two_queue::TwoQueue::new(recent_ratio, ghost_ratio))
            }
            Policy::Arc => Self::Arc(arc::Arc::default()),
            Policy::S3Fifo => Self::S3Fifo(s3fifo::S3Fifo::default()),
            Policy::Auto => Self::Auto(auto::Auto::default()),
        };
        with_policy!(&mut any, policy => policy.set_capacity(capacity));
        any
    }
}

/// Evaluates `$body` with `$policy` bound to the policy inside an [`AnyPolicy`]. The body is compiled once for each
/// policy.
macro_rules! with_policy {
    ($any:expr, $policy:ident => $body:expr) => {
        match $any {
            $crate::policy::AnyPolicy::Lru($policy) => $body,
            $crate::policy::AnyPolicy::TwoQueue($policy) => $body,
            $crate::policy::AnyPolicy::Arc($policy) => $body,
            $crate::policy::AnyPolicy::S3Fifo($policy) => $body,
            $crate::policy::AnyPolicy::Auto($policy) => $body,
        }
    };
}
pub(crate) use with_policy;
