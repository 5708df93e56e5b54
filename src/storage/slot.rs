//! The names of nodes and of lists.

/// A node's position in the slab. The first slots are the heads of the lists.
pub type Slot = u32;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum List {
    Recent,
    Frequent,
    RecentGhosts,
    FrequentGhosts,
}

impl List {
    pub const ALL: [Self; 4] = [Self::Recent, Self::Frequent, Self::RecentGhosts, Self::FrequentGhosts];
    /// The lists that hold entries, in the order of iteration.
    pub const HELD: [Self; 2] = [Self::Frequent, Self::Recent];
    pub const GHOSTS: [Self; 2] = [Self::RecentGhosts, Self::FrequentGhosts];

    pub fn head(self) -> Slot {
        self as Slot
    }

    pub fn holds_ghosts(self) -> bool {
        matches!(self, Self::RecentGhosts | Self::FrequentGhosts)
    }
}

pub const HEADS: usize = List::ALL.len();

pub fn is_head(slot: Slot) -> bool {
    (slot as usize) < HEADS
}
