//! docs/conformance.md is complete and names only tests that run, and docs/limits.md only keys and
//! counters that exist.

mod check;

use std::collections::BTreeSet;
use std::fs;
use std::path::{Path, PathBuf};

use check::{Rows, faults, quoted, tests_in};
use tidemark_stack::Stats;

/// The counts are of the word MUST in each section, less where an RFC only quotes it: in its
/// definitions, and in §4 of RFC 9768.
#[rustfmt::skip]
const RFCS: [(&str, Rows); 6] = [
    ("RFC 9293", Rows::Labelled(&[("MUST", 69), ("SHLD", 31)])),
    ("RFC 9768", Rows::Counted(&[
        ("3.1.1", 7), ("3.1.2", 8), ("3.1.3", 4), ("3.1.4.1", 1), ("3.1.5", 11),
        ("3.2", 3), ("3.2.2", 3), ("3.2.2.1", 7), ("3.2.2.2", 5), ("3.2.2.3", 4), ("3.2.2.4", 1),
        ("3.2.2.5.1", 5), ("3.2.3", 4), ("3.2.3.1", 1), ("3.2.3.2.1", 2), ("3.2.3.2.3", 1),
        ("3.2.3.2.4", 2), ("3.2.3.2.5", 2), ("3.2.3.3", 2), ("3.3.2", 1),
    ])),
    ("RFC 8985", Rows::Counted(&[
        ("3.3.2", 1), ("4", 3), ("7.3", 5), ("7.4.2", 1), ("9.2", 1), ("9.3", 2),
    ])),
    ("RFC 8961", Rows::Counted(&[("2", 1), ("4", 6)])),
    ("RFC 5961", Rows::Counted(&[("3.2", 5), ("4.2", 3), ("5.2", 2)])),
    ("RFC 7413", Rows::Counted(&[
        ("2", 1), ("4.1.1", 2), ("4.1.3", 1), ("4.1.3.1", 1), ("4.2", 3), ("4.2.1", 1), ("4.2.2", 2),
        ("6.1", 2),
    ])),
];

fn dataplane() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("..")
}

fn page(name: &str) -> String {
    fs::read_to_string(dataplane().join("../docs").join(name)).unwrap()
}

/// The tests under `directory`, but for those in a file that no `mod` line brings in.
fn tests_under(directory: &Path) -> BTreeSet<String> {
    let roots = ["lib.rs", "main.rs", "mod.rs"].map(|name| directory.join(name));
    let root = roots.iter().find_map(|path| fs::read_to_string(path).ok());
    let mut tests = BTreeSet::new();
    for path in fs::read_dir(directory).unwrap().map(|entry| entry.unwrap().path()) {
        let declaration = format!("mod {};", path.file_stem().unwrap().display());
        let declares = |line: &str| line.ends_with(&declaration) && !line.starts_with("//");
        if !roots.contains(&path) && root.as_ref().is_some_and(|it| !it.lines().any(declares)) {
            continue;
        }
        if path.is_dir() {
            tests.extend(tests_under(&path));
        } else if path.extension().is_some_and(|extension| extension == "rs") {
            tests.extend(tests_in(&fs::read_to_string(&path).unwrap()));
        }
    }
    tests
}

#[test]
fn the_ledger_has_every_requirement_and_names_only_tests_that_run() {
    let faults = faults(&page("conformance.md"), &RFCS, &tests_under(&dataplane()));
    assert!(faults.is_empty(), "docs/conformance.md:\n{}", faults.join("\n"));
}

#[test]
fn the_page_on_limits_names_only_keys_and_counters_that_exist() {
    let (limits, keys) = (page("limits.md"), page("configuration.md"));
    let is_counter = |name| Stats::default().iter().any(|(it, _)| it == name);
    let unknown: Vec<_> = quoted(&limits)
        .filter(|name| !is_counter(*name) && !keys.contains(&format!("`{name}`")))
        .collect();
    assert!(unknown.is_empty(), "{unknown:?}");
}

#[test]
fn the_ledger_fails_without_any_one_of_its_requirements() {
    let (page, tests) = (page("conformance.md"), tests_under(&dataplane()));
    let is_requirement = |row: &&str| {
        row.strip_prefix("| ").is_some_and(|rest| {
            rest.starts_with(char::is_numeric)
                || ["MUST-", "SHLD-"].iter().any(|it| rest.starts_with(it))
        })
    };
    let rows: Vec<_> = page.lines().filter(is_requirement).collect();
    assert_eq!(rows.len(), 100 + 74 + 13 + 7 + 10 + 13);
    for row in rows {
        let without = page.replacen(&format!("{row}\n"), "", 1);
        assert!(faults(&without, &RFCS, &tests).iter().any(|it| it.contains("needs")), "{row}");
    }
}

#[test]
fn each_kind_of_fault_is_named() {
    let faults = |rows: &str| {
        let page = format!("# Title\n\n## RFC 1\n\n| label | what | how |\n|---|---|---|\n{rows}");
        faults(&page, &[("RFC 1", Rows::Labelled(&[("MUST", 1)]))], &["real".into()].into())
    };
    let good = "| MUST-1 | Work. | `real` |\n";
    assert!(faults(good).is_empty());
    assert!(faults("| MUST-1 | Work. | **Departs**: see `tcp.ecn`. |").is_empty());
    for (rows, fault) in [
        ("", "MUST-1 has 0 rows and needs 1"),
        (&good.repeat(2), "MUST-1 has 2 rows and needs 1"),
        (&format!("{good}| MUST-2 | Rest. | `real` |"), "MUST-2 is no requirement"),
        ("| MUST-1 | Work. | `real`, `gone` |", "MUST-1 names gone, which is no test that runs"),
        ("| MUST-1 | Work. | It does. |", "MUST-1 has neither a test nor a reason"),
        ("| MUST-1 | Work. | **Departs**: |", "MUST-1 has neither a test nor a reason"),
        ("| MUST-1 | | `real` |", "MUST-1 lacks a cell"),
    ] {
        assert_eq!(faults(rows), [format!("RFC 1: {fault}")]);
    }
}

#[test]
fn a_helper_an_ignored_test_and_one_in_a_comment_do_not_count() {
    let source = [
        "#[test]\n/// Why.\n#[should_panic]\nfn first() {}",
        "#[track_caller]\nfn helper() {}",
        "#[test]\n#[ignore = \"slow\"]\nfn ignored() {}",
        "// #[test]\n// fn commented() {}",
        "proptest! {\n    #[test]\n    fn second(n in 0..1) {}\n}",
    ];
    assert_eq!(tests_in(&source.join("\n")), ["first", "second"]);
}

#[test]
fn a_test_in_a_file_that_is_not_compiled_does_not_count() {
    let directory = Path::new(env!("CARGO_TARGET_TMPDIR")).join("ledger");
    fs::create_dir_all(&directory).unwrap();
    fs::write(directory.join("mod.rs"), "mod used;\n// mod unused;\n").unwrap();
    for name in ["used", "unused"] {
        fs::write(directory.join(format!("{name}.rs")), format!("#[test]\nfn {name}() {{}}"))
            .unwrap();
    }
    assert_eq!(tests_under(&directory), ["used".into()].into());
}
