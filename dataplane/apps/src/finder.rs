//! Finds a text in a stream that may be split at any byte, with no buffer (Knuth, Morris and Pratt).

use memchr::memmem;

pub(crate) struct Finder {
    whole: memmem::Finder<'static>,
    /// For each length of a partial match, the longest shorter one that it ends with.
    fallbacks: Vec<u32>,
}

impl Finder {
    /// `text` must not be empty.
    pub(crate) fn new(text: &[u8]) -> Finder {
        let whole = memmem::Finder::new(text).into_owned();
        let (mut finder, mut matched) = (Finder { whole, fallbacks: vec![0, 0] }, 0);
        for &byte in &text[1..] {
            matched = finder.advance(matched, byte);
            finder.fallbacks.push(matched);
        }
        finder
    }

    fn advance(&self, mut matched: u32, byte: u8) -> u32 {
        let text = self.whole.needle();
        while matched > 0 && text[matched as usize] != byte {
            matched = self.fallbacks[matched as usize];
        }
        matched + u32::from(text[matched as usize] == byte)
    }

    /// Where in `bytes` the text first ends. `matched` is how much of the text the stream so far
    /// ends with: 0 at first, and again once the text is found.
    pub(crate) fn find(&self, matched: &mut u32, bytes: &[u8]) -> Option<usize> {
        let (len, mut at) = (self.whole.needle().len(), 0);
        // Byte by byte, for as long as the match began before `bytes`.
        while *matched as usize > at {
            *matched = self.advance(*matched, *bytes.get(at)?);
            at += 1;
            if *matched as usize == len {
                *matched = 0;
                return Some(at);
            }
        }
        *matched = 0;
        if let Some(start) = self.whole.find(bytes) {
            return Some(start + len);
        }
        let end = &bytes[bytes.len().saturating_sub(len - 1)..];
        *matched = end.iter().fold(0, |matched, byte| self.advance(matched, *byte));
        None
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #[test]
        fn the_first_match_is_found_however_the_stream_is_cut(
            text in "[ab]{1,6}", pieces in prop::collection::vec("[ab]{0,7}", 0..12),
        ) {
            let (finder, mut matched, mut before) = (Finder::new(text.as_bytes()), 0, 0);
            let found = pieces.iter().find_map(|piece| {
                let end = finder.find(&mut matched, piece.as_bytes()).map(|end| before + end);
                before += piece.len();
                end
            });
            prop_assert_eq!(found, pieces.concat().find(&text).map(|start| start + text.len()));
        }
    }
}
