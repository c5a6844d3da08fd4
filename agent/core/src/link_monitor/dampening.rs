//! Keeps a link that flaps out of use for a time that doubles with each flap.

use std::time::{Duration, Instant};

use weft_proto::Backoff;

const FORGIVEN: u32 = 3;
const FIRST_PENALTY: Duration = Duration::from_millis(250);
/// A link that has not gone down for this long, beyond its penalty, starts afresh.
const CALM: Duration = Duration::from_secs(30);

#[derive(Default)]
pub(super) struct Dampening {
    flaps: u32,
    until: Option<Instant>,
}

impl Dampening {
    pub(super) fn went_down(&mut self, longest: Duration, now: Instant) {
        let recent = self.until.is_some_and(|until| now < until + CALM);
        self.flaps = if recent { self.flaps.saturating_add(1) } else { 1 };
        self.until = Some(now + Backoff::new(FIRST_PENALTY, longest).delay_beyond(FORGIVEN, self.flaps - 1));
    }

    /// When the penalty ends, if that is still to come.
    pub(super) fn until(&self, now: Instant) -> Option<Instant> {
        self.until.filter(|&until| until > now)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn first_flaps_are_forgiven_and_later_ones_cost_double_up_to_the_cap() {
        let (mut dampening, start) = (Dampening::default(), crate::fixtures::now());
        let mut flap = |now: Instant| {
            dampening.went_down(Duration::from_millis(1500), now);
            dampening.until(now).map_or(0, |until| (until - now).as_millis())
        };
        assert_eq!([start; 8].map(&mut flap), [0, 0, 0, 250, 500, 1000, 1500, 1500]);
        assert_eq!(flap(start + CALM * 2), 0);
    }
}
