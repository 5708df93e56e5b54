//! Stores records: a key, a value and a version, in one or more blocks.
//!
//! A record is identified by the position of its first block. It has one of two formats:
//!
//! ```text
//! compact:   | key and value lengths: 4 | version: 6 | key | value |
//!
//! chained:   | block size: 4 | link: 4 | key length: 4 | value length: 4 | version: 6 | key and value ...
//!                              |
//!                              +--> | block size: 4 | link: 4 | ... key and value, continued
//! ```
//!
//! The numbers are bytes. Most records are compact. A record is chained if its lengths do not fit in the compact
//! header, or if no free block is large enough. Any free blocks will do for a chain, so fragmentation alone does not
//! keep a record out. The price is that a chain is larger, and slower to read and write.
//!
//! The first four bytes of a block hold the allocator's two flags and the 30-bit *block header*. The constants that
//! end in `_HEADER_BYTES` measure more than that: everything in a record that comes before its key.

use std::ops::Range;

use crate::codec::Encoded;
use crate::records::blocks::{ALIGNMENT, Block, BlockAllocator, MIN_BLOCK_UNITS, NO_BLOCK};
use crate::records::short_slices;
use lru_core::Error;
use lru_core::storage::allocator::CacheAllocator;

/// The lowest bit of a block's header. Above it is the size of a chained block, or the lengths of a compact record.
const IS_CHAINED: u32 = 1;
/// The two lengths of a compact record share the other 29 bits of the header. That allows keys of up to 255 bytes and
/// values of up to 2 MB.
const KEY_LENGTH_BITS: u32 = 8;
const VALUE_LENGTH_BITS: u32 = 21;
/// The size of the version, which is the last field before the key in both formats.
const VERSION_BYTES: usize = 6;
/// The bits that a version has. A record would have to outlast 2^48 writes to its shard to be mistaken for a new one.
pub const VERSION_MASK: u64 = (1 << 48) - 1;
const COMPACT_HEADER_BYTES: usize = 4 + VERSION_BYTES;
/// The indexes of the words of a chained block. Only the first block of a chain has the two lengths.
const LINK_WORD: usize = 1;
const KEY_LENGTH_WORD: usize = 2;
const VALUE_LENGTH_WORD: usize = 3;
const CHAINED_HEADER_BYTES: usize = 16 + VERSION_BYTES;
/// An upper bound on the bytes that a record in a single block takes beyond its key and value.
pub const MAX_RECORD_OVERHEAD: usize = CHAINED_HEADER_BYTES + ALIGNMENT;

/// The location of a key or value within a record. It is valid until the record is moved or freed.
#[derive(Clone, Copy)]
pub struct RecordSlice {
    /// The block of a chained record in which the slice starts, or `NO_BLOCK` if the record is compact.
    block: u32,
    /// The offset of the first byte in the store's memory.
    start: usize,
    pub length: usize,
}

impl RecordSlice {
    #[inline(always)]
    fn with_length(self, length: usize) -> Self {
        Self { length, ..self }
    }

    /// Whether a new value can overwrite this one in place, because the record would keep its size and format.
    #[inline(always)]
    pub fn has_room_for(self, key: &Encoded, value: &Encoded) -> bool {
        let old = RecordSize::new(key.length(), self.length);
        let new = RecordSize::new(key.length(), value.length());
        old.value == new.value
            || (self.block == NO_BLOCK && new.header().is_some() && old.units() == new.units())
    }
}

/// The lengths in bytes of a record's encoded key and value, from which its size follows.
#[derive(Clone, Copy)]
pub struct RecordSize {
    pub key: usize,
    pub value: usize,
}

impl RecordSize {
    #[inline(always)]
    pub fn new(key: usize, value: usize) -> Self {
        Self { key, value }
    }

    /// Decodes the header of a compact record.
    #[inline(always)]
    fn from_header(header: u32) -> Self {
        Self::new((header >> 1) as usize % (1 << KEY_LENGTH_BITS), (header >> (1 + KEY_LENGTH_BITS)) as usize)
    }

