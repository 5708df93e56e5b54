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
use super::slot::NodeId;
use crate::Error;

/// The queue is a circle through this slot, a list head, which has no deadline of its own.
const QUEUE: NodeId = 0;
/// Marks a timer that is in the heap. It lies past every slot.
const IN_HEAP: NodeId = NodeId::MAX;

#[derive(Clone, Copy)]
struct Timer {
    deadline: f64,
    /// The neighbour in the queue, or `IN_HEAP`.
    earlier: NodeId,
    /// The neighbour in the queue, or the position in the heap.
    later: NodeId,
}

impl Default for Timer {
    fn default() -> Self {
        Self { deadline: f64::INFINITY, earlier: QUEUE, later: QUEUE }
    }
}

pub struct Expiry {
    timers: Column<Timer>,
    heap: CacheVec<NodeId>,
    /// The earliest of all deadlines, or infinity if there is none.
    earliest: f64,
}

impl Expiry {
    pub fn new(heap: CacheAllocator) -> Self {
        Self { timers: Column::new(heap), heap: heap.new_vec(), earliest: f64::INFINITY }
    }

    pub fn bytes_for(span: usize, entries: usize) -> usize {
        bytes_of_vec::<Timer>(span) + bytes_of_vec::<NodeId>(entries + 1)
    }

    pub fn copy_in(&self, span: usize, entries: usize, heap: CacheAllocator) -> Result<Self, Error> {
        Ok(Self {
            heap: heap.copy_of(&self.heap, entries + 1)?,
            timers: self.timers.copy_in(span, heap)?,
            ..*self
        })
    }

    /// Whether no entry has a deadline.
    #[inline]
    pub fn is_idle(&self) -> bool {
        self.earliest == f64::INFINITY
    }

    /// Whether an entry is sure to be live, given that the time is at most `latest`. A NaN means an unknown time.
    #[inline(always)]
    pub fn is_live_at(&self, slot: NodeId, latest: f64) -> bool {
        latest < self.earliest || latest < self.deadline(slot) || self.deadline(slot) == f64::INFINITY
    }

    /// Infinite where there is none.
    pub fn deadline(&self, slot: NodeId) -> f64 {
        self.timers.get(slot).deadline
    }

    /// Whether an entry has expired.
    #[inline]
    pub fn is_due(&self, slot: NodeId, now: f64) -> bool {
        now >= self.earliest && now >= self.deadline(slot)
    }

    /// The expired entry with the earliest deadline.
    #[inline(always)]
    pub fn first_due(&self, now: f64) -> Option<NodeId> {
        (now >= self.earliest && !self.is_idle()).then(|| self.first())
    }

    /// The entry with the earliest deadline, or `QUEUE` if there is none.
    #[inline(always)]
    fn first(&self) -> NodeId {
        let queued = self.timers.get(QUEUE).later;
        match self.heap.first() {
            Some(&heaped) if self.deadline(heaped) < self.deadline(queued) => heaped,
            _ => queued,
        }
    }

    /// Gives `visit` each expired entry, in no useful order, until it returns false.
    pub fn visit_due(&self, now: f64, mut visit: impl FnMut(NodeId) -> bool) {
        let mut slot = self.timers.get(QUEUE).later;
        while slot != QUEUE && now >= self.deadline(slot) {
            if !visit(slot) {
                return;
            }
            slot = self.timers.get(slot).later;
        }
        self.visit_due_in_heap(0, now, &mut visit);
    }

    /// Visits the expired entries at and below a position of the heap. Returns whether to go on.
    fn visit_due_in_heap(&self, position: usize, now: f64, visit: &mut impl FnMut(NodeId) -> bool) -> bool {
        match self.heap.get(position) {
            Some(&slot) if now >= self.deadline(slot) => {
                visit(slot)
                    && self.visit_due_in_heap(2 * position + 1, now, visit)
                    && self.visit_due_in_heap(2 * position + 2, now, visit)
            }
            _ => true,
        }
    }

    /// Builds the queue and the heap again from the deadlines of these slots, and trusts nothing else.
    pub fn rebuild(&mut self, slots: impl Iterator<Item = NodeId>) {
        self.heap.clear();
        self.earliest = f64::INFINITY;
        self.timers.set(QUEUE, Timer::default());
        slots.for_each(|slot| self.start(slot, self.deadline(slot)));
    }

    /// Makes room for one more deadline, at any slot below `span`.
    #[inline(always)]
    pub fn reserve(&mut self, span: usize) -> Result<(), Error> {
        if self.heap.len() == self.heap.capacity() {
            self.grow_heap()?;
        }
        self.timers.cover(span)
    }

    #[cold]
    fn grow_heap(&mut self) -> Result<(), Error> {
        Ok(self.heap.try_reserve(1)?)
    }

    /// Gives a deadline to a slot that has none, in room that was reserved.
    pub fn start(&mut self, slot: NodeId, deadline: f64) {
        if deadline == f64::INFINITY {
            return;
        }
        self.earliest = self.earliest.min(deadline);
        let last = self.timers.get(QUEUE).earlier;
        if last == QUEUE || self.deadline(last) <= deadline {
            *self.timers.at(slot) = Timer { deadline, earlier: last, later: QUEUE };
            self.timers.at(last).later = slot;
            self.timers.at(QUEUE).earlier = slot;
        } else {
            self.start_out_of_order(slot, deadline);
        }
    }

