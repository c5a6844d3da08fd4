//! Which neighbour is to take a route's traffic when the link of its next hops fails.

use std::{collections::BTreeMap, fmt};

use serde::{Deserialize, Serialize};
use typed_index_collections::TiVec;

use super::{
    area::{AreaState, FirstHop},
    graph::Edge,
    repair::Repair,
    rib_policy::Statement,
    selection::{Candidate, Rank, Selector},
    sets::AdvertiserSet,
    spf::{self, Spf},
};
use crate::{AreaId, NodeId, link_monitor::SOFT_DRAIN_PENALTY};

/// What a standby can be trusted with.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum StandbyKind {
    /// A loop-free alternate (RFC 5286) whose own paths avoid the next node too.
    NodeLfa,
    /// A loop-free alternate whose paths avoid only the link.
    LinkLfa,
    /// MPLS labels steer the packets along the path after convergence (RFC 9855).
    TiLfa,
    /// The next hop after convergence. It keeps the routes in the kernel, and sends packets back until it has rerouted.
    PostConvergence,
}

impl StandbyKind {
    /// Whether packets arrive before any other node has rerouted.
    pub fn protects(self) -> bool {
        self != Self::PostConvergence
    }
}

impl fmt::Display for StandbyKind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.serialize(f)
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Standby {
    pub(super) member: weft_fib::Standby,
    pub(super) kind: StandbyKind,
}

impl Standby {
    fn new(first: &FirstHop, labels: Vec<u32>, kind: StandbyKind) -> Self {
        Self { member: weft_fib::Standby { ifindex: first.ifindex, gateway: first.gateway, labels }, kind }
    }
}

/// The shortest paths of one area that standbys follow from. They hold until its next SPF.
#[derive(Default)]
pub(super) struct Detours {
    /// This node's paths without each of its interfaces.
    without: BTreeMap<u32, Spf>,
    /// What it costs each node to reach this one. Only repairs with labels need it.
    costs_back: Option<TiVec<NodeId, u64>>,
    /// Whether every node forwards by SID.
    has_all_sids: bool,
    /// How many of this node's edges have had their turn.
    prepared: usize,
}

impl Detours {
    /// Runs the SPFs for one more of this node's links. Returns false if there was none.
    pub(super) fn prepare_next(&mut self, area: &AreaState) -> bool {
        let (graph, this) = (&area.graph, area.graph.node(NodeId::SELF));
        let Some(edge) = this.edges.get(self.prepared) else { return false };
        if self.prepared == 0 && this.advertised.as_ref().is_some_and(|own| own.has_sid) {
            self.costs_back = Some(spf::costs_to(graph, NodeId::SELF));
            let mut others = graph.nodes().skip(1).filter(|(id, _)| area.spf.cost(*id).is_some());
            self.has_all_sids = others.all(|(_, node)| node.advertised.as_ref().is_some_and(|it| it.has_sid));
        }
        self.prepared += 1;
        area.spf_of(edge.to);
        self.without
            .entry(edge.ifindex)
            .or_insert_with(|| Spf::run_without(graph, NodeId::SELF, Some(edge.ifindex)));
        true
    }
}

/// The standby for `set`, if the failure of one interface would leave it no next hop. `detours` must be prepared.
pub(super) fn choose(
    selector: Selector,
    detours: &TiVec<AreaId, Detours>,
    set: &AdvertiserSet,
    statement: Option<&Statement>,
) -> Option<Standby> {
    let failed = set.hops.first()?.ifindex;
    if set.hops.iter().any(|hop| hop.ifindex != failed) {
        return None;
    }
    let (winners, candidates) = (selector.winners(set), selector.candidates(set));
    // One next hop is fewer than they ask for.
    if winners.iter().any(|winner| winner.advertisement.attributes.min_nexthops > 1) {
        return None;
    }
    let winner = winners.iter().find(|winner| {
        selector.areas[winner.advertisement.area]
            .first_hops_to(winner.id)
            .any(|first| first.ifindex == failed)
    })?;
    let id = winner.advertisement.area;
    // Each node of the area sends to the nearest of these.
    let is_target = |it: &&Candidate| {
        it.advertisement.area == id && Rank { cost: winner.rank.cost, ..it.rank } == winner.rank
    };
    let targets: Vec<NodeId> = candidates.iter().filter(is_target).map(|it| it.id).collect();
    let failure =
        Failure { area: &selector.areas[id], detours: &detours[id], failed, targets, cost: winner.rank.cost };
    (failure.alternate(set, statement).or_else(|| failure.repair()))
        .or_else(|| after_convergence(selector, detours, &candidates, failed))
}

/// The loss of this node's interface `failed`, for the traffic to the nearest of `targets`.
struct Failure<'a> {
    area: &'a AreaState,
    detours: &'a Detours,
    failed: u32,
    targets: Vec<NodeId>,
    /// The cost to them now.
    cost: u64,
}

