//! The C functions that work on a whole shared cache, such as `count`, `clear` and `keys`.
//!
//! They lock one shard at a time, so other workers can go on using the rest. The price is that a result is not a
//! snapshot: a shard may change after it has been visited.

use std::ffi::c_int;

use super::arguments::nginx_time;
use super::decode::{copy_out, push_value};
use super::handle::{DEFAULT_CLOCK, OpenHandle, This};
use crate::runtime::arguments::{count_limit, prefix};
use crate::runtime::error::{Number, push_formatted};
use crate::runtime::stack::Stack;
use crate::runtime::stats_table::StatsTable;
use lru_shared::codec::Reader;
use lru_shared::{Access, Shard};

/// Checks `self`, and returns the sum of a figure over its shards.
fn sum_over_shards(lua: Stack, figure: impl Fn(&Shard) -> f64) -> f64 {
    This::check(lua, 1).fold_shards(Access::Read, |total, shard| *total += figure(shard))
}

/// `cache:count()`
pub fn count(lua: Stack) -> c_int {
    lua.push_number(sum_over_shards(lua, |shard| shard.count() as f64));
    1
}

/// `cache:bytes()`
pub fn bytes(lua: Stack) -> c_int {
    lua.push_number(sum_over_shards(lua, |shard| shard.bytes() as f64));
    1
}

/// `free_bytes(cache, nginx_time)` returns the free memory, including that of expired entries.
pub fn free_bytes(lua: Stack) -> c_int {
    const NGINX_TIME: c_int = 2;
    let this = This::check(lua, NGINX_TIME);
    let free =
        this.try_fold_shards(Access::Read, nginx_time(lua, NGINX_TIME), |total: &mut usize, shard, now| {
            *total += shard.expired_bytes(usize::MAX, now)? + shard.free_bytes();
            Ok(())
        });
    lua.push_number(free as f64);
    1
}

/// `cache:capacity()` returns `max_size` and `max_bytes`.
pub fn capacity(lua: Stack) -> c_int {
    let config = This::check(lua, 1).with(|handle| *handle.config);
    lua.push_number(config.max_size.get());
    lua.push_number(config.byte_limit());
    2
}

/// `purge(cache, limit, nginx_time)` removes up to `limit` expired entries, and returns how many it removed.
pub fn purge(lua: Stack) -> c_int {
    const LIMIT: c_int = 2;
    const NGINX_TIME: c_int = 3;
    let this = This::check(lua, NGINX_TIME);
    let limit = count_limit(lua, LIMIT);
    // This is not the fold's total, because it must survive when a merge makes the fold start again.
    let mut removed = 0;
    this.try_fold_shards(Access::Write, nginx_time(lua, NGINX_TIME), |(), shard, now| {
        removed += shard.purge(limit - removed, now)?;
        Ok(())
    });
    lua.push_number(removed as f64);
    1
}

/// `cache:clear()`
pub fn clear(lua: Stack) -> c_int {
    This::check(lua, 1).try_fold_shards(Access::Write, DEFAULT_CLOCK, |(), shard, now| shard.clear(now));
    0
}

/// `cache:delete_prefix(prefix)` returns how many entries it removed.
pub fn delete_prefix(lua: Stack) -> c_int {
    const PREFIX: c_int = 2;
    let this = This::check(lua, PREFIX);
    let prefix = prefix(lua, PREFIX);
    let mut removed = 0;
    this.try_fold_shards(Access::Write, DEFAULT_CLOCK, |(), shard, now| {
        shard.delete_prefix(prefix, &mut removed, now)
    });
    lua.push_number(removed as f64);
    1
}

/// `expire_all(cache)` marks every entry as expired without removing it, for a dict's `flush_all`.
pub fn expire_all(lua: Stack) -> c_int {
    This::check(lua, 1).try_fold_shards(Access::Write, DEFAULT_CLOCK, |(), shard, _| shard.expire_all());
    0
}

/// `keys(cache, limit, nginx_time, is_backwards)` returns an array of up to `limit` live keys.
///
/// It has a loop of its own over the shards, because it must create Lua values between them.
pub fn keys(lua: Stack) -> c_int {
    const LIMIT: c_int = 2;
    const NGINX_TIME: c_int = 3;
    const IS_BACKWARDS: c_int = 4;
    let this = This::check(lua, IS_BACKWARDS);
    let limit = count_limit(lua, LIMIT);
    let nginx_time = nginx_time(lua, NGINX_TIME);
    let is_backwards = lua.is_true(IS_BACKWARDS);
    let array = lua.push_table(0);
    let mut count = 0;
    let mut index = 0;
    while index < this.with(|handle| handle.cache.shards()) {
        let remaining = limit - count;
        let copy = |buffer: &mut [u8]| {
            this.run(|OpenHandle { cache, clocks, .. }| {
                cache.inspect(index, &mut clocks.time(nginx_time, false), |shard, now| {
                    Ok((shard.keys(remaining, is_backwards, buffer, now)?, shard.segments()))
                })
            })
        };
        let visited = copy_out(lua, copy, |mut bytes, visited| {
            while let Some(key) = next_key(&mut bytes) {
                count += 1;
                push_value(lua, key);
                lua.set_item(array, count as c_int);
            }
            visited
        });
        if visited.start == index {
            index = visited.end;
        } else {
            // The shard has merged with one whose keys are already in the array, so start again.
            lua.push_table(0);
            lua.replace(array);
            count = 0;
            index = 0;
        }
        lua.set_top(array);
    }
    1
}

/// Takes the next key from the output of [`Shard::keys`], where each follows four bytes with its length.
fn next_key<'a>(bytes: &mut Reader<'a>) -> Option<Reader<'a>> {
    let length = u32::from_le_bytes(bytes.array()?);
    bytes.0.split_off(..length as usize).map(Reader)
}

/// `cache:stats()`
pub fn stats(lua: Stack) -> c_int {
    let totals = This::check(lua, 1).fold_shards(Access::Read, |totals: &mut StatsTable, shard| {
        shard.report(|name, figure| totals.add(name, figure))
    });
    totals.push(lua);
    1
}

/// `cache:reset_stats()`
pub fn reset_stats(lua: Stack) -> c_int {
    This::check(lua, 1).fold_shards(Access::Write, |(), shard| shard.reset_counters());
    0
}

/// The `__tostring` metamethod.
pub fn describe(lua: Stack) -> c_int {
    let count = sum_over_shards(lua, |shard| shard.count() as f64);
    let bytes = sum_over_shards(lua, |shard| shard.bytes() as f64);
    let shards = sum_over_shards(lua, |_| 1.0);
    let config = This::check(lua, 1).with(|handle| *handle.config);
    let policy = config.policy.name();
    let max_bytes = Number(config.byte_limit());
    push_formatted(
        lua,
        format_args!(
            "shared lru cache ({policy}, shards: {shards}): {count} entries, {bytes}/{max_bytes} bytes"
        ),
    );
    1
}
