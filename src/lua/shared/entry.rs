//! C functions on one entry of a shared cache.

use std::ffi::c_int;

use super::arguments::{key_to_read, key_to_write, wall};
use super::calls::{Read, Write};
use super::decode::{copy_out, push_item, push_value};
use super::encode::{Encoder, Fault, scalar};
use super::handle::{Open, This, on_key, on_key_as};
use crate::runtime::arguments::{check_incr, ttl};
use crate::runtime::stack::Stack;
use lru_core::{Error, Now, Ttl};
use lru_shared::codec::{Item, Reader};
use lru_shared::{Access, CopyToken, IncrResult, ReadResult, Shard, SharedKey, WriteMode, WriteResult};

pub const VALUE: c_int = 3;

/// `read(cache, key, read, wall)` returns the value, its version, its flags, whether it has expired, and its encoded
/// length. The version is 0 if there is no entry.
pub fn read(lua: Stack) -> c_int {
    let this = This::check(lua, 4);
    // No entry has this key, and so the miss is counted.
    let key = key_to_read(lua).unwrap_or(Item::Null);
    let (read, wall) = (Read::numbered(lua.to_float(3) as i32), wall(lua, 4));
    let copy = |buffer: &mut [u8]| {
        let found = this.run(|Open { region, config, clocks, .. }| {
            let (reading, time) = (read.reading(config), clocks.time(wall, config.sliding));
            on_key_as(reading.access(), region, key, time, |shard, key, now| {
                shard.read(key, reading, buffer, now)
            })
        });
        (found.map_or(0, |found| found.length), found)
    };
    let finish = |bytes: Reader, found: Option<ReadResult>| {
        let (flags, version) = (push_value(lua, bytes), found.map_or(0, |found| found.version));
        lua.push_float(version as f64);
        lua.push_number((flags as i32).into());
        lua.push_bool(found.is_some_and(|found| found.is_expired));
        lua.push_float(found.map_or(0, |found| found.length) as f64);
    };
    copy_out(lua, copy, finish);
    5
}

/// `confirm(cache, key, copy)`
pub fn confirm(lua: Stack) -> c_int {
    let (this, key) = (This::check(lua, 3), key_to_read(lua).unwrap_or(Item::Null));
    lua.push_field(3, c"version");
    let mut pass = CopyToken::lapsed(lua.to_float(-1));
    lua.push_bool(this.with_handle(|handle| handle.confirm(key, &mut pass)));
    1
}

pub fn or_default(this: This, ttl: Option<Ttl>) -> Ttl {
    ttl.unwrap_or_else(|| this.with(|open| open.config.ttl))
}

/// Writes the key and value on the stack; nil deletes.
pub fn store(this: This, writing: WriteMode, flags: u32, wall: f64, is_quiet: bool) -> WriteResult {
    let (lua, key) = (this.lua, key_to_write(this.lua));
    let encoder = Encoder::new(lua, VALUE);
    let stored = this.with(|Open { region, clocks, scratch, .. }| {
        let value = (!lua.is_nil(VALUE)).then(|| encoder.encode(flags, region.max_entry_bytes(), scratch));
        let stored = value.transpose().and_then(|value| {
            let time = clocks.time(wall, writing.ttl.is_some_and(Ttl::expires));
            Ok(on_key(region, key, time, |shard, key, now| shard.write(key, value.as_ref(), writing, now))?)
        });
        scratch.reset();
        stored
    });
    match stored {
        Ok(stored) => stored,
        Err(Fault::Other(Error::TooLarge)) if is_quiet => WriteResult::NoRoom,
        Err(Fault::Other(Error::NoRoom)) => WriteResult::NoRoom,
        Err(Fault::Other(error)) => this.refuse(error),
        Err(fault) => encoder.refuse(fault),
    }
}

/// `write(cache, key, value, ttl, write, wall, version, flags)` returns a `WriteResult`.
pub fn write(lua: Stack) -> c_int {
    let (this, write) = (This::check(lua, 8), Write::numbered(lua.to_float(5) as i32));
    // As in any cache, deleting NaN is no error.
    if lua.is_nil(VALUE) && lua.number(2).is_some_and(f64::is_nan) {
        lua.push_number((WriteResult::Written as i32).into());
        return 1;
    }
    let writing = write.writing(lua.to_float(7) as u64, or_default(this, ttl(lua, 4)));
    let stored =
        store(this, writing, lua.to_float(8) as i64 as u32, wall(lua, 6), !write.raises_if_too_large());
    lua.push_number((stored as i32).into());
    1
}

/// `incr(cache, key, amount, initial, ttl, wall)` returns the sum and whether it evicted; or nil and
/// whether the key holds something else.
pub fn incr(lua: Stack) -> c_int {
    let (this, key) = (This::check(lua, 6), key_to_write(lua));
    check_incr(lua, 3, 4);
    let (amount, initial) = (scalar(lua, 3).unwrap_or(Item::Null), scalar(lua, 4).filter(|_| lua.is_true(4)));
    let (ttl, wall) = (or_default(this, ttl(lua, 5)), wall(lua, 6));
    let counted = this.run(|Open { region, clocks, .. }| {
        on_key(region, key, clocks.time(wall, false), |shard, key, now| {
            shard.incr(key, amount, initial, ttl, now)
        })
    });
    match counted {
        IncrResult::Sum(sum, _) => push_item(lua, sum),
        _ => lua.push_nil(),
    }
    lua.push_bool(matches!(
        counted,
        IncrResult::Sum(_, WriteResult::WrittenByEvicting) | IncrResult::NotANumber
    ));
    2
}

fn renew(lua: Stack, call: fn(&mut Shard, &SharedKey, Ttl, Now) -> Result<bool, Error>) -> c_int {
    let (this, key) = (This::check(lua, 4), key_to_read(lua).unwrap_or(Item::Null));
    let (ttl, wall) = (or_default(this, ttl(lua, 3)), wall(lua, 4));
    lua.push_bool(this.run(|Open { region, clocks, .. }| {
        on_key(region, key, clocks.time(wall, ttl.expires()), |shard, key, now| call(shard, key, ttl, now))
    }));
    1
}

/// `touch(cache, key, ttl, wall)`
pub fn touch(lua: Stack) -> c_int {
    renew(lua, |shard, key, ttl, now| shard.touch(key, ttl, now))
}

/// `expire(cache, key, ttl, wall)`
pub fn expire(lua: Stack) -> c_int {
    renew(lua, |shard, key, ttl, now| shard.expire(key, ttl, now))
}

/// `seconds_left(cache, key, wall)` returns zero or less for an expired entry, and nil for none.
pub fn seconds_left(lua: Stack) -> c_int {
    let (this, key, wall) = (This::check(lua, 3), key_to_read(lua).unwrap_or(Item::Null), wall(lua, 3));
    let seconds = this.run(|Open { region, clocks, .. }| {
        on_key_as(Access::Read, region, key, clocks.time(wall, false), |shard, key, now| {
            shard.seconds_left(key, now)
        })
    });
    seconds.map_or_else(|| lua.push_nil(), |seconds| lua.push_number(seconds));
    1
}
