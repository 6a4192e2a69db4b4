//! The description of a path, and its validation.

use tidemark_stack::Span;

/// The smallest MTU of a link or a host: the size that every IPv4 host must take (RFC 791).
pub(crate) const MIN_MTU: u16 = 576;

/// The two directions between the clients and the servers.
#[derive(Clone, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct Path {
    /// From the clients to the servers.
    pub forward: Link,
    /// From the servers to the clients.
    pub reverse: Link,
}

/// One direction of a path.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Direction {
    /// From the clients to the servers.
    Forward,
    /// From the servers to the clients.
    Reverse,
}

/// What one direction does to TCP packets, in the order of the fields. The default does nothing.
#[derive(Clone, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct Link {
    /// Faulty middleboxes, in the order that packets meet them.
    pub middleboxes: Vec<Middlebox>,
    /// When the middleboxes begin to act, and with them `strip`, `split` and `merge`.
    pub middlebox_start: Span,
    /// Options that are overwritten with NOPs.
    pub strip: Option<Strip>,
    /// Segments with more payload than this are cut up, and each piece gets a copy of the options.
    pub split: Option<u16>,
    /// The largest IP packet that passes. A larger one is answered with an ICMP error.
    pub mtu: Option<u16>,
    /// Whether that ICMP error is withheld.
    pub black_hole: bool,
    /// Rewriting of sequence numbers.
    pub shift: Option<Shift>,
    /// ACK thinning.
    pub thinning: Option<Thinning>,
    /// Merging of consecutive segments.
    pub merge: Option<Merge>,
    /// Loss ahead of the queue.
    pub loss: Loss,
    /// The queue's limit in bytes. The default is 250 ms at the rate, and at least 64 KiB.
    pub queue: Option<u64>,
    /// How the queue signals congestion.
    pub aqm: Aqm,
    /// Bits of Ethernet frame each second. Without a rate nothing queues.
    pub rate: Option<u64>,
    /// Marking that does not depend on the queue.
    pub marking: Option<Marking>,
    /// The propagation delay.
    pub delay: Span,
    /// The most that is added to the delay, drawn uniformly for each packet.
    pub jitter: Span,
    /// Whether jitter lets one packet overtake another.
    pub jitter_reorders: bool,
    /// Packets that are held back while others pass.
    pub reorder: Option<Reorder>,
    /// The probability that a packet arrives twice.
    pub duplicate: f64,
    /// The probability that one bit of a packet's TCP segment is flipped.
    pub corrupt: f64,
    /// How long the receiving port gathers frames before its worker sees them, as one burst.
    pub coalesce: Span,
}

/// Which packets vanish.
#[derive(Clone, Debug, Default, PartialEq)]
#[non_exhaustive]
pub enum Loss {
    /// None.
    #[default]
    None,
    /// Each packet, with this probability.
    Random(f64),
    /// Runs of packets, of geometric length (Gilbert's model).
    Burst {
        /// The probability that a packet outside a run begins one.
        probability: f64,
        /// The mean length of a run.
        length: f64,
    },
    /// One in this many of each flow's data packets, evenly spaced.
    Periodic(u64),
    /// These data packets of each flow, counted from 1, retransmissions included.
    Scripted(Vec<u64>),
}

/// Active queue management. A packet that is due a mark and is not ECN-capable is dropped by
/// CoDel, FQ-CoDel and DualPI2, and passed by the step and the ramp.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Aqm {
    /// None: a packet is dropped when the queue is full.
    #[default]
    TailDrop,
    /// Marks every packet that waited longer than the threshold.
    Step {
        /// The longest wait that goes unmarked.
        threshold: Span,
    },
    /// Marks a share of packets that rises linearly with their wait.
    Ramp {
        /// The wait up to which none is marked.
        min: Span,
        /// The wait from which all are.
        max: Span,
    },
    /// RFC 8289, with ECN.
    Codel {
        /// The standing delay that is accepted.
        target: Span,
        /// How long the delay may stay above the target.
        interval: Span,
    },
    /// RFC 9332 Appendix A, with its overload handling.
    DualPi2 {
        /// The Classic queue's delay target.
        target: Span,
        /// The foot of the L4S queue's ramp.
        l4s_min: Span,
        /// The top of that ramp.
        l4s_max: Span,
    },
    /// RFC 8290: a queue under CoDel for each connection, served in turn.
    FqCodel {
        /// The standing delay that is accepted in each queue.
        target: Span,
        /// How long the delay may stay above the target.
        interval: Span,
    },
}

