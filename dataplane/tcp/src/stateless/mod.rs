//! Answering segments without a whole connection: SYN cookies, resets and TIME-WAIT.

mod cookie;
mod reply;
mod time_wait;

pub use cookie::Offer;
pub use reply::Reply;
pub use time_wait::{TimeWait, TimeWaitVerdict};
