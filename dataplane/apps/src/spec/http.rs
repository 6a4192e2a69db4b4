//! The request that the `http` workload makes.

use std::net::SocketAddr;

use super::{SpecError, require};

/// The most bytes that one entry's prebuilt requests may take, over all paths and targets.
const MAX_PREBUILT: usize = 256 << 20;

/// An HTTP/1.1 request, on one of several paths.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct HttpRequest {
    /// The method. The default is `GET`.
    pub method: String,
    /// Each path with its weight. The default is `/`.
    pub paths: Vec<(String, u32)>,
    /// Names and values. `Host` defaults to the target, and `Content-Length` follows from the body.
    pub headers: Vec<(String, String)>,
    /// The body.
    pub body: Vec<u8>,
}

impl Default for HttpRequest {
    fn default() -> HttpRequest {
        HttpRequest::get("/")
    }
}

impl HttpRequest {
    /// A `GET` of one path.
    pub fn get(path: &str) -> HttpRequest {
        let paths = vec![(path.to_owned(), 1)];
        HttpRequest { method: "GET".to_owned(), paths, headers: Vec::new(), body: Vec::new() }
    }

    /// The request for `path`, as it is sent to `target`.
    pub fn encode(&self, path: &str, target: SocketAddr) -> Vec<u8> {
        let mut head = format!("{} {path} HTTP/1.1\r\n", self.method);
        if !self.headers.iter().any(|(name, _)| name.eq_ignore_ascii_case("host")) {
            let host = target.to_string();
            head += &format!("Host: {}\r\n", host.strip_suffix(":80").unwrap_or(&host));
        }
        for (name, value) in &self.headers {
            head += &format!("{name}: {value}\r\n");
        }
        // RFC 9110 §8.6: a method that gives meaning to a body states even an empty one's length.
        if !self.body.is_empty() || matches!(&*self.method, "POST" | "PUT" | "PATCH") {
            head += &format!("Content-Length: {}\r\n", self.body.len());
        }
        [head.as_bytes(), b"\r\n", &self.body].concat()
    }

    pub(super) fn validate(&self, targets: usize) -> Result<(), SpecError> {
        let method = &self.method;
        require!(is_token(method), "method", "{method:?} is not a method; use a word such as GET");
        require!(method != "CONNECT", "method", "CONNECT opens a tunnel; use another method");
        require!(!self.paths.is_empty(), "path", "there is none; give one, such as /");
        for (path, weight) in &self.paths {
            require!(
                path.starts_with('/') || path.starts_with("http://") || path == "*",
                "path",
                "{path:?} must start with /"
            );
            require!(
                path.bytes().all(|byte| byte.is_ascii_graphic()),
                "path",
                "{path:?} has a space, control or non-ASCII character; percent-encode it"
            );
            require!(*weight > 0, "path", "{path:?} has weight 0; use 1 or more");
        }
        for (name, value) in &self.headers {
            require!(
                is_token(name),
                "header",
                "{name:?} is not a header name; use letters, digits and -"
            );
            require!(
                !value.chars().any(|c| c.is_control() && c != '\t'),
                "header",
                "the value of {name} has a line break or control character; remove it"
            );
            require!(
                !["content-length", "transfer-encoding"]
                    .iter()
                    .any(|n| name.eq_ignore_ascii_case(n)),
                "header",
                "{name} follows from the body; remove it"
            );
        }
        let total = self.prebuilt_len(targets);
        require!(
            total <= MAX_PREBUILT,
            "body",
            "a request for each path and target takes {total} bytes, over the limit of \
             {MAX_PREBUILT}; use a smaller body, or fewer paths or targets"
        );
        Ok(())
    }

    /// About how many bytes a request for each path and each of `targets` takes.
    pub(super) fn prebuilt_len(&self, targets: usize) -> usize {
        let headers = self.headers.iter().map(|(name, value)| name.len() + value.len() + 4);
        let common = self.method.len() + headers.sum::<usize>() + self.body.len() + 128;
        let each = self.paths.iter().map(|(path, _)| path.len() + common);
        each.fold(0, usize::saturating_add).saturating_mul(targets)
    }
}

/// RFC 9110 §5.6.2.
fn is_token(text: &str) -> bool {
    let allowed = |byte: u8| byte.is_ascii_alphanumeric() || b"!#$%&'*+-.^_`|~".contains(&byte);
    !text.is_empty() && text.bytes().all(allowed)
}
