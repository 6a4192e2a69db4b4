//! The series as CSV: a row for each interval, and a column for each of its fields.

use std::io::{self, Write};

use serde_json::Value;
use tidemark_tcp::Span;

use super::run::Run;
use crate::output::printable;
use crate::results::{Gauges, Point, Tally};

/// Writes the intervals of each of `runs`, with its name in the last column.
pub fn write(runs: &[Run], file: &mut dyn Write) -> io::Result<()> {
    let blank = Point::new(Span::ZERO, Span::ZERO, Gauges::default(), &Tally::default());
    let (blank, mut writer) = (serde_json::to_value(blank)?, csv::Writer::from_writer(file));
    let columns = leaves(&blank);
    writer.write_record(columns.iter().map(|path| path.join(".")).chain(["run".to_owned()]))?;
    for run in runs {
        let name = inert(&run.name);
        for point in run.document().into_iter().flat_map(|document| document.series.iter()) {
            let point = serde_json::to_value(point)?;
            for path in &columns {
                match path.iter().fold(&point, |value, key| &value[key]) {
                    Value::Null => writer.write_field("")?,
                    value => writer.write_field(value.to_string())?,
                }
            }
            writer.write_record([&name])?;
        }
    }
    writer.flush()
}

/// The keys that lead to each value in `value` that is no object.
fn leaves(value: &Value) -> Vec<Vec<&str>> {
    let Value::Object(fields) = value else { return vec![Vec::new()] };
    let under = fields.iter().map(|(key, value)| (key.as_str(), leaves(value)));
    under
        .flat_map(|(key, paths)| paths.into_iter().map(move |path| [vec![key], path].concat()))
        .collect()
}

/// `text` with an apostrophe wherever a spreadsheet could see the start of a formula. Where the
/// locale separates cells by semicolons, one may start in the middle of ours.
fn inert(text: &str) -> String {
    let (mut safe, mut may_start_cell) = (String::new(), true);
    for letter in printable(text).chars() {
        if may_start_cell && "=+-@＝＋－＠".contains(letter) {
            safe.push('\'');
        }
        let is_padding = letter.is_whitespace() || letter == '"';
        may_start_cell = matches!(letter, ',' | ';') || (may_start_cell && is_padding);
        safe.push(letter);
    }
    safe
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_text_can_start_a_formula() {
        let texts = ["=1+1", " @a", "\t-1", "a;+b", "\"=c", "run-2=a.json"];
        assert_eq!(texts.map(inert), ["'=1+1", " '@a", "\\t-1", "a;'+b", "\"'=c", "run-2=a.json"]);
    }
}
