//! The shared memory itself: its division into shards, their locks, and recovery when a lock's holder dies.
//!
//! The mapping has one *segment* for each shard that the cache starts with. A segment has a header, an array of
//! atomic words, and an arena. The header holds the lock and the shard's data, a `T`, which allocates only from the
//! arena. The words are for counters that are read without the lock. The arenas lie together at the end:
//!
//! ```text
//! | header 0, words 0 | header 1, words 1 | ... | arena 0 | arena 1 | ... |
//! ```
//!
//! This lets neighbouring shards merge. The first segment of a group takes over the arenas of the others, whose
//! headers are no longer used. So a shard is a range of one or more segments.
//!
//! The holder of a lock records its [`Access`] in the header, and clears that before it unlocks. Whoever takes the
//! lock and finds a state other than `IDLE` has work to do first:
//!
//! ```text
//! UNINITIALIZED   the shard has never been used          create its T
//! Read            the last holder died while reading     repair its T
//! Write           the last holder died while writing     create a new, empty T
//! ```
//!
//! A segment that was merged into another stays in the `Write` state for ever. A process that has not seen the merge
//! therefore finds that segment not idle, and looks for the shard that now covers it.
//!
//! An ordinary call pays one comparison and two stores for recovery and merging together.

use std::cell::{RefCell, UnsafeCell};
use std::marker::PhantomData;
use std::mem::MaybeUninit;
use std::ptr::NonNull;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicU8, AtomicU32, AtomicU64, compiler_fence};

use crate::config::OpenError;
use crate::memory::lock::Lock;
use lru_core::Error;
use lru_core::storage::allocator::{Arena, CacheAllocator};

/// The adjacent segments that make up one shard.
#[derive(Clone, Copy)]
pub struct SegmentRange {
    /// The index of the first segment.
    pub index: u32,
    pub segment_count: u32,
}

/// The part of a shard's state that survives a reset.
#[derive(Clone, Copy)]
pub struct PersistentState {
    /// How many serial numbers the shard has issued. Versions and load ids are made from them, and must never repeat.
    pub serials_issued: u64,
    /// How many times the shard has been reset.
    pub recoveries: u64,
    /// The longest `stale` option of any handle that has opened the cache, in seconds.
    pub stale: f64,
}

/// What the holder of a lock may do, which decides what its death costs.
#[derive(Clone, Copy)]
pub enum Access {
    /// The holder changes only what can be repaired, so its death loses no entry.
    Read = 2,
    /// The holder may change anything, so its death empties the shard.
    Write = 3,
}

/// The state of a segment that has no `T` yet. It is zero because new memory is all zeroes.
const UNINITIALIZED: u8 = 0;
/// The state of a segment whose `T` is valid and not in use. The other two states are those of [`Access`].
const IDLE: u8 = 1;

/// The memory in which a new `T` is created. References to it may be kept only in that `T`.
pub struct ShardMemory<'a> {
    pub range: SegmentRange,
    pub allocator: CacheAllocator,
    pub words: &'static [AtomicU64],
    pub persistent: &'a mut PersistentState,
}

/// What the mapping needs from its owner when it finds a shard that is not ready for use.
pub trait ShardLifecycle<T> {
    /// Creates an empty `T`.
    fn create(&self, memory: ShardMemory) -> T;
    /// Restores a `T` whose reader died. It may itself be interrupted, and is then called again.
    fn repair(&self, value: &mut T);
    /// Is called after a shard has been reset, once its lock has been released.
    fn report_reset(&self);
}

/// The header of a segment. It is aligned to a cache line, so that two locks never share one.
#[repr(C, align(64))]
struct Segment<T> {
    lock: Lock,
    /// `UNINITIALIZED`, `IDLE` or an [`Access`]. It is used only under the lock.
    state: AtomicU8,
    /// The number of segments in the shard that starts here. It changes only under the locks of all the segments that
    /// the new value covers.
    segment_count: AtomicU32,
    persistent: UnsafeCell<PersistentState>,
    value: UnsafeCell<MaybeUninit<T>>,
    arena: UnsafeCell<MaybeUninit<Arena>>,
}

/// Shared memory that holds one `T` for each shard. A `T` is never dropped, so it must allocate only from its arena.
pub struct Mapping<T> {
    start: NonNull<u8>,
    /// The number of segments.
    pub segments: u32,
    /// For each segment, the first segment of its shard, as this process last saw it. This is in private memory, and
    /// `recover` corrects it after a merge.
    first_segments: Box<[AtomicU32]>,
    /// The size of the whole mapping.
    bytes: usize,
    /// The size of one segment's header and words together.
    metadata_bytes: usize,
    /// The size of one segment's arena.
    arena_bytes: usize,
    /// The number of atomic words in each segment.
    words: usize,
    value: PhantomData<T>,
}

