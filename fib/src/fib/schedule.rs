//! When to read all routes again.

use std::time::{Duration, Instant};

/// A resync waits this long after its cause, so that the reroute goes first.
const DELAY: Duration = Duration::from_millis(50);
/// The least time between two resyncs that have a cause.
const GAP: Duration = Duration::from_millis(250);

pub(super) struct ResyncSchedule {
    interval: Duration,
    periodic: Option<Instant>,
    triggered: Option<Instant>,
    last: Option<Instant>,
}

impl ResyncSchedule {
    pub(super) fn new(interval: Duration, now: Instant) -> Self {
        Self { interval, periodic: after(now, interval), triggered: None, last: None }
    }

    pub(super) fn next(&self) -> Option<Instant> {
        [self.periodic, self.triggered].into_iter().flatten().min()
    }

    pub(super) fn trigger_at(&mut self, at: Instant) {
        let at = self.last.map_or(at, |last| at.max(last + GAP));
        self.triggered = Some(self.triggered.map_or(at, |planned| planned.min(at)));
    }

    pub(super) fn trigger_soon(&mut self, now: Instant) {
        self.trigger_at(now + DELAY);
    }

    /// Whether a resync is due. If so, the caller runs it.
    pub(super) fn take_due(&mut self, now: Instant) -> bool {
        let due = self.next().is_some_and(|at| at <= now);
        if due {
            (self.periodic, self.triggered, self.last) = (after(now, self.interval), None, Some(now));
        }
        due
    }
}

fn after(now: Instant, interval: Duration) -> Option<Instant> {
    now.checked_add(interval).filter(|_| !interval.is_zero())
}
