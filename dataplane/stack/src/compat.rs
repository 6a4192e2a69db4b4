//! Released names that clearer ones have replaced.

use crate::{Host, WorkerLink};

/// One worker's link to the other workers of a port.
#[deprecated(note = "use `WorkerLink`")]
pub type Seat<F> = WorkerLink<F>;

impl<T> Host<T> {
    /// How many connections are worth opening in this pass.
    #[deprecated(note = "use `Host::send_credit`")]
    pub fn room_to_open(&self) -> usize {
        self.send_credit()
    }
}