    /// The header of a compact record with these lengths, or `None` if they are too large for one.
    #[inline(always)]
    fn header(self) -> Option<u32> {
        let is_compact = self.key < 1 << KEY_LENGTH_BITS && self.value < 1 << VALUE_LENGTH_BITS;
        is_compact.then_some(((self.value << KEY_LENGTH_BITS | self.key) as u32) << 1)
    }

    /// The units that the record takes in a chain, without the first unit of each block, which has its size and link.
    #[inline(always)]
    fn chain_payload_units(self) -> u32 {
        (CHAINED_HEADER_BYTES - ALIGNMENT + self.key + self.value).div_ceil(ALIGNMENT) as u32
    }

    /// The units that the record takes in a single block.
    #[inline(always)]
    fn units(self) -> u32 {
        let compact = (COMPACT_HEADER_BYTES + self.key + self.value).div_ceil(ALIGNMENT) as u32;
        MIN_BLOCK_UNITS.max(if self.header().is_some() { compact } else { 1 + self.chain_payload_units() })
    }

    /// The bytes that the record takes in a single block.
    #[inline(always)]
    pub fn bytes(self) -> usize {
        self.units() as usize * ALIGNMENT
    }
}

/// The size of a used block, given its header.
#[inline(always)]
fn block_units(header: u32) -> u32 {
    if header & IS_CHAINED == 0 { RecordSize::from_header(header).units() } else { header >> 1 }
}

/// Whether a record fits in the free memory, and how.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Fit {
    Contiguous,
    Fragmented,
    NoRoom,
}

/// The records of one shard: its entries, the elements of its lists, and its load results.
pub struct RecordStore {
    blocks: BlockAllocator,
}

impl RecordStore {
    /// Reserves this many bytes. That must be the first allocation in the arena.
    pub fn new(bytes: usize, allocator: CacheAllocator) -> Result<Self, Error> {
        Ok(Self { blocks: BlockAllocator::new(bytes, allocator)? })
    }

    /// Creates the store of a merged shard. See [`BlockAllocator::from_ranges`].
    pub fn from_ranges(
        ranges: impl Iterator<Item = Range<usize>>,
        bytes: usize,
        allocator: CacheAllocator,
    ) -> Result<Self, Error> {
        Ok(Self { blocks: BlockAllocator::from_ranges(ranges, bytes, allocator)? })
    }

    /// The bytes that the records take.
    #[inline(always)]
    pub fn used(&self) -> usize {
        self.blocks.used()
    }

    /// The bytes that are set aside for records.
    #[inline(always)]
    pub fn capacity(&self) -> usize {
        self.blocks.bytes.capacity()
    }

    #[inline(always)]
    pub fn fit(&mut self, size: RecordSize) -> Fit {
        if self.blocks.has_block(size.units()) {
            Fit::Contiguous
        } else if self.blocks.free_payload_units() >= size.chain_payload_units() {
            Fit::Fragmented
        } else {
            Fit::NoRoom
        }
    }

    /// Whether a record is certain to fit once the record `replaced` has been freed.
    pub fn would_fit(&mut self, size: RecordSize, replaced: Option<u32>) -> bool {
        let block_sizes = || {
            std::iter::successors(replaced, |&block| self.next(block))
                .map(|block| block_units(self.blocks.header(block)))
        };
        let is_alone = block_sizes().sum::<u32>() as usize * ALIGNMENT == self.used();
        let largest = block_sizes().max();
        let freed_payload = block_sizes().map(|units| units - 1).sum::<u32>();
        let is_single_block = largest == Some(freed_payload + 1);
        // The record fits now, or in the emptied store, or in the replaced record's one block, or as a chain.
        self.fit(size) != Fit::NoRoom
            || (is_alone && size.bytes() <= self.capacity())
            || (is_single_block && largest >= Some(size.units()))
            || self.blocks.free_payload_units() + freed_payload >= size.chain_payload_units()
    }

