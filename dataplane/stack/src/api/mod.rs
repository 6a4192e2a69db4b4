//! What a user of the stack implements, is given and sets.

pub(crate) mod app;
pub(crate) mod conn;
pub(crate) mod connect;
pub(crate) mod device;
mod fast_open;
pub(crate) mod host;
pub(crate) mod profiles;
pub(crate) mod settings;
