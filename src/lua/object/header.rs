//! The start of a cache's userdata, which the LuaJIT methods read and write directly.
//!
//! An FFI call can neither touch Lua values nor return more than one result. The header makes up for both: it
//! tells Lua where to store a new key and value, and it carries the further results of a call.
//!
//! It also has the *epoch*. LuaJIT may run a finalizer between any two Lua statements, and that may use the
//! same cache. A method notes the epoch, loads or stores, and trusts the outcome only if the epoch is
//! unchanged. The price is one increment in each write and one comparison in each read.
//!
//! To add a field, add it here, to `HEADER_FIELDS` in `jit/header_type.rs` and to the class `lru.Header` in
//! `lua/lru/jit/slots.lua`. The compiler checks that list against this layout, and
//! `spec/cache/ffi_header_spec.lua` checks the class against that list.

/// The place where Lua keeps one entry's key and value.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
#[repr(C)]
pub struct ValueSlot {
    /// An index in the table of keys.
    pub key: i32,
    /// An index in the table of values. For an entry it is always positive.
    pub value: i32,
}

/// The part of a cache that Lua code accesses through the FFI.
#[derive(Clone, Copy, Default)]
#[repr(C)]
pub struct Header {
    /// A counter that advances with every change to a slot's meaning, to the staging slot, or to the results
    /// below. It wraps around.
    pub epoch: i32,
    /// The slot that the next write takes.
    pub staging: ValueSlot,
    /// Whether the table of values is the Lua registry.
    pub values_in_registry: bool,
    /// Whether values are in the registry and every key so far has been a number. A write then stores only
    /// its value, and does not need the cache's table of fields.
    pub values_only: bool,
    /// Whether a write must pass the length of a string key, because the policy or a load may need its text.
    pub wants_length: bool,
    /// Whether the cache has `max_bytes`, so that values must be measured.
    pub has_byte_limit: bool,
    /// Whether it is worth asking what a `put` will remove; see `jit/put.rs`.
    pub predicts_puts: bool,
    /// The flags [`NEEDS_CLOCK`] and [`NEEDS_LENGTH`]. They share a byte so that the fast path makes one
    /// test.
    pub read_needs: u8,
    /// The slot of a removal, or of a read by `lru.resty`. This and the fields below are the further results
    /// of an entry point, and are valid until the epoch advances again.
    pub result: ValueSlot,
    /// The key of the removal if that is a number, and otherwise NaN.
    pub result_number_key: f64,
    /// The flags of the entry that `lru.resty` read.
    pub result_flags: u32,
    /// Whether the removal is of the key that the operation was given, rather than of another entry.
    pub result_is_target_key: bool,
    /// Whether the entry that `lru.resty` read has expired.
    pub result_is_stale: bool,
}

/// A flag in `read_needs`: the cache has the user's clock and an entry with a deadline, so Lua must pass the
/// time.
pub const NEEDS_CLOCK: u8 = 1;
/// A flag in `read_needs`: the policy learns from the text of a key that misses, so Lua must pass its length.
pub const NEEDS_LENGTH: u8 = 2;
