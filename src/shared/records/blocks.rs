//! The allocator for the memory that holds a shard's records.
//!
//! A cache is always nearly full, and frees blocks in an order that has nothing to do with their addresses. An
//! ordinary allocator would then fail although much memory is free. This one never fails while any block is free: if
//! none is large enough, it returns a smaller one, and [`super::store`] chains several together.
//!
//! It uses segregated free lists with boundary tags. Positions and sizes are 32-bit counts of *units* of
//! [`ALIGNMENT`] bytes, and a *word* is four bytes.
//!
//! ```text
//! used block:  | 2 flags, 30-bit header | the owner's data ...                          |
//! free block:  | IS_FREE | size | previous in list | next in list | ...          | size |
//! ```
//!
//! A freed block is coalesced with its free neighbours, so no two free blocks are adjacent. The size in a free
//! block's last unit lets the next block find its start. A used block does not store its size: its owner must be able
//! to work that out from the header.

use std::ops::Range;

use lru_core::Error;
use lru_core::storage::allocator::{CacheAllocator, CacheVec, adopt_block, resize_only_block};

/// The size of a unit in bytes. Every block starts at a multiple of it.
pub const ALIGNMENT: usize = 8;
/// The size of the smallest block that is allocated, in units. A free block needs this much for its list links and
/// its two sizes. A smaller free block is on no list, and is unusable until it is coalesced.
pub const MIN_BLOCK_UNITS: u32 = 3;
/// The position that stands for no block.
pub const NO_BLOCK: u32 = u32::MAX;
/// The number of size classes. The largest class is `size_class(u32::MAX)`, which is 58.
const SIZE_CLASSES: usize = 59;

/// The flag in a block's first word that marks it as free.
const IS_FREE: u32 = 1;
/// The flag in a used block's first word that says that the block before it is free.
const IS_AFTER_FREE: u32 = 2;
const FLAG_BITS: u32 = 2;
/// The indexes of the words of a free block. Its last unit repeats the size at the same index.
const SIZE_WORD: usize = 1;
const PREVIOUS_WORD: usize = 2;
const NEXT_WORD: usize = 3;

/// The position and size of a block, both in units.
#[derive(Clone, Copy, Default)]
pub struct Block {
    pub start: u32,
    pub units: u32,
}

/// Divides one vector of bytes into blocks.
pub struct BlockAllocator {
    /// The memory. It never ends with a free block. Its spare capacity is the *tail*, from which new blocks are cut.
    pub bytes: CacheVec<u8>,
    /// The block that was freed last, which has not been coalesced yet. A write that evicts an entry most often needs
    /// a block of exactly that size.
    last_freed: Block,
    /// The total size of the blocks in use.
    used_units: u32,
    /// The total size of the blocks on the free lists, less one unit each for a chain link.
    free_list_payload: u32,
    /// A bit for each size class whose free list is not empty.
    nonempty_classes: u64,
    /// The first block on the free list of each size class.
    free_lists: [u32; SIZE_CLASSES],
}

/// Each size below 32 units has a class of its own. Above that, there is one class for each power of two.
fn size_class(units: u32) -> usize {
    (if units < 32 { units } else { 27 + units.ilog2() }) as usize
}

impl BlockAllocator {
    /// Reserves this many bytes. That must be the first allocation in the arena, so that it can be resized later.
    pub fn new(bytes: usize, allocator: CacheAllocator) -> Result<Self, Error> {
        let mut buffer = allocator.new_vec();
        buffer.try_reserve_exact(bytes)?;
        Ok(Self {
            bytes: buffer,
            last_freed: Block::default(),
            used_units: 0,
            free_list_payload: 0,
            nonempty_classes: 0,
            free_lists: [NO_BLOCK; SIZE_CLASSES],
        })
    }

    /// Creates an allocator of this many bytes in the arena of a merged shard. `ranges` are the places where the old
    /// shards left their compacted blocks, which are moved together in that order.
    pub fn from_ranges(
        ranges: impl Iterator<Item = Range<usize>>,
        bytes: usize,
        allocator: CacheAllocator,
    ) -> Result<Self, Error> {
        let mut bytes = adopt_block(allocator, bytes)?;
        let mut end = 0;
        for range in ranges {
            bytes.copy_within(range.clone(), end);
            end += range.len();
        }
        bytes.truncate(end);
        Ok(Self { bytes, used_units: (end / ALIGNMENT) as u32, ..Self::new(0, allocator)? })
    }

    /// Reads the word with this index, counting from a position.
    pub fn word(&self, position: u32, index: usize) -> u32 {
        let offset = position as usize * ALIGNMENT + 4 * index;
        u32::from_ne_bytes(self.bytes[offset..offset + 4].try_into().expect("it has four bytes"))
    }

    pub fn set_word(&mut self, position: u32, index: usize, word: u32) {
        let offset = position as usize * ALIGNMENT + 4 * index;
        self.bytes[offset..offset + 4].copy_from_slice(&word.to_ne_bytes());
    }

