//! The entry points that LuaJIT calls through its FFI, from `lua/lru/port.lua`.
//!
//! None calls Lua or raises. Whatever is out of the ordinary is *declined*, with nothing changed,
//! and the Lua side then calls the C function, which deals with it.
//!
//! # Safety
//!
//! Each takes a pointer to a live cache's userdata, and a key as `(kind, number, text)`: a number,
//! a serial number, or a string's length and its bytes. `now` is NaN unless the user's clock was read.

use std::ffi::{CStr, c_void};

use super::fault::without_panic;
use super::keys::serial_key;
use super::stack::{REGISTRY, Stack};
use super::store::{Batch, Cell, PORT_DECLARATION, Store, resty};
use crate::cache::unlikely;
use crate::{Key, Kind, Lifetime, Now, Probe, Size, Terms};

const DECLINED: i32 = -1;
const NOTHING: i32 = 0;

const NUMBER: i32 = 0;
const STRING: i32 = 1;
const SERIAL: i32 = 2;

const HAS_TTL: i32 = 1;
const WANTS_REPORT: i32 = 2;

#[derive(Clone, Copy)]
struct JitKey {
    key: Key,
    length: f64,
}

impl JitKey {
    #[inline(always)]
    fn new(kind: i32, number: f64, text: *const u8) -> Self {
        let key = match kind {
            NUMBER => Key::float(number),
            STRING => Key::new(Kind::Address, text as u64),
            _ => serial_key(number),
        };
        Self { key, length: number }
    }
}

impl Probe<Cell> for JitKey {
    #[inline]
    fn key(&self) -> Key {
        self.key
    }

    fn text(&self) -> &[u8] {
        // SAFETY: only a string's text is asked for, and the caller holds that string.
        unsafe { std::slice::from_raw_parts(self.key.bits as *const u8, self.length as usize) }
    }
}

#[inline(always)]
fn borrow<'a>(store: *mut Store) -> &'a mut Store {
    // SAFETY: the caller holds the userdata, no Lua code runs during an entry point, and each of
    // those has one borrow at a time.
    unsafe { &mut *store }
}

/// Borrows the store for `work`, which declines with `None`.
#[inline(always)]
fn with(store: *mut Store, work: impl FnOnce(&mut Store) -> Option<i32>) -> i32 {
    without_panic(
        #[inline(always)]
        || work(borrow(store)).unwrap_or(DECLINED),
    )
    .unwrap_or(DECLINED)
}

#[inline(always)]
fn time(store: &Store, now: f64) -> Now {
    Now::reading(now).unwrap_or(store.clock())
}

#[inline(always)]
fn value_index(cell: Option<Cell>) -> i32 {
    cell.map_or(NOTHING, |cell| cell.value)
}

/// Tickets count from 1 on the Lua side.
#[inline(always)]
fn first_ticket(batch: &Batch) -> i32 {
    if batch.is_empty() { NOTHING } else { batch.start as i32 + 1 }
}

#[inline(never)]
extern "C" fn get(store: *mut Store, kind: i32, number: f64, text: *const u8, now: f64) -> i32 {
    with(store, |store| store.get(&JitKey::new(kind, number, text), time(store, now)).ok().map(value_index))
}

/// `get` for one kind of key, with a plain cache's case in line.
extern "C" fn quick_get<const KIND: i32>(store: *mut Store, number: f64, text: *const u8) -> i32 {
    if !borrow(store).cache.is_plain() {
        return get(store, KIND, number, text, f64::NAN);
    }
    with(
        store,
        #[inline(always)]
        |store| Some(value_index(store.cache.get_plain(&JitKey::new(KIND, number, text)))),
    )
}

extern "C" fn peek(store: *mut Store, kind: i32, number: f64, text: *const u8, now: f64) -> i32 {
    with(store, |store| store.peek(&JitKey::new(kind, number, text), time(store, now)).ok().map(value_index))
}

