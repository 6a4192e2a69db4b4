//! `make accept`: checks that are timed, and so need a quiet machine, or that are heavy.

mod firewall;
mod installing;
mod machine;
mod playbook;
mod timed;
mod viewers;
