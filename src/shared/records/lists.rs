//! How a list is stored in records.
//!
//! A push or pop must not copy the whole list, so a list is doubly linked and each element is a record of its own.
//! The value of the list's entry is only a header, with the length and the positions of the two ends.
//!
//! ```text
//! entry:     | version | key         | length, left end, right end |
//! element:   | offset  | left, right | value |
//! ```
//!
//! An element keeps the positions of its neighbours where other records keep their key. In place of a version it has
//! the offset at which it would start if all the elements lay end to end. The size of a list in bytes then follows
//! from its two ends, without a walk.

use crate::codec::{Encoded, Item, LIST_HEADER_BYTES, Reader};
use crate::records::blocks::NO_BLOCK;
use crate::records::store::{RecordSize, RecordSlice, RecordStore, VERSION_MASK};

/// The size of an element's two links.
const LINKS_BYTES: usize = 8;

/// One end of a list. Its discriminant is the index into a pair of ends or links.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum ListEnd {
    Left,
    Right,
}

/// The decoded header of a list.
#[derive(Clone, Copy)]
pub struct List {
    /// The number of elements.
    pub length: u32,
    /// The positions of the leftmost and rightmost elements.
    ends: [u32; 2],
}

impl List {
    pub const EMPTY: Self = Self { length: 0, ends: [NO_BLOCK; 2] };

    pub fn encoded(self) -> Encoded<'static> {
        Encoded::new(Item::List { length: self.length, ends: self.ends }, 0)
    }

    /// The size of the record that would hold this element.
    pub fn element_size(element: &Encoded) -> RecordSize {
        RecordSize::new(LINKS_BYTES, element.length())
    }
}

fn encode_links([left, right]: [u32; 2]) -> [u8; LINKS_BYTES] {
    (u64::from(left) | u64::from(right) << 32).to_le_bytes()
}

impl RecordStore {
    /// Decodes a value as the header of a list. Returns `None` if it is any other value.
    #[inline(always)]
    pub fn as_list(&self, value: RecordSlice) -> Option<List> {
        let Some(Item::List { length, ends }) = Reader(&self.read_array::<LIST_HEADER_BYTES>(value)?).item()
        else {
            return None;
        };
        Some(List { length, ends })
    }

    /// The positions of an element's left and right neighbours.
    fn links(&self, element: u32) -> [u32; 2] {
        let word = u64::from_le_bytes(self.read_array(self.key(element).0).expect("an element has links"));
        [word as u32, (word >> 32) as u32]
    }

    fn set_links(&mut self, element: u32, links: [u32; 2]) {
        self.fill(self.key(element).0, &Encoded { body: &encode_links(links), ..Encoded::default() });
    }

    /// Makes `outer` the neighbour of `inner` at this end of the list. If `outer` is `NO_BLOCK`, `inner` becomes the
    /// end. If `inner` is `NO_BLOCK`, `outer` becomes both ends.
    fn link_at_end(&mut self, list: &mut List, end: ListEnd, inner: u32, outer: u32) {
        if inner == NO_BLOCK {
            list.ends = [outer; 2];
            return;
        }
        let mut links = self.links(inner);
        links[end as usize] = outer;
        self.set_links(inner, links);
        list.ends[end as usize] = if outer == NO_BLOCK { inner } else { outer };
    }

    /// Adds an element, which must fit. The caller must then save the list's header.
    pub fn push(&mut self, list: &mut List, end: ListEnd, element: &Encoded) {
        let inner = list.ends[end as usize];
        let mut links = [NO_BLOCK; 2];
        links[1 - end as usize] = inner;
        let offset = match end {
            _ if inner == NO_BLOCK => 0,
            ListEnd::Left => self.version(inner).wrapping_sub(List::element_size(element).bytes() as u64),
            ListEnd::Right => self.offset_after(inner),
        };
        let outer = self.add(&Encoded { body: &encode_links(links), ..Encoded::default() }, element, offset);
        self.link_at_end(list, end, inner, outer);
        list.length += 1;
    }

    fn offset_after(&self, element: u32) -> u64 {
        self.version(element) + self.size(element).bytes() as u64
    }

    /// The bytes that a list's elements would take if each were in a single block. The list must not be empty.
    pub fn list_bytes(&self, list: List) -> usize {
        let [left, right] = list.ends;
        (self.offset_after(right).wrapping_sub(self.version(left)) & VERSION_MASK) as usize
    }

    /// The bytes that an entry's record would take in a single block, plus those of its elements if it is a list.
    pub fn bytes_of_entry(&self, record: u32) -> usize {
        let size = self.size(record);
        let list = if size.value == LIST_HEADER_BYTES { self.as_list(self.value(record)) } else { None };
        size.bytes() + list.filter(|list| list.length > 0).map_or(0, |list| self.list_bytes(list))
    }

    /// Returns the positions of a list's elements. Panics unless their links, number and offsets agree with the
    /// header.
    pub fn checked_elements(&self, list: List) -> Vec<u32> {
        let mut elements = Vec::new();
        let mut previous = NO_BLOCK;
        let mut element = list.ends[0];
        for _ in 0..list.length {
            let [left, right] = self.links(element);
            assert_eq!(left, previous);
            elements.push(element);
            previous = element;
            element = right;
        }
        assert_eq!((previous, element), (list.ends[1], NO_BLOCK));
        assert_eq!(self.list_bytes(list), elements.iter().map(|&element| self.size(element).bytes()).sum());
        elements
    }

    /// Locates the value of the element at one end. The list must not be empty.
    pub fn element_at(&self, list: List, end: ListEnd) -> RecordSlice {
        self.value(list.ends[end as usize])
    }

    /// Frees the element at one end. The list must not be empty, and the caller must then save its header.
    pub fn pop(&mut self, list: &mut List, end: ListEnd) {
        let outer = list.ends[end as usize];
        self.link_at_end(list, end, self.links(outer)[1 - end as usize], NO_BLOCK);
        self.free(outer);
        list.length -= 1;
    }

    /// Frees an entry's record, and its elements if it is a list.
    #[inline(always)]
    pub fn free_entry(&mut self, record: u32) {
        let (_, value_length) = self.key(record);
        if value_length == LIST_HEADER_BYTES {
            self.free_elements(record);
        }
        self.free(record);
    }

    #[inline(never)]
    fn free_elements(&mut self, record: u32) {
        let mut element = self.as_list(self.value(record)).map_or(NO_BLOCK, |list| list.ends[0]);
        while element != NO_BLOCK {
            let [_, next] = self.links(element);
            self.free(element);
            element = next;
        }
    }

    /// Calls [`Self::relocate`] for an entry's record. If it is a list, this also relocates and relinks the elements.
    pub fn relocate_entry(&mut self, record: &mut u32, new_position: &impl Fn(u32) -> u32) {
        self.relocate(record, new_position);
        let Some(mut list) = self.as_list(self.value(*record)) else { return };
        let mut element = list.ends[0];
        let mut previous = NO_BLOCK;
        list.ends = [NO_BLOCK; 2];
        while element != NO_BLOCK {
            self.relocate(&mut element, new_position);
            let [_, next] = self.links(element);
            self.set_links(element, [previous, NO_BLOCK]);
            self.link_at_end(&mut list, ListEnd::Right, previous, element);
            previous = element;
            element = next;
        }
        self.fill(self.value(*record), &list.encoded());
    }
}
