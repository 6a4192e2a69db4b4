//! The ACE field of a tidemark's segments, as a capture beyond its port shows it.

use crate::bed::V4;
use crate::nftables;
use crate::process::{Ended, Tidemark, shell};

const MARKS: u64 = 64;

/// Our segments in the capture of `results` that pass `filter`: the ACE and the length of each.
pub fn captured(results: &Ended, filter: &str) -> Vec<(u64, u64)> {
    let lines = shell(&format!(
        "tshark -n -r {} -Y 'tcp.flags.syn == 0 && {filter}' -T fields -e tcp.flags.ace -e tcp.len",
        results.folder.path().join("run.pcap").display()
    ));
    let fields = lines.lines().map(|line| line.split_once('\t').unwrap());
    fields.map(|(ace, len)| (ace.parse().unwrap(), len.parse().unwrap())).collect()
}

/// The marks that `segments` report to a receiver that sees them all (RFC 9768 §3.2.2).
pub fn reported(segments: &[(u64, u64)]) -> u64 {
    segments.iter().fold(5, |count, (ace, _)| count + (ace + 8 - count % 8) % 8) - 5
}

/// A download from a server's `source` at [`V4`], during which ACKs are marked.
pub struct Download(Vec<(u64, u64)>);

impl Download {
    /// The client is another tidemark, since the host's kernel may have no AccECN. The kernel routes
    /// between the two, and marks.
    pub fn run() -> Download {
        shell(
            "set -e
             echo 1 > /proc/sys/net/ipv4/ip_forward
             ip link show far || ip tuntap add far mode tap multi_queue
             ip addr replace 198.19.0.1/24 dev far
             ip link set far txqueuelen 4096 up",
        );
        let chosen: Vec<_> = (1..=MARKS).map(|mark| (11 * mark).to_string()).collect();
        let chosen = format!("numgen inc mod 1000000 {{ {} }}", chosen.join(","));
        let rule = nftables::mark("forward", V4, &format!("iifname far {chosen}"));
        // A window of eleven segments makes sure of enough ACKs, and of data between any two marks.
        let results = Tidemark::start(&format!(
            "load --port tap:far --addr 198.19.0.2/24 --gateway 198.19.0.1 --target {} \
             --workload recv --bytes 12MB --verify --connections 1 --set load.reconnect=false \
             --set tcp.ect_on_control=true --set tcp.receive_buffer=16KiB --duration 50s \
             --pcap run.pcap --set pcap_snaplen=128",
            V4.ours_at(19)
        ))
        .succeed();
        assert_eq!((results.answered(), results.count("ecn.connections.accecn")), (1, 1));
        assert_eq!(rule.assert_worked(), MARKS);
        nftables::check_and_remove();
        Download(captured(&results, &format!("ip.src == {} && tcp.flags.reset == 0", V4.ours)))
    }

    /// The marks that ACE reported beyond those that were made. A segment with a wrong field adds eight.
    pub fn invented(&self) -> u64 {
        reported(&self.0) - MARKS
    }

    #[track_caller]
    pub fn assert_right(&self) {
        let mut carrying = [0; 8];
        self.0.iter().filter(|(_, len)| *len > 0).for_each(|(ace, _)| carrying[*ace as usize] += 1);
        eprintln!("data segments for each value of ACE: {carrying:?}");
        assert!(carrying.iter().all(|segments| *segments > 0));
        assert_eq!(self.invented(), 0);
    }
}
