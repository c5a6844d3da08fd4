//! How busy a store has been. A message costs far more than a key in it, so a busy store sends its floods in rounds.

use std::time::{Duration, Instant};

use crate::rate_limit::RateLimit;

/// Rounds of Weft's own keys are this far apart, after the first few.
const ROUND: Duration = Duration::from_millis(25);
const ROUND_BURST: Duration = Duration::from_millis(75);
/// A store is at rest when it has not changed for this long, and for `REST_PER_ROUND` for each round before that.
const REST: Duration = Duration::from_millis(30);
const REST_PER_ROUND: Duration = Duration::from_millis(20);
/// The longest that this gets. A pause of this length starts the count of rounds afresh.
const CALM: Duration = Duration::from_secs(1);

pub(crate) struct Churn {
    limit: RateLimit,
    /// When the round leaves that changes now join.
    next_round: Option<Instant>,
    last_change: Instant,
    rounds: u32,
}

impl Churn {
    pub(crate) fn new(now: Instant) -> Self {
        Self { limit: RateLimit::new(ROUND_BURST, now), next_round: None, last_change: now, rounds: 0 }
    }

    /// Takes note of a change, and returns when its round leaves.
    pub(crate) fn changed(&mut self, now: Instant) -> Instant {
        if std::mem::replace(&mut self.last_change, now) + CALM <= now {
            self.rounds = 0;
        }
        *self.next_round.get_or_insert_with(|| {
            let leaves = self.limit.ready_at(now);
            self.limit.spend(ROUND, now);
            self.rounds = self.rounds.saturating_add(1);
            leaves
        })
    }

    /// What was due by `now` is being sent.
    pub(crate) fn sending(&mut self, now: Instant) {
        self.next_round.take_if(|leaves| *leaves <= now);
    }

    /// How long a pause must be to mean that the changes are over.
    pub(crate) fn rest(&self, now: Instant) -> Duration {
        let rounds = if self.last_change + CALM <= now { 0 } else { self.rounds.saturating_sub(1) };
        (REST + REST_PER_ROUND * rounds).min(CALM)
    }
}
