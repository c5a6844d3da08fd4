//! Finds import policies that disagree on the way of a packet.
//!
//! Routing within an area works because each next hop picks the same winners as the node before it. Nodes with
//! different import policies may not, and no rule can reconcile them. Each node checks its own next hops, so every
//! loop or black hole that such policies make is reported by a node on its way.

use std::sync::Arc;

use weft_proto::{AreaName, Map, NodeName, Prefix};

use super::{
    Advertisement, Decision,
    area::AreaState,
    border,
    marks::with_mark,
    selection::{self, Candidate},
};
use crate::{
    AreaId, NodeId,
    features::Feature,
    policy::{self, Policy},
    route::{Attributes, PrefixTable},
};

/// A next hop that does not send packets where this node means them to go.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct PolicyConflict {
    /// The area in which the two import differently.
    pub area: AreaName,
    /// The next hop.
    pub neighbor: NodeName,
    /// The lowest prefix that is affected.
    pub prefix: Prefix,
    /// How many are, that one included.
    pub prefixes: usize,
    /// An advertiser of that prefix that this node picks.
    pub ours: NodeName,
    /// The one that the neighbour picks instead. `None` if it rejects them all.
    pub theirs: Option<NodeName>,
}

/// Every advertisement of an area, before any import policy.
type Advertised = Map<Prefix, Vec<(NodeName, Arc<Attributes>)>>;

fn advertised_in(area: &AreaState) -> Advertised {
    let mut advertised = Advertised::default();
    for ((node, _), value) in &area.shards {
        for (prefix, attributes) in PrefixTable::read(value).0.iter() {
            advertised.entry(prefix).or_default().push((node.clone(), attributes.clone()));
        }
    }
    advertised
}

impl Decision {
    /// The conflicts in the area `id`, where `import_of` gives the policy that a node has published. It reads every
    /// prefix once for each neighbour that imports differently.
    pub(super) fn policy_conflicts(
        &self,
        id: AreaId,
        import_of: impl Fn(&NodeName) -> Option<Policy>,
    ) -> Vec<PolicyConflict> {
        let area = &self.areas[id];
        let mut neighbors: Vec<NodeId> =
            area.graph.node(NodeId::SELF).edges.iter().map(|edge| edge.to).collect();
        neighbors.dedup();
        let (mut advertised, mut conflicts) = (None, Vec::new());
        for neighbor in neighbors {
            let (node, ours) = (area.graph.node(neighbor), area.import.as_ref().map(Policy::to_wire));
            let import = import_of(&node.name);
            // An older agent does not publish its policy.
            if node.features().has(Feature::LoopFreeSelection) && import.as_ref().map(Policy::to_wire) != ours
            {
                let advertised = advertised.get_or_insert_with(|| advertised_in(area));
                let found = advertised
                    .iter()
                    .filter_map(|(&prefix, all)| self.conflict(id, neighbor, import.as_ref(), prefix, all));
                conflicts.extend(found.reduce(|a, b| PolicyConflict {
                    prefixes: a.prefixes + b.prefixes,
                    ..if a.prefix < b.prefix { a } else { b }
                }));
            }
        }
        conflicts
    }

    fn conflict(
        &self,
        id: AreaId,
        neighbor: NodeId,
        import: Option<&Policy>,
        prefix: Prefix,
        advertised: &[(NodeName, Arc<Attributes>)],
    ) -> Option<PolicyConflict> {
        let (area, name) = (&self.areas[id], &self.areas[id].graph.node(neighbor).name);
        let mut ours = self.selector().winners(self.sets.of(prefix).filter(|_| !self.is_discarded(prefix))?);
        ours.retain(|winner| winner.advertisement.area == id);
        let through_it =
            ours.iter().find(|winner| area.first_hops_to(winner.id).any(|first| first.neighbor == *name))?;
        let own = advertised.iter().find(|(node, _)| node == name);
        // A border that is the winner has the route in another area, whatever it imports from this one.
        if through_it.id == neighbor && own.is_some_and(|(_, route)| !route.areas.is_empty() || route.summary)
        {
            return None;
        }

        let is_loop_free = self.selector().is_loop_free();
        let admitted = advertised.iter().filter_map(|(node, attributes)| {
            Some(Advertisement {
                area: id,
                node: node.clone(),
                attributes: policy::filter(
                    import,
                    prefix,
                    &with_mark(attributes, attributes.summary && is_loop_free),
                )?,
            })
        });
        let admitted: Vec<Advertisement> = admitted.collect();
        let candidates =
            admitted.iter().filter_map(|it| Candidate::new(it, &area.graph, area.spf_of(neighbor)));
        let theirs =
            selection::winners(candidates.filter_map(|it| Some(Candidate { rank: it.public_rank?, ..it })));
        let other = theirs.iter().find(|their| ours.iter().all(|our| our.id != their.id));
        // With nothing that it imports, the neighbour has only its own advertisement. That gives way to any route with
        // more progress in its other areas, and such a route may be the one that this node passes on.
        let keeps_traffic = |route: &Attributes| {
            route.areas.is_empty() && border::keeps_up_with(route, through_it.rank, is_loop_free)
        };
        let is_dead_end = theirs.is_empty() && !own.is_some_and(|(_, route)| keeps_traffic(route));
        (other.is_some() || is_dead_end).then(|| PolicyConflict {
            area: area.name.clone(),
            neighbor: name.clone(),
            prefix,
            prefixes: 1,
            ours: through_it.advertisement.node.clone(),
            theirs: other.map(|winner| winner.advertisement.node.clone()),
        })
    }
}
