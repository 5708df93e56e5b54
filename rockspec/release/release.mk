# The rules for `make release`, which the Makefile includes. They build, pack and test all that a maintainer uploads.

ZIG_VERSION := 0.17.1
ZIGBUILD_VERSION := 0.24.1
ZIG := $(TOOLS)/zig-$(ZIG_VERSION)-$(ZIGBUILD_VERSION)
# Returns the value of a variable of platforms.sh, for the platform in the second argument if there is one.
release_setting = $(shell . rockspec/release/platforms.sh && $(if $(2),describe_platform $(2) &&) echo $$$(1))
RELEASE_PLATFORMS := $(call release_setting,PLATFORMS)
OLDEST_GLIBC := $(call release_setting,OLDEST_GLIBC)
NEWEST_LUAROCKS := 3.13
CONDA_TOOLS := $(TOOLS)/glibc-$(OLDEST_GLIBC)-luarocks-$(NEWEST_LUAROCKS)
OLDEST_RUST := $(shell sed -n 's/^rust-version = "\(.*\)"/\1/p' Cargo.toml)
RELEASE_PACKAGES := python3 python3-venv llvm gcc-aarch64-linux-gnu gcc-mingw-w64-x86-64-win32

.PHONY: release release-tools check-oldest-rust test-release

# The source rock is made from the last commit, and the binaries from the working tree, so the two must be the same.
release:
	@[ -z "$$(git status --porcelain)" ] || { echo "Commit your changes first: a release is of one commit."; exit 2; }
	$(MAKE) --no-print-directory release-tools
	$(MAKE) --jobs=$$(getconf _NPROCESSORS_ONLN) --no-print-directory check-oldest-rust dist \
		$(RELEASE_PLATFORMS:%=build/binaries/%/built)
	rockspec/release/pack
	$(MAKE) --no-print-directory test-release

test-release: $(CONDA_TOOLS)/installed | test-packages
	CONDA_TOOLS=$(CONDA_TOOLS) OLDEST_RUST=$(OLDEST_RUST) spec/release/run

release-tools: test-packages $(CONDA_TOOLS)/installed
	@spec/install-packages $(RELEASE_PACKAGES)
	@command -v rustup >/dev/null || { echo "A release needs rustup, to get Rust for other platforms."; exit 1; }
	rustup target add $(foreach platform,$(RELEASE_PLATFORMS),$(call release_setting,triple,$(platform)))
	rustup toolchain install --no-self-update --profile minimal $(OLDEST_RUST)
	[ -e $(ZIG)/bin/cargo-zigbuild ] || { python3 -m venv $(ZIG) && \
		$(ZIG)/bin/pip install --quiet ziglang==$(ZIG_VERSION) cargo-zigbuild==$(ZIGBUILD_VERSION); }

# The tests need the oldest glibc that we support, and a LuaRocks that knows Lua 5.5. Debian has neither.
$(CONDA_TOOLS)/installed:
	@command -v micromamba >/dev/null || { echo "A release needs micromamba, to get tools for its tests."; exit 1; }
	micromamba create --yes --quiet --prefix $(@D) --channel conda-forge \
		sysroot_linux-64=$(OLDEST_GLIBC) libgcc luarocks=$(NEWEST_LUAROCKS) lua=5.5
	touch $@

check-oldest-rust:
	for v in 51 52 53 54 55; do \
		RUSTFLAGS=-Dwarnings cargo +$(OLDEST_RUST) check --quiet --locked --target-dir target/oldest-rust \
			-p lru-lua -p lru-replay --features lua$$v || exit; \
	done

build/binaries/%/built: Cargo.toml Cargo.lock $(shell find src -type f) \
		$(addprefix rockspec/release/,compile platforms.sh getrandom.c)
	PATH="$(ZIG)/bin:$$PATH" rockspec/release/compile $*
	touch $@
