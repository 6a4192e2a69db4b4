//! What to ask for: a path with its weight, or a file of paths and URLs.

use serde_json::{Value, json};

use super::url::{Url, check_characters, request_target};
use crate::reader::Setting;

/// As many as all lists of a configuration may hold.
const MOST_LINES: usize = 500_000;

#[derive(Debug, PartialEq)]
pub struct Wanted {
    pub path: String,
    pub weight: u32,
    /// The whole of it, for a line that has a URL.
    pub url: Option<Url>,
    /// In its file, counted from 1.
    pub line: usize,
}

/// `PATH`, or `WEIGHT:PATH`. It is sent as it is.
impl Setting for Wanted {
    fn parse(text: &str) -> Result<Wanted, String> {
        let weighted =
            text.split_once(':').and_then(|(weight, path)| Some((path, u32::parse(weight).ok()?)));
        let (path, weight) = weighted.unwrap_or((text, 1));
        Ok(Wanted { path: path.trim().to_owned(), weight, url: None, line: 0 })
    }

    fn show(&self) -> Value {
        match self {
            Wanted { path, weight: 1, .. } => json!(path),
            Wanted { path, weight, .. } => json!(format!("{weight}:{path}")),
        }
    }
}

fn parse_line(text: &str) -> Result<Wanted, String> {
    let Wanted { path, weight, line, .. } = Wanted::parse(text)?;
    if weight == 0 {
        return Err("it has weight 0; use 1 or more".into());
    }
    if path.starts_with('/') {
        check_characters(&path)?;
        return Ok(Wanted { path: request_target(&path), weight, url: None, line });
    }
    if !path.contains("://") {
        return Err(
            "expected a path that starts with /, or a URL that starts with http:// or https://"
                .into(),
        );
    }
    let url = Url::parse(&path)?;
    Ok(Wanted { path: url.path.clone().unwrap_or_default(), weight, url: Some(url), line })
}

/// The entries of a list with one on each line, or what is wrong and where.
pub fn parse_list(text: &str) -> Result<Vec<Wanted>, String> {
    let mut all = Vec::new();
    for (line, text) in (1..).zip(text.lines()) {
        // Files that were joined have a byte-order mark where each began.
        let text = text.trim_matches(|c: char| c.is_whitespace() || c == '\u{feff}');
        let comment = text
            .match_indices('#')
            .find(|(at, _)| *at == 0 || text[..*at].ends_with(char::is_whitespace));
        let text = text[..comment.map_or(text.len(), |(at, _)| at)].trim_end();
        // A spreadsheet quotes a cell that has a comma.
        let text = text.strip_prefix('"').and_then(|rest| rest.strip_suffix('"')).unwrap_or(text);
        if text.is_empty() {
            continue;
        }
        if all.len() == MOST_LINES {
            return Err(format!(
                "line {line} is past the limit of {MOST_LINES} entries; give fewer"
            ));
        }
        all.push(Wanted { line, ..parse_line(text).map_err(|why| format!("line {line}: {why}"))? });
    }
    if all.is_empty() {
        Err("it has no path or URL; give one on each line".into())
    } else {
        Ok(all)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn comments_blank_lines_and_quotes_are_no_part_of_a_path() {
        let text = "# all\n\n /a#b \t# first\n\u{feff}3:/é\n\"/c,d\"\n2: http://e:81/f\n";
        let all = parse_list(text).unwrap();
        let brief = all
            .iter()
            .map(|it| (&*it.path, it.weight, it.url.as_ref().map(|url| url.port), it.line));
        assert_eq!(
            Vec::from_iter(brief),
            [
                ("/a", 1, None, 3),
                ("/%C3%A9", 3, None, 4),
                ("/c,d", 1, None, 5),
                ("/f", 2, Some(81), 6)
            ]
        );
    }

    #[test]
    fn a_bad_line_is_named() {
        for bad in ["index.html", "/a b", "0:/a", "ftp://a/", "/caf\u{fffd}", "GET /a"] {
            assert!(
                parse_list(&format!("/\n\n{bad}\n")).unwrap_err().starts_with("line 3: "),
                "{bad}"
            );
        }
        assert!(parse_list("# nothing\n").is_err());
    }
}
