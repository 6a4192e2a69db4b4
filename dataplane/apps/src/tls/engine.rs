//! One connection of rustls, as a client or a server, behind one set of calls.

use std::sync::Arc;

use rustls::client::UnbufferedClientConnection;
use rustls::pki_types::ServerName;
use rustls::server::UnbufferedServerConnection;
use rustls::unbuffered::{ConnectionState, EncodeError, UnbufferedStatus};
use rustls::{ClientConfig, CommonState, Error, HandshakeKind, ServerConfig};

use super::Agreed;

// A server's is the largest, and each is in a session's box already.
#[allow(clippy::large_enum_variant)]
pub(crate) enum Engine {
    /// Making a ClientHello takes a new key, so it waits for a step of its own.
    UnstartedClient(Arc<ClientConfig>, ServerName<'static>),
    UnstartedServer(Arc<ServerConfig>),
    Client(UnbufferedClientConnection),
    Server(UnbufferedServerConnection),
}

/// What one call of [`Engine::advance`] came to.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Progress {
    /// There may be more.
    Some,
    /// It needs another record.
    Blocked,
    /// The peer has sent close_notify.
    PeerClosed,
}

/// Evaluates `$body` with `$status` as the state of whichever side it is, or else `$unstarted`.
macro_rules! with_status {
    ($engine:expr, $records:expr, |$status:ident| $body:expr, $unstarted:expr) => {
        match $engine {
            Engine::Client(connection) => {
                let $status = connection.process_tls_records($records);
                $body
            }
            Engine::Server(connection) => {
                let $status = connection.process_tls_records($records);
                $body
            }
            _ => $unstarted,
        }
    };
}

impl Engine {
    pub(super) fn is_server(&self) -> bool {
        matches!(self, Engine::UnstartedServer(_) | Engine::Server(_))
    }

    fn state(&self) -> Option<&CommonState> {
        match self {
            Engine::Client(connection) => Some(connection),
            Engine::Server(connection) => Some(connection),
            _ => None,
        }
    }

    pub(super) fn has_started(&self) -> bool {
        self.state().is_some()
    }

    pub(super) fn start(&mut self) -> Result<(), Error> {
        *self = match self {
            Engine::UnstartedClient(config, name) => {
                Engine::Client(UnbufferedClientConnection::new(config.clone(), name.clone())?)
            }
            Engine::UnstartedServer(config) => {
                Engine::Server(UnbufferedServerConnection::new(config.clone())?)
            }
            _ => return Ok(()),
        };
        Ok(())
    }

    /// What the handshake agreed, once it is done.
    pub(super) fn agreed(&self) -> Option<Agreed> {
        let state = self.state().filter(|state| !state.is_handshaking())?;
        Some(Agreed {
            is_resumed: state.handshake_kind() == Some(HandshakeKind::Resumed),
            is_http2: state.alpn_protocol() == Some(b"h2"),
        })
    }

    /// Whether it has a message of its own to send, such as the alert after an error.
    pub(super) fn has_output(&self) -> bool {
        self.state().is_some_and(CommonState::wants_write)
    }

    /// Does the next thing with `records`. What it has to send goes in `control`, and plaintext to
    /// `on_plaintext`. Also returns how many bytes of `records` it has finished with.
    #[inline]
    pub(super) fn advance(
        &mut self,
        records: &mut [u8],
        control: &mut Vec<u8>,
        on_plaintext: &mut impl FnMut(&[u8]),
    ) -> (usize, Result<Progress, Error>) {
        with_status!(
            self,
            records,
            |status| (status.discard, handle(status, control, on_plaintext)),
            (0, Ok(Progress::Blocked))
        )
    }

    /// Puts a record of `plaintext` in `out`, or with none a close_notify, and returns its length.
    /// `records` must be as [`Engine::advance`] left them when it was blocked.
    #[inline]
    pub(super) fn seal(
        &mut self,
        records: &mut [u8],
        plaintext: Option<&[u8]>,
        out: &mut [u8],
    ) -> Option<usize> {
        with_status!(self, records, |status| seal(status, plaintext, out), None)
    }
}

#[inline]
fn handle<Side>(
    status: UnbufferedStatus<Side>,
    control: &mut Vec<u8>,
    on_plaintext: &mut impl FnMut(&[u8]),
) -> Result<Progress, Error> {
    match status.state? {
        ConnectionState::ReadTraffic(mut traffic) => {
            while let Some(record) = traffic.next_record() {
                on_plaintext(record?.payload);
            }
        }
        ConnectionState::EncodeTlsData(mut message) => {
            if let Err(EncodeError::InsufficientSize(short)) = message.encode(&mut []) {
                let start = control.len();
                control.resize(start + short.required_size, 0);
                message.encode(&mut control[start..]).map_err(|_| Error::EncryptError)?;
            }
        }
        ConnectionState::TransmitTlsData(messages) => messages.done(),
        ConnectionState::PeerClosed | ConnectionState::Closed => return Ok(Progress::PeerClosed),
        _ => return Ok(Progress::Blocked),
    }
    Ok(Progress::Some)
}

#[inline]
fn seal<Side>(
    status: UnbufferedStatus<Side>,
    plaintext: Option<&[u8]>,
    out: &mut [u8],
) -> Option<usize> {
    let Ok(ConnectionState::WriteTraffic(mut traffic)) = status.state else { return None };
    match plaintext {
        Some(plaintext) => traffic.encrypt(plaintext, out).ok(),
        None => traffic.queue_close_notify(out).ok(),
    }
}
