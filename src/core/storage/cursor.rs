//! Positions of loops over a cache that may change under them.
//!
//! A cursor keeps a *mark*, a node without a key, in each list that holds entries. Entries only
//! ever join a list at its newest end, behind the mark, so none is met twice, and removing one
//! needs no check for cursors.
//!
//! Abandoned loops leave marks until they are closed. So that a run of them is crossed only once,
//! whoever crosses it takes them off the list and points them at its own mark. A mark therefore
//! counts its references: from a cursor, and from marks that point at it.

use super::column::Renumbering;
use super::rings::Links;
use super::slab::Slab;
use super::slot::{List, NodeId};
use crate::Error;

/// A small number, which is used again once its cursor is closed.
#[derive(Clone, Copy, Debug)]
pub struct Cursor(pub usize);

/// A head that every slab has.
const DONE: NodeId = 0;

enum Place {
    /// A mark for each of `List::HELD`, or `DONE`.
    Open([NodeId; List::HELD.len()]),
    Closed {
        next_closed: Option<Cursor>,
    },
}

#[derive(Default)]
pub struct Cursors {
    places: Vec<Place>,
    first_closed: Option<Cursor>,
    open: usize,
    open_after_retain: usize,
}

impl Cursors {
    /// Whether enough have been opened since the last `retain` to pay for another.
    pub fn are_many(&self) -> bool {
        self.first_closed.is_none() && self.open >= 2 * self.open_after_retain + 16
    }

    pub fn retain<V: Copy + Default>(&mut self, slab: &mut Slab<V>, mut keep: impl FnMut(Cursor) -> bool) {
        for cursor in (0..self.places.len()).map(Cursor).filter(|&cursor| !keep(cursor)) {
            self.close(slab, cursor);
        }
        self.open_after_retain = self.open;
    }

    /// A cursor that goes on from `after`, or else from the start.
    pub fn open<V: Copy + Default>(
        &mut self,
        slab: &mut Slab<V>,
        after: Option<NodeId>,
    ) -> Result<Cursor, Error> {
        self.places.try_reserve(1)?;
        let mut marks = List::HELD.map(|_| DONE);
        let first =
            List::HELD.iter().position(|&list| after.is_none_or(|slot| slab[slot].list == list)).unwrap_or(0);
        for (position, list) in List::HELD.into_iter().enumerate().skip(first) {
            if slab.len(list) == 0 {
                continue;
            }
            if let Err(error) = slab.reserve() {
                marks.into_iter().for_each(|mark| slab.release_mark(mark));
                return Err(error);
            }
            marks[position] = slab.mark_after(after.filter(|_| position == first).unwrap_or(list.head()));
        }

        self.open += 1;
        let Some(cursor) = self.first_closed else {
            self.places.push(Place::Open(marks));
            return Ok(Cursor(self.places.len() - 1));
        };
        if let Place::Closed { next_closed } = self.places[cursor.0] {
            self.first_closed = next_closed;
        }
        self.places[cursor.0] = Place::Open(marks);
        Ok(cursor)
    }

    /// Moves past the next entry and returns it.
    pub fn advance<V: Copy + Default>(
        &mut self,
        slab: &mut Slab<V>,
        cursor: Cursor,
    ) -> Result<Option<NodeId>, Error> {
        let Place::Open(marks) = &mut self.places[cursor.0] else {
            return Ok(None);
        };
        for mark in marks.iter_mut().filter(|mark| **mark != DONE) {
            let next = slab.next_after_marks(*mark);
            if slab.is_head(next) {
                slab.release_mark(std::mem::replace(mark, DONE));
            } else {
                slab.reserve()?;
                slab.release_mark(*mark);
                *mark = slab.mark_after(next);
                return Ok(Some(next));
            }
        }
        Ok(None)
    }

    pub fn close<V: Copy + Default>(&mut self, slab: &mut Slab<V>, cursor: Cursor) {
        if let Place::Open(marks) = self.places[cursor.0] {
            marks.into_iter().for_each(|mark| slab.release_mark(mark));
            self.places[cursor.0] = Place::Closed { next_closed: self.first_closed.replace(cursor) };
            self.open -= 1;
        }
    }

    pub fn compact(&mut self, slots: &Renumbering) {
        if self.open == 0 {
            *self = Self::default();
        }
        for place in &mut self.places {
            if let Place::Open(marks) = place {
                *marks = marks.map(|mark| slots.of(mark));
            }
        }
    }
}

/// A mark that is off its list is its own newer neighbour, and `older` says where it points.
impl<V: Copy + Default> Slab<V> {
    fn mark_after(&mut self, slot: NodeId) -> NodeId {
        self.has_marks = true;
        let mark = self.occupy();
        self[mark].set_bits(1);
        self.rings.up_to_date().link_after(slot, mark);
        mark
    }

    fn is_redirected(&self, mark: NodeId) -> bool {
        !self.is_head(mark) && self.rings.get(mark).newer == mark
    }

    fn count_reference(&mut self, mark: NodeId, change: i64) -> u64 {
        let references = self[mark].bits().wrapping_add_signed(change);
        self[mark].set_bits(references);
        references
    }

    /// Takes a mark off its list and points it at another mark, or at a head to end its loops.
    #[cold]
    pub fn redirect_mark(&mut self, mark: NodeId, target: NodeId) {
        self.rings.up_to_date().unlink(mark);
        self.rings.set(mark, Links { newer: mark, older: target });
        if !self.is_head(target) {
            self.count_reference(target, 1);
        }
    }

    /// The entry that follows a mark, or a head if none does.
    fn next_after_marks(&mut self, mut mark: NodeId) -> NodeId {
        while self.is_redirected(mark) {
            mark = self.rings.get(mark).older;
        }
        if self.is_head(mark) {
            return mark;
        }
        loop {
            let next = self.rings.get(mark).older;
            if self.is_head(next) || self[next].kind().is_some() {
                return next;
            }
            self.redirect_mark(next, mark);
        }
    }

    fn release_mark(&mut self, mut mark: NodeId) {
        while !self.is_head(mark) && self.count_reference(mark, -1) == 0 {
            if !self.is_redirected(mark) {
                self.rings.up_to_date().unlink(mark);
                return self.vacate(mark);
            }
            let target = self.rings.get(mark).older;
            self.vacate(mark);
            mark = target;
        }
    }
}
