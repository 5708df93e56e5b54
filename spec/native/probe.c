/* What a host can do and a script cannot: fail allocations, open other states, fork, and set clocks.
 * Rust's allocations and clocks obey only when this library is also in LD_PRELOAD. */

#include <malloc.h>
#include <signal.h>
#include <stdio.h>
#include <string.h>
#include <sys/syscall.h>
#include <sys/wait.h>
#include <time.h>
#include <unistd.h>

#include "states.h"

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

/* The bytes that malloc has handed out, and those that it holds unused. */
static int heap_bytes(lua_State *state) {
    struct mallinfo2 heap = mallinfo2();
    lua_pushnumber(state, heap.uordblks + heap.hblkhd);
    lua_pushnumber(state, heap.fordblks);
    return 2;
}

static struct {
    int frozen, signal_on_read;
    long long awake, boot, wall, coarse;
} clocks = {0, 0, 1e12, 1e12, 1e18, 1e18};

int clock_gettime(clockid_t clock, struct timespec *time) {
    if (clocks.signal_on_read) {
        raise(clocks.signal_on_read);
    }
    if (!clocks.frozen) {
        return syscall(SYS_clock_gettime, clock, time);
    }
    long long now = clock == CLOCK_BOOTTIME ? clocks.boot
        : clock == CLOCK_REALTIME           ? clocks.wall
        : clock == CLOCK_REALTIME_COARSE    ? clocks.coarse
                                            : clocks.awake;
    *time = (struct timespec){now / 1000000000, now % 1000000000};
    return 0;
}

static int freeze_clocks(lua_State *state) {
    clocks.frozen = 1;
    return 0;
}

/* move_clocks(how, seconds) */
static int move_clocks(lua_State *state) {
    enum { RUN, BETWEEN_TICKS, SLEEP, WALL };
    static const char *const ways[] = {"run", "between ticks", "sleep", "wall", NULL};
    int how = luaL_checkoption(state, 1, NULL, ways);
    long long step = luaL_checknumber(state, 2) * 1e9;
    clocks.wall += step;
    clocks.boot += how <= SLEEP ? step : 0;
    clocks.awake += how <= BETWEEN_TICKS ? step : 0;
    clocks.coarse = how == BETWEEN_TICKS ? clocks.coarse : clocks.wall;
    return 0;
}

static int signal_named(lua_State *state, int index) {
    static const char *const names[] = {"kill", "stop", "continue", NULL};
    return (int[]){SIGKILL, SIGSTOP, SIGCONT}[luaL_checkoption(state, index, NULL, names)];
}

/* signal_at_clock(name): this process gets the signal whenever it reads a clock. */
static int signal_at_clock(lua_State *state) {
    clocks.signal_on_read = signal_named(state, 1);
    return 0;
}

/* spawn(f): calls f in a forked process, and returns its id. */
static int spawn(lua_State *state) {
    fflush(NULL);
    pid_t child = fork();
    if (child == 0) {
        /* So that none outlives a test that has failed. */
        alarm(600);
        int failed = lua_pcall(state, 0, 0, 0);
        if (failed) {
            fprintf(stderr, "a child failed: %s\n", lua_tostring(state, -1));
        }
        _exit(failed);
    }
    lua_pushinteger(state, child);
    return child > 0 ? 1 : luaL_error(state, "cannot fork");
}

/* signal(id, name) */
static int send_signal(lua_State *state) {
    pid_t child = luaL_checkinteger(state, 1);
    luaL_argcheck(state, child > 0, 1, "not a child");
    kill(child, signal_named(state, 2));
    return 0;
}

/* wait(id): "done", "failed", "killed" or "stopped". */
static int wait_for(lua_State *state) {
    int status = 0;
    if (waitpid(luaL_checkinteger(state, 1), &status, WUNTRACED) < 0) {
        return luaL_error(state, "no such child");
    }
    int killed = WIFSIGNALED(status) && WTERMSIG(status) == SIGKILL;
    lua_pushstring(state, status == 0 ? "done" : WIFSTOPPED(status) ? "stopped" : killed ? "killed" : "failed");
    return 1;
}

static int sleep_for(lua_State *state) {
    usleep(luaL_checknumber(state, 1) * 1e6);
    return 0;
}

#if LUA_VERSION_NUM >= 503
static void yield_if_possible(lua_State *state, lua_Debug *record) {
    (void)record;
    if (lua_isyieldable(state)) {
        lua_yield(state, 0);
    }
}
#endif

/* suspend_after(thread, count): makes a coroutine yield after every so many instructions, as HAProxy does.
 * It does nothing before Lua 5.3, which HAProxy needs too. */
static int suspend_after(lua_State *state) {
    luaL_checktype(state, 1, LUA_TTHREAD);
#if LUA_VERSION_NUM >= 503
    /* With a count of one, a coroutine would yield again before it has done anything. */
    lua_sethook(lua_tothread(state, 1), yield_if_possible, LUA_MASKCOUNT, 1 + luaL_checkinteger(state, 2));
#endif
    return 0;
}

int luaopen_probe(lua_State *state) {
    static const luaL_Reg functions[] = {
        {"starve", starve}, {"run_in_states", run_in_states}, {"heap_bytes", heap_bytes},
        {"freeze_clocks", freeze_clocks}, {"move_clocks", move_clocks}, {"signal_at_clock", signal_at_clock},
        {"spawn", spawn}, {"signal", send_signal}, {"wait", wait_for}, {"sleep", sleep_for},
        {"suspend_after", suspend_after}, {NULL, NULL}};
    lua_newtable(state);
    lua_pushlightuserdata(state, NULL);
    lua_setfield(state, -2, "null");
    for (const luaL_Reg *function = functions; function->name; function++) {
        lua_pushcfunction(state, function->func);
        lua_setfield(state, -2, function->name);
    }
    return 1;
}