/// A hit leaves its other results in the port, and so moves the epoch on by one.
extern "C" fn resty_get(store: *mut Store, kind: i32, number: f64, text: *const u8, now: f64) -> i32 {
    with(store, |store| {
        let found = resty::get(store, &JitKey::new(kind, number, text), time(store, now)).ok()?;
        if let Some(found) = found {
            (store.cells.port.stale, store.cells.port.flags) = (found.stale.into(), found.flags);
            store.cells.mark_changed();
        }
        Some(value_index(found.map(|found| found.cell)))
    })
}

extern "C" fn delete(store: *mut Store, kind: i32, number: f64, text: *const u8, now: f64) -> i32 {
    with(store, |store| {
        Some(first_ticket(&store.delete(&JitKey::new(kind, number, text), time(store, now)).ok()?))
    })
}

/// Whether a write would read the clock.
extern "C" fn needs_clock(store: *mut Store, mode: i32, ttl: f64) -> i32 {
    let lifetime = (mode & HAS_TTL != 0).then(|| Lifetime::lenient(ttl));
    with(store, |store| Some(store.cache.write_needs_clock(lifetime).into()))
}

/// Whether the key and value that were staged in the spare cell at `epoch` can become an entry.
#[inline(always)]
fn can_commit(store: &Store, epoch: i32, key: JitKey) -> bool {
    epoch == store.cells.port.epoch
        && match key.key.kind {
            Kind::Float => !key.length.is_nan(),
            Kind::Serial => !store.is_sweep_due(),
            _ => true,
        }
}

#[inline(always)]
fn commit(
    store: &mut Store,
    epoch: i32,
    key: JitKey,
    terms: Terms,
    now: Now,
    wants_report: bool,
) -> Option<i32> {
    if !can_commit(store, epoch, key) {
        unlikely();
        return None;
    }
    let written = store.write(key, terms, now, wants_report).ok()?;
    store.settle_staged(&written);
    Some(first_ticket(&written.batch))
}

/// `write` with default terms, for one kind of key.
extern "C" fn quick_set<const KIND: i32>(store: *mut Store, epoch: i32, number: f64, text: *const u8) -> i32 {
    // Two functions, so that each is reached by a jump and saves only the registers it needs.
    #[inline(never)]
    extern "C" fn recycling<const KIND: i32>(
        store: *mut Store,
        epoch: i32,
        number: f64,
        text: *const u8,
    ) -> i32 {
        let key = JitKey::new(KIND, number, text);
        with(
            store,
            #[inline(always)]
            |store| {
                if can_commit(store, epoch, key)
                    && let Some(written) = store.recycle(&key)
                {
                    store.settle_staged(&written);
                    return Some(NOTHING);
                }
                unlikely();
                Some(general::<KIND>(store, epoch, number, text))
            },
        )
    }

    #[inline(never)]
    extern "C" fn general<const KIND: i32>(
        store: *mut Store,
        epoch: i32,
        number: f64,
        text: *const u8,
    ) -> i32 {
        let key = JitKey::new(KIND, number, text);
        with(
            store,
            #[inline(always)]
            |store| commit(store, epoch, key, Terms::default(), store.clock(), false),
        )
    }

    if borrow(store).can_recycle() {
        recycling::<KIND>(store, epoch, number, text)
    } else {
        general::<KIND>(store, epoch, number, text)
    }
}

extern "C" fn write(
    store: *mut Store,
    epoch: i32,
    kind: i32,
    number: f64,
    text: *const u8,
    now: f64,
    mode: i32,
    ttl: f64,
    size: f64,
) -> i32 {
    with(store, |store| {
        let lifetime = if mode & HAS_TTL == 0 { None } else { Some(Lifetime::new(ttl)?) };
        let terms = Terms { lifetime, size: Size::new(size)?, tag: 0 };
        commit(
            store,
            epoch,
            JitKey::new(kind, number, text),
            terms,
            time(store, now),
            mode & WANTS_REPORT != 0,
        )
    })
}

