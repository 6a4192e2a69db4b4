//! Text in which `{connection}`, `{request}` and `{random}` are filled in for each request.

use std::borrow::Cow;
use std::io::Write;

#[derive(Clone, Copy)]
enum Placeholder {
    Connection,
    Request,
    Random,
}

const PLACEHOLDERS: [(&[u8], Placeholder); 3] = [
    (b"{connection}", Placeholder::Connection),
    (b"{request}", Placeholder::Request),
    (b"{random}", Placeholder::Random),
];

/// What the placeholders of one request stand for.
#[derive(Clone, Copy)]
pub(crate) struct Values {
    pub(crate) connection: u64,
    pub(crate) request: u64,
    pub(crate) random: u64,
}

/// Each placeholder in `text`: where it starts and ends, and which it is.
fn find(text: &[u8]) -> impl Iterator<Item = (usize, usize, Placeholder)> {
    memchr::memchr_iter(b'{', text).filter_map(|at| {
        let (name, which) = PLACEHOLDERS.iter().find(|(name, _)| text[at..].starts_with(name))?;
        Some((at, at + name.len(), *which))
    })
}

/// How many placeholders `text` holds.
pub(crate) fn count(text: &[u8]) -> usize {
    find(text).count()
}

pub(crate) struct Template {
    /// Each placeholder, with the text before it.
    parts: Vec<(&'static [u8], Placeholder)>,
    tail: &'static [u8],
}

impl Template {
    /// Unless it `has_placeholders`, the text is sent as it is, braces and all.
    pub(crate) fn new(text: &'static [u8], has_placeholders: bool) -> Template {
        let (mut parts, mut from) = (Vec::new(), 0);
        for (start, end, which) in find(if has_placeholders { text } else { &[] }) {
            parts.push((&text[from..start], which));
            from = end;
        }
        Template { parts, tail: &text[from..] }
    }

    /// The text, if there is nothing to fill in.
    #[inline]
    pub(crate) fn literal(&self) -> Option<&'static [u8]> {
        self.parts.is_empty().then_some(self.tail)
    }

    /// The length of the text once it is filled in.
    pub(crate) fn len(&self, values: Values) -> usize {
        let mut len = 0;
        self.fill(values, |literal, value| len += literal.len() + value.len());
        len
    }

    pub(crate) fn append_to(&self, values: Values, out: &mut Vec<u8>) {
        self.fill(values, |literal, value| {
            out.extend_from_slice(literal);
            out.extend_from_slice(value);
        });
    }

    #[inline]
    pub(crate) fn filled(&self, values: Values) -> Cow<'static, [u8]> {
        self.literal().map(Cow::Borrowed).unwrap_or_else(|| {
            let mut text = Vec::new();
            self.append_to(values, &mut text);
            Cow::Owned(text)
        })
    }

    /// Calls `each` with every stretch of the text, and the value that follows it.
    pub(crate) fn fill(&self, values: Values, mut each: impl FnMut(&'static [u8], &[u8])) {
        let (mut decimal, mut hex) = (itoa::Buffer::new(), [0; 16]);
        for &(literal, which) in &self.parts {
            let value = match which {
                Placeholder::Connection => decimal.format(values.connection).as_bytes(),
                Placeholder::Request => decimal.format(values.request).as_bytes(),
                Placeholder::Random => {
                    // Sixteen digits always fit.
                    let _ = write!(&mut hex[..], "{:016x}", values.random);
                    &hex
                }
            };
            each(literal, value);
        }
        each(self.tail, &[]);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_three_names_are_filled_in_and_only_on_request() {
        let text = b"{{request}}/{connection}{random}{Request}{ request}{\"a\":{request}}{";
        let values = Values { connection: 7, request: 120, random: 0xbeef };
        let filled = |has_placeholders| {
            let (template, mut out) = (Template::new(text, has_placeholders), Vec::new());
            template.fill(values, |literal, value| out.extend([literal, value].concat()));
            assert_eq!(template.len(values), out.len());
            out
        };
        assert_eq!(filled(true), b"{120}/7000000000000beef{Request}{ request}{\"a\":120}{");
        assert_eq!(filled(false), text);
    }
}
