//! The entry points that LuaJIT calls through its FFI, from `lua/lru/jit/shared.lua`. As with the
//! in-process cache, each declines what is out of the ordinary, and the C function deals with it.
//!
//! A key or value is `(kind, number, text)`, where a string's kind is its length. A NaN stands for an
//! absent `wall`, `ttl_seconds` or `initial`. The usual read and write, on a string, are compiled on their own.

use std::ffi::c_void;

use super::calls::{Read, Write};
use super::handle::{Handle, Open, on_key, on_key_as};
use crate::runtime::entry_point::{attempt, push_entry_point};
use crate::runtime::stack::Stack;
use lru_core::{Config, Ttl};
use lru_shared::codec::{Encoded, Item, Reader};
use lru_shared::{Access, CopyToken, IncrResult, ReadMode, WriteResult};

const NIL: i32 = -1;
const NUMBER: i32 = -2;
const BOOLEAN: i32 = -3;
/// Only results.
const DECLINED: i32 = -5;
const OTHER: i32 = -6;

const LONGEST: usize = 64 * 1024;

/// The further results of a call, in memory that Lua owns.
#[repr(C)]
pub struct Shown {
    /// Moves with every call, so that one which was interrupted by another finds out.
    epoch: i32,
    flags: i32,
    is_expired_or_forced: i32,
    /// Where in `bytes` a string starts.
    offset: i32,
    number: f64,
    version: f64,
    bytes: [u8; LONGEST],
}

/// The padding keeps a length from one call and an offset from another within it.
const SHOWN_DECLARATION: &str = "struct {
    int32_t epoch, flags, is_expired_or_forced, offset;
    double number, version;
    char bytes[65536], padding[8];
}";

const PASS_DECLARATION: &str =
    "struct { double version, deadline; uint64_t stamps; uint32_t shard, stripe; }";

fn item<'a>(kind: i32, number: f64, text: *const u8) -> Item<'a> {
    match kind {
        // SAFETY: the Lua caller holds the string, and gave its length.
        0.. => Item::Text(unsafe { std::slice::from_raw_parts(text, kind as usize) }),
        BOOLEAN => Item::Boolean(number != 0.0),
        _ => Item::Float(number),
    }
}

fn ttl(ttl_seconds: f64, config: &Config) -> Option<Ttl> {
    if ttl_seconds.is_nan() { Some(config.ttl) } else { Ttl::new(ttl_seconds) }
}

/// Returns the length of a string, or else a kind.
#[inline(never)]
extern "C" fn read<const IS_USUAL: bool>(
    handle: &mut Handle,
    kind: i32,
    number: f64,
    text: *const u8,
    call: i32,
    wall: f64,
    shown: &mut Shown,
) -> i32 {
    if IS_USUAL && (kind < 0 || call != Read::Get as i32 || handle.config.sliding) {
        return read::<false>(handle, kind, number, text, call, wall, shown);
    }
    shown.epoch = shown.epoch.wrapping_add(1);
    attempt(DECLINED, || {
        let Open { region, config, clocks, .. } = handle.open()?;
        let reading = if IS_USUAL { ReadMode::Get(None) } else { Read::numbered(call).reading(config) };
        let time = clocks.time(wall, !IS_USUAL && config.sliding);
        let found = on_key_as(reading.access(), region, item(kind, number, text), time, |shard, key, now| {
            shard.read(key, reading, &mut shown.bytes, now)
        });
        let Some(found) = found.ok()? else { return Some(NIL) };
        (shown.version, shown.is_expired_or_forced) = (found.version as i64 as f64, found.is_expired.into());
        let mut reader = Reader(shown.bytes.get(..found.length)?);
        shown.flags = reader.flags() as i32;
        let (kind, number) = match reader.item() {
            Some(Item::Text(text)) => {
                shown.offset = (found.length - text.len()) as i32;
                (text.len() as i32, 0.0)
            }
            Some(Item::Float(float)) => (NUMBER, float),
            Some(Item::Boolean(flag)) => (BOOLEAN, flag.into()),
            _ => (OTHER, 0.0),
        };
        shown.number = number;
        Some(kind)
    })
}

extern "C" fn confirm(
    handle: &mut Handle,
    kind: i32,
    number: f64,
    text: *const u8,
    pass: &mut CopyToken,
) -> i32 {
    attempt(0, || Some(handle.confirm(item(kind, number, text), pass).into()))
}

/// Returns minus infinity for no entry, or declines with NaN.
extern "C" fn seconds_left(handle: &mut Handle, kind: i32, number: f64, text: *const u8, wall: f64) -> f64 {
    attempt(f64::NAN, || {
        let Open { region, clocks, .. } = handle.open()?;
        let (key, time) = (item(kind, number, text), clocks.time(wall, false));
        let seconds =
            on_key_as(Access::Read, region, key, time, |shard, key, now| shard.seconds_left(key, now));
        Some(seconds.ok()?.unwrap_or(f64::NEG_INFINITY))
    })
}

