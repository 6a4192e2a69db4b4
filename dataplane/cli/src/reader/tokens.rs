//! Counts the tokens of TOML text before it is parsed. The parser keeps some 100 bytes for each
//! token and 1 kB for each table, so the size of a file alone does not bound its memory.

const MOST_TOKENS: usize = 1_000_000;
const MOST_TABLES: usize = 100_000;

/// What ends a bare key or value.
const SEPARATORS: &[u8] = b".=,[]{} \t#\r\n";

/// Says which limit `text` passes, as the end of a sentence about its file.
pub fn check(text: &str) -> Result<(), String> {
    let (mut rest, mut tokens, mut tables) = (text.as_bytes(), 0, 0);
    while let [first, ..] = rest {
        tokens += usize::from(!matches!(first, b' ' | b'\t'));
        // The two brackets of `[[flow]]` make one table. A dot in a key makes one too.
        tables += usize::from(matches!(first, b'[' | b'{' | b'.') && !rest.starts_with(b"[["));
        if tokens > MOST_TOKENS {
            return Err(format!(
                "is over the limit of {MOST_TOKENS} tokens (keys, values, punctuation and line \
                 ends); give fewer settings"
            ));
        }
        if tables > MOST_TABLES {
            return Err(format!(
                "is over the limit of {MOST_TABLES} tables and lists; give fewer settings"
            ));
        }
        rest = &rest[token_len(rest)..];
    }
    Ok(())
}

fn token_len(text: &[u8]) -> usize {
    let until =
        |ends: &[u8]| text.iter().position(|byte| ends.contains(byte)).unwrap_or(text.len());
    match text[0] {
        b'#' => until(b"\r\n"),
        quote @ (b'"' | b'\'') => string_len(text, quote),
        _ => until(SEPARATORS).max(1),
    }
}

/// The length of the string that `text` starts with. A string that is not closed ends with its
/// line, or with the text if it is a multi-line one.
fn string_len(text: &[u8], quote: u8) -> usize {
    let quotes = |at: usize| text[at..].iter().take(5).take_while(|byte| **byte == quote).count();
    let is_multiline = quotes(0) >= 3;
    let mut at = if is_multiline { 3 } else { 1 };
    while at < text.len() {
        match (text[at], text.get(at + 1)) {
            (b'\\', Some(b'\\' | b'"')) if quote == b'"' => at += 1,
            (b'\n', _) if !is_multiline => return at,
            (byte, _) if byte == quote && !is_multiline => return at + 1,
            // Up to two quotes may stand just inside the closing three.
            _ if is_multiline && quotes(at) >= 3 => return at + quotes(at),
            _ => {}
        }
        at += 1;
    }
    text.len()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_string_or_a_comment_is_one_token_whatever_it_holds() {
        for token in [
            r#""a.{\"[\\""#,
            r"'a.\'",
            r#""""#,
            "\"\"\"a\n\\\"\"\".\"\"\"\"",
            "'''a\n''.'''",
            "\"not closed.",
            "# {[\"",
            "bare\"word",
        ] {
            assert_eq!(token_len(format!("{token}\n.").as_bytes()), token.len(), "{token}");
        }
    }
}
