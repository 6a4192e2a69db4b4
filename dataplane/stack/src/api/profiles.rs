//! A worker's sets of TCP settings, each with the headers that its segments share.

use std::ops::Index;

use tidemark_tcp::Config;
use tidemark_wire::hint::unlikely;
use tidemark_wire::template::HeaderTemplate;

use crate::Profile;
use crate::link::addresses::Block;
use crate::link::interface::Interface;
use crate::table::index::Key;

pub(crate) struct ProfileEntry {
    ipv4: HeaderTemplate,
    /// An IPv6 template holds a prefix, so each block of addresses has its own.
    main_ipv6: HeaderTemplate,
    other_ipv6: Vec<(Block, HeaderTemplate)>,
    config: Config,
}

impl ProfileEntry {
    #[inline(always)]
    pub fn config(&self) -> &Config {
        &self.config
    }

    /// The headers for a connection's segments.
    #[inline(always)]
    pub fn template(&self, key: &Key) -> &HeaderTemplate {
        if !unlikely(!key.remote.is_v4()) {
            return &self.ipv4;
        }
        if !unlikely(!self.other_ipv6.is_empty()) {
            return &self.main_ipv6;
        }
        let found = self.other_ipv6.iter().find(|(block, _)| block.has_number(key.local));
        found.map_or(&self.main_ipv6, |(_, template)| template)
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
        let with_template = |block: &Block| (*block, interface.template(block, config));
        let ipv6 = &interface.ipv6().addresses;
        self.0.push(ProfileEntry {
            ipv4: interface.template(interface.ipv4().addresses.main(), config),
            main_ipv6: interface.template(ipv6.main(), config),
            other_ipv6: ipv6
                .blocks()
                .iter()
                .filter(|it| it.range != ipv6.main().range)
                .map(with_template)
                .collect(),
            config: config.clone(),
        });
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
