//! Records in chains of equal blocks. A record is two lengths, a key and a value.

use super::codec::{Encoded, Head, Reader};
use super::pieces;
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

#[inline(always)]
fn lengths(key: usize, value: usize) -> Head {
    let mut head = Head::default();
    head.push_length(key as u32);
    head.push_length(value as u32);
    head
}

/// The bytes of the blocks that a record takes, by the lengths of its key and value.
#[inline(always)]
pub fn size_of_record(key: usize, value: usize) -> usize {
    (lengths(key, value).length() + key + value).div_ceil(PAYLOAD) * BLOCK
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
    #[inline(always)]
    pub fn add(&mut self, key: &Encoded, value: &Encoded) -> u32 {
        let first = self.take_block();
        self.overwrite(first, key, value);
        first
    }

    /// The record that is there must be no larger.
    #[inline(always)]
    pub fn overwrite(&mut self, first: u32, key: &Encoded, value: &Encoded) {
        let mut position = Position { block: first, offset: 0 };
        self.write_head(&mut position, lengths(key.length(), value.length()));
        self.write_head(&mut position, key.head);
        self.write(&mut position, key.body);
        self.write_head(&mut position, value.head);
        self.write(&mut position, value.body);
    }

    /// `write`, which may spoil the bytes that follow.
    #[inline(always)]
    pub fn write_head(&mut self, position: &mut Position, head: Head) {
        match self.rows[position.block as usize].bytes[position.offset..].first_chunk_mut() {
            Some(room) => (*room, position.offset) = (head.padded(), position.offset + head.length()),
            None => head.with_bytes(|bytes| self.write(position, bytes)),
        }
    }

    /// Writes over a record, and lengthens it if need be.
    #[inline(always)]
    fn write(&mut self, position: &mut Position, mut bytes: &[u8]) {
        while !bytes.is_empty() {
            if position.offset == PAYLOAD {
                let last = position.block as usize;
                if self.rows[last].next == END {
                    self.rows[last].next = self.take_block();
                }
                *position = Position { block: self.rows[last].next, offset: 0 };
            }
            let (now, later) = bytes.split_at(bytes.len().min(PAYLOAD - position.offset));
            pieces::copy(&mut self.rows[position.block as usize].bytes[position.offset..][..now.len()], now);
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
    #[inline(always)]
    pub fn key(&self, first: u32) -> (Span, usize) {
        let mut reader = Reader(&self.rows[first as usize].bytes);
        let (length, value_length) =
            (reader.length().unwrap_or_default(), reader.length().unwrap_or_default());
        (Span { start: Position { block: first, offset: PAYLOAD - reader.0.len() }, length }, value_length)
    }

    /// A record's value, if it has this key.
    #[inline(always)]
    pub fn value_under(&self, first: u32, key: &Encoded) -> Option<Span> {
        // Starts loading the block that most often follows, rather than once this one has come.
        std::hint::black_box(self.rows.get(first as usize + 1).map(|block| block.next));
        let (Span { mut start, length }, value_length) = self.key(first);
        let head = self.rows[first as usize].bytes[start.offset..].first_chunk()?;
        if length != key.length() || !key.head.is_start_of(*head) {
            return None;
        }
        start.offset += key.head.length();
        let mut is_same = true;
        self.read(
            &mut start,
            key.body.len(),
            #[inline(always)]
            |at, piece| is_same &= pieces::same(piece, &key.body[at..][..piece.len()]),
        );
        is_same.then_some(Span { start, length: value_length })
    }

    /// To the start of a buffer that is long enough.
    #[inline(always)]
    pub fn copy(&self, mut span: Span, buffer: &mut [u8]) {
        self.read(
            &mut span.start,
            span.length,
            #[inline(always)]
            |at, piece| pieces::copy(&mut buffer[at..][..piece.len()], piece),
        );
    }
}
