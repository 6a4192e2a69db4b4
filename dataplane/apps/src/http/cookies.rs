//! One user's cookies (RFC 6265 §5).

use std::time::{SystemTime, UNIX_EPOCH};

use tidemark_stack::{Instant, Span};

/// A longer Set-Cookie is ignored. §6.1 asks for at least this, and for as many cookies.
const LONGEST: usize = 4096;
const MOST_COOKIES: usize = 50;
/// The most bytes in a jar. Past either limit the oldest cookie goes.
const MOST_BYTES: usize = 32 << 10;
/// Longer than any run, in seconds.
const FOR_EVER: i64 = 400 * 86_400;

/// The value of each field called `name` in a head.
fn fields<'a>(head: &'a [u8], name: &'static str) -> impl Iterator<Item = &'a [u8]> {
    head.split(|byte| *byte == b'\n').skip(1).filter_map(|line| {
        let (start, rest) = line.split_at_checked(name.len())?;
        let value = rest.trim_ascii_start().strip_prefix(b":")?;
        start.eq_ignore_ascii_case(name.as_bytes()).then(|| value.trim_ascii())
    })
}

fn split_once(text: &[u8], separator: u8) -> Option<(&[u8], &[u8])> {
    let at = memchr::memchr(separator, text)?;
    Some((text[..at].trim_ascii(), text[at + 1..].trim_ascii()))
}

/// Where a request goes, which decides what cookies it carries.
#[derive(Clone, Copy)]
pub(crate) struct Scope<'a> {
    /// Without its port.
    host: &'a [u8],
    /// Without its query.
    path: &'a [u8],
    is_secure: bool,
}

impl<'a> Scope<'a> {
    /// The scope of the request that begins with `head`.
    pub(crate) fn of(head: &'a [u8], is_secure: bool) -> Scope<'a> {
        let target = head.split(|byte| *byte == b' ').nth(1).unwrap_or_default();
        let path = super::origin_form(target).unwrap_or(target);
        let host = fields(head, "host").next().unwrap_or_default();
        let port = host.iter().rposition(|byte| *byte == b':').filter(|_| !host.ends_with(b"]"));
        Scope {
            host: &host[..port.unwrap_or(host.len())],
            path: split_once(path, b'?').map_or(path, |(path, _)| path),
            is_secure,
        }
    }

    /// §5.1.3.
    fn is_in_domain(&self, domain: &[u8]) -> bool {
        let Some(at) = self.host.len().checked_sub(domain.len()) else { return false };
        let is_address =
            self.host.last().is_some_and(|last| last.is_ascii_digit() || *last == b']');
        self.host[at..].eq_ignore_ascii_case(domain)
            && (at == 0 || (self.host[at - 1] == b'.' && !is_address))
    }

    /// §5.1.4.
    fn is_under(&self, path: &[u8]) -> bool {
        let rest = self.path.strip_prefix(path);
        rest.is_some_and(|rest| rest.is_empty() || rest.starts_with(b"/") || path.ends_with(b"/"))
    }

    fn default_path(&self) -> &'a [u8] {
        match self.path.iter().rposition(|byte| *byte == b'/') {
            Some(last @ 1..) if self.path.starts_with(b"/") => &self.path[..last],
            _ => b"/",
        }
    }
}

/// A cookie, whose texts are borrowed from a response or owned by a jar.
struct Cookie<T> {
    name: T,
    value: T,
    domain: T,
    path: T,
    is_host_only: bool,
    is_secure: bool,
    expires: Instant,
}

