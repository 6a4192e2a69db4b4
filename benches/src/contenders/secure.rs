//! The work of the TLS rows, and tidemark's rivals in them: h2load against nginx, and rustls in memory.
//!
//! All use TLS 1.3 with AES-128-GCM, X25519 and a P-256 key, resume nothing, and verify no chain.

use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::crypto::{CryptoProvider, aws_lc_rs, verify_tls13_signature};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName, UnixTime};
use rustls::{
    ClientConfig, ClientConnection, Connection, DigitallySignedStruct, ServerConfig,
    ServerConnection,
};

use super::linux::Site;
use super::{Bench, SERVER, Window, confirm};
use crate::probe::now;
use crate::process::{command, number_after, output};

const BULK_BYTES: usize = 1_000_000;
const SECONDS: f64 = 0.4;
const HANDSHAKES: u32 = 1000;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Work {
    Requests,
    Streams,
    Handshakes,
    Bulk,
}

impl Work {
    pub fn connections(self) -> u32 {
        match self {
            Work::Requests => 256,
            Work::Handshakes => 32,
            Work::Streams | Work::Bulk => 8,
        }
    }

    /// The requests in flight on each connection.
    pub fn streams(self) -> u32 {
        if self == Work::Streams { 32 } else { 1 }
    }

    fn path(self) -> String {
        format!("/bytes/{}", if self == Work::Bulk { BULK_BYTES } else { 64 })
    }

    /// What `tidemark load` needs for it.
    pub(super) fn flags(self) -> Vec<String> {
        let own = match self {
            Work::Streams => format!("--http2 --streams {}", self.streams()),
            Work::Handshakes => "-H Connection:close".into(),
            _ => String::new(),
        };
        format!("--tls -k --set tls.groups=X25519 --path {} {own}", self.path())
            .split_whitespace()
            .map(Into::into)
            .collect()
    }
}

/// Makes a key and its certificate in one file, and returns its name.
pub(super) fn make_identity(directory: &Path) -> Result<String> {
    let file = directory.join("identity.pem").display().to_string();
    let request = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=bench -keyout - -out -";
    let mut openssl = command("sh");
    output(openssl.args(["-c", &format!("openssl {request} > \"$0\""), &file]))?;
    Ok(file)
}

pub(super) fn h2load(bench: &Bench, directory: &Path, work: Work) -> Result<Vec<Window>> {
    let identity = make_identity(directory)?;
    std::fs::write(directory.join("bulk"), vec![7; BULK_BYTES])?;
    let site = Site::start(
        bench,
        directory,
        &format!(
            "listen {SERVER}:443 ssl http2 backlog=4096; ssl_certificate {identity}; ssl_certificate_key {identity};
             ssl_protocols TLSv1.3; ssl_session_tickets off; ssl_session_cache off; open_file_cache max=10;
             location = {} {{ root .; try_files /bulk =404; }}",
            Work::Bulk.path()
        ),
    )?;
    let own = match work {
        Work::Streams => format!("-m {}", work.streams()),
        Work::Handshakes => "--h1 -H connection:close".into(),
        _ => "--h1".into(),
    };
    // h2load never ends a timed run in which it reconnects, so handshakes are counted out instead.
    let (warm_up, length) = match work {
        Work::Handshakes => (0.0, format!("-n {HANDSHAKES}")),
        _ => (0.3, format!("--warm-up-time 300ms -D {}ms", SECONDS * 1e3)),
    };
    let window = |_| {
        let mut h2load = site.client(&format!(
            "timeout 30 h2load -t 1 -c {} {own} {length} --tls13-ciphers TLS_AES_128_GCM_SHA256 \
             --groups X25519 https://{SERVER}{}",
            work.connections(),
            work.path()
        ));
        let (before, start) = (site.served()?, now());
        let (text, end) = (output(&mut h2load)?, now());
        ensure!(
            text.contains(" 0 4xx, 0 5xx") && text.contains("TLS_AES_128_GCM_SHA256"),
            "h2load printed: {text}"
        );
        let done = number_after(&text, "done,").context("h2load printed no count")?;
        // The server also counts the warm-up.
        confirm(done, site.served()? - before, f64::INFINITY)?;
        let each = if work == Work::Bulk { 8.0 * BULK_BYTES as f64 } else { 1.0 };
        let rate = match work {
            Work::Handshakes => number_after(&text, "s, ").context("h2load printed no rate")?,
            _ => done / SECONDS,
        };
        Ok(Window { start: start + warm_up, end, value: rate * each })
    };
    (0..2 * bench.seconds).map(window).collect()
}

