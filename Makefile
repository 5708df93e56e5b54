# make check     the quick tests, after an edit   make bench   the alternating-range benchmark
# make test      every test and linter            make suite   the wide benchmark suite
# make soak      the long forms of the tests      make peers   fetch, Redis and the shared cache, in nginx
# make cross     the specs on other platforms     make fuzz    fuzz the core and the readers
# make release   build and test every package     make dist    only the source rock
# make compare BASE=commit   the speed against that commit
#
# LUA_LRU=path/to/lru.lua, and MLCACHE= and RESTY_LOCK=path/to/checkout, add those to the benchmarks.
# For dist and release, SOURCE_URL, perhaps with SOURCE_TAG, adds a rockspec to publish.

FUZZ_SECONDS ?= 300
# Outside the checkout, so that it is built once for a machine.
TOOLS ?= $(or $(XDG_CACHE_HOME),$(HOME)/.cache)/lua-lru-rs
CARGO_TARGET_DIR ?= target
export LUA_LRU MLCACHE RESTY_LOCK

COMMA := ,
VERSIONS := 5.1 5.2 5.3 5.4
TREE := build/tree
HOST = $(shell rustc --print host-tuple)
ROCKSPEC := $(wildcard rockspec/*.rockspec)
RELEASE := $(basename $(notdir $(ROCKSPEC)))
ARCHIVE := $(shell sed -n 's/.*url = "\(.*\)\.tar\.gz".*/\1/p' $(ROCKSPEC))
SOURCES := Cargo.toml Cargo.lock $(wildcard rockspec/*.*) $(shell find src lua -type f)
EMMYLUA_VERSION := 0.25.1
EMMYLUA := $(TOOLS)/emmylua-$(EMMYLUA_VERSION)/bin/emmylua_check

BUILD_PACKAGES := gcc libc6-dev luarocks luajit2 $(foreach v,$(VERSIONS),lua$(v)) \
	liblua5.1-0-dev liblua5.2-dev liblua5.3-dev liblua5.4-dev lua-resty-lrucache
TEST_PACKAGES := $(BUILD_PACKAGES) g++ git zip unzip valgrind lua-busted lua-check lua-socket lua-redis \
	redis-server haproxy neovim nginx-light libnginx-mod-http-lua lua-resty-core lua-nginx-redis \
	lua-cjson lua-cqueues lua-sec openssl tarantool love musl-tools

library = $(TREE)/lib/lua/$(1)/lru/core.so
ALL_LIBRARIES := $(foreach v,$(VERSIONS) 5.5,$(call library,$(v)))
HELPERS := $(foreach v,$(VERSIONS) 5.5,build/helpers/$(v)/probe.so build/helpers/$(v)/neighbour.so)
BENCH_LIBRARIES := $(call library,5.1) $(call library,5.4)

.PHONY: check test soak cross lint lint-lua lint-rust test-rust built specs hosts fuzz bench suite peers compare \
	dist clean build-packages test-packages

# Most builds wait for their turn, so a limit on jobs would leave cores idle.
# The rock's take longest, so the others run under nice.
test: test-packages
	$(MAKE) --jobs --output-sync=target --no-print-directory built lint test-rust
	$(MAKE) --jobs=2 --output-sync=target --no-print-directory specs hosts

check: $(BENCH_LIBRARIES) | test-packages
	cargo fmt --all --check
	luacheck --quiet .
	FOLDERS="cache safety loading shared" spec/run luajit lua5.4

soak: export LRU_SOAK = 1
soak: test-packages
	$(MAKE) --jobs=2 --no-print-directory specs fuzz
	cargo test --locked --test shared
	spec/with-rock lua5.3 /usr/bin/busted --output=plainTerminal spec/hosts/redis_network_spec.lua

cross: test-packages
	spec/cross/run

build-packages:
	@spec/install-packages $(BUILD_PACKAGES)

test-packages:
	@spec/install-packages $(TEST_PACKAGES)

lint: lint-lua lint-rust

lint-lua: $(EMMYLUA) | test-packages
	luacheck --quiet .
	$(EMMYLUA) --warnings-as-errors --config .emmyrc.json lua

lint-rust: | test-packages
	cargo fmt --all --check
	nice cargo clippy --locked --all-targets --features fuzz -- -D warnings
	for v in 51 52 53 54 55; do \
		nice cargo clippy --locked -p lru-lua --lib --example neighbour --features lua$$v -- -D warnings || exit; \
	done
	RUSTDOCFLAGS=-Dwarnings nice cargo doc --locked --workspace --no-deps --document-private-items --features lua51

test-rust: | test-packages
	nice cargo test --locked

built: $(ALL_LIBRARIES) $(HELPERS) build/bin/lua5.5-32bits

specs: built | test-packages
	spec/run

hosts: built | test-packages
	spec/with-rock lua5.3 /usr/bin/busted --output=plainTerminal spec/hosts

# Naming the target keeps the coverage flags away from build scripts.
FUZZERS := fuzz fuzz-logs

# The readers of logs start from a line of each format.
fuzz: | test-packages
	mkdir -p $(FUZZERS:%=build/%/corpus)
	cut -f 2- spec/replay/log_formats.tsv | split -l 1 - build/fuzz-logs/corpus/format-
	for fuzzer in $(FUZZERS); do \
		RUSTFLAGS="-Cpasses=sancov-module -Cllvm-args=-sanitizer-coverage-level=4 \
			-Cllvm-args=-sanitizer-coverage-inline-8bit-counters -Cllvm-args=-sanitizer-coverage-pc-table \
			-Cllvm-args=-sanitizer-coverage-trace-compares" \
		cargo run --locked --profile test --target $(HOST) --example $$fuzzer \
			--features fuzz,libfuzzer-sys/link_libfuzzer -- build/$$fuzzer/corpus \
			-artifact_prefix=build/$$fuzzer/ -max_len=2048 -max_total_time=$(FUZZ_SECONDS) || exit; \
	done

bench: $(BENCH_LIBRARIES)
	spec/with-rock lua5.4 benchmark/alternating.lua

suite: $(BENCH_LIBRARIES)
	spec/with-rock lua5.4 benchmark/suite.lua
ifndef CASES
	cargo bench --locked --bench core -- --warm-up-time 0.5 --measurement-time 2
endif

peers: $(BENCH_LIBRARIES) | test-packages
	spec/with-rock lua5.4 benchmark/peers.lua

BASE_FOLDER = build/compare/$(shell git rev-parse --verify --quiet '$(BASE)^{commit}')

compare: $(BENCH_LIBRARIES)
	@[ $(BASE_FOLDER) != build/compare/ ] || { echo "BASE must name a commit: make compare BASE=HEAD~1"; exit 2; }
	@$(MAKE) --no-print-directory $(BASE_FOLDER)/built
	spec/with-rock lua5.4 benchmark/compare.lua $(BASE_FOLDER)/tree

# All bases share a target folder, so the files must look new to cargo.
build/compare/%/built:
	mkdir -p $(@D)
	git archive $* | tar -x --touch -C $(@D)
	cd $(@D) && for v in 5.1 5.4; do CARGO_TARGET_DIR=../target luarocks --lua-version $$v --tree tree make || exit; done
	touch $@

dist: | build-packages
	@spec/install-packages git zip unzip
	rm -rf build/dist
	mkdir -p build/dist
	git archive --prefix=$(ARCHIVE)/ --output=build/dist/$(ARCHIVE).tar.gz HEAD
	cp $(ROCKSPEC) build/dist
	cd build/dist && zip -qm $(RELEASE).src.rock $(ARCHIVE).tar.gz $(RELEASE).rockspec
ifdef SOURCE_URL
	sed 's|^    url = .*|    url = "$(subst &,\&,$(SOURCE_URL))",$(if $(SOURCE_TAG), tag = "$(SOURCE_TAG)"$(COMMA))|; /^-- .luarocks make/,+1d' \
		$(ROCKSPEC) >build/dist/$(RELEASE).rockspec
endif

include rockspec/release/release.mk

clean:
	rm -rf build target

# The builds for each Lua version write the same files, so they take turns.
IN_TURN := mkdir -p build && flock build/lock

$(call library,%): $(SOURCES) | build-packages
	$(IN_TURN) luarocks --lua-version $* --tree $(TREE) make

# Debian has no Lua 5.5 and its LuaRocks does not know it, so this does by hand what the rock does.
$(call library,5.5): $(SOURCES) build/bin/lua5.5
	mkdir -p $(@D) $(TREE)/share/lua/5.5
	cp -r lua/. $(TREE)/share/lua/5.5
	$(IN_TURN) sh -c 'build/bin/lua5.5 rockspec/build.lua && cp build/rock/core.so $@'

# With assertions on the C API, which Debian's runtimes lack.
build/bin/lua5.5: spec/native/host.c Cargo.lock | build-packages
	mkdir -p $(@D) build/include
	ln -sfn "$$(spec/crate-folder lua-src)"/lua-5.5.* build/include/lua5.5
	$(CC) -O2 -g -DLUA_USE_LINUX -DLUA_USE_APICHECK -Ibuild/include/lua5.5 -rdynamic -o $@ $< build/include/lua5.5/*.c -lm -ldl

build/bin/lua5.5-32bits: build/bin/lua5.5
	$(CC) -DLUA_USE_LINUX -DLUA_32BITS -Ibuild/include/lua5.5 -rdynamic -o $@ spec/native/host.c build/include/lua5.5/*.c -lm -ldl

build/helpers/%/probe.so: spec/native/probe.c spec/native/states.h build/bin/lua5.5
	mkdir -p $(@D)
	$(CC) -O1 -g -Wall -Werror -shared -fPIC -pthread -Ibuild/include/lua$* -I/usr/include/lua$* -o $@ $<

build/helpers/%/neighbour.so: spec/native/neighbour.rs Cargo.lock
	mkdir -p $(@D)
	flock build/helpers/lock sh -c 'nice cargo build --locked -p lru-lua --example neighbour \
		--features lua$(subst .,,$*) && cp $(CARGO_TARGET_DIR)/debug/examples/libneighbour.so $@'

$(EMMYLUA):
	CARGO_PROFILE_DEV_DEBUG=false nice cargo install --locked --debug --root $(dir $(@D)) emmylua_check --version $(EMMYLUA_VERSION)
