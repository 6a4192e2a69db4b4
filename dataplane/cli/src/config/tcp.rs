//! The `[tcp]` table, which configurations and scenarios share.

use tidemark_tcp::{Config, CongestionControl, EcnMode, KeepAlive, Sharing, Span};

use crate::reader::{Bytes, Reader, Setting, named};

named!(EcnMode { "accecn" => Accurate, "classic" => Classic, "off" => Off });
named!(CongestionControl {
    "cubic" => Cubic, "reno" => Reno, "dctcp" => Dctcp, "prague" => Prague, "bbr" => Bbr,
});

named!(Sharing { "off" => Off, "temporal" => Temporal, "ensemble" => Ensemble });

const TICK: Span = Span::from_micros(1);
/// One segment of the default size (RFC 9293 §3.7.1).
const LEAST_BUFFER: Bytes = Bytes(536);

/// Reads the table `name` as changes to `base`.
pub fn read(keys: &mut Reader, name: &str, base: &Config) -> Config {
    keys.table(name, |keys| {
        let mut tcp = base.clone();
        read_congestion(keys, &mut tcp);
        read_options(keys, &mut tcp);
        read_extensions(keys, &mut tcp);
        read_timers(keys, &mut tcp);
        tcp.keep_alive = read_keep_alive(keys, tcp.keep_alive);
        tcp
    })
}

fn read_congestion(keys: &mut Reader, tcp: &mut Config) {
    keys.update("ecn", &mut tcp.ecn);
    keys.update("accecn_option", &mut tcp.accecn_option);
    keys.update("accecn_handshake_ack", &mut tcp.accecn_handshake_ack);
    keys.update("ect_on_control", &mut tcp.ect_on_control);
    tcp.congestion_control = Some(keys.get("congestion", tcp.control()));
    keys.update("classic_fallback", &mut tcp.classic_fallback);
    keys.update("abe", &mut tcp.abe);
    keys.update("fast_convergence", &mut tcp.fast_convergence);
    keys.update("pacing", &mut tcp.pacing);
    tcp.initial_window = keys.at_least("initial_window", 1, tcp.initial_window);
}

fn read_options(keys: &mut Reader, tcp: &mut Config) {
    keys.update("sack", &mut tcp.sack);
    keys.update("timestamps", &mut tcp.timestamps);
    keys.update("window_scaling", &mut tcp.window_scaling);
    keys.update("nagle", &mut tcp.nagle);
    keys.update("fast_path", &mut tcp.fast_path);
    keys.update("fast_open", &mut tcp.fast_open);
    keys.update("mss", &mut tcp.mss);
    if tcp.mss.is_some_and(|mss| mss < 88) {
        keys.refuse("mss", "the least is 88, which leaves room for options");
    }
    tcp.dscp = keys.get("dscp", Dscp(tcp.dscp)).0;
    tcp.hop_limit = keys.at_least("hop_limit", 1, tcp.hop_limit);
    tcp.receive_buffer = keys.at_least("receive_buffer", LEAST_BUFFER, Bytes(tcp.receive_buffer)).0;
    tcp.send_buffer = keys.at_least("send_buffer", LEAST_BUFFER, Bytes(tcp.send_buffer)).0;
}

fn read_extensions(keys: &mut Reader, tcp: &mut Config) {
    keys.update("edo", &mut tcp.edo);
    keys.update("edo_segment_length", &mut tcp.edo_segment_length);
    keys.update("extended_options", &mut tcp.extended_options);
    tcp.option_limit = keys.at_least("option_limit", 40, tcp.option_limit);
    if tcp.option_limit > 1016 {
        keys.refuse("option_limit", "the most is 1016");
    }
    keys.update("option_padding", &mut tcp.option_padding);
    if tcp.option_padding > tcp.option_limit {
        keys.refuse("option_padding", "it must not exceed tcp.option_limit");
    } else if tcp.option_padding > 0 && !tcp.edo && !tcp.extended_options {
        keys.refuse("option_padding", "it needs tcp.edo or tcp.extended_options");
    }
    keys.update("seq64", &mut tcp.seq64);
    keys.update("seq64_required", &mut tcp.seq64_required);
    if tcp.seq64_required && !tcp.seq64 {
        keys.refuse("seq64_required", "it needs tcp.seq64");
    }
    keys.update("exid_extended_options", &mut tcp.exids.extended_options);
    keys.update("exid_seq64", &mut tcp.exids.seq64);
    keys.update("exid_sack64", &mut tcp.exids.sack64);
    let exids = tcp.exids.all();
    for (index, key) in (1..).zip(["exid_extended_options", "exid_seq64", "exid_sack64"]) {
        if exids[..index].contains(&exids[index]) {
            keys.refuse(key, "another option has that ExID; EDO's is 0x0ed0");
        }
    }
    keys.update("sharing", &mut tcp.sharing);
    if tcp.sharing == Sharing::Ensemble && tcp.control() == CongestionControl::Bbr {
        keys.refuse("sharing", "an ensemble shares a window, and BBR goes by a rate; use temporal");
    }
}