    /// The 30 bits of a used block's first word that belong to its owner.
    pub fn header(&self, start: u32) -> u32 {
        self.word(start, 0) >> FLAG_BITS
    }

    pub fn set_header(&mut self, start: u32, header: u32) {
        self.set_word(start, 0, self.word(start, 0) & IS_AFTER_FREE | header << FLAG_BITS);
    }

    /// The total size of the blocks in use, in bytes.
    pub fn used(&self) -> usize {
        self.used_units as usize * ALIGNMENT
    }

    /// The position at which the tail starts.
    fn end(&self) -> u32 {
        (self.bytes.len() / ALIGNMENT) as u32
    }

    fn tail_units(&self) -> u32 {
        ((self.bytes.capacity() - self.bytes.len()) / ALIGNMENT) as u32
    }

    /// Finds a free block of at least this many units in constant time. In the class of that size, it looks only at
    /// the first block.
    fn find_free_block(&self, wanted: u32) -> Option<u32> {
        let class = size_class(wanted);
        let same_class = self.free_lists[class];
        let larger_classes = self.nonempty_classes & (!1 << class);
        if same_class != NO_BLOCK && self.word(same_class, SIZE_WORD) >= wanted {
            return Some(same_class);
        }
        (larger_classes != 0).then(|| self.free_lists[larger_classes.trailing_zeros() as usize])
    }

    /// Whether `allocate` would return a block of the full size.
    pub fn has_block(&mut self, wanted: u32) -> bool {
        if self.last_freed.units == wanted {
            return true;
        }
        self.flush_last_freed();
        self.tail_units() >= wanted || self.find_free_block(wanted).is_some()
    }

    /// The number of units that a chain of all the free blocks could hold. Each block loses one unit to its link.
    pub fn free_payload_units(&self) -> u32 {
        self.free_list_payload + if self.tail_units() >= MIN_BLOCK_UNITS { self.tail_units() - 1 } else { 0 }
    }

    /// Allocates a block of `wanted` units, or a smaller one if none is that large. Some block must be free.
    pub fn allocate(&mut self, wanted: u32) -> Block {
        let block = if self.last_freed.units == wanted {
            std::mem::take(&mut self.last_freed)
        } else {
            self.allocate_slow(wanted)
        };
        self.used_units += block.units;
        block
    }

    /// Frees a block. Coalescing it is put off until the allocator needs to.
    pub fn free(&mut self, block: Block) {
        self.used_units -= block.units;
        let last_freed = std::mem::replace(&mut self.last_freed, block);
        if last_freed.units > 0 {
            self.coalesce(last_freed);
        }
    }

    /// Coalesces the block that was freed last, by freeing an empty block in its place.
    #[inline(always)]
    fn flush_last_freed(&mut self) {
        self.free(Block::default());
    }

    /// Tries a free block that is large enough, and then the larger of the tail and a block of the largest class.
    #[inline(never)]
    fn allocate_slow(&mut self, wanted: u32) -> Block {
        self.flush_last_freed();
        let largest = || self.nonempty_classes.checked_ilog2().map(|class| self.free_lists[class as usize]);
        let beats_tail = |&free_block: &u32| self.tail_units() <= self.word(free_block, SIZE_WORD);
        let Some(start) = self.find_free_block(wanted).or_else(|| largest().filter(beats_tail)) else {
            let block = Block { start: self.end(), units: wanted.min(self.tail_units()) };
            assert!(block.units >= MIN_BLOCK_UNITS, "the caller has made room");
            self.bytes.resize(self.bytes.len() + block.units as usize * ALIGNMENT, 0);
            return block;
        };
        let units = self.remove_free_block(start);
        if units > wanted {
            self.add_free_block(Block { start: start + wanted, units: units - wanted });
        } else {
            self.set_word(start + units, 0, self.word(start + units, 0) & !IS_AFTER_FREE);
        }
        self.set_word(start, 0, 0);
        Block { start, units: units.min(wanted) }
    }

    /// Merges a freed block with its free neighbours, and adds the result to a free list or to the tail.
    #[inline(never)]
    fn coalesce(&mut self, Block { mut start, units }: Block) {
        let mut end = start + units;
        if self.word(start, 0) & IS_AFTER_FREE != 0 {
            start -= self.word(start - 1, SIZE_WORD);
            self.remove_free_block(start);
        }
        if end == self.end() {
            self.bytes.truncate(start as usize * ALIGNMENT);
            return;
        }
        match self.word(end, 0) {
            IS_FREE => end += self.remove_free_block(end),
            word => self.set_word(end, 0, word | IS_AFTER_FREE),
        }
        self.add_free_block(Block { start, units: end - start });
    }

    /// Writes the boundary tags of a free block, and puts it on its free list if it is large enough.
    fn add_free_block(&mut self, Block { start, units }: Block) {
        self.set_word(start, 0, IS_FREE);
        self.set_word(start, SIZE_WORD, units);
        self.set_word(start + units - 1, SIZE_WORD, units);
        if units >= MIN_BLOCK_UNITS {
            let next = std::mem::replace(&mut self.free_lists[size_class(units)], start);
            if next != NO_BLOCK {
                self.set_word(next, PREVIOUS_WORD, start);
            }
            self.set_word(start, PREVIOUS_WORD, NO_BLOCK);
            self.set_word(start, NEXT_WORD, next);
            self.nonempty_classes |= 1 << size_class(units);
            self.free_list_payload += units - 1;
        }
    }

