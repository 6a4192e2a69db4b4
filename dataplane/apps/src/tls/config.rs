//! The settings of TLS, and rustls's configurations that are made of them.

use std::collections::{HashMap, HashSet};
use std::fmt;
use std::net::SocketAddr;
use std::panic::AssertUnwindSafe;
use std::sync::{Arc, LazyLock};

use rustls::client::Resumption;
use rustls::crypto::{CryptoProvider, aws_lc_rs};
use rustls::pki_types::{CertificateDer, ServerName};
use rustls::server::{NoServerSessionStorage, WebPkiClientVerifier};
use rustls::sign::SingleCertAndKey;
use rustls::{
    ClientConfig, KeyLog, KeyLogFile, NoKeyLog, ProtocolVersion, RootCertStore, ServerConfig,
};

use super::engine::Engine;
use super::identity::Identity;
use super::tickets::Tickets;
use super::verify::{ClientVerifier, ServerVerifier, Trust};
use crate::SpecError;
use crate::spec::require;

/// Which versions to offer or accept.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum TlsVersion {
    /// 1.3, or else 1.2.
    #[default]
    Any,
    /// Only 1.2.
    V12,
    /// Only 1.3.
    V13,
}

/// What a client or a server offers, and whom it trusts.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct TlsSettings {
    /// The versions.
    pub version: TlsVersion,
    /// Cipher suites by IANA's names or OpenSSL's, the preferred first. With none, all are offered.
    pub ciphers: Vec<String>,
    /// Groups for the key exchange, likewise, except that a client offers X25519MLKEM768 only if it is named.
    pub groups: Vec<String>,
    /// Whether a client resumes sessions, and a server lets it.
    pub resume: bool,
    /// A server needs one. A client shows it if it is asked.
    pub identity: Option<Identity>,
    /// The certificates to trust, in DER. A server that has any requires a certificate of each client.
    pub authorities: Vec<Vec<u8>>,
    /// Whether a client takes any certificate.
    pub insecure: bool,
    /// Whether secrets go to the file that the variable `SSLKEYLOGFILE` names.
    pub key_log: bool,
}

/// Every algorithm. AES-128 comes first, as it does for browsers, and so does X25519.
pub(super) fn provider() -> CryptoProvider {
    let mut provider = aws_lc_rs::default_provider();
    let is_tls12 = |suite: &rustls::SupportedCipherSuite| suite.tls13().is_none();
    provider
        .cipher_suites
        .sort_by_key(|suite| (is_tls12(suite), !suite_name(suite).contains("AES_128")));
    provider.kx_groups.sort_by_key(|group| group.name() != rustls::NamedGroup::X25519);
    provider
}

fn suite_name(suite: &rustls::SupportedCipherSuite) -> String {
    suite.suite().as_str().unwrap_or_default().replace("TLS13_", "TLS_")
}

/// What is left of a name once the ways of spelling it are taken out.
fn essence(name: &str) -> String {
    let name = name
        .to_uppercase()
        .replace(['_', '-'], "")
        .replace("WITH", "")
        .replace("POLY1305SHA256", "POLY1305");
    name.trim_start_matches("TLS")
        .replace("PRIME256V1", "P256")
        .replace("SECP", "P")
        .replace("R1", "")
}

/// Those of `all` that are `wanted`, in that order, or all if none is.
fn choose<T: Copy>(
    field: &'static str,
    wanted: &[String],
    all: &[T],
    name: fn(&T) -> String,
) -> Result<Vec<T>, SpecError> {
    let find = |wanted: &String| {
        all.iter().find(|it| essence(&name(it)) == essence(wanted)).copied().ok_or_else(|| {
            let names = Vec::from_iter(all.iter().map(name)).join(", ");
            SpecError::new(field, format!("{wanted} is not among {names}"))
        })
    };
    if wanted.is_empty() { Ok(all.to_vec()) } else { wanted.iter().map(find).collect() }
}

