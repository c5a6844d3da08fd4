//! The topology of one area: what each node claims, and the links that pass the two-way check.

use std::collections::BTreeSet;

use weft_proto::{Map, Metric, NodeName, wire::routing::AdjacencyDb};

use crate::route::Drain;

/// A node's place in a [`Graph`].
pub type NodeId = u32;

/// One side's word for a link.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Claim {
    pub(crate) to: NodeId,
    pub(crate) ifindex: u32,
    pub(crate) remote_ifindex: u32,
    metric: u32,
    penalty: u32,
    drained: bool,
    pub(crate) held: bool,
}

/// One direction of a link that both sides claim.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Edge {
    pub(crate) to: NodeId,
    pub(crate) ifindex: u32,
    pub(crate) remote_ifindex: u32,
    /// A metric and two penalties of 24 bits each, so a path of 2^32 links still fits 64 bits.
    pub(crate) cost: u32,
    pub(crate) drained: bool,
}

/// What a node's `adj:` key says.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Advertised {
    /// Sorted.
    pub(crate) claims: Vec<Claim>,
    drain: Drain,
    pub(crate) prefix_shards: u32,
    pub(crate) has_sid: bool,
}

pub(crate) struct Node {
    pub(crate) name: NodeName,
    pub(crate) advertised: Option<Advertised>,
    /// As of the last [`Graph::resolve`], like `drain`.
    pub(crate) edges: Vec<Edge>,
    pub(crate) drain: Drain,
}

/// How the usable topology changed.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Shift {
    /// Not at all.
    #[default]
    None,
    /// Every link that was there still forwards, so the old routes still work.
    Planned,
    /// A link is gone.
    Failure,
}

/// The nodes and links of one area, as seen by the node with id [`Graph::SELF`].
pub struct Graph {
    pub(crate) nodes: Vec<Node>,
    ids: Map<NodeName, NodeId>,
    /// Nodes whose edges are out of date.
    stale: BTreeSet<NodeId>,
    /// Nodes whose claims changed since the last resolve.
    authors: BTreeSet<NodeName>,
    claims: usize,
    compacted_at: usize,
}

impl Graph {
    /// The id of the node that holds the graph.
    pub const SELF: NodeId = 0;

    /// A graph of `node` alone.
    pub fn new(node: &NodeName) -> Self {
        let (stale, authors) = (BTreeSet::new(), BTreeSet::new());
        let mut graph =
            Self { nodes: Vec::new(), ids: Map::default(), stale, authors, claims: 0, compacted_at: 0 };
        graph.intern(node);
        graph
    }

    /// The id of `name`.
    pub fn id(&self, name: &str) -> Option<NodeId> {
        self.ids.get(name).copied()
    }

    pub(crate) fn node(&self, id: NodeId) -> &Node {
        &self.nodes[id as usize]
    }

    /// The number of one-sided claims, which is what an SPF costs.
    pub(crate) fn size(&self) -> usize {
        self.claims
    }

    fn intern(&mut self, name: &NodeName) -> NodeId {
        *self.ids.entry(name.clone()).or_insert_with(|| {
            self.nodes.push(Node {
                name: name.clone(),
                advertised: None,
                edges: Vec::new(),
                drain: Drain::None,
            });
            self.nodes.len() as NodeId - 1
        })
    }

    /// Replaces what `name` claims. An invalid `db` counts as none, and makes this return false.
    pub fn set(&mut self, name: &NodeName, db: Option<&AdjacencyDb>) -> bool {
        let new = db.and_then(|db| self.read(db));
        let valid = new.is_some() == db.is_some();
        let id = self.intern(name);
        let old = std::mem::replace(&mut self.nodes[id as usize].advertised, new);
        let new = &self.nodes[id as usize].advertised;
        let (was, is) = (claims_of(&old), claims_of(new));
        if was != is || old.as_ref().map(|old| old.drain) != new.as_ref().map(|new| new.drain) {
            self.claims = self.claims + is.len() - was.len();
            let differing = was.iter().filter(|claim| is.binary_search(claim).is_err());
            let differing = differing.chain(is.iter().filter(|claim| was.binary_search(claim).is_err()));
            self.stale.extend(differing.map(|claim| claim.to).chain([id]));
            self.authors.insert(name.clone());
        }
        valid
    }

