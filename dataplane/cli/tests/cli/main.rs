//! The `tidemark` binary, run as users run it.

mod ace;
mod bed;
mod guest;
mod linux;
mod nftables;
mod process;

mod accept;
mod compare;
mod demo;
mod ecn;
mod examples;
mod extensions;
mod failures;
mod flood;
mod http;
mod igb;
mod limits;
mod links;
mod linux7;
mod live;
mod load;
mod loss;
mod manual;
mod network;
mod offloads;
mod ports;
mod released;
mod report;
mod serve;
mod signals;
mod sim;
mod soak;
mod usage;
mod verdicts;
