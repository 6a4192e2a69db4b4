//! A scenario's `[path]` table.

use serde_json::{Value, json};
use tidemark_sim::{
    Aqm, Link, Loss, Marking, Merge, Middlebox, Path, Reorder, Shift, Strip, Thinning,
};
use tidemark_tcp::Span;

use crate::reader::{BitRate, Bytes, Fraction, Reader, Setting, choose, named};

/// Every packet is put to each middlebox, and every option to each kind, so these lists stay short.
const MOST_MIDDLEBOXES: usize = 64;
const MOST_KINDS: usize = 256;

/// Reads the keys for both directions, then each direction's own.
pub fn read(keys: &mut Reader) -> Path {
    keys.table("path", |keys| {
        let mut path = Path::symmetric(read_link(keys, Link::default()));
        path.forward = keys.table("forward", |keys| read_link(keys, path.forward.clone()));
        path.reverse = keys.table("reverse", |keys| read_link(keys, path.reverse.clone()));
        path
    })
}

fn read_link(keys: &mut Reader, mut link: Link) -> Link {
    link.rate = keys.get("rate", link.rate.map(BitRate)).map(|BitRate(rate)| rate);
    keys.update("delay", &mut link.delay);
    keys.update("jitter", &mut link.jitter);
    keys.update("jitter_reorders", &mut link.jitter_reorders);
    link.queue = keys.get("queue", link.queue.map(Bytes)).map(|Bytes(bytes)| bytes);
    link.aqm = keys.table_if_given("aqm", read_aqm).unwrap_or(link.aqm);
    link.loss = keys.table_if_given("loss", read_loss).unwrap_or(link.loss);
    let reorder =
        |keys: &mut Reader| Reorder { probability: probability(keys), delay: time(keys, "delay") };
    link.reorder = keys.table_if_given("reorder", reorder).or(link.reorder);
    link.duplicate = keys.get("duplicate", Fraction(link.duplicate)).0;
    link.corrupt = keys.get("corrupt", Fraction(link.corrupt)).0;
    let thinning = |keys: &mut Reader| Thinning {
        segments: keys.need("segments", 1),
        hold: time(keys, "hold"),
    };
    link.thinning = keys.table_if_given("thinning", thinning).or(link.thinning);
    keys.update("mtu", &mut link.mtu);
    keys.update("black_hole", &mut link.black_hole);
    let marking = |keys: &mut Reader| Marking {
        probability: probability(keys),
        start: keys.get("start", Span::ZERO),
    };
    link.marking = keys.table_if_given("marking", marking).or(link.marking);
    let middleboxes = keys.short_list("middleboxes", MOST_MIDDLEBOXES);
    if keys.has("middleboxes") {
        link.middleboxes = middleboxes;
    }
    keys.settle("middleboxes", &link.middleboxes);
    keys.update("middlebox_start", &mut link.middlebox_start);
    let strip = |keys: &mut Reader| Strip {
        kinds: keys.short_list("kinds", MOST_KINDS),
        unknown: keys.get("unknown", false),
    };
    link.strip = keys.table_if_given("strip", strip).or(link.strip);
    keys.update("split", &mut link.split);
    let shift = |keys: &mut Reader| Shift { by: keys.need("by", 0), sack: keys.get("sack", true) };
    link.shift = keys.table_if_given("shift", shift).or(link.shift);
    let merge = |keys: &mut Reader| Merge { size: keys.need("size", 0), hold: time(keys, "hold") };
    link.merge = keys.table_if_given("merge", merge).or(link.merge);
    keys.update("coalesce", &mut link.coalesce);
    link
}

fn probability(keys: &mut Reader) -> f64 {
    keys.need("probability", Fraction(0.0)).0
}

fn time(keys: &mut Reader, key: &str) -> Span {
    keys.need(key, Span::ZERO)
}

#[derive(Clone, Copy, PartialEq)]
enum AqmKind {
    TailDrop,
    Step,
    Ramp,
    Codel,
    FqCodel,
    DualPi2,
}

named!(AqmKind {
    "tail-drop" => TailDrop, "step" => Step, "ramp" => Ramp, "codel" => Codel, "dualpi2" => DualPi2,
    "fq-codel" => FqCodel,
});

fn read_aqm(keys: &mut Reader) -> Aqm {
    let mut aqm = match keys.kind(AqmKind::TailDrop) {
        AqmKind::TailDrop => Aqm::TailDrop,
        AqmKind::Step => Aqm::Step { threshold: time(keys, "threshold") },
        AqmKind::Ramp => Aqm::Ramp { min: time(keys, "min"), max: time(keys, "max") },
        AqmKind::Codel => Aqm::CODEL,
        AqmKind::FqCodel => Aqm::FQ_CODEL,
        AqmKind::DualPi2 => Aqm::DUALPI2,
    };
    let tunable = match &mut aqm {
        Aqm::Codel { target, interval } | Aqm::FqCodel { target, interval } => {
            vec![("target", target), ("interval", interval)]
        }
        Aqm::DualPi2 { target, l4s_min, l4s_max } => {
            vec![("target", target), ("l4s_min", l4s_min), ("l4s_max", l4s_max)]
        }
        _ => Vec::new(),
    };
    tunable.into_iter().for_each(|(key, value)| keys.update(key, value));
    aqm
}

#[derive(Clone, Copy, PartialEq)]
enum LossKind {
    None,
    Random,
    Burst,
    Periodic,
    Scripted,
}

named!(LossKind {
    "none" => None, "random" => Random, "burst" => Burst, "periodic" => Periodic, "scripted" => Scripted,
});

fn read_loss(keys: &mut Reader) -> Loss {
    match keys.kind(LossKind::Random) {
        LossKind::None => Loss::None,
        LossKind::Random => Loss::Random(probability(keys)),
        LossKind::Burst => {
            Loss::Burst { probability: probability(keys), length: keys.need("length", 1.0) }
        }
        LossKind::Periodic => Loss::Periodic(keys.need("every", 1)),
        LossKind::Scripted => Loss::Scripted(keys.list("packets")),
    }
}

impl Setting for Middlebox {
    fn parse(text: &str) -> Result<Middlebox, String> {
        choose(text, &Middlebox::ALL.iter().map(|kind| (kind.name(), *kind)).collect::<Vec<_>>())
    }

    fn show(&self) -> Value {
        json!(self.name())
    }
}