    /// Takes a free block off its list, and returns its size.
    fn remove_free_block(&mut self, start: u32) -> u32 {
        let units = self.word(start, SIZE_WORD);
        if units >= MIN_BLOCK_UNITS {
            let previous = self.word(start, PREVIOUS_WORD);
            let next = self.word(start, NEXT_WORD);
            if next != NO_BLOCK {
                self.set_word(next, PREVIOUS_WORD, previous);
            }
            if previous != NO_BLOCK {
                self.set_word(previous, NEXT_WORD, next);
            } else {
                self.free_lists[size_class(units)] = next;
                self.nonempty_classes &= !(u64::from(next == NO_BLOCK) << size_class(units));
            }
            self.free_list_payload -= units - 1;
        }
        units
    }

    /// Moves all used blocks together. `units_of` gives a block's size from its header. Returns a function from the
    /// old position of a block to its new one. After an error, no block has moved.
    pub fn compact(&mut self, units_of: fn(u32) -> u32) -> Result<impl Fn(u32) -> u32 + use<>, Error> {
        self.flush_last_freed();
        // For each free block: where it ends, and the total size of the free blocks up to there.
        let mut shifts = Vec::new();
        let mut offset = 0;
        let mut shift = 0;
        while offset < self.end() {
            if self.word(offset, 0) == IS_FREE {
                let units = self.word(offset, SIZE_WORD);
                offset += units;
                shift += units;
                shifts.try_reserve(1)?;
                shifts.push((offset, shift));
            }
            offset += units_of(self.header(offset));
        }
        // Moves the used blocks between each free block and the next one.
        for (index, &(start, shift)) in shifts.iter().enumerate() {
            let end = shifts
                .get(index + 1)
                .map_or(self.end(), |&(next_end, next_shift)| next_end - (next_shift - shift));
            self.set_word(start, 0, self.word(start, 0) & !IS_AFTER_FREE);
            let [start, end, to] = [start, end, start - shift].map(|position| position as usize * ALIGNMENT);
            self.bytes.copy_within(start..end, to);
        }
        self.bytes.truncate(self.used());
        self.free_list_payload = 0;
        self.nonempty_classes = 0;
        self.free_lists = [NO_BLOCK; SIZE_CLASSES];
        Ok(move |start| {
            let before = &shifts[..shifts.partition_point(|&(end, _)| end <= start)];
            start - before.last().map_or(0, |&(_, shift)| shift)
        })
    }

    /// Panics unless these used blocks and the free blocks cover the memory exactly, and the counters agree.
    pub fn check(&self, mut blocks: Vec<Block>) {
        assert_eq!(blocks.iter().map(|block| block.units).sum::<u32>(), self.used_units, "units in use");
        if self.last_freed.units > 0 {
            blocks.push(self.last_freed);
        }
        blocks.sort_unstable_by_key(|block| block.start);
        let mut free_blocks = Vec::new();
        let mut end = 0;
        for block in blocks {
            let gap = block.start.checked_sub(end).expect("no two blocks overlap");
            if gap > 0 {
                let words =
                    [self.word(end, 0), self.word(end, SIZE_WORD), self.word(block.start - 1, SIZE_WORD)];
                assert_eq!(words, [IS_FREE, gap, gap], "a gap is one free block");
                if gap >= MIN_BLOCK_UNITS {
                    free_blocks.push(end);
                }
            }
            assert_eq!(
                self.word(block.start, 0) & (IS_FREE | IS_AFTER_FREE),
                u32::from(gap > 0) * IS_AFTER_FREE
            );
            end = block.start + block.units;
        }
        assert_eq!(end, self.end(), "the memory ends with a used block");

        let mut on_lists = Vec::new();
        for (class, &start) in self.free_lists.iter().enumerate() {
            assert_eq!(self.nonempty_classes >> class & 1 == 1, start != NO_BLOCK);
            let mut previous = NO_BLOCK;
            let mut free_block = start;
            while free_block != NO_BLOCK {
                assert_eq!(
                    (size_class(self.word(free_block, SIZE_WORD)), self.word(free_block, PREVIOUS_WORD)),
                    (class, previous)
                );
                on_lists.push(free_block);
                previous = free_block;
                free_block = self.word(free_block, NEXT_WORD);
            }
        }
        on_lists.sort_unstable();
        assert_eq!(on_lists, free_blocks, "every usable free block is on a list");
        assert_eq!(
            free_blocks.iter().map(|&free_block| self.word(free_block, SIZE_WORD) - 1).sum::<u32>(),
            self.free_list_payload
        );
    }

    /// Changes the capacity. Nothing else may be allocated in the arena, and no block may lie past the new end.
    pub fn resize(&mut self, bytes: usize) {
        resize_only_block(&mut self.bytes, bytes);
    }
}
