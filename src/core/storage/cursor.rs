//! Cursors: the positions of iterations over a cache that may change while they run.
//!
//! A Lua loop may delete, overwrite or evict any entry, including the one that it would visit next. So a cursor
//! does not point at an entry. It keeps a *marker*, a node without a key, on each list that holds entries. Entries
//! only ever join a list at its newest end, which the marker has already passed. So none is visited twice, an entry
//! that moves before its turn is skipped, and removing one needs no check for cursors.
//!
//! ```text
//!   head --> visited --> visited --> marker --> next entry --> ... --> oldest --> head
//! ```
//!
//! The price is that an abandoned loop leaves its markers on the lists until it is closed. So that a sequence of
//! markers is crossed only once, whoever crosses it takes them off the list and *redirects* them to its own marker.
//! A marker therefore counts its references: one from its cursor, and one from each marker that is redirected to
//! it.

use super::circular_lists::Links;
use super::column::Renumbering;
use super::list::{List, NodeId};
use super::slab::Slab;
use crate::Error;

/// Identifies an open cursor. It is a small number, which is reused once the cursor is closed.
#[derive(Clone, Copy, Debug)]
pub struct Cursor(pub usize);

/// Takes the place of a marker on a list that the cursor has finished. It is the id of a head that every slab has.
const DONE: NodeId = 0;

enum CursorState {
    /// The cursor's marker on each of [`List::ENTRY_LISTS`], or [`DONE`].
    Open([NodeId; List::ENTRY_LISTS.len()]),
    /// The number is unused, and is on the chain of those that can be reused.
    Closed { next_closed: Option<Cursor> },
}

/// All the cursors of a cache.
#[derive(Default)]
pub(crate) struct Cursors {
    /// The state of each cursor, by its number.
    states: Vec<CursorState>,
    /// The start of the chain of closed cursors.
    first_closed: Option<Cursor>,
    /// The number of open cursors.
    open: usize,
    /// The number that the last call of [`Self::retain`] left open.
    open_after_sweep: usize,
}

impl Cursors {
    /// Whether enough cursors have been opened since the last [`Self::retain`] to pay for another. Waiting until
    /// their number has doubled keeps the cost for each cursor constant.
    pub(crate) fn should_sweep(&self) -> bool {
        self.first_closed.is_none() && self.open >= 2 * self.open_after_sweep + 16
    }

    /// Closes every cursor for which `keep` returns false.
    pub(crate) fn retain<V: Copy + Default>(
        &mut self,
        slab: &mut Slab<V>,
        mut keep: impl FnMut(Cursor) -> bool,
    ) {
        for cursor in (0..self.states.len()).map(Cursor).filter(|&cursor| !keep(cursor)) {
            self.close(slab, cursor);
        }
        self.open_after_sweep = self.open;
    }

    /// Opens a cursor just past the entry `after`, or at the start if that is `None`.
    pub(crate) fn open<V: Copy + Default>(
        &mut self,
        slab: &mut Slab<V>,
        after: Option<NodeId>,
    ) -> Result<Cursor, Error> {
        self.states.try_reserve(1)?;
        let mut markers = List::ENTRY_LISTS.map(|_| DONE);
        let first = List::ENTRY_LISTS
            .iter()
            .position(|&list| after.is_none_or(|id| slab[id].list == list))
            .unwrap_or(0);
        for (position, list) in List::ENTRY_LISTS.into_iter().enumerate().skip(first) {
            if slab.len(list) == 0 {
                continue;
            }
            if let Err(error) = slab.reserve() {
                markers.into_iter().for_each(|marker| slab.release_marker(marker));
                return Err(error);
            }
            let start = match after {
                Some(id) if position == first => id,
                _ => list.head(),
            };
            markers[position] = slab.insert_marker_after(start);
        }

        self.open += 1;
        let Some(cursor) = self.first_closed else {
            self.states.push(CursorState::Open(markers));
            return Ok(Cursor(self.states.len() - 1));
        };
        if let CursorState::Closed { next_closed } = self.states[cursor.0] {
            self.first_closed = next_closed;
        }
        self.states[cursor.0] = CursorState::Open(markers);
        Ok(cursor)
    }

