#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| tidemark_fuzz::http2::run(bytes));
