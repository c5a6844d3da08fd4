//! When a new adjacency may carry transit: once both ends have synced over it, and their kernels hold what they learned.
//!
//! Each end advertises the adjacency as held until its own part is done, so no third node uses it before both are.
//! The two ends must use it sooner, or they would have nothing to install. They do so only where there is no other way.

use super::RemoteEnd;

/// How far this end of an adjacency has come.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Readiness {
    /// The neighbour has not initialized, or the two stores have not synced.
    Syncing,
    /// The routes over the link are being computed.
    Computing,
    /// They are in the FIB's updates up to this one.
    Installing(u64),
    /// This end is ready, and the other is not.
    Offered,
    /// Both ends are.
    Ready,
}

/// What the next step depends on.
#[derive(Clone, Copy)]
pub(super) struct Signals {
    /// Spark or the lack of a connection holds the adjacency.
    pub(super) held: bool,
    pub(super) synced: bool,
    pub(super) remote: Option<RemoteEnd>,
    /// The last update that the FIB has answered.
    pub(super) answered: u64,
}

impl Readiness {
    pub(super) fn next(self, signals: Signals) -> Self {
        let other_is_ready = signals.remote.is_some_and(|remote| !remote.held);
        match self {
            _ if signals.held => Self::Syncing,
            Self::Syncing if signals.synced => Self::Computing,
            Self::Installing(sequence) if sequence <= signals.answered => Self::Offered.next(signals),
            Self::Offered if other_is_ready => Self::Ready,
            _ => self,
        }
    }

    /// Whether other nodes are told that this end is not ready.
    pub(super) fn is_advertised_as_held(self) -> bool {
        !matches!(self, Self::Offered | Self::Ready)
    }

    /// Whether this node uses the link only where there is no other way.
    pub(super) fn is_last_resort(self) -> bool {
        matches!(self, Self::Computing | Self::Installing(_) | Self::Offered)
    }
}
