//! A certificate and its key.

use std::fmt;

use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::sign::CertifiedKey;
use rustls::{CertificateError, Error};

use super::config::provider;
use crate::SpecError;
use crate::spec::require;

/// The kinds of key that tidemark can make.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum KeyKind {
    /// ECDSA on P-256.
    #[default]
    P256,
    /// ECDSA on P-384.
    P384,
    /// RSA of 2,048 bits.
    Rsa2048,
    /// RSA of 4,096 bits.
    Rsa4096,
}

/// What one end proves itself with. Printing it shows no key.
#[derive(Clone)]
pub struct Identity {
    chain: Vec<Vec<u8>>,
    key: Vec<u8>,
}

impl fmt::Debug for Identity {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.debug_struct("Identity")
            .field("certificates", &self.chain.len())
            .finish_non_exhaustive()
    }
}

impl Identity {
    /// Certificates in DER, its own first, and their key in DER: PKCS #8, PKCS #1 or SEC 1.
    pub fn new(chain: Vec<Vec<u8>>, key: Vec<u8>) -> Result<Identity, SpecError> {
        let identity = Identity { chain, key };
        identity.certified().map(|_| identity)
    }

    /// A new key, and a certificate that it has signed for these host names and IP addresses.
    pub fn self_signed(names: &[String], kind: KeyKind) -> Result<Identity, SpecError> {
        let make = || {
            let key = generate(kind)?;
            let mut parameters = rcgen::CertificateParams::new(names)?;
            parameters.distinguished_name.push(rcgen::DnType::CommonName, "tidemark");
            Ok::<_, rcgen::Error>((
                parameters.self_signed(&key)?.der().to_vec(),
                key.serialize_der(),
            ))
        };
        let (certificate, key) =
            make().map_err(|why| SpecError::new("cert", format!("cannot make one: {why}")))?;
        Identity::new(vec![certificate], key)
    }

    /// Its own certificate, in DER.
    pub fn certificate(&self) -> &[u8] {
        &self.chain[0]
    }

    pub(super) fn certified(&self) -> Result<CertifiedKey, SpecError> {
        require!(!self.chain.is_empty(), "cert", "it holds no certificate");
        let unusable = "it is damaged or of a kind that is not supported; give an RSA key of 2048 to 4096 bits, \
                        or an ECDSA key on P-256 or P-384";
        let key = PrivateKeyDer::try_from(self.key.clone())
            .map_err(|_| SpecError::new("key", unusable))?;
        let key = provider()
            .key_provider
            .load_private_key(key)
            .map_err(|_| SpecError::new("key", unusable))?;
        let certified =
            CertifiedKey::new(self.chain.iter().cloned().map(CertificateDer::from).collect(), key);
        match certified.keys_match() {
            Ok(()) => Ok(certified),
            Err(Error::InconsistentKeys(_)) => Err(SpecError::new(
                "key",
                "it is not the key of the first certificate; give the pair that belongs together",
            )),
            Err(Error::InvalidCertificate(CertificateError::Other(other)))
                if other.0.downcast_ref() == Some(&webpki::Error::UnsupportedCertVersion) =>
            {
                Err(SpecError::new(
                    "cert",
                    "it is of X.509 version 1; make one with a subjectAltName",
                ))
            }
            Err(_) => Err(SpecError::new("cert", "it is damaged, or no X.509 certificate")),
        }
    }
}

fn generate(kind: KeyKind) -> Result<rcgen::KeyPair, rcgen::Error> {
    use rcgen::{KeyPair, RsaKeySize};
    match kind {
        KeyKind::P256 => KeyPair::generate_for(&rcgen::PKCS_ECDSA_P256_SHA256),
        KeyKind::P384 => KeyPair::generate_for(&rcgen::PKCS_ECDSA_P384_SHA384),
        KeyKind::Rsa2048 => KeyPair::generate_rsa_for(&rcgen::PKCS_RSA_SHA256, RsaKeySize::_2048),
        KeyKind::Rsa4096 => KeyPair::generate_rsa_for(&rcgen::PKCS_RSA_SHA384, RsaKeySize::_4096),
    }
}
