//! The ICMP errors that a script can inject, under packetdrill's names.

use super::syntax::Family;

pub(super) struct Icmp {
    pub kind: u8,
    pub code: u8,
    pub mtu: u32,
    /// The quoted segment's sequence number and length.
    pub seq: u32,
    pub len: u16,
    /// The error that it gives a socket, where that is not `EHOSTUNREACH`.
    pub errno: Option<&'static str>,
}

/// A type's name and number, and the names of its codes in the order of their numbers.
type Kind = (&'static str, u8, &'static [&'static str]);

/// RFC 792, RFC 1122 §3.2.2.1 and RFC 1812 §5.2.7.1.
#[rustfmt::skip]
const V4: &[Kind] = &[
    ("unreachable", 3, &[
        "net_unreachable", "host_unreachable", "protocol_unreachable", "port_unreachable",
        "frag_needed", "source_route_failed", "net_unknown", "host_unknown", "source_host_isolated",
        "net_prohibited", "host_prohibited", "net_unreachable_for_tos", "host_unreachable_for_tos",
        "packet_filtered", "precedence_violation", "precedence_cutoff",
    ]),
    ("source_quench", 4, &[]),
    ("redirect", 5, &[]),
    ("time_exceeded", 11, &["ttl_exceeded_in_transit", "frag_reass_exceeded"]),
    ("parameter_problem", 12, &[]),
];

/// RFC 4443 §3.
#[rustfmt::skip]
const V6: &[Kind] = &[
    ("unreachable", 1, &[
        "no_route", "admin_prohibited", "not_neighbour", "address_unreachable", "port_unreachable",
    ]),
    ("packet_too_big", 2, &[]),
    ("time_exceeded", 3, &["exceeded_hop_limit", "exceeded_frag_time"]),
    ("parameter_problem", 4, &["header_field", "unknown_next_header", "unknown_option"]),
];

/// The type and code with these names. `type_N` and `code_N` give them as numbers.
pub(super) fn numbers(family: Family, kind: &str, code: Option<&str>) -> Option<(u8, u8)> {
    let kinds = if family == Family::V4 { V4 } else { V6 };
    let numbered = |name: &str, prefix: &str| name.strip_prefix(prefix)?.parse::<u8>().ok();
    let named = kinds.iter().find(|it| it.0 == kind).map(|it| (it.1, it.2));
    let (kind, codes) = named.or_else(|| Some((numbered(kind, "type_")?, &[])))?;
    let Some(code) = code else { return Some((kind, 0)) };
    let position = codes.iter().position(|name| *name == code).map(|at| at as u8);
    Some((kind, position.or_else(|| numbered(code, "code_"))?))
}
