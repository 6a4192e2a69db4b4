//! The client's side of HTTP.

mod catalogue;
mod checks;
mod composer;
mod http2;
mod plain;
mod responses;
mod steps;

pub(in crate::load) use self::composer::Composer;
pub(in crate::load) use self::http2::Http2;
pub(in crate::load) use self::plain::Http;
pub(in crate::load) use self::steps::HttpSteps;
