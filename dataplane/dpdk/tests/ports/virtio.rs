//! Aggregates between virtio-user and vhost, which pass them on whole.

use std::net::IpAddr;

use tidemark_dpdk::{Choice, Eal, Queue};
use tidemark_stack::wire::{ethernet, ip};
use tidemark_stack::{Checksums, Device, Frame, Layout, Offload};

use crate::support::*;

const LAYOUT: Layout = Layout { link_len: 14, ip_len: 20, tcp_len: 20 };
const HEADERS: usize = 54;

/// A marked TCP frame of `len` bytes.
fn segment(len: usize) -> Vec<u8> {
    let (mut bytes, host) = (numbered(1, len), |last| IpAddr::from([198, 18, 0, last]).into());
    bytes[12..14].copy_from_slice(&ethernet::IPV4.to_be_bytes());
    let (source, destination) = (host(1), host(2));
    let header =
        ip::Header { source, destination, protocol: ip::TCP, ecn: ip::Ecn::Ce, hop_limit: 64 };
    header.write(&mut bytes[14..], len - 34);
    bytes[46] = 5 << 4;
    bytes
}

/// Sends `bytes`, and returns the stride and the verdict with which they arrive.
fn pass(
    from: &mut Queue,
    to: &mut Queue,
    bytes: &[u8],
    offload: Offload,
) -> (Option<u16>, Checksums) {
    let mut frame = from.allocate_large().unwrap();
    frame.buffer()[..bytes.len()].copy_from_slice(bytes);
    frame.seal(bytes.len(), offload);
    let (mut sent, mut arrived) = (vec![frame], Vec::new());
    until(|| {
        from.transmit(NOW, &mut sent);
        to.receive(NOW, &mut arrived);
        !arrived.is_empty()
    });
    assert!(arrived[0].bytes()[HEADERS..] == bytes[HEADERS..], "the payload changed");
    (arrived[0].stride(), arrived[0].checksums())
}

#[test]
fn an_aggregate_arrives_in_one_piece_with_its_stride_and_only_a_sound_ip_header_is_approved() {
    alone(|| {
        let directory = tempfile::tempdir().unwrap();
        let socket = directory.path().join("vhost").display().to_string();
        let mut vhost = config(&format!("vdev:net_vhost0,iface={socket},tso=1"), 1);
        vhost.tso = Choice::On;
        let virtio = config(&format!("vdev:net_virtio_user0,path={socket}"), 1);
        let (eal, mut ports) = Eal::start(&[vhost, virtio], "").unwrap();
        ports[0].wait_for_link(PATIENCE).unwrap();
        let mut ends = [0, 1].map(|end| ports[end].take_queues().remove(0));
        for _ in 0..2 {
            let [from, to] = &mut ends;
            let longest = usize::from(from.capabilities().aggregation.unwrap().longest);
            for payload in [1001, 3000, longest] {
                let offload = Offload::Segments { layout: LAYOUT, stride: 1000 };
                let arrival = pass(from, to, &segment(HEADERS + payload), offload);
                assert_eq!(arrival, (Some(1000), Checksums::Verified));
            }
            let (mut bytes, offload) = (segment(100), Offload::TcpChecksum(LAYOUT));
            assert_eq!(pass(from, to, &bytes, offload), (None, Checksums::Verified));
            assert_eq!(pass(from, to, &bytes, Offload::None), (None, Checksums::Unverified));
            bytes[22] ^= 1;
            assert_eq!(pass(from, to, &bytes, offload), (None, Checksums::Unverified));
            ends.reverse();
        }
        drop(ends);
        assert!(ports.iter().all(|port| port.usage().lro && port.usage().merged == 3));
        eal.shutdown(ports.into_iter().rev()).unwrap();
    });
}
