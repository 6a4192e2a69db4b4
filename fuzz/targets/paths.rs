//! Any text as a list of paths and URLs: it gives paths that can be sent, or is refused in one line.

#![no_main]

libfuzzer_sys::fuzz_target!(|text: &str| {
    let can_be_sent =
        |path: &String| path.starts_with('/') && path.bytes().all(|byte| byte.is_ascii_graphic());
    match tidemark::read_paths(text) {
        Ok(paths) => assert!(!paths.is_empty() && paths.iter().all(can_be_sent), "{paths:?}"),
        Err(why) => assert!(!why.is_empty() && !why.contains('\n'), "{why:?}"),
    }
});
