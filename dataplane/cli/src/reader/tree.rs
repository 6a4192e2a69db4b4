//! Settings as the user gave them, in a file or on the command line, each with its origin.

use std::collections::BTreeMap;
use std::path::Path;

use toml::Spanned;
use toml::de::{DeTable, DeValue};

use super::file::{FileKind, read_text};
use super::{abridged, tokens};
use crate::error::{Error, Result};

/// How deep tables and lists may nest, which bounds every recursion over them.
const DEEPEST: usize = 32;

/// Keys and their values.
pub type Table = BTreeMap<String, Node>;

/// A value and where it was given: `load.toml:12`, or `--duration`.
#[derive(Clone, Debug)]
pub struct Node {
    pub value: Given,
    pub origin: String,
}

/// Every scalar is kept as text, so that `size = 64`, `size = "64"` and `--size 64` are one case.
#[derive(Clone, Debug)]
pub enum Given {
    Text(String),
    List(Vec<Node>),
    Table(Table),
}

impl Node {
    /// No settings.
    pub fn empty() -> Node {
        Node { value: Given::Table(Table::new()), origin: String::new() }
    }

    /// The settings in a TOML file.
    pub fn from_file(path: &Path) -> Result<Node> {
        let text = read_text(path, FileKind::Settings)?;
        let root = Node::from_toml(&text, &path.display().to_string())?;
        match &root.value {
            Given::Table(keys) if keys.is_empty() => {
                Err(Error::usage(format!("{} holds no settings; was it saved?", root.origin)))
            }
            _ => Ok(root),
        }
    }

    /// The settings in TOML text from the file `name`.
    pub fn from_toml(text: &str, name: &str) -> Result<Node> {
        tokens::check(text).map_err(|why| Error::usage(format!("{name} {why}")))?;
        let source = Source::new(text, name);
        let table = DeTable::parse(text).map_err(|why| source.syntax_error(&why))?;
        Ok(Node { value: source.table(table.get_ref(), 0)?, origin: name.to_owned() })
    }

    /// Whether it is a table with `key`.
    pub fn has(&self, key: &str) -> bool {
        matches!(&self.value, Given::Table(keys) if keys.contains_key(key))
    }

    /// Whether a table in the list `list` has `key`.
    pub fn has_in_list(&self, list: &str, key: &str) -> bool {
        let items = self.get(list).map(|node| &node.value);
        matches!(items, Some(Given::List(items)) if items.iter().any(|item| item.has(key)))
    }

    /// What was given for the dotted `key`.
    pub fn get(&self, key: &str) -> Option<&Node> {
        key.split('.').try_fold(self, |node, part| match &node.value {
            Given::Table(keys) => keys.get(part),
            _ => None,
        })
    }

    /// Takes the dotted `key` out.
    pub fn remove(&mut self, key: &str) -> Option<Node> {
        let Given::Table(keys) = &mut self.value else { return None };
        match key.split_once('.') {
            Some((table, rest)) => keys.get_mut(table)?.remove(rest),
            None => keys.remove(key),
        }
    }

    /// Each part of a text between its commas, unless it `is_whole`. A list or a table is one part, with nothing in it.
    pub(super) fn split(&self, is_whole: fn(&str) -> bool) -> impl Iterator<Item = Node> {
        let (text, other) = match &self.value {
            Given::Text(text) => (text.as_str(), None),
            _ => ("", Some(Given::List(Vec::new()))),
        };
        let parts = text
            .splitn(if is_whole(text) { 1 } else { usize::MAX }, ',')
            .map(str::trim)
            .filter(|part| !part.is_empty());
        let values = parts.map(|part| Given::Text(part.to_owned())).chain(other);
        values.map(|value| Node { value, origin: self.origin.clone() })
    }

    /// Applies `--set KEY=VALUE`. The value is TOML where it is a list or quoted, else plain text.
    pub fn assign(&mut self, assignment: &str) -> Result<()> {
        let Some((key, text)) = assignment.split_once('=') else {
            return Err(Error::usage(format!(
                "--set {assignment}: write KEY=VALUE, such as tcp.ecn=off"
            )));
        };
        let text = text.trim();
        let value = match DeValue::parse(text) {
            Ok(parsed) if text.starts_with(['[', '{', '"', '\'']) => {
                Source::new("", "--set").node(&parsed, 0)?.value
            }
            _ => Given::Text(text.to_owned()),
        };
        self.set(key, Node { value, origin: "--set".to_owned() })
    }

