//! Sending many full-size segments under one decision: as one aggregate where the link cuts them up,
//! and otherwise in a loop that repeats one header.

use tidemark_wire::tcp::{Flags, Header, Writer};

use super::segment::Outgoing;
use crate::ecn::SegmentKind;
use crate::options::planner::OptionPlan;
use crate::seq::Seq;
use crate::{Blocked, Connection, Context, Link};

impl Connection {
    /// Sends up to `most` full-size segments of new data below `edge`, and returns how many.
    ///
    /// A segment that would differ from the next goes on its own: one with an ACK or an option that
    /// is due, an extension, urgent data or classic ECN's CWR, and the last in the queue, which has PSH.
    #[inline]
    pub(super) fn send_burst(
        &mut self,
        cx: &mut Context,
        link: &mut impl Link,
        edge: Seq,
        most: u64,
    ) -> Result<u64, Blocked> {
        let (seq, stride) = (self.sender.nxt(), self.sender.mss());
        let are_alike = !self.has_ack_due()
            && self.receiver.held().is_none_or(|held| held.sack_blocks() == 0)
            && self.extensions.is_plain()
            && self.ecn.option_len() == 0
            && self.queue.urgent_len() == 0
            && !self.sender.is_cwr_due();
        // Asking for an allowance takes recovery state from the pool, which a shut window does not need.
        if !are_alike || edge - seq < 2 * stride {
            return Ok(0);
        }
        // Hardware built for RFC 3168 clears CWR after the first segment, which would change ACE
        // (RFC 9768 §3.3.4).
        let has_cwr = self.ecn.current_flags().has(Flags::CWR);
        let aggregation = link.aggregation().filter(|it| it.keeps_cwr || !has_cwr);
        let allowed =
            self.sender.burst_allowance(cx, aggregation).min(edge - seq).min(self.unsent() - 1);
        let count = (allowed / stride).min(most);
        if count < 2 || (aggregation.is_none() && !cx.config.fast_path) {
            return Ok(0);
        }

        let (kind, plan) = (SegmentKind::NewData, OptionPlan::default());
        let first = Outgoing { seq, len: stride, flags: Flags::NONE, urgent: 0, kind, plan };
        let header = self.build_header(cx.config, &first);
        let (codepoint, stamps) =
            (self.ecn.codepoint(cx.config, kind), self.timestamps.outgoing(cx.now));
        let offset = seq - self.sender.una();
        let head = |out: &mut Writer, from: u64| {
            if let Some(stamps) = stamps {
                out.timestamps(stamps);
            }
            Header { seq: (seq + from).wire(), ..header }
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
            let data = self.queue.contiguous(offset + from, ((count - sent) * stride) as usize);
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
            self.on_new_data_sent(false);
        }
        if sent == count { Ok(sent) } else { Err(Blocked) }
    }
}
