//! The scripts in the folders beside this file.

use std::fs;
use std::path::{Path, PathBuf};

use crate::{run, run_texts};

fn scripts() -> Vec<PathBuf> {
    let list = |folder: &Path| fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path());
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/script");
    list(&root).filter(|path| path.is_dir()).flat_map(|topic| list(&topic)).collect()
}

/// A note would mean a segment that no line expected, or a setting that was not made.
fn assert_all_pass_without_notes(flags: &str) {
    let scripts = scripts();
    assert!(scripts.len() >= 200, "only {} scripts were found", scripts.len());
    let outcome = run(flags, &scripts);
    let rest: Vec<_> =
        outcome.text.lines().filter(|line| !line.ends_with(".pkt: passed")).collect();
    assert!(rest == [format!("{0} of {0} passed", scripts.len())], "{}", rest.join("\n"));
    assert_eq!(outcome.status, 0);
}

#[test]
fn every_script_passes_over_ipv4() {
    assert_all_pass_without_notes("");
}

#[test]
fn every_script_passes_over_ipv6() {
    assert_all_pass_without_notes("--ip-version ipv6 --mtu 1520");
}

/// `line` with the number after `marker` off by one.
fn bump(line: &str, marker: &str) -> Option<String> {
    let (before, after) = line.split_once(marker)?;
    let rest = after.trim_start_matches(|c: char| c.is_ascii_digit());
    let number: u32 = after[..after.len() - rest.len()].parse().ok()?;
    Some(format!("{before}{marker}{}{rest}", number ^ 1))
}

#[test]
fn every_number_in_an_expected_segment_counts() {
    let mut mutants = Vec::new();
    for script in scripts() {
        let text = fs::read_to_string(script).unwrap();
        let lines: Vec<_> = text.lines().collect();
        let is_expected = |line: &&str| line.split_whitespace().nth(1) == Some(">");
        for (at, line) in lines.iter().copied().enumerate().filter(|(_, line)| is_expected(line)) {
            let markers = [" ack ", " win ", " urg ", "mss ", "wscale ", "sack ", "ecr ", "ceb "];
            for wrong in markers.iter().filter_map(|marker| bump(line, marker)) {
                let script = [&lines[..at], &[&wrong[..]], &lines[at + 1..]].concat().join("\n");
                mutants.push((at + 1, script));
            }
        }
    }
    assert!(mutants.len() > 500);
    let outcome = run_texts("", &mutants.iter().map(|(_, text)| text).collect::<Vec<_>>());
    for (index, (line, text)) in mutants.iter().enumerate() {
        let verdict = format!("{index}.pkt:{line}: failed: ");
        assert!(outcome.text.lines().any(|it| it.starts_with(&verdict)), "line {line} of\n{text}");
    }
}

#[test]
fn the_manuals_example_passes() {
    let page = Path::new(env!("CARGO_MANIFEST_DIR")).join("../../docs/scripts.md");
    let page = fs::read_to_string(page).unwrap();
    let example = page.split("```").find(|block| block.starts_with("\n//")).unwrap();
    assert_eq!(run_texts("", &[example]).text, "0.pkt: passed\n1 of 1 passed\n");
}