impl TlsSettings {
    /// The algorithms that the settings allow, and the versions that have any.
    fn algorithms(
        &self,
    ) -> Result<(Arc<CryptoProvider>, Vec<&'static rustls::SupportedProtocolVersion>), SpecError>
    {
        let mut provider = provider();
        provider.cipher_suites =
            choose("ciphers", &self.ciphers, &provider.cipher_suites, suite_name)?;
        provider.kx_groups = choose("groups", &self.groups, &provider.kx_groups, |it| {
            it.name().as_str().unwrap_or_default().to_owned()
        })?;
        provider.cipher_suites.retain(|suite| match self.version {
            TlsVersion::Any => true,
            TlsVersion::V12 => suite.version().version == ProtocolVersion::TLSv1_2,
            TlsVersion::V13 => suite.version().version == ProtocolVersion::TLSv1_3,
        });
        require!(
            !provider.cipher_suites.is_empty(),
            "ciphers",
            "none of them is for that version of TLS"
        );
        let versions = provider.cipher_suites.iter().map(|suite| suite.version()).collect();
        Ok((Arc::new(provider), versions))
    }

    fn trust(&self) -> Result<Trust, SpecError> {
        let certificates =
            Vec::from_iter(self.authorities.iter().cloned().map(CertificateDer::from));
        let mut roots = RootCertStore::empty();
        roots.add_parsable_certificates(certificates.iter().cloned());
        require!(
            !roots.is_empty(),
            "ca",
            "there is no certificate to trust; give --ca FILE, or --insecure"
        );
        Ok(Trust { roots: Arc::new(roots), certificates })
    }

    fn key_log(&self) -> Arc<dyn KeyLog> {
        static FILE: LazyLock<Arc<KeyLogFile>> = LazyLock::new(|| Arc::new(KeyLogFile::new()));
        if self.key_log { FILE.clone() } else { Arc::new(NoKeyLog) }
    }
}

fn unusable(error: impl fmt::Display) -> SpecError {
    SpecError::new("groups", format!("these settings cannot work together: {error}"))
}

/// TLS for the connections of a workload.
#[derive(Clone)]
pub struct ClientTls {
    config: Arc<AssertUnwindSafe<ClientConfig>>,
    resumes: bool,
    /// The name for each target, and under `None` for those that have none of their own.
    names: HashMap<Option<SocketAddr>, ServerName<'static>>,
}

impl ClientTls {
    /// A client that names no server, and so holds each certificate to its target's address.
    pub fn new(settings: &TlsSettings) -> Result<ClientTls, SpecError> {
        let mut settings = settings.clone();
        // rustls sends a share for a post-quantum group wherever that is in the list, and servers prefer it.
        if settings.groups.is_empty() {
            settings.groups = ["X25519", "P-256", "P-384"].map(Into::into).into();
        }
        let (provider, versions) = settings.algorithms()?;
        let verifier = ServerVerifier {
            trust: (!settings.insecure).then(|| settings.trust()).transpose()?,
            algorithms: provider.signature_verification_algorithms,
        };
        let builder = ClientConfig::builder_with_provider(provider)
            .with_protocol_versions(&versions)
            .map_err(unusable)?;
        let builder = builder.dangerous().with_custom_certificate_verifier(Arc::new(verifier));
        let mut config = match &settings.identity {
            Some(identity) => builder
                .with_client_cert_resolver(Arc::new(SingleCertAndKey::from(identity.certified()?))),
            None => builder.with_no_client_auth(),
        };
        (config.key_log, config.resumption) = (settings.key_log(), Resumption::disabled());
        Ok(ClientTls {
            config: Arc::new(AssertUnwindSafe(config)),
            resumes: settings.resume,
            names: HashMap::new(),
        })
    }

    /// Has it send `name` as SNI, and expect that in the certificate: at `target`, or with none at
    /// every other.
    pub fn set_name(&mut self, target: Option<SocketAddr>, name: &str) -> Result<(), SpecError> {
        let refuse = |_| {
            SpecError::new(
                "server_name",
                format!("{name:?} is no host name that a certificate can have"),
            )
        };
        self.names.insert(target, ServerName::try_from(name.to_owned()).map_err(refuse)?);
        Ok(())
    }

