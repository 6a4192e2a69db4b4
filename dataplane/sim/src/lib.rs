//! The stack over an emulated path, in virtual time.
//!
//! This crate owns links, queues, AQMs and middleboxes, and the loop that runs ordinary
//! workers over them. It sees TCP only as frames on the wire, reads no
//! clock and no file, and knows no particular application.

#![forbid(unsafe_code)]

mod agenda;
mod aqm;
mod flow;
mod host;
mod intake;
mod link;
mod packet;
mod port;
mod report;
pub mod script;
mod simulation;
mod spec;

pub use flow::{Flow, FlowError};
pub use port::{Buffer, Hardware, Nic, Port};
pub use report::{Delays, Report, Tally, jain_index};
pub use simulation::{Sample, Simulation};
pub use spec::{
    Aqm, Direction, Link, Loss, Marking, Merge, Middlebox, Path, PathError, Reorder, Shift, Strip,
    Thinning,
};
