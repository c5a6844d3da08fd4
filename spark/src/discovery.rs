//! The window in which a starting node looks for its neighbours.

use std::time::{Duration, Instant};

use crate::{State, interface::Interface};

/// How long a link with no neighbour is given to produce one.
const WINDOW: Duration = Duration::from_millis(200);
/// The neighbours of a segment answer the same hello, so once one has, the rest are this close behind.
const QUIET: Duration = Duration::from_millis(20);
/// How long an exchange that has begun is given to finish.
const NEGOTIATION: Duration = Duration::from_secs(1);

/// When the window that opened at `opened` closes, if nothing more happens.
pub(crate) fn closes<'a>(
    opened: Instant,
    hold: Duration,
    interfaces: impl Iterator<Item = &'a Interface>,
) -> Instant {
    let wait_for = |interface: &Interface| {
        let unsettled = || interface.neighbors.values().filter(|entry| !entry.is_settled());
        if interface.address.is_none() || unsettled().any(|entry| entry.state == State::Restart) {
            opened + hold.max(WINDOW)
        } else if unsettled().next().is_some() {
            opened + NEGOTIATION
        } else if interface.neighbors.is_empty() {
            opened + WINDOW
        } else {
            (interface.last_arrival + QUIET).min(opened + WINDOW)
        }
    };
    interfaces.map(wait_for).fold(opened, Instant::max)
}
