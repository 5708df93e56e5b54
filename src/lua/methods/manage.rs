//! Methods on the cache as a whole.

use std::ffi::c_int;

use crate::object::cells::Batch;
use crate::object::departures::{Context, deliver};
use crate::object::growth::give_back_memory;
use crate::object::handle::This;
use crate::runtime::arguments::{byte_limit, count_limit, limit};
use crate::runtime::error::{Number, push_formatted};
use crate::runtime::stack::Stack;
use crate::runtime::stats_table::StatsTable;
use lru_core::Counters;

pub fn count(lua: Stack) -> c_int {
    lua.push_number(This::check(lua, 1).with(|store| store.cache.len()) as f64);
    1
}

pub fn bytes(lua: Stack) -> c_int {
    lua.push_number(This::check(lua, 1).with(|store| store.cache.bytes()));
    1
}

pub fn capacity(lua: Stack) -> c_int {
    let config = This::check(lua, 1).with(|store| *store.cache.config());
    lua.push_number(config.max_size.get());
    lua.push_number(config.byte_limit());
    2
}

pub fn purge(lua: Stack) -> c_int {
    let (this, limit) = (This::check(lua, 2), count_limit(lua, 2));
    let batch = this.run(|store, now| store.remove(|cache, mut sink| cache.purge(limit, now, &mut sink)));
    deliver(this, batch.clone(), Context::default()).rethrow(this);
    lua.push_number(batch.len() as f64);
    1
}

pub fn resize(lua: Stack) -> c_int {
    let this = This::check(lua, 3);
    let (max_size, max_bytes) = (limit(lua, 2, "max_size"), byte_limit(lua, 3));
    let batch = this
        .run(|store, now| store.remove(|cache, mut sink| cache.resize(max_size, max_bytes, now, &mut sink)));
    deliver_and_shrink(this, batch.clone());
    lua.push_number(batch.len() as f64);
    1
}

pub fn clear(lua: Stack) -> c_int {
    let this = This::check(lua, 1);
    deliver_and_shrink(
        this,
        this.run(|store, now| store.remove(|cache, mut sink| cache.clear(now, &mut sink))),
    );
    0
}

fn deliver_and_shrink(this: This, batch: Batch) {
    let failure = deliver(this, batch, Context::default());
    give_back_memory(this);
    failure.rethrow(this);
}

pub fn stats(lua: Stack) -> c_int {
    let mut figures = StatsTable::default();
    This::check(lua, 1).with(|store| store.cache.report(|name, figure| figures.add(name, figure)));
    figures.push(lua);
    1
}

pub fn reset_stats(lua: Stack) -> c_int {
    This::check(lua, 1).with(|store| *store.cache.counters() = Counters::default());
    0
}

pub fn describe(lua: Stack) -> c_int {
    let (config, count, bytes) =
        This::check(lua, 1).with(|store| (*store.cache.config(), store.cache.len(), store.cache.bytes()));
    let (policy, max_size) = (config.policy.name(), Number(config.max_size.get()));
    push_formatted(lua, format_args!("lru cache ({policy}): {count}/{max_size} entries"));
    if let Some(max_bytes) = config.max_bytes {
        push_formatted(lua, format_args!(", {}/{} bytes", Number(bytes), Number(max_bytes.get())));
        lua.concat(2);
    }
    1
}
