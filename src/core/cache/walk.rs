//! Visiting live entries in order: list by list, each newest first.

use super::{Cache, Entry};
use crate::storage::rings::Links;
use crate::storage::slot::{List, NodeId};
use crate::{Cursor, Error, Now};

impl<V: Copy + Default> Cache<V> {
    /// `now`, read once if any entry has a deadline, for a walk that must not see it move.
    pub fn read_time_once(&self, now: Now) -> Result<Now, Error> {
        self.storage.time(now).map(Now::At)
    }

    /// The live entry that follows `after`, or else the first. For walks that change nothing.
    pub fn next_live(&self, after: Option<Entry>, now: Now) -> Result<Option<Entry>, Error> {
        self.seek(List::HELD, after, |links| links.older, now)
    }

    /// The last entry that a walk would visit.
    pub fn last_live(&mut self, now: Now) -> Result<Option<Entry>, Error> {
        for list in List::HELD {
            if self.storage.slab.len(list) > 0 {
                // Clears finished loops' marks off the old end, so that they are crossed only once.
                self.storage.slab.oldest(list);
            }
        }
        self.previous_live(None, now)
    }

    /// `next_live`, backwards.
    pub fn previous_live(&self, before: Option<Entry>, now: Now) -> Result<Option<Entry>, Error> {
        self.seek(List::HELD.into_iter().rev(), before, |links| links.newer, now)
    }

    fn seek(
        &self,
        lists: impl IntoIterator<Item = List>,
        mut after: Option<Entry>,
        step: impl Fn(Links) -> NodeId,
        now: Now,
    ) -> Result<Option<Entry>, Error> {
        let (slab, now) = (&self.storage.slab, self.storage.time(now)?);
        for list in lists {
            if slab.len(list) == 0 || after.is_some_and(|entry| slab[entry.0].list != list) {
                continue;
            }
            let mut slot = step(slab.links(after.take().map_or(list.head(), |entry| entry.0)));
            while !slab.is_head(slot) {
                if slab[slot].kind().is_some() && !self.storage.expiry.is_due(slot, now) {
                    return Ok(Some(Entry(slot)));
                }
                slot = step(slab.links(slot));
            }
        }
        Ok(None)
    }

    /// Starts a walk, past `after` if given, during which the cache may change. It must be closed.
    pub fn open_cursor(&mut self, after: Option<Entry>) -> Result<Cursor, Error> {
        self.storage.cursors.open(&mut self.storage.slab, after.map(|entry| entry.0))
    }

    pub fn advance(&mut self, cursor: Cursor, now: Now) -> Result<Option<Entry>, Error> {
        let storage = &mut self.storage;
        let now = storage.time(now)?;
        loop {
            match storage.cursors.advance(&mut storage.slab, cursor)? {
                Some(slot) if storage.expiry.is_due(slot, now) => {}
                slot => return Ok(slot.map(Entry)),
            }
        }
    }

    /// Whether it is time to look for abandoned cursors.
    pub fn has_many_cursors(&self) -> bool {
        self.storage.cursors.are_many()
    }

    pub fn retain_cursors(&mut self, keep: impl FnMut(Cursor) -> bool) {
        self.storage.cursors.retain(&mut self.storage.slab, keep);
    }

    pub fn close_cursor(&mut self, cursor: Cursor) {
        self.storage.cursors.close(&mut self.storage.slab, cursor);
    }
}
