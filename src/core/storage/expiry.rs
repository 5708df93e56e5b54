//! The deadlines of entries, kept so that an expired entry can be found without a scan.
//!
//! When all entries have the same TTL, deadlines arrive in order. Those join a linked queue in O(1). Only a
//! deadline that arrives out of order goes to a binary heap, in O(log n). Each entry costs 16 bytes, from the
//! first time that the cache has a deadline.
//!
//! The earliest deadline is also kept by itself. Until it comes, one comparison shows that every entry is live,
//! and a hit need not load its own deadline from memory.

use super::allocator::{CacheAllocator, CacheVec, bytes_of_vec};
use super::column::{Column, Renumbering, shrink};
use super::list::NodeId;
use crate::Error;

/// The queue is a circle through this node id, a list head, which has no deadline of its own.
const QUEUE: NodeId = 0;
/// Marks a timer that is in the heap. It lies past every node id.
const IN_HEAP: NodeId = NodeId::MAX;

/// A node's deadline, which is infinite if it has none, and its position in the queue or the heap.
#[derive(Clone, Copy)]
struct Timer {
    deadline: f64,
    /// The previous node in the queue, or `IN_HEAP` if this timer is in the heap.
    earlier: NodeId,
    /// The next node in the queue. If this timer is in the heap, it is its position there, and not a node id.
    later: NodeId,
}

impl Default for Timer {
    fn default() -> Self {
        Self { deadline: f64::INFINITY, earlier: QUEUE, later: QUEUE }
    }
}

/// The deadlines of a cache's entries, in seconds.
pub(crate) struct Expiry {
    timers: Column<Timer>,
    /// A binary min-heap of the nodes whose deadlines arrived out of order.
    heap: CacheVec<NodeId>,
    /// The earliest of all deadlines, or infinity if there is none.
    earliest: f64,
}

impl Expiry {
    pub(crate) fn new(allocator: CacheAllocator) -> Self {
        Self { timers: Column::new(allocator), heap: allocator.new_vec(), earliest: f64::INFINITY }
    }

    /// Returns the bytes that the deadlines take in an arena, for so many nodes of which so many are entries.
    pub(crate) fn bytes_for(node_count: usize, entries: usize) -> usize {
        bytes_of_vec::<Timer>(node_count) + bytes_of_vec::<NodeId>(entries + 1)
    }

    /// Returns a copy in the given allocator, with room for so many nodes and entries.
    pub(crate) fn copy_in(
        &self,
        node_count: usize,
        entries: usize,
        allocator: CacheAllocator,
    ) -> Result<Self, Error> {
        Ok(Self {
            heap: allocator.copy_of(&self.heap, entries + 1)?,
            timers: self.timers.copy_in(node_count, allocator)?,
            ..*self
        })
    }

    /// Whether no entry has a deadline.
    #[inline]
    pub(crate) fn is_empty(&self) -> bool {
        self.earliest == f64::INFINITY
    }

    /// Whether an entry is sure to be live, given that the time is at most `latest`. A NaN means an unknown time.
    #[inline(always)]
    pub(crate) fn is_live_at(&self, id: NodeId, latest: f64) -> bool {
        latest < self.earliest || latest < self.deadline(id) || self.deadline(id) == f64::INFINITY
    }

    /// Returns a node's deadline, which is infinite if it has none.
    pub(crate) fn deadline(&self, id: NodeId) -> f64 {
        self.timers.get(id).deadline
    }

    /// Whether an entry has expired.
    #[inline]
    pub(crate) fn is_expired(&self, id: NodeId, now: f64) -> bool {
        now >= self.earliest && now >= self.deadline(id)
    }

    /// Returns the expired entry with the earliest deadline.
    #[inline(always)]
    pub(crate) fn first_expired(&self, now: f64) -> Option<NodeId> {
        if now >= self.earliest && !self.is_empty() { Some(self.first()) } else { None }
    }

    /// Returns the entry with the earliest deadline, or `QUEUE` if there is none.
    #[inline(always)]
    fn first(&self) -> NodeId {
        let queued = self.timers.get(QUEUE).later;
        match self.heap.first() {
            Some(&in_heap) if self.deadline(in_heap) < self.deadline(queued) => in_heap,
            _ => queued,
        }
    }

