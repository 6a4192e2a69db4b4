//! The way in: a burst of frames becomes `arrival`s, and each goes to its connection in `segments`, or
//! else to `unmatched`.

pub(crate) mod arrival;
mod segments;
mod unmatched;

use arrayvec::ArrayVec;
use tidemark_wire::hint::cold_path;

use crate::table::index::Place;
use crate::{App, BURST, Count, Device, Frame, Worker};
use arrival::{Arrival, Incoming, classify};

/// The frames of a burst that belong to other workers: the position of each, and its worker.
type Misrouted = ArrayVec<(u8, usize), BURST>;

impl<D: Device, A: App> Worker<D, A> {
    /// Takes a burst in three stages, so that each stage's cache misses overlap: hash every segment and
    /// fetch its place in the table, fetch its connection, and only then process it.
    #[inline(never)]
    pub(crate) fn on_burst(&mut self, frames: &mut Vec<D::Frame>) -> bool {
        if frames.is_empty() {
            return false;
        }
        let mut misrouted = Misrouted::new();
        {
            let mut arrivals = ArrayVec::<_, BURST>::new();
            for (position, frame) in (0..).zip(frames.iter()) {
                let index = self.host.connections.index();
                let take = |arrival| {
                    let Arrival { hash, .. } = arrival;
                    index.prefetch(hash);
                    // There is always room, and with no way to fail the arrival is built in place.
                    let _ = arrivals.try_push(arrival);
                };
                if Arrival::common(&self.host.interface, index, frame, position, take).is_none() {
                    cold_path();
                    self.on_other_frame(frame, position, &mut arrivals, &mut misrouted);
                }
            }
            for arrival in &mut arrivals {
                if let Some(Place::Slot(index)) =
                    self.host.connections.index().find(arrival.hash, |_| true)
                {
                    self.host.connections.prefetch(index);
                    arrival.likely = index;
                }
                arrival.verify();
            }
            self.on_arrivals(&arrivals, &mut misrouted);
        }
        if !misrouted.is_empty() {
            self.hand_over(frames, &mut misrouted);
        }
        let bytes = frames.iter().map(|frame| frame.bytes().len() as u64).sum();
        self.host.stats.add(Count::FrameBytesRx, bytes);
        self.egress.device_mut().release(frames);
        true
    }

    #[inline(never)]
    fn on_other_frame<'a>(
        &mut self,
        frame: &'a D::Frame,
        position: u8,
        arrivals: &mut ArrayVec<Arrival<'a>, BURST>,
        misrouted: &mut Misrouted,
    ) {
        match classify(&self.host.interface, self.host.connections.index(), frame, position) {
            Ok(Incoming::Tcp(arrival)) => {
                self.host.connections.index().prefetch(arrival.hash);
                arrivals.push(arrival);
            }
            Ok(Incoming::Control(control)) => {
                misrouted.extend(self.on_control(&control).map(|owner| (position, owner)))
            }
            Err(why) => self.host.stats.discard(why),
        }
    }

    fn hand_over(&mut self, frames: &mut Vec<D::Frame>, misrouted: &mut [(u8, usize)]) {
        misrouted.sort_unstable();
        let (mut positions, mut wanted) =
            (0.., misrouted.iter().map(|(position, _)| *position).peekable());
        let is_misrouted = |_: &mut D::Frame| {
            positions.next().is_some_and(|position| wanted.next_if_eq(&position).is_some())
        };
        for (frame, (_, owner)) in frames.extract_if(.., is_misrouted).zip(misrouted.iter()) {
            self.workers.forward(*owner, frame, &mut self.host.stats);
        }
        self.workers.flush(&mut self.host.stats);
    }
}
