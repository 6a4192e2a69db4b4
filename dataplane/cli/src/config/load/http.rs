//! The keys of an HTTP request, in a workload or in a step.

use std::collections::HashSet;
use std::ops::RangeInclusive;
use std::path::PathBuf;

use serde_json::{Value, json};
use tidemark_apps::HttpRequest;

use super::Sources;
use super::aim::Aim;
use super::paths::{Wanted, parse_list};
use crate::reader::{Reader, Setting};

/// The keys that say what one request is.
pub const OWN_KEYS: &[&str] = &["path", "path_file", "method", "body", "body_file", "expect_body"];
/// Those that a workload also gives to each of its steps.
pub const SHARED_KEYS: &[&str] = &["header", "expect_status"];

pub fn is_given(keys: &Reader) -> bool {
    OWN_KEYS.iter().chain(SHARED_KEYS).any(|key| keys.has(key))
}

/// Reads a request that goes on from `base`, and the paths that it is for.
pub fn read(
    keys: &mut Reader,
    base: &HttpRequest,
    sources: &mut Sources,
) -> (HttpRequest, Vec<Wanted>) {
    let (mut request, mut wanted) = (base.clone(), keys.texts("path"));
    if let Some(file) = keys.get("path_file", None::<PathBuf>) {
        keys.forbid("path", "give either path or path_file");
        if !keys.has_refused() {
            match sources
                .files
                .read_list(&keys.beside("path_file", &file))
                .and_then(|it| parse_list(&it))
            {
                Ok(list) if keys.count_items("path_file", list.len()) => wanted = list,
                Ok(_) => {}
                Err(why) => keys.refuse("path_file", why),
            }
        }
    }
    request.method = keys.get("method", request.method).trim().to_uppercase();
    let own = read_headers(keys);
    let names: HashSet<_> = own.iter().map(|(name, _)| name.to_lowercase()).collect();
    request.headers.retain(|(name, _)| !names.contains(&name.to_lowercase()));
    request.headers.extend(own);
    request.body = keys.get("body", String::new()).into_bytes();
    if let Some(file) = keys.get("body_file", None::<PathBuf>) {
        keys.forbid("body", "give either body or body_file");
        if !keys.has_refused() {
            match sources.files.read_body(&keys.beside("body_file", &file)) {
                Ok(body) => request.body = body,
                Err(why) => keys.refuse("body_file", why),
            }
        }
    }
    keys.update("template", &mut request.template);
    let statuses: Vec<Statuses> = keys.short_list("expect_status", 1000);
    if keys.has("expect_status") {
        request.expect_status = statuses.into_iter().flat_map(|Statuses(range)| range).collect();
    }
    request.expect_body = keys.get("expect_body", String::new()).into_bytes();
    (request, wanted)
}

/// Points `request` at the targets, and refuses it if it cannot be sent.
pub fn aim(
    keys: &mut Reader,
    request: &mut HttpRequest,
    wanted: &[Wanted],
    aim: &mut Aim,
    sources: &mut Sources,
) {
    if keys.has_refused() {
        return;
    }
    if let Err(why) = aim.bind(request, wanted, &mut sources.names) {
        return keys.refuse(if keys.has("path_file") { "path_file" } else { "path" }, why);
    }
    if wanted.iter().any(|it| it.weight != 1)
        && request.resources.iter().any(|it| it.target != request.resources[0].target)
    {
        keys.remark(
            "path_file",
            "weights choose among the paths of one server; the servers get equal shares",
        );
    }
    if let Err(error) = request.validate() {
        keys.refuse(error.field, error.problem);
    }
    if !request.template && !keys.has("template") && request.placeholders() > 0 {
        sources.has_unused_placeholders = true;
    }
}

/// Reads the key `header`.
pub fn read_headers(keys: &mut Reader) -> Vec<(String, String)> {
    keys.texts("header").into_iter().map(|Header(name, value)| (name, value)).collect()
}

/// `Name: value`.
struct Header(String, String);

impl Setting for Header {
    fn parse(text: &str) -> Result<Self, String> {
        let (name, value) = text.split_once(':').ok_or("expected NAME: VALUE")?;
        Ok(Header(name.trim().to_owned(), value.trim_matches([' ', '\t']).to_owned()))
    }

    /// Results get passed around, so credentials stay out of them.
    fn show(&self) -> Value {
        let Header(name, value) = self;
        let lower = name.to_lowercase();
        let is_secret =
            ["auth", "cookie", "key", "token", "secret"].iter().any(|word| lower.contains(word));
        json!(format!("{name}: {}", if is_secret { "(hidden)" } else { value }))
    }
}

/// A status such as `204`, or a class such as `2xx`.
struct Statuses(RangeInclusive<u16>);

impl Setting for Statuses {
    fn parse(text: &str) -> Result<Statuses, String> {
        let text = text.trim().to_lowercase();
        let [first, last] = ["00", "99"].map(|digits| text.replace("xx", digits).parse::<u16>());
        match (first, last) {
            (Ok(first @ 200..1000), Ok(last)) => Ok(Statuses(first..=last)),
            _ => Err("expected a final status, such as 200 or 2xx".into()),
        }
    }

    fn show(&self) -> Value {
        match self.0.len() {
            1 => json!(self.0.start()),
            _ => json!(format!("{}xx", self.0.start() / 100)),
        }
    }
}
