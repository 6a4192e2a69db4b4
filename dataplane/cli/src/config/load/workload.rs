//! The keys that say what each connection does.

use tidemark_apps::{HttpRequest, Iperf3, MixEntry, Workload};

use super::aim::Aim;
use super::{Sources, http, steps};
use crate::reader::{Bytes, Reader, Setting, named};

/// A workload's name, before its other keys are known.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Kind {
    Rr,
    Crr,
    Send,
    Recv,
    Http,
    /// `http` with `tls`.
    Https,
    Idle,
    Steps,
    Iperf3,
}

named!(Kind {
    "rr" => Rr, "crr" => Crr, "send" => Send, "recv" => Recv, "http" => Http, "idle" => Idle,
    "steps" => Steps, "https" => Https, "iperf3" => Iperf3,
});

/// Every key of a workload but `workload` itself.
pub fn keys() -> impl Iterator<Item = &'static str> {
    let http = http::OWN_KEYS.iter().chain(http::SHARED_KEYS).copied();
    ["bytes", "size", "template", "step", "tls", "http2", "streams", "reverse", "bidir"]
        .into_iter()
        .chain(http)
}

pub fn read(keys: &mut Reader, default: Kind, aim: &mut Aim, sources: &mut Sources) -> MixEntry {
    let implied = match (
        keys.has("step"),
        http::is_given(keys) || aim.is_http() || keys.has("http2") || keys.has("streams"),
    ) {
        (true, _) => Kind::Steps,
        (false, true) => Kind::Http,
        (false, false) if keys.has("reverse") || keys.has("bidir") => Kind::Iperf3,
        (false, false) => default,
    };
    let kind = keys.get("workload", implied);
    let Bytes(size) = keys.at_least("size", Bytes(1), Bytes(64));
    let bytes = keys.get("bytes", None).map(|Bytes(bytes)| bytes);
    let mut test = Iperf3::default();
    keys.update("reverse", &mut test.reverse);
    keys.update("bidir", &mut test.bidirectional);
    // With no path, the request is for `size` bytes from tidemark's own server.
    let sized = keys.has("size").then(|| format!("/bytes/{size}"));
    let (mut request, wanted) =
        http::read(keys, &HttpRequest::get(sized.as_deref().unwrap_or("/")), sources);
    let mut base = HttpRequest::default();
    (base.headers, base.expect_status) = (request.headers.clone(), request.expect_status.clone());
    base.template = request.template;
    let workload = match (kind, steps::read(keys, &base, aim, sources)) {
        (Kind::Rr, _) => Workload::Rr { size },
        (Kind::Crr, _) => Workload::Crr { size },
        (Kind::Send, _) => Workload::Send { bytes },
        (Kind::Recv, _) => Workload::Recv { bytes },
        (Kind::Idle, _) => Workload::Idle,
        (Kind::Iperf3, _) => Workload::Iperf3(test),
        (Kind::Steps, Some(steps)) => steps,
        (Kind::Steps, None) => {
            keys.refuse("workload", "there is no step; add [[load.step]] tables");
            Workload::Idle
        }
        (Kind::Http | Kind::Https, _) => {
            if !wanted.is_empty() && aim.has_path() {
                keys.remark("target", "its path is not used, since other paths are given");
            }
            http::aim(keys, &mut request, &wanted, aim, sources);
            Workload::Http(request)
        }
    };
    let is_used = |key: &str| match workload {
        _ if ["tls", "http2", "streams"].contains(&key) => true,
        _ if ["reverse", "bidir"].contains(&key) => kind == Kind::Iperf3,
        Workload::Rr { .. } | Workload::Crr { .. } => key == "size",
        Workload::Send { .. } | Workload::Recv { .. } => key == "bytes",
        Workload::Http(_) if key == "size" => wanted.is_empty() && !aim.has_path(),
        Workload::Http(_) => !["bytes", "step"].contains(&key),
        Workload::HttpSteps(_) if http::SHARED_KEYS.contains(&key) => true,
        Workload::HttpSteps(_) | Workload::ByteSteps(_) => ["template", "step"].contains(&key),
        _ => false,
    };
    for key in self::keys().filter(|key| !is_used(key)) {
        keys.remark(key, format!("it has no effect on this {} workload", kind.text()));
    }
    if std::mem::take(&mut sources.has_unused_placeholders) && !keys.has("template") {
        keys.advise(
            "template",
            "placeholders such as {request} are sent as written; to fill them in, give --template",
        );
    }
    let mut entry = MixEntry::new(workload);
    entry.http2 = keys.get("http2", keys.has("streams"));
    keys.update("streams", &mut entry.streams);
    let is_https = aim.is_https().unwrap_or_else(|| {
        keys.refuse(
            "target",
            "it has both http:// and https:// URLs; give each kind a [[load.mix]] of its own",
        );
        false
    });
    if keys.get("tls", is_https || kind == Kind::Https) {
        entry.tls = sources.tls.client(keys, &aim.names());
    }
    entry
}
