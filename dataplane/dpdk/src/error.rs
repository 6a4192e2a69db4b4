//! Failures, each as one sentence: what was wrong, where, and what to do.

use std::ffi::{CStr, c_int};
use std::fmt;

use crate::eal::log;

/// Why a port could not be opened, used or closed.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Error {
    sentence: String,
    usage: bool,
    leaked: u64,
}

pub(crate) type Result<T> = std::result::Result<T, Error>;

impl Error {
    pub(crate) fn usage(sentence: impl Into<String>) -> Error {
        Error { sentence: sentence.into(), usage: true, leaked: 0 }
    }

    pub(crate) fn failure(sentence: impl Into<String>) -> Error {
        Error { sentence: sentence.into(), usage: false, leaked: 0 }
    }

    pub(crate) fn leak(leaked: u64, ports: &str) -> Error {
        Error {
            leaked,
            ..Error::failure(format!("{leaked} mbufs of port {ports} leaked; this is a bug"))
        }
    }

    /// The buffers that [`Eal::shutdown`](crate::Eal::shutdown) found missing, or 0 for any other error.
    pub fn leaked(&self) -> u64 {
        self.leaked
    }

    /// Whether the arguments or the host's set-up are at fault, rather than the run.
    pub fn is_usage(&self) -> bool {
        self.usage
    }
}

impl fmt::Display for Error {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(&self.sentence)
    }
}

impl std::error::Error for Error {}

/// Why a call to DPDK returned `code`: what it logged if it did, else the code's meaning.
pub(crate) fn cause(code: c_int) -> String {
    log::take_complaint().unwrap_or_else(|| {
        // SAFETY: rte_strerror returns a C string that lasts until this thread next calls it.
        let text = unsafe { CStr::from_ptr(dpdk_sys::rte_strerror(code.saturating_abs())) };
        text.to_string_lossy().into_owned()
    })
}

/// [`cause`], for a call that reports through `rte_errno`.
pub(crate) fn last_cause() -> String {
    // SAFETY: it reads a thread-local integer.
    cause(unsafe { dpdk_sys::tm_errno() })
}
