//! The loss models.

use fastrand::Rng;

use super::happens;
use crate::Loss;

pub(super) struct Loser {
    model: Loss,
    in_burst: bool,
}

impl Loser {
    pub fn new(model: &Loss) -> Loser {
        let mut model = model.clone();
        if let Loss::Scripted(packets) = &mut model {
            packets.sort_unstable();
        }
        Loser { model, in_burst: false }
    }

    /// `number` is the packet's place among its flow's data packets, if it carries data.
    pub fn takes(&mut self, number: Option<u64>, rng: &mut Rng) -> bool {
        match &self.model {
            Loss::None => false,
            Loss::Random(probability) => happens(*probability, rng),
            Loss::Burst { probability, length } => {
                let chance = if self.in_burst { 1.0 - 1.0 / length } else { *probability };
                self.in_burst = happens(chance, rng);
                self.in_burst
            }
            Loss::Periodic(every) => number.is_some_and(|number| number % every == 0),
            Loss::Scripted(packets) => number.is_some_and(|n| packets.binary_search(&n).is_ok()),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn lost(model: Loss, packets: u64) -> Vec<u64> {
        let (mut loser, mut rng) = (Loser::new(&model), Rng::with_seed(1));
        (1..=packets).filter(|number| loser.takes(Some(*number), &mut rng)).collect()
    }

    #[test]
    fn periodic_and_scripted_loss_take_the_numbered_data_packets() {
        assert_eq!(lost(Loss::Periodic(4), 13), [4, 8, 12]);
        assert_eq!(lost(Loss::Scripted(vec![7, 2]), 13), [2, 7]);
        assert!(!Loser::new(&Loss::Periodic(1)).takes(None, &mut Rng::with_seed(1)));
    }

    #[test]
    fn random_loss_has_its_probability() {
        assert!((1850..2150).contains(&lost(Loss::Random(0.02), 100_000).len()));
    }

    #[test]
    fn bursts_have_their_mean_length() {
        let lost = lost(Loss::Burst { probability: 0.01, length: 5.0 }, 400_000);
        let runs = lost.chunk_by(|a, b| a + 1 == *b).count();
        assert!((4.75..5.25).contains(&(lost.len() as f64 / runs as f64)));
        assert!((0.0095..0.0105).contains(&(runs as f64 / (400_000 - lost.len()) as f64)));
    }
}
