//! A worker's sets of TCP settings, each with the headers that its segments share.

use std::ops::Index;

use tidemark_tcp::Config;
use tidemark_wire::hint::unlikely;
use tidemark_wire::template::HeaderTemplate;

use crate::link::interface::Interface;
use crate::{Ip, Profile};

pub(crate) struct ProfileEntry {
    /// IPv6, then IPv4.
    templates: [HeaderTemplate; 2],
    config: Config,
}

impl ProfileEntry {
    #[inline(always)]
    pub fn config(&self) -> &Config {
        &self.config
    }

    /// The headers for segments to `remote`.
    #[inline(always)]
    pub fn template(&self, remote: &Ip) -> &HeaderTemplate {
        if unlikely(!remote.is_v4()) { &self.templates[0] } else { &self.templates[1] }
    }
}

pub(crate) struct Profiles(Vec<ProfileEntry>);

impl Profiles {
    pub fn new(configs: &[Config], interface: &Interface) -> Profiles {
        let mut profiles = Profiles(Vec::new());
        configs.iter().for_each(|config| profiles.push(config, interface));
        profiles
    }

    fn push(&mut self, config: &Config, interface: &Interface) {
        let templates = [Ip::UNSPECIFIED, Ip::v4(0)].map(|ip| interface.template(ip, config));
        self.0.push(ProfileEntry { templates, config: config.clone() });
    }

    /// The profile with these settings, which is added if there is none and fewer than 256 exist.
    pub fn find_or_add(&mut self, config: &Config, interface: &Interface) -> Option<Profile> {
        let known = self.0.iter().position(|entry| entry.config == *config);
        let index = u8::try_from(known.unwrap_or(self.0.len())).ok()?;
        if known.is_none() {
            self.push(config, interface);
        }
        Some(Profile(index))
    }

    #[inline]
    pub fn get(&self, profile: Profile) -> Option<&Config> {
        self.0.get(usize::from(profile.0)).map(ProfileEntry::config)
    }

    #[inline(always)]
    pub fn entry(&self, profile: Profile) -> &ProfileEntry {
        &self.0[usize::from(profile.0)]
    }
}

impl Index<Profile> for Profiles {
    type Output = Config;

    #[inline(always)]
    fn index(&self, profile: Profile) -> &Config {
        self.entry(profile).config()
    }
}
