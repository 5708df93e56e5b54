//! The names of nodes and of lists.

/// A node's position in the slab. The first slots are the heads of the lists.
pub type NodeId = u32;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum List {
    Recent,
    Frequent,
    RecentGhosts,
    FrequentGhosts,
    /// Only a wide slab has these, each for entries that are used more than those of the one before.
    Warm,
    Warmer,
    Hot,
    Hottest,
}

impl List {
    /// The lists that hold entries, in the order of iteration.
    pub const HELD: [Self; 6] =
        [Self::Hottest, Self::Hot, Self::Warmer, Self::Warm, Self::Frequent, Self::Recent];
    pub const GHOSTS: [Self; 2] = [Self::RecentGhosts, Self::FrequentGhosts];

    pub fn head(self) -> NodeId {
        self as NodeId
    }

    pub fn holds_ghosts(self) -> bool {
        matches!(self, Self::RecentGhosts | Self::FrequentGhosts)
    }
}

pub const USUAL_HEADS: usize = List::Warm as usize;
pub const MOST_HEADS: usize = List::Hottest as usize + 1;
