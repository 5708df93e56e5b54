//! Records in chains of equal blocks. A record is two lengths, a key and a value.

use super::codec::{Encoded, Head, Reader};
use crate::Error;
use crate::storage::heap::{Heap, Rows, bytes_of_rows};

/// One line of the processor's cache.
pub const BLOCK: usize = size_of::<Block>();
pub const PAYLOAD: usize = 60;
const END: u32 = u32::MAX;

#[repr(align(64))]
struct Block {
    bytes: [u8; PAYLOAD],
    next: u32,
}

/// A place in a record.
#[derive(Clone, Copy)]
pub struct Position {
    block: u32,
    offset: usize,
}

/// Part of a record.
#[derive(Clone, Copy)]
pub struct Span {
    pub start: Position,
    pub length: usize,
}

pub struct Blocks {
    /// Grows as it is used, within the room that was set aside.
    rows: Rows<Block>,
    first_free: u32,
}

#[inline]
fn lengths(key: &Encoded, value: &Encoded) -> Head {
    let mut head = Head::default();
    head.push_length(key.length() as u32);
    head.push_length(value.length() as u32);
    head
}

/// The bytes of the blocks that a record takes.
#[inline]
pub fn size_of_record(key: &Encoded, value: &Encoded) -> usize {
    (lengths(key, value).bytes().len() + key.length() + value.length()).div_ceil(PAYLOAD) * BLOCK
}

impl Blocks {
    pub fn bytes_for(count: usize) -> usize {
        bytes_of_rows::<Block>(count)
    }

    pub fn new(count: usize, heap: Heap) -> Result<Self, Error> {
        let mut rows = heap.rows();
        rows.try_reserve_exact(count)?;
        Ok(Self { rows, first_free: END })
    }

    #[inline]
    fn take_block(&mut self) -> u32 {
        let block = self.first_free;
        if block == END {
            assert!(self.rows.len() < self.rows.capacity(), "the byte limit keeps a block free");
            self.rows.push(Block { bytes: [0; PAYLOAD], next: END });
            return self.rows.len() as u32 - 1;
        }
        self.first_free = std::mem::replace(&mut self.rows[block as usize].next, END);
        block
    }

    /// Returns the first block. There must be enough free ones.
    #[inline]
    pub fn add(&mut self, key: &Encoded, value: &Encoded) -> u32 {
        let first = self.take_block();
        let mut position = Position { block: first, offset: 0 };
        for part in [lengths(key, value).bytes(), key.head.bytes(), key.body, value.head.bytes(), value.body]
        {
            self.write(&mut position, part);
        }
        first
    }

    /// Writes over a record, and lengthens it if need be.
    #[inline]
    pub fn write(&mut self, position: &mut Position, mut bytes: &[u8]) {
        while !bytes.is_empty() {
            if position.offset == PAYLOAD {
                let last = position.block as usize;
                if self.rows[last].next == END {
                    self.rows[last].next = self.take_block();
                }
                *position = Position { block: self.rows[last].next, offset: 0 };
            }
            let (now, later) = bytes.split_at(bytes.len().min(PAYLOAD - position.offset));
            self.rows[position.block as usize].bytes[position.offset..][..now.len()].copy_from_slice(now);
            position.offset += now.len();
            bytes = later;
        }
    }

    #[inline]
    pub fn free(&mut self, first: u32) {
        let mut last = first as usize;
        while self.rows[last].next != END {
            last = self.rows[last].next as usize;
        }
        self.rows[last].next = std::mem::replace(&mut self.first_free, first);
    }

    /// Gives each piece of the next `length` bytes, with how many came before it.
    #[inline(always)]
    fn read(&self, position: &mut Position, length: usize, mut visit: impl FnMut(usize, &[u8])) {
        let mut done = 0;
        while done < length {
            if position.offset == PAYLOAD {
                *position = Position { block: self.rows[position.block as usize].next, offset: 0 };
            }
            let piece = &self.rows[position.block as usize].bytes[position.offset..];
            let piece = &piece[..piece.len().min(length - done)];
            visit(done, piece);
            position.offset += piece.len();
            done += piece.len();
        }
    }

    /// A record's key, and the length of its value.
    #[inline]
    pub fn key(&self, first: u32) -> (Span, usize) {
        let mut reader = Reader(&self.rows[first as usize].bytes);
        let [length, value_length] = [(); 2].map(|()| reader.length().unwrap_or_default());
        (Span { start: Position { block: first, offset: PAYLOAD - reader.0.len() }, length }, value_length)
    }

    /// A record's value, if it has this key.
    #[inline]
    pub fn value_under(&self, first: u32, key: &Encoded) -> Option<Span> {
        let (Span { mut start, length }, value_length) = self.key(first);
        if length != key.length() {
            return None;
        }
        let (head, mut is_same) = (key.head.bytes(), true);
        self.read(&mut start, head.len(), |at, piece| is_same &= piece.iter().eq(&head[at..][..piece.len()]));
        self.read(&mut start, key.body.len(), |at, piece| is_same &= *piece == key.body[at..][..piece.len()]);
        is_same.then_some(Span { start, length: value_length })
    }

    /// To the start of a buffer that is long enough.
    #[inline]
    pub fn copy(&self, mut span: Span, buffer: &mut [u8]) {
        self.read(&mut span.start, span.length, |at, piece| {
            buffer[at..][..piece.len()].copy_from_slice(piece)
        });
    }
}
