//! The test's own namespace as a device between two ports of one tidemark.
//!
//! ```text
//! af_packet:clients -- 198.18.0.1 (r0) [Linux] 198.18.1.1 (r1) -- af_packet:servers
//! ```
//!
//! The clients' pool is 198.19.0.0/24, and the servers' is 198.19.128.0/24.

use serde_json::Value;
use tempfile::TempPath;

use crate::process::{Ended, Tidemark, file, repository, shell};

pub const TOOLS: &[&str] = &["ethtool", "nft", "tc"];

pub fn cable() {
    for (index, port) in ["clients", "servers"].into_iter().enumerate() {
        shell(&format!(
            "set -e
             ip link add {port} type veth peer name r{index}
             echo 1 > /proc/sys/net/ipv6/conf/{port}/disable_ipv6
             echo 0 > /proc/sys/net/ipv4/conf/{port}/forwarding
             echo 1 > /proc/sys/net/ipv4/conf/r{index}/forwarding
             ethtool -K r{index} tx off
             ip link set {port} arp off up
             ip link set r{index} up
             ip addr add 198.18.{index}.1/24 dev r{index}
             ip route add 198.19.{}.0/17 via 198.18.{index}.2",
            128 * index
        ));
    }
}

/// The example in `config/`, on these ports and with `more` in place of its `[rfc9411]` table.
pub fn settings(more: &str) -> TempPath {
    let example = std::fs::read_to_string(repository("config/rfc9411.toml")).unwrap();
    let (ports, _) = example.split_once("\n[rfc9411]").unwrap();
    let ports = ports
        .replace("0000:3b:00.0", "af_packet:clients")
        .replace("0000:3b:00.1", "af_packet:servers");
    file(format!("{ports}\n{more}").as_bytes())
}

/// Runs `command` on those settings.
pub fn through(command: &str, more: &str) -> Ended {
    let settings = settings(more);
    Tidemark::start(&format!("{command} {}", settings.display())).finish_slowly()
}

/// Gives the router these `rules` for what it forwards, and no others. A rule may use the counter `hits`.
pub fn forward(rules: &str) {
    shell(&format!(
        "nft 'flush ruleset
              add table ip box
              add counter ip box hits
              add chain ip box through {{ type filter hook forward priority 0; }}
              {}'",
        String::from_iter(rules.lines().map(|rule| format!("add rule ip box through {rule}\n")))
    ));
}

/// The packets and the bytes that a counter has seen.
pub fn counter(name: &str) -> [u64; 2] {
    let listing: Value =
        serde_json::from_str(&shell(&format!("nft -j list counter ip box {name}"))).unwrap();
    ["packets", "bytes"].map(|unit| listing["nftables"][1]["counter"][unit].as_u64().unwrap())
}
