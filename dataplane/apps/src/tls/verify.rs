//! Verifies a peer's certificate as curl does, which is a little more than the web's rules allow.

use std::sync::Arc;

use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::{verify_server_cert_signed_by_trust_anchor, verify_server_name};
use rustls::crypto::{WebPkiSupportedAlgorithms, verify_tls12_signature, verify_tls13_signature};
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::server::ParsedCertificate;
use rustls::server::danger::{ClientCertVerified, ClientCertVerifier};
use rustls::{CertificateError, DigitallySignedStruct, DistinguishedName, Error, SignatureScheme};

/// The authorities to trust.
#[derive(Debug)]
pub(super) struct Trust {
    pub(super) roots: Arc<rustls::RootCertStore>,
    /// The same, as they were given. A peer may present one of these itself.
    pub(super) certificates: Vec<CertificateDer<'static>>,
}

impl Trust {
    fn may_constrain_names(&self, intermediates: &[CertificateDer]) -> bool {
        let constrains = |certificate| {
            webpki::anchor_from_trusted_cert(certificate)
                .is_ok_and(|it| it.name_constraints.is_some())
        };
        self.roots.roots.iter().any(|root| root.name_constraints.is_some())
            || intermediates.iter().any(constrains)
    }

    /// `openssl req -x509` marks its certificate as an authority's, which webpki takes for no peer's.
    /// It says so only after it has checked the dates, so one that is itself trusted needs no more.
    fn excuse(&self, certificate: &CertificateDer, error: Error) -> Result<(), Error> {
        let Error::InvalidCertificate(CertificateError::Other(other)) = &error else {
            return Err(error);
        };
        match other.0.downcast_ref() {
            Some(webpki::Error::CaUsedAsEndEntity) if self.certificates.contains(certificate) => {
                Ok(())
            }
            Some(webpki::Error::CaUsedAsEndEntity) => Err(CertificateError::UnknownIssuer.into()),
            _ => Err(error),
        }
    }
}

/// The common name in a certificate's subject.
fn common_name(certificate: &CertificateDer) -> Option<Vec<u8>> {
    let subject = webpki::EndEntityCert::try_from(certificate).ok()?.subject().to_vec();
    let sequence =
        yasna::construct_der(|writer| writer.write_sequence(|it| it.next().write_der(&subject)));
    let mut name = None;
    let attribute = |reader: yasna::BERReader, name: &mut Option<Vec<u8>>| {
        reader.read_sequence(|pair| {
            let (kind, value) = (pair.next().read_oid()?, pair.next().read_tagged_der()?);
            if kind.components() == &[2, 5, 4, 3] {
                *name = Some(value.value().to_vec());
            }
            Ok(())
        })
    };
    yasna::parse_der(&sequence, |reader| {
        reader.read_sequence_of(|set| set.read_set_of(|reader| attribute(reader, &mut name)))
    })
    .ok()?;
    name
}

/// With no trust, it takes any certificate, and checks only that the server has its key.
#[derive(Debug)]
pub(super) struct ServerVerifier {
    pub(super) trust: Option<Trust>,
    pub(super) algorithms: WebPkiSupportedAlgorithms,
}

impl ServerCertVerifier for ServerVerifier {
    fn verify_server_cert(
        &self,
        certificate: &CertificateDer,
        intermediates: &[CertificateDer],
        name: &ServerName,
        _: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        let Some(trust) = &self.trust else { return Ok(ServerCertVerified::assertion()) };
        let parsed = ParsedCertificate::try_from(certificate)?;
        verify_server_cert_signed_by_trust_anchor(
            &parsed,
            &trust.roots,
            intermediates,
            now,
            self.algorithms.all,
        )
        .or_else(|error| trust.excuse(certificate, error))?;
        match verify_server_name(&parsed, name) {
            // With no subjectAltName, the common name stands in (RFC 2818 §3.1). webpki holds it to no
            // authority's name constraints, so there must be none.
            Err(Error::InvalidCertificate(CertificateError::NotValidForNameContext {
                presented,
                ..
            })) if presented.is_empty()
                && !trust.may_constrain_names(intermediates)
                && common_name(certificate)
                    .is_some_and(|it| it.eq_ignore_ascii_case(name.to_str().as_bytes())) => {}
            checked => checked?,
        }
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        verify_tls12_signature(message, certificate, signature, &self.algorithms)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        verify_tls13_signature(message, certificate, signature, &self.algorithms)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.algorithms.supported_schemes()
    }
}

/// The web's rules, and a client may also present a certificate that is itself trusted.
#[derive(Debug)]
pub(super) struct ClientVerifier {
    pub(super) trust: Trust,
    pub(super) web: Arc<dyn ClientCertVerifier>,
}

impl ClientCertVerifier for ClientVerifier {
    fn root_hint_subjects(&self) -> &[DistinguishedName] {
        self.web.root_hint_subjects()
    }

    fn verify_client_cert(
        &self,
        certificate: &CertificateDer,
        intermediates: &[CertificateDer],
        now: UnixTime,
    ) -> Result<ClientCertVerified, Error> {
        self.web.verify_client_cert(certificate, intermediates, now).or_else(|error| {
            self.trust.excuse(certificate, error).map(|()| ClientCertVerified::assertion())
        })
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        self.web.verify_tls12_signature(message, certificate, signature)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        self.web.verify_tls13_signature(message, certificate, signature)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.web.supported_verify_schemes()
    }
}
