//! Turns the names of servers into addresses, once, before a run.

use std::collections::HashMap;
use std::net::{IpAddr, Ipv4Addr, SocketAddr, ToSocketAddrs};

use serde_json::{Value, json};

use super::url::{Host, Url};
use crate::reader::{Reader, Setting};

/// Each question may take the host's resolver seconds.
const MOST_LOOKUPS: usize = 256;

/// What to do with a name that the settings give no address for.
#[derive(Clone, Copy, Default, PartialEq)]
pub enum Lookup {
    /// Nothing: the targets will be replaced, or not used.
    #[default]
    Skip,
    Refuse,
    AskHost,
}

/// `NAME=IP`, or curl's `NAME:PORT:IP`.
struct Given {
    name: String,
    port: Option<u16>,
    ip: IpAddr,
}

impl Setting for Given {
    fn parse(text: &str) -> Result<Given, String> {
        let form = "expected NAME=IP, such as example.com=198.18.0.1";
        let (name, port, ip) =
            match (text.split_once('='), &Vec::from_iter(text.splitn(3, ':'))[..]) {
                (Some((name, ip)), _) => (name, None, ip),
                (None, &[name, port, ip]) => (name, Some(port.parse().map_err(|_| form)?), ip),
                _ => return Err(form.into()),
            };
        let Ok(url::Host::Domain(name)) = url::Host::parse(name.trim()) else {
            return Err(form.into());
        };
        Ok(Given { name, port, ip: IpAddr::parse(ip.trim().trim_matches(['[', ']']))? })
    }

    fn show(&self) -> Value {
        let Given { name, port, ip } = self;
        json!(port.map_or(format!("{name}={ip}"), |port| format!("{name}:{port}:{ip}")))
    }
}

#[derive(Default)]
pub struct Names {
    lookup: Lookup,
    /// Our own addresses, whose IP versions the host's answers are chosen by.
    ours: Vec<IpAddr>,
    given: HashMap<(String, Option<u16>), Vec<IpAddr>>,
    found: HashMap<String, IpAddr>,
}

impl Names {
    /// Reads the key `resolve`.
    pub fn read(keys: &mut Reader, lookup: Lookup, ours: Vec<IpAddr>) -> Names {
        let mut names = Names { lookup, ours, ..Names::default() };
        for Given { name, port, ip } in keys.list("resolve") {
            names.given.entry((name.trim_end_matches('.').to_owned(), port)).or_default().push(ip);
        }
        names
    }

    /// Every address that was given for the host of `url`, or else one that the host finds.
    pub fn resolve(&mut self, url: &Url) -> Result<Vec<SocketAddr>, String> {
        let ips = match &url.host {
            Host::Address(ip) => vec![*ip],
            Host::Name(name) => {
                let given = |port| self.given.get(&(name.trim_end_matches('.').to_owned(), port));
                match given(Some(url.port)).or(given(None)) {
                    Some(ips) => ips.clone(),
                    None => vec![self.look_up(name)?],
                }
            }
        };
        Ok(ips.into_iter().map(|ip| SocketAddr::new(ip, url.port)).collect())
    }

    fn look_up(&mut self, name: &str) -> Result<IpAddr, String> {
        let advice = format!("give its address with --resolve {name}=IP");
        match (self.lookup, self.found.get(name)) {
            (_, Some(ip)) => return Ok(*ip),
            (Lookup::Skip, _) => return Ok(Ipv4Addr::UNSPECIFIED.into()),
            (Lookup::Refuse, _) => return Err(format!("{name} is not looked up here; {advice}")),
            _ if self.found.len() == MOST_LOOKUPS => {
                return Err(format!(
                    "the host is asked for at most {MOST_LOOKUPS} names; {advice}"
                ));
            }
            _ => {}
        }
        let answers = (name, 0).to_socket_addrs().into_iter().flatten().map(|address| address.ip());
        let is_foreign = |ip: &IpAddr| self.ours.iter().all(|ours| ours.is_ipv4() != ip.is_ipv4());
        let ip = answers
            .min_by_key(is_foreign)
            .ok_or(format!("this host cannot resolve {name}; {advice}"))?;
        self.found.insert(name.to_owned(), ip);
        Ok(ip)
    }
}
