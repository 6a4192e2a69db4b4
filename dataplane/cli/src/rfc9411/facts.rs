//! What a report says of the device, the testbed and the method (RFC 9411 §6.1).

use std::collections::BTreeSet;

use tidemark_apps::KeyKind;
use tidemark_tcp::Span;

use super::plan::Case;
use super::settings::Settings;
use crate::config::Config;
use crate::config::port::PortConfig;
use crate::reader::Setting;
use crate::results::units::{bits, exact};
use crate::run::{Testbed, host_name};

/// A subject, and what is said of it.
type Fact = (String, String);

/// Where every run departs from the RFC. The manual lists the same.
pub const DEPARTURES: [&str; 9] = [
    "There is no HTTP/3 or QUIC, and no TLS_AES_128_CCM_SHA256.",
    "The security effectiveness tests of Appendix A are not run.",
    "The reference test runs between two ports in memory, so it leaves out the NICs, cables and switches.",
    "PSH is set on the last segment of each message, and not on every segment.",
    "One ACK may cover more than 10 segments, if they arrive in one burst.",
    "A handshake or a request is given up after a time, 10 s by default, and not after three retries.",
    "With 10 GETs on a connection, the first is timed from its sending and not from the SYN, and the handshake is reported beside it.",
    "In 7.5 and 7.9, each connection makes an eleventh GET in the ramp down, and then closes.",
    "RSA signatures use PSS, and HTTP/2 has a window of 16 MiB and no dynamic HPACK table.",
];

/// Whether the run can be said to follow the RFC, within [`DEPARTURES`].
pub fn conforms(settings: &Settings) -> bool {
    settings.has_device() && !settings.base.rfc9411.quick && has_full_phases(settings)
}

fn has_full_phases(settings: &Settings) -> bool {
    settings.phases().sustain >= Span::from_secs(300)
        && settings.phases().init >= Span::from_secs(5)
}

/// This run's own departures, and then those of every run.
pub fn departures(settings: &Settings, cases: &[Case]) -> Vec<String> {
    let (table, phases) = (&settings.base.rfc9411, settings.phases());
    let has_key = |kinds: [KeyKind; 2]| settings.keys.iter().any(|key| kinds.contains(key));
    let has_both_keys =
        has_key([KeyKind::P256, KeyKind::Rsa2048]) && has_key([KeyKind::P384, KeyKind::Rsa4096]);
    let own = [
        (!settings.has_device(), "There is no device.".to_owned()),
        (
            !has_full_phases(settings),
            format!(
                "The sustain phase lasts {} and the init phase {}, where the RFC asks for 300 s and 5 s.",
                phases.sustain.text(),
                phases.init.text()
            ),
        ),
        (!table.object_sizes.is_empty(), "The object sizes are the tester's choice.".to_owned()),
        (
            !has_both_keys && cases.iter().any(|case| [6, 7].contains(&case.section().0)),
            "7.6 and 7.7 do not cover both a common key and a stronger one.".to_owned(),
        ),
        (
            !settings.own_tcp.is_empty(),
            format!("The tester has set these keys of TCP: {}.", settings.own_tcp.join(", ")),
        ),
        (
            settings.base.all_ports().any(|port| port.mtu != 1500),
            "The MTU is not 1500, so the MSS is not 1460.".to_owned(),
        ),
    ];
    let own = own.into_iter().filter_map(|(applies, text)| applies.then_some(text));
    own.chain(DEPARTURES.map(str::to_owned)).collect()
}

pub fn device(config: &Config) -> Vec<Fact> {
    let table = &config.rfc9411;
    let details =
        table.device_details.iter().map(|line| line.split_once(':').unwrap_or(("", line)));
    let all = [("Device", &*table.device)]
        .into_iter()
        .chain(details)
        .chain([("Tested by", &*table.tester)]);
    let given = all.filter(|(_, text)| !text.trim().is_empty());
    given.map(|(subject, text)| (subject.trim().to_owned(), text.trim().to_owned())).collect()
}

fn machine() -> String {
    let read = |path| std::fs::read_to_string(path).unwrap_or_default();
    let (processors, kernel) = (read("/proc/cpuinfo"), read("/proc/sys/kernel/osrelease"));
    let model =
        processors.lines().find_map(|line| line.strip_prefix("model name")?.split_once(':'));
    let model = model.map_or(std::env::consts::ARCH, |(_, model)| model.trim());
    format!("{}: {model}, Linux {}", host_name(), kernel.trim())
}