// SAFETY: a segment is reached only under its lock, and its `T` points only into the mapping and at statics.
unsafe impl<T> Send for Mapping<T> {}
// SAFETY: as above.
unsafe impl<T> Sync for Mapping<T> {}

/// A segment whose lock this thread holds. If the guard is dropped without `release`, as in a panic, the next holder
/// resets the shard.
struct SegmentGuard<'a, T>(&'a Segment<T>);

impl<T> SegmentGuard<'_, T> {
    /// Records the state. A process can be killed between any two instructions, so the fences stop the compiler from
    /// moving other stores across this one.
    #[inline(always)]
    fn set_state(&self, state: u8) {
        compiler_fence(SeqCst);
        self.0.state.store(state, Relaxed);
        compiler_fence(SeqCst);
    }

    #[inline(always)]
    fn release(self) {
        self.set_state(IDLE);
        // SAFETY: we hold the lock, and `self` is consumed.
        unsafe { self.0.lock.release() };
        std::mem::forget(self);
    }
}

impl<T> Drop for SegmentGuard<'_, T> {
    fn drop(&mut self) {
        self.set_state(Access::Write as u8);
        // SAFETY: we hold the lock.
        unsafe { self.0.lock.release() };
    }
}

/// A locked shard whose `T` is valid. It must be released with `release`, or else the shard is reset.
pub struct ShardGuard<'a, T> {
    guard: SegmentGuard<'a, T>,
    /// The shard's first segment.
    index: u32,
}

impl<T> ShardGuard<'_, T> {
    #[inline(always)]
    pub fn range(&self) -> SegmentRange {
        SegmentRange { index: self.index, segment_count: self.guard.0.segment_count.load(Relaxed) }
    }

    #[inline(always)]
    pub fn data_mut(&mut self) -> (&mut T, &mut PersistentState) {
        let segment = self.guard.0;
        // SAFETY: we hold the lock, and the segment was idle when we took it, so its `T` is valid.
        unsafe { ((*segment.value.get()).assume_init_mut(), &mut *segment.persistent.get()) }
    }

    #[inline(always)]
    pub fn release(self) {
        self.guard.release();
    }
}

/// Neighbouring shards that are all locked and about to merge. Dropping the group releases them unmerged.
pub struct MergeGroup<'a, T> {
    mapping: &'a Mapping<T>,
    range: SegmentRange,
    pub members: Vec<ShardGuard<'a, T>>,
}

impl<T> MergeGroup<'_, T> {
    /// Must be called before any member is changed. Until then, a kill loses none of their entries.
    pub fn begin_writing(&self) {
        for member in &self.members {
            member.guard.set_state(Access::Write as u8);
            crash_point();
        }
    }

    /// Makes one shard of the members. The arena that `create` receives still holds the bytes of their arenas.
    pub fn merge(mut self, create: impl FnOnce(ShardMemory) -> T) {
        self.begin_writing();
        let mut members = std::mem::take(&mut self.members);
        let (first, others) = members.split_first_mut().expect("a group has members");
        let persistent = first.data_mut().1;
        for other in others {
            // Even if a kill comes next, no version or id may be given out twice.
            let other = other.data_mut().1;
            persistent.serials_issued = persistent.serials_issued.max(other.serials_issued);
            persistent.stale = persistent.stale.max(other.stale);
            persistent.recoveries += std::mem::take(&mut other.recoveries);
            crash_point();
        }
        // This one store is the merge. A kill before it resets the old shards, and a kill after it the new one.
        compiler_fence(SeqCst);
        first.guard.0.segment_count.store(self.range.segment_count, Relaxed);
        compiler_fence(SeqCst);
        crash_point();
        // SAFETY: we hold the lock of the first segment, and no other member is ever idle again.
        unsafe { self.mapping.create_at(self.range, create) };
        crash_point();
        // Only the first member becomes idle. Dropping the others unlocks them in the `Write` state.
        members.swap_remove(0).release();
        crash_point();
    }
}

impl<T> Drop for MergeGroup<'_, T> {
    fn drop(&mut self) {
        if !std::thread::panicking() {
            self.members.drain(..).for_each(ShardGuard::release);
        }
    }
}

impl<T> Mapping<T> {
    /// The size of a segment's header.
    pub const HEADER_BYTES: usize = size_of::<Segment<T>>();