    /// Stores a record, which must fit, and returns its position.
    #[inline(always)]
    pub fn add(&mut self, key: &Encoded, value: &Encoded, version: u64) -> u32 {
        let size = RecordSize::new(key.length(), value.length());
        let block = self.blocks.allocate(size.units());
        let Some(header) = size.header().filter(|_| block.units == size.units()) else {
            self.add_chain(block, *key, *value);
            self.set_version(block.start, version);
            return block.start;
        };
        self.blocks.set_header(block.start, header);
        self.set_version(block.start, version);
        let after_key = write_encoded(
            &mut self.blocks.bytes[block.start as usize * ALIGNMENT + COMPACT_HEADER_BYTES..],
            key,
        );
        write_encoded(after_key, value);
        block.start
    }

    /// Writes a chained record that starts in `block`, and allocates as many more blocks as it needs.
    #[inline(never)]
    fn add_chain(&mut self, mut block: Block, key: Encoded, value: Encoded) {
        let record = block.start;
        let mut remaining = RecordSize::new(key.length(), value.length()).chain_payload_units();
        while block.start != NO_BLOCK {
            self.blocks.set_header(block.start, block.units << 1 | IS_CHAINED);
            remaining = remaining.saturating_sub(block.units - 1);
            let next = if remaining > 0 {
                self.blocks.allocate(MIN_BLOCK_UNITS.max(1 + remaining))
            } else {
                Block { start: NO_BLOCK, units: 0 }
            };
            self.blocks.set_word(block.start, LINK_WORD, next.start);
            block = next;
        }
        self.blocks.set_word(record, KEY_LENGTH_WORD, key.length() as u32);
        self.blocks.set_word(record, VALUE_LENGTH_WORD, value.length() as u32);
        let rest = self.scatter(self.key(record).0, key);
        self.scatter(rest, value);
    }

    /// Replaces a record's value in place. [`RecordSlice::has_room_for`] must be true of the old value.
    #[inline(always)]
    pub fn overwrite(&mut self, record: u32, old: RecordSlice, value: &Encoded, version: u64) {
        if old.length != value.length() {
            let header = RecordSize::new(self.key(record).0.length, value.length()).header();
            self.blocks.set_header(record, header.expect("the record stays compact"));
        }
        self.set_version(record, version);
        self.fill(old, value);
    }

    /// Writes bytes from the start of a slice.
    #[inline(always)]
    pub fn fill(&mut self, slice: RecordSlice, encoded: &Encoded) {
        if slice.block == NO_BLOCK {
            write_encoded(&mut self.blocks.bytes[slice.start..], encoded);
        } else {
            self.scatter(slice, *encoded);
        }
    }

    /// Writes bytes from the start of a slice of a chained record. Returns a slice that starts where they end.
    #[inline(never)]
    fn scatter(&mut self, mut slice: RecordSlice, encoded: Encoded) -> RecordSlice {
        for mut source in [&encoded.head.padded()[..encoded.head.length()], encoded.body] {
            slice.length = source.len();
            while let Some(fragment) = self.next_fragment(&mut slice) {
                let chunk = source.split_off(..fragment.len()).expect("the slice is as long as the source");
                self.blocks.bytes[fragment].copy_from_slice(chunk);
            }
        }
        slice
    }

    /// Removes the first contiguous range of bytes from a slice of a chained record, and returns that range.
    #[inline(always)]
    fn next_fragment(&self, slice: &mut RecordSlice) -> Option<Range<usize>> {
        if slice.length == 0 {
            return None;
        }
        let end_of = |block: u32| (block + (self.blocks.header(block) >> 1)) as usize * ALIGNMENT;
        if slice.start == end_of(slice.block) {
            slice.block = self.blocks.word(slice.block, LINK_WORD);
            slice.start = (slice.block as usize + 1) * ALIGNMENT;
        }
        // This read prefetches the next block while the caller copies the current one.
        let next = (self.blocks.word(slice.block, LINK_WORD) as usize).wrapping_mul(ALIGNMENT);
        std::hint::black_box(self.blocks.bytes.get(next).copied());
        let fragment = slice.start..end_of(slice.block).min(slice.start + slice.length);
        slice.start = fragment.end;
        slice.length -= fragment.len();
        Some(fragment)
    }

    #[inline(always)]
    fn is_compact(&self, record: u32) -> bool {
        self.blocks.header(record) & IS_CHAINED == 0
    }

