//! The request that the `http` workload makes.

use std::collections::HashMap;
use std::net::SocketAddr;

use super::{SpecError, require};
use crate::template;

/// The most bytes that one entry's prebuilt requests may take, over all paths and targets.
const MAX_PREBUILT: usize = 256 << 20;
/// The longest text to look for in a response.
pub(super) const MAX_EXPECTED: usize = 64 << 10;
/// The most placeholders in one request.
pub(super) const MAX_PLACEHOLDERS: usize = 1024;

/// A path, with the rest of what its URL said.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Resource {
    /// The path and the query.
    pub path: String,
    /// Its share of the requests to a target.
    pub weight: u32,
    /// The value of `Host`, unless the request has that header. The default is the target.
    pub host: Option<String>,
    /// The value of `Authorization`, unless the request has that header.
    pub authorization: Option<String>,
    /// The target that it belongs to. A target to which none belongs is asked for them all.
    pub target: Option<SocketAddr>,
}

impl Resource {
    /// `path`, on any target.
    pub fn new(path: &str, weight: u32) -> Resource {
        Resource { path: path.to_owned(), weight, host: None, authorization: None, target: None }
    }

    fn texts(&self) -> impl Iterator<Item = &String> {
        [&self.path].into_iter().chain(&self.host).chain(&self.authorization)
    }

    fn validate(&self) -> Result<(), SpecError> {
        let Resource { path, weight, .. } = self;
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
        require!(
            !self.texts().any(|text| text.contains(char::is_control)),
            "path",
            "the host or the credentials of {path:?} have a control character; remove it"
        );
        Ok(())
    }
}

/// An HTTP request, on one of several paths, and what its response must be.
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
    /// If there are any, they take the place of `paths`.
    pub resources: Vec<Resource>,
    /// Whether `{connection}`, `{request}` and `{random}` in paths, header values and the body are filled in.
    pub template: bool,
    /// If there are any, a response with another status fails.
    pub expect_status: Vec<u16>,
    /// Unless it is empty, a response whose body does not hold this fails.
    pub expect_body: Vec<u8>,
}

impl Default for HttpRequest {
    fn default() -> HttpRequest {
        HttpRequest::get("/")
    }
}

impl HttpRequest {
    /// A `GET` of one path.
    pub fn get(path: &str) -> HttpRequest {
        HttpRequest {
            method: "GET".to_owned(),
            paths: vec![(path.to_owned(), 1)],
            headers: Vec::new(),
            body: Vec::new(),
            resources: Vec::new(),
            template: false,
            expect_status: Vec::new(),
            expect_body: Vec::new(),
        }
    }

    /// The request for `path`, as it is sent to `target`.
    pub fn encode(&self, path: &str, target: SocketAddr) -> Vec<u8> {
        self.complete(self.head(&Resource::new(path, 1), target, false))
    }

    /// The request line and the fields, up to `Content-Length`.
    pub(crate) fn head(&self, resource: &Resource, target: SocketAddr, is_secure: bool) -> String {
        // RFC 9112 §3.2: a request target has no fragment.
        let path = resource.path.split('#').next().unwrap_or_default();
        let mut head = format!("{} {path} HTTP/1.1\r\n", self.method);
        if self.header("host").is_none() {
            head += &format!("Host: {}\r\n", self.host(resource, target, is_secure));
        }
        let credentials = resource.authorization.as_ref();
        if let Some(value) = credentials.filter(|_| self.header("authorization").is_none()) {
            head += &format!("Authorization: {value}\r\n");
        }
        for (name, value) in &self.headers {
            head += &format!("{name}: {value}\r\n");
        }
        head
    }

    /// The whole request that begins with `head`.
    pub(crate) fn complete(&self, mut head: String) -> Vec<u8> {
        if self.states_length() {
            head += &format!("Content-Length: {}\r\n", self.body.len());
        }
        [head.as_bytes(), b"\r\n", &self.body].concat()
    }

    /// RFC 9110 §8.6: a method that gives meaning to a body states even an empty one's length.
    pub(crate) fn states_length(&self) -> bool {
        !self.body.is_empty() || matches!(&*self.method, "POST" | "PUT" | "PATCH")
    }

    /// The value of `Host`. For a proxy, that is the authority in the path (RFC 9112 §3.2).
    fn host(&self, resource: &Resource, target: SocketAddr, is_secure: bool) -> String {
        let absolute = resource.path.strip_prefix("http://");
        let authority =
            absolute.and_then(|rest| rest.split(['/', '?', '#']).next()?.rsplit('@').next());
        authority.or(resource.host.as_deref()).map(str::to_owned).unwrap_or_else(|| {
            let host = SocketAddr::new(target.ip(), target.port()).to_string();
            host.strip_suffix(if is_secure { ":443" } else { ":80" }).unwrap_or(&host).to_owned()
        })
    }

