//! What Decision knows of one area.

use std::net::Ipv6Addr;

use bytes::Bytes;
use weft_proto::{AreaName, Map, NodeName, Set, wire::routing::AdjacencyDb};

use super::{
    graph::{Graph, NodeId, claims_of},
    spf::Spf,
};
use crate::{link_monitor::address_of, policy::Policy, route::PrefixTable};

/// One of this node's links, as a next hop.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Exit {
    pub(crate) ifindex: u32,
    pub(crate) gateway: Ipv6Addr,
    pub(crate) neighbor: NodeName,
}

pub(crate) struct AreaState {
    pub(crate) name: AreaName,
    pub(crate) graph: Graph,
    pub(crate) spf: Spf,
    /// One for each of this node's edges, as of the last SPF.
    pub(crate) exits: Vec<Exit>,
    /// This node's adjacencies. They come from the link monitor, since the store's copy may be stale.
    pub(super) own: AdjacencyDb,
    pub(super) own_changed: bool,
    /// The value of each `prefix:` key. It shares its bytes with the store.
    pub(super) shards: Map<(NodeName, u32), Bytes>,
    /// The nodes that have a `sid:` key.
    pub(super) sids: Set<NodeName>,
    pub(super) import: Option<Policy>,
}

impl AreaState {
    pub(super) fn new(name: AreaName, node: &NodeName) -> Self {
        Self {
            name,
            graph: Graph::new(node),
            spf: Spf::default(),
            exits: Vec::new(),
            own: AdjacencyDb::default(),
            own_changed: true,
            shards: Map::default(),
            sids: Set::default(),
            import: None,
        }
    }

    fn this_node(&self) -> &NodeName {
        &self.graph.node(Graph::SELF).name
    }

    /// The routes of `table`, advertised by `node`, that take part in selection here.
    pub(super) fn admit(&self, node: &NodeName, table: PrefixTable, import: Option<&Policy>) -> PrefixTable {
        match import {
            // What this node redistributes follows from its routes, and must not feed back into them.
            _ if node == self.this_node() => {
                let originated = table.iter().filter(|(_, attributes)| attributes.areas.is_empty());
                originated.map(|(prefix, attributes)| (prefix, attributes.clone())).collect()
            }
            Some(policy) => table
                .iter()
                .filter_map(|(prefix, attributes)| Some((prefix, policy.apply(prefix, attributes)?)))
                .collect(),
            None => table,
        }
    }

    pub(super) fn run_spf(&mut self) {
        self.graph.compact();
        self.spf = Spf::run(&self.graph, Graph::SELF);
        let addresses: Map<_, _> = self
            .own
            .adjacencies
            .iter()
            .map(|own| ((own.neighbor.as_str(), own.ifindex, own.remote_ifindex), address_of(own)))
            .collect();
        let exits = self.graph.node(Graph::SELF).edges.iter().map(|edge| {
            let neighbor = self.graph.node(edge.to).name.clone();
            let gateway =
                addresses.get(&(neighbor.as_str(), edge.ifindex, edge.remote_ifindex)).copied().flatten();
            Exit { ifindex: edge.ifindex, gateway: gateway.unwrap_or(Ipv6Addr::UNSPECIFIED), neighbor }
        });
        self.exits = exits.collect();
    }

    /// The id of `node` and the cost to it, if it is reachable.
    pub(crate) fn reach(&self, node: &NodeName) -> Option<(NodeId, u64)> {
        let id = self.graph.id(node.as_str())?;
        Some((id, self.spf.cost(id)?))
    }

    pub(crate) fn exits_to(&self, node: NodeId) -> impl Iterator<Item = &Exit> {
        self.spf.first_hops(node).map(|index| &self.exits[index])
    }

    /// An initialized neighbour whose key does not yet list this node.
    pub(crate) fn unconfirmed_neighbor(&self) -> Option<&NodeName> {
        let mut claims = claims_of(&self.graph.node(Graph::SELF).advertised).iter();
        let open = claims.find(|claim| !claim.held && self.graph.answer(Graph::SELF, claim).is_none())?;
        Some(&self.graph.node(open.to).name)
    }

    /// A node that can be reached from here and that the store lacks keys of.
    pub(crate) fn incomplete_node(&self) -> Option<&NodeName> {
        let mut seen = vec![false; self.graph.nodes.len()];
        seen[Graph::SELF as usize] = true;
        let mut frontier = vec![Graph::SELF];
        while let Some(id) = frontier.pop() {
            for claim in claims_of(&self.graph.node(id).advertised).iter().filter(|claim| !claim.held) {
                let node = self.graph.node(claim.to);
                let Some(advertised) = &node.advertised else { return Some(&node.name) };
                if self.graph.answer(id, claim).is_none()
                    || std::mem::replace(&mut seen[claim.to as usize], true)
                {
                    continue;
                }
                let has_shards = (0..advertised.prefix_shards)
                    .all(|shard| self.shards.contains_key(&(node.name.clone(), shard)));
                if !has_shards || (advertised.has_sid && !self.sids.contains(&node.name)) {
                    return Some(&node.name);
                }
                frontier.push(claim.to);
            }
        }
        None
    }

    /// Whether some neighbour of `node` has dropped it, which none would do while it restarts gracefully.
    pub(crate) fn is_given_up(&self, node: &NodeName) -> bool {
        self.graph.id(node.as_str()).is_some_and(|id| {
            claims_of(&self.graph.node(id).advertised).iter().any(|claim| {
                let has_spoken = self.graph.node(claim.to).advertised.is_some();
                !claim.held && claim.to != Graph::SELF && has_spoken && self.graph.answer(id, claim).is_none()
            })
        })
    }
}
