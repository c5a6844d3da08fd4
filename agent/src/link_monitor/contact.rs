//! Whether the KvStore reaches a neighbour. One that answers Spark and not QUIC learns no routes, and cannot
//! take back what an earlier incarnation advertised, so nobody may route through it.

use std::time::{Duration, Instant};

use weft_spark::State;

/// Time for several dials, after a connection has broken.
const PATIENCE: Duration = Duration::from_secs(10);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Contact {
    /// The adjacency is held.
    Missing,
    /// The stores are connected, or were when one of the two agents began to restart.
    Made,
    /// The connection has broken, and has until then to come back.
    Broken(Instant),
}

impl Contact {
    /// Only an adjacency of our last incarnation begins in RESTART.
    pub(super) fn new(state: State) -> Self {
        if state == State::Restart { Self::Made } else { Self::Missing }
    }

    pub(super) fn next(self, connected: bool, state: State, now: Instant) -> Self {
        match (self, state) {
            _ if connected => Self::Made,
            (Self::Missing, _) | (_, State::Hold) => Self::Missing,
            (_, State::Restart) => Self::Made,
            (Self::Made, _) => Self::Broken(now + PATIENCE),
            (Self::Broken(until), _) if until <= now => Self::Missing,
            (Self::Broken(_), _) => self,
        }
    }

    pub(super) fn deadline(self) -> Option<Instant> {
        if let Self::Broken(until) = self { Some(until) } else { None }
    }
}
