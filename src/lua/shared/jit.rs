//! The entry points that LuaJIT calls through its FFI, from `lua/lru/jit/shared.lua`.
//!
//! LuaJIT cannot compile a call to a C function, but it can compile an FFI call. The price is that these functions
//! cannot touch the Lua stack or raise an error. So they take only strings, numbers and booleans, and *decline*
//! anything else, including every failure. Lua then calls the C function of the same name in [`super::single_key`].
//! Both execute the same [request](super::request).
//!
//! A key or value is passed as three arguments:
//!
//! | Lua value | `tag` | `number` | `text` |
//! | --- | --- | --- | --- |
//! | string | its length | | its bytes |
//! | number | [`NUMBER`] | the number | |
//! | boolean | [`BOOLEAN`] | 1 or 0 | |
//! | nil | [`NIL`] | | |
//!
//! NaN stands for an absent `nginx_time`, `ttl_seconds` or `initial`.

use std::mem::MaybeUninit;

use super::handle::Handle;
use super::request::{Incr, Read, ReadKind, SecondsLeft, SetTtl, Write, WriteKind};
use crate::runtime::c_types::{CType, StructDeclaration, c_struct};
use crate::runtime::entry_point::{attempt, export};
use crate::runtime::error::push_formatted;
use crate::runtime::stack::Stack;
use lru_core::{Config, Ttl};
use lru_shared::codec::{Encoded, Item, Reader};
use lru_shared::{CopyToken, IncrResult, ReadMode, WriteResult};

// The tags are negative, so that they differ from the length of any string.
const NIL: i32 = -1;
const NUMBER: i32 = -2;
const BOOLEAN: i32 = -3;
/// A result which means that Lua must repeat the call through the C function.
const DECLINED: i32 = -5;
/// A result of [`read`] which means that the entry was found and counted, but only the C function can decode it.
/// Lua has no name for this, and takes any result that it does not know to mean it.
const OTHER_TYPE: i32 = -6;

/// The size in bytes of the largest encoded value that [`read`] returns. It declines larger ones.
const MAX_VALUE_BYTES: usize = 64 * 1024;

c_struct! {
    /// The results of a call beyond its return value. Each Lua state owns one of these, for all of its caches.
    struct Results {
        /// Every call that writes here increments this. A finalizer can use a cache while Lua is still reading the
        /// results of an earlier call, and Lua detects that by the epoch.
        epoch: i32,
        flags: i32,
        /// After [`read`], whether the entry has expired. After [`incr`], whether a live entry was evicted.
        is_expired_or_evicted: i32,
        /// Where a string starts in `bytes`.
        offset: i32,
        /// The value, if it is a number or a boolean.
        number: f64,
        version: f64,
        /// The encoded value.
        bytes: [u8; MAX_VALUE_BYTES],
        /// Before it checks the epoch, Lua may combine the length from one call with the offset from another.
        /// An offset is less than 8, so this keeps such a read within the struct.
        padding: [u8; 8],
    }
}

/// Converts the three arguments that stand for a key or a value.
fn to_item<'a>(tag: i32, number: f64, text: *const u8) -> Item<'a> {
    match tag {
        // SAFETY: the Lua caller holds the string, and gave its length.
        0.. => Item::Text(unsafe { std::slice::from_raw_parts(text, tag as usize) }),
        BOOLEAN => Item::Boolean(number != 0.0),
        _ => Item::Float(number),
    }
}

/// Returns the default TTL for NaN, and `None` for a number that is not a valid TTL.
fn to_ttl(ttl_seconds: f64, config: &Config) -> Option<Ttl> {
    if ttl_seconds.is_nan() { Some(config.ttl) } else { Ttl::new(ttl_seconds) }
}

