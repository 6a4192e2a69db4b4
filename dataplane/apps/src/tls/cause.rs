//! Names the counter for each way in which TLS fails.

use rustls::{AlertDescription as Alert, CertificateError as Certificate, Error};

use crate::Counter;

pub(super) fn of(error: &Error) -> Counter {
    match error {
        Error::InvalidCertificate(why) => match why {
            Certificate::NotValidForName | Certificate::NotValidForNameContext { .. } => {
                Counter::TlsWrongName
            }
            Certificate::Expired
            | Certificate::ExpiredContext { .. }
            | Certificate::NotValidYet
            | Certificate::NotValidYetContext { .. } => Counter::TlsExpired,
            Certificate::UnknownIssuer => Counter::TlsUnknownAuthority,
            _ => Counter::TlsBadCertificate,
        },
        Error::NoCertificatesPresented => Counter::TlsNoCertificate,
        Error::AlertReceived(alert) => match alert {
            Alert::CertificateRequired
            | Alert::NoCertificate
            | Alert::BadCertificate
            | Alert::UnsupportedCertificate
            | Alert::CertificateRevoked
            | Alert::CertificateExpired
            | Alert::CertificateUnknown
            | Alert::UnknownCA => Counter::TlsCertificateRefused,
            Alert::HandshakeFailure | Alert::ProtocolVersion | Alert::InsufficientSecurity => {
                Counter::TlsIncompatible
            }
            Alert::NoApplicationProtocol => Counter::TlsNoProtocol,
            Alert::UnrecognisedName => Counter::TlsWrongName,
            _ => Counter::TlsAlert,
        },
        Error::PeerIncompatible(_) => Counter::TlsIncompatible,
        Error::NoApplicationProtocol => Counter::TlsNoProtocol,
        _ => Counter::TlsProtocol,
    }
}
