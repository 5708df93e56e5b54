//! A thin wrapper around the Lua C API, which hides the differences between the versions of Lua.
//!
//! The binding uses the raw API because mlua's safe one is too slow for a cache, and raises userdata where users
//! expect strings. Most methods here are one API call, and keep `unsafe` out of the rest of the binding.
//!
//! The price is that the compiler cannot check the API's own rules. The methods are sound only because every caller
//! follows them:
//!
//! - An index refers to a value of the type that the method expects.
//! - A C function pushes no more than the 20 values that Lua guarantees, unless it calls [`Stack::make_room`].
//!
//! To wrap another function, add a method that calls it through `api!`, and say whether it may raise or may fail.
//! "May raise" and "may fail" are defined in [the parent module](super). A *raw* access ignores metamethods.

use std::ffi::{CStr, c_int, c_void};

use mlua::ffi;

/// The pseudo-index of the Lua registry.
pub const REGISTRY: c_int = ffi::LUA_REGISTRYINDEX;
/// Whether this version of Lua has an integer subtype, as 5.3 and later do.
pub const HAS_INTEGERS: bool = cfg!(not(any(feature = "lua51", feature = "lua52")));

/// Whether this build has the entry points for LuaJIT's FFI. Other builds leave them out, because they take long
/// to compile.
pub const SERVES_LUAJIT: bool = cfg!(feature = "lua51");

/// Wraps a `fn(Stack) -> c_int` as a Lua C function. The function returns the number of its results.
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

/// Makes a list of named C functions, for `set_functions`.
macro_rules! functions {
    ($($name:literal => $function:expr),* $(,)?) => { &[$(($name, c_function!($function))),*] };
}

/// Calls a function of the Lua C API on the thread of a [`Stack`].
macro_rules! api {
    ($function:ident($stack:expr $(, $argument:expr)*)) => {{
        // SAFETY: the thread is live, by the contract of `Stack::new`. Callers follow the rules at the top of this file.
        unsafe { ffi::$function($stack.0 $(, $argument)*) }
    }};
}

