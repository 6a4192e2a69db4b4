//! Any text as a configuration or a scenario: it is resolved, or refused in one line.

#![no_main]

libfuzzer_sys::fuzz_target!(|text: &str| {
    // `body_file` reads the file that it names, and TOML can spell that key with escapes.
    let lower = text.to_lowercase();
    if ["file", "\\u", "\\x"].iter().any(|part| lower.contains(part)) {
        return;
    }
    match tidemark::resolve(text) {
        Ok(resolved) => assert!(resolved.is_object()),
        Err(why) => assert!(!why.is_empty() && !why.contains('\n'), "{why:?}"),
    }
});
