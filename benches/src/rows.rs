//! The kinds of work, and who does each.

use clap::ValueEnum;

use crate::contenders::Contender::{
    self, Dperf, H2load, Linux, Offloaded, Rustls, Testpmd, Tidemark,
};
use crate::contenders::link::{Link, Offloads};
use crate::contenders::tidemark::{Variant, Work};
use crate::contenders::{dperf, linux, secure, testpmd};

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub enum Row {
    Rr,
    Crr,
    Send,
    SendVirtio,
    SendTap,
    Http,
    #[value(name = "http-100k")]
    HttpMany,
    HttpClose,
    HttpVirtio,
    Latency,
    Https,
    Http2,
    Handshakes,
    HttpsBulk,
}

impl Row {
    pub fn name(self) -> String {
        self.to_possible_value().map(|value| value.get_name().into()).unwrap_or_default()
    }

    pub fn description(self) -> &'static str {
        match self {
            Row::Rr => "64 bytes each way on 256 connections",
            Row::Crr => "a new connection for each exchange",
            Row::Send => "bulk data at an MTU of 1500",
            Row::SendVirtio => "bulk data from virtio-user to vhost",
            Row::SendTap => "bulk data from a tap to af_packet",
            Row::Http => "small requests on 256 connections",
            Row::HttpMany => "small requests on 100,000 connections",
            Row::HttpClose => "a new connection for each small request",
            Row::HttpVirtio => "small requests from virtio-user to vhost",
            Row::Latency => "64 bytes each way on one connection",
            Row::Https => "small requests over TLS on 256 connections",
            Row::Http2 => "small requests over TLS on 8 connections of 32 streams",
            Row::Handshakes => "a full TLS handshake for each small request",
            Row::HttpsBulk => "responses of 1 MB over TLS on 8 connections",
        }
    }

    /// The unit that is printed, and its size in the windows' own.
    pub fn unit(self) -> (&'static str, f64) {
        match self {
            Row::Send | Row::SendVirtio | Row::SendTap | Row::HttpsBulk => ("Gb/s", 1e9),
            Row::Handshakes => ("k/s", 1e3),
            Row::Latency => ("us", 1.0),
            _ => ("M/s", 1e6),
        }
    }

    /// tidemark with its defaults comes first: the others are compared with it.
    pub fn contenders(self) -> Vec<Contender> {
        let (ours, without_ecn) =
            (|work| Tidemark(work, Variant::Default), |work| Tidemark(work, Variant::NoEcn));
        let dperf_http =
            |connections, slots, burst| Dperf(dperf::Work::Http { connections, slots, burst });
        let secured = |work| vec![ours(Work::Secure(work)), H2load(work)];
        match self {
            Row::Https => secured(secure::Work::Requests),
            Row::Http2 => secured(secure::Work::Streams),
            Row::Handshakes => [secured(secure::Work::Handshakes), vec![Rustls]].concat(),
            Row::HttpsBulk => secured(secure::Work::Bulk),
            Row::Rr => vec![
                ours(Work::Exchanges),
                without_ecn(Work::Exchanges),
                Tidemark(Work::Exchanges, Variant::NoSack),
                Testpmd(testpmd::Work::SmallFrames),
                Linux(linux::Work::KeepAlive),
            ],
            Row::Crr => vec![
                ours(Work::NewConnections),
                without_ecn(Work::NewConnections),
                Linux(linux::Work::NewConnections),
            ],
            Row::Send => vec![
                ours(Work::Stream),
                without_ecn(Work::Stream),
                Tidemark(Work::Stream, Variant::NoSack),
                Testpmd(testpmd::Work::FullFrames),
            ],
            Row::SendVirtio => [Offloads::Aggregates, Offloads::Checksums, Offloads::None]
                .map(|used| Offloaded(Link::Virtio(used), Work::Stream))
                .into(),
            Row::SendTap => [Offloads::Aggregates, Offloads::None]
                .map(|used| Offloaded(Link::Tap(used), Work::Stream))
                .into(),
            Row::Http => vec![
                ours(Work::Http { connections: 256 }),
                dperf_http(256, 1024, 128),
                dperf_http(256, 4096, 32),
            ],
            Row::HttpMany => vec![
                ours(Work::Http { connections: 100_000 }),
                dperf_http(100_000, 1024, 32),
                dperf_http(100_000, 4096, 32),
            ],
            Row::HttpClose => vec![
                ours(Work::HttpClose),
                Tidemark(Work::HttpClose, Variant::NoHandshakeAck),
                Dperf(dperf::Work::NewConnections),
                Dperf(dperf::Work::Reconnecting { connections: 256 }),
            ],
            Row::HttpVirtio => [Offloads::Checksums, Offloads::None]
                .map(|used| Offloaded(Link::Virtio(used), Work::Http { connections: 256 }))
                .into(),
            Row::Latency => vec![ours(Work::RoundTrip), Testpmd(testpmd::Work::RoundTrip)],
        }
    }
}
