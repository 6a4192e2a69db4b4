//! What to serve and what load to make: plain data, with validation.

mod http;
mod load;
mod service;

pub use http::HttpRequest;
pub use load::{Arrivals, LoadSpec, MixEntry, Stage, Workload};
pub use service::{Service, ServiceSpec};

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
    ($condition:expr, $field:literal, $($problem:tt)+) => {
        let holds: bool = $condition;
        if !holds {
            return Err($crate::SpecError::new($field, format!($($problem)+)));
        }
    };
}
pub(crate) use require;