impl<'a> Cookie<&'a [u8]> {
    /// §5.2 and §5.3. `date` gives the server's time, in Unix seconds.
    fn parse(
        text: &'a [u8],
        scope: Scope<'a>,
        now: Instant,
        date: impl Fn() -> i64,
    ) -> Option<Self> {
        let mut parts = text.split(|byte| *byte == b';');
        let (name, value) = split_once(parts.next()?, b'=')?;
        let (mut domain, mut path, mut is_secure) = (None, None, false);
        let (mut max_age, mut expires) = (None, None);
        for part in parts {
            let (name, value) = split_once(part, b'=').unwrap_or((part.trim_ascii(), b""));
            let is = |other: &str| name.eq_ignore_ascii_case(other.as_bytes());
            if is("domain") && !value.is_empty() {
                domain = Some(value.strip_prefix(b".").unwrap_or(value));
            } else if is("path") {
                path = Some(value).filter(|path| path.starts_with(b"/"));
            } else if is("max-age") {
                let seconds = match value.strip_prefix(b"-") {
                    Some(digits) => number(digits).map(|_| 0),
                    None => number(value),
                };
                max_age = seconds.or(max_age);
            } else if is("expires") {
                expires = parse_date(value).or(expires);
            }
            is_secure |= is("secure");
        }
        // A control character would break the request that carried it back.
        let has_control = text.iter().any(|byte| byte.is_ascii_control() && *byte != b'\t');
        if name.is_empty() || has_control || domain.is_some_and(|it| !scope.is_in_domain(it)) {
            return None;
        }
        let life = max_age.or_else(|| Some(expires? - date())).unwrap_or(FOR_EVER);
        Some(Cookie {
            name,
            value,
            domain: domain.unwrap_or(scope.host),
            path: path.unwrap_or_else(|| scope.default_path()),
            is_host_only: domain.is_none(),
            is_secure,
            expires: now + Span::from_secs(life.clamp(0, FOR_EVER) as u64),
        })
    }
}

impl Cookie<Vec<u8>> {
    fn len(&self) -> usize {
        [&self.name, &self.value, &self.domain, &self.path].iter().map(|it| it.capacity()).sum()
    }

    /// §5.4, step 1.
    fn goes_to(&self, scope: Scope) -> bool {
        let is_on_host = match self.is_host_only {
            true => scope.host.eq_ignore_ascii_case(&self.domain),
            false => scope.is_in_domain(&self.domain),
        };
        is_on_host && scope.is_under(&self.path) && (scope.is_secure || !self.is_secure)
    }
}

/// Cookies, in the order in which they were first set.
#[derive(Default)]
pub(crate) struct Jar(Vec<Cookie<Vec<u8>>>);

impl Jar {
    pub(crate) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Whether the head of a response sets a cookie.
    pub(crate) fn is_set_by(head: &[u8]) -> bool {
        fields(head, "set-cookie").next().is_some()
    }

    /// Takes the cookies in the `head` of the response to a request with this `scope`.
    pub(crate) fn store(&mut self, head: &[u8], scope: Scope, now: Instant) {
        // The server's own clock is the better one to hold Expires against.
        let told = std::cell::LazyCell::new(|| fields(head, "date").next().and_then(parse_date));
        let ours =
            || SystemTime::now().duration_since(UNIX_EPOCH).map_or(0, |it| it.as_secs() as i64);
        for text in fields(head, "set-cookie").filter(|text| text.len() <= LONGEST) {
            if let Some(cookie) = Cookie::parse(text, scope, now, || told.unwrap_or_else(ours)) {
                self.put(cookie, now);
            }
        }
    }

    fn put(&mut self, new: Cookie<&[u8]>, now: Instant) {
        let Cookie { name, value, domain, path, is_host_only, is_secure, expires } = new;
        let is_same = |old: &&mut Cookie<Vec<u8>>| {
            old.name == name && old.path == path && old.domain.eq_ignore_ascii_case(domain)
        };
        if let Some(old) = self.0.iter_mut().find(is_same) {
            value.clone_into(&mut old.value);
            (old.is_host_only, old.is_secure, old.expires) = (is_host_only, is_secure, expires);
        } else {
            let [name, value, domain, path] = [name, value, domain, path].map(<[u8]>::to_vec);
            self.0.push(Cookie { name, value, domain, path, is_host_only, is_secure, expires });
        }
        self.0.retain(|cookie| cookie.expires > now);
        while self.0.len() > MOST_COOKIES
            || self.0.iter().map(Cookie::len).sum::<usize>() > MOST_BYTES
        {
            self.0.remove(0);
        }
    }

