//! A server under a flood of SYNs, all inside the test's own namespace.

use std::io::{Read, Write};
use std::net::{Ipv4Addr, SocketAddr, TcpStream};

use socket2::{Domain, Protocol, Socket, Type};

use crate::bed::{V4, isolated, serve_on_tap};
use crate::linux::{connect, noise};
use crate::process::shell;

const SYNS: u32 = 1_000_000;
/// Half of the tap's queue, so that none is dropped before the server sees it.
const BATCH: u32 = 2000;
/// The SYNs between two readings of the memory. Fewer than that fill the half-open table.
const STRETCH: u32 = 100_000;

/// A SYN to the echo service, from an address in 198.19.0.0/16 and a port that `index` picks.
fn syn(index: u32, server: Ipv4Addr) -> Vec<u8> {
    let source = [198, 19, (index >> 8) as u8, index as u8];
    let port = 1024 + (index % 60_013) as u16;
    let seq = index.wrapping_mul(0x9e37_79b9).to_be_bytes();
    let rest = [0, 0, 0, 0, 0x60, 0x02, 0xff, 0xff, 0, 0, 0, 0, 2, 4, 0x05, 0xb4];
    let mut tcp = [&port.to_be_bytes()[..], &[0, 7], &seq, &rest].concat();
    let summed = [&source[..], &server.octets(), &[0, 6, 0, 24], &tcp].concat();
    let sum: u32 = summed.chunks(2).map(|pair| u32::from(pair[0]) << 8 | u32::from(pair[1])).sum();
    tcp[16..18].copy_from_slice(&(!((sum % 0xffff) as u16)).to_be_bytes());
    // Linux fills in the IP header's checksum.
    [&[0x45, 0, 0, 44, 0, 0, 0x40, 0, 64, 6, 0, 0][..], &source, &server.octets(), &tcp].concat()
}

fn exchange(mut stream: &TcpStream, seed: u32) {
    let (sent, mut received) = (noise(seed.into(), 20_000), vec![0; 20_000]);
    stream.write_all(&sent).unwrap();
    stream.read_exact(&mut received).unwrap();
    assert!(received == sent, "the echo differs after {seed} SYNs");
}

#[test]
fn through_a_million_syns_clients_connect_transfers_stay_whole_and_memory_stays_flat() {
    isolated(&[], || {
        // The answers go to Linux, which has no route for them.
        let server = serve_on_tap(&format!("--gateway {} --interval 100ms", V4.linux));
        shell("echo 0 > /proc/sys/net/ipv4/ip_forward");
        let raw = Socket::new(Domain::IPV4, Type::RAW, Some(Protocol::from(255))).unwrap();
        let ours: Ipv4Addr = V4.ours.parse().unwrap();
        let target = SocketAddr::from((ours, 0)).into();
        let (established, mut megabytes, mut clients) = (connect(V4.ours_at(7)), vec![], 1);
        established.set_nodelay(true).unwrap();
        for sent in (0..SYNS).step_by(BATCH as usize) {
            for index in sent..sent + BATCH {
                raw.send_to(&syn(index, ours), &target).unwrap();
            }
            // Each exchange queues behind the batch, and so paces the flood too.
            if sent % (5 * BATCH) == 0 {
                exchange(&connect(V4.ours_at(7)), sent);
                clients += 1;
            }
            exchange(&established, sent);
            if (sent + BATCH).is_multiple_of(STRETCH) {
                megabytes.push(server.memory() >> 20);
            }
        }
        eprintln!("MiB resident after each {STRETCH} SYNs: {megabytes:?}");
        assert!(megabytes[9] <= megabytes[1] + 4);
        // The flood must not hold up the progress lines either.
        assert!(server.read("stderr").lines().count() > 5);
        drop(established);
        let results = server.stop();
        assert_eq!(results.count("drops.bad_checksum"), 0);
        assert!(results.count("packets.rx") > SYNS.into());
        assert!(results.count("tcp.cookies_sent") > (SYNS / 2).into());
        assert!(results.count("tcp.cookies_accepted") > 0);
        assert_eq!(results.count("connections.opened"), clients);
        assert_eq!(results.count("connections.failed"), 0);
    });
}
