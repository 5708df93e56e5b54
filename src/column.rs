//! Data kept by slot beside the slab, and the renumbering that shrinks it along with the slab.

use crate::Error;
use crate::slab::{Slot, is_head};

/// Takes no memory until it is first covered; a slot beyond its end reads as the default.
#[derive(Default)]
pub struct Column<T>(Vec<T>);

impl<T: Copy + Default> Column<T> {
    /// Makes room for every slot below `span`.
    #[inline]
    pub fn cover(&mut self, span: usize) -> Result<(), Error> {
        if self.0.len() < span { self.extend(span) } else { Ok(()) }
    }

    #[cold]
    fn extend(&mut self, span: usize) -> Result<(), Error> {
        self.0.try_reserve(span - self.0.len())?;
        self.0.resize(span, T::default());
        Ok(())
    }

    #[inline]
    pub fn get(&self, slot: Slot) -> T {
        self.0.get(slot as usize).copied().unwrap_or_default()
    }

    /// Only the default may be written to a slot that is not covered.
    #[inline]
    pub fn set(&mut self, slot: Slot, value: T) {
        if let Some(place) = self.0.get_mut(slot as usize) {
            *place = value;
        }
    }

    /// A covered slot.
    #[inline]
    pub fn at(&mut self, slot: Slot) -> &mut T {
        &mut self.0[slot as usize]
    }

    pub fn compact(&mut self, slots: &Renumbering) -> &mut [T] {
        slots.pack(&mut self.0);
        &mut self.0
    }
}

/// The new slot of each old one.
pub struct Renumbering(Vec<Slot>);

const DROPPED: Slot = Slot::MAX;

impl Renumbering {
    pub fn new(kept: impl ExactSizeIterator<Item = bool>) -> Result<Self, Error> {
        let mut slots = Vec::new();
        slots.try_reserve_exact(kept.len())?;
        let mut next = 0;
        slots.extend(kept.map(|kept| {
            next += Slot::from(kept);
            if kept { next - 1 } else { DROPPED }
        }));
        Ok(Self(slots))
    }

    pub fn of(&self, old: Slot) -> Slot {
        // Heads never move, and a slab that was never used has none yet.
        if is_head(old) { old } else { self.0[old as usize] }
    }

    /// Moves each kept row to its new slot.
    pub fn pack<T>(&self, rows: &mut Vec<T>) {
        let mut slots = self.0.iter();
        rows.retain(|_| slots.next() != Some(&DROPPED));
        shrink(rows);
    }
}

/// `shrink_to_fit`, except that it keeps the old buffer when memory is short, and never aborts.
pub fn shrink<T>(rows: &mut Vec<T>) {
    let mut exact = Vec::new();
    if rows.len() < rows.capacity() && exact.try_reserve_exact(rows.len()).is_ok() {
        exact.append(rows);
        *rows = exact;
    }
}
