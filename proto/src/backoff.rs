//! Exponential back-off.

use std::time::Duration;

/// A delay that doubles with each attempt, up to a limit.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Backoff {
    first: Duration,
    longest: Duration,
    factor: u32,
}

impl Backoff {
    /// Starts at `first`, and never exceeds `longest`.
    pub const fn new(first: Duration, longest: Duration) -> Self {
        Self { first, longest, factor: 2 }
    }

    /// Grows by `factor` instead of doubling.
    pub const fn with_factor(self, factor: u32) -> Self {
        Self { factor, ..self }
    }

    /// The delay after `earlier` attempts: `first` for none, twice that for one, and so on.
    pub fn delay(self, earlier: u32) -> Duration {
        self.first.saturating_mul(self.factor.saturating_pow(earlier)).min(self.longest)
    }

    /// Like [`Self::delay`], except that the first `free` attempts have none.
    pub fn delay_beyond(self, free: u32, earlier: u32) -> Duration {
        earlier.checked_sub(free).map_or(Duration::ZERO, |excess| self.delay(excess))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const BACKOFF: Backoff = Backoff::new(Duration::from_millis(25), Duration::from_secs(2));

    #[test]
    fn the_delay_doubles_up_to_the_limit_and_stays_there() {
        let delays = [0, 1, 2, 6, 7, 32, u32::MAX].map(|earlier| BACKOFF.delay(earlier).as_millis());
        assert_eq!(delays, [25, 50, 100, 1600, 2000, 2000, 2000]);
    }

    #[test]
    fn free_attempts_have_no_delay() {
        assert_eq!([0, 1, 2, 3].map(|earlier| BACKOFF.delay_beyond(2, earlier).as_millis()), [0, 0, 25, 50]);
    }
}