/// Returns the tag of the value, [`NIL`] for a miss, [`OTHER_TYPE`] or [`DECLINED`]. The rest is in `results`.
///
/// Lua calls the instance with `IS_FAST_PATH`, which is specialised for `get` with a string key and no sliding TTL.
/// That passes every other read on to the general instance.
#[inline(never)]
extern "C" fn read<const IS_FAST_PATH: bool>(
    handle: &mut Handle,
    key_tag: i32,
    key_number: f64,
    key_text: *const u8,
    kind: i32,
    nginx_time: f64,
    results: &mut Results,
) -> i32 {
    if IS_FAST_PATH && (key_tag < 0 || kind != ReadKind::Get as i32 || handle.config.sliding) {
        return read::<false>(handle, key_tag, key_number, key_text, kind, nginx_time, results);
    }
    results.epoch = results.epoch.wrapping_add(1);
    attempt(DECLINED, || {
        let handle = handle.open()?;
        let request = Read {
            key: to_item(key_tag, key_number, key_text),
            mode: if IS_FAST_PATH {
                ReadMode::Get(None)
            } else {
                ReadKind::from_number(kind).mode(handle.config)
            },
            buffer: &mut results.bytes,
            nginx_time,
        };
        let Some(found) = request.execute(handle).ok()? else { return Some(NIL) };
        // A version fits in an `i64`, which is cheaper to convert.
        results.version = found.version as i64 as f64;
        results.is_expired_or_evicted = found.is_expired.into();
        let mut reader = Reader(results.bytes.get(..found.length)?);
        results.flags = reader.flags() as i32;
        let (tag, number) = match reader.item() {
            Some(Item::Text(text)) => {
                results.offset = (found.length - text.len()) as i32;
                (text.len() as i32, 0.0)
            }
            Some(Item::Float(float)) => (NUMBER, float),
            Some(Item::Boolean(flag)) => (BOOLEAN, flag.into()),
            _ => (OTHER_TYPE, 0.0),
        };
        results.number = number;
        Some(tag)
    })
}

/// Returns the number of a [`WriteResult`], or [`DECLINED`]. It takes no expected version, so a swap succeeds only
/// if the key has no live entry.
///
/// Lua calls the instance with `IS_FAST_PATH`, which is specialised for `set` with a string key, a string value and
/// no flags. That passes every other write on to the general instance.
#[inline(never)]
extern "C" fn write<const IS_FAST_PATH: bool>(
    handle: &mut Handle,
    key_tag: i32,
    key_number: f64,
    key_text: *const u8,
    value_tag: i32,
    value_number: f64,
    value_text: *const u8,
    ttl_seconds: f64,
    kind: i32,
    nginx_time: f64,
    flags: f64,
) -> i32 {
    let is_set = kind == WriteKind::Set as i32 || kind == WriteKind::DictSet as i32;
    if IS_FAST_PATH && (key_tag < 0 || value_tag < 0 || !is_set || flags != 0.0) {
        return write::<false>(
            handle,
            key_tag,
            key_number,
            key_text,
            value_tag,
            value_number,
            value_text,
            ttl_seconds,
            kind,
            nginx_time,
            flags,
        );
    }
    let kind = if IS_FAST_PATH { WriteKind::Set } else { WriteKind::from_number(kind) };
    let flags = if IS_FAST_PATH { 0 } else { flags as i64 as u32 };
    attempt(DECLINED, || {
        let handle = handle.open()?;
        let mode = kind.mode(0, to_ttl(ttl_seconds, handle.config)?);
        let value = if value_tag == NIL {
            None
        } else {
            Some(Encoded::new(to_item(value_tag, value_number, value_text), flags))
        };
        let key = to_item(key_tag, key_number, key_text);
        let result = Write { key, value: value.as_ref(), mode, nginx_time }.execute(handle).ok()?;
        Some(result as i32)
    })
}

/// Returns the sum, or declines with NaN.
///
/// A sum that really is NaN looks declined, so the C function adds the amount again. That is harmless, because the
/// sum stays NaN.
extern "C" fn incr(
    handle: &mut Handle,
    key_tag: i32,
    key_number: f64,
    key_text: *const u8,
    amount: f64,
    initial: f64,
    ttl_seconds: f64,
    nginx_time: f64,
    results: &mut Results,
) -> f64 {
    results.epoch = results.epoch.wrapping_add(1);
    attempt(f64::NAN, || {
        let handle = handle.open()?;
        let request = Incr {
            key: to_item(key_tag, key_number, key_text),
            amount: Item::Float(amount),
            initial: if initial.is_nan() { None } else { Some(Item::Float(initial)) },
            ttl: to_ttl(ttl_seconds, handle.config)?,
            nginx_time,
        };
        let Ok(IncrResult::Sum(Item::Float(sum), result)) = request.execute(handle) else { return None };
        results.is_expired_or_evicted = (result == WriteResult::WrittenByEvicting).into();
        Some(sum)
    })
}

