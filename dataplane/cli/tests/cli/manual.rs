//! The manual against the code.

use std::collections::BTreeMap;

use serde_json::Value;

use crate::bed::turn;
use crate::process::{Tidemark, file, repository, run, shell};

/// Each leaf of `value`, by its dotted name. A list is a leaf.
fn leaves(prefix: &str, value: &Value, found: &mut BTreeMap<String, Value>) {
    match value.as_object() {
        Some(fields) => fields
            .iter()
            .for_each(|(name, field)| leaves(&format!("{prefix}.{name}"), field, found)),
        None => drop(found.insert(prefix.trim_start_matches('.').to_owned(), value.clone())),
    }
}

fn page(name: &str) -> String {
    std::fs::read_to_string(repository("docs").join(name)).unwrap()
}

#[test]
fn the_reference_lists_every_key_with_its_default_and_no_other() {
    let mut keys = BTreeMap::new();
    let empty = file(b"[tcp]");
    leaves(
        "",
        &serde_json::from_str(&run(&format!("check {}", empty.display())).stdout).unwrap(),
        &mut keys,
    );
    let page = page("configuration.md");
    let (_, reference) = page.split_once("## Keys").unwrap();
    let rows = reference.lines().filter(|line| line.starts_with("| `"));
    let rows: BTreeMap<_, _> = rows
        .map(|row| row.split('|').map(str::trim).collect::<Vec<_>>())
        .map(|cells| (cells[1].trim_matches('`').to_owned(), cells[3]))
        .collect();
    assert_eq!(rows.keys().collect::<Vec<_>>(), keys.keys().collect::<Vec<_>>());
    // A default in code type is exact: giving it changes nothing.
    let exact =
        rows.iter().filter(|(_, default)| default.starts_with('`') && default.ends_with('`'));
    let flags: String =
        exact.map(|(key, default)| format!(" --set {key}={}", default.trim_matches('`'))).collect();
    let mut given = BTreeMap::new();
    leaves(
        "",
        &serde_json::from_str(&run(&format!("check {} {flags}", empty.display())).stdout).unwrap(),
        &mut given,
    );
    keys.retain(|key, default| given[key] != *default);
    assert_eq!(keys, BTreeMap::new());
}

#[test]
fn the_reference_lists_every_flag() {
    let page = page("configuration.md");
    for command in ["demo", "serve", "load", "sim"] {
        let help = run(&format!("{command} --help")).stdout;
        for flag in
            help.split_whitespace().filter(|word| word.starts_with("--") && *word != "--help")
        {
            assert!(page.contains(&format!("`{flag}")), "{flag}");
        }
    }
}

#[test]
fn the_page_on_results_names_every_field() {
    let _turn = turn();
    let mut results =
        Tidemark::start("demo --duration 100ms --pcap run.pcap --set pcap_limit=1k").succeed().json;
    for described_elsewhere in ["config", "server"] {
        results[described_elsewhere].take();
    }
    let (mut fields, page) = (BTreeMap::new(), page("results.md"));
    leaves("", &results, &mut fields);
    let is_named =
        |name: &str| page.contains(&format!("`{name}`")) || page.contains(&format!("`{name}."));
    let missing: Vec<_> = (fields.keys())
        .filter(|name| {
            // A group is named once, and its members by their last part.
            let (group, last) = name.rsplit_once('.').unwrap_or((name, name));
            !(is_named(name) || is_named(group) && is_named(last))
        })
        .collect();
    assert!(missing.is_empty(), "{missing:?}");
}

#[test]
fn each_command_has_a_manual_page() {
    let pages = run("man pages");
    for (name, expected) in [("tidemark", "Exit status"), ("tidemark-load", r"\-\-target")] {
        let page = std::fs::read_to_string(pages.folder.path().join(format!("pages/{name}.1")));
        assert!(page.unwrap().contains(expected), "{name}");
    }
}

#[test]
fn bash_completes_commands_flags_and_kinds() {
    let script = file(run("completions bash").stdout.as_bytes());
    for (words, expected) in
        [("se", "serve"), ("demo --find", "--find-max"), ("load --workload r", "rr recv")]
    {
        let line = format!(
            ". {}; COMP_WORDS=(tidemark {words}); COMP_CWORD=$((${{#COMP_WORDS[@]}} - 1)); \
             _tidemark tidemark ${{COMP_WORDS[-1]}} ${{COMP_WORDS[-2]}}; echo ${{COMPREPLY[*]}}",
            script.display()
        );
        assert_eq!(shell(&format!("bash -c '{line}'")).trim(), expected);
    }
}
