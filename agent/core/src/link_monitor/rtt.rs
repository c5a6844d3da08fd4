//! Turns round-trip times into a metric that noise does not move.

use std::{collections::VecDeque, time::Duration};

use weft_proto::Metric;

/// Queues and scheduling only ever add to a round trip, so the least of the recent ones is the link's own.
const WINDOW: usize = 8;
/// The round trip that adds 1 to a metric.
const UNIT: Duration = Duration::from_micros(100);
/// The metric moves only by at least a fifth of itself, and at least this much.
const LEAST_STEP: u32 = 5;

#[derive(Default)]
pub(super) struct RttMetric {
    samples: VecDeque<Duration>,
    pub(super) metric: Option<Metric>,
}

impl RttMetric {
    /// Says whether the metric changed.
    pub(super) fn sample(&mut self, rtt: Duration) -> bool {
        self.samples.truncate(WINDOW - 1);
        self.samples.push_front(rtt);
        let Some(least) = self.samples.iter().min().filter(|_| self.samples.len() == WINDOW) else {
            return false;
        };
        // Starting from the default keeps every link of a rack at one metric, and so keeps ECMP.
        let measured = Metric::saturating(
            u64::from(Metric::DEFAULT.get()) + (least.as_micros() / UNIT.as_micros()) as u64,
        );
        let current = self.metric.unwrap_or(Metric::DEFAULT).get();
        let moved = measured.get().abs_diff(current) >= LEAST_STEP.max(current / 5);
        if moved {
            self.metric = Some(measured);
        }
        moved
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn noise_moves_nothing_and_a_longer_path_moves_the_metric_once() {
        let (mut rtt, mut rng) = (RttMetric::default(), fastrand::Rng::with_seed(1));
        let mut changes = |base_us: u64| {
            let noisy = |index| base_us + rng.u64(..base_us / 10) + if index % 5 == 0 { 50_000 } else { 0 };
            let samples: Vec<u64> = (0..1000).map(noisy).collect();
            (
                samples.into_iter().filter(|&us| rtt.sample(Duration::from_micros(us))).count(),
                rtt.metric.map(Metric::get),
            )
        };
        assert_eq!(changes(200), (0, None));
        assert!(matches!(changes(10_000), (1, Some(110..=120))));
        assert!(matches!(changes(30_000), (1, Some(310..=340))));
    }
}
