//! Node ids, and the names of the lists that a node can be on.
//!
//! All policies share one set of lists, so that iterating, clearing and saving a cache need not know its policy.
//! Each policy gives the lists its own meaning, and leaves the ones that it does not need empty.

/// A node's position in the slab. The lowest ids are the heads of the lists.
pub(crate) type NodeId = u32;

/// One of the lists of a slab. Its discriminant is the node id of its head.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum List {
    /// The list that new entries usually join. It is the only one that LRU uses.
    Recent,
    /// Entries that have been used again.
    Frequent,
    /// Ghost nodes. Under ARC, it has only those that were evicted from `Recent`.
    RecentGhosts,
    /// ARC's ghost nodes that were evicted from `Frequent`.
    FrequentGhosts,
    /// This list and the next three exist only in an extended slab. Each is for entries that are used more often
    /// than those of the one before.
    Warm,
    Warmer,
    Hot,
    Hottest,
}

impl List {
    /// The lists that hold entries, in the order of iteration.
    pub(crate) const ENTRY_LISTS: [Self; 6] =
        [Self::Hottest, Self::Hot, Self::Warmer, Self::Warm, Self::Frequent, Self::Recent];
    /// The lists that hold ghost nodes.
    pub(crate) const GHOST_LISTS: [Self; 2] = [Self::RecentGhosts, Self::FrequentGhosts];

    /// Returns the id of the node at which the list starts and ends.
    pub(crate) fn head(self) -> NodeId {
        self as NodeId
    }

    pub(crate) fn holds_ghosts(self) -> bool {
        matches!(self, Self::RecentGhosts | Self::FrequentGhosts)
    }
}

/// The number of lists in a slab that is not extended.
pub(crate) const BASIC_HEADS: usize = List::Warm as usize;
/// The number of lists in an extended slab.
pub(crate) const MAX_HEADS: usize = List::Hottest as usize + 1;
