//! Any frames, to a worker that serves echo in both families.
//!
//! Most are given a right address and checksum, so that they get past the first checks. All that the
//! worker sends must be well formed, and nothing may leak.

use tidemark_apps::{Server, Service, ServiceSpec};
use tidemark_stack::wire::checksum::Sum;
use tidemark_stack::wire::ethernet::{ARP, IPV4, IPV6};
use tidemark_stack::wire::ip::{self, Ecn};
use tidemark_stack::wire::tcp::Flags;

use crate::bench::{self, Bench};
use crate::input::Input;
use crate::peer;

const ECHO: u16 = 7;
/// The IPv6 extension headers, and UDP.
const OTHER_PROTOCOLS: [u8; 5] = [0, 43, 44, 60, 17];

pub fn run(bytes: &[u8]) {
    let input = &mut Input(bytes);
    let mut settings = bench::settings(2);
    bench::extend(&mut settings.profiles[0], input);
    settings.gateways.extend(input.flag().then(|| std::net::IpAddr::from(peer::address(true, 1))));
    let mut bench =
        Bench::new(2, &settings, Server::new(&[ServiceSpec::new(ECHO, Service::Echo)]).unwrap());
    // SND.NXT of the latest SYN-ACK. It is secret, so no segment could acknowledge it unaided.
    let mut next = 0;
    while !input.is_empty() {
        let frame = frame(input, next);
        bench.port().received.push_back(frame);
        match input.byte() % 4 {
            0 => continue,
            1 => bench.now += input.span(),
            _ => {}
        }
        for segment in bench.settle().iter().filter_map(|frame| peer::read(frame)) {
            if segment.header.flags.has(Flags::SYN) {
                next = segment.header.seq.wrapping_add(1);
            }
        }
    }
    bench.assert_no_leak();
}

fn frame(input: &mut Input, next: u32) -> Vec<u8> {
    let (kind, is_v4) = (input.byte(), input.flag());
    let mut header = peer::header(is_v4, ip::TCP, Ecn::from_bits(kind >> 6));
    let mut body = input.chunk().to_vec();
    match kind % 8 {
        0 => return body,
        1 => return peer::frame(input.pick(&[ARP, IPV4, IPV6, 0x8100]), &body),
        2 => return peer::frame(IPV4, &with_ipv4_checksum(body)),
        3 => header.protocol = input.pick(&OTHER_PROTOCOLS),
        4 => header.protocol = if is_v4 { ip::ICMP } else { ip::ICMPV6 },
        5 => header.source = peer::address(is_v4, input.byte().into()),
        _ => {
            if let Some(fixed) = body.first_chunk_mut::<12>() {
                let ack = next.wrapping_add(u16::from_be_bytes([fixed[10], fixed[11]]).into());
                fixed[2..4].copy_from_slice(&ECHO.to_be_bytes());
                fixed[8..].copy_from_slice(&ack.to_be_bytes());
            }
        }
    }
    peer::ip_frame(&header, &body)
}

fn with_ipv4_checksum(mut packet: Vec<u8>) -> Vec<u8> {
    let len = packet.first().map_or(0, |first| usize::from(first & 0xf) * 4);
    if let Some(header) = packet.get_mut(..len.max(20)) {
        header[10..12].fill(0);
        let checksum = Sum::of(header).checksum();
        header[10..12].copy_from_slice(&checksum.to_be_bytes());
    }
    packet
}
