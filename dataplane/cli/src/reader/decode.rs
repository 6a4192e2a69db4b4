//! Turns a file's bytes into text, however an editor saved it.

use std::path::Path;

use crate::error::{Error, Result};

/// The text of the file at `path`, with Unix line endings and no byte-order mark.
pub fn read_text(path: &Path) -> Result<String> {
    let name = path.display();
    let bytes =
        std::fs::read(path).map_err(|why| Error::usage(format!("cannot read {name}: {why}")))?;
    decode(&bytes).map_err(|why| Error::usage(format!("{name}: {why}")))
}

/// Bytes of a legacy code page become U+FFFD: harmless in a comment, and refused in a value.
fn decode(bytes: &[u8]) -> Result<String, &'static str> {
    let text = match bytes {
        [0xff, 0xfe, 0, 0, ..] | [0, 0, 0xfe, 0xff, ..] => {
            return Err("the file is UTF-32; save it as UTF-8");
        }
        [0xff, 0xfe, ..] | [1..=0xff, 0, ..] => utf16(bytes, u16::from_le_bytes)?,
        [0xfe, 0xff, ..] | [0, 1..=0xff, ..] => utf16(bytes, u16::from_be_bytes)?,
        _ => String::from_utf8_lossy(bytes).into_owned(),
    };
    // DOS tools end a file with Ctrl-Z.
    let text = text.trim_start_matches('\u{feff}').trim_end_matches('\u{1a}');
    Ok(text.replace("\r\n", "\n").replace('\r', "\n"))
}

fn utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> Result<String, &'static str> {
    let (pairs, []) = bytes.as_chunks::<2>() else {
        return Err("the file starts as UTF-16 but is cut short; save it as UTF-8");
    };
    Ok(String::from_utf16_lossy(&pairs.iter().copied().map(unit).collect::<Vec<_>>()))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn utf16_is_read_in_either_order_with_or_without_its_mark() {
        for text in ["\u{feff}a = 1 # é\r\n", "a = 1 # é\r\n"] {
            for order in [u16::to_le_bytes, u16::to_be_bytes] {
                let bytes: Vec<u8> = text.encode_utf16().flat_map(order).collect();
                assert_eq!(decode(&bytes).unwrap(), "a = 1 # é\n");
            }
        }
    }

    #[test]
    fn marks_and_line_endings_leave_no_trace() {
        assert_eq!(decode(b"\xef\xbb\xbfa = 1\r\nb = 2\r\x1a").unwrap(), "a = 1\nb = 2\n");
    }

    #[test]
    fn half_a_utf16_unit_is_refused() {
        assert!(decode(b"\xff\xfea\0b").unwrap_err().contains("cut short"));
    }
}
