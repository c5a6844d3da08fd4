//! Whether this node can carry other nodes' traffic. One that cannot advertises very high metrics, as a stub router
//! does in OSPF (RFC 6987). The cost of reaching it stays the same, and a path through it is the last resort.

use std::fmt;

use weft_proto::{Metric, wire::routing::AdjacencyDb};

use crate::{
    decision::Decision,
    route::{Family, PerFamily},
};

/// Far more than any soft drain, since a drained node does still forward.
const PENALTY: u32 = 8_000_000;

/// Why a node drops transit traffic.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum TransitFault {
    /// Other nodes advertise prefixes of this family, and its kernel does not forward them.
    ForwardingOff(Family),
    /// Its kernel refuses every route of this family.
    RoutesRefused(Family),
}

impl fmt::Display for TransitFault {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::ForwardingOff(family) => write!(f, "{family} forwarding is off"),
            Self::RoutesRefused(family) => write!(f, "the kernel refuses all its {family} routes"),
        }
    }
}

pub(super) struct Transit {
    forwarding: PerFamily<bool>,
    fault: Option<TransitFault>,
}

impl Transit {
    pub(super) fn new() -> Self {
        Self { forwarding: PerFamily { v4: true, v6: true }, fault: None }
    }

    pub(super) fn set_forwarding(&mut self, forwarding: PerFamily<bool>) {
        self.forwarding = forwarding;
    }

    pub(super) fn fault(&self) -> Option<TransitFault> {
        self.fault
    }

    /// Judges by the routes and the number that the kernel has `refused`. Returns whether the verdict has changed.
    pub(super) fn review(
        &mut self,
        decision: &Decision,
        refused: PerFamily<usize>,
        fib_is_idle: bool,
        is_router: bool,
    ) -> bool {
        let fault = [Family::V4, Family::V6].into_iter().filter(|_| is_router).find_map(|family| {
            if !self.forwarding.get(family) && decision.remote_prefixes().get(family) > 0 {
                return Some(TransitFault::ForwardingOff(family));
            }
            // Routes that the kernel has not been asked about yet say nothing in its favour.
            let fault = TransitFault::RoutesRefused(family);
            let stands = self.fault == Some(fault) && !fib_is_idle;
            let count = refused.get(family);
            (count > 0 && (stands || count >= decision.routed_prefixes().get(family))).then_some(fault)
        });
        if fault == self.fault {
            return false;
        }
        match fault {
            Some(fault) => {
                tracing::warn!("other nodes route through this one only as a last resort: {fault}")
            }
            None => tracing::info!("this node forwards again"),
        }
        self.fault = fault;
        true
    }
}

/// Raises the metrics in `db`, if it says that the node cannot forward or is a host.
pub(crate) fn add_penalty(db: &mut AdjacencyDb) {
    for adjacency in db.adjacencies.iter_mut().filter(|_| db.cannot_forward || db.host) {
        adjacency.metric = Metric::saturating(u64::from(adjacency.metric + PENALTY)).get();
    }
}

/// Undoes [`add_penalty`].
pub(crate) fn remove_penalty(db: &mut AdjacencyDb) {
    for adjacency in db.adjacencies.iter_mut().filter(|_| db.cannot_forward || db.host) {
        adjacency.metric = adjacency.metric.saturating_sub(PENALTY).max(1);
    }
}
