//! The sections of the results for TLS and HTTP/2, and what their failures call for.

use tidemark_apps::{Counter, Counters};

use super::merge::{Causes, section};
use super::units::exact;
use super::work::causes;

section! {
    Tls(counters: &Counters) {
        handshakes: u64 = counters[Counter::TlsHandshakes],
        full: u64 = counters[Counter::TlsFull],
        resumed: u64 = counters[Counter::TlsResumed],
        failed: u64 = counters[Counter::TlsFailed],
        broken: u64 = counters[Counter::TlsBroken],
        unexpected: u64 = counters[Counter::TlsUnexpected],
        errors: Causes = causes("tls.errors.", counters),
    }
}

section! {
    Http2(counters: &Counters) {
        connections: u64 = counters[Counter::Http2Connections],
        errors: u64 = counters[Counter::Http2Errors],
        not_spoken: u64 = counters[Counter::Http2NotSpoken],
    }
}

/// Each cause, and what a load and a server should make of it.
const ADVICE: &[(Counter, &str, &str)] = &[
    (
        Counter::TlsNotTls,
        "the target does not speak TLS on that port; use http://, or its port for HTTPS",
        "clients sent plain text to a port that speaks TLS; they need https://",
    ),
    (
        Counter::TlsWrongName,
        "the certificate is not for that name; use a URL with its name and --resolve, or tls.server_name, or --insecure",
        "a client's certificate is for another name",
    ),
    (
        Counter::TlsExpired,
        "the certificate has expired or is not valid yet; renew it, check the clock, or give --insecure",
        "a client's certificate has expired or is not valid yet",
    ),
    (
        Counter::TlsUnknownAuthority,
        "an unknown authority signed the certificate; give that with --ca, or --insecure",
        "an unknown authority signed a client's certificate; add it to --ca",
    ),
    (
        Counter::TlsBadCertificate,
        "the certificate is unusable, as one of X.509 version 1 or with an RSA key under 2048 bits is; replace it",
        "a client's certificate is unusable",
    ),
    (
        Counter::TlsNoCertificate,
        "the target showed no certificate",
        "clients showed no certificate, and --ca requires one",
    ),
    (
        Counter::TlsCertificateRefused,
        "the target wants another client certificate; give --cert and --key",
        "clients refused the certificate; give --cert one that they trust, or have them not verify",
    ),
    (
        Counter::TlsIncompatible,
        "the target takes none of our versions, suites or groups, or wants a client certificate; \
         see tls.version, tls.ciphers, tls.groups and --cert",
        "clients offered none of our versions, suites or groups; see tls.version, tls.ciphers and tls.groups",
    ),
    (
        Counter::TlsNoProtocol,
        "the target does not take that version of HTTP; add or remove --http2",
        "clients offered no version of HTTP that the service takes",
    ),
    (
        Counter::TlsAlert,
        "the target sent an alert; its log should say why",
        "clients sent an alert",
    ),
    (
        Counter::TlsProtocol,
        "a record was malformed, cut short or altered on the way",
        "a record was malformed, cut short or altered on the way",
    ),
    (
        Counter::TlsClosed,
        "the target ended the connection in the handshake; check that it speaks TLS on that port",
        "clients left in the middle of the handshake, as one that refuses the certificate may",
    ),
    (
        Counter::TlsTimedOut,
        "the handshake timed out; check that the target speaks TLS on that port, or lower --connect-rate",
        "handshakes took over 10 s",
    ),
    (Counter::TlsNoBuffer, NO_BUFFER, NO_BUFFER),
];
const NO_BUFFER: &str = "there was no room for unfinished records; raise limits.buffer_bytes";

pub const NEEDS_TLS: &str = "the target speaks TLS on that port; give an https:// URL, or --tls";

impl Tls {
    /// For each cause that occurred, the commonest first: how often, and what to change.
    pub fn advice(&self, is_server: bool) -> Vec<(u64, &'static str)> {
        let each = ADVICE.iter().filter_map(|(cause, for_load, for_server)| {
            Some((self.errors.of(cause.name())?, *if is_server { for_server } else { for_load }))
        });
        let mut all = Vec::from_iter(each);
        all.sort_by_key(|(count, _)| !count);
        all
    }

    /// A sentence for each thing that went wrong.
    pub fn caveats(&self, is_server: bool) -> impl Iterator<Item = String> {
        let misdirected = match is_server {
            true => "clients spoke TLS to a port that has none; serve https there",
            false => NEEDS_TLS,
        };
        let failures = self.advice(is_server).into_iter();
        let failures = failures.map(|(count, advice)| {
            format!("TLS failed on {} of the connections: {advice}", exact(count))
        });
        failures.chain((self.unexpected > 0).then(|| misdirected.to_owned()))
    }
}