/// Checks the handshake's signature, as h2load and `--insecure` do, and nothing more.
#[derive(Debug)]
struct SignatureOnly(Arc<CryptoProvider>);

impl ServerCertVerifier for SignatureOnly {
    fn verify_server_cert(
        &self,
        _: &CertificateDer,
        _: &[CertificateDer],
        _: &ServerName,
        _: &[u8],
        _: UnixTime,
    ) -> Result<ServerCertVerified, rustls::Error> {
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        _: &[u8],
        _: &CertificateDer,
        _: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        Err(rustls::PeerIncompatible::Tls12NotOffered.into())
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        verify_tls13_signature(
            message,
            certificate,
            signature,
            &self.0.signature_verification_algorithms,
        )
    }

    fn supported_verify_schemes(&self) -> Vec<rustls::SignatureScheme> {
        self.0.signature_verification_algorithms.supported_schemes()
    }
}

/// Full handshakes a second with no network, at the pace of the slower side, as if each had its own core.
pub(super) fn rustls_in_memory(bench: &Bench, directory: &Path) -> Result<Vec<Window>> {
    let identity = make_identity(directory)?;
    let provider = Arc::new(CryptoProvider {
        cipher_suites: vec![aws_lc_rs::cipher_suite::TLS13_AES_128_GCM_SHA256],
        kx_groups: vec![aws_lc_rs::kx_group::X25519],
        ..aws_lc_rs::default_provider()
    });
    let versions = [&rustls::version::TLS13];
    let (certificate, key) =
        (CertificateDer::from_pem_file(&identity)?, PrivateKeyDer::from_pem_file(&identity)?);
    let server =
        ServerConfig::builder_with_provider(provider.clone()).with_protocol_versions(&versions)?;
    let mut server = server.with_no_client_auth().with_single_cert(vec![certificate], key)?;
    server.send_tls13_tickets = 0;
    let client = ClientConfig::builder_with_provider(provider.clone())
        .with_protocol_versions(&versions)?
        .dangerous();
    let client = client
        .with_custom_certificate_verifier(Arc::new(SignatureOnly(provider)))
        .with_no_client_auth();
    let (client, server, name) =
        (Arc::new(client), Arc::new(server), ServerName::try_from(SERVER)?);

    let handshake = |spent: &mut [Duration; 2]| -> Result<()> {
        let mut began = Instant::now();
        let mut charge =
            |side: usize| spent[side] += std::mem::replace(&mut began, Instant::now()).elapsed();
        let first = Connection::from(ClientConnection::new(client.clone(), name.clone())?);
        charge(0);
        let (mut ends, mut flight) =
            ([first, ServerConnection::new(server.clone())?.into()], Vec::new());
        charge(1);
        for side in [0, 1, 0, 1] {
            let (end, mut arrived) = (&mut ends[side], &std::mem::take(&mut flight)[..]);
            while !arrived.is_empty() {
                end.read_tls(&mut arrived)?;
                end.process_new_packets()?;
            }
            while end.wants_write() {
                end.write_tls(&mut flight)?;
            }
            charge(side);
        }
        ensure!(!ends.iter().any(|end| end.is_handshaking()), "a handshake did not finish");
        Ok(())
    };
    let _awake = super::linux::keep_awake(bench.cores[0])?;
    let window = |_| {
        let (start, mut spent, mut count) = (now(), [Duration::ZERO; 2], 0.0);
        while now() < start + SECONDS {
            handshake(&mut spent)?;
            count += 1.0;
        }
        Ok(Window { start, end: now(), value: count / spent[0].max(spent[1]).as_secs_f64() })
    };
    (0..2 * bench.seconds).map(window).collect()
}