    /// Appends `; name=value` for each cookie that goes to `scope`, those with longer paths first (§5.4).
    pub(crate) fn write(&self, scope: Scope, now: Instant, out: &mut Vec<u8>) {
        let (mut order, mut len) = ([0u8; MOST_COOKIES], 0);
        for (index, cookie) in (0..).zip(&self.0) {
            if cookie.expires > now && cookie.goes_to(scope) {
                (order[len], len) = (index, len + 1);
            }
        }
        let cookie = |index: &u8| &self.0[usize::from(*index)];
        order[..len].sort_unstable_by_key(|index| (!cookie(index).path.len(), *index));
        for Cookie { name, value, .. } in order[..len].iter().map(cookie) {
            [&b"; "[..], name, b"=", value].iter().for_each(|part| out.extend_from_slice(part));
        }
    }
}

fn number(digits: &[u8]) -> Option<i64> {
    let push = |value: i64, digit: &u8| {
        Some(value.saturating_mul(10).saturating_add(char::from(*digit).to_digit(10)?.into()))
    };
    digits.iter().try_fold(0, push).filter(|_| !digits.is_empty())
}

/// A date in any form that §5.1.1 takes, in Unix seconds.
fn parse_date(text: &[u8]) -> Option<i64> {
    const MONTHS: &[[u8; 3]] = b"janfebmaraprmayjunjulaugsepoctnovdec".as_chunks().0;
    let leading = |token: &[u8], digits: std::ops::RangeInclusive<usize>| {
        let len = token.iter().take_while(|byte| byte.is_ascii_digit()).count();
        number(&token[..len]).filter(|_| digits.contains(&len))
    };
    let (mut time, mut day, mut month, mut year) = (None, None, None, None);
    for token in
        text.split(|byte| byte.is_ascii() && !byte.is_ascii_alphanumeric() && *byte != b':')
    {
        let mut parts = token.split(|byte| *byte == b':').map(|part| leading(part, 1..=2));
        let is_named =
            |name: &[u8; 3]| token.get(..3).is_some_and(|it| it.eq_ignore_ascii_case(name));
        if let (None, Some(Some(h)), Some(Some(m)), Some(Some(s))) =
            (time, parts.next(), parts.next(), parts.next())
        {
            time = Some((h, m, s));
        } else if let (None, found @ Some(_)) = (day, leading(token, 1..=2)) {
            day = found;
        } else if let (None, Some(index)) = (month, MONTHS.iter().position(is_named)) {
            month = Some(index as i64);
        } else if year.is_none() {
            year = leading(token, 2..=4);
        }
    }
    let ((hour, minute, second), day, month) = (time?, day?, month?);
    let year = match year? {
        short @ ..70 => short + 2000,
        short @ 70..100 => short + 1900,
        year => year,
    };
    if !(1..=31).contains(&day) || year < 1601 || hour > 23 || minute > 59 || second > 59 {
        return None;
    }
    // Counting years from March puts each leap day at the end of its year.
    let (year, month) = if month < 2 { (year - 1, month + 10) } else { (year, month - 2) };
    let days = year * 365 + year / 4 - year / 100 + year / 400 + (153 * month + 2) / 5 + day;
    const DAY_OF_EPOCH: i64 = 719_469;
    Some(((days - DAY_OF_EPOCH) * 24 + hour) * 3600 + minute * 60 + second)
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The Cookie field for `url`, `seconds` after a response to `a.example.com/docs/page` with these fields.
    fn sent(set: &[&str], url: &str, seconds: u64) -> String {
        let head = |url: &str| {
            let (host, path) = url.split_at(url.find('/').unwrap());
            format!("GET {path} HTTP/1.1\r\nHost: {host}\r\n")
        };
        let fields: String = set.iter().map(|it| format!("SET-cookie: {it}\r\n")).collect();
        let response =
            format!("HTTP/1.1 200 OK\r\nDate: Sun, 06 Nov 1994 08:49:37 GMT\r\n{fields}\r\n");
        let (mut jar, mut out, first) =
            (Jar::default(), Vec::new(), head("a.example.com:8080/docs/page?x/y"));
        jar.store(response.as_bytes(), Scope::of(first.as_bytes(), false), Instant::ZERO);
        let later = Instant::ZERO + Span::from_secs(seconds);
        jar.write(Scope::of(head(url).as_bytes(), false), later, &mut out);
        String::from_utf8(out).unwrap().trim_start_matches("; ").to_owned()
    }

    #[test]
    fn a_cookie_goes_only_where_and_while_section_5_says() {
        for (set, url, seconds, goes) in [
            ("a=1", "A.example.com/docs", 0, true),
            ("a=1", "a.example.com:81/docs/b?c", 0, true),
            ("a=1", "a.example.com/", 0, false),
            ("a=1", "a.example.com/docsets", 0, false),
            ("a=1", "b.a.example.com/docs", 0, false),
            (" a = 1 ;path = / ; HttpOnly", "a.example.com/other", 0, true),
            ("a=1; Path=other", "a.example.com/docs", 0, true),
            ("a=1; Domain=.Example.com", "b.example.com/docs", 0, true),
            ("a=1; Domain=ample.com", "a.example.com/docs", 0, false),
            ("a=1; Secure", "a.example.com/docs", 0, false),
            ("a=1; Max-Age=5", "a.example.com/docs", 4, true),
            ("a=1; Max-Age=5; Expires=1 Jan 2100 0:0:0", "a.example.com/docs", 5, false),
            ("a=1; Max-Age=-1", "a.example.com/docs", 0, false),
            ("a=1; Max-Age=99999999999999999999999", "a.example.com/docs", 9, true),
            ("a=1; Expires=Sunday, 06-Nov-94 08:49:47 GMT", "a.example.com/docs", 9, true),
            ("a=1; Expires=Sun Nov  6 08:49:47 1994", "a.example.com/docs", 10, false),
            ("a=1; Expires=soon", "a.example.com/docs", 99, true),
            ("a", "a.example.com/docs", 0, false),
            ("a=1\rX: 2", "a.example.com/docs", 0, false),
        ] {
            assert_eq!(sent(&[set], url, seconds), if goes { "a=1" } else { "" }, "{set} to {url}");
        }
    }

    #[test]
    fn cookies_are_replaced_deleted_ordered_and_bounded() {
        let gone = "c=; Expires=Thu, 01-Jan-1970 00:00:01 GMT";
        let set = ["a=1; Path=/", "b=2", "c=3", "d=4", "b=5", gone];
        assert_eq!(sent(&set, "a.example.com/docs/x", 0), "b=5; d=4; a=1");
        for (value, most) in [("1".to_owned(), MOST_COOKIES), ("1".repeat(4000), 8)] {
            let set: Vec<_> = (0..99).map(|name| format!("{name}={value}")).collect();
            let sent =
                sent(&Vec::from_iter(set.iter().map(String::as_str)), "a.example.com/docs", 0);
            assert_eq!(sent, set[99 - most..].join("; "));
        }
    }

    #[test]
    fn dates_are_read_as_httpdate_writes_them() {
        for seconds in (0..5_000_000_000).step_by(7_777_777) {
            let text =
                httpdate::fmt_http_date(UNIX_EPOCH + std::time::Duration::from_secs(seconds));
            assert_eq!(parse_date(text.as_bytes()), Some(seconds as i64), "{text}");
        }
    }
}
