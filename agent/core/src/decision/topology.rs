//! The graph of an area and the shortest paths through it, by name.

use serde::{Deserialize, Serialize};
use weft_proto::{NodeName, Prefix};

use super::{
    Advertisement, Decision,
    graph::{Edge, Graph},
    selection::{self, Candidate, Rank},
    spf::Spf,
};
use crate::{
    NodeId,
    route::{Attributes, Drain},
};

/// The nodes and links of one area.
#[derive(Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(utoipa::ToSchema))]
pub struct AreaTopology {
    /// The area.
    pub name: String,
    /// The nodes that have links.
    pub nodes: Vec<TopologyNode>,
    /// Each link that both its ends advertise, once.
    pub links: Vec<TopologyLink>,
}

/// A node of an area.
#[derive(Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(utoipa::ToSchema))]
pub struct TopologyNode {
    /// Its name.
    pub name: String,
    /// Its drain.
    pub drain: Drain,
    /// From this node. Null if it cannot be reached.
    pub cost: Option<u64>,
    /// What it understands beyond the first release.
    #[serde(default)]
    pub features: Vec<String>,
    /// Whether it says that it drops transit traffic.
    #[serde(default)]
    pub cannot_forward: bool,
    /// Whether it is a host, which no path crosses.
    #[serde(default)]
    pub host: bool,
}

/// A link of an area.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(utoipa::ToSchema))]
pub struct TopologyLink {
    /// The end with the lower name.
    pub a: String,
    /// The other end.
    pub b: String,
    /// The interface index at `a`, which tells parallel links apart.
    pub a_ifindex: u32,
    /// The interface index at `b`.
    pub b_ifindex: u32,
    /// From `a` to `b`, with any soft drain.
    pub cost: u32,
    /// From `b` to `a`.
    pub reverse_cost: u32,
    /// Whether either end has hard-drained it.
    pub drained: bool,
}

/// Where paths are to lead.
#[derive(Clone, Debug)]
pub enum Destination {
    /// To the node of this name.
    Node(String),
    /// To the best advertisers of this prefix.
    Prefix(Prefix),
}

/// The equal-cost paths between two places.
#[derive(Debug, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(utoipa::ToSchema))]
pub struct Paths {
    /// Where they start.
    pub from: String,
    /// The area that they lie in.
    pub area: String,
    /// The cost of each.
    pub cost: u64,
    /// How many there are, listed or not.
    pub total: u64,
    /// The first of them.
    pub paths: Vec<Vec<Step>>,
}

/// One link of a path.
#[derive(Debug, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(utoipa::ToSchema))]
pub struct Step {
    /// The node that sends.
    pub from: String,
    /// The node that receives.
    pub to: String,
    /// The interface that `from` sends on.
    pub ifindex: u32,
    /// The link's cost in this direction.
    pub cost: u32,
}

/// Why there are no paths.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum PathError {
    /// No area has the node that they are to start from.
    UnknownSource,
    /// The destination cannot be reached from there.
    Unreachable,
}

impl Decision {
    /// The nodes and links of every area, or of only one. They are left unsorted, to be quick.
    pub fn topology(&self, only: Option<&str>) -> Vec<AreaTopology> {
        let areas = self.areas.iter().filter(|area| only.is_none_or(|name| name == area.name.as_str()));
        areas
            .map(|area| AreaTopology {
                name: area.name.to_string(),
                nodes: nodes(&area.graph, &area.spf),
                links: links(&area.graph),
            })
            .collect()
    }
}

fn nodes(graph: &Graph, spf: &Spf) -> Vec<TopologyNode> {
    // A node that has left has a key with no links until that expires.
    let present = graph.nodes().filter(|(id, node)| *id == NodeId::SELF || !node.half_links().is_empty());
    present
        .map(|(id, node)| TopologyNode {
            name: node.name.to_string(),
            drain: node.drain,
            cost: spf.cost(id),
            cannot_forward: node.cannot_forward(),
            host: node.is_host,
            features: node.features().known().map(|feature| feature.name().into()).collect(),
        })
        .collect()
}

fn links(graph: &Graph) -> Vec<TopologyLink> {
    let mut links = Vec::new();
    for (id, node) in graph.nodes() {
        let edges = node.edges.iter().filter(|edge| node.name < graph.node(edge.to).name);
        links.extend(edges.map(|edge| link(graph, id, edge, graph.way_back(id, edge))));
    }
    links
}

/// The link with these two directions.
pub(super) fn ready_link(graph: &Graph, (edge, back): (Edge, Edge)) -> TopologyLink {
    match graph.node(back.to).name < graph.node(edge.to).name {
        true => link(graph, back.to, &edge, Some(&back)),
        false => link(graph, edge.to, &back, Some(&edge)),
    }
}

fn link(graph: &Graph, from: NodeId, edge: &Edge, back: Option<&Edge>) -> TopologyLink {
    TopologyLink {
        a: graph.node(from).name.to_string(),
        b: graph.node(edge.to).name.to_string(),
        a_ifindex: edge.ifindex,
        b_ifindex: edge.remote_ifindex,
        cost: edge.cost,
        reverse_cost: back.map_or(edge.cost, |back| back.cost),
        drained: edge.drained,
    }
}

/// The ends of the paths that `spf` has to `destination`, and their rank among those of other areas.
pub(super) fn ends<'a>(
    graph: &Graph,
    spf: &Spf,
    destination: &Destination,
    advertised: impl Iterator<Item = &'a Advertisement>,
) -> Option<(Rank, Vec<NodeId>)> {
    match destination {
        Destination::Node(name) => {
            let id = graph.id(name)?;
            let preference = Attributes::default().preference();
            Some((
                Rank { summary: false, learnt: false, drain: Drain::None, preference, cost: spf.cost(id)? },
                vec![id],
            ))
        }
        Destination::Prefix(_) => {
            let winners = selection::winners(advertised.filter_map(|it| Candidate::new(it, graph, spf)));
            Some((winners.first()?.rank, winners.iter().map(|winner| winner.id).collect()))
        }
    }
}

/// The first `limit` paths that `spf` has from `from` to `ends`, and how many there are in all.
pub(super) fn paths(
    graph: &Graph,
    spf: &Spf,
    from: &NodeName,
    ends: &[NodeId],
    limit: usize,
) -> (Vec<Vec<Step>>, u64) {
    let (found, total) = spf.paths(graph, ends, limit);
    let paths = found.into_iter().map(|edges| {
        let (mut steps, mut at) = (Vec::new(), from);
        for edge in edges {
            let to = &graph.node(edge.to).name;
            steps.push(Step {
                from: at.to_string(),
                to: to.to_string(),
                ifindex: edge.ifindex,
                cost: edge.cost,
            });
            at = to;
        }
        steps
    });
    (paths.collect(), total)
}
