//! Our addresses: ranges of them, and the numbers by which connections name them.

use std::fmt;
use std::net::IpAddr;
use std::str::FromStr;

use super::routes::Prefix;
use crate::api::settings::require;
use crate::{Ip, SettingsError};

/// The most addresses of one family that are announced.
pub(super) const MOST_ANNOUNCED: u32 = 1 << 16;

const MOST_RANGES: usize = 256;

/// Consecutive local addresses and the length of their link's prefix, written `198.18.0.2/24` or
/// `198.18.0.2-198.18.0.200/24`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct AddressRange {
    first: Ip,
    count: u32,
    prefix_len: u8,
}

impl AddressRange {
    /// Its first address.
    pub fn first(&self) -> IpAddr {
        self.first.into()
    }

    /// How many addresses it has.
    pub fn count(&self) -> u32 {
        self.count
    }

    /// The length of the link's prefix.
    pub fn prefix_len(&self) -> u8 {
        self.prefix_len
    }

    /// Whether `ip` shares the prefix.
    pub fn is_on_link(&self, ip: IpAddr) -> bool {
        self.subnet().holds(ip.into())
    }

    /// Whether `ip` is one of its addresses.
    pub fn contains(&self, ip: IpAddr) -> bool {
        self.holds(ip.into())
    }

    /// The link's subnet.
    pub(crate) fn subnet(&self) -> Prefix {
        Prefix::around(self.first, self.prefix_len)
    }

    pub(crate) fn last(&self) -> Ip {
        self.nth(self.count - 1)
    }

    #[inline]
    pub(crate) fn holds(&self, ip: Ip) -> bool {
        ip.with_low(0) == self.first.with_low(0)
            && ip.low().wrapping_sub(self.first.low()) < self.count
    }

    #[inline]
    pub(crate) fn nth(&self, index: u32) -> Ip {
        self.first.with_low(self.first.low().wrapping_add(index))
    }
}

impl FromStr for AddressRange {
    type Err = SettingsError;

    fn from_str(text: &str) -> Result<AddressRange, SettingsError> {
        let wrong = |what: &str| SettingsError(format!("address `{text}` {what}"));
        let (addresses, prefix) = text
            .split_once('/')
            .ok_or_else(|| wrong("has no prefix length; write it as 198.18.0.2/24"))?;
        let (first, last) = addresses.split_once('-').unwrap_or((addresses, addresses));
        let parse = |part: &str| match part.trim().parse::<IpAddr>().map(Ip::from) {
            Ok(ip) if ip.is_unicast() => Ok(ip),
            Ok(_) => Err(wrong(
                "cannot belong to a host on a link; use a unicast address other than loopback",
            )),
            Err(_) => {
                Err(wrong("is not an IP address; write it as 198.18.0.2/24 or 2001:db8::2/64"))
            }
        };
        let (first, last) = (parse(first)?, parse(last)?);
        let longest = if first.is_v4() { 32 } else { 128 };
        let prefix_len = prefix.trim().parse().ok().filter(|len| *len <= longest);
        let prefix_len = prefix_len
            .ok_or_else(|| wrong(&format!("needs a prefix length from 0 to {longest}")))?;
        if last < first {
            return Err(wrong("ends before it starts; write FIRST-LAST/PREFIX"));
        }
        let count = (last.low().wrapping_sub(first.low()))
            .checked_add(1)
            .filter(|_| last.with_low(0) == first.with_low(0));
        let count = count
            .ok_or_else(|| wrong("is too wide; its ends may differ only in their last 32 bits"))?;
        let range = AddressRange { first, count, prefix_len };
        if range.subnet().holds(last) {
            Ok(range)
        } else {
            Err(wrong("runs out of its prefix; shorten the prefix or the range"))
        }
    }
}

impl fmt::Display for AddressRange {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.count {
            1 => write!(out, "{}/{}", self.first, self.prefix_len),
            _ => write!(out, "{}-{}/{}", self.first, self.last(), self.prefix_len),
        }
    }
}

/// Refuses ranges that overlap, that lie partly on the link, or that are too many to number.
pub(crate) fn validate(ranges: &[AddressRange]) -> Result<(), SettingsError> {
    require(!ranges.is_empty(), || {
        "there is no local address; give one, such as 198.18.0.2/24".into()
    })?;
    require(ranges.len() <= MOST_RANGES, || {
        format!("there are {} addresses and ranges; the most is {MOST_RANGES}", ranges.len())
    })?;
    for (index, range) in ranges.iter().enumerate() {
        let mut earlier =
            ranges[..index].iter().filter(|it| it.first.is_v4() == range.first.is_v4());
        let Some(link) = earlier.clone().next() else { continue };
        if let Some(other) = earlier.find(|it| it.holds(range.first) || range.holds(it.first)) {
            return Err(SettingsError(format!(
                "the addresses {other} and {range} overlap; give each address once"
            )));
        }
        let is_inside = [range.first, range.last()].map(|end| link.subnet().holds(end));
        require(is_inside[0] == is_inside[1], || {
            format!("{range} lies partly in the link's subnet, {}; split it there", link.subnet())
        })?;
    }
    for is_v4 in [true, false] {
        let family = ranges.iter().filter(|range| range.first.is_v4() == is_v4);
        require(
            family.map(|range| u64::from(range.count)).sum::<u64>() <= u32::MAX.into(),
            || format!("one IP version has at most {} addresses; narrow a range", u32::MAX),
        )?;
    }
    Ok(())
}

