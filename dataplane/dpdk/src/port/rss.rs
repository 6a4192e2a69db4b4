//! Receive-side scaling: programs a port's key and redirection table, and reads both back.

use dpdk_sys as sys;
use tidemark_stack::wire::toeplitz::{DEFAULT_KEY, MIN_KEY_LEN};

const GROUP: usize = sys::TM_RETA_GROUP;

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
pub(crate) fn key_for(info: &sys::rte_eth_dev_info) -> Vec<u8> {
    let len = usize::from(info.hash_key_size).max(MIN_KEY_LEN);
    DEFAULT_KEY.into_iter().cycle().take(len).collect()
}

fn groups(table: &[u16]) -> Vec<sys::rte_eth_rss_reta_entry64> {
    let group = |queues: &[u16]| {
        let mut reta = [0; GROUP];
        reta[..queues.len()].copy_from_slice(queues);
        sys::rte_eth_rss_reta_entry64 { mask: u64::MAX >> (GROUP - queues.len()), reta }
    };
    table.chunks(GROUP).map(group).collect()
}

/// Writes an even redirection table to a started port, and returns the key and table then in use.
/// `accepted` is the key that the port was configured with, if the port took a key. Returns `None` if
/// the queue for a segment cannot be predicted.
pub(crate) fn program(
    port: u16,
    info: &sys::rte_eth_dev_info,
    queues: u16,
    accepted: Option<Vec<u8>>,
) -> Option<Rss> {
    let size = info.reta_size;
    let even: Vec<u16> = (0..size).map(|entry| entry % queues).collect();
    let (mut wanted, mut found) = (groups(&even), groups(&vec![0; even.len()]));
    let mut key = key_for(info);
    let mut hash = sys::rte_eth_rss_conf {
        rss_key: key.as_mut_ptr(),
        rss_key_len: key.len() as u8,
        ..Default::default()
    };
    // SAFETY: both tables have `size` entries, and the key has the length that the port asks for.
    let (written, read, key_read) = unsafe {
        (
            sys::rte_eth_dev_rss_reta_update(port, wanted.as_mut_ptr(), size) == 0,
            sys::rte_eth_dev_rss_reta_query(port, found.as_mut_ptr(), size) == 0,
            sys::rte_eth_dev_rss_hash_conf_get(port, &mut hash) == 0,
        )
    };
    let table: Vec<u16> = if read {
        found.iter().flat_map(|group| group.reta).take(even.len()).collect()
    } else {
        written.then_some(even)?
    };
    let key = if key_read { key } else { accepted? };
    let fits = table.iter().all(|queue| *queue < queues);
    (fits && (0..queues).all(|queue| table.contains(&queue))).then_some(Rss { key, table })
}

#[cfg(test)]
mod tests {
    use std::net::IpAddr;

    use tidemark_stack::wire::toeplitz::Toeplitz;

    use super::*;

    #[test]
    fn a_table_of_any_size_masks_only_its_own_entries() {
        let masks = |len| groups(&vec![1; len]).iter().map(|group| group.mask).collect::<Vec<_>>();
        assert_eq!(masks(128), [u64::MAX; 2]);
        assert_eq!(masks(67), [u64::MAX, 0b111]);
    }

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
