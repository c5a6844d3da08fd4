//! The verdict on one target. It counts lost probes and not time, so a prober that cannot run loses none.

use std::time::{Duration, Instant};

use weft_proto::Backoff;

use super::{Timers, Verdict};

/// After this long with no return, a new target counts as unanswered and any is probed slowly.
const SILENCE: Duration = Duration::from_secs(1);
const SLOW_INTERVAL: Duration = Duration::from_millis(500);
/// How long probes must return after a first failure. It doubles with each further one.
const FIRST_HOLD_DOWN: Duration = Duration::from_millis(500);
/// A target that has been up for this long starts afresh.
const CALM: Duration = Duration::from_secs(30);

pub(super) struct Session {
    verdict: Option<Verdict>,
    since: Instant,
    /// The probes sent since one last returned.
    missed: u32,
    last_sent: Instant,
    /// When the last probe that is needed for a failure has had its time.
    overdue_at: Option<Instant>,
    /// About the least time after which a probe is seen again.
    round_trip: Option<Duration>,
    /// Since when probes have returned without a failure, while it is down.
    steady_since: Option<Instant>,
    failures: u32,
}

impl Session {
    pub(super) fn new(now: Instant) -> Self {
        Self {
            verdict: None,
            since: now,
            missed: 0,
            last_sent: now,
            overdue_at: None,
            round_trip: None,
            steady_since: None,
            failures: 0,
        }
    }

    pub(super) fn has_missed(&self) -> bool {
        self.missed > 0
    }

    fn is_silent(&self, timers: Timers) -> bool {
        self.missed >= timers.multiplier
            && timers.interval.saturating_mul(self.missed) >= SILENCE + self.round_trip.unwrap_or_default()
    }

    /// Whether a probe leaves in this round.
    pub(super) fn sends(&mut self, timers: Timers, now: Instant) -> bool {
        if self.is_silent(timers) && now < self.last_sent + SLOW_INTERVAL {
            return false;
        }
        (self.missed, self.last_sent) = (self.missed.saturating_add(1), now);
        if self.missed >= timers.multiplier
            && (self.verdict == Some(Verdict::Up) || self.steady_since.is_some())
        {
            // Returns are read once a round, so the measured time holds up to one interval of waiting.
            let on_the_wire = self.round_trip.unwrap_or_default().saturating_sub(timers.interval);
            self.overdue_at.get_or_insert(now + timers.interval / 4 + on_the_wire);
        }
        true
    }

    /// A probe has returned, `age` after it left.
    pub(super) fn returned(&mut self, age: Duration, timers: Timers, now: Instant) -> Option<Verdict> {
        (self.missed, self.overdue_at) = (0, None);
        self.round_trip =
            Some(self.round_trip.map_or(age, |known| age.min(known + age.saturating_sub(known) / 16)));
        match self.verdict {
            Some(Verdict::Up) => None,
            Some(Verdict::Down) => {
                let hold_down = Backoff::new(FIRST_HOLD_DOWN, timers.dampening).delay(self.failures - 1);
                (*self.steady_since.get_or_insert(now) + hold_down <= now)
                    .then(|| self.enter(Verdict::Up, now))
            }
            None | Some(Verdict::Unanswered) => Some(self.enter(Verdict::Up, now)),
        }
    }

    /// The probes that are missing may be this host's fault.
    pub(super) fn pardon(&mut self) {
        if self.verdict == Some(Verdict::Up) || self.steady_since.is_some() {
            (self.missed, self.overdue_at) = (0, None);
        }
    }

    pub(super) fn judge(&mut self, timers: Timers, now: Instant) -> Option<Verdict> {
        if self.verdict.is_none() && self.is_silent(timers) {
            return Some(self.enter(Verdict::Unanswered, now));
        }
        self.overdue_at.take_if(|at| *at <= now)?;
        self.steady_since = None;
        (self.verdict == Some(Verdict::Up)).then(|| {
            self.failures = if now < self.since + CALM { self.failures.saturating_add(1) } else { 1 };
            self.enter(Verdict::Down, now)
        })
    }

    pub(super) fn deadline(&self) -> Option<Instant> {
        self.overdue_at
    }

    fn enter(&mut self, verdict: Verdict, now: Instant) -> Verdict {
        (self.verdict, self.since, self.steady_since) = (Some(verdict), now, None);
        verdict
    }
}
