//! Any text as a script. One that parses is run, so this reaches the stack as well.

#![no_main]

use tidemark_sim::script::{Rigour, Setup, run};

libfuzzer_sys::fuzz_target!(|text: &str| {
    let setup =
        Setup { rigour: Rigour::Lenient, options: &[], configure: &|tcp, _| Ok(tcp.clone()) };
    if let Some(problem) = run(text, &setup).problem {
        assert!((1..=text.lines().count() + 1).contains(&problem.line), "{problem:?}");
        assert!(!problem.text.starts_with("the stack sent a malformed"), "{problem:?}");
    }
});