    /// Puts `node` at the dotted `key`. A number in the key picks from a list, counting from 0.
    pub fn set(&mut self, key: &str, node: Node) -> Result<()> {
        let origin = &node.origin;
        let refuse =
            |why: String| Error::usage(format!("{origin}: cannot set {}: {why}", abridged(key)));
        if key.split('.').count() > DEEPEST {
            return Err(refuse(format!("the limit is {DEEPEST} parts in a key")));
        }
        let mut place = self;
        for part in key.split('.') {
            place = match &mut place.value {
                Given::Table(table) => table
                    .entry(fold(part))
                    .or_insert_with(|| Node { origin: origin.clone(), ..Node::empty() }),
                Given::List(list) => {
                    let len = list.len();
                    let item = part.parse().ok().and_then(|index: usize| list.get_mut(index));
                    item.ok_or_else(|| {
                        refuse(format!("in place of `{part}` put an index below {len}"))
                    })?
                }
                Given::Text(_) => return Err(refuse(format!("a value has no key `{part}`"))),
            };
        }
        *place = node;
        Ok(())
    }
}

fn too_deep(origin: &str) -> Error {
    Error::usage(format!(
        "{origin}: tables and lists nest past the limit of {DEEPEST} deep; no key needs that"
    ))
}

/// Keys match in any letter case, and with `-` for `_`.
fn fold(key: &str) -> String {
    key.trim().to_lowercase().replace('-', "_")
}

/// TOML text and its name. With no text, origins carry no line number.
struct Source<'a> {
    text: &'a str,
    name: &'a str,
    /// The offset of each line feed.
    line_ends: Vec<usize>,
}

impl<'a> Source<'a> {
    fn new(text: &'a str, name: &'a str) -> Source<'a> {
        Source { text, name, line_ends: text.match_indices('\n').map(|(at, _)| at).collect() }
    }

    fn line(&self, offset: usize) -> usize {
        self.line_ends.partition_point(|end| *end < offset)
    }

    fn origin(&self, offset: usize) -> String {
        match self.text {
            "" => self.name.to_owned(),
            _ => format!("{}:{}", self.name, self.line(offset) + 1),
        }
    }

    fn syntax_error(&self, error: &toml::de::Error) -> Error {
        let offset = error.span().map_or(0, |span| span.start);
        // The parser has a limit of its own, which is deeper.
        if error.message().contains("recursion") {
            return too_deep(&self.origin(offset));
        }
        let line = self.text.lines().nth(self.line(offset)).unwrap_or_default().trim();
        let line: String = line.chars().take(80).filter(|c| !c.is_control()).collect();
        let value = line.split_once('=').map_or("", |(_, value)| value.trim_start());
        let advice = if line.contains(['“', '”', '‘', '’']) {
            "; use straight quotes"
        } else if line.starts_with("```") {
            "; remove the Markdown fences around the settings"
        } else if line == "{" || line.starts_with("{\"") {
            "; settings are TOML, and results in JSON are for `tidemark report`"
        } else if line.contains('\u{a0}') {
            "; replace the no-break space with a plain one"
        } else if value.starts_with(char::is_alphanumeric) && !error.message().contains("duplicate")
        {
            "; put text, and a number with a unit, in quotes"
        } else {
            ""
        };
        Error::usage(format!("{}: {} in `{line}`{advice}", self.origin(offset), error.message()))
    }

    fn table(&self, table: &DeTable, depth: usize) -> Result<Given> {
        let mut entries = Table::new();
        for (key, value) in table {
            let origin = self.origin(key.span().start);
            let node = Node { origin: origin.clone(), ..self.node(value, depth + 1)? };
            if let Some(other) = entries.insert(fold(key.get_ref()), node) {
                let (key, other) = (abridged(key.get_ref()), other.origin);
                return Err(Error::usage(format!("{origin}: {key} is also given at {other}")));
            }
        }
        Ok(Given::Table(entries))
    }

    fn node(&self, value: &Spanned<DeValue>, depth: usize) -> Result<Node> {
        let origin = self.origin(value.span().start);
        if depth > DEEPEST {
            return Err(too_deep(&origin));
        }
        let value = match value.get_ref() {
            DeValue::String(text) if text.contains('\u{fffd}') => {
                return Err(Error::usage(format!(
                    "{origin}: this value is in a legacy code page; save the file as UTF-8"
                )));
            }
            DeValue::String(text) => Given::Text(text.to_string()),
            DeValue::Integer(number) => Given::Text(
                i128::from_str_radix(number.as_str(), number.radix())
                    .map_or_else(|_| number.to_string(), |number| number.to_string()),
            ),
            DeValue::Float(number) => Given::Text(number.as_str().to_owned()),
            DeValue::Boolean(flag) => Given::Text(flag.to_string()),
            DeValue::Datetime(moment) => Given::Text(moment.to_string()),
            DeValue::Array(items) => Given::List(
                items.iter().map(|item| self.node(item, depth + 1)).collect::<Result<_>>()?,
            ),
            DeValue::Table(table) => self.table(table, depth)?,
        };
        Ok(Node { value, origin })
    }
}
