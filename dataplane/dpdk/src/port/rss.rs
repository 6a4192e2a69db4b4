//! Receive-side scaling: programs a port's key and redirection table, and reads both back.

use dpdk_sys as sys;
use tidemark_stack::wire::toeplitz::{DEFAULT_KEY, MIN_KEY_LEN};

use super::driver::{Conf, Driver};

/// Our key, repeated to the longest length that a port can ask for.
static KEY: [u8; u8::MAX as usize] = {
    let (mut key, mut at) = ([0; _], 0);
    while at < key.len() {
        key[at] = DEFAULT_KEY[at % DEFAULT_KEY.len()];
        at += 1;
    }
    key
};

/// How a port spreads TCP segments over its queues.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Rss {
    /// The Toeplitz key, of 40 bytes or more.
    pub key: Vec<u8>,
    /// The queue for each value of the hash, modulo the table's length.
    pub table: Vec<u16>,
}

/// Our key, at the length that the port wants.
pub(crate) fn key_for(info: &sys::rte_eth_dev_info) -> &'static [u8] {
    &KEY[..usize::from(info.hash_key_size).max(MIN_KEY_LEN)]
}

/// Writes an even redirection table to a started port, and returns the key and table then in use.
/// Returns `None` if the queue for a segment cannot be predicted.
pub(crate) fn program(
    driver: &dyn Driver,
    info: &sys::rte_eth_dev_info,
    conf: &Conf,
) -> Option<Rss> {
    let even: Vec<u16> = (0..info.reta_size).map(|entry| entry % conf.queues).collect();
    // gve ignores the key in the configuration, and takes no table until it has been given a key.
    let is_keyed =
        || conf.rss_key.is_some_and(|key| driver.set_rss_key(key, conf.rss_types).is_ok());
    let is_written = || driver.set_rss_table(&even).is_ok();
    let written = is_written() || (is_keyed() && is_written());
    let table = driver.rss_table(info.reta_size).ok().or(written.then_some(even))?;
    let key = driver.rss_key(key_for(info).len()).ok().or(conf.rss_key.map(Vec::from))?;
    let fits = table.iter().all(|queue| *queue < conf.queues);
    (fits && (0..conf.queues).all(|queue| table.contains(&queue))).then_some(Rss { key, table })
}

#[cfg(test)]
mod tests {
    use std::net::IpAddr;

    use tidemark_stack::wire::toeplitz::Toeplitz;

    use super::*;

    #[test]
    fn our_toeplitz_hash_is_rte_softrss_for_both_families_and_key_lengths() {
        let mut state = 1u64;
        let mut random = || {
            state = state.wrapping_mul(6_364_136_223_846_793_005).wrapping_add(1);
            (state >> 32) as u32
        };
        for (key_words, address_words) in [(10, 1), (10, 4), (13, 1), (13, 4)].repeat(100) {
            let key: Vec<u32> = (0..key_words).map(|_| random()).collect();
            let mut words: Vec<u32> = (0..=2 * address_words).map(|_| random()).collect();
            let address = |words: &[u32]| match *words {
                [word] => IpAddr::from(word.to_be_bytes()),
                _ => words
                    .iter()
                    .fold(0, |bits, word| bits << 32 | u128::from(*word))
                    .to_be_bytes()
                    .into(),
            };
            let (from, to) = words[..2 * address_words].split_at(address_words);
            let ports = words[2 * address_words];
            let key_bytes: Vec<u8> = key.iter().flat_map(|word| word.to_ne_bytes()).collect();
            let ours = Toeplitz::new(&key_bytes).unwrap().hash(
                (address(from).into(), (ports >> 16) as u16),
                (address(to).into(), ports as u16),
            );
            // SAFETY: the key is aligned, and at least a word longer than the input.
            let theirs = unsafe {
                sys::tm_softrss(words.as_mut_ptr(), words.len() as u32, key.as_ptr().cast())
            };
            assert_eq!(ours, theirs);
        }
    }
}