    #[inline(never)]
    fn start_out_of_order(&mut self, slot: NodeId, deadline: f64) {
        *self.timers.at(slot) = Timer { deadline, earlier: IN_HEAP, later: 0 };
        self.heap.push(slot);
        self.sift(self.heap.len() - 1);
    }

    /// Replaces the deadline of a slot, in room that was reserved. Either deadline may be infinite.
    #[inline(always)]
    pub fn restart(&mut self, slot: NodeId, deadline: f64) {
        if self.is_queued(slot) && self.is_in_order(deadline) {
            self.move_to_back(slot, deadline);
        } else {
            self.cancel(slot);
            self.start(slot, deadline);
        }
    }

    /// Whether a slot has a deadline that is in the queue, rather than in the heap.
    #[inline(always)]
    pub fn is_queued(&self, slot: NodeId) -> bool {
        let timer = self.timers.get(slot);
        timer.deadline < f64::INFINITY && timer.earlier != IN_HEAP
    }

    /// Whether a deadline is finite, and can follow the last one of a queue that is not empty.
    #[inline(always)]
    pub fn is_in_order(&self, deadline: f64) -> bool {
        deadline < f64::INFINITY && self.deadline(self.timers.get(QUEUE).earlier) <= deadline
    }

    /// The usual case of `restart`: the slot `is_queued`, and the deadline `is_in_order`. It needs no room.
    #[inline(always)]
    pub fn move_to_back(&mut self, slot: NodeId, deadline: f64) {
        let timers = self.timers.as_mut_slice();
        let old = timers[slot as usize];
        timers[old.earlier as usize].later = old.later;
        timers[old.later as usize].earlier = old.earlier;

        let last = std::mem::replace(&mut timers[QUEUE as usize].earlier, slot);
        timers[slot as usize] = Timer { deadline, earlier: last, later: QUEUE };
        timers[last as usize].later = slot;
        if old.deadline <= self.earliest {
            self.earliest = self.deadline(self.first());
        }
    }

    /// Removes the deadline of a slot, if it has one.
    #[inline(always)]
    pub fn cancel(&mut self, slot: NodeId) {
        if self.deadline(slot) == f64::INFINITY {
            return;
        }
        let Timer { deadline, earlier, later } = std::mem::take(self.timers.at(slot));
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

    /// Moves the slot at a position of the heap up or down to where it belongs.
    fn sift(&mut self, mut position: usize) {
        let slot = self.heap[position];
        let deadline = self.deadline(slot);
        while position > 0 && deadline < self.deadline_at((position - 1) / 2) {
            self.place(position, self.heap[(position - 1) / 2]);
            position = (position - 1) / 2;
        }
        loop {
            let left = 2 * position + 1;
            let child = left + usize::from(self.deadline_at(left + 1) < self.deadline_at(left));
            if self.deadline_at(child) >= deadline {
                break;
            }
            self.place(position, self.heap[child]);
            position = child;
        }
        self.place(position, slot);
    }

    fn deadline_at(&self, position: usize) -> f64 {
        self.heap.get(position).map_or(f64::INFINITY, |&slot| self.deadline(slot))
    }

    fn place(&mut self, position: usize, slot: NodeId) {
        self.heap[position] = slot;
        self.timers.at(slot).later = position as NodeId;
    }

    /// Gives every timer its new slot, and frees the room that is left over.
    pub fn compact(&mut self, slots: &Renumbering) {
        for timer in self.timers.compact(slots) {
            if timer.earlier != IN_HEAP {
                (timer.earlier, timer.later) = (slots.of(timer.earlier), slots.of(timer.later));
            }
        }
        self.heap.iter_mut().for_each(|slot| *slot = slots.of(*slot));
        shrink(&mut self.heap);
    }
}

#[test]
fn the_earliest_deadline_is_always_known() {
    const SLOTS: NodeId = 8;
    let mut random = fastrand::Rng::with_seed(1);
    let mut expiry = Expiry::new(CacheAllocator::default());
    let mut deadlines = [f64::INFINITY; SLOTS as usize];
    for step in 0..20_000 {
        let slot = random.u32(1..SLOTS);
        // Most deadlines arrive in order, some are equal, some come early, and some entries have none.
        let deadline = match random.u8(..8) {
            0 | 1 => f64::INFINITY,
            2 => f64::from(step / 2 - random.i32(0..10)),
            _ => f64::from(step / 2),
        };
        expiry.reserve(SLOTS as usize).unwrap();
        expiry.restart(slot, deadline);
        deadlines[slot as usize] = deadline;

        let earliest = deadlines.into_iter().fold(f64::INFINITY, f64::min);
        assert_eq!(expiry.earliest, earliest);
        assert_eq!(deadlines[expiry.first() as usize], earliest);
        assert!((0..SLOTS).all(|slot| expiry.deadline(slot) == deadlines[slot as usize]));
    }
}
