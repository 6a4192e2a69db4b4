//! The Toeplitz hash that NICs use for receive-side scaling.

use crate::Ip;

/// Two IPv6 addresses and two ports.
const LONGEST_INPUT: usize = 36;

/// The shortest key that covers every input.
pub const MIN_KEY_LEN: usize = LONGEST_INPUT + 4;

/// The key of Microsoft's RSS specification, which most NICs start with.
pub const DEFAULT_KEY: [u8; MIN_KEY_LEN] = [
    0x6d, 0x5a, 0x56, 0xda, 0x25, 0x5b, 0x0e, 0xc2, 0x41, 0x67, 0x25, 0x3d, 0x43, 0xa3, 0x8f, 0xb0,
    0xd0, 0xca, 0x2b, 0xcb, 0xae, 0x7b, 0x30, 0xb4, 0x77, 0xcb, 0x2d, 0xa3, 0x80, 0x30, 0xf2, 0x0c,
    0x6a, 0x42, 0xb7, 0x3b, 0xbe, 0xac, 0x01, 0xfa,
];

/// The hash under one key. It is linear, so each input byte's share comes from a table.
#[derive(Clone, Debug)]
pub struct Toeplitz {
    shares: Box<[[u32; 256]; LONGEST_INPUT]>,
}

impl Toeplitz {
    /// `None` if the key is shorter than [`MIN_KEY_LEN`]. Bytes past that never enter the hash.
    pub fn new(key: &[u8]) -> Option<Toeplitz> {
        let key = key.get(..MIN_KEY_LEN)?;
        let mut shares = Box::new([[0; 256]; LONGEST_INPUT]);
        for (table, window) in shares.iter_mut().zip(key.windows(5)) {
            let window = window.iter().fold(0u64, |bits, byte| bits << 8 | u64::from(*byte));
            for byte in 1..256usize {
                let lowest = byte.trailing_zeros();
                table[byte] = table[byte & (byte - 1)] ^ (window >> (lowest + 1)) as u32;
            }
        }
        Some(Toeplitz { shares })
    }

    /// The hash of a TCP segment sent from `source` to `destination`.
    #[inline]
    pub fn hash(&self, source: (Ip, u16), destination: (Ip, u16)) -> u32 {
        let ports = (u32::from(source.1) << 16 | u32::from(destination.1)).to_be_bytes();
        if source.0.is_v4() {
            let (from, to) = (source.0.low().to_be_bytes(), destination.0.low().to_be_bytes());
            self.share(0, from) ^ self.share(4, to) ^ self.share(8, ports)
        } else {
            let (from, to) = (source.0.bits().to_be_bytes(), destination.0.bits().to_be_bytes());
            self.share(0, from) ^ self.share(16, to) ^ self.share(32, ports)
        }
    }

    #[inline(always)]
    fn share<const N: usize>(&self, at: usize, bytes: [u8; N]) -> u32 {
        let tables = &self.shares[at..at + N];
        tables.iter().zip(bytes).fold(0, |hash, (table, byte)| hash ^ table[usize::from(byte)])
    }
}
