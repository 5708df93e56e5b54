/* A small host for a Lua that is built from source: runs a script with its arguments. */

#include <stdio.h>

#include "lauxlib.h"
#include "lualib.h"

int main(int count, char **arguments) {
    if (count < 2) {
        fprintf(stderr, "usage: %s SCRIPT [ARGUMENT...]\n", arguments[0]);
        return 2;
    }
    lua_State *state = luaL_newstate();
    luaL_openlibs(state);
    int failed = luaL_loadfile(state, arguments[1]) != 0;
    if (!failed) {
        luaL_checkstack(state, count, "too many arguments");
        for (int index = 2; index < count; index++) {
            lua_pushstring(state, arguments[index]);
        }
        failed = lua_pcall(state, count - 2, 0, 0) != 0;
    }
    if (failed) {
        const char *message = lua_tostring(state, -1);
        fprintf(stderr, "%s\n", message ? message : "the error is not a string");
    }
    lua_close(state);
    return failed;
}