    fn read(&mut self, db: &AdjacencyDb) -> Option<Advertised> {
        let mut claims = Vec::with_capacity(db.adjacencies.len());
        for adjacency in &db.adjacencies {
            claims.push(Claim {
                to: self
                    .id(&adjacency.neighbor)
                    .or_else(|| Some(self.intern(&adjacency.neighbor.parse().ok()?)))?,
                ifindex: adjacency.ifindex,
                remote_ifindex: adjacency.remote_ifindex,
                metric: Metric::try_from(i64::from(adjacency.metric)).ok()?.get(),
                penalty: adjacency.penalty.min(Metric::MAX.get()),
                drained: adjacency.drained,
                held: adjacency.held,
            });
        }
        claims.sort_unstable();
        Some(Advertised {
            claims,
            drain: Drain::from_wire(db.drain),
            prefix_shards: db.prefix_shards,
            has_sid: db.has_sid,
        })
    }

    /// The other side's word for the link that `from` claims.
    pub(crate) fn answer(&self, from: NodeId, claim: &Claim) -> Option<&Claim> {
        let theirs = claims_of(&self.node(claim.to).advertised);
        let wanted = (from, claim.remote_ifindex, claim.ifindex);
        theirs
            .binary_search_by_key(&wanted, |claim| (claim.to, claim.ifindex, claim.remote_ifindex))
            .ok()
            .map(|at| &theirs[at])
    }

    pub(crate) fn is_stale(&self) -> bool {
        !self.stale.is_empty()
    }

    /// Brings the edges up to date. Returns how they changed, and whose claims did.
    pub fn resolve(&mut self) -> (Shift, BTreeSet<NodeName>) {
        let mut shift = Shift::None;
        for id in std::mem::take(&mut self.stale) {
            let edge = |ours: &Claim| {
                let theirs = self.answer(id, ours)?;
                let usable = (!ours.held || ours.to == Self::SELF) && (!theirs.held || id == Self::SELF);
                (usable && ours.to != id).then_some(Edge {
                    to: ours.to,
                    ifindex: ours.ifindex,
                    remote_ifindex: ours.remote_ifindex,
                    cost: ours.metric + ours.penalty + theirs.penalty,
                    drained: ours.drained || theirs.drained,
                })
            };
            let edges: Vec<Edge> = claims_of(&self.node(id).advertised).iter().filter_map(edge).collect();
            let node = &mut self.nodes[id as usize];
            let drain = node.advertised.as_ref().map_or(Drain::None, |advertised| advertised.drain);
            let link = |edge: &Edge| (edge.to, edge.ifindex, edge.remote_ifindex);
            if node.edges.iter().any(|old| edges.binary_search_by_key(&link(old), link).is_err()) {
                shift = Shift::Failure;
            } else if edges != node.edges || (drain != node.drain && !edges.is_empty()) {
                shift = shift.max(Shift::Planned);
            }
            (node.edges, node.drain) = (edges, drain);
        }
        (shift, std::mem::take(&mut self.authors))
    }

    /// Drops the names that nothing refers to any more, whenever the graph has doubled. This renumbers the
    /// nodes, so it goes between a resolve and an SPF.
    pub(crate) fn compact(&mut self) {
        if self.nodes.len() < 2 * self.compacted_at.max(32) {
            return;
        }
        let mut used: Vec<bool> = self.nodes.iter().map(|node| node.advertised.is_some()).collect();
        used[Self::SELF as usize] = true;
        self.nodes
            .iter()
            .flat_map(|node| claims_of(&node.advertised))
            .for_each(|claim| used[claim.to as usize] = true);
        // The order of ids stays, and with it the order of claims.
        let new_ids: Vec<NodeId> = used
            .iter()
            .scan(0, |next, &used| Some(std::mem::replace(next, *next + NodeId::from(used))))
            .collect();
        let mut keep = used.into_iter();
        self.nodes.retain(|_| keep.next() == Some(true));
        for node in &mut self.nodes {
            let claims = node
                .advertised
                .iter_mut()
                .flat_map(|advertised| &mut advertised.claims)
                .map(|claim| &mut claim.to);
            claims
                .chain(node.edges.iter_mut().map(|edge| &mut edge.to))
                .for_each(|to| *to = new_ids[*to as usize]);
        }
        self.ids = self.nodes.iter().map(|node| node.name.clone()).zip(0..).collect();
        self.compacted_at = self.nodes.len();
    }
}

pub(crate) fn claims_of(advertised: &Option<Advertised>) -> &[Claim] {
    advertised.as_ref().map_or(&[], |advertised| &advertised.claims)
}
