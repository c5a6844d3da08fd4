//! The graph of each area, and the shortest paths through it.

use std::fmt::Write;

use axum::{
    Json,
    extract::State,
    http::header,
    response::{IntoResponse, Response},
};
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};

use super::{Reply, request::Args, routes::resolve};
use crate::{Error, runtime::Handle};
use weft_core::{
    decision::{AreaTopology, Destination, PathError, Paths},
    route::Drain,
};

const DEFAULT_PATHS: usize = 256;
const MAX_PATHS: usize = 10_000;

#[derive(Serialize, Deserialize, ToSchema)]
pub(crate) struct Topology {
    /// The node whose view this is.
    pub(crate) node: String,
    pub(crate) areas: Vec<AreaTopology>,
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
    let mut topology = (handle.ask(move |node, _| {
        let only = args.area.as_deref();
        drop(node.stores().select(only).map_err(Error::area)?);
        Ok(Topology { node: node.config().node.to_string(), areas: node.decision().topology(only) })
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

/// Every equal-cost path from a node to a node or a prefix, as far as the area's border
#[utoipa::path(get, path = "/v1/paths", params(PathArgs), responses((status = 200, body = Paths)))]
pub(super) async fn paths(State(handle): State<Handle>, Args(args): Args<PathArgs>) -> Reply<Paths> {
    let PathArgs { from, to, area, limit } = args;
    let unknown =
        |name: &str| Error::not_found(format!("no node is named `{name:.80}`; `weft topology` lists them"));
    let (text, only) = (to.clone(), area.clone());
    let taken = handle.ask(move |node, now| {
        let destination = if node.decision().knows(&text) {
            Destination::Node(text)
        } else if text.contains([':', '/']) || text.parse::<std::net::Ipv4Addr>().is_ok() {
            Destination::Prefix(resolve(&text, |prefix| node.decision().has_route(prefix))?)
        } else {
            return Err(unknown(&text));
        };
        drop(node.stores().select(only.as_deref()).map_err(Error::area)?);
        Ok((node.snapshot(now), from.unwrap_or_else(|| node.config().node.to_string()), destination))
    });
    let (snapshot, from, destination) = taken.await?;
    match snapshot.paths(&from, &destination, area.as_deref(), limit.unwrap_or(DEFAULT_PATHS).min(MAX_PATHS))
    {
        Ok(paths) => Ok(Json(paths)),
        Err(PathError::UnknownSource) => Err(unknown(&from)),
        Err(PathError::Unreachable) => {
            Err(Error::not_found(format!("no path leads from {from} to {to:.80}")))
        }
    }
}