fn list<T: Setting>(values: &[T]) -> String {
    Vec::from_iter(values.iter().map(T::text)).join(", ")
}

pub fn testbed(settings: &Settings, testbed: &Testbed) -> Vec<Fact> {
    let (config, phases) = (&settings.base, settings.phases());
    let software = format!("tidemark {}, {}", env!("CARGO_PKG_VERSION"), testbed.dpdk_version());
    let mut facts =
        vec![("Generator", software), ("Host", machine()), ("Cores", list(testbed.cores()))];
    let describe = |(config, port): (&PortConfig, &tidemark_dpdk::Port)| {
        let speed = match port.link().mbps {
            0 => String::new(),
            mbps => format!(", {}", bits(f64::from(mbps) * 1e6)),
        };
        let (name, driver, addresses) =
            (config.spec.text(), port.driver(), list(&config.addresses));
        format!("{name} ({driver}{speed}, MTU {}) at {addresses}", config.mtu)
    };
    if settings.has_device() {
        let sides = config.ports().map(|_| "Clients").chain(std::iter::repeat("Servers"));
        facts.extend(sides.zip(config.all_ports().zip(testbed.ports()).map(describe)));
    } else {
        facts.push(("Ports", "two in memory, joined to each other".to_owned()));
    }
    let mut targets = BTreeSet::new();
    for load in config.ports().map(|port| config.load_on(port)) {
        load.mix
            .iter()
            .for_each(|entry| targets.extend(load.targets_of(entry).iter().map(|it| it.ip())));
    }
    let v4 = 100 * targets.iter().filter(|ip| ip.is_ipv4()).count() / targets.len().max(1);
    let http = if config.load.mix.iter().any(|entry| entry.http2) { "HTTP/2" } else { "HTTP/1.1" };
    let tcp = &config.resolved["tcp"];
    let tcp = [
        "congestion",
        "initial_window",
        "receive_buffer",
        "ack_delay",
        "sack",
        "timestamps",
        "ecn",
    ]
    .map(|key| format!("{} {}", key.replace('_', " "), tcp[key].to_string().trim_matches('"')));
    let [init, up, sustain, down] =
        [phases.init, phases.ramp_up, phases.sustain, phases.ramp_down].map(|it| it.text());
    facts.extend([
        ("Server addresses", format!("{}, asked in turn; IPv4 {v4}%, IPv6 {}%", exact(targets.len() as u64), 100 - v4)),
        ("TCP", tcp.join(", ")),
        ("HTTP", format!("{http}, with uncompressed bodies; 1 kB is 1,000 bytes")),
        ("TLS", "full handshakes only, with the suite and group that the RFC pairs with each key unless the tester has chosen others; each test names them".to_owned()),
        ("Phases", format!("init {init}, ramp up {up}, sustain {sustain}, ramp down {down}")),
    ]);
    let weights: u32 =
        config.load.mix.iter().fold(0, |sum, entry| sum.saturating_add(entry.weight));
    let mix =
        config.load.mix.iter().filter(|_| settings.sections.first().is_some_and(|it| it.0 == 1));
    facts.extend(mix.map(|entry| {
        let paths = entry.workload.http_requests().flat_map(|it| &it.resources).map(|it| &*it.path);
        let (name, tls) = (entry.workload.name(), entry.tls.as_ref().map_or("", |_| " over TLS"));
        let paths = Vec::from_iter(paths.take(10)).join(" ");
        ("Mix of 7.1", format!("{} in {weights} connections: {name}{tls} {paths}", entry.weight))
    }));
    facts.into_iter().map(|(subject, text)| (subject.to_owned(), text)).collect()
}

#[cfg(test)]
mod tests {
    #[test]
    fn the_manual_lists_every_departure() {
        let page =
            include_str!("../../../../docs/rfc9411.md").replace("\n  ", " ").replace('`', "");
        let missing = Vec::from_iter(super::DEPARTURES.iter().filter(|it| !page.contains(**it)));
        assert!(missing.is_empty(), "{missing:?}");
    }
}
