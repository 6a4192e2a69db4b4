//! The `tidemark` binary, run as users run it.

mod bed;
mod linux;
mod process;

mod accept;
mod demo;
mod ecn;
mod examples;
mod failures;
mod flood;
mod http;
mod live;
mod load;
mod manual;
mod network;
mod ports;
mod report;
mod serve;
mod sim;
mod soak;
mod usage;
