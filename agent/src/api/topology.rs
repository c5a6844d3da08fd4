//! The graph of each area, and the shortest paths through it.

use std::{fmt::Write, mem};

use axum::{
    Json,
    extract::State,
    http::header,
    response::{IntoResponse, Response},
};
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};

use super::{Reply, request::Args, routes::resolve};
use crate::{
    Error,
    decision::{
        AreaState, Edge, Member, NodeId, Spf,
        selection::{self, Candidate},
    },
    node::Node,
    route::Drain,
    runtime::Handle,
};

const DEFAULT_PATHS: usize = 256;
const MAX_PATHS: usize = 10_000;

#[derive(Serialize, Deserialize, ToSchema)]
pub(crate) struct Topology {
    /// The node whose view this is.
    pub(crate) node: String,
    pub(crate) areas: Vec<AreaTopology>,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub(crate) struct AreaTopology {
    pub(crate) name: String,
    pub(crate) nodes: Vec<TopologyNode>,
    /// Each link that both its ends advertise, once.
    pub(crate) links: Vec<TopologyLink>,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub(crate) struct TopologyNode {
    pub(crate) name: String,
    pub(crate) drain: Drain,
    /// From this node. Null if it cannot be reached.
    pub(crate) cost: Option<u64>,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub(crate) struct TopologyLink {
    pub(crate) a: String,
    pub(crate) b: String,
    /// The interface indexes at the two ends, which tell parallel links apart.
    pub(crate) a_ifindex: u32,
    pub(crate) b_ifindex: u32,
    /// From `a` to `b`, with any soft drain.
    pub(crate) cost: u32,
    pub(crate) reverse_cost: u32,
    pub(crate) drained: bool,
}

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub(super) struct TopologyArgs {
    /// Only this area.
    area: Option<String>,
    /// `json` or `dot`.
    format: Option<String>,
}

fn areas_of<'a>(
    node: &'a Node,
    only: Option<&'a str>,
) -> Result<impl Iterator<Item = (usize, &'a AreaState)>, Error> {
    only.map(|name| node.kv.choose(Some(name))).transpose()?;
    Ok(node
        .decision
        .areas
        .iter()
        .enumerate()
        .filter(move |(_, area)| only.is_none_or(|name| name == area.name.as_str())))
}

fn describe(area: &AreaState) -> AreaTopology {
    let graph = &area.graph;
    // A node that has left has a key with no links until that expires.
    let present = (0..)
        .zip(&graph.nodes)
        .filter(|(id, node)| *id == 0 || node.advertised.as_ref().is_some_and(|it| !it.claims.is_empty()));
    let nodes = present.map(|(id, node)| TopologyNode {
        name: node.name.to_string(),
        drain: node.drain,
        cost: area.spf.cost(id),
    });
    let links = (0..).zip(&graph.nodes).flat_map(|(id, node)| {
        node.edges.iter().filter(move |edge| node.name < graph.node(edge.to).name).map(move |edge| {
            let far = graph.node(edge.to);
            let back = far.edges.iter().find(|back| {
                (back.to, back.ifindex, back.remote_ifindex) == (id, edge.remote_ifindex, edge.ifindex)
            });
            TopologyLink {
                a: node.name.to_string(),
                b: far.name.to_string(),
                a_ifindex: edge.ifindex,
                b_ifindex: edge.remote_ifindex,
                cost: edge.cost,
                reverse_cost: back.map_or(edge.cost, |back| back.cost),
                drained: edge.drained,
            }
        })
    });
    AreaTopology { name: area.name.to_string(), nodes: nodes.collect(), links: links.collect() }
}

/// Node and area names hold no character that is special in a quoted DOT string.
fn dot(topology: &Topology) -> String {
    let mut text = String::from("graph weft {\n");
    for area in &topology.areas {
        for node in &area.nodes {
            let dashed = if node.drain == Drain::None { "" } else { " [style=dashed]" };
            _ = writeln!(text, "  \"{}\"{dashed};", node.name);
        }
        for link in &area.links {
            let mut label = link.cost.to_string();
            label.extend((link.cost != link.reverse_cost).then(|| format!("/{}", link.reverse_cost)));
            label.extend((topology.areas.len() > 1).then(|| format!(" {}", area.name)));
            let dashed = if link.drained { ", style=dashed" } else { "" };
            _ = writeln!(text, "  \"{}\" -- \"{}\" [label=\"{label}\"{dashed}];", link.a, link.b);
        }
    }
    text + "}\n"
}

/// The nodes and links of each area, as JSON or DOT
#[utoipa::path(get, path = "/v1/topology", params(TopologyArgs), responses((status = 200, body = Topology)))]
pub(super) async fn topology(
    State(handle): State<Handle>,
    Args(args): Args<TopologyArgs>,
) -> Result<Response, Error> {
    let mut topology = (handle.node(move |node, _| {
        let areas = areas_of(node, args.area.as_deref())?.map(|(_, area)| describe(area));
        Ok(Topology { node: node.config.node.to_string(), areas: areas.collect() })
    }))
    .await?;
    for area in &mut topology.areas {
        area.nodes.sort_by(|a, b| a.name.cmp(&b.name));
        area.links.sort_by(|x, y| (&x.a, &x.b, x.a_ifindex).cmp(&(&y.a, &y.b, y.a_ifindex)));
    }
    match args.format.as_deref() {
        None | Some("json") => Ok(Json(topology).into_response()),
        Some("dot") => Ok(([(header::CONTENT_TYPE, "text/vnd.graphviz")], dot(&topology)).into_response()),
        Some(other) => Err(Error::invalid(format!("unknown format `{other:.40}`; use json or dot"))),
    }
}

#[derive(Serialize, Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub(crate) struct PathArgs {
    /// A node. By default this one.
    pub(crate) from: Option<String>,
    /// A node, a prefix or an address.
    pub(crate) to: String,
    /// By default the area with the best paths.
    pub(crate) area: Option<String>,
    /// The most paths to list: 256 by default, and up to 10000.
    pub(crate) limit: Option<usize>,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub(crate) struct Paths {
    pub(crate) from: String,
    pub(crate) area: String,
    pub(crate) cost: u64,
    /// How many there are, listed or not.
    pub(crate) total: u64,
    pub(crate) paths: Vec<Vec<Step>>,
}

/// One link of a path.
#[derive(Serialize, Deserialize, ToSchema)]
pub(crate) struct Step {
    pub(crate) from: String,
    pub(crate) to: String,
    /// The interface that `from` sends on.
    pub(crate) ifindex: u32,
    pub(crate) cost: u32,
}

/// The paths within one area, with their rank among those of other areas.
fn paths_in(
    node: &Node,
    index: usize,
    from: NodeId,
    args: &PathArgs,
    offers: Option<&[Member]>,
) -> Result<Option<([u64; 5], Paths)>, Error> {
    let area = &node.decision.areas[index];
    let (graph, spf) = (&area.graph, Spf::run(&area.graph, from));
    let (rank, targets): ([u64; 5], Vec<NodeId>) = if let Some(offers) = offers {
        let here = offers.iter().filter(|member| member.area == index);
        let winners = selection::winners(here.filter_map(|member| Candidate::new(member, graph, &spf)));
        let Some(first) = winners.first() else { return Ok(None) };
        (first.rank(), winners.iter().map(|winner| winner.id).collect())
    } else {
        let Some((id, cost)) = graph.id(&args.to).and_then(|id| Some((id, spf.cost(id)?))) else {
            return Ok(None);
        };
        ([0, 0, 0, 0, cost], vec![id])
    };
    let (found, total) = spf.paths(graph, &targets, args.limit.unwrap_or(DEFAULT_PATHS).min(MAX_PATHS));
    let name = |id| graph.node(id).name.to_string();
    let steps = |path: Vec<Edge>| {
        let step = |at: &mut NodeId, edge: Edge| {
            Some(Step {
                from: name(mem::replace(at, edge.to)),
                to: name(edge.to),
                ifindex: edge.ifindex,
                cost: edge.cost,
            })
        };
        path.into_iter().scan(from, step).collect()
    };
    let paths = found.into_iter().map(steps).collect();
    Ok(Some((rank, Paths { from: name(from), area: area.name.to_string(), cost: rank[4], total, paths })))
}

/// Every equal-cost path from a node to a node or a prefix, as far as the area's border
#[utoipa::path(get, path = "/v1/paths", params(PathArgs), responses((status = 200, body = Paths)))]
pub(super) async fn paths(State(handle): State<Handle>, Args(args): Args<PathArgs>) -> Reply<Paths> {
    let to = args.to.clone();
    let search = handle.node(move |node, _| {
        if node.decision.areas.iter().any(|area| area.graph.id(&to).is_some()) {
            Ok(None)
        } else if to.contains([':', '/']) || to.parse::<std::net::Ipv4Addr>().is_ok() {
            let prefix = resolve(&to, |prefix| node.decision.sets.of(prefix).is_some())?;
            Ok(Some(node.decision.advertisements(prefix)))
        } else {
            Err(Error::not_found(format!("no node is named `{to:.80}`; `weft topology` lists them")))
        }
    });
    let offers = search.await?.map(|search| search());
    let best = handle.node(move |node, _| {
        let from = args.from.as_deref().unwrap_or(node.config.node.as_str());
        let starts: Vec<_> = areas_of(node, args.area.as_deref())?
            .filter_map(|(index, area)| Some((index, area.graph.id(from)?)))
            .collect();
        if starts.is_empty() {
            return Err(Error::not_found(format!(
                "no node is named `{from:.80}`; `weft topology` lists them"
            )));
        }
        let found: Vec<_> = starts
            .into_iter()
            .map(|(index, id)| paths_in(node, index, id, &args, offers.as_deref()))
            .collect::<Result<_, _>>()?;
        let best = found.into_iter().flatten().min_by_key(|(rank, _)| *rank);
        best.map(|(_, paths)| paths)
            .ok_or_else(|| Error::not_found(format!("no path leads from {from} to {:.80}", args.to)))
    });
    best.await.map(Json)
}
