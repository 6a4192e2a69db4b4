//! A URL, read as curl reads it.

use std::net::IpAddr;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use percent_encoding::{CONTROLS, percent_decode_str, utf8_percent_encode};

/// As long as curl takes.
const LONGEST: usize = 8_000_000;

#[derive(Clone, Debug, PartialEq)]
pub enum Host {
    Address(IpAddr),
    Name(String),
}

/// A server, and perhaps what to ask it for.
#[derive(Clone, Debug, PartialEq)]
pub struct Url {
    pub host: Host,
    pub port: u16,
    pub is_https: bool,
    /// The value of the Host field.
    pub authority: String,
    /// The value of the Authorization field.
    pub authorization: Option<String>,
    /// With the query. `NAME:PORT` has none, and so does not say that its server speaks HTTP.
    pub path: Option<String>,
}

impl Url {
    /// Reads `http://HOST/PATH`, the same with `https`, `HOST/PATH` or `HOST:PORT`.
    pub fn parse(text: &str) -> Result<Url, String> {
        let text = text.trim();
        check_characters(text)?;
        let has_scheme = |(scheme, _): &(&str, &str)| !scheme.contains(['/', '?', '#']);
        let (scheme, rest) = text.split_once("://").filter(has_scheme).unzip();
        let rest = rest.unwrap_or(text);
        let (authority, path) = rest.split_at(rest.find(['/', '?', '#']).unwrap_or(rest.len()));
        let is_https = match scheme.map(str::to_lowercase).as_deref() {
            None | Some("http") => false,
            Some("https") => true,
            Some(other) => {
                return Err(format!(
                    "{other} is not spoken; give an http:// or https:// URL, or HOST:PORT with steps"
                ));
            }
        };
        let is_bare = scheme.is_none() && path.is_empty();
        if is_bare
            && authority
                .rsplit_once(':')
                .is_none_or(|(_, port)| port.is_empty() || port.ends_with(']'))
        {
            return Err("expected a URL, or a host and a port, such as 198.18.0.1:80".into());
        }
        // The crate follows browsers, which rewrite a path more than curl does. It gets the rest.
        let parsed = match authority.contains('\\') {
            true => Err(url::ParseError::InvalidDomainCharacter),
            false => url::Url::parse(&format!("{}://{authority}/", self::scheme(is_https))),
        };
        let url = parsed
            .map_err(|why| format!("{why}; expected a URL such as http://198.18.0.1:8080/"))?;
        let host = match url.host().ok_or("it names no host")? {
            url::Host::Domain(name) => Host::Name(name.to_owned()),
            url::Host::Ipv4(ip) => Host::Address(ip.into()),
            url::Host::Ipv6(ip) => Host::Address(ip.into()),
        };
        let port = url.port_or_known_default().filter(|port| *port != 0);
        let has_user = !url.username().is_empty() || url.password().is_some();
        let user = format!("{}:{}", url.username(), url.password().unwrap_or_default());
        let user = STANDARD.encode(Vec::from_iter(percent_decode_str(&user)));
        Ok(Url {
            host,
            is_https,
            port: port.ok_or("expected a port from 1 to 65535")?,
            authority: url[url::Position::BeforeHost..url::Position::AfterPort].to_owned(),
            authorization: has_user.then(|| format!("Basic {user}")),
            path: (!is_bare).then(|| request_target(path)),
        })
    }

    /// As it would be typed. Results get passed around, so its credentials are left out.
    pub fn text(&self) -> String {
        let Url { authority, port, .. } = self;
        let user = if self.authorization.is_some() { "(hidden)@" } else { "" };
        match &self.path {
            Some(path) => format!("{}://{user}{authority}{path}", scheme(self.is_https)),
            None if *port == 80 => format!("{user}{authority}:80"),
            None => format!("{user}{authority}"),
        }
    }
}

fn scheme(is_https: bool) -> &'static str {
    if is_https { "https" } else { "http" }
}

/// Refuses a URL or a path that cannot be sent as it is.
pub fn check_characters(text: &str) -> Result<(), String> {
    if text.len() > LONGEST {
        Err(format!("it is over the limit of {LONGEST} bytes"))
    } else if text.contains(char::REPLACEMENT_CHARACTER) {
        Err("it is in a legacy code page; save it as UTF-8".into())
    } else if text.contains(|c: char| c == ' ' || c.is_ascii_control()) {
        Err("it has a space or a control character; percent-encode that, as in %20".into())
    } else {
        Ok(())
    }
}

/// What is sent for the part of a URL after its host: no fragment, no dot segments (RFC 3986 §5.2.4),
/// and only ASCII.
pub fn request_target(text: &str) -> String {
    let text = text.split('#').next().unwrap_or_default();
    let (path, query) = text.split_at(text.find('?').unwrap_or(text.len()));
    let mut kept = Vec::new();
    for segment in path.split('/').skip(1) {
        match segment {
            "." => {}
            ".." => drop(kept.pop()),
            _ => kept.push(segment),
        }
    }
    if path.ends_with("/.") || path.ends_with("/..") {
        kept.push("");
    }
    utf8_percent_encode(&format!("/{}{query}", kept.join("/")), CONTROLS).to_string()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_url_gives_the_port_the_host_and_the_path() {
        for (text, port, authority, path) in [
            ("http://example.com", 80, "example.com", "/"),
            ("HTTP://Example.COM:80?a=b#c", 80, "example.com", "/?a=b"),
            ("https://example.com:443", 443, "example.com", "/"),
            ("https://example.com:80/", 80, "example.com:80", "/"),
            ("example.com:8080/a/./b/../c/..", 8080, "example.com:8080", "/a/"),
            ("198.18.0.1/x?u=http://b/../c", 80, "198.18.0.1", "/x?u=http://b/../c"),
            (
                "http://[2001:db8:0::1]:81//{request}|'\\%2e",
                81,
                "[2001:db8::1]:81",
                "//{request}|'\\%2e",
            ),
            ("http://bücher.example/é", 80, "xn--bcher-kva.example", "/%C3%A9"),
        ] {
            let url = Url::parse(text).unwrap();
            assert_eq!(
                (url.port, &*url.authority, url.path.as_deref()),
                (port, authority, Some(path))
            );
            assert_eq!(Url::parse(&url.text()), Ok(url));
        }
        assert_eq!(Url::parse("redis.example:6379").unwrap().path, None);
    }

    #[test]
    fn credentials_are_sent_as_rfc_7617_shows_and_are_never_shown() {
        let url = Url::parse("http://Aladdin:open%20sesame@example.com/").unwrap();
        assert_eq!(url.authorization.as_deref(), Some("Basic QWxhZGRpbjpvcGVuIHNlc2FtZQ=="));
        assert_eq!(
            (url.text().as_str(), &*url.authority),
            ("http://(hidden)@example.com/", "example.com")
        );
    }

    #[test]
    fn what_cannot_be_sent_is_refused() {
        for (text, complaint) in [
            ("example.com", "a host and a port"),
            ("[2001:db8::1]", "a host and a port"),
            ("ftp://example.com/", "ftp is not spoken"),
            ("http:///a", "empty host"),
            ("http://a:0/", "a port from 1"),
            ("http://a:65536/", "invalid port"),
            ("http://a/b c", "a space"),
            ("http://a/b\r\nX: 1", "control character"),
            ("http://a\\@b/", "invalid domain"),
            ("http://2001:db8::1/", "invalid port"),
        ] {
            let why = Url::parse(text).unwrap_err();
            assert!(why.contains(complaint), "{text}: {why}");
        }
    }
}
