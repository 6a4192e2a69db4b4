//! The client's side of HTTP/1.1.

mod catalogue;
mod checks;
mod plain;
mod responses;
mod steps;

pub(in crate::load) use self::plain::Http;
pub(in crate::load) use self::steps::HttpSteps;
