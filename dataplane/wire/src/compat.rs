//! Released names that others have replaced.

use crate::checksum::Sum;
use crate::envelope::{Envelope, Form, Marking, ROOM};
use crate::hint::{cold_path, unlikely};
use crate::{Ip, Mac, ip};

/// [`cold_path`].
#[deprecated = "use `cold_path`"]
#[inline(always)]
pub fn seldom() {
    cold_path();
}

/// [`unlikely`].
#[deprecated = "use `unlikely`"]
#[inline(always)]
pub fn rarely(condition: bool) -> bool {
    unlikely(condition)
}

impl Envelope {
    /// Writes the Ethernet header. It spills into the place of the IP header, so it goes first.
    #[deprecated = "use `template::HeaderTemplate`"]
    #[inline(always)]
    pub fn write_link(&self, frame: &mut [u8; ROOM], next_hop: &Mac) {
        frame[..6].copy_from_slice(&next_hop.0);
        frame[6..22].copy_from_slice(&self.link[6..22]);
    }

    /// Writes the IP header for a segment of `len` bytes from our address that ends in `local`, and
    /// returns the sum of its pseudo-header for a length of zero.
    #[deprecated = "use `template::HeaderTemplate`"]
    #[inline(always)]
    pub fn write_ip(
        &self,
        frame: &mut [u8; ROOM],
        form: Form,
        (local, remote): (u32, &Ip),
        Marking { ecn, dscp, hop_limit }: Marking,
        len: usize,
    ) -> Sum {
        debug_assert_eq!(form, self.form());
        let out = &mut frame[form.link_len()..];
        let header = |source, destination| ip::Header {
            source,
            destination,
            protocol: ip::TCP,
            ecn,
            hop_limit,
        };
        if form.ip_len() == 20 {
            header(Ip::v4(local), Ip::v4(remote.low())).write_with_dscp(out, len, dscp);
            return Sum::default() + local + remote.low() + u32::from(ip::TCP);
        }
        let header = header(self.source.with_low(local), *remote);
        header.write_with_dscp(out, len, dscp);
        header.pseudo_sum(0)
    }
}
