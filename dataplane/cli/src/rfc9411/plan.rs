//! Which tests to run, in the order that they depend on each other.

use tidemark_apps::KeyKind;

use crate::config::rfc9411::{Object, Rfc9411, Section};
use crate::reader::Setting;
use crate::results::units::{bits, count};

/// The sizes of Table 5, in bytes.
pub const MIX: [u64; 10] =
    [200, 6_000, 8_000, 9_000, 10_000, 25_000, 26_000, 35_000, 59_000, 347_000];
/// The GETs on each connection, in every test but those of one.
pub const GETS: u32 = 10;

/// What a test measures.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Kind {
    /// 7.1.
    OwnMix,
    /// 7.2 and 7.6.
    ConnectionRate,
    /// 7.3 and 7.7.
    Throughput,
    /// 7.4 and 7.8.
    Latency,
    /// 7.5 and 7.9.
    Capacity,
}

/// What a test's load is counted in.
#[derive(Clone, Copy, Debug, PartialEq, serde::Serialize, serde::Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Unit {
    ConnectionsPerSecond,
    BitsPerSecond,
    Connections,
}

impl Unit {
    pub fn text(self, load: f64) -> String {
        match self {
            Unit::ConnectionsPerSecond => format!("{} connections/s", count(load)),
            Unit::BitsPerSecond => bits(load),
            Unit::Connections => format!("{} connections", count(load)),
        }
    }

    /// The target that the user has set for such loads.
    pub fn target(self, table: &Rfc9411) -> Option<f64> {
        match self {
            Unit::ConnectionsPerSecond => table.connection_rate,
            Unit::BitsPerSecond => table.throughput,
            Unit::Connections => table.connections.map(f64::from),
        }
    }
}

/// One test, at one object size and with one key.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Case {
    pub kind: Kind,
    /// The user's own mix has none.
    pub object: Option<Object>,
    /// The requests on each connection.
    pub gets: u32,
    /// The server's key, for HTTPS.
    pub key: Option<KeyKind>,
}

impl Case {
    pub fn section(&self) -> Section {
        Section(self.kind as u8 + if self.key.is_some() { 5 } else { 1 })
    }

    pub fn unit(&self) -> Unit {
        match (self.kind, self.gets) {
            (Kind::Capacity, _) => Unit::Connections,
            (_, 1) => Unit::ConnectionsPerSecond,
            _ => Unit::BitsPerSecond,
        }
    }

    /// What all the cases of its section are called.
    pub fn title(&self) -> String {
        let protocol = if self.key.is_some() { "HTTPS" } else { "HTTP" };
        match self.kind {
            Kind::OwnMix => "Throughput with an application mix".to_owned(),
            Kind::ConnectionRate => format!("{protocol} connections per second"),
            Kind::Throughput => format!("{protocol} throughput"),
            Kind::Latency => format!("{protocol} transaction latency"),
            Kind::Capacity => format!("{protocol} concurrent connections"),
        }
    }

    /// What sets it apart in its section.
    pub fn variant(&self) -> String {
        let object = match self.object {
            None => "own mix".to_owned(),
            Some(Object::Mix) => "mixed sizes".to_owned(),
            Some(Object::Bytes(size)) if size % 1000 == 0 => format!("{} kB", size / 1000),
            Some(Object::Bytes(size)) => format!("{size} B"),
        };
        let gets = (self.kind == Kind::Latency)
            .then(|| if self.gets == 1 { "1 GET".to_owned() } else { format!("{GETS} GETs") });
        let parts = [Some(object), gets, self.key.map(|key| key.text())];
        Vec::from_iter(parts.into_iter().flatten()).join(", ")
    }

    pub fn name(&self) -> String {
        format!("{} {}, {}", self.section().text(), self.title(), self.variant())
    }

    /// The case at half of whose result this one runs, or ramps up.
    pub fn basis(&self, table: &Rfc9411) -> Option<Case> {
        match (self.kind, self.gets) {
            (Kind::Latency, 1) => Some(Case { kind: Kind::ConnectionRate, ..*self }),
            (Kind::Latency, _) => Some(Case { kind: Kind::Throughput, ..*self }),
            (Kind::Capacity, _) => {
                let object = objects(Kind::ConnectionRate, table).first().copied();
                Some(Case { kind: Kind::ConnectionRate, object, gets: 1, ..*self })
            }
            _ => None,
        }
    }
}