extern "C" fn resty_write(
    store: *mut Store,
    epoch: i32,
    kind: i32,
    number: f64,
    text: *const u8,
    now: f64,
    mode: i32,
    ttl: f64,
    flags: f64,
) -> i32 {
    with(store, |store| {
        let now = time(store, now);
        let terms = resty::terms((mode & HAS_TTL != 0).then_some(ttl), flags, false, now);
        commit(store, epoch, JitKey::new(kind, number, text), terms, now, false)
    })
}

/// Shows a parked departure in the port, and returns its reason.
extern "C" fn inspect(store: *mut Store, ticket: i32) -> i32 {
    with(store, |store| {
        let departure = store.cells.parked(ticket as usize - 1)?.departure;
        store.cells.port.parked = departure.value;
        store.cells.port.parked_number =
            if departure.key.is_number() { f64::from_bits(departure.key.bits) } else { f64::NAN };
        store.cells.port.parked_is_of_given_key = departure.of_given_key.into();
        Some(departure.reason as i32)
    })
}

/// Ends a departure that was read at `epoch`, leaving its cell as the spare. Returns the next ticket.
extern "C" fn release(store: *mut Store, ticket: i32, epoch: i32) -> i32 {
    with(store, |store| {
        if epoch != store.cells.port.epoch {
            return None;
        }
        let Some(parked) = store.cells.unpark(ticket as usize - 1) else { return Some(NOTHING) };
        store.cells.make_spare(parked.departure.value);
        Some(if parked.ends_batch { NOTHING } else { ticket + 1 })
    })
}

/// Pushes all that the Lua side needs in order to call the above.
pub fn push_entry_points(lua: Stack) {
    const READ: &str = "int32_t (*)(void *, int32_t, double, const char *, double)";
    const WRITE: &str =
        "int32_t (*)(void *, int32_t, int32_t, double, const char *, double, int32_t, double, double)";
    const QUICK_GET: &str = "int32_t (*)(void *, double, const char *)";
    const QUICK_SET: &str = "int32_t (*)(void *, int32_t, double, const char *)";
    let functions: [(&CStr, &str, *const c_void); 15] = [
        (c"get_number", QUICK_GET, quick_get::<NUMBER> as _),
        (c"get_string", QUICK_GET, quick_get::<STRING> as _),
        (c"get_serial", QUICK_GET, quick_get::<SERIAL> as _),
        (c"set_number", QUICK_SET, quick_set::<NUMBER> as _),
        (c"set_string", QUICK_SET, quick_set::<STRING> as _),
        (c"set_serial", QUICK_SET, quick_set::<SERIAL> as _),
        (c"get", READ, get as _),
        (c"peek", READ, peek as _),
        (c"resty_get", READ, resty_get as _),
        (c"delete", READ, delete as _),
        (c"write", WRITE, write as _),
        (c"resty_write", WRITE, resty_write as _),
        (c"needs_clock", "int32_t (*)(void *, int32_t, double)", needs_clock as _),
        (c"inspect", "int32_t (*)(void *, int32_t)", inspect as _),
        (c"release", "int32_t (*)(void *, int32_t, int32_t)", release as _),
    ];
    let constants = [
        (c"NUMBER", NUMBER),
        (c"STRING", STRING),
        (c"SERIAL", SERIAL),
        (c"HAS_TTL", HAS_TTL),
        (c"WANTS_REPORT", WANTS_REPORT),
    ];

    let table = lua.push_table(0);
    for (name, signature, address) in functions {
        let function = lua.push_table(0);
        lua.push_text(signature.as_bytes());
        lua.set_field(function, c"signature");
        lua.push_pointer(address);
        lua.set_field(function, c"address");
        lua.set_field(table, name);
    }
    for (name, constant) in constants {
        lua.push_number(constant.into());
        lua.set_field(table, name);
    }
    lua.push_copy(REGISTRY);
    lua.set_field(table, c"registry");
    lua.push_text(PORT_DECLARATION.as_bytes());
    lua.set_field(table, c"port");
}
