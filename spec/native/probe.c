/* What a host can do and a script cannot: fail allocations, and open other states.
 * Failing or counting Rust's allocations works only when this library is also in LD_PRELOAD. */

#include <malloc.h>
#include <pthread.h>
#include <stdio.h>
#include <string.h>

#include "lauxlib.h"
#include "lualib.h"

enum side { NEITHER, LUA, RUST, LUA_BYTES };

static __thread __attribute__((tls_model("initial-exec"))) struct {
    enum side side;
    long allowed, asked, in_use;
    int inside_lua;
    lua_Alloc allocate;
} trial;

static int refuses(enum side side) {
    return trial.side == side && !trial.inside_lua && ++trial.asked > trial.allowed;
}

extern void *__libc_malloc(size_t), *__libc_realloc(void *, size_t), *__libc_calloc(size_t, size_t);

void *malloc(size_t size) {
    return refuses(RUST) ? NULL : __libc_malloc(size);
}

void *calloc(size_t count, size_t size) {
    return refuses(RUST) ? NULL : __libc_calloc(count, size);
}

void *realloc(void *block, size_t size) {
    return refuses(RUST) ? NULL : __libc_realloc(block, size);
}

static void *allocate(void *data, void *block, size_t old_size, size_t size) {
    long growth = (long)size - (block ? (long)old_size : 0);
    if (trial.side == LUA_BYTES && trial.in_use + growth > trial.asked) {
        trial.asked = trial.in_use + growth;
    }
    /* Lua counts on shrinking never to fail. */
    if (growth > 0 && (refuses(LUA) || (trial.side == LUA_BYTES && trial.in_use + growth > trial.allowed))) {
        return NULL;
    }
    trial.in_use += growth;
    trial.inside_lua = 1;
    block = trial.allocate(data, block, old_size, size);
    trial.inside_lua = 0;
    return block;
}

/* starve(side, allowed, f): calls f, refusing every allocation of that side after the first few.
 * Returns how many were asked for, and the error if f raised one. For "lua bytes" both figures are
 * of bytes in use, as under a quota. */
static int starve(lua_State *state) {
    static const char *const sides[] = {"", "lua", "rust", "lua bytes", NULL};
    enum side side = luaL_checkoption(state, 1, NULL, sides);
    trial.allowed = luaL_checknumber(state, 2);
    trial.asked = trial.in_use = 0;
    lua_settop(state, 3);

    void *data;
    trial.allocate = lua_getallocf(state, &data);
    lua_setallocf(state, allocate, data);
    trial.side = side;
    int failed = lua_pcall(state, 0, 0, 0) != 0;
    trial.side = NEITHER;
    lua_setallocf(state, trial.allocate, data);

    lua_pushinteger(state, trial.asked);
    lua_insert(state, 3);
    return 1 + failed;
}

struct job {
    pthread_t thread;
    const char *source;
    char error[512];
};

static void *run_job(void *argument) {
    struct job *job = argument;
    lua_State *state = luaL_newstate();
    luaL_openlibs(state);
    if (luaL_dostring(state, job->source)) {
        snprintf(job->error, sizeof job->error, "failed: %s", lua_tostring(state, -1));
    }
    lua_close(state);
    return NULL;
}

/* run_in_states(source, threads): runs it in a new state on each of that many threads at once, or
 * in one on this thread. Raises the first error. */
static int run_in_states(lua_State *state) {
    enum { MOST_THREADS = 16 };
    struct job jobs[MOST_THREADS] = {{.source = luaL_checkstring(state, 1)}};
    int threads = luaL_optinteger(state, 2, 0);
    luaL_argcheck(state, threads <= MOST_THREADS, 2, "too many threads");
    if (threads == 0) {
        run_job(jobs);
    }
    for (int index = 0; index < threads; index++) {
        jobs[index].source = lua_tostring(state, 1);
        if (pthread_create(&jobs[index].thread, NULL, run_job, &jobs[index]) != 0) {
            strcpy(jobs[index].error, "cannot start a thread");
            threads = index;
        }
    }
    for (int index = 0; index < threads; index++) {
        pthread_join(jobs[index].thread, NULL);
    }
    for (int index = 0; index < MOST_THREADS; index++) {
        if (jobs[index].error[0]) {
            return luaL_error(state, "%s", jobs[index].error);
        }
    }
    return 0;
}

/* The bytes that malloc has handed out, and those that it holds unused. */
static int heap_bytes(lua_State *state) {
    struct mallinfo2 heap = mallinfo2();
    lua_pushnumber(state, heap.uordblks + heap.hblkhd);
    lua_pushnumber(state, heap.fordblks);
    return 2;
}

int luaopen_probe(lua_State *state) {
    static const luaL_Reg functions[] = {
        {"starve", starve}, {"run_in_states", run_in_states}, {"heap_bytes", heap_bytes}, {NULL, NULL}};
    lua_newtable(state);
    for (const luaL_Reg *function = functions; function->name; function++) {
        lua_pushcfunction(state, function->func);
        lua_setfield(state, -2, function->name);
    }
    return 1;
}