fn objects(kind: Kind, table: &Rfc9411) -> Vec<Object> {
    let mut given = table.object_sizes.clone();
    given.retain(|object| kind == Kind::Throughput || *object != Object::Mix);
    let kilobytes: &[u64] = match kind {
        Kind::Capacity | Kind::OwnMix => &[1],
        _ if !given.is_empty() => return given,
        Kind::ConnectionRate => &[1, 2, 4, 16, 64],
        Kind::Throughput => &[1, 16, 64, 256],
        Kind::Latency => &[1, 16, 64],
    };
    let sizes = kilobytes.iter().map(|size| Object::Bytes(size * 1000));
    sizes.chain((kind == Kind::Throughput).then_some(Object::Mix)).collect()
}

fn cases_of(Section(number): Section, table: &Rfc9411, keys: &[KeyKind]) -> Vec<Case> {
    let (kind, gets): (_, &[u32]) = match number {
        1 => return vec![Case { kind: Kind::OwnMix, object: None, gets: GETS, key: None }],
        2 | 6 => (Kind::ConnectionRate, &[1]),
        3 | 7 => (Kind::Throughput, &[GETS]),
        4 | 8 => (Kind::Latency, &[1, GETS]),
        _ => (Kind::Capacity, &[GETS]),
    };
    // Only 7.6 and 7.7 must cover both a common key and a stronger one.
    let keys = match number {
        ..=5 => vec![None],
        6 | 7 => keys.iter().copied().map(Some).collect(),
        _ => vec![keys.first().copied()],
    };
    let mut cases = Vec::new();
    for key in keys {
        for &gets in gets {
            let case = |object| Case { kind, object: Some(object), gets, key };
            cases.extend(objects(kind, table).into_iter().map(case));
        }
    }
    cases
}

/// The cases of `sections`. A case whose basis is not among them goes by the user's target for that. With no
/// such target, the basis is run too.
pub fn cases(sections: &[Section], table: &Rfc9411, keys: &[KeyKind]) -> Vec<Case> {
    let mut all = Vec::new();
    for case in sections.iter().flat_map(|section| cases_of(*section, table, keys)) {
        let basis = case.basis(table).filter(|basis| basis.unit().target(table).is_none());
        for case in basis.into_iter().chain([case]) {
            if !all.contains(&case) {
                all.push(case);
            }
        }
    }
    all.sort_by_key(Case::section);
    all
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::reader::{Node, resolve};

    fn plan(sections: &[u8], toml: &str) -> Vec<String> {
        let (table, _) = resolve(Node::from_toml(toml, "a").unwrap(), Rfc9411::read).unwrap();
        let sections = Vec::from_iter(sections.iter().copied().map(Section));
        let cases = cases(&sections, &table, &[KeyKind::P256, KeyKind::P384]);
        cases.iter().map(|it| format!("{} {}", it.section().text(), it.variant())).collect()
    }

    #[test]
    fn each_section_has_the_object_sizes_of_the_rfc() {
        assert_eq!(plan(&[2], ""), ["7.2 1 kB", "7.2 2 kB", "7.2 4 kB", "7.2 16 kB", "7.2 64 kB"]);
        assert_eq!(
            plan(&[3], ""),
            ["7.3 1 kB", "7.3 16 kB", "7.3 64 kB", "7.3 256 kB", "7.3 mixed sizes"]
        );
        assert_eq!(plan(&[2, 3, 4, 5], "").len(), 5 + 5 + 6 + 1);
        assert_eq!(plan(&[6, 7, 8, 9], "").len(), 2 * 5 + 2 * 5 + 6 + 1);
    }

    #[test]
    fn a_basis_is_run_only_if_it_has_no_target() {
        assert_eq!(plan(&[9], ""), ["7.6 1 kB, p256", "7.9 1 kB, p256"]);
        assert_eq!(plan(&[5], "rfc9411.connection_rate = 500"), ["7.5 1 kB"]);
        assert_eq!(
            plan(&[4], "[rfc9411]\nconnection_rate = 500\nobject_sizes = ['3kB', 'mix']"),
            ["7.3 3 kB", "7.4 3 kB, 1 GET", "7.4 3 kB, 10 GETs"]
        );
    }
}
