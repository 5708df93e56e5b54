# make test    every test and linter           make bench   the alternating-range benchmark
# make soak    the long forms of the tests     make suite   the wide benchmark suite
# make fuzz    fuzz the core                   make dist    a source rock and a binary rock
#
# LUA_LRU=path/to/lru.lua adds lua-lru to the benchmarks. LUA_VERSION chooses the binary rock's Lua.

LUA_VERSION ?= 5.1
FUZZ_SECONDS ?= 600
# Outside the checkout, so that it is built once for a machine.
TOOLS ?= $(or $(XDG_CACHE_HOME),$(HOME)/.cache)/lua-lru-rs
CARGO_TARGET_DIR ?= target
export LUA_LRU

VERSIONS := 5.1 5.2 5.3 5.4
TREE := build/tree
HOST = $(shell rustc --print host-tuple)
ROCKSPEC := $(wildcard rockspec/*.rockspec)
RELEASE := $(basename $(notdir $(ROCKSPEC)))
ARCHIVE := $(shell sed -n 's/.*url = "\(.*\)\.tar\.gz".*/\1/p' $(ROCKSPEC))
SOURCES := Cargo.toml Cargo.lock build.rs $(wildcard rockspec/*) $(shell find src lua -type f)
EMMYLUA_VERSION := 0.25.1
EMMYLUA := $(TOOLS)/emmylua-$(EMMYLUA_VERSION)/bin/emmylua_check

BUILD_PACKAGES := gcc libc6-dev luarocks luajit2 $(foreach v,$(VERSIONS),lua$(v)) \
	liblua5.1-0-dev liblua5.2-dev liblua5.3-dev liblua5.4-dev lua-resty-lrucache
TEST_PACKAGES := $(BUILD_PACKAGES) g++ git zip unzip curl valgrind lua-busted lua-check lua-socket lua-redis \
	redis-server haproxy neovim nginx-light libnginx-mod-http-lua lua-resty-core

library = $(TREE)/lib/lua/$(1)/lru/core.so
ALL_LIBRARIES := $(foreach v,$(VERSIONS) 5.5,$(call library,$(v)))
HELPERS := $(foreach v,$(VERSIONS) 5.5,build/helpers/$(v)/probe.so build/helpers/$(v)/neighbour.so)
BENCH_LIBRARIES := $(call library,5.1) $(call library,5.4)

# The builds for each Lua version write the same files, so they take turns.
.NOTPARALLEL:
.PHONY: test soak lint test-rust specs hosts fuzz bench suite dist clean build-packages test-packages

test: lint test-rust specs hosts

soak: export LRU_SOAK = 1
soak: specs fuzz

build-packages:
	@spec/install-packages $(BUILD_PACKAGES)

test-packages:
	@spec/install-packages $(TEST_PACKAGES)

lint: $(EMMYLUA) | test-packages
	cargo fmt --check
	cargo clippy --locked --all-targets --features fuzz -- -D warnings
	for v in 51 52 53 54 55; do cargo clippy --locked --lib --examples --features lua$$v -- -D warnings || exit; done
	luacheck --quiet .
	$(EMMYLUA) --warnings-as-errors --config .emmyrc.json lua

test-rust: | test-packages
	cargo test --locked

specs: $(ALL_LIBRARIES) $(HELPERS) | test-packages
	spec/run

hosts: $(ALL_LIBRARIES) build/bin/lua5.5-32bits | test-packages
	spec/with-rock lua5.3 /usr/bin/busted --output=plainTerminal spec/hosts

# Naming the target keeps the coverage flags away from build scripts.
fuzz: | test-packages
	mkdir -p build/fuzz/corpus
	RUSTFLAGS="-Cpasses=sancov-module -Cllvm-args=-sanitizer-coverage-level=4 \
		-Cllvm-args=-sanitizer-coverage-inline-8bit-counters -Cllvm-args=-sanitizer-coverage-pc-table \
		-Cllvm-args=-sanitizer-coverage-trace-compares" \
	cargo run --locked --profile test --target $(HOST) --example fuzz --features fuzz -- \
		build/fuzz/corpus -artifact_prefix=build/fuzz/ -max_len=2048 -max_total_time=$(FUZZ_SECONDS)

bench: $(BENCH_LIBRARIES)
	spec/with-rock lua5.4 benchmark/alternating.lua

suite: $(BENCH_LIBRARIES)
	spec/with-rock lua5.4 benchmark/suite.lua
	cargo bench --locked --bench core -- --warm-up-time 0.5 --measurement-time 2

dist: | build-packages
	@spec/install-packages git zip unzip
	rm -rf build/dist
	mkdir -p build/dist
	git archive --prefix=$(ARCHIVE)/ --output=build/dist/$(ARCHIVE).tar.gz HEAD
	cp $(ROCKSPEC) build/dist
	cd build/dist && zip -qm $(RELEASE).src.rock $(ARCHIVE).tar.gz $(RELEASE).rockspec
	luarocks --lua-version $(LUA_VERSION) make --pack-binary-rock
	mv $(RELEASE).*.rock build/dist

clean:
	rm -rf build target

$(call library,%): $(SOURCES) | build-packages
	luarocks --lua-version $* --tree $(TREE) make

# Debian has no Lua 5.5 and its LuaRocks does not know it, so this does by hand what the rock does.
$(call library,5.5): $(SOURCES) build/bin/lua5.5
	build/bin/lua5.5 rockspec/build.lua
	mkdir -p $(@D) $(TREE)/share/lua/5.5
	cp -r lua/. $(TREE)/share/lua/5.5
	cp build/rock/core.so $@

# With assertions on the C API, which Debian's runtimes lack.
build/bin/lua5.5: spec/native/lua55.c Cargo.lock | build-packages
	mkdir -p $(@D) build/include
	ln -sfn "$$(cargo metadata --locked --format-version 1 --filter-platform $(HOST) \
		| grep -o '[^"]*/lua-src-[^/"]*/Cargo.toml"' | sed 's/Cargo.toml"//;q')"lua-5.5.* build/include/lua5.5
	$(CC) -O2 -g -DLUA_USE_LINUX -DLUA_USE_APICHECK -Ibuild/include/lua5.5 -rdynamic -o $@ $< build/include/lua5.5/*.c -lm -ldl

build/bin/lua5.5-32bits: build/bin/lua5.5
	$(CC) -DLUA_USE_LINUX -DLUA_32BITS -Ibuild/include/lua5.5 -rdynamic -o $@ spec/native/lua55.c build/include/lua5.5/*.c -lm -ldl

build/helpers/%/probe.so: spec/native/probe.c build/bin/lua5.5
	mkdir -p $(@D)
	$(CC) -O1 -g -Wall -Werror -shared -fPIC -pthread -Ibuild/include/lua$* -I/usr/include/lua$* -o $@ $<

build/helpers/%/neighbour.so: spec/native/neighbour.rs Cargo.lock
	mkdir -p $(@D)
	cargo build --locked --example neighbour --features lua$(subst .,,$*)
	cp $(CARGO_TARGET_DIR)/debug/examples/libneighbour.so $@

$(EMMYLUA):
	cargo install --locked --debug --root $(dir $(@D)) emmylua_check --version $(EMMYLUA_VERSION)
