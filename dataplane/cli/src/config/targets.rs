//! Targets as they are written: a URL, an address, or a range of addresses, of ports or of both.

use std::net::{IpAddr, SocketAddr};
use std::ops::RangeInclusive;

use serde_json::{Value, json};
use tidemark_stack::Ip;

use super::load::Url;
use crate::reader::{Reader, Setting};

/// As many as one workload takes.
pub const MOST_TARGETS: u128 = 65_535;

/// `IP:PORT`, where either part may be `FIRST-LAST`. IPv6 goes in brackets: each end, or the whole range.
#[derive(Clone, Debug, PartialEq)]
pub enum Targets {
    One(SocketAddr),
    Range(RangeInclusive<Ip>, RangeInclusive<u16>),
}

impl Targets {
    fn count(&self) -> u128 {
        let Targets::Range(ips, ports) = self else { return 1 };
        let addresses = (ips.end().bits() - ips.start().bits()).saturating_add(1);
        addresses.saturating_mul(ports.len() as u128)
    }

    /// The addresses move fastest, so that a few connections already reach every host.
    pub fn each(&self) -> Vec<SocketAddr> {
        let (ips, ports) = match self {
            Targets::One(target) => return vec![*target],
            Targets::Range(ips, ports) => (ips.start().bits()..=ips.end().bits(), ports.clone()),
        };
        let ips = ips.map(|bits| IpAddr::from(Ip::from_bits(bits)));
        ports.flat_map(|port| ips.clone().map(move |ip| SocketAddr::new(ip, port))).collect()
    }
}

fn parse_range(text: &str) -> Option<(RangeInclusive<Ip>, &str)> {
    let (addresses, ports) = text.trim().rsplit_once(':')?;
    let (first, last) = addresses.split_once('-').unwrap_or((addresses, addresses));
    let [first, last] =
        [first, last].map(|end| end.trim_matches(['[', ']', ' ']).parse::<IpAddr>());
    let (first, last) = (first.ok()?, last.ok()?);
    let is_bracketed = addresses.starts_with('[') && addresses.ends_with(']');
    (is_bracketed == first.is_ipv6()).then_some((first.into()..=last.into(), ports))
}

impl Setting for Targets {
    fn parse(text: &str) -> Result<Targets, String> {
        let Some((ips, ports)) = parse_range(text).filter(|_| text.contains('-')) else {
            let ranges = "; a range is 198.18.0.1-198.18.0.9:80 or 198.18.0.1:8000-8009";
            let one = SocketAddr::parse(text).map(Targets::One);
            return one.map_err(|why| if text.contains('-') { why + ranges } else { why });
        };
        let ports = RangeInclusive::<u16>::parse(ports).ok().filter(|ports| *ports.start() > 0);
        let ports = ports.ok_or("expected a port from 1 to 65535, or a rising range of them")?;
        if ips.is_empty() || ips.start().is_v4() != ips.end().is_v4() {
            return Err("expected a rising range of addresses of one IP version".into());
        }
        let targets = Targets::Range(ips, ports);
        match targets.count() {
            ..=MOST_TARGETS => Ok(targets),
            _ => Err(format!("the most is {MOST_TARGETS} targets; narrow the range")),
        }
    }

    fn show(&self) -> Value {
        let (ips, ports) = match self {
            Targets::One(target) => return target.show(),
            Targets::Range(ips, ports) => (ips, ports),
        };
        let span = |first: String, last: String| {
            if first == last { first } else { format!("{first}-{last}") }
        };
        let ip = |ip: &Ip| if ip.is_v4() { ip.to_string() } else { format!("[{ip}]") };
        let ports = span(ports.start().to_string(), ports.end().to_string());
        json!(format!("{}:{ports}", span(ip(ips.start()), ip(ips.end()))))
    }
}

pub enum Target {
    Addresses(Targets),
    Url(Url),
}

fn is_url(text: &str) -> bool {
    text.contains(['/', '?'])
}

impl Setting for Target {
    fn parse(text: &str) -> Result<Target, String> {
        let host = text.rsplit_once(':').map_or(text, |(host, _)| host);
        let is_name = host.contains(char::is_alphabetic) && !host.contains([':', '[']);
        match is_url(text) || is_name {
            true => Url::parse(text).map(Target::Url),
            false => Targets::parse(text).map(Target::Addresses),
        }
    }

    fn show(&self) -> Value {
        match self {
            Target::Addresses(targets) => targets.show(),
            Target::Url(url) => json!(url.text()),
        }
    }
}

/// Reads the key `target`.
pub fn read_any(keys: &mut Reader) -> Vec<Target> {
    let given = keys.list_unless("target", is_url);
    let added = given.iter().map(|target| match target {
        Target::Addresses(targets) => targets.count() as usize - 1,
        Target::Url(_) => 0,
    });
    if keys.count_items("target", added.sum()) { given } else { Vec::new() }
}

/// Reads a port's key `target`, with each range written out.
pub fn read_addresses(keys: &mut Reader) -> Vec<SocketAddr> {
    let mut all = Vec::new();
    for target in read_any(keys) {
        match target {
            Target::Addresses(targets) => all.extend(targets.each()),
            Target::Url(_) => keys.refuse("target", "a port takes IP:PORT; give the URL in [load]"),
        }
    }
    all
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_range_names_each_address_at_each_port_and_reads_back_as_it_is_shown() {
        for (text, expected) in [
            ("198.18.0.255-198.18.1.0:80", "198.18.0.255:80 198.18.1.0:80"),
            ("198.18.0.1:80-81", "198.18.0.1:80 198.18.0.1:81"),
            ("198.18.0.1-198.18.0.2:7-8", "198.18.0.1:7 198.18.0.2:7 198.18.0.1:8 198.18.0.2:8"),
            ("[2001:db8::9]-[2001:db8::a]:80", "[2001:db8::9]:80 [2001:db8::a]:80"),
            ("[2001:db8::9-2001:db8::a]:80", "[2001:db8::9]:80 [2001:db8::a]:80"),
            ("[2001:db8::9]:80-81", "[2001:db8::9]:80 [2001:db8::9]:81"),
        ] {
            let targets = Targets::parse(text).unwrap();
            let each: Vec<_> = targets.each().iter().map(SocketAddr::to_string).collect();
            assert_eq!(each.join(" "), expected);
            assert_eq!(Targets::parse(&targets.text()), Ok(targets));
        }
    }

    #[test]
    fn a_range_that_is_backward_mixed_or_too_wide_is_refused() {
        for (text, complaint) in [
            ("198.18.0.2-198.18.0.1:80", "rising range of addresses"),
            ("198.18.0.1-2001:db8::1:80", "one IP version"),
            ("198.18.0.1:81-80", "a port from 1"),
            ("198.18.0.1:0-80", "a port from 1"),
            ("198.18.0.1-9:80", "a range is"),
            ("198.18.0.1-198.18.0.9", "a range is"),
            ("198.18.0.1-198.18.0.2:1-65535", "the most is 65535"),
            ("[::]-[ffff:ffff:ffff:ffff:ffff:ffff:ffff:ffff]:1-9", "the most is 65535"),
        ] {
            let why = Targets::parse(text).unwrap_err();
            assert!(why.contains(complaint), "{text}: {why}");
        }
    }
}