    pub(crate) fn header(&self, name: &str) -> Option<&str> {
        let found = self.headers.iter().find(|(other, _)| other.eq_ignore_ascii_case(name));
        found.map(|(_, value)| value.as_str())
    }

    /// Whether it is the last on its connection (RFC 9112 §9.6).
    pub(crate) fn closes(&self) -> bool {
        let fields =
            self.headers.iter().filter(|(name, _)| name.eq_ignore_ascii_case("connection"));
        let mut options = fields.flat_map(|(_, value)| value.split(','));
        options.any(|option| option.trim().eq_ignore_ascii_case("close"))
    }

    /// Whether it may be sent twice (RFC 9110 §9.2.2).
    pub(crate) fn is_idempotent(&self) -> bool {
        matches!(&*self.method, "GET" | "HEAD" | "PUT" | "DELETE" | "OPTIONS" | "TRACE")
    }

    pub(crate) fn has_checks(&self) -> bool {
        !self.expect_status.is_empty() || !self.expect_body.is_empty()
    }

    /// The most placeholders that one request holds, whether or not they are filled in.
    pub fn placeholders(&self) -> usize {
        let count = |text: &String| template::count(text.as_bytes());
        let in_paths = self.all_resources().iter().map(|it| it.texts().map(count).sum()).max();
        let in_headers: usize = self.headers.iter().map(|(_, value)| count(value)).sum();
        in_paths.unwrap_or(0) + in_headers + template::count(&self.body)
    }

    pub(crate) fn all_resources(&self) -> Vec<Resource> {
        if !self.resources.is_empty() {
            return self.resources.clone();
        }
        self.paths.iter().map(|(path, weight)| Resource::new(path, *weight)).collect()
    }

    /// Checks that it can be sent.
    pub fn validate(&self) -> Result<(), SpecError> {
        let (method, resources) = (&self.method, self.all_resources());
        require!(is_token(method), "method", "{method:?} is not a method; use a word such as GET");
        require!(method != "CONNECT", "method", "CONNECT opens a tunnel; use another method");
        require!(!resources.is_empty(), "path", "there is none; give one, such as /");
        resources.iter().try_for_each(Resource::validate)?;
        validate_fields(&self.headers)?;
        require!(
            !self.template || self.placeholders() <= MAX_PLACEHOLDERS,
            "template",
            "a request has over {MAX_PLACEHOLDERS} placeholders; use fewer"
        );
        require!(
            self.expect_status.iter().all(|status| (200..1000).contains(status)),
            "expect_status",
            "a final response has a status from 200 to 999"
        );
        require!(
            self.expect_body.len() <= MAX_EXPECTED,
            "expect_body",
            "it is over the limit of {MAX_EXPECTED} bytes; look for a part of it"
        );
        require!(
            self.expect_body.is_empty() || method != "HEAD",
            "expect_body",
            "the response to HEAD has no body; use GET"
        );
        Ok(())
    }

    pub(super) fn validate_for(&self, targets: &[SocketAddr]) -> Result<(), SpecError> {
        self.validate()?;
        let total = self.prebuilt_len(targets);
        require!(
            total <= MAX_PREBUILT,
            "body",
            "a request for each path and target takes {total} bytes, over the limit of \
             {MAX_PREBUILT}; use a smaller body, or fewer paths or targets"
        );
        Ok(())
    }

    /// About how many bytes the requests to all of `targets` take.
    pub(super) fn prebuilt_len(&self, targets: &[SocketAddr]) -> usize {
        let headers = self.headers.iter().map(|(name, value)| name.len() + value.len() + 4);
        let common = self.method.len() + headers.sum::<usize>() + self.body.len() + 128;
        let (mut own, mut all) = (HashMap::<_, usize>::new(), 0usize);
        for resource in self.all_resources() {
            let len = common + resource.texts().map(String::len).sum::<usize>();
            for sum in [own.entry(resource.target).or_default(), &mut all] {
                *sum = sum.saturating_add(len);
            }
        }
        let each = targets.iter().map(|target| own.get(&Some(*target)).copied().unwrap_or(all));
        each.fold(0, usize::saturating_add)
    }
}

/// Checks the header fields that a user gives for a request or a response.
pub(crate) fn validate_fields(fields: &[(String, String)]) -> Result<(), SpecError> {
    for (name, value) in fields {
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
            !["content-length", "transfer-encoding"].iter().any(|n| name.eq_ignore_ascii_case(n)),
            "header",
            "{name} follows from the body; remove it"
        );
    }
    Ok(())
}

/// RFC 9110 §5.6.2.
fn is_token(text: &str) -> bool {
    let allowed = |byte: u8| byte.is_ascii_alphanumeric() || b"!#$%&'*+-.^_`|~".contains(&byte);
    !text.is_empty() && text.bytes().all(allowed)
}
