//! Any bytes as a capture: they give at least one step, or are refused in one line.

#![no_main]

libfuzzer_sys::fuzz_target!(|capture: &[u8]| {
    match tidemark::import_capture(capture) {
        Ok(toml) => assert!(toml.contains("[[load.step]]\n") && !toml.contains('\r'), "{toml:?}"),
        Err(why) => assert!(!why.is_empty() && !why.contains('\n'), "{why:?}"),
    }
});