/// The stack of a Lua thread, which is normally the one that called the running C function.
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

    /// Returns the index of the top value, which is also the number of values.
    pub fn top(self) -> c_int {
        api!(lua_gettop(self))
    }

    /// Pops values, or pushes nils, until the stack has `top` values.
    pub fn set_top(self, top: c_int) {
        api!(lua_settop(self, top));
    }

    pub fn pop(self, count: c_int) {
        api!(lua_pop(self, count));
    }

    /// Grows the stack for this many more values, and returns whether it could. May fail on Lua 5.1.
    pub fn make_room(self, values: c_int) -> bool {
        api!(lua_checkstack(self, values)) != 0
    }

    /// Pops the top value into `index`.
    pub fn replace(self, index: c_int) {
        api!(lua_replace(self, index));
    }

    /// Returns one of the `LUA_T` constants. It is `LUA_TNONE` for an argument that was not passed.
    pub fn type_of(self, index: c_int) -> c_int {
        api!(lua_type(self, index))
    }

    pub fn type_name(self, index: c_int) -> &'static str {
        let name = api!(lua_typename(self, self.type_of(index)));
        // SAFETY: the names of types are static C strings.
        unsafe { CStr::from_ptr(name) }.to_str().unwrap_or("value")
    }

    /// Returns whether the value is nil or is an argument that was not passed.
    pub fn is_nil(self, index: c_int) -> bool {
        self.type_of(index) <= ffi::LUA_TNIL
    }

    /// Returns whether the value is neither nil nor `false`.
    pub fn is_true(self, index: c_int) -> bool {
        api!(lua_toboolean(self, index)) != 0
    }

    pub fn raw_equal(self, left: c_int, right: c_int) -> bool {
        api!(lua_rawequal(self, left, right)) != 0
    }

    /// Like [`Self::raw_equal`], except that the integer 1 differs from the float 1.0.
    pub fn identical(self, left: c_int, right: c_int) -> bool {
        self.raw_equal(left, right) && self.is_integer(left) == self.is_integer(right)
    }

    /// Returns whether the value has the integer subtype. That is never so before Lua 5.3.
    pub fn is_integer(self, index: c_int) -> bool {
        HAS_INTEGERS && api!(lua_isinteger(self, index)) != 0
    }

    /// Converts a number or a numeric string. Returns zero for any other value.
    pub fn to_float(self, index: c_int) -> f64 {
        api!(lua_tonumber(self, index))
    }

    /// Returns the value if its type is number.
    pub fn number(self, index: c_int) -> Option<f64> {
        (self.type_of(index) == ffi::LUA_TNUMBER).then(|| self.to_float(index))
    }

    /// Returns the value if it is a number, or a string that Lua can convert to one.
    pub fn numeric(self, index: c_int) -> Option<f64> {
        (api!(lua_isnumber(self, index)) != 0).then(|| self.to_float(index))
    }

    /// Returns the integer that a number equals, if there is one and this version of Lua has integers.
    pub fn to_integer(self, index: c_int) -> Option<ffi::lua_Integer> {
        if !HAS_INTEGERS {
            return None;
        }
        let mut is_exact = 0;
        let integer = api!(lua_tointegerx(self, index, &mut is_exact));
        (is_exact != 0).then_some(integer)
    }

    /// Returns the bytes of a value that must be a string. It must stay on the stack while they are used.
    pub fn text<'a>(self, index: c_int) -> &'a [u8] {
        let mut length = 0;
        let start = api!(lua_tolstring(self, index, &mut length));
        // SAFETY: Lua never moves or changes a string, and the stack keeps it alive.
        unsafe { std::slice::from_raw_parts(start.cast(), length) }
    }

    /// Like [`Self::text`], but returns `None` if the value is not a string.
    pub fn string<'a>(self, index: c_int) -> Option<&'a [u8]> {
        (self.type_of(index) == ffi::LUA_TSTRING).then(|| self.text(index))
    }

    /// Returns the address of a userdata, or null for any other value. It does not check that this is a `T`.
    pub fn userdata<T>(self, index: c_int) -> *mut T {
        api!(lua_touserdata(self, index)).cast()
    }

    /// Returns the first argument if it is a userdata whose metatable is the table at the index `metatable`.
    ///
    /// If the argument is a userdata that has any metatable, that metatable is left on the stack.
    #[inline]
    pub fn self_with_metatable<T>(self, metatable: c_int) -> Option<*mut T> {
        let userdata = self.userdata::<T>(1);
        let has_metatable = !userdata.is_null() && self.push_metatable(1) && self.raw_equal(-1, metatable);
        has_metatable.then_some(userdata)
    }

    /// Returns the raw length of a table or a string, or the size of a userdata.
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

    /// Pushes an integer, or a float before Lua 5.3, where `lua_Integer` may have only 32 bits.
    pub fn push_i64(self, integer: i64) {
        if HAS_INTEGERS { self.push_integer(integer as _) } else { self.push_float(integer as f64) }
    }

    /// Pushes a whole number as an integer, so that it prints without `.0`, and any other as a float.
    pub fn push_number(self, number: f64) {
        let integer = number as ffi::lua_Integer;
        // The cast saturates, so 2^63 becomes `MAX`, which converts back to 2^63 although it is one less.
        if integer as f64 == number && integer != ffi::lua_Integer::MAX {
            self.push_integer(integer);
        } else {
            self.push_float(number);
        }
    }

    /// Pushes the sum of two numbers. As with Lua's `+`, two integers give an integer, which wraps around.
    pub fn push_sum(self, left: c_int, right: c_int) {
        let integer_at = |index| if self.is_integer(index) { self.to_integer(index) } else { None };
        match (integer_at(left), integer_at(right)) {
            (Some(left), Some(right)) => self.push_integer(left.wrapping_add(right)),
            _ => self.push_float(self.to_float(left) + self.to_float(right)),
        }
    }

    /// Pushes the value at `index` again.
    pub fn push_copy(self, index: c_int) {
        api!(lua_pushvalue(self, index));
    }

    /// Pushes a light userdata. May fail.
    pub fn push_pointer(self, pointer: *const c_void) {
        api!(lua_pushlightuserdata(self, pointer.cast_mut()));
    }

    /// Pushes a copy of `text` as a Lua string. May raise.
    pub fn push_string(self, text: &[u8]) {
        api!(lua_pushlstring(self, text.as_ptr().cast(), text.len()));
    }

    /// Pops `upvalues` values, and pushes a C function that has them as its upvalues. May raise.
    pub fn push_closure(self, function: ffi::lua_CFunction, upvalues: c_int) {
        api!(lua_pushcclosure(self, function, upvalues));
    }

    /// Pushes a table with space for `length` array elements, and returns its index. May raise.
    pub fn push_table(self, length: usize) -> c_int {
        self.push_mixed_table(length, 0)
    }

    /// Like [`Self::push_table`], with space for `others` keys in the hash part too. May raise.
    pub fn push_mixed_table(self, length: usize, others: usize) -> c_int {
        api!(lua_createtable(self, length as c_int, others as c_int));
        self.top()
    }

    /// Pushes a userdata of `size` zero bytes, and returns them. It must stay on the stack while they are used.
    /// May raise.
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

    /// Pushes a userdata that holds the result of `make`. Lua never runs its destructor. May raise.
    ///
    /// `make` runs after the allocation, so an out-of-memory error cannot leak its result.
    pub fn push_userdata<T>(self, make: impl FnOnce() -> T) -> *mut T {
        const { assert!(align_of::<T>() <= 8, "Lua aligns a userdata to eight bytes") };
        let block = self.push_block(size_of::<T>()).cast::<T>();
        // SAFETY: the block is new, large enough and aligned.
        unsafe { block.write(make()) };
        block
    }

    /// Pushes `table[index]`, raw.
    pub fn push_item(self, table: c_int, index: c_int) {
        // On Lua 5.1, mlua's `lua_rawgeti` also looks up the value's type, which doubles the cost.
        #[cfg(feature = "lua51")]
        api!(lua_rawgeti_(self, table, index));
        #[cfg(not(feature = "lua51"))]
        api!(lua_rawgeti(self, table, index as _));
    }

    /// Pops a value into `table[index]`, raw. May fail, unless the element already exists.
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

    /// Sets `table[index]`, raw. `table` must be an absolute index. May fail, unless the element exists.
    pub fn set_number_item(self, table: c_int, index: c_int, number: f64) {
        self.push_float(number);
        self.set_item(table, index);
    }

    /// Replaces the key on top with its value in `table`, raw.
    pub fn raw_get(self, table: c_int) {
        api!(lua_rawget(self, table));
    }

    /// Pops a value and the key below it, and stores them in `table`, raw. May fail.
    pub fn raw_set(self, table: c_int) {
        api!(lua_rawset(self, table));
    }

    /// Replaces the key on top with the next key and value of `table`. At the end, pops it and returns false.
    pub fn next(self, table: c_int) -> bool {
        api!(lua_next(self, table)) != 0
    }

    /// Pushes `table[name]`. May raise.
    pub fn push_field(self, table: c_int, name: &CStr) {
        api!(lua_getfield(self, table, name.as_ptr()));
    }

    /// Pops a value into `table[name]`. May raise.
    pub fn set_field(self, table: c_int, name: &CStr) {
        api!(lua_setfield(self, table, name.as_ptr()));
    }

    /// Pushes a table that maps each name to its number, and returns its index. May raise.
    pub fn push_constants(self, constants: &[(&CStr, i32)]) -> c_int {
        let table = self.push_table(0);
        for &(name, constant) in constants {
            self.push_number(constant.into());
            self.set_field(table, name);
        }
        table
    }

    /// Raises an error unless the version of Lua and the sizes of its numbers are those of this build.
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
            // This is the C macro `LUAL_NUMSIZES`.
            let number_sizes = 16 * size_of::<ffi::lua_Integer>() + size_of::<ffi::lua_Number>();
            api!(luaL_checkversion_(self, version, number_sizes));
        }
    }

    /// Pushes the value's metatable. If it has none, pushes nothing and returns false.
    pub fn push_metatable(self, index: c_int) -> bool {
        api!(lua_getmetatable(self, index)) != 0
    }

    /// Pops a table, and makes it the metatable of the value at `index`.
    pub fn set_metatable(self, index: c_int) {
        api!(lua_setmetatable(self, index));
    }

    /// Returns whether the value's metatable has the field `name`. May raise.
    pub fn has_metamethod(self, index: c_int, name: &CStr) -> bool {
        let found = api!(luaL_getmetafield(self, index, name.as_ptr())) != ffi::LUA_TNIL;
        self.pop(found.into());
        found
    }

    /// Pushes the table that is attached to a userdata: its user value, or its environment on Lua 5.1.
    pub fn push_user_table(self, index: c_int) {
        #[cfg(feature = "lua51")]
        api!(lua_getfenv(self, index));
        #[cfg(not(feature = "lua51"))]
        api!(lua_getuservalue(self, index));
    }

    /// Pops a table, and attaches it to the userdata at `index`.
    pub fn set_user_table(self, index: c_int) {
        api!(lua_setuservalue(self, index));
    }

    /// Compiles `source` as a chunk called `name`, and pushes it as a function. May raise.
    pub fn load(self, source: &CStr, name: &CStr) {
        if api!(luaL_loadbuffer(self, source.as_ptr(), source.count_bytes(), name.as_ptr())) != ffi::LUA_OK {
            self.throw();
        }
    }

    /// Pops a function and the arguments above it, calls it, and pushes its results. May raise.
    pub fn call(self, arguments: c_int, results: c_int) {
        api!(lua_call(self, arguments, results));
    }

    /// Like [`Self::call`], but catches an error, leaves it on top and returns its status code. Finalizers may run.
    pub fn try_call(self, arguments: c_int, results: c_int) -> Result<(), c_int> {
        match api!(lua_pcall(self, arguments, results, 0)) {
            ffi::LUA_OK => Ok(()),
            status => Err(status),
        }
    }

    /// Replaces the top `count` strings with their concatenation. May raise.
    pub fn concat(self, count: c_int) {
        api!(lua_concat(self, count));
    }

    /// Raises the value on top as a Lua error.
    pub fn throw(self) -> ! {
        api!(lua_error(self))
    }

    /// Returns the activation record at this level of the call stack. Level 0 is the running function.
    fn frame(self, level: c_int) -> Option<ffi::lua_Debug> {
        // SAFETY: the record is plain C data, for which all zeroes is valid.
        let mut record: ffi::lua_Debug = unsafe { std::mem::zeroed() };
        (api!(lua_getstack(self, level, &mut record)) != 0).then_some(record)
    }

    /// Pushes the chunk name of the function at this level of the call stack. If there is no such level, pushes
    /// nothing and returns false. May raise.
    pub fn push_source(self, level: c_int) -> bool {
        let Some(mut record) = self.frame(level) else { return false };
        api!(lua_getinfo(self, c"S".as_ptr(), &mut record));
        api!(lua_pushstring(self, record.source));
        true
    }

    /// Returns the [address](Self::address_of) of the value in the first local variable at this level of the call
    /// stack. It is zero if the variable cannot be read, and `None` if there is no such level.
    pub fn first_local(self, level: c_int) -> Option<usize> {
        let record = self.frame(level)?;
        if !self.make_room(1) || api!(lua_getlocal(self, &record, 1)).is_null() {
            return Some(0);
        }
        let address = self.address_of(-1);
        self.pop(1);
        Some(address)
    }

    /// Returns the address that identifies an object such as a table, or zero for a value that has none.
    pub fn address_of(self, index: c_int) -> usize {
        api!(lua_topointer(self, index)).addr()
    }

    pub fn push_running_thread(self) {
        api!(lua_pushthread(self));
    }

    /// Returns the stack of the coroutine at `index`, or `None` for any other value.
    ///
    /// The result is only for inspection, and the coroutine must stay on this stack while it is used.
    pub fn thread_at(self, index: c_int) -> Option<Self> {
        let thread = api!(lua_tothread(self, index));
        if thread.is_null() { None } else { Some(Self(thread)) }
    }

    /// Returns the thread's status: `LUA_OK`, `LUA_YIELD`, or the code of the error that ended it.
    pub fn status(self) -> c_int {
        api!(lua_status(self))
    }

    /// Pushes `"file:line: "` for the function at this level of the call stack. May raise.
    pub fn push_position(self, level: c_int) {
        api!(luaL_where(self, level));
    }

    /// Pops a value into a free slot of the registry, and returns the number of the slot. May fail.
    pub fn reference(self) -> c_int {
        api!(luaL_ref(self, REGISTRY))
    }

    /// Puts a slot of the registry on the free list. May fail.
    pub fn unreference(self, slot: c_int) {
        api!(luaL_unref(self, REGISTRY, slot));
    }

    /// Pushes a new Lua thread, and returns it. May raise.
    pub fn push_thread(self) -> *mut ffi::lua_State {
        api!(lua_newthread(self))
    }

    /// Returns whether the host's allocator would grant `size` bytes now. It allocates them and frees them again.
    pub fn could_allocate(self, size: usize) -> bool {
        let mut data = std::ptr::null_mut();
        let allocate = api!(lua_getallocf(self, &mut data));
        // SAFETY: this is Lua's own protocol for allocating a block and freeing it.
        unsafe {
            let block = allocate(data, std::ptr::null_mut(), 0, size);
            !block.is_null() && allocate(data, block, size, 0).is_null()
        }
    }

    /// Calls `lua_gc`. The request must be one that collects nothing, so that no finalizer runs.
    pub fn gc_request(self, request: c_int, argument: c_int) -> c_int {
        api!(lua_gc(self, request, argument))
    }

    /// Returns the size of Lua's heap. From Lua 5.4 on, the result is -1 inside a finalizer.
    pub fn kilobytes_in_use(self) -> c_int {
        self.gc_request(ffi::LUA_GCCOUNT, 0)
    }
}
