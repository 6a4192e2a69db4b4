//! Where a workload's connections go, and which paths each target is asked for.

use std::collections::HashSet;
use std::net::SocketAddr;

use tidemark_apps::{HttpRequest, Resource};

use super::names::Names;
use super::paths::Wanted;
use super::url::{Host, Url};
use crate::config::targets::{self, Target};
use crate::reader::Reader;

/// The most pairs of a target and a path that are told apart.
const MOST_RESOURCES: usize = 1_000_000;

/// One value of the key `target`.
#[derive(Clone)]
struct Site {
    addresses: Vec<SocketAddr>,
    url: Option<Url>,
}

#[derive(Clone, Default)]
pub struct Aim {
    sites: Vec<Site>,
    /// Whether the connections have somewhere to go although no target is given here.
    pub is_aimed_elsewhere: bool,
}

impl Aim {
    /// Reads the key `target`.
    pub fn read(keys: &mut Reader, names: &mut Names) -> Aim {
        let mut sites = Vec::new();
        for target in targets::read_any(keys) {
            match target {
                Target::Addresses(addresses) => {
                    sites.push(Site { addresses: addresses.each(), url: None })
                }
                Target::Url(_) if keys.has_refused() => {}
                Target::Url(url) => match names.resolve(&url) {
                    Ok(addresses) => sites.push(Site { addresses, url: Some(url) }),
                    Err(why) => keys.refuse("target", why),
                },
            }
        }
        Aim { sites, is_aimed_elsewhere: false }
    }

    pub fn is_empty(&self) -> bool {
        self.sites.is_empty()
    }

    /// An address that is given twice gets twice the connections, unless it comes from URLs.
    pub fn addresses(&self) -> Vec<SocketAddr> {
        let mut seen = HashSet::new();
        let all = self
            .sites
            .iter()
            .flat_map(|site| site.addresses.iter().map(|it| (*it, site.url.is_some())));
        all.filter(|(address, is_url)| !is_url || seen.insert(*address))
            .map(|(address, _)| address)
            .collect()
    }

    fn urls(&self) -> impl Iterator<Item = &Url> {
        self.sites.iter().filter_map(|site| site.url.as_ref())
    }

    /// Whether a target says that it speaks HTTP.
    pub fn is_http(&self) -> bool {
        self.urls().any(|url| url.path.is_some())
    }

    /// Whether its URLs ask for TLS, unless some do and some do not.
    pub fn is_https(&self) -> Option<bool> {
        let any = |is_https| self.urls().any(|url| url.path.is_some() && url.is_https == is_https);
        (!(any(true) && any(false))).then(|| any(true))
    }

    /// The host name of each target that has one. If all have the same, so have any other targets.
    pub fn names(&self) -> Vec<(Option<SocketAddr>, &str)> {
        let named = self.sites.iter().filter_map(|site| match &site.url.as_ref()?.host {
            Host::Name(name) => Some((site, name.as_str())),
            Host::Address(_) => None,
        });
        let named = Vec::from_iter(named);
        match named[..] {
            [(_, first), ..]
                if named.len() == self.sites.len() && named.iter().all(|it| it.1 == first) =>
            {
                vec![(None, first)]
            }
            // The first name of an address is the last to be set.
            _ => named
                .iter()
                .rev()
                .flat_map(|(site, name)| site.addresses.iter().map(|it| (Some(*it), *name)))
                .collect(),
        }
    }

    /// Whether a target has a path of its own.
    pub fn has_path(&self) -> bool {
        self.urls().any(|url| url.path.as_ref().is_some_and(|path| path != "/"))
    }

    /// Has `request` ask each target for the `wanted` paths. With none, a URL is asked for its own, and
    /// any other target for the path that `request` has. With no target, the wanted URLs become the targets.
    pub fn bind(
        &mut self,
        request: &mut HttpRequest,
        wanted: &[Wanted],
        names: &mut Names,
    ) -> Result<(), String> {
        if self.is_empty() && !self.is_aimed_elsewhere && wanted.iter().any(|it| it.url.is_some()) {
            return self.follow(request, wanted, names);
        }
        let nowhere = [Site { addresses: Vec::new(), url: None }];
        let sites = if self.is_empty() { &nowhere[..] } else { &self.sites };
        let are_alike = sites.windows(2).all(|pair| pair[0].url == pair[1].url);
        let sites = if are_alike { &sites[..1] } else { sites };
        let addresses =
            if are_alike { 1 } else { sites.iter().map(|site| site.addresses.len()).sum() };
        if addresses * wanted.len().max(1) > MOST_RESOURCES {
            return Err(too_many());
        }
        for Site { addresses, url } in sites {
            let own = url.as_ref().and_then(|url| url.path.as_ref()).filter(|path| *path != "/");
            let resources = match wanted {
                [] => vec![resource(own.unwrap_or(&request.paths[0].0), 1, url.as_ref())],
                _ => wanted
                    .iter()
                    .map(|it| resource(&it.path, it.weight, it.url.as_ref().or(url.as_ref())))
                    .collect(),
            };
            match are_alike {
                true => request.resources = resources,
                false => {
                    resources.iter().for_each(|it| request.resources.extend(at_each(it, addresses)))
                }
            }
        }
        Ok(())
    }

    /// Sends each of the `wanted` URLs to its own server.
    fn follow(
        &mut self,
        request: &mut HttpRequest,
        wanted: &[Wanted],
        names: &mut Names,
    ) -> Result<(), String> {
        let mut seen = HashSet::new();
        for Wanted { path, weight, url, line } in wanted {
            let url = url
                .as_ref()
                .ok_or(format!("line {line}: a path needs --target; give that, or a URL"))?;
            let addresses = names.resolve(url).map_err(|why| format!("line {line}: {why}"))?;
            request.resources.extend(at_each(&resource(path, *weight, Some(url)), &addresses));
            if request.resources.len() > MOST_RESOURCES {
                return Err(too_many());
            }
            if seen.insert((&url.authority, url.is_https)) {
                self.sites.push(Site { addresses, url: Some(url.clone()) });
            }
        }
        Ok(())
    }
}

fn too_many() -> String {
    format!("the paths times the targets are over the limit of {MOST_RESOURCES}; give fewer")
}

fn resource(path: &str, weight: u32, url: Option<&Url>) -> Resource {
    let mut resource = Resource::new(path, weight);
    resource.host = url.map(|url| url.authority.clone());
    resource.authorization = url.and_then(|url| url.authorization.clone());
    resource
}

fn at_each(resource: &Resource, addresses: &[SocketAddr]) -> impl Iterator<Item = Resource> {
    addresses.iter().map(|address| {
        let mut own = resource.clone();
        own.target = Some(*address);
        own
    })
}