/// Returns 1 if there was an entry, 0 if there was none, or [`DECLINED`].
extern "C" fn expire(
    handle: &mut Handle,
    key_tag: i32,
    key_number: f64,
    key_text: *const u8,
    ttl_seconds: f64,
    nginx_time: f64,
) -> i32 {
    attempt(DECLINED, || {
        let handle = handle.open()?;
        let request = SetTtl {
            key: to_item(key_tag, key_number, key_text),
            ttl: to_ttl(ttl_seconds, handle.config)?,
            is_touch: false,
            nginx_time,
        };
        request.execute(handle).ok().map(i32::from)
    })
}

/// Returns the time until the entry's deadline, or minus infinity if there is no entry. It declines with NaN.
extern "C" fn seconds_left(
    handle: &mut Handle,
    key_tag: i32,
    key_number: f64,
    key_text: *const u8,
    nginx_time: f64,
) -> f64 {
    attempt(f64::NAN, || {
        let request = SecondsLeft { key: to_item(key_tag, key_number, key_text), nginx_time };
        let seconds = request.execute(handle.open()?).ok()?;
        Some(seconds.unwrap_or(f64::NEG_INFINITY))
    })
}

/// Initialises the token of a local copy that has this version. Lua only allocates tokens and never looks inside.
extern "C" fn init_token(token: &mut MaybeUninit<CopyToken>, version: f64) {
    token.write(CopyToken::unvalidated(version));
}

/// Returns 1 if the token's local copy is still the key's value, and otherwise 0.
extern "C" fn validate_copy(
    handle: &mut Handle,
    key_tag: i32,
    key_number: f64,
    key_text: *const u8,
    token: &mut CopyToken,
) -> i32 {
    attempt(0, || Some(handle.validate_copy(to_item(key_tag, key_number, key_text), token).into()))
}

/// Pushes the table `core.shared.ffi`, with the tags, the entry points and the C types that Lua needs.
pub fn push_entry_points(lua: Stack) {
    let table = lua.push_constants(&[
        (c"NIL", NIL),
        (c"NUMBER", NUMBER),
        (c"BOOLEAN", BOOLEAN),
        (c"DECLINED", DECLINED),
    ]);

    type Text = *const u8;
    export! { lua, table,
        fn(&mut Handle, i32, f64, Text, i32, f64, &mut Results) -> i32 { c"read" => [read::<true>], }
        fn(&mut Handle, i32, f64, Text, i32, f64, Text, f64, i32, f64, f64) -> i32 { c"write" => [write::<true>], }
        fn(&mut Handle, i32, f64, Text, f64, f64, f64, f64, &mut Results) -> f64 { c"incr" => [incr], }
        fn(&mut Handle, i32, f64, Text, f64, f64) -> i32 { c"expire" => [expire], }
        fn(&mut Handle, i32, f64, Text, f64) -> f64 { c"seconds_left" => [seconds_left], }
        fn(&mut MaybeUninit<CopyToken>, f64) -> () { c"init_token" => [init_token], }
        fn(&mut Handle, i32, f64, Text, &mut CopyToken) -> i32 { c"validate_copy" => [validate_copy], }
    }

    push_formatted(lua, format_args!("{}", Results::DECLARATION));
    lua.set_field(table, c"results_type");

    const { assert!(align_of::<CopyToken>() <= align_of::<u64>() && !std::mem::needs_drop::<CopyToken>()) };
    let token_words = size_of::<CopyToken>().div_ceil(size_of::<u64>());
    push_formatted(lua, format_args!("struct {{ uint64_t opaque[{token_words}]; }}"));
    lua.set_field(table, c"token_type");
}