    /// Calls `visit` with each expired entry, in no particular order, until it returns false.
    pub(crate) fn visit_expired(&self, now: f64, mut visit: impl FnMut(NodeId) -> bool) {
        let mut id = self.timers.get(QUEUE).later;
        while id != QUEUE && now >= self.deadline(id) {
            if !visit(id) {
                return;
            }
            id = self.timers.get(id).later;
        }
        self.visit_expired_in_heap(0, now, &mut visit);
    }

    /// Visits the expired entries at and below a position of the heap. Returns whether to go on.
    fn visit_expired_in_heap(
        &self,
        position: usize,
        now: f64,
        visit: &mut impl FnMut(NodeId) -> bool,
    ) -> bool {
        match self.heap.get(position) {
            Some(&id) if now >= self.deadline(id) => {
                visit(id)
                    && self.visit_expired_in_heap(2 * position + 1, now, visit)
                    && self.visit_expired_in_heap(2 * position + 2, now, visit)
            }
            _ => true,
        }
    }

    /// Builds the queue and the heap again from the deadlines of these nodes, and trusts nothing else.
    pub(crate) fn rebuild(&mut self, ids: impl Iterator<Item = NodeId>) {
        self.heap.clear();
        self.earliest = f64::INFINITY;
        self.timers.set(QUEUE, Timer::default());
        ids.for_each(|id| self.start(id, self.deadline(id)));
    }

    /// Makes room for one more deadline, for any node id below `node_count`.
    #[inline(always)]
    pub(crate) fn reserve(&mut self, node_count: usize) -> Result<(), Error> {
        if self.heap.len() == self.heap.capacity() {
            self.grow_heap()?;
        }
        self.timers.ensure_len(node_count)
    }

    #[cold]
    fn grow_heap(&mut self) -> Result<(), Error> {
        Ok(self.heap.try_reserve(1)?)
    }

    /// Gives a deadline to a node that has none. Room for it must have been reserved.
    pub(crate) fn start(&mut self, id: NodeId, deadline: f64) {
        if deadline == f64::INFINITY {
            return;
        }
        self.earliest = self.earliest.min(deadline);
        let last = self.timers.get(QUEUE).earlier;
        if last == QUEUE || self.deadline(last) <= deadline {
            *self.timers.at(id) = Timer { deadline, earlier: last, later: QUEUE };
            self.timers.at(last).later = id;
            self.timers.at(QUEUE).earlier = id;
        } else {
            self.start_out_of_order(id, deadline);
        }
    }

    #[inline(never)]
    fn start_out_of_order(&mut self, id: NodeId, deadline: f64) {
        *self.timers.at(id) = Timer { deadline, earlier: IN_HEAP, later: 0 };
        self.heap.push(id);
        self.sift(self.heap.len() - 1);
    }

    /// Replaces the deadline of a node. Either deadline may be infinite, and room for a finite one must have been
    /// reserved.
    #[inline(always)]
    pub(crate) fn restart(&mut self, id: NodeId, deadline: f64) {
        if self.is_queued(id) && self.is_in_order(deadline) {
            self.move_to_back(id, deadline);
        } else {
            self.cancel(id);
            self.start(id, deadline);
        }
    }

    /// Whether a node has a deadline that is in the queue, rather than in the heap.
    #[inline(always)]
    pub(crate) fn is_queued(&self, id: NodeId) -> bool {
        let timer = self.timers.get(id);
        timer.deadline < f64::INFINITY && timer.earlier != IN_HEAP
    }

    /// Whether a deadline is finite, and no earlier than the last one in the queue. It is false if the queue is empty.
    #[inline(always)]
    pub(crate) fn is_in_order(&self, deadline: f64) -> bool {
        deadline < f64::INFINITY && self.deadline(self.timers.get(QUEUE).earlier) <= deadline
    }

