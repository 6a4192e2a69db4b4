//! A device that loses and marks frames as they arrive, as a bad or a congested path would.

use std::hash::{BuildHasher, RandomState};
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use tidemark_stack::{Capabilities, Device, Frame, Instant, Offload};
use tidemark_wire::checksum::Sum;
use tidemark_wire::{Verify, ethernet, ip};

use crate::config::Impair;

/// What a port's workers are to do to its frames, and how many they have lost.
pub struct Harm {
    shares: Impair,
    lost: AtomicU64,
}

impl Harm {
    /// Harm to these shares of the frames.
    pub fn new(shares: Impair) -> Harm {
        Harm { shares, lost: AtomicU64::new(0) }
    }

    /// Whether no frame is to be touched.
    pub fn is_none(&self) -> bool {
        self.shares == Impair { loss: 0.0, mark: 0.0 }
    }

    /// The frames lost so far.
    pub fn lost(&self) -> u64 {
        self.lost.load(Relaxed)
    }
}

/// Chooses each of a series of frames with one probability. It draws the gap to the next chosen frame,
/// which is geometric, so the frames in between cost only a subtraction.
struct Lottery {
    share: f64,
    gap: u64,
}

impl Lottery {
    fn new(share: f64) -> Lottery {
        let uniform = ((RandomState::new().hash_one(0) >> 11) + 1) as f64 / (1u64 << 53) as f64;
        let gap = if share > 0.0 { (uniform.ln() / (-share).ln_1p()) as u64 } else { u64::MAX };
        Lottery { share, gap }
    }

    /// Passes over `count` frames, if none of them is chosen.
    #[inline]
    fn spares(&mut self, count: usize) -> bool {
        self.gap.checked_sub(count as u64).map(|rest| self.gap = rest).is_some()
    }

    /// Whether the next frame is chosen.
    fn chooses(&mut self) -> bool {
        let is_chosen = !self.spares(1);
        if is_chosen {
            *self = Lottery::new(self.share);
        }
        is_chosen
    }
}

/// `D`, impaired. Marks are counted where TCP receives them.
pub struct Impaired<'a, D> {
    device: D,
    harm: &'a Harm,
    losses: Lottery,
    marks: Lottery,
}

impl<'a, D: Device> Impaired<'a, D> {
    /// Does `harm` to what `device` receives.
    pub fn new(device: D, harm: &'a Harm) -> Self {
        let [losses, marks] = [harm.shares.loss, harm.shares.mark].map(Lottery::new);
        Impaired { device, harm, losses, marks }
    }

    /// A copy of `frame` with CE, if it is ECN-capable. A received buffer is not ours to write.
    fn marked(&mut self, frame: &[u8]) -> Option<D::Frame> {
        let mut copy = self.device.allocate()?;
        let bytes = copy.buffer().get_mut(..frame.len())?;
        bytes.copy_from_slice(frame);
        mark(bytes)?;
        copy.seal(frame.len(), Offload::None);
        Some(copy)
    }
}

/// Sets CE on a frame that is ECN-capable (RFC 3168 §5).
fn mark(frame: &mut [u8]) -> Option<()> {
    let (link, packet) = ethernet::Header::parse(frame).ok()?;
    let (header, _) = match link.ethertype {
        ethernet::IPV4 => ip::Header::parse_v4(packet, Verify::InSoftware).ok()?,
        ethernet::IPV6 => ip::Header::parse_v6(packet).ok()?,
        _ => return None,
    };
    let start = frame.len() - packet.len();
    let packet = frame.get_mut(start..).filter(|_| header.ecn != ip::Ecn::NotEct)?;
    if link.ethertype == ethernet::IPV6 {
        packet[1] |= 0x30;
        return Some(());
    }
    packet[1] |= 0x03;
    packet[10..12].fill(0);
    let checksum = Sum::of(&packet[..usize::from(packet[0] & 0x0f) * 4]).checksum();
    packet[10..12].copy_from_slice(&checksum.to_be_bytes());
    Some(())
}

impl<D: Device> Device for Impaired<'_, D> {
    type Frame = D::Frame;

    /// No offloads, so that one frame is one segment.
    fn capabilities(&self) -> Capabilities {
        let port = self.device.capabilities();
        Capabilities::new(port.mac, port.mtu)
    }

    fn receive(&mut self, now: Instant, frames: &mut Vec<D::Frame>) {
        let before = frames.len();
        self.device.receive(now, frames);
        if !self.losses.spares(frames.len() - before) {
            let lost = frames.extract_if(before.., |_| self.losses.chooses()).count();
            self.harm.lost.fetch_add(lost as u64, Relaxed);
        }
        if self.marks.spares(frames.len() - before) {
            return;
        }
        for frame in &mut frames[before..] {
            if self.marks.chooses()
                && let Some(marked) = self.marked(frame.bytes())
            {
                *frame = marked;
            }
        }
    }

    #[inline(always)]
    fn look_ahead(&mut self) {
        self.device.look_ahead();
    }

    fn release(&mut self, frames: &mut Vec<D::Frame>) {
        self.device.release(frames);
    }

    #[inline(always)]
    fn allocate(&mut self) -> Option<D::Frame> {
        self.device.allocate()
    }

    fn transmit(&mut self, now: Instant, frames: &mut Vec<D::Frame>) {
        self.device.transmit(now, frames);
    }
}

#[cfg(test)]
mod tests {
    use super::Lottery;

    #[test]
    fn a_lottery_chooses_its_share_of_the_frames() {
        for (share, expected) in [(0.0, 0..=0), (0.01, 9_400..=10_600), (0.5, 497_000..=503_000)] {
            let mut lottery = Lottery::new(share);
            let chosen = (0..1_000_000).filter(|_| lottery.chooses()).count();
            assert!(expected.contains(&chosen), "{chosen} for {share}");
        }
        let mut certain = Lottery::new(1.0);
        assert!((0..1000).all(|_| certain.chooses()));
    }
}