impl Aqm {
    /// CoDel with the defaults of RFC 8289.
    pub const CODEL: Aqm =
        Aqm::Codel { target: Span::from_millis(5), interval: Span::from_millis(100) };
    /// FQ-CoDel with the defaults of RFC 8290.
    pub const FQ_CODEL: Aqm =
        Aqm::FqCodel { target: Span::from_millis(5), interval: Span::from_millis(100) };
    /// DualPI2 with the defaults of RFC 9332 Figure 2.
    pub const DUALPI2: Aqm = Aqm::DualPi2 {
        target: Span::from_millis(15),
        l4s_min: Span::from_micros(800),
        l4s_max: Span::from_micros(1200),
    };
}

/// Reordering by delay.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Reorder {
    /// The probability that a packet is held back.
    pub probability: f64,
    /// For how long.
    pub delay: Span,
}

/// A filter that holds a pure ACK back, and drops it if a later one arrives meanwhile.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Thinning {
    /// An ACK passes once it covers this many full-size segments.
    pub segments: u32,
    /// The longest that an acknowledgment is withheld.
    pub hold: Span,
}

/// Marking of ECN-capable packets at random.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Marking {
    /// The probability of a mark.
    pub probability: f64,
    /// When marking begins.
    pub start: Span,
}

/// Which options a middlebox removes. It sees none beyond the Data Offset.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Strip {
    /// Those of these kinds.
    pub kinds: Vec<u8>,
    /// Also all but MSS, window scale, SACK permitted, SACK and timestamps.
    pub unknown: bool,
}

/// A firewall that adds to the sequence numbers in one direction, and takes as much off the
/// acknowledgment numbers that come back.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Shift {
    /// How much.
    pub by: u32,
    /// Whether it corrects SACK blocks too.
    pub sack: bool,
}

/// A middlebox that joins a connection's consecutive segments if their headers have one length. The
/// result has the codepoint and ECN flags of the first, and the options of the last.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Merge {
    /// The most payload in the result.
    pub size: u16,
    /// How long a segment waits for others.
    pub hold: Span,
}

/// A device on the path that mistreats ECN.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Middlebox {
    /// Clears the IP ECN field.
    Bleach,
    /// Sets CE on every packet, ECN-capable or not.
    MarkAll,
    /// Overwrites the AccECN option with NOPs.
    StripOption,
    /// Zeroes the counters in the AccECN option.
    ZeroOption,
    /// Drops packets that carry the AccECN option.
    DropOption,
    /// Clears AE, CWR and ECE on every segment but a SYN or SYN-ACK.
    ZeroAce,
    /// Drops SYNs that ask for ECN.
    DropEcnSyn,
}

impl Middlebox {
    /// Every kind.
    pub const ALL: &[Middlebox] = &[
        Middlebox::Bleach,
        Middlebox::MarkAll,
        Middlebox::StripOption,
        Middlebox::ZeroOption,
        Middlebox::DropOption,
        Middlebox::ZeroAce,
        Middlebox::DropEcnSyn,
    ];

    /// The name in a scenario.
    pub const fn name(self) -> &'static str {
        match self {
            Middlebox::Bleach => "bleach",
            Middlebox::MarkAll => "mark-all",
            Middlebox::StripOption => "strip-option",
            Middlebox::ZeroOption => "zero-option",
            Middlebox::DropOption => "drop-option",
            Middlebox::ZeroAce => "zero-ace",
            Middlebox::DropEcnSyn => "drop-ecn-syn",
        }
    }
}

/// A setting of a [`Path`] that cannot be simulated.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{direction}.{key}: {rule}")]
pub struct PathError {
    direction: &'static str,
    key: &'static str,
    rule: &'static str,
}

impl Path {
    /// A path with the same link each way.
    pub fn symmetric(link: Link) -> Path {
        Path { forward: link.clone(), reverse: link }
    }

