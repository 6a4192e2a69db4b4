# ARGS goes to the demo or the benchmark, as in: make bench ARGS="--rows rr,crr --rounds 3"
CARGO ?= cargo
TARGET := $(or $(CARGO_TARGET_DIR),target)
# The commit that `make compat` holds the library crates to.
RELEASED := 5aad8c9
# Release builds use AVX2 and BMI2 where this processor has them. CPU= builds for any processor.
CPU ?= $(shell grep -qw avx2 /proc/cpuinfo && grep -qw bmi2 /proc/cpuinfo && echo x86-64-v3)
RELEASE_FLAGS = RUSTFLAGS="$(strip $(RUSTFLAGS) $(if $(CPU),-C target-cpu=$(CPU)))"
RELEASE = $(RELEASE_FLAGS) $(CARGO)

.PHONY: pgo bench-pairs run build test compat test-sanitized instructions bench-scale test-linux7 test-nic bench bench-offloads bench-loss bench-recovery test-paths deb accept soak fuzz

run: build
	$(TARGET)/release/tidemark demo $(ARGS)

build:
	@scripts/install-packages build
	$(RELEASE) build --locked --release -p tidemark

# A profile-guided build. It needs llvm-profdata.
pgo:
	@scripts/install-packages build
	$(RELEASE_FLAGS) CARGO="$(CARGO)" scripts/pgo $(TARGET)

test: fuzz/Cargo.lock
	@scripts/install-packages test
	$(CARGO) fmt --all --check
	$(CARGO) clippy --locked --workspace --all-targets -- -D warnings
	$(CARGO) fmt --manifest-path fuzz/Cargo.toml --check
	$(CARGO) clippy --manifest-path fuzz/Cargo.toml --target-dir $(TARGET) --no-default-features -- -D warnings
	shellcheck .ci/run $$(grep -rlE '^#!.*\b(ba)?sh\b' scripts)
	RUSTDOCFLAGS="-D warnings" $(CARGO) doc --locked --workspace --no-deps --lib
	$(CARGO) test --locked --workspace --no-fail-fast
	$(MAKE) instructions

# Fails if the public API of a library crate has changed in a way that breaks the release's users.
compat:
	@scripts/install-packages build
	CARGO="$(CARGO)" scripts/compat $(RELEASED)

# Fails if a unit of work takes over 5% more instructions than recorded. ARGS=--record records them.
instructions:
	@scripts/install-packages test
	$(RELEASE) build --locked --release -p tidemark-bench --bin costs --bin recovery-cost
	$(TARGET)/release/costs $(ARGS)

# The DPDK wrappers' tests under AddressSanitizer, which a stable compiler offers only when so asked.
test-sanitized:
	@scripts/install-packages test
	RUSTC_BOOTSTRAP=1 RUSTFLAGS=-Zsanitizer=address ASAN_OPTIONS=detect_leaks=0 \
		$(CARGO) test --locked -p tidemark-dpdk --tests --no-fail-fast --target $$(rustc --print host-tuple)

# These two boot a guest in QEMU, and need root. What they download stays in $(TARGET)/tmp.
test-linux7:
	@scripts/install-packages guest
	scripts/unpack-debian linux7 $(TARGET)/tmp/linux7
	$(CARGO) test --locked -p tidemark --test cli linux7:: -- --ignored --nocapture

test-nic:
	@scripts/install-packages guest
	scripts/unpack-debian linux7 $(TARGET)/tmp/linux7
	scripts/unpack-debian qemu10 $(TARGET)/tmp/qemu10
	$(CARGO) test --locked -p tidemark --test cli qemu::$(ARGS) -- --ignored --nocapture

bench: build
	@scripts/install-packages bench
	$(RELEASE) build --locked --release -p tidemark-bench
	$(TARGET)/release/tidemark-bench --json $(TARGET)/bench.json $(ARGS)

# Ratios from contenders that take turns. PAIRS picks among them, as in: make bench-pairs PAIRS=http,send
bench-pairs:
	$(MAKE) bench ARGS="--pairs $(PAIRS) $(ARGS)"

bench-scale: build
	@scripts/install-packages bench
	$(RELEASE) run --locked --release -p tidemark-bench --bin scale -- $(ARGS)

bench-offloads:
	$(MAKE) bench ARGS="--rows send-virtio,send-tap,http-virtio $(ARGS)"

bench-loss: build
	@scripts/install-packages test
	$(RELEASE) run --locked --release -p tidemark-bench --bin loss -- $(ARGS)

bench-recovery:
	$(RELEASE) run --locked --release -p tidemark-bench --bin recovery-cost

PATHS ?= 100000
test-paths:
	TIDEMARK_SIM_PATHS=$(PATHS) $(CARGO) test --locked -p tidemark-sim --test paths random::

# A package must run on other machines too.
deb: CPU =
deb: build
	@scripts/build-deb $(TARGET)/release/tidemark $(TARGET)

# Tests that CI leaves out, run one at a time on the release binary. ARGS picks among them by name.
OUTSIDE_CI = CI=true TIDEMARK=$(abspath $(TARGET))/release/tidemark \
	$(CARGO) test --locked -p tidemark --test cli -- --ignored --nocapture --test-threads 1

accept: build
	@scripts/install-packages accept
	$(OUTSIDE_CI) accept::$(ARGS)

SOAK ?= 20min
soak: build
	@scripts/install-packages test
	SOAK=$(SOAK) $(OUTSIDE_CI) soak::

# Each target runs for FUZZ seconds. ARGS picks among them, as in: make fuzz FUZZ=60 ARGS=connection
FUZZ ?= 600
fuzz: fuzz/Cargo.lock
	@scripts/install-packages build
	scripts/fuzz $(FUZZ) $(ARGS)

# The fuzz targets are a workspace of their own, held to the versions of the main one.
fuzz/Cargo.lock: Cargo.lock
	cp $< $@
