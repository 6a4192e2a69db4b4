//! What a user of the stack implements, is given and sets.

pub(crate) mod app;
pub(crate) mod conn;
pub(crate) mod connect;
pub(crate) mod device;
pub(crate) mod host;
pub(crate) mod profiles;
pub(crate) mod settings;
