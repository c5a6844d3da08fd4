//! What Decision knows of one area.

use std::{collections::BTreeSet, net::Ipv6Addr};

use bytes::Bytes;
use typed_index_collections::{TiVec, ti_vec};
use weft_fib::NextHop;
use weft_proto::{AreaName, Map, NodeName, Set, wire::routing::AdjacencyDb};

use super::{
    graph::{Graph, TopologyChange},
    spf::Spf,
};
use crate::{AreaId, NodeId, link_monitor::address_of, policy::Policy, route::PrefixTable};

pub(super) type Areas = TiVec<AreaId, AreaState>;

/// One of this node's links, as the start of a path.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct FirstHop {
    pub(crate) ifindex: u32,
    pub(crate) gateway: Ipv6Addr,
    pub(crate) neighbor: NodeName,
}

impl FirstHop {
    pub(super) fn is(&self, hop: &NextHop) -> bool {
        (self.ifindex, self.gateway) == (hop.ifindex, hop.gateway)
    }
}

pub(super) struct AreaState {
    pub(super) name: AreaName,
    pub(super) graph: Graph,
    pub(super) spf: Spf,
    /// One for each of this node's edges, as of the last SPF.
    pub(super) first_hops: Vec<FirstHop>,
    /// This node's adjacencies. They come from the link monitor, since the store's copy may be stale.
    own: AdjacencyDb,
    own_changed: bool,
    /// The value of each `prefix:` key. It shares its bytes with the store.
    pub(super) shards: Map<(NodeName, u32), Bytes>,
    /// The nodes that have a `sid:` key.
    pub(super) sids: Set<NodeName>,
    pub(super) import: Option<Policy>,
}

/// What bringing an area's shortest paths up to date has found.
pub(super) struct Refreshed {
    pub(super) change: TopologyChange,
    /// The nodes whose keys made the change.
    pub(super) originators: BTreeSet<NodeName>,
    pub(super) ran_spf: bool,
}

impl AreaState {
    pub(super) fn new(name: AreaName, node: &NodeName) -> Self {
        Self {
            name,
            graph: Graph::new(node),
            spf: Spf::default(),
            first_hops: Vec::new(),
            own: AdjacencyDb::default(),
            own_changed: true,
            shards: Map::default(),
            sids: Set::default(),
            import: None,
        }
    }

    fn this_node(&self) -> &NodeName {
        &self.graph.node(NodeId::SELF).name
    }

    pub(super) fn set_own(&mut self, db: &AdjacencyDb) {
        self.own_changed |= self.own.adjacencies != db.adjacencies;
        self.own.clone_from(db);
        self.graph.set(&self.this_node().clone(), Some(db));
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

    pub(super) fn needs_spf(&self) -> bool {
        self.graph.is_stale() || self.own_changed
    }

    /// Runs an SPF, unless what has changed is nothing that one depends on.
    pub(super) fn refresh(&mut self) -> Refreshed {
        let (change, originators) = self.graph.resolve();
        let ran_spf = std::mem::take(&mut self.own_changed) || change != TopologyChange::None;
        if ran_spf {
            self.run_spf();
        }
        Refreshed { change, originators, ran_spf }
    }

    fn run_spf(&mut self) {
        self.graph.compact();
        self.spf = Spf::run(&self.graph, NodeId::SELF);
        let own = self.own.adjacencies.iter();
        let addresses: Map<_, _> = own
            .map(|own| ((own.neighbor.as_str(), own.ifindex, own.remote_ifindex), address_of(own)))
            .collect();
        let first_hops = self.graph.node(NodeId::SELF).edges.iter().map(|edge| {
            let neighbor = self.graph.node(edge.to).name.clone();
            let gateway =
                addresses.get(&(neighbor.as_str(), edge.ifindex, edge.remote_ifindex)).copied().flatten();
            FirstHop { ifindex: edge.ifindex, gateway: gateway.unwrap_or(Ipv6Addr::UNSPECIFIED), neighbor }
        });
        self.first_hops = first_hops.collect();
    }

    /// The id of `node` and the cost to it, if it is reachable.
    pub(super) fn reach(&self, node: &NodeName) -> Option<(NodeId, u64)> {
        let id = self.graph.id(node.as_str())?;
        Some((id, self.spf.cost(id)?))
    }

    pub(super) fn first_hops_to(&self, node: NodeId) -> impl Iterator<Item = &FirstHop> + use<'_> {
        self.spf.first_hops(node).map(|index| &self.first_hops[index])
    }

    /// An initialized neighbour whose key does not yet list this node.
    pub(super) fn unconfirmed_neighbor(&self) -> Option<&NodeName> {
        let mut links = self.graph.node(NodeId::SELF).half_links().iter();
        let one_way = links.find(|link| !link.held && self.graph.reverse(NodeId::SELF, link).is_none())?;
        Some(&self.graph.node(one_way.to).name)
    }

    /// A node that can be reached from here and that the store lacks keys of.
    pub(super) fn incomplete_node(&self) -> Option<&NodeName> {
        let mut seen: TiVec<NodeId, bool> = ti_vec![false; self.graph.nodes().len()];
        seen[NodeId::SELF] = true;
        let mut frontier = vec![NodeId::SELF];
        while let Some(id) = frontier.pop() {
            for link in self.graph.node(id).half_links().iter().filter(|link| !link.held) {
                let node = self.graph.node(link.to);
                let Some(advertised) = &node.advertised else { return Some(&node.name) };
                if self.graph.reverse(id, link).is_none() || std::mem::replace(&mut seen[link.to], true) {
                    continue;
                }
                let has_shards = (0..advertised.prefix_shards)
                    .all(|shard| self.shards.contains_key(&(node.name.clone(), shard)));
                if !has_shards || (advertised.has_sid && !self.sids.contains(&node.name)) {
                    return Some(&node.name);
                }
                frontier.push(link.to);
            }
        }
        None
    }

    /// Whether some neighbour of `node` has dropped it, which none would do while it restarts gracefully.
    pub(super) fn is_given_up(&self, node: &NodeName) -> bool {
        self.graph.id(node.as_str()).is_some_and(|id| {
            self.graph.node(id).half_links().iter().any(|link| {
                let has_key = self.graph.node(link.to).advertised.is_some();
                !link.held && link.to != NodeId::SELF && has_key && self.graph.reverse(id, link).is_none()
            })
        })
    }
}
