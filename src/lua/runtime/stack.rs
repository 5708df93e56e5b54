//! The Lua C API, one call a method.
//!
//! Every method is sound under the API's own rules, which the rest of the binding keeps: an index
//! names a value of the type that the method expects, and a C function pushes no more than the
//! 20 values that Lua guarantees room for. "May raise" marks a call that can throw or run a
//! finalizer; "may fail" one that can only throw for lack of memory.

use std::ffi::{CStr, c_int, c_void};

use mlua::ffi;

pub const REGISTRY: c_int = ffi::LUA_REGISTRYINDEX;
pub const HAS_INTEGERS: bool = cfg!(not(any(feature = "lua51", feature = "lua52")));

/// Whether this build has the entry points for LuaJIT's FFI. Other builds leave them out, because they take long
/// to compile.
pub const SERVES_LUAJIT: bool = cfg!(feature = "lua51");

/// Makes a C function of a `fn(Stack) -> c_int`.
macro_rules! c_function {
    ($body:expr) => {{
        unsafe extern "C-unwind" fn entry(state: *mut mlua::lua_State) -> std::ffi::c_int {
            // SAFETY: Lua calls a C function with its running thread.
            let lua = unsafe { $crate::runtime::stack::Stack::new(state) };
            $body(lua)
        }
        entry as mlua::ffi::lua_CFunction
    }};
}

/// Makes a table of named C functions, for `set_functions`.
macro_rules! functions {
    ($($name:literal => $function:expr),* $(,)?) => { &[$(($name, c_function!($function))),*] };
}

macro_rules! api {
    ($function:ident($stack:expr $(, $argument:expr)*)) => {{
        // SAFETY: the thread is live, by the contract of `Stack::new`; for the rest see the module.
        unsafe { ffi::$function($stack.0 $(, $argument)*) }
    }};
}

#[derive(Clone, Copy)]
pub struct Stack(*mut ffi::lua_State);

impl Stack {
    /// # Safety
    ///
    /// `state` must be the thread of the running C function, which the `Stack` must not outlive.
    pub unsafe fn new(state: *mut ffi::lua_State) -> Self {
        Self(state)
    }

    pub fn state(self) -> *mut ffi::lua_State {
        self.0
    }

    pub fn top(self) -> c_int {
        api!(lua_gettop(self))
    }

    pub fn set_top(self, top: c_int) {
        api!(lua_settop(self, top));
    }

    pub fn pop(self, count: c_int) {
        api!(lua_pop(self, count));
    }

    /// Asks for room for that many more values. May fail on Lua 5.1.
    pub fn make_room(self, values: c_int) -> bool {
        api!(lua_checkstack(self, values)) != 0
    }

    /// Pops the top value into `index`.
    pub fn replace(self, index: c_int) {
        api!(lua_replace(self, index));
    }

    pub fn type_of(self, index: c_int) -> c_int {
        api!(lua_type(self, index))
    }