/// Returns whether there was an entry.
extern "C" fn expire(
    handle: &mut Handle,
    kind: i32,
    number: f64,
    text: *const u8,
    ttl_seconds: f64,
    wall: f64,
) -> i32 {
    attempt(DECLINED, || {
        let Open { region, config, clocks, .. } = handle.open()?;
        let ttl = ttl(ttl_seconds, config)?;
        let (key, time) = (item(kind, number, text), clocks.time(wall, ttl.expires()));
        on_key(region, key, time, |shard, key, now| shard.expire(key, ttl, now)).ok().map(i32::from)
    })
}

/// Returns a `WriteResult`. The only version that it can ask for is none.
#[inline(never)]
extern "C" fn write<const IS_USUAL: bool>(
    handle: &mut Handle,
    key_kind: i32,
    key_number: f64,
    key_text: *const u8,
    kind: i32,
    number: f64,
    text: *const u8,
    ttl_seconds: f64,
    call: i32,
    wall: f64,
    flags: f64,
) -> i32 {
    let is_set = call == Write::Set as i32 || call == Write::DictSet as i32;
    if IS_USUAL && (key_kind < 0 || kind < 0 || !is_set || flags != 0.0) {
        return write::<false>(
            handle,
            key_kind,
            key_number,
            key_text,
            kind,
            number,
            text,
            ttl_seconds,
            call,
            wall,
            flags,
        );
    }
    let (write, flags) =
        if IS_USUAL { (Write::Set, 0) } else { (Write::numbered(call), flags as i64 as u32) };
    attempt(DECLINED, || {
        let Open { region, config, clocks, .. } = handle.open()?;
        let ttl = ttl(ttl_seconds, config)?;
        let writing = write.writing(0, ttl);
        let value = (kind != NIL).then(|| Encoded::new(item(kind, number, text), flags));
        let (key, time) = (item(key_kind, key_number, key_text), clocks.time(wall, ttl.expires()));
        on_key(region, key, time, |shard, key, now| shard.write(key, value.as_ref(), writing, now))
            .ok()
            .map(|stored| stored as i32)
    })
}

/// Returns the sum, or declines with NaN. A sum that is NaN stays so when the C function adds again.
extern "C" fn incr(
    handle: &mut Handle,
    kind: i32,
    number: f64,
    text: *const u8,
    amount: f64,
    initial: f64,
    ttl_seconds: f64,
    wall: f64,
    shown: &mut Shown,
) -> f64 {
    shown.epoch = shown.epoch.wrapping_add(1);
    attempt(f64::NAN, || {
        let Open { region, config, clocks, .. } = handle.open()?;
        let (ttl, initial) = (ttl(ttl_seconds, config)?, (!initial.is_nan()).then_some(Item::Float(initial)));
        let counted =
            on_key(region, item(kind, number, text), clocks.time(wall, false), |shard, key, now| {
                shard.incr(key, Item::Float(amount), initial, ttl, now)
            });
        let Ok(IncrResult::Sum(Item::Float(sum), stored)) = counted else { return None };
        shown.is_expired_or_forced = (stored == WriteResult::WrittenByEvicting).into();
        Some(sum)
    })
}

/// Pushes all that the Lua side needs in order to call the entry points.
pub fn push_entry_points(lua: Stack) {
    let table = lua.push_constants(&[
        (c"NIL", NIL),
        (c"NUMBER", NUMBER),
        (c"BOOLEAN", BOOLEAN),
        (c"DECLINED", DECLINED),
    ]);
    const KEY: &str = "(*)(void *, int32_t, double, const char *";
    let functions = [
        (c"read", read::<true> as *const c_void, "int32_t", "int32_t, double, void *"),
        (
            c"write",
            write::<true> as _,
            "int32_t",
            "int32_t, double, const char *, double, int32_t, double, double",
        ),
        (c"incr", incr as _, "double", "double, double, double, double, void *"),
        (c"confirm", confirm as _, "int32_t", "void *"),
        (c"seconds_left", seconds_left as _, "double", "double"),
        (c"expire", expire as _, "int32_t", "double, double"),
    ];
    for (name, address, result, rest) in functions {
        push_entry_point(lua, format_args!("{result} {KEY}, {rest})"), &[address]);
        lua.set_field(table, name);
    }
    for (name, declaration) in [(c"shown", SHOWN_DECLARATION), (c"pass", PASS_DECLARATION)] {
        lua.push_string(declaration.as_bytes());
        lua.set_field(table, name);
    }
}
