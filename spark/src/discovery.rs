//! The window in which a starting node looks for its neighbours.

use std::time::{Duration, Instant};

use crate::{State, interface::Interface};

/// How long a link with no neighbour is given to produce one.
const WINDOW: Duration = Duration::from_millis(200);
/// The neighbours of a segment answer the same hello, so once one has, the rest are this close behind.
const QUIET: Duration = Duration::from_millis(20);
/// How long an exchange that has begun is given to finish.
const NEGOTIATION: Duration = Duration::from_secs(1);

pub(crate) struct Window {
    opened: Instant,
    /// It stays open at least until then, for the sake of that link. Another link may keep it open longer.
    awaited: (Instant, u32),
}

impl Window {
    pub(crate) fn new(now: Instant) -> Self {
        Self { opened: now, awaited: (now, 0) }
    }

    pub(crate) fn deadline(&self) -> Instant {
        self.awaited.0
    }

    /// Whether news of this link can close it.
    pub(crate) fn awaits(&self, ifindex: u32) -> bool {
        self.awaited.1 == ifindex
    }

    /// Looks at all links again, and says whether it has closed.
    pub(crate) fn review<'a>(
        &mut self,
        hold: Duration,
        interfaces: impl Iterator<Item = &'a Interface>,
        now: Instant,
    ) -> bool {
        let waits = interfaces.map(|interface| (self.wait_for(interface, hold), interface.ifindex));
        self.awaited = waits.max().unwrap_or((self.opened, 0));
        self.deadline() <= now
    }

    fn wait_for(&self, interface: &Interface, hold: Duration) -> Instant {
        let unsettled = || interface.neighbors.values().filter(|entry| !entry.is_settled());
        if interface.address.is_none() || unsettled().any(|entry| entry.state == State::Restart) {
            self.opened + hold.max(WINDOW)
        } else if unsettled().next().is_some() {
            self.opened + NEGOTIATION
        } else if interface.neighbors.is_empty() {
            self.opened + WINDOW
        } else {
            (interface.last_arrival + QUIET).min(self.opened + WINDOW)
        }
    }
}