    /// Moves past the next entry and returns it.
    pub(crate) fn advance<V: Copy + Default>(
        &mut self,
        slab: &mut Slab<V>,
        cursor: Cursor,
    ) -> Result<Option<NodeId>, Error> {
        let CursorState::Open(markers) = &mut self.states[cursor.0] else {
            return Ok(None);
        };
        for marker in markers.iter_mut().filter(|marker| **marker != DONE) {
            let next = slab.next_after_markers(*marker);
            if slab.is_head(next) {
                slab.release_marker(std::mem::replace(marker, DONE));
            } else {
                slab.reserve()?;
                slab.release_marker(*marker);
                *marker = slab.insert_marker_after(next);
                return Ok(Some(next));
            }
        }
        Ok(None)
    }

    /// Frees a cursor's markers and its number. Closing a closed cursor does nothing.
    pub(crate) fn close<V: Copy + Default>(&mut self, slab: &mut Slab<V>, cursor: Cursor) {
        if let CursorState::Open(markers) = self.states[cursor.0] {
            markers.into_iter().for_each(|marker| slab.release_marker(marker));
            self.states[cursor.0] = CursorState::Closed { next_closed: self.first_closed.replace(cursor) };
            self.open -= 1;
        }
    }

    /// Gives the markers their new ids, and frees the table if no cursor is open.
    pub(crate) fn compact(&mut self, renumbering: &Renumbering) {
        if self.open == 0 {
            *self = Self::default();
        }
        for state in &mut self.states {
            if let CursorState::Open(markers) = state {
                *markers = markers.map(|marker| renumbering.new_id(marker));
            }
        }
    }
}

/// The markers of cursors. A redirected marker is its own newer neighbour, and its `older` link is its target.
impl<V: Copy + Default> Slab<V> {
    /// Makes the reserved node a marker with one reference, as the older neighbour of `id`.
    fn insert_marker_after(&mut self, id: NodeId) -> NodeId {
        self.has_markers = true;
        let marker = self.allocate();
        self[marker].set_bits(1);
        self.lists.up_to_date().link_after(id, marker);
        marker
    }

    fn is_redirected(&self, marker: NodeId) -> bool {
        !self.is_head(marker) && self.lists.get(marker).newer == marker
    }

    /// Changes a marker's reference count, and returns the new count.
    fn add_references(&mut self, marker: NodeId, change: i64) -> u64 {
        let references = self[marker].bits().wrapping_add_signed(change);
        self[marker].set_bits(references);
        references
    }

    /// Takes a marker off its list and points it at another marker, or at a head if it has finished the list.
    #[cold]
    pub(crate) fn redirect_marker(&mut self, marker: NodeId, target: NodeId) {
        self.lists.up_to_date().unlink(marker);
        self.lists.set(marker, Links { newer: marker, older: target });
        if !self.is_head(target) {
            self.add_references(target, 1);
        }
    }

    /// Returns the entry that follows a marker, or a head if none does. It redirects the markers that it crosses.
    fn next_after_markers(&mut self, mut marker: NodeId) -> NodeId {
        while self.is_redirected(marker) {
            marker = self.lists.get(marker).older;
        }
        if self.is_head(marker) {
            return marker;
        }
        loop {
            let next = self.lists.get(marker).older;
            if self.is_head(next) || self[next].kind().is_some() {
                return next;
            }
            self.redirect_marker(next, marker);
        }
    }

    /// Drops one reference to a marker. If that was the last, it frees the marker and releases the marker's target.
    fn release_marker(&mut self, mut marker: NodeId) {
        while !self.is_head(marker) && self.add_references(marker, -1) == 0 {
            if !self.is_redirected(marker) {
                self.lists.up_to_date().unlink(marker);
                return self.free(marker);
            }
            let target = self.lists.get(marker).older;
            self.free(marker);
            marker = target;
        }
    }
}