/// A range of our addresses, with their numbers. An IPv4 address is its own number. IPv6 addresses are
/// counted from zero, so that 32 bits name one whatever its prefix.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Block {
    pub range: AddressRange,
    first_number: u32,
    /// Whether it lies off the link, as a routed pool or a direct-return VIP does.
    pub is_routed: bool,
}

impl Block {
    #[inline(always)]
    pub fn has_number(&self, number: u32) -> bool {
        number.wrapping_sub(self.first_number) < self.range.count
    }

    /// The address with this number.
    #[inline(always)]
    pub fn address(&self, number: u32) -> Ip {
        self.range.nth(number.wrapping_sub(self.first_number))
    }

    /// The number of its address that ends in `low`, if it has one.
    #[inline(always)]
    pub fn number(&self, low: u32) -> Option<u32> {
        let index = low.wrapping_sub(self.range.first.low());
        (index < self.range.count).then(|| self.first_number + index)
    }
}

/// Our addresses of one family. There may be none.
#[derive(Clone)]
pub(crate) struct Addresses {
    /// The first block that connections are opened from. Most traffic is expected on this block.
    main: Block,
    /// The address that ARP and NDP ask from.
    link: Option<AddressRange>,
    /// In order of address, and so of number.
    blocks: Vec<Block>,
    /// The blocks that connections are opened from, each after the count of the addresses before it.
    sources: Vec<(u32, Block)>,
    source_count: u32,
}

impl Addresses {
    /// Those of `ranges` that are in the family of `nobody`, an address that no host has.
    pub fn new(ranges: &[AddressRange], nobody: Ip) -> Addresses {
        let mut ranges: Vec<_> =
            ranges.iter().copied().filter(|range| range.first.is_v4() == nobody.is_v4()).collect();
        let link = ranges.first().copied();
        ranges.sort_by_key(|range| range.first);
        let is_in_subnet =
            |it: AddressRange| link.is_some_and(|link| link.subnet().holds(it.first));
        let mut numbered = 0;
        let block = |range: AddressRange| {
            let first_number = if nobody.is_v4() { range.first.low() } else { numbered };
            numbered += range.count;
            Block {
                range,
                first_number,
                is_routed: !is_in_subnet(range) && !range.first.is_link_local(),
            }
        };
        let blocks: Vec<_> = ranges.into_iter().map(block).collect();
        let has_pool = blocks.iter().any(|block| block.is_routed);
        let (mut sources, mut source_count) = (Vec::new(), 0);
        let is_source = |it: &&Block| if has_pool { it.is_routed } else { is_in_subnet(it.range) };
        for block in blocks.iter().filter(is_source) {
            sources.push((source_count, *block));
            source_count += block.range.count;
        }
        let range = AddressRange { first: nobody, count: 0, prefix_len: 0 };
        let empty = Block { range, first_number: 0, is_routed: false };
        let main = sources.first().map_or(empty, |(_, block)| *block);
        Addresses { main, link, blocks, sources, source_count }
    }

    #[inline(always)]
    pub fn main(&self) -> &Block {
        &self.main
    }

    pub fn blocks(&self) -> &[Block] {
        &self.blocks
    }

    /// The range that was given first, whose prefix is the link's.
    pub fn link(&self) -> Option<AddressRange> {
        self.link
    }

    /// The ranges that ARP and NDP answer for.
    pub fn claimed(&self) -> impl Iterator<Item = AddressRange> {
        self.blocks.iter().filter(|block| !block.is_routed).map(|block| block.range)
    }

    /// One address of those ranges, counted through them all, up to [`MOST_ANNOUNCED`].
    pub fn claimed_at(&self, mut index: u32) -> Option<Ip> {
        if index >= MOST_ANNOUNCED {
            return None;
        }
        self.claimed().find_map(|range| match index.checked_sub(range.count) {
            Some(rest) => {
                index = rest;
                None
            }
            None => Some(range.nth(index)),
        })
    }

    /// The block that holds `ip`.
    #[inline(always)]
    pub fn find(&self, ip: Ip) -> Option<&Block> {
        if self.blocks.len() <= 1 {
            return Some(&self.main).filter(|main| main.range.holds(ip));
        }
        self.search(ip)
    }

    #[inline(never)]
    fn search(&self, ip: Ip) -> Option<&Block> {
        let after = self.blocks.partition_point(|block| block.range.first <= ip);
        self.blocks[..after].last().filter(|block| block.range.holds(ip))
    }

    /// The block with this number, which must be one of ours.
    #[inline(always)]
    pub fn numbered(&self, number: u32) -> &Block {
        if self.main.has_number(number) {
            return &self.main;
        }
        &self.blocks[self.blocks.partition_point(|block| block.first_number <= number) - 1]
    }

    /// How many addresses connections are opened from: the routed ones, or with none of those, the
    /// ones in the link's subnet.
    #[inline(always)]
    pub fn source_count(&self) -> u32 {
        self.source_count
    }

    /// One of those addresses, and its number.
    #[inline(always)]
    pub fn source(&self, index: u32) -> (Ip, u32) {
        let (before, block) = if index < self.main.range.count {
            (0, &self.main)
        } else {
            let place = self.sources.partition_point(|(before, _)| *before <= index) - 1;
            (self.sources[place].0, &self.sources[place].1)
        };
        (block.range.nth(index - before), block.first_number + (index - before))
    }
}
