//! HPACK (RFC 7541). Decoding is nghttp2's, and this is the crate's only `unsafe` code.
//!
//! Fields are sent as literals that no table keeps, so a block can be built once for all connections.

#![allow(unsafe_code)]

use std::ptr::{self, NonNull};

use libnghttp2_sys as nghttp2;

use super::Code;

/// A dynamic table size update to 0 (§6.3). After it, no setting of the peer's calls for another.
pub(super) const EMPTY_TABLE: &[u8] = &[0x20];

/// One connection's dynamic table, of up to 4,096 bytes.
pub(super) struct Decoder(NonNull<nghttp2::nghttp2_hd_inflater>);

// SAFETY: An inflater is plain heap memory that only its owner reaches, and only through `&mut self`.
unsafe impl Send for Decoder {}
// SAFETY: As above; nothing can be done with a shared reference.
unsafe impl Sync for Decoder {}

impl Decoder {
    pub(super) fn new() -> Decoder {
        let mut inflater = ptr::null_mut();
        // SAFETY: It writes a new inflater to the pointer, or leaves that null if memory has run out.
        unsafe { nghttp2::nghttp2_hd_inflate_new(&mut inflater) };
        Decoder(NonNull::new(inflater).expect("there is memory for an HPACK table"))
    }

    /// Calls `take` with the name and the value of each field of a whole `block`. After an error the
    /// table is of no more use.
    #[inline]
    pub(super) fn decode(
        &mut self,
        mut block: &[u8],
        mut take: impl FnMut(&[u8], &[u8]) -> Result<(), Code>,
    ) -> Result<(), Code> {
        loop {
            let (name, value, mut flags) = (ptr::null_mut(), ptr::null_mut(), 0);
            let mut field = nghttp2::nghttp2_nv { name, value, namelen: 0, valuelen: 0, flags: 0 };
            // SAFETY: The inflater is live, and reads no more than the block's length.
            let used = unsafe {
                nghttp2::nghttp2_hd_inflate_hd3(
                    self.0.as_ptr(),
                    &mut field,
                    &mut flags,
                    block.as_ptr(),
                    block.len(),
                    1,
                )
            };
            block = usize::try_from(used)
                .ok()
                .and_then(|used| block.get(used..))
                .ok_or(Code::COMPRESSION)?;
            if flags as u32 & nghttp2::NGHTTP2_HD_INFLATE_EMIT != 0 {
                // SAFETY: An emitted field stays valid until the inflater's next call, which the
                // borrow of `self` rules out while `take` runs.
                let (name, value) = unsafe {
                    (bytes(field.name, field.namelen), bytes(field.value, field.valuelen))
                };
                take(name, value)?;
            } else if flags as u32 & nghttp2::NGHTTP2_HD_INFLATE_FINAL != 0 {
                // SAFETY: The inflater is live.
                unsafe { nghttp2::nghttp2_hd_inflate_end_headers(self.0.as_ptr()) };
                return Ok(());
            } else {
                return Err(Code::COMPRESSION);
            }
        }
    }
}

/// # Safety
/// Unless `len` is 0, `start` must point to that many bytes, which last for `'a`.
unsafe fn bytes<'a>(start: *const u8, len: usize) -> &'a [u8] {
    // SAFETY: The caller promises it.
    if len == 0 { &[] } else { unsafe { std::slice::from_raw_parts(start, len) } }
}

impl Drop for Decoder {
    fn drop(&mut self) {
        // SAFETY: The inflater is live, and is not used again.
        unsafe { nghttp2::nghttp2_hd_inflate_del(self.0.as_ptr()) };
    }
}

/// Appends a field, with its name in lower case (§6.1, §6.2.2, Appendix A).
#[inline]
pub(crate) fn encode_field(name: &[u8], value: &[u8], block: &mut Vec<u8>) {
    let prefix: &[u8] = match (name, value) {
        (b":method", b"GET") => return block.push(0x82),
        (b":method", b"POST") => return block.push(0x83),
        (b":path", b"/") => return block.push(0x84),
        (b":scheme", b"http") => return block.push(0x86),
        (b":scheme", b"https") => return block.push(0x87),
        (b":status", b"200") => return block.push(0x88),
        (b":authority", _) => &[0x01],
        (b":method", _) => &[0x02],
        (b":path", _) => &[0x04],
        (b":status", _) => &[0x08],
        (b"content-length", _) => &[0x0f, 28 - 15],
        (b"date", _) => &[0x0f, 33 - 15],
        _ => {
            block.push(0);
            encode_string(name, block);
            let start = block.len() - name.len();
            block[start..].make_ascii_lowercase();
            &[]
        }
    };
    block.extend_from_slice(prefix);
    encode_string(value, block);
}

/// §5.1 and §5.2, with no Huffman coding.
#[inline]
fn encode_string(text: &[u8], block: &mut Vec<u8>) {
    block.push(text.len().min(127) as u8);
    if let Some(mut rest) = text.len().checked_sub(127) {
        while rest >= 128 {
            block.push(rest as u8 | 0x80);
            rest >>= 7;
        }
        block.push(rest as u8);
    }
    block.extend_from_slice(text);
}
