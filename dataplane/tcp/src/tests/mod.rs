//! Tests that read like packet traces. `trace` describes their language.

mod accecn;
mod canary;
mod classic_ecn;
mod decoding;
mod ecn_faults;
mod ecn_handshake;
mod fast_path;
mod feedback;
mod flow;
mod hoarding;
mod marks;
mod offers;
mod quiet_sender;
mod rack_steps;
mod receiving;
mod recovery;
mod robustness;
mod sending;
mod shut_window;
mod states;
mod syns;
mod timing;
mod trace;
mod wrapping;
