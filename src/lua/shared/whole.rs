//! C functions on a shared cache as a whole. Each takes the shards in turn.

use std::ffi::c_int;

use super::arguments::wall;
use super::decode::{copy_out, push_value};
use super::handle::{Open, This};
use crate::runtime::arguments::{count_limit, prefix};
use crate::runtime::error::{Number, push_formatted};
use crate::runtime::stack::Stack;
use crate::runtime::stats_table::StatsTable;
use lru_shared::codec::Reader;
use lru_shared::{Access, Shard};

fn total(lua: Stack, figure: impl Fn(&Shard) -> f64) -> f64 {
    This::check(lua, 1).each(Access::Read, |total, shard| *total += figure(shard))
}

pub fn count(lua: Stack) -> c_int {
    lua.push_number(total(lua, |shard| shard.count() as f64));
    1
}

pub fn bytes(lua: Stack) -> c_int {
    lua.push_number(total(lua, |shard| shard.bytes() as f64));
    1
}

/// `free_bytes(cache, wall)` counts the memory of expired entries as free.
pub fn free_bytes(lua: Stack) -> c_int {
    let free = This::check(lua, 2).on_all_as(Access::Read, wall(lua, 2), |total: &mut usize, shard, now| {
        *total += shard.expired_bytes(usize::MAX, now)? + shard.free_bytes();
        Ok(())
    });
    lua.push_number(free as f64);
    1
}

pub fn capacity(lua: Stack) -> c_int {
    let config = This::check(lua, 1).with(|open| *open.config);
    lua.push_number(config.max_size.get());
    lua.push_number(config.byte_limit());
    2
}

/// `purge(cache, limit, wall)`
pub fn purge(lua: Stack) -> c_int {
    let (this, limit, mut removed) = (This::check(lua, 3), count_limit(lua, 2), 0);
    this.on_all(wall(lua, 3), |(), shard, now| shard.purge(limit - removed, now).map(|more| removed += more));
    lua.push_number(removed as f64);
    1
}

pub fn clear(lua: Stack) -> c_int {
    This::check(lua, 1).on_all(f64::NAN, |(), shard, now| shard.clear(now));
    0
}

/// `cache:delete_prefix(prefix)`
pub fn delete_prefix(lua: Stack) -> c_int {
    let this = This::check(lua, 2);
    let prefix = prefix(lua, 2);
    let mut removed = 0;
    this.on_all(f64::NAN, |(), shard, now| shard.delete_prefix(prefix, &mut removed, now));
    lua.push_number(removed as f64);
    1
}

pub fn expire_all(lua: Stack) -> c_int {
    This::check(lua, 1).on_all(f64::NAN, |(), shard, _| shard.expire_all());
    0
}

/// `keys(cache, limit, wall, is_backwards)`
pub fn keys(lua: Stack) -> c_int {
    let this = This::check(lua, 4);
    let (limit, wall, is_backwards) = (count_limit(lua, 2), wall(lua, 3), lua.is_true(4));
    let (array, mut count, mut index) = (lua.push_table(0), 0, 0);
    while index < this.with(|open| open.region.shards()) {
        let left = limit - count;
        let copy = |buffer: &mut [u8]| {
            this.run(|Open { region, clocks, .. }| {
                region.inspect(index, &mut clocks.time(wall, false), |shard, now| {
                    Ok((shard.keys(left, is_backwards, buffer, now)?, shard.parts()))
                })
            })
        };
        let parts = copy_out(lua, copy, |mut bytes, parts| {
            while let Some(key) =
                bytes.array().and_then(|length| bytes.0.split_off(..u32::from_le_bytes(length) as usize))
            {
                count += 1;
                push_value(lua, Reader(key));
                lua.set_item(array, count as c_int);
            }
            parts
        });
        // A merge has brought back keys that were listed already.
        if parts.start != std::mem::replace(&mut index, parts.end) {
            lua.push_table(0);
            lua.replace(array);
            (count, index) = (0, 0);
        }
        lua.set_top(array);
    }
    1
}

pub fn stats(lua: Stack) -> c_int {
    let figures = This::check(lua, 1).each(Access::Read, |figures: &mut StatsTable, shard| {
        shard.report(|name, figure| figures.add(name, figure))
    });
    figures.push(lua);
    1
}

pub fn reset_stats(lua: Stack) -> c_int {
    This::check(lua, 1).each(Access::Write, |(), shard| shard.reset_counters());
    0
}

pub fn describe(lua: Stack) -> c_int {
    let (count, bytes) = (total(lua, |shard| shard.count() as f64), total(lua, |shard| shard.bytes() as f64));
    let (config, shards) = (This::check(lua, 1).with(|open| *open.config), total(lua, |_| 1.0));
    let (policy, max_bytes) = (config.policy.name(), Number(config.byte_limit()));
    push_formatted(
        lua,
        format_args!(
            "shared lru cache ({policy}, shards: {shards}): {count} entries, {bytes}/{max_bytes} bytes"
        ),
    );
    1
}
