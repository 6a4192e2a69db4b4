//! Reads settings into typed values. It knows no key: asking for one is what declares it, so the
//! parser, the resolved JSON and the list of known keys cannot drift apart.

mod decode;
mod file;
mod quantity;
mod setting;
mod tokens;
mod tree;

use std::collections::BTreeMap;
use std::fmt::Display;
use std::path::{Path, PathBuf};

pub use decode::decode;
pub use file::{FileKind, LimitedFile, read_text};
pub use quantity::{BitRate, Bytes, Fraction, Seconds};
use serde_json::{Map, Value};
pub(crate) use setting::named;
pub use setting::{Setting, choose};
use tree::Table;
pub use tree::{Given, Node};

use crate::error::{Error, Result};
use crate::output::{note, printable};

/// The most values in all lists together. One text with commas can hold millions.
const MOST_ITEMS: usize = 500_000;
/// The most characters of a key, a value or a reason that a message repeats.
const LONGEST_QUOTE: usize = 400;

/// One table of settings, being read. A bad value is noted and reading goes on with the default,
/// so that every key is known by the time a misspelt one needs its nearest.
pub struct Reader {
    /// The table's dotted name and a dot, or nothing for the root.
    prefix: String,
    origin: String,
    given: Table,
    resolved: Map<String, Value>,
    findings: Findings,
}

/// How messages name the keys of a table that has been read.
#[derive(Default)]
pub struct Subjects {
    given: BTreeMap<String, String>,
    /// What comes before a key that was not given.
    stem: String,
}

impl Subjects {
    pub fn of(&self, key: &str) -> String {
        self.of_given(key).cloned().unwrap_or_else(|| format!("{}{key}", self.stem))
    }

    pub fn of_given(&self, key: &str) -> Option<&String> {
        self.given.get(key)
    }
}

#[derive(Default)]
struct Findings {
    known: Vec<String>,
    /// The first key that nobody asked for, with its origin.
    unknown: Option<(String, String)>,
    /// The values in the lists that have been read.
    items: usize,
    error: Option<String>,
    /// What is valid, but is unlikely to do what was meant.
    remarks: Vec<String>,
}

/// Reads all of `root` with `read`. Returns its result and the resolved settings.
pub fn resolve<T>(root: Node, read: impl FnOnce(&mut Reader) -> T) -> Result<(T, Value)> {
    let (resolved, remarks) = resolve_quietly(root, read)?;
    tell(&remarks);
    Ok(resolved)
}

/// Prints the remarks that reading has led to.
pub fn tell(remarks: &[String]) {
    remarks.iter().for_each(|remark| note(&format!("note: {}", printable(remark))));
}

/// As [`resolve`], but it returns its remarks, and does not print them.
pub fn resolve_quietly<T>(
    root: Node,
    read: impl FnOnce(&mut Reader) -> T,
) -> Result<((T, Value), Vec<String>)> {
    let mut findings = Findings::default();
    let resolved = Reader::enter(String::new(), root, &mut findings, read);
    if let Some((key, origin)) = &findings.unknown {
        let nearest = nearest(key, &findings.known);
        return Err(Error::usage(format!("{origin}: unknown key {key}; the nearest is {nearest}")));
    }
    if let Some(error) = findings.error {
        return Err(Error::Usage(error));
    }
    Ok((resolved, findings.remarks))
}

/// `text`, with its middle left out if it is too long to quote.
fn abridged(text: &str) -> String {
    let mut starts = text.char_indices().map(|(at, _)| at);
    match (starts.nth(LONGEST_QUOTE / 2), starts.nth_back(LONGEST_QUOTE / 2)) {
        (Some(head), Some(tail)) => format!("{}...{}", &text[..head], &text[tail..]),
        _ => text.to_owned(),
    }
}

/// A key is as likely to sit in the wrong table as to be misspelt, so its last part counts most.
fn nearest<'a>(key: &str, known: &'a [String]) -> &'a str {
    let last = |key: &str| key.rsplit('.').next().unwrap_or(key).to_owned();
    let likeness = |other: &String| {
        2.0 * strsim::jaro_winkler(&last(key), &last(other))
            + strsim::normalized_damerau_levenshtein(key, other)
    };
    known.iter().max_by(|a, b| likeness(a).total_cmp(&likeness(b))).map_or("", String::as_str)
}

