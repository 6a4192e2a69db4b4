//! What to serve and what load to make: plain data, with validation.

mod http;
mod load;
mod service;
mod shape;
mod steps;

pub(crate) use http::validate_fields;
pub use http::{HttpRequest, Resource};
pub use load::{Iperf3, LoadSpec, MixEntry, Workload};
pub use service::{Service, ServiceSpec};
pub use shape::{Arrivals, Close, Payload, Stage};
pub(crate) use steps::restart;
pub use steps::{Exchange, MAX_STEPS, Message, Step};

/// Why a specification cannot run.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{field}: {problem}")]
#[non_exhaustive]
pub struct SpecError {
    /// The field at fault.
    pub field: &'static str,
    /// What is wrong with it, and what to do.
    pub problem: String,
}

impl SpecError {
    pub(crate) fn new(field: &'static str, problem: impl Into<String>) -> SpecError {
        SpecError { field, problem: problem.into() }
    }
}

/// Returns a `SpecError` for `$field` unless `$condition` holds.
macro_rules! require {
    ($condition:expr, $field:expr, $($problem:tt)+) => {
        let holds: bool = $condition;
        if !holds {
            return Err($crate::SpecError::new($field, format!($($problem)+)));
        }
    };
}
pub(crate) use require;
