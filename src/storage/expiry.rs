//! Deadlines, kept so that the earliest is always at hand.
//!
//! With one lifetime for all entries, deadlines arrive in order. Those join a queue in O(1); only
//! one that arrives out of order goes to a binary heap, in O(log n).

use super::column::{Column, Renumbering, shrink};
use super::heap::{Heap, Rows, bytes_of_rows};
use super::slot::Slot;
use crate::Error;

/// The queue is a circle through this slot, a list head, which has no deadline of its own.
const QUEUE: Slot = 0;
const IN_HEAP: Slot = Slot::MAX;

#[derive(Clone, Copy)]
struct Timer {
    deadline: f64,
    /// The neighbour in the queue, or `IN_HEAP`.
    earlier: Slot,
    /// The neighbour in the queue, or the position in the heap.
    later: Slot,
}

impl Default for Timer {
    fn default() -> Self {
        Self { deadline: f64::INFINITY, earlier: QUEUE, later: QUEUE }
    }
}

pub struct Expiry {
    timers: Column<Timer>,
    heap: Rows<Slot>,
    running: u32,
}

impl Expiry {
    pub fn new(heap: Heap) -> Self {
        Self { timers: Column::new(heap), heap: heap.rows(), running: 0 }
    }

    pub fn bytes_for(span: usize, entries: usize) -> usize {
        bytes_of_rows::<Timer>(span) + bytes_of_rows::<Slot>(entries + 1)
    }

    pub fn copy_in(&self, span: usize, entries: usize, heap: Heap) -> Result<Self, Error> {
        Ok(Self {
            heap: heap.copy_of(&self.heap, entries + 1)?,
            timers: self.timers.copy_in(span, heap)?,
            ..*self
        })
    }

    pub fn is_idle(&self) -> bool {
        self.running == 0
    }

    /// Infinite where there is none.
    pub fn deadline(&self, slot: Slot) -> f64 {
        self.timers.get(slot).deadline
    }

    pub fn is_due(&self, slot: Slot, now: f64) -> bool {
        !self.is_idle() && now >= self.deadline(slot)
    }

    /// The expired entry with the earliest deadline.
    #[inline]
    pub fn first_due(&self, now: f64) -> Option<Slot> {
        if self.is_idle() {
            return None;
        }
        let queued = self.timers.get(QUEUE).later;
        let first = match self.heap.first() {
            Some(&heaped) if self.deadline(heaped) < self.deadline(queued) => heaped,
            _ => queued,
        };
        self.is_due(first, now).then_some(first)
    }

    /// Gives `visit` each expired entry, in no useful order, until it returns false.
    pub fn visit_due(&self, now: f64, mut visit: impl FnMut(Slot) -> bool) {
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
    fn visit_due_in_heap(&self, position: usize, now: f64, visit: &mut impl FnMut(Slot) -> bool) -> bool {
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
    pub fn rebuild(&mut self, slots: impl Iterator<Item = Slot>) {
        self.heap.clear();
        self.running = 0;
        self.timers.set(QUEUE, Timer::default());
        slots.for_each(|slot| self.start(slot, self.deadline(slot)));
    }

    #[inline]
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
    pub fn start(&mut self, slot: Slot, deadline: f64) {
        if deadline == f64::INFINITY {
            return;
        }
        self.running += 1;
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
    fn start_out_of_order(&mut self, slot: Slot, deadline: f64) {
        *self.timers.at(slot) = Timer { deadline, earlier: IN_HEAP, later: 0 };
        self.heap.push(slot);
        self.sift(self.heap.len() - 1);
    }

    #[inline(always)]
    pub fn cancel(&mut self, slot: Slot) {
        if self.is_idle() || self.deadline(slot) == f64::INFINITY {
            return;
        }
        self.running -= 1;
        let Timer { earlier, later, .. } = std::mem::take(self.timers.at(slot));
        if earlier == IN_HEAP {
            self.heap.swap_remove(later as usize);
            if (later as usize) < self.heap.len() {
                self.sift(later as usize);
            }
        } else {
            self.timers.at(earlier).later = later;
            self.timers.at(later).earlier = earlier;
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

    fn place(&mut self, position: usize, slot: Slot) {
        self.heap[position] = slot;
        self.timers.at(slot).later = position as Slot;
    }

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