impl Reader {
    fn enter<T>(
        prefix: String,
        node: Node,
        findings: &mut Findings,
        read: impl FnOnce(&mut Reader) -> T,
    ) -> (T, Value) {
        let Node { value, origin } = node;
        let given = if let Given::Table(table) = value {
            table
        } else {
            let name = prefix.trim_end_matches('.');
            findings
                .error
                .get_or_insert(format!("{origin}: {name} is a table of keys, not a value"));
            Table::new()
        };
        let (resolved, so_far) = (Map::new(), std::mem::take(findings));
        let mut reader = Reader { prefix, origin, given, resolved, findings: so_far };
        let result = read(&mut reader);
        *findings = reader.findings;
        for (key, mut node) in reader.given {
            if findings.unknown.is_none() && !reader.resolved.contains_key(&key) {
                let mut key = format!("{}{key}", reader.prefix);
                // `--set tpc.ecn=off` is best answered with a whole key.
                while let Given::Table(table) = &mut node.value
                    && let Some((inner, child)) = table.pop_first()
                {
                    (key, node) = (format!("{key}.{inner}"), child);
                }
                findings.unknown = Some((abridged(&key), node.origin));
            }
        }
        (result, Value::Object(reader.resolved))
    }

    /// Declares `key`, and returns what was given for it.
    fn declare(&mut self, key: &str) -> Option<Node> {
        self.findings.known.push(format!("{}{key}", self.prefix));
        self.take(key)
    }

    /// What was given for `key`. A list or a table may be large, so it is moved out and can be taken
    /// only once. Its origin stays, for messages.
    fn take(&mut self, key: &str) -> Option<Node> {
        let node = self.given.get_mut(key)?;
        let value = match &node.value {
            Given::Text(_) => node.value.clone(),
            _ => std::mem::replace(&mut node.value, Given::List(Vec::new())),
        };
        Some(Node { value, origin: node.origin.clone() })
    }

    /// Whether a value has been refused, so that costly work would be wasted.
    pub fn has_refused(&self) -> bool {
        self.findings.error.is_some()
    }

    /// Whether the user gave `key`.
    pub fn has(&self, key: &str) -> bool {
        self.given.contains_key(key)
    }

    /// Refuses the value of `key`, or its absence, for the reason `why`.
    pub fn refuse(&mut self, key: &str, why: impl Display) {
        let node = self.given.get(key).cloned();
        self.refuse_node(key, node.as_ref(), why);
    }

    /// Refuses `key` if it was given.
    pub fn forbid(&mut self, key: &str, why: &str) {
        if self.has(key) {
            self.refuse(key, why);
        }
    }

    /// Tells the user `what` about `key`, if it was given.
    pub fn remark(&mut self, key: &str, what: impl Display) {
        if let Some(node) = self.given.get(key) {
            self.findings.remarks.push(format!("{}: {what}", self.subject(key, Some(node))));
        }
    }

    /// Tells the user `what` about `key`, which they may have left out.
    pub fn advise(&mut self, key: &str, what: impl Display) {
        self.findings.remarks.push(format!("{}: {what}", self.subject(key, None)));
    }

    /// Tells the user `what`.
    pub fn note(&mut self, what: String) {
        self.findings.remarks.push(what);
    }

    /// How messages name its keys, for [`Reader::refuse_as`] once the table has been read.
    pub fn subjects(&self) -> Subjects {
        let given = self.given.iter().map(|(key, it)| (key.clone(), self.subject(key, Some(it))));
        Subjects { given: given.collect(), stem: self.subject("", None) }
    }

    /// Refuses what `subject` names, for the reason `why`.
    pub fn refuse_as(&mut self, subject: &str, why: impl Display) {
        self.findings
            .error
            .get_or_insert_with(|| format!("{subject}: {}", abridged(&why.to_string())));
    }

    /// Makes `key` known without reading it. It is in the resolved settings only if it is given.
    pub fn allow(&mut self, key: &str) {
        self.findings.known.push(format!("{}{key}", self.prefix));
        if self.has(key) {
            self.resolved.insert(key.to_owned(), Value::Null);
        }
    }

    /// Shows `values` for `key` in the resolved settings, whatever was given.
    pub fn settle<T: Setting>(&mut self, key: &str, values: &[T]) {
        self.resolved.insert(key.to_owned(), values.iter().map(T::show).collect());
    }

    /// `path` as seen from the file that gave `key`, if a file did.
    pub fn beside(&self, key: &str, path: &Path) -> PathBuf {
        let file = self.given.get(key).and_then(|node| node.origin.rsplit_once(':'));
        file.and_then(|(file, _)| Path::new(file).parent()).unwrap_or(Path::new("")).join(path)
    }

    fn refuse_node(&mut self, key: &str, node: Option<&Node>, why: impl Display) {
        if !self.has_refused() {
            self.refuse_as(&self.subject(key, node), why);
        }
    }

