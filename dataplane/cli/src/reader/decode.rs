//! Turns a file's bytes into text, however an editor saved it.

use std::io::{self, ErrorKind};

const BYTE_ORDER_MARK: char = '\u{feff}';
/// DOS tools end a file with Ctrl-Z.
const CTRL_Z: u8 = 0x1a;

enum Encoding {
    Utf8,
    /// With the function that joins two bytes in the file's order.
    Utf16(fn([u8; 2]) -> u16),
    Utf32,
}

impl Encoding {
    fn of(bytes: &[u8]) -> Encoding {
        match bytes {
            [0xff, 0xfe, 0, 0, ..] | [0, 0, 0xfe, 0xff, ..] => Encoding::Utf32,
            [0xff, 0xfe, ..] | [1..=0xff, 0, ..] => Encoding::Utf16(u16::from_le_bytes),
            [0xfe, 0xff, ..] | [0, 1..=0xff, ..] => Encoding::Utf16(u16::from_be_bytes),
            _ => Encoding::Utf8,
        }
    }
}

/// Whether a file that starts with `block` cannot be text.
pub fn is_binary(block: &[u8]) -> bool {
    // Even UTF-32 has a byte other than NUL in each character.
    let has_nul_run = block.windows(8).any(|run| run == [0; 8]);
    // A tenth of random or compressed bytes are control characters.
    let is_control =
        |byte: &&u8| byte.is_ascii_control() && !byte.is_ascii_whitespace() && **byte != CTRL_Z;
    let controls = block.iter().filter(is_control).count();
    has_nul_run || matches!(Encoding::of(block), Encoding::Utf8) && controls > 16 + block.len() / 16
}

/// The text in `bytes`, with Unix line endings and no byte-order mark. UTF-8 stays in its buffer.
/// Bytes of a legacy code page become U+FFFD: harmless in a comment, and refused in a value.
pub fn decode(bytes: Vec<u8>) -> io::Result<String> {
    let mut bytes = match Encoding::of(&bytes) {
        Encoding::Utf8 => bytes,
        Encoding::Utf16(unit) => from_utf16(&bytes, unit)?.into_bytes(),
        Encoding::Utf32 => return Err(invalid("the file is UTF-32; save it as UTF-8")),
    };
    while bytes.pop_if(|byte| *byte == CTRL_Z).is_some() {}
    unify_line_endings(&mut bytes);
    let mut text = String::from_utf8(bytes).or_else(|error| from_legacy(error.as_bytes()))?;
    text.drain(..text.len() - text.trim_start_matches(BYTE_ORDER_MARK).len());
    Ok(text)
}

fn invalid(why: &str) -> io::Error {
    io::Error::new(ErrorKind::InvalidData, why)
}

fn unify_line_endings(bytes: &mut Vec<u8>) {
    if !bytes.contains(&b'\r') {
        return;
    }
    let mut previous = 0;
    bytes.retain_mut(|byte| {
        let ends_crlf = (previous, *byte) == (b'\r', b'\n');
        previous = *byte;
        if *byte == b'\r' {
            *byte = b'\n';
        }
        !ends_crlf
    });
}

fn from_utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> io::Result<String> {
    let (pairs, []) = bytes.as_chunks::<2>() else {
        return Err(invalid("the file starts as UTF-16 but is cut short; save it as UTF-8"));
    };
    let decoded = char::decode_utf16(pairs.iter().copied().map(unit));
    collect(decoded.map(|character| character.unwrap_or(char::REPLACEMENT_CHARACTER)))
}

fn from_legacy(bytes: &[u8]) -> io::Result<String> {
    collect(bytes.utf8_chunks().flat_map(|chunk| {
        let replacement = (!chunk.invalid().is_empty()).then_some(char::REPLACEMENT_CHARACTER);
        chunk.valid().chars().chain(replacement)
    }))
}

/// Unlike [`Iterator::collect`], this fails without an abort when memory runs out.
fn collect(characters: impl Iterator<Item = char>) -> io::Result<String> {
    let mut text = String::new();
    for character in characters {
        text.try_reserve(character.len_utf8())?;
        text.push(character);
    }
    Ok(text)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn utf16_is_read_in_either_order_with_or_without_its_mark() {
        for text in ["\u{feff}a = 1 # é\r\n", "a = 1 # é\r\n"] {
            for order in [u16::to_le_bytes, u16::to_be_bytes] {
                let bytes: Vec<u8> = text.encode_utf16().flat_map(order).collect();
                assert!(!is_binary(&bytes.repeat(100)));
                assert_eq!(decode(bytes).unwrap(), "a = 1 # é\n");
            }
        }
    }

    #[test]
    fn marks_and_line_endings_leave_no_trace() {
        let bytes = b"\xef\xbb\xbfa = 1\r\n\nb = 2\r\r\n# \xe9\r\x1a";
        assert_eq!(decode(bytes.into()).unwrap(), "a = 1\n\nb = 2\n\n# \u{fffd}\n");
    }

    #[test]
    fn half_a_utf16_unit_is_refused() {
        assert!(decode(b"\xff\xfea\0b".into()).unwrap_err().to_string().contains("cut short"));
    }

    #[test]
    fn utf8_is_not_copied() {
        let bytes = Vec::from("\u{feff}{\"é\": 1}\r\n");
        let buffer = bytes.as_ptr();
        let text = decode(bytes).unwrap();
        assert_eq!(text.as_ptr(), buffer);
    }

    #[test]
    fn nuls_and_evenly_spread_bytes_are_binary_but_a_stray_control_character_is_not() {
        assert!(is_binary(&[0; 8]));
        assert!(is_binary(&(2..=255).cycle().take(8192).collect::<Vec<u8>>()));
        assert!(!is_binary(b"// \0 \x1b[0m\n"));
    }
}