    /// Maps the memory. `segment_bytes` includes the header and the `words` atomic words.
    pub fn new(segments: u32, segment_bytes: usize, words: usize) -> Result<Self, OpenError> {
        let metadata_bytes = Self::HEADER_BYTES + words * size_of::<AtomicU64>();
        assert!(segment_bytes >= metadata_bytes && metadata_bytes.is_multiple_of(align_of::<Segment<T>>()));
        let bytes = segments as usize * segment_bytes;
        let mapping = Self {
            first_segments: (0..segments).map(AtomicU32::new).collect(),
            start: map_shared(bytes)?,
            segments,
            bytes,
            metadata_bytes,
            arena_bytes: segment_bytes - metadata_bytes,
            words,
            value: PhantomData,
        };
        for index in 0..segments {
            mapping.segment(index).segment_count.store(1, Relaxed);
            // SAFETY: nobody else has the mapping yet, and it never moves.
            if !unsafe { mapping.segment(index).lock.init() } {
                return Err(OpenError::NotMapped(libc::ENOTSUP));
            }
        }
        Ok(mapping)
    }

    #[inline]
    fn address_of(&self, index: u32) -> NonNull<Segment<T>> {
        assert!(index < self.segments);
        // SAFETY: the assertion above keeps the segment within the mapping.
        unsafe { self.start.add(index as usize * self.metadata_bytes).cast() }
    }

    #[inline]
    fn segment(&self, index: u32) -> &Segment<T> {
        // SAFETY: the memory is mapped and aligned, and all zeroes is a valid `Segment`.
        unsafe { self.address_of(index).as_ref() }
    }

    /// A segment's atomic words. They start as zeroes, need no lock, and survive the death of a lock's holder.
    #[inline]
    pub fn words(&self, index: u32) -> &[AtomicU64] {
        // SAFETY: they follow the header within the segment, share its alignment, and are only used as atomics.
        unsafe { std::slice::from_raw_parts(self.address_of(index).add(1).cast().as_ptr(), self.words) }
    }

    /// Locks the shard that a segment belongs to. It first creates, repairs or resets the shard if that is needed.
    #[inline(always)]
    pub fn lock(
        &self,
        segment: u32,
        access: Access,
        lifecycle: &impl ShardLifecycle<T>,
    ) -> ShardGuard<'_, T> {
        loop {
            let index = self.first_segments[segment as usize].load(Relaxed);
            let first = self.segment(index);
            first.lock.acquire();
            let guard = SegmentGuard(first);
            if first.state.load(Relaxed) == IDLE {
                guard.set_state(access as u8);
                return ShardGuard { guard, index };
            }
            self.recover(guard, segment, index, lifecycle);
        }
    }

    /// Handles the segment at `index`, which was locked on behalf of `segment` and is not idle, and unlocks it. The
    /// caller then tries again.
    #[cold]
    #[inline(never)]
    fn recover(&self, guard: SegmentGuard<T>, segment: u32, index: u32, lifecycle: &impl ShardLifecycle<T>) {
        // Any merge that covers this segment was made under its lock, so we see that merge's segment count.
        let covers = |&earlier: &u32| earlier + self.segment(earlier).segment_count.load(Relaxed) > index;
        if let Some(first) = (0..index).find(covers) {
            // The segment was merged into another. Dropping the guard unlocks it, and keeps it in the `Write` state.
            self.first_segments[segment as usize].store(first, Relaxed);
            return;
        }

        let state = guard.0.state.load(Relaxed);
        if state == Access::Read as u8 {
            // SAFETY: we hold the lock, and a reader leaves a valid `T` in every field.
            lifecycle.repair(unsafe { (*guard.0.value.get()).assume_init_mut() });
            guard.release();
            return;
        }
        let is_reset = state != UNINITIALIZED;
        let range = SegmentRange { index, segment_count: guard.0.segment_count.load(Relaxed) };
        let create = |memory: ShardMemory| {
            memory.persistent.recoveries += u64::from(is_reset);
            lifecycle.create(memory)
        };
        // SAFETY: we hold the lock, and no other shard covers this segment.
        unsafe { self.create_at(range, create) };
        guard.release();
        if is_reset {
            lifecycle.report_reset();
        }
    }

    /// Gives a shard a new arena and a new `T`.
    ///
    /// # Safety
    ///
    /// The range must be that of a shard whose lock this thread holds, and no old `T` in it may be used again.
    unsafe fn create_at(&self, range: SegmentRange, create: impl FnOnce(ShardMemory) -> T) {
        let segment = self.segment(range.index);
        let offset = self.bytes - (self.segments - range.index) as usize * self.arena_bytes;
        // SAFETY: the caller guarantees that the header and the arenas of the range are ours alone. The words and
        // the arena last as long as the mapping, and so as long as any `T`.
        unsafe {
            let memory = NonNull::slice_from_raw_parts(
                self.start.add(offset),
                range.segment_count as usize * self.arena_bytes,
            );
            let allocator = CacheAllocator(Some(&*(*segment.arena.get()).write(Arena::new(memory))));
            let words = &*std::ptr::from_ref(self.words(range.index));
            (*segment.value.get()).write(create(ShardMemory {
                range,
                allocator,
                words,
                persistent: &mut *segment.persistent.get(),
            }));
        }
    }

    /// Locks all the shards within a range, in ascending order so that two merges cannot deadlock. Returns `None` if
    /// they are one shard already.
    ///
    /// All the ranges that are ever passed must nest: if two overlap, one must contain the other.
    pub fn lock_group(
        &self,
        range: SegmentRange,
        lifecycle: &impl ShardLifecycle<T>,
    ) -> Result<Option<MergeGroup<'_, T>>, Error> {
        let mut group = MergeGroup { mapping: self, range, members: Vec::new() };
        group.members.try_reserve_exact(range.segment_count as usize)?;
        let mut next = range.index;
        while next < range.index + range.segment_count {
            let member = self.lock(next, Access::Read, lifecycle);
            next = member.index + member.range().segment_count;
            group.members.push(member);
            crash_point();
        }
        Ok((group.members.len() > 1).then_some(group))
    }
}

