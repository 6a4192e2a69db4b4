//! Names the counter for each way in which a connect fails.

use tidemark_stack::{CloseReason, ConnectError};

use crate::Counter;

/// For a connect that the stack would not begin.
pub(super) fn of_error(error: ConnectError) -> Counter {
    match error {
        ConnectError::TableFull => Counter::ConnectTableFull,
        ConnectError::NoPort => Counter::ConnectNoPort,
        ConnectError::NoProfile => Counter::ConnectNoProfile,
        _ => Counter::ConnectNoRoute,
    }
}

/// For a handshake that ended. One that this side cut off has no cause.
pub(super) fn of_close(reason: CloseReason) -> Option<Counter> {
    match reason {
        CloseReason::Aborted => None,
        CloseReason::TimedOut => Some(Counter::ConnectTimedOut),
        CloseReason::Unreachable => Some(Counter::ConnectUnreachable),
        CloseReason::NoNeighbour => Some(Counter::ConnectNoNeighbour),
        CloseReason::NoSeq64 => Some(Counter::ConnectNoSeq64),
        _ => Some(Counter::ConnectRefused),
    }
}
