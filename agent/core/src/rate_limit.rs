//! A rate limit that lets a burst through at once.

use std::time::{Duration, Instant};

/// Allows `burst` of work with no delay, and after that only as much as time has passed.
#[derive(Clone, Copy, Debug)]
pub struct RateLimit {
    burst: Duration,
    /// When all work so far is paid for.
    paid_at: Instant,
}

impl RateLimit {
    /// A limit with its whole burst available.
    pub fn new(burst: Duration, now: Instant) -> Self {
        Self { burst, paid_at: now }
    }

    /// The earliest time for more work.
    pub fn ready_at(&self, now: Instant) -> Instant {
        now + self.paid_at.saturating_duration_since(now).saturating_sub(self.burst)
    }

    /// Whether more work may be done now.
    pub fn is_ready(&self, now: Instant) -> bool {
        self.ready_at(now) <= now
    }

    /// Whether the whole burst is available.
    pub fn is_idle(&self, now: Instant) -> bool {
        self.paid_at <= now
    }

    /// Accounts for work that may have been done out of turn. The next then waits no longer than its `cost`.
    pub(crate) fn spend_at_most(&mut self, cost: Duration, now: Instant) {
        let limit = self.paid_at.max(now + self.burst + cost);
        self.spend(cost, now);
        self.paid_at = self.paid_at.min(limit);
    }

    /// Accounts for work that was done.
    pub fn spend(&mut self, cost: Duration, now: Instant) {
        self.paid_at = self.paid_at.max(now) + cost;
    }
}
