# ARGS goes to the demo or the benchmark, as in: make bench ARGS="--rows rr,crr --rounds 3"
CARGO ?= cargo
TARGET := $(or $(CARGO_TARGET_DIR),target)

.PHONY: run build test bench deb accept soak

run: build
	$(TARGET)/release/tidemark demo $(ARGS)

build:
	@scripts/install-packages build
	$(CARGO) build --locked --release -p tidemark

test:
	@scripts/install-packages test
	$(CARGO) fmt --all --check
	$(CARGO) clippy --locked --workspace --all-targets -- -D warnings
	shellcheck .ci/run $$(grep -rlE '^#!.*\b(ba)?sh\b' scripts)
	RUSTDOCFLAGS="-D warnings" $(CARGO) doc --locked --workspace --no-deps --lib
	$(CARGO) test --locked --workspace --no-fail-fast

bench: build
	@scripts/install-packages bench
	$(CARGO) build --locked --release -p tidemark-bench
	$(TARGET)/release/tidemark-bench --json $(TARGET)/bench.json $(ARGS)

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