/// Clears the borrow count that a dead process left in a `RefCell`. No byte of the value changes at any moment, so a
/// kill during this call does no harm.
pub fn forget_borrows<T>(cell: &mut RefCell<T>) {
    // SAFETY: the exclusive reference shows that nothing is borrowed, and the value is moved back to where it was.
    unsafe {
        let value = std::ptr::read(cell.get_mut());
        std::ptr::write(cell, RefCell::new(value));
    }
}

#[cfg(test)]
thread_local! {
    /// How many more calls of `crash_point` this thread survives.
    pub static STEPS_TO_CRASH: std::cell::Cell<u32> = const { std::cell::Cell::new(u32::MAX) };
}

/// Marks a step of a merge after which the unit tests stop it with a panic. Other builds do nothing here.
pub fn crash_point() {
    #[cfg(test)]
    if STEPS_TO_CRASH.replace(STEPS_TO_CRASH.get().wrapping_sub(1)) == 0 {
        std::panic::resume_unwind(Box::new(()));
    }
}

/// Maps zeroed memory that forked processes will share.
#[cfg(unix)]
fn map_shared(bytes: usize) -> Result<NonNull<u8>, OpenError> {
    let protection = libc::PROT_READ | libc::PROT_WRITE;
    let flags = libc::MAP_SHARED | libc::MAP_ANONYMOUS;
    // SAFETY: a new anonymous mapping overlaps nothing.
    let start = unsafe { libc::mmap(std::ptr::null_mut(), bytes, protection, flags, -1, 0) };
    let last_error =
        || OpenError::NotMapped(std::io::Error::last_os_error().raw_os_error().unwrap_or_default());
    if start == libc::MAP_FAILED {
        return Err(last_error());
    }
    NonNull::new(start.cast()).ok_or_else(last_error)
}

/// Without `fork`, all users of the cache are in one process, so ordinary memory will do.
#[cfg(not(unix))]
fn map_shared(bytes: usize) -> Result<NonNull<u8>, OpenError> {
    const NOT_ENOUGH_MEMORY: i32 = 8;
    let layout = layout_of(bytes).ok_or(OpenError::NotMapped(NOT_ENOUGH_MEMORY))?;
    // SAFETY: there is at least one segment, so the size is not zero.
    NonNull::new(unsafe { std::alloc::alloc_zeroed(layout) }).ok_or(OpenError::NotMapped(NOT_ENOUGH_MEMORY))
}

#[cfg(not(unix))]
fn layout_of(bytes: usize) -> Option<std::alloc::Layout> {
    std::alloc::Layout::from_size_align(bytes, align_of::<Segment<()>>()).ok()
}

#[cfg(not(unix))]
impl<T> Drop for Mapping<T> {
    fn drop(&mut self) {
        if let Some(layout) = layout_of(self.bytes) {
            // SAFETY: `map_shared` allocated it with this layout, and nothing borrows from it any more.
            unsafe { std::alloc::dealloc(self.start.as_ptr(), layout) };
        }
    }
}

#[cfg(unix)]
impl<T> Drop for Mapping<T> {
    fn drop(&mut self) {
        // SAFETY: it is this process's whole mapping, and nothing borrows from it any more.
        unsafe { libc::munmap(self.start.as_ptr().cast(), self.bytes) };
    }
}
