//! Tests that read like packet traces. `trace` describes their language.

mod accecn;
mod canary;
mod classic_ecn;
mod ecn_handshake;
mod feedback;
mod flow;
mod hoarding;
mod prediction;
mod quiet_sender;
mod receiving;
mod recovery;
mod robustness;
mod sending;
mod shut_window;
mod states;
mod timing;
mod trace;
mod wrapping;