    /// Where and how `key` was given.
    fn subject(&self, key: &str, node: Option<&Node>) -> String {
        // A key that is absent has a place in a file, but none among the flags.
        let table = if self.origin.starts_with("--") { "" } else { &self.origin };
        let origin = node.map_or(table, |node| &node.origin);
        let is_flag = node.is_some() && origin.starts_with("--") && origin != "--set";
        let subject = match (is_flag, origin) {
            (true, _) => origin.to_owned(),
            (false, "") => format!("{}{key}", self.prefix),
            (false, _) => format!("{origin}: {}{key}", self.prefix),
        };
        let value = match node.map(|node| &node.value) {
            Some(Given::Text(text)) => {
                format!("{}{:?}", if is_flag { " " } else { " = " }, abridged(text))
            }
            _ => String::new(),
        };
        subject + &value
    }

    fn parse<T: Setting>(&mut self, key: &str, node: &Node) -> Option<T> {
        let parsed = match &node.value {
            Given::Text(text) => T::parse(text),
            _ => Err("expected one value, not a list or a table".to_owned()),
        };
        parsed.map_err(|why| self.refuse_node(key, Some(node), why)).ok()
    }

    /// The value of `key`, or `default`.
    pub fn get<T: Setting>(&mut self, key: &str, mut default: T) -> T {
        self.update(key, &mut default);
        default
    }

    /// Replaces `value` if `key` was given.
    pub fn update<T: Setting>(&mut self, key: &str, value: &mut T) {
        if let Some(given) = self.declare(key).and_then(|node| self.parse(key, &node)) {
            *value = given;
        }
        self.resolved.insert(key.to_owned(), value.show());
    }

    /// The value of `key`, or `default`. It must be no less than `least`.
    pub fn at_least<T: Setting + PartialOrd>(&mut self, key: &str, least: T, default: T) -> T {
        let value = self.get(key, default);
        if value >= least {
            return value;
        }
        self.refuse(key, format!("the least is {}", least.text()));
        least
    }

    /// The value of `key`, which must be given. `stand_in` lets reading go on where it is not.
    pub fn need<T: Setting>(&mut self, key: &str, stand_in: T) -> T {
        if !self.has(key) {
            self.refuse(key, "it is missing; give it a value");
        }
        self.get(key, stand_in)
    }

    /// The value of `kind`, which decides what other keys the table has.
    pub fn kind<T: Setting>(&mut self, default: T) -> T {
        let was_sound = self.findings.error.is_none();
        let kind = self.get("kind", default);
        if was_sound && self.findings.error.is_some() {
            // They would be reported as unknown, and hide the real mistake.
            self.given.clear();
        }
        kind
    }

    /// The values of `key`: a list, or one text with commas between them.
    pub fn list<T: Setting>(&mut self, key: &str) -> Vec<T> {
        self.list_unless(key, |_| false)
    }

    /// As [`Reader::list`], but a text for which `is_whole` holds is one value, commas and all.
    pub fn list_unless<T: Setting>(&mut self, key: &str, is_whole: fn(&str) -> bool) -> Vec<T> {
        let given = self.items(key);
        let parts = || given.iter().flat_map(|node| node.split(is_whole));
        self.parse_all(key, parts().count(), parts())
    }

    /// As [`Reader::list`], with no more than `most` values.
    pub fn short_list<T: Setting>(&mut self, key: &str, most: usize) -> Vec<T> {
        let values = self.list(key);
        if values.len() <= most {
            return values;
        }
        self.refuse(key, format!("it has {} values, and the most is {most}", values.len()));
        Vec::new()
    }

    /// The values of `key`, which may hold commas: a list, or one text.
    pub fn texts<T: Setting>(&mut self, key: &str) -> Vec<T> {
        let items = self.items(key);
        self.parse_all(key, items.len(), items.into_iter())
    }

    fn items(&mut self, key: &str) -> Vec<Node> {
        match self.declare(key) {
            Some(Node { value: Given::List(items), .. }) => items,
            other => other.into_iter().collect(),
        }
    }

    /// Counts more values of `key` against the limit on all lists, and returns whether they fit.
    pub fn count_items(&mut self, key: &str, count: usize) -> bool {
        let fits = self.findings.items + count <= MOST_ITEMS;
        match fits {
            true => self.findings.items += count,
            false => {
                self.refuse(key, format!("the limit is {MOST_ITEMS} values in all lists together"))
            }
        }
        fits
    }