    /// The block that follows this one in its record, if there is one.
    #[inline(always)]
    fn next(&self, block: u32) -> Option<u32> {
        let next = self.blocks.word(block, LINK_WORD);
        if self.is_compact(block) || next == NO_BLOCK { None } else { Some(next) }
    }

    /// Frees all the blocks of a record.
    #[inline(always)]
    pub fn free(&mut self, record: u32) {
        let mut block = Some(record);
        while let Some(start) = block {
            block = self.next(start);
            self.blocks.free(Block { start, units: block_units(self.blocks.header(start)) });
        }
    }

    #[inline(always)]
    fn version_range(&self, record: u32) -> Range<usize> {
        let end = record as usize * ALIGNMENT
            + if self.is_compact(record) { COMPACT_HEADER_BYTES } else { CHAINED_HEADER_BYTES };
        end - VERSION_BYTES..end
    }

    #[inline(always)]
    pub fn version(&self, record: u32) -> u64 {
        let end = self.version_range(record).end;
        // Reads the eight bytes that end with the version, and shifts the other two out.
        u64::from_le_bytes(self.blocks.bytes[end - 8..end].try_into().expect("it has eight bytes"))
            >> (64 - 8 * VERSION_BYTES)
    }

    #[inline(always)]
    fn set_version(&mut self, record: u32, version: u64) {
        let range = self.version_range(record);
        self.blocks.bytes[range].copy_from_slice(&version.to_le_bytes()[..VERSION_BYTES]);
    }

    /// Locates a record's value.
    pub fn value(&self, record: u32) -> RecordSlice {
        let (mut slice, length) = self.key(record);
        if slice.block == NO_BLOCK {
            slice.start += slice.length;
        } else {
            while self.next_fragment(&mut slice).is_some() {}
        }
        slice.with_length(length)
    }

    /// Locates a record's key, and also returns the length of its value.
    #[inline(always)]
    pub fn key(&self, record: u32) -> (RecordSlice, usize) {
        let offset = record as usize * ALIGNMENT;
        if self.is_compact(record) {
            let RecordSize { key: length, value } = RecordSize::from_header(self.blocks.header(record));
            return (RecordSlice { block: NO_BLOCK, start: offset + COMPACT_HEADER_BYTES, length }, value);
        }
        lru_core::unlikely();
        let length = self.blocks.word(record, KEY_LENGTH_WORD) as usize;
        let value = self.blocks.word(record, VALUE_LENGTH_WORD) as usize;
        (RecordSlice { block: record, start: offset + CHAINED_HEADER_BYTES, length }, value)
    }

    pub fn size(&self, record: u32) -> RecordSize {
        let (key, value_length) = self.key(record);
        RecordSize::new(key.length, value_length)
    }

    /// Panics unless every byte is either free or in exactly one of these records, and each has the room it needs.
    pub fn check(&self, records: &[u32]) {
        let mut blocks = Vec::new();
        for &record in records {
            let chain = std::iter::successors(Some(record), |&block| self.next(block));
            let earlier = blocks.len();
            blocks.extend(chain.map(|start| Block { start, units: block_units(self.blocks.header(start)) }));
            let payload: u32 = blocks[earlier..].iter().map(|block| block.units - 1).sum();
            assert!(self.is_compact(record) || payload >= self.size(record).chain_payload_units());
        }
        self.blocks.check(blocks);
    }

    /// Locates a record's value if the record has this key.
    #[inline(always)]
    pub fn value_if_key_matches(&self, record: u32, key: &Encoded) -> Option<RecordSlice> {
        let (stored_key, length) = self.key(record);
        if stored_key.length != key.length() {
            return None;
        }
        let Some(bytes) = self.contiguous_bytes(stored_key) else {
            return self.match_chained_prefix(stored_key, *key).map(|rest| rest.with_length(length));
        };
        let (head, body) = bytes.split_at(key.head.length());
        let is_same = key.head.is(head) && short_slices::equal(body, key.body);
        is_same.then_some(RecordSlice { start: stored_key.start + stored_key.length, length, ..stored_key })
    }

