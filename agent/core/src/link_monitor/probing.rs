//! What echo probes say of each adjacency.

use std::time::Instant;

use weft_spark::{
    NeighborId,
    echo::{Target, Verdict},
};

use super::LinkMonitor;

/// Where an adjacency stands with its probes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Probing {
    /// There are none, or they have only just begun.
    #[default]
    Untried,
    /// None has ever returned, so only Spark judges the link.
    Unanswered,
    /// They return.
    Returning,
    /// They stopped returning at this time, and the adjacency is not advertised.
    Failed(Instant),
    /// They have stopped, yet Spark still gets through both ways. The neighbour does not forward, or a filter has come
    /// between. The link is used where there is no other way, so the neighbour itself stays in reach.
    Contradicted,
}

impl Probing {
    pub(super) fn has_failed(self) -> bool {
        matches!(self, Self::Failed(_))
    }
}

impl LinkMonitor {
    /// Whom to probe, if that differs from the last answer.
    pub(crate) fn take_probe_targets(&mut self) -> Option<Vec<Target>> {
        let targets = self.adjacent.values().filter(|_| self.config.bfd.enabled).filter_map(|adjacent| {
            let (ifindex, remote) = (adjacent.neighbor.id.ifindex, adjacent.neighbor.address);
            Some(Target::Neighbor { ifindex, local: self.link(ifindex)?.link_local?, remote })
        });
        let targets: Vec<Target> = targets.collect();
        (targets != self.probed).then(|| {
            self.probed.clone_from(&targets);
            targets
        })
    }

    pub(crate) fn probes_judged(&mut self, target: &Target, verdict: Verdict, now: Instant) {
        let (&Target::Neighbor { ifindex, remote, .. }, true) = (target, self.probed.contains(target)) else {
            return;
        };
        let neighbors = self.neighbors().filter(|it| (it.id.ifindex, it.address) == (ifindex, remote));
        for id in Vec::from_iter(neighbors.map(|neighbor| neighbor.id.clone())) {
            let probing = match verdict {
                // They had stopped before the agent restarted.
                Verdict::Unanswered if self.adjacent[&id].probing == Probing::Contradicted => continue,
                Verdict::Unanswered => Probing::Unanswered,
                Verdict::Up => Probing::Returning,
                Verdict::Down => Probing::Failed(now),
            };
            self.set_probing(&id, probing);
        }
    }

    /// A Spark packet has just shown that the neighbour `id` hears this node.
    pub(super) fn heard_both_ways(&mut self, id: &NeighborId, now: Instant) {
        // Over a link that works only towards us, it would say so for as long as our hold time.
        let patience = self.config.spark.hold + self.config.spark.heartbeat;
        if matches!(self.adjacent.get(id).map(|it| it.probing), Some(Probing::Failed(since)) if since + patience <= now)
        {
            self.set_probing(id, Probing::Contradicted);
        }
    }

    pub(super) fn forget_probes(&mut self) {
        for id in Vec::from_iter(self.adjacent.keys().cloned()) {
            self.set_probing(&id, Probing::Untried);
        }
    }

    fn set_probing(&mut self, id: &NeighborId, new: Probing) {
        let Some(adjacent) = self.adjacent.get_mut(id) else { return };
        let old = std::mem::replace(&mut adjacent.probing, new);
        let (neighbor, interface) = (&id.node, self.link(id.ifindex).map(|link| &link.name));
        match (old, new) {
            (_, Probing::Failed(_)) => {
                tracing::warn!(%neighbor, interface, "adjacency lost: echo probes do not return")
            }
            (_, Probing::Contradicted) => {
                tracing::warn!(%neighbor, interface, "Spark gets through and echo probes do not, so the link is a last resort")
            }
            (Probing::Failed(_) | Probing::Contradicted, _) => {
                tracing::info!(%neighbor, interface, "the link is in use again")
            }
            (_, Probing::Unanswered) => {
                return tracing::warn!(%neighbor, interface, "no echo probe returns, so only Spark watches the link");
            }
            _ => return,
        }
        self.changes.peers.insert(id.node.clone());
        self.changes.adjacencies = true;
        self.changes.urgent |= new.has_failed();
    }
}
