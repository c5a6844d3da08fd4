//! Finding out when traffic has moved after a drain. It goes by the same signs as a node that leaves.

use std::time::{Duration, Instant};

use super::{DRAIN_MARGIN, Node};

/// A wait for traffic to move. It must be given back to [`Node::end_settling`].
#[derive(Clone, Copy, Debug)]
pub struct Settling {
    /// By then every node has moved that is not slow. Nodes that do not report their progress have only this.
    earliest: Instant,
}

impl Node {
    /// Starts to ask the neighbours how far they have come with the change that was just made.
    pub fn begin_settling(&mut self, now: Instant) -> Settling {
        self.settling += 1;
        let time = if self.links.has_neighbor() {
            self.decision.ordering_time() + DRAIN_MARGIN
        } else {
            Duration::ZERO
        };
        Settling { earliest: now + time }
    }

    /// Whether this node's kernel has its final next hops, and every neighbour has said the same of all its paths.
    pub fn has_settled(&self, settling: Settling, now: Instant) -> bool {
        let reports = !self.decision.ordering_patience().is_zero();
        settling.earliest <= now
            && self.is_settled()
            && !self.decision.defers_next_hops()
            && self.standing().installed
            && (!reports || self.decision.neighbors_have_moved())
    }

    /// Stops asking.
    pub fn end_settling(&mut self, _: Settling) {
        self.settling -= 1;
    }
}
