//! Whether the KvStore reaches a neighbour. One that answers Spark and not QUIC learns no routes, and cannot
//! take back what an earlier incarnation advertised, so nobody may route through it.

use std::time::{Duration, Instant};

use weft_spark::State;

/// Time for several dials, after a connection has broken.
const PATIENCE: Duration = Duration::from_secs(10);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Connectivity {
    /// The adjacency is held.
    Disconnected,
    /// The stores are connected, or were when one of the two agents began to restart.
    Connected,
    /// The connection has broken, and has until then to come back.
    Reconnecting(Instant),
}

impl Connectivity {
    /// Only an adjacency of our last incarnation begins in RESTART.
    pub(super) fn new(state: State) -> Self {
        if state == State::Restart { Self::Connected } else { Self::Disconnected }
    }

    pub(super) fn next(self, connected: bool, state: State, now: Instant) -> Self {
        match (self, state) {
            _ if connected => Self::Connected,
            (Self::Disconnected, _) | (_, State::Hold) => Self::Disconnected,
            (_, State::Restart) => Self::Connected,
            (Self::Connected, _) => Self::Reconnecting(now + PATIENCE),
            (Self::Reconnecting(until), _) if until <= now => Self::Disconnected,
            (Self::Reconnecting(_), _) => self,
        }
    }

    pub(super) fn deadline(self) -> Option<Instant> {
        if let Self::Reconnecting(until) = self { Some(until) } else { None }
    }
}
