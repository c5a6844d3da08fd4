//! A rate limit that lets a burst through at once.

use std::time::{Duration, Instant};

/// Allows `burst` of work with no delay, and after that only as much as time has passed.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Pace {
    burst: Duration,
    /// When all work so far is paid for.
    paid_at: Instant,
}

impl Pace {
    pub(crate) fn new(burst: Duration, now: Instant) -> Self {
        Self { burst, paid_at: now }
    }

    /// The earliest time for more work.
    pub(crate) fn ready_at(&self, now: Instant) -> Instant {
        now + self.paid_at.saturating_duration_since(now).saturating_sub(self.burst)
    }

    pub(crate) fn is_ready(&self, now: Instant) -> bool {
        self.ready_at(now) <= now
    }

    /// Whether the whole burst is available.
    pub(crate) fn is_idle(&self, now: Instant) -> bool {
        self.paid_at <= now
    }

    pub(crate) fn spend(&mut self, cost: Duration, now: Instant) {
        self.paid_at = self.paid_at.max(now) + cost;
    }
}
