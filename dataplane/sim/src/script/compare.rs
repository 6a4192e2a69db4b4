//! How a segment that was sent differs from the one that was expected.

use std::fmt::Display;
use std::mem::discriminant;

use tidemark_stack::wire::ip::Ecn;
use tidemark_stack::wire::tcp::Flags;

use super::frames::Captured;
use super::options::{ACCECN_FIELDS, EdoLength, Listed, Opt};
use super::segment::{Segment, is_pattern};
use super::syntax::Header;
use super::syntax::packet::Line;

/// Whether the RFCs settle a matter.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Matter {
    Specified,
    /// It is left to the implementation.
    Free,
}

#[derive(Default)]
pub(super) struct Differences(pub Vec<(Matter, String)>);

impl Differences {
    fn check<T: PartialEq + Display>(
        &mut self,
        matter: Matter,
        what: &str,
        due: Option<T>,
        sent: T,
    ) {
        if let Some(due) = due.filter(|due| *due != sent) {
            self.0.push((matter, format!("{what} is {sent}, not {due}")));
        }
    }

    fn require<T: PartialEq + Display>(&mut self, what: &str, due: T, sent: T) {
        self.check(Matter::Specified, what, Some(due), sent);
    }

    /// `sent` is `captured`'s segment in the script's numbers.
    pub fn between(
        line: &Line,
        captured: &Captured,
        sent: &Segment,
        header: &Header,
    ) -> Differences {
        let (mut found, due) = (Differences::default(), &line.segment);
        let flags = |flags: Flags| format!("{:?}", flags.without(Flags::PSH));
        let push = |flags: Flags| if flags.has(Flags::PSH) { "set" } else { "clear" };
        found.require("the set of flags", flags(due.flags), flags(sent.flags));
        let seq = (!line.has_any_seq).then_some(due.seq);
        found.check(Matter::Specified, "the sequence number", seq, sent.seq);
        found.require("the length", due.len, sent.len);
        found.require("the acknowledgment number", due.ack, sent.ack);
        found.require("the urgent pointer", due.urgent, sent.urgent);
        found.check(Matter::Free, "PSH", Some(push(due.flags)), push(sent.flags));
        found.check(Matter::Free, "the window", due.window, sent.window.unwrap_or(0));
        let ecn = codepoint(captured.ecn);
        let either = (line.ip.either_ect && !ecn.starts_with("ect")).then_some("ect01");
        found.check(Matter::Specified, "the ECN field", line.ip.ecn.map(codepoint).or(either), ecn);
        found.check(Matter::Specified, "the DSCP", line.ip.dscp, captured.dscp);
        found.check(Matter::Specified, "the TTL", line.ip.hop_limit, captured.hop_limit);
        found.check(Matter::Specified, "the flow label", line.ip.flow_label, captured.flow_label);
        if !is_pattern(&captured.payload, sent.stream_offset()) {
            found.0.push((Matter::Specified, "the data is not what was written".into()));
        }
        if let Some(options) = &due.options {
            found.of_options(options, sent.options(), header);
        }
        found
    }

    fn of_options(&mut self, due: &[Opt], sent: &[Opt], header: &Header) {
        let is_layout = |option: &&Opt| matches!(option, Opt::Nop | Opt::Eol | Opt::DataOffset);
        let mut unclaimed: Vec<_> = sent.iter().filter(|option| !is_layout(option)).collect();
        let mut is_same_set = true;
        for option in due.iter().filter(|option| !is_layout(option)) {
            match unclaimed.iter().position(|other| discriminant(*other) == discriminant(option)) {
                Some(at) => self.of_option(option, unclaimed.remove(at), header),
                None => {
                    is_same_set = false;
                    self.0.push((Matter::Specified, format!("the option `{option}` is missing")));
                }
            }
        }
        if is_same_set
            && unclaimed.is_empty()
            && !due.iter().map(discriminant).eq(sent.iter().map(discriminant))
        {
            let (due, sent) = (Listed(due).to_string(), Listed(sent).to_string());
            self.check(Matter::Free, "the layout of the options", Some(due), sent);
        }
        let extra = |option| (Matter::Specified, format!("the option `{option}` is extra"));
        self.0.extend(unclaimed.into_iter().map(extra));
    }

    fn of_option(&mut self, due: &Opt, sent: &Opt, header: &Header) {
        let matter = match (due, sent) {
            (&Opt::Timestamps { value, echo }, &Opt::Timestamps { value: sent, echo: echoed }) => {
                let ticks = (value.wrapping_sub(sent) as i32).unsigned_abs().into();
                let is_off =
                    header.timestamp_tick.is_some_and(|tick| tick * ticks > header.tolerance);
                self.check(Matter::Free, "TSval", is_off.then_some(value), sent);
                return self.require("TSecr", echo, echoed);
            }
            (&Opt::Edo { words, segment }, &Opt::Edo { words: sent, segment: len })
                if words.is_none_or(|words| Some(words) == sent)
                    && (segment == len
                        || (segment == EdoLength::True && len != EdoLength::Absent)) =>
            {
                return;
            }
            // The shift is part of how the window is advertised.
            (Opt::WindowScale(_), _) => Matter::Free,
            // Which counter leads, and which unchanged ones are left out, is the sender's choice.
            (Opt::AccEcn { order, fields }, Opt::AccEcn { order: other, fields: counts }) => {
                let sent: Vec<_> = ACCECN_FIELDS[*other].iter().zip(counts).collect();
                let mut due = ACCECN_FIELDS[*order].iter().zip(fields);
                let clashes = due.any(|due| sent.iter().any(|it| it.0 == due.0 && it.1 != due.1));
                if clashes { Matter::Specified } else { Matter::Free }
            }
            _ => Matter::Specified,
        };
        self.check(matter, "an option", Some(format!("`{due}`")), format!("`{sent}`"));
    }
}

pub(super) fn codepoint(ecn: Ecn) -> &'static str {
    match ecn {
        Ecn::NotEct => "noecn",
        Ecn::Ect1 => "ect1",
        Ecn::Ect0 => "ect0",
        Ecn::Ce => "ce",
    }
}

/// Adds `next` to `run` if TSO could have cut both from one segment of at most `most` bytes.
pub(super) fn join(run: &mut Captured, next: &Captured, most: u16) -> bool {
    let (a, b) = (&run.segment, &next.segment);
    let last_only = Flags::PSH | Flags::FIN;
    let flags = b.flags.without(last_only);
    let plain = |segment: &Segment| -> Vec<Opt> {
        let is_plain = |it: &&Opt| !matches!(it, Opt::Timestamps { .. } | Opt::Edo { .. });
        segment.options().iter().filter(is_plain).cloned().collect()
    };
    let continues = a.len > 0
        && b.seq == a.seq.wrapping_add(a.len.into())
        && (b.len > 0 || b.flags.has(Flags::FIN))
        && a.len.checked_add(b.len).is_some_and(|len| len <= most)
        && [flags, flags | Flags::CWR].contains(&a.flags.without(Flags::PSH))
        && (a.ack, run.ecn, plain(a)) == (b.ack, next.ecn, plain(b));
    if continues {
        let kept = if b.len == 0 { a.flags } else { a.flags.without(Flags::PSH) };
        run.segment.flags = kept | (b.flags & last_only);
        run.segment.len += b.len;
        run.payload.extend(&next.payload);
    }
    continues
}
