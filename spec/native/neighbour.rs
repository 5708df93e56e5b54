//! Another mlua module, with registry keys of its own, to share a state with the cache.

use mlua::prelude::*;

struct Holder(Option<LuaRegistryKey>);

impl LuaUserData for Holder {
    fn add_methods<M: LuaUserDataMethods<Self>>(methods: &mut M) {
        methods.add_method_mut("release", |lua, holder, ()| {
            let key = holder.0.take().ok_or_else(|| LuaError::runtime("already released"))?;
            let value: LuaValue = lua.registry_value(&key)?;
            lua.remove_registry_value(key)?;
            Ok(value)
        });
    }
}

#[mlua::lua_module]
fn neighbour(lua: &Lua) -> LuaResult<LuaFunction> {
    lua.create_function(|lua, value: LuaValue| Ok(Holder(Some(lua.create_registry_value(value)?))))
}