    /// One worker's copy, which offers `protocol` by ALPN.
    pub(crate) fn connector(&self, targets: &[SocketAddr], protocol: Option<&[u8]>) -> Connector {
        let mut config = self.config.0.clone();
        config.alpn_protocols = protocol.into_iter().map(<[u8]>::to_vec).collect();
        let name = |target: &SocketAddr| {
            let given = self.names.get(&Some(*target)).or(self.names.get(&None));
            given.cloned().unwrap_or_else(|| target.ip().into())
        };
        if self.resumes {
            let servers = HashSet::<_>::from_iter(targets.iter().map(name)).len();
            config.resumption = Resumption::store(Arc::new(Tickets::new(servers)));
        }
        Connector {
            config: AssertUnwindSafe(Arc::new(config)),
            names: targets.iter().map(name).collect(),
        }
    }
}

/// Begins the sessions of one workload on one worker.
pub(crate) struct Connector {
    config: AssertUnwindSafe<Arc<ClientConfig>>,
    names: Vec<ServerName<'static>>,
}

impl Connector {
    pub(crate) fn engine(&self, target: u16) -> Engine {
        Engine::UnstartedClient(self.config.clone(), self.names[usize::from(target)].clone())
    }
}

/// TLS for a service. Its clones share their ticket key, so a session resumes on any worker.
#[derive(Clone)]
pub struct ServerTls(Arc<AssertUnwindSafe<ServerConfig>>);

impl ServerTls {
    /// A server with the settings' identity.
    pub fn new(settings: &TlsSettings) -> Result<ServerTls, SpecError> {
        let (provider, versions) = settings.algorithms()?;
        let identity = settings
            .identity
            .as_ref()
            .ok_or(SpecError::new("cert", "a server needs one"))?
            .certified()?;
        require!(
            provider
                .cipher_suites
                .iter()
                .any(|suite| suite.usable_for_signature_algorithm(identity.key.algorithm())),
            "ciphers",
            "none of them is for the server's key, which is {:?}",
            identity.key.algorithm()
        );
        let builder = ServerConfig::builder_with_provider(provider.clone())
            .with_protocol_versions(&versions)
            .map_err(unusable)?;
        let builder = if settings.authorities.is_empty() {
            builder.with_no_client_auth()
        } else {
            let trust = settings.trust()?;
            let web = WebPkiClientVerifier::builder_with_provider(trust.roots.clone(), provider)
                .build()
                .map_err(unusable)?;
            builder.with_client_cert_verifier(Arc::new(ClientVerifier { trust, web }))
        };
        let mut config = builder.with_cert_resolver(Arc::new(SingleCertAndKey::from(identity)));
        (config.key_log, config.session_storage) =
            (settings.key_log(), Arc::new(NoServerSessionStorage {}));
        config.ignore_client_order = true;
        if settings.resume {
            config.ticketer = aws_lc_rs::Ticketer::new().map_err(unusable)?;
        } else {
            config.send_tls13_tickets = 0;
        }
        Ok(ServerTls(Arc::new(AssertUnwindSafe(config))))
    }

    /// One worker's copy, which takes these `protocols` by ALPN.
    pub(crate) fn acceptor(&self, protocols: &[&[u8]]) -> Acceptor {
        let mut config = self.0.0.clone();
        config.alpn_protocols = protocols.iter().map(|name| name.to_vec()).collect();
        Acceptor(AssertUnwindSafe(Arc::new(config)))
    }
}

/// Begins the sessions of one service on one worker.
pub(crate) struct Acceptor(AssertUnwindSafe<Arc<ServerConfig>>);

impl Acceptor {
    pub(crate) fn engine(&self) -> Engine {
        Engine::UnstartedServer(self.0.clone())
    }
}

impl fmt::Debug for ClientTls {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.debug_struct("ClientTls").field("names", &self.names).finish_non_exhaustive()
    }
}

impl fmt::Debug for ServerTls {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.debug_struct("ServerTls").finish_non_exhaustive()
    }
}