    /// Whether a record's encoded key starts with these bytes.
    pub fn key_starts_with(&self, record: u32, prefix: &Encoded) -> bool {
        let (stored_key, _) = self.key(record);
        if stored_key.length < prefix.length() {
            return false;
        }
        let Some(bytes) = self.contiguous_bytes(stored_key) else {
            return self.match_chained_prefix(stored_key, *prefix).is_some();
        };
        let (head, body) = bytes.split_at(prefix.head.length());
        prefix.head.is(head) && body.starts_with(prefix.body)
    }

    /// If the key of a chained record starts with `key`, returns a slice that starts after those bytes.
    #[cold]
    #[inline(never)]
    fn match_chained_prefix(&self, mut stored_key: RecordSlice, key: Encoded) -> Option<RecordSlice> {
        for mut source in [&key.head.padded()[..key.head.length()], key.body] {
            stored_key.length = source.len();
            while let Some(fragment) = self.next_fragment(&mut stored_key) {
                source = source.strip_prefix(&self.blocks.bytes[fragment])?;
            }
        }
        Some(stored_key)
    }

    /// The bytes of a slice, if its record is compact.
    #[inline(always)]
    pub fn contiguous_bytes(&self, slice: RecordSlice) -> Option<&[u8]> {
        if slice.block != NO_BLOCK {
            return None;
        }
        Some(&self.blocks.bytes[slice.start..][..slice.length])
    }

    /// Copies a slice into an array, if it has exactly that length.
    #[inline(always)]
    pub fn read_array<const LENGTH: usize>(&self, slice: RecordSlice) -> Option<[u8; LENGTH]> {
        if slice.length != LENGTH {
            return None;
        }
        let mut bytes = [0; LENGTH];
        self.copy(slice, &mut bytes);
        Some(bytes)
    }

    /// Copies a slice to the start of a buffer, which must be long enough.
    #[inline(always)]
    pub fn copy(&self, slice: RecordSlice, buffer: &mut [u8]) {
        match self.contiguous_bytes(slice) {
            Some(bytes) => buffer[..bytes.len()].copy_from_slice(bytes),
            None => self.gather(slice, buffer),
        }
    }

    /// Does the work of `copy` for a chained record.
    #[inline(never)]
    fn gather(&self, mut slice: RecordSlice, mut buffer: &mut [u8]) {
        while let Some(fragment) = self.next_fragment(&mut slice) {
            let destination = buffer.split_off_mut(..fragment.len()).expect("the buffer is long enough");
            destination.copy_from_slice(&self.blocks.bytes[fragment]);
        }
    }

    /// Compacts the records if any lies beyond this many bytes, and then returns a function from old positions to new
    /// ones. The caller must pass every record to [`Self::relocate`] with that function.
    pub fn compact_within(&mut self, bytes: usize) -> Result<Option<impl Fn(u32) -> u32 + use<>>, Error> {
        if self.blocks.bytes.len() <= bytes {
            return Ok(None);
        }
        self.blocks.compact(block_units).map(Some)
    }

    /// Updates a record's position and the links of its chain after its blocks have moved.
    pub fn relocate(&mut self, record: &mut u32, new_position: &impl Fn(u32) -> u32) {
        *record = new_position(*record);
        let mut block = *record;
        while let Some(next) = self.next(block).map(new_position) {
            self.blocks.set_word(block, LINK_WORD, next);
            block = next;
        }
    }

    /// Changes the capacity. The records must lie within the new size, and nothing else may be allocated in the
    /// arena.
    pub fn resize(&mut self, bytes: usize) {
        self.blocks.resize(bytes);
    }
}

/// Writes a key or value to the start of `destination`, and returns the rest of it.
#[inline(always)]
fn write_encoded<'a>(destination: &'a mut [u8], encoded: &Encoded) -> &'a mut [u8] {
    let (head, destination) = destination.split_at_mut(encoded.head.length());
    encoded.head.copy_to(head);
    let (body, destination) = destination.split_at_mut(encoded.body.len());
    short_slices::copy(body, encoded.body);
    destination
}
