//! Ending a connection (RFC 9293 §3.6), what is left of it in TIME-WAIT, and answers from no
//! connection at all (§3.10.7.1).

use tidemark_wire::options::Timestamps;
use tidemark_wire::tcp::{Flags, Header, Segment, Writer};

use crate::extensions::Lead;
use crate::input::Throttle;
use crate::output::Owed;
use crate::receiver::AckDue;
use crate::timestamps::{Stamper, Tick, is_before};
use crate::{CloseReason, Config, Connection, Context, Instant, State};

/// Our FIN.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Fin {
    None,
    Queued,
    Sent,
}

/// The peer's FIN.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum PeerFin {
    None,
    /// It is in sequence, but the user has yet to consume what precedes it.
    Arrived,
    Told,
}

impl Connection {
    /// Sends a FIN after all that is queued (§3.10.4). Receiving goes on.
    #[inline]
    pub fn close(&mut self) {
        self.state = match self.state {
            State::SynSent => return self.end(CloseReason::Aborted),
            State::SynReceived => State::SynReceived,
            State::Established => State::FinWait1,
            State::CloseWait => State::LastAck,
            _ => return,
        };
        self.fin = Fin::Queued;
    }

    /// Discards all that is queued, and resets the peer (§3.10.5).
    pub fn abort(&mut self) {
        self.fail(CloseReason::Aborted);
    }

    /// As [`Connection::abort`], for a reason that the layer below has found.
    pub fn fail(&mut self, reason: CloseReason) {
        if self.state.has_ended() {
            // Only unread data can have been keeping it.
            self.peer_fin = PeerFin::Told;
            return;
        }
        let peer_knows_us = self.state != State::SynSent;
        self.end(reason);
        if peer_knows_us {
            self.owed = Owed::Reset;
        }
    }

    /// For a link that cannot reach the peer: a connection that has ended no longer waits to reset it.
    pub fn forgo_reset(&mut self) {
        if self.owed == Owed::Reset {
            self.owed = Owed::Nothing;
        }
    }

    /// Ends it without a word to the peer.
    pub(crate) fn end(&mut self, reason: CloseReason) {
        (self.state, self.reason, self.owed) = (State::Closed, reason, Owed::Nothing);
        self.receiver.cancel_ack();
    }

    /// Why it ended, once it has, with nothing left to send and nothing left for the user to read.
    #[inline]
    pub fn outcome(&self) -> Option<CloseReason> {
        let over = self.state.has_ended()
            && self.owed == Owed::Nothing
            && self.receiver.ack_due() == AckDue::No
            && (self.reason != CloseReason::Finished || self.peer_fin == PeerFin::Told);
        over.then_some(self.reason)
    }

    /// What must be remembered of it, if it is in TIME-WAIT.
    #[inline]
    pub fn time_wait(&mut self, &Context { now, config, .. }: &Context) -> Option<TimeWait> {
        (self.state == State::TimeWait).then(|| TimeWait {
            snd_nxt: self.sender.path().nxt.wire(),
            rcv_nxt: self.receiver.nxt().wire(),
            stamper: self.stamper,
            lead: if self.extensions.is_plain() {
                Lead::default()
            } else {
                self.extensions.lead(config, self.sender.path().nxt, self.receiver.nxt())
            },
            began: Tick::at(now),
            window: self.receiver.window_field(),
            ace: self.ecn.flags(false),
            answers: Throttle::default(),
        })
    }
}

/// A segment that is sent from outside any connection.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Reply {
    header: Header,
    stamps: Option<Timestamps>,
    lead: Lead,
}

impl Reply {
    /// The reset that `segment` will find acceptable, unless it is one itself.
    pub fn reset(segment: &Segment) -> Option<Reply> {
        let Header { seq, ack, flags, .. } = segment.header;
        let header = if flags.has(Flags::ACK) {
            Header { seq: ack, flags: Flags::RST, ..Header::default() }
        } else {
            let ack = seq.wrapping_add(segment.sequence_len() as u32);
            Header { ack, flags: Flags::RST | Flags::ACK, ..Header::default() }
        };
        (!flags.has(Flags::RST)).then_some(Reply { header, stamps: None, lead: Lead::default() })
    }

    /// This reset, with 64-bit numbers if `segment`, which it answers, has them.
    pub fn matching(self, config: &Config, segment: &Segment) -> Reply {
        Reply { lead: Lead::answering(config, segment), ..self }
    }

    /// Whether it is a reset.
    pub fn is_reset(&self) -> bool {
        self.header.flags.has(Flags::RST)
    }

    /// Writes it, as [`crate::Link::send`] asks.
    pub fn write(&self, out: &mut Writer) -> Header {
        let options_len = self.lead.len() + self.stamps.map_or(0, |_| Timestamps::LEN);
        self.lead.write(out, options_len, 0, self.header.flags.has(Flags::ACK));
        if let Some(stamps) = self.stamps {
            out.timestamps(stamps);
        }
        self.header
    }
}

/// A connection in TIME-WAIT. Its owner forgets it after [`crate::Config::time_wait`].
#[derive(Clone, Copy, Debug)]
pub struct TimeWait {
    snd_nxt: u32,
    rcv_nxt: u32,
    stamper: Stamper,
    lead: Lead,
    began: Tick,
    window: u16,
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
    /// Judges a segment. A reset is ignored, since an old one would cut the wait short (RFC 1337).
    pub fn on_segment(&mut self, now: Instant, segment: &Segment) -> TimeWaitVerdict {
        let Header { seq, flags, .. } = segment.header;
        if flags.has(Flags::RST) {
            return TimeWaitVerdict::Drop;
        }
        if flags.has(Flags::SYN) && !flags.has(Flags::ACK) && self.is_newer(segment) {
            return TimeWaitVerdict::Reopen;
        }
        let Some(len) = self.lead.read(segment).map(|segment| segment.sequence_len() as u32) else {
            return TimeWaitVerdict::Drop;
        };
        if (len == 0 && seq == self.rcv_nxt) || !self.answers.allows(now) {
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
        let reply = Reply { header, stamps: self.stamper.outgoing(now), lead: self.lead };
        if flags.has(Flags::FIN) && seq.wrapping_add(len) == self.rcv_nxt {
            TimeWaitVerdict::AnswerAndRestart(reply)
        } else {
            TimeWaitVerdict::Answer(reply)
        }
    }

    /// RFC 6191 §2.
    fn is_newer(&self, syn: &Segment) -> bool {
        let later_seq = !is_before(syn.header.seq, self.rcv_nxt);
        match (self.stamper.recent(), syn.options.timestamps) {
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
        self.stamper.recent().is_some() && self.began.is_before(Tick::at(now - Tick::LENGTH))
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