fn read_timers(keys: &mut Reader, tcp: &mut Config) {
    tcp.rto_min = keys.at_least("rto_min", TICK, tcp.rto_min);
    tcp.rto_max = keys.at_least("rto_max", Span::from_secs(60), tcp.rto_max);
    if tcp.rto_min > tcp.rto_max {
        keys.refuse("rto_min", "it must not exceed tcp.rto_max");
    }
    keys.update("pto_min", &mut tcp.pto_min);
    keys.update("peer_ack_delay", &mut tcp.peer_ack_delay);
    keys.update("ack_delay", &mut tcp.ack_delay);
    if tcp.ack_delay > Span::from_millis(499) {
        keys.refuse("ack_delay", "the most is 499ms (RFC 9293 MUST-40)");
    }
    tcp.connect_timeout = keys.at_least("connect_timeout", TICK, tcp.connect_timeout);
    tcp.user_timeout = keys.at_least("user_timeout", TICK, tcp.user_timeout);
    keys.update("zero_window_timeout", &mut tcp.zero_window_timeout);
    tcp.fin_wait_timeout = keys.at_least("fin_wait_timeout", TICK, tcp.fin_wait_timeout);
    keys.update("time_wait", &mut tcp.time_wait);
}

fn read_keep_alive(keys: &mut Reader, base: Option<KeepAlive>) -> Option<KeepAlive> {
    let enabled = keys.get("keep_alive", base.is_some());
    let base = base.unwrap_or_default();
    let probing = KeepAlive {
        idle: keys.at_least("keep_alive_idle", TICK, base.idle),
        interval: keys.at_least("keep_alive_interval", TICK, base.interval),
        probes: keys.at_least("keep_alive_probes", 1, base.probes),
    };
    enabled.then_some(probing)
}

/// A Differentiated Services codepoint, by number or by its name in IANA's registry.
struct Dscp(u8);

impl Setting for Dscp {
    fn parse(text: &str) -> Result<Dscp, String> {
        let number = match text.trim().to_lowercase().as_bytes() {
            b"be" | b"df" | b"default" => 0,
            b"le" => 1,
            b"va" | b"voice-admit" => 44,
            b"nqb" => 45,
            b"ef" => 46,
            [b'c', b's', class @ b'0'..=b'7'] => (class - b'0') << 3,
            [b'a', b'f', class @ b'1'..=b'4', drop @ b'1'..=b'3'] => {
                (class - b'0') << 3 | (drop - b'0') << 1
            }
            _ => u8::parse(text)
                .map_err(|_| "expected 0 to 63, or a name such as ef, af41, cs1 or le")?,
        };
        if number <= 63 { Ok(Dscp(number)) } else { Err("the most is 63".into()) }
    }

    fn show(&self) -> serde_json::Value {
        self.0.into()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The values of RFC 2474, 2597, 3246, 5865 and 8622.
    #[test]
    fn a_dscp_is_read_by_name_or_by_number() {
        let read = |text| Dscp::parse(text).map(|dscp| dscp.0).ok();
        let names = ["EF", "af11", "AF43", "cs0", "cs7", "le", "va", "63"];
        assert_eq!(names.map(read), [46, 10, 38, 0, 56, 1, 44, 63].map(Some));
        assert_eq!(["af14", "af51", "cs8", "64", ""].map(read), [None; 5]);
    }
}