    /// Checks every setting.
    pub fn validate(&self) -> Result<(), PathError> {
        for (direction, link) in [("forward", &self.forward), ("reverse", &self.reverse)] {
            if let Some((_, key, rule)) = link.rules().into_iter().find(|(holds, ..)| !holds) {
                return Err(PathError { direction, key, rule });
            }
        }
        Ok(())
    }
}

impl Link {
    /// Each rule: whether it holds, the key that it governs, and what it asks.
    fn rules(&self) -> Vec<(bool, &'static str, &'static str)> {
        let chance = |p: f64, key| ((0.0..=1.0).contains(&p), key, "must be between 0 and 1");
        let has_rate = self.rate.is_some();
        let mut rules = vec![
            (self.rate != Some(0), "rate", "must be above zero; leave it out for no limit"),
            (self.queue != Some(0), "queue", "must be above zero"),
            (has_rate || self.queue.is_none(), "queue", "nothing queues without a rate; set one"),
            (
                has_rate || self.aqm == Aqm::TailDrop,
                "aqm",
                "nothing queues without a rate; set one",
            ),
            (self.mtu.is_none_or(|mtu| mtu >= MIN_MTU), "mtu", "must be at least 576"),
            (!self.black_hole || self.mtu.is_some(), "black_hole", "needs an mtu; set one"),
            (
                self.thinning.is_none_or(|t| t.segments > 0),
                "thinning.segments",
                "must be at least 1",
            ),
            (self.split != Some(0), "split", "must be at least 1"),
            (
                self.strip.as_ref().is_none_or(|strip| strip.kinds.iter().all(|kind| *kind > 1)),
                "strip.kinds",
                "0 and 1 are padding, and cannot be stripped",
            ),
            chance(self.duplicate, "duplicate"),
            chance(self.corrupt, "corrupt"),
        ];
        rules.extend(self.reorder.map(|r| chance(r.probability, "reorder.probability")));
        rules.extend(self.marking.map(|m| chance(m.probability, "marking.probability")));
        match &self.loss {
            Loss::None => {}
            Loss::Random(probability) => rules.push(chance(*probability, "loss.probability")),
            Loss::Burst { probability, length } => rules.extend([
                chance(*probability, "loss.probability"),
                (*length >= 1.0 && length.is_finite(), "loss.length", "must be at least 1"),
            ]),
            Loss::Periodic(every) => rules.push((*every > 0, "loss.every", "must be at least 1")),
            Loss::Scripted(packets) => {
                rules.push((!packets.contains(&0), "loss.packets", "are counted from 1"));
            }
        }
        match self.aqm {
            Aqm::TailDrop | Aqm::Step { .. } => {}
            Aqm::Ramp { min, max } => rules.push((min < max, "aqm.max", "must be above min")),
            Aqm::Codel { interval, .. } | Aqm::FqCodel { interval, .. } => {
                rules.push((interval > Span::ZERO, "aqm.interval", "must be above zero"));
            }
            Aqm::DualPi2 { target, l4s_min, l4s_max } => rules.extend([
                (target >= Span::from_micros(10), "aqm.target", "must be at least 10us"),
                (l4s_min <= l4s_max, "aqm.l4s_max", "must not be below l4s_min"),
            ]),
        }
        rules
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn complaint(reverse: Link) -> String {
        Path { reverse, ..Path::default() }.validate().unwrap_err().to_string()
    }

    #[test]
    fn an_error_names_the_direction_the_key_and_the_rule() {
        let link = Link::default;
        assert_eq!(Path::default().validate(), Ok(()));
        assert_eq!(
            complaint(Link { loss: Loss::Random(f64::NAN), ..link() }),
            "reverse.loss.probability: must be between 0 and 1"
        );
        assert_eq!(
            complaint(Link { aqm: Aqm::CODEL, ..link() }),
            "reverse.aqm: nothing queues without a rate; set one"
        );
        assert!(complaint(Link { rate: Some(0), ..link() }).starts_with("reverse.rate:"));
        assert!(complaint(Link { loss: Loss::Periodic(0), ..link() }).contains("loss.every"));
    }
}