    fn parse_all<T: Setting>(
        &mut self,
        key: &str,
        count: usize,
        items: impl Iterator<Item = Node>,
    ) -> Vec<T> {
        let count = if self.count_items(key, count) { count } else { 0 };
        let values: Vec<T> = items.take(count).filter_map(|item| self.parse(key, &item)).collect();
        self.settle(key, &values);
        values
    }

    /// Reads the table `key`, given or not.
    pub fn table<T>(&mut self, key: &str, read: impl FnOnce(&mut Reader) -> T) -> T {
        let given = self.take(key);
        let node = given.unwrap_or_else(|| Node { origin: self.origin.clone(), ..Node::empty() });
        let prefix = format!("{}{key}.", self.prefix);
        let (result, resolved) = Reader::enter(prefix, node, &mut self.findings, read);
        self.resolved.insert(key.to_owned(), resolved);
        result
    }

    /// Reads the table `key`, if it was given.
    pub fn table_if_given<T>(
        &mut self,
        key: &str,
        read: impl FnOnce(&mut Reader) -> T,
    ) -> Option<T> {
        self.findings.known.push(format!("{}{key}", self.prefix));
        self.has(key).then(|| self.table(key, read))
    }

    /// Reads each table of the list `key`, or none if there are more than `most`.
    pub fn tables<T>(
        &mut self,
        key: &str,
        most: usize,
        mut read: impl FnMut(&mut Reader) -> T,
    ) -> Vec<T> {
        let mut given = self.items(key);
        if given.len() > most {
            self.refuse(key, format!("it has {} tables, and the most is {most}", given.len()));
            given.clear();
        }
        let (results, resolved): (Vec<T>, Vec<Value>) = (given.into_iter().enumerate())
            .map(|(index, node)| {
                let (prefix, findings) =
                    (format!("{}{key}.{index}.", self.prefix), &mut self.findings);
                let (known, had_unknown) = (findings.known.len(), findings.unknown.is_some());
                let table = Reader::enter(prefix, node, findings, &mut read);
                // The tables have the same keys. Those of the first, and of the table that holds
                // the unknown key, are enough to find the nearest among.
                if index > 0 && findings.unknown.is_some() == had_unknown {
                    findings.known.truncate(known);
                }
                table
            })
            .unzip();
        self.resolved.insert(key.to_owned(), resolved.into());
        results
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    fn read(text: &str, assignments: &[&str]) -> Result<Value, String> {
        let run = || {
            let mut root = Node::from_toml(text, "a.toml")?;
            assignments.iter().try_for_each(|assignment| root.assign(assignment))?;
            resolve(root, |keys| {
                keys.list::<u16>("cores");
                keys.table("tcp", |keys| keys.get("send_buffer", Bytes(1)));
                keys.tables("flow", 2, |keys| keys.at_least("count", 1u32, 1));
            })
        };
        run().map(|((), resolved)| resolved).map_err(|error| error.to_string())
    }

    #[test]
    fn set_overrides_the_file_and_reaches_into_lists() {
        let file = "cores = [0]\n[TCP]\nsend-buffer = 0x10\n[[flow]]\n[[flow]]\ncount = 2";
        assert_eq!(
            read(file, &["cores=1, 2", "flow.1.count=3k"]).unwrap(),
            json!({"cores": [1, 2], "tcp": {"send_buffer": 16}, "flow": [{"count": 1}, {"count": 3000}]})
        );
    }

    #[test]
    fn an_unknown_key_names_its_line_and_the_nearest_known_key() {
        for (file, key) in [
            ("[tcp]\nsnd_buffer = 1", "tcp.snd_buffer"),
            ("\nsend_buffer = 1", "send_buffer"),
            ("[tpc]\nsend_buffer = 1", "tpc.send_buffer"),
        ] {
            let expected = format!("a.toml:2: unknown key {key}; the nearest is tcp.send_buffer");
            assert_eq!(read(file, &[]).unwrap_err(), expected);
        }
    }

    #[test]
    fn a_bad_value_names_its_origin_and_what_would_do() {
        let error = read("[[flow]]\ncount = 0", &[]).unwrap_err();
        assert_eq!(error, "a.toml:2: flow.0.count = \"0\": the least is 1");
        assert!(read("cores = 10k", &[]).unwrap_err().ends_with("a unit, in quotes"));
        assert!(read("tcp = 1", &[]).unwrap_err().contains("a table of keys"));
        assert!(read("cores = 1\nCORES = 2", &[]).unwrap_err().contains("also given"));
        assert!(read("cores = '\u{fffd}'", &[]).unwrap_err().contains("code page"));
        assert!(read("[[flow]]", &["flow.1.count=1"]).unwrap_err().contains("below 1"));
    }
}
