//! What can be wrong with the ledger, as pure functions of its text.

use std::collections::BTreeSet;

/// What an RFC's table must hold.
#[derive(Clone, Copy)]
pub enum Rows {
    /// One for each label, from `NAME-1` up to the number given.
    Labelled(&'static [(&'static str, usize)]),
    /// So many for each section.
    Counted(&'static [(&'static str, usize)]),
}

impl Rows {
    /// Each first cell, with the number of rows that begin with it.
    fn expected(self) -> Vec<(String, usize)> {
        match self {
            Rows::Labelled(labels) => (labels.iter())
                .flat_map(|(name, last)| (1..=*last).map(move |n| (format!("{name}-{n}"), 1)))
                .collect(),
            Rows::Counted(sections) => {
                sections.iter().map(|(it, n)| (it.to_string(), *n)).collect()
            }
        }
    }
}

/// The names of the tests in a Rust source that run by default.
pub fn tests_in(source: &str) -> Vec<String> {
    let (mut names, mut attributes) = (Vec::new(), Vec::new());
    for line in source.lines().map(str::trim).filter(|line| !line.starts_with("//")) {
        if line.starts_with("#[") {
            attributes.push(line);
            continue;
        }
        let runs =
            attributes.contains(&"#[test]") && !attributes.iter().any(|it| it.contains("ignore"));
        let name = line.strip_prefix("fn ").and_then(|rest| rest.split('(').next());
        names.extend(name.filter(|_| runs).map(String::from));
        attributes.clear();
    }
    names
}

/// All that stands between backquotes.
pub fn quoted(text: &str) -> impl Iterator<Item = &str> {
    text.split('`').skip(1).step_by(2)
}

/// The cells of each row in the table of a section.
fn rows(section: &str) -> Vec<Vec<&str>> {
    let lines = section.lines().filter_map(|line| line.strip_prefix('|')?.strip_suffix('|'));
    lines.skip(2).map(|line| line.split('|').map(str::trim).collect()).collect()
}

fn row_faults(row: &[&str], tests: &BTreeSet<String>) -> Vec<String> {
    let evidence = row[row.len() - 1];
    // Keys and items of the API have a dot or a colon.
    let named: Vec<_> = quoted(evidence).filter(|name| !name.contains(['.', ':'])).collect();
    let has_reason = ["**Departs**:", "**Does not apply**:"]
        .iter()
        .any(|mark| evidence.split_once(mark).is_some_and(|(_, why)| !why.trim().is_empty()));
    let mut faults: Vec<_> = (named.iter().filter(|name| !tests.contains(**name)))
        .map(|name| format!("names {name}, which is no test that runs"))
        .collect();
    if named.is_empty() && !has_reason {
        faults.push("has neither a test nor a reason".into());
    }
    if row.len() < 3 || row.contains(&"") {
        faults.push("lacks a cell".into());
    }
    faults
}

/// Everything that is wrong with `page`, which must have a section for each of `rfcs`.
pub fn faults(page: &str, rfcs: &[(&str, Rows)], tests: &BTreeSet<String>) -> Vec<String> {
    let sections: Vec<_> = (page.split("\n## ").skip(1))
        .map(|section| (section.lines().next().unwrap_or_default(), rows(section)))
        .collect();
    let mut faults = Vec::new();
    for (title, rows) in &sections {
        for row in rows {
            let of_row = row_faults(row, tests).into_iter();
            faults.extend(of_row.map(|fault| format!("{title}: {} {fault}", row[0])));
        }
    }
    for (rfc, rows) in rfcs {
        let own = sections.iter().filter(|(title, _)| title == rfc);
        let mut found: Vec<_> = own.flat_map(|(_, rows)| rows).map(|row| row[0]).collect();
        for (first, expected) in rows.expected() {
            let count = found.extract_if(.., |it| *it == first).count();
            if count != expected {
                faults.push(format!("{rfc}: {first} has {count} rows and needs {expected}"));
            }
        }
        faults.extend(found.iter().map(|first| format!("{rfc}: {first} is no requirement")));
    }
    faults
}
