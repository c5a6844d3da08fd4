//! When to read all routes again, and how deeply.

use std::{
    mem,
    time::{Duration, Instant},
};

use weft_proto::Backoff;

use crate::kernel::Depth;

/// A resync waits this long after its cause, so that the reroute goes first.
const DELAY: Duration = Duration::from_millis(50);
/// The least time between two resyncs that have a cause.
const GAP: Duration = Duration::from_millis(250);

/// Between the dumps that look for a route which is only presumed to be ours. They may never list it.
const CONFIRMATIONS: Backoff = Backoff::new(GAP, Duration::from_secs(60));

/// Why routes are read.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Occasion {
    Periodic,
    /// Routes of ours may have gone.
    Triggered,
    /// Everybody's routes are read, to learn of rivals. That is slow beside a large table, so it gives way
    /// to a triggered or requested resync.
    Rivals,
    /// A caller waits for the result.
    Requested,
}

pub(super) struct ResyncSchedule {
    interval: Duration,
    periodic: Option<Instant>,
    triggered: Option<Instant>,
    rivals: Option<Instant>,
    last: Option<Instant>,
    failed_confirmations: u32,
    /// Whether the kernel may hold routes of ours that we do not know of, which no look-up would find.
    dump_owed: bool,
}

impl ResyncSchedule {
    pub(super) fn new(interval: Duration, now: Instant) -> Self {
        Self {
            interval,
            periodic: after(now, interval),
            triggered: None,
            rivals: None,
            last: None,
            failed_confirmations: 0,
            dump_owed: false,
        }
    }

    /// The resyncs that may follow the one that is `running`. Each covers or goes before those after it.
    fn planned(&self, running: Option<Occasion>) -> impl Iterator<Item = (Instant, Occasion)> {
        let times = match running {
            None => [self.periodic, self.triggered, self.rivals],
            Some(Occasion::Rivals) => [None, self.triggered, None],
            Some(_) => [None; 3],
        };
        let occasions = times.into_iter().zip([Occasion::Periodic, Occasion::Triggered, Occasion::Rivals]);
        occasions.filter_map(|(at, occasion)| Some((at?, occasion)))
    }

    pub(super) fn next(&self, running: Option<Occasion>) -> Option<Instant> {
        self.planned(running).map(|(at, _)| at).min()
    }

    pub(super) fn trigger_at(&mut self, at: Instant) {
        let at = self.last.map_or(at, |last| at.max(last + GAP));
        self.triggered = Some(self.triggered.map_or(at, |planned| planned.min(at)));
    }

    pub(super) fn trigger_soon(&mut self, now: Instant) {
        self.trigger_at(now + DELAY);
    }

    /// Has the next resync dump our routes, even beside a large table.
    pub(super) fn owe_dump(&mut self) {
        self.dump_owed = true;
    }

    pub(super) fn take_depth(&mut self, occasion: Occasion) -> Depth {
        match occasion {
            Occasion::Rivals => Depth::Everybody,
            Occasion::Periodic | Occasion::Triggered if mem::take(&mut self.dump_owed) => Depth::Ours,
            _ => Depth::Cheap,
        }
    }

    pub(super) fn confirm_presumptions(&mut self, now: Instant) {
        self.owe_dump();
        self.trigger_at(now + CONFIRMATIONS.delay(self.failed_confirmations));
    }

    pub(super) fn surveyed(&mut self, presumptions_remain: bool, now: Instant) {
        self.failed_confirmations =
            if presumptions_remain { self.failed_confirmations.saturating_add(1) } else { 0 };
        if presumptions_remain {
            self.confirm_presumptions(now);
        }
    }

    /// Plans a search for rivals, which stays planned until [`Self::rivals_are_known`].
    pub(super) fn doubt_rivals(&mut self, now: Instant) {
        self.rivals.get_or_insert(now + GAP + DELAY);
    }

    pub(super) fn rivals_are_known(&mut self) {
        self.rivals = None;
    }

    /// The resync that is due, which the caller then runs.
    pub(super) fn take_due(&mut self, running: Option<Occasion>, now: Instant) -> Option<Occasion> {
        let (_, occasion) = self.planned(running).find(|&(at, _)| at <= now)?;
        // Should this one fail or give way, the search for rivals must not start again at once.
        self.rivals = self.rivals.map(|at| at.max(now + GAP));
        if occasion != Occasion::Rivals {
            (self.triggered, self.last) = (None, Some(now));
        }
        if occasion == Occasion::Periodic {
            self.periodic = after(now, self.interval);
        }
        Some(occasion)
    }
}

fn after(now: Instant, interval: Duration) -> Option<Instant> {
    now.checked_add(interval).filter(|_| !interval.is_zero())
}