    pub fn type_name(self, index: c_int) -> &'static str {
        let name = api!(lua_typename(self, self.type_of(index)));
        // SAFETY: the names of types are static C strings.
        unsafe { CStr::from_ptr(name) }.to_str().unwrap_or("value")
    }

    pub fn is_nil(self, index: c_int) -> bool {
        self.type_of(index) <= ffi::LUA_TNIL
    }

    pub fn is_true(self, index: c_int) -> bool {
        api!(lua_toboolean(self, index)) != 0
    }

    pub fn raw_equal(self, left: c_int, right: c_int) -> bool {
        api!(lua_rawequal(self, left, right)) != 0
    }

    /// Raw equality that also tells 1 from 1.0.
    pub fn identical(self, left: c_int, right: c_int) -> bool {
        self.raw_equal(left, right) && self.is_integer(left) == self.is_integer(right)
    }

    pub fn is_integer(self, index: c_int) -> bool {
        HAS_INTEGERS && api!(lua_isinteger(self, index)) != 0
    }

    /// Zero unless the value is a number or a numeric string.
    pub fn to_float(self, index: c_int) -> f64 {
        api!(lua_tonumber(self, index))
    }

    pub fn number(self, index: c_int) -> Option<f64> {
        (self.type_of(index) == ffi::LUA_TNUMBER).then(|| self.to_float(index))
    }

    /// A number, or a string that spells one.
    pub fn numeric(self, index: c_int) -> Option<f64> {
        (api!(lua_isnumber(self, index)) != 0).then(|| self.to_float(index))
    }

    /// A number as an integer, where the runtime has integers and this number equals one.
    pub fn to_integer(self, index: c_int) -> Option<ffi::lua_Integer> {
        if !HAS_INTEGERS {
            return None;
        }
        let mut exact = 0;
        let integer = api!(lua_tointegerx(self, index, &mut exact));
        (exact != 0).then_some(integer)
    }

    /// The bytes of a string, which must stay on the stack while they are used.
    pub fn text<'a>(self, index: c_int) -> &'a [u8] {
        let mut length = 0;
        let start = api!(lua_tolstring(self, index, &mut length));
        // SAFETY: Lua never moves or changes a string, and the stack keeps it alive.
        unsafe { std::slice::from_raw_parts(start.cast(), length) }
    }

    pub fn string<'a>(self, index: c_int) -> Option<&'a [u8]> {
        (self.type_of(index) == ffi::LUA_TSTRING).then(|| self.text(index))
    }

    /// Null unless the value is a userdata.
    pub fn userdata<T>(self, index: c_int) -> *mut T {
        api!(lua_touserdata(self, index)).cast()
    }

    /// The first argument, if it is a userdata with this metatable, which is left on the stack.
    #[inline]
    pub fn self_with<T>(self, metatable: c_int) -> Option<*mut T> {
        let userdata = self.userdata::<T>(1);
        (!userdata.is_null() && self.push_metatable(1) && self.raw_equal(-1, metatable)).then_some(userdata)
    }

    pub fn raw_len(self, index: c_int) -> usize {
        api!(lua_rawlen(self, index))
    }

    pub fn push_nil(self) {
        api!(lua_pushnil(self));
    }

    pub fn push_bool(self, flag: bool) {
        api!(lua_pushboolean(self, flag.into()));
    }

    pub fn push_float(self, number: f64) {
        api!(lua_pushnumber(self, number));
    }

    pub fn push_integer(self, integer: ffi::lua_Integer) {
        api!(lua_pushinteger(self, integer));
    }

    /// As a float where the runtime has no integers, since its `lua_Integer` may be a narrow one.
    pub fn push_exact(self, integer: i64) {
        if HAS_INTEGERS { self.push_integer(integer as _) } else { self.push_float(integer as f64) }
    }

    /// Pushes a whole number as an integer, so that it prints as one.
    pub fn push_number(self, number: f64) {
        let integer = number as ffi::lua_Integer;
        if integer as f64 == number && integer != ffi::lua_Integer::MAX {
            self.push_integer(integer);
        } else {
            self.push_float(number);
        }
    }

    /// Adds two numbers as `+` does.
    pub fn push_sum(self, left: c_int, right: c_int) {
        match [left, right].map(|index| self.to_integer(index).filter(|_| self.is_integer(index))) {
            [Some(left), Some(right)] => self.push_integer(left.wrapping_add(right)),
            _ => self.push_float(self.to_float(left) + self.to_float(right)),
        }
    }

    pub fn push_copy(self, index: c_int) {
        api!(lua_pushvalue(self, index));
    }

    /// May fail.
    pub fn push_pointer(self, pointer: *const c_void) {
        api!(lua_pushlightuserdata(self, pointer.cast_mut()));
    }

    /// May raise.
    pub fn push_string(self, text: &[u8]) {
        api!(lua_pushlstring(self, text.as_ptr().cast(), text.len()));
    }

    /// Pops the upvalues. May raise.
    pub fn push_closure(self, function: ffi::lua_CFunction, upvalues: c_int) {
        api!(lua_pushcclosure(self, function, upvalues));
    }

    /// Pushes a table with room for `length` items, and returns its index. May raise.
    pub fn push_table(self, length: usize) -> c_int {
        self.push_mixed_table(length, 0)
    }

    /// The same, with room for other keys too.
    pub fn push_mixed_table(self, length: usize, others: usize) -> c_int {
        api!(lua_createtable(self, length as c_int, others as c_int));
        self.top()
    }

    /// Pushes a userdata of zeroes, which must stay on the stack while they are used. May raise.
    pub fn push_buffer<'a>(self, size: usize) -> &'a mut [u8] {
        let start = self.push_block(size).cast::<u8>();
        // SAFETY: the block is new, has this size, and never moves.
        unsafe {
            start.write_bytes(0, size);
            std::slice::from_raw_parts_mut(start, size)
        }
    }

    /// Pushes a userdata of `size` bytes that are not initialised. May raise.
    pub fn push_block(self, size: usize) -> *mut c_void {
        api!(lua_newuserdata(self, size))
    }

    /// Pushes a userdata. Its value is never dropped. May raise.
    pub fn push_userdata<T>(self, make: impl FnOnce() -> T) -> *mut T {
        const { assert!(align_of::<T>() <= 8, "Lua aligns a userdata to eight bytes") };
        let place = self.push_block(size_of::<T>()).cast::<T>();
        // SAFETY: the block is new, large enough and aligned.
        unsafe { place.write(make()) };
        place
    }

    /// Pushes `table[index]`, raw.
    pub fn push_item(self, table: c_int, index: c_int) {
        // The 5.1 shim of the same name also asks for the type, which doubles the cost.
        #[cfg(feature = "lua51")]
        api!(lua_rawgeti_(self, table, index));
        #[cfg(not(feature = "lua51"))]
        api!(lua_rawgeti(self, table, index as _));
    }

    /// Pops into `table[index]`, raw. May fail, unless the item exists.
    pub fn set_item(self, table: c_int, index: c_int) {
        api!(lua_rawseti(self, table, index as _));
    }

    /// Returns `table[index]`, raw, as [`Self::to_float`] would.
    pub fn number_item(self, table: c_int, index: c_int) -> f64 {
        self.push_item(table, index);
        let number = self.to_float(-1);
        self.pop(1);
        number
    }

    /// Sets `table[index]`, raw. `table` must be an absolute index. May fail, unless the item exists.
    pub fn set_number_item(self, table: c_int, index: c_int, number: f64) {
        self.push_float(number);
        self.set_item(table, index);
    }

    /// Replaces the key on top with its value in `table`, raw.
    pub fn raw_get(self, table: c_int) {
        api!(lua_rawget(self, table));
    }

    /// Pops a key and a value into `table`, raw. May fail.
    pub fn raw_set(self, table: c_int) {
        api!(lua_rawset(self, table));
    }

    /// Replaces the key on top with the next key and value, or pops it at the end.
    pub fn next(self, table: c_int) -> bool {
        api!(lua_next(self, table)) != 0
    }

    /// May raise.
    pub fn push_field(self, table: c_int, name: &CStr) {
        api!(lua_getfield(self, table, name.as_ptr()));
    }

    /// Pops into `table[name]`. May raise.
    pub fn set_field(self, table: c_int, name: &CStr) {
        api!(lua_setfield(self, table, name.as_ptr()));
    }

    /// Pushes a table of numbers by name, and returns its index. May raise.
    pub fn push_constants(self, constants: &[(&CStr, i32)]) -> c_int {
        let table = self.push_table(0);
        for &(name, constant) in constants {
            self.push_number(constant.into());
            self.set_field(table, name);
        }
        table
    }

    /// Raises unless this is the version of Lua, with the sizes of numbers, that we were built for.
    #[cfg(not(feature = "lua51"))]
    pub fn check_version(self) {
        #[cfg(feature = "lua52")]
        api!(luaL_checkversion_(self, 502.0));
        #[cfg(not(feature = "lua52"))]
        {
            let version = if cfg!(feature = "lua53") {
                503.0
            } else if cfg!(feature = "lua54") {
                504.0
            } else {
                505.0
            };
            api!(luaL_checkversion_(
                self,
                version,
                16 * size_of::<ffi::lua_Integer>() + size_of::<ffi::lua_Number>()
            ));
        }
    }

    /// Pushes nothing if there is none.
    pub fn push_metatable(self, index: c_int) -> bool {
        api!(lua_getmetatable(self, index)) != 0
    }

    /// Pops the metatable.
    pub fn set_metatable(self, index: c_int) {
        api!(lua_setmetatable(self, index));
    }

    /// May raise.
    pub fn has_metamethod(self, index: c_int, name: &CStr) -> bool {
        let found = api!(luaL_getmetafield(self, index, name.as_ptr())) != ffi::LUA_TNIL;
        self.pop(found.into());
        found
    }

    /// Pushes the table that belongs to a userdata.
    pub fn push_user_table(self, index: c_int) {
        #[cfg(feature = "lua51")]
        api!(lua_getfenv(self, index));
        #[cfg(not(feature = "lua51"))]
        api!(lua_getuservalue(self, index));
    }

    /// Pops the table.
    pub fn set_user_table(self, index: c_int) {
        api!(lua_setuservalue(self, index));
    }

    /// Pushes a compiled chunk. May raise.
    pub fn load(self, source: &CStr, name: &CStr) {
        if api!(luaL_loadbuffer(self, source.as_ptr(), source.count_bytes(), name.as_ptr())) != ffi::LUA_OK {
            self.throw();
        }
    }

    /// May raise.
    pub fn call(self, arguments: c_int, results: c_int) {
        api!(lua_call(self, arguments, results));
    }

    /// On failure gives the status, with the error on top. Finalizers may run.
    pub fn try_call(self, arguments: c_int, results: c_int) -> Result<(), c_int> {
        match api!(lua_pcall(self, arguments, results, 0)) {
            ffi::LUA_OK => Ok(()),
            status => Err(status),
        }
    }

    /// Joins the strings on top. May raise.
    pub fn concat(self, count: c_int) {
        api!(lua_concat(self, count));
    }

    /// Raises the value on top.
    pub fn throw(self) -> ! {
        api!(lua_error(self))
    }

    fn frame(self, level: c_int) -> Option<ffi::lua_Debug> {
        // SAFETY: the record is plain C data, for which zero is a value.
        let mut record: ffi::lua_Debug = unsafe { std::mem::zeroed() };
        (api!(lua_getstack(self, level, &mut record)) != 0).then_some(record)
    }

    /// Pushes the chunk name of the function `level` calls up, if there is one. May raise.
    pub fn push_source(self, level: c_int) -> bool {
        let Some(mut record) = self.frame(level) else { return false };
        api!(lua_getinfo(self, c"S".as_ptr(), &mut record));
        api!(lua_pushstring(self, record.source));
        true
    }

    /// The `address_of` the first local variable of the function `level` calls up, if there is that function.
    pub fn first_local(self, level: c_int) -> Option<usize> {
        let record = self.frame(level)?;
        if !self.make_room(1) || api!(lua_getlocal(self, &record, 1)).is_null() {
            return Some(0);
        }
        let address = self.address_of(-1);
        self.pop(1);
        Some(address)
    }

    /// Zero unless the value is an object.
    pub fn address_of(self, index: c_int) -> usize {
        api!(lua_topointer(self, index)).addr()
    }

    pub fn push_running_thread(self) {
        api!(lua_pushthread(self));
    }

    /// A coroutine, only to look at, which must stay on the stack meanwhile.
    pub fn thread_at(self, index: c_int) -> Option<Self> {
        Some(Self(api!(lua_tothread(self, index)))).filter(|thread| !thread.0.is_null())
    }

    pub fn status(self) -> c_int {
        api!(lua_status(self))
    }

    /// Pushes "file:line: " for the function `level` calls up. May raise.
    pub fn push_position(self, level: c_int) {
        api!(luaL_where(self, level));
    }

    /// Pops a value into a new slot of the registry. May fail.
    pub fn reference(self) -> c_int {
        api!(luaL_ref(self, REGISTRY))
    }

    /// May fail.
    pub fn unreference(self, slot: c_int) {
        api!(luaL_unref(self, REGISTRY, slot));
    }

    /// May raise.
    pub fn push_thread(self) -> *mut ffi::lua_State {
        api!(lua_newthread(self))
    }

    /// Whether the host's allocator would grant this much at the moment.
    pub fn could_allocate(self, size: usize) -> bool {
        let mut data = std::ptr::null_mut();
        let allocate = api!(lua_getallocf(self, &mut data));
        // SAFETY: this is Lua's own protocol for taking a block and freeing it.
        unsafe {
            let block = allocate(data, std::ptr::null_mut(), 0, size);
            !block.is_null() && allocate(data, block, size, 0).is_null()
        }
    }

    /// Only for requests that collect nothing.
    pub fn ask_collector(self, request: c_int, argument: c_int) -> c_int {
        api!(lua_gc(self, request, argument))
    }

    pub fn kilobytes_in_use(self) -> c_int {
        self.ask_collector(ffi::LUA_GCCOUNT, 0)
    }
}
