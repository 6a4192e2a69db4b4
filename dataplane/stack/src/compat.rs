//! Released names that clearer ones have replaced.

use crate::{Host, WorkerLink};

/// One worker's link to the other workers of a port.
#[deprecated(note = "use `WorkerLink`")]
pub type Seat<F> = WorkerLink<F>;

impl<T> Host<T> {
    /// How many connections are worth opening in this pass: any number, while no data waits.
    #[deprecated(note = "use `Host::send_credit`")]
    pub fn room_to_open(&self) -> usize {
        if self.scheduler.is_data_waiting() { self.send_credit() } else { usize::MAX }
    }
}
