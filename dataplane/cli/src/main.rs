//! The `tidemark` binary. The command itself is a library, so that its parsers can be fuzzed.

#![forbid(unsafe_code)]

use tidemark_dpdk::HugeAllocator;

#[global_allocator]
static ALLOCATOR: HugeAllocator = HugeAllocator;

fn main() -> std::process::ExitCode {
    tidemark::main()
}
