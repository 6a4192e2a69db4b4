//! What is left of a connection in TIME-WAIT (RFC 9293 §3.6).

use tidemark_wire::tcp::{Flags, Header, Segment};

use crate::extensions::MandatoryOptions;
use crate::options::timestamps::{Tick, TimestampState, is_before};
use crate::recv::{Receiver, Throttle};
use crate::seq::Seq;
use crate::{Instant, Reply};

/// A connection in TIME-WAIT. Its owner forgets it after [`crate::Config::time_wait`].
#[derive(Clone, Copy, Debug)]
pub struct TimeWait {
    snd_nxt: u32,
    rcv_nxt: u32,
    timestamps: TimestampState,
    mandatory: MandatoryOptions,
    began: Tick,
    /// The window field, and its shift.
    window: u16,
    shift: u8,
    ace: Flags,
    answers: Throttle,
}

/// What to do with a segment that came in TIME-WAIT.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum TimeWaitVerdict {
    /// Drop it.
    Drop,
    /// Drop it, and send this ACK.
    Answer(Reply),
    /// It repeats the peer's FIN: send this ACK, and wait the whole time again.
    AnswerAndRestart(Reply),
    /// It is a SYN that may begin a new connection, whose ISS must come from [`TimeWait::next_iss`].
    Reopen,
}

impl TimeWait {
    #[inline]
    pub(crate) fn new(
        now: Instant,
        snd_nxt: Seq,
        receiver: &Receiver,
        (timestamps, mandatory): (TimestampState, MandatoryOptions),
        ace: Flags,
    ) -> TimeWait {
        TimeWait {
            snd_nxt: snd_nxt.wire(),
            rcv_nxt: receiver.nxt().wire(),
            timestamps,
            mandatory,
            began: Tick::at(now),
            window: receiver.window_field(),
            shift: receiver.shift(),
            ace,
            answers: Throttle::default(),
        }
    }

    /// Whether any of the `len` numbers from `seq` lies in the receive window (RFC 9293 §3.10.7.4).
    fn is_in_window(&self, seq: u32, len: u32) -> bool {
        let window = (u64::from(self.window) << self.shift).min(1 << 31);
        let holds = |seq: u32| u64::from(seq.wrapping_sub(self.rcv_nxt)) < window;
        holds(seq) || (len > 0 && holds(seq.wrapping_add(len - 1)))
    }

    /// Judges a segment. A reset is ignored, since an old one would cut the wait short (RFC 1337).
    pub fn on_segment(&mut self, now: Instant, segment: &Segment) -> TimeWaitVerdict {
        let Header { seq, flags, .. } = segment.header;
        if flags.has(Flags::RST) {
            return TimeWaitVerdict::Drop;
        }
        if flags.has(Flags::SYN) && !flags.has(Flags::ACK) && self.is_newer(segment) {
            return TimeWaitVerdict::Reopen;
        }
        let Some(len) = self.mandatory.read(segment).map(|segment| segment.sequence_len() as u32)
        else {
            return TimeWaitVerdict::Drop;
        };
        // Fifth check: without ACK, a segment that passed the first four is dropped unanswered.
        let lacks_ack = !flags.has(Flags::ACK | Flags::SYN) && self.is_in_window(seq, len);
        if lacks_ack || (len == 0 && seq == self.rcv_nxt) || !self.answers.allows(now) {
            return TimeWaitVerdict::Drop;
        }
        let flags_out = Flags::ACK | self.ace;
        let header = Header {
            seq: self.snd_nxt,
            ack: self.rcv_nxt,
            flags: flags_out,
            window: self.window,
            urgent: 0,
        };
        let reply = Reply::new(header, self.timestamps.outgoing(now), self.mandatory);
        if flags.has(Flags::FIN) && flags.has(Flags::ACK) && seq.wrapping_add(len) == self.rcv_nxt {
            TimeWaitVerdict::AnswerAndRestart(reply)
        } else {
            TimeWaitVerdict::Answer(reply)
        }
    }

    /// RFC 6191 §2.
    fn is_newer(&self, syn: &Segment) -> bool {
        let later_seq = !is_before(syn.header.seq, self.rcv_nxt);
        match (self.timestamps.recent(), syn.options.timestamps) {
            (Some(last), Some(stamps)) => {
                is_before(last, stamps.value) || (last == stamps.value && later_seq)
            }
            (None, Some(_)) => true,
            (_, None) => later_seq,
        }
    }

    /// Whether we may open a new connection between the same ports. Once the timestamp clock has ticked
    /// on both sides, PAWS tells the old connection's segments from the new one's.
    #[inline]
    pub fn is_reusable(&self, now: Instant) -> bool {
        self.timestamps.recent().is_some() && self.began.is_before(Tick::at(now - Tick::LENGTH))
    }

    /// An ISS for a new connection between the same ports: `proposed`, unless that is not clear of the
    /// old connection's numbers (RFC 9293 MAY-2).
    #[inline]
    pub fn next_iss(&self, proposed: u32) -> u32 {
        if is_before(self.snd_nxt, proposed) {
            proposed
        } else {
            self.snd_nxt.wrapping_add((1 << 16) + (proposed & 0xffff))
        }
    }
}