impl Failure<'_> {
    fn links(&self) -> impl Iterator<Item = (&Edge, &FirstHop)> {
        self.area.graph.node(NodeId::SELF).edges.iter().zip(&self.area.first_hops)
    }

    /// The best loop-free alternate.
    fn alternate(&self, set: &AdvertiserSet, statement: Option<&Statement>) -> Option<Standby> {
        let least = self.detours.without.get(&self.failed)?.nearest(&self.targets)?;
        let segment: Vec<_> = self.links().filter(|(edge, _)| edge.ifindex == self.failed).collect();
        let ranked = self.links().filter_map(|(edge, first)| {
            let onward = self.loop_free_cost(edge, first)?;
            let passes = |other: &Edge| {
                let before = self.area.spf_of(edge.to).cost(other.to);
                let after = self.area.spf_of(other.to).nearest(&self.targets);
                before.zip(after).is_some_and(|(before, after)| before + after <= onward)
            };
            let passes_next_node =
                segment.iter().any(|(other, hop)| set.hops.iter().any(|it| hop.is(it)) && passes(other));
            // A shared segment may fail as a whole.
            let crosses_segment =
                segment.len() > 1 && segment.iter().any(|(other, _)| passes(other) && self.sends_over(other));
            let cost = u64::from(edge.cost) + onward;
            let is_shunned = cost >= least + u64::from(SOFT_DRAIN_PENALTY)
                || statement.is_some_and(|it| it.weight(&first.neighbor, &self.area.name) == 0);
            // The cheapest is the next hop after convergence.
            Some(((is_shunned, crosses_segment, passes_next_node, cost), first))
        });
        let ((.., passes_next_node, _), first) =
            ranked.min_by_key(|&(rank, first)| (rank, &first.neighbor, first.ifindex))?;
        let kind = if passes_next_node { StandbyKind::LinkLfa } else { StandbyKind::NodeLfa };
        Some(Standby::new(first, Vec::new(), kind))
    }

    /// The cost from the neighbour on `edge` to the targets, if it would take their traffic and send none back.
    fn loop_free_cost(&self, edge: &Edge, first: &FirstHop) -> Option<u64> {
        if edge.ifindex == self.failed || edge.drained || !first.is_ready {
            return None;
        }
        let (graph, theirs) = (&self.area.graph, self.area.spf_of(edge.to));
        let (neighbor, onward) = (graph.node(edge.to), theirs.nearest(&self.targets)?);
        let forwards = onward == 0
            || (graph.carries_transit(edge.to) && !neighbor.is_host && !neighbor.cannot_forward());
        let avoids_us = !graph.carries_transit(NodeId::SELF)
            || theirs.cost(NodeId::SELF).is_none_or(|back| onward < back + self.cost);
        (forwards && avoids_us).then_some(onward)
    }

    /// Whether the neighbour on `edge` reaches the targets over the link that it shares with this node.
    fn sends_over(&self, edge: &Edge) -> bool {
        let theirs = self.area.spf_of(edge.to);
        let least = theirs.nearest(&self.targets);
        let mut nearest = self.targets.iter().filter(|&&target| theirs.cost(target) == least);
        nearest.any(|&target| theirs.interfaces(&self.area.graph, target).contains(&edge.remote_ifindex))
    }

    /// The next hop after convergence, with the labels that get a packet through before any other node has converged.
    fn repair(&self) -> Option<Standby> {
        let (graph, after) = (&self.area.graph, self.detours.without.get(&self.failed)?);
        let costs_back = self.detours.costs_back.as_ref()?;
        let reachable =
            self.targets.iter().filter_map(|&id| Some((after.cost(id)?, &graph.node(id).name, id)));
        let path = after.path_to(graph, reachable.min()?.2, self.failed)?;
        let (_, first) = self
            .links()
            .find(|(edge, first)| path.first().is_some_and(|it| it.1 == **edge) && first.is_ready)?;
        let repair = Repair { area: self.area, after, costs_back, has_all_sids: self.detours.has_all_sids };
        Some(Standby::new(first, repair.labels(&path, self.cost)?, StandbyKind::TiLfa))
    }
}

/// A next hop to whichever of `candidates` is the best without the interface `failed`, in any area.
fn after_convergence(
    selector: Selector,
    detours: &TiVec<AreaId, Detours>,
    candidates: &[Candidate],
    failed: u32,
) -> Option<Standby> {
    let ways = candidates.iter().filter_map(|candidate| {
        let (id, area) = (candidate.advertisement.area, &selector.areas[candidate.advertisement.area]);
        let spf = detours[id].without.get(&failed).unwrap_or(&area.spf);
        let first_hops = spf.first_hops(candidate.id).map(|index| &area.first_hops[index]);
        let first = first_hops.min_by_key(|first| (&first.neighbor, first.ifindex));
        Some((Rank { cost: spf.cost(candidate.id)?, ..candidate.rank }, first))
    });
    // If this node's own advertisement is the next best, the route is to go.
    let (_, first) = ways.min_by_key(|&(rank, first)| (rank, first.map(|it| (&it.neighbor, it.ifindex))))?;
    Some(Standby::new(first.filter(|first| first.is_ready)?, Vec::new(), StandbyKind::PostConvergence))
}