    /// Does the usual case of [`Self::restart`], in which the node `is_queued` and the deadline `is_in_order`. It
    /// needs no reserved room.
    #[inline(always)]
    pub(crate) fn move_to_back(&mut self, id: NodeId, deadline: f64) {
        let timers = self.timers.as_mut_slice();
        let old = timers[id as usize];
        timers[old.earlier as usize].later = old.later;
        timers[old.later as usize].earlier = old.earlier;

        let last = std::mem::replace(&mut timers[QUEUE as usize].earlier, id);
        timers[id as usize] = Timer { deadline, earlier: last, later: QUEUE };
        timers[last as usize].later = id;
        if old.deadline <= self.earliest {
            self.earliest = self.deadline(self.first());
        }
    }

    /// Removes the deadline of a node, if it has one.
    #[inline(always)]
    pub(crate) fn cancel(&mut self, id: NodeId) {
        if self.deadline(id) == f64::INFINITY {
            return;
        }
        let Timer { deadline, earlier, later } = std::mem::take(self.timers.at(id));
        if earlier == IN_HEAP {
            self.heap.swap_remove(later as usize);
            if (later as usize) < self.heap.len() {
                self.sift(later as usize);
            }
        } else {
            self.timers.at(earlier).later = later;
            self.timers.at(later).earlier = earlier;
        }
        if deadline <= self.earliest {
            self.earliest = self.deadline(self.first());
        }
    }

    /// Moves the node at a position of the heap up or down to where it belongs.
    fn sift(&mut self, mut position: usize) {
        let id = self.heap[position];
        let deadline = self.deadline(id);
        while position > 0 && deadline < self.deadline_at((position - 1) / 2) {
            self.set_heap_item(position, self.heap[(position - 1) / 2]);
            position = (position - 1) / 2;
        }
        loop {
            let left = 2 * position + 1;
            let child = left + usize::from(self.deadline_at(left + 1) < self.deadline_at(left));
            if self.deadline_at(child) >= deadline {
                break;
            }
            self.set_heap_item(position, self.heap[child]);
            position = child;
        }
        self.set_heap_item(position, id);
    }

    /// Returns the deadline at a position of the heap, or infinity beyond its end.
    fn deadline_at(&self, position: usize) -> f64 {
        self.heap.get(position).map_or(f64::INFINITY, |&id| self.deadline(id))
    }

    /// Stores a node at a position of the heap, and records that position in its timer.
    fn set_heap_item(&mut self, position: usize, id: NodeId) {
        self.heap[position] = id;
        self.timers.at(id).later = position as NodeId;
    }

    /// Gives every timer its new node id, and frees the room that is left over.
    pub(crate) fn compact(&mut self, renumbering: &Renumbering) {
        for timer in self.timers.compact(renumbering) {
            if timer.earlier != IN_HEAP {
                timer.earlier = renumbering.new_id(timer.earlier);
                timer.later = renumbering.new_id(timer.later);
            }
        }
        self.heap.iter_mut().for_each(|id| *id = renumbering.new_id(*id));
        shrink(&mut self.heap);
    }
}

#[test]
fn the_earliest_deadline_is_always_known() {
    const NODES: NodeId = 8;
    let mut random = fastrand::Rng::with_seed(1);
    let mut expiry = Expiry::new(CacheAllocator::default());
    let mut deadlines = [f64::INFINITY; NODES as usize];
    for step in 0..20_000 {
        let id = random.u32(1..NODES);
        // Most deadlines arrive in order, some are equal, some come early, and some entries have none.
        let deadline = match random.u8(..8) {
            0 | 1 => f64::INFINITY,
            2 => f64::from(step / 2 - random.i32(0..10)),
            _ => f64::from(step / 2),
        };
        expiry.reserve(NODES as usize).unwrap();
        expiry.restart(id, deadline);
        deadlines[id as usize] = deadline;

        let earliest = deadlines.into_iter().fold(f64::INFINITY, f64::min);
        assert_eq!(expiry.earliest, earliest);
        assert_eq!(deadlines[expiry.first() as usize], earliest);
        assert!((0..NODES).all(|id| expiry.deadline(id) == deadlines[id as usize]));
    }
}
