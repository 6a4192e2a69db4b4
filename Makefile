# ARGS goes to the demo or the benchmark, as in: make bench ARGS="--rows rr,crr --rounds 3"
CARGO ?= cargo
TARGET := $(or $(CARGO_TARGET_DIR),target)

.PHONY: run build test bench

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
