//! Sending many full-size segments under one decision: as one aggregate where the link cuts them up,
//! and otherwise in a loop that repeats one header.

use tidemark_wire::tcp::{Flags, Header, Writer};

use crate::ecn::Cargo;
use crate::receiver::AckDue;
use crate::seq::Seq;
use crate::{Blocked, Connection, Context, Link};

impl Connection {
    /// Sends up to `most` full-size segments of new data below `edge`, and returns how many. Whatever
    /// makes a segment differ from the next leaves it to the ordinary path: an ACK or an option that
    /// is due, an extension, urgent data, classic ECN's CWR, and the last of the queue, which has PSH.
    #[inline]
    pub(crate) fn send_run(
        &mut self,
        cx: &mut Context,
        link: &mut impl Link,
        edge: Seq,
        most: u64,
    ) -> Result<u64, Blocked> {
        let path = self.sender.path();
        let alike = self.receiver.ack_due() == AckDue::No
            && self.receiver.held().is_none_or(|held| held.sack_blocks() == 0)
            && self.extensions.is_plain()
            && self.ecn.option_len() == 0
            && self.queue.urgent_len() == 0
            && !path.reduced;
        // Asking for an allowance takes a flight from the pool. Behind a shut window it would be
        // overdue for return at once, and so wake the connection without end.
        if !alike || edge - path.nxt < 2 * path.size.get() {
            return Ok(0);
        }
        let (seq, stride, ace) = (path.nxt, path.size.get(), self.ecn.current_flags());
        // Hardware built for RFC 3168 clears CWR after the first segment, which would change ACE
        // (RFC 9768 §3.3.4).
        let aggregation = link.aggregation().filter(|it| it.keeps_cwr || !ace.has(Flags::CWR));
        let allowed =
            self.sender.run_allowance(cx, aggregation).min(edge - seq).min(self.unsent() - 1);
        let count = (allowed / stride).min(most);
        if count < 2 {
            return Ok(0);
        }

        let (codepoint, stamps) =
            (self.ecn.codepoint(cx.config, Cargo::NewData), self.stamper.outgoing(cx.now));
        let (ack, window) = (self.receiver.nxt().wire(), self.receiver.window_field());
        let offset = seq - self.sender.path().una;
        let head = |out: &mut Writer, from: u64| {
            if let Some(stamps) = stamps {
                out.timestamps(stamps);
            }
            Header { seq: (seq + from).wire(), ack, flags: Flags::ACK | ace, window, urgent: 0 }
        };
        let fill = |out: &mut Writer, from: u64, len: u64| {
            let header = head(out, from);
            self.queue.write(offset + from, len as usize, out);
            header
        };
        let aggregated = aggregation.is_some()
            && link
                .send_aggregate(codepoint, stride as u16, |out| fill(out, 0, count * stride))
                .is_ok();
        let mut sent = if aggregated { count } else { 0 };
        while sent < count {
            let from = sent * stride;
            let data = self.queue.stretch(offset + from, ((count - sent) * stride) as usize);
            let more = if data.len() as u64 >= stride {
                link.send_alike(codepoint, stride as u16, data, |out| head(out, from)) as u64
            } else {
                link.send(codepoint, |out| fill(out, from, stride)).is_ok().into()
            };
            if more == 0 {
                break;
            }
            sent += more;
        }
        if sent > 0 {
            self.sender.on_sent(cx, sent * stride, stride);
            self.liveness.on_data_sent();
        }
        if sent == count { Ok(sent) } else { Err(Blocked) }
    }
}
